"""The `Sheet` that every reader returns, and the rules by which readers find a header and choose a table."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from hetinc.data.locations import quoted_value
from hetinc.data.names import folded, matching, split_year_from_header
from hetinc.errors import InputError, require_known
from hetinc.messages import Message

HEADER_SEARCH_ROWS = 200  # the header is looked for among this many rows from the top
_LETTER = re.compile(r"[^\W\d]")  # in any alphabet, or an underscore
_NUMBER = re.compile(r"\s*[-+]?[\d.,]*\d(e[-+]?\d+)?\s*")


@dataclass
class Sheet:
    """A file's cells as it stores them, with an account of how they were read.

    The later stages of reading change a sheet in place, until its cells are ready to become a `Panel`.

    Attributes:
        cells: the rows below the header, with the header's names as columns.
        typed: whether the format tells text from numbers, as Stata's does, so that text is meant as text.
        separator: the character between the cells of a text file, and None for any other format.
        labels: for each column with value labels, the label of each code, as in `{998: "Refused"}`.
        single: the names of the columns that the file stores in single precision (float32).
        uncalculated: the names of a workbook's columns whose formulas have no stored result.
        age_base_year: for each column of ages that a wide file gives in one year only, that year or wave.
        notes: what was done in reading the file.
        warnings: reasons to suspect that it was misread.
    """

    cells: pd.DataFrame
    typed: bool = False
    separator: str | None = None
    labels: dict[str, dict[float, str]] = field(default_factory=dict)
    single: set[str] = field(default_factory=set)
    uncalculated: set[str] = field(default_factory=set)
    age_base_year: dict[str, int | str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class HeaderScore(NamedTuple):
    """How much a row looks like the header. Scores compare as tuples do, so known names count first.

    Attributes:
        known_names: how many cells are expected names, or belong to a series such as `y1985`, `y1986`.
        text_cells: how many cells hold a letter.
    """

    known_names: int
    text_cells: int


def header_score(row: Sequence[object], expected: Collection[str]) -> HeaderScore:
    """Score the cells of `row` as a candidate for the header, given the names that are `expected`.

    Those names, such as `id` and `year`, are folded: in lower case, with underscores between words.
    """
    texts = [cell.strip() for cell in row if isinstance(cell, str) and _LETTER.search(cell)]
    expected_names = sum(folded(text) in expected for text in texts)

    years_by_variable: Counter[str] = Counter()
    for text in texts:
        if variable_and_year := split_year_from_header(text):
            variable, _ = variable_and_year
            years_by_variable[folded(variable)] += 1
    yearly_names = sum(count for count in years_by_variable.values() if count > 1)
    return HeaderScore(known_names=expected_names + yearly_names, text_cells=len(texts))


def require_header(row: Sequence[object], below: Sequence[Sequence[object]]) -> None:
    """Refuse a supposed header that looks like data. Readers call this when it has no known name.

    It looks like data if it holds a number, and at least half as many numbers as each of the rows `below`.
    """
    numbers = _count_numbers(row)
    if numbers and all(_count_numbers(next_row) <= 2 * numbers for next_row in below):
        raise InputError(
            f"It has no header: the row {quoted_value(' '.join(map(str, row)))} holds numbers. Give the "
            "columns' names in order, as in --names id,year,age,income."
        )


def require_width(names: Sequence[str], width: int) -> None:
    """Refuse the user's column `names` unless there is one for each of the file's `width` columns."""
    if len(names) != width:
        raise InputError(f"It has {width} columns, but --names gives {len(names)}. Name each one.")


def choose_table(known_names: Mapping[str, int], requested: str | None, kind: str) -> str:
    """Choose which of a file's tables holds the data, and return its title.

    It is the `requested` one, or else the only one with two known column names or more, or the only one.

    Args:
        known_names: for the title of each table, how many of its column names are known.
        requested: the title that the user gave with `--sheet`, in any letter case.
        kind: what errors call a table, such as `"sheet"` or `"data frame"`.

    Raises:
        InputError: if no table has the requested title, or if several could hold the data.
    """
    if requested is not None:
        title = matching(requested, known_names) or requested
        require_known(kind, title, known_names)
        return title
    candidates = [title for title, count in known_names.items() if count > 1] or list(known_names)
    if len(candidates) > 1:
        raise InputError(
            f"The data could be in any of the {kind}s {candidates}. Choose one with --sheet NAME."
        )
    return candidates[0]


def skipped_title_notes(rows_above_header: int) -> list[str]:
    """The note that rows above the header were skipped, or an empty list if there were none."""
    if rows_above_header <= 0:
        return []
    note = Message(
        "title-rows-skipped",
        "The header is row {header_row}; the rows above it were skipped.",
        header_row=rows_above_header + 1,
    )
    return [note]


def _count_numbers(row: Sequence[object]) -> int:
    """How many cells of a row look like numbers, with either decimal mark."""
    return sum(bool(_NUMBER.fullmatch(str(cell))) for cell in row)
