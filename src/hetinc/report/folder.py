"""A result's tables and figures, as files in a folder."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

from hetinc.files import replacing, write_text
from hetinc.report.figures import draw
from hetinc.report.text import summary

if TYPE_CHECKING:
    from hetinc.estimation.result import Result


def write_report(result: "Result", folder: Path) -> None:
    write_text(folder / "summary.txt", summary(result) + "\n")
    for title, table in {"estimates": result.to_frame(), "moments": result.moments, **result.tables}.items():
        labelled = table.index.name is not None or table.index.dtype.kind != "i"
        write_text(folder / f"{_file_name(title)}.csv", table.to_csv(index=labelled, lineterminator="\n"))
    for title, curves in result.curves.items():
        with replacing(folder / f"{_file_name(title)}.png") as draft:
            draw(curves, title).savefig(draft)


def _file_name(title: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", title.lower()).strip("-")[:80]
