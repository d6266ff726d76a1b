"""`hetinc.table`: the estimates of one or several results, side by side.

This module decides what each cell says. `layouts` and the template `table.html` write the cells in a format.

A `Record` is a fit's plain numbers, and its `run["data"]` describes each sample. An estimate's *status* says
whether it is, for example, estimated, fixed, weakly determined, or derived from other estimates.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from hetinc.errors import InputError, require_known
from hetinc.report import escaping, layouts
from hetinc.report.escaping import one_line
from hetinc.report.layouts import ParameterName, Row, TextTable
from hetinc.report.templating import render
from hetinc.report.text import is_likelihood
from hetinc.results.record import DERIVED, ESTIMATED, WEAK, Record
from hetinc.results.uncertainty import TEST_OF_FIT
from hetinc.runtime.files import user_path, write_text

MAX_DIGITS = 12
_LARGEST_WITHOUT_EXPONENT = 1e7
_NOTE_ON_ERRORS = {
    "sandwich": "Standard errors in parentheses.",
    "bootstrap": "Bootstrap standard errors in parentheses.",
}

Results = Record | Sequence[Record] | Mapping[str, Record]
Names = Sequence[str] | Mapping[str, str | None]


@dataclass(frozen=True, eq=False, repr=False)
class EstimatesTable:
    """Estimates side by side, as `hetinc.table` returns them. It shows as text, or as HTML in a notebook."""

    _cells: TextTable  # rounded, for every format but CSV
    _unrounded: pd.DataFrame

    def to_text(self) -> str:
        """The table as plain text, in aligned columns."""
        return layouts.text(self._cells)

    def to_markdown(self) -> str:
        """The table in Markdown, with vertical bars between its columns."""
        return layouts.markdown(self._cells)

    def to_latex(self) -> str:
        """The table in LaTeX, in the style of the booktabs package.

        Its first line is a comment that names the packages it needs. Parameters' names become symbols. A
        table that would be too wide for an ordinary article gets smaller type, and then wraps its long cells.
        """
        return layouts.latex(self._cells)

    def to_html(self) -> str:
        """The table as an HTML `<table>` element, which carries its own styles."""
        return render("table.html", table=self._cells)

    def to_csv(self) -> str:
        """The numbers as CSV, without rounding.

        There is a row for each parameter. Each result has four columns: the estimate, its standard error, its
        status, and whether the search converged.
        """
        return escaping.csv(self._unrounded)

    def save(self, path: str | Path) -> Path:
        """Write the table to a file, in the format that the file's ending names.

        Args:
            path: a name that ends in .txt, .md, .tex, .csv or .html. A file of that name is replaced.

        Returns:
            The path that was written.

        Raises:
            InputError: for any other ending, or if the file cannot be written.
        """
        path = user_path(path)
        ending = path.suffix.lower()
        writers = {
            ".txt": self.to_text,
            ".md": self.to_markdown,
            ".tex": self.to_latex,
            ".csv": self.to_csv,
            ".html": self.to_html,
        }
        require_known("ending of a table's file", ending, writers)
        content = writers[ending]().rstrip("\n") + "\n"
        # Unless they are told, browsers and Excel guess at the encoding of anything beyond ASCII.
        if ending == ".html":
            content = '<!doctype html>\n<meta charset="utf-8">\n' + content
        elif ending == ".csv":
            content = escaping.for_excel(content)
        return write_text(path, content)

    __repr__ = to_text
    _repr_html_ = to_html


def table(
    results: Results,
    *,
    names: Names | None = None,
    errors: Literal["sandwich", "bootstrap"] = "sandwich",
    digits: int = 4,
    caption: str = "",
    footer: bool = True,
) -> EstimatesTable:
    """Set the estimates of several fits side by side, as in a paper.

    Each result gets a column, and each parameter a row, with the standard error in parentheses beneath the
    estimate. The parentheses also say if a parameter is fixed, on a bound, weakly determined or not
    identified. The results may come from different models: a cell is empty where one lacks the parameter.

    Headings, labels and the caption are plain text in every format, and are never read as LaTeX or HTML.

    Args:
        results: one result; a list of them, whose columns are headed (1), (2) and so on; or a dict from each
            column's heading to its result.
        names: the parameters to show, in order; by default all. A name such as `v_perm` stands for all its
            years. A dict gives each name a label, or None to keep the name.
        errors: `"sandwich"` for each result's `std_errors`, or `"bootstrap"` for those that
            `hetinc.bootstrap` added to it.
        digits: decimal places, from 0 to 12. A number that would round to zero gets an exponent instead.
        caption: the table's title.
        footer: whether to end with rows on each fit as a whole: the size of its sample, its number of moments
            or log-likelihood, and the p-value of its overidentification test. Rows on convergence and
            warnings are added if any fit has cause for them. Without the footer, the note beneath the table
            still names any fit that did not converge.

    Returns:
        A table that prints as text. It has the methods `to_text`, `to_markdown`, `to_latex`, `to_html` and
        `to_csv`, and `save(path)` writes the format that the file's ending names.

    Raises:
        InputError: if no result has one of the `names`, or one has no bootstrap to take errors from.

    Example:
        >>> panel = hetinc.bpp.simulate_panel(households=1_000, seed=1)
        >>> fits = {"Free": hetinc.bpp.fit(panel), "Restricted": hetinc.bpp.fit(panel, fix={"psi": 0})}
        >>> table = hetinc.table(fits, names=["phi", "psi"], digits=2, footer=False)
        >>> path = table.save("insurance.tex")
    """
    columns = _results_by_heading(results)
    require_known("kind of errors", errors, _NOTE_ON_ERRORS)
    if not isinstance(digits, int) or not 0 <= digits <= MAX_DIGITS:
        raise InputError(f"digits must be a whole number from 0 to {MAX_DIGITS}, not {digits!r}.")
    labels = _row_labels(list(columns.values()), names)
    estimates = {
        heading: _estimates_with_errors(heading, result, errors) for heading, result in columns.items()
    }

    rows: list[Row] = []
    for name, label in labels.items():
        rows.append([label, *(_estimate_cell(frame, name, digits) for frame in estimates.values())])
        rows.append(["", *(_error_cell(frame, name, digits) for frame in estimates.values())])

    note = _NOTE_ON_ERRORS[errors]
    if any((frame["status"].reindex(labels) == WEAK).any() for frame in estimates.values()):
        note += " Weak: the error is only rough."
    not_converged = [one_line(heading) for heading, result in columns.items() if not result.converged]
    if not_converged and not footer:
        note += f" Did not converge: {'; '.join(not_converged)}."

    cells = TextTable(
        head=["", *map(one_line, columns)],
        estimates=rows,
        facts=_footer_rows(list(columns.values())) if footer else [],
        caption=one_line(caption),
        note=note,
    )
    return EstimatesTable(cells, _unrounded_table(columns, estimates, labels))


def _results_by_heading(results: Results) -> dict[str, Record]:
    """The argument `results` of `table`, checked, as a dict from each column's heading to its result."""
    given: dict[str, Any]  # not yet known to be results
    if isinstance(results, Mapping):
        given = {str(heading): result for heading, result in results.items()}
    else:
        listed = results if isinstance(results, list | tuple) else [results]
        given = {f"({number})": result for number, result in enumerate(listed, start=1)}
    if not given or not all(isinstance(result, Record) for result in given.values()):
        raise InputError("A table needs a result, or a list or dict of them. hetinc.load reads a saved one.")
    return given


def _row_labels(results: list[Record], names: Names | None) -> dict[str, str]:
    """The parameters that the table shows, in order, each with the label of its row."""
    series = _names_by_series(results)
    stands_for: dict[str, list[str]] = {}  # each name that a user may ask for, and the parameters it means
    for members in series.values():
        stands_for |= {name: [name] for name in members}
    stands_for |= series

    if names is None:
        names = list(series)
    elif isinstance(names, str):
        names = [names]
    if len(names) == 0:
        raise InputError("A table needs at least one name.")

    labels: dict[str, str] = {}
    for wanted in names:
        require_known("parameter", wanted, stands_for)
        user_label = names[wanted] if isinstance(names, Mapping) else None
        for name in stands_for[wanted]:
            if user_label is None:
                labels[name] = ParameterName(one_line(name))
            else:
                year = name.removeprefix(wanted)  # such as "[1985]", or nothing
                labels[name] = one_line(f"{user_label} {year}")
    return labels


def _names_by_series(results: list[Record]) -> dict[str, list[str]]:
    """All results' parameters, grouped by the part before any bracket, as `v_perm` is for `v_perm[1985]`.

    A series by year is sorted, since its years may come from different results. A scalar is a series of one.
    """
    series: dict[str, list[str]] = {}
    for result in results:
        for name in result.estimates:
            members = series.setdefault(name.partition("[")[0], [])
            if name not in members:
                members.append(name)
    for members in series.values():
        if all(name.partition("[")[2][:4].isdigit() for name in members):
            members.sort()
    return series


def _estimates_with_errors(heading: str, result: Record, errors: str) -> pd.DataFrame:
    """One result's `estimate`, `std_error` and `status` by name, with the chosen kind of standard error."""
    frame = result.to_frame()[["estimate", "std_error", "status"]]
    if errors == "sandwich":
        return frame
    if "bootstrap" not in result.tables:
        raise InputError(f"The result {heading} has no bootstrap. Run hetinc.bootstrap, or --bootstrap N.")
    return frame.assign(std_error=result.tables["bootstrap"]["bootstrap_error"])


def _estimate_cell(estimates: pd.DataFrame, name: str, digits: int) -> str:
    """An estimate as text. It is a dash if it is not identified, and empty if the model has no such name."""
    if name not in estimates.index:
        return ""
    estimate = estimates.at[name, "estimate"]
    return "-" if math.isnan(estimate) else rounded(estimate, digits)


def _error_cell(estimates: pd.DataFrame, name: str, digits: int) -> str:
    """What stands beneath an estimate, such as "(0.086)", "(0.400, weak)" or "(fixed)"."""
    if name not in estimates.index:
        return ""
    error = estimates.at[name, "std_error"]
    status = estimates.at[name, "status"]
    if math.isnan(error):
        return f"({status})"
    if status in (ESTIMATED, DERIVED):
        return f"({rounded(error, digits)})"
    return f"({rounded(error, digits)}, {status})"


def rounded(number: float, digits: int) -> str:
    """A number with `digits` decimals; or with an exponent, if it is huge or would wrongly look like zero."""
    is_rounding_error = abs(number) <= 10.0**-MAX_DIGITS
    would_vanish = round(number, digits) == 0 and not is_rounding_error
    if would_vanish or abs(number) >= _LARGEST_WITHOUT_EXPONENT:
        return f"{number:.1e}"
    return f"{number:z.{digits}f}"


def _footer_rows(results: list[Record]) -> list[Row]:
    """The rows beneath the estimates. A cell is empty where a row does not apply to a result."""
    columns = [_footer_column(result, results) for result in results]
    labels = dict.fromkeys(label for column in columns for label in column)
    return [[label, *(column.get(label, "") for column in columns)] for label in labels]


def _footer_column(result: Record, all_results: list[Record]) -> dict[str, str]:
    """One result's cells in the footer, by label. Some rows appear only if some result needs them."""
    cells = {}
    if len({other.model for other in all_results}) > 1:
        cells["Model"] = one_line(result.model)

    sample_names = dict.fromkeys(name for other in all_results for name in other.run["data"])
    for name in sample_names:
        sample = result.run["data"].get(name)
        for unit in ("households", "rows"):
            label = unit if name == "panel" else f"{name} {unit}"
            cells[one_line(label).capitalize()] = f"{sample[unit]:,}" if sample else ""

    if is_likelihood(result):
        cells["Log-likelihood"] = f"{result.tables['likelihood']['value']['log_likelihood']:.2f}"
    else:
        cells["Moments"] = f"{len(result.moments):,}"
    if test := result.tests.get(TEST_OF_FIT):
        cells["Overidentification, p"] = p_value_text(test.p_value)

    if not all(other.converged for other in all_results):
        cells["Converged"] = "yes" if result.converged else "NO"
    if any(other.warnings for other in all_results):
        cells["Warnings"] = str(len(result.warnings))
    return cells


def p_value_text(p_value: float) -> str:
    """A p-value with three decimals, or "< 0.001"."""
    return "< 0.001" if p_value < 0.001 else f"{p_value:.3f}"


def _unrounded_table(
    results: Mapping[str, Record], estimates: Mapping[str, pd.DataFrame], labels: Mapping[str, str]
) -> pd.DataFrame:
    """The table for CSV: a row for each label, and each result's columns, named after its heading."""
    blocks = []
    for heading, frame in estimates.items():
        block = frame.assign(converged=results[heading].converged).reindex(labels)
        blocks.append(block.add_prefix(f"{heading} "))
    row_labels = pd.Index([str(label) for label in labels.values()], name="name")
    return pd.concat(blocks, axis="columns").set_axis(row_labels)
