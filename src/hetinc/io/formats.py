"""Recognise a file's format, call its reader, and turn any failure into an error that a user can act on.

Every reader returns a `Sheet`, which holds the file's table as the DataFrame `cells`, with notes and warnings
on how it was read.
"""

from collections.abc import Collection, Sequence
from pathlib import Path

import pandas as pd

from hetinc.data.columns import with_plain_type
from hetinc.errors import InputError
from hetinc.io.arrow import ARROW_ENDINGS, read_arrow
from hetinc.io.delimited import read_delimited
from hetinc.io.packages import SAS_AND_SPSS_READERS, read_sas_or_spss, read_stata
from hetinc.io.r import R_ENDINGS, read_r
from hetinc.io.sheet import Sheet
from hetinc.io.unpacking import read_uncompressed
from hetinc.io.workbooks import WORKBOOK_SIGNATURES, read_workbook

# The formats that store a name and a type for each column, so that no header has to be found.
TYPED_ENDINGS = (".dta", *ARROW_ENDINGS, *R_ENDINGS, *SAS_AND_SPSS_READERS)

# The bytes with which a file of each format starts. They overrule the ending of its name.
_ENDING_OF_SIGNATURE = {
    b"PAR1": ".parquet",
    b"ARROW1": ".feather",
    b"<stata_dta>": ".dta",
    b"$FL2": ".sav",
    b"$FL3": ".sav",
    b"HEADER RECORD*******": ".xpt",
    bytes(12) + b"\xc2\xea\x81\x60": ".sas7bdat",
    b"RDX2\n": ".rds",
    b"RDX3\n": ".rds",
    b"X\n\0\0\0": ".rds",
}


def read_sheet(
    path: Path,
    expected: Collection[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    names: Sequence[str] = (),
) -> Sheet:
    """Read the cells of a file in any supported format, as it stores them.

    The format follows from the file's first bytes, or else from its ending. Any other file is taken as
    delimited text. An option that does not apply to the format is ignored, except for `names`.

    Args:
        path: the file, which may be compressed.
        expected: column names by which to recognise the header, and the right one of several tables. They
            are in lower case, with underscores between words.
        encoding: the encoding of its text, such as `"cp1250"`.
        separator: the character between the cells of a text file.
        sheet: the name of a workbook's sheet, or of a data frame in an R workspace.
        header_row: the row, counted from one, that holds the names in a text file or a workbook.
        names: the columns' names, for a text file or a workbook with no header.

    Raises:
        InputError: for any failure, with the file's name and the cause.
    """
    try:
        contents, ending = read_uncompressed(path)
        if contents.startswith(WORKBOOK_SIGNATURES):
            return read_workbook(contents, expected, sheet, header_row, names)
        ending = _ending_from_signature(contents) or ending
        if ending not in TYPED_ENDINGS:
            return read_delimited(contents, expected, encoding, separator, header_row, names)
        typed_sheet = _read_typed(contents, ending, expected, sheet, encoding)
        if names:
            raise InputError("Its columns have names already, so it takes no --names. See --column.")
        typed_sheet.cells = _with_plain_types(typed_sheet.cells)
        return typed_sheet
    except InputError as error:
        raise InputError(f"Cannot read {path}. {error}") from None
    except (KeyboardInterrupt, SystemExit):
        raise
    except MemoryError as error:
        raise InputError(
            f"Cannot read {path}: there is not enough memory. Ask for more, or save fewer rows or columns."
        ) from error
    except BaseException as error:  # a damaged file fails in any way, even as a panic in a parser's Rust
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from error
        description = str(error).strip() or type(error).__name__
        cause = description.splitlines()[0][:200].rstrip(".")
        raise InputError(
            f"Cannot read {path}: it is damaged, or not the format that it claims ({cause}). Save it again."
        ) from error


def _ending_from_signature(contents: bytes) -> str | None:
    """The usual ending of the format that the first bytes show, or None if they show none."""
    for signature, ending in _ENDING_OF_SIGNATURE.items():
        if contents.startswith(signature):
            return ending
    return None


def _read_typed(
    contents: bytes, ending: str, expected: Collection[str], table: str | None, encoding: str | None
) -> Sheet:
    """Call the reader for one of the `TYPED_ENDINGS`."""
    if ending in R_ENDINGS:
        return read_r(contents, expected, table, encoding)
    if ending == ".dta":
        return read_stata(contents, encoding)
    if ending in SAS_AND_SPSS_READERS:
        return read_sas_or_spss(contents, ending, encoding)
    return read_arrow(contents, ending)


def _with_plain_types(cells: pd.DataFrame) -> pd.DataFrame:
    """The cells as NumPy's numbers, dates and durations, or as text, whatever types the reader gave them."""
    # Columns go by position, since two may still have the same name.
    columns = {position: with_plain_type(column) for position, (_, column) in enumerate(cells.items())}
    return pd.DataFrame(columns, copy=False).set_axis(cells.columns, axis="columns")
