"""Interpret a table of moments that was measured outside hetinc, such as one copied from a paper.

Such a table has only labels: the columns `moment`, `year` and `age`. From them this module infers the
`CellStructure` that `data_moments.py` records when it measures a panel itself.

In a moment's name, w, h and c are log wage, hours and consumption, and a d marks growth. A cell is one age
bracket in one year. The structure holds the waves, the grid of cells, and a `Layout` that gives the model
each moment's pair of variables, mix of ages, year and span of growth.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.moments.external_labels import (
    correlation_warnings,
    relabelled,
    require_few_years,
    whole_numbers,
)
from hetinc.estimation.moments.tables import MomentTable
from hetinc.models.hsv.data import MomentKind
from hetinc.models.hsv.data_moments import (
    FROM_TABLE,
    MAX_BRACKET,
    NO_CONSUMPTION,
    CellStructure,
    cells_covering,
    last_wave_has_entrants,
)
from hetinc.models.hsv.model import Layout, pair_index
from hetinc.numerics.sizes import require_size

_LOOKS_LIKE_A_YEAR = 1000  # an "age" this large is taken for a calendar year in the wrong column
_IMPOSSIBLE_AGE = 200


def interpret_external_table(
    table: MomentTable, bracket: int, entry_age: int | None
) -> tuple[Moments, CellStructure]:
    """Work out from its labels which cell and which pair of variables each row of a table belongs to.

    The ages within a bracket are taken to be equally common, and growth is taken to be since the wave before.

    Args:
        table: moments labelled by `moment` (such as `var(w)` or `cov(dw, dh)`), `year`, and `age`, which is
            the middle of the age bracket.
        bracket: the number of years of age in a bracket.
        entry_age: the age at which working life starts, or None for the start of the youngest bracket.

    Returns:
        The moments under the model's own labels, and their structure, in which each moment has its own cell.

    Raises:
        InputError: if the labels cannot be read, or there are too few waves or no moments of growth.
    """
    require_size("bracket", bracket, 1, MAX_BRACKET)
    labels = table.moments.labels
    kinds = [MomentKind.parse(str(name)) for name in labels["moment"]]
    is_growth = np.array([kind.is_growth for kind in kinds], bool)
    uses_consumption = np.array([kind.first == "c" or kind.second == "c" for kind in kinds], bool)
    year = whole_numbers(labels, ["year"])
    require_few_years(year)
    middle_age = _middle_ages(labels)

    waves = np.unique(year[~uses_consumption])
    if len(waves) < 2 or not is_growth.any() or year.min() < waves[0] or year.max() > waves[-1]:
        raise InputError(
            "HSV needs moments of wages and hours, in levels and growth, over all the table's years."
        )

    lowest_age, highest_age = _bracket_ends(middle_age, bracket)
    cells = cells_covering(waves, int(lowest_age.min()), int(highest_age.max()), entry_age, bracket)
    ages = cells.entry_age + np.arange(cells.ages)
    in_bracket = (ages >= lowest_age[:, None]) & (ages <= highest_age[:, None])
    age_shares = in_bracket / (highest_age - lowest_age + 1)[:, None]

    # The first wave has none before it, so its growth is taken to span as many years as the second's.
    years_since_last_wave = np.r_[waves[1] - waves[0], np.diff(waves)]
    span = np.where(is_growth, years_since_last_wave[waves.searchsorted(year)], 0)
    layout = replace(
        Layout.of_cells(age_shares, year - waves[0], span, len(cells.calendar)),
        cell=np.arange(len(year)),
        pair=np.array([pair_index(kind.first, kind.second) for kind in kinds]),
    )

    # To spot correlations given in place of covariances, each covariance is compared with its two
    # variances. These keys say which variable, in which cell, each side of a moment is.
    cell_keys = list(zip(is_growth, year, middle_age, strict=True))
    first_keys = np.array([f"{kind.first} {key}" for kind, key in zip(kinds, cell_keys, strict=True)])
    second_keys = np.array([f"{kind.second} {key}" for kind, key in zip(kinds, cell_keys, strict=True)])
    names = [kind.name for kind in kinds]
    warnings = correlation_warnings(table.moments.values, first_keys, second_keys, np.array(names))

    # A column `span` counts as read only if it agrees with the spans above. Otherwise the user is told of it.
    columns_read = ["moment", "year", "age"]
    if "span" in labels and (whole_numbers(labels, ["span"]) == span)[is_growth].all():
        columns_read.append("span")
    own_labels = pd.DataFrame({"moment": names, "year": year, "age": middle_age})
    moments = relabelled(table.moments, own_labels, read=columns_read, warnings=warnings)

    age_is_covered = in_bracket.any(axis=0)
    youngest_in_last_wave = lowest_age[year == waves[-1]].min()
    return moments, CellStructure(
        cells=cells,
        waves=waves,
        spacing=float(span[span > 0].mean()),
        consumption=FROM_TABLE if uses_consumption.any() else NO_CONSUMPTION,
        by_age=age_is_covered / age_is_covered.sum(),
        last_entrants=last_wave_has_entrants(waves, cells.entry_age, youngest_in_last_wave),
        layout=layout,
    )


def _middle_ages(labels: pd.DataFrame) -> np.ndarray:
    """The column `age` as numbers. It is an `InputError` if it is absent, or holds anything but ages."""
    middle_age = pd.to_numeric(labels.get("age", pd.Series([np.nan])), errors="coerce").to_numpy(float)
    if (middle_age >= _LOOKS_LIKE_A_YEAR).any():
        raise InputError("The column 'age' holds calendar years. HSV needs the middle of each age bracket.")
    if not ((middle_age >= 0) & (middle_age < _IMPOSSIBLE_AGE)).all():
        raise InputError("HSV's moments need a column 'age', with the middle of each bracket.")
    return middle_age


def _bracket_ends(middle_age: np.ndarray, bracket: int) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest age in each moment's bracket, from the bracket's middle.

    Brackets of `bracket` whole years must follow on from the youngest, and only the oldest may be narrower.
    Middles that do not fit that pattern are an `InputError`.
    """
    youngest = middle_age.min() - (bracket - 1) / 2
    lowest = youngest + (middle_age - youngest) // bracket * bracket
    highest = 2 * middle_age - lowest

    has_fractional_end = youngest % 1 or (highest % 1).any()
    too_wide = highest - lowest >= bracket
    too_narrow = (highest - lowest < bracket - 1) & (lowest < lowest.max())
    if has_fractional_end or too_wide.any() or too_narrow.any():
        raise InputError(f"The ages are not the middles of {bracket}-year brackets. Set the option bracket.")
    return lowest, highest
