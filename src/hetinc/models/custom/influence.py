"""Influence functions of means, covariances and quantiles.

An observation's influence is its first-order effect on a statistic. Here each row gets a *term*, which is the
statistic plus the row's influence. The weighted mean of the terms is then the statistic, and the sampling
error of that mean is the statistic's. `data` uses the terms for households, and `noise` for simulated agents.

A *cell* is one moment in one group of ages. A quantile at probability q is smoothed: it averages the ordered
values whose ranks lie in a *window* of q - h to q + h, where h is `quantile_bandwidth(q)`.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from hetinc.lifecycle.engine.population import kernel, kernel_integral, quantile_bandwidth
from hetinc.models.custom.names import Moment

Rows = Float[np.ndarray, " rows"]
_MIN_IN_HALF_WINDOW = 40  # effective observations in each half of the window for a standard error
_MAX_WIDENING = 2.5  # how many times wider that window may be than the quantile's own


def moment_terms(moment: Moment, values: Sequence[Rows], weight: Rows, age: Int[np.ndarray, " rows"]) -> Rows:
    """For each row of one cell, the moment plus the row's influence on it.

    The term is x for a mean, and (x - mean x)(y - mean y) with Bessel's correction for a covariance.

    Args:
        values: one array for each of the moment's variables.
        weight: each row's sampling weight, on any scale.
        age: each row's age, from any origin.
    """
    unit_weight = weight / weight.sum()
    if moment.probability is not None:
        row_terms = _quantile_terms(values[0], unit_weight, moment.probability)
    elif moment.is_mean:
        row_terms = values[0]
    else:
        first, second = (x - unit_weight @ x for x in values)
        row_terms = first * second * _bessel(unit_weight @ unit_weight)
    return row_terms if age.min() == age.max() else _within_ages(row_terms, unit_weight, age)


def sits_on_mass_point(values: Rows, weight: Rows, probability: float) -> bool:
    """Whether one value fills half of the window of probabilities over which a quantile is averaged.

    Zero does so for median wealth when most households have none.
    """
    mass = np.bincount(np.unique(values, return_inverse=True)[1], weight)
    position = (np.cumsum(mass) / mass.sum() - probability) / quantile_bandwidth(probability)
    # The window runs from position -1 to 1, so half of it has length 1.
    length_filled = np.diff(np.clip(position, -1, 1), prepend=-1)
    return bool(length_filled.max() >= 1)


def _quantile_terms(values: Rows, unit_weight: Rows, probability: float) -> Rows:
    """Each row's term for a smoothed quantile, given weights that sum to one.

    The quantile is a weighted average of the ordered values, or L-statistic. With F the distribution
    function, and K the integral of a kernel that is centred on `probability`::

        quantile       = integral of y dK(F(y))
        influence of x = -integral of K'(F(y)) (1{x <= y} - F(y)) dy

    That needs no estimate of a density, and is bounded however heavy the tails are. See Serfling (1980),
    chapter 8.
    """
    order = np.argsort(values)
    ordered = values[order]
    cdf = np.cumsum(unit_weight[order])
    width = quantile_bandwidth(probability)
    u = np.clip((cdf - probability) / width, -1, 1)
    quantile = np.diff(kernel_integral(u), prepend=0.0) @ ordered

    # With few observations in the window, the error would be so noisy that intervals covered too seldom.
    width = np.clip(_MIN_IN_HALF_WINDOW * (unit_weight @ unit_weight), width, _MAX_WIDENING * width)
    u = np.clip((cdf - probability) / width, -1, 1)
    integrand = kernel(u) / width * np.diff(ordered, append=ordered[-1])
    at_or_above = np.cumsum(integrand[::-1])[::-1]
    influence = np.empty(len(values))
    influence[order] = integrand @ cdf - at_or_above
    return quantile + influence


def _within_ages(row_terms: Rows, unit_weight: Rows, age: Int[np.ndarray, " rows"]) -> Rows:
    """Remove the differences between ages from the terms, and keep their overall mean.

    The model pools ages in the sample's own proportions, so the mix of ages adds no sampling error.
    """
    age = np.unique(age, return_inverse=True)[1]
    weight_within_age = unit_weight / np.bincount(age, unit_weight)[age]
    residual = row_terms - np.bincount(age, weight_within_age * row_terms)[age]
    correction = np.sqrt(_bessel(np.bincount(age, weight_within_age**2)))
    return unit_weight @ row_terms + residual * correction[age]


def _bessel(sum_of_squared_weights: np.ndarray) -> np.ndarray:
    """Bessel's correction 1 / (1 - sum of squared weights), which is n / (n - 1) for equal weights."""
    return 1 / np.maximum(1 - sum_of_squared_weights, 1e-12)
