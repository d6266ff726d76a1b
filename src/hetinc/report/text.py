"""One result as plain text: what `print(result)` shows, and what `summary.txt` holds.

The HTML report in `page` uses the same sentences and tables, in the same order.

A `Record` is a fit's plain numbers, and its `run["data"]` describes each sample. An estimate's *status* says
whether it is, for example, estimated, fixed, on a bound, or derived from other estimates.
"""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from hetinc.messages import with_code
from hetinc.report.escaping import has_row_labels
from hetinc.results.record import DERIVED, ESTIMATED, FIXED, Record
from hetinc.results.uncertainty import TEST_LEVEL, TEST_OF_FIT, ChiSquared

WIDTH = 100  # characters, at which sentences are wrapped
# A table with more characters in a line, or more rows, than these is only named.
_MAX_TABLE_WIDTH = 130
_MAX_TABLE_ROWS = 150
_MAX_HEADLINE_ROWS = 10
# Programs know this table and its column by their keys, which cannot change. Readers get the field's words.
_DISPLAYED_TITLES = {"slopes of welfare": "gradient of welfare"}
_DISPLAYED_COLUMNS = {"slope": "derivative"}
_TABLES_FOR_FILES_ONLY = ("replications", "simulated objectives")  # a row for each random draw


class SplitEstimates(NamedTuple):
    """A result's estimates in two tables, each with standard errors, 95% intervals and statuses.

    Attributes:
        headline: the few estimates that answer the model's question, with the `meaning` of each.
        others: all the rest.
    """

    headline: pd.DataFrame
    others: pd.DataFrame


def summary(result: Record, *, examples: bool = False) -> str:
    """The whole result as text, with the answer first.

    In order: the model and the sample, the headline estimates, the test of fit, warnings, notes, the other
    estimates and tests, how the sample was selected, and the result's tables.

    Args:
        result: a fit, new or loaded.
        examples: whether a warning also shows its example from the data, such as a household's id. That is
            for a terminal, and never for a file.
    """
    estimates = split_estimates(result)
    opening = [f"{result.model}: {search_outcome(result)}"]
    for name, sample in result.run["data"].items():
        opening.append(f"{name.capitalize()}: {sample_size(sample)}")
    sections = ["\n".join(opening), _headline_text(estimates.headline), "\n".join(goodness_of_fit(result))]

    if result.warnings:
        warnings = [with_code(warning, example=examples) for warning in result.warnings]
        sections.append(_bulleted(f"WARNINGS ({len(warnings)})", warnings))
    else:
        sections.append("No warnings.")
    if result.notes:
        sections.append(_bulleted("Notes", result.notes))
    if len(estimates.others):
        sections.append(f"Other estimates\n{_table_text(estimates.others)}")
    if tests := other_tests(result):
        sections.append("\n".join(_test_text(title, test) for title, test in tests.items()))
    return "\n\n".join([*sections, *_selection_sections(result), *_table_sections(result)])


def search_outcome(result: Record) -> str:
    """How the search ended, as in "converged after 8 steps; 325 moments, objective 317.358"."""
    status = "converged" if result.converged else "DID NOT CONVERGE"
    if is_likelihood(result):
        method = "by likelihood"
    else:
        method = f"{len(result.moments):,} moments, objective {result.objective:.6g}"
    return f"{status} after {result.steps} steps; {method}"


def is_likelihood(result: Record) -> bool:
    """Whether the fit maximised a likelihood, as opposed to matching moments."""
    return "likelihood" in result.tables


def sample_size(sample: Mapping[str, Any]) -> str:
    """One sample of `result.run["data"]` in words, as in "1,200 rows, 150 households, from panel.csv"."""
    size = f"{sample['rows']:,} rows, {sample['households']:,} households"
    return f"{size}, from {sample['source']}" if sample.get("source") else size


def goodness_of_fit(result: Record) -> list[str]:
    """Sentences on how well the model fits: any log-likelihood, and the overidentification test."""
    lines = []
    if is_likelihood(result):
        log_likelihood, aic, bic = result.tables["likelihood"]["value"][["log_likelihood", "AIC", "BIC"]]
        lines.append(f"Log-likelihood {log_likelihood:.2f}; AIC {aic:.1f}, BIC {bic:.1f}.")
    test = result.tests.get(TEST_OF_FIT)
    if test is None:
        lines.append("No overidentification test of fit: see the notes.")
    else:
        decision = "is rejected" if test.p_value < TEST_LEVEL else "is not rejected"
        lines.append(f"{_test_text(TEST_OF_FIT, test)}. The model {decision} at {TEST_LEVEL:.0%}.")
    return lines


def other_tests(result: Record) -> dict[str, ChiSquared]:
    """The result's tests by title, except the one that `goodness_of_fit` reports."""
    return {title: test for title, test in result.tests.items() if title != TEST_OF_FIT}


def split_estimates(result: Record) -> SplitEstimates:
    """Divide a result's estimates into the headline and the others. An ordinary status is left blank.

    The model chooses its headline. If it chose none, the headline is the first few parameters that are
    neither fixed nor one of a series such as `v_perm[1985]`; failing those, the first few of any kind.
    """
    frame = result.to_frame().rename(columns={"lower": "95% from", "upper": "to"})
    frame = frame.replace({"status": {ESTIMATED: ""}})
    free_scalars = [name for name in frame.index if "[" not in name and result.status[name] != FIXED]
    candidates = list(result.headline) or free_scalars or list(frame.index)
    names = candidates[:_MAX_HEADLINE_ROWS]
    headline = frame.loc[names].replace({"status": {DERIVED: ""}})
    meanings = [result.headline.get(name, "") for name in names]
    return SplitEstimates(headline.assign(meaning=meanings), frame.drop(index=names))


def tables_for_reading(result: Record, max_rows: int) -> dict[str, pd.DataFrame]:
    """The result's tables that are meant to be read and have at most `max_rows`, by the title to show.

    The others are only written to files.
    """
    tables = {}
    for title, table in result.tables.items():
        if not 0 < len(table) <= max_rows or title in _TABLES_FOR_FILES_ONLY:
            continue
        if title in _DISPLAYED_TITLES:
            table = table.rename(columns=_DISPLAYED_COLUMNS)
        tables[_DISPLAYED_TITLES.get(title, title)] = _with_whole_numbers(table)
    return tables


def sentence(title: str) -> str:
    """`title` with a capital first letter. Unlike `str.capitalize`, this leaves the other letters alone."""
    return title[:1].upper() + title[1:]


def _selection_sections(result: Record) -> list[str]:
    """For each sample that rules were applied to, a table of the rows that each rule dropped."""
    sections = []
    for name, sample in result.run["data"].items():
        selection = pd.DataFrame(sample["selection"])
        if len(selection) > 1:  # the first row is the initial sample
            sections.append(f"How the {name} was selected\n{_table_text(selection.set_index('step'))}")
    return sections


def _table_sections(result: Record) -> list[str]:
    """Each table that fits on a screen, and then a sentence that names the others."""
    printed = {}
    for title, table in tables_for_reading(result, _MAX_TABLE_ROWS).items():
        text = _table_text(table)
        if max(map(len, text.splitlines())) <= _MAX_TABLE_WIDTH:
            printed[title] = text
    sections = [f"{sentence(title)}\n{text}" for title, text in printed.items()]

    left_out = [title for title in result.tables if _DISPLAYED_TITLES.get(title, title) not in printed]
    if left_out:
        sections.append(
            textwrap.fill(f"More tables, in result.tables or --out: {'; '.join(left_out)}.", WIDTH)
        )
    return sections


def _with_whole_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """A table whose only column is `value` as text, with no decimals on whole numbers; any other as it is.

    Such a column may mix counts and ages with estimates.
    """
    if list(table) != ["value"] or not pd.api.types.is_float_dtype(table["value"]):
        return table
    return table.map(lambda x: f"{x:,.0f}" if x % 1 == 0 else f"{x:z.4f}", na_action="ignore")


def _test_text(title: str, test: ChiSquared) -> str:
    """A test in one line, as in "Test, overidentification: chi2(40) = 44.97, p = 0.272"."""
    return f"Test, {title}: chi2({test.degrees}) = {test.statistic:.2f}, {test.p_text}"


def _bulleted(title: str, sentences: Sequence[str]) -> str:
    """A title, and beneath it each sentence after a dash, wrapped to `WIDTH`."""
    items = [
        textwrap.fill(text, WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)
        for text in sentences
    ]
    return "\n".join([title, *items])


def _headline_text(headline: pd.DataFrame) -> str:
    """The headline estimates as a table. Each one's meaning comes last, aligned to the left as prose is."""
    numbers = headline.drop(columns="meaning")
    if (numbers["status"] == "").all():
        numbers = numbers.drop(columns="status")
    heading, *rows = _table_text(numbers).splitlines()
    width = max(map(len, [heading, *rows]))
    lines = [heading]
    for row, meaning in zip(rows, headline["meaning"], strict=False):
        lines.append(f"{row:{width}}  {meaning}".rstrip())
    return "\n".join(lines)


def _table_text(table: pd.DataFrame) -> str:
    """A table in aligned columns, with four decimals, and a dash for a missing value."""
    text = table.to_string(
        float_format="{:z.4f}".format, na_rep="-", index=has_row_labels(table), index_names=False
    )
    return "\n".join(line.rstrip() for line in text.splitlines())
