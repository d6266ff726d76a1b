"""The flags of `hetinc fit` that ask for more work once the model is fitted, and the order of that work.

A study is anything that is done with a fit: more starting values, the welfare cost of its risk, diagnostics,
profiles of the objective, and the bootstrap. The package `hetinc.studies` does each of them.
"""

import functools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import hetinc
from hetinc.cli.arguments import Command, Flag, add_flags
from hetinc.errors import InputError, saved_text
from hetinc.messages import Message

if TYPE_CHECKING:
    from distributed import Client

    from hetinc.estimation.result import Result

_STUDY_FLAGS: list[Flag] = [
    click.option(
        "--starts",
        type=click.IntRange(1),
        metavar="N",
        help="Search again from N quasi-random (Sobol) starting values, and keep the best fit.",
    ),
    click.option(
        "--diagnose",
        is_flag=True,
        help="Show which moments move each estimate, and which parameters are weakly identified together.",
    ),
    click.option(
        "--profile",
        metavar="NAME[,NAME]",
        multiple=True,
        help="Trace the objective over one or two parameters, estimating the others at each point.",
    ),
    click.option(
        "--bootstrap",
        type=click.IntRange(2),
        metavar="N",
        help="Resample households N times, and fit the model to each sample.",
    ),
    click.option(
        "--k-step",
        type=click.IntRange(1),
        metavar="K",
        help="With --bootstrap, take only K Newton steps from the estimate in each sample. Try 2.",
    ),
    click.option(
        "--strata", metavar="COLUMN", help="With --bootstrap, resample within this column's values."
    ),
    click.option(
        "--parametric",
        is_flag=True,
        help="With --bootstrap, draw the samples from the fitted model, which also gives a test of it.",
    ),
    click.option(
        "--price",
        is_flag=True,
        help="Add the welfare cost of the fitted income risk. For income-process, abb and gkos.",
    ),
    click.option(
        "--scheduler",
        metavar="ADDRESS",
        help="Run the fits of --starts, --profile and --bootstrap on the Dask cluster at this address.",
    ),
    click.option(
        "--memory",
        type=click.FloatRange(0),
        metavar="GB",
        help="The memory on each device for a batch of those fits. With 0 they run one by one.",
    ),
]


@dataclass(frozen=True)
class Studies:
    """The studies that the user asked for. Each field is the flag of its name, and empty if not given.

    Attributes:
        starts: how many further starting values to search from.
        diagnose: whether to add the estimates' sensitivities and the weakly identified directions.
        profile: for each profile of the objective, one parameter's name, or two with a comma between.
        bootstrap: the number of bootstrap replications.
        k_step: the number of Newton steps in each of them, or None for a whole search.
        strata: the column within whose values the bootstrap draws households.
        parametric: whether the bootstrap draws from the fitted model, and not from the data.
        price: whether to add the welfare cost of the fitted risk.
        scheduler: the address of a Dask scheduler on which to run the further fits.
        memory: gigabytes on each device for a batch of those fits.
    """

    starts: int | None
    diagnose: bool
    profile: tuple[str, ...]
    bootstrap: int | None
    k_step: int | None
    strata: str | None
    parametric: bool
    price: bool
    scheduler: str | None
    memory: float | None

    def __post_init__(self) -> None:
        if (self.strata or self.parametric or self.k_step) and not self.bootstrap:
            raise InputError("--strata, --parametric and --k-step need --bootstrap N.")
        if (self.scheduler or self.memory) and not (self.starts or self.profile or self.bootstrap):
            raise InputError("--scheduler and --memory are for --bootstrap, --starts and --profile.")

    @contextmanager
    def cluster(self) -> Iterator["Client | None"]:
        """Connect to the Dask cluster of `--scheduler`, and yield its client, or None if there is none.

        Enter this before the fit, so that a wrong address is found before any time is spent.
        """
        if self.scheduler is None:
            yield None
            return
        from hetinc.studies.running.cluster import connected

        with connected(self.scheduler) as client:
            yield client

    def run(self, result: "Result", client: "Client | None", out: Path | None) -> "Result":
        """Run the studies, and return the result with their tables, figures and warnings added.

        The further starts come first, since they may find a better optimum. The rest need a converged fit,
        and are skipped without one.

        Args:
            result: the fit, whose seed the studies use too.
            client: what `cluster` yielded.
            out: the folder in which each study keeps its checkpoints, or None to keep none.
        """

        def run_options(checkpoint_name: str) -> dict[str, Any]:
            checkpoint = None if out is None else out / checkpoint_name
            return {"executor": client, "memory": self.memory, "checkpoint": checkpoint}

        seed = result.run["seed"]
        if self.starts:
            result = hetinc.multistart(result, self.starts, seed=seed, **run_options("checkpoint-starts"))
        if not result.converged:
            return result
        if self.price:
            result = _with_price_or_warning(result)
        if self.diagnose:
            result = hetinc.diagnose(result)
        for listed in self.profile:
            names = [name.strip() for name in listed.split(",")]
            checkpoint_name = "-".join(["checkpoint-profile", *re.findall(r"\w+", listed)])
            result = hetinc.profile(result, names, **run_options(checkpoint_name))
        if self.bootstrap:
            result = hetinc.bootstrap(
                result,
                self.bootstrap,
                seed=seed,
                parametric=self.parametric,
                strata=self.strata,
                k_step=self.k_step,
                **run_options("checkpoint"),
            )
        return result


def study_flags(command: Command) -> Command:
    """Add the flags for studies. They reach the command as one `Studies`, in the argument `studies`."""

    @functools.wraps(command)
    def with_studies(**arguments: Any) -> None:
        studies = Studies(**{field.name: arguments.pop(field.name) for field in fields(Studies)})
        command(**arguments, studies=studies)

    return add_flags(with_studies, _STUDY_FLAGS)


def _with_price_or_warning(result: "Result") -> "Result":
    """Add the welfare cost of the risk. A failure becomes a warning, so that the user keeps the fit."""
    try:
        return hetinc.price(result)
    except InputError as error:
        warning = Message("risk-not-priced", "The risk was not priced. {reason}", reason=saved_text(error))
        return result.adding(warnings=[warning])
