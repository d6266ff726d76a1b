"""Which reader a file needs, and the readers of workbooks and of statistical packages' files."""

import io
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import pandas as pd

from hetinc.data.names import matching
from hetinc.errors import InputError, require_known
from hetinc.io.delimited import read_delimited
from hetinc.io.sheet import TITLE_ROWS, Sheet, header_score, title_notes
from hetinc.io.unpacking import ZIP, unpacked

_SIGNATURES = {
    b"PAR1": ".parquet",
    b"ARROW1": ".feather",
    b"<stata_dta>": ".dta",
    b"$FL2": ".sav",
    b"$FL3": ".sav",
    b"HEADER RECORD*******": ".xpt",
    bytes(12) + b"\xc2\xea\x81\x60": ".sas7bdat",
    ZIP: "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
}
_READSTAT = {".sav": "read_sav", ".xpt": "read_xport", ".sas7bdat": "read_sas7bdat"}
_TRANSPORT_RECORD = 80
_FROM_R = (".rds", ".rda", ".rdata")


def read_sheet(
    path: Path,
    expected: Collection[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
) -> Sheet:
    """The cells of any file. `expected` holds the folded names by which to know the header."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnicodeWarning)  # of Stata text that falls back on Latin-1
            contents, ending = unpacked(path)
            kind = next((kind for start, kind in _SIGNATURES.items() if contents.startswith(start)), ending)
            if kind in _FROM_R:
                raise InputError("R's own formats are not read. Save it with write.csv or haven::write_dta.")
            if kind == "workbook":
                return _workbook(contents, expected, sheet, header_row)
            if kind == ".dta":
                return _stata(contents)
            if kind == ".xpt" and len(contents) % _TRANSPORT_RECORD:  # its reader would not notice
                raise EOFError("it ends within a record")
            if kind in _READSTAT:
                return _readstat(_READSTAT[kind], contents, encoding)
            if kind in (".parquet", ".feather"):
                return _arrow(pd.read_parquet if kind == ".parquet" else pd.read_feather, contents)
            return read_delimited(contents, expected, encoding, separator, header_row)
    except InputError as error:
        raise InputError(f"Cannot read {path}. {error}") from None
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a damaged file fails in any way, even as a panic in a parser's Rust
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from error
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:200].rstrip(".")
        raise InputError(
            f"Cannot read {path}: it is damaged, or not the format that it claims ({cause}). Save it again."
        ) from error


def _arrow(read: Callable[..., pd.DataFrame], contents: bytes) -> Sheet:
    frame = read(io.BytesIO(contents))
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return Sheet(frame.reset_index(named) if named else frame, typed=True)


def _stata(contents: bytes) -> Sheet:
    """Pandas reads the cells, being the faster; it does not say which column has which labels."""
    import pyreadstat

    cells = pd.read_stata(io.BytesIO(contents), convert_categoricals=False)
    try:
        about = pyreadstat.read_dta(io.BytesIO(contents), metadataonly=True)[1]
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError):
        return Sheet(cells, typed=True, warnings=["The value labels could not be read, so codes are used."])
    return Sheet(cells, typed=True, labels=about.variable_value_labels)


def _readstat(reader: str, contents: bytes, encoding: str | None) -> Sheet:
    import pyreadstat

    options: dict[str, Any] = {"encoding": encoding} if encoding else {}
    try:
        cells, about = getattr(pyreadstat, reader)(io.BytesIO(contents), **options)
    except UnicodeDecodeError:
        raise InputError("Its text is not UTF-8. Name the code page, as in --encoding cp1252.") from None
    return Sheet(cells, typed=True, labels=about.variable_value_labels)


def _workbook(contents: bytes, expected: Collection[str], name: str | None, header_row: int | None) -> Sheet:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(contents))
    names = book.sheet_names
    if name is not None:
        name = matching(name, names) or name
        require_known("sheet", name, names)
    found = {}  # of each sheet with cells: its rows, its header's place, and the known names there
    for title in names if name is None else [name]:
        rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        starts = range(len(rows))[slice(header_row - 1, header_row) if header_row else slice(TITLE_ROWS)]
        if scores := {start: header_score(rows[start], expected) for start in starts}:
            start = max(scores, key=scores.__getitem__)
            found[title] = rows, start, scores[start][0]
    if not found:
        raise InputError(
            f"It has no row {header_row} to take as the header." if header_row else "It is empty."
        )
    panels = [title for title, (_, _, known) in found.items() if known > 1] or list(found)
    if len(panels) > 1:
        raise InputError(f"The data could be on any of the sheets {panels}. Choose one with --sheet NAME.")
    rows, start, _ = found[panels[0]]
    header = [f"{cell:g}" if isinstance(cell, float) else str(cell) for cell in rows[start]]
    cells = pd.DataFrame(rows[start + 1 :], columns=header, dtype=object)
    return Sheet(cells, notes=[f"Read the sheet {panels[0]!r}."] * (len(names) > 1) + title_notes(start))
