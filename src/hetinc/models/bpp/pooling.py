"""Which years must share one variance for the model to be identified.

A year's variance is identified by covariances with earlier and later growth (Appendix C of Blundell,
Pistaferri and Preston, 2008), which the ends of a panel lack. A pool is a list of years with one variance.
`specification` makes one parameter for each pool.
"""

import numpy as np

from hetinc.models.bpp.data import Intervals

Pools = list[list[int]]


def shock_pools(intervals: Intervals, before: int, after: int) -> Pools:
    """Group the years into pools that share the variance of an income shock.

    An interval has a variance of its own if enough others precede and follow it with no gap. Every other
    interval joins the nearest one that does, and the years inside an interval are always pooled. If no
    interval qualifies, there is a single pool.

    Args:
        intervals: the `(from, to)` years of each income growth rate.
        before, after: how many earlier and later growth rates it takes to identify a variance.
    """
    after_gaps = [i for i in range(1, len(intervals)) if intervals[i][0] > intervals[i - 1][1]]
    unbroken_runs = np.split(np.array([end for _, end in intervals]), after_gaps)
    identified = np.concatenate([run[before : max(len(run) - after, 0)] for run in unbroken_runs])
    pools: dict[int, list[int]] = {}
    last_pooled = intervals[0][0]
    for start, end in intervals:
        new_years = range(max(start, last_pooled) + 1, end + 1)  # intervals may overlap
        pools.setdefault(_index_of_nearest(identified, end), []).extend(new_years)
        last_pooled = end
    return list(pools.values())


def measurement_error_pools(intervals: Intervals) -> Pools:
    """Group the survey years into pools that share the variance of measurement error in consumption.

    A year's error is identified by the covariance of the growth that ends in it with the growth that starts
    in it. A year that lacks either joins the nearest year that has both.

    Args:
        intervals: the `(from, to)` years of each consumption growth rate.
    """
    starts = {start for start, _ in intervals}
    ends = {end for _, end in intervals}
    identified = np.array(sorted(starts & ends))
    pools: dict[int, list[int]] = {}
    for year in sorted(starts | ends):
        pools.setdefault(_index_of_nearest(identified, year), []).append(year)
    return list(pools.values())


def _index_of_nearest(years: np.ndarray, year: int) -> int:
    """Return the position in `years` of the one nearest to `year`, or 0 if there are none."""
    if len(years) == 0:
        return 0
    return int(np.argmin(np.abs(years - year)))
