"""Searches from many starting points, to learn whether a fit found the global minimum of its objective.

This module chooses the starting points and groups the optima that they reach. `running` does the searches.

A problem is a model with its data, ready to be fitted, and its `space` lists the parameters with their bounds
and starting values. A result is "fresh" if it comes straight from a fit and not from a file, and so still
holds its problem. A `FitOutcome` is a dict with one search's `objective`, `estimates` and `std_errors`, and
the reason for its `failure`, if any.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.stats import qmc

from hetinc.estimation.estimate import estimate
from hetinc.estimation.inference.optimum import Optimum
from hetinc.estimation.problems.problem import BaseProblem
from hetinc.estimation.result import Result, optimum_of
from hetinc.messages import Message
from hetinc.numerics.sizes import require_size
from hetinc.results.record import FIXED
from hetinc.studies.running.cluster import Workers
from hetinc.studies.running.outcomes import FitOutcome, outcome_of, table_of
from hetinc.studies.running.replications import MAX_REPLICATIONS, MAX_SEED, Runner

# Two searches reached the same optimum if no estimate differs by more than this many standard errors, or by
# more than rounding.
_SAME_OPTIMUM_STD_ERRORS = 0.5
_ROUNDING = 1e-6
# In multiples of a parameter's size: how far from its estimate a bound may be and still limit the starting
# points, and how far they reach where it does not.
_FARTHEST_BOUND = 10
_REACH_WITHOUT_BOUND = 2
_NOTABLY_LOWER = 0.01  # the share by which an unfinished search must beat the best optimum to earn a warning


def multistart(
    result: Result,
    starts: int = 16,
    *,
    ranges: Mapping[str, Sequence[float]] | None = None,
    seed: int = 0,
    executor: Workers | None = None,
    checkpoint: str | Path | None = None,
    memory: float | None = None,
) -> Result:
    """Search again from many starting points, and return the best fit that any search reached.

    The starting points are a scrambled Sobol sequence, which fills a box more evenly than random draws do.
    Two searches count as reaching the same optimum unless some estimate differs by more than half a
    standard error. Run this before other studies, since a better fit replaces the result and its tables.

    Args:
        result: a fit by moments or by likelihood, fresh from the fit. It need not have converged.
        starts: the number of further searches.
        ranges: for any parameter, the `(lower, upper)` between which to start it. The default is its bounds.
            A bound that is infinite, or more than ten times the parameter's size from its estimate, is
            replaced by one at twice that size. The size is the largest of the estimate, the first starting
            value and the parameter's `weak_above` (a standard error that would count as large for it), in
            absolute value.
        seed: the seed that scrambles the sequence.
        executor, checkpoint, memory: as for `hetinc.bootstrap`.

    Returns:
        The best fit, with the table `"optima"`. That has a row for each distinct optimum, best first: its
        `objective`, the number of `starts` that reached it (counting the original fit), and its estimates.
        A warning is added if there are several. If no search converged, the result gains only a warning.

    Example:
        >>> panel = hetinc.bpp.simulate_panel(households=1_500, waves=5)
        >>> result = hetinc.multistart(hetinc.bpp.fit(panel, stationary=True), 4, ranges={"phi": (0, 1)})
        >>> list(result.tables["optima"].columns[:4])
        ['objective', 'starts', 'phi', 'psi']
    """
    require_size("The number of starts", starts, 1, MAX_REPLICATIONS)
    require_size("The seed", seed, 0, MAX_SEED)
    runner = Runner(executor, checkpoint, memory).with_step_limit_of(result)
    optimum = optimum_of(result)
    problem = optimum.problem
    given_ranges = ranges or {}

    def identity() -> dict[str, Any]:
        return {**problem.identity(), "seed": seed, "ranges of starts": given_ranges}

    points = _starting_points(optimum, given_ranges, starts, seed)
    make_problem = partial(_problem_from_point, problem.bare(), points)
    outcomes, warnings = runner.run(make_problem, starts, identity, "starts")

    original = outcome_of(result)
    optima = _group_by_optimum([outcome for outcome in [original, *outcomes] if not outcome["failure"]])
    if not optima:
        return result.adding(warnings=warnings)
    if not any(outcome is original for outcome in optima[0]):
        result = _refit_at(optima[0][0], result, runner.max_steps)

    optima_warnings = _warnings_about_optima(optima, outcomes)
    for warning in optima_warnings:
        logging.getLogger("hetinc").warning("%s: %s", result.model, warning)
    ranges_as_lists = {name: list(ends) for name, ends in given_ranges.items()}
    settings = {"starts": starts, "seed": seed, "ranges": ranges_as_lists}
    specification = {**result.run["specification"], "multistart": settings}
    result = replace(result, run={**result.run, "specification": specification})
    return result.adding(
        warnings=[*warnings, *optima_warnings], tables={"optima": _table_of_optima(optima, result)}
    )


def _starting_points(
    optimum: Optimum, ranges: Mapping[str, Sequence[float]], starts: int, seed: int
) -> Float[np.ndarray, "starts free"]:
    """The first `starts` points of a scrambled Sobol sequence, stretched over the box of starting values."""
    lower, upper = _box_of_starts(optimum, ranges)
    # Sobol points are drawn in powers of two.
    exponent = int(starts - 1).bit_length()
    in_unit_cube = qmc.Sobol(len(lower), seed=seed).random_base2(exponent)[:starts]
    return lower + in_unit_cube * (upper - lower)


def _box_of_starts(optimum: Optimum, ranges: Mapping[str, Sequence[float]]) -> Float[np.ndarray, "2 free"]:
    """The least and the greatest starting value of each free parameter, by the rule of `multistart`."""
    space = optimum.problem.space
    estimates = optimum.free
    weak_above = [p.weak_above or 0.0 for p in space.free]  # a standard error that is large for the parameter
    size = np.abs(np.stack([estimates, space.start, weak_above])).max(axis=0)
    size = np.where(size > 0, size, 1.0)

    bounds = np.array(space.bounds)
    bound_is_near = np.abs(bounds - estimates) <= _FARTHEST_BOUND * size
    around_estimates = estimates + np.outer([-_REACH_WITHOUT_BOUND, _REACH_WITHOUT_BOUND], size)
    default = np.where(bound_is_near, bounds, around_estimates)

    asked = space.bound(ranges).bounds
    has_range = [p.name in ranges or p.field in ranges for p in space.free]
    return np.clip(np.where(has_range, asked, default), *bounds)


def _problem_from_point(
    problem: BaseProblem, points: Float[np.ndarray, "starts free"], number: int
) -> BaseProblem:
    """The problem with row `number` of `points` as its starting values, moved within the bounds."""
    space = problem.space
    values = np.clip(points[number], *space.bounds).tolist()
    start = {p.name: value for p, value in zip(space.free, values, strict=True)}
    return problem.changed(space=space.starting_at(start))


def _group_by_optimum(outcomes: list[FitOutcome]) -> list[list[FitOutcome]]:
    """Group converged searches by the optimum that they reached.

    The searches are taken from the best to the worst. Each joins the first group whose best member has the
    same estimates, or else starts a new group. So the groups, and the members of each, come best first.
    """
    outcomes = sorted(outcomes, key=lambda outcome: outcome["objective"])
    estimates = table_of(outcomes, "estimates").to_numpy()
    std_errors = table_of(outcomes, "std_errors").to_numpy()

    groups: dict[int, list[FitOutcome]] = {}  # by the position of each group's best member
    for i, outcome in enumerate(outcomes):
        best_members = list(groups)
        # The smaller error, since a search that ends on a plateau has errors that would cover everything.
        smaller_errors = np.fmin(std_errors[best_members], std_errors[i])
        margin = np.fmax(_SAME_OPTIMUM_STD_ERRORS * smaller_errors, _ROUNDING * (1 + np.abs(estimates[i])))
        differs = np.abs(estimates[best_members] - estimates[i]) > margin
        differs |= np.isnan(estimates[best_members]) != np.isnan(estimates[i])
        matches = np.flatnonzero(~differs.any(axis=1))
        if len(matches):
            groups[best_members[matches[0]]].append(outcome)
        else:
            groups[i] = [outcome]
    return list(groups.values())


def _refit_at(best: FitOutcome, original: Result, max_steps: int) -> Result:
    """A full result, with its tests and postestimation, from a search that starts at the best optimum."""
    problem = _problem_from_point(optimum_of(original).problem, np.array([best["free"]]), 0)
    refitted = estimate(problem, max_steps=max_steps)
    note = Message(
        "better-optimum-found",
        "The first search stopped at an objective of {first_objective:.6g}; this is the best.",
        first_objective=original.objective,
    )
    return replace(refitted, run=original.run).adding(notes=[note])


def _warnings_about_optima(optima: list[list[FitOutcome]], outcomes: list[FitOutcome]) -> list[Message]:
    """Warn if there are several optima, and if a search that did not converge went below the best."""
    best_objective = optima[0][0]["objective"]
    warnings = []
    if len(optima) > 1:
        warnings.append(
            Message(
                "several-optima",
                "The searches reached {optima} distinct optima. The best has an objective of {best:.6g} and "
                "the next {second_best:.6g}. Standard errors describe the best alone.",
                optima=len(optima),
                best=best_objective,
                second_best=optima[1][0]["objective"],
            )
        )
    unfinished = [outcome.get("objective", np.inf) for outcome in outcomes if outcome["failure"]]
    lowest_unfinished = min(unfinished, default=np.inf)
    if lowest_unfinished < best_objective - _NOTABLY_LOWER * abs(best_objective):
        warnings.append(
            Message(
                "unconverged-search-lower",
                "A search that did not converge got down to {objective:.6g}, below the best optimum.",
                objective=lowest_unfinished,
            )
        )
    return warnings


def _table_of_optima(optima: list[list[FitOutcome]], result: Result) -> pd.DataFrame:
    """The table "optima": each group's size, and the objective and estimates of its best member."""
    best_members = [group[0] for group in optima]
    table = pd.DataFrame(
        {
            "objective": [outcome["objective"] for outcome in best_members],
            "starts": [len(group) for group in optima],
        }
    )
    names = [name for name in result.estimates if result.status[name] != FIXED]
    table = table.join(table_of(best_members, "estimates")[names])
    return table.set_axis(pd.Index(range(1, len(table) + 1), name="optimum"))
