"""From a file's own layout to named columns, with a row for each household and year."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hetinc.data.calendar import calendar_years
from hetinc.data.columns import consolidated
from hetinc.data.faults import ROW, refuse
from hetinc.data.names import folded, matching
from hetinc.data.roles import KEYS, ROLES
from hetinc.errors import InputError
from hetinc.io import headers
from hetinc.io.headers import Yearly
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
    sheet: Sheet,
    columns: Mapping[str, str | None],
    given: Mapping[str, Mapping[Any, str]],
    pattern: str | None = None,
    waves: Collection[Any] = (),
) -> list[str]:
    """Make a wide sheet long, and return the columns that change by year; none if it was long already.

    A sheet is wide if each year's columns are `given` or follow a `pattern`, or if it has no year column
    and some name comes with two years or more. `waves` are what the pattern may find in place of a year.
    """
    cells = sheet.cells
    if columns.get("year") or matching("year", cells.columns):
        if given or pattern:
            raise InputError("It has a year column, so it is long already and takes no --by-year or --wide.")
        return []
    id_column = matching(columns.get("id") or "id", cells.columns)
    yearly, also_fixed = _yearly_columns(cells, id_column, columns, given, pattern, waves)
    if not yearly:
        return []
    years = sorted(
        {year for by_year in yearly.values() for year in by_year}, key=lambda y: (len(str(y)), str(y))
    )
    varying = {name for by_year in yearly.values() for name in by_year.values()} - also_fixed
    fixed = consolidated(cells[[name for name in cells.columns if name not in varying]])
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

    _settle_one_year_keys(sheet, yearly, columns, years)
    size = 16 * len(cells) * len(years) * (fixed.shape[1] + len(yearly))
    require_memory(size, "Making it long", "Save only the columns that you need.")
    pieces = []
    for year in years:
        wave = pd.DataFrame({stub: cells[names[year]] for stub, names in yearly.items() if year in names})
        pieces.append(consolidated(pd.concat([fixed, wave], axis="columns")).assign(year=year))
    sheet.cells = pd.concat(pieces)
    sheet.notes.append(f"The file is wide: it has {', '.join(yearly)} by year, {years[0]}-{years[-1]}.")
    for stub, by_year in yearly.items():
        if len(by_year) == 1 and folded(stub) in {*ROLES, *(folded(name or "") for name in columns.values())}:
            sheet.notes.append(f"The column {next(iter(by_year.values()))!r} exists in one year only.")
    return [stub for stub in yearly if stub not in sheet.counted_from]


def _yearly_columns(
    cells: pd.DataFrame,
    id_column: str | None,
    columns: Mapping[str, str | None],
    given: Mapping[str, Mapping[Any, str]],
    pattern: str | None,
    waves: Collection[Any],
) -> tuple[Yearly, set[str]]:
    """Each variable's columns by year, and those of them that are also repeated under their own names."""
    listed: Yearly = {stub: headers.as_given(stub, by_year, cells.columns) for stub, by_year in given.items()}
    taken = {name for by_year in listed.values() for name in by_year.values()}
    named = {folded(name) for name in columns.values() if name}
    wanted = {*ROLES, *named}
    # A column that is given a role under its whole header, such as weight2008, holds for every year.
    free = [name for name in cells.columns if name not in taken and folded(name) not in named]
    if pattern:
        if given:
            raise InputError("Give either a pattern (--wide) or each year's columns (--by-year), not both.")
        return headers.by_pattern(pattern, free, wanted, waves), set()

    inside = headers.by_year_inside(free, named)
    inside = {stub: by_year for stub, by_year in inside.items() if not matching(stub, cells.columns)}
    with_year_inside = {name for by_year in inside.values() for name in by_year.values()}
    found = headers.by_year_at_an_end(name for name in free if name not in with_year_inside)
    # Beside plainly yearly columns, a condition may name one such as sample_2001_core as it stands.
    also_fixed = with_year_inside if found or given else set()
    found |= {stub: by_year for stub, by_year in inside.items() if not matching(stub, found)}
    if given:  # a survey's own names, such as V1985, may only seem to hold a year
        return {stub: years for stub, years in found.items() if folded(stub) in wanted} | listed, also_fixed
    # A long file may have a dummy for each year, and a year column that the user has yet to name.
    one_row_each = id_column is not None and cells[id_column].is_unique
    if not any(len(years) > 1 and (one_row_each or folded(stub) in wanted) for stub, years in found.items()):
        return {}, set()
    return found, also_fixed


def _settle_one_year_keys(
    sheet: Sheet, yearly: Yearly, columns: Mapping[str, str | None], years: list[Any]
) -> None:
    """An id, weight or age that the file has in one year only would cost it every other year.

    Ages follow from that year's, so they are repeated here, and `advance_ages` later moves them.
    """
    for role in KEYS:
        stub = matching(columns.get(role, role) or "", yearly)
        if stub is None or len(yearly[stub]) > 1 or len(years) == 1:
            continue
        ((year, name),) = yearly[stub].items()
        if role in ("age", "experience"):
            yearly[stub] = dict.fromkeys(years, name)
            sheet.counted_from[stub] = year
            sheet.notes.append(f"The column {name!r} exists in one year only, so {role} is counted from it.")
        else:
            ignore = " To ignore it: --column weight=" if role == "weight" else ""
            raise InputError(
                f"The column {name!r} exists in one year only, so every other year would have no {role} and "
                f"be dropped. To use it in all years: --column {role}={name}.{ignore}"
            )


def advance_ages(sheet: Sheet, years: Mapping[Any, int]) -> None:
    """Move ages that were given for one year only with the calendar, once they are numbers."""
    for name, wave in sheet.counted_from.items():
        elapsed = calendar_years(sheet.cells["year"], years) - calendar_years(pd.Series([wave]), years)[0]
        sheet.cells[name] = sheet.cells[name] + elapsed.to_numpy()
