"""Writing a panel to a file."""

import logging
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet

from hetinc.data.columns import EXACT, is_text, plain
from hetinc.data.panel import Panel
from hetinc.errors import require_known
from hetinc.runtime.files import replacing, user_path

logger = logging.getLogger("hetinc")


def write_panel(panel: Panel, path: str | Path) -> None:
    """Write the rows atomically, in the format that the file's ending names."""
    path, frame = user_path(path), panel.frame
    ending = ".csv" if path.name.lower().endswith(".csv.gz") else path.suffix.lower()
    require_known("file ending", ending, [".csv", ".csv.gz", ".dta", ".parquet"])
    with replacing(path) as draft:
        if ending == ".dta":
            _write_stata(frame, draft)
        elif ending == ".parquet":
            with draft.open("wb") as file:  # Arrow itself cannot open a name that is not UTF-8
                pyarrow.parquet.write_table(pyarrow.Table.from_pandas(frame, preserve_index=False), file)
        else:
            frame.to_csv(draft, index=False)


def _write_stata(frame: pd.DataFrame, path: Path) -> None:
    """Stata has no infinity, no long integers, and no missing text but the empty one."""
    columns = {name: plain(column) for name, column in frame.items()}
    for name, column in columns.items():
        if column.dtype.kind == "f":
            columns[name] = column.where(np.isfinite(column))
        elif is_text(column) or (column.dtype.kind in "iu" and column.abs().max() >= EXACT):
            columns[name] = column.astype(object).map(str).where(column.notna(), "")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pd.DataFrame(columns).to_stata(path, write_index=False, version=118)
    for old, new in re.findall(r"    (.+?) +-> +(.+)", "".join(str(warning.message) for warning in caught)):
        logger.error(f"Stata does not allow the name {old!r}, so it is written as {new!r}.")  # shown at once
