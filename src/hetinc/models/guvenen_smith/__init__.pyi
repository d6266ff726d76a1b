# Written by tools/stubs.py from __init__.py and the options of the model's problem.
"""Guvenen and Smith (2010), "Inferring Labor Income Risk from Economic Choices"."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

from hetinc.data.panel import Panel
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.problems.settings import Errors
from hetinc.estimation.result import Result
from hetinc.models.guvenen_smith.counterfactuals import consumption_equivalent, insurance, mpc, welfare
from hetinc.models.guvenen_smith.effects import Effects
from hetinc.models.guvenen_smith.linear_quadratic import linear_quadratic
from hetinc.models.guvenen_smith.model import moments
from hetinc.models.guvenen_smith.parameters import Grids, Parameters
from hetinc.models.guvenen_smith.postestimation import inequality
from hetinc.models.guvenen_smith.presets import PRESETS
from hetinc.models.guvenen_smith.problem import problem
from hetinc.models.guvenen_smith.simulation import draw, simulate
from hetinc.models.guvenen_smith.solver import solve
from hetinc.models.guvenen_smith.synthetic import simulate_panel
from hetinc.models.guvenen_smith.wealth import WealthOver

def fit(
    panel: Panel,
    *,
    preset: str | None = None,
    age_groups: Sequence[int] | None = None,
    effects: Effects | None = None,
    controls: str | None = None,
    hold_age: bool | None = None,
    fill: Literal["rank", "mean"] | None = None,
    income_only: bool | None = None,
    objective: Literal["gaussian", "wald"] = "gaussian",
    transitory: Literal["unseen", "seen"] = "unseen",
    wealth_ratio: float | None = None,
    wealth_over: WealthOver | None = None,
    wealth_weight: float = 10.0,
    dispersion_weight: float = 0.05,
    bandwidth: float = 0.05,
    panels: int = 10,
    grids: Mapping[str, int] | None = None,
    precision: Literal["float64", "float32"] = "float64",
    capacity: int | None = None,
    fix: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    seed: int = 0,
    free: Sequence[str] | None = None,
    tie: Mapping[str, str] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    weights: Weights | None = None,
    errors: Errors | None = None,
    optimiser: str = "gauss-newton",
    max_steps: int = 300,
    checkpoint: str | Path | None = None,
    min_cell: int | None = None,
) -> Result:
    """Match the auxiliary regressions (22)-(23) and the median of wealth over income.

    Args:
        panel: `id`, `year`, `age`, `income` and `consumption` as levels or logs, and perhaps `wealth`.
        preset: a column of Table I or III; see `PRESETS`.
        age_groups: the edges of the groups; the default, (25, 39, 56), means 25-38 and 39-55.
        effects: what is removed from the logs: years, or five-year cohorts as in the paper and its presets.
        controls: a formula of what else to remove, such as `"size + C(race) + employed"`.
        hold_age: estimate the effects and controls beside a quartic in age, which is the default. The paper
            and its presets do not, and so take part of the growth with age out of the data.
        fill: unseen regressors take the household's mean rank, as in the paper and its presets, or its mean
            value. The default is the rank, unless income growth has heavy tails, which bias it.
        income_only: use (23) alone, and estimate only the income process.
        objective: the Gaussian objective (24)-(25), or the Wald form with optimal weights.
        transitory: whether households can tell the transitory shock from the others.
        wealth_ratio: the median to match; the default comes from `wealth`, or else is the paper's 1.08.
        wealth_over: divide wealth by `"labour"` income, the default, or by `"total"` income, as the paper and
            its presets do. Asset income comes from a column `asset_share`, or else is the bond's interest.
        wealth_weight: the ratio's weight beside the Gaussian objective per observation; 0 leaves it out.
        dispersion_weight: the weight on the log of the deviation of log income in each age group. The paper
            has 0, but its regressions alone say little about the level of inequality.
        bandwidth: of the smooth ranks, in logs, and of the smooth median, in years of income.
        panels: the number of simulated panels.
        grids: sizes by name; see `Grids`.
        precision: of the simulated lives. The solution and all sums stay in float64.
        capacity: the number of rows to compile for. The bootstrap sets it, so that it compiles only once.
        fix: parameters and the values to hold them at.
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
    "Grids",
    "Parameters",
    "consumption_equivalent",
    "draw",
    "fit",
    "inequality",
    "insurance",
    "linear_quadratic",
    "moments",
    "mpc",
    "problem",
    "simulate",
    "simulate_panel",
    "solve",
    "welfare",
]
