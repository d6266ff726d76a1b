"""What every reader returns, and how a header is found among titles and notes."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import pandas as pd

from hetinc.data.names import folded, year_in

TITLE_ROWS = 200  # how far down a header is looked for


@dataclass
class Sheet:
    """A file's cells as it stores them, and an account of how they were read.

    Attributes:
        typed: whether the format tells text from numbers, so that its text columns are meant as text.
        separator: what parts the cells of a text file.
        labels: the value labels of each column that has any.
    """

    cells: pd.DataFrame
    typed: bool = False
    separator: str | None = None
    labels: dict[str, dict[float, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def header_score(row: Sequence[object], expected: Collection[str]) -> tuple[int, int]:
    """How much a row looks like the header: its `expected` (folded) names, and then its words."""
    words = [cell.strip() for cell in row if isinstance(cell, str) and re.search(r"[^\W\d]", cell)]
    yearly = Counter(folded(found[0]) for word in words if (found := year_in(word)))
    known = sum(folded(word) in expected for word in words)
    return known + sum(count for count in yearly.values() if count > 1), len(words)


def title_notes(rows_above: int) -> list[str]:
    return [f"The header is row {rows_above + 1}; the rows above it were skipped."] * bool(rows_above)
