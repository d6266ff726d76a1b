"""`hetinc dynamics`."""

from pathlib import Path
from typing import Any

import click

import hetinc
from hetinc.cli.arguments import reading_flags
from hetinc.cli.output import holding_out, say


@click.command()
@click.argument("file")
@click.option("--spec", metavar="FILE.toml", help="Take this specification's steps first.")
@click.option("--variable", metavar="NAME", help="The default is the first of income, earnings and wage.")
@click.option("--minimum", type=float, help="The least income from which growth starts.")
@click.option("--horizon", "horizons", type=int, multiple=True, help="In years; the default is 1 and 5.")
@click.option("--groups", type=int, help="Of the ranks of permanent income; the default is 10.")
@click.option("--age-effects", type=click.Choice(["auto", "dummies", "quartic"]), help="In each year.")
@click.option(
    "--mobility-zeros/--no-mobility-zeros",
    default=None,
    help="Whether rank mobility keeps years of no income; the default is GRID's, which does.",
)
@click.option("--min-cell", type=int, metavar="N", help="Withhold cells and tails of fewer households.")
@click.option("--replications", type=int, help="Of the household bootstrap; the default is 100.")
@click.option("--seed", type=int)
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="For tables and figures.")
@reading_flags
@holding_out
def dynamics(file: str, spec: str | None, out: Path | None, reading: dict[str, Any], **options: Any) -> None:
    """Show the spread, skewness and kurtosis of income growth in FILE, and rank mobility."""
    from hetinc.io.specification import Specification

    panel, _ = Specification.read(spec).samples(file, None, reading)
    found = hetinc.income_dynamics(panel, **{k: v for k, v in options.items() if v not in (None, ())})
    if out is None:
        click.echo(found)
        return
    try:
        found.report(out)
    finally:
        say(found)
    say(f"\nWrote tables and figures to {out}")
