"""Parse a sheet's cells into numbers, ids and years.

The hard part is the decimal mark, since `1,234` may be a little over one or over a thousand. `data.numerals`
says which marks a column could have, and this module chooses between them. It refuses to guess: where the
file leaves the choice open, the user is asked for `--decimal`.

A `Sheet` holds a file's table as the DataFrame `cells`, with notes and warnings on how it was read. A role is
a standard meaning of a column, such as `id`, `year` or `income`. `Numerals` examines a column of text. Its
`marks` are the decimal marks, of point and comma, with which every cell is a number, and it is `unmarked` if
all cells are numbers with neither.
"""

from collections.abc import Callable, Collection, Mapping
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hetinc.data import roles
from hetinc.data.columns import EXACT_INTEGER_LIMIT, MISSING, cell_as_text, with_plain_type
from hetinc.data.locations import first_wrong_cell, refuse_wrong_cells
from hetinc.data.numerals import MARKS, Numerals, decimal_mark_of_file
from hetinc.errors import InputError
from hetinc.io.sheet import Sheet
from hetinc.messages import Message, with_example

# False is at the even positions and true at the odd ones, so a position modulo 2 is the value.
_BOOLEAN_WORDS = pa.array(["FALSE", "TRUE", "False", "True", "false", "true"])
_NUMBER_AND_TIME_KINDS = "biufMm"  # NumPy's letters for booleans, integers, floats, dates and durations
_ROWS_SEARCHED_FOR_DURATIONS = 1_000
_ROLES_BELOW_A_THOUSAND = ("age", "experience", "weeks_unemployed")


class _TextColumn(NamedTuple):
    """A column of text that waits for its decimal mark to be chosen.

    Attributes:
        text: the trimmed cells, which are null where missing or stored as numbers.
        stored_numbers: the cells that a workbook stores as numbers, with NaN for the others. It is None
            for a column whose type can hold only text.
        numerals: the ways in which `text` can be read as numbers.
    """

    text: pd.Series
    stored_numbers: np.ndarray | None
    numerals: Numerals


def parse_cells(
    sheet: Sheet, role_of: Mapping[str, str], decimal: str | None, codes: Callable[[str], Collection[str]]
) -> pd.DataFrame:
    """Parse the sheet's columns of text into numbers, wherever all their cells are numbers.

    Columns that are already numbers or dates stay as they are. So does text with no role in a format that
    has types, such as Stata's.

    Args:
        sheet: it gains notes and warnings, and its `cells` are emptied, because text takes much memory.
        role_of: the role of each column that has one. These must be numeric, apart from `id` and `year`.
        decimal: the decimal mark that the user gave, or None to infer it for each column.
        codes: takes a column's name and gives its own text codes for missing, such as `"refused"`.

    Returns:
        The same rows and columns, parsed, with NaN in the missing cells.

    Raises:
        InputError: if a column with a role has a cell that is no number, or an ambiguous decimal mark.
    """
    names = list(sheet.cells.columns)
    unread = dict(sheet.cells.items())
    sheet.cells = pd.DataFrame()  # so that each column's memory is freed as soon as it has been read

    parsed: dict[str, pd.Series] = {}
    pending: dict[str, _TextColumn] = {}
    for name in names:
        column = unread.pop(name)
        role = role_of.get(name, "")
        pa.default_memory_pool().release_unused()
        if _holds_durations(column):
            column = with_plain_type(column)
        if column.dtype.kind in _NUMBER_AND_TIME_KINDS or (sheet.typed and not role):
            parsed[name] = column
            continue
        missing_words = [*MISSING, *codes(name)]
        text, stored_numbers = _text_and_numbers(column, missing_words, all_as_text=role in ("id", "year"))
        if role == "id":
            parsed[name] = _convert_distinct(text, _parse_ids).set_axis(column.index)
        elif role == "year":
            parsed[name] = _convert_distinct(text, _parse_years).set_axis(column.index)
        else:
            series = pd.Series(pd.arrays.ArrowExtensionArray(text), column.index, name=column.name)
            pending[name] = _TextColumn(series, stored_numbers, Numerals(text))

    # A column that does not show its own decimal mark may take that of the others, so all were read first.
    possible_marks = {name: waiting.numerals.marks for name, waiting in pending.items()}
    # This is None unless the columns that show a mark agree with each other and with the file's separator.
    mark_of_file = decimal_mark_of_file(possible_marks, sheet.separator)
    for name, waiting in pending.items():
        parsed[name] = _parse_numbers(sheet, name, waiting, role_of.get(name, ""), decimal, mark_of_file)
    return pd.DataFrame({name: parsed[name] for name in names}, copy=False)


def _holds_durations(column: pd.Series) -> bool:
    """Whether a workbook's column has durations, such as 37:30 hours, among its first cells."""
    first_cells = column.iloc[:_ROWS_SEARCHED_FOR_DURATIONS]
    return column.dtype == object and any(isinstance(cell, timedelta) for cell in first_cells)


def _parse_numbers(
    sheet: Sheet, name: str, column: _TextColumn, role: str, decimal: str | None, mark_of_file: str | None
) -> pd.Series:
    """One column as numbers. If that fails, a column with a role is refused and any other stays text."""
    numerals = column.numerals
    mark = decimal or _infer_decimal_mark(numerals, role, mark_of_file, sheet.separator)
    if mark in numerals.marks:
        values = numerals.values(mark)
        if column.stored_numbers is not None:
            values = np.fmax(values, column.stored_numbers)  # in each row one is NaN, which fmax ignores
        mark_was_inferred = not decimal and not numerals.unmarked
        if mark_was_inferred and role and (mark == "," or numerals.has(",")):
            note = Message(
                "decimal-mark-inferred",
                "Numbers in {column} are read with {mark!r} as the decimal mark.",
                column=name,
                mark=mark,
            )
            sheet.notes.append(note)
        return pd.Series(values, column.text.index)

    if len(numerals.marks) == len(MARKS):
        cell = first_wrong_cell(column.text, numerals.marked())
        if role:
            raise InputError(
                f"{cell} could have a decimal mark or a thousands separator, and the file does not show "
                "which. Name the decimal mark: --decimal . or --decimal ,"
            )
        warning = Message(
            "decimal-mark-ambiguous",
            "Numbers in column {column!r} could have a decimal mark or a thousands separator, and the file "
            "does not show which. Name the decimal mark: --decimal . or --decimal , Until then the column "
            "is text.",
            column=name,
        )
        sheet.warnings.append(with_example(warning, f"{cell} is one."))
        return column.text.astype(object)

    if role:
        _refuse_non_numbers(column.text, numerals, decimal)
    return _text_or_booleans(column.text, column.stored_numbers)


def _infer_decimal_mark(
    numerals: Numerals, role: str, mark_of_file: str | None, separator: str | None
) -> str | None:
    """A column's decimal mark, or None if no mark fits its cells or the evidence leaves both open.

    The evidence is, in order: the column's own cells, its role, the other columns, and the separator.
    """
    if len(numerals.marks) < len(MARKS):
        return next(iter(numerals.marks), None)
    if numerals.unmarked:
        return "."  # no cell has a point or a comma, so either mark gives the same numbers
    marks_used = [mark for mark in MARKS if numerals.has(mark)]
    log_prefix, _ = roles.split(role)
    if len(marks_used) == 1 and (log_prefix or role in _ROLES_BELOW_A_THOUSAND):
        return marks_used[0]  # logs and ages never reach a thousand, so it cannot separate thousands
    if mark_of_file:
        return mark_of_file
    if marks_used == ["."] and separator == ",":
        return "."
    return None


def _refuse_non_numbers(column: pd.Series, numerals: Numerals, decimal: str | None) -> None:
    """Raise an error that points at the first cell which keeps the column from being numeric."""
    not_number_with = {mark: numerals.misfits(mark) for mark in MARKS}
    refuse_wrong_cells(column, not_number_with["."] & not_number_with[","], "is not a number")

    # Every cell is a number with some mark, but not all with the same one.
    mark = decimal or min(MARKS, key=lambda mark: not_number_with[mark].sum())
    advice = "Correct it, or --decimal." if decimal else "Write the whole column in one way."
    refuse_wrong_cells(
        column, not_number_with[mark], f"is not a number if {mark!r} is the decimal mark", advice
    )


def _text_and_numbers(
    column: pd.Series, missing_words: list[str], all_as_text: bool
) -> tuple[pa.ChunkedArray, np.ndarray | None]:
    """Separate a column's text from the cells that a workbook stores as numbers, which need no parsing.

    Returns:
        The `text` and `stored_numbers` of a `_TextColumn`. With `all_as_text`, stored numbers are written
        out as text too, and the second is None.
    """
    stored_numbers = None
    if column.dtype == object:
        if not all_as_text:
            is_number = column.map(pd.api.types.is_number).to_numpy(bool)
            stored_numbers = column.where(is_number).to_numpy(float)
            column = column.mask(is_number)
        column = column.map(cell_as_text, na_action="ignore")
    text = pa.chunked_array(pa.array(column, from_pandas=True)).cast(pa.string())
    text = pc.utf8_trim_whitespace(text)
    if pc.any(pc.starts_with(text, '"')).as_py():  # quotes after a space, which the CSV parser leaves in
        text = pc.utf8_trim(text, '" ')
    is_missing = pc.is_in(text, pa.array(missing_words))
    if pc.any(is_missing).as_py():
        text = pc.if_else(is_missing, None, text)
    return text, stored_numbers


def _text_or_booleans(column: pd.Series, stored_numbers: np.ndarray | None) -> pd.Series:
    """A column that is not numeric: 0 and 1 if all its cells are FALSE or TRUE, and otherwise text."""
    text = pa.chunked_array(pa.array(column))
    position = pc.index_in(text, _BOOLEAN_WORDS)  # null for any other word
    if position.null_count == text.null_count and stored_numbers is None:
        return pd.Series(position.to_numpy() % 2, column.index)
    strings = _convert_distinct(text, lambda distinct: distinct).set_axis(column.index)
    if stored_numbers is None:
        return strings
    numbers_as_text = pd.Series(stored_numbers, column.index).map(cell_as_text)
    return strings.where(np.isnan(stored_numbers), numbers_as_text)


def _convert_distinct(text: pa.ChunkedArray, convert: Callable[[pd.Series], pd.Series]) -> pd.Series:
    """Apply `convert` to the distinct values of a column, and give each row its value's result.

    The text is first put in Unicode's composed form (NFC), so that two encodings of one accent are equal.
    """
    distinct = pc.unique(text).drop_null()
    converted = convert(pd.Series(distinct.to_pylist(), dtype=object).str.normalize("NFC"))
    position = pc.index_in(text, distinct).fill_null(-1).to_numpy()  # -1 is not in the index, so gives NaN
    return converted.reindex(position)


def _parse_ids(ids: pd.Series) -> pd.Series:
    """Distinct ids as numbers, unless some are text or numbers would merge households, as 007 and 7."""
    ids = ids.str.replace(r"^(\d+)[.,]00?$", r"\1", regex=True)  # 7.0 and 7,00 are 7
    numbers = pd.to_numeric(ids, errors="coerce")
    all_are_exact = numbers.abs().max() < EXACT_INTEGER_LIMIT and numbers.notna().all()
    if all_are_exact and numbers.nunique() == ids.nunique():
        return numbers
    return ids


def _parse_years(years: pd.Series) -> pd.Series:
    """Distinct years as numbers if all are whole. Dates and other text stay, for `Panel` to interpret."""
    if years.str.fullmatch(r"-?[0-9]{1,15}(\.00?)?").all():
        return pd.to_numeric(years)
    return years
