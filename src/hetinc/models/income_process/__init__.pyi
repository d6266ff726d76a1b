# Written by tools/stubs.py from __init__.py and the options of the model's problem.
"""Linear processes for residual log income, estimated from autocovariances, and their Markov chains.

Income is the sum of a fixed effect, a persistent AR(1) component and a transitory component; `Parameters`
gives the equations. `fit` estimates the process from a panel or from a table of autocovariances, and
`problem` builds the same estimation problem without solving it. At given parameters, `moments` computes the
autocovariances, `simulate` and `simulate_panel` draw incomes, and `solve` discretises the process for a
life-cycle model. `PRESETS` names the published specifications.
"""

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

    A first-stage regression removes the predictable part of log income. By default, the residual in year
    t = 1, 2, ... of a working life follows the process in Appendix E of Kaplan (2012)::

        y[t] = alpha + z[t] + eps[t]
        z[t] = rho * z[t - 1] + eta[t],    z[0] = 0

    Here alpha is a fixed effect, eta a persistent shock and eps a transitory shock. The estimates are `rho`
    and the variances `v_alpha`, `v_eta` and `v_eps`, in annual units even if the panel is biennial. The
    options add further terms, which `Parameters` defines.

    Minimum distance (GMM) minimises a weighted sum of squared differences between the model's
    autocovariances and the data's, by age and lag. The Gaussian quasi-likelihood uses each household's whole
    history, and its standard errors do not assume normal shocks. Errors are clustered by household.

    Args:
        panel: a panel with `id`, `year`, `age` or `experience`, and the variable as a level, a log or
            residual growth; or a table of autocovariances from `measure_moments` or `read_moments`.
        method: `"minimum-distance"`, or `"likelihood"` for the Gaussian quasi-likelihood of a panel.
        preset: a published specification, which fills in options that you do not give: `"kaplan2012"`,
            `"kaplan2012-yearly"` or `"crawley-holm-tretvoll"`.
        variable: what to fit. The default is a column that you named, or else the first of income, earnings
            and wage that the panel has.
        first_stage: the formula of the regressors to remove from logs, or `"0"` for none. The default is
            year effects and a quartic in age.
        growth: whether to fit the growth of log income. The default is its level, where the panel has that.
        persistent: `"ar1"` (the default) estimates `rho`, and `"random-walk"` fixes it at 1.
        transitory: `"iid"` (the default); `"ma1"`, which adds `theta` times last year's shock; or
            `"passing"`, which adds a stationary AR(1) with parameters `v_passing` and `rho_passing`.
        slopes: whether each household has its own linear trend in age (heterogeneous income profiles).
            This adds `v_beta` and, in levels, `cov_alpha_beta`.
        eta_age: the degree, up to 4, of a polynomial in age in the log variance of persistent shocks.
        eps_age: the same for transitory shocks. The default is 0, which is no age effect.
        year_effects: whether the variances of both shocks change by calendar year. By default they do not.
        first_age: the age or experience at the first shock. The default is the youngest in the panel, and
            younger rows are dropped.
        max_lag: the longest lag among the autocovariances, in years. For a panel the default is 25.
        min_count: the fewest observations that an autocovariance needs to be used. The default is 10.
        weights: each moment's weight: `"count"` (the default) is its number of observations, and
            `"root-count"` the square root of that. `"identity"`, `"diagonal"`, `"optimal"` and an array are
            also accepted. For a table without counts the default is `"diagonal"`.
        fix: parameters that are not to be estimated, each with the value to hold it at.
        free: parameters that the model holds fixed by default, and that are to be estimated.
        tie: parameters, each with the name of another that it must equal.
        bounds: parameters, each with the `(lower, upper)` limits of its estimate.
        start: parameters, each with the value at which the search starts.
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

        From `fit`, a `Result` with the estimates, their standard errors, tests of fit and, for a panel, a
        check of long-run risk. From `problem`, the problem itself, which `hetinc.estimate` solves.

    Raises:
        InputError: if the data lack a column or have too few repeated observations, or if an option does not
            suit them.

    Example:
        >>> panel = hetinc.income_process.simulate_panel(households=3000, seed=0)
        >>> result = hetinc.income_process.fit(panel)
        >>> print(f"{result.estimates['rho']:.2f}")
        0.96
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
