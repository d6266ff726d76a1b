"""Survey design: the standard errors to expect before any data exist."""

import inspect
import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from hetinc.errors import InputError
from hetinc.estimation.estimate import conclude
from hetinc.estimation.moments.cells import MIN_COUNT
from hetinc.estimation.postestimation.status import about_parameters, statuses
from hetinc.estimation.problems.problem import BaseProblem, Problem
from hetinc.estimation.result import Result, optimum_of
from hetinc.estimation.search.minimise import minimise
from hetinc.messages import as_messages
from hetinc.models.custom.model import Model
from hetinc.models.custom.propagation import without_simulation_noise
from hetinc.models.synthetic import MAX_ROWS
from hetinc.numerics.sizes import require_size
from hetinc.options import call

_PILOT = 50_000
# The time and memory of these fits grow with the number of households.
_SMALLER_PILOTS = {"hetinc.models.abb": 5_000, "hetinc.models.guvenen_smith": 5_000}


def planned_errors(
    model: Any,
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
    """The `value`, `std_error` and `status` that each estimate should have in a planned survey.

    The model is fitted to one large panel of this design that it draws itself, and the sampling variance
    is scaled to the planned size. The errors are those of large samples, without the noise of simulation.

    Args:
        model: such as `hetinc.bpp`, or a `Model` that simulates.
        parameters, values: the truth, as in the model's `simulate_panel`. A `preset` among the options sets
            the truth as well as the fit.
        households: all who are ever interviewed, as in `simulate_panel`.
        pilot: the households in the large panel: 50,000, or 5,000 for `abb` and `guvenen_smith`.
        options: those of the model's `problem`. Any that `simulate_panel` takes too, such as
            `time_aggregation`, also shape the truth.
    """
    if not (hasattr(model, "simulate_panel") and hasattr(model, "problem")):
        raise InputError(
            f"planned_errors takes a model, such as hetinc.bpp or a hetinc.Model, not {model!r}."
        )
    if pilot is None:
        pilot = _SMALLER_PILOTS.get(getattr(model, "__name__", ""), _PILOT)
    require_size("households", households, 1, MAX_ROWS)
    require_size("pilot", pilot, 100, MAX_ROWS)
    design = {"households": pilot, "seed": seed, "values": values, "waves": waves, "spacing": spacing}
    panel = model.simulate_panel(parameters, **design, **_shared_options(model, parameters, options))
    problem = model.problem(panel, **options)
    if isinstance(model, Model):
        problem = without_simulation_noise(problem)

    factor = pilot / households
    if isinstance(problem, Problem):
        result = _planned_from_moments(problem, factor)
    else:
        result = _planned_from_likelihood(problem, factor)
    if not result.converged:
        raise InputError("The fit to the pilot panel did not converge. Try a larger pilot, or another start.")
    for warning in result.warnings:
        logging.getLogger("hetinc").warning("%s: %s", result.model, warning)
    # Only a model's review knows the whole error of what it calibrates.
    table = result.to_frame().drop(index=list(problem.search.calibrated))
    return table[["estimate", "std_error", "status"]].rename(columns={"estimate": "value"})


def _shared_options(model: Any, parameters: PyTree, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of the fit that the simulation must share, or the pilot would come from another model."""
    accepted = inspect.signature(model.simulate_panel).parameters
    shared = {name: value for name, value in options.items() if name in accepted and value is not None}
    if parameters is not None:
        shared.pop("preset", None)
    if isinstance(shared.get("grids"), Mapping):
        shared["grids"] = call(model.Grids, shared["grids"])
    return shared


def _planned_from_moments(problem: Problem, factor: float) -> Result:
    """The fit with the pilot's own weights, and `factor` times the sampling variance of its moments."""
    problem = problem.changed(simulation_noise=0.0, errors="classical")
    own = problem.inference.covariance or (lambda _: problem.moments.covariance)
    scaled = problem.changed(covariance=lambda parameters: factor * own(parameters))
    return conclude(scaled, minimise(problem), brief=True).adding(warnings=_thin(problem, factor))


def _planned_from_likelihood(problem: BaseProblem, factor: float) -> Result:
    """The fit with `factor` times the variance of its estimates, and the statuses that go with that."""
    # The pilot is drawn from the model itself, so the information equals the Hessian, which costs far more.
    problem = problem.for_estimates()
    pilot = conclude(problem, minimise(problem), brief=True)
    uncertainty = replace(pilot._uncertainty, covariance=factor * pilot._uncertainty.covariance)
    on_bound = optimum_of(pilot).on_bound
    status = statuses(problem, pilot.estimates, pilot._gradients, on_bound, uncertainty)
    return replace(
        pilot,
        std_errors={name: np.sqrt(factor) * error for name, error in pilot.std_errors.items()},
        status=pilot.status | status,
        warnings=(*about_parameters(status), *as_messages(problem.reporting.warnings)),
        _uncertainty=uncertainty,
    )


def _thin(problem: Problem, factor: float) -> list[str]:
    counts, used = problem.moments.counts, problem.moments.used
    thin = 0 if counts is None else int(np.sum(used & (counts / factor < MIN_COUNT)))
    warning = (
        f"{thin} of {used.sum()} moments would rest on fewer than {MIN_COUNT} observations and be left out, "
        "so these errors are too small."
    )
    return [warning] if thin else []
