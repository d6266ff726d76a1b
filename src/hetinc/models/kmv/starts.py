"""Choosing where the search starts, since the objective has several local minima.

Annual sums hardly tell frequent jumps that fade within weeks from rarer ones that last for a year. So a short
search, called a *scout*, sets out from each of three such processes. The fit goes on from the best of them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.result import Result, moment_optimum
from hetinc.estimation.search.minimise import minimise
from hetinc.messages import Message

_NAMES = ("lambda_1", "beta_1", "sigma_1", "lambda_2", "beta_2", "sigma_2")
# Transitory jumps that halve in about two weeks, and in about six months. The problem's own start is between.
_OTHER_STARTS = ((0.2, 4.0, 2.4, 0.012, 0.002, 0.9), (0.05, 0.33, 1.7, 0.003, 0.003, 1.2))
_SCOUT_STEPS = 7
_FAR = 2.0  # the factor between two values of beta_1 that makes them different accounts of the data
# A scout fits about as well as the estimate if its objective is higher by less than the 95% point of a
# chi-squared with two degrees of freedom or, without standard errors, if it is this near to every moment.
_CLOSE_OBJECTIVE = 6.0
_CLOSE_GAP = 0.1


class _Scout(NamedTuple):
    """Where a short search ended: its objective, the free parameters by name, and the model's moments."""

    objective: float
    values: dict[str, float]
    moments: np.ndarray


def with_best_start(problem: Callable[..., Problem]) -> Callable[..., Problem]:
    """Wrap the model's `problem`, so that it starts where the best scout ended, unless `start` is given."""

    @functools.wraps(problem)
    def scouted(panel: Any, **options: Any) -> Problem:
        built = problem(panel, **options)
        if options.get("start") or not built.space.free:
            return built
        scouts = [_scout(built, dict(zip(_NAMES, start, strict=False))) for start in ((), *_OTHER_STARTS)]
        scouts = [scout for scout in scouts if np.isfinite(scout.objective)]
        if not scouts:
            return built  # the fit will say what is wrong
        best, *others = sorted(scouts, key=lambda scout: scout.objective)
        review = functools.partial(_with_rivals, built.reporting.review, others)
        return built.changed(space=built.space.starting_at(best.values), review=review)

    return scouted


def _scout(problem: Problem, start: dict[str, float]) -> _Scout:
    free = problem.space.free
    lower, upper = problem.space.bounds
    within_bounds = np.clip([start.get(parameter.name, parameter.start) for parameter in free], lower, upper)
    names = [parameter.name for parameter in free]
    space = problem.space.starting_at(dict(zip(names, within_bounds.tolist(), strict=True)))
    search = minimise(problem.changed(space=space), max_steps=_SCOUT_STEPS)
    ended = np.clip(np.exp(np.asarray(search.x)), lower, upper)
    values = dict(zip(names, ended.tolist(), strict=True))
    return _Scout(float(search.local.value), values, np.asarray(search.local.outputs))


def _with_rivals(review: Any, scouts: list[_Scout], result: Result) -> Result:
    """Run the usual postestimation, and show any scout far from the estimate that fits about as well."""
    result = review(result)
    problem = moment_optimum(result).problem
    has_errors = np.isfinite(list(result.std_errors.values())).any()
    columns = {"estimate": {name: float(getattr(result.parameters, name)) for name in _NAMES}}
    columns["estimate"]["objective"] = result.objective
    for scout in scouts:
        values = columns["estimate"] | scout.values | {"objective": scout.objective}
        if has_errors:
            fits = scout.objective - result.objective < _CLOSE_OBJECTIVE * problem.objective.unit
        else:
            fits = np.nanmax(np.abs(scout.moments / problem.moments.values - 1)) < _CLOSE_GAP
        decays = [(values["beta_1"], other["beta_1"]) for other in columns.values()]
        if fits and all(max(pair) > _FAR * min(pair) for pair in decays):
            columns[f"other {len(columns)}"] = values
    if len(columns) == 1 or not result.converged:
        return result
    warning = Message(
        "kmv-other-fits",
        "Very different processes fit these moments about as well: beta_1 is {estimate:.2g}, but could be "
        "{others:.2g}. They differ in how long transitory jumps last, and no interval here allows for that. "
        "See the table 'other fits', and check that your answer holds for each.",
        others=[column["beta_1"] for column in list(columns.values())[1:]],
        estimate=columns["estimate"]["beta_1"],
    )
    return result.adding(warnings=[warning], tables={"other fits": pd.DataFrame(columns).rename_axis("name")})
