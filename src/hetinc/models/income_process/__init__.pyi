# Written by tools/stubs.py from __init__.py and the options of the model's problem.
"""Income processes fitted to autocovariances, and their Markov chains."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

from hetinc.data.panel import Panel
from hetinc.estimation.moments.tables import MomentTable
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.problems.settings import Errors
from hetinc.estimation.result import Result
from hetinc.models.income_process.model import Chains, Parameters, moments, simulate, solve
from hetinc.models.income_process.presets import PRESETS
from hetinc.models.income_process.problem import problem
from hetinc.models.income_process.synthetic import simulate_panel

def fit(
    panel: Panel | MomentTable,
    *,
    method: Literal["minimum-distance", "likelihood"] = "minimum-distance",
    preset: str | None = None,
    variable: str | None = None,
    first_stage: str | None = None,
    growth: bool | None = None,
    persistent: Literal["ar1", "random-walk"] | None = None,
    transitory: Literal["iid", "ma1", "passing"] | None = None,
    slopes: bool = False,
    eta_age: int = 0,
    eps_age: int | None = None,
    year_effects: bool | None = None,
    first_age: int | None = None,
    max_lag: int | None = None,
    min_count: int | None = None,
    weights: Weights | None = None,
    fix: Mapping[str, float] | None = None,
    free: Sequence[str] | None = None,
    tie: Mapping[str, str] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    start: Mapping[str, float] | None = None,
    errors: Errors | None = None,
    seed: int = 0,
    optimiser: str = "gauss-newton",
    max_steps: int = 300,
    checkpoint: str | Path | None = None,
    min_cell: int | None = None,
) -> Result:
    """Fit an income process to autocovariances, or by the likelihood of whole histories.

    Args:
        panel: `id`, `year`, `age` or `experience`, and the variable as a level, a log or residual growth;
            or moments.
        method: minimum distance, or the Gaussian quasi-likelihood.
        preset: `"kaplan2012"`, `"kaplan2012-yearly"` or `"crawley-holm-tretvoll"`.
        variable: the default is a column that you named, or else the first of income, earnings and wage.
        first_stage: what to remove from logs; the default is year effects and a quartic in age.
        growth: fit growth rates. The default is levels, where the panel has them.
        persistent: the default is an AR(1).
        transitory: the default is iid. `"passing"` adds a stationary AR(1) to that.
        slopes: give each household its own trend in age.
        eta_age: the degree, up to 4, of a polynomial in age in the log variance of persistent shocks.
        eps_age: likewise for transitory shocks.
        year_effects: let both variances change by year.
        first_age: the age or experience of the first shock; the default is the youngest in the panel.
        max_lag: the longest lag among the moments; the default is 25.
        min_count: the fewest observations behind a moment; the default is 10.
        weights: `"count"` (the default) or `"root-count"` of observations, or as for any problem.
        fix: parameters and the values to hold them at.
        free: parameters that the model holds, to be estimated.
        tie: parameters and the others that they must equal.
        bounds: parameters and their `(lower, upper)` limits.
        start: parameters and their starting values.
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
    "Chains",
    "Parameters",
    "fit",
    "moments",
    "problem",
    "simulate",
    "simulate_panel",
    "solve",
]
