"""Reading a panel from a file. Whatever the file leaves ambiguous is refused, never guessed."""

import codecs
import csv
import gzip
import io
import re
import struct
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import pandas as pd

from hetinc.data.panel import Panel
from hetinc.data.roles import ROLES
from hetinc.errors import InputError

_MISSING = [".", *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")]  # Stata's; pandas knows NA
_FOREIGN = (".xls", ".xlsx", ".sav", ".sas7bdat", ".xpt", ".rds", ".rdata", ".zip", ".bz2", ".xz")
_HEAD = 2**16


def read_panel(path: str | Path, columns: Mapping[str, str | None] | None = None) -> Panel:
    """Read a long CSV (or gzipped CSV), Stata or Parquet file. `columns` maps roles to the file's columns."""
    return Panel(read_table(path, (columns or {}).get("id") or "id"), columns, source=Path(path).name)


def read_table(path: str | Path, id_column: str = "id") -> pd.DataFrame:
    """A file's rows. Headers lose stray spaces, and match roles in any letter case."""
    path = Path(path)
    ending = path.suffix.lower()
    if ending in _FOREIGN:
        raise InputError(f"Cannot read {path}: save it as CSV, Stata or Parquet first.")
    try:
        if ending == ".dta":
            frame = pd.read_stata(path, convert_categoricals=False)
        elif ending == ".parquet":
            frame = pd.read_parquet(path)
            frame = frame.reset_index(drop=frame.index.names == [None])
        else:
            frame = _delimited(path, id_column)
    except (OSError, ValueError, EOFError, csv.Error, struct.error, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}") from error
    return frame.rename(columns=_header)


def _header(name: object) -> str:
    text = str(name).strip()
    return text.lower() if text.lower() in ROLES else text


def _opened(path: Path) -> IO[bytes] | gzip.GzipFile:
    return gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb")


def _delimited(path: Path, id_column: str) -> pd.DataFrame:
    with _opened(path) as file:
        head = file.read(_HEAD)
    encoding = "utf-16" if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    lines = [line for line in re.split(r"\r\n?|\n", head.decode(encoding, "ignore")) if line.strip()]
    if not lines:
        raise ValueError("it is empty.")
    separator = max(",;\t|", key=lines[0].count)
    header, *first = csv.reader(lines[:2], delimiter=separator, skipinitialspace=True)
    if first and len(first[0]) > len(header):  # pandas would shift every column without a word
        raise ValueError("its rows have more cells than its header. Look for a title or decimal commas.")
    names = [_header(name) for name in header]
    if repeated := [name for name in names if name and names.count(name) > 1]:
        raise ValueError(f"two columns are called {repeated[0]!r}. Rename or remove one.")
    ids = [position for position, name in enumerate(names) if name == id_column]
    with _opened(path) as file, io.TextIOWrapper(file, encoding) as text:
        try:
            frame = pd.read_csv(
                text,
                sep=separator,
                na_values=_MISSING,
                skipinitialspace=True,
                dtype=dict.fromkeys(ids, str),  # kept as written, so that 007 is not 7
                low_memory=False,
            )
        except UnicodeDecodeError:
            raise ValueError("it is not UTF-8 or UTF-16 text. Save it as CSV UTF-8.") from None
    for position in ids:
        frame.isetitem(position, _ids(frame.iloc[:, position]))
    return frame.dropna(how="all")


def _ids(written: pd.Series) -> pd.Series:
    """Numbers, unless that would merge households or some ids are text."""
    codes, distinct = pd.factorize(written)
    labels = pd.Series(distinct, dtype=object).str.strip()
    numbers = pd.to_numeric(labels, errors="coerce")
    exact = numbers.abs().max() < 2**53 and numbers.notna().all() and numbers.nunique() == labels.nunique()
    return (numbers if exact else labels).reindex(codes).set_axis(written.index)
