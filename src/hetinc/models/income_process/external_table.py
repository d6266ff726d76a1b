"""Reading a table of autocovariances that was measured outside hetinc.

Such a table has a row for each pair of ages. This module works out from its columns what each row is, and
builds the `LagStructure` that `data_moments.py` records when it measures a panel.

Here y is residual log income and dy its growth. The "first shock" comes in the first year of working life.
The structure's `Layout` writes each moment as a weighted sum of "terms", each of which is the model's
covariance of y at two ages.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.moments.external_labels import (
    correlation_warnings,
    first_present,
    relabelled,
    whole_numbers,
)
from hetinc.estimation.moments.tables import MomentTable
from hetinc.messages import Message
from hetinc.models.income_process.data import moment_names
from hetinc.models.income_process.data_moments import ASSUMED_YEARS_WORKED, MAX_AGES, MIN_AGES, LagStructure
from hetinc.models.income_process.model import Layout
from hetinc.numerics.sizes import require_size

_FIRST_CALENDAR_YEAR = 1000  # "ages" that start at this or above must be calendar years
_RETIREMENT_AGE = 65  # "ages" that start at this or above may be years with two digits, such as 79 for 1979
_GROWTH_BY_YEAR = Message(
    "income-process-table-by-year",
    "The table is by calendar year, not by age, so everyone is taken to have worked for many years. That is "
    "exact for a random walk. If the table follows one cohort, set first_age to the year of its first shock.",
)


class _AgePairs(NamedTuple):
    """The two ages of each autocovariance, and the names of the table's columns that gave them."""

    younger: Int[np.ndarray, " moments"]
    older: Int[np.ndarray, " moments"]
    columns: list[str]


def interpret_table(
    table: MomentTable, growth: bool | None, first_age: int | None
) -> tuple[Moments, LagStructure]:
    """Work out which autocovariance each row of an external table is.

    Args:
        table: what `hetinc.read_moments` read.
        growth: whether the moments are of growth. If None, their names must say.
        first_age: the age at the first shock. If None, it is the youngest age that the moments involve.
            For growth by calendar year, the first shock then comes `ASSUMED_YEARS_WORKED` years earlier.

    Returns:
        The moments, with this model's labels and any warnings about the table, and their structure.

    Raises:
        InputError: if the table holds correlations, has levels by calendar year and no `first_age`, or has
            labels that are missing or contradict each other or the options.
    """
    labels = table.moments.labels
    younger, older, age_columns = _pairs_of_ages(labels)
    used_columns = list(age_columns)

    stated_growth = _growth_stated_by_names(labels)
    growth = _resolve_growth(growth, stated_growth)
    if stated_growth is not None:
        used_columns.append("moment")
    span = np.zeros(len(labels), int)
    if growth:
        span = whole_numbers(labels, ["span"], 1)
        used_columns.append("span")
        if span.min() < 1:
            raise InputError("Growth must span a year or more.")

    lag = older - younger
    warnings = correlation_warnings(table.moments.values, younger, older, lag)
    earliest_age = int(np.min(younger - span))
    by_year = younger.min() >= _FIRST_CALENDAR_YEAR and first_age is None
    if by_year and not growth:
        raise InputError(
            f"The column {age_columns[0]!r} holds calendar years, {younger.min()}-{older.max()}, where ages "
            "are needed: the variance of levels grows with age, not with the year. Give the autocovariances "
            "by age, or those of growth. If the table follows one cohort, set first_age to the year of its "
            "first shock."
        )
    if by_year:
        first_age = earliest_age - ASSUMED_YEARS_WORKED
        warnings.append(_GROWTH_BY_YEAR)
    elif first_age is None:
        first_age = earliest_age
        if younger.min() >= _RETIREMENT_AGE:
            warnings.append(
                Message(
                    "income-process-ages-may-be-years",
                    "The column {column!r} is read as ages, {youngest}-{oldest}. If these are calendar "
                    "years, the estimates are wrong. If they are ages, set first_age, that of the first "
                    "shock.",
                    column=age_columns[0],
                    youngest=younger.min(),
                    oldest=older.max(),
                )
            )
    require_size(
        "first_age (at most the youngest in the table)", first_age, earliest_age - MAX_AGES, earliest_age
    )
    ages = int(older.max()) - first_age + 1
    require_size("The number of ages", ages, MIN_AGES, MAX_AGES)

    model_labels = pd.DataFrame({"moment": moment_names(lag, growth), "lag": lag})
    model_labels["year" if by_year else "age"] = younger
    moments = relabelled(table.moments, model_labels, read=used_columns, warnings=warnings)
    no_years = np.zeros(0, int)
    structure = LagStructure(
        clock=None if by_year else "age",
        first_age=0 if by_year else first_age,
        ages=ages,
        growth=growth,
        calendar=no_years,
        waves=no_years,
        layout=_layout(younger - first_age, older - first_age, span if growth else None),
    )
    return moments, structure


def _layout(
    younger: Int[np.ndarray, " moments"],
    older: Int[np.ndarray, " moments"],
    span: Int[np.ndarray, " moments"] | None,
) -> Layout:
    """The layout for one cohort, with each moment at a single pair of ages a <= b, counted from zero.

    A moment of levels, for which `span` is None, is one term. A moment of growth over n years is four::

        cov(y[a], y[b]) - cov(y[a - n], y[b]) - cov(y[a], y[b - n]) + cov(y[a - n], y[b - n])
    """
    one_age = [younger]
    other_age = [older]
    signs = [1.0]
    if span is not None:
        one_age += [younger - span, younger, younger - span]
        other_age += [older, older - span, older - span]
        signs += [-1.0, -1.0, 1.0]
    a = np.concatenate(one_age)
    b = np.concatenate(other_age)
    moment_count = len(younger)
    moment = np.tile(np.arange(moment_count), len(signs))
    return Layout(
        entry=np.zeros(1, int),
        cohort=np.zeros_like(moment),
        first=np.minimum(a, b),
        second=np.maximum(a, b),
        moment=moment,
        share=np.repeat(signs, moment_count),
        size=np.zeros(moment_count),
    )


def _pairs_of_ages(labels: pd.DataFrame) -> _AgePairs:
    """Read each moment's two ages, from two columns of ages or from an age and a lag."""
    if "year" in labels:
        raise InputError(
            "A table of autocovariances from elsewhere is by age, but this one has calendar years, in the "
            "column 'year'. Average over them; or --select one, and leave the column out with --column year=."
        )
    first_column = first_present(labels, ["age1", "t", "age", "experience"])
    one_age = whole_numbers(labels, [first_column])
    second_column = first_present(labels, ["age2", "s", "lag"])
    columns = [first_column, second_column]
    if second_column == "lag":
        other_age = one_age + whole_numbers(labels, ["lag"])
    else:
        other_age = whole_numbers(labels, [second_column])
        if "lag" in labels:
            if (np.abs(whole_numbers(labels, ["lag"])) != np.abs(other_age - one_age)).any():
                raise InputError(
                    f"The column 'lag' is not the years between {first_column!r} and {second_column!r}."
                )
            columns.append("lag")
    return _AgePairs(np.minimum(one_age, other_age), np.maximum(one_age, other_age), columns)


def _growth_stated_by_names(labels: pd.DataFrame) -> bool | None:
    """True if the moments are named like `var(dy)`, False if like `var(y)`, and None if names do not say."""
    names = labels["moment"].astype(str)
    if names.str.match(r"(auto)?corr?(elation)?\b").any():
        raise InputError("The table names correlations among its moments, but the model fits covariances.")
    if not names.str.match(r"(var|cov)\(d?y").all():
        return None
    is_growth = names.str.contains("dy")
    if is_growth.any() and not is_growth.all():
        raise InputError("The table has moments of both levels and growth. Fit one kind, with --select.")
    return bool(is_growth.all())


def _resolve_growth(option: bool | None, stated: bool | None) -> bool:
    """Whether the moments are of growth. The user's option or their names must say, and must not disagree."""
    if stated is None:
        if option is None:
            raise InputError(
                "The table does not say whether it is of levels or of growth: set the option growth."
            )
        return bool(option)
    if option not in (None, stated):
        kind = "growth" if stated else "levels"
        raise InputError(f"The table's moments are named as {kind}, so growth cannot be {option}.")
    return stated
