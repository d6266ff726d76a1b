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
    """Fit the earnings process of Guvenen, Karahan, Ozkan and Song (2021) to a panel, zeros included.

    Log earnings are the sum of an age profile, an individual level and growth rate, an AR(1) component and a
    transitory shock. Both shocks are mixtures of normals, and the risk of nonemployment depends on age and on
    the AR(1) component. `Parameters` gives the equations.

    The estimator is GMM with diagonal weights. It matches shares of years without earnings, and points of the
    empirical characteristic functions of log earnings and of their growth: means of sines and cosines, by age
    band. These are not the paper's moments. The model's side is integrated numerically, without simulation.
    Estimates are in annual units, whatever the spacing of the waves.

    Args:
        panel: `id`, `year`, `age` and real earnings, with 200 households or more in at least three waves. A
            year without work must be a zero. Nonemployment is estimated if 50 households or more have one.
        preset: the column of the paper's Table IV whose parameters are estimated; any but `model4`.
        variable: the variable to fit. The default is whichever of earnings, income and wage you named in
            reading the panel, or else the first of them that it has.
        first_stage: a regression formula whose effects are removed from log earnings, such as `"C(year)"`.
            The regression controls for age and leaves the age profile in. By default nothing is removed.
        last_age: the oldest age used. Older rows are dropped, as are those under 25.
        lags: the horizons, in years, over which growth is measured; from 2 to 12 of them. The default is 1,
            2, 3, 5, 10 and 20, each replaced if need be by the next longer lag in the panel, or its longest.
        typical: the level of earnings at which log earnings are centred before sines and cosines are taken.
            The default is the geometric mean of positive earnings.
        points: the size of the grid on which the persistent component is integrated, from 64 to 1,024.
        fix: parameters that are not to be estimated, each with the value to hold it at.
        free: parameters that the model holds fixed by default, and that are to be estimated.
        tie: parameters, each with the name of another that it must equal.
        bounds: parameters, each with the `(lower, upper)` limits of its estimate.
        start: parameters, each with the value at which the search starts.
        weights: the weighting matrix of the moments: `"identity"`, `"diagonal"` (one over each moment's
            variance), `"optimal"` (the inverse of their covariance), or your own vector or matrix.
        errors: `"robust"` standard errors allow for a misspecified model and for estimated weights, and are
            the default unless the model is simulated. `"classical"` ones are the usual sandwich of GMM.
        seed: the seed of any random draws that the model simulates with.
        optimiser: `"gauss-newton"` (Levenberg-Marquardt within the bounds), `"lbfgs"` or `"adam"`.
        max_steps: the most steps that the search may take, counting those that it rejects.
        checkpoint: a folder in which a slow fit saves each step, and from which it resumes.
        min_cell: leave out of tables and figures each cell of the data that has fewer households than this,
            or that one or two households dominate. The estimates still use those cells.

    Returns:
        A `Result`. A search that fails to converge raises no error: `converged` is then false, and the
        first warning says why.

        It is computed from what `problem` returns:

        From `fit`, a `Result` with estimates, standard errors, warnings, and figures that compare the data
        with the model. From `problem`, the `Problem` that `hetinc.estimate` turns into that result.

    Raises:
        InputError: if the panel lacks a column or is too small, or an option is outside its range.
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
