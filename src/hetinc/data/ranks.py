"""Weighted quantiles and percentile ranks, with ties treated alike whatever the order of the rows."""

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

_ROUNDING = 1e-11  # values that differ by less than this share of their size are tied


def quantiles(
    values: Float[np.ndarray, " rows"], weight: Float[np.ndarray, " rows"], ranks: ArrayLike
) -> np.ndarray:
    """Compute weighted quantiles by linear interpolation. With equal weights they are those of pandas.

    Each sorted value is placed at the middle of its own weight, along the cumulative weight. That axis is
    rescaled so that the lowest value is at rank 0 and the highest at rank 1. Tied values share their total
    weight equally, so the order of the rows does not matter.

    Args:
        values: the data, with no empty cell.
        weight: each value's weight, which must be positive.
        ranks: the probabilities between 0 and 1 at which quantiles are wanted, such as `[0.1, 0.5, 0.9]`.

    Returns:
        The quantiles, in the shape of `ranks`.
    """
    order = np.argsort(values, kind="stable")
    values = values[order]
    tie = np.cumsum(_is_new_value(values)) - 1  # tied values have the same number
    mean_weight_in_tie = np.bincount(tie, weight[order]) / np.bincount(tie)
    weight = mean_weight_in_tie[tie]
    position = np.cumsum(weight) - weight / 2
    wanted = position[0] + np.asarray(ranks) * (position[-1] - position[0])
    return np.interp(wanted, position, values)


def ranks_within(
    group: np.ndarray, values: Float[np.ndarray, " rows"], weight: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    """Compute each value's percentile rank in its group, between 0 and 1.

    The rank is the share of the group's weight that is below the value, plus half of the share that is tied
    with it, its own included.

    Args:
        group: a number for each row, such as its year. None may be NaN.
        values: the data, with no empty cell.
        weight: each row's weight.
    """
    ranks = np.empty(len(values))
    for rows in rows_by(group).values():
        rows = rows[np.argsort(values[rows])]
        tie = np.cumsum(_is_new_value(values[rows])) - 1
        weight_of_tie = np.bincount(tie, weight[rows])
        rank_of_tie = (np.cumsum(weight_of_tie) - weight_of_tie / 2) / weight_of_tie.sum()
        ranks[rows] = rank_of_tie[tie]
    return ranks


def rows_by(group: np.ndarray) -> dict[float, np.ndarray]:
    """Map each value of `group`, in rising order, to the positions of its rows. NaN is in no group."""
    order = np.argsort(group, kind="stable")[: np.isfinite(group).sum()]  # NaN sorts last
    labels, starts = np.unique(group[order], return_index=True)
    return dict(zip(labels.tolist(), np.split(order, starts)[1:], strict=True))


def _is_new_value(ordered: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """Whether each sorted value is above the one before, by more than rounding error.

    Equal changes in residuals come out unequal in their last digits, and must still count as tied.
    """
    size = np.where(np.isfinite(ordered), np.abs(ordered), 0.0)
    mean_size = size.sum() / max(len(size), 1)  # gives values near zero a tolerance too
    tolerance = _ROUNDING * (size[1:] + mean_size)
    is_new = np.ones(len(ordered), dtype=bool)
    is_new[1:] = ~(ordered[1:] <= ordered[:-1] + tolerance)
    return is_new
