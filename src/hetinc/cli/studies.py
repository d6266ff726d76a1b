"""What `hetinc fit` can do after the fit: more starts, diagnostics, profiles, the bootstrap and prices."""

import functools
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import hetinc
from hetinc.errors import InputError, saved_text

if TYPE_CHECKING:
    from hetinc.estimation.result import Result

_FLAGS = [
    click.option("--starts", type=click.IntRange(1), metavar="N", help="Search again from N Sobol points."),
    click.option("--diagnose", is_flag=True, help="Add sensitivities and weak directions."),
    click.option("--profile", metavar="NAME[,NAME]", multiple=True, help="Profile the objective."),
    click.option("--bootstrap", type=click.IntRange(2), metavar="N", help="Resample households N times."),
    click.option("--strata", metavar="COLUMN", help="Resample within the values of this column."),
    click.option("--parametric", is_flag=True, help="Bootstrap from the fitted model, and test it."),
    click.option("--price", is_flag=True, help="Add what the risk costs: for income-process, abb and gkos."),
    click.option("--scheduler", metavar="ADDRESS", help="Run these further fits on a Dask cluster."),
    click.option("--memory", type=click.FloatRange(0), metavar="GB", help="For a batch of fits on a device."),
]


@dataclass(frozen=True)
class Studies:
    starts: int | None
    diagnose: bool
    profile: tuple[str, ...]
    bootstrap: int | None
    strata: str | None
    parametric: bool
    price: bool
    scheduler: str | None
    memory: float | None

    def __post_init__(self) -> None:
        if (self.strata or self.parametric) and not self.bootstrap:
            raise InputError("--strata and --parametric need --bootstrap N.")
        if (self.scheduler or self.memory) and not (self.starts or self.profile or self.bootstrap):
            raise InputError("--scheduler and --memory are for --bootstrap, --starts and --profile.")

    @contextmanager
    def workers(self) -> Iterator[Any]:
        """The cluster, if any. Enter this before the fit, so that a wrong address wastes none."""
        if self.scheduler is None:
            yield None
            return
        from hetinc.studies.running.cluster import connected

        with connected(self.scheduler) as client:
            yield client

    def of(self, result: "Result", workers: Any, out: Path | None) -> "Result":
        def where(folder: str) -> dict[str, Any]:
            return {"executor": workers, "memory": self.memory, "checkpoint": out and out / folder}

        seed = result.run["seed"]
        if self.starts:
            result = hetinc.multistart(result, self.starts, seed=seed, **where("checkpoint-starts"))
        if not result.converged:
            return result
        if self.price:
            try:
                result = hetinc.price(result)
            except InputError as error:  # which must not cost the user the fit
                result = result.adding(warnings=[f"The risk was not priced. {saved_text(error)}"])
        if self.diagnose:
            result = hetinc.diagnose(result)
        for listed in self.profile:
            names = [name.strip() for name in listed.split(",")]
            folder = "-".join(["checkpoint-profile", *re.findall(r"\w+", listed)])
            result = hetinc.profile(result, names, **where(folder))
        if self.bootstrap:
            kind: dict[str, Any] = {"parametric": self.parametric, "strata": self.strata}
            result = hetinc.bootstrap(result, self.bootstrap, seed=seed, **kind, **where("checkpoint"))
        return result


def study_flags(command: Callable[..., None]) -> Callable[..., None]:
    """The flags above. They reach the command as one argument, `studies`."""

    @functools.wraps(command)
    def gathered(**arguments: Any) -> None:
        studies = Studies(**{field.name: arguments.pop(field.name) for field in fields(Studies)})
        command(**arguments, studies=studies)

    return functools.reduce(lambda inner, flag: flag(inner), reversed(_FLAGS), gathered)
