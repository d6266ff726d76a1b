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
    """Estimate how much of permanent and transitory income shocks passes through to consumption.

    The model is that of Blundell, Pistaferri and Preston (2008). Residual log income y and residual log
    consumption c follow::

        y[t] = P[t] + eps[t] + theta eps[t-1],    P[t] = P[t-1] + zeta[t]
        c[t] - c[t-1] = phi zeta[t] + psi eps[t] + xi[t] + u[t] - u[t-1]

    Here zeta and eps are the permanent and the transitory shock, xi is a shock to consumption that is
    unrelated to income, and u is measurement error. Their variances are `v_perm`, `v_tran`, `v_xi` and `v_u`.
    A `phi` or `psi` of 0 means full insurance against that shock, and 1 means none.

    The default method is minimum distance (GMM) on all variances and covariances of income and consumption
    growth, with diagonal weights. It needs three waves or more, and its parameters are in annual units
    whatever their spacing. Years whose variances the data cannot tell apart are pooled, as in
    `v_perm[1979-1981]`.

    Args:
        panel: `id`, `year`, and `income` and `consumption` as levels, logs or residual growth; or a table
            of moments from `hetinc.read_moments`.
        method: the estimator. The default is minimum distance, or the method that a file of moments was
            measured for. `"likelihood"` is Gaussian quasi-likelihood, `"crawley-kuchler"` suits yearly sums
            of spending, and `"commault"` estimates `psi` without a random walk in consumption.
        preset: `"bpp2008"` for the specification of the paper's Table 6, or `"bpp2008-as-published"` to add
            the three departures from the model that its printed figures need. Both need the paper's years.
        first_stage: the regressors to remove from the logs, such as `"C(year) + C(age)"`, or `"0"` for
            none. The default is year effects and a quartic in age.
        ma: the moving-average order of transitory income. The default is 1 for annual data without time
            aggregation, and otherwise 0.
        stationary: estimate one variance of each kind for all years, in place of one for each year.
        breaks: the years in which `phi` and `psi` may change. Each starts a new period.
        lagged: add `phi_lag` and `psi_lag`, the responses of consumption a year after the shock.
        time_aggregation: with `"none"`, shocks arrive at the start of the year. Otherwise they arrive through
            it, income is the year's sum, and consumption is its `"sum"` or an end-of-year `"snapshot"`.
        spans: for Crawley and Kuchler's method, the years to take growth over. The default is 3, 4 and 5.
        fix: parameters and the values at which to hold them. `v_mu_y` here sets the variance of measurement
            error in income, which is otherwise zero.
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

        From `fit`, a `Result` with the estimates, standard errors, tests and warnings. From `problem`, the
        estimation problem, not yet solved, to pass to `hetinc.estimate`.

    Raises:
        InputError: if the data lack a column or have too few waves, or an option does not suit the method.

    Example:
        >>> panel = hetinc.bpp.simulate_panel(households=3_000, seed=1)  # the true phi is 0.64
        >>> result = hetinc.bpp.fit(panel, stationary=True)
        >>> 0.55 < result.estimates["phi"] < 0.75
        True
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
