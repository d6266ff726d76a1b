"""`hetinc table`: make one table of estimates from several saved results."""

import os
from typing import Any

import click

import hetinc
from hetinc.errors import InputError


@click.command()
@click.argument("results", nargs=-1, required=True, metavar="[HEADING=]DIR...")
@click.option(
    "--name",
    "names",
    metavar="NAME[=LABEL]",
    multiple=True,
    help="A parameter to show, with an optional label. It may be repeated. The default is all of them.",
)
@click.option(
    "--errors",
    type=click.Choice(["sandwich", "bootstrap"]),
    default="sandwich",
    show_default=True,
    help="The standard errors to show: the fit's asymptotic ones, or those of its bootstrap.",
)
@click.option("--digits", type=int, default=4, show_default=True, help="Decimal places.")
@click.option(
    "--footer/--no-footer",
    default=True,
    help="Whether to end with the rows on each fit's sample and tests. By default the table does.",
)
@click.option("--caption", default="", help="The table's title.")
@click.option(
    "--out", type=click.Path(dir_okay=False), help="The file to write: .txt, .md, .tex, .csv or .html."
)
def table(results: tuple[str, ...], names: tuple[str, ...], out: str | None, **options: Any) -> None:
    """Set saved results side by side in one table.

    Each DIR is the --out folder of a fit. It becomes a column, headed HEADING if you give one, with standard
    errors beneath the estimates.

    \b
    Example:
      hetinc table Men=men Women=women --name rho=Persistence --out table.tex
    """
    folders: dict[str, str] = {}
    for given in results:
        heading, folder = _heading_and_folder(given)
        if heading in folders:
            raise InputError(f"Two columns are headed {heading!r}. Tell them apart with HEADING=DIR.")
        folders[heading] = folder
    loaded = {heading: hetinc.load(folder) for heading, folder in folders.items()}
    labels = {}
    for given in names:
        name, _, label = given.partition("=")
        labels[name] = label or None
    estimates = hetinc.table(loaded, names=labels or None, **options)
    try:
        path = None if out is None else estimates.save(out)
    finally:
        click.echo(estimates)
    if path is not None:
        click.echo(f"\nWrote {path}")


def _heading_and_folder(given: str) -> tuple[str, str]:
    """Split an argument `[HEADING=]DIR`. A folder with no heading is headed by its own path.

    Either part may itself hold an equals sign, so this takes the longest folder that exists. If none does,
    it splits at the last sign, and loading that folder reports the error.
    """
    splits = [(given, given)]
    for position, character in enumerate(given):
        if character == "=":
            splits.append((given[:position], given[position + 1 :]))
    for heading, folder in splits:
        if os.path.exists(folder):
            return heading, folder
    return splits[-1]
