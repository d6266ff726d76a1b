"""The few plain types that every column is brought to, whatever file or frame it came from."""

import datetime
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

EXACT = 2**53  # whole numbers from here on would merge as floats, so they are kept as text

# How Stata and SAS, R and Python, databases, and spreadsheets write a missing value.
MISSING = [
    *("", ".", "._", *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ")),
    *("NA", "na", "N/A", "n/a", "n.a.", "N.A.", "<NA>", "NaN", "nan", "NAN", "-nan", "-NaN", "None", "NaT"),
    *("NULL", "null", "\\N", "#N/A", "#NA", "#NULL!", "#DIV/0!", "#VALUE!", "#NUM!"),
]


def plain(column: pd.Series) -> pd.Series:
    """As NumPy's numbers, dates or durations, or as trimmed text. An empty cell is NaN or NaT."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biufMm":
        return column
    if isinstance(dtype, pd.SparseDtype):
        return plain(column.sparse.to_dense())
    if isinstance(dtype, pd.DatetimeTZDtype):
        return column.dt.tz_localize(None)
    if isinstance(dtype, pd.PeriodDtype):
        return column.dt.asfreq("D", "end").dt.to_timestamp()
    if isinstance(dtype, pd.CategoricalDtype):
        return _spread(plain(pd.Series(dtype.categories)), column.cat.codes.to_numpy(), column)
    if dtype.kind in "biuf" and not column.hasnans:
        return column.astype(dtype.numpy_dtype)
    if dtype.kind == "f":
        return pd.Series(column.to_numpy(dtype.numpy_dtype, na_value=np.nan), column.index, name=column.name)
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):  # lists and the like
        codes, distinct = pd.factorize(column.astype(object).map(str, na_action="ignore"))
    return _spread(_of_one_type(list(distinct)), codes, column)


def consolidated(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame to which columns can be added. Pandas warns if over 100 of its columns are stored apart.

    Storing them together takes a copy, which a register of few columns is spared.
    """
    return frame.copy() if frame.shape[1] > 50 else frame


def is_text(column: pd.Series) -> bool:
    """Of a plain column."""
    return column.dtype.kind not in "biufMm"


def spelt(cell: object) -> str:
    """A cell as text, with no `.0` after a whole number."""
    if isinstance(cell, bytes):
        try:
            return cell.decode()
        except UnicodeDecodeError:
            return cell.hex()
    return str(int(cell) if isinstance(cell, float | Decimal) and cell % 1 == 0 else cell)


def _of_one_type(cells: list[Any]) -> pd.Series:
    cells = [(cell.strip() or None) if isinstance(cell, str) else cell for cell in cells]
    types = {type(cell) for cell in cells if cell is not None}

    def all_are(*kinds: type) -> bool:
        return all(issubclass(found, kinds) for found in types)

    if types and all_are(datetime.timedelta, np.timedelta64):
        return pd.Series(pd.to_timedelta(cells, errors="coerce"))
    if all_are(Real, Decimal, np.bool_):
        numbers = pd.Series([np.nan if cell is None else float(cell) for cell in cells], dtype=float)
        if all_are(float) or not (numbers.abs() >= EXACT).any():
            return numbers
    if all_are(datetime.date, np.datetime64, pd.Period):
        return pd.Series(np.array([_moment(cell) for cell in cells], dtype="datetime64[s]"))
    words = [None if cell is None else spelt(cell).strip() or None for cell in cells]
    return pd.Series([np.nan if word is None else word for word in words]).str.normalize("NFC")


def _moment(cell: Any) -> Any:
    cell = cell.asfreq("D", "end").to_timestamp() if isinstance(cell, pd.Period) else cell
    return cell.replace(tzinfo=None) if isinstance(cell, datetime.datetime) else cell


def _spread(distinct: pd.Series, codes: np.ndarray, like: pd.Series) -> pd.Series:
    """Each row's value from its code, which is -1 for none."""
    if distinct.dtype.kind == "b" or (distinct.dtype.kind in "iu" and (codes < 0).any()):
        distinct = _of_one_type(distinct.tolist())
    return distinct.reindex(codes).set_axis(like.index).rename(like.name)
