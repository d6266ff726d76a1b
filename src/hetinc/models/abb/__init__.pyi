# Written by tools/stubs.py from __init__.py and the options of the model's problem.
"""Arellano, Blundell and Bonhomme (2017): an income process whose persistence depends on the shock."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from hetinc.data.panel import Panel
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.problems.settings import Errors
from hetinc.estimation.result import Result
from hetinc.models.abb.model import moments, simulate, solve
from hetinc.models.abb.parameters import Parameters
from hetinc.models.abb.presets import PRESETS
from hetinc.models.abb.problem import problem
from hetinc.models.abb.synthetic import simulate_panel

def fit(
    panel: Panel,
    *,
    preset: str | None = None,
    variable: str | None = None,
    first_stage: str | None = None,
    fixed_effect: bool = False,
    degree: int = 3,
    age_degree: int = 2,
    points: int | None = None,
    penalty: float = 1.0,
    assets: str | None = None,
    seed: int = 0,
    fix: Mapping[str, float] | None = None,
    free: Sequence[str] | None = None,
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
    """Fit the nonlinear income process by maximum likelihood, with a filter on a grid.

    Args:
        panel: `id`, `year`, `age` and income, as a level or a log. Consumption and assets are optional.
        preset: `"abb2017"` to remove only a quartic in age, or `"linear"` for one persistence at every rank.
        variable: what to fit; the default is the first of income, earnings and wage.
        first_stage: what to remove from logs; the default is year effects and a quartic in age.
        fixed_effect: whether each household has a normal fixed effect in log income, with a standard
            deviation `sd_fixed`. Without one, all lasting differences count as persistent shocks.
        degree: of the polynomials in the last wave's eta, from 1 to 3.
        age_degree: of the polynomials in age, from 0 to 2.
        points: the cells of the grid of eta; the default is 80, or 60 with a fixed effect. More also give
            the integral over a fixed effect more nodes.
        penalty: the weight of the penalty that steadies the spreads; 0 gives plain maximum likelihood.
        assets: the column by whose rank consumption's response varies; the default is `wealth` or `assets`.
        seed: for the draws that set the model's persistence of income beside the data's.
        fix: parameters and the values to hold them at.
        free: parameters that the model holds, to be estimated.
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

__all__ = ["PRESETS", "Parameters", "fit", "moments", "problem", "simulate", "simulate_panel", "solve"]
