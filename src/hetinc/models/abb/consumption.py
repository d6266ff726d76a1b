"""The response of consumption to the persistent component of income, by age and assets.

This is a second step, after the income process has been fitted. With eta the persistent component and eps the
transitory one, residual log consumption is modelled as a linear combination of the products::

    (1, eta, eta^2) x (1, eps) x (1, age) x (a quadratic in the normal score of the rank of assets)

plus an error. If income has a fixed effect zeta, then zeta joins the terms in eta and eps. These components
are not observed. But the mean of consumption given a household's incomes is linear in their posterior means,
which the filter gives, so the coefficients come from least squares on those.

The "normal score" of a rank is the standard normal quantile at that rank. The filter keeps its results in
arrays of ages by "lanes", columns that hold one household after another, and `slots` gives the place of each
row of the sample in those arrays.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.special

from hetinc.data.panel import Panel
from hetinc.data.ranks import quantiles, ranks_within
from hetinc.data.regression import regress
from hetinc.estimation.inference.optimum import Optimum
from hetinc.messages import Count, Message
from hetinc.models.abb import filtering, fixed_effect
from hetinc.models.abb.data import MIN_HOUSEHOLDS, IncomeSample
from hetinc.models.abb.filtering import Layout
from hetinc.models.abb.fixed_effect import FixedEffectLayout
from hetinc.models.abb.likelihood import delta_method_errors
from hetinc.models.abb.parameters import Parameters, hermite
from hetinc.runtime.programs import brief_program

ASSETS = ("wealth", "assets")  # the columns that are looked for, in this order
# The ranks of assets, and of age, at which the response is reported.
ASSET_RANKS = (0.1, 0.3, 0.5, 0.7, 0.9)
_AGE_RANKS = (0.1, 0.5, 0.9)
_NEGLIGIBLE = 1e-15  # a regressor whose sum of squares is below this share of the largest is set to zero
_posterior_powers = brief_program(filtering.posterior_powers)
_posterior_powers_with_zeta = brief_program(fixed_effect.posterior_powers)


@dataclass(frozen=True, eq=False)
class ConsumptionSample:
    """The rows of the income sample that also have consumption and, if the panel has that column, assets.

    Attributes:
        income_sample: the sample to which the income process is fitted.
        rows: the positions of the usable rows within it.
        log_consumption: residual log consumption in each of those rows.
        asset_rank: each row's rank of assets within its year, or None if there is no column of assets.
    """

    income_sample: IncomeSample
    rows: np.ndarray
    log_consumption: np.ndarray
    asset_rank: np.ndarray | None


def prepare_consumption(
    sample: IncomeSample, assets: str | None, first_stage: str | None
) -> tuple[ConsumptionSample | None, Panel]:
    """Take residuals of log consumption, and rank assets within each year.

    Args:
        sample: the rows to which the income process is fitted.
        assets: the column of assets, or None to use `wealth` or `assets` if there is one.
        first_stage: the formula of the regressors to remove from log consumption, or None for the default.

    Returns:
        The consumption sample, or None if too few households have the data; and the panel, with notes on what
        was done.
    """
    panel = sample.panel
    rows = sample.rows
    assets = assets or next((name for name in ASSETS if name in panel), None)
    wealth = np.zeros(len(rows)) if assets is None else panel.numbers(assets)[rows]
    if "log_consumption" not in panel:
        return None, panel
    seen = np.isfinite(panel["log_consumption"][rows] + wealth)
    if len(np.unique(sample.household[seen])) < MIN_HOUSEHOLDS:
        note = Message(
            "abb-no-consumption-response",
            "The response of consumption is not estimated: it needs {needed} for {minimum} households.",
            needed=f"consumption and {assets}" if assets else "consumption",
            minimum=MIN_HOUSEHOLDS,
        )
        return None, panel.changed(notes=[note])

    panel = panel.residual_logs(["consumption"], first_stage)
    log_consumption = panel["log_consumption"][rows]
    weight = sample.weight[sample.household]
    kept = np.flatnonzero(np.isfinite(log_consumption + wealth))
    if assets:
        ranks = ranks_within(panel["year"][rows][kept], wealth[kept], weight[kept])
        note = Message(
            "abb-consumption-sample-by-assets",
            "Consumption's response rests on {rows:,} rows, ranked by {assets}.",
            rows=Count(len(kept)),
            assets=assets,
        )
    else:
        ranks = None
        note = Message(
            "abb-consumption-sample", "Consumption's response rests on {rows:,} rows.", rows=Count(len(kept))
        )
    return ConsumptionSample(sample, kept, log_consumption[kept], ranks), panel.changed(notes=[note])


def consumption_response(consumption: ConsumptionSample, optimum: Optimum) -> pd.DataFrame:
    """Estimate the mean derivative of log consumption in eta: overall, and at set ages and ranks of assets.

    Standard errors are clustered by household. The variance due to the estimated income process is added, as
    if the two errors were independent.

    `optimum` is the fitted income process, with the covariance of its estimates.

    Returns:
        A table with the columns `age`, `assets` (a rank), `response` and `std_error`. Its first row is the
        mean over the whole sample, so its age and assets are NaN. Each other row averages over the components
        of income at one age and rank. `assets` is NaN throughout if the panel has no assets.
    """
    sample = consumption.income_sample
    rows = consumption.rows
    problem = optimum.problem
    household = sample.household[rows]
    age = sample.age[rows]
    income = sample.income[rows]
    weight = sample.weight[household]
    slots = tuple(index[rows] for index in sample.slots)
    reported_ages = np.unique(np.round(quantiles(age, weight, _AGE_RANKS))).astype(int)
    reported_ranks = [np.nan] if consumption.asset_rank is None else ASSET_RANKS
    cases = pd.MultiIndex.from_product([reported_ages, reported_ranks], names=["age", "assets"])

    def age_and_asset_terms(age: np.ndarray, rank: np.ndarray | None) -> np.ndarray:
        """Linear terms in age, in decades, times any quadratic in the normal score of the asset rank."""
        age_terms = np.column_stack(hermite((age - reported_ages.mean()) / 10, 1))
        if consumption.asset_rank is None or rank is None:
            return age_terms
        return _row_products(age_terms, np.column_stack(hermite(scipy.special.ndtri(rank), 2)))

    row_terms = age_and_asset_terms(age, consumption.asset_rank)
    weighted_row_terms = row_terms * (weight / weight.sum())[:, None]
    case_terms = age_and_asset_terms(
        cases.get_level_values("age").to_numpy(float), cases.get_level_values("assets").to_numpy(float)
    )

    def terms_and_gradients(parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """The terms in the components of income, and each response's gradient in the coefficients."""
        terms, eta_powers = _posterior_terms(parameters, problem.inputs, slots, income)
        # The derivative of eta**k is k * eta**(k - 1), and that lower power is in the column before.
        derivatives = np.roll(terms.T @ weighted_row_terms, 1, axis=0) * np.c_[eta_powers]
        overall = derivatives.reshape(1, -1)
        by_case = _row_products(derivatives[None, :, 0], case_terms)  # the first of `row_terms` is one
        return terms, np.r_[overall, by_case]

    terms, gradients = terms_and_gradients(problem.space.unpack(optimum.free))
    x = _row_products(terms, row_terms)
    # With sd_fixed near zero, the terms in zeta vanish, and what rounding leaves of them must not be fitted.
    squares = np.einsum("i,ij,ij->j", weight, x, x)
    x[:, squares < _NEGLIGIBLE * squares.max()] = 0
    fit = regress(consumption.log_consumption, x, weight)
    coefficients = fit.coefficients
    influence = fit.influence(household) @ gradients.T
    coefficients_by_row = row_terms @ coefficients.reshape(terms.shape[1], -1).T

    def responses_under(parameters: Parameters) -> np.ndarray:
        """The responses under a nearby income process, with the regression updated to first order."""
        terms, gradients = terms_and_gradients(parameters)
        fitted = np.einsum("ij,ij->i", terms, coefficients_by_row)
        weighted_residual = weight * (consumption.log_consumption - fitted)
        # The coefficients move by (X'WX)^-1 X'W times the new residuals. `fit.inverse` is the old (X'WX)^-1.
        return gradients @ (coefficients + fit.inverse @ (terms.T * weighted_residual @ row_terms).ravel())

    values = gradients @ coefficients
    errors = np.hypot(np.linalg.norm(influence, axis=0), delta_method_errors(responses_under, optimum))
    overall_row = pd.DataFrame(index=[0])
    table = pd.concat([overall_row, cases.to_frame(index=False)], ignore_index=True)
    return table.assign(response=values, std_error=errors)


def _posterior_terms(
    parameters: Parameters, layout: Layout, slots: tuple[np.ndarray, ...], income: np.ndarray
) -> tuple[np.ndarray, list[int]]:
    """Each row's posterior means of 1, eta and eta**2, of eps times each, and of any fixed effect.

    Returns:
        Those columns, and the power of eta in each.
    """
    if not isinstance(layout, FixedEffectLayout):
        powers = np.asarray(_posterior_powers(parameters, layout))[slots]
        # `powers` holds the means of eta**0 to eta**3, and eps = income - eta.
        times_eps = income[:, None] * powers[:, :3] - powers[:, 1:]
        return np.c_[powers[:, :3], times_eps], [0, 1, 2, 0, 1, 2]
    powers, times_zeta = np.asarray(_posterior_powers_with_zeta(parameters, layout))
    powers = powers[slots]
    times_zeta = times_zeta[slots]
    # Here eps = income - eta - zeta.
    times_eps = income[:, None] * powers[:, :3] - powers[:, 1:] - times_zeta[:, :3]
    return np.c_[powers[:, :3], times_eps, times_zeta[:, 0]], [0, 1, 2, 0, 1, 2, 0]


def _row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """In each row, the product of every column of `left` with every column of `right`."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(right), -1)
