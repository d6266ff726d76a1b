"""Closed forms from the web appendix of Blundell, Pistaferri and Preston (2008).

`closed_form` gives the instrumental-variable estimators of Appendix C, which are a check on the minimum
distance fit of `problem`. `self_insurance` gives the benchmark of Appendix B to compare estimates with.

`phi` and `psi` are the shares of a permanent and of a transitory income shock that pass through to
consumption, and `v_perm` and `v_tran` are the variances of those shocks. `v_xi` is the variance of other
shocks to consumption, `v_u` that of its measurement error, and `theta` holds the moving-average coefficients
of transitory income. In names such as `cy_lead`, y is income growth and c is consumption growth.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.models.bpp.data import GrowthMoments, Intervals, measure, prepare
from hetinc.models.bpp.model import MAX_MA_ORDER
from hetinc.numerics.sizes import require_size


class _Estimator(NamedTuple):
    """A parameter's `formula`, whose arguments are the sums of covariances that `sums` names."""

    sums: tuple[str, ...]
    formula: Callable[..., Array]


class _CovarianceSum(NamedTuple):
    """The quantity `scale * sum(cov(base[t], other[t + k]) for k in leads)`, where k counts waves."""

    base: str
    other: str
    leads: Sequence[int]
    scale: float


def closed_form(
    panel: Panel,
    *,
    ma: int = 0,
    by_year: bool = False,
    income_error_share: float = 0.0,
    first_stage: str | None = None,
) -> pd.DataFrame:
    """Estimate BPP's parameters by instrumental variables, as ratios of covariances, with no search.

    Let dy and dc be the growth of residual log income and consumption, and let W[t] be the sum of dy[t-1],
    dy[t] and dy[t+1], which shares only the permanent shock with dy[t] and dc[t]. With `ma=0`, the equations
    of Appendix C of Blundell, Pistaferri and Preston (2008) are::

        v_perm = E(dy[t] W[t])                              (C1)
        v_tran = -E(dy[t] dy[t+1])                          (C2)
        phi    = E(dc[t] W[t]) / E(dy[t] W[t])              (C3)
        psi    = E(dc[t] dy[t+1]) / E(dy[t] dy[t+1])        (C4)
        v_xi   = E(dc[t] (dc[t-1] + dc[t] + dc[t+1]))
                 - phi^2 v_perm - psi^2 v_tran              (C5)
        v_u    = -E(dc[t] dc[t+1])                          (C6)

    With `ma=q`, W[t] runs from t-q-1 to t+q+1, and the instrument for `psi` is dy[t+q+1]. Each expectation is
    averaged over the years that have all of a formula's terms. Variances are annual whatever the spacing of
    the waves, and standard errors are by the delta method, clustered by household.

    Args:
        panel: `id`, `year`, and `income` and `consumption` as levels, logs or residual growth.
        ma: the moving-average order of transitory income that the instruments allow for. If it is positive,
            `v_tran` and `v_xi` depend on `theta` and are left out.
        by_year: give an estimate for each year that has the leads and lags, in place of pooled ones.
        income_error_share: measurement error's share of the measured transitory variance. If income has any
            error, the default of zero gives a lower bound on `psi` and an upper bound on `v_xi`.
        first_stage: the regressors to remove from the logs, as in `fit`.

    Returns:
        A table with the columns `estimate` and `std_error`, and rows such as `phi`, or `phi[1985]` by year.

    Raises:
        InputError: if an option is out of range, or no household has growth in consecutive waves.
    """
    require_size("ma", ma, 0, MAX_MA_ORDER)
    if not 0 <= income_error_share < 1 or (ma and income_error_share):
        raise InputError("income_error_share is from 0 up to but not including 1, and needs ma = 0.")
    return iv_estimates(measure(prepare(panel, first_stage)), ma, by_year, income_error_share)


def iv_estimates(growth: GrowthMoments, ma: int, by_year: bool, error_share: float) -> pd.DataFrame:
    """Compute the table of `closed_form` from covariances that are already measured.

    An estimate is f(A m), where m holds the moments, A averages them into sums of covariances, and f is the
    parameter's formula. Its variance is g' V g, where g is its gradient in m and V is the covariance of m.

    Args:
        growth: the data moments.
        ma: the moving-average order of transitory income that the instruments allow for.
        by_year: give an estimate for each year, in place of pooled ones.
        error_share: measurement error's share of the measured transitory variance of income.
    """
    coefficients = _coefficients_of_sums(growth, ma)
    all_years = [end for _, end in growth.income]
    years_by_suffix = {f"[{year}]": [year] for year in all_years} if by_year else {"": all_years}
    data_moments = np.nan_to_num(growth.moments.values)  # a missing moment has a coefficient of zero
    rows = {}
    for suffix, years in years_by_suffix.items():
        for name, (sums, formula) in _estimators(error_share, ma).items():
            usable = [year for year in years if all((term, year) in coefficients for term in sums)]
            if not usable:
                continue
            averaging = np.array(
                [np.mean([coefficients[term, year] for year in usable], axis=0) for term in sums]
            )
            with_gradient = jax.value_and_grad(lambda terms, formula=formula: formula(*terms))
            estimate, gradient_in_sums = with_gradient(averaging @ data_moments)
            gradient = np.asarray(gradient_in_sums) @ averaging
            std_error = np.sqrt(gradient @ growth.moments.covariance @ gradient)
            rows[name + suffix] = (float(estimate), std_error)
    if not rows:
        raise InputError("The closed forms need growth in consecutive waves, and these data have none.")
    return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "std_error"]).rename_axis("name")


def _estimators(error_share: float, ma: int) -> dict[str, _Estimator]:
    """Return each parameter's estimator, as a function of the sums that `_covariance_sums` defines."""
    true_share = 1 - error_share  # of the measured transitory variance

    def v_xi(cc_window: Array, cy_window: Array, yy_window: Array, cy_lead: Array, yy_lead: Array) -> Array:
        due_to_permanent = cy_window**2 / yy_window  # phi^2 v_perm
        due_to_transitory = -(cy_lead**2) / yy_lead / true_share  # psi^2 v_tran
        return cc_window - due_to_permanent - due_to_transitory

    estimators = {
        "phi": _Estimator(("cy_window", "yy_window"), lambda cy, yy: cy / yy),  # (C3)
        "psi": _Estimator(("cy_lead", "yy_lead"), lambda cy, yy: cy / yy / true_share),  # (C4)
        "v_perm": _Estimator(("yy_window",), lambda yy: yy),  # (C1)
        "v_u": _Estimator(("cc_lead",), lambda cc: -cc),  # (C6)
    }
    if ma == 0:
        estimators["v_tran"] = _Estimator(("yy_lead",), lambda yy: -yy * true_share)  # (C2)
        estimators["v_xi"] = _Estimator(
            ("cc_window", "cy_window", "yy_window", "cy_lead", "yy_lead"), v_xi
        )  # (C5)
    return estimators


def _covariance_sums(ma: int, span: int) -> dict[str, _CovarianceSum]:
    """Define the sums of covariances that the estimators use, for growth over `span` years.

    A "window" sums covariances over leads and lags, which isolates permanent shocks. A "lead" is the
    covariance with one later growth rate, which isolates a transitory shock or measurement error.
    """
    window = range(-ma - 1, ma + 2)  # wide enough that the transitory shocks in dy[t] cancel
    per_year = 1 / span  # growth over several years holds that many permanent shocks
    return {
        "yy_window": _CovarianceSum("dy", "dy", window, per_year),
        "cy_window": _CovarianceSum("dc", "dy", window, per_year),
        "cc_window": _CovarianceSum("dc", "dc", [-1, 0, 1], per_year),
        "yy_lead": _CovarianceSum("dy", "dy", [ma + 1], 1.0),
        "cy_lead": _CovarianceSum("dc", "dy", [ma + 1], 1.0),
        "cc_lead": _CovarianceSum("dc", "dc", [1], 1.0),
    }


def _coefficients_of_sums(growth: GrowthMoments, ma: int) -> dict[tuple[str, int], np.ndarray]:
    """Map a sum's name and a year to the vector whose product with the data moments gives that sum.

    A year in which any of the sum's terms is missing has no entry.
    """
    rates = [("dy", interval) for interval in growth.income]
    rates += [("dc", interval) for interval in growth.consumption]
    position = {rate: number for number, rate in enumerate(rates)}
    moment_count = len(growth.moments.values)
    # The number of the moment that is the covariance of each pair of growth rates.
    moment_number = np.zeros((len(rates), len(rates)), dtype=int)
    moment_number[np.triu_indices(len(rates))] = np.arange(moment_count)
    moment_number = np.maximum(moment_number, moment_number.T)

    coefficients = {}
    for (start, end), at_lead in _adjoining_intervals(growth.income, ma + 1).items():
        for name, (base, other, leads, scale) in _covariance_sums(ma, end - start).items():
            if any(lead not in at_lead for lead in leads):
                continue
            base_rate = (base, (start, end))
            other_rates = [(other, at_lead[lead]) for lead in leads]
            if any(rate not in position for rate in [base_rate, *other_rates]):
                continue
            terms = moment_number[position[base_rate], [position[rate] for rate in other_rates]]
            if growth.moments.used[terms].all():
                coefficients[name, end] = scale * np.bincount(terms, minlength=moment_count)
    return coefficients


def _adjoining_intervals(
    intervals: Intervals, waves: int
) -> dict[tuple[int, int], dict[int, tuple[int, int]]]:
    """For each interval, map k to the interval k waves later, for k from `-waves` to `waves`.

    A lead or lag is left out unless the intervals up to it join end to start, with no gap.
    """
    starting_in = {start: (start, end) for start, end in intervals}
    following = {(start, end): starting_in[end] for start, end in intervals if end in starting_in}
    preceding = {after: before for before, after in following.items()}
    adjoining = {}
    for interval in intervals:
        at_lead = {0: interval}
        for k in range(waves):
            if at_lead.get(k) in following:
                at_lead[k + 1] = following[at_lead[k]]
            if at_lead.get(-k) in preceding:
                at_lead[-k - 1] = preceding[at_lead[-k]]
        adjoining[interval] = at_lead
    return adjoining


def self_insurance(
    wealth_to_income: Float[ArrayLike, "..."],
    years_to_retirement: Float[ArrayLike, "..."],
    interest_rate: Float[ArrayLike, "..."] = 0.03,
    theta: Float[ArrayLike, "*lags"] = 0.0,
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Compute the `phi` and `psi` of a household whose only insurance is its own saving.

    This is equation (B5) of Blundell, Pistaferri and Preston (2008), for a flat income profile and no income
    in retirement. With interest rate r, n years of work left, and wealth A in years of income::

        H   = 1 + 1/(1+r) + ... + 1/(1+r)^(n-1)                       human wealth
        phi = H / (H + A)
        psi = (1 + theta_1/(1+r) + theta_2/(1+r)^2 + ...) / (H + A)

    Lags of `theta` that fall after retirement are left out. Estimates below these values point to insurance
    beyond saving. The first three arguments may be arrays, which broadcast.

    Args:
        wealth_to_income: A, financial wealth over annual income.
        years_to_retirement: n, counting the present year.
        interest_rate: r, real and annual.
        theta: the moving-average coefficients of transitory income, by lag.

    Returns:
        `phi` and `psi`: the responses of log consumption to a permanent and to a transitory shock.

    Example:
        >>> phi, psi = hetinc.bpp.self_insurance(5.0, 20, interest_rate=0.0)
        >>> round(float(phi), 2), round(float(psi), 2)
        (0.8, 0.04)
    """
    log_rate = jnp.log1p(interest_rate)
    # The geometric sum is 0/0 at a rate of zero. A stand-in there keeps NaN out of the derivatives.
    nonzero_rate = jnp.where(log_rate == 0, 1.0, log_rate)
    geometric_sum = jnp.expm1(-nonzero_rate * years_to_retirement) / jnp.expm1(-nonzero_rate)
    human_wealth = jnp.where(log_rate == 0, years_to_retirement, geometric_sum)
    total_wealth = human_wealth + wealth_to_income
    later_payments = sum(
        coefficient * jnp.exp(-lag * log_rate) * jnp.less(lag, years_to_retirement)
        for lag, coefficient in enumerate(jnp.atleast_1d(theta), 1)
    )
    return human_wealth / total_wealth, (1 + later_payments) / total_wealth
