"""`hetinc impute`: add imputed consumption to a panel that has only food spending."""

from pathlib import Path
from typing import Any

import click

import hetinc
from hetinc.cli.arguments import reading_flags
from hetinc.cli.output import print_if_possible


@click.command()
@click.argument("file")
@click.option(
    "--survey",
    metavar="FILE",
    required=True,
    help="A repeated cross-section with both food and total consumption, such as the CEX.",
)
@click.option(
    "--spec",
    metavar="FILE.toml",
    help="A specification: how to prepare both files, and the demand equation under [imputation].",
)
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    required=True,
    help="The file to write: .csv, .csv.gz, .dta or .parquet.",
)
@reading_flags
def impute(file: str, survey: str, spec: str | None, out: Path, reading: dict[str, Any]) -> None:
    """Impute consumption from food spending in the panel FILE.

    This estimates a demand equation for food in the survey, inverts it to give each row of the panel a
    log_consumption, and writes the panel with that column. It prints the equation's coefficients and a
    split-sample check of the imputation.
    """
    from hetinc.io.specification import Specification
    from hetinc.io.writing import write_panel
    from hetinc.options import call_with_options

    specification = Specification.read(spec)
    panel, cross_section = specification.samples(file, survey, reading)
    imputed = call_with_options(hetinc.impute, specification.imputation, panel, cross_section)
    demand = call_with_options(hetinc.food_demand, specification.imputation, cross_section)
    tables = {"Demand for food": demand.coefficients, "Split-sample validation": demand.validation}
    try:
        write_panel(imputed, out)
    finally:
        for title, table in tables.items():
            print_if_possible(f"{title}\n{table.round(4).to_string()}\n")
        print_if_possible(imputed)
    print_if_possible(f"Wrote {out}")
