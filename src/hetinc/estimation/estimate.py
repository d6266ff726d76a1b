"""From a `Problem` to a `Result`: search, then inference, then an honest account of both."""

import functools
import importlib.metadata
import inspect
import logging
import platform
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hetinc
from hetinc.errors import require_known
from hetinc.estimation.disclosure.samples import record_of, without_thin_points
from hetinc.estimation.inference.likelihood import BaseLikelihood, LikelihoodOptimum
from hetinc.estimation.inference.minimum_distance import MomentOptimum
from hetinc.estimation.inference.optimum import Optimum
from hetinc.estimation.postestimation.assumptions import refitted, with_sensitivity
from hetinc.estimation.postestimation.plausibility import implausible
from hetinc.estimation.postestimation.specification_tests import with_specification_tests
from hetinc.estimation.postestimation.status import (
    about_fit,
    about_parameters,
    about_search,
    from_samples,
    statuses,
)
from hetinc.estimation.problems.problem import BaseProblem, Problem
from hetinc.estimation.problems.quasi_likelihood import GaussianProblem
from hetinc.estimation.result import Result
from hetinc.estimation.search.minimise import minimise
from hetinc.estimation.search.optimisers import CONVERGED, Search
from hetinc.messages import as_messages, on_terminal, without_small_counts
from hetinc.numerics.sizes import require_size
from hetinc.options import check_options, with_options
from hetinc.results.curves import yearly_curves
from hetinc.results.record import DERIVED, ESTIMATED, NOT_IDENTIFIED, TIED, WEAK
from hetinc.runtime.devices import current_device
from hetinc.runtime.plain import plain

logger = logging.getLogger("hetinc")
_FEWEST_SHOWN = 3  # households behind a point of any figure; of two, each could work out the other's
_OPTIMA: dict[type[BaseProblem], type[Optimum]] = {Problem: MomentOptimum, BaseLikelihood: LikelihoodOptimum}


def estimate(
    problem: BaseProblem,
    *,
    optimiser: str = "gauss-newton",
    max_steps: int = 300,
    checkpoint: str | Path | None = None,
    min_cell: int | None = None,
) -> Result:
    """Solve a problem, and log the result's warnings.

    Args:
        optimiser: `"gauss-newton"`, `"lbfgs"` or `"adam"`.
        max_steps: the limit on the search.
        checkpoint: a folder in which a slow fit saves each step, and from which it resumes.
        min_cell: leave out of tables and figures each cell of the data that has fewer households, or that
            one or two dominate. The estimates still use them.
    """
    if min_cell is not None:
        require_size("min_cell", min_cell, 1, 10**9)
        problem = problem.changed(min_cell=min_cell)
    result = conclude(problem, minimise(problem, optimiser, max_steps, checkpoint))
    if result.converged and problem.reporting.assumptions:
        result = with_sensitivity(result, refitted(result, optimiser))
    result.run["specification"] |= {"optimiser": optimiser, "max_steps": max_steps}
    for warning in result.warnings:
        logger.warning("%s: %s", problem.model, on_terminal(warning))
    return result


def fitter(problem: Callable[..., BaseProblem]) -> Callable[..., Result]:
    """A model's `fit`: build its problem and estimate it, with the options of both."""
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
    fit.__doc__ = with_options(problem, estimate)
    fit.__annotations__ = {**fit.__annotations__, "return": Result}
    fit.__signature__ = signature  # type: ignore[attr-defined]
    return fit


def conclude(problem: BaseProblem, search: Search, *, brief: bool = False) -> Result:
    """Inference at the end of a search. A `brief` result has no tests, curves or review."""
    optimum = next(kind for base, kind in _OPTIMA.items() if isinstance(problem, base)).of(problem, search)
    space = problem.space
    values, gradients = optimum.named()
    status = statuses(problem, values, gradients, optimum.on_bound, optimum.uncertainty)
    loadings, gradients, uncertainty = optimum.with_first_stage(gradients)
    known = dict(zip(values, uncertainty.determined(gradients), strict=True))
    status |= {name: DERIVED if known[name] else NOT_IDENTIFIED for name in values if name not in status}
    errors = dict(zip(values, uncertainty.std_errors(gradients).tolist(), strict=True))
    ordinary = (ESTIMATED, WEAK, DERIVED, TIED)
    result = Result(
        model=problem.model,
        converged=bool(search.status == CONVERGED),
        objective=float(search.local.value),
        steps=int(search.steps),
        estimates={name: value if known[name] else np.nan for name, value in values.items()},
        std_errors={name: error if status[name] in ordinary else np.nan for name, error in errors.items()},
        status=status,
        warnings=(
            *about_search(search),
            *about_parameters(status),
            *implausible(problem.reporting.plausible, values, errors, status),
            *from_samples(problem, "warnings"),
            *as_messages(problem.reporting.warnings),
        ),
        notes=(*from_samples(problem, "notes"), *as_messages(problem.reporting.notes)),
        moments=pd.DataFrame() if brief else optimum.moment_table(),
        tests={},
        tables={},
        curves={},
        run={} if brief else _run(problem),
        parameters=optimum.around.origin,
        _loadings=loadings,
        _gradients=gradients,
        _uncertainty=uncertainty,
        _optimum=optimum,
        ranges={
            p.name: (p.lower, p.upper) for p in space.parameters if np.isfinite([p.lower, p.upper]).any()
        },
        log_intervals=tuple(p.name for p in space.parameters if p.log_interval),
        headline={
            name: text
            for of, text in problem.reporting.headline.items()
            for name in values
            if of in (name, name.partition("[")[0])
        },
    )
    if brief:
        return result

    result = result.adding(**optimum.findings())
    if isinstance(problem, GaussianProblem):
        result = with_specification_tests(result)
    if (yearly := yearly_curves(result.estimates, result.std_errors)) is not None:
        result = result.adding(curves={"over time": yearly})
    if problem.reporting.review is not None:
        result = problem.reporting.review(result)
    return _disclosed(result.adding(warnings=about_fit(result)), problem)


def _disclosed(result: Result, problem: BaseProblem) -> Result:
    """Without the points of figures, and the counts in messages, that rest on too few households."""
    min_cell = problem.reporting.min_cell
    curves, points = without_thin_points(result.curves, max(min_cell or 0, _FEWEST_SHOWN))
    result = replace(
        result,
        curves=curves,
        notes=without_small_counts(result.notes, min_cell),
        warnings=without_small_counts(result.warnings, min_cell),
    )
    if min_cell is None:
        return result
    moments = getattr(problem, "moments", None)
    hidden = 0 if moments is None else moments.used.sum() - len(result.moments)
    note = (
        f"Cells with under {min_cell:,} households, or that one or two dominate, are not shown: {hidden:,} "
        f"of the moments, and {points:,} other points of figures. The estimates and tests still use them."
    )
    return result.adding(notes=[note])


def _run(problem: BaseProblem) -> dict[str, Any]:
    data = {
        name: record_of(sample, problem.reporting.min_cell)
        for name, sample in problem.reporting.samples.items()
    }
    options = problem.resampling.recipe.every_option() if problem.resampling.recipe else {}
    defaults = {**problem.reporting.chosen, "min_cell": problem.reporting.min_cell}
    if isinstance(problem, Problem):
        defaults["errors"] = "robust" if problem.robust else "classical"
        if isinstance(problem.weights, str):
            defaults.setdefault("weights", problem.weights)
    options |= {name: value for name, value in defaults.items() if options.get(name) is None}
    return {
        "specification": plain(options),
        "seed": int(options.get("seed", 0)),
        "versions": dict(_versions()),
        "device": current_device().device_kind,
        "data_hash": "+".join(sample["hash"] for sample in data.values()) or None,
        "data": plain(data),
    }


@functools.cache
def _versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "equinox", "numpy", "pandas")}
    return {"hetinc": hetinc.__version__, "python": platform.python_version(), **libraries}
