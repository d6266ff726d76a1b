"""`hetinc describe`: show what a file holds, before any model is fitted."""

from typing import Any

import click

import hetinc
from hetinc.cli.arguments import reading_flags


@click.command()
@click.argument("file")
@click.option("--spec", metavar="FILE.toml", help="Describe the panel after this specification's steps.")
@reading_flags
def describe(file: str, spec: str | None, reading: dict[str, Any]) -> None:
    """Show what FILE holds, and which models it can support.

    This prints each column's range and missing values, the rows by year and age, the spacing of the waves,
    and warnings of likely mistakes. Run it before a first fit, to check that the file is read as you intend.

    \b
    Example:
      hetinc describe psid.dta --column id=person --missing age=99
    """
    from hetinc.io.specification import Specification

    panel, _ = Specification.read(spec).samples(file, None, reading)
    click.echo(hetinc.describe(panel))
