"""`hetinc moments`: export the data moments of a model, so that it can be fitted without the panel."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import hetinc
from hetinc.cli.inputs import model_options, option_flags, read_samples, sample_flags
from hetinc.errors import InputError
from hetinc.messages import without_ids
from hetinc.models import model_named


@click.command()
@click.argument("model")
@click.argument("file")
@sample_flags
@option_flags
@click.option(
    "--min-cell",
    type=click.IntRange(1),
    metavar="N",
    help="Withhold each moment that rests on fewer than N households.",
)
@click.option(
    "--out", required=True, type=click.Path(dir_okay=False, path_type=Path), help="The .json file to write."
)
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
    """Save the data moments that MODEL fits, from the panel FILE.

    MODEL is bpp, hsv, income-process or kmv. The output holds the moments and their covariance, and no
    household's record. Use it where the panel may not leave a secure server: 'hetinc fit MODEL moments.json'
    then needs no panel.
    """
    from hetinc.io.specification import Specification

    if out.suffix.lower() != ".json":
        raise InputError(f"The name of a file of moments must end in .json, and {out} does not.")
    specification = Specification.read(spec)
    options = model_options(model_named(model).fit, specification, option, **flags)
    panel, survey_option = read_samples(file, survey, reading, specification)
    table = hetinc.measure_moments(model, panel, **{"min_cell": min_cell, **options, **survey_option})
    # With the specification's text, `hetinc fit` can check that it is given the same one.
    toml = None if specification.text is None else without_ids(specification.text, panel.id_names)
    table = replace(table, options={**table.options, "toml": toml})
    click.echo(table)
    click.echo(f"Wrote {table.save(out)}")
