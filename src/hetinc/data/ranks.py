"""Weighted quantiles and ranks. With equal weights they are those of pandas."""

import numpy as np
from numpy.typing import ArrayLike

_ROUNDING = 1e-11  # values that differ by less than this share of their size are tied


def quantiles(values: np.ndarray, weight: np.ndarray, ranks: ArrayLike) -> np.ndarray:
    """Linear between the values, each of which stands at the middle of its positive weight.

    Tied values add their weights and share the sum equally, so the order of the rows does not matter.
    """
    order = np.argsort(values, kind="stable")
    values = values[order]
    tie = np.cumsum(_is_new_value(values)) - 1
    weight = (np.bincount(tie, weight[order]) / np.bincount(tie))[tie]
    middle = np.cumsum(weight) - weight / 2
    return np.interp(middle[0] + np.asarray(ranks) * (middle[-1] - middle[0]), middle, values)


def ranks_within(group: np.ndarray, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The share of its group's weight that is below each value, plus half of that which ties with it."""
    ranks = np.empty(len(values))
    for rows in rows_by(group).values():
        rows = rows[np.argsort(values[rows])]
        tie = np.cumsum(_is_new_value(values[rows])) - 1
        mass = np.bincount(tie, weight[rows])
        ranks[rows] = ((np.cumsum(mass) - mass / 2) / mass.sum())[tie]
    return ranks


def rows_by(group: np.ndarray) -> dict[float, np.ndarray]:
    """The rows of each group, in rising order of groups. NaN is no group."""
    order = np.argsort(group, kind="stable")[: np.isfinite(group).sum()]
    labels, starts = np.unique(group[order], return_index=True)
    return dict(zip(labels.tolist(), np.split(order, starts)[1:], strict=True))


def _is_new_value(ordered: np.ndarray) -> np.ndarray:
    """Whether each sorted value is above the one before.

    Equal changes in residuals come out unequal in their last digits, and must still count as tied.
    """
    size = np.where(np.isfinite(ordered), np.abs(ordered), 0.0)
    tolerance = _ROUNDING * (size[1:] + size.sum() / max(len(size), 1))
    is_new = np.ones(len(ordered), dtype=bool)
    is_new[1:] = ~(ordered[1:] <= ordered[:-1] + tolerance)
    return is_new
