# Written by tools/stubs.py from __init__.py and the options of the model's problem.
"""Blundell, Pistaferri and Saporta-Eksten (2016), "Consumption Inequality and Family Labor Supply"."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from hetinc.data.panel import Panel
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.problems.settings import Errors
from hetinc.estimation.result import Result
from hetinc.models.bps.model import Layout, Parameters, State, moments, simulate, solve
from hetinc.models.bps.presets import PRESETS
from hetinc.models.bps.problem import problem
from hetinc.models.bps.synthetic import simulate_panel

def fit(
    panel: Panel,
    *,
    preset: str | None = None,
    separable: bool = False,
    stationary: bool = False,
    age_groups: Sequence[int] | None = None,
    first_stage: str | Mapping[str, str] | None = None,
    selection: str | None = None,
    tax_progressivity: float | str | None = None,
    tax_rate: float | str | None = None,
    error_shares: Sequence[float] = ...,
    error_scale: float = 1.0,
    estimate_shares: bool = False,
    earnings_profile: str = "poly(age, 3)",
    spouse_earnings_profile: str = "poly(spouse_age, 3)",
    retirement_age: int = 65,
    interest_rate: float = 0.02,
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
    """Estimate how far family labour supply, taxes and saving insure a couple against each one's wage shocks.

    The model is that of Blundell, Pistaferri and Saporta-Eksten (2016). Each earner's log wage has permanent
    and transitory shocks, which are correlated between the two. The responses of consumption and of both
    earnings depend on six Frisch elasticities, on the progressivity of taxes `mu`, and on three shares: `pi`,
    that of assets in the sum of assets and human wealth; `s`, earner 1's in human wealth; and `q`, earner 1's
    in earnings in the wave before.

    The variances of wage shocks are estimated first, from wages alone. The elasticities then match 31
    covariances of growth by minimum distance (GMM), each weighted by the square of its number of rows.
    Standard errors allow for both steps, and for human wealth. It needs three waves or more, at any spacing.

    Args:
        panel: `id`, `year`, `age`, `spouse_age`, `consumption`, `wealth`, and two of `earnings`, `hours` and
            `wage` for each earner, the spouse's with `spouse_` in front. Amounts are real and yearly. A
            spouse who does not work has zero earnings. Columns `pi`, `s` and `q` are used if they are there,
            and so is residual growth, as in `dlog_wage`.
        preset: `"table4-1"`, `"table4-3"` or `"table4-4"` for that column of the paper's Table 4.
        separable: hold `eta_c_w1`, `eta_c_w2` and `eta_h1_w2` at zero.
        stationary: estimate one variance of each wage shock for all ages.
        age_groups: the first age of each group of variances but the youngest. The default is 38, 43, 48 and
            53, less any that would leave a group with few couples.
        first_stage: the regressors to remove from growth, or a dict of them by variable, such as `wage`. The
            default is year effects and a quadratic in each age, and nothing for growth that is given.
        selection: the regressors of a probit of the spouse's work, to correct for selection into it. One of
            them should be absent from the first stage. The default is no correction.
        tax_progressivity: `mu`, as a number or a column's name. Taxes leave `chi * Y ** (1 - mu)` of the
            couple's earnings Y. The default is the column `mu`, or else 0.
        tax_rate: the average rate of tax, as a number for all couples together or as a column's name. The
            default follows from the column `chi` if that goes with `mu`, and is otherwise 0.
        error_shares: the shares of the variances of log earnings, hours and wages that are measurement error.
            The default is the paper's 0.04, 0.23 and 0.13.
        error_scale: a factor on those shares. Every fit is repeated at 0.75, 0.9 and 1.1 times this.
        estimate_shares: estimate `pi`, `s` and `q` even if the panel has such columns.
        earnings_profile, spouse_earnings_profile: the regressors that predict each earner's future earnings,
            for human wealth, such as `"C(education) * poly(age, 3)"`. The default is a cubic in age.
        retirement_age: earner 1's last age at work, for human wealth.
        interest_rate: the real rate at which human wealth is discounted.
        fix: parameters and the values at which to hold them, such as `beta`, which is otherwise zero.
        free: `["beta"]` to estimate outside insurance.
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
        InputError: if the data lack a column, have too few waves, or have shares or taxes out of range.

    Example:
        >>> panel = hetinc.bps.simulate_panel(households=3_000)  # the true pass-through is 0.33
        >>> result = hetinc.bps.fit(panel)
        >>> 0.25 < result.estimates["pass_through_1"] < 0.4
        True
    """

__all__ = [
    "PRESETS",
    "Layout",
    "Parameters",
    "State",
    "fit",
    "moments",
    "problem",
    "simulate",
    "simulate_panel",
    "solve",
]
