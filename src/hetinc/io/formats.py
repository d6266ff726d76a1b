"""Which reader a file needs."""

from collections.abc import Collection, Sequence
from pathlib import Path

import pandas as pd

from hetinc.data.columns import plain
from hetinc.errors import InputError
from hetinc.io.delimited import read_delimited
from hetinc.io.packages import READSTAT, read_arrow, read_readstat, read_stata
from hetinc.io.r import read_r
from hetinc.io.sheet import Sheet
from hetinc.io.unpacking import ZIP, unpacked
from hetinc.io.workbooks import read_workbook

_SIGNATURES = {
    b"PAR1": ".parquet",
    b"ARROW1": ".feather",
    b"<stata_dta>": ".dta",
    b"$FL2": ".sav",
    b"$FL3": ".sav",
    b"HEADER RECORD*******": ".xpt",
    bytes(12) + b"\xc2\xea\x81\x60": ".sas7bdat",
    **dict.fromkeys([b"RDX2\n", b"RDX3\n", b"X\n\0\0\0"], ".rds"),
    ZIP: "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
}
_FROM_R = (".rds", ".rda", ".rdata")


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
    """The cells of any file. `expected` holds the folded names by which to know the header."""
    try:
        contents, ending = unpacked(path)
        kind = next((kind for start, kind in _SIGNATURES.items() if contents.startswith(start)), ending)
        if kind == "workbook":
            return read_workbook(contents, expected, sheet, header_row, names)
        if kind in _FROM_R:
            typed = read_r(contents, expected, sheet, encoding)
        elif kind == ".dta":
            typed = read_stata(contents, encoding)
        elif kind in READSTAT:
            typed = read_readstat(contents, kind, encoding)
        elif kind in (".parquet", ".feather"):
            typed = read_arrow(contents, kind)
        else:
            return read_delimited(contents, expected, encoding, separator, header_row, names)
        if names:
            raise InputError("Its columns have names already, so it takes no --names. See --column.")
        columns = {at: plain(column) for at, (_, column) in enumerate(typed.cells.items())}
        typed.cells = pd.DataFrame(columns, copy=False).set_axis(typed.cells.columns, axis="columns")
        return typed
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
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:200].rstrip(".")
        raise InputError(
            f"Cannot read {path}: it is damaged, or not the format that it claims ({cause}). Save it again."
        ) from error
