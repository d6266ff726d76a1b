"""`hetinc demo`: two fits that need no data from the user."""

from pathlib import Path

import click

import hetinc
from hetinc.cli.output import locks_out_folder, print_if_possible, save_and_print


@click.command()
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="hetinc-demo",
    show_default=True,
    help="A folder for the two reports.",
)
@locks_out_folder
def demo(out: Path) -> None:
    """Run two example fits. Nothing is downloaded.

    The first fits the partial-insurance model of Blundell, Pistaferri and Preston (BPP) to moments of the
    PSID that come with hetinc. The second fits the model of Heathcote, Storesletten and Violante (HSV) to a
    panel of 20,000 simulated households, so that you can compare the estimates with the true values.
    """
    from hetinc.models.bpp.psid import psid_problem

    hetinc.enable_cache()
    save_and_print(hetinc.estimate(psid_problem()), out / "bpp")
    truth = hetinc.hsv.Parameters()
    print_if_possible(
        f"\nNow HSV, on a panel simulated with gamma = {truth.gamma} and sigma = {truth.sigma}.\n"
    )
    panel = hetinc.hsv.simulate_panel(truth, households=20_000)
    save_and_print(hetinc.hsv.fit(panel), out / "hsv")
