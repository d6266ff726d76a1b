"""A result as plain text."""

import textwrap

import pandas as pd

from hetinc.report.escaping import is_labelled
from hetinc.results.record import Record

WIDTH, WIDEST_TABLE, LONGEST_TABLE = 100, 130, 150
_WRITTEN_ONLY = ("replications", "simulated objectives")


def summary(result: Record) -> str:
    sections = [f"{result.model}: {outcome(result)}"]
    for name, sample in result.run["data"].items():
        head = f"{name.capitalize()}: {sample['rows']:,} rows, {sample['households']:,} households"
        selection = pd.DataFrame(sample["selection"]).set_index("step")
        sections.append(head if len(selection) == 1 else f"{head}\n{_text(selection)}")
    sections.append(_text(estimates(result)))
    tests = [
        f"Test, {title}: chi2({test.degrees}) = {test.statistic:.2f}, p = {test.p_value:.3f}"
        for title, test in result.tests.items()
    ]
    sections.append("\n".join(tests))
    tables = {title: _text(table) for title, table in shown_tables(result, LONGEST_TABLE).items()}
    printed = [title for title, text in tables.items() if max(map(len, text.splitlines())) <= WIDEST_TABLE]
    sections += [f"{sentence(title)}\n{tables[title]}" for title in printed]
    if others := [title for title in result.tables if title not in printed]:
        sections.append(textwrap.fill(f"More tables, in result.tables or --out: {'; '.join(others)}.", WIDTH))
    for title, sentences in (("Notes", result.notes), ("WARNINGS", result.warnings)):
        items = [
            textwrap.fill(text, WIDTH, initial_indent="- ", subsequent_indent="  ") for text in sentences
        ]
        sections.append("\n".join([title, *items]) if items else "")
    return "\n\n".join(section for section in sections if section)


def outcome(result: Record) -> str:
    verdict = "converged" if result.converged else "DID NOT CONVERGE"
    fit = f"{len(result.moments):,} moments, objective {result.objective:.6g}"
    return f"{verdict} after {result.steps} steps; {fit}"


def estimates(result: Record) -> pd.DataFrame:
    frame = result.to_frame().rename(columns={"lower": "95% from", "upper": "to"})
    return frame.replace({"status": {"estimated": ""}})


def shown_tables(result: Record, longest: int) -> dict[str, pd.DataFrame]:
    """The tables that are meant for reading. The others are only written to files."""
    return {
        title: table
        for title, table in result.tables.items()
        if 0 < len(table) <= longest and title not in _WRITTEN_ONLY
    }


def sentence(title: str) -> str:
    return title[:1].upper() + title[1:]


def _text(table: pd.DataFrame) -> str:
    text = table.to_string(
        float_format="{:z.4f}".format, na_rep="-", index=is_labelled(table), index_names=False
    )
    return "\n".join(line.rstrip() for line in text.splitlines())
