"""Warnings about years and ages that do not keep time."""

import numpy as np
import pandas as pd

from hetinc.data.faults import listed, shown
from hetinc.messages import with_example

_FEWEST = 30  # pairs of rows from which to judge how ages advance
_LONELY_YEARS = 15  # a gap in the calendar beyond which a few rows look mistyped
_GIVE_YEARS = "Give each wave's calendar year, as in --years 1=2001,2=2003."


def odd_timing(
    frame: pd.DataFrame, sample: pd.DataFrame, called_year: bool, id_follows: bool = True
) -> tuple[list[str], list[str]]:
    """Notes and warnings about rows that are sorted by household and year. `sample` is enough of them."""
    year = frame["year"].to_numpy()
    first, last = year.min(), year.max()
    warnings = _lonely_years(year)
    if "id" not in frame:
        return [], warnings
    if "age" in frame and frame["age"].notna().any():
        if not id_follows and frame["age"].nunique() > 1:  # strangers' ages say nothing about the years
            return [], warnings
        return [], warnings + (_odd_pace(sample, in_waves=last < 1_000) or _jumps(frame))
    if first == last or first >= 1_000 or 50 <= first < last < 100:
        return [], warnings
    counted = (
        f"The years, {first} to {last}, are not calendar years, and no ages show how far apart they are. "
        f"Each step is taken as one year. If that is wrong: {_GIVE_YEARS}"
    )
    return ([counted], warnings) if called_year and first <= 1 else ([], [*warnings, counted])


def _lonely_years(year: np.ndarray) -> list[str]:
    counts = np.bincount(year - year.min())
    seen = np.flatnonzero(counts)
    runs = np.split(seen, np.flatnonzero(np.diff(seen) > _LONELY_YEARS) + 1)
    return [
        f"The year {year.min() + run[0]} is far from the others and may be mistyped (rows: {rows:,})."
        for run in runs
        if (rows := counts[run].sum()) < 0.01 * len(year)
    ]


def _with_ages(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    ids, year, age = (frame[name].to_numpy() for name in ("id", "year", "age"))
    seen = ~np.isnan(age)
    return (ids, year, age) if seen.all() else (ids[seen], year[seen], age[seen])


def _odd_pace(frame: pd.DataFrame, in_waves: bool) -> list[str]:
    """Ages should advance by one for each unit of the year. Only waves are judged one by one."""
    ids, year, age = _with_ages(frame)
    older, gap = np.diff(age), np.diff(year)
    pairs = (ids[1:] == ids[:-1]) & (np.abs(older - gap) <= 10 * gap)
    if pairs.sum() < _FEWEST:
        return []
    older, gap, year = older[pairs], gap[pairs], year[1:][pairs] - year.min()
    if not older.any():
        return ["No household's age ever changes. The column age must hold the age in each row's year."]
    advice = "so estimates would not be in annual units."
    if not 0.75 < (pace := older.sum() / gap.sum()) < 1.25 and np.mean(np.abs(older - gap) < 0.1) < 0.6:
        mend = _GIVE_YEARS if pace > 1 else f"Rows must be yearly, and ages in years. {_GIVE_YEARS}"
        return [f"Ages advance {pace:.2g} for each unit of the year column, {advice} {mend}"]
    counts = np.bincount(year)
    odd = (np.abs(np.bincount(year, older - gap)) > 0.6 * counts) & (counts >= _FEWEST)
    if not (in_waves and odd.any()):
        return []
    pace, waves = older[odd[year]].sum() / gap[odd[year]].sum(), frame["year"].min() + np.flatnonzero(odd)
    return [f"Ages advance {pace:.2g} a unit of the year column in {listed(waves)}, {advice} {_GIVE_YEARS}"]


def _jumps(frame: pd.DataFrame) -> list[str]:
    """Interview dates move, so an age may be a year out from one wave to the next, but no more."""
    ids, year, age = _with_ages(frame)
    jumps = np.flatnonzero((ids[1:] == ids[:-1]) & (np.abs(np.diff(age) - np.diff(year)) >= 2))
    if not len(jumps):
        return []
    at = jumps[0]
    return [
        with_example(
            f"Ages jump in {len(pd.unique(ids[jumps])):,} of the file's households. Look for a new head, a "
            "reused id or a code for missing.",
            f"id {shown(ids[at])} is {age[at]:g} in {year[at]} and {age[at + 1]:g} in {year[at + 1]}.",
        )
    ]
