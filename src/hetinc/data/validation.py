"""Turning a user's table into the frame of a `Panel`, or saying exactly why not."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hetinc.data.roles import ROLES
from hetinc.errors import InputError, require_known

MAX_YEARS, MAX_AGE = 150, 125


def with_roles(frame: pd.DataFrame, columns: Mapping[str, str | None]) -> pd.DataFrame:
    """Name each role's column after the role. `columns` maps a role to a column, or to nothing to ignore it.

    A column that is given a role also keeps its own name, unless that is another role's.
    """
    names = [str(name) for name in frame.columns]
    frame = frame.set_axis(names, axis="columns")
    for role, name in columns.items():
        require_known("role", role, ROLES)
        if name:
            require_known("column", name, names)
    chosen = {role: name for role, name in columns.items() if name}
    for name in {*chosen.values(), *ROLES}:
        if names.count(name) > 1:
            raise InputError(f"Two columns are called {name!r}. Rename or remove one.")
    replaced = {*columns, *(name for name in chosen.values() if name in ROLES)}
    # A level that the user names must not lose to a log column that happens to be in the file.
    replaced |= {f"log_{role}" for role in chosen} | {role.removeprefix("log_") for role in chosen}
    kept = frame.loc[:, ~frame.columns.duplicated() & ~frame.columns.isin(replaced)]
    return kept.assign(**{role: frame[name] for role, name in chosen.items()})


def validated(frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, int]]:
    """A frame sorted by household and year, and the rows dropped for each reason.

    Numbers become float64, since narrow integers overflow without a word, and text stays text.
    """
    if "year" not in frame:
        found = ", ".join(frame.columns[:20])
        raise InputError(f"There is no 'year' column among: {found}. Name it, as in --column year=NAME.")
    if frame.empty:
        raise InputError("There are no rows.")
    frame = frame.reset_index(drop=True)
    columns = {name: frame[name] if name == "id" else _plain(frame[name], name) for name in frame}
    frame = pd.DataFrame(columns, copy=False)
    _refuse(frame["year"], frame["year"] % 1 > 0, "is not a whole year")
    if "weight" in frame:
        _refuse(frame["weight"], frame["weight"] < 0, "is negative")
    if "age" in frame:
        _refuse(frame["age"], (frame["age"] < 0) | (frame["age"] > MAX_AGE), f"is not from 0 to {MAX_AGE}")
    if frame["year"].max() - frame["year"].min() >= MAX_YEARS:
        far = (frame["year"] - frame["year"].median()).abs()
        _refuse(frame["year"], far == far.max(), f"makes the years span more than the limit of {MAX_YEARS}")

    dropped = {}
    for name in ("id", "year", "weight"):
        if name in frame and (empty := frame[name].isna()).any():
            dropped[f"Empty {name}"] = int(empty.sum())
            frame = frame[~empty]
    if frame.empty:
        raise InputError(f"No row is usable ({', '.join(dropped).lower()}).")
    if "weight" in frame and not frame["weight"].any():
        raise InputError("Every weight is zero. Ignore the column with --column weight=")
    frame = frame.assign(year=frame["year"].astype(np.int64))
    return (_sorted(frame) if "id" in frame else frame).reset_index(drop=True), dropped


def _plain(column: pd.Series, name: str) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if name == "year" and pd.api.types.is_datetime64_any_dtype(column):
        column = column.dt.year
    if not pd.api.types.is_numeric_dtype(column):
        if name not in ROLES:
            return column
        numbers = pd.to_numeric(column, errors="coerce")
        _refuse(column, numbers.isna() & column.notna(), "is not a number")
        column = numbers
    column = column.astype(float)
    if name in ROLES:
        _refuse(column, np.isinf(column), "is infinite")
    return column


def _refuse(column: pd.Series, wrong: pd.Series, fault: str) -> None:
    if wrong.any():
        row = int(np.argmax(wrong.to_numpy()))
        value = column.iloc[row]
        shown = f"{value:.10g}" if isinstance(value, float) else repr(value)
        raise InputError(
            f"In column {column.name!r}, the value {shown} in data row {row + 1} {fault} (rows like it: "
            f"{int(wrong.sum()):,}). Correct it, or leave the cell empty."
        )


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
            f"Duplicate household-years: id {frame['id'].iloc[first]} has year {year[first]} in data rows "
            f"{frame.index[first] + 1} and {frame.index[second] + 1} (repeated rows: {len(repeats):,}). "
            "Keep one row for each household and year."
        )
    return frame.iloc[order]
