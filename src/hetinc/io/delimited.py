"""CSV and its kin, as cells of text."""

import codecs
import csv
import re
from collections.abc import Collection, Iterable, Sequence
from itertools import islice

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from hetinc.data.faults import shown
from hetinc.errors import InputError
from hetinc.io.aligned import aligned_cells, is_aligned
from hetinc.io.sheet import TITLE_ROWS, Sheet, header_score, require_header, require_width, title_notes
from hetinc.messages import Message, with_example

_SEPARATORS = ",;\t| "
_MARKS = {  # the little-endian mark of UTF-32 starts with that of UTF-16, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_HEAD, _BLOCK = 2**21, 2**23


def read_delimited(
    contents: bytes,
    expected: Collection[str],
    encoding: str | None,
    separator: str | None,
    header_row: int | None,
    given: Sequence[str],
) -> Sheet:
    contents, warnings = in_utf8(contents, encoding)
    if b"\0" in contents:
        raise InputError("It is neither text nor a format that hetinc reads. Save it as CSV.")
    lines = contents[:_HEAD].splitlines(keepends=True)[: (header_row or TITLE_ROWS) + 20]
    text = [line.decode(errors="ignore").lstrip("\ufeff") for line in lines]
    if not any(line.strip() for line in text):
        raise InputError("It is empty.")
    if header_row and header_row > len(text):
        raise InputError(f"It has no row {header_row} to take as the header.")

    marks = separator or _SEPARATORS
    if given:
        first = next(row for row, line in enumerate(text) if line.strip() and not line.startswith("#"))
        start, height = (header_row - 1, 1) if header_row else (first, 0)
        separator, header = _parting(text, start + height, marks), list(given)
    else:
        starts = [header_row - 1] if header_row else range(min(len(text), TITLE_ROWS))
        options = [(start, mark) for mark in marks for start in starts]
        scores = {option: header_score(_record(text, *option)[0], expected) for option in options}
        # Any sentence parts at its spaces, so only known names speak for that separator.
        start, separator = max(options, key=lambda o: (_rank(scores[o], o[1]), -o[0]))
        if not scores[start, separator][0]:
            start = next(row for row in [*range(start, len(text)), start] if text[row].strip() or header_row)
            mark = _parting(text, start, marks)
            require_header(_record(text, start, mark)[0], [_record(text, start + 1, mark)[0]])
        header, height = _record(text, start, separator)
    skip, notes = sum(map(len, lines[: start + height])), title_notes(start) * bool(height)
    if is_aligned(text[start : start + 200], separator):
        cells = aligned_cells(
            contents[skip:], "" if given else text[start], [name for name in header if name]
        )
        return Sheet(cells, separator=separator, notes=notes, warnings=warnings)
    skips = separator != " "  # where each space parts cells, two make an empty one
    header = header if given else _record(text, start, separator, skips)[0]
    below = [_record(text, row, separator, skips)[0] for row in range(start + height, len(text))[:20]]
    below = [row for row in below if any(map(str.strip, row))]
    if given and below:
        require_width(given, len(below[0]) - (len(below[0]) > len(given) and not below[0][-1].strip()))
    names = _padded(header, below, text[start + height :])

    cells, remarks = _cells(contents, skip, separator, len(names), start + height)
    for position in range(len(names) if names[: len(header)] != header else len(header), len(names)):
        if (filled := cells[position].str.strip() != "").any():
            raise InputError(
                f"Data row {filled.argmax() + 1} has more cells than the header. Look for decimal commas or "
                "thousands separators outside quotes, or name the header's row with --header-row."
            )
    if contents.find(b'"', skip) >= 0:
        _refuse_open_quotes(cells, separator)
    return Sheet(
        cells.set_axis(names, axis="columns"),
        separator=separator,
        notes=notes,
        warnings=warnings + remarks,
    )


def _refuse_open_quotes(cells: pd.DataFrame, separator: str) -> None:
    """A quote that is never closed makes one cell of the rows that follow, and they would be lost."""
    mark = rf"\x{ord(separator):02x}"
    whole_row = rf"[\r\n](?:[^{mark}\r\n]*{mark}){{{min(cells.shape[1] - 1, 50)}}}"
    for _, column in cells.items():
        if (swallowed := column.str.contains(whole_row)).any():
            raise InputError(
                f"A quote in data row {swallowed.argmax() + 1} takes in the next rows. Close it."
            )


def _parting(lines: list[str], start: int, marks: str) -> str:
    """With no names to go by: what parts the next rows most. A comma or space may also stand in a cell."""
    rows = [row for row in range(start, len(lines))[:20] if lines[row].strip()]
    cells = {mark: min((len(_record(lines, row, mark)[0]) for row in rows), default=0) for mark in marks}
    return max(marks, key=lambda mark: (cells[mark] > 1 and mark not in ", ", cells[mark]))


def _rank(score: tuple[int, int], separator: str) -> tuple[int, int]:
    known, words = score
    return (known - 1, 0) if separator == " " else (known, words)


def in_utf8(contents: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """Digits are alike in all code pages, so an unmarked one can only misspell text, and gets a warning."""
    marked = next((name for mark, name in _MARKS.items() if contents.startswith(mark)), None)
    head = contents[:200]
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if not marked and high_bytes.count(0) > 0.4 * len(head):
            marked = name
    if not marked and not encoding and contents.isascii():
        return contents.rstrip(b"\x1a"), []
    try:
        return contents.decode(marked or encoding or "utf-8").encode(), []
    except UnicodeDecodeError as error:
        at, line = error.start, contents.count(b"\n", 0, error.start) + 1
        if marked or encoding:
            raise InputError(
                f"Line {line} is not {marked or encoding} text. Name its --encoding, or save it as UTF-8."
            ) from None
    # Byte by byte, since files that were appended to mix UTF-8 with a code page.
    text = contents.decode(errors="surrogateescape").translate(_WINDOWS)
    at = len(contents[:at].decode())
    word = re.findall(r"\w*[^\0-\x7f]\w*", text[max(0, at - 20) : at + 20])[0]
    warning = (
        f"The file is not UTF-8 (line {line}), so it was read as cp1252. Numbers do not depend on that, "
        f"but if {word!r} is misspelt, name the code page, as in --encoding cp1250."
    )
    return text.encode(), [warning]


def _record(lines: list[str], start: int, separator: str, skips: bool = True) -> tuple[list[str], int]:
    """The cells that begin on a line, and how many lines they take: a quoted cell may hold line breaks."""
    following: Iterable[str] = islice(lines, start, start + 20)
    following = (line.replace("\t", " ") for line in following) if separator == " " else following
    reader = csv.reader(following, delimiter=separator, skipinitialspace=skips)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        return [], 1


def _padded(header: list[str], rows: list[list[str]], lines: list[str]) -> list[str]:
    """A name for each cell of a row: blank for R's row names, and after a separator that ends each row."""
    width = max(map(len, rows[:1]), default=len(header))
    if width == len(header) + 1 and rows[0][-1].strip() and re.match(r'"\d+"', lines[0]):
        return ["", *header]
    while len(header) > width and not header[-1].strip():
        header = header[:-1]
    return header + [""] * (width - len(header))


def _cells(
    contents: bytes, skip: int, separator: str, width: int, above: int
) -> tuple[pd.DataFrame, list[Message]]:
    remarks, ragged = [], []

    def odd(row: pyarrow.csv.InvalidRow) -> str:
        if not row.text.strip(f'{separator} \t"\xa0'):
            return "skip"
        if row.text.startswith("#") or (row.actual_columns == 1 and len(row.text.splitlines()) == 1):
            remarks.append(row.text)
            return "skip"
        ragged.append(row)
        return "error"

    names = [str(position) for position in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(contents).slice(skip) if skip < len(contents) else b"\n"),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True, invalid_row_handler=odd),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        if not ragged:
            raise
        text, cells = ragged[0].text, ragged[0].actual_columns
        found = re.compile(rb"(?<![^\r\n])" + re.escape(text.encode()) + rb"(?![^\r\n])").search(
            contents, skip
        )
        line = above + len(contents[skip : found.start() if found else skip].splitlines()) + 1
        raise InputError(
            f"Line {line}, {shown(text)}, has {'more' if cells > width else 'fewer'} cells than the header: "
            f"{cells} for {width}. Look for a stray quote or {separator!r}, or a file cut short."
        ) from None
    skipped = f"Lines skipped as remarks: {len(remarks):,}."
    warnings = [with_example(skipped, f"one is {shown(text)}.") for text in remarks[:1]]
    frame = table.to_pandas(types_mapper=pd.ArrowDtype)
    return frame.set_axis(range(width), axis="columns"), warnings
