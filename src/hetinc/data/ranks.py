"""Weighted quantiles and percentile ranks, with ties treated alike whatever the order of the rows.

Sorting is the costly part. So where only a few ranks matter, a histogram first finds the rows that lie near
them, and only those are sorted. The answers are those of a full sort.
"""

from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

_ROUNDING = 1e-11  # values that differ by less than this share of their size are tied
_ROWS_PER_BIN = 64  # in the histogram, on average
_MAX_BINS = 2048  # a group's share of the histogram then stays in the processor's cache

Values = Float[np.ndarray, " rows"]
Bounds = Int[np.ndarray, " groups+1"]  # where each group starts among sorted rows, and where the last ends


def quantiles(values: Values, weight: Values, ranks: ArrayLike) -> np.ndarray:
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
    one_group = np.array([0, len(values)])
    return _interpolated(values[order], weight[order], one_group, 0.0, ranks)[0]


def ranks_within(group: np.ndarray, values: Values, weight: Values) -> Values:
    """Compute each value's percentile rank in its group, between 0 and 1.

    The rank is the share of the group's weight that is below the value, plus half of the share that is tied
    with it, its own included. It is fastest if the rows are already in order of group and then of value.

    Args:
        group: a number for each row, such as its year. None may be NaN.
        values: the data, with no empty cell.
        weight: each row's weight.
    """
    order = np.argsort(group, kind="stable")
    bounds = _bounds_of_runs(group[order])
    ordered = values[order]
    for start, stop in pairwise(bounds.tolist()):
        own = ordered[start:stop]
        if (own[1:] < own[:-1]).any():
            order[start:stop] = order[start:stop][np.argsort(own)]

    below, before_group = _weight_below(values[order], weight[order], bounds)
    sizes = np.diff(bounds)
    ranks = np.empty(len(values))
    ranks[order] = (below - before_group[:-1].repeat(sizes)) / np.diff(before_group).repeat(sizes)
    return ranks


def rows_by(group: np.ndarray) -> dict[float, np.ndarray]:
    """Map each value of `group`, in rising order, to the positions of its rows. NaN is in no group."""
    order = np.argsort(group, kind="stable")[: np.isfinite(group).sum()]  # NaN sorts last
    bounds = _bounds_of_runs(group[order])
    return {group[order[start]].item(): order[start:stop] for start, stop in pairwise(bounds)}


class BinnedValues:
    """Weighted values in bins that rise with them, for finding a few quantiles with little sorting.

    Args:
        values: the data, all finite. There must be at least one.
        weight: each value's weight, which must be positive.
    """

    def __init__(self, values: Values, weight: Values) -> None:
        self._values = values
        self._weight = weight
        self._heaviest = weight.max()
        self._bins = min(len(values) // _ROWS_PER_BIN + 1, _MAX_BINS)
        # Bins widen away from the centre, so that outliers waste few. Their edges affect only the speed.
        some = values[:: len(values) // 1000 + 1]
        width = max(np.std(some), 1e-3 * np.abs(some).max()) or 1.0
        position = values - (np.mean(some) + width / np.pi)  # pi keeps ties at round numbers off the edges
        position /= np.abs(position) + width  # now between -1 and 1
        position += 1
        position *= (self._bins - 1) / 2
        self._bin = position.astype(np.intp)

    def quantiles_within(self, group: Int[np.ndarray, " rows"], ranks: ArrayLike) -> dict[int, np.ndarray]:
        """The `quantiles` of each `group` that has rows. The groups must be numbered from zero."""
        place = group * self._bins
        place += self._bin
        # The lowest and the highest value are needed too, since their weights set the ends of the axis.
        rows, skipped = self._sorted_near(place, self._histogram(place), np.r_[0.0, ranks, 1.0])
        bounds = _bounds_of_runs(group[rows])
        found = _interpolated(self._values[rows], self._weight[rows], bounds, skipped, ranks)
        return dict(zip(group[rows[bounds[:-1]]].tolist(), found, strict=True))

    def rough_ranks(self, cuts: ArrayLike) -> Values:
        """The values' percentile ranks, precise enough to be on the right side of each of the `cuts`."""
        histogram = self._histogram(self._bin)
        below = (histogram.cumsum() - histogram / 2).take(self._bin)
        rows, skipped = self._sorted_near(self._bin, histogram, cuts)
        among_sorted, _ = _weight_below(self._values[rows], self._weight[rows], np.array([0, len(rows)]))
        below[rows] = skipped + among_sorted
        return below / histogram.sum()

    def _histogram(self, place: Int[np.ndarray, " rows"]) -> Float[np.ndarray, " places"]:
        """The weight in each place. Places count through the bins of one group, and then of the next."""
        weights = np.bincount(place, self._weight)
        return np.append(weights, np.zeros(-len(weights) % self._bins))

    def _sorted_near(
        self, place: Int[np.ndarray, " rows"], histogram: Float[np.ndarray, " places"], ranks: ArrayLike
    ) -> tuple[Int[np.ndarray, " near"], Float[np.ndarray, " near"]]:
        """Find the rows in the bins that come within one row's weight of these `ranks` of their group.

        Returns:
            Those rows in order of group and then of value, and the weight of the other rows before each.
        """
        cumulative = histogram.cumsum()
        totals = histogram.reshape(-1, self._bins).sum(axis=1)
        targets = np.ravel((totals.cumsum() - totals)[:, None] + np.outer(totals, np.asarray(ranks)))
        first, last = cumulative.searchsorted([targets - self._heaviest, targets + self._heaviest]).tolist()
        is_near = np.zeros(len(histogram), bool)
        for start, end in zip(first, last, strict=True):
            is_near[start : end + 1] = True
        rows = np.flatnonzero(is_near.take(place))
        # Small integers sort quickly. Sorting the bins first leaves the values nearly in order.
        group = (place[rows] // self._bins).astype(np.min_scalar_type(len(totals)))
        rows = rows[np.lexsort((self._bin[rows].astype(np.uint16), self._values[rows], group))]
        return rows, np.cumsum(histogram * ~is_near)[place[rows]]


def _interpolated(
    ordered: Values, weight: Values, bounds: Bounds, skipped: Values | float, ranks: ArrayLike
) -> np.ndarray:
    """The `quantiles` of each group's sorted values, along a first axis.

    Before each value lies the weight `skipped` of rows that are not given.
    """
    tie = _number_ties(ordered, bounds)
    weight = (np.bincount(tie, weight) / np.bincount(tie))[tie]
    position = skipped + np.cumsum(weight) - weight / 2
    lowest = position[bounds[:-1]]
    highest = position[bounds[1:] - 1]
    return np.interp((lowest + np.multiply.outer(np.transpose(ranks), highest - lowest)).T, position, ordered)


def _weight_below(ordered: Values, weight: Values, bounds: Bounds) -> tuple[Values, np.ndarray]:
    """Accumulate weight through one group's sorted values after another's.

    Returns:
        The weight before each value plus half of that tied with it, and the weight before each of `bounds`.
    """
    tie = _number_ties(ordered, bounds)
    weight_of_tie = np.bincount(tie, weight)
    cumulative = weight_of_tie.cumsum()
    return (cumulative - weight_of_tie / 2)[tie], np.append(0.0, cumulative[tie[bounds[1:] - 1]])


def _number_ties(ordered: Values, bounds: Bounds) -> Int[np.ndarray, " rows"]:
    """Number each group's sorted values, from zero, so that those equal up to rounding share a number.

    Equal changes in residuals come out unequal in their last digits, and must still count as tied.
    """
    size = np.where(np.isfinite(ordered), np.abs(ordered), 0.0)
    mean_size = size.sum() / max(len(size), 1)  # gives values near zero a tolerance too
    tolerance = _ROUNDING * (size[1:] + mean_size)
    is_new = np.zeros(len(ordered), np.intp)
    is_new[1:] = ~(ordered[1:] <= ordered[:-1] + tolerance)
    is_new[bounds[1:-1]] = 1
    return is_new.cumsum()


def _bounds_of_runs(ordered: np.ndarray) -> Bounds:
    """The position at which each run of equal values starts, and last of all the number of values."""
    starts = np.ones(len(ordered) + 1, bool)
    starts[1:-1] = ordered[1:] != ordered[:-1]
    return np.flatnonzero(starts)
