"""Weighted quantiles and ranks. With equal weights they are those of pandas."""

import numpy as np
from numpy.typing import ArrayLike


def quantiles(values: np.ndarray, weight: np.ndarray, ranks: ArrayLike) -> np.ndarray:
    """Linear between the values, each of which stands at the middle of its positive weight."""
    order = np.argsort(values, kind="stable")
    middle = np.cumsum(weight[order]) - weight[order] / 2
    return np.interp(middle[0] + np.asarray(ranks) * (middle[-1] - middle[0]), middle, values[order])


def ranks_within(group: np.ndarray, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The share of its group's weight that is below each value, plus half of that which ties with it."""
    ranks = np.empty(len(values))
    for rows in rows_by(group).values():
        position = np.unique(values[rows], return_inverse=True)[1]
        mass = np.bincount(position, weight[rows])
        ranks[rows] = ((np.cumsum(mass) - mass / 2) / mass.sum())[position]
    return ranks


def rows_by(group: np.ndarray) -> dict[float, np.ndarray]:
    """The rows of each group, in rising order of groups. NaN is no group."""
    order = np.argsort(group, kind="stable")[: np.isfinite(group).sum()]
    labels, starts = np.unique(group[order], return_index=True)
    return dict(zip(labels.tolist(), np.split(order, starts)[1:], strict=True))
