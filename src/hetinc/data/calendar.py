"""Turn a year column into calendar years, whether it holds dates, fiscal years or the numbers of waves.

`validation` calls this when a `Panel` is made. The warnings about years that are valid but odd are in
`timing`.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hetinc.data.columns import cell_as_text, is_text
from hetinc.data.locations import refuse_wrong_cells
from hetinc.errors import InputError

MAX_YEARS = 150  # the longest period that a panel may cover
MAKE_ROWS_YEARLY = "Rows must be yearly: add up each household's rows in a year, or keep one with --select."

_DAY_OR_MONTH = r"(?:\d\d?|[^\W\d]{3,9}\.?)"  # one or two digits, or a month's name in any language
_TIME = r"(?:[T :]\d\d?:\d\d.*)?"
# The ways of writing a year or a date. The groups of a pattern, joined, are the four digits of the year.
_DATE_PATTERNS = [
    # A year written as a number: 1985, 1,985 or 1985.0.
    r"([12])[.,' \xa0\u202f]?(\d{3})(?:[.,]0*)?",
    # A date with the year first: 1985-06 or 1985-06-30.
    rf"(\d{{4}})(?:[-/. ]{_DAY_OR_MONTH})?(?:[-/ ]|(?<!\d{{4}})\.){_DAY_OR_MONTH}{_TIME}",
    # A date with the year last: 30.06.1985, 30jun1985 or June 1985.
    rf"(?:\d\d?[-/. ]+|(?:\d\d?)?[^\W\d]{{3,9}}[-/. ]*)(?:{_DAY_OR_MONTH}[-/., ]+)?(\d{{4}}){_TIME}",
    # A part of a year, with the year first: 1985q2 or 1985m6.
    r"(?i)(\d{4})[-/:. ]?[qmhws]\d\d?",
    # A part of a year, with the year last: Q2 1985. Also FY1985.
    r"(?i)(?:[qh]\d|\dq|fy)[-/:. ]?(\d{4})",
]
_FISCAL_YEAR = r"(?i)(?:fy ?)?(\d{4}) ?[-/_\u2013\u2014] ?(\d{4}|\d\d)"  # 1985-86 or FY 1985/1986
_GAP_BETWEEN_CENTURIES = 15  # only a longer gap between two-digit years can be the turn of a century


def calendar_years(column: pd.Series, years: Mapping[Any, int] | None = None) -> pd.Series:
    """Find the calendar year of each cell of a year column.

    Args:
        column: numbers, dates or text, with NaN or NaT in the empty cells.
        years: the user's calendar year for each value of the column, such as `{1: 2001, 2: 2003}`.

    Returns:
        The years, with NaN for an empty cell. If the column held years already, it is returned itself.

    Raises:
        InputError: if a cell has no year in it, or the numbers look like years with a month or a quarter.
    """
    if column.dtype.kind == "M":  # dates
        column = column.dt.year
    if years:
        return _given_years(column, years)
    if is_text(column):
        year_of_label = {label: _year_of_label(label) for label in column.dropna().unique()}
        found = column.map(year_of_label).astype(float)
        remedy = "Correct it, or give each value's calendar year, as in --years first=2001,second=2003."
        refuse_wrong_cells(
            column, found.isna() & column.notna(), "is not a number or a date with a full year", remedy
        )
        column = found

    first = column.min()
    last = column.max()
    is_year_month_day = 1800_01_01 <= first <= last <= 2199_12_31
    is_year_month = 1800_01 <= first <= last <= 2199_99
    is_year_quarter = 1800_1 <= first <= last <= 2199_4
    if is_year_month_day:
        return column // 10_000
    if is_year_month or is_year_quarter:
        fault = "is not a year, though it may be one with a month or a quarter, or a count of days"
        remedy = f"Give calendar years, as in --years {first:.0f}=2001,... {MAKE_ROWS_YEARLY}"
        refuse_wrong_cells(column, column.notna(), fault, remedy)
    return column


def check_years(year: pd.Series) -> None:
    """Refuse years that are fractional, too far apart, over four digits long, or two-digit and ambiguous."""
    refuse_wrong_cells(year, year > np.floor(year), "is not a whole year", f"Correct it. {MAKE_ROWS_YEARLY}")
    if year.max() - year.min() >= MAX_YEARS:
        from_median = (year - year.quantile(0.5, interpolation="lower")).abs()
        fault = f"makes the years span more than the limit of {MAX_YEARS}"
        remedy = "Write each year with four digits, or leave the cell empty."
        refuse_wrong_cells(year, from_median == from_median.max(), fault, remedy)
    refuse_wrong_cells(
        year, year.abs() > 9_999, "is not a year", "Give the calendar year, or a date written as one."
    )
    if year.min() >= 0 and year.max() < 100:
        _refuse_two_centuries(np.unique(year.dropna()).astype(int))


def _refuse_two_centuries(years: np.ndarray) -> None:
    """Refuse sorted two-digit years such as 1, 3, 97, 99, in which 2001 would be taken to precede 1997."""
    gaps = np.diff(years)
    gap_across_zero = 100 - np.ptp(years)  # from the highest year to the lowest, had a century turned
    if gaps.max(initial=0) <= max(_GAP_BETWEEN_CENTURIES, gap_across_zero):
        return
    after_gap = gaps.argmax() + 1
    in_1900s = years[after_gap:]
    in_2000s = years[:after_gap]
    pairs = [f"{year}={1900 + year}" for year in in_1900s] + [f"{year}={2000 + year}" for year in in_2000s]
    raise InputError(
        f"The years look like two-digit years of two centuries, so {in_2000s[0]:02} would come before "
        f"{in_1900s[-1]}. Give four digits, as in --years {','.join(pairs)}, or declare a code --missing."
    )


def _year_of_label(label: str) -> float:
    """Find the year in a cell of text, or give NaN. A fiscal year such as 1985-86 counts as its first year.

    Only the year is read, so it does not matter whether a date has its day or its month first.
    """
    fiscal = re.fullmatch(_FISCAL_YEAR, label)
    if fiscal and str(int(fiscal[1]) + 1).endswith(fiscal[2]):
        return float(fiscal[1])
    for pattern in _DATE_PATTERNS:
        if date := re.fullmatch(pattern, label):
            return float(pd.to_numeric("".join(date.groups()), errors="coerce"))
    return float(pd.to_numeric(label, errors="coerce"))


def _given_years(column: pd.Series, years: Mapping[Any, int]) -> pd.Series:
    """Look up each cell in the user's table of calendar years, and refuse a value that the table lacks."""
    year_of_key = {_wave_key(wave): float(year) for wave, year in years.items()}
    year_of_wave = {wave: year_of_key.get(_wave_key(wave), np.nan) for wave in column.dropna().unique()}
    found = column.map(year_of_wave)
    refuse_wrong_cells(column, found.isna() & column.notna(), "has no calendar year", "Add it to --years.")
    return found.astype(float)


def _wave_key(wave: object) -> str:
    """Write a wave's label so that 1, 1.0 and "01" agree, and so do "A" and "a"."""
    return re.sub(r"^0+(?=\d)|\.0+$", "", cell_as_text(wave).strip().casefold())
