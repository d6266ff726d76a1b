"""Survey design: the standard errors to expect before any data exist."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from hetinc.errors import InputError
from hetinc.estimation.estimate import conclude
from hetinc.estimation.moments import MIN_COUNT
from hetinc.estimation.problem import Problem
from hetinc.estimation.search import minimise
from hetinc.models.custom.model import Model
from hetinc.models.synthetic import MAX_ROWS
from hetinc.numerics.sizes import require_size


def planned_errors(
    model: Any,
    parameters: PyTree = None,
    *,
    households: int,
    waves: int,
    spacing: int = 1,
    values: Mapping[str, float] | None = None,
    pilot: int = 50_000,
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """The `value`, `std_error` and `status` that each estimate should have in a planned survey.

    The model is fitted to one large panel of this design that it draws itself, and the moments' covariance
    is scaled to the planned size. The errors are those of large samples, without the noise of simulation.

    Args:
        model: such as `hetinc.bpp`, or a `Model` that simulates.
        parameters, values: the truth, as in the model's `simulate_panel`. A `preset` among the options sets
            the truth as well as the fit.
        households: all who are ever interviewed, as in `simulate_panel`.
        pilot: the households in the large panel.
        options: those of the model's `problem`.
    """
    if not (hasattr(model, "simulate_panel") and hasattr(model, "problem")):
        raise InputError(
            f"planned_errors takes a model, such as hetinc.bpp or a hetinc.Model, not {model!r}."
        )
    if options.get("method") == "likelihood":
        raise InputError("planned_errors scales the covariance of moments, and a likelihood matches none.")
    require_size("households", households, 1, MAX_ROWS)
    require_size("pilot", pilot, 100, MAX_ROWS)
    preset = {"preset": options["preset"]} if "preset" in options and parameters is None else {}
    panel = model.simulate_panel(
        parameters, households=pilot, seed=seed, values=values, waves=waves, spacing=spacing, **preset
    )
    problem = replace(model.problem(panel, **options), simulation_noise=0.0, errors="classical")
    if isinstance(model, Model):
        problem = replace(problem, covariance=None)
    result = conclude(_scaled(problem, pilot / households), minimise(problem), brief=True)
    if not result.converged:
        raise InputError("The fit to the pilot panel did not converge. Try a larger pilot, or another start.")
    for warning in (*result.warnings, *_thin(problem, pilot / households)):
        logging.getLogger("hetinc").warning("%s: %s", result.model, warning)
    # Only a model's review knows the whole error of what it calibrates.
    table = result.to_frame().drop(index=list(problem.calibrated))
    return table[["estimate", "std_error", "status"]].rename(columns={"estimate": "value"})


def _scaled(problem: Problem, factor: float) -> Problem:
    """The same problem and weights, with `factor` times the sampling variance."""
    own = problem.covariance or (lambda _: problem.moments.covariance)
    return replace(problem, covariance=lambda parameters: factor * own(parameters))


def _thin(problem: Problem, factor: float) -> list[str]:
    counts, used = problem.moments.counts, problem.moments.used
    thin = 0 if counts is None else int(np.sum(used & (counts / factor < MIN_COUNT)))
    warning = (
        f"{thin} of {used.sum()} moments would rest on fewer than {MIN_COUNT} observations and be left out, "
        "so these errors are too small."
    )
    return [warning] if thin else []
