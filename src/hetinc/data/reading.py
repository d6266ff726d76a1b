"""Reading a panel from a file."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from hetinc.data.panel import Panel
from hetinc.errors import InputError


def read_table(path: str | Path) -> pd.DataFrame:
    path = Path(path)
    try:
        if path.suffix == ".dta":
            return pd.read_stata(path, convert_categoricals=False)
        return pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}") from error


def read_panel(path: str | Path, columns: Mapping[str, str | None] | None = None) -> Panel:
    """Read a long CSV, Stata or Parquet file. `columns` maps roles to the file's columns."""
    return Panel(read_table(path), columns, source=Path(path).name)
