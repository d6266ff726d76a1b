"""Warnings about amounts that were recorded coarsely: in bands, or with a top code (a cap on high values).

Both hide part of each household's changes, and so bias the variances of shocks. Each year is judged alone,
since bands and caps move with the survey's design and with deflating. `Panel.mistakes_in` calls this.
"""

import numpy as np

from hetinc.data import roles
from hetinc.data.locations import year_ranges
from hetinc.data.ranks import rows_by
from hetinc.messages import Count, Message

_MAX_BANDS = 30
_MIN_ROWS_PER_BAND = 10  # on average; with fewer, rounding in a small sample would look the same
_MIN_SHARE_AT_CAP = 0.01  # of a year's rows; fewer hardly move a variance
_MIN_ROWS_AT_CAP = 10  # over all years
_NEIGHBOURS = 5  # how many values below the highest are used to see how much respondents round
_MAX_ROWS = 300_000  # a larger panel is judged by a sample of its rows
_HEAPED_BY_NATURE = ("hours", "weeks_unemployed")  # by contracts, and by the length of a year


def band_and_top_code_warnings(name: str, values: np.ndarray, year: np.ndarray) -> list[Message]:
    """Warn if a column of amounts, or of their logs, seems to be in bands or top-coded.

    Args:
        name: the column's name. Growth rates, hours and weeks of unemployment are never judged.
        values: the column. Empty cells are ignored, and so are amounts at or below zero.
        year: each row's year.

    Returns:
        At most one warning about the years in bands, and one about the other years that have a top code.
    """
    prefix, role = roles.split(name)  # "log_wage" gives "log_" and "wage"; "dlog_" marks growth in logs
    if prefix == "dlog_" or role in _HEAPED_BY_NATURE:
        return []
    usable = np.flatnonzero(np.isfinite(values) if prefix else values > 0)
    if len(usable) > _MAX_ROWS:  # at random, since every n-th row could fall in step with the years
        usable = np.flatnonzero(np.bincount(np.random.default_rng(0).choice(usable, _MAX_ROWS)))
    values = values[usable]

    by_year = {}
    for wave, rows in rows_by(year[usable]).items():
        frequencies = _frequencies(values[rows])
        if len(frequencies) > 1:  # a constant is another fault, which `screening` reports
            by_year[int(wave)] = frequencies

    if _is_banded(_frequencies(values)):  # a sample that is small in each year shows bands only as a whole
        banded = by_year
    else:
        banded = {wave: frequencies for wave, frequencies in by_year.items() if _is_banded(frequencies)}
    not_banded = {wave: frequencies for wave, frequencies in by_year.items() if wave not in banded}
    return _band_warnings(name, banded) + _top_code_warnings(name, not_banded)


def _frequencies(values: np.ndarray) -> np.ndarray:
    """Count how often each distinct value occurs, from the lowest value to the highest."""
    return np.unique(values, return_counts=True)[1]


def _is_banded(frequencies: np.ndarray) -> bool:
    """Whether there are few distinct values, with many rows to each."""
    distinct = len(frequencies)
    return bool(distinct <= _MAX_BANDS and frequencies.sum() >= _MIN_ROWS_PER_BAND * distinct)


def _band_warnings(name: str, banded: dict[int, np.ndarray]) -> list[Message]:
    """Warn of the years in `banded`, which has the `_frequencies` of each, if there are any."""
    if not banded:
        return []
    warning = Message(
        "amounts-in-bands",
        "In {years}, {column} takes only {bands} values a year, so it seems to be in bands. "
        "Changes within a band are hidden and those across its edge are exaggerated, which biases variances "
        "and pass-through, even with midpoints. Use exact amounts.",
        years=year_ranges(list(banded)),
        column=name,
        bands=Count(max(map(len, banded.values()))),
    )
    return [warning]


def _top_code_warnings(name: str, by_year: dict[int, np.ndarray]) -> list[Message]:
    """Warn of years whose highest value is far more frequent than the values just below it.

    Respondents' rounding heaps rows on many values, so only a heap over twice as high as those counts as a
    top code. `by_year` has the `_frequencies` of each year.
    """
    capped = {}
    for year, frequencies in by_year.items():
        at_highest = frequencies[-1]
        heap_from_rounding = frequencies[-1 - _NEIGHBOURS : -1].max()
        if at_highest > 2 * heap_from_rounding and at_highest >= _MIN_SHARE_AT_CAP * frequencies.sum():
            capped[year] = frequencies
    rows_at_cap = sum(frequencies[-1] for frequencies in capped.values())
    if rows_at_cap < _MIN_ROWS_AT_CAP:
        return []
    rows_in_capped_years = sum(frequencies.sum() for frequencies in capped.values())
    warning = Message(
        "amounts-top-coded",
        "In {years}, {share:.1%} of the values of {column} are heaped at the top, on the "
        "year's highest value, which looks like a top code. Changes above the cap are hidden, so variances "
        "come out too low and kurtosis is wrong. Use uncapped amounts, or a group that seldom reaches it.",
        years=year_ranges(list(capped)),
        share=rows_at_cap / rows_in_capped_years,
        column=name,
    )
    return [warning]
