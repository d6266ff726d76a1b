"""`hetinc moments`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import hetinc
from hetinc.cli.inputs import option_flags, options_for, sample_flags, samples_in
from hetinc.errors import InputError
from hetinc.messages import without_ids
from hetinc.models import model_named


@click.command()
@click.argument("model")
@click.argument("file")
@sample_flags
@option_flags
@click.option(
    "--min-cell", type=click.IntRange(1), metavar="N", help="Withhold moments of under N households."
)
@click.option("--out", required=True, type=click.Path(dir_okay=False, path_type=Path), help="A .json file.")
def moments(
    model: str,
    file: str,
    survey: str | None,
    reading: dict[str, Any],
    spec: str | None,
    option: dict[str, str],
    min_cell: int | None,
    out: Path,
    **flags: str | None,
) -> None:
    """Write the moments that MODEL (bpp, hsv, income-process) fits, and no household's record.

    `hetinc fit MODEL moments.json` then needs no panel.
    """
    from hetinc.io.specification import Specification

    if out.suffix.lower() != ".json":
        raise InputError(f"The name of a file of moments must end in .json, and {out} does not.")
    specification = Specification.read(spec)
    options = options_for(model_named(model).fit, specification, option, **flags)
    panel, more = samples_in(file, survey, reading, specification)
    table = hetinc.measure_moments(model, panel, **{"min_cell": min_cell, **options, **more})
    toml = specification.text and without_ids(specification.text, panel.id_names)
    table = replace(table, options={**table.options, "toml": toml})
    click.echo(table)
    click.echo(f"Wrote {table.save(out)}")
