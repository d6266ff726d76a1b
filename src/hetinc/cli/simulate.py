"""`hetinc simulate`: write a panel that is drawn from a model."""

from pathlib import Path

import click

import hetinc
from hetinc.cli.arguments import MAX_SEED, name_value_flag
from hetinc.messages import with_code
from hetinc.models import model_named


@click.command()
@click.argument("model")
@click.option("--preset", metavar="NAME", help="A published specification. 'hetinc models MODEL' lists them.")
@name_value_flag("--set", "values", "NAME=VALUE", float, "Set a parameter's true value. It may be repeated.")
@click.option("--households", type=int, required=True, help="How many households to simulate.")
@click.option(
    "--seed",
    type=click.IntRange(0, MAX_SEED),
    default=0,
    show_default=True,
    help="The seed for the random draws.",
)
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    required=True,
    help="The file to write: .csv, .csv.gz, .dta or .parquet.",
)
def simulate(
    model: str, preset: str | None, values: dict[str, float], households: int, seed: int, out: Path
) -> None:
    """Simulate a panel from MODEL, and write it to a file.

    'hetinc fit' reads the file as it is, so you can see how well an estimator recovers known parameters.

    \b
    Example:
      hetinc simulate bpp --households 2000 --set phi=0.4 --out panel.csv
    """
    from hetinc.io.writing import write_panel

    hetinc.enable_cache()
    panel = model_named(model).simulate_panel(households=households, seed=seed, preset=preset, values=values)
    write_panel(panel, out)
    click.echo(f"Wrote {len(panel):,} rows of {panel.households:,} households to {out}")
    for warning in panel.warnings:
        click.echo(f"Warning: {with_code(warning)}", err=True)
