"""Turning a user's table into the frame of a `Panel`, or saying exactly why not."""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetinc.data.calendar import MAX_YEARS, YEARLY, calendar_years, check_years
from hetinc.data.columns import EXACT, MISSING, consolidated, is_text, plain
from hetinc.data.faults import ROW, refuse, shown
from hetinc.data.names import column_named, folded, matching
from hetinc.data.roles import PREFIXES, ROLES
from hetinc.errors import InputError, require_known

MAX_AGE = 125
_HOURS_IN = {"hours": 1.0, "weeks_unemployed": 168.0, "age": 8_766.0, "experience": 8_766.0}
_LARGEST = 1e30  # below the codes that Stata keeps for missing, and safe to raise to the fourth power


class Duplicates(InputError):
    """Some household has two rows in a year."""


class Typed(NamedTuple):
    """Numbers are float64, since narrow integers overflow without a word, and years are calendar years.

    Attributes:
        dates: the year column as it was given, if that was not as years.
        single: the folded names of the columns that were stored in single precision.
    """

    frame: pd.DataFrame
    dates: pd.Series | None
    single: frozenset[str]
    notes: list[str]
    warnings: list[str]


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
    indexed = [name for name in frame.index.names if name not in (None, ROW) and name not in frame]
    wanted = {*ROLES, *(folded(str(name)) for name in columns.values())}
    if indexed := [name for name in indexed if folded(str(name)) in wanted]:
        frame = frame.reset_index(indexed)
    names = [str(name) for name in frame.columns]
    frame = frame.set_axis(names, axis="columns")
    played = role_columns(list(dict.fromkeys(names)), columns)
    for name in played.values():
        if names.count(name) > 1:
            raise InputError(f"Two columns are called {name!r}. Rename or remove one.")
    by_name = {name: role for role, name in played.items() if role not in columns}
    kept = [name in by_name or folded(name) not in ROLES for name in names] & ~frame.columns.duplicated()
    chosen = {role: frame[name] for role, name in played.items() if role in columns}
    return consolidated(frame.loc[:, kept].rename(columns=by_name)).assign(**chosen)


def typed(frame: pd.DataFrame, years: Mapping[Any, int] | None) -> Typed:
    if "year" not in frame:
        raise InputError(
            f"There is no 'year' column among: {', '.join(frame.columns[:20]):.400}. Name it, as in --column "
            "year=NAME. A wide file needs a role and four digits in its headers, as in income1985. For other "
            "headers give their pattern, as in --wide '{name}{year}' for income01, or else use --by-year."
        )
    if frame.empty:
        raise InputError("There are no rows.")
    if frame.index.name != ROW:
        frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    columns, single, notes, dates = {}, set(), [], None
    for name in frame:
        column = plain(frame[name])
        if column.dtype == np.float32:
            single.add(folded(name))
        if is_text(column) and name in ROLES:
            column = column.mask(column.isin(MISSING))
        if column.dtype.kind == "m":
            column, note = _in_units(column)
            notes.append(note)
        if name == "year":
            given, column = column, calendar_years(column, years)
            dates = None if column is given else given
        columns[name] = column if name == "id" else _as_numbers(column)
    rounded = "id" in single and columns["id"].abs().max() > 2**24
    warning = "Ids above 16,777,216 are stored in single precision, which merges neighbours. Use doubles."
    frame = consolidated(pd.DataFrame(columns, copy=False))
    return Typed(frame, dates, frozenset(single), notes, [warning] * bool(rounded))


def validated(frame: pd.DataFrame, dates: pd.Series | None) -> tuple[pd.DataFrame, dict[str, int]]:
    """The rows of a `typed` frame, sorted by household and year, and those dropped for each reason."""
    check_years(frame["year"])
    if "weight" in frame:
        refuse(frame["weight"], frame["weight"] < 0, "is negative")
    if "age" in frame:
        refuse(frame["age"], (frame["age"] < 0) | (frame["age"] > MAX_AGE), f"is not from 0 to {MAX_AGE}")
    if "experience" in frame:
        refuse(frame["experience"], frame["experience"].abs() > MAX_AGE, f"is beyond {MAX_AGE} years")

    if "id" in frame and "weight" in frame and frame["weight"].hasnans:
        _refuse_weights_of_one_year(frame)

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
    return (_sorted(frame, dates) if "id" in frame else frame).reset_index(drop=True), dropped


def _refuse_weights_of_one_year(frame: pd.DataFrame) -> None:
    weighted = frame.loc[frame["weight"].notna(), "year"].dropna().unique()
    if len(weighted) == 1 and frame["year"].nunique() > 1:
        raise InputError(
            f"The column 'weight' has values in {weighted[0]:.0f} only, so every other year would be "
            "dropped. Give each row a weight, or ignore the column with --column weight="
        )


def _in_units(durations: pd.Series) -> tuple[pd.Series, str]:
    name = str(durations.name)
    if name in ROLES and name not in _HOURS_IN:
        raise InputError(f"The column {name!r} holds durations, where numbers are needed. Convert it.")
    unit = {1.0: "hours", 168.0: "weeks"}.get(hours := _HOURS_IN.get(name, 1.0), "years")
    return durations.dt.total_seconds() / (3_600 * hours), f"The durations in {name} are taken in {unit}."


def _as_numbers(column: pd.Series) -> pd.Series:
    is_role = column.name in ROLES
    if column.dtype.kind not in "biuf":
        if not is_role:
            return column
        text = column.astype(str)
        refuse(text, pd.to_numeric(text, errors="coerce").isna() & column.notna(), "is not a number")
        column = text.where(column.notna())
    column = column.astype(float)
    if is_role:
        refuse(column, np.isinf(column), "is infinite")
        refuse(column, column.abs() > _LARGEST, "is too large to be data")
    return column


def _sorted(frame: pd.DataFrame, dates: pd.Series | None) -> pd.DataFrame:
    ids = frame["id"]
    if ids.dtype.kind in "Mm":
        frame = frame.assign(id=ids.astype(str))
    elif ids.dtype.kind in "biuf" and ids.dtype != np.int64 and ids.abs().max() < EXACT:
        frame = frame.assign(id=ids.astype(np.int64) if (ids == np.floor(ids)).all() else ids)
    household, year = pd.factorize(frame["id"], sort=True)[0], frame["year"].to_numpy()
    key = household * MAX_YEARS + (year - year.min())
    if (np.diff(key) > 0).all():
        return frame
    order = np.argsort(key, kind="stable")
    if len(repeats := np.flatnonzero(np.diff(key[order]) == 0)):
        raise Duplicates(_about_duplicates(frame, order[repeats[0] : repeats[0] + 2], len(repeats), dates))
    return frame.iloc[order]


def _about_duplicates(frame: pd.DataFrame, pair: np.ndarray, count: int, dates: pd.Series | None) -> str:
    rows = frame.iloc[pair]
    where = (
        f"id {shown(rows['id'].iloc[0])} has year {rows['year'].iloc[0]} in data rows {rows.index[0]} and "
        f"{rows.index[1]} (repeated rows: {count:,})"
    )
    if dates is not None and (written := dates[rows.index]).nunique() > 1:
        both = " and ".join(written.astype(str))
        return f"Some rows are less than a year apart: {where}, dated {both}. {YEARLY}"
    mend = "Keep one row for each household and year."
    for name in (name for name in frame if name not in ROLES and rows[name].nunique() > 1):
        if frame[name].nunique() <= 30 and not frame.duplicated(["id", "year", name]).any():
            if re.search("month|quarter|qtr", folded(name)):
                return f"Some rows are less than a year apart: {where}, and they differ in {name}. {YEARLY}"
            values, quoted = rows[name].dropna(), name if name.isidentifier() else f"`{name}`"
            condition = f"{quoted} == {shown(values.iloc[0] if is_text(values) else values.min())}"
            mend = f'They differ in {name}. To keep one member or implicate, use --select "{condition}".'
            break
    return f"Duplicate household-years: {where}. {mend}"
