"""A result's report, tables and figures, as files in a folder."""

import re
from collections.abc import Iterable
from pathlib import Path

from hetinc.report import escaping
from hetinc.report.figures import plot, png, titles
from hetinc.report.page import page
from hetinc.report.tables import table
from hetinc.report.text import summary
from hetinc.results.record import Record
from hetinc.runtime.files import replacing, write_text


def write_report(result: Record, folder: Path) -> None:
    write_text(folder / "summary.txt", summary(result) + "\n")
    for ending in ("tex", "md"):
        table(result).save(folder / f"estimates.{ending}")
    frames = [("estimates", result.to_frame()), ("moments", result.moments), *result.tables.items()]
    for name, (_, frame) in zip(_file_names(title for title, _ in frames), frames, strict=True):
        write_text(folder / f"{name}.csv", escaping.for_excel(escaping.csv(frame)))
    pictures = {title: png(plot(result, title)) for title in titles(result)}
    for name, picture in zip(_file_names(pictures), pictures.values(), strict=True):
        with replacing(folder / f"{name}.png") as draft:
            draft.write_bytes(picture)
    write_text(folder / "report.html", page(result, pictures))


def _file_names(titles: Iterable[str]) -> list[str]:
    """Names that are safe on any system, and distinct."""
    names: list[str] = []
    for title in titles:
        name = re.sub(r"[^a-z0-9]+", "-", title.lower()).strip("-")[:80] or "untitled"
        names.append(f"{name}_{len(names) + 1}" if name in names else name)
    return names
