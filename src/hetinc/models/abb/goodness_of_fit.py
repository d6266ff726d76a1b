"""A test of fit, which compares the joint distribution of income and its change in the data and the model."""

import numpy as np
from jaxtyping import Float

from hetinc.models.abb.data import MIN_HOUSEHOLDS, IncomeSample
from hetinc.results.uncertainty import ChiSquared

_WAVES_APART = (1, 3)  # the horizons of the changes
# The ranks that divide the earlier income into three bins, and its change into five.
_LEVEL_RANKS = (1 / 6, 5 / 6)
_CHANGE_RANKS = (1 / 12, 1 / 3, 2 / 3, 11 / 12)
_CHANGE_BINS = len(_CHANGE_RANKS) + 1
_CELLS = (len(_LEVEL_RANKS) + 1) * _CHANGE_BINS


def income_change_test(sample: IncomeSample, simulated: Float[np.ndarray, "panels rows"]) -> ChiSquared:
    """Test whether income changes, by size and starting level, are as frequent as the model implies.

    Each pair of a household's incomes, one or three waves apart, falls in a cell by its level and its change.
    Let a row of D hold a household's counts in the cells, less their mean in the simulated panels, times its
    weight. With 1 a column of ones, the statistic is::

        1'D (D'D)^-1 D'1

    It is chi-squared with the rank of D for degrees of freedom. The test ignores that estimation has already
    moved the model towards these counts, so it is conservative.

    Args:
        sample: the data.
        simulated: residual log incomes simulated from the fit, for the rows of `sample`.
    """
    gaps = []
    for waves in _WAVES_APART:
        earlier, later = _pairs(sample, waves)
        if len(earlier) >= MIN_HOUSEHOLDS:
            data, *model = _cell_counts(sample, np.vstack([sample.income, simulated]), earlier, later)
            gaps.append(data - np.mean(model, axis=0))
    weighted = np.hstack(gaps) * sample.weight[:, None]
    # The statistic is the explained sum of squares in a regression of ones on D. In this form the test keeps
    # its nominal size even where cells are sparse.
    coefficients, _, rank, _ = np.linalg.lstsq(weighted, np.ones(len(weighted)), rcond=1e-8)
    return ChiSquared(float(weighted.sum(axis=0) @ coefficients), int(rank))


def _pairs(sample: IncomeSample, waves: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the earlier and the later row of each household's pairs so many `waves` apart."""
    gap = waves * sample.period
    age = sample.age - sample.age.min()
    key = sample.household * (age.max() + gap + 1) + age  # adding `gap` never reaches the next household
    _, earlier, later = np.intersect1d(key + gap, key, return_indices=True)
    return earlier, later


def _cell_counts(
    sample: IncomeSample, incomes: Float[np.ndarray, "panels rows"], earlier: np.ndarray, later: np.ndarray
) -> Float[np.ndarray, "panels households cells"]:
    """Count each household's pairs in each cell. The quantiles of the first panel set the cells for all."""
    level = incomes[:, earlier]
    change = incomes[:, later] - incomes[:, earlier]
    level_bin = np.digitize(level, np.quantile(level[0], _LEVEL_RANKS))
    change_bin = np.digitize(change, np.quantile(change[0], _CHANGE_RANKS))
    cells = sample.household[earlier] * _CELLS + level_bin * _CHANGE_BINS + change_bin
    size = len(sample.weight) * _CELLS
    return np.array([np.bincount(panel, minlength=size).reshape(-1, _CELLS) for panel in cells])
