"""`hetinc chain`: turn a saved fit of an income process into a Markov chain for another tool."""

from pathlib import Path
from typing import Any

import click

import hetinc


@click.command()
@click.argument("result")
@click.option(
    "--stationary",
    is_flag=True,
    help="Make one chain with no age, for an infinite horizon. Quarterly chains, and kmv's, always are.",
)
@click.option(
    "--period",
    type=click.Choice(["year", "quarter"]),
    help="How often the chain moves. The default is a quarter for kmv, and else the process's own period.",
)
@click.option(
    "--states",
    type=int,
    metavar="N",
    help="The most states of a stationary chain (35), or the persistent states of one by age (51).",
)
@click.option(
    "--death",
    type=float,
    metavar="P",
    help="The yearly probability of being replaced by a newborn. A stationary random walk needs it.",
)
@click.option(
    "--floor",
    type=float,
    metavar="SHARE",
    help="The least income, as a share of the mean. A stationary chain with years without work needs it.",
)
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The file to write: .npz, .mat, .json, or .txt for Kaplan, Moll and Violante's three files.",
)
def chain(result: str, out: Path | None, **options: Any) -> None:
    """Make a Markov chain from RESULT, the --out folder of a fit of kmv, income-process, abb or gkos.

    This prints the chain's moments beside those of the process, and warns of any that it misses.

    \b
    Example:
      hetinc chain usa --period quarter --out usa.npz
    """
    from hetinc.runtime.files import user_path
    from hetinc.studies.chain_files import require_chain_ending
    from hetinc.studies.chain_layouts import about_text_files

    hetinc.enable_cache()
    if out is not None:
        require_chain_ending(user_path(out))
    discretised = hetinc.discretise(hetinc.load(result), **options)
    click.echo(discretised)
    if out is not None:
        path = discretised.save(out)
        click.echo(f"\nWrote {path}")
        if path.suffix.lower() == ".txt":
            click.echo(about_text_files())
