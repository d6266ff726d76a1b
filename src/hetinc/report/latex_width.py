"""Choosing the size of type and the widths of columns with which a LaTeX table fits on an ordinary page.

LaTeX's own ways of shrinking a table need more packages, and do not work on one that runs over several pages.
So widths are estimated here, from the cells' characters, and `layouts.latex` applies the choice.

Widths are in ems. An em is about the width of the letter M and grows with the type, so one choice holds for
an article at 10, 11 or 12 points.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

# The text of LaTeX's article class is 34.5, 32.9 and 33.2 ems wide at 10, 11 and 12 points.
_PAGE_WIDTH = 32.5
_PARAGRAPH_INDENT = 1.5
_USUAL_PADDING = 0.6  # on each side of a column
NARROW_PADDING = 0.3
_SMALLER_SIZES = {r"\small": 0.935, r"\footnotesize": 0.855}  # the em of each, over that of normal type
MAX_NOTE_WIDTH = 34.0  # in the ems of \footnotesize
_NARROWEST_WRAPPED = 4.5  # a narrower column could not hold a word such as "identified"
_LABEL_SHARE = 1.8  # when cells wrap, the labels' column may be this many times as wide as any other

# The widths of characters in LaTeX's default font, roughly.
_CHARACTER_WIDTHS = {
    **dict.fromkeys(".,:;!'il[]", 0.28),
    **dict.fromkeys(" fj", 0.33),
    **dict.fromkeys("()rstI", 0.39),
    **dict.fromkeys("0123456789aceogz/_", 0.5),
    **dict.fromkeys("-+=<>w&@", 0.78),
    **dict.fromkeys("m%#", 0.84),
    **dict.fromkeys("MW", 1.0),
}
_OTHER_CAPITAL = 0.75
_OTHER_CHARACTER = 0.56
_EXPONENT = re.compile(r"\de[+-]\d")
_EXPONENT_EXTRA = 1.0  # for a power of ten in place of "e-05"
_DECIMAL_NUMBER = re.compile(r"\(?-?\d+\.\d+[,)]?")  # which cannot be broken across lines


class Sizing(NamedTuple):
    """How to set a table.

    Attributes:
        font_size: the LaTeX command for smaller type, or an empty string if the table fits as it is.
        column_widths: the width of each column, in the ems of that type. A wider cell is wrapped.
    """

    font_size: str
    column_widths: list[float]

    def wraps(self, cell: str, column: int) -> bool:
        """Whether a cell is too wide for its column."""
        return text_width(cell) > self.column_widths[column]

    def lines_in(self, row: Sequence[str]) -> int:
        """About how many lines a row takes, once its cells are wrapped."""
        lines = 1
        for column, cell in enumerate(row):
            if self.wraps(cell, column):
                lines = max(lines, math.ceil(text_width(cell) / self.column_widths[column]))
        return lines


def fit_to_page(rows: Sequence[Sequence[str]]) -> Sizing:
    """The largest type in which a table of plain text fits the page; failing any, widths at which to wrap it.

    Five columns of estimates fit, beside their labels. With many more, even wrapped columns can be too wide.
    """
    columns = list(zip(*rows, strict=True))
    natural_widths = [max(map(text_width, column)) for column in columns]
    if _PARAGRAPH_INDENT + _table_width(natural_widths, _USUAL_PADDING) <= _PAGE_WIDTH:
        return Sizing("", natural_widths)
    for font_size, scale in _SMALLER_SIZES.items():
        if scale * _table_width(natural_widths, NARROW_PADDING) <= _PAGE_WIDTH:
            return Sizing(font_size, natural_widths)

    # Lower a common limit on the columns' widths, a tenth of an em at a time, until the table fits.
    available = _PAGE_WIDTH / _SMALLER_SIZES[r"\footnotesize"]
    number_widths = [_widest_number(column) for column in columns]
    widths = natural_widths
    limit = available
    while _table_width(widths, NARROW_PADDING) > available and limit > _NARROWEST_WRAPPED:
        limit -= 0.1
        limits = [_LABEL_SHARE * limit] + [limit] * (len(columns) - 1)
        widths = [
            min(natural, max(column_limit, number))
            for natural, column_limit, number in zip(natural_widths, limits, number_widths, strict=True)
        ]
    return Sizing(r"\footnotesize", widths)


def text_width(text: str) -> float:
    """About how many ems wide LaTeX sets this plain text. The estimate errs on the wide side."""
    width = _EXPONENT_EXTRA * len(_EXPONENT.findall(text))
    for character in text:
        otherwise = _OTHER_CAPITAL if character.isupper() else _OTHER_CHARACTER
        width += _CHARACTER_WIDTHS.get(character, otherwise)
    return width


def _table_width(column_widths: Sequence[float], padding: float) -> float:
    return sum(column_widths) + 2 * padding * len(column_widths)


def _widest_number(column: Sequence[str]) -> float:
    """The width below which a column cannot go, since a number would not fit on one line."""
    numbers = _DECIMAL_NUMBER.findall(" ".join(column))
    return max(map(text_width, numbers), default=0.0) + 0.1  # widths are written to a tenth of an em
