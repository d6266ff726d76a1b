"""A result as plain text."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from hetinc.messages import with_code
from hetinc.report.escaping import is_labelled
from hetinc.results.record import FIXED, Record
from hetinc.results.uncertainty import TEST_LEVEL, TEST_OF_FIT, ChiSquared

WIDTH, WIDEST_TABLE, LONGEST_TABLE = 100, 130, 150
_MOST_HEADLINES = 10
# Programs know these by their keys, and readers by the field's words.
_TITLES, _COLUMNS = {"slopes of welfare": "gradient of welfare"}, {"slope": "derivative"}
_WRITTEN_ONLY = ("replications", "simulated objectives")


def summary(result: Record, *, examples: bool = False) -> str:
    """The answer first: what was fitted to what, the headline figures, the fit, and the warnings.

    The warnings' `examples` from the data are for a terminal, and never for a file.
    """
    warnings = [with_code(warning, example=examples) for warning in result.warnings]
    lead, others = estimates(result)
    samples = [f"{name.capitalize()}: {sample_size(sample)}" for name, sample in result.run["data"].items()]
    sections = [
        "\n".join([f"{result.model}: {outcome(result)}", *samples]),
        _with_meanings(lead),
        "\n".join(fit_of(result)),
        _bullets(f"WARNINGS ({len(warnings)})", warnings) or "No warnings.",
        _bullets("Notes", result.notes),
        f"Other estimates\n{_text(others)}" if len(others) else "",
        "\n".join(_test(title, test) for title, test in result.tests.items() if title != TEST_OF_FIT),
    ]
    for name, sample in result.run["data"].items():
        if len(selection := pd.DataFrame(sample["selection"])) > 1:
            sections.append(f"How the {name} was selected\n{_text(selection.set_index('step'))}")
    tables = {title: _text(table) for title, table in shown_tables(result, LONGEST_TABLE).items()}
    printed = [title for title, text in tables.items() if max(map(len, text.splitlines())) <= WIDEST_TABLE]
    sections += [f"{sentence(title)}\n{tables[title]}" for title in printed]
    if unprinted := [title for title in result.tables if _TITLES.get(title, title) not in printed]:
        sections.append(
            textwrap.fill(f"More tables, in result.tables or --out: {'; '.join(unprinted)}.", WIDTH)
        )
    return "\n\n".join(section for section in sections if section)


def outcome(result: Record) -> str:
    verdict = "converged" if result.converged else "DID NOT CONVERGE"
    fit = f"{len(result.moments):,} moments, objective {result.objective:.6g}"
    return f"{verdict} after {result.steps} steps; {'by likelihood' if is_likelihood(result) else fit}"


def is_likelihood(result: Record) -> bool:
    return "likelihood" in result.tables


def sample_size(sample: Mapping[str, Any]) -> str:
    source = f", from {sample['source']}" if sample.get("source") else ""
    return f"{sample['rows']:,} rows, {sample['households']:,} households{source}"


def fit_of(result: Record) -> list[str]:
    """How well the model fits, in a sentence or two."""
    lines = []
    if is_likelihood(result):
        value, aic, bic = result.tables["likelihood"]["value"][["log_likelihood", "AIC", "BIC"]]
        lines.append(f"Log-likelihood {value:.2f}; AIC {aic:.1f}, BIC {bic:.1f}.")
    if test := result.tests.get(TEST_OF_FIT):
        verdict = "is rejected" if test.p_value < TEST_LEVEL else "is not rejected"
        return [*lines, f"{_test(TEST_OF_FIT, test)}. The model {verdict} at {TEST_LEVEL:.0%}."]
    return [*lines, "No overidentification test of fit: see the notes."]


def estimates(result: Record) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The headline figures, with their meanings, and the others. With no headline, the first few lead."""
    frame = result.to_frame().rename(columns={"lower": "95% from", "upper": "to"})
    frame = frame.replace({"status": {"estimated": ""}})
    scalars = [name for name in frame.index if "[" not in name and result.status[name] != FIXED]
    names = (list(result.headline) or scalars or list(frame.index))[:_MOST_HEADLINES]
    lead = frame.loc[names].replace({"status": {"derived": ""}})
    return lead.assign(meaning=[result.headline.get(name, "") for name in names]), frame.drop(index=names)


def shown_tables(result: Record, longest: int) -> dict[str, pd.DataFrame]:
    """The tables that are meant for reading. The others are only written to files."""
    return {
        _TITLES.get(title, title): _with_counts(table.rename(columns=_COLUMNS) if title in _TITLES else table)
        for title, table in result.tables.items()
        if 0 < len(table) <= longest and title not in _WRITTEN_ONLY
    }


def _with_counts(table: pd.DataFrame) -> pd.DataFrame:
    """A lone column of values may mix counts and ages with estimates."""
    if list(table) != ["value"] or not pd.api.types.is_float_dtype(table["value"]):
        return table
    return table.map(lambda x: f"{x:,.0f}" if x % 1 == 0 else f"{x:z.4f}", na_action="ignore")


def sentence(title: str) -> str:
    return title[:1].upper() + title[1:]


def _test(title: str, test: ChiSquared) -> str:
    return f"Test, {title}: chi2({test.degrees}) = {test.statistic:.2f}, {test.p_text}"


def _bullets(title: str, sentences: Sequence[str]) -> str:
    items = [
        textwrap.fill(text, WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)
        for text in sentences
    ]
    return "\n".join([title, *items]) if items else ""


def _with_meanings(lead: pd.DataFrame) -> str:
    """The meanings go last and to the left, as prose does."""
    numbers = lead.drop(columns=["meaning", *["status"] * (lead["status"] == "").all().item()])
    lines = _text(numbers).splitlines()
    width = max(map(len, lines))
    rows = zip(lines[1:], lead["meaning"], strict=False)
    return "\n".join([lines[0], *(f"{line:{width}}  {meaning}".rstrip() for line, meaning in rows)])


def _text(table: pd.DataFrame) -> str:
    text = table.to_string(
        float_format="{:z.4f}".format, na_rep="-", index=is_labelled(table), index_names=False
    )
    return "\n".join(line.rstrip() for line in text.splitlines())
