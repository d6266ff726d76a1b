"""A square matrix of numbers from a file, with or without names for its rows and columns."""

import csv
import io
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from hetinc.data.columns import MISSING
from hetinc.data.faults import shown
from hetinc.data.numerals import Numerals
from hetinc.errors import InputError
from hetinc.io.aligned import split
from hetinc.io.delimited import in_utf8
from hetinc.io.formats import read_sheet
from hetinc.io.packages import READSTAT
from hetinc.io.unpacking import ZIP, unpacked
from hetinc.runtime.memory import require_memory

_WITH_COLUMN_NAMES = (".dta", ".parquet", ".feather", ".rds", ".rda", ".rdata", *READSTAT)
_WORKBOOKS = (ZIP, b"\xd0\xcf\x11\xe0")
_SEPARATORS = "\t;|, "
_BYTES_A_CELL = 150


def read_matrix(path: Path, *, decimal: str | None = None, encoding: str | None = None) -> np.ndarray:
    """The matrix in any file that could hold a panel. Empty cells are NaN.

    Titles, remarks, and the names or numbers of rows and columns are left out. One triangle of a symmetric
    matrix stands for the whole. `decimal` and `encoding` are as for `read_panel`.
    """
    if _ending(path) in _WITH_COLUMN_NAMES:
        grids = [read_sheet(path, (), encoding=encoding).cells]
        decimal = None
    else:
        grids = _grids(path, encoding)
    try:
        return _mirrored(_numbers(_only_square([_block(grid) for grid in grids]), decimal))
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def _ending(path: Path) -> str:
    """That of the format, inside any compression: `.dta` for `omega.dta.gz`."""
    endings = [ending.lower() for ending in path.suffixes[-2:]]
    return next((ending for ending in endings if ending in _WITH_COLUMN_NAMES), "")


def _grids(path: Path, encoding: str | None) -> list[pd.DataFrame]:
    """The cells of a text file, or of each sheet of a workbook, with no row taken as a header."""
    try:
        contents, _ = unpacked(path)
        if contents.startswith(_WORKBOOKS):
            book = pd.read_excel(io.BytesIO(contents), None, header=None, dtype=object, engine="calamine")
            return list(book.values())
        text = in_utf8(contents, encoding)[0].decode().lstrip("\ufeff")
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
    separator = _separator(lines)
    cells = len(lines) * len(_cells(max(lines, key=len, default=""), separator))
    require_memory(_BYTES_A_CELL * cells, f"Reading {path.name}", "Pass the matrix as an array, in Python.")
    return [_grid(lines, separator)]


def _grid(lines: list[str], separator: str) -> pd.DataFrame:
    """The cells of these lines. A short line, such as a title or a row of a triangle, ends in empty ones."""
    columns = zip_longest(*(_cells(line, separator) for line in lines))
    return pd.DataFrame(np.array(list(columns), dtype=object, ndmin=2).T, dtype=object)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return split(line)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a long line with no such separator
        return [line]


def _separator(lines: list[str]) -> str:
    """The one that parts the middle lines into the most numbers and the fewest words."""
    middle = lines[max(len(lines) // 2 - 2, 0) :][:5]

    def score(separator: str) -> int:
        cells = _trimmed(_grid(middle, separator))
        is_number, is_word = _kinds(cells)
        return int(is_number.sum() - is_word.sum())

    return max(_SEPARATORS, key=score)


def _trimmed(grid: pd.DataFrame) -> np.ndarray:
    """The cells as text, and None where they are empty or say that a value is missing."""
    text = pd.Series(grid.to_numpy(object).ravel(), dtype=object).astype("string").str.strip()
    return text.mask(text.isin(MISSING)).to_numpy(object, na_value=None).reshape(grid.shape)


def _numerals(cells: np.ndarray) -> Numerals:
    return Numerals(pa.chunked_array([pa.array(cells.ravel(), pa.string())]))


def _kinds(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which cells are numbers, with either decimal mark, and which are words."""
    numerals = _numerals(cells)
    is_word = (numerals.misfits(".") & numerals.misfits(",")).reshape(cells.shape)
    return pd.notna(cells) & ~is_word, is_word


def _block(grid: pd.DataFrame) -> np.ndarray:
    """The cells that belong to the matrix, without the titles, names and numbering around them."""
    cells = _trimmed(grid)
    is_number, is_word = _kinds(cells)
    names = is_word.sum(axis=0) > np.maximum(is_number.sum(axis=0), len(cells) / 2)
    rows = is_number[:, ~names].sum(axis=1) > is_word[:, ~names].sum(axis=1)
    cells = cells[rows][:, ~names]
    if len(cells) and _is_numbering(cells[0]):
        cells = cells[1:]
    cells = cells[:, pd.notna(cells).any(axis=0)]
    if cells.size and _is_numbering(cells[:, 0]):
        cells = cells[:, 1:]
    return cells


def _is_numbering(cells: np.ndarray) -> bool:
    """Whether the numbers among these cells are whole and rising, as R and pandas number rows and columns."""
    numbers = pd.to_numeric(pd.Series(cells[_kinds(cells)[0]], dtype=object), errors="coerce").to_numpy(float)
    return len(numbers) > 1 and bool((numbers == numbers.round()).all() and (np.diff(numbers) > 0).all())


def _only_square(blocks: list[np.ndarray]) -> np.ndarray:
    """Of the blocks of a file's sheets, the one that is a square matrix."""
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


def _numbers(cells: np.ndarray, decimal: str | None) -> np.ndarray:
    numerals = _numerals(cells)
    if decimal is None and len(numerals.marks) == 2 and numerals.has(","):
        raise InputError("Its commas could be decimal marks or part thousands. Name the --decimal mark.")
    mark = decimal or min(".,", key=lambda mark: numerals.misfits(mark).sum())
    if mark not in numerals.marks:
        row, column = np.argwhere(numerals.misfits(mark).reshape(cells.shape))[0]
        raise InputError(
            f"The value {shown(cells[row, column])} in row {row + 1} and column {column + 1} of the matrix "
            f"is not a number with {mark!r} as the decimal mark."
        )
    return np.array(numerals.values(mark)).reshape(cells.shape)


def _mirrored(matrix: np.ndarray) -> np.ndarray:
    """The whole of a symmetric matrix of which only one triangle is filled. Any other stays as it is."""
    above = np.triu_indices(len(matrix), k=1)
    if np.isnan(matrix[above]).all() or np.isnan(matrix.T[above]).all():
        return np.where(np.isnan(matrix), matrix.T, matrix)
    return matrix
