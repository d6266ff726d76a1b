"""Handing a result over: to the terminal, and to the folder of `--out`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from hetinc.estimation.result import Result


def deliver(result: "Result", out: Path | None) -> None:
    """Print first, so that a folder that cannot be written does not cost the estimates."""
    click.echo(result)
    if out is not None:
        result.save(out)
        result.report(out)
        click.echo(f"\nWrote {out / 'report.html'}, with result.json, tables and figures beside it")
