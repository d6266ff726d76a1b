"""Fill in the missing leads and lags that the auxiliary regressions need.

A household is seen at only some ages, but the regressors span its whole working life. The filled-in values
serve only as regressors, never as outcomes. They need not be accurate, since simulated panels are filled in
by the same rule. They must be differentiable, so the paper's ranks (its footnote 31) are smoothed here.

A *cell* is one household at one age. `pattern.cells` lists those that have an income, in chunks of equal
length. `stored_first(f, *tables)` is `f(*tables)`, with the tables kept in memory for speed.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from hetinc.models.guvenen_smith.survey_pattern import Matrix, SurveyPattern
from hetinc.numerics import Cell, Grid, multilinear, smooth_indicator
from hetinc.numerics.fusion import stored_first
from hetinc.numerics.grids import take
from hetinc.numerics.interpolation import interpolate_rows, take_from_rows

_LOG_GRID = Grid(-4.0, 4.0, 321)  # of centred logs, on which each age's distribution function is tabulated
_RANK_GRID = Grid(0.005, 0.995, 100)  # on which its inverse is tabulated
_TILT = 1e-6  # a slope added to the distribution function, which makes it strictly rising and so invertible


def fill_missing(
    logs: Matrix, weights: Matrix, row_weights: Float[Array, "chunks rows"], pattern: SurveyPattern
) -> Float[Array, "padded_ages households"]:
    """Fill in one variable's missing cells, and add the ages beyond each end that leads and lags reach.

    A missing cell takes either the household's mean over its observed ages, or that age's quantile at the
    household's mean rank. The added ages repeat what would be filled in at the first or the last age.

    Args:
        logs: log income or log consumption, centred.
        weights: that variable's weight in each cell, which is zero where it is missing.
        row_weights: the weight of each of `pattern.cells` in the distribution from which ranks are taken.
        pattern: gives the method, its bandwidth, and the spacing of the waves.

    Returns:
        The filled-in matrix, with two waves' worth of extra rows at the top and at the bottom.
    """
    if pattern.fill == "rank":
        positions = jnp.ravel(pattern.cells.position)
        observed_weights = row_weights.ravel() * (take(weights.ravel(), positions) > 0)
        guess = quantile_at_mean_rank(logs, positions, observed_weights, pattern.bandwidth)
    else:
        guess = jnp.broadcast_to(weighted_mean(logs, 1.0 * (weights > 0), axis=0), logs.shape)
    before = jnp.tile(guess[:1], (2 * pattern.spacing, 1))
    after = jnp.tile(guess[-1:], (2 * pattern.spacing, 1))
    return jnp.concatenate([before, jnp.where(weights > 0, logs, guess), after])


def weighted_mean(values: Array, weights: Array, axis: int) -> Array:
    """Average along one axis, which is kept with length 1. The mean is zero where all weights are."""
    total = weights.sum(axis, keepdims=True)
    return (values * weights).sum(axis, keepdims=True) / jnp.where(total > 0, total, 1)


def quantile_at_mean_rank(
    logs: Matrix, positions: Int[Array, " cells"], weights: Float[Array, " cells"], bandwidth: ArrayLike
) -> Matrix:
    """Predict each household's value at every age, from its mean rank over the ages at which it is seen.

    With F[a] the smoothed distribution function at age a, household i's prediction at age a is::

        F[a]^-1( mean over its observed ages b of F[b](logs[b, i]) ).

    Args:
        logs: the centred values. Those beyond 4 in size count as 4.
        positions: the index of each observed cell in the flattened `logs`.
        weights: each of those cells' weight in its age's distribution. A cell of weight zero is ignored.
        bandwidth: how far the distribution function is smoothed, in logs.
    """
    ages, households = logs.shape
    observed = weights > 0

    # A histogram for each age, in which a cell's weight is split between its two nearest grid points.
    left, right_share = _LOG_GRID.locate(take(logs.ravel(), positions)).clamped()
    left += _LOG_GRID.size * (positions // households)  # now an index among all ages' grid points
    mass = jnp.zeros(ages * _LOG_GRID.size)
    mass = mass.at[left].add(weights * (1 - right_share))
    mass = mass.at[left + 1].add(weights * right_share)
    mass = mass.reshape(ages, -1)
    mass += mass.sum(0, keepdims=True) / observed.sum()  # one pooled observation, for ages with no other

    mass_below = mass @ smooth_indicator(_LOG_GRID.points[None] - _LOG_GRID.points[:, None], bandwidth)
    cdf = mass_below / mass.sum(1, keepdims=True) + _TILT * _LOG_GRID.points[None]

    ranks = stored_first(lambda cdf: observed * multilinear(cdf.ravel(), [Cell(left, right_share)]), cdf)
    household = positions % households
    rank_sum = jnp.zeros(households).at[household].add(ranks)
    ages_seen = jnp.zeros(households).at[household].add(1.0 * observed)
    mean_rank = rank_sum / jnp.maximum(ages_seen, 1)

    quantiles = interpolate_rows(_RANK_GRID.points[None], cdf, _LOG_GRID.points[None])
    return stored_first(_quantiles_at, quantiles, mean_rank)


def _quantiles_at(quantiles: Float[Array, "ages ranks"], ranks: Float[Array, " households"]) -> Matrix:
    """Interpolate each age's table of quantiles linearly, at each household's rank."""
    left, weight = _RANK_GRID.locate(ranks[None]).clamped()
    return (1 - weight) * take_from_rows(quantiles, left) + weight * take_from_rows(quantiles, left + 1)
