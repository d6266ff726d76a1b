"""Many fits of one kind. Each depends only on its own number, so where and when it runs does not matter."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm.auto import tqdm

from hetinc.errors import InputError, saved_text
from hetinc.estimation.estimate import conclude
from hetinc.estimation.problems.problem import BaseProblem
from hetinc.estimation.result import Result, optimum_of
from hetinc.estimation.search.minimise import minimise
from hetinc.estimation.search.optimisers import Search
from hetinc.runtime.checkpoints import Checkpoint
from hetinc.runtime.plain import plain
from hetinc.studies.running.batches import Batch
from hetinc.studies.running.cluster import Workers, run_on

MAX_REPLICATIONS = 100_000
_MAX_STEPS = 300
logger = logging.getLogger("hetinc")

# `failure` is a sentence or None. Without one there are `objective`, `estimates`, `std_errors`,
# the `lower` and `upper` ends of 95% intervals, and `free`. A `Shortcut` gives only the first two.
Record = dict[str, Any]
Make = Callable[[int], BaseProblem]
# From `make`, the numbers still to do and the most steps, to the records of as many of them as it likes.
Shortcut = Callable[[Make, list[int], int], Iterator[tuple[int, Record]]]


@dataclass(frozen=True)
class Runner:
    """Where fits run and are saved. `hetinc.bootstrap` describes the fields."""

    executor: Workers | None
    checkpoint: str | Path | None
    memory: float | None
    max_steps: int = _MAX_STEPS
    shortcut: Shortcut | None = None

    def __post_init__(self) -> None:
        if self.memory is not None and not (isinstance(self.memory, Real) and 0 <= self.memory < math.inf):
            raise InputError(f"memory must be a number of gigabytes from 0 up, not {self.memory!r}.")
        if self.memory and self.executor is not None:
            raise InputError("memory is for batches on this machine: an executor fits one problem a task.")

    def like(self, result: Result) -> "Runner":
        """Allow as many steps as the fit was allowed, if that was more than usual."""
        return replace(self, max_steps=max(self.max_steps, result.run["specification"].get("max_steps", 0)))

    def run(
        self, make: Make, count: int, identity: Callable[[], Mapping[str, Any]], what: str
    ) -> tuple[list[Record], list[str]]:
        """The records of fitting `make(0)` to `make(count - 1)`, and warnings, which are also logged.

        A failure becomes a record and stops nothing. One that is no fault of the sample, such as a lost
        worker, is not saved, so the next run tries again; if nothing but those happens, the first is raised.
        """
        store = Checkpoint(self.checkpoint, identity()) if self.checkpoint else None
        saved = store.records if store else {}
        done = {number: saved[_name(number)] for number in range(count) if _name(number) in saved}
        outcomes = self._outcomes(make, [number for number in range(count) if number not in done])
        accidents = []
        for number, outcome in tqdm(
            outcomes, what.capitalize(), count, initial=len(done), unit="fit", disable=None, leave=False
        ):
            done[number] = _failed(outcome) if isinstance(outcome, Exception) else outcome
            if isinstance(outcome, Exception):
                accidents.append(outcome)
            elif store:
                store.write(_name(number), outcome)
        if len(accidents) == count:
            raise accidents[0]
        records = [done[number] for number in range(count)]
        failures = _failures(records, what)
        for warning in failures:
            logger.warning(warning)
        return records, [*failures, *(store.warnings if store else [])]

    def _outcomes(self, make: Make, numbers: list[int]) -> Iterator[tuple[int, Record | Exception]]:
        if self.executor is not None and numbers:
            yield from run_on(self.executor, partial(_fit, make, self.max_steps), numbers)
            return
        if self.shortcut is not None:
            left = dict.fromkeys(numbers)
            for number, record in self.shortcut(make, numbers, self.max_steps):
                del left[number]
                yield number, record
            numbers = list(left)
        batch, planned = None, False
        waiting: dict[int, BaseProblem] = {}
        for number in numbers:
            problem = _attempt(_prepared, make, number)
            if not isinstance(problem, BaseProblem):
                yield number, problem
                continue
            if not planned:
                batch, planned = Batch.within(self.memory, problem, len(numbers)), True
            if batch is None or not batch.takes(problem):
                yield number, _attempt(_solved, problem, self.max_steps)
                continue
            waiting[number] = problem
            if len(waiting) == batch.size:
                yield from self._together(batch, waiting)
                waiting = {}
        if batch and waiting:
            yield from self._together(batch, waiting)

    def _together(self, batch: Batch, problems: dict[int, BaseProblem]) -> Iterator[tuple[int, Any]]:
        try:
            searches = batch.searches(list(problems.values()), self.max_steps)
        except RuntimeError as error:  # such as another job's taking the device's memory
            logger.warning("A batch failed, so its fits run one by one: %s", error)
            yield from ((number, _attempt(_solved, p, self.max_steps)) for number, p in problems.items())
            return
        for (number, problem), search in zip(problems.items(), searches, strict=True):
            yield number, _attempt(_record, problem, search)


def record_of(result: Result) -> Record:
    if not result.converged:
        return {"failure": "The search did not converge.", "objective": result.objective}
    fields = {name: getattr(result, name) for name in ("objective", "estimates", "std_errors")}
    lower, upper = (dict(zip(result.estimates, ends, strict=True)) for ends in result._intervals(0.95))
    return plain({"failure": None, **fields, "lower": lower, "upper": upper, "free": optimum_of(result).free})


def column_table(records: list[Record], key: str) -> pd.DataFrame:
    """The `estimates` or `std_errors` of the records, with a row of NaN for each failure."""
    rows = [record.get(key, {}) for record in records]
    return pd.DataFrame(rows, index=range(len(rows)), dtype=float).rename_axis("replication")


def objectives(records: list[Record]) -> pd.Series:
    """The minimised objectives, with NaN for each failure."""
    return pd.Series([None if record["failure"] else record["objective"] for record in records], dtype=float)


def _name(number: int) -> str:
    return f"{number:06d}"


def _failures(records: list[Record], what: str) -> list[str]:
    causes = pd.Series([record["failure"] for record in records]).dropna().value_counts()
    listed = "; ".join(f"{count} x {cause}" for cause, count in causes.head(3).items())
    warning = f"{causes.sum()} of {len(records)} {what} failed, and the figures leave them out: {listed}"
    return [warning] if len(causes) else []


def _failed(error: Exception) -> Record:
    return {"failure": f"{type(error).__name__}: {saved_text(error)}"}


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's value; or a record of failure if the sample is at fault, and else the exception."""
    try:
        return function(*arguments)
    except (ValueError, ArithmeticError) as error:
        return _failed(error)
    except Exception as error:
        return error


def _prepared(make: Make, number: int) -> BaseProblem:
    """The problem without its rows of data, which a batch should not hold on to."""
    problem = make(number).bare()
    if not problem.space.free:
        raise InputError("Every parameter is fixed, so there is nothing to estimate.")
    _ = problem.objective  # weights that do not exist fail here, and not in the midst of a batch
    return problem


def _record(problem: BaseProblem, search: Search) -> Record:
    return record_of(conclude(problem, search, brief=True))


def _solved(problem: BaseProblem, max_steps: int) -> Record:
    return _record(problem, minimise(problem, max_steps=max_steps))


def _fit(make: Make, max_steps: int, number: int) -> Record | Exception:
    return _attempt(lambda: _solved(make(number), max_steps))
