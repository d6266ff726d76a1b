"""Reading a panel from a file. Whatever the file leaves ambiguous is refused, never guessed."""

import codecs
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import pyarrow as pa

from hetinc.data.names import column_named, folded, matching
from hetinc.data.panel import Panel
from hetinc.data.roles import ROLES
from hetinc.data.validation import Duplicates, role_columns
from hetinc.errors import InputError
from hetinc.io.cells import interpreted
from hetinc.io.codes import blank_codes, blank_flagged, decode_labels, doubt_labels, words
from hetinc.io.formats import read_sheet
from hetinc.io.layouts import advance_ages, lengthen, name_columns
from hetinc.options import call
from hetinc.runtime.files import user_path

Columns = Mapping[str, str | None]
Codes = Sequence[float | str]
EVERY_COLUMN = "*"
_UNCALCULATED = (
    "The formulas in column {!r} were never calculated, so the workbook holds no values for them. Open it in "
    "a spreadsheet program and save it again."
)


def read_panel(
    path: str | Path,
    columns: Columns | None = None,
    *,
    missing: Codes | Mapping[str, Codes] = (),
    missing_if: Mapping[str, str] | None = None,
    decimal: Literal[".", ","] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    names: Sequence[str] = (),
    select: str | None = None,
    years: Mapping[Any, int] | None = None,
    by_year: Mapping[str, Mapping[Any, str]] | None = None,
    wide: str | None = None,
) -> Panel:
    """Read delimited text, Excel, Stata, SAS, SPSS, R, Parquet or Feather; long or wide, compressed or not.

    The options from `decimal` to `header_row` are worked out from the file, or an error asks for them.

    Args:
        columns: the file's column for each role, as in `{"id": "person"}`; None ignores a role.
        missing: codes for missing in every column but the id and year, or by column (`"*"` for every one).
        missing_if: for a column or role, the condition under which it is missing, such as `"flag == 1"`.
        decimal: the decimal mark of numbers that are written as text. The other mark parts thousands.
        separator: the character between cells.
        encoding: the code page of text that has no byte-order mark, such as `"cp1250"`.
        sheet: the name of a workbook's sheet, or of a data frame in R's workspace.
        header_row: the row, counted from one, with the columns' names.
        names: the columns' names, in order, for a file with no header.
        select: a condition on the rows to read, such as `"member == 1"`. It comes before all checks.
        years: the calendar year of each value of the year column, such as `{1: 2001, 2: 2003}`.
        by_year: for a wide file, each name's column in each year: `{"age": {1999: "ER13010"}}`.
        wide: for a wide file, the pattern of its headers, such as `"r{year}{name}"` for `r1income`.
    """
    options: dict[str, Any] = {"columns": columns or {}, "missing": missing, "missing_if": missing_if or {}}
    options |= {"decimal": decimal, "separator": separator, "encoding": encoding}
    options |= {"names": names, "select": select, "years": years or {}, "by_year": by_year or {}}
    reading = call(Reading, {**options, "sheet": sheet, "header_row": header_row, "wide": wide})
    return File(path, reading).panel(reading)[0]


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The options of `read_panel`."""

    columns: Mapping[str, str | None] = field(default_factory=dict)
    missing: Codes | Mapping[str, Codes] = ()
    missing_if: Mapping[str, str] = field(default_factory=dict)
    decimal: Literal[".", ","] | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    names: Sequence[str] = ()
    select: str | None = None
    years: Mapping[Any, int] = field(default_factory=dict)
    by_year: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    wide: str | None = None

    def __post_init__(self) -> None:
        mark = self.separator
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0'):
            raise InputError(f"The separator must be one character, such as ';' or a tab, not {mark!r}.")
        if self.header_row is not None and self.header_row < 1:
            raise InputError(f"Rows are counted from 1, so the header cannot be row {self.header_row}.")
        try:
            codecs.encode("", self.encoding or "utf-8").decode(self.encoding or "utf-8")
        except (LookupError, ValueError, TypeError, AttributeError):
            raise InputError(f"Unknown encoding {self.encoding!r}. Try utf-8, cp1252 or cp1250.") from None

    @property
    def codes(self) -> Mapping[str, Codes]:
        return self.missing if isinstance(self.missing, Mapping) else {EVERY_COLUMN: self.missing}


class File:
    """A file's cells, named and long, but not yet interpreted."""

    def __init__(self, path: str | Path, reading: Reading) -> None:
        if not isinstance(path, str | Path):
            raise InputError(
                f"read_panel takes a file's name, not a {type(path).__name__}. Try Panel(frame)."
            )
        self.name = Path(path).name.encode(errors="replace").decode()  # a file's name need not be UTF-8
        self.folder, self._columns = user_path(path).parent, reading.columns
        yearly = [name for names in reading.by_year.values() for name in names.values()]
        self._sheet = sheet = read_sheet(
            user_path(path),
            {*ROLES, *(folded(name) for name in [*reading.columns.values(), *yearly] if name)},
            encoding=reading.encoding,
            separator=reading.separator,
            sheet=reading.sheet,
            header_row=reading.header_row,
            names=reading.names,
        )
        with self._blamed():
            name_columns(sheet)
            ids = folded(reading.columns.get("id") or "id")
            for name in [name for name in sheet.cells if name in sheet.labels and folded(name) != ids]:
                decode_labels(sheet, name, [code for codes in reading.codes.values() for code in codes])
            self._yearly = lengthen(sheet, reading.columns, reading.by_year, reading.wide, reading.years)

    def has(self, name: str) -> bool:
        """Whether it has this column, or the one that was named for this role."""
        spellings = name, self._columns.get(name) or name
        return any(matching(spelling, self._sheet.cells.columns) for spelling in spellings)

    def panel(self, reading: Reading, rules: Sequence[tuple[str, str]] = ()) -> tuple[Panel, bool]:
        """Interpret the cells, which this object then lets go of: as text they take a lot of memory.

        If household-years repeat, the named conditions of `rules` select first. The flag says if they did.
        """
        sheet, self._sheet = self._sheet, replace(self._sheet, cells=pd.DataFrame())
        with self._blamed():
            names = list(sheet.cells.columns)
            played = role_columns(names, reading.columns)
            role_of = {name: role for role, name in played.items()}

            def named(name: str) -> str:
                return played.get(folded(name)) or column_named(name, names)

            for name in sorted(sheet.uncalculated.intersection(names)):
                if name in role_of:
                    raise InputError(_UNCALCULATED.format(name))
                sheet.warnings.append(_UNCALCULATED.format(name))
            shared = reading.codes.get(EVERY_COLUMN, ())
            codes = {name: [] if role_of.get(name) in ("id", "year") else [*shared] for name in names}
            for name in reading.codes.keys() - {EVERY_COLUMN}:
                codes[named(name)] += reading.codes[name]
            sheet.cells = interpreted(sheet, role_of, reading.decimal, lambda name: words(codes[name]))
            pa.default_memory_pool().release_unused()
            conditions = {named(name): condition for name, condition in reading.missing_if.items()}
            blank_flagged(sheet, conditions, played.get("year"))
            for name in names:
                blank_codes(sheet, name, codes[name])
                if role_of.get(name, "id") != "id" and not (role_of[name] == "year" and reading.years):
                    doubt_labels(sheet, name)
            advance_ages(sheet, reading.years)
        filled = sheet.cells[self._yearly or names].notna().any(axis="columns").to_numpy()
        rows = sheet.cells if filled.all() else sheet.cells[filled]
        made = partial(Panel, rows, reading.columns, source=self.name, years=reading.years)
        select = [(reading.select, reading.select)] if reading.select else []
        try:
            panel, selected = made(select=select), False
        except Duplicates:
            if not rules:
                raise
            panel, selected = made(select=[*select, *rules]), True
        single = {folded(form) for name in sheet.single for form in (name, role_of.get(name, name))}
        return panel.evolve(single=frozenset(single)).changed(
            notes=sheet.notes, warnings=sheet.warnings
        ), selected

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
