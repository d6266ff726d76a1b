"""From a `Problem` to a `Result`: search, then inference, then an honest account of both."""

import functools
import importlib.metadata
import inspect
import logging
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hetinc
from hetinc.errors import require_known
from hetinc.estimation import verdicts
from hetinc.estimation.assumptions import refitted, with_sensitivity
from hetinc.estimation.likelihood import BaseLikelihood, LikelihoodOptimum
from hetinc.estimation.minimum_distance import MomentOptimum
from hetinc.estimation.optimisers import CONVERGED, Search
from hetinc.estimation.optimum import Optimum
from hetinc.estimation.plausibility import implausible
from hetinc.estimation.problem import BaseProblem, Problem
from hetinc.estimation.quasi_likelihood import GaussianProblem
from hetinc.estimation.result import Result
from hetinc.estimation.search import minimise
from hetinc.estimation.specification_tests import with_specification_tests
from hetinc.options import check_options, with_options
from hetinc.results.curves import yearly_curves
from hetinc.results.record import DERIVED, ESTIMATED, NOT_IDENTIFIED, TIED, WEAK
from hetinc.runtime.devices import current_device
from hetinc.runtime.plain import plain

logger = logging.getLogger("hetinc")
_OPTIMA: dict[type[BaseProblem], type[Optimum]] = {Problem: MomentOptimum, BaseLikelihood: LikelihoodOptimum}


def estimate(
    problem: BaseProblem,
    *,
    optimiser: str = "gauss-newton",
    max_steps: int = 300,
    checkpoint: str | Path | None = None,
) -> Result:
    """Solve a problem, and log the result's warnings.

    Args:
        optimiser: `"gauss-newton"`, `"lbfgs"` or `"adam"`.
        max_steps: the limit on the search.
        checkpoint: a folder in which a slow fit saves each step, and from which it resumes.
    """
    result = conclude(problem, minimise(problem, optimiser, max_steps, checkpoint))
    if result.converged and problem.assumptions:
        result = with_sensitivity(result, refitted(result, optimiser))
    result.run["specification"] |= {"optimiser": optimiser, "max_steps": max_steps}
    for warning in result.warnings:
        logger.warning("%s: %s", problem.model, warning)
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
    uncertainty, space = optimum.uncertainty, problem.space
    values, gradients = optimum.named()
    status = verdicts.statuses(problem, values, gradients, optimum.on_bound, uncertainty)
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
            *verdicts.about_search(search),
            *verdicts.about_parameters(status),
            *implausible(problem.model, values, errors, status),
            *verdicts.from_samples(problem, "warnings"),
            *problem.warnings,
        ),
        notes=(*verdicts.from_samples(problem, "notes"), *problem.notes),
        moments=pd.DataFrame() if brief else optimum.moment_table(),
        tests={},
        tables={},
        curves={},
        run={} if brief else _run(problem),
        parameters=optimum.around.origin,
        _loadings=optimum.around.loadings,
        _gradients=gradients,
        _uncertainty=uncertainty,
        _optimum=optimum,
        ranges={
            p.name: (p.lower, p.upper) for p in space.parameters if np.isfinite([p.lower, p.upper]).any()
        },
        log_intervals=tuple(p.name for p in space.parameters if p.log_interval),
        headline={
            name: text
            for of, text in problem.headline.items()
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
    if problem.review is not None:
        result = problem.review(result)
    return result.adding(warnings=verdicts.about_fit(result))


def _run(problem: BaseProblem) -> dict[str, Any]:
    data = {name: sample.provenance() for name, sample in problem.samples.items()}
    options = dict(problem.recipe.options) if problem.recipe else {}
    if isinstance(problem, Problem) and isinstance(problem.weights, str):
        options.setdefault("weights", problem.weights)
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
