"""`hetinc table`."""

import os
from typing import Any

import click

import hetinc
from hetinc.errors import InputError


@click.command()
@click.argument("results", nargs=-1, required=True, metavar="[HEADING=]DIR...")
@click.option("--name", "names", metavar="NAME[=LABEL]", multiple=True, help="A row; by default all.")
@click.option("--errors", type=click.Choice(["sandwich", "bootstrap"]), default="sandwich", show_default=True)
@click.option("--digits", type=int, default=4, show_default=True, help="Decimal places.")
@click.option("--caption", default="", help="The table's title.")
@click.option("--out", type=click.Path(dir_okay=False), help="A .txt, .md, .tex, .csv or .html file.")
def table(results: tuple[str, ...], names: tuple[str, ...], out: str | None, **options: Any) -> None:
    """Set saved results side by side. Each DIR is the --out of a fit."""
    folders: dict[str, str] = {}
    for given in results:
        heading, folder = _headed(given)
        if heading in folders:
            raise InputError(f"Two columns are headed {heading!r}. Tell them apart with HEADING=DIR.")
        folders[heading] = folder
    loaded = {heading: hetinc.load(folder) for heading, folder in folders.items()}
    labels = {name: label or None for name, _, label in (given.partition("=") for given in names)}
    made = hetinc.table(loaded, names=labels or None, **options)
    try:
        path = None if out is None else made.save(out)
    finally:
        click.echo(made)
    if path is not None:
        click.echo(f"\nWrote {path}")


def _headed(given: str) -> tuple[str, str]:
    """The heading and the folder, either of which may hold an equals sign."""
    splits = [(given, given), *((given[:i], given[i + 1 :]) for i, sign in enumerate(given) if sign == "=")]
    return next((split for split in splits if os.path.exists(split[1])), splits[-1])
