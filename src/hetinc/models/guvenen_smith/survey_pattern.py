"""The data's pattern of seen and unseen cells, which is laid on every simulated panel too."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from hetinc.numerics.sizes import padded_size

Matrix = Float[Array, "ages households"]
INCOME = [
    "constant",
    *("y[t-1]", "y[t+1]", "y[t-2]", "y[t+2]"),
    *("past mean", "future mean", "past growth", "future growth"),
]
CONSUMPTION = [*INCOME, "y[t]", "c[t-1]", "c[t+1]", "c[t-2]", "c[t+2]"]
_CHUNK = 512


class ObservedLogs(NamedTuple):
    """Logs, and wealth over income. Cells that are not seen may hold any finite number."""

    income: Matrix
    consumption: Matrix
    wealth_ratio: Matrix


class ChunkedCells(NamedTuple):
    """The cells with an income, in chunks that each lie in one age group and have consumption or lack it.

    Padding has weight zero. `members` tells which chunks enter each equation in each age group.
    """

    cell: Int[Array, "chunks rows"]
    root_weight: Float[Array, "chunks rows"]
    members: Float[Array, "equations groups chunks"]


class SurveyPattern(eqx.Module):
    """The weight of each cell (zero where unseen), and the form of the auxiliary model."""

    seen: ObservedLogs
    rows: ChunkedCells
    level: Any  # the data's mean of log consumption over income, taken out to keep regressors centred
    bandwidth: Any
    spacing: int = eqx.field(static=True)
    fill: str = eqx.field(static=True)
    income_only: bool = eqx.field(static=True)
    wealth: bool = eqx.field(static=True)
    dispersion: bool = eqx.field(static=True)
    wealth_over: str = eqx.field(default="labour", static=True)

    def labels(self, groups: Sequence[str]) -> pd.DataFrame:
        equations = {"income": INCOME} | ({} if self.income_only else {"consumption": CONSUMPTION})
        rows = [
            (f"{equation}, ages {group}", term)
            for group in groups
            for equation, terms in equations.items()
            for term in [*terms, "deviation"]
        ]
        rows += [("wealth over income", "median")] * self.wealth
        rows += [("log deviation of log income", f"ages {group}") for group in groups if self.dispersion]
        return pd.DataFrame(rows, columns=["moment", "term"])


def observed_rows(
    seen: ObservedLogs, groups: Sequence[tuple[int, int]], capacity: int | None
) -> ChunkedCells:
    """`groups` are half-open ranges of ages. Rows are padded to `capacity`, or for any likely resample."""
    weights, consumed = np.ravel(seen.income), np.ravel(seen.consumption) > 0
    age = np.arange(len(weights)) // seen.income.shape[1]
    cells, kinds = [], []
    for group, (start, end) in enumerate(groups):
        for both in (False, True):
            block = np.flatnonzero((weights > 0) & (age >= start) & (age < end) & (consumed == both))
            cells.append(np.pad(block, (0, -len(block) % _CHUNK), constant_values=-1))
            kinds += [(group, both)] * (len(cells[-1]) // _CHUNK)
    if capacity is None or capacity < len(kinds) * _CHUNK:
        rows = np.count_nonzero(seen.income, axis=0)
        room = len(rows) * rows[rows > 0].mean() + 5 * np.sqrt(len(rows) * rows[rows > 0].var())
        capacity = padded_size(int(room) // _CHUNK + len(set(kinds))) * _CHUNK
    chunks = capacity // _CHUNK
    cell, members = np.full((chunks, _CHUNK), -1), np.zeros((2, len(groups), chunks))
    cell[: len(kinds)] = np.concatenate(cells).reshape(-1, _CHUNK)
    for chunk, (group, both) in enumerate(kinds):
        members[:, group, chunk] = True, both
    arrays: Any = np.maximum(cell, 0).astype(np.int32), np.sqrt(weights[cell]) * (cell >= 0), members
    return ChunkedCells(*arrays)
