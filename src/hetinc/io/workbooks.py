"""Read the workbooks of Excel (`.xlsx`, `.xls`) and OpenDocument into a `Sheet`.

A workbook may have several worksheets, titles above the header, merged cells, and formulas with no result.
Its columns may mix numbers with text, which `cells` sorts out afterwards.

A `Sheet` holds a file's table as the DataFrame `cells`, with notes and warnings on how it was read. The
header is the row with the most known names. A name is known if it is one of a series such as `y1985`,
`y1986`, or if its folded form (lower case, with underscores between words) is among the `expected` names,
such as `id` and `year`.
"""

import io
import re
import zipfile
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple, cast
from xml.etree import ElementTree

import pandas as pd

from hetinc.errors import InputError
from hetinc.io.sheet import (
    HEADER_SEARCH_ROWS,
    Sheet,
    choose_table,
    header_score,
    require_header,
    require_width,
    skipped_title_notes,
)
from hetinc.io.unpacking import ZIP_SIGNATURE
from hetinc.messages import Message

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

WORKBOOK_SIGNATURES = (ZIP_SIGNATURE, b"\xd0\xcf\x11\xe0")  # the second is that of the older .xls
# A cell with a formula in the XML of a worksheet. The groups are its column's letters, its other
# attributes, and its stored result.
_FORMULA_CELL = re.compile(rb'<c r="([A-Z]+)\d+"([^>]*)><f\b[^>]*?(?:/>|>[^<]*</f>)(?:<v>([^<]*)</v>)?')

_RowAndColumn = tuple[int, int]


class _Worksheet(NamedTuple):
    """A worksheet that may hold the data.

    Attributes:
        source: the library's object, which knows the merged cells and where the filled area starts.
        rows: all its cells, from A1 on.
        header_index: the row, counted from zero, that looks most like a header.
        known_names: how many known column names that row has.
    """

    source: "CalamineSheet"
    rows: list[list[object]]
    header_index: int
    known_names: int


def read_workbook(
    contents: bytes,
    expected: Collection[str],
    requested: str | None,
    header_row: int | None,
    given_names: Sequence[str],
) -> Sheet:
    """Read the worksheet that holds the data.

    Args:
        contents: the file's bytes.
        expected: folded column names by which to recognise the header and the worksheet.
        requested: the title of the worksheet to read, or None to find it.
        header_row: the header's row, counted from one, or None to find it.
        given_names: the user's names for the columns, if any. The worksheet is then taken to have no header,
            unless `header_row` names one for them to replace.

    Raises:
        InputError: if the workbook is empty or has no header, or several worksheets could hold the data.
    """
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(contents))
    listed = [entry for entry in book.sheets_metadata if entry.typ == SheetTypeEnum.WorkSheet]
    titles = [entry.name for entry in listed]
    if requested is not None:
        titles = [choose_table(dict.fromkeys(titles, 0), requested, "sheet")]

    worksheets = {}
    for title in titles:
        worksheet = _find_header(book.get_sheet_by_name(title), expected, header_row)
        if worksheet is not None:
            worksheets[title] = worksheet
    if not worksheets:
        raise InputError(
            f"It has no row {header_row} to take as the header." if header_row else "It is empty."
        )
    visible = {entry.name for entry in listed if entry.visible == SheetVisibleEnum.Visible}
    title = _choose_worksheet(worksheets, visible)
    source, rows, header_index, known_names = worksheets[title]

    header = [f"{cell:g}" if isinstance(cell, float) else str(cell) for cell in rows[header_index]]
    first_data_row = header_index + 1
    if given_names:
        first_data_row = header_row or 0
        _, empty_columns_on_left = source.start or (0, 0)
        require_width(given_names, len(header) - empty_columns_on_left)
        header = [""] * empty_columns_on_left + list(given_names)
    elif not known_names:  # then refuse a header that holds numbers, as a row of data does
        require_header(rows[header_index], rows[first_data_row : first_data_row + 1])
    _fill_merged_cells(rows, first_data_row, source.merged_cell_ranges or [])

    notes: list[str] = []
    if len(listed) > 1:
        notes.append(Message("sheet-chosen", "Read the sheet {sheet!r}.", sheet=title))
    notes += skipped_title_notes(first_data_row - 1)
    uncalculated = _uncalculated_columns(contents, title)
    return Sheet(
        pd.DataFrame(rows[first_data_row:], columns=header, dtype=object),
        notes=notes,
        uncalculated={header[position].strip() for position in uncalculated if position < len(header)},
    )


def _find_header(
    source: "CalamineSheet", expected: Collection[str], header_row: int | None
) -> _Worksheet | None:
    """Read a worksheet and find its header. It gives None if it is empty, or ends before `header_row`."""
    rows = cast(list[list[object]], source.to_python(skip_empty_area=False))
    indexes = range(len(rows))
    candidates = indexes[header_row - 1 : header_row] if header_row else indexes[:HEADER_SEARCH_ROWS]
    if not candidates:
        return None
    scores = {index: header_score(rows[index], expected) for index in candidates}
    best = max(scores, key=lambda index: scores[index])
    return _Worksheet(source, rows, best, scores[best].known_names)


def _choose_worksheet(worksheets: Mapping[str, _Worksheet], visible: Collection[str]) -> str:
    """The title of the worksheet with the data. A hidden one counts only if no visible one has them.

    It is the only worksheet with two known names or more, or else the only worksheet. A tie is an error.
    """
    known_in_all = {title: worksheet.known_names for title, worksheet in worksheets.items()}
    known_in_visible = {title: count for title, count in known_in_all.items() if title in visible}
    data_are_hidden = not known_in_visible or max(known_in_visible.values()) < 2 <= max(known_in_all.values())
    return choose_table(known_in_all if data_are_hidden else known_in_visible, None, "sheet")


def _fill_merged_cells(
    rows: list[list[object]], first_data_row: int, merged_ranges: list[tuple[_RowAndColumn, _RowAndColumn]]
) -> None:
    """Copy the value of each merged range among the data, which is stored once, to all its cells, in place.

    Text that runs across several columns is a remark, so it is copied down only.
    """
    for (top, left), (bottom, right) in merged_ranges:
        if first_data_row <= top < len(rows) and left < len(rows[top]):
            value = rows[top][left]
            width = 1 if isinstance(value, str) else len(rows[top][left : right + 1])
            for row in rows[top : bottom + 1]:
                row[left : left + width] = [value] * width


def _uncalculated_columns(contents: bytes, title: str) -> set[int]:
    """The positions of a worksheet's columns with formulas that were never calculated.

    A program that writes formulas cannot calculate them. It stores no result, or else a zero for each with
    a request to calculate on opening. Only `.xlsx` is checked: any other format gives an empty set.
    """
    with suppress(zipfile.BadZipFile, LookupError), zipfile.ZipFile(io.BytesIO(contents)) as archive:
        workbook_xml = archive.read("xl/workbook.xml")
        worksheet_xml = archive.read(_worksheet_path(archive, workbook_xml, title))
        results_by_column: dict[bytes, set[bytes]] = {}
        for letters, attributes, result in _FORMULA_CELL.findall(worksheet_xml):
            gives_text = b't="str"' in attributes  # empty text is a real result
            results_by_column.setdefault(letters, set()).add(b"text" if gives_text else result)
        calculates_on_opening = b'fullCalcOnLoad="1"' in workbook_xml
        return {
            _column_position(letters)
            for letters, results in results_by_column.items()
            if b"" in results or (results == {b"0"} and calculates_on_opening)
        }
    return set()


def _worksheet_path(archive: zipfile.ZipFile, workbook_xml: bytes, title: str) -> str:
    """Where in an `.xlsx` archive the worksheet called `title` is: its entry links to its file by an id."""
    entries = {
        entry.get("name"): entry for entry in ElementTree.fromstring(workbook_xml).iterfind(".//{*}sheet")
    }
    entry = entries[title]
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    link_id = next(value for key, value in entry.items() if key.endswith("}id"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    target = targets[link_id]
    return target[1:] if target[0] == "/" else f"xl/{target}"


def _column_position(letters: bytes) -> int:
    """The position of a spreadsheet's column, counted from zero: A is 0, Z is 25 and AA is 26."""
    number = 0
    for letter in letters:
        number = 26 * number + (letter - ord("A") + 1)
    return number - 1
