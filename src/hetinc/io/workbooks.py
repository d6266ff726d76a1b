"""Excel's and OpenDocument's workbooks."""

import io
import re
import zipfile
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from hetinc.errors import InputError
from hetinc.io.sheet import (
    TITLE_ROWS,
    Sheet,
    chosen_table,
    header_score,
    require_header,
    require_width,
    title_notes,
)

_FORMULA = re.compile(rb'<c r="([A-Z]+)\d+"([^>]*)><f\b[^>]*?(?:/>|>[^<]*</f>)(?:<v>([^<]*)</v>)?')


def read_workbook(
    contents: bytes,
    expected: Collection[str],
    name: str | None,
    header_row: int | None,
    names: Sequence[str],
) -> Sheet:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(contents))
    sheets = [about for about in book.sheets_metadata if about.typ == SheetTypeEnum.WorkSheet]
    titles = [about.name for about in sheets]
    found, known = {}, {}  # of each sheet with cells: it, its rows and its header's place; the known names
    for title in titles if name is None else [chosen_table(dict.fromkeys(titles, 0), name, "sheet")]:
        sheet = book.get_sheet_by_name(title)
        rows = sheet.to_python(skip_empty_area=False)
        starts = range(len(rows))[slice(header_row - 1, header_row) if header_row else slice(TITLE_ROWS)]
        if scores := {start: header_score(rows[start], expected) for start in starts}:
            start = max(scores, key=scores.__getitem__)
            found[title], known[title] = (sheet, rows, start), scores[start][0]
    if not found:
        raise InputError(
            f"It has no row {header_row} to take as the header." if header_row else "It is empty."
        )
    visible = {
        s.name: known[s.name] for s in sheets if s.name in known and s.visible == SheetVisibleEnum.Visible
    }
    hides_it = not visible or max(visible.values()) < 2 <= max(known.values())
    title = chosen_table(known if hides_it else visible, None, "sheet")
    sheet, rows, start = found[title]
    header = [f"{cell:g}" if isinstance(cell, float) else str(cell) for cell in rows[start]]
    if names:
        start, margin = header_row - 1 if header_row else -1, (sheet.start or (0, 0))[1]
        require_width(names, len(header) - margin)
        header = [""] * margin + list(names)
    elif not known[title]:
        require_header(rows[start], rows[start + 1 : start + 2])
    _unmerge(rows, start + 1, sheet.merged_cell_ranges or [])
    return Sheet(
        pd.DataFrame(rows[start + 1 :], columns=header, dtype=object),
        notes=[f"Read the sheet {title!r}."] * (len(titles) > 1) + title_notes(max(start, 0)),
        uncalculated={header[at].strip() for at in _uncalculated(contents, title) if at < len(header)},
    )


def _unmerge(rows: list[list[Any]], first: int, merged: list[Any]) -> None:
    """A merged cell's value is stored once. Text that runs across columns is a remark, and is not spread."""
    for (top, left), (bottom, right) in merged:
        if first <= top < len(rows) and left < len(rows[top]):
            value = rows[top][left]
            width = 1 if isinstance(value, str) else len(rows[top][left : right + 1])
            for row in rows[top : bottom + 1]:
                row[left : left + width] = [value] * width


def _uncalculated(contents: bytes, title: str) -> set[int]:
    """The columns with formulas that a program wrote, which leaves no result or else a zero for each."""
    with suppress(zipfile.BadZipFile, LookupError), zipfile.ZipFile(io.BytesIO(contents)) as archive:
        book = archive.read("xl/workbook.xml")
        sheet = {each.get("name"): each for each in ElementTree.fromstring(book).iterfind(".//{*}sheet")}[
            title
        ]
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        part = {each.get("Id"): each.get("Target", "") for each in links}[link]
        results: dict[bytes, set[bytes]] = {}
        for letters, kind, value in _FORMULA.findall(
            archive.read(part[1:] if part[0] == "/" else f"xl/{part}")
        ):
            results.setdefault(letters, set()).add(b"text" if b't="str"' in kind else value)
        return {
            sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters))) - 1
            for letters, values in results.items()
            if b"" in values or (values == {b"0"} and b'fullCalcOnLoad="1"' in book)
        }
    return set()
