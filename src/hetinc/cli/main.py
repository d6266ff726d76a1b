"""The program `hetinc`: it gathers the commands, sets up the process, and reports bad input."""

import io
import logging
import os
import sys
from functools import partial

import click

import hetinc
from hetinc.cli.chain import chain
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

BAD_INPUT = 2  # the exit status


class _Commands(click.Group):
    """A group of commands in which bad input ends in one sentence and status 2, and not in a traceback."""

    def invoke(self, ctx: click.Context) -> object:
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
    commands=[
        chain,
        compare,
        demo,
        describe,
        doctor,
        dynamics,
        fit,
        impute,
        models,
        moments,
        simulate,
        table,
    ],
)
@click.version_option(hetinc.__version__)
def main() -> None:
    """Measure income risk, and how much of it households insure.

    To see it work, run 'hetinc demo'. With your own data, start with 'hetinc describe FILE' and go on to
    'hetinc fit MODEL FILE'. 'hetinc COMMAND --help' explains each command.

    The exit status is 0 on success and 2 for bad input. It is 3 if the search for the estimates did not
    converge, and the result is then still written.
    """
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads would compete with JAX's for the cores
    click.get_current_context().with_resource(running_a_command())
    click.get_current_context().with_resource(sparing_imports())
    if "--help" not in sys.argv:
        require_wanted_gpu()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the console may lack a letter of a file's text
    logger = logging.getLogger("hetinc")
    click.get_current_context().call_on_close(partial(logger.setLevel, logger.level))
    logger.setLevel(logging.ERROR)  # results print their own warnings
