# Written by tools/stubs.py from __init__.py and the options of the model's problem.
"""Kaplan (2012), "Inequality and the Life Cycle": labour supply, unemployment and wealth."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

from hetinc.data.panel import Panel
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.problems.settings import Errors
from hetinc.estimation.result import Result
from hetinc.models.kaplan.calibration import Targets, calibrate
from hetinc.models.kaplan.checks import check as check
from hetinc.models.kaplan.counterfactuals import (
    consumption_equivalent,
    insurance,
    mpc,
    revenue,
    welfare,
)
from hetinc.models.kaplan.decompositions import hours_margins, labour_wedge, wealth_statistics, within_between
from hetinc.models.kaplan.facts import data_profiles
from hetinc.models.kaplan.model import Profiles, moments
from hetinc.models.kaplan.optimal_tax import optimal_progressivity
from hetinc.models.kaplan.parameters import Grids, Parameters
from hetinc.models.kaplan.presets import PRESETS
from hetinc.models.kaplan.problem import problem
from hetinc.models.kaplan.simulation import draw, simulate
from hetinc.models.kaplan.solver import solve
from hetinc.models.kaplan.synthetic import simulate_panel

def fit(
    panel: Panel,
    *,
    survey: Panel | None = None,
    preset: str | None = None,
    moments: Sequence[str] | None = None,
    effects: Literal["year", "cohort", "raw"] | None = None,
    controls: str | None = None,
    time_endowment: float = 5200.0,
    retirement_wealth: float | None = None,
    weight_replications: int | None = None,
    grids: Grids | Mapping[str, float] = ...,
    agents: int | None = None,
    precision: Literal["float64", "float32"] = "float64",
    fix: Mapping[str, float] | None = None,
    free: Sequence[str] = ...,
    seed: int = 0,
    tie: Mapping[str, str] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    start: Mapping[str, float] | None = None,
    weights: Weights | None = None,
    errors: Errors | None = None,
    optimiser: str = "gauss-newton",
    max_steps: int = 300,
    checkpoint: str | Path | None = None,
    min_cell: int | None = None,
) -> Result:
    """Fit the life-cycle profiles of hours and consumption, with diagonal weights by default.

    Args:
        panel: `id`, `year`, `experience` (or `age`, and years of `education`), `wage` and annual `hours`;
            `consumption` if there is no survey; `wealth`, `weeks_unemployed` and `race` if at hand.
        survey: a repeated cross-section with `consumption`, and wages and hours for the covariances.
        preset: a column of the paper. The default is `table2-1`, or `table1-3` if no one is ever unemployed.
        moments: the fields of `Profiles` to match, if not the preset's.
        effects: what to remove from the profiles, if not the preset's.
        controls: the first-stage regressors besides experience, as a formula.
        time_endowment: the most that one could work in a year, in the units of `hours`.
        retirement_wealth: the target for `beta`, in mean annualised wages, if not the panel's.
        weight_replications: take the weights from this many bootstrap samples, not from their limit.
        grids: the sizes of the grids.
        agents: simulate this many agents, in place of the exact distribution.
        precision: that of the solution and the simulation. Sums are always float64.
        fix, free: values to hold, and names to estimate that the preset holds; any scalar of `Parameters`.
        seed: for simulated agents and bootstrap weights, and for the figures.
        tie: parameters and the others that they must equal.
        bounds: parameters and their `(lower, upper)` limits.
        start: parameters and their starting values.
        weights: of the moments: `"identity"`, `"diagonal"`, `"optimal"`, or your own vector or matrix.
        errors: `"robust"` to misfit, which is the default unless the model is simulated, or `"classical"`.
        optimiser: `"gauss-newton"`, `"lbfgs"` or `"adam"`.
        max_steps: the limit on the search.
        checkpoint: a folder in which a slow fit saves each step, and from which it resumes.
        min_cell: leave out of tables and figures each cell of the data that has fewer households, or that
            one or two dominate. The estimates still use them.
    """

__all__ = [
    "PRESETS",
    "Grids",
    "Parameters",
    "Profiles",
    "Targets",
    "calibrate",
    "consumption_equivalent",
    "data_profiles",
    "draw",
    "fit",
    "hours_margins",
    "insurance",
    "labour_wedge",
    "moments",
    "mpc",
    "optimal_progressivity",
    "problem",
    "revenue",
    "simulate",
    "simulate_panel",
    "solve",
    "wealth_statistics",
    "welfare",
    "within_between",
]
