"""A moment of one cell as a weighted mean of terms, whose spread is its influence function.

The same terms serve for the households of a survey and for simulated agents.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from hetinc.lifecycle.engine.population import half_window, kernel, kernel_below
from hetinc.models.custom.names import Moment

Rows = Float[np.ndarray, " rows"]
_FEWEST_IN_HALF = 40  # effective observations in each half of the window for a standard error
_WIDEST = 2.5  # how many times wider that window may be than the quantile's own


def terms(moment: Moment, values: Sequence[Rows], weight: Rows, age: Int[np.ndarray, " rows"]) -> Rows:
    """For each row, the moment plus the row's influence on it. Their weighted mean is the moment."""
    share = weight / weight.sum()
    if moment.probability is not None:
        each = _quantile_terms(values[0], share, moment.probability)
    elif moment.is_mean:
        each = values[0]
    else:
        first, second = (x - share @ x for x in values)
        each = first * second * _bessel(share @ share)
    return each if age.min() == age.max() else _within_ages(each, share, age)


def sits_on_mass_point(values: Rows, weight: Rows, probability: float) -> bool:
    """Whether a single value fills half of a quantile's window, as zero does when most have no wealth."""
    mass = np.bincount(np.unique(values, return_inverse=True)[1], weight)
    position = (np.cumsum(mass) / mass.sum() - probability) / half_window(probability)
    return bool(np.diff(np.clip(position, -1, 1), prepend=-1).max() >= 1)


def _quantile_terms(values: Rows, share: Rows, probability: float) -> Rows:
    """The quantile is an L-statistic: the integral of x over K(F(x)), for a kernel's integral K.

    So a row's influence is the integral over y of -K'(F(y)) (1{x <= y} - F(y)). That needs no estimate of a
    density, and is bounded however heavy the tails are (Serfling 1980, chapter 8).
    """
    order = np.argsort(values)
    ordered = values[order]
    below = np.cumsum(share[order])
    width = half_window(probability)
    u = np.clip((below - probability) / width, -1, 1)
    quantile = np.diff(kernel_below(u), prepend=0.0) @ ordered

    # With few observations in the window, the error would be so noisy that intervals covered too seldom.
    width = np.clip(_FEWEST_IN_HALF * (share @ share), width, _WIDEST * width)
    u = np.clip((below - probability) / width, -1, 1)
    pieces = kernel(u) / width * np.diff(ordered, append=ordered[-1])
    at_or_above = np.cumsum(pieces[::-1])[::-1]
    influence = np.empty(len(values))
    influence[order] = pieces @ below - at_or_above
    return quantile + influence


def _within_ages(each: Rows, share: Rows, age: Int[np.ndarray, " rows"]) -> Rows:
    """The model pools ages in the sample's own proportions, so differences between ages are no error."""
    age = np.unique(age, return_inverse=True)[1]
    share_of_age = share / np.bincount(age, share)[age]
    deviation = each - np.bincount(age, share_of_age * each)[age]
    return share @ each + deviation * np.sqrt(_bessel(np.bincount(age, share_of_age**2)))[age]


def _bessel(sum_of_squared_shares: np.ndarray) -> np.ndarray:
    """The correction for centring, which is n / (n - 1) with equal weights."""
    return 1 / np.maximum(1 - sum_of_squared_shares, 1e-12)
