"""`hetinc simulate`."""

from pathlib import Path

import click

import hetinc
from hetinc.cli.arguments import pairs
from hetinc.models import model_named


@click.command()
@click.argument("model")
@click.option("--preset", metavar="NAME", help="A published specification.")
@pairs("--set", "values", "NAME=VALUE", float, "Set a parameter.")
@click.option("--households", type=int, required=True)
@click.option("--seed", type=click.IntRange(0, 2**62), default=0, show_default=True)
@click.option(
    "--out", type=click.Path(dir_okay=False, path_type=Path), required=True, help="The file to write."
)
def simulate(
    model: str, preset: str | None, values: dict[str, float], households: int, seed: int, out: Path
) -> None:
    """Draw a panel from MODEL, as a file that `hetinc fit` reads."""
    from hetinc.io.writing import write_panel

    hetinc.enable_cache()
    panel = model_named(model).simulate_panel(households=households, seed=seed, preset=preset, values=values)
    write_panel(panel, out)
    click.echo(f"Wrote {len(panel):,} rows of {panel.households:,} households to {out}")
    for warning in panel.warnings:
        click.echo(f"Warning: {warning}", err=True)
