"""The auxiliary model (22)-(23), computed alike on real and simulated panels of households by ages."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from hetinc.estimation.indirect import Auxiliary, regress
from hetinc.numerics import Cell, Grid, interpolate, multilinear, smooth_indicator, smooth_quantile

Matrix = Float[Array, "households ages"]
INCOME = [
    "constant",
    "y[t-1]",
    "y[t+1]",
    "y[t-2]",
    "y[t+2]",
    "past mean",
    "future mean",
    "past growth",
    "future growth",
]
CONSUMPTION = [*INCOME, "c[t-1]", "c[t+1]", "c[t-2]", "c[t+2]", "y[t]"]
_LOGS, _RANKS = Grid(-4.0, 4.0, 321), Grid(0.005, 0.995, 100)


class Sample(NamedTuple):
    """Logs, and wealth over income. Cells that are not seen may hold any finite number."""

    income: Matrix
    consumption: Matrix
    wealth_ratio: Matrix


class Design(eqx.Module):
    """The data's pattern, as the weight of each cell (zero where unseen), and the auxiliary model's form."""

    seen: Sample
    level: Any  # the data's mean of log consumption over income, taken out to keep regressors centred
    bandwidth: Any
    groups: tuple[tuple[int, int], ...] = eqx.field(static=True)  # half-open ranges of columns
    spacing: int = eqx.field(static=True)
    fill: str = eqx.field(static=True)
    income_only: bool = eqx.field(static=True)
    wealth: bool = eqx.field(static=True)
    dispersion: bool = eqx.field(static=True)

    def labels(self, first_age: int) -> pd.DataFrame:
        equations = {"income": INCOME} | ({} if self.income_only else {"consumption": CONSUMPTION})
        rows = [
            (f"{equation}, ages {first_age + start}-{first_age + end - 1}", term)
            for start, end in self.groups
            for equation, terms in equations.items()
            for term in [*terms, "deviation"]
        ]
        rows += [("wealth over income", "median")] * self.wealth
        for start, end in self.groups if self.dispersion else ():
            rows.append(("log deviation of log income", f"ages {first_age + start}-{first_age + end - 1}"))
        return pd.DataFrame(rows, columns=["moment", "term"])


def _mean(x: Array, weights: Array, axis: int) -> Array:
    total = weights.sum(axis, keepdims=True)
    return (x * weights).sum(axis, keepdims=True) / jnp.where(total > 0, total, 1)


def _at_mean_rank(x: Matrix, seen: Matrix, weights: Matrix, bandwidth: Array) -> Matrix:
    """Each age's quantile at the household's mean rank, from a smoothed distribution at that age."""
    ages = x.shape[1]
    left, share = _LOGS.locate(x).clamped()
    left += _LOGS.size * jnp.arange(ages, dtype=left.dtype)[None]
    mass = jnp.zeros(ages * _LOGS.size).at[left].add(weights * (1 - share)).at[left + 1].add(weights * share)
    mass = mass.reshape(ages, -1)
    mass += mass.sum(0, keepdims=True) / (seen > 0).sum()  # one pooled observation, for ages with no other
    below = mass @ smooth_indicator(_LOGS.points[None] - _LOGS.points[:, None], bandwidth)
    below = below / mass.sum(1, keepdims=True) + 1e-6 * _LOGS.points[None]  # strictly rising, so invertible
    rank = _mean(multilinear(below.ravel(), [Cell(left, share)]), 1.0 * (seen > 0), 1)[:, 0]
    quantiles = jax.vmap(lambda row: interpolate(_RANKS.points, row, _LOGS.points), out_axes=1)(below)
    return multilinear(quantiles, [_RANKS.locate(rank).clamped()])


def _filled(x: Matrix, seen: Matrix, weights: Matrix, design: Design) -> Float[Array, "padded households"]:
    """Ages by households, with unseen cells filled in, and ages beyond each end filled too."""
    if design.fill == "rank":
        guess = _at_mean_rank(x, seen, weights, design.bandwidth)
    else:
        guess = jnp.broadcast_to(_mean(x, 1.0 * (seen > 0), 1), x.shape)
    before, after = (jnp.tile(edge, (1, 2 * design.spacing)) for edge in (guess[:, :1], guess[:, -1:]))
    return jnp.concatenate([before, jnp.where(seen > 0, x, guess), after], axis=1).T


def _distant(ages: int, gap: int) -> np.ndarray:
    """From a path of income to its mean and growth up to `gap` years before, and from as many after."""
    age = np.arange(ages)
    past, future = np.maximum(age - gap, 0)[:, None], np.minimum(age + gap, ages - 1)[:, None]
    return np.stack(
        [
            (age <= past) / (past + 1),
            (age >= future) / (ages - future),
            (1.0 * (age == past) - (age == 0)) / np.maximum(past, 1),
            (1.0 * (age == ages - 1) - (age == future)) / np.maximum(ages - 1 - future, 1),
        ]
    )


def auxiliary(data: tuple[Sample, Design], household_weights: Float[Array, " households"]) -> Auxiliary:
    """Both regressions in each age group, the median of wealth over income, and income's dispersion.

    Mean income by age is taken from income and consumption alike, so consumption keeps its own profile.
    """
    sample, design = data
    weights = Sample(*(seen * household_weights[:, None] for seen in design.seen))
    profile, ages, step = _mean(sample.income, weights.income, 0), sample.income.shape[1], design.spacing
    y = _filled(sample.income - profile, design.seen.income, weights.income, design)
    c = _filled(
        sample.consumption - profile - design.level, design.seen.consumption, weights.consumption, design
    )
    distant = _distant(ages, 3 * step) @ y[2 * step : -2 * step]
    regressions = []
    for start, end in design.groups:
        ys, cs = ([x[start + k * step : end + k * step] for k in (1, 3, 0, 4, 2)] for x in (y, c))
        income = [jnp.ones_like(ys[0]), *ys[:4], *distant[:, start:end]]
        equations = [
            ([*income, ys[4]], weights.income),
            ([*income, *cs[:4], ys[4], cs[4]], weights.consumption),
        ]
        for columns, weight in equations[: 1 if design.income_only else 2]:
            regressions.append(
                regress(jnp.stack(columns).reshape(len(columns), -1), weight[:, start:end].T.ravel())
            )
    extra = []
    if design.wealth:
        ratio, weight = sample.wealth_ratio, weights.wealth_ratio
        extra.append(smooth_quantile(ratio, 0.5, bandwidth=design.bandwidth, weights=weight))
    for start, end in design.groups if design.dispersion else ():
        squares = (sample.income - profile)[:, start:end] ** 2
        extra.append(jnp.log(jnp.average(squares, weights=weights.income[:, start:end])) / 2)
    return Auxiliary(regressions, jnp.array(extra, float))
