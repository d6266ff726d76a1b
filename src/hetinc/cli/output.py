"""Hand a result over to the user: save it in the folder of `--out`, and print it.

A fit can take hours, so neither may cost the other. A full disk still leaves the result on the terminal,
and a closed terminal still leaves it on the disk.
"""

import functools
import os
import signal
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hetinc.cli.arguments import Command
from hetinc.runtime.files import locked_folder, user_path

if TYPE_CHECKING:
    from hetinc.estimation.result import Result


def locks_out_folder(command: Command) -> Command:
    """Decorate a command, so that it keeps other runs out of its folder `out` for as long as it runs.

    With such a folder the command also ignores SIGHUP, and so carries on if its terminal is closed.
    """

    @functools.wraps(command)
    def with_lock(**arguments: Any) -> None:
        with ExitStack() as on_exit:
            if arguments["out"] is not None:
                arguments["out"] = user_path(arguments["out"])  # a shell leaves the ~ in --out=~/results
                on_exit.enter_context(locked_folder(arguments["out"]))
                # Windows has no SIGHUP, and only the main thread may set a handler.
                with suppress(AttributeError, ValueError):
                    previous_handler = signal.signal(signal.SIGHUP, signal.SIG_IGN)
                    on_exit.callback(signal.signal, signal.SIGHUP, previous_handler)
            command(**arguments)

    return with_lock


def save_and_print(result: "Result", out: Path | None) -> None:
    """Save a result and its report in the folder `out`, if there is one, and print it even if that fails."""
    if out is None:
        click.echo(result)
        return
    from hetinc.report.folder import add_missing_manifest

    try:
        with locked_folder(out):
            # A manifest lists the files that hetinc wrote, so that it replaces none of the user's. For an
            # older report that has none, it is worked out from result.json, before that is replaced.
            add_missing_manifest(out)
            result.save(out)
            result.report(out)
    finally:
        print_if_possible(result)
    print_if_possible(f"\nWrote {out / 'report.html'}, with result.json, tables and figures beside it")


def print_if_possible(message: object) -> None:
    """Print something that is also saved, and carry on if the terminal or the pipe has been closed."""
    try:
        click.echo(message)
    except OSError:
        # Send all further output nowhere, or Python fails again when it flushes the stream at exit.
        with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
