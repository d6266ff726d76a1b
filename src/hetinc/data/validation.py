"""Turn a user's table into the rows of a `Panel`, or say exactly why that cannot be done.

`PanelStorage` calls three functions in turn. `with_roles` names the columns after their roles, `with_types`
converts their values, and `validated` checks and sorts the rows. Any selection of rows by the user comes
before the last, so that it can remove duplicates.

A role is a standard meaning of a column, such as `id`, `year` or `earnings`. An amount's role may have the
prefix `log_` for its log, or `dlog_` for its growth in logs. Names are compared in their folded form, which
is in lower case, with underscores for spaces, dots and hyphens.
"""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetinc.data.calendar import MAKE_ROWS_YEARLY, MAX_YEARS, calendar_years, check_years
from hetinc.data.columns import (
    EXACT_INTEGER_LIMIT,
    MISSING,
    NUMBER_KINDS,
    TIME_KINDS,
    consolidated,
    is_text,
    with_plain_type,
)
from hetinc.data.locations import ROW, quoted_value, refuse_wrong_cells
from hetinc.data.names import column_named, folded, matching
from hetinc.data.roles import PREFIXES, ROLES, SPOUSE_ROLES, available
from hetinc.errors import InputError, require_known
from hetinc.messages import Message

MAX_AGE = 125
_LARGEST = 1e30  # below the codes that Stata keeps for missing, and safe to raise to the fourth power
_EXACT_IN_SINGLE = 2**24  # single precision tells whole numbers apart only up to this
_MAX_MEMBERS = 30  # a column with more values is not taken to number the members of a household

# The roles that may be given as durations, with the unit of each.
_UNIT_OF_ROLE = {"hours": "hours", "weeks_unemployed": "weeks", "age": "years", "experience": "years"}
_HOURS_IN_UNIT = {"hours": 1.0, "weeks": 168.0, "years": 8_766.0}


class Duplicates(InputError):
    """Some household has two rows in a year."""


class TypedFrame(NamedTuple):
    """A user's table after `with_types`.

    Attributes:
        frame: the table, whose index counts the user's rows from one.
        dates: the year column as it was given, if that was not as years. Errors about duplicates quote it.
        single: the folded names of the columns that were stored in single precision.
        notes, warnings: what the user should know about the conversion.
    """

    frame: pd.DataFrame
    dates: pd.Series | None
    single: frozenset[str]
    notes: list[Message]
    warnings: list[Message]


def role_columns(names: Collection[str], columns: Mapping[str, str | None]) -> dict[str, str]:
    """Decide which column plays each role: the one that the user names, or else the one with its name.

    Args:
        names: the names of the table's columns.
        columns: the user's choices, from a role to a column, or to None if the role is to be ignored.

    Returns:
        The name of the column, for each role that has one.

    Raises:
        InputError: if `columns` has an unknown role, or a column that is not in the table.
    """
    for role in columns:
        require_known("role", role, ROLES + SPOUSE_ROLES)
    chosen = {role: column_named(str(name), names) for role, name in columns.items() if name}

    # A level or log that the user names must not lose to another form that happens to be in the file.
    settled = set(columns)
    for role in chosen:
        settled.update(prefix + role.removeprefix("log_") for prefix in PREFIXES)

    by_name = {}
    for role in available(columns):
        name = None if role in settled else matching(role, names)
        if name and name not in chosen.values():
            by_name[role] = name
    return by_name | chosen


def with_roles(frame: pd.DataFrame, columns: Mapping[str, str | None]) -> pd.DataFrame:
    """Name each role's column after the role. `columns` is as for `role_columns`.

    A column that the user gives a role also keeps its own name, unless that is a role's. A column that has
    the name of a role and does not play it is dropped.
    """
    frame = _with_roles_out_of_index(frame, columns)
    names = [str(name) for name in frame.columns]
    frame = frame.set_axis(names, axis="columns")
    column_of_role = role_columns(list(dict.fromkeys(names)), columns)
    for name in column_of_role.values():
        if names.count(name) > 1:
            raise InputError(f"Two columns are called {name!r}. Rename or remove one.")

    renamed = {name: role for role, name in column_of_role.items() if role not in columns}
    copied = {role: frame[name] for role, name in column_of_role.items() if role in columns}
    roles = available(columns)
    kept = [name in renamed or folded(name) not in roles for name in names] & ~frame.columns.duplicated()
    return consolidated(frame.loc[:, kept].rename(columns=renamed)).assign(**copied)


def with_types(frame: pd.DataFrame, years: Mapping[Any, int] | None) -> TypedFrame:
    """Convert the columns of a frame that has its roles: years to calendar years, and numbers to float64.

    Narrower numbers are not kept, since a product of small integers overflows without an error. The id keeps
    its own type. A column with no role may stay text.

    Args:
        frame: the result of `with_roles`.
        years: the user's calendar year for each value of the year column, if any.

    Raises:
        InputError: if there is no year column or no row, or a role's column has a cell that is not a number.
    """
    if "year" not in frame:
        raise InputError(
            f"There is no 'year' column among: {', '.join(frame.columns[:20]):.400}. Name it, as in --column "
            "year=NAME. A wide file needs a role and four digits in its headers, as in income1985. For other "
            "headers give their pattern, as in --wide '{name}{year}' for income01, or else use --by-year."
        )
    if frame.empty:
        raise InputError("There are no rows.")
    if frame.index.name != ROW:  # Errors name rows by number, unless the reader has numbered them already.
        frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))

    columns = {}
    single = set()
    notes = []
    dates = None
    for name in frame:
        column = with_plain_type(frame[name])  # NumPy's numbers, dates or durations, or else text
        if column.dtype == np.float32:
            single.add(folded(name))
        if is_text(column) and name in ROLES:
            column = column.mask(column.isin(MISSING))  # texts such as "NA" and "."
        if column.dtype.kind == "m":  # timedelta
            column, note = _durations_as_numbers(column)
            notes.append(note)
        if name == "year":
            as_given = column
            column = calendar_years(as_given, years)
            dates = None if column is as_given else as_given
        columns[name] = column if name == "id" else _as_numbers(column)

    warnings = []
    if "id" in single and columns["id"].abs().max() > _EXACT_IN_SINGLE:
        warning = Message(
            "ids-in-single-precision",
            "Ids above 16,777,216 are stored in single precision, which merges neighbours. Use doubles.",
        )
        warnings.append(warning)
    frame = consolidated(pd.DataFrame(columns, copy=False))
    return TypedFrame(frame, dates, frozenset(single), notes, warnings)


def validated(frame: pd.DataFrame, dates: pd.Series | None) -> tuple[pd.DataFrame, dict[str, int]]:
    """Check the years, ages and weights of a `TypedFrame`'s frame, and sort its rows by household and year.

    Returns:
        The rows, indexed from zero; and the number that were dropped for an empty `id`, `year` or `weight`,
        by the name of that column.

    Raises:
        InputError: if a value is impossible, or no row is usable.
        Duplicates: if a household has two rows in a year.
    """
    check_years(frame["year"])
    if "weight" in frame:
        refuse_wrong_cells(frame["weight"], frame["weight"] < 0, "is negative")
    if "age" in frame:
        refuse_wrong_cells(
            frame["age"], (frame["age"] < 0) | (frame["age"] > MAX_AGE), f"is not from 0 to {MAX_AGE}"
        )
    if "experience" in frame:
        refuse_wrong_cells(
            frame["experience"], frame["experience"].abs() > MAX_AGE, f"is beyond {MAX_AGE} years"
        )
    if "id" in frame and "weight" in frame and frame["weight"].hasnans:
        _refuse_weights_of_one_year(frame)

    dropped = {}
    for name in ("id", "year", "weight"):
        if name in frame and (is_empty := frame[name].isna()).any():
            dropped[name] = int(is_empty.sum())
            frame = frame[~is_empty]
    if frame.empty:
        reasons = ", ".join(f"empty {name}" for name in dropped)
        raise InputError(f"No row is usable ({reasons}).")
    if "weight" in frame and frame["weight"].max() < 1 / _LARGEST:
        raise InputError("Every weight is zero. Ignore the column with --column weight=")

    frame = frame.assign(year=frame["year"].astype(np.int64))
    if "id" in frame:
        frame = _sorted_by_household(_with_tidy_ids(frame), dates)
    return frame.reset_index(drop=True), dropped


def _with_roles_out_of_index(frame: pd.DataFrame, columns: Mapping[str, str | None]) -> pd.DataFrame:
    """Turn into columns those levels of the index that play a role, as after `set_index(["id", "year"])`."""
    wanted = {*ROLES, *(folded(str(name)) for name in columns.values())}
    levels = [name for name in frame.index.names if name not in (None, ROW) and name not in frame]
    with_role = [name for name in levels if folded(str(name)) in wanted]
    return frame.reset_index(with_role) if with_role else frame


def _refuse_weights_of_one_year(frame: pd.DataFrame) -> None:
    """Refuse a panel that has weights in one year only, since rows with no weight are dropped."""
    years_with_weights = frame.loc[frame["weight"].notna(), "year"].dropna().unique()
    if len(years_with_weights) == 1 and frame["year"].nunique() > 1:
        raise InputError(
            f"The column 'weight' has values in {years_with_weights[0]:.0f} only, so every other year would "
            "be dropped. Give each row a weight, or ignore the column with --column weight="
        )


def _durations_as_numbers(durations: pd.Series) -> tuple[pd.Series, Message]:
    """Express durations in their role's unit, or in hours if they have no role. A note names the unit."""
    name = str(durations.name)
    if name in ROLES and name not in _UNIT_OF_ROLE:
        raise InputError(f"The column {name!r} holds durations, where numbers are needed. Convert it.")
    unit = _UNIT_OF_ROLE.get(name, "hours")
    note = Message(
        "durations-converted", "The durations in {column} are taken in {unit}.", column=name, unit=unit
    )
    return durations.dt.total_seconds() / (3_600 * _HOURS_IN_UNIT[unit]), note


def _as_numbers(column: pd.Series) -> pd.Series:
    """Convert numbers to float64. A column with a role must hold numbers, and they must be finite."""
    has_role = column.name in ROLES
    if column.dtype.kind not in NUMBER_KINDS:
        if not has_role:
            return column
        text = column.astype(str)
        refuse_wrong_cells(
            text, pd.to_numeric(text, errors="coerce").isna() & column.notna(), "is not a number"
        )
        column = text.where(column.notna())
    column = column.astype(float)
    if has_role:
        refuse_wrong_cells(column, np.isinf(column), "is infinite")
        refuse_wrong_cells(column, column.abs() > _LARGEST, "is too large to be data")
    return column


def _with_tidy_ids(frame: pd.DataFrame) -> pd.DataFrame:
    """Store ids that are whole numbers as int64, and ids that are dates or durations as text."""
    ids = frame["id"]
    if ids.dtype.kind in TIME_KINDS:
        return frame.assign(id=ids.astype(str))
    is_other_number = ids.dtype.kind in NUMBER_KINDS and ids.dtype != np.int64
    if is_other_number and ids.abs().max() < EXACT_INTEGER_LIMIT and (ids == np.floor(ids)).all():
        return frame.assign(id=ids.astype(np.int64))
    return frame


def _sorted_by_household(frame: pd.DataFrame, dates: pd.Series | None) -> pd.DataFrame:
    """Sort the rows by id and then year, and refuse two rows that have both the same."""
    household = pd.factorize(frame["id"], sort=True)[0]
    year = frame["year"].to_numpy()
    key = household * MAX_YEARS + (year - year.min())
    if (np.diff(key) > 0).all():
        return frame
    order = np.argsort(key, kind="stable")
    repeats = np.flatnonzero(np.diff(key[order]) == 0)
    if len(repeats):
        first_pair = frame.iloc[order[repeats[0] : repeats[0] + 2]]
        raise Duplicates(_duplicates_message(frame, first_pair, len(repeats), dates))
    return frame.iloc[order]


def _duplicates_message(frame: pd.DataFrame, pair: pd.DataFrame, count: int, dates: pd.Series | None) -> str:
    """Explain duplicate household-years by their likely cause: monthly rows, or a row for each member.

    Args:
        frame: all the rows.
        pair: two rows with the same id and year.
        count: how many rows repeat an earlier one's id and year.
        dates: the year column as it was given, if that was not as years.
    """
    where = (
        f"id {quoted_value(pair['id'].iloc[0])} has year {pair['year'].iloc[0]} in data rows "
        f"{pair.index[0]} and {pair.index[1]} (repeated rows: {count:,})"
    )
    if dates is not None and dates[pair.index].nunique() > 1:
        both_dates = " and ".join(dates[pair.index].astype(str))
        return f"Some rows are less than a year apart: {where}, dated {both_dates}. {MAKE_ROWS_YEARLY}"

    name = _column_that_tells_apart(frame, pair)
    if name is None:
        return f"Duplicate household-years: {where}. Keep one row for each household and year."
    if re.search("month|quarter|qtr", folded(name)):
        return f"Some rows are less than a year apart: {where}, and they differ in {name}. {MAKE_ROWS_YEARLY}"
    values = pair[name].dropna()
    quoted = name if name.isidentifier() else f"`{name}`"
    condition = f"{quoted} == {quoted_value(values.iloc[0] if is_text(values) else values.min())}"
    return (
        f"Duplicate household-years: {where}. They differ in {name}. To keep one member or implicate, use "
        f'--select "{condition}".'
    )


def _column_that_tells_apart(frame: pd.DataFrame, pair: pd.DataFrame) -> str | None:
    """Find a column with no role and few values that differs in `pair`, and makes every row unique."""
    for name in frame.columns:
        if name in ROLES or pair[name].nunique() <= 1:
            continue
        if frame[name].nunique() <= _MAX_MEMBERS and not frame.duplicated(["id", "year", name]).any():
            return name
    return None
