"""One result as HTML: the whole report as a self-contained page, or its first part for a notebook.

This module prepares the sentences and the tables' cells. The files in `templates` arrange them.

A `Record` is a fit's plain numbers. Its `run` says how the fit was made: `run["data"]` describes each sample,
and `run["specification"]` holds the options. The *headline* is the few estimates that answer the model's
question.
"""

import base64
import json
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from hetinc.messages import UNCODED
from hetinc.report import text
from hetinc.report.escaping import has_row_labels, index_as_columns
from hetinc.report.tables import p_value_text, rounded
from hetinc.report.templating import render
from hetinc.results import record
from hetinc.results.record import Record

_MAX_TABLE_ROWS = 1_000  # a longer table is only written to its CSV file
# A table with more rows than these is folded away until the reader clicks on its title.
_MAX_OPEN_TABLE_ROWS = 30
_MAX_OPEN_ESTIMATES = 60
_DIGITS = 4
_DISPLAYED_HEADINGS = {"std_error": "std. error"}
_SELECTION_HEADINGS = {"dropped": "rows dropped", "remaining": "rows remaining"}
# These get thousands separators, which years must not.
_COUNT_COLUMNS = ("count", "households", *_SELECTION_HEADINGS.values())
_STATUS_MEANINGS = {
    record.WEAK: "the data say little about it, or a bound is near, so its interval is only rough",
    record.ON_BOUND: "the search ended on a limit of its range, so it has no ordinary standard error",
    record.NOT_IDENTIFIED: "the data do not determine it",
    record.FIXED: "held at this value, and not estimated",
    record.TIED: "set by another parameter",
    record.INTERPOLATED: "filled in between its neighbours, for lack of data",
    record.DERIVED: "computed from the estimated parameters",
}


class _Cells(NamedTuple):
    """A table as text, for the macro `table` in `parts.html`.

    Attributes:
        head: each column's heading.
        numeric: whether each column holds numbers, which are aligned to the right.
        rows: the cells of each row.
    """

    head: list[str]
    numeric: list[bool]
    rows: list[tuple[str, ...]]


def notebook_html(result: Record) -> str:
    """The HTML that a notebook shows for a result: its estimates, tests, warnings and notes."""
    return render("findings.html", **_findings(result))


def report_html(result: Record, pictures: Mapping[str, bytes]) -> str:
    """The whole report, as a page that needs no other file.

    After what `notebook_html` shows come the sample's selection, figures, tables, and how to repeat the run.

    Args:
        result: a fit, new or loaded.
        pictures: the contents of each figure's PNG file, by title.
    """
    samples = {}
    for name, sample in result.run["data"].items():
        selection = pd.DataFrame(sample["selection"]).rename(columns=_SELECTION_HEADINGS)
        samples[name] = {**sample, "selection": _cells(selection)}
    options = dict(result.run["specification"])
    specification_file = options.pop("toml", None)
    options.pop("seed", None)  # it is shown from `result.run`, which always has it
    set_options = {name: value for name, value in options.items() if value is not None}
    return render(
        "report.html",
        **_findings(result),
        samples=samples,
        pictures={text.sentence(title): base64.b64encode(png).decode() for title, png in pictures.items()},
        tables={text.sentence(title): _cells(table) for title, table in _tables(result).items()},
        explanations={text.sentence(title): words for title, words in _explanations(result).items()},
        max_open_rows=_MAX_OPEN_TABLE_ROWS,
        specification_file=specification_file,
        options={name: json.dumps(value, ensure_ascii=False) for name, value in set_options.items()},
        unset_options=[name for name in options if name not in set_options],
    )


def _findings(result: Record) -> dict[str, object]:
    """The values for the template `findings.html`."""
    estimates = text.split_estimates(result)
    statuses_shown = {*estimates.headline["status"], *estimates.others["status"]}
    return {
        "result": result,
        "outcome": text.sentence(text.search_outcome(result)),
        "sample_sizes": {name: text.sample_size(sample) for name, sample in result.run["data"].items()},
        "headline": _cells(_without_blank_columns(estimates.headline)),
        "goodness_of_fit": text.goodness_of_fit(result),
        "uncoded": UNCODED,
        "other_estimates": _cells(_without_blank_columns(estimates.others)),
        "status_meanings": {
            status: meaning for status, meaning in _STATUS_MEANINGS.items() if status in statuses_shown
        },
        "other_tests": _tests_cells(result),
        "max_open_estimates": _MAX_OPEN_ESTIMATES,
    }


def _tests_cells(result: Record) -> _Cells:
    """A table of the tests other than the test of fit."""
    rows: list[tuple[str, ...]] = [
        (title, f"{test.statistic:.2f}", str(test.degrees), p_value_text(test.p_value))
        for title, test in text.other_tests(result).items()
    ]
    return _Cells(["test", "chi-squared", "degrees of freedom", "p-value"], [False, True, True, True], rows)


def _tables(result: Record) -> dict[str, pd.DataFrame]:
    """The tables that the report shows, by title. The moments come last."""
    tables = text.tables_for_reading(result, _MAX_TABLE_ROWS)
    for name in result.estimates:  # the rows of a test of each value of a parameter are those values
        title = record.INVERTED_TEST_TITLE.format(name)
        if title in tables:
            tables[title] = tables[title].rename_axis(name)
    if 0 < len(result.moments) <= _MAX_TABLE_ROWS:
        tables["moments"] = result.moments
    return tables


def _explanations(result: Record) -> dict[str, str]:
    """A sentence or two on the tables that any model may have and that need explaining, by title."""
    explanations = {
        "moments": "Each moment in the data, with its standard error, and in the model at the estimates."
    }
    for name in result.estimates:
        explanations[record.INVERTED_TEST_TITLE.format(name)] = (
            f"z tests whether {name} could have each value. Its 95% interval holds the values at which z is "
            "between -1.96 and 1.96."
        )
    return explanations


def _without_blank_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The table without any column, such as `status`, whose cells are all empty."""
    return frame.loc[:, (frame != "").any()]


def _cells(frame: pd.DataFrame) -> _Cells:
    """A table's cells as text, with its index first if that labels the rows."""
    columns = [column for _, column in index_as_columns(frame).items()]
    texts = [_formatted(column) for column in columns]
    if has_row_labels(frame) and frame.index.nlevels > 1:
        texts[0] = _without_repeats(texts[0])  # the first level of the index heads a group of rows
    return _Cells(
        head=[_DISPLAYED_HEADINGS.get(str(column.name), str(column.name)) for column in columns],
        # `text.tables_for_reading` may already have turned a column called "value" into text.
        numeric=[pd.api.types.is_numeric_dtype(column) or column.name == "value" for column in columns],
        rows=list(zip(*texts, strict=True)),
    )


def _formatted(column: pd.Series) -> list[str]:
    """One column's cells as text, with a dash for a missing value."""
    is_float = pd.api.types.is_float_dtype(column)
    # Labels such as years arrive as floats if some rows have none.
    is_whole_with_gaps = is_float and column.hasnans and (column.dropna() % 1 == 0).all()

    def as_text(cell: float) -> str:
        if pd.isna(cell):
            return "-"
        if pd.api.types.is_bool_dtype(column):
            return "yes" if cell else "no"
        if column.name in _COUNT_COLUMNS and pd.api.types.is_integer_dtype(column):
            return f"{cell:,}"
        if not is_float:
            return str(cell)
        if is_whole_with_gaps:
            return f"{cell:.0f}"
        if column.name == "std_error":  # a small one must not be shown as zero
            return rounded(cell, _DIGITS)
        return f"{cell:z.{_DIGITS}f}"

    return [as_text(cell) for cell in column]


def _without_repeats(cells: list[str]) -> list[str]:
    """The cells, with a blank in place of each that is the same as the one above it."""
    cells_above = [None, *cells]
    return ["" if cell == above else cell for cell, above in zip(cells, cells_above, strict=False)]
