"""Warnings about amounts that were recorded coarsely: in bands, or with a cap at the top.

Each year is judged alone, since bands and caps move with the survey's design and with deflating.
"""

import numpy as np

from hetinc.data import roles
from hetinc.data.faults import listed
from hetinc.data.ranks import rows_by

_MOST_BANDS = 30
_ROWS_IN_A_BAND = 10  # on average; with fewer, rounding in a small sample would look the same
_SHARE_AT_CAP = 0.01  # of a year's rows; fewer hardly move a variance
_FEWEST_AT_CAP = 10  # over all years
_NEIGHBOURS = 5  # the values below the highest, which show how much respondents round
_MOST_ROWS = 300_000
_HEAPED_BY_NATURE = ("hours", "weeks_unemployed")  # by contracts, and by the length of a year


def coarse_amounts(name: str, values: np.ndarray, year: np.ndarray) -> list[str]:
    """About a column of amounts or of their logs."""
    prefix, role = roles.split(name)
    if prefix == "dlog_" or role in _HEAPED_BY_NATURE:
        return []
    usable = np.flatnonzero(np.isfinite(values) if prefix else values > 0)
    if len(usable) > _MOST_ROWS:  # at random, since a stride could fall in step with the years
        usable = np.unique(np.random.default_rng(0).choice(usable, _MOST_ROWS))
    values = values[usable]
    counts = {int(when): _counts(values[rows]) for when, rows in rows_by(year[usable]).items()}
    counts = {when: count for when, count in counts.items() if len(count) > 1}  # a constant is another fault

    if _is_banded(_counts(values)):  # which a sample that is small in each year shows only as a whole
        banded = counts
    else:
        banded = {when: count for when, count in counts.items() if _is_banded(count)}
    exact = {when: count for when, count in counts.items() if when not in banded}
    return _about_bands(name, banded) + _about_cap(name, exact)


def _counts(values: np.ndarray) -> np.ndarray:
    """How often each value occurs, from the lowest to the highest."""
    return np.unique(values, return_counts=True)[1]


def _is_banded(counts: np.ndarray) -> bool:
    return bool(len(counts) <= _MOST_BANDS and counts.sum() >= _ROWS_IN_A_BAND * len(counts))


def _about_bands(name: str, counts: dict[int, np.ndarray]) -> list[str]:
    if not counts:
        return []
    bands = max(map(len, counts.values()))
    return [
        f"In {listed(list(counts))}, {name} takes only {bands} values a year, so it seems to be in bands. "
        "Changes within a band are hidden and those across its edge are exaggerated, which biases variances "
        "and pass-through, even with midpoints. Use exact amounts."
    ]


def _about_cap(name: str, counts: dict[int, np.ndarray]) -> list[str]:
    """A cap heaps rows on a year's highest value, well beyond what rounding heaps on the values below it."""
    capped = {}
    for when, count in counts.items():
        rounding = count[-1 - _NEIGHBOURS : -1].max()
        if count[-1] > 2 * rounding and count[-1] >= _SHARE_AT_CAP * count.sum():
            capped[when] = count
    at_cap = sum(count[-1] for count in capped.values())
    if at_cap < _FEWEST_AT_CAP:
        return []
    share = at_cap / sum(count.sum() for count in capped.values())
    return [
        f"In {listed(list(capped))}, {share:.1%} of the values of {name} are heaped at the top, on the "
        "year's highest value, which looks like a top code. Changes above the cap are hidden, so variances "
        "come out too low and kurtosis is wrong. Use uncapped amounts, or a group that seldom reaches it."
    ]
