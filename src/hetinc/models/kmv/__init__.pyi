# Written by tools/stubs.py from __init__.py and the options of the model's problem.
"""Kaplan, Moll and Violante's (2018) earnings process in quarterly rates, fitted to moments of annual sums.

Log earnings are the sum of two components that decay and now and then jump; `Parameters` gives the equations.
`fit` estimates the process from a panel, a table of moments or an export from the Global Repository of Income
Dynamics, and `problem` builds the same estimation problem without solving it. At given parameters, `moments`
computes the moments, `simulate` and `simulate_panel` draw earnings, and `solve` puts the process on a grid in
continuous time. `hetinc.discretise` makes a small quarterly or yearly chain of it.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

from hetinc.data.panel import Panel
from hetinc.estimation.moments.tables import MomentTable
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.problems.settings import Errors
from hetinc.estimation.result import Result
from hetinc.models.kmv.model import moments, solve
from hetinc.models.kmv.presets import PRESETS
from hetinc.models.kmv.problem import problem
from hetinc.models.kmv.process import Parameters, simulate
from hetinc.models.kmv.synthetic import simulate_panel

def fit(
    panel: Panel | MomentTable,
    *,
    preset: str | None = None,
    variable: str | None = None,
    first_stage: str | None = None,
    spans: Sequence[int] | None = None,
    points: int | None = None,
    weights: Weights | None = None,
    seed: int = 0,
    fix: Mapping[str, float] | None = None,
    free: Sequence[str] | None = None,
    tie: Mapping[str, str] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    start: Mapping[str, float] | None = None,
    errors: Errors | None = None,
    optimiser: str = "gauss-newton",
    max_steps: int = 300,
    checkpoint: str | Path | None = None,
    min_cell: int | None = None,
) -> Result:
    """Fit the jump-drift process of Kaplan, Moll and Violante (2018) to moments of annual earnings.

    The six parameters are quarterly, and `Parameters` defines them. They are chosen by minimum distance (GMM)
    to match eight moments: the variance of log annual earnings, the variance and kurtosis of their changes
    over one year and over five, and the shares of one-year changes within 0.1, 0.2 and 0.5 of the median.
    A panel adds the variance of two-year changes, which shows how fast transitory jumps fade.

    The objective has several local minima. So `fit` tries three starting values unless you give `start`, and
    warns if very different parameters fit about as well.

    Args:
        panel: a panel with `id`, `year` and annual earnings; or, from `read_moments` or `measure_moments`, a
            table of moments or an export from the Global Repository of Income Dynamics.
        preset: a published specification, which fills in options that you do not give: `"kmv2018"`.
        variable: what to fit. The default is a column that you named, or else the first of earnings, income
            and wage that the panel has.
        first_stage: the formula of the regressors to remove from logs, or `"0"` for none. The default is
            year effects and a quartic in age.
        spans: for a panel, the years over which changes are taken. The first and the last give the eight
            moments, and any between add a variance. The default is 1, 2 and 5, or the nearest that the panel
            has, such as 2, 4 and 6.
        points: the size of the quadrature behind the model's moments, a power of two from 128 to 65,536. The
            default is 2,048, and more for a panel of over 5,000 households.
        weights: `"diagonal"` (the default) is one over each moment's variance. `"relative"` minimises the
            squares of model / data - 1, and is the default for moments with no standard errors.
            `"identity"`, `"optimal"` and an array are also accepted.
        seed: chooses among equally accurate quadrature rules.
        fix: parameters that are not to be estimated, each with the value to hold it at.
        free: parameters that the model holds fixed by default, and that are to be estimated.
        tie: parameters, each with the name of another that it must equal.
        bounds: parameters, each with the `(lower, upper)` limits of its estimate.
        start: parameters, each with the value at which the search starts.
        errors: `"robust"` standard errors allow for a misspecified model and for estimated weights, and are
            the default unless the model is simulated. `"classical"` ones are the usual sandwich of GMM.
        optimiser: `"gauss-newton"` (Levenberg-Marquardt within the bounds), `"lbfgs"` or `"adam"`.
        max_steps: the most steps that the search may take, counting those that it rejects.
        checkpoint: a folder in which a slow fit saves each step, and from which it resumes.
        min_cell: leave out of tables and figures each cell of the data that has fewer households than this,
            or that one or two households dominate. The estimates still use those cells.

    Returns:
        A `Result`. A search that fails to converge raises no error: `converged` is then false, and the
        first warning says why.

        It is computed from what `problem` returns:

        From `fit`, a `Result` whose tables show how well each moment is matched, and how far the moments
        leave each parameter open. From `problem`, the problem itself, which `hetinc.estimate` solves.

    Raises:
        InputError: if the data lack a column or have too few changes, or if a table has several groups.

    Example:
        >>> problem = hetinc.kmv.problem(hetinc.kmv.simulate_panel(households=1_000))
        >>> problem.moments.labels["span"].tolist()
        [0, 1, 5, 1, 5, 1, 1, 1, 2]
    """

__all__ = ["PRESETS", "Parameters", "fit", "moments", "problem", "simulate", "simulate_panel", "solve"]
