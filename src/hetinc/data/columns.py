"""Bring a column of any pandas or Arrow type to one of a few plain types.

The plain types are NumPy's numbers, dates and durations, and trimmed text. The readers in `io` and
`validation` convert every column first, so that the same data give the same `Panel` from any file format.
"""

import datetime
import string
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

# A float64 tells whole numbers apart only below this. Larger ones, such as long ids, are kept as text.
EXACT_INTEGER_LIMIT = 2**53

# The texts that stand for a missing value.
MISSING = [
    *("", ".", "._", *(f".{letter}" for letter in string.ascii_letters)),  # Stata and SAS
    *("NA", "na", "N/A", "n/a", "n.a.", "N.A.", "<NA>"),  # R, pandas and people
    *("NaN", "nan", "NAN", "-nan", "-NaN", "None", "NaT"),  # Python and C
    *("NULL", "null", "\\N"),  # databases
    *("#N/A", "#NA", "#NULL!", "#DIV/0!", "#VALUE!", "#NUM!"),  # spreadsheets
]

# Values of `dtype.kind`.
NUMBER_KINDS = "biuf"  # booleans, signed and unsigned integers, and floats
TIME_KINDS = "Mm"  # dates and durations
_MAX_SEPARATE_COLUMNS = 50  # half of the number at which pandas warns, which leaves room to add more


def with_plain_type(column: pd.Series) -> pd.Series:
    """Convert a column to NumPy's numbers, dates or durations, or else to trimmed text.

    Categories give their values, periods their last day, and dates lose their time zone.

    Returns:
        A column with the same name and index, in which an empty cell is NaN or NaT.
    """
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in NUMBER_KINDS + TIME_KINDS:
        return column
    if isinstance(dtype, pd.SparseDtype):
        return with_plain_type(column.sparse.to_dense())
    if isinstance(dtype, pd.DatetimeTZDtype):
        return column.dt.tz_localize(None)
    if isinstance(dtype, pd.PeriodDtype):
        return column.dt.asfreq("D", "end").dt.to_timestamp()
    if isinstance(dtype, pd.CategoricalDtype):
        categories = with_plain_type(pd.Series(dtype.categories))
        return _from_codes(categories, column.cat.codes.to_numpy(), column)
    if dtype.kind in NUMBER_KINDS and not column.hasnans:
        return column.astype(dtype.numpy_dtype)
    if dtype.kind == "f":
        return pd.Series(column.to_numpy(dtype.numpy_dtype, na_value=np.nan), column.index, name=column.name)

    # Any other column is converted cell by cell, but only once for each distinct value.
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):  # lists and the like
        codes, distinct = pd.factorize(column.astype(object).map(str, na_action="ignore"))
    return _from_codes(_as_one_type(list(distinct)), codes, column)


def consolidated(frame: pd.DataFrame) -> pd.DataFrame:
    """Give a frame to which columns can be added without pandas' warning about a fragmented frame.

    Pandas warns if over 100 columns are stored apart. A copy stores them together. Only a wide frame is
    copied, which spares a register with millions of rows and few columns.
    """
    return frame.copy() if frame.shape[1] > _MAX_SEPARATE_COLUMNS else frame


def is_text(column: pd.Series) -> bool:
    """Whether a column that has one of the plain types holds text."""
    return column.dtype.kind not in NUMBER_KINDS + TIME_KINDS


def cell_as_text(cell: object) -> str:
    """Write a cell as text. A whole number gets no `.0`, and bytes that are not UTF-8 become hexadecimal."""
    if isinstance(cell, bytes):
        try:
            return cell.decode()
        except UnicodeDecodeError:
            return cell.hex()
    if isinstance(cell, float | Decimal) and cell % 1 == 0:
        return str(int(cell))
    return str(cell)


def _as_one_type(cells: list[Any]) -> pd.Series:
    """Convert Python objects to durations, numbers or dates if all are of that kind, and else to text."""
    cells = [(cell.strip() or None) if isinstance(cell, str) else cell for cell in cells]
    types = {type(cell) for cell in cells if cell is not None}

    def all_are(*kinds: type) -> bool:
        return all(issubclass(found, kinds) for found in types)

    if types and all_are(datetime.timedelta, np.timedelta64):
        return pd.Series(pd.to_timedelta(cells, errors="coerce"))
    if all_are(Real, Decimal, np.bool_):
        numbers = pd.Series([np.nan if cell is None else float(cell) for cell in cells], dtype=float)
        loses_digits = not all_are(float) and (numbers.abs() >= EXACT_INTEGER_LIMIT).any()
        if not loses_digits:
            return numbers
    if all_are(datetime.date, np.datetime64, pd.Period):
        return pd.Series(np.array([_local_date(cell) for cell in cells], dtype="datetime64[s]"))
    texts = ["" if cell is None else cell_as_text(cell).strip() for cell in cells]
    # NFC gives an accented letter one spelling, so that equal words compare equal.
    return pd.Series([text or np.nan for text in texts]).str.normalize("NFC")


def _local_date(cell: datetime.date | np.datetime64 | pd.Period | None) -> Any:
    """Turn a period into its last day, and drop any time zone, so that NumPy accepts the cell."""
    if isinstance(cell, pd.Period):
        cell = cell.asfreq("D", "end").to_timestamp()
    return cell.replace(tzinfo=None) if isinstance(cell, datetime.datetime) else cell


def _from_codes(distinct: pd.Series, codes: np.ndarray, like: pd.Series) -> pd.Series:
    """Build the column `distinct[codes]` with the name and index of `like`. A code of -1 is an empty cell."""
    has_empty_cells = (codes < 0).any()
    if distinct.dtype.kind == "b" or (distinct.dtype.kind in "iu" and has_empty_cells):
        distinct = _as_one_type(distinct.tolist())  # booleans and integers cannot hold NaN
    return distinct.reindex(codes).set_axis(like.index).rename(like.name)
