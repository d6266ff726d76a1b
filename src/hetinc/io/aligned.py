"""Read text whose columns are lined up with spaces, as R, pandas and Stata print a table.

`delimited` finds the header, and hands the file over to this module if `is_aligned` says so.
"""

import io
import re

import pandas as pd

from hetinc.errors import InputError

_QUOTED = re.compile(r'"[^"]*"')
_CELL = re.compile(r'"[^"]*"|\S+')
_BLANK_OR_RULE = re.compile(r"[-=+_\s]*")  # an empty line, or one such as "--- ----" below the header


def split_at_blanks(line: str) -> list[str]:
    """The cells of a line, which runs of spaces or tabs separate. A cell in double quotes may hold spaces."""
    return [cell.strip('"') for cell in _CELL.findall(line)]


def is_aligned(lines: list[str], separator: str) -> bool:
    """Tell whether a run of spaces or tabs counts as one separator.

    In ordinary delimited text, two separators in a row enclose an empty cell, and so every line has the
    same number of them. In aligned text the extra ones are padding.

    Args:
        lines: the first lines of the file, from the header on.
        separator: the character found between the cells. Only a space or a tab can be padding.
    """
    lines = [_QUOTED.sub("x", line.rstrip("\r\n")) for line in lines if line.strip()]
    separator_counts_differ = len({line.count(separator) for line in lines}) > 1
    if separator == " " and lines:
        some_line_is_padded = any(re.search(r"^ |  |\t", line) for line in lines)
        header_is_padded = bool(re.search(r"  |\t", lines[0].strip()))
        return some_line_is_padded and (separator_counts_differ or header_is_padded)
    has_double_tabs = separator == "\t" and any("\t\t" in line.strip() for line in lines)
    cell_counts_agree = len({len(line.split()) for line in lines}) == 1
    return has_double_tabs and separator_counts_differ and cell_counts_agree


def read_aligned(body: bytes, header: str, names: list[str]) -> pd.DataFrame:
    """Split aligned text into cells: at its blanks if that works, and otherwise at fixed positions.

    Args:
        body: the UTF-8 text below the header.
        header: the header's line, or an empty string if the user gave the names.
        names: the names of the columns, from the user or from splitting the header at every blank.

    Returns:
        The cells as text. A leading column of row numbers gets an empty name.

    Raises:
        InputError: if some row has the wrong number of cells and the columns do not line up.
    """
    lines = body.decode().lstrip("\ufeff").splitlines()
    lines = [line for line in lines if not _BLANK_OR_RULE.fullmatch(line)]
    rows = [split_at_blanks(line) for line in lines]
    widths = {len(row) for row in rows}
    if widths <= {len(names)}:
        return pd.DataFrame(rows, columns=names, dtype=object)

    names_with_spaces = re.split(r"\s{2,}", header.strip())  # such as "log income"
    if widths == {len(names_with_spaces)}:
        return pd.DataFrame(rows, columns=names_with_spaces, dtype=object)

    # R and pandas print row numbers in the margin to the left of the header's first name.
    margin = len(header) - len(header.lstrip())
    has_extra_cell = widths == {len(names) + 1}
    if has_extra_cell and all(line[:margin].split() == split_at_blanks(line)[:1] for line in lines):
        return pd.DataFrame(rows, columns=["", *names], dtype=object)

    # Cells that are blank or hold a space can be told apart only by where they stand.
    if header:
        cells = _fixed_width_cells([header.rstrip(), *lines], len(lines))
        found_names = list(cells.iloc[0])
        no_column_is_empty = (cells[1:] != "").any().all()
        if [name for name in found_names if name] == names and no_column_is_empty:
            return cells[1:].set_axis(found_names, axis="columns")
    else:
        cells = _fixed_width_cells(lines, len(lines))
        if cells.shape[1] == len(names) == max(widths):
            return cells.set_axis(names, axis="columns")

    bad = next(index for index, row in enumerate(rows) if len(row) != len(names))
    raise InputError(
        f"Data row {bad + 1}, {lines[bad].strip()[:60]!r}, has {len(rows[bad])} cells for {len(names)} "
        "names, and the columns do not line up. Write NA in empty cells, and quote text that holds a space."
    )


def _fixed_width_cells(lines: list[str], data_rows: int) -> pd.DataFrame:
    """Cut the lines at the positions that are blank in the header and in all the `data_rows`."""
    text = "\n".join(lines).expandtabs()
    return pd.read_fwf(io.StringIO(text), header=None, infer_nrows=data_rows + 1, dtype=str, na_filter=False)
