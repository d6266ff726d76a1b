"""A result as plain text."""

import textwrap
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from hetinc.estimation.result import Result

WIDTH, LONGEST_TABLE = 100, 150
_WRITTEN_ONLY = ("replications",)


def summary(result: "Result") -> str:
    outcome = "converged" if result.converged else "DID NOT CONVERGE"
    fit = f"{len(result.moments):,} moments, objective {result.objective:.6g}"
    sections = [f"{result.model}: {outcome} after {result.steps} steps; {fit}"]
    for name, sample in result.run["data"].items():
        head = f"{name.capitalize()}: {sample['rows']:,} rows, {sample['households']:,} households"
        selection = pd.DataFrame(sample["selection"]).set_index("step")
        sections.append(head if len(selection) == 1 else f"{head}\n{_text(selection)}")
    estimates = result.to_frame().rename(columns={"lower": "95% from", "upper": "to"})
    sections.append(_text(estimates.replace({"status": {"estimated": ""}})))
    tests = [
        f"Test, {title}: chi2({test.degrees}) = {test.statistic:.2f}, p = {test.p_value:.3f}"
        for title, test in result.tests.items()
    ]
    sections.append("\n".join(tests))
    sections += [
        f"{title[:1].upper()}{title[1:]}\n{_text(table)}"
        for title, table in result.tables.items()
        if len(table) <= LONGEST_TABLE and title not in _WRITTEN_ONLY
    ]
    for title, sentences in (("Notes", result.notes), ("WARNINGS", result.warnings)):
        items = [
            textwrap.fill(text, WIDTH, initial_indent="- ", subsequent_indent="  ") for text in sentences
        ]
        sections.append("\n".join([title, *items]) if items else "")
    return "\n\n".join(section for section in sections if section)


def _text(table: pd.DataFrame) -> str:
    text = table.to_string(float_format="{:.4f}".format, na_rep="-", index_names=False)
    return "\n".join(line.rstrip() for line in text.splitlines())
