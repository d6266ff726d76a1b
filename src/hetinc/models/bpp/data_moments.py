"""BPP's data moments as a `MomentTable`, which can be saved and then fitted without the panel.

`measure` makes the table from a panel, for any of the methods. `growth_moments_in` reads a table back for
BPP's own estimator, whether hetinc measured it or a user labelled it elsewhere.

In a moment's name, dy and dc are the growth of residual log income and consumption. A table's `model` is None
if it was measured outside hetinc.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hetinc.data.panel import Panel
from hetinc.errors import InputError, require_known
from hetinc.estimation.moments.cells import require_few_moments
from hetinc.estimation.moments.external_labels import (
    correlation_warnings,
    relabelled,
    require_few_years,
    whole_numbers,
)
from hetinc.estimation.moments.tables import MomentTable
from hetinc.models.bpp import commault, crawley_kuchler, data, presets
from hetinc.models.bpp.data import GrowthMoments

# A moment's name, such as "var(dy)", "cov(dc, dy)" or "cov(dc[t], dy[t+1])". Dates in brackets and any text
# that follows are ignored, since the columns `year` and `lead` date a moment.
_MOMENT_NAME = re.compile(
    r"(?:var\((?P<only>d[yc])(?:\[t\])?"
    r"|cov\((?P<first>d[yc])(?:\[t\])?, ?(?P<second>d[yc])(?:\[t[-+\d]*\])?)\).*"
)
_SPAN_OF_LONE_YEAR = 99  # an arbitrary span for a table with one year, which has no spacing to go by


def measure(
    panel: Panel,
    *,
    method: str | None = None,
    preset: str | None = None,
    first_stage: str | None = None,
    ma: int | None = None,
    spans: Sequence[int] | None = None,
) -> MomentTable:
    """Measure in a panel the moments that `method` fits. The options are those of `bpp.fit`.

    Returns:
        The moments, with the options that shaped them and the prepared panel. For BPP's own estimator, the
        table's `design` holds the `(from, to)` years of each growth rate of income and of consumption.
    """
    panel = data.prepare(panel, first_stage)
    design = {}
    options: dict = {"method": method, "first_stage": first_stage}
    if method == "crawley-kuchler":
        options["spans"] = list(spans or crawley_kuchler.SPANS)
        moments = crawley_kuchler.measure(panel, options["spans"])
    elif method == "commault":
        moments, options["ma"] = commault.measure(panel, ma)
    else:
        if preset is not None:
            require_known("preset", preset, presets.PRESETS)
        growth = data.measure(panel, annual_only=preset is not None)
        options |= {"method": "minimum-distance", "preset": preset, "ma": ma}
        moments = growth.moments
        design = {"income": growth.income, "consumption": growth.consumption}
    return MomentTable(moments, "bpp", design, options, {"panel": panel})


def growth_moments_in(table: MomentTable) -> GrowthMoments:
    """Read the covariances of growth in a table, with the years that each growth rate covers."""
    if table.model is None:
        return _from_external_table(table)
    income = [(start, end) for start, end in table.design["income"]]
    consumption = [(start, end) for start, end in table.design["consumption"]]
    return GrowthMoments(income, consumption, table.moments)


def _from_external_table(table: MomentTable) -> GrowthMoments:
    """Put a table that was labelled elsewhere into the model's order, with NaN for covariances it lacks.

    A row is the covariance of one growth rate that ends in `year` with another that ends in `year + lead`.
    """
    labels = table.moments.labels
    year = whole_numbers(labels, ["year"])
    lead = whole_numbers(labels, ["lead"], 0)
    # These two have shape (2, rows): the variable and the end year of each of a row's two growth rates.
    row_variables = np.array([_variables_in(str(name)) for name in labels["moment"]]).T
    row_years = np.array([year, year + lead])
    if (lead[labels["moment"].str.startswith("var")] != 0).any():
        raise InputError("A variance has a lead of 0. Write cov(dy, dy) or cov(dc, dc) for any other.")
    if {*row_variables.ravel()} != {"dy", "dc"}:
        raise InputError("BPP needs moments of both dy and dc. For income alone, fit income-process.")

    all_years = np.unique(row_years)
    span_in_year = _span_in_each_year(labels, year, all_years)
    income_years = np.unique(row_years[row_variables == "dy"])
    consumption_years = np.unique(row_years[row_variables == "dc"])
    # The model has a moment for every pair of growth rates, whether or not the table gives it.
    size = len(income_years) + len(consumption_years)
    require_few_moments(size * (size + 1) // 2)
    require_few_years(np.r_[all_years, [end - span for end, span in span_in_year.items()]])

    # Number the growth rates with income first, and find each row's place in their covariance matrix.
    variable = np.repeat(["dy", "dc"], [len(income_years), len(consumption_years)])
    end_year = np.r_[income_years, consumption_years]
    position = np.where(
        row_variables == "dy",
        income_years.searchsorted(row_years),
        len(income_years) + consumption_years.searchsorted(row_years),
    )
    low, high = np.sort(position, axis=0)
    row_labels = data.moment_labels(variable, end_year, low, high)
    warnings = correlation_warnings(table.moments.values, low, high, row_labels["moment"].to_numpy())
    given = relabelled(table.moments, row_labels, read=["moment", "year", "lead", "span"], warnings=warnings)

    # For each of the model's moments, find the row that gives it, or -1.
    first, second = np.triu_indices(size)
    row = pd.Index(low * size + high).get_indexer(pd.Index(first * size + second))
    is_given = row >= 0
    moments = replace(
        given,
        labels=data.moment_labels(variable, end_year, first, second),
        values=np.where(is_given, given.values[row], np.nan),
        covariance=given.covariance[np.ix_(row, row)] * np.outer(is_given, is_given),
        counts=None if given.counts is None else given.counts[row] * is_given,
    )
    income = [(end - span_in_year[end], end) for end in income_years.tolist()]
    consumption = [(end - span_in_year[end], end) for end in consumption_years.tolist()]
    return GrowthMoments(income, consumption, moments)


def _span_in_each_year(labels: pd.DataFrame, year: np.ndarray, all_years: np.ndarray) -> dict[int, int]:
    """Map each of `all_years` to the length of the growth that ends in it.

    The column `span` gives that length for each row's `year`. For other years, or with no such column, it is
    the shortest gap between the table's years.
    """
    spacings = np.unique(np.diff(all_years))
    if len(spacings) > 1 and "span" not in labels:
        raise InputError(
            "The years are unevenly spaced, so the moments need a column 'span' for their growth."
        )
    spans = dict.fromkeys(all_years.tolist(), int(spacings.min(initial=_SPAN_OF_LONE_YEAR)))
    if "span" in labels:
        spans |= dict(zip(year.tolist(), whole_numbers(labels, ["span"]).tolist(), strict=True))
    if min(spans.values()) < 1:
        raise InputError("Growth must span a year or more.")
    return spans


def _variables_in(name: str) -> tuple[str, str]:
    """Return the two variables in a moment's name: `("dy", "dy")` for `var(dy)`."""
    match = _MOMENT_NAME.fullmatch(name.strip())
    if match is None:
        raise InputError(
            "BPP needs a column 'moment' with var(dy), var(dc), cov(dy, dy), cov(dc, dc) or cov(dc, dy), "
            f"not {name!r}. For growth over several years, see the method crawley-kuchler."
        )
    if match["only"]:
        return match["only"], match["only"]
    return match["first"], match["second"]
