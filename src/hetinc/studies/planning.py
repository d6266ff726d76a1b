"""Survey design: the standard errors that a planned panel would give, before any data exist.

The *pilot* is a large simulated panel, and `variance_ratio` is its number of households over the planned one.
An estimate's *status* says whether it is, for example, estimated, weakly determined or on a bound. `minimise`
searches for the estimates, and `conclude(..., brief=True)` adds their standard errors and statuses, but no
tests.
"""

import inspect
import logging
from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from hetinc.errors import InputError
from hetinc.estimation.estimate import conclude
from hetinc.estimation.moments.cells import MIN_COUNT
from hetinc.estimation.postestimation.status import status_warnings, statuses
from hetinc.estimation.problems.problem import BaseProblem, Problem
from hetinc.estimation.result import Result, optimum_of
from hetinc.estimation.search.minimise import minimise
from hetinc.messages import Message, as_messages
from hetinc.models.custom.model import Model
from hetinc.models.custom.propagation import without_simulation_noise
from hetinc.models.synthetic import MAX_ROWS
from hetinc.numerics.sizes import require_size
from hetinc.options import call_with_options

# The default number of households in the pilot panel. It is smaller for the models whose fits take time and
# memory in proportion to the households.
_PILOT_HOUSEHOLDS = 50_000
_SMALLER_PILOTS = {"hetinc.models.abb": 5_000, "hetinc.models.guvenen_smith": 5_000}


def planned_errors(
    model: ModuleType | Model,
    parameters: PyTree = None,
    *,
    households: int,
    waves: int,
    spacing: int = 1,
    values: Mapping[str, float] | None = None,
    pilot: int | None = None,
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """Predict the standard errors that a model's estimates would have in a planned survey.

    The model simulates one large pilot panel with the planned waves, and is fitted to it. Sampling variances
    fall in proportion to the number of households, so::

        planned variance = variance in the pilot * pilot / households

    These are large-sample standard errors. They leave out attrition and the noise of simulated moments.

    Args:
        model: a published model, such as `hetinc.bpp`, or a `hetinc.Model` that can simulate.
        parameters: the true parameters, as in the model's `simulate_panel`. The default is the model's own.
        households: the number of households that the survey will ever interview, as in `simulate_panel`.
        waves: the number of waves.
        spacing: the years from one wave to the next.
        values: true values for single parameters, by name, which override `parameters`.
        pilot: the households in the pilot panel. The default is 50,000, or 5,000 for `abb` and
            `guvenen_smith`.
        seed: the seed of the pilot panel.
        **options: those of the model's `problem`. Any that `simulate_panel` takes too, such as
            `time_aggregation`, also shape the pilot. So does a `preset`, unless `parameters` are given.

    Returns:
        A row for each estimate: its `value` in the pilot, which is near the truth, and the `std_error` and
        the `status` to expect in the survey. Parameters that the model calibrates are left out.

    Raises:
        InputError: if the fit to the pilot panel does not converge.

    Example:
        >>> plan = hetinc.planned_errors(hetinc.bpp, households=2_000, waves=5, stationary=True)
        >>> list(plan.columns)
        ['value', 'std_error', 'status']
    """
    if not (hasattr(model, "simulate_panel") and hasattr(model, "problem")):
        raise InputError(
            f"planned_errors takes a model, such as hetinc.bpp or a hetinc.Model, not {model!r}."
        )
    if pilot is None:
        pilot = _SMALLER_PILOTS.get(getattr(model, "__name__", ""), _PILOT_HOUSEHOLDS)
    require_size("households", households, 1, MAX_ROWS)
    require_size("pilot", pilot, 100, MAX_ROWS)

    panel = model.simulate_panel(
        parameters,
        households=pilot,
        seed=seed,
        values=values,
        waves=waves,
        spacing=spacing,
        **_simulation_options(model, parameters, options),
    )
    problem = model.problem(panel, **options)
    if isinstance(model, Model):
        problem = without_simulation_noise(problem)

    variance_ratio = pilot / households
    if isinstance(problem, Problem):
        result = _planned_fit_by_moments(problem, variance_ratio)
    else:
        result = _planned_fit_by_likelihood(problem, variance_ratio)
    if not result.converged:
        raise InputError("The fit to the pilot panel did not converge. Try a larger pilot, or another start.")
    for warning in result.warnings:
        logging.getLogger("hetinc").warning("%s: %s", result.model, warning)

    # The whole error of a calibrated parameter is known only to the model's postestimation, which is not run.
    table = result.to_frame().drop(index=list(problem.search.calibrated))
    return table[["estimate", "std_error", "status"]].rename(columns={"estimate": "value"})


def _simulation_options(
    model: ModuleType | Model, parameters: PyTree, options: Mapping[str, Any]
) -> dict[str, Any]:
    """The options of the fit that `simulate_panel` takes too, so that the pilot is from the fitted model."""
    accepted = inspect.signature(model.simulate_panel).parameters
    shared = {name: value for name, value in options.items() if name in accepted and value is not None}
    if parameters is not None:  # they are the truth, which a preset would otherwise supply
        shared.pop("preset", None)
    if isinstance(model, ModuleType) and isinstance(shared.get("grids"), Mapping):
        shared["grids"] = call_with_options(
            model.Grids, shared["grids"]
        )  # a fit takes a dict, but a simulation does not
    return shared


def _planned_fit_by_moments(problem: Problem, variance_ratio: float) -> Result:
    """Fit the pilot with its own weights, but scale its moments' covariance for the standard errors."""
    problem = problem.changed(simulation_noise=0.0, errors="classical")

    def planned_covariance(parameters: PyTree) -> np.ndarray:
        if problem.inference.covariance is None:
            return variance_ratio * problem.moments.covariance
        return variance_ratio * problem.inference.covariance(parameters)

    planned = conclude(problem.changed(covariance=planned_covariance), minimise(problem), brief=True)
    return planned.adding(warnings=_thin_moment_warnings(problem, variance_ratio))


def _planned_fit_by_likelihood(problem: BaseProblem, variance_ratio: float) -> Result:
    """Fit the pilot, multiply the estimates' covariance by `variance_ratio`, and judge their status anew."""
    # The pilot is drawn from the model itself, so the information equals the Hessian, which costs far more.
    problem = problem.for_estimates()
    pilot = conclude(problem, minimise(problem), brief=True)
    uncertainty = replace(pilot._uncertainty, covariance=variance_ratio * pilot._uncertainty.covariance)
    on_bound = optimum_of(pilot).on_bound
    status = statuses(problem, pilot.estimates, pilot._gradients, on_bound, uncertainty)
    return replace(
        pilot,
        std_errors={name: np.sqrt(variance_ratio) * error for name, error in pilot.std_errors.items()},
        status=pilot.status | status,
        warnings=(*status_warnings(status), *as_messages(problem.reporting.warnings)),
        _uncertainty=uncertainty,
    )


def _thin_moment_warnings(problem: Problem, variance_ratio: float) -> list[Message]:
    """A warning if some of the pilot's moments would have too few observations in the planned survey."""
    moments = problem.moments
    if moments.counts is None:
        return []
    planned_counts = moments.counts / variance_ratio
    thin = int(np.sum(moments.used & (planned_counts < MIN_COUNT)))
    if not thin:
        return []
    return [
        Message(
            "planned-moments-too-thin",
            "{thin} of {moments} moments would rest on fewer than {minimum} observations and be left out, so "
            "these errors are too small.",
            thin=thin,
            moments=moments.used.sum(),
            minimum=MIN_COUNT,
        )
    ]
