"""Read numbers as people write them: `1234.5`, `1,234.5`, `1.234,5`, `1 234,5`, `$1,234`.

The decimal mark is a point or a comma, and the other one may separate thousands. A column shows its decimal
mark if some cell can be read in only one way. A column whose cells are all like `1,234` or `1.234` does not.
It takes the mark of the file's other columns, and is never guessed. The readers in `io` make that decision,
with the facts that this module finds.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MARKS = (".", ",")  # the possible decimal marks
AMBIGUOUS_NUMBER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # such as 1.234, which could be about one or a thousand
_SPACES = "[ '\u2019\u00a0\u202f\u2009]"  # the spaces and apostrophes that may separate thousands
_CURRENCIES = "$€£¥"
_MARK_WITH_SEPARATOR = {",": ".", ";": ","}  # the usual decimal mark in a file with this between its cells
_FIRST_CELLS = 1_000  # these are tried first, which spares a pass over a long column of words


class Numerals:
    """A column of text that may hold numbers, with what it shows about its decimal mark.

    Args:
        text: the cells, which are null where missing.

    Attributes:
        marks: the decimal marks with which every cell is a number. There are none for a column of words, one
            if the column shows its mark, and two if it could have either.
        unmarked: whether it is all numbers with no point or comma, so that the mark does not matter.
    """

    def __init__(self, text: pa.ChunkedArray) -> None:
        self._floats = _parse_as_floats(text)  # None unless every cell is as a program would write it
        self._text = text if self._floats is not None else _without_currency_or_odd_minus(text)
        self.marks = [mark for mark in MARKS if self._all_are_numbers(mark)]
        self.unmarked = len(self.marks) == 2 and not self.marked().any()

    def marked(self) -> np.ndarray:
        """Flag the cells that have a point or a comma."""
        return _as_mask(pc.or_(pc.match_substring(self._text, "."), pc.match_substring(self._text, ",")))

    def has(self, mark: str) -> bool:
        """Whether any cell contains this character."""
        return _any_contains(self._text, mark)

    def misfits(self, decimal: str) -> np.ndarray:
        """Flag the cells that are not numbers with this decimal mark. Missing cells are not flagged."""
        return _as_mask(pc.invert(pc.match_substring_regex(self._text, _number_pattern(decimal))))

    def values(self, decimal: str) -> np.ndarray:
        """Convert the cells to floats, with NaN where missing. `decimal` must be one of `marks`."""
        if self._floats is not None and (decimal == "." or self.unmarked):
            return self._floats
        thousands = "," if decimal == "." else "."
        ungrouped = pc.replace_substring_regex(self._text, f"{_SPACES}|[{thousands}]", "")
        return pc.cast(pc.replace_substring(ungrouped, ",", "."), pa.float64()).to_numpy()

    def _all_are_numbers(self, decimal: str) -> bool:
        """Whether every cell that is not missing is a number with this decimal mark."""
        if self._floats is not None and (decimal == "." or not self.has(".")):
            return True
        first_cells_match = pc.match_substring_regex(self._text[:_FIRST_CELLS], _number_pattern(decimal))
        if pc.all(first_cells_match).as_py() is False:  # it is None if all those cells are missing
            return False
        return not self.misfits(decimal).any()


def decimal_mark_of_file(columns: Mapping[str, Collection[str]], separator: str | None) -> str | None:
    """Find the decimal mark of a file as a whole, for the columns that do not show their own.

    Args:
        columns: each column's `Numerals.marks`.
        separator: the character between the file's cells, if it is a text file.

    Returns:
        The mark on which all the columns that show one agree. It is None if no column shows one, if they
        disagree, or if the separator usually goes with the other mark.
    """
    marks_found: set[str] = set()
    for marks in columns.values():
        if len(marks) == 1:
            marks_found.update(marks)
    if len(marks_found) != 1:
        return None
    mark = marks_found.pop()
    usual = _MARK_WITH_SEPARATOR.get(separator or "", mark)
    return mark if mark == usual else None


def _number_pattern(decimal: str) -> str:
    """Build the regular expression of a number with this decimal mark, with or without grouped digits."""
    thousands = "," if decimal == "." else r"\."
    in_threes = rf"[1-9]\d{{0,2}}(({thousands}\d{{3}})+|({_SPACES}\d{{3}})+)"  # 1,234,567 or 1 234 567
    in_lakhs = rf"\d{{1,2}}({thousands}\d\d)+{thousands}\d{{3}}"  # 12,34,567, as in India
    whole_part = rf"\d+|{in_threes}|{in_lakhs}"
    digits = rf"({whole_part})([{decimal}]\d*)?|[{decimal}]\d+"
    return rf"(?i)^[+-]?(({digits})(e[+-]?\d+)?|inf|infinity)$"


def _parse_as_floats(text: pa.ChunkedArray) -> np.ndarray | None:
    """Convert cells such as `-1234.5` and `1e3` to floats, or give None if any is written otherwise."""
    with suppress(pa.ArrowInvalid):
        pc.cast(text[:_FIRST_CELLS], pa.float64())
        return pc.cast(text, pa.float64()).to_numpy()
    return None


def _without_currency_or_odd_minus(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Remove a currency sign, if the column has only one, and write `(5)`, `5-` and a typeset minus as -5."""
    signs = [sign for sign in _CURRENCIES if _any_contains(text, sign)]
    if len(signs) == 1:
        text = pc.replace_substring_regex(text, f"{_SPACES}*[{signs[0]}]{_SPACES}*", "")
    text = pc.replace_substring(text, "\u2212", "-")
    return pc.replace_substring_regex(text, r"^\((.*)\)$|^(.+)-$", r"-\1\2")


def _any_contains(text: pa.ChunkedArray, character: str) -> bool:
    return bool(pc.any(pc.match_substring(text, character)).as_py())


def _as_mask(truths: pa.ChunkedArray) -> np.ndarray:
    """Convert Arrow's booleans to NumPy's, with False for a null."""
    return truths.fill_null(False).to_numpy()
