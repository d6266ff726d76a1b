"""Measure the variances and covariances of log wages, hours and consumption by age bracket and year.

Each data moment comes with an entry in a `Layout`, from which `model.moments` computes its counterpart in the
model. `data_moments.py` calls these functions, and packs what they give into a table that can be saved.

The letters w, h and c stand for log wage, hours and consumption. The panel follows households over time, and
the optional survey is a repeated cross-section with consumption. A layout gives each moment's pair of
variables and its cell, and for each cell the years whose shocks it includes.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hetinc.data.panel import YEAR_AND_AGE, Panel
from hetinc.data.spacing import growth_spans, span_by_row
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments, cell_moments, require_few_moments
from hetinc.messages import Message
from hetinc.models.hsv.model import Layout, pair_index

Family = Literal["individual", "complementary", "insurable", "uninsurable"]

COLUMN_OF_LETTER = {"w": "log_wage", "h": "log_hours", "c": "log_consumption"}
# The moments, as the letters of their two variables: "ww" is var(w), and "wh" is cov(w, h).
_WAGE_AND_HOURS_PAIRS = ["ww", "hh", "wh"]
_CONSUMPTION_PAIRS = ["cc", "cw", "ch"]
# The variables whose logs depend on the numbers of adults and children, in each model of the family.
_SHIFTED_BY_COMPOSITION = {"insurable": ["consumption"], "uninsurable": ["consumption", "hours"]}

_VARIANCE_NAME = re.compile(r"var\((?P<d>d?)(?P<variable>[whc])\)")
_COVARIANCE_NAME = re.compile(r"cov\((?P<d>d?)(?P<first>[whc]), ?(?P=d)(?P<second>[whc])\)")


@dataclass(frozen=True)
class Cells:
    """The grid of age brackets and years on which moments are measured. A cell is one bracket in one year.

    Attributes:
        calendar: every year from the first wave to the last, including any without a wave.
        entry_age: the age at which working life, and the first bracket, starts.
        ages: the number of single years of age that the brackets cover.
        width: the number of years of age in a bracket. The last bracket may have fewer.
    """

    calendar: np.ndarray
    entry_age: int
    ages: int
    width: int

    @property
    def brackets(self) -> int:
        """The number of age brackets."""
        return -(-self.ages // self.width)  # division that rounds up


class MomentKind(NamedTuple):
    """What a moment is a covariance of.

    Attributes:
        first, second: the letters of its two variables, which are the same for a variance.
        is_growth: whether the variables are growth between waves rather than levels.
    """

    first: str
    second: str
    is_growth: bool

    @classmethod
    def parse(cls, name: str) -> "MomentKind":
        """Read a name such as `var(w)`, `cov(c, h)` or `cov(dw, dh)`. Any other is an `InputError`."""
        if match := _VARIANCE_NAME.fullmatch(name.strip()):
            return cls(match["variable"], match["variable"], is_growth=bool(match["d"]))
        if match := _COVARIANCE_NAME.fullmatch(name.strip()):
            return cls(match["first"], match["second"], is_growth=bool(match["d"]))
        raise InputError(
            f"HSV needs a column 'moment' with names like var(w), cov(c, h) and cov(dw, dh), not {name!r}."
        )

    @property
    def name(self) -> str:
        """The moment's name in tables and figures, in which a "d" marks growth."""
        d = "d" if self.is_growth else ""
        if self.first == self.second:
            return f"var({d}{self.first})"
        return f"cov({d}{self.first}, {d}{self.second})"


class _MomentBlock(NamedTuple):
    """Moments for which the model can share one set of cells, because they have the same ages and spans.

    Attributes:
        pairs: the letters of each moment's two variables.
        age_shares: the share of each cell at each number of years since entry.
        span: the years that growth spans in each cell, or 0 for levels.
    """

    pairs: list[str]
    age_shares: Float[np.ndarray, "cells ages"]
    span: Int[np.ndarray, " cells"]


def has_values(sample: Panel, column: str) -> bool:
    """Return whether the sample has this column, with a finite value in at least one row."""
    return column in sample and bool(np.isfinite(sample[column]).any())


def residual_sample(sample: Panel, roles: list[str], first_stage: str | None, family: Family) -> Panel:
    """Drop the rows that have no age, and replace logs by their residuals from the first-stage regression.

    Args:
        sample: the panel or the survey.
        roles: the variables to treat, from `"wage"`, `"hours"` and `"consumption"`.
        first_stage: the right-hand side of the regression, or None for year effects and a quartic in age.
        family: the model of the family. `"complementary"` redefines the wage as the family's earnings over
            the head's hours. `"insurable"` adds effects for each number of adults and children to the
            regression for consumption, and `"uninsurable"` adds them to that for hours too.
    """
    log_columns = [f"log_{role}" for role in roles]
    sample.require(["age", *log_columns], "HSV")
    if np.isnan(sample["age"]).any():
        sample = sample.keep("not missing(age)", "Empty age")

    if family == "complementary" and "wage" in roles:
        sample.require(["spouse_earnings"], "The complementary family model")
        sample = sample.assign(hours="hours", wage="(earnings + spouse_earnings) / hours")
        note = Message("hsv-family-wage", "The wage is the family's earnings over the head's hours.")
        sample = sample.changed(notes=[note])

    shifted = [f"log_{role}" for role in _SHIFTED_BY_COMPOSITION.get(family, []) if role in roles]
    if shifted:
        sample.require(["adults", "children"], f"The {family} family model")
        regressors = f"{first_stage or YEAR_AND_AGE} + C(adults):C(children)"
        sample = sample.screened(*log_columns).residualise(f"{' + '.join(shifted)} ~ {regressors}")
    # This leaves alone any column that is a residual already.
    return sample.residual_logs(roles, first_stage, centred=True)


def moments_and_layout(
    panel: Panel, survey: Panel | None, cells: Cells
) -> tuple[Moments, Layout, dict[int, int]]:
    """Measure all the data moments, and describe the same moments for the model.

    Wages and hours come from the panel, in levels and in growth. Consumption comes from the survey if there
    is one, in levels only. Otherwise it comes from the panel, if that has it, in levels and in growth.

    Returns:
        The data moments with their sampling covariance; the layout that gives the model's moments in the
        same order; and for each year that has growth, the number of years that it spans.

    Raises:
        InputError: if no household is seen in two waves.
    """
    spans = growth_spans(panel, "log_wage")
    if not spans:
        raise InputError("HSV needs growth in wages and hours, but no household is seen in two waves.")
    panel_pairs, survey_pairs = pairs_by_sample(panel, survey)
    moments, layout = _measure_one_sample(panel, cells, panel_pairs, spans)
    if survey is None:
        return moments, layout, spans

    survey_moments, survey_layout = _measure_one_sample(survey, cells, survey_pairs, spans={})
    # In the joint layout, the survey's cells are numbered after the panel's.
    panel_cells = np.shape(layout.entry)[0]
    survey_layout = replace(survey_layout, cell=survey_layout.cell + panel_cells)
    joint_layout = jax.tree.map(lambda *both: np.concatenate(both), layout, survey_layout)
    return moments.join(survey_moments), joint_layout, spans


def pairs_by_sample(panel: Panel, survey: Panel | None) -> tuple[list[str], list[str]]:
    """List the pairs of variables, such as `"wh"`, that are measured in the panel and in the survey."""
    if survey is not None:
        in_survey = [pair for pair in _CONSUMPTION_PAIRS if has_values(survey, COLUMN_OF_LETTER[pair[1]])]
        return _WAGE_AND_HOURS_PAIRS, in_survey
    if has_values(panel, "log_consumption"):
        return _WAGE_AND_HOURS_PAIRS + _CONSUMPTION_PAIRS, []
    return _WAGE_AND_HOURS_PAIRS, []


def blocks_of_levels(pairs: Sequence[str]) -> dict[str, list[str]]:
    """Group the pairs by the column whose distribution of ages the model takes for their levels.

    Wages and consumption may be observed for different people, so each has its own distribution. A layout
    has one copy of a sample's cells for each group in turn, and then one for growth if that is measured.
    """
    blocks = {}
    for column, group in (("log_wage", _WAGE_AND_HOURS_PAIRS), ("log_consumption", _CONSUMPTION_PAIRS)):
        if measured_pairs := [pair for pair in group if pair in pairs]:
            blocks[column] = measured_pairs
    return blocks


def paper_weights(moments: Moments) -> Float[np.ndarray, "moments moments"]:
    """Build the weighting matrix of footnote 38 in Heathcote, Storesletten and Violante (2007).

    The squared gap between data and model has a weight of one in each cell. To that the objective adds, for
    each kind of moment, the squared mean gap in each year and in each age bracket. A mean over n cells has a
    weight of n, which adds 1 / n to the entry for every pair of those cells.
    """
    weights = np.diag(1.0 * moments.used)
    for axis in ("year", "age"):
        for rows in moments.labels[moments.used].groupby(["moment", axis]).groups.values():
            weights[np.ix_(rows, rows)] += 1 / len(rows)
    return weights


def _measure_one_sample(
    sample: Panel, cells: Cells, pairs: list[str], spans: dict[int, int]
) -> tuple[Moments, Layout]:
    """Measure the covariance of each of `pairs` in each cell of one sample, and build the matching layout.

    `spans` gives the years that growth spans in each year. If it is empty, only levels are measured.
    """
    waves = sample.years
    brackets = cells.brackets
    moments_per_cell = 2 * len(pairs) if spans else len(pairs)
    require_few_moments(len(waves) * brackets * moments_per_cell)

    # Cells run through the age brackets of the first wave, then those of the second, and so on.
    cell_year = np.repeat(waves, brackets)
    bracket_start = np.tile(np.arange(brackets) * cells.width, len(waves))  # in years since entry
    bracket_end = np.minimum(bracket_start + cells.width, cells.ages) - 1
    labels = pd.DataFrame({"year": cell_year, "age": cells.entry_age + (bracket_start + bracket_end) / 2})

    experience = (sample["age"] - cells.entry_age).astype(np.int32)
    wave = np.searchsorted(waves, sample["year"]).astype(np.int32)
    cell = wave * brackets + experience // cells.width
    weight = sample.weight

    def age_shares(column: str) -> Float[np.ndarray, "cells ages"]:
        """Each cell's weighted distribution of years since entry, among the rows that have `column`."""
        observed_weight = weight * np.isfinite(sample[column])
        cell_and_age = cell * np.int64(cells.ages) + experience
        by_cell_and_age = np.bincount(cell_and_age, observed_weight, len(labels) * cells.ages)
        by_cell = np.bincount(cell, observed_weight, len(labels))
        # The floor gives an empty cell shares of zero, and not 0 / 0.
        return by_cell_and_age.reshape(len(labels), -1) / np.maximum(by_cell, 1e-300)[:, None]

    letters = dict.fromkeys("".join(pairs))
    variables = {letter: sample[COLUMN_OF_LETTER[letter]] for letter in letters}
    statistics = [(pair[0], pair[1]) for pair in pairs]

    blocks = [
        _MomentBlock(block_pairs, age_shares(column), span=np.zeros_like(cell_year))
        for column, block_pairs in blocks_of_levels(pairs).items()
    ]

    if spans:
        row_span = span_by_row(sample, spans)
        variables |= {f"d{letter}": sample.growth(COLUMN_OF_LETTER[letter], row_span) for letter in letters}
        statistics += [(f"d{first}", f"d{second}") for first, second in statistics]
        # A year without growth has no data moments, so any span will do for it.
        cell_span = np.array([spans.get(year, 1) for year in cell_year])
        no_ages = np.zeros((len(labels), cells.ages))  # the covariances of growth do not depend on age
        blocks.append(_MomentBlock(pairs, no_ages, cell_span))

    moments = cell_moments(
        variables, statistics, cells=labels, cell=cell, household=sample.household, weight=weight
    )
    return moments, _layout_of_blocks(blocks, cell_year, cells.calendar)


def _layout_of_blocks(blocks: list[_MomentBlock], cell_year: np.ndarray, calendar: np.ndarray) -> Layout:
    """Build a layout with one copy of the cells for each block, and moments by block, pair and then cell."""
    cells_per_block = len(cell_year)
    layout = Layout.of_cells(
        ages=np.concatenate([block.age_shares for block in blocks]),
        year=np.tile(cell_year - calendar[0], len(blocks)),
        span=np.concatenate([block.span for block in blocks]),
        years=len(calendar),
    )
    cell_numbers = []
    pair_numbers = []
    for position, block in enumerate(blocks):
        for pair in block.pairs:
            cell_numbers.append(position * cells_per_block + np.arange(cells_per_block))
            pair_numbers.append(pair_index(*pair))
    return replace(layout, cell=np.concatenate(cell_numbers), pair=np.repeat(pair_numbers, cells_per_block))
