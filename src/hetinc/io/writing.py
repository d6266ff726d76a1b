"""Writing a panel to a file."""

from pathlib import Path

import pyarrow.parquet

from hetinc.data.panel import Panel
from hetinc.errors import require_known
from hetinc.runtime.files import replacing


def write_panel(panel: Panel, path: str | Path) -> None:
    """Write the rows atomically, in the format that the file's ending names."""
    path, frame = Path(path), panel.frame
    ending = ".csv" if path.name.lower().endswith(".csv.gz") else path.suffix.lower()
    require_known("file ending", ending, [".csv", ".csv.gz", ".dta", ".parquet"])
    with replacing(path) as draft:
        if ending == ".dta":
            frame.to_stata(draft, write_index=False, version=118)
        elif ending == ".parquet":
            with draft.open("wb") as file:  # Arrow itself cannot open a name that is not UTF-8
                pyarrow.parquet.write_table(pyarrow.Table.from_pandas(frame, preserve_index=False), file)
        else:
            frame.to_csv(draft, index=False)
