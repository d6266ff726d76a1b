"""The auxiliary model: the statistics that are computed alike on the real and on every simulated panel.

In each age group there are two regressions, the paper's (23) and (22). With y and c the logs of income and
consumption::

    y[t] on a constant, y[t-1], y[t+1], y[t-2], y[t+2], and the mean and growth of past and of future y;
    c[t] on all of those, y[t], c[t-1], c[t+1], c[t-2] and c[t+2].

The paper leaves y[t] out of the second, and lets the two residuals be correlated. The recursive form here
holds the same information, and auxiliary_table.py converts it back.

A lead or lag of one is one wave of the survey. A *cell* is one household at one age. Those with an income are
the rows of the regressions, and are held in *chunks* of equal length. A chunk's cells lie in one age group,
and all have consumption or all lack it. `cells.membership` marks the chunks that each regression uses.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hetinc.estimation.problems.indirect import AuxiliaryEstimates, cross_products, regression_from_products
from hetinc.models.guvenen_smith.filling import fill_missing, weighted_mean
from hetinc.models.guvenen_smith.survey_pattern import INCOME_REGRESSORS, Matrix, SurveyPattern, SurveySample
from hetinc.numerics import smooth_quantile
from hetinc.numerics.fusion import stored_first
from hetinc.numerics.grids import take

_INCOME_COLUMN = len(INCOME_REGRESSORS)  # y[t] comes straight after its own regressors
_LEADS_AND_LAGS = np.array([-1, 1, -2, 2])  # in waves, in the order of the regressors
_DISTANT_WAVES = 3  # the past ends this many waves before t, and the future starts as many after


def estimate_auxiliary(
    sample: SurveySample, household_weights: Float[Array, " households"]
) -> AuxiliaryEstimates:
    """Estimate the auxiliary model on one panel, by weighted least squares.

    Mean log income by age is first subtracted from both log income and log consumption. So consumption keeps
    its age profile relative to that of income.

    Args:
        sample: the panel's values, and the pattern in which they are observed.
        household_weights: multiply the sampling weights. They are all 1: the derivative with respect to them
            is the influence function.

    Returns:
        For each age group in turn, the income regression and then any consumption regression. The extra
        moments are, if the pattern asks for them, the median of wealth over income, and the log of the
        standard deviation of log income in each age group.
    """
    values, pattern = sample
    cells = pattern.cells
    positions = jnp.asarray(cells.position)
    household = positions % len(household_weights)
    root_weights = take(jnp.sqrt(household_weights), household) * cells.root_weight

    filled = _centred_and_filled(sample, household_weights, root_weights**2)
    chunk_products = _products_by_chunk(filled, root_weights, pattern)
    # Each has a matrix for every age group: over the cells with an income, and over those with consumption.
    income_products, consumption_products = jnp.tensordot(cells.membership, chunk_products, 1)

    equations = [income_products[:, : _INCOME_COLUMN + 1, : _INCOME_COLUMN + 1]]
    if not pattern.income_only:
        equations.append(consumption_products)
    # The first column is the constant, so the sum of its squares is the sum of the weights.
    fits = [jax.vmap(regression_from_products)(products, products[:, 0, 0]) for products in equations]
    regressions = []
    for group in range(len(income_products)):
        regressions += [jax.tree.map(lambda x, group=group: x[group], fit) for fit in fits]

    extra = [jnp.zeros(0)]
    if pattern.matches_wealth:
        ratio = take(values.wealth_ratio.ravel(), positions)
        has_wealth = take(pattern.weights.wealth_ratio.ravel(), positions) > 0
        weights = has_wealth * root_weights**2
        extra.append(smooth_quantile(ratio, 0.5, bandwidth=pattern.bandwidth, weights=weights)[None])
    if pattern.matches_dispersion:
        income_variance = income_products[:, _INCOME_COLUMN, _INCOME_COLUMN] / income_products[:, 0, 0]
        extra.append(jnp.log(income_variance) / 2)
    return AuxiliaryEstimates(regressions, jnp.concatenate(extra))


def _centred_and_filled(
    sample: SurveySample, household_weights: Array, row_weights: Array
) -> list[Float[Array, "padded_ages households"]]:
    """Subtract mean income by age from log income and any log consumption, and fill in missing cells."""
    values, pattern = sample
    mean_by_age = weighted_mean(values.income, pattern.weights.income * household_weights[None], axis=1)
    logs = [values.income - mean_by_age]
    weights = [pattern.weights.income]
    if not pattern.income_only:
        logs.append(values.consumption - mean_by_age - pattern.consumption_level)
        weights.append(pattern.weights.consumption)

    return [fill_missing(*variable, row_weights, pattern) for variable in zip(logs, weights, strict=True)]


def _products_by_chunk(
    filled: list[Float[Array, "padded_ages households"]], root_weights: Array, pattern: SurveyPattern
) -> Float[Array, "chunks k k"]:
    """Compute the weighted cross-products of the regressions' columns within each chunk of cells.

    The columns are `CONSUMPTION_REGRESSORS` and then c[t] or, with income alone, `INCOME_REGRESSORS` and
    then y[t]. To fetch them all in one look-up, their sources are stacked into one table, with a column for
    each household. Every regressor of a cell then lies a fixed number of rows below the cell's own position.
    """
    ages, households = pattern.weights.income.shape
    padding = 2 * pattern.spacing
    income, *consumption = filled  # the list is empty with income alone
    distant = _past_and_future(income[padding:-padding], _DISTANT_WAVES * pattern.spacing)
    table = jnp.concatenate([income, *distant, *consumption, jnp.ones_like(income[:ages])])

    # The row of the table that holds each column's value for the youngest age.
    constant_row = len(table) - ages
    neighbour_rows = padding + pattern.spacing * _LEADS_AND_LAGS
    distant_rows = len(income) + ages * np.arange(len(distant))
    first_rows = np.r_[constant_row, neighbour_rows, distant_rows, padding]
    if consumption:
        consumption_start = len(income) + len(distant) * ages
        first_rows = np.r_[first_rows, consumption_start + neighbour_rows, consumption_start + padding]
    offsets = (households * first_rows).astype(np.int32)[None, :, None]

    def weighted_columns(table: Array) -> Float[Array, "chunks k rows"]:
        return take(table.ravel(), pattern.cells.position[:, None] + offsets) * root_weights[:, None]

    return cross_products(stored_first(weighted_columns, table))


def _past_and_future(income: Matrix, gap: int) -> list[Matrix]:
    """Summarise each household's distant past and distant future of log income, as seen from every age.

    The past runs from the first age to `gap` years ago, and the future from `gap` years ahead to the last
    age. Near an end of life, the span shrinks to that end's one age.

    Returns:
        The past mean, the future mean, the past mean yearly growth and the future mean yearly growth.
    """
    age = np.arange(len(income))
    last_age = age[-1]
    cumulative = jnp.dot(np.tri(len(income)), income)
    past_end = np.maximum(age - gap, 0)
    future_start = np.minimum(age + gap, last_age)
    past_span = past_end[:, None]
    future_span = last_age - future_start[:, None]

    past_mean = cumulative[past_end] / (past_span + 1)
    future_mean = (cumulative[-1:] - (cumulative - income)[future_start]) / (future_span + 1)
    past_growth = (income[past_end] - income[:1]) / np.maximum(past_span, 1)
    future_growth = (income[-1:] - income[future_start]) / np.maximum(future_span, 1)
    return [past_mean, future_mean, past_growth, future_growth]
