"""The auxiliary model (22)-(23), computed alike on real and simulated panels of ages by households."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hetinc.estimation.problems.indirect import Auxiliary, cross_products, regress
from hetinc.models.guvenen_smith.survey_pattern import INCOME, Matrix, ObservedLogs, SurveyPattern
from hetinc.numerics import Cell, Grid, multilinear, smooth_indicator, smooth_quantile
from hetinc.numerics.fusion import stored_first
from hetinc.numerics.grids import take
from hetinc.numerics.interpolation import interpolate_rows, take_from_rows

_LOGS, _RANKS = Grid(-4.0, 4.0, 321), Grid(0.005, 0.995, 100)


def auxiliary(
    data: tuple[ObservedLogs, SurveyPattern], household_weights: Float[Array, " households"]
) -> Auxiliary:
    """Both regressions in each age group, the median of wealth over income, and income's dispersion.

    Mean income by age is taken from income and consumption alike, so consumption keeps its own profile.
    """
    sample, design = data
    rows, seen = design.rows, design.seen
    root_weights = rows.root_weight * take(jnp.sqrt(household_weights), rows.cell % len(household_weights))
    profile = _mean(sample.income, seen.income * household_weights[None], 1)
    logs = [
        (sample.income - profile, seen.income),
        (sample.consumption - profile - design.level, seen.consumption),
    ]
    stacked = [jnp.stack(x) for x in zip(*logs[: 1 if design.income_only else 2], strict=True)]
    filled = jax.lax.map(lambda log: _filled(log[0], log[1], root_weights**2, design), stacked)
    products = _products(filled, root_weights, design)
    income, both = jnp.tensordot(rows.members, products, 1)
    equations = [income[:, : len(INCOME) + 1, : len(INCOME) + 1], both][: len(filled)]
    fitted = [jax.vmap(regress)(products, products[:, 0, 0]) for products in equations]
    regressions = [
        jax.tree.map(lambda x, group=group: x[group], equation)
        for group in range(len(income))
        for equation in fitted
    ]
    extra = [jnp.zeros(0)]
    if design.wealth:
        ratio, known = (take(x.ravel(), rows.cell) for x in (sample.wealth_ratio, seen.wealth_ratio))
        weight = (known > 0) * root_weights**2
        extra.append(smooth_quantile(ratio, 0.5, bandwidth=design.bandwidth, weights=weight)[None])
    if design.dispersion:
        extra.append(jnp.log(income[:, len(INCOME), len(INCOME)] / income[:, 0, 0]) / 2)
    return Auxiliary(regressions, jnp.concatenate(extra))


def _products(filled: Array, root_weights: Array, design: SurveyPattern) -> Float[Array, "chunks k k"]:
    """Of the terms of `CONSUMPTION` and then consumption, or of those of `INCOME` and then income."""
    (ages, households), step, (y, *c) = design.seen.income.shape, design.spacing, filled
    table = jnp.concatenate([y, *_distant(y[2 * step : -2 * step], 3 * step), *c, jnp.ones_like(y[:ages])])
    neighbours, now = step * np.array([1, 3, 0, 4]), 2 * step
    shifts = np.r_[len(table) - ages, neighbours, len(y) + ages * np.arange(4), now]
    if c:
        shifts = np.r_[shifts, len(y) + 4 * ages + np.r_[neighbours, now]]
    offsets = (households * shifts).astype(np.int32)[None, :, None]

    def columns(table: Array) -> Array:
        return take(table.ravel(), design.rows.cell[:, None] + offsets) * root_weights[:, None]

    return cross_products(stored_first(columns, table))


def _mean(x: Array, weights: Array, axis: int) -> Array:
    total = weights.sum(axis, keepdims=True)
    return (x * weights).sum(axis, keepdims=True) / jnp.where(total > 0, total, 1)


def _at_mean_rank(x: Matrix, cells: Array, weights: Array, bandwidth: Array) -> Matrix:
    """Each age's quantile at the household's mean rank, from a smoothed distribution at that age.

    `cells` are positions in the flat `x`, and those of weight zero do not count.
    """
    (ages, households), counted = x.shape, weights > 0
    left, share = _LOGS.locate(take(x.ravel(), cells)).clamped()
    left += _LOGS.size * (cells // households)
    mass = jnp.zeros(ages * _LOGS.size).at[left].add(weights * (1 - share)).at[left + 1].add(weights * share)
    mass = mass.reshape(ages, -1)
    mass += mass.sum(0, keepdims=True) / counted.sum()  # one pooled observation, for ages with no other
    below = mass @ smooth_indicator(_LOGS.points[None] - _LOGS.points[:, None], bandwidth)
    below = below / mass.sum(1, keepdims=True) + 1e-6 * _LOGS.points[None]  # strictly rising, so invertible
    ranks = stored_first(lambda below: counted * multilinear(below.ravel(), [Cell(left, share)]), below)
    total, count = (jnp.zeros(households).at[cells % households].add(v) for v in (ranks, 1.0 * counted))
    quantiles = interpolate_rows(_RANKS.points[None], below, _LOGS.points[None])

    def at_ranks(quantiles: Array, ranks: Array) -> Matrix:
        left, weight = _RANKS.locate(ranks[None]).clamped()
        return (1 - weight) * take_from_rows(quantiles, left) + weight * take_from_rows(quantiles, left + 1)

    return stored_first(at_ranks, quantiles, total / jnp.maximum(count, 1))


def _filled(
    x: Matrix, seen: Matrix, row_weights: Array, design: SurveyPattern
) -> Float[Array, "padded households"]:
    """With unseen cells filled in, and the ages beyond each end that leads and lags reach."""
    if design.fill == "rank":
        cells = design.rows.cell.ravel()
        guess = _at_mean_rank(
            x, cells, row_weights.ravel() * (take(seen.ravel(), cells) > 0), design.bandwidth
        )
    else:
        guess = jnp.broadcast_to(_mean(x, 1.0 * (seen > 0), 0), x.shape)
    before, after = (jnp.tile(edge, (2 * design.spacing, 1)) for edge in (guess[:1], guess[-1:]))
    return jnp.concatenate([before, jnp.where(seen > 0, x, guess), after])


def _distant(y: Matrix, gap: int) -> list[Matrix]:
    """The mean of income up to `gap` years before and from as many after, and its growth over those spans."""
    age, total = np.arange(len(y)), jnp.dot(np.tri(len(y)), y)
    past, future = np.maximum(age - gap, 0), np.minimum(age + gap, age[-1])
    before, after = past[:, None], age[-1] - future[:, None]
    return [
        total[past] / (before + 1),
        (total[-1:] - (total - y)[future]) / (after + 1),
        (y[past] - y[:1]) / np.maximum(before, 1),
        (y[-1:] - y[future]) / np.maximum(after, 1),
    ]
