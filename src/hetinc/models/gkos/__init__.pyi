# Written by tools/stubs.py from __init__.py and the options of the model's problem.
"""Guvenen, Karahan, Ozkan and Song (2021): earnings with mixtures of normal shocks, and nonemployment."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from hetinc.data.panel import Panel
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.problems.settings import Errors
from hetinc.estimation.result import Result
from hetinc.models.gkos.chain import solve
from hetinc.models.gkos.model import Lives, moments, simulate
from hetinc.models.gkos.nonemployment import nonemployment_risk
from hetinc.models.gkos.presets import PRESETS, published
from hetinc.models.gkos.problem import problem
from hetinc.models.gkos.process import Parameters
from hetinc.models.gkos.synthetic import simulate_panel

def fit(
    panel: Panel,
    *,
    preset: str = "model6",
    variable: str | None = None,
    first_stage: str | None = None,
    last_age: int = 60,
    lags: Sequence[int] | None = None,
    typical: float | None = None,
    points: int = 128,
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
    """Fit Guvenen, Karahan, Ozkan and Song's process to earnings, zeros included.

    Args:
        panel: `id`, `year`, `age`, and real earnings in three waves or more.
        preset: the column of the paper's Table IV whose parameters are estimated; any but `model4`.
        variable: the default is the one that you named, or else the first of earnings, income and wage.
        first_stage: what to remove from logs, such as `"C(year)"`. The age profile stays in.
        last_age: older rows are dropped, as are those under 25.
        lags: the years between paired observations; the default is the nearest to 1, 2, 3, 5, 10 and 20.
        typical: the earnings from which the moments measure levels; the default is their geometric mean.
        points: the size of the grid on which the persistent part is integrated.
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
    "Lives",
    "Parameters",
    "fit",
    "moments",
    "nonemployment_risk",
    "problem",
    "published",
    "simulate",
    "simulate_panel",
    "solve",
]
