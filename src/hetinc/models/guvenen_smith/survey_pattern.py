"""The data's pattern of observed and missing cells, which is imposed on every simulated panel too.

Indirect inference is consistent only if real and simulated data are treated alike. So all that auxiliary.py
needs to know about the survey, apart from the values themselves, is gathered here in a `SurveyPattern`.
A cell is one household at one age.

The *auxiliary model* is two regressions in each age group, of log income y and of log consumption c on their
leads and lags. Its estimates are what the fit matches.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int

from hetinc.numerics.sizes import padded_size

Matrix = Float[Array, "ages households"]
Fill = Literal["rank", "mean"]
# The regressors of the income equation (23) and of the consumption equation (22), in order. A lead or lag of
# one is one wave of the survey. "Past" ends three waves before t, and "future" starts three waves after it.
INCOME_REGRESSORS = [
    "constant",
    *("y[t-1]", "y[t+1]", "y[t-2]", "y[t+2]"),
    *("past mean", "future mean", "past growth", "future growth"),
]
CONSUMPTION_REGRESSORS = [*INCOME_REGRESSORS, "y[t]", "c[t-1]", "c[t+1]", "c[t-2]", "c[t+2]"]
_CHUNK = 512  # cells in a chunk
_SPARE_SDS = 5  # how many standard deviations above its mean a resample's number of cells may be


class SurveyMatrices(NamedTuple):
    """A matrix of ages by households for each of the survey's three variables.

    They hold either values (log income, log consumption and wealth over income) or those values' weights.
    A missing cell has a weight of zero, and its value may be any finite number.
    """

    income: Matrix
    consumption: Matrix
    wealth_ratio: Matrix


class ChunkedCells(NamedTuple):
    """The cells that have an income, which are the rows of the regressions, in chunks of equal length.

    The cells of a chunk lie in one age group, and all have consumption or all lack it. So each chunk's
    cross-products are computed once, and every regression adds up those of the chunks that it uses.

    Attributes:
        position: each cell's index in a flattened matrix of ages by households.
        root_weight: the square root of its sampling weight. It is zero for the padding that fills a chunk.
        membership: 1 if a chunk enters that equation (income, consumption) in that age group, and else 0.
    """

    position: Int[Array | np.ndarray, "chunks rows"]
    root_weight: Float[Array | np.ndarray, "chunks rows"]
    membership: Float[Array | np.ndarray, "equations groups chunks"]


class SurveyPattern(eqx.Module):
    """Which cells the survey observes, with what weights, and which form the auxiliary model takes.

    Attributes:
        weights: the sampling weight of each cell, which is zero where the variable is missing.
        cells: the cells with an income, arranged for the regressions.
        consumption_level: the data's mean of log consumption less log income. It is subtracted from real and
            simulated consumption alike, to keep the regressors centred.
        bandwidth: that of the smoothed ranks, in logs, and of the smoothed median, in years of income.
        spacing: the number of years between waves, which is the step of the leads and lags.
        fill: whether a missing regressor is filled in from the household's mean rank or its mean value.
        income_only: whether the consumption equation is left out.
        matches_wealth: whether the median of wealth over income is among the statistics.
        matches_dispersion: whether the dispersion of log income in each age group is among them.
        wealth_over: whether wealth is divided by "labour" or by "total" income.
    """

    weights: SurveyMatrices
    cells: ChunkedCells
    consumption_level: Float[ArrayLike, ""]
    bandwidth: Float[ArrayLike, ""]
    spacing: int = eqx.field(static=True)
    fill: Fill = eqx.field(static=True)
    income_only: bool = eqx.field(static=True)
    matches_wealth: bool = eqx.field(static=True)
    matches_dispersion: bool = eqx.field(static=True)
    wealth_over: str = eqx.field(default="labour", static=True)

    def labels(self, group_names: Sequence[str]) -> pd.DataFrame:
        """Name each auxiliary statistic, in order, in the columns `moment` and `term`.

        `group_names` are those of the age groups, such as "25-38". The term "deviation" is a regression's
        residual standard deviation.
        """
        equations = {"income": INCOME_REGRESSORS}
        if not self.income_only:
            equations["consumption"] = CONSUMPTION_REGRESSORS
        rows = []
        for group in group_names:
            for equation, regressors in equations.items():
                rows += [(f"{equation}, ages {group}", term) for term in [*regressors, "deviation"]]
        if self.matches_wealth:
            rows.append(("wealth over income", "median"))
        if self.matches_dispersion:
            rows += [("log deviation of log income", f"ages {group}") for group in group_names]
        return pd.DataFrame(rows, columns=["moment", "term"])


class SurveySample(NamedTuple):
    """One real or simulated panel as the auxiliary model takes it: its values, and which are observed."""

    values: SurveyMatrices
    pattern: SurveyPattern


class _ChunkKind(NamedTuple):
    """What the cells of one chunk have in common."""

    group: int
    has_consumption: bool


def chunk_cells(
    weights: SurveyMatrices, groups: Sequence[tuple[int, int]], capacity: int | None
) -> ChunkedCells:
    """Sort the cells that have an income into chunks, by age group and by whether they have consumption.

    Args:
        weights: the weight of each cell, which is zero where it is missing.
        groups: each age group's first row of the matrices, and the row after its last.
        capacity: the number of cells to pad to. If it is None or too small, there is room for any likely
            bootstrap resample, so that all of them share one compiled program.
    """
    weight = np.ravel(weights.income)
    consumption_seen = np.ravel(weights.consumption) > 0
    age = np.arange(len(weight)) // weights.income.shape[1]
    blocks = []
    kinds: list[_ChunkKind] = []
    for group, (start, end) in enumerate(groups):
        in_group = (weight > 0) & (age >= start) & (age < end)
        for has_consumption in (False, True):
            block = np.flatnonzero(in_group & (consumption_seen == has_consumption))
            block = np.pad(block, (0, -len(block) % _CHUNK), constant_values=-1)  # -1 marks padding
            blocks.append(block)
            kinds += [_ChunkKind(group, has_consumption) for _ in range(len(block) // _CHUNK)]

    if capacity is None or capacity < len(kinds) * _CHUNK:
        chunks = _chunks_for_any_resample(weights.income, len(set(kinds)))
    else:
        chunks = capacity // _CHUNK
    position = np.full((chunks, _CHUNK), -1)
    position[: len(kinds)] = np.concatenate(blocks).reshape(-1, _CHUNK)
    in_income_equation = np.zeros((len(groups), chunks))
    in_consumption_equation = np.zeros((len(groups), chunks))
    for chunk, kind in enumerate(kinds):
        in_income_equation[kind.group, chunk] = 1
        in_consumption_equation[kind.group, chunk] = kind.has_consumption
    return ChunkedCells(
        position=np.maximum(position, 0).astype(np.int32),
        root_weight=np.sqrt(weight[position]) * (position >= 0),
        membership=np.stack([in_income_equation, in_consumption_equation]),
    )


def _chunks_for_any_resample(income_weights: Matrix, kinds: int) -> int:
    """Count the chunks that an unusually large resample needs, with a part-filled one for each kind.

    A kind is an age group, with or without consumption. The count is rounded up to a standard size.
    """
    cells_each = np.count_nonzero(income_weights, axis=0)
    households = len(cells_each)
    cells_each = cells_each[cells_each > 0]
    most_cells = households * cells_each.mean() + _SPARE_SDS * np.sqrt(households * cells_each.var())
    return padded_size(int(most_cells) // _CHUNK + kinds)
