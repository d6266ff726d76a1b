"""The first stage for wealth: its distribution on entering work, and its 75th percentile at retirement.

`first_stage` calls these. Both estimators take wealth in mean annualised wages, and give None if the panel
has too few rows for them.

The mean annualised wage is the mean hourly wage times the most hours that one could work in a year. A
*period* is a year of working life, counted from zero at 3 years of experience.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Bool, Float

from hetinc.data.influence import Estimate, FirstStageEstimate, column_means, linear_field
from hetinc.data.panel import Panel
from hetinc.models.kaplan.model import WEALTH_QUANTILE
from hetinc.models.kaplan.parameters import AGE_AT_ENTRY, NEAREST_OBSERVED_PERIOD, RETIREMENT_AGE
from hetinc.models.kaplan.profiles import period_of

ByRow = Float[np.ndarray, " rows"]

_FEWEST_ROWS = 100
_YOUNG_PERIODS = 3  # experience 3 to 5
_YEARS_AROUND_RETIREMENT = 6
_NARROWEST_SPAN_OF_AGES = 3  # in years, for the regression on age to have a slope
_LARGEST_CORRELATION = 0.95


class _InitialWealthMeans(NamedTuple):
    """The sample means, among the young, from which the distribution of initial wealth follows."""

    share_debt: float
    share_assets: float
    log_debt: float
    squared_log_debt: float
    log_assets: float
    squared_log_assets: float
    score_times_wage: float


def mean_wage_of_year(panel: Panel, used: Bool[np.ndarray, " rows"]) -> ByRow:
    """For each row, the mean hourly wage of the `used` rows in its calendar year, or NaN if there are none.

    Rows are reweighted so that, over the whole sample, each year of experience counts equally, as it does in
    the model. Experience 38 also stands for 39 and 40.
    """
    period = np.where(used, period_of(panel), 0)
    year = panel["year"] - panel.years[0]
    weight = used * panel.weight
    weight_of_period = np.maximum(np.bincount(period, weight), 1e-300)
    weight = weight / weight_of_period[period]
    weight *= np.bincount(NEAREST_OBSERVED_PERIOD)[period]

    weight_of_year = np.bincount(year, weight)
    wages_of_year = np.bincount(year, weight * np.where(used, panel["wage"], 0))
    mean_wage = wages_of_year / np.where(weight_of_year > 0, weight_of_year, np.nan)
    return mean_wage[year]


def estimate_initial_wealth(
    panel: Panel, wealth: ByRow, wage_residuals: ByRow, v_alpha: float
) -> FirstStageEstimate | None:
    """Estimate the distribution of initial wealth (the `a0_` fields of `Parameters`) from young households.

    The sample is experience 3. If that has too few rows, it widens as far as experience 5, the paper's
    window. The shares with debts and with assets, and the moments of their logs, are sample means. The
    correlation with the fixed effect in wages is

        E[s * wage residual] / (sqrt(v_alpha) * E[s^2]),

    where s is the normal score of a household's rank in wealth. E[s^2] is below 1 if ranks are tied.

    Args:
        wealth: for each row, in mean annualised wages.
        wage_residuals: log wages, less their mean profile and the controls.
        v_alpha: the variance of the fixed effect in log wages.

    Returns:
        The estimate, or None if there are fewer than 100 young rows with wealth and a wage.
    """
    period = period_of(panel)
    for last_period in range(_YOUNG_PERIODS):
        young = np.isfinite(wealth + wage_residuals) & (period <= last_period)
        if young.sum() >= _FEWEST_ROWS:
            break
    else:
        return None

    log_size = np.log(np.where(young & (wealth != 0), np.abs(wealth), np.nan))
    log_debt = np.where(wealth < 0, log_size, np.nan)
    log_assets = np.where(wealth > 0, log_size, np.nan)
    score = _normal_scores(wealth, young)
    # In the order of `_InitialWealthMeans`. Each column is averaged over the rows where it is not NaN.
    columns = np.column_stack(
        [wealth < 0, wealth > 0, log_debt, log_debt**2, log_assets, log_assets**2, score * wage_residuals]
    )
    means = column_means(panel, np.where(young[:, None], columns, np.nan))
    correlation_scale = np.sqrt(max(v_alpha, 1e-6)) * max(np.mean(score[young] ** 2), 1e-6)
    return FirstStageEstimate(means, partial(_initial_wealth_fields, correlation_scale))


def _normal_scores(wealth: ByRow, young: Bool[np.ndarray, " rows"]) -> ByRow:
    """The mean of a standard normal over the ranks that each `young` row's wealth spans. Others are NaN.

    Between the ranks a and b that mean is (pdf(ppf(a)) - pdf(ppf(b))) / (b - a). Tied households, such as
    those with no wealth, span many ranks and share one score.
    """
    ordered = np.sort(wealth[young])
    lowest_rank = np.searchsorted(ordered, wealth, "left") / len(ordered)
    highest_rank = np.searchsorted(ordered, wealth, "right") / len(ordered)
    quantiles = scipy.special.ndtri([lowest_rank, highest_rank])
    density_at_lowest, density_at_highest = np.exp(-(quantiles**2) / 2) / np.sqrt(2 * np.pi)
    return (density_at_lowest - density_at_highest) / np.where(young, highest_rank - lowest_rank, np.nan)


def _initial_wealth_fields(correlation_scale: float, values: np.ndarray) -> dict[str, float]:
    """Turn the `values` of `_InitialWealthMeans` into fields of `Parameters`, within their valid ranges."""
    means = _InitialWealthMeans(*values)
    correlation = means.score_times_wage / correlation_scale
    return {
        "a0_share_debt": means.share_debt,
        "a0_share_assets": min(means.share_assets, 1 - means.share_debt),
        "a0_mean_log_debt": means.log_debt,
        "a0_sd_log_debt": np.sqrt(max(means.squared_log_debt - means.log_debt**2, 0)),
        "a0_mean_log_assets": means.log_assets,
        "a0_sd_log_assets": np.sqrt(max(means.squared_log_assets - means.log_assets**2, 0)),
        "a0_correlation": np.clip(correlation, -_LARGEST_CORRELATION, _LARGEST_CORRELATION),
    }


def estimate_retirement_wealth(panel: Panel, wealth: ByRow) -> FirstStageEstimate | None:
    """Estimate the 75th percentile of wealth at age 60, the target for the discount factor `beta`.

    It is the intercept of a quantile regression on age less 60, among those aged 54 to 66. The regressor is
    not experience because, in a sample that stops at 60, only men with little schooling reach 40 years of it.
    The loss is smoothed, so that the estimate has an influence function. For a residual u, the quantile q
    and a bandwidth b,

        loss(u) = q u + b log(1 + exp(-u / b)).

    Args:
        wealth: for each row, in mean annualised wages.

    Returns:
        The estimate. It is None if those ages have fewer than 100 rows or span under 3 years, or if their
        percentile is not positive.
    """
    age = panel["age"] if "age" in panel else panel["experience"] + AGE_AT_ENTRY
    years_past_retirement = age - RETIREMENT_AGE
    near = np.isfinite(wealth) & (np.abs(years_past_retirement) <= _YEARS_AROUND_RETIREMENT)
    if near.sum() < _FEWEST_ROWS or np.ptp(years_past_retirement[near]) < _NARROWEST_SPAN_OF_AGES:
        return None
    pooled_quantile = np.quantile(wealth[near], WEALTH_QUANTILE)
    if pooled_quantile <= 0:
        return None

    x = np.c_[np.ones(near.sum()), years_past_retirement[near]]
    y = wealth[near]
    weight = panel.weight[near] / panel.weight[near].sum()
    bandwidth = pooled_quantile / 4 * near.sum() ** -0.2  # shrinks at the usual rate for a kernel, n^(-1/5)

    def smoothly_below(coefficients: np.ndarray) -> Float[np.ndarray, " near"]:
        """A smooth indicator of the rows whose wealth is below the fitted line."""
        return scipy.special.expit((x @ coefficients - y) / bandwidth)

    def scores(coefficients: np.ndarray) -> Float[np.ndarray, "near 2"]:
        """Each row's part in minus the gradient of the loss."""
        return x * (weight * (WEALTH_QUANTILE - smoothly_below(coefficients)))[:, None]

    def loss(coefficients: np.ndarray) -> float:
        residual = y - x @ coefficients
        return weight @ (WEALTH_QUANTILE * residual + bandwidth * np.logaddexp(0, -residual / bandwidth))

    def gradient(coefficients: np.ndarray) -> np.ndarray:
        return -scores(coefficients).sum(0)

    coefficients = scipy.optimize.minimize(loss, [pooled_quantile, 0], jac=gradient, tol=1e-10).x
    below = smoothly_below(coefficients)
    hessian = x.T @ (x * (weight * below * (1 - below) / bandwidth)[:, None])
    # The intercept's influence function is each household's summed scores times the inverse Hessian.
    all_scores = np.zeros((len(panel), 2))
    all_scores[near] = scores(coefficients)
    intercept = Estimate.of_rows(coefficients[:1], panel, all_scores, np.linalg.inv(hessian)[:, :1])
    return FirstStageEstimate(intercept, partial(linear_field, "retirement_wealth", np.ones(1)))
