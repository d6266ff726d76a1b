"""Bring a sheet to the long layout: named columns, and a row for each household and year.

A wide file has one row for each household, and a column for each variable and year. `headers` says which
column is which, and this module stacks the years. The functions here change a `Sheet` in place.

A `Sheet` holds a file's table as the DataFrame `cells`, with notes and warnings on how it was read. A role is
a standard meaning of a column, such as `id`, `year` or `income`. A wave is a year, or a survey's own number
or letter for one. A `ColumnsByWave` gives each variable's header in each wave, as in `{"income": {1985:
"income1985"}}`. Names are compared in their folded form, in lower case with underscores between words.
`matching` finds a name among others in that way, or gives None.
"""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hetinc.data.calendar import calendar_years
from hetinc.data.columns import consolidated
from hetinc.data.locations import ROW, refuse_wrong_cells
from hetinc.data.names import folded, matching
from hetinc.data.roles import KEYS, ROLES
from hetinc.errors import InputError
from hetinc.io import headers
from hetinc.io.headers import ColumnsByWave, Wave
from hetinc.io.sheet import Sheet
from hetinc.messages import Message
from hetinc.runtime.memory import require_memory

_BYTES_PER_LONG_CELL = 16  # eight in the table of its own year, and eight more once the years are stacked
_SUMMARY_ROW_ID = re.compile(r"(grand_)?total|sum|mean|average")  # as at the foot of a spreadsheet


def name_columns(sheet: Sheet) -> None:
    """Trim the columns' names, drop the columns that have none, and number the rows from one.

    The rows keep those numbers to the end, so that an error can point at a row of the file. This also
    records which columns are stored in single precision.

    Raises:
        InputError: if two columns have the same name. The names of roles are compared in any letter case.
    """
    names = [str(name).strip() for name in sheet.cells.columns]
    counts = Counter(folded(name) if folded(name) in ROLES else name for name in names if name)
    repeated = [name for name, count in counts.items() if count > 1]
    if repeated:
        raise InputError(f"It has two columns called {repeated[0]!r}. Rename or remove one.")
    has_name = [bool(name) for name in names]
    cells = sheet.cells.set_axis(names, axis="columns").loc[:, has_name]
    sheet.cells = cells.set_axis(pd.RangeIndex(1, len(cells) + 1, name=ROW))
    sheet.single = {name for name, dtype in cells.dtypes.items() if dtype == np.float32}


def reshape_to_long(
    sheet: Sheet,
    columns: Mapping[str, str | None],
    by_year: Mapping[str, Mapping[Any, str]],
    pattern: str | None = None,
    wave_names: Collection[object] = (),
) -> list[str]:
    """Reshape a wide sheet to long, as Stata's `reshape long` does. A long sheet is left alone.

    A sheet with no year column is wide if the user gives `by_year` or a `pattern`, or if its headers show
    some variable in two years or more. Columns that belong to no year are repeated in every year.

    Args:
        sheet: with its columns named. It gains the column `year`, and an `id` if it has none.
        columns: the column that the user gave to each role.
        by_year: the user's own list of each variable's column in each year.
        pattern: the user's pattern for the headers, such as `"r{year}{name}"`.
        wave_names: what `{year}` may stand for in the pattern, besides digits.

    Returns:
        The variables that were observed year by year, or an empty list if the sheet was not reshaped.
    """
    cells = sheet.cells
    if columns.get("year") or matching("year", cells.columns):
        if by_year or pattern:
            raise InputError("It has a year column, so it is long already and takes no --by-year or --wide.")
        return []
    id_column = matching(columns.get("id") or "id", cells.columns)
    yearly, also_repeated = _find_yearly_columns(cells, id_column, columns, by_year, pattern, wave_names)
    if not yearly:
        return []
    distinct_waves: set[Wave] = set().union(*yearly.values())
    waves = sorted(distinct_waves, key=lambda wave: (len(str(wave)), str(wave)))  # so 9 is before 10

    not_repeated = _headers_in(yearly) - also_repeated
    repeated = consolidated(cells[[name for name in cells.columns if name not in not_repeated]])
    for variable, by_wave in yearly.items():
        if namesake := matching(variable, repeated.columns):
            raise InputError(f"It has both {namesake!r} and {by_wave[min(by_wave)]!r}. Rename or remove one.")
        _inherit_column_facts(sheet, variable, by_wave.values())
    if id_column in repeated:
        _refuse_summary_rows(repeated[id_column])
    elif "id" not in columns and "id" not in map(folded, yearly):
        repeated = repeated.assign(id=np.arange(1, len(repeated) + 1))
        sheet.notes.append(
            Message("wide-file-without-id", "There is no id, so each row is taken as a household.")
        )

    _handle_keys_of_one_year(sheet, yearly, columns, waves)
    sheet.cells = _stack_waves(cells, repeated, yearly, waves)
    sheet.notes += _reshaping_notes(yearly, columns, waves)
    return [variable for variable in yearly if variable not in sheet.age_base_year]


def advance_ages(sheet: Sheet, years: Mapping[Any, int]) -> None:
    """Make ages that a wide file gave for one year only rise with the calendar.

    `reshape_to_long` copied them to every year while they were still text. Now that they are numbers::

        age in year t = age in the base year + (t - base year)

    Args:
        sheet: the long sheet, whose `age_base_year` names the columns to change.
        years: the calendar year of each wave, if the waves are not years themselves.
    """
    for name, base_wave in sheet.age_base_year.items():
        year_of_row = calendar_years(sheet.cells["year"], years)
        base_year = calendar_years(pd.Series([base_wave]), years)[0]
        sheet.cells[name] = sheet.cells[name] + (year_of_row - base_year).to_numpy()


def _find_yearly_columns(
    cells: pd.DataFrame,
    id_column: str | None,
    columns: Mapping[str, str | None],
    by_year: Mapping[str, Mapping[Any, str]],
    pattern: str | None,
    wave_names: Collection[object],
) -> tuple[ColumnsByWave, set[str]]:
    """Find each variable's column in each year. The arguments are those of `reshape_to_long`.

    Returns:
        The columns by variable and year, which is empty if the file does not seem wide; and the headers
        among them that should also be repeated in every year under their own names.
    """
    listed = {
        variable: headers.listed_by_user(variable, own, cells.columns) for variable, own in by_year.items()
    }
    listed_headers = _headers_in(listed)
    named_by_user = {folded(name) for name in columns.values() if name}
    wanted = {*ROLES, *named_by_user}
    # A column that is given a role under its whole header, such as weight2008, holds for every year.
    candidates = [
        name for name in cells.columns if name not in listed_headers and folded(name) not in named_by_user
    ]
    if pattern:
        if by_year:
            raise InputError("Give either a pattern (--wide) or each year's columns (--by-year), not both.")
        return headers.matching_pattern(pattern, candidates, wanted, wave_names), set()

    year_inside = _without_variables(headers.with_year_inside(candidates, named_by_user), cells.columns)
    inside_headers = _headers_in(year_inside)
    year_at_an_end = headers.with_year_at_an_end(name for name in candidates if name not in inside_headers)
    found = year_at_an_end | _without_variables(year_inside, year_at_an_end)
    # Beside plainly yearly columns, a condition may name one such as sample_2001_core as it stands.
    also_repeated = inside_headers if year_at_an_end or by_year else set()

    if by_year:  # a survey's own names, such as V1985, may only seem to hold a year
        found = {variable: by_wave for variable, by_wave in found.items() if folded(variable) in wanted}
        return found | listed, also_repeated
    # A long file may have a dummy for each year, and a year column that the user has yet to name. So a
    # series of columns makes the file wide only if it has a role, or if no household has two rows.
    one_row_per_household = id_column is not None and cells[id_column].is_unique
    for variable, by_wave in found.items():
        if len(by_wave) > 1 and (one_row_per_household or folded(variable) in wanted):
            return found, also_repeated
    return {}, set()


def _headers_in(yearly: ColumnsByWave) -> set[str]:
    """The headers of all the variables in all the waves."""
    return {header for by_wave in yearly.values() for header in by_wave.values()}


def _without_variables(yearly: ColumnsByWave, taken_names: Collection[str]) -> ColumnsByWave:
    """Only the variables whose names match none of `taken_names`."""
    return {variable: by_wave for variable, by_wave in yearly.items() if not matching(variable, taken_names)}


def _inherit_column_facts(sheet: Sheet, variable: str, yearly_headers: Collection[str]) -> None:
    """Give a variable the value labels, single precision and uncalculated formulas of its yearly columns."""
    for header in yearly_headers:
        if header in sheet.single:
            sheet.single.add(variable)
        if header in sheet.uncalculated:
            sheet.uncalculated.add(variable)
    labels_of_each_year = [sheet.labels[header] for header in yearly_headers if header in sheet.labels]
    if labels_of_each_year:
        sheet.labels[variable] = {}
        for labels in labels_of_each_year:
            sheet.labels[variable].update(labels)


def _refuse_summary_rows(ids: pd.Series) -> None:
    """Refuse a row whose id is a word such as "Total", which would otherwise count as a household."""
    is_summary = np.array([bool(_SUMMARY_ROW_ID.fullmatch(folded(str(value)))) for value in ids])
    refuse_wrong_cells(ids, is_summary, "is not a household", "Remove the row.")


def _handle_keys_of_one_year(
    sheet: Sheet, yearly: ColumnsByWave, columns: Mapping[str, str | None], waves: list[Wave]
) -> None:
    """Deal with an id, weight, age or experience that the file has in one year only.

    The rows of every other year would lack it and be dropped. An id or a weight is therefore refused. An
    age or experience is entered in `yearly` for all the waves, and `advance_ages` later adds the years.
    """
    for role in KEYS:  # id, year, age, experience and weight
        variable = matching(columns.get(role, role) or "", yearly)
        if variable is None or len(yearly[variable]) > 1 or len(waves) == 1:
            continue
        [(wave, header)] = yearly[variable].items()
        if role not in ("age", "experience"):
            how_to_ignore = " To ignore it: --column weight=" if role == "weight" else ""
            raise InputError(
                f"The column {header!r} exists in one year only, so every other year would have no {role} "
                f"and be dropped. To use it in all years: --column {role}={header}.{how_to_ignore}"
            )
        yearly[variable] = dict.fromkeys(waves, header)
        sheet.age_base_year[variable] = wave
        note = Message(
            "age-counted-from-one-year",
            "The column {column!r} exists in one year only, so {role} is counted from it.",
            column=header,
            role=role,
        )
        sheet.notes.append(note)


def _stack_waves(
    cells: pd.DataFrame, repeated: pd.DataFrame, yearly: ColumnsByWave, waves: list[Wave]
) -> pd.DataFrame:
    """Make a table for each wave, from the `repeated` columns and that wave's own, and stack the tables."""
    long_cells = len(cells) * len(waves) * (repeated.shape[1] + len(yearly))
    require_memory(
        _BYTES_PER_LONG_CELL * long_cells, "Making it long", "Save only the columns that you need."
    )
    tables = []
    for wave in waves:
        own = {variable: cells[by_wave[wave]] for variable, by_wave in yearly.items() if wave in by_wave}
        table = pd.concat([repeated, pd.DataFrame(own)], axis="columns")
        tables.append(consolidated(table).assign(year=wave))
    return pd.concat(tables)


def _reshaping_notes(
    yearly: ColumnsByWave, columns: Mapping[str, str | None], waves: list[Wave]
) -> list[Message]:
    """Notes that say which variables were reshaped, and which of those with a role have one year only."""
    notes = [
        Message(
            "wide-file-reshaped",
            "The file is wide: it has {variables} by year, {first_wave}-{last_wave}.",
            variables=list(yearly),
            first_wave=waves[0],
            last_wave=waves[-1],
        )
    ]
    with_a_role = {*ROLES, *(folded(name or "") for name in columns.values())}
    for variable, by_wave in yearly.items():
        if len(by_wave) == 1 and folded(variable) in with_a_role:
            [header] = by_wave.values()
            notes.append(
                Message(
                    "wide-column-in-one-year", "The column {column!r} exists in one year only.", column=header
                )
            )
    return notes
