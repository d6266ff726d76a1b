"""Writing a table whose cells are already text as plain text, Markdown or LaTeX.

`tables` makes such a table from results. `latex_width` decides how a wide one is fitted to the page.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

from hetinc.report import escaping, latex_width

_MAX_LINES_ON_A_PAGE = 40  # a longer table in LaTeX is allowed to break across pages
# The words in parameters' names that LaTeX sets as symbols.
_SYMBOLS = {name: rf"\{name}" for name in escaping.GREEK.values()} | {
    "eps": r"\varepsilon",
    "epsilon": r"\varepsilon",
    "lam": r"\lambda",
    "cov": r"\mathrm{cov}",
    "corr": r"\mathrm{corr}",
    "sd": r"\mathrm{sd}",
}
_PARAMETER_NAME = re.compile(r"(?P<base>[a-z]+)(?P<subscripts>(?:_[a-z]+\d*)*)(?:\[(?P<period>.+)\])?")
_NUMBER = re.compile(r"(?<![\w.])(?P<mantissa>-?\d+(?:\.\d+)?)(?:e(?P<exponent>[+-]\d+))?")

Row = list[str]


class ParameterName(str):
    """A row's label that is a parameter's own name, and not a user's text. LaTeX may set it as a symbol."""


@dataclass(frozen=True)
class TextTable:
    """A table of plain text, not yet escaped for any format. Each row is a label, and then its other cells.

    Attributes:
        head: the columns' headings.
        estimates: the body. In a table of results, a row of estimates alternates with a row of their errors.
        facts: the footer, which is rows such as the size of the sample, beneath a rule. It may be empty.
        caption: the title, or an empty string.
        note: a line in small print beneath the table.
    """

    head: Row
    estimates: list[Row]
    facts: list[Row]
    caption: str
    note: str

    @property
    def rows(self) -> list[Row]:
        """The head, the body and the footer, in order."""
        return [self.head, *self.estimates, *self.facts]


def text(table: TextTable) -> str:
    """The table in aligned columns, with rules of dashes around its head, its body and its footer."""
    head, *below_head = ["  ".join(row) for row in _padded(table.rows)]
    body = below_head[: len(table.estimates)]
    footer = below_head[len(table.estimates) :]
    rule = "-" * len(head)
    lines = [table.caption, rule, head, rule, *body, rule]
    if footer:
        lines += [*footer, rule]
    lines.append(table.note)
    return "\n".join(line.rstrip() for line in lines).lstrip("\n")


def markdown(table: TextTable) -> str:
    """The table in Markdown, with labels to the left and numbers to the right, and a caption for Pandoc."""
    escaped = [[escaping.markdown(cell) for cell in row] for row in table.rows]
    head, *below_head = _padded(escaped, min_width=3)  # the rule needs that many characters in a column
    right_aligned = ["-" * (len(cell) - 1) + ":" for cell in head[1:]]
    rule = ["-" * len(head[0]), *right_aligned]
    lines = [f"| {' | '.join(row)} |" for row in (head, rule, *below_head)]
    paragraphs = ["\n".join(lines), escaping.markdown(table.note)]
    if table.caption:
        paragraphs.insert(0, f"Table: {escaping.markdown(table.caption)}")
    return "\n\n".join(paragraphs)


def latex(table: TextTable) -> str:
    """The table in LaTeX, after a comment that names the packages it needs.

    It is a `tabular`, inside a floating `table` if it has a caption. One that is too long for a page is a
    `longtable`. One that is too wide gets smaller type and narrower gaps, and then wraps its widest cells.
    """
    sizing = latex_width.fit_to_page(table.rows)
    columns = "{l" + "c" * (len(table.head) - 1) + "}"
    caption = rf"\caption{{{escaping.latex(table.caption)}}}"
    head = [r"\toprule", _latex_row(table.head, escaping.latex, sizing), r"\midrule"]
    body = [_latex_row(row, _latex_numbers, sizing) for row in table.estimates]
    ending = [_latex_row(row, escaping.latex, sizing) for row in table.facts]
    if ending:
        ending.insert(0, r"\midrule")
    ending += [r"\bottomrule", _latex_note(table)]

    if sum(sizing.lines_in(row) for row in table.rows) > _MAX_LINES_ON_A_PAGE:
        lines = [rf"\begin{{longtable}}{columns}"]
        if table.caption:
            lines += [rf"{caption} \\", *head, r"\endfirsthead"]
        lines += [*head, r"\endhead"]
        # A star after a row forbids a page break there, between an estimate and its standard error.
        lines += [f"{row}*" if position % 2 == 0 else row for position, row in enumerate(body)]
        lines += [*ending, r"\end{longtable}"]
        return "\n".join([r"% Needs \usepackage{booktabs,longtable}", *_in_font_size(lines, sizing)])

    lines = [rf"\begin{{tabular}}{columns}", *head, *body, *ending, r"\end{tabular}"]
    if sizing.font_size:
        lines[0] = r"\noindent" + lines[0]
    lines = _in_font_size(lines, sizing)
    if table.caption:
        lines = [r"\begin{table}", r"\centering", caption, *lines, r"\end{table}"]
    return "\n".join([r"% Needs \usepackage{booktabs}", *lines])


def _padded(rows: list[Row], min_width: int = 0) -> list[Row]:
    """The rows with spaces added to line up their columns: labels to the left, and the rest to the right."""
    label_width, *widths = [max(min_width, *map(len, column)) for column in zip(*rows, strict=True)]
    padded = []
    for label, *cells in rows:
        aligned = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
        padded.append([label.ljust(label_width), *aligned])
    return padded


def _in_font_size(lines: list[str], sizing: latex_width.Sizing) -> list[str]:
    """LaTeX lines inside a group that has the smaller type and narrower gaps of `sizing`, if it has any."""
    if not sizing.font_size:
        return lines
    settings = rf"\begingroup{sizing.font_size}\setlength{{\tabcolsep}}{{{latex_width.NARROW_PADDING}em}}"
    return [settings, *lines, r"\endgroup"]


def _latex_row(row: Row, to_latex: Callable[[str], str], sizing: latex_width.Sizing) -> str:
    """One row in LaTeX. `to_latex` converts each cell after the label."""
    label = _latex_symbol(row[0]) if isinstance(row[0], ParameterName) else escaping.latex(row[0])
    sources = [label, *map(to_latex, row[1:])]
    for column, cell in enumerate(row):
        if sizing.wraps(cell, column):
            sources[column] = _latex_wrapped(
                sources[column], sizing.column_widths[column], centred=column > 0
            )
    return " & ".join(sources) + r" \\"


def _latex_wrapped(source: str, width: float, *, centred: bool) -> str:
    """LaTeX source as a paragraph that is `width` ems wide. It may also break after a slash or underscore."""
    alignment = r"\centering" if centred else r"\raggedright"
    breakable = source.replace("/", r"/\hspace{0pt}").replace(r"\_", r"\_\hspace{0pt}")
    # LaTeX hyphenates a word only between spaces, even ones of no width. The strut keeps rows evenly spaced.
    paragraph = r"\hspace{0pt}" + breakable + r"\nobreak\hspace{0pt}\strut"
    return rf"\parbox[t]{{{width:.1f}em}}{{{alignment}{paragraph}}}"


def _latex_note(table: TextTable) -> str:
    """The table's note, as a last row that spans every column."""
    note = escaping.latex(table.note)
    if latex_width.text_width(table.note) > latex_width.MAX_NOTE_WIDTH:
        note = _latex_wrapped(note, latex_width.MAX_NOTE_WIDTH, centred=False)
    return rf"\multicolumn{{{len(table.head)}}}{{l}}{{\footnotesize {note}}} \\"


def _latex_numbers(cell: str) -> str:
    """A cell in LaTeX with its numbers in math mode, for true minus signs and powers of ten."""

    def in_math_mode(number: re.Match[str]) -> str:
        if number["exponent"]:
            return rf"${number['mantissa']} \times 10^{{{int(number['exponent'])}}}$"
        return f"${number['mantissa']}$"

    return _NUMBER.sub(in_math_mode, escaping.latex(cell))


def _latex_symbol(name: str) -> str:
    r"""A parameter's name as a symbol, such as `$v_{\omega}$, 1985` for `v_omega[1985]`.

    A name that starts with an ordinary word, such as `risk_aversion`, stays as it is.
    """
    parts = _PARAMETER_NAME.fullmatch(name)
    if not parts or (len(parts["base"]) > 1 and parts["base"] not in _SYMBOLS):
        return escaping.latex(name)
    symbol = _latex_word(parts["base"])
    subscripts = [_latex_word(word) for word in re.findall(r"[a-z]+|\d+", parts["subscripts"])]
    if subscripts:
        symbol += "_{" + ",".join(subscripts) + "}"
    if not parts["period"]:
        return f"${symbol}$"
    period = escaping.latex(parts["period"]).replace("-", "--")
    return f"${symbol}$, {period}"


def _latex_word(word: str) -> str:
    """One word of a name, for math mode: a Greek letter, a single character, or upright text."""
    if word in _SYMBOLS:
        return _SYMBOLS[word]
    return word if len(word) == 1 else rf"\mathrm{{{word}}}"
