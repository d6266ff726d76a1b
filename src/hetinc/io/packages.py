"""Read the files of the statistical packages Stata, SAS and SPSS into a `Sheet`, with their value labels.

`dates` converts the columns that hold dates, and `codes` later decides what the labels mean.

A `Sheet` holds a file's table as the DataFrame `cells`, with notes and warnings on how it was read. A value
label is the text that stands for a numeric code, such as "Refused" for 998. A code page is an encoding of
text, such as cp1252.
"""

import io
import warnings
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

import pandas as pd

from hetinc.data.columns import is_text
from hetinc.errors import InputError
from hetinc.io.dates import apply_time_format
from hetinc.io.sheet import Sheet
from hetinc.messages import Message, with_example

if TYPE_CHECKING:
    from pyreadstat import metadata_container

# The name of pyreadstat's function for each ending.
SAS_AND_SPSS_READERS = {".sav": "read_sav", ".xpt": "read_xport", ".sas7bdat": "read_sas7bdat"}
_XPT_RECORD_BYTES = 80  # a SAS transport file is made of whole records of this size
# The first bytes of files from Stata 14 and later, whose text is UTF-8.
_UNICODE_STATA = (b"<stata_dta><header><release>118", b"<stata_dta><header><release>119")

Cell = TypeVar("Cell")


def read_stata(contents: bytes, encoding: str | None) -> Sheet:
    """Read a Stata `.dta` file.

    pandas reads the cells, because it is the faster. It does not say which column has which value labels
    or display format, so pyreadstat reads those.

    Args:
        contents: the file's bytes, uncompressed.
        encoding: the code page of the text in a file from before Stata 14, or None to guess it.
    """
    is_unicode = contents.startswith(_UNICODE_STATA)
    metadata = _stata_metadata(contents, is_unicode)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cells = pd.read_stata(
            io.BytesIO(contents), convert_categoricals=False, convert_dates=metadata is None
        )
    if metadata is None:
        warning = Message("value-labels-unreadable", "The value labels could not be read, so codes are used.")
        sheet = Sheet(cells, typed=True, warnings=[warning])
    else:
        sheet = _sheet_with_metadata(cells, metadata, "stata")
    # With this warning, pandas says that a newer file's text was not UTF-8 after all.
    fell_back_to_latin1 = any(each.category is UnicodeWarning for each in caught)
    if not is_unicode or fell_back_to_latin1:
        _correct_code_page(sheet, encoding)
    return sheet


def read_sas_or_spss(contents: bytes, ending: str, encoding: str | None) -> Sheet:
    """Read a file of SAS or SPSS.

    Args:
        contents: the file's bytes, uncompressed.
        ending: the format, as a key of `SAS_AND_SPSS_READERS`.
        encoding: the code page of the text, or None for the one that the file declares.
    """
    import pyreadstat

    if ending == ".xpt" and len(contents) % _XPT_RECORD_BYTES:  # pyreadstat would not notice that it is cut
        raise EOFError("it ends within a record")
    read = getattr(pyreadstat, SAS_AND_SPSS_READERS[ending])
    try:
        cells, metadata = read(io.BytesIO(contents), encoding=encoding, disable_datetime_conversion=True)
    except UnicodeDecodeError:
        raise InputError("Its text is not UTF-8. Name the code page, as in --encoding cp1252.") from None
    return _sheet_with_metadata(cells, metadata, "spss" if ending == ".sav" else "sas")


def _stata_metadata(contents: bytes, is_unicode: bool) -> "metadata_container | None":
    """A Stata file's formats and labels, or None if pyreadstat cannot read them.

    Latin-1 (ISO-8859-1) accepts any bytes, and is what pandas takes for text that is not UTF-8.
    """
    import pyreadstat

    code_pages = [None, "ISO-8859-1"] if is_unicode else ["ISO-8859-1"]  # None is the default, UTF-8
    for code_page in code_pages:
        with suppress(pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError):
            _, metadata = pyreadstat.read_dta(io.BytesIO(contents), metadataonly=True, encoding=code_page)
            return metadata
    return None


def _sheet_with_metadata(cells: pd.DataFrame, metadata: "metadata_container", package: str) -> Sheet:
    """A sheet of these cells, with their dates converted and their value labels attached."""
    formats = metadata.original_variable_types
    columns = {name: apply_time_format(column, package, formats.get(name)) for name, column in cells.items()}
    return Sheet(pd.DataFrame(columns, copy=False), typed=True, labels=dict(metadata.variable_value_labels))


def _correct_code_page(sheet: Sheet, encoding: str | None) -> None:
    """Decode again, in place, the cells, names and labels that were read as Latin-1.

    Before version 14, Stata kept text in a code page that it did not name. With no `encoding` from the
    user, text is taken as UTF-8 if it is valid as that, and otherwise as cp1252, which gets a note.
    """
    guessed_texts: list[str] = []

    def corrected(text: Cell) -> Cell | str:
        if not isinstance(text, str) or text.isascii() or max(text) > "\xff":  # the last is not Latin-1
            return text
        stored_bytes = text.encode("latin-1")
        with suppress(UnicodeError):
            return stored_bytes.decode(encoding or "utf-8")
        if encoding:
            raise InputError(f"Its text, such as {text!r}, is not {encoding}. Name another --encoding.")
        guess = stored_bytes.decode("cp1252", "replace")
        guessed_texts.append(guess)
        return guess

    for name, column in sheet.cells.items():
        if is_text(column):
            sheet.cells[name] = column.map({text: corrected(text) for text in column.unique()})
    sheet.cells = sheet.cells.rename(columns=corrected)
    if guessed_texts:
        note = Message(
            "code-page-assumed",
            "The file does not name its code page, so text was read as cp1252. If some text is misspelt, "
            "name it, as in --encoding cp1250.",
        )
        sheet.notes.append(with_example(note, f"one text was read as {guessed_texts[0]!r}."))

    corrected_labels = {}
    for name, labels in sheet.labels.items():
        corrected_labels[corrected(name)] = {code: corrected(label) for code, label in labels.items()}
    sheet.labels = corrected_labels
