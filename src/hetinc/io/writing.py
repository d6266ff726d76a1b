"""Write a panel to a CSV, Stata or Parquet file that `read_panel` can read again."""

import logging
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet

from hetinc.data.columns import EXACT_INTEGER_LIMIT, is_text, with_plain_type
from hetinc.data.panel import Panel
from hetinc.errors import require_known
from hetinc.runtime.files import atomic_write, user_path

logger = logging.getLogger("hetinc")
# pandas tells of a column that it renames for Stata only in a warning, with a line "    old   ->   new".
_RENAMED_COLUMN = re.compile(r"    (.+?) +-> +(.+)")


def write_panel(panel: Panel, path: str | Path) -> None:
    """Write the panel's rows in the format that the ending of `path` names.

    The rows go to a temporary file that then takes the place of `path`, so a failure leaves no partial file.

    Raises:
        InputError: unless the ending is `.csv`, `.csv.gz`, `.dta` or `.parquet`, or if writing fails.
    """
    path = user_path(path)
    frame = panel.frame
    ending = ".csv" if path.name.lower().endswith(".csv.gz") else path.suffix.lower()
    require_known("file ending", ending, [".csv", ".csv.gz", ".dta", ".parquet"])
    with atomic_write(path) as temporary:
        if ending == ".dta":
            _write_stata(frame, temporary)
        elif ending == ".parquet":
            with temporary.open("wb") as file:  # Arrow itself cannot open a name that is not UTF-8
                pyarrow.parquet.write_table(pyarrow.Table.from_pandas(frame, preserve_index=False), file)
        else:
            frame.to_csv(temporary, index=False)


def _write_stata(frame: pd.DataFrame, path: Path) -> None:
    """Write a file for Stata 14 and later, and tell the user of any column that had to be renamed."""
    columns = {name: _storable_in_stata(with_plain_type(column)) for name, column in frame.items()}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pd.DataFrame(columns).to_stata(path, write_index=False, version=118)
    for old, new in _RENAMED_COLUMN.findall("".join(str(warning.message) for warning in caught)):
        # The command line shows only what is logged as an error.
        logger.error(f"Stata does not allow the name {old!r}, so it is written as {new!r}.")


def _storable_in_stata(column: pd.Series) -> pd.Series:
    """The column with infinities as missing, very long integers as text, and missing text as empty text."""
    if column.dtype.kind == "f":
        return column.where(np.isfinite(column))
    has_long_integers = column.dtype.kind in "iu" and column.abs().max() >= EXACT_INTEGER_LIMIT
    if is_text(column) or has_long_integers:
        return column.astype(object).map(str).where(column.notna(), "")
    return column
