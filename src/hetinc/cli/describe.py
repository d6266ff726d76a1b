"""`hetinc describe`."""

from typing import Any

import click

import hetinc
from hetinc.cli.arguments import reading_flags


@click.command()
@click.argument("file")
@click.option("--spec", metavar="FILE.toml", help="Describe the panel after this specification's steps.")
@reading_flags
def describe(file: str, spec: str | None, reading: dict[str, Any]) -> None:
    """Show the coverage, spacing and missing values of FILE, and which models it can support."""
    from hetinc.io.specification import Specification

    panel, _ = Specification.read(spec).samples(file, None, reading)
    click.echo(hetinc.describe(panel))
