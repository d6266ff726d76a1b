"""Turning a user's table into the frame of a `Panel`, or saying exactly why not."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from hetinc.data.faults import ROW, refuse, shown
from hetinc.data.names import column_named, folded, matching
from hetinc.data.roles import PREFIXES, ROLES
from hetinc.errors import InputError, require_known

MAX_YEARS, MAX_AGE = 150, 125

_LARGEST = 1e30  # below the codes that Stata keeps for missing, and safe to raise to the fourth power


def role_columns(names: Collection[str], columns: Mapping[str, str | None]) -> dict[str, str]:
    """The column that plays each role: the one that `columns` gives it, or else the one of its name."""
    for role in columns:
        require_known("role", role, ROLES)
    chosen = {role: column_named(str(name), names) for role, name in columns.items() if name}
    # A level or log that the user names must not lose to another form that happens to be in the file.
    amounts = {role.removeprefix("log_") for role in chosen}
    settled = {*columns, *(prefix + amount for amount in amounts for prefix in PREFIXES)}
    found = {role: matching(role, names) for role in ROLES if role not in settled}
    return {role: name for role, name in found.items() if name and name not in chosen.values()} | chosen


def with_roles(frame: pd.DataFrame, columns: Mapping[str, str | None]) -> pd.DataFrame:
    """Name each role's column after the role. `columns` maps a role to a column, or to nothing to ignore it.

    A column that is given a role also keeps its own name, unless that is a role's.
    """
    names = [str(name) for name in frame.columns]
    frame = frame.set_axis(names, axis="columns")
    played = role_columns(list(dict.fromkeys(names)), columns)
    for name in played.values():
        if names.count(name) > 1:
            raise InputError(f"Two columns are called {name!r}. Rename or remove one.")
    by_name = {name: role for role, name in played.items() if role not in columns}
    kept = [name in by_name or folded(name) not in ROLES for name in names] & ~frame.columns.duplicated()
    chosen = {role: frame[name] for role, name in played.items() if role in columns}
    return frame.loc[:, kept].rename(columns=by_name).assign(**chosen)


def validated(frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, int]]:
    """A frame sorted by household and year, and the rows dropped for each reason.

    Numbers become float64, since narrow integers overflow without a word, and text stays text.
    """
    if "year" not in frame:
        raise InputError(
            f"There is no 'year' column among: {', '.join(frame.columns[:20]):.400}. Name it, as in --column "
            "year=NAME. A wide file needs a role and four digits in its headers, as in income1985."
        )
    if frame.empty:
        raise InputError("There are no rows.")
    if frame.index.name != ROW:
        frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    columns = {name: frame[name] if name == "id" else _plain(frame[name], name) for name in frame}
    frame = pd.DataFrame(columns, copy=False)
    _check_years(frame["year"])
    if "weight" in frame:
        refuse(frame["weight"], frame["weight"] < 0, "is negative")
    if "age" in frame:
        refuse(frame["age"], (frame["age"] < 0) | (frame["age"] > MAX_AGE), f"is not from 0 to {MAX_AGE}")
    if "experience" in frame:
        refuse(frame["experience"], frame["experience"].abs() > MAX_AGE, f"is beyond {MAX_AGE} years")

    dropped = {}
    for name in ("id", "year", "weight"):
        if name in frame and (empty := frame[name].isna()).any():
            dropped[f"Empty {name}"] = int(empty.sum())
            frame = frame[~empty]
    if frame.empty:
        raise InputError(f"No row is usable ({', '.join(dropped).lower()}).")
    if "weight" in frame and frame["weight"].max() < 1 / _LARGEST:
        raise InputError("Every weight is zero. Ignore the column with --column weight=")
    frame = frame.assign(year=frame["year"].astype(np.int64))
    return (_sorted(frame) if "id" in frame else frame).reset_index(drop=True), dropped


def _plain(column: pd.Series, name: str) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if name == "year":
        column = _calendar_years(column)
    if column.dtype.kind not in "biuf":
        if name not in ROLES:
            return column
        numbers = pd.to_numeric(column.astype(str), errors="coerce")
        refuse(column, numbers.isna() & column.notna(), "is not a number")
        column = numbers
    column = column.astype(float)
    if name in ROLES:
        refuse(column, np.isinf(column), "is infinite")
        refuse(column, column.abs() > _LARGEST, "is too large to be data")
    return column


def _calendar_years(column: pd.Series) -> pd.Series:
    """Dates, periods and numbers such as 19850630 give their year."""
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.year
    if column.dtype == object and pd.api.types.infer_dtype(column) in ("date", "datetime"):
        return column.map(lambda date: date.year, na_action="ignore")
    if (
        column.dtype.kind in "iuf"
        and column.notna().any()
        and 1800_01_01 <= column.min() <= column.max() <= 2199_12_31
    ):
        return column // 10_000
    return column


def _check_years(year: pd.Series) -> None:
    refuse(year, year > np.floor(year), "is not a whole year", "Correct it.")
    if year.max() - year.min() >= MAX_YEARS:
        far = (year - year.quantile(0.5, interpolation="lower")).abs()
        fault = f"makes the years span more than the limit of {MAX_YEARS}"
        refuse(year, far == far.max(), fault, "Correct it, or leave the cell empty.")
    refuse(year, year.abs() > 9_999, "is not a year", "Give the calendar year, or a date written as one.")


def _sorted(frame: pd.DataFrame) -> pd.DataFrame:
    if not pd.api.types.is_numeric_dtype(frame["id"]):
        frame = frame.assign(id=frame["id"].astype(str))
    household, year = pd.factorize(frame["id"], sort=True)[0], frame["year"].to_numpy()
    key = household * MAX_YEARS + (year - year.min())
    if (np.diff(key) > 0).all():
        return frame
    order = np.argsort(key, kind="stable")
    repeats = np.flatnonzero(np.diff(key[order]) == 0)
    if len(repeats):
        first, second = order[repeats[0]], order[repeats[0] + 1]
        raise InputError(
            f"Duplicate household-years: id {shown(frame['id'].iloc[first])} has year {year[first]} "
            f"in data rows {frame.index[first]} and {frame.index[second]} (repeated rows: {len(repeats):,}). "
            "Keep one row for each household and year."
        )
    return frame.iloc[order]
