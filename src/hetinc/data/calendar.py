"""From what a year column holds, be it dates, fiscal years or the numbers of waves, to calendar years."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hetinc.data.columns import is_text, spelt
from hetinc.data.faults import refuse
from hetinc.errors import InputError

MAX_YEARS = 150
YEARLY = "Rows must be yearly: add up each household's rows in a year, or keep one with --select."
_DAY_OR_MONTH, _TIME = r"(?:\d\d?|[^\W\d]{3,9}\.?)", r"(?:[T :]\d\d?:\d\d.*)?"
_FORMS = [  # each has one group, the year, or two that make it up
    r"([12])[.,' \xa0\u202f]?(\d{3})(?:[.,]0*)?",
    rf"(\d{{4}})(?:[-/. ]{_DAY_OR_MONTH})?(?:[-/ ]|(?<!\d{{4}})\.){_DAY_OR_MONTH}{_TIME}",
    rf"(?:\d\d?[-/. ]+|(?:\d\d?)?[^\W\d]{{3,9}}[-/. ]*)(?:{_DAY_OR_MONTH}[-/., ]+)?(\d{{4}}){_TIME}",
    r"(?i)(\d{4})[-/:. ]?[qmhws]\d\d?",
    r"(?i)(?:[qh]\d|\dq|fy)[-/:. ]?(\d{4})",
]
_FISCAL = r"(?i)(?:fy ?)?(\d{4}) ?[-/_\u2013\u2014] ?(\d{4}|\d\d)"
_LONELY = 15  # years that part two-digit years of two centuries


def calendar_years(column: pd.Series, years: Mapping[Any, int] | None = None) -> pd.Series:
    """Of a plain column. `years` gives the calendar year of each of its values."""
    if column.dtype.kind == "M":
        column = column.dt.year
    if years:
        return _mapped(column, years)
    if is_text(column):
        found = column.map({label: _year_in(label) for label in column.dropna().unique()}).astype(float)
        mend = "Correct it, or give each value's calendar year, as in --years first=2001,second=2003."
        refuse(column, found.isna() & column.notna(), "is not a number or a date with a full year", mend)
        column = found
    first, last = column.min(), column.max()
    if 1800_01_01 <= first <= last <= 2199_12_31:
        return column // 10_000
    if 1800_01 <= first <= last <= 2199_99 or 1800_1 <= first <= last <= 2199_4:
        fault = "is not a year, though it may be one with a month or a quarter, or a count of days"
        mend = f"Give calendar years, as in --years {first:.0f}=2001,... {YEARLY}"
        refuse(column, column.notna(), fault, mend)
    return column


def check_years(year: pd.Series) -> None:
    refuse(year, year > np.floor(year), "is not a whole year", f"Correct it. {YEARLY}")
    if year.max() - year.min() >= MAX_YEARS:
        far = (year - year.quantile(0.5, interpolation="lower")).abs()
        fault = f"makes the years span more than the limit of {MAX_YEARS}"
        refuse(year, far == far.max(), fault, "Write each year with four digits, or leave the cell empty.")
    refuse(year, year.abs() > 9_999, "is not a year", "Give the calendar year, or a date written as one.")
    if year.min() >= 0 and year.max() < 100:
        _refuse_two_centuries(np.unique(year.dropna()).astype(int))


def _refuse_two_centuries(years: np.ndarray) -> None:
    gaps = np.diff(years)
    if gaps.max(initial=0) > max(_LONELY, 100 - np.ptp(years)):
        older, newer = years[gaps.argmax() + 1 :], years[: gaps.argmax() + 1]
        pairs = [f"{year}={1900 + year}" for year in older] + [f"{year}={2000 + year}" for year in newer]
        raise InputError(
            f"The years look like two-digit years of two centuries, so {newer[0]:02} would come before "
            f"{older[-1]}. Give four digits, as in --years {','.join(pairs)}, or declare a code --missing."
        )


def _year_in(label: str) -> float:
    """A date's year does not depend on the order of its day and month. A fiscal year counts as its first."""
    fiscal = re.fullmatch(_FISCAL, label)
    if fiscal and str(int(fiscal[1]) + 1).endswith(fiscal[2]):
        return float(fiscal[1])
    match = next(filter(None, (re.fullmatch(form, label) for form in _FORMS)), None)
    return float(pd.to_numeric("".join(match.groups()) if match else label, errors="coerce"))


def _mapped(column: pd.Series, years: Mapping[Any, int]) -> pd.Series:
    def key(value: object) -> str:
        return re.sub(r"^0+(?=\d)|\.0+$", "", spelt(value).strip().casefold())

    known = {key(wave): float(year) for wave, year in years.items()}
    found = column.map({wave: known.get(key(wave), np.nan) for wave in column.dropna().unique()})
    refuse(column, found.isna() & column.notna(), "has no calendar year", "Add it to --years.")
    return found.astype(float)
