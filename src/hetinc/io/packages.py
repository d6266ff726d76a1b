"""The files of Stata, SAS and SPSS, and Arrow's Parquet and Feather."""

import io
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hetinc.data.columns import EXACT, is_text
from hetinc.errors import InputError
from hetinc.io.dates import dated
from hetinc.io.sheet import Sheet

READSTAT = {".sav": "read_sav", ".xpt": "read_xport", ".sas7bdat": "read_sas7bdat"}
_TRANSPORT_RECORD = 80
_UNICODE_STATA = (b"<stata_dta><header><release>118", b"<stata_dta><header><release>119")


def read_arrow(contents: bytes, kind: str) -> Sheet:
    import pyarrow.feather
    import pyarrow.parquet

    pa.array(pd.period_range("2000", periods=1).array)  # teaches Arrow pandas' periods, or they are counts
    table = (pyarrow.parquet if kind == ".parquet" else pyarrow.feather).read_table(pa.BufferReader(contents))
    indexes = (table.schema.pandas_metadata or {}).get("index_columns", [])
    table = pa.table([_exact(column) for column in table.columns], names=table.column_names)
    cells = table.to_pandas(date_as_object=False, split_blocks=True)
    for index in indexes:  # a range is stored as its ends
        if isinstance(index, dict) and index["name"] is not None and index["name"] not in cells:
            cells[index["name"]] = range(index["start"], index["stop"], index["step"])
    return Sheet(cells.loc[:, ~cells.columns.astype(str).str.startswith("__index_level_")], typed=True)


def _exact(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Decimals as the floats that their digits give, and long ids as text where floats would merge them."""
    decimal = pa.types.is_decimal(column.type)
    if not (decimal or (pa.types.is_integer(column.type) and column.null_count)):
        return column
    if max(abs(end or 0) for end in pc.min_max(column).as_py().values()) >= EXACT:
        return column.cast(pa.string())
    return column.cast(pa.string()).cast(pa.float64()) if decimal else column


def read_stata(contents: bytes, encoding: str | None) -> Sheet:
    """Pandas reads the cells, being the faster; it does not say which column has which labels or format."""
    import pyreadstat

    about, unicode = None, contents.startswith(_UNICODE_STATA)
    for code_page in [None, "ISO-8859-1"] if unicode else ["ISO-8859-1"]:
        with suppress(pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError):
            about = (
                about or pyreadstat.read_dta(io.BytesIO(contents), metadataonly=True, encoding=code_page)[1]
            )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cells = pd.read_stata(io.BytesIO(contents), convert_categoricals=False, convert_dates=about is None)
    if about is None:
        sheet = Sheet(cells, typed=True, warnings=["The value labels could not be read, so codes are used."])
    else:
        sheet = _described(cells, about, "stata")
    if not unicode or any(warning.category is UnicodeWarning for warning in caught):
        _recode(sheet, encoding)
    return sheet


def _recode(sheet: Sheet, encoding: str | None) -> None:
    """Before version 14, Stata kept text in a code page that it did not name. Pandas takes it as Latin-1."""
    guessed = []

    def recoded(text: Any) -> Any:
        if not isinstance(text, str) or text.isascii() or max(text) > "\xff":
            return text
        with suppress(UnicodeError):
            return text.encode("latin-1").decode(encoding or "utf-8")
        if encoding:
            raise InputError(f"Its text, such as {text!r}, is not {encoding}. Name another --encoding.")
        guessed.append(text.encode("latin-1").decode("cp1252", "replace"))
        return guessed[-1]

    for name, column in sheet.cells.items():
        if is_text(column):
            sheet.cells[name] = column.map({text: recoded(text) for text in column.unique()})
    sheet.cells = sheet.cells.rename(columns=recoded)
    sheet.notes += [
        f"The file does not name its code page, so text was read as cp1252. If {text!r} is misspelt, name "
        "it, as in --encoding cp1250."
        for text in guessed[:1]
    ]
    sheet.labels = {
        recoded(name): {code: recoded(label) for code, label in labels.items()}
        for name, labels in sheet.labels.items()
    }


def read_readstat(contents: bytes, kind: str, encoding: str | None) -> Sheet:
    import pyreadstat

    if kind == ".xpt" and len(contents) % _TRANSPORT_RECORD:  # its reader would not notice
        raise EOFError("it ends within a record")
    read: Callable[..., Any] = getattr(pyreadstat, READSTAT[kind])
    try:
        cells, about = read(io.BytesIO(contents), encoding=encoding, disable_datetime_conversion=True)
    except UnicodeDecodeError:
        raise InputError("Its text is not UTF-8. Name the code page, as in --encoding cp1252.") from None
    return _described(cells, about, "spss" if kind == ".sav" else "sas")


def _described(cells: pd.DataFrame, about: Any, package: str) -> Sheet:
    forms = about.original_variable_types
    columns = {name: dated(column, package, forms.get(name)) for name, column in cells.items()}
    return Sheet(pd.DataFrame(columns, copy=False), typed=True, labels=dict(about.variable_value_labels))
