"""From a file's own layout to named columns, with a row for each household and year."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hetinc.data.faults import ROW, refuse
from hetinc.data.names import column_named, folded, matching, year_in
from hetinc.data.roles import ROLES
from hetinc.errors import InputError
from hetinc.io.sheet import Sheet
from hetinc.runtime.memory import require_memory


def name_columns(sheet: Sheet) -> None:
    """Trim the headers, drop columns that have none, and number the rows."""
    names = [str(name).strip() for name in sheet.cells.columns]
    counts = Counter(folded(name) if folded(name) in ROLES else name for name in names if name)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise InputError(f"It has two columns called {repeated[0]!r}. Rename or remove one.")
    cells = sheet.cells.set_axis(names, axis="columns").loc[:, [bool(name) for name in names]]
    sheet.cells = cells.set_axis(pd.RangeIndex(1, len(cells) + 1, name=ROW))
    sheet.single = {name for name, dtype in cells.dtypes.items() if dtype == np.float32}


def lengthen(
    sheet: Sheet, columns: Mapping[str, str | None], given: Mapping[str, Mapping[Any, str]]
) -> list[str]:
    """Make a wide sheet long, and return the columns that change by year; none if it was long already.

    A sheet is wide if each year's columns are `given`, or if it has no year column and some name comes
    with two years or more.
    """
    cells = sheet.cells
    if columns.get("year") or matching("year", cells.columns):
        if given:
            raise InputError("It has a year column, so it is long already and takes no --by-year.")
        return []
    yearly = {stub: _years_given(stub, by_year, cells.columns) for stub, by_year in given.items()}
    taken = {name for by_year in yearly.values() for name in by_year.values()}
    # A long file may have a dummy for each year, and a year column that the user has yet to name.
    id_column = matching(columns.get("id") or "id", cells.columns)
    wanted = {*ROLES, *(folded(name) for name in columns.values() if name)}
    found = _years_in([name for name in cells.columns if name not in taken])
    if given:  # a survey's own names, such as V1985, may only seem to hold a year
        yearly = {stub: years for stub, years in found.items() if folded(stub) in wanted} | yearly
    else:
        one_row_each = id_column is not None and cells[id_column].is_unique
        if not any(len(years) > 1 and (one_row_each or folded(s) in wanted) for s, years in found.items()):
            return []
        yearly = found
    varying = {name for by_year in yearly.values() for name in by_year.values()}
    fixed = cells[[name for name in cells.columns if name not in varying]]
    for stub, by_year in yearly.items():
        if twin := matching(stub, fixed.columns):
            raise InputError(f"It has both {twin!r} and {by_year[min(by_year)]!r}. Rename or remove one.")
        if labelled := [sheet.labels[name] for name in by_year.values() if name in sheet.labels]:
            sheet.labels[stub] = {code: label for labels in labelled for code, label in labels.items()}
        for marked in (sheet.single, sheet.uncalculated):
            marked.update([stub] if marked.intersection(by_year.values()) else [])
    if id_column in fixed:
        totals = [
            bool(re.fullmatch(r"(grand_)?total|sum|mean|average", folded(str(x)))) for x in fixed[id_column]
        ]
        refuse(fixed[id_column], np.array(totals), "is not a household", "Remove the row.")
    elif "id" not in columns and "id" not in map(folded, yearly):
        fixed = fixed.assign(id=np.arange(1, len(fixed) + 1))
        sheet.notes.append("There is no id, so each row is taken as a household.")

    years = sorted({year for by_year in yearly.values() for year in by_year})
    size = 16 * len(cells) * len(years) * (fixed.shape[1] + len(yearly))
    require_memory(size, "Making it long", "Save only the columns that you need.")
    waves = []
    for year in years:
        wave = pd.DataFrame({stub: cells[names[year]] for stub, names in yearly.items() if year in names})
        waves.append(pd.concat([fixed, wave], axis="columns").assign(year=year))
    sheet.cells = pd.concat(waves)
    sheet.notes.append(f"The file is wide: it has {', '.join(yearly)} by year, {years[0]}-{years[-1]}.")
    return list(yearly)


def _years_in(names: list[str]) -> dict[str, dict[int, str]]:
    stubs: dict[str, str] = {}
    yearly: dict[str, dict[int, str]] = {}
    for name in names:
        if found := year_in(name):
            by_year = yearly.setdefault(stubs.setdefault(folded(found[0]), found[0]), {})
            if (other := by_year.setdefault(found[1], name)) != name:
                raise InputError(f"The columns {other!r} and {name!r} hold the same thing. Remove one.")
    return yearly


def _years_given(stub: str, by_year: Mapping[Any, str], names: pd.Index) -> dict[int, str]:
    if not by_year or not all(re.fullmatch(r"[0-9]{4}", str(year)) for year in by_year):
        raise InputError(f"by_year needs four-digit years and their columns for {stub}, not {dict(by_year)}.")
    columns = {int(year): column_named(name, names) for year, name in by_year.items()}
    if repeated := [name for name, times in Counter(columns.values()).items() if times > 1]:
        raise InputError(f"by_year gives the column {repeated[0]!r} to two years of {stub}. Correct one.")
    return columns
