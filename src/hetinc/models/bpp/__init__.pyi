# Written by tools/stubs.py from __init__.py and the options of the model's problem.
"""Blundell, Pistaferri and Preston (2008), "Consumption Inequality and Partial Insurance"."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

from hetinc.data.panel import Panel
from hetinc.estimation.moments.tables import MomentTable
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.problems.settings import Errors
from hetinc.estimation.result import Result
from hetinc.models.bpp.closed_form import closed_form, self_insurance
from hetinc.models.bpp.model import Aggregation, Layout, Parameters, moments, simulate, solve
from hetinc.models.bpp.presets import PRESETS
from hetinc.models.bpp.problem import problem
from hetinc.models.bpp.synthetic import simulate_panel

def fit(
    panel: Panel | MomentTable,
    *,
    method: Literal["minimum-distance", "likelihood", "crawley-kuchler", "commault"] | None = None,
    preset: str | None = None,
    first_stage: str | None = None,
    ma: int | None = None,
    stationary: bool = False,
    breaks: Sequence[int] = ...,
    lagged: bool = False,
    time_aggregation: Aggregation = "none",
    spans: Sequence[int] | None = None,
    fix: Mapping[str, float] | None = None,
    free: Sequence[str] | None = None,
    tie: Mapping[str, str] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    start: Mapping[str, float] | None = None,
    weights: Weights | None = None,
    errors: Errors | None = None,
    seed: int = 0,
    optimiser: str = "gauss-newton",
    max_steps: int = 300,
    checkpoint: str | Path | None = None,
    min_cell: int | None = None,
) -> Result:
    """Fit the covariances of income and consumption growth, with diagonal weights by default.

    Args:
        panel: `id`, `year`, and `income` and `consumption` as levels, logs or residual growth; or moments.
        method: the default is minimum distance, or the method that a file of moments was measured for.
        preset: `"bpp2008"` or `"bpp2008-as-published"`.
        first_stage: what to remove from logs; the default is year effects and a quartic in age.
        ma: the lags of transitory income; the default is 1 for annual data without time aggregation, else 0.
        stationary: one variance of each kind for all years.
        breaks: the years in which `phi` and `psi` may change.
        lagged: add `phi_lag` and `psi_lag`, responses a year after the shock.
        time_aggregation: see `Layout`.
        spans: for Crawley and Kuchler's method, the years to take growth over; the default is 3, 4 and 5.
        fix: values to hold; `v_mu_y` here sets the variance of measurement error in income.
        free: parameters that the model holds, to be estimated.
        tie: parameters and the others that they must equal.
        bounds: parameters and their `(lower, upper)` limits.
        start: parameters and their starting values.
        weights: of the moments: `"identity"`, `"diagonal"`, `"optimal"`, or your own vector or matrix.
        errors: `"robust"` to misfit, which is the default unless the model is simulated, or `"classical"`.
        seed: for any simulation.
        optimiser: `"gauss-newton"`, `"lbfgs"` or `"adam"`.
        max_steps: the limit on the search.
        checkpoint: a folder in which a slow fit saves each step, and from which it resumes.
        min_cell: leave out of tables and figures each cell of the data that has fewer households, or that
            one or two dominate. The estimates still use them.
    """

__all__ = [
    "PRESETS",
    "Layout",
    "Parameters",
    "closed_form",
    "fit",
    "moments",
    "problem",
    "self_insurance",
    "simulate",
    "simulate_panel",
    "solve",
]
