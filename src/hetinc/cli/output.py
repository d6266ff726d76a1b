"""Handing a result over: to the folder of `--out`, and to the terminal. Neither's failure costs the other."""

import functools
import os
import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hetinc.runtime.files import claimed, user_path

if TYPE_CHECKING:
    from hetinc.estimation.result import Result


def holding_out(command: Callable[..., None]) -> Callable[..., None]:
    """Keep other runs out of the folder `out` while the command runs, and outlive the terminal."""

    @functools.wraps(command)
    def holding(**arguments: Any) -> None:
        with ExitStack() as stack:
            if arguments["out"] is not None:
                arguments["out"] = user_path(arguments["out"])  # a shell leaves the ~ in --out=~/results
                stack.enter_context(claimed(arguments["out"]))
                with suppress(
                    AttributeError, ValueError
                ):  # Windows has none, nor has any but the main thread
                    stack.callback(signal.signal, signal.SIGHUP, signal.signal(signal.SIGHUP, signal.SIG_IGN))
            command(**arguments)

    return holding


def deliver(result: "Result", out: Path | None) -> None:
    if out is None:
        click.echo(result)
        return
    from hetinc.report.folder import adopt

    try:
        with claimed(out):
            adopt(out)
            result.save(out)
            result.report(out)
    finally:
        say(result)
    say(f"\nWrote {out / 'report.html'}, with result.json, tables and figures beside it")


def say(message: object) -> None:
    """Print what is also saved, and so go on if no one is reading any more."""
    try:
        click.echo(message)
    except OSError:
        with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())  # or Python fails again as it exits
