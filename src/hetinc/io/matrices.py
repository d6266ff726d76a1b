"""Read a square matrix of numbers from a file, such as the covariance matrix of a table of moments.

The file may be in any format that could hold a panel. Unlike a panel it need not have a header, so the
matrix is found as the block of numbers that is left once titles, names and numbering are taken away.
"""

import csv
import io
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from hetinc.data.columns import MISSING
from hetinc.data.locations import quoted_value
from hetinc.data.numerals import Numerals
from hetinc.errors import InputError
from hetinc.io.aligned import split_at_blanks
from hetinc.io.formats import TYPED_ENDINGS, read_sheet
from hetinc.io.text_encoding import to_utf8
from hetinc.io.unpacking import read_uncompressed
from hetinc.io.workbooks import WORKBOOK_SIGNATURES
from hetinc.runtime.memory import require_memory

_SEPARATORS = "\t;|, "  # a tie goes to the first
_BYTES_PER_CELL = 150  # each cell is a Python string while the matrix is being found


class _CellKinds(NamedTuple):
    """Two boolean arrays in the shape of some cells. An empty cell is neither a number nor text."""

    is_number: np.ndarray
    is_text: np.ndarray


def read_matrix(path: Path, *, decimal: str | None = None, encoding: str | None = None) -> np.ndarray:
    """Read the one square matrix in a file, leaving out titles, remarks, and row and column labels.

    Args:
        path: a text file, a workbook, or a file of Stata, SAS, SPSS, R, Parquet or Feather.
        decimal: the decimal mark of numbers that are written as text, or None to infer it.
        encoding: the encoding of the text, or None to infer it.

    Returns:
        An array of shape (n, n), with NaN for empty cells. If the file has only the upper or the lower
        triangle, the matrix is taken as symmetric and completed.

    Raises:
        InputError: if the file does not hold exactly one square matrix, or a cell of it is not a number.
    """
    # The last two endings are checked, for a name such as omega.dta.gz.
    if any(ending.lower() in TYPED_ENDINGS for ending in path.suffixes[-2:]):
        tables = [read_sheet(path, (), encoding=encoding).cells]
        decimal = None  # these formats store numbers as numbers
    else:
        tables = _read_without_header(path, encoding)
    try:
        square = _only_square([_numeric_block(table) for table in tables])
        return _complete_triangle(_parse_numbers(square, decimal))
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def _read_without_header(path: Path, encoding: str | None) -> list[pd.DataFrame]:
    """The cells of a text file, or of each sheet of a workbook, with no row taken as a header."""
    try:
        contents, _ = read_uncompressed(path)
        if contents.startswith(WORKBOOK_SIGNATURES):
            book = pd.read_excel(
                io.BytesIO(contents), sheet_name=None, header=None, dtype=object, engine="calamine"
            )
            return list(book.values())
        contents, _ = to_utf8(contents, encoding)
        text = contents.decode().lstrip("\ufeff")
    except InputError as error:
        raise InputError(f"Cannot read {path}. {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # a damaged archive or workbook fails in many ways
        cause = getattr(error, "strerror", None) or "it is damaged, or not the format that it claims"
        raise InputError(f"Cannot read {path}: {cause}.") from error
    if "\0" in text:
        raise InputError(f"Cannot read {path}. It is neither text nor a format that hetinc reads.")

    lines = [line for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")]
    separator = _infer_separator(lines)
    longest_line = max(lines, key=len, default="")
    cell_count = len(lines) * len(_split_line(longest_line, separator))
    require_memory(
        _BYTES_PER_CELL * cell_count, f"Reading {path.name}", "Pass the matrix as an array, in Python."
    )
    return [_split_lines(lines, separator)]


def _split_lines(lines: list[str], separator: str) -> pd.DataFrame:
    """The cells of these lines. A short line, such as a title or a row of a triangle, ends in empty ones."""
    columns = zip_longest(*(_split_line(line, separator) for line in lines))
    return pd.DataFrame(np.array(list(columns), dtype=object, ndmin=2).T, dtype=object)


def _split_line(line: str, separator: str) -> list[str]:
    """The cells of one line. If the separator is a space, any run of blanks counts as one."""
    if separator == " ":
        return split_at_blanks(line)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a long line with no such separator
        return [line]


def _infer_separator(lines: list[str]) -> str:
    """The separator that splits the five middle lines into the most numbers and the least text."""
    start = max(len(lines) // 2 - 2, 0)
    middle_lines = lines[start : start + 5]  # which are far from any titles and footnotes

    def numbers_less_text(separator: str) -> int:
        kinds = _classify(_as_text(_split_lines(middle_lines, separator)))
        return int(kinds.is_number.sum() - kinds.is_text.sum())

    return max(_SEPARATORS, key=numbers_less_text)


def _as_text(table: pd.DataFrame) -> np.ndarray:
    """The cells as trimmed text, and None where they are empty or say that a value is missing."""
    text = pd.Series(table.to_numpy(object).ravel(), dtype=object).astype("string").str.strip()
    return text.mask(text.isin(MISSING)).to_numpy(object, na_value=None).reshape(table.shape)


def _numerals(cells: np.ndarray) -> Numerals:
    """The ways in which these cells of text, taken row by row, can be read as numbers.

    The result's `marks` are the decimal marks with which every cell is a number, and `misfits(mark)` flags
    the cells that are not numbers with that mark.
    """
    return Numerals(pa.chunked_array([pa.array(cells.ravel(), pa.string())]))


def _classify(cells: np.ndarray) -> _CellKinds:
    """Which cells are numbers, with either decimal mark, and which are other text."""
    numerals = _numerals(cells)
    is_text = (numerals.misfits(".") & numerals.misfits(",")).reshape(cells.shape)
    return _CellKinds(is_number=pd.notna(cells) & ~is_text, is_text=is_text)


def _numeric_block(table: pd.DataFrame) -> np.ndarray:
    """The cells that belong to the matrix, as text, without the titles, names and numbering around them."""
    cells = _as_text(table)
    is_number, is_text = _classify(cells)
    # A column of row names is text in over half its rows. A row of the matrix has more numbers than text.
    is_name_column = is_text.sum(axis=0) > np.maximum(is_number.sum(axis=0), len(cells) / 2)
    is_matrix_row = is_number[:, ~is_name_column].sum(axis=1) > is_text[:, ~is_name_column].sum(axis=1)
    cells = cells[is_matrix_row][:, ~is_name_column]
    if len(cells) and _is_numbering(cells[0]):
        cells = cells[1:]
    cells = cells[:, pd.notna(cells).any(axis=0)]
    if cells.size and _is_numbering(cells[:, 0]):
        cells = cells[:, 1:]
    return cells


def _is_numbering(cells: np.ndarray) -> bool:
    """Whether the numbers among these cells are whole and rising, as R and pandas number rows and columns."""
    numeric_cells = pd.Series(cells[_classify(cells).is_number], dtype=object)
    numbers = pd.to_numeric(numeric_cells, errors="coerce").to_numpy(float)
    return len(numbers) > 1 and bool((numbers == numbers.round()).all() and (np.diff(numbers) > 0).all())


def _only_square(blocks: list[np.ndarray]) -> np.ndarray:
    """The one square block among those of a file's sheets. None, or several, is an error."""
    blocks = [block for block in blocks if block.size]
    squares = [block for block in blocks if block.shape[0] == block.shape[1]]
    if len(squares) == 1:
        return squares[0]
    if squares:
        raise InputError(f"{len(squares)} of its sheets hold a square matrix. Save one of them by itself.")
    if not blocks:
        raise InputError("It holds no matrix of numbers.")
    rows, columns = max(blocks, key=np.size).shape
    raise InputError(f"Its numbers fill {rows:,} rows and {columns:,} columns, which is not a square matrix.")


def _parse_numbers(cells: np.ndarray, decimal: str | None) -> np.ndarray:
    """The cells as floats, with the user's decimal mark or else the one that fits the most cells."""
    numerals = _numerals(cells)
    both_marks_fit = len(numerals.marks) == 2
    if decimal is None and both_marks_fit and numerals.has(","):
        raise InputError("Its commas could be decimal marks or separate thousands. Name the --decimal mark.")
    mark = decimal or min(".,", key=lambda mark: numerals.misfits(mark).sum())
    if mark not in numerals.marks:
        row, column = np.argwhere(numerals.misfits(mark).reshape(cells.shape))[0]
        raise InputError(
            f"The value {quoted_value(cells[row, column])} in row {row + 1} and column {column + 1} of the "
            f"matrix is not a number with {mark!r} as the decimal mark."
        )
    return np.array(numerals.values(mark)).reshape(cells.shape)


def _complete_triangle(matrix: np.ndarray) -> np.ndarray:
    """The whole of a symmetric matrix of which only one triangle is filled. Any other stays as it is."""
    above_diagonal = np.triu_indices(len(matrix), k=1)
    upper_is_empty = np.isnan(matrix[above_diagonal]).all()
    lower_is_empty = np.isnan(matrix.T[above_diagonal]).all()
    if upper_is_empty or lower_is_empty:
        return np.where(np.isnan(matrix), matrix.T, matrix)
    return matrix
