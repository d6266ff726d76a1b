"""Read CSV and other delimited text into a `Sheet` of text cells.

The first lines show the separator and the header's row, and Arrow's CSV parser then reads the rest. Text
that is lined up with spaces goes to `aligned` instead. No cell is parsed as a number here: `cells` does that.

A `Sheet` holds a file's table as the DataFrame `cells`, with notes and warnings on how it was read. The
header is recognised by its known names. A name is known if it is one of a series such as `y1985`, `y1986`, or
if its folded form (lower case, with underscores between words) is among the `expected` names, such as `id`
and `year`.
"""

import csv
import re
from collections.abc import Collection, Iterable, Sequence
from itertools import islice
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from hetinc.data.locations import quoted_value
from hetinc.errors import InputError
from hetinc.io.aligned import is_aligned, read_aligned
from hetinc.io.sheet import (
    HEADER_SEARCH_ROWS,
    Sheet,
    header_score,
    require_header,
    require_width,
    skipped_title_notes,
)
from hetinc.io.text_encoding import to_utf8
from hetinc.messages import Count, Message, with_example

_SEPARATORS = ",;\t| "  # a tie goes to the first
_HEAD_BYTES = 2**21  # the header and the separator are found from this much of the file
_BLOCK_BYTES = 2**23  # Arrow parses this much at a time
_SAMPLE_LINES = 20  # how many lines are looked at to learn the shape of the rows
_ALIGNMENT_LINES = 200  # how many are looked at to learn whether they are padded with spaces


class _Record(NamedTuple):
    """One row of cells. It takes several lines if a quoted cell holds line breaks."""

    cells: list[str]
    line_count: int


class _Layout(NamedTuple):
    """Where the table is among the lines of a file, which are counted from zero.

    Attributes:
        separator: the character between cells.
        names: the cells of the header, or the names that the user gave.
        first_line: the line of the header, or of the first row if there is no header.
        first_data_line: the line of the first row of data.
    """

    separator: str
    names: list[str]
    first_line: int
    first_data_line: int


def read_delimited(
    contents: bytes,
    expected: Collection[str],
    encoding: str | None,
    separator: str | None,
    header_row: int | None,
    given_names: Sequence[str],
) -> Sheet:
    """Read delimited text, skipping any titles above the header and remarks among the rows.

    Args:
        contents: the file's bytes, uncompressed.
        expected: folded column names by which to recognise the header.
        encoding: the text's encoding, or None to infer it.
        separator: the character between cells, or None to infer it.
        header_row: the header's line, counted from one, or None to find it.
        given_names: the user's names for the columns, if any. The file is then taken to have no header,
            unless `header_row` names one for them to replace.

    Raises:
        InputError: if the file is empty or not text, has no header, or has rows that do not fit the header.
    """
    contents, encoding_warnings = to_utf8(contents, encoding)
    if b"\0" in contents:
        raise InputError("It is neither text nor a format that hetinc reads. Save it as CSV.")
    lines_wanted = (header_row or HEADER_SEARCH_ROWS) + _SAMPLE_LINES
    raw_lines = contents[:_HEAD_BYTES].splitlines(keepends=True)[:lines_wanted]
    lines = [line.decode(errors="ignore").lstrip("\ufeff") for line in raw_lines]
    if not any(line.strip() for line in lines):
        raise InputError("It is empty.")
    if header_row and header_row > len(lines):
        raise InputError(f"It has no row {header_row} to take as the header.")

    separators = separator or _SEPARATORS
    if given_names:
        layout = _layout_with_given_names(lines, separators, header_row, given_names)
    else:
        layout = _layout_with_header(lines, separators, header_row, expected)
    data_offset = sum(len(line) for line in raw_lines[: layout.first_data_line])
    has_header = layout.first_data_line > layout.first_line
    notes = skipped_title_notes(layout.first_line) if has_header else []

    if is_aligned(lines[layout.first_line :][:_ALIGNMENT_LINES], layout.separator):
        header_line = "" if given_names else lines[layout.first_line]
        cells = read_aligned(contents[data_offset:], header_line, [name for name in layout.names if name])
        remark_warnings: list[Message] = []
    else:
        cells, remark_warnings = _read_separated(contents, data_offset, lines, layout, given_names)
    warnings: list[str] = [*encoding_warnings, *remark_warnings]
    return Sheet(cells, separator=layout.separator, notes=notes, warnings=warnings)


def _layout_with_given_names(
    lines: list[str], separators: str, header_row: int | None, names: Sequence[str]
) -> _Layout:
    """The layout when the user names the columns: data start below `header_row`, or else at the top."""
    filled_lines = (index for index, line in enumerate(lines) if line.strip() and not line.startswith("#"))
    first_filled_line = next(filled_lines, None)
    if header_row:
        first_line = header_row - 1
        first_data_line = header_row
    elif first_filled_line is None:
        raise InputError(f"Its first {len(lines)} lines are all blank or comments, which start with #.")
    else:
        first_line = first_data_line = first_filled_line
    separator = _separator_from_rows(lines, first_data_line, separators)
    return _Layout(separator, list(names), first_line, first_data_line)


def _layout_with_header(
    lines: list[str], separators: str, header_row: int | None, expected: Collection[str]
) -> _Layout:
    """Find the header and the separator together, as the pair that gives the most `expected` names."""
    candidate_lines = [header_row - 1] if header_row else range(min(len(lines), HEADER_SEARCH_ROWS))
    scores = {}
    for separator in separators:
        for line in candidate_lines:
            scores[line, separator] = header_score(_record(lines, line, separator).cells, expected)

    def rank(candidate: tuple[int, str]) -> tuple[int, int, int]:
        line, separator = candidate
        score = scores[candidate]
        if separator == " ":  # any sentence splits at spaces, so only two known names or more count for it
            return score.known_names - 1, 0, -line
        return score.known_names, score.text_cells, -line

    line, separator = max(scores, key=rank)
    if not scores[line, separator].known_names:  # then the best candidate may well be a row of data
        if not header_row:
            line = next((index for index in range(line, len(lines)) if lines[index].strip()), line)
        row_separator = _separator_from_rows(lines, line, separators)
        next_row = _record(lines, line + 1, row_separator).cells
        # Refuse it if it has a number, and at least half as many numbers as the next row.
        require_header(_record(lines, line, row_separator).cells, [next_row])
    header = _record(lines, line, separator)
    return _Layout(separator, header.cells, line, line + header.line_count)


def _separator_from_rows(lines: list[str], start: int, separators: str) -> str:
    """Infer the separator with no names to go by, as the one that splits the rows from `start` on most.

    A comma or a space may also stand inside a cell, so any other separator that splits every row wins.
    """
    sample = [index for index in range(start, len(lines))[:_SAMPLE_LINES] if lines[index].strip()]

    def rank(separator: str) -> tuple[bool, int]:
        fewest_cells = min((len(_record(lines, index, separator).cells) for index in sample), default=0)
        return fewest_cells > 1 and separator not in ", ", fewest_cells

    return max(separators, key=rank)


def _record(lines: list[str], start: int, separator: str, skip_spaces: bool = True) -> _Record:
    """Parse the row that begins on the line `start`. `skip_spaces` ignores those after a separator."""
    following: Iterable[str] = islice(lines, start, start + _SAMPLE_LINES)
    if separator == " ":
        following = (line.replace("\t", " ") for line in following)
    reader = csv.reader(following, delimiter=separator, skipinitialspace=skip_spaces)
    try:
        cells = next(reader)
    except csv.Error:
        return _Record([], 1)
    return _Record(cells, reader.line_num)


def _read_separated(
    contents: bytes, data_offset: int, lines: list[str], layout: _Layout, given_names: Sequence[str]
) -> tuple[pd.DataFrame, list[Message]]:
    """Read and check the rows of a file in which every separator ends a cell.

    Args:
        contents: the whole file in UTF-8, whose data start at the byte `data_offset`.
        lines: its first lines, decoded.

    Returns:
        The cells under their names, and a warning if any lines were skipped as remarks.
    """
    separator = layout.separator
    skip_spaces = separator != " "  # where each space ends a cell, two of them enclose an empty one
    header = list(given_names) or _record(lines, layout.first_line, separator, skip_spaces).cells
    sample = range(layout.first_data_line, len(lines))[:_SAMPLE_LINES]
    rows = [_record(lines, index, separator, skip_spaces).cells for index in sample]
    first_row = next((row for row in rows if any(cell.strip() for cell in row)), None)

    names = header
    if first_row is not None:
        if given_names:
            width = len(first_row)
            if width > len(given_names) and not first_row[-1].strip():
                width -= 1  # the row ends with a separator
            require_width(given_names, width)
        names = _name_for_each_cell(header, first_row, lines[layout.first_data_line])

    cells, warnings = _parse_rows(contents, data_offset, separator, len(names), layout.first_data_line)
    if names[: len(header)] == header:  # any further names are blanks that were added on the right
        _refuse_cells_beyond_header(cells, len(header))
    if contents.find(b'"', data_offset) >= 0:
        _refuse_open_quotes(cells, separator)
    return cells.set_axis(names, axis="columns"), warnings


def _name_for_each_cell(header: list[str], first_row: list[str], first_data_line: str) -> list[str]:
    """Fit the header to the width of the first row, by adding or removing blank names.

    R writes a quoted row number before each row, with no name above it. Other programs end each row, or
    only the header, with a separator.
    """
    width = len(first_row)
    if width == len(header) + 1 and first_row[-1].strip() and re.match(r'"\d+"', first_data_line):
        return ["", *header]
    while len(header) > width and not header[-1].strip():
        header = header[:-1]
    return header + [""] * (width - len(header))


def _refuse_cells_beyond_header(cells: pd.DataFrame, header_width: int) -> None:
    """Refuse a row with anything to the right of the header's last name."""
    for position in range(header_width, cells.shape[1]):
        is_filled = cells[position].str.strip() != ""
        if is_filled.any():
            raise InputError(
                f"Data row {is_filled.argmax() + 1} has more cells than the header. Look for decimal commas "
                "or thousands separators outside quotes, or name the header's row with --header-row."
            )


def _refuse_open_quotes(cells: pd.DataFrame, separator: str) -> None:
    """Refuse a quote that is never closed, since it makes one cell of the next rows and they would be lost.

    It shows as a cell that holds a line break and then as many separators as a whole row has.
    """
    escaped = rf"\x{ord(separator):02x}"
    separators_in_a_row = min(cells.shape[1] - 1, 50)  # the cap keeps the regular expression small
    whole_row = rf"[\r\n](?:[^{escaped}\r\n]*{escaped}){{{separators_in_a_row}}}"
    for _, column in cells.items():
        holds_a_row = column.str.contains(whole_row)
        if holds_a_row.any():
            raise InputError(
                f"A quote in data row {holds_a_row.argmax() + 1} takes in the next rows. Close it."
            )


def _parse_rows(
    contents: bytes, data_offset: int, separator: str, width: int, lines_above: int
) -> tuple[pd.DataFrame, list[Message]]:
    """Parse the bytes from `data_offset` on into `width` columns of text, numbered from zero.

    A line with another number of cells is skipped if it is empty or a remark, and refused otherwise. A
    remark starts with `#` or has no separator, as in "Source: PSID". `lines_above` is the number of lines
    before the data, so that an error can name a line of the file.

    Returns:
        The cells, and a warning if there were any remarks.
    """
    remarks: list[str] = []
    ragged_rows: list[pyarrow.csv.InvalidRow] = []

    def on_wrong_width(row: pyarrow.csv.InvalidRow) -> str:
        if not row.text.strip(f'{separator} \t"\xa0'):
            return "skip"
        if row.text.startswith("#") or (row.actual_columns == 1 and len(row.text.splitlines()) == 1):
            remarks.append(row.text)
            return "skip"
        ragged_rows.append(row)
        return "error"

    names = [str(position) for position in range(width)]
    has_data = data_offset < len(contents)
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(contents).slice(data_offset) if has_data else b"\n"),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK_BYTES),
            pyarrow.csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, invalid_row_handler=on_wrong_width
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        if not ragged_rows:
            raise
        row = ragged_rows[0]
        line = lines_above + _lines_before(row.text, contents, data_offset) + 1
        comparison = "more" if row.actual_columns > width else "fewer"
        raise InputError(
            f"Line {line}, {quoted_value(row.text)}, has {comparison} cells than the header: "
            f"{row.actual_columns} for {width}. Look for a stray quote or {separator!r}, or a file cut short."
        ) from None

    cells = table.to_pandas(types_mapper=pd.ArrowDtype).set_axis(range(width), axis="columns")
    if not remarks:
        return cells, []
    warning = Message(
        "remark-lines-skipped", "Lines skipped as remarks: {lines:,}.", lines=Count(len(remarks))
    )
    return cells, [with_example(warning, f"one is {quoted_value(remarks[0])}.")]


def _lines_before(line: str, contents: bytes, offset: int) -> int:
    """How many lines lie between the byte `offset` and the first that equals `line`; 0 if none does."""
    whole_line = re.compile(rb"(?<![^\r\n])" + re.escape(line.encode()) + rb"(?![^\r\n])")
    found = whole_line.search(contents, offset)
    return len(contents[offset : found.start()].splitlines()) if found else 0
