# Written by tools/stubs.py from __init__.py and the options of the model's problem.
"""Heathcote, Storesletten and Violante, "Consumption and Labor Supply with Partial Insurance"."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

from hetinc.data.panel import Panel
from hetinc.estimation.moments.tables import MomentTable
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.problems.settings import Errors
from hetinc.estimation.result import Result
from hetinc.models.hsv.counterfactuals import (
    consumption_equivalent,
    insurance,
    mpc,
    optimal_progressivity,
    revenue,
    welfare,
)
from hetinc.models.hsv.data import Family
from hetinc.models.hsv.decompositions import pass_through
from hetinc.models.hsv.equilibrium import (
    State,
    allocate,
    arrow_price,
    bond_price,
    household_shifts,
    risk_free_rate,
    transfer,
    wealth,
)
from hetinc.models.hsv.model import Layout, Parameters, moments, solve
from hetinc.models.hsv.presets import PRESETS
from hetinc.models.hsv.problem import problem
from hetinc.models.hsv.simulation import simulate
from hetinc.models.hsv.synthetic import check as check
from hetinc.models.hsv.synthetic import simulate_panel

def fit(
    panel: Panel | MomentTable,
    *,
    method: Literal["minimum-distance", "likelihood"] = "minimum-distance",
    survey: Panel | None = None,
    preset: str | None = None,
    first_stage: str | None = None,
    bracket: int = 5,
    entry_age: int | None = None,
    stationary: bool = False,
    cohort_effects: bool | None = None,
    family: Family = "individual",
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
    """Fit variances and covariances of wages, hours and consumption by age bracket and year, or
    the likelihood of whole histories.

    `v_mu_h` is held at 0.02 and `tau` at 0 unless `fix`, `free` or a preset says otherwise.

    Args:
        panel: `id`, `year`, `age`, two of wage, hours and earnings, and any consumption; or moments.
        method: minimum distance, or the Gaussian quasi-likelihood.
        survey: a repeated cross-section of `year`, `age` and consumption, with wages and hours if possible.
        preset: `"table2-1"` to `"table2-7"`, or `"table5"`.
        first_stage: what to remove from logs; the default is year effects and a quartic in age.
        bracket: the years of age in a cell.
        entry_age: the age at which working life starts; the default is the youngest in the data.
        stationary: one variance of each shock for all years.
        cohort_effects: let `v_alpha0`, `v_kappa0` and `v_phi` differ by year of entry.
        family: `"individual"` (Model I, 2007), `"complementary"` (Model II; needs `spouse_earnings`), or
            the household models of 2012, `"insurable"` and `"uninsurable"` (they need `adults`, `children`).
        weights: also `"paper"`, which adds the means by year and by age. The default is `"identity"`.
        fix: values to hold.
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
    "Layout",
    "Parameters",
    "State",
    "allocate",
    "arrow_price",
    "bond_price",
    "consumption_equivalent",
    "fit",
    "household_shifts",
    "insurance",
    "moments",
    "mpc",
    "optimal_progressivity",
    "pass_through",
    "problem",
    "revenue",
    "risk_free_rate",
    "simulate",
    "simulate_panel",
    "solve",
    "transfer",
    "wealth",
    "welfare",
]
