"""`hetinc`: the group of commands, and its exit status."""

import io
import logging
import os
import sys
from functools import partial
from typing import Any

import click

import hetinc
from hetinc.cli.compare import compare
from hetinc.cli.demo import demo
from hetinc.cli.describe import describe
from hetinc.cli.doctor import doctor
from hetinc.cli.dynamics import dynamics
from hetinc.cli.fit import fit
from hetinc.cli.impute import impute
from hetinc.cli.models import models
from hetinc.cli.moments import moments
from hetinc.cli.simulate import simulate
from hetinc.cli.table import table
from hetinc.errors import InputError
from hetinc.runtime.gpus import require_wanted_gpu
from hetinc.runtime.source import running_a_command
from hetinc.runtime.startup import sparing_imports

BAD_INPUT = 2


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly when the reader of the output has gone
        except (InputError, OSError, UnicodeEncodeError) as error:
            click.echo(f"Error: {error}", err=True)
        except MemoryError:
            click.echo("Error: Out of memory. Use fewer rows, moments or grid points.", err=True)
        sys.exit(BAD_INPUT)


@click.group(
    cls=_Commands,
    commands=[compare, demo, describe, doctor, dynamics, fit, impute, models, moments, simulate, table],
)
@click.version_option(hetinc.__version__)
def main() -> None:
    """Measure income risk, and how much of it households insure.

    Exit status: 0 done; 2 bad input; 3 not converged, with the result still written.
    """
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads would spin against JAX's
    click.get_current_context().with_resource(running_a_command())
    click.get_current_context().with_resource(sparing_imports())
    if "--help" not in sys.argv:
        require_wanted_gpu()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the console may lack a letter of a file's text
    logger = logging.getLogger("hetinc")
    click.get_current_context().call_on_close(partial(logger.setLevel, logger.level))
    logger.setLevel(logging.ERROR)  # results print their own warnings
