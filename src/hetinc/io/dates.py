"""Convert the numbers in which Stata, SAS, SPSS and R store dates and durations.

Such a column holds a count of days or seconds since an origin, and only its display format says that it is
a date. The libraries that read these files know only some of the formats, and give up on a whole file for
one impossible date. So `packages` and `r` take the raw numbers and convert them here.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

SECONDS_PER_DAY = 86_400
_MAX_SECONDS = 2e11  # some 6,000 years; anything further from the origin is taken as a code, not a date
_STATA_PERIODS_PER_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}  # the formats %tw, %tm, %tq and %th
_SAS_FORMATS_IN_DAYS = (
    r"DATE|DAY|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|"
    r"QTRR?|WEEKDAT[EX]|WEEKDAY|WEEK[UVW]|WORDDAT[EX]|YEAR|YYMON|(E|B|IS)8601DA|NLDATE[A-Z]*|"
    r"EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SAS_FORMATS_IN_SECONDS = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601D[NTXZ]|NLDATM[A-Z]*|EURDFDT"
)


class _TimeFormat(NamedTuple):
    """A family of display formats, and what the numbers stored under them count."""

    pattern: str  # a regular expression for the formats' names
    origin: str | None  # the date that is stored as zero, or None for a duration
    seconds_per_unit: float


_TIME_FORMATS = {
    "stata": [
        _TimeFormat(r"%-?t[cC].*", "1960-01-01", 1e-3),
        _TimeFormat(r"%-?t?d.*", "1960-01-01", SECONDS_PER_DAY),
    ],
    "sas": [
        _TimeFormat(rf"(?i)({_SAS_FORMATS_IN_DAYS})[\d.]*", "1960-01-01", SECONDS_PER_DAY),
        _TimeFormat(rf"(?i)({_SAS_FORMATS_IN_SECONDS})[\d.]*", "1960-01-01", 1),
        _TimeFormat(r"(?i)(TIME|HHMM|HOUR|MMSS)[\d.]*", None, 1),
    ],
    "spss": [
        _TimeFormat(r"([AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS)[\d.]*", "1582-10-14", 1),
        _TimeFormat(r"[DM]?TIME[\d.]*", None, 1),
    ],
}


def apply_time_format(column: pd.Series, package: str, display_format: str | None) -> pd.Series:
    """Convert a numeric column to dates or durations if its display format says so, and else leave it.

    Args:
        column: the values as the file stores them.
        package: `"stata"`, `"sas"` or `"spss"`.
        display_format: the column's format in that package, such as `"%td"` or `"DATE9."`.
    """
    if not display_format or column.dtype.kind not in "iuf":
        return column
    period = re.match(r"%-?t([wmqh])", display_format)
    if package == "stata" and period:  # a count of weeks, months, quarters or half-years since 1960
        return from_years(1960 + column.astype(float) / _STATA_PERIODS_PER_YEAR[period[1]])
    for time_format in _TIME_FORMATS[package]:
        if not re.fullmatch(time_format.pattern, display_format):
            continue
        # A plain year that was given a date's format would, as a count of days, fall in 1965.
        if time_format.seconds_per_unit == SECONDS_PER_DAY and column.dropna().between(1900, 2100).all():
            continue
        return from_seconds(column.astype(float) * time_format.seconds_per_unit, time_format.origin)
    return column


def from_seconds(seconds: pd.Series, origin: str | None) -> pd.Series:
    """Convert seconds since the date `origin` to dates, or to durations if `origin` is None.

    A value too large to be a date becomes missing.
    """
    plausible = seconds.where(seconds.abs() < _MAX_SECONDS)
    elapsed = plausible.round().to_numpy().astype("timedelta64[s]")
    if origin is None:
        return pd.Series(elapsed, seconds.index)
    return pd.Series(np.datetime64(origin) + elapsed, seconds.index)


def from_years(years: pd.Series) -> pd.Series:
    """Convert fractional years to dates: 2001.25 is 1 April 2001. One outside 1-9999 becomes missing."""
    plausible = years.where(years.between(1, 9_999))
    # The 1e-6 keeps the start of a month from being rounded down into the month before.
    months_since_1970 = ((plausible - 1970) * 12 + 1e-6).to_numpy()
    start_of_month = np.floor(months_since_1970).astype("timedelta64[M]") + np.datetime64("1970-01")
    # The day is approximate. With 28 days a month, weekly dates get distinct days and stay in their month.
    days_into_month = (months_since_1970 % 1 * 28).astype("timedelta64[D]")
    return pd.Series((start_of_month + days_into_month).astype("datetime64[s]"), years.index)
