"""Which years must share a variance for the model to be identified (Appendix C)."""

import numpy as np

from hetinc.models.bpp.data import Intervals

Pools = list[list[int]]


def shock_pools(growth: Intervals, before: int, after: int) -> Pools:
    """An interval of growth has a variance of its own if its unbroken run has `before` intervals before it
    and `after` after it. Every other year joins the nearest such interval.
    """
    breaks = [i for i in range(1, len(growth)) if growth[i][0] > growth[i - 1][1]]
    runs = np.split(np.array([end for _, end in growth]), breaks)
    own = np.concatenate([run[before : max(len(run) - after, 0)] for run in runs])
    pools: dict[int, list[int]] = {}
    covered = growth[0][0]
    for start, end in growth:
        nearest = int(np.argmin(np.abs(own - end))) if len(own) else 0
        pools.setdefault(nearest, []).extend(range(max(start, covered) + 1, end + 1))
        covered = end
    return list(pools.values())


def error_pools(growth: Intervals) -> Pools:
    """A year has its own measurement error if growth both ends and starts in it."""
    starts, ends = ({*years} for years in zip(*growth, strict=True))
    own = np.array(sorted(starts & ends))
    pools: dict[int, list[int]] = {}
    for year in sorted(starts | ends):
        pools.setdefault(int(np.argmin(np.abs(own - year))) if len(own) else 0, []).append(year)
    return list(pools.values())
