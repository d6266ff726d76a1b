"""Warnings about years and ages that do not advance as calendar time does.

Every estimate is per unit of the column `year`. If that column numbers the waves of a biennial survey, the
variances are per two years, and nothing else would show it. Ages can, since they should advance by one for
each unit of the year. Every new `Panel` is checked. Years that cannot be used at all are refused in
`calendar`.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hetinc.data.locations import quoted_value, year_ranges
from hetinc.data.notes import NotesAndWarnings
from hetinc.messages import Count, Message, with_example

_MIN_PAIRS = 30  # pairs of successive rows from which to judge how ages advance
_ISOLATING_GAP = 15  # years with no rows, beyond which a few rows look mistyped
_LOWEST_CALENDAR_YEAR = 1_000  # smaller numbers count waves, or are years written with two digits
_AGE_JUMP = 2  # interview dates move, so an age may be one year out from wave to wave, but not this many


class _RowsWithAge(NamedTuple):
    """The id, year and age of the rows that have an age, sorted by id and year."""

    ids: np.ndarray
    year: np.ndarray
    age: np.ndarray


def timing_messages(
    frame: pd.DataFrame, sample: pd.DataFrame, *, called_year: bool, id_is_sound: bool
) -> NotesAndWarnings:
    """Check that the years look like calendar years, and that ages advance with them.

    Args:
        frame: a panel's rows, sorted by household and year.
        sample: the rows by which to judge the pace of ages: `frame` or, for a register, some blocks of it.
        called_year: whether the user's own name for the year column has "year" in it. If it does, years
            that are counted from 0 or 1 get a note and not a warning.
        id_is_sound: whether the id follows households. If it does not, changes in age say nothing.
    """
    year = frame["year"].to_numpy()
    first = year.min()
    last = year.max()
    notes: list[Message] = []
    warnings = _isolated_year_warnings(year)
    if "id" not in frame:
        return NotesAndWarnings(notes, warnings)

    if "age" in frame and frame["age"].notna().any():
        if id_is_sound or frame["age"].nunique() == 1:
            numbers_waves = last < _LOWEST_CALENDAR_YEAR
            warnings += _age_pace_warnings(sample, numbers_waves) or _age_jump_warnings(frame)
        return NotesAndWarnings(notes, warnings)

    are_calendar_years = first >= _LOWEST_CALENDAR_YEAR or 50 <= first < last < 100  # 1985, or 85
    if first < last and not are_calendar_years:
        message = Message(
            "not-calendar-years",
            "The years, {first} to {last}, are not calendar years, and no ages show how far apart they are. "
            "Each step is taken as one year. If that is wrong: Give each wave's calendar year, as in "
            "--years 1=2001,2=2003.",
            first=first,
            last=last,
        )
        if called_year and first <= 1:
            notes.append(message)
        else:
            warnings.append(message)
    return NotesAndWarnings(notes, warnings)


def _isolated_year_warnings(year: np.ndarray) -> list[Message]:
    """Warn of each run of years that is far from the others and has under 1% of the rows."""
    first_year = year.min()
    rows_by_year = np.bincount(year - first_year)
    seen = np.flatnonzero(rows_by_year)
    warnings = []
    for run in np.split(seen, np.flatnonzero(np.diff(seen) > _ISOLATING_GAP) + 1):
        rows = rows_by_year[run].sum()
        if rows < 0.01 * len(year):
            warning = Message(
                "isolated-year",
                "The year {year} is far from the others and may be mistyped (rows: {rows:,}).",
                year=first_year + run[0],
                rows=Count(rows),
            )
            warnings.append(warning)
    return warnings


def _rows_with_age(frame: pd.DataFrame) -> _RowsWithAge:
    ids = frame["id"].to_numpy()
    year = frame["year"].to_numpy()
    age = frame["age"].to_numpy()
    known = ~np.isnan(age)
    if known.all():  # spares a copy
        return _RowsWithAge(ids, year, age)
    return _RowsWithAge(ids[known], year[known], age[known])


def _age_pace_warnings(frame: pd.DataFrame, numbers_waves: bool) -> list[Message]:
    """Warn if ages do not advance by about one for each unit of the year column.

    The pace is the sum of households' changes in age, over the sum of their changes in the year. The flag
    `numbers_waves` says that the year column counts waves. Each wave is then also judged alone, since a
    survey may turn from annual to biennial.
    """
    ids, year, age = _rows_with_age(frame)
    age_change = np.diff(age)
    year_change = np.diff(year)
    is_wild = np.abs(age_change - year_change) > 10 * year_change  # a new head or a code, and not a pace
    is_pair = (ids[1:] == ids[:-1]) & ~is_wild
    if is_pair.sum() < _MIN_PAIRS:
        return []
    age_change = age_change[is_pair]
    year_change = year_change[is_pair]
    if not age_change.any():
        warning = Message(
            "ages-never-change",
            "No household's age ever changes. The column age must hold the age in each row's year.",
        )
        return [warning]

    excess = age_change - year_change
    pace = age_change.sum() / year_change.sum()
    share_in_step = np.mean(np.abs(excess) < 0.1)
    if not 0.75 < pace < 1.25 and share_in_step < 0.6:
        return [_wrong_pace_warning(pace)]

    wave = year[1:][is_pair] - year.min()  # in which each pair ends
    pairs_in_wave = np.bincount(wave)
    is_odd = (np.abs(np.bincount(wave, excess)) > 0.6 * pairs_in_wave) & (pairs_in_wave >= _MIN_PAIRS)
    if not (numbers_waves and is_odd.any()):
        return []
    in_odd_wave = is_odd[wave]
    warning = Message(
        "waves-unevenly-spaced",
        "Ages advance {pace:.2g} a unit of the year column in {waves}, so estimates would not be in annual "
        "units. Give each wave's calendar year, as in --years 1=2001,2=2003.",
        pace=age_change[in_odd_wave].sum() / year_change[in_odd_wave].sum(),
        waves=year_ranges(frame["year"].min() + np.flatnonzero(is_odd)),
    )
    return [warning]


def _wrong_pace_warning(pace: float) -> Message:
    """Say that ages advance by `pace`, and not by one, for each unit of the year column."""
    if pace > 1:
        return Message(
            "ages-faster-than-years",
            "Ages advance {pace:.2g} for each unit of the year column, so estimates would not be in annual "
            "units. Give each wave's calendar year, as in --years 1=2001,2=2003.",
            pace=pace,
        )
    return Message(
        "ages-slower-than-years",
        "Ages advance {pace:.2g} for each unit of the year column, so estimates would not be in annual "
        "units. Rows must be yearly, and ages in years. Give each wave's calendar year, as in "
        "--years 1=2001,2=2003.",
        pace=pace,
    )


def _age_jump_warnings(frame: pd.DataFrame) -> list[Message]:
    """Warn of households whose change in age differs from the change in the year by two or more."""
    ids, year, age = _rows_with_age(frame)
    same_household = ids[1:] == ids[:-1]
    jumps = np.flatnonzero(same_household & (np.abs(np.diff(age) - np.diff(year)) >= _AGE_JUMP))
    if not len(jumps):
        return []
    warning = Message(
        "ages-jump",
        "Ages jump in {households:,} of the file's households. Look for a new head, a "
        "reused id or a code for missing.",
        households=Count(len(pd.unique(ids[jumps]))),
    )
    row = jumps[0]
    first_jump = (
        f"id {quoted_value(ids[row])} is {age[row]:g} in {year[row]} and {age[row + 1]:g} in {year[row + 1]}."
    )
    return [with_example(warning, first_jump)]
