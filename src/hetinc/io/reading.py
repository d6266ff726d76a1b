"""Read a panel from a file: `read_panel`, its options, and the order of the stages of reading.

Whatever the file leaves ambiguous is refused, with the option that would settle it, and is never guessed.

A `Sheet` holds the file's table as the DataFrame `cells` while it is being read, with notes and warnings. A
folded name is in lower case, with underscores for its spaces, dots and hyphens. A specification is a TOML
file that gives these options, and the steps that then prepare the sample.
"""

import codecs
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import pandas as pd
import pyarrow as pa

from hetinc.data.names import column_named, folded, matching
from hetinc.data.panel import Panel
from hetinc.data.roles import ROLES
from hetinc.data.validation import Duplicates, role_columns
from hetinc.errors import InputError
from hetinc.io.cells import parse_cells
from hetinc.io.codes import (
    decode_labels,
    mask_by_conditions,
    mask_missing_codes,
    non_numeric_codes,
    warn_of_labelled_codes,
)
from hetinc.io.formats import read_sheet
from hetinc.io.layouts import advance_ages, name_columns, reshape_to_long
from hetinc.io.sheet import Sheet
from hetinc.messages import Message
from hetinc.options import call_with_options
from hetinc.runtime.files import user_path

Columns = Mapping[str, str | None]  # the file's column for each role, or None to ignore the role
Codes = Sequence[float | str]  # values that stand for missing, such as 9999999 or "refused"
EVERY_COLUMN = "*"  # the key of `missing` whose codes apply to all columns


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
    """Read a household panel, or a repeated cross-section, from a file.

    The file may be delimited text, Excel, Stata, SAS, SPSS, R, Parquet or Feather, compressed or not. It
    may be long, with a row for each household and year, or wide, with headers such as `income1985`.

    Models find their data by role: `id`, `year`, `age`, `experience`, `weight`, `wage`, `hours`, `earnings`,
    `income`, `consumption`, `wealth` and `weeks_unemployed`. Those from `wage` to `consumption` may also be
    logs (`log_income`) or growth in logs (`dlog_income`). A column that is named after a role plays it.

    The options from `decimal` to `header_row` are seldom needed: they are worked out from the file, and an
    error asks for any that the file leaves open.

    Args:
        path: the file to read.
        columns: the file's column for each role, as in `{"id": "person"}`. None in place of a name ignores
            that role, as in `{"weight": None}`.
        missing: codes that stand for a missing value. A list applies to every column but the id and the
            year. A dict gives a list for each column or role, with the key `"*"` for all of them.
        missing_if: for a column or role, the condition under which it is missing, as in
            `{"income": "flag == 1"}`.
        decimal: the decimal mark of numbers that are written as text. The other mark separates thousands.
        separator: the character between the cells of a text file.
        encoding: the code page of text that has no byte-order mark, such as `"cp1250"`.
        sheet: the name of a workbook's sheet, or of a data frame in an R workspace.
        header_row: the row, counted from one, that holds the columns' names.
        names: the columns' names, in order, for a file with no header.
        select: a condition that picks the rows to read, such as `"member == 1"`. It is applied before the
            check that each household has only one row in a year.
        years: the calendar year of each value of the year column, such as `{1: 2001, 2: 2003}`.
        by_year: for a wide file, each variable's column in each year, as in
            `{"age": {1999: "ER13010", 2001: "ER17013"}}`.
        wide: for a wide file, the pattern of its headers, such as `"r{year}{name}"` for `r1income`.

    Returns:
        The validated `Panel`, sorted by household and year. Its `notes` say how the file was read, and its
        `warnings` point out likely mistakes in the data.

    Raises:
        InputError: if the file cannot be read, could be read in two ways, or is not a valid panel.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("wide.csv").write_text("person,pay2001,pay2002\\n1,310,325\\n2,-9,280\\n")
        >>> panel = hetinc.read_panel("wide.csv", {"id": "person", "income": "pay"}, missing=[-9])
        >>> panel.wide("income").tolist()
        [[310.0, 325.0], [nan, 280.0]]
    """
    options = {
        "columns": columns or {},
        "missing": missing,
        "missing_if": missing_if or {},
        "decimal": decimal,
        "separator": separator,
        "encoding": encoding,
        "names": names,
        "select": select,
        "years": years or {},
        "by_year": by_year or {},
        "sheet": sheet,
        "header_row": header_row,
        "wide": wide,
    }
    reading = call_with_options(ReadingOptions, options)
    return PanelFile(path, reading).to_panel(reading).panel


@dataclass(frozen=True, kw_only=True)
class ReadingOptions:
    """The options that say how to read one file. They come from `read_panel`, flags or a specification.

    Attributes:
        columns: the file's column for each role, or None to ignore the role.
        missing: codes for missing, as one list for all columns or as a list for each.
        missing_if: for a column or role, the condition under which it is missing.
        decimal: the decimal mark. This and the next four are None where they should be inferred.
        separator: the character between the cells of a text file.
        encoding: the code page of the text.
        sheet: the name of a workbook's sheet, or of a data frame in an R workspace.
        header_row: the row, counted from one, that holds the columns' names.
        names: the columns' names, for a file with no header.
        select: a condition that picks the rows to read.
        years: the calendar year of each wave.
        by_year: for a wide file, each variable's column in each year.
        wide: for a wide file, the pattern of its headers.
    """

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
        if self.separator is not None and not _can_separate_cells(self.separator):
            raise InputError(
                f"The separator must be one character, such as ';' or a tab, not {self.separator!r}."
            )
        if self.header_row is not None and self.header_row < 1:
            raise InputError(f"Rows are counted from 1, so the header cannot be row {self.header_row}.")
        encoding = self.encoding or "utf-8"
        try:
            codecs.encode("", encoding).decode(encoding)  # this also fails for codecs such as "hex"
        except (LookupError, ValueError, TypeError, AttributeError):
            raise InputError(f"Unknown encoding {self.encoding!r}. Try utf-8, cp1252 or cp1250.") from None

    @property
    def codes(self) -> Mapping[str, Codes]:
        """The codes for missing by column or role. Those for all columns are under `EVERY_COLUMN`."""
        return self.missing if isinstance(self.missing, Mapping) else {EVERY_COLUMN: self.missing}


class PanelFromFile(NamedTuple):
    """A panel, and whether the `fallback_rules` of `PanelFile.to_panel` were applied in making it."""

    panel: Panel
    used_fallback_rules: bool


class PanelFile:
    """A file that is half read: its cells are named and in the long layout, but not yet parsed.

    Reading pauses here because one set of flags serves both a panel and a survey. A specification first
    asks each file which columns it has, and then gives `to_panel` the flags that concern it.

    Attributes:
        name: the file's name without its folder, for errors and for the result's record.
        folder: where the file is.
    """

    def __init__(self, path: str | Path, reading: ReadingOptions) -> None:
        if not isinstance(path, str | Path):
            raise InputError(
                f"read_panel takes a file's name, not a {type(path).__name__}. Try Panel(frame)."
            )
        self.name = Path(path).name.encode(errors="replace").decode()  # a file's name need not be UTF-8
        self.folder = user_path(path).parent
        self._column_of_role = reading.columns
        self._sheet = read_sheet(
            user_path(path),
            _expected_headers(reading),
            encoding=reading.encoding,
            separator=reading.separator,
            sheet=reading.sheet,
            header_row=reading.header_row,
            names=reading.names,
        )
        with self._naming_the_file_in_errors():
            name_columns(self._sheet)
            # Each year of a wide file has its own labels, so they are decoded before the years are stacked.
            _decode_numeric_labels(self._sheet, reading)
            self._yearly_variables = reshape_to_long(
                self._sheet, reading.columns, reading.by_year, reading.wide, reading.years
            )

    def has_column(self, name: str) -> bool:
        """Whether the file has a column of this name, or the column that the user gave to this role."""
        spellings = (name, self._column_of_role.get(name) or name)
        return any(matching(spelling, self._sheet.cells.columns) for spelling in spellings)

    def to_panel(
        self, reading: ReadingOptions, fallback_rules: Sequence[tuple[str, str]] = ()
    ) -> PanelFromFile:
        """Parse the cells and validate them as a panel.

        It can be called only once, because it gives up the unparsed cells, which take much memory.

        Args:
            reading: the options for roles, missing values, the decimal mark, waves and selection.
            fallback_rules: pairs of a name and a condition on the rows. They are applied only if some
                household has two rows in a year, as in a file with a row for each member.
        """
        sheet = self._sheet
        self._sheet = replace(sheet, cells=pd.DataFrame())
        with self._naming_the_file_in_errors():
            role_of = _parse_cells(sheet, reading)

        # A row is dropped if all its cells are empty or, in a wide file, all those of its own year.
        observed = self._yearly_variables or list(sheet.cells.columns)
        is_filled = sheet.cells[observed].notna().any(axis="columns").to_numpy()
        rows = sheet.cells if is_filled.all() else sheet.cells[is_filled]

        def validated(selection: Sequence[tuple[str, str]]) -> Panel:
            return Panel(rows, reading.columns, source=self.name, years=reading.years, select=selection)

        selection = [(reading.select, reading.select)] if reading.select else []
        used_fallback_rules = False
        try:
            panel = validated(selection)
        except Duplicates:
            if not fallback_rules:
                raise
            panel = validated([*selection, *fallback_rules])
            used_fallback_rules = True

        # An expression may call a single-precision column by its own name or by its role.
        single_precision = {folded(name) for name in sheet.single}
        single_precision |= {folded(role_of[name]) for name in sheet.single if name in role_of}
        panel = panel.evolve(single=frozenset(single_precision))
        panel = panel.changed(notes=sheet.notes, warnings=sheet.warnings)
        return PanelFromFile(panel, used_fallback_rules)

    @contextmanager
    def _naming_the_file_in_errors(self) -> Iterator[None]:
        """Put the file's name before the message of any `InputError` that is raised inside."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None


def _can_separate_cells(text: str) -> bool:
    """Whether this is one ASCII character that is not a letter, a digit, a quote, a line break or NUL."""
    return len(text) == 1 and text.isascii() and not text.isalnum() and text not in '"\r\n\0'


def _expected_headers(reading: ReadingOptions) -> set[str]:
    """The folded names by which to recognise the header: the roles, and the columns that the user named."""
    names = list(reading.columns.values())
    for column_of_year in reading.by_year.values():
        names += column_of_year.values()
    return {*ROLES, *(folded(name) for name in names if name)}


def _decode_numeric_labels(sheet: Sheet, reading: ReadingOptions) -> None:
    """In every column but the id, use value labels that are numbers in place of their codes."""
    id_name = folded(reading.columns.get("id") or "id")
    all_codes = [code for codes in reading.codes.values() for code in codes]
    for name in list(sheet.cells):
        if name in sheet.labels and folded(name) != id_name:
            decode_labels(sheet, name, all_codes)


def _parse_cells(sheet: Sheet, reading: ReadingOptions) -> dict[str, str]:
    """Parse a long sheet's cells and empty the missing ones, in place. Return the role of each column."""
    names = list(sheet.cells.columns)
    column_of_role = role_columns(names, reading.columns)
    role_of = {name: role for role, name in column_of_role.items()}

    def column_meant_by(role_or_name: str) -> str:
        return column_of_role.get(folded(role_or_name)) or column_named(role_or_name, names)

    _report_uncalculated_formulas(sheet, role_of)

    shared_codes = reading.codes.get(EVERY_COLUMN, ())
    codes = {name: [] if role_of.get(name) in ("id", "year") else list(shared_codes) for name in names}
    for key in reading.codes.keys() - {EVERY_COLUMN}:
        codes[column_meant_by(key)] += reading.codes[key]
    sheet.cells = parse_cells(sheet, role_of, reading.decimal, lambda name: non_numeric_codes(codes[name]))
    pa.default_memory_pool().release_unused()

    conditions = {column_meant_by(key): condition for key, condition in reading.missing_if.items()}
    id_names = {"id", column_of_role.get("id", "id")}
    mask_by_conditions(sheet, conditions, column_of_role.get("year"), id_names)
    for name in names:
        mask_missing_codes(sheet, name, codes[name])
        role = role_of.get(name)
        is_used_as_number = role not in (None, "id") and not (role == "year" and reading.years)
        if is_used_as_number:  # so warn of a code that has a label such as "Refused"
            warn_of_labelled_codes(sheet, name)
    advance_ages(sheet, reading.years)  # an age that a wide file gives for one year only rises with the year
    return role_of


def _report_uncalculated_formulas(sheet: Sheet, role_of: Mapping[str, str]) -> None:
    """Refuse a workbook's column whose formulas have no results if it has a role, and otherwise warn."""
    for name in sorted(sheet.uncalculated.intersection(sheet.cells.columns)):
        message = Message(
            "formulas-not-calculated",
            "The formulas in column {column!r} were never calculated, so the workbook holds no values for "
            "them. Open it in a spreadsheet program and save it again.",
            column=name,
        )
        if name in role_of:
            raise InputError(message)
        sheet.warnings.append(message)
