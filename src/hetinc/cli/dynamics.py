"""`hetinc dynamics`: describe the distribution of income growth, with no model."""

from pathlib import Path
from typing import Any

import click

import hetinc
from hetinc.cli.arguments import reading_flags
from hetinc.cli.output import locks_out_folder, print_if_possible


@click.command()
@click.argument("file")
@click.option("--spec", metavar="FILE.toml", help="Apply this specification's steps to the panel first.")
@click.option(
    "--variable",
    metavar="NAME",
    help="The amount to describe. The default is the first of income, earnings and wage that the file has.",
)
@click.option("--minimum", type=float, help="The lowest income, as a level, from which growth is measured.")
@click.option(
    "--horizon",
    "horizons",
    type=int,
    multiple=True,
    help="The years over which growth is measured. It may be repeated. The default is 1 and 5.",
)
@click.option(
    "--groups", type=int, help="How many groups to form by rank of permanent income. The default is 10."
)
@click.option(
    "--age-effects",
    type=click.Choice(["auto", "dummies", "quartic"]),
    help="How to remove age effects in each year. The default, auto, uses dummies in a large panel.",
)
@click.option(
    "--mobility-zeros/--no-mobility-zeros",
    default=None,
    help="Whether rank mobility keeps households with years of no income. By default it does, as in GRID.",
)
@click.option(
    "--min-cell",
    type=int,
    metavar="N",
    help="Withhold each cell with fewer than N households, and each quantile with fewer beyond it.",
)
@click.option(
    "--replications",
    type=int,
    help="The number of bootstrap samples behind the standard errors. The default is 100.",
)
@click.option("--seed", type=int, help="The seed for the bootstrap.")
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), help="A folder for the tables and figures."
)
@reading_flags
@locks_out_folder
def dynamics(file: str, spec: str | None, out: Path | None, reading: dict[str, Any], **options: Any) -> None:
    """Describe the distribution of income growth in FILE.

    This shows the dispersion, skewness and kurtosis of income growth, and how households move between income
    ranks. It fits no model. The statistics follow those of GRID, the Global Repository of Income Dynamics.
    """
    from hetinc.io.specification import Specification

    panel, _ = Specification.read(spec).samples(file, None, reading)
    given = {name: value for name, value in options.items() if value not in (None, ())}
    statistics = hetinc.income_dynamics(panel, **given)
    if out is None:
        click.echo(statistics)
        return
    try:
        statistics.report(out)
    finally:
        print_if_possible(statistics)
    print_if_possible(f"\nWrote tables and figures to {out}")
