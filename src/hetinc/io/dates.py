"""Dates and durations, which Stata, SAS and SPSS store as numbers beside a display format.

Their readers know only some of the formats, and give up on a whole file for one impossible date.
"""

import re

import numpy as np
import pandas as pd

_DAY = 86_400
_SAS_DAYS = (
    r"DATE|DAY|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|"
    r"QTRR?|WEEKDAT[EX]|WEEKDAY|WEEK[UVW]|WORDDAT[EX]|YEAR|YYMON|(E|B|IS)8601DA|NLDATE[A-Z]*|"
    r"EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SAS_SECONDS = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601D[NTXZ]|NLDATM[A-Z]*|EURDFDT"
)
# For each package and pattern: the origin, or none for a duration, and the seconds in a unit.
_CLOCKS: dict[str, dict[str, tuple[str | None, float]]] = {
    "stata": {r"%-?t[cC].*": ("1960-01-01", 1e-3), r"%-?t?d.*": ("1960-01-01", _DAY)},
    "sas": {
        rf"(?i)({_SAS_DAYS})[\d.]*": ("1960-01-01", _DAY),
        rf"(?i)({_SAS_SECONDS})[\d.]*": ("1960-01-01", 1),
        r"(?i)(TIME|HHMM|HOUR|MMSS)[\d.]*": (None, 1),
    },
    "spss": {
        r"([AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS)[\d.]*": ("1582-10-14", 1),
        r"[DM]?TIME[\d.]*": (None, 1),
    },
}
_STATA_PERIODS = {"w": 52, "m": 12, "q": 4, "h": 2}


def dated(column: pd.Series, package: str, form: str | None) -> pd.Series:
    """The column as its display format means it."""
    if not form or column.dtype.kind not in "iuf":
        return column
    if package == "stata" and (period := re.match(r"%-?t([wmqh])", form)):
        return from_years(1960 + column.astype(float) / _STATA_PERIODS[period[1]])
    for pattern, (origin, seconds) in _CLOCKS[package].items():
        # A plain year that was given a date's format would fall in the summer of 1965.
        if re.fullmatch(pattern, form) and not (
            seconds == _DAY and column.dropna().between(1900, 2100).all()
        ):
            return from_seconds(column.astype(float) * seconds, origin)
    return column


def from_seconds(seconds: pd.Series, origin: str | None) -> pd.Series:
    """Dates, or with no origin durations. Those beyond any calendar are empty."""
    elapsed = seconds.where(seconds.abs() < 2e11).round().to_numpy().astype("timedelta64[s]")
    return pd.Series(elapsed if origin is None else np.datetime64(origin) + elapsed, seconds.index)


def from_years(years: pd.Series) -> pd.Series:
    """Dates from numbers such as 2001.25."""
    months = ((years.where(years.between(1, 9_999)) - 1970) * 12 + 1e-6).to_numpy()
    start = np.floor(months).astype("timedelta64[M]") + np.datetime64("1970-01")
    within = (months % 1 * 28).astype("timedelta64[D]")  # keeps a month's weeks apart
    return pd.Series((start + within).astype("datetime64[s]"), years.index)
