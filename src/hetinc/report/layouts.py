"""One grid of cells, laid out as text, Markdown or LaTeX."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from hetinc.report import escaping

ROWS_ON_A_PAGE = 40
_SYMBOLS = {name: rf"\{name}" for name in escaping.GREEK.values()} | {
    "eps": r"\varepsilon",
    "epsilon": r"\varepsilon",
    "lam": r"\lambda",
    **{word: rf"\mathrm{{{word}}}" for word in ("cov", "corr", "sd")},
}
_NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:\.\d+)?)(?:e([+-]\d+))?")

Row = list[str]


class Name(str):
    """A parameter's own name, which LaTeX may set as a symbol. A user's label is never one."""


@dataclass(frozen=True)
class TextTable:
    """Rows of plain text, each a label and then a cell for each result."""

    head: Row
    estimates: list[Row]
    facts: list[Row]
    caption: str
    note: str

    @property
    def rows(self) -> list[Row]:
        return [self.head, *self.estimates, *self.facts]


def text(grid: TextTable) -> str:
    head, *body = ["  ".join(row) for row in _padded(grid.rows)]
    rule, split = "-" * len(head), len(grid.estimates)
    lines = [grid.caption, rule, head, rule, *body[:split], rule, *body[split:], rule, grid.note]
    return "\n".join(line.rstrip() for line in lines).lstrip("\n")


def markdown(grid: TextTable) -> str:
    head, *body = _padded([[escaping.markdown(cell) for cell in row] for row in grid.rows], least=3)
    rule = ["-" * len(head[0]), *("-" * (len(cell) - 1) + ":" for cell in head[1:])]
    table = "\n".join(f"| {' | '.join(row)} |" for row in (head, rule, *body))
    caption = [f"Table: {escaping.markdown(grid.caption)}"] if grid.caption else []
    return "\n\n".join([*caption, table, escaping.markdown(grid.note)])


def latex(grid: TextTable) -> str:
    """A tabular, in a float if it has a caption; or a longtable, where a float would run off the page."""
    columns, caption = f"{{l{'c' * (len(grid.head) - 1)}}}", rf"\caption{{{escaping.latex(grid.caption)}}}"
    head = [r"\toprule", _latex_row(grid.head, escaping.latex), r"\midrule"]
    note = rf"\multicolumn{{{len(grid.head)}}}{{l}}{{\footnotesize {escaping.latex(grid.note)}}} \\"
    estimates = [_latex_row(row, _latex_numbers) for row in grid.estimates]
    facts = [
        *[r"\midrule"] * bool(grid.facts),
        *(_latex_row(row, escaping.latex) for row in grid.facts),
        r"\bottomrule",
        note,
    ]
    if len(grid.rows) > ROWS_ON_A_PAGE:
        first = [rf"{caption} \\", *head, r"\endfirsthead"] if grid.caption else []
        # The star forbids a page break between an estimate and its error.
        paired = [row + "*" * (i % 2 == 0) for i, row in enumerate(estimates)]
        lines = [rf"\begin{{longtable}}{columns}", *first, *head, r"\endhead", *paired, *facts]
        return "\n".join([r"% Needs \usepackage{booktabs,longtable}", *lines, r"\end{longtable}"])
    lines = [rf"\begin{{tabular}}{columns}", *head, *estimates, *facts, r"\end{tabular}"]
    if grid.caption:
        lines = [r"\begin{table}", r"\centering", caption, *lines, r"\end{table}"]
    return "\n".join([r"% Needs \usepackage{booktabs}", *lines])


def _padded(rows: list[Row], least: int = 0) -> list[Row]:
    widths = [max(least, *map(len, column)) for column in zip(*rows, strict=True)]
    return [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows]


def _latex_row(row: Row, cell: Callable[[str], str]) -> str:
    label = _symbol(row[0]) if isinstance(row[0], Name) else escaping.latex(row[0])
    return " & ".join([label, *map(cell, row[1:])]) + r" \\"


def _latex_numbers(cell: str) -> str:
    def in_math(number: re.Match[str]) -> str:
        return rf"${number[1]} \times 10^{{{int(number[2])}}}$" if number[2] else f"${number[1]}$"

    return _NUMBER.sub(in_math, escaping.latex(cell))


def _symbol(name: str) -> str:
    """`v_omega[1985]` as v with the subscript omega, and its year. Names that are words stay words."""
    match = re.fullmatch(r"([a-z]+)((?:_[a-z]+\d*)*)(?:\[(.+)\])?", name)
    if not match or (len(match[1]) > 1 and match[1] not in _SYMBOLS):
        return escaping.latex(name)
    letter, *subscripts = (
        _SYMBOLS.get(word, word if len(word) == 1 else rf"\mathrm{{{word}}}")
        for word in re.findall(r"[a-z]+|\d+", match[1] + match[2])
    )
    symbol = f"${letter}_{{{','.join(subscripts)}}}$" if subscripts else f"${letter}$"
    return f"{symbol}, {escaping.latex(match[3]).replace('-', '--')}" if match[3] else symbol
