"""What every reader returns, and how a header is found among titles and notes."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from hetinc.data.faults import shown
from hetinc.data.names import folded, matching, year_in
from hetinc.errors import InputError, require_known

TITLE_ROWS = 200  # how far down a header is looked for


@dataclass
class Sheet:
    """A file's cells as it stores them, and an account of how they were read.

    Attributes:
        typed: whether the format tells text from numbers, so that its text columns are meant as text.
        separator: what parts the cells of a text file.
        labels: the value labels of each column that has any.
        single: the columns that are stored in single precision.
        uncalculated: the columns with formulas that have no result.
        counted_from: for a column of ages that repeats one year's, that year or wave.
    """

    cells: pd.DataFrame
    typed: bool = False
    separator: str | None = None
    labels: dict[str, dict[float, str]] = field(default_factory=dict)
    single: set[str] = field(default_factory=set)
    uncalculated: set[str] = field(default_factory=set)
    counted_from: dict[str, int | str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def header_score(row: Sequence[object], expected: Collection[str]) -> tuple[int, int]:
    """How much a row looks like the header: its `expected` (folded) names, and then its words."""
    words = [cell.strip() for cell in row if isinstance(cell, str) and re.search(r"[^\W\d]", cell)]
    yearly = Counter(folded(found[0]) for word in words if (found := year_in(word)))
    known = sum(folded(word) in expected for word in words)
    return known + sum(count for count in yearly.values() if count > 1), len(words)


def require_header(row: Sequence[object], below: Sequence[Sequence[object]]) -> None:
    """Refuse a supposed header, with no known name, that has about as many numbers as the next row."""

    def numbers(cells: Sequence[object]) -> list[bool]:
        return [bool(re.fullmatch(r"\s*[-+]?[\d.,]*\d(e[-+]?\d+)?\s*", str(cell))) for cell in cells]

    if any(numbers(row)) and all(sum(numbers(next_)) <= 2 * sum(numbers(row)) for next_ in below):
        raise InputError(
            f"It has no header: the row {shown(' '.join(map(str, row)))} holds numbers. Give the columns' "
            "names in order, as in --names id,year,age,income."
        )


def require_width(names: Sequence[str], width: int) -> None:
    if len(names) != width:
        raise InputError(f"It has {width} columns, but --names gives {len(names)}. Name each one.")


def chosen_table(known: Mapping[str, int], name: str | None, kind: str) -> str:
    """Of a file's several tables, the one called `name`, or else the only one with `known` columns."""
    if name is not None:
        require_known(kind, name := matching(name, known) or name, known)
        return name
    panels = [title for title, count in known.items() if count > 1] or list(known)
    if len(panels) > 1:
        raise InputError(f"The data could be in any of the {kind}s {panels}. Choose one with --sheet NAME.")
    return panels[0]


def title_notes(rows_above: int) -> list[str]:
    return [f"The header is row {rows_above + 1}; the rows above it were skipped."] * bool(rows_above)
