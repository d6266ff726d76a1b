"""From a `Problem` to a `Result`: search, optimum, inference, postestimation and disclosure.

`estimate` is the way in. It runs the search and hands the last point to `conclude`, which takes the other
steps in the order in which they stand in this file. The package's `__init__.py` maps the folder of each step.

A result names three kinds of number: parameters, calibrated values, which the model solves for itself to meet
a target, and derived figures, which are functions of those. Each gets a status, such as `"estimated"`,
`"fixed"` or `"on bound"`. A first stage is anything that was estimated beforehand and then taken as given.
"""

import functools
import inspect
import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hetinc.errors import require_known
from hetinc.estimation.disclosure.samples import without_thin_points
from hetinc.estimation.inference.likelihood import BaseLikelihood, LikelihoodOptimum
from hetinc.estimation.inference.minimum_distance import MomentOptimum
from hetinc.estimation.inference.optimum import Optimum
from hetinc.estimation.postestimation.assumptions import refit_under_assumptions, with_sensitivity
from hetinc.estimation.postestimation.plausibility import implausible
from hetinc.estimation.postestimation.status import (
    convergence_warnings,
    rejection_warnings,
    sample_notes,
    sample_warnings,
    status_warnings,
    statuses,
)
from hetinc.estimation.problems.parameters import ParameterSpace
from hetinc.estimation.problems.problem import BaseProblem
from hetinc.estimation.result import Result
from hetinc.estimation.run_record import run_record
from hetinc.estimation.search.minimise import minimise
from hetinc.estimation.search.optimisers import CONVERGED, Search
from hetinc.messages import Count, Message, as_messages, on_terminal, without_small_counts
from hetinc.numerics.sizes import require_size
from hetinc.options import check_options, docstring_with_options
from hetinc.results.curves import yearly_curves
from hetinc.results.record import DERIVED, ESTIMATED, NOT_IDENTIFIED, TIED, WEAK

logger = logging.getLogger("hetinc")
_FEWEST_SHOWN = 3  # households behind a point of any figure; of two, each could work out the other's value
_HAS_STD_ERROR = (ESTIMATED, WEAK, DERIVED, TIED)  # the statuses that come with an ordinary standard error


# Each entry of `Args` is copied into the docstring of every model's `fit`, so `problem` is not among them.
def estimate(
    problem: BaseProblem,
    *,
    optimiser: str = "gauss-newton",
    max_steps: int = 300,
    checkpoint: str | Path | None = None,
    min_cell: int | None = None,
) -> Result:
    """Estimate the parameters of a problem, with their standard errors and tests of the model.

    `problem` is a `Problem` of your own, or what a model's `problem` function returns. Its objective, which
    is a GMM (minimum-distance) criterion or minus twice a log-likelihood, is minimised within the
    parameters' bounds. Standard errors are then computed by the sandwich formula, the model is tested, and
    each warning is also sent to the `hetinc` logger.

    Args:
        optimiser: `"gauss-newton"` (Levenberg-Marquardt within the bounds), `"lbfgs"` or `"adam"`.
        max_steps: the most steps that the search may take, counting those that it rejects.
        checkpoint: a folder in which a slow fit saves each step, and from which it resumes.
        min_cell: leave out of tables and figures each cell of the data that has fewer households than this,
            or that one or two households dominate. The estimates still use those cells.

    Returns:
        A `Result`. A search that fails to converge raises no error: `converged` is then false, and the
        first warning says why.

    Raises:
        InputError: if every parameter is fixed, the weights do not exist, or the model is not finite at
            the starting values.

    Example:
        >>> panel = hetinc.bpp.simulate_panel(households=1_000, waves=5)
        >>> problem = hetinc.bpp.problem(panel, stationary=True)
        >>> result = hetinc.estimate(problem)
        >>> result.converged, result.status["phi"]
        (True, 'estimated')
    """
    if min_cell is not None:
        require_size("min_cell", min_cell, 1, 10**9)
        problem = problem.changed(min_cell=min_cell)

    search = minimise(problem, optimiser, max_steps, checkpoint)
    result = conclude(problem, search)

    # Fit again at other values of what the model assumes, and note any that move the main figures. That needs
    # the optimiser, which `conclude` does not know.
    if result.converged and problem.reporting.assumptions:
        result = with_sensitivity(result, refit_under_assumptions(result, optimiser))
    result.run["specification"] |= {"optimiser": optimiser, "max_steps": max_steps}
    for warning in result.warnings:
        logger.warning("%s: %s", problem.model, on_terminal(warning))
    return result


def conclude(problem: BaseProblem, search: Search, *, brief: bool = False) -> Result:
    """Turn a finished search into a `Result`, without logging its warnings.

    Args:
        search: the state in which `minimise` left the search of this problem.
        brief: stop after inference. The result then has estimates, standard errors, statuses and the
            warnings about those, but no moments, tests, tables, curves or record of the run. It suits a
            bootstrap replication. Small counts in its messages are not hidden, so do not save it.
    """
    optimum = _optimum(problem, search)
    result = _inference(optimum, search)
    if brief:
        return result
    result = _postestimation(result, optimum)
    return _disclosure(result, problem)


def _optimum(problem: BaseProblem, search: Search) -> Optimum:
    """The problem linearised where the search ended, in the class that knows its estimator's formulas."""
    if isinstance(problem, BaseLikelihood):
        return LikelihoodOptimum.of(problem, search)
    return MomentOptimum.of(problem, search)


def _inference(optimum: Optimum, search: Search) -> Result:
    """A result with every estimate, its standard error and its status, and the warnings about those."""
    problem = optimum.problem
    values, gradients = optimum.named()
    status = statuses(problem, values, gradients, optimum.on_bound, optimum.uncertainty)

    # From here on, the sampling error of any first stage counts too.
    loadings, gradients, uncertainty = optimum.with_first_stage(gradients)
    identified = dict(zip(values, uncertainty.determined(gradients), strict=True))
    errors = dict(zip(values, uncertainty.std_errors(gradients).tolist(), strict=True))
    for name in values:
        if name not in status:  # a calibrated value or a derived figure, and not a parameter
            status[name] = DERIVED if identified[name] else NOT_IDENTIFIED

    warnings = (
        *convergence_warnings(search),
        *status_warnings(status),
        *implausible(problem.reporting.plausible, values, errors, status),
        *sample_warnings(problem),
        *as_messages(problem.reporting.warnings),
    )
    return Result(
        model=problem.model,
        converged=bool(search.status == CONVERGED),
        objective=float(search.local.value),
        steps=int(search.steps),
        estimates={name: values[name] if identified[name] else np.nan for name in values},
        std_errors={name: errors[name] if status[name] in _HAS_STD_ERROR else np.nan for name in values},
        status=status,
        warnings=warnings,
        notes=(*sample_notes(problem), *as_messages(problem.reporting.notes)),
        moments=pd.DataFrame(),
        tests={},
        tables={},
        curves={},
        run={},
        parameters=optimum.around.origin,
        _loadings=loadings,
        _gradients=gradients,
        _uncertainty=uncertainty,
        _optimum=optimum,
        ranges=_ranges(problem.space),
        log_intervals=tuple(p.name for p in problem.space.parameters if p.log_interval),
        headline=_headline(problem.reporting.headline, list(values)),
    )


def _postestimation(result: Result, optimum: Optimum) -> Result:
    """The result with its moments, the record of the run, the estimator's tests and the model's additions."""
    problem = optimum.problem
    result = replace(result, moments=optimum.moment_table(), run=run_record(problem))
    result = optimum.findings(result).added_to(result)

    over_time = yearly_curves(result.estimates, result.std_errors)
    if over_time is not None:
        result = result.adding(curves={"over time": over_time})
    # `review` is the model's own postestimation.
    if problem.reporting.review is not None:
        result = problem.reporting.review(result)
    # Last, because the model's own postestimation may supply the test of fit.
    return result.adding(warnings=rejection_warnings(result))


def _disclosure(result: Result, problem: BaseProblem) -> Result:
    """The result without the points of figures, and the counts in messages, that rest on few households.

    A point with fewer than three households is removed even without `min_cell`. Under `min_cell`, the table
    of moments already lacks its unsafe rows, and a note says how much is not shown.
    """
    min_cell = problem.reporting.min_cell
    curves, hidden_points = without_thin_points(result.curves, max(min_cell or 0, _FEWEST_SHOWN))
    result = replace(
        result,
        curves=curves,
        notes=without_small_counts(result.notes, min_cell),
        warnings=without_small_counts(result.warnings, min_cell),
    )
    if min_cell is None:
        return result
    note = Message(
        "cells-not-shown",
        "Cells with under {min_cell:,} households, or that one or two dominate, are not shown: {moments:,} "
        "of the moments, and {points:,} other points of figures. The estimates and tests still use them.",
        min_cell=min_cell,
        moments=Count(problem.moment_count() - len(result.moments)),
        points=Count(hidden_points),
    )
    return result.adding(notes=[note])


def _ranges(space: ParameterSpace) -> dict[str, tuple[float, float]]:
    """The lower and upper bound of each parameter that has at least one finite bound."""
    return {p.name: (p.lower, p.upper) for p in space.parameters if np.isfinite([p.lower, p.upper]).any()}


def _headline(meanings: Mapping[str, str], names: list[str]) -> dict[str, str]:
    """The meaning of each headline figure among `names`. A key such as `v` stands for every `v[year]`."""
    headline = {}
    for key, meaning in meanings.items():
        for name in names:
            field = name.partition("[")[0]
            if key in (name, field):
                headline[name] = meaning
    return headline


def fitter(problem: Callable[..., BaseProblem]) -> Callable[..., Result]:
    """A model's `fit`: build its problem and estimate it, with the options of both.

    The function that is returned takes a panel. It passes each option to `problem` or to `estimate`, and has
    a signature and a docstring that list them all.
    """
    searching = dict(list(inspect.signature(estimate).parameters.items())[1:])
    signature = inspect.signature(problem)
    signature = signature.replace(
        parameters=[*signature.parameters.values(), *searching.values()], return_annotation=Result
    )

    @functools.wraps(problem)
    def fit(panel: Any, **options: Any) -> Result:
        for name in options:
            require_known("option", name, list(signature.parameters)[1:])
        search = {name: options.pop(name) for name in searching if name in options}
        check_options(signature, search)
        return estimate(problem(panel, **options), **search)

    fit.__name__ = fit.__qualname__ = "fit"
    fit.__doc__ = docstring_with_options(problem, estimate)
    fit.__annotations__ = {**fit.__annotations__, "return": Result}
    fit.__signature__ = signature  # type: ignore[attr-defined]
    return fit
