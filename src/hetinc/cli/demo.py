"""`hetinc demo`."""

from pathlib import Path

import click

import hetinc
from hetinc.cli.output import deliver, holding_out, say


@click.command()
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), default="hetinc-demo", show_default=True
)
@holding_out
def demo(out: Path) -> None:
    """Fit BPP to moments of the PSID, and HSV to a simulated panel. Nothing is downloaded."""
    from hetinc.models.bpp.psid import psid_problem

    hetinc.enable_cache()
    deliver(hetinc.estimate(psid_problem()), out / "bpp")
    truth = hetinc.hsv.Parameters()
    say(f"\nNow HSV, on a panel simulated with gamma = {truth.gamma} and sigma = {truth.sigma}.\n")
    deliver(hetinc.hsv.fit(hetinc.hsv.simulate_panel(truth, households=20_000)), out / "hsv")
