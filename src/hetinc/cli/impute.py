"""`hetinc impute`."""

from pathlib import Path
from typing import Any

import click

import hetinc
from hetinc.cli.arguments import reading_flags
from hetinc.cli.output import say


@click.command()
@click.argument("file")
@click.option("--survey", metavar="FILE", required=True, help="A cross-section with food and consumption.")
@click.option("--spec", metavar="FILE.toml", help="How to prepare both files, and the demand equation.")
@click.option(
    "--out", type=click.Path(dir_okay=False, path_type=Path), required=True, help="The file to write."
)
@reading_flags
def impute(file: str, survey: str, spec: str | None, out: Path, reading: dict[str, Any]) -> None:
    """Add log_consumption to the panel in FILE, from its food and the survey's demand for food."""
    from hetinc.io.specification import Specification
    from hetinc.io.writing import write_panel
    from hetinc.options import call

    specification = Specification.read(spec)
    panel, surveyed = specification.samples(file, survey, reading)
    imputed = call(hetinc.impute, specification.imputation, panel, surveyed)
    demand = call(hetinc.food_demand, specification.imputation, surveyed)
    tables = {"Demand for food": demand.coefficients, "Split-sample validation": demand.validation}
    try:
        write_panel(imputed, out)
    finally:
        for title, table in tables.items():
            say(f"{title}\n{table.round(4).to_string()}\n")
        say(imputed)
    say(f"Wrote {out}")
