"""The estimates of one or several results, side by side."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from hetinc.errors import InputError, require_known
from hetinc.report import escaping, layouts
from hetinc.report.escaping import one_line
from hetinc.report.layouts import Name, Row, TextTable
from hetinc.report.templating import render
from hetinc.report.text import is_likelihood
from hetinc.results.record import WEAK, Record
from hetinc.runtime.files import user_path, write_text

MAX_DIGITS = 12
ENDINGS = {".txt": "text", ".md": "markdown", ".tex": "latex", ".csv": "csv", ".html": "html"}
_NOTES = {
    "sandwich": "Standard errors in parentheses.",
    "bootstrap": "Bootstrap standard errors in parentheses.",
}


@dataclass(frozen=True, eq=False, repr=False)
class EstimatesTable:
    """What `hetinc.table` gives. It prints as text, and shows as HTML in a notebook."""

    _grid: TextTable
    _numbers: pd.DataFrame

    def to_text(self) -> str:
        """Aligned plain text."""
        return layouts.text(self._grid)

    def to_markdown(self) -> str:
        """A pipe table."""
        return layouts.markdown(self._grid)

    def to_latex(self) -> str:
        """A booktabs table, whose first line names the packages that it needs."""
        return layouts.latex(self._grid)

    def to_html(self) -> str:
        """A `<table>` element."""
        return render("table.html", grid=self._grid)

    def to_csv(self) -> str:
        """Unrounded: a row for each name, and each result's estimate, standard error and status."""
        return escaping.csv(self._numbers)

    def save(self, path: str | Path) -> Path:
        """Write the format that the file's ending names: .txt, .md, .tex, .csv or .html."""
        path = user_path(path)
        require_known("ending of a table's file", path.suffix.lower(), ENDINGS)
        kind = ENDINGS[path.suffix.lower()]
        # Without a declaration, browsers and Excel guess at the encoding of anything beyond ASCII.
        mark = {"html": '<!doctype html>\n<meta charset="utf-8">\n'}.get(kind, "")
        content = getattr(self, f"to_{kind}")().rstrip("\n") + "\n"
        return write_text(path, escaping.for_excel(content) if kind == "csv" else mark + content)

    __repr__ = to_text
    _repr_html_ = to_html


def table(
    results: Record | Sequence[Record] | Mapping[str, Record],
    *,
    names: Sequence[str] | Mapping[str, str | None] | None = None,
    errors: Literal["sandwich", "bootstrap"] = "sandwich",
    digits: int = 4,
    caption: str = "",
) -> EstimatesTable:
    """A column for each result, with standard errors beneath the estimates.

    Args:
        results: one, a list (headed (1), (2), ...), or a dict from each column's heading to its result.
        names: the rows, in order; by default all. A bare name such as `v_perm` stands for all its years.
            A dict gives labels, or None. Headings, labels and the caption are plain text in every format.
        errors: `"bootstrap"` takes them from each result's bootstrap.
        digits: decimal places. A number that would round to zero gets an exponent instead.
    """
    columns = _columns(results)
    require_known("kind of errors", errors, _NOTES)
    if not isinstance(digits, int) or not 0 <= digits <= MAX_DIGITS:
        raise InputError(f"digits must be a whole number from 0 to {MAX_DIGITS}, not {digits!r}.")
    labels = _labels(list(columns.values()), names)
    frames = {heading: _estimates(heading, result, errors) for heading, result in columns.items()}
    rows: list[Row] = []
    for name, label in labels.items():
        cells = [_cells(frame, name, digits) for frame in frames.values()]
        rows += map(list, zip((label, ""), *cells, strict=True))
    weak = any(cell.endswith(f"{WEAK})") for row in rows for cell in row[1:])
    note = _NOTES[errors] + " Weak: the error is only rough." * weak
    head = ["", *map(one_line, columns)]
    grid = TextTable(head, rows, _facts(list(columns.values())), one_line(caption), note)
    numbers = pd.concat(
        [
            frame.assign(converged=columns[heading].converged).reindex(labels).add_prefix(f"{heading} ")
            for heading, frame in frames.items()
        ],
        axis="columns",
    )
    return EstimatesTable(grid, numbers.set_axis(pd.Index(map(str, labels.values()), name="name")))


def _columns(results: Any) -> dict[str, Record]:
    if not isinstance(results, Mapping):
        listed = results if isinstance(results, list | tuple) else [results]
        results = {f"({i})": result for i, result in enumerate(listed, start=1)}
    if not results or not all(isinstance(result, Record) for result in results.values()):
        raise InputError("A table needs a result, or a list or dict of them. hetinc.load reads a saved one.")
    return {str(heading): result for heading, result in results.items()}


def _labels(results: list[Record], names: Sequence[str] | Mapping[str, str | None] | None) -> dict[str, str]:
    """Each row's name and label. A series stays together, in order of its years, whoever estimated them."""
    families: dict[str, list[str]] = {}
    for name in dict.fromkeys(name for result in results for name in result.estimates):
        families.setdefault(name.partition("[")[0], []).append(name)
    for family, members in families.items():
        if all(name[len(family) + 1 :][:4].isdigit() for name in members):
            members.sort()
    known = {name: [name] for members in families.values() for name in members} | families
    chosen = list(families) if names is None else [names] if isinstance(names, str) else names
    if not len(chosen):
        raise InputError("A table needs at least one name.")
    labels: dict[str, str] = {}
    for wanted in chosen:
        require_known("parameter", wanted, known)
        for name in known[wanted]:
            own = chosen[wanted] if isinstance(chosen, Mapping) else None
            labels[name] = (
                Name(one_line(name)) if own is None else one_line(f"{own} {name.removeprefix(wanted)}")
            )
    return labels


def _estimates(heading: str, result: Record, errors: str) -> pd.DataFrame:
    frame = result.to_frame()[["estimate", "std_error", "status"]]
    if errors == "sandwich":
        return frame
    if "bootstrap" not in result.tables:
        raise InputError(f"The result {heading} has no bootstrap. Run hetinc.bootstrap, or --bootstrap N.")
    return frame.assign(std_error=result.tables["bootstrap"]["bootstrap_error"])


def _cells(frame: pd.DataFrame, name: str, digits: int) -> tuple[str, str]:
    """An estimate, and beneath it its error and any reason to doubt that."""
    if name not in frame.index:
        return "", ""
    estimate, error, status = frame.loc[name]
    remarks = [] if math.isnan(error) else [_rounded(error, digits)]
    remarks += [status] if status not in ("estimated", "derived") or not remarks else []
    return "-" if math.isnan(estimate) else _rounded(estimate, digits), f"({', '.join(remarks)})"


def _rounded(number: float, digits: int) -> str:
    vanishes = round(number, digits) == 0 and abs(number) > 10.0**-MAX_DIGITS
    return f"{number:.1e}" if vanishes or abs(number) >= 1e7 else f"{number:z.{digits}f}"


def _facts(results: list[Record]) -> list[Row]:
    """The rows beneath the estimates. Those on convergence and warnings appear only if there is cause."""
    columns = []
    several_models = len({result.model for result in results}) > 1
    samples = dict.fromkeys(name for result in results for name in result.run["data"])
    for result in results:
        facts = {"Model": one_line(result.model)} if several_models else {}
        for name, size in itertools.product(samples, ("households", "rows")):
            label, sample = size if name == "panel" else f"{name} {size}", result.run["data"].get(name)
            facts[one_line(label).capitalize()] = f"{sample[size]:,}" if sample else ""
        if is_likelihood(result):
            facts["Log-likelihood"] = f"{result.tables['likelihood']['value']['log_likelihood']:.2f}"
        else:
            facts["Moments"] = f"{len(result.moments):,}"
        if test := result.tests.get("overidentification"):
            facts["Overidentification, p"] = "< 0.001" if test.p_value < 0.001 else f"{test.p_value:.3f}"
        if not all(each.converged for each in results):
            facts["Converged"] = "yes" if result.converged else "NO"
        if any(each.warnings for each in results):
            facts["Warnings"] = str(len(result.warnings))
        columns.append(facts)
    return pd.DataFrame(columns).fillna("").T.reset_index().to_numpy().tolist()
