"""Reading a panel from a file. Whatever the file leaves ambiguous is refused, never guessed."""

import codecs
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import pyarrow as pa

from hetinc.data.names import column_named, folded, matching
from hetinc.data.panel import Panel
from hetinc.data.roles import ROLES
from hetinc.data.validation import role_columns
from hetinc.errors import InputError
from hetinc.io.cells import interpreted
from hetinc.io.codes import apply_labels, blank_codes, blank_flagged, words
from hetinc.io.formats import read_sheet
from hetinc.io.layouts import lengthen, name_columns
from hetinc.options import call

Columns = Mapping[str, str | None]
Codes = Sequence[float | str]
EVERY_COLUMN = "*"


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
) -> Panel:
    """Read delimited text, Excel, Stata, SAS, SPSS, Parquet or Feather; long or wide, compressed or not.

    The options after `missing_if` are worked out from the file, and an error says when one is needed.

    Args:
        columns: the file's column for each role, as in `{"id": "person"}`; None ignores a role.
        missing: codes for missing in every column but the id and year, or by column (`"*"` for every one).
        missing_if: for a column or role, the condition under which it is missing, such as `"flag == 1"`.
        decimal: the decimal mark of numbers that are written as text. The other mark parts thousands.
        separator: the character between cells.
        encoding: the code page of text that has no byte-order mark, such as `"cp1250"`.
        sheet: the name of a workbook's sheet.
        header_row: the row, counted from one, with the columns' names.
    """
    options: dict[str, Any] = {"columns": columns or {}, "missing": missing, "missing_if": missing_if or {}}
    options |= {"decimal": decimal, "separator": separator, "encoding": encoding}
    reading = call(Reading, {**options, "sheet": sheet, "header_row": header_row})
    return File(path, reading).panel(reading)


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
        self._columns = reading.columns
        self._sheet = read_sheet(
            Path(path),
            {*ROLES, *(folded(name) for name in reading.columns.values() if name)},
            encoding=reading.encoding,
            separator=reading.separator,
            sheet=reading.sheet,
            header_row=reading.header_row,
        )
        with self._blamed():
            name_columns(self._sheet)
            self._yearly = lengthen(self._sheet, reading.columns)

    def has(self, name: str) -> bool:
        """Whether it has this column, or the one that was named for this role."""
        spellings = name, self._columns.get(name) or name
        return any(matching(spelling, self._sheet.cells.columns) for spelling in spellings)

    def panel(self, reading: Reading) -> Panel:
        """Interpret the cells, which this object then lets go of: as text they take a lot of memory."""
        sheet, self._sheet = self._sheet, replace(self._sheet, cells=pd.DataFrame())
        with self._blamed():
            names = list(sheet.cells.columns)
            played = role_columns(names, reading.columns)
            role_of = {name: role for role, name in played.items()}

            def named(name: str) -> str:
                return played.get(folded(name)) or column_named(name, names)

            shared = reading.codes.get(EVERY_COLUMN, ())
            codes = {name: [] if role_of.get(name) in ("id", "year") else [*shared] for name in names}
            for name in reading.codes.keys() - {EVERY_COLUMN}:
                codes[named(name)] += reading.codes[name]
            sheet.cells = interpreted(sheet, role_of, reading.decimal, lambda name: words(codes[name]))
            pa.default_memory_pool().release_unused()
            blank_flagged(sheet, {named(name): condition for name, condition in reading.missing_if.items()})
            for name in names:
                blank_codes(sheet, name, codes[name])
                if role_of.get(name, "id") != "id":
                    apply_labels(sheet, name)
        filled = sheet.cells[self._yearly or names].notna().any(axis="columns").to_numpy()
        panel = Panel(sheet.cells if filled.all() else sheet.cells[filled], reading.columns, source=self.name)
        return panel.changed(notes=sheet.notes, warnings=sheet.warnings)

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
