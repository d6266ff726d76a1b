"""Running many numbered fits, saving them as they finish, and surviving those that fail.

A study supplies a function from a number to a problem. Each fit depends on its own number alone, so the
outcomes are the same wherever and in whatever order the fits run.

Two kinds of failure are told apart. One is the sample's own, such as a resample with too few households or a
search that does not converge. It would recur, so it is saved like any other outcome. The other is an
accident, such as a lost worker or a lack of memory. It is not saved, so the next run tries that fit again.

A problem is a model with its data, ready to be fitted. A `Batch` is a compiled program that searches for the
estimates of several problems at once.
"""

import logging
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import pandas as pd
from tqdm.auto import tqdm

from hetinc.errors import InputError
from hetinc.estimation.estimate import conclude
from hetinc.estimation.problems.problem import BaseProblem
from hetinc.estimation.result import Result
from hetinc.estimation.search.minimise import minimise, minimise_from
from hetinc.estimation.search.optimisers import RUNNING, Search
from hetinc.messages import Message, as_messages
from hetinc.numerics.tasks import in_advance
from hetinc.runtime.checkpoints import Checkpoint
from hetinc.studies.running.batches import Batch
from hetinc.studies.running.cluster import Workers, run_on
from hetinc.studies.running.outcomes import FitOutcome, failure_from, outcome_of
from hetinc.studies.running.plans import SearchPlan

MAX_REPLICATIONS = 100_000
MAX_SEED = 2**63 - 1
_DEFAULT_MAX_STEPS = 300  # of each search
_CAUSES_LISTED = 3  # the commonest causes of failure that the warning names
logger = logging.getLogger("hetinc")

Value = TypeVar("Value")
# From the number of a fit to its problem.
MakeProblem = Callable[[int], BaseProblem]
# A faster way to do some of the fits. It takes the `MakeProblem`, the numbers still to do and the limit on
# steps, and yields the number and the outcome of each fit that it can do. The rest are done as usual.
Shortcut = Callable[[MakeProblem, list[int], int], Iterator[tuple[int, FitOutcome]]]
# Each fit's number, with its outcome or with the accident that befell it.
_Attempts = Iterator[tuple[int, FitOutcome | Exception]]


class _Started(NamedTuple):
    """A problem, and the search with which it begins. That is None for one from its starting values."""

    problem: BaseProblem
    start: Search | None


class FinishedFits(NamedTuple):
    """The outcomes in the order of their numbers, and warnings about failures and about the checkpoint."""

    outcomes: list[FitOutcome]
    warnings: list[Message]


@dataclass(frozen=True)
class Runner:
    """Where many fits run, and where they are saved.

    Attributes:
        executor: an executor, a Dask client or a Dask scheduler's address. None runs the fits here.
        checkpoint: a folder in which to save each outcome, and from which to resume. None saves nothing.
        memory: the gigabytes that a batch of simultaneous fits may use on each device. 0 fits the problems
            one by one, and None leaves the choice to `Batch.within`.
        max_steps: the limit on the steps of each search.
        plan: how each problem is searched. The default is an ordinary search.
        shortcut: a faster way to do some of the fits, which is tried first if there is no executor.
        record_prefix: starts the name of each saved outcome, so that two sets of fits can share a checkpoint.
    """

    executor: Workers | None
    checkpoint: str | Path | None
    memory: float | None
    max_steps: int = _DEFAULT_MAX_STEPS
    plan: SearchPlan = field(default_factory=SearchPlan)
    shortcut: Shortcut | None = None
    record_prefix: str = ""

    def __post_init__(self) -> None:
        if self.memory is not None and not (isinstance(self.memory, Real) and 0 <= self.memory < math.inf):
            raise InputError(f"memory must be a number of gigabytes from 0 up, not {self.memory!r}.")
        if self.memory and self.executor is not None:
            raise InputError("memory is for batches on this machine: an executor fits one problem a task.")

    def with_step_limit_of(self, result: Result) -> "Runner":
        """A copy that allows each search as many steps as the original fit had, if that was more."""
        original_limit = result.run["specification"].get("max_steps", 0)
        return replace(self, max_steps=max(self.max_steps, original_limit))

    def run(
        self, make_problem: MakeProblem, count: int, identity: Callable[[], Mapping[str, Any]], label: str
    ) -> FinishedFits:
        """Fit the problems numbered 0 to `count - 1`, apart from those that the checkpoint already holds.

        A failure stops nothing: it becomes an outcome, and a warning counts such outcomes. But if every fit
        meets with an accident, the cause is probably a mistake in `make_problem`, and the first is raised.

        Args:
            make_problem: gives the problem for each number.
            count: the number of fits.
            identity: gives what must be the same for a checkpoint's work to belong to this study. It can be
                costly, so it is called only if there is a checkpoint.
            label: what the progress bar and the warning call the fits, such as "replications".
        """
        checkpoint = Checkpoint(self.checkpoint, identity()) if self.checkpoint else None
        saved = checkpoint.records if checkpoint else {}
        names = [f"{self.record_prefix}{number:06d}" for number in range(count)]
        done = {number: saved[name] for number, name in enumerate(names) if name in saved}
        remaining = [number for number in range(count) if number not in done]

        attempts = tqdm(
            self._attempts(make_problem, remaining),
            desc=label.capitalize(),
            total=count,
            initial=len(done),
            unit="fit",
            disable=None,  # shown only on a terminal
            leave=False,
        )
        accidents = []
        for number, outcome in attempts:
            if isinstance(outcome, Exception):
                accidents.append(outcome)
                done[number] = failure_from(outcome)
                continue
            done[number] = outcome
            if checkpoint:
                checkpoint.write(names[number], outcome)
        if len(accidents) == count:
            raise accidents[0]

        outcomes = [done[number] for number in range(count)]
        warnings = _failure_warnings(outcomes, label)
        for warning in warnings:
            logger.warning(warning)
        if checkpoint:  # which has logged its own warnings
            warnings += as_messages(checkpoint.warnings)
        return FinishedFits(outcomes, warnings)

    def _attempts(self, make_problem: MakeProblem, numbers: list[int]) -> _Attempts:
        """Do these fits on the executor; or else here, by the shortcut as far as that goes."""
        if self.executor is not None and numbers:
            task = partial(_fit_on_worker, make_problem, self.plan, self.max_steps)
            yield from run_on(self.executor, task, numbers)
            return
        finished = set()
        if self.shortcut is not None:
            for number, outcome in self.shortcut(make_problem, numbers, self.max_steps):
                finished.add(number)
                yield number, outcome
        yield from self._attempts_here(make_problem, [number for number in numbers if number not in finished])

    def _attempts_here(self, make_problem: MakeProblem, numbers: list[int]) -> _Attempts:
        """Do these fits in this process: in batches where that is possible, and otherwise one by one.

        The first problem that can be built sets the batch's shapes. One with other shapes is fitted alone.
        """
        batch = None
        batch_is_planned = False
        waiting: dict[int, _Started] = {}
        start = partial(_attempt, _build_and_start, make_problem, self.plan)
        # Programs that span devices can deadlock if their order differs between devices.
        threads = self.plan.threads_ahead if jax.local_device_count() == 1 else 0
        for number, fit in zip(numbers, in_advance(start, numbers, threads), strict=True):
            if not isinstance(fit, _Started):  # it failed or is already over, and this is the outcome
                yield number, fit
                continue
            if not batch_is_planned:
                batch = Batch.within(self.memory, fit.problem, len(numbers))
                batch_is_planned = True
            if batch is None or not batch.accepts(fit.problem):
                yield number, _attempt(_fit_alone, fit, self.plan, self.max_steps)
                continue
            waiting[number] = fit
            if len(waiting) == batch.size:
                yield from self._attempts_in_batch(batch, waiting)
                waiting = {}
        if batch and waiting:
            yield from self._attempts_in_batch(batch, waiting)

    def _attempts_in_batch(self, batch: Batch, fits: dict[int, _Started]) -> _Attempts:
        """Search these problems at once, or one by one if the batch fails."""
        problems, starts = zip(*fits.values(), strict=True)
        try:
            searches = batch.minimise(problems, self.plan.step_limit(self.max_steps), starts)
        except RuntimeError as error:  # as when another job has taken the device's memory
            logger.warning("A batch failed, so its fits run one by one: %s", error)
            for number, fit in fits.items():
                yield number, _attempt(_fit_alone, fit, self.plan, self.max_steps)
            return
        for number, problem, search in zip(fits, problems, searches, strict=True):
            yield number, _attempt(_outcome_of_search, problem, self.plan, search)


def _failure_warnings(outcomes: list[FitOutcome], label: str) -> list[Message]:
    """A warning that counts the failed fits and names their commonest causes, if any failed."""
    causes = pd.Series([outcome["failure"] for outcome in outcomes]).dropna().value_counts()
    if causes.empty:
        return []
    commonest = "; ".join(f"{count} x {cause}" for cause, count in causes.head(_CAUSES_LISTED).items())
    return [
        Message(
            "fits-failed",
            "{failed} of {total} {kind} failed, and the figures leave them out: {causes}",
            failed=causes.sum(),
            total=len(outcomes),
            kind=label,
            causes=commonest,
        )
    ]


def _attempt(function: Callable[..., Value], *arguments: Any) -> Value | FitOutcome | Exception:
    """Call `function(*arguments)`, and return any error in place of raising it.

    Returns:
        The function's value; or a failed outcome, if the error is of a kind that a bad sample causes (an
        `InputError` is a `ValueError`); or else the exception itself, which marks an accident.
    """
    try:
        return function(*arguments)
    except (ValueError, ArithmeticError) as error:
        return failure_from(error)
    except Exception as error:
        return error


def _build_and_start(make_problem: MakeProblem, plan: SearchPlan, number: int) -> _Started | FitOutcome:
    """Build a problem and start its search. If the plan needs nothing more, give the outcome at once."""
    problem = plan.adapted(make_problem(number).bare())  # without its rows, a batch holds few bytes
    if not problem.space.free:
        raise InputError("Every parameter is fixed, so there is nothing to estimate.")
    _ = problem.objective  # weights that do not exist fail here, and not in the midst of a batch
    start = plan.start(problem)
    if start is not None and start.status != RUNNING:
        return _outcome_of_search(problem, plan, start)
    return _Started(problem, start)


def _outcome_of_search(problem: BaseProblem, plan: SearchPlan, search: Search) -> FitOutcome:
    """The estimates and standard errors where a search ended, without tests or postestimation."""
    return outcome_of(conclude(problem, plan.finish(problem, search), brief=True))


def _fit_alone(fit: _Started, plan: SearchPlan, max_steps: int) -> FitOutcome:
    """Search one problem outside any batch."""
    problem, start = fit
    step_limit = plan.step_limit(max_steps)
    if start is None:
        return _outcome_of_search(problem, plan, minimise(problem, max_steps=step_limit))
    return _outcome_of_search(problem, plan, minimise_from(problem, start, step_limit))


def _fit_on_worker(
    make_problem: MakeProblem, plan: SearchPlan, max_steps: int, number: int
) -> FitOutcome | Exception:
    """The task that an executor runs: build problem `number` and fit it, returning any error."""
    fit = _attempt(_build_and_start, make_problem, plan, number)
    return _attempt(_fit_alone, fit, plan, max_steps) if isinstance(fit, _Started) else fit
