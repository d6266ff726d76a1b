"""A result as HTML: one self-contained page, or its first part for a notebook."""

import base64
import json
from collections.abc import Mapping
from typing import Any

import pandas as pd

from hetinc.report import text
from hetinc.report.escaping import with_labels
from hetinc.report.templating import render
from hetinc.results.record import Record

LONGEST_TABLE, LONGEST_OPEN_TABLE = 1_000, 30


def fragment(result: Record) -> str:
    """The answer, in the order of `text.summary`, and then the other estimates and tests."""
    return render("findings.html", **_findings(result))


def page(result: Record, pictures: Mapping[str, bytes]) -> str:
    """The whole report, with `pictures`, PNGs by title, inside it."""
    options = dict(result.run["specification"])
    toml = options.pop("toml", None)
    tables = {**text.shown_tables(result, LONGEST_TABLE), "moments": result.moments}
    return render(
        "report.html",
        **_findings(result),
        samples={
            name: {**sample, "selection": _cells(pd.DataFrame(sample["selection"]))}
            for name, sample in result.run["data"].items()
        },
        pictures={text.sentence(title): base64.b64encode(png).decode() for title, png in pictures.items()},
        tables={
            text.sentence(title): _cells(table)
            for title, table in tables.items()
            if 0 < len(table) <= LONGEST_TABLE
        },
        toml=toml,
        options={name: json.dumps(value, ensure_ascii=False) for name, value in options.items()},
    )


def _findings(result: Record) -> dict[str, Any]:
    lead, others = text.estimates(result)
    tests = pd.DataFrame(
        [
            (title, test.statistic, test.degrees, test.p_value)
            for title, test in result.tests.items()
            if title != text.TEST_OF_FIT
        ],
        columns=["test", "chi-squared", "degrees of freedom", "p"],
    )
    return {
        "result": result,
        "outcome": text.sentence(text.outcome(result)),
        "sizes": {name: text.sample_size(sample) for name, sample in result.run["data"].items()},
        "headline": _cells(lead.loc[:, (lead != "").any()]),
        "fit": text.fit_of(result),
        "estimates": _cells(others),
        "longest_open": LONGEST_OPEN_TABLE,
        "tests": _cells(tests),
    }


def _cells(frame: pd.DataFrame) -> dict[str, Any]:
    flat = with_labels(frame)
    columns = [column for _, column in flat.items()]
    return {
        "head": list(flat),
        "numeric": [pd.api.types.is_numeric_dtype(column) or column.name == "value" for column in columns],
        "rows": list(zip(*map(_formatted, columns), strict=True)),
    }


def _formatted(column: pd.Series) -> list[str]:
    """Labels such as years arrive as floats when some moments have none."""
    floats = pd.api.types.is_float_dtype(column)
    labels = floats and column.hasnans and (column.dropna() % 1 == 0).all()
    pattern = "{:.0f}" if labels else "{:z.4f}" if floats else "{}"
    return ["-" if pd.isna(cell) else pattern.format(cell) for cell in column]
