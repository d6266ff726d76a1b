"""A test of fit: how often income moves by how much, in the data and in panels drawn from the model."""

import numpy as np
from jaxtyping import Float

from hetinc.models.abb.data import MIN_HOUSEHOLDS, IncomeSample
from hetinc.results.uncertainty import ChiSquared

_WAVES_APART = (1, 3)
_LEVELS, _MOVES = (1 / 6, 5 / 6), (1 / 12, 1 / 3, 2 / 3, 11 / 12)  # the ranks that part the cells
_CELLS = (len(_LEVELS) + 1) * (len(_MOVES) + 1)


def moves_test(histories: IncomeSample, drawn: Float[np.ndarray, "panels rows"]) -> ChiSquared:
    """Of each household's counts in cells of income and its change, less their mean in the `drawn` panels.

    The fit draws the model towards these counts, which the test leaves out. So it is conservative.
    """
    gaps = []
    for waves in _WAVES_APART:
        earlier, later = _pairs(histories, waves)
        if len(earlier) >= MIN_HOUSEHOLDS:
            data, *model = _counts(histories, np.vstack([histories.income, drawn]), earlier, later)
            gaps.append(data - np.mean(model, axis=0))
    weighted = np.hstack(gaps) * histories.weight[:, None]
    # The explained squares of a regression of ones: a form that keeps its size when cells are thin.
    coefficients, _, rank, _ = np.linalg.lstsq(weighted, np.ones(len(weighted)), rcond=1e-8)
    return ChiSquared(float(weighted.sum(axis=0) @ coefficients), int(rank))


def _pairs(histories: IncomeSample, waves: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of one household that lie so many waves apart."""
    gap, age = waves * histories.period, histories.age - histories.age.min()
    place = histories.household * (age.max() + gap + 1) + age
    _, earlier, later = np.intersect1d(place + gap, place, return_indices=True)
    return earlier, later


def _counts(
    histories: IncomeSample, incomes: Float[np.ndarray, "panels rows"], earlier: np.ndarray, later: np.ndarray
) -> Float[np.ndarray, "panels households cells"]:
    """In cells that the first panel's ranks set."""
    level, move = incomes[:, earlier], incomes[:, later] - incomes[:, earlier]
    row, column = (
        np.digitize(x, np.quantile(x[0], ranks)) for x, ranks in ((level, _LEVELS), (move, _MOVES))
    )
    cells = histories.household[earlier] * _CELLS + row * (len(_MOVES) + 1) + column
    size = len(histories.weight) * _CELLS
    return np.array([np.bincount(each, minlength=size).reshape(-1, _CELLS) for each in cells])
