"""GRID's statistics of income growth and of rank mobility, under one set of weights.

`study` calls `measure_cells` once with the panel's weights, and once for each bootstrap replication.

GRID is the Global Repository of Income Dynamics. The *minimum* is the least income from which growth may
start. *Permanent income* is a household's mean income over a *window* of years up to the present one, usually
three. Growth is grouped by the rank of permanent income in the wave before it starts. Mobility compares a
household's *standing*, which is that rank or its relative permanent income, at two dates.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hetinc.data.design_matrix import least_squares
from hetinc.data.ranks import quantiles, ranks_within, rows_by
from hetinc.estimation.disclosure.dominance import LargestContributions
from hetinc.studies.dynamics.incomes import END_SHARE_OF_MINIMUM, Incomes, Matrix

AGE_BAND = 5  # years
MIN_OBSERVATIONS = 50  # a group with fewer is left out
ARC = "arc "  # the cells and tables of arc growth are named as those of log growth, with this before
STATISTICS = ("sd", "p90_p10", "kelley", "crow_siddiqui")

# The histogram of growth reaches five standard deviations to each side of zero.
BINS_PER_STD = 5
_BINS_EACH_SIDE = 25

Values = Float[np.ndarray, " observations"]
Households = Int[np.ndarray, " observations"]  # the row of `Incomes` that each observation comes from
BinEdges = Float[np.ndarray, " edges"]


class Cell(NamedTuple):
    """One group of observations, which has a row of statistics.

    Attributes:
        by: the kind of cell. For log growth it is "all", "year", "age" or "rank", and for arc growth the
            same after `ARC`. The others are "density", "mobility" and "slope".
        horizon: the years over which growth or mobility is measured.
        at: the starting year, the first age of the band, or the middle of the group of ranks or of the bin.
            It is 0 for a kind that has only one cell.
    """

    by: str
    horizon: int
    at: float


Cells = dict[Cell, dict[str, float]]


class Measurement(NamedTuple):
    """What `measure_cells` returns.

    Attributes:
        cells: a row for each `Cell`, with its `count` of observations and whichever statistics its kind has.
        bin_edges: the edges of the histogram of growth, for each horizon.
    """

    cells: pd.DataFrame
    bin_edges: dict[int, BinEdges]


class _RankPairs(NamedTuple):
    """Each observation of mobility: a household's rank, from 0 to 1, at the two ends of a horizon."""

    now: Values
    later: Values
    weight: Values
    household: Households


def measure_cells(
    incomes: Incomes,
    weight: Matrix,
    horizons: list[int],
    groups: int,
    *,
    bin_edges: Mapping[int, BinEdges] | None = None,
    disclosure: bool = False,
) -> Measurement:
    """Compute the statistics of log growth, of arc growth and of rank mobility, in every cell.

    With e the log of income less its age effects, Y income over its mean by age, and h the horizon::

        log growth = e[t + h] - e[t]
        arc growth = (Y[t + h] - Y[t]) / ((Y[t + h] + Y[t]) / 2)

    Log growth needs the minimum income at t, and a third of it at t + h. Arc growth needs the minimum at
    either end. An observation has the weight of its first year.

    Args:
        incomes: the panel.
        weight: that of each household in each year, and zero where it is not observed.
        horizons: the values of h, in years.
        groups: the number of equal groups of ranks.
        bin_edges: the histograms' edges, which a bootstrap replication takes from the original sample. The
            default is to set them from this sample's standard deviation.
        disclosure: whether to add to each cell of growth the counts that `_disclosure_counts` defines.
    """
    bin_edges = dict(bin_edges or {})
    can_start = incomes.reaches_minimum()
    can_end = incomes.reaches_minimum(END_SHARE_OF_MINIMUM)
    residuals = np.where(can_end, incomes.log_residuals(incomes.level, weight, can_start), np.nan)
    relative = incomes.relative_to_mean(incomes.level, weight)
    permanent_ranks = incomes.permanent_ranks(weight)
    rank_group = _rank_group(_in_previous_wave(incomes, permanent_ranks), groups)
    if incomes.mobility_zeros:
        standing = incomes.relative_to_mean(incomes.permanent_with_zeros, weight)
    else:
        standing = permanent_ranks

    cells: Cells = {}
    for horizon in horizons:
        start, end = incomes.columns_apart(horizon)
        log_growth = np.where(can_start[:, start], residuals[:, end] - residuals[:, start], np.nan)
        midpoint = (relative[:, start] + relative[:, end]) / 2
        has_arc_growth = (can_start[:, start] | can_start[:, end]) & (midpoint > 0)
        arc_growth = (relative[:, end] - relative[:, start]) / np.where(has_arc_growth, midpoint, np.nan)
        for prefix, growth in (("", log_growth), (ARC, arc_growth)):
            by_group = _growth_by_group(incomes, growth, start, weight, rank_group, disclosure)
            for (by, at), statistics in by_group.items():
                cells[Cell(prefix + by, horizon, at)] = statistics

        has_growth = np.isfinite(log_growth)
        if has_growth.any():
            household, _ = np.nonzero(has_growth)
            values = log_growth[has_growth]
            weights = weight[:, start][has_growth]
            if horizon not in bin_edges:
                bin_edges[horizon] = _bin_edges(values, weights)
            cells |= _density_cells(values, weights, household, horizon, bin_edges[horizon])

        cells |= _mobility_cells(_rank_pairs(incomes, standing, weight, horizon), horizon, groups)

    index = pd.MultiIndex.from_tuples(list(cells), names=Cell._fields)
    return Measurement(pd.DataFrame(list(cells.values()), index).sort_index(), bin_edges)


def _in_previous_wave(incomes: Incomes, values: Matrix) -> Matrix:
    """Each household's value a wave earlier. It is NaN if that wave lies outside the year's window."""
    previous = np.full(values.shape, np.nan)
    previous[:, 1:] = values[:, :-1]
    after_long_gap = np.flatnonzero(np.diff(incomes.years) >= incomes.window) + 1
    previous[:, after_long_gap] = np.nan
    return previous


def _rank_group(ranks: np.ndarray, groups: int) -> np.ndarray:
    """Label ranks from 0 to 1 by the middle of their group, in percent: 5, 15, ..., 95 for ten groups."""
    # The small addition keeps rounding from moving a rank that is on an edge into the group below.
    group = np.floor(ranks * groups + 1e-9).clip(max=groups - 1)
    return 100 * (group + 0.5) / groups


def _growth_by_group(
    incomes: Incomes,
    growth: Float[np.ndarray, "households pairs"],
    start: Int[np.ndarray, " pairs"],
    weight: Matrix,
    rank_group: Matrix,
    disclosure: bool,
) -> dict[tuple[str, float], dict[str, float]]:
    """The statistics of growth overall, and by starting year, band of age and group of ranks.

    Column j of `growth` starts in column `start[j]` of the other matrices. The result's keys are the `by`
    and the `at` of a `Cell`.
    """
    household, pair = np.nonzero(np.isfinite(growth))
    order = np.argsort(growth[household, pair])  # once, so that each group finds its values sorted
    household = household[order]
    pair = pair[order]
    column = start[pair]
    values = growth[household, pair]
    weights = weight[household, column]

    labels_by_kind = {
        "all": np.zeros(len(values)),
        "year": incomes.years[column],
        "age": incomes.age[household, column] // AGE_BAND * AGE_BAND,
        "rank": rank_group[household, column],
    }
    statistics = {}
    for by, labels in labels_by_kind.items():
        for at, rows in rows_by(labels).items():
            statistics[by, at] = _distribution_statistics(values[rows], weights[rows])
            if disclosure:
                statistics[by, at] |= _disclosure_counts(values[rows], weights[rows], household[rows])
    return statistics


def _distribution_statistics(values: Values, weight: Values) -> dict[str, float]:
    """The count, the weighted mean and standard deviation (`sd`), and three statistics of percentiles.

    They measure dispersion, skewness and kurtosis, and no outlier moves them::

        p90_p10       = P90 - P10
        kelley        = (P90 + P10 - 2 P50) / (P90 - P10)
        crow_siddiqui = (P97.5 - P2.5) / (P75 - P25)
    """
    mean = np.average(values, weights=weight)
    mean_square = np.average((values - mean) ** 2, weights=weight)
    bias_factor = 1 - weight @ weight / weight.sum() ** 2  # with equal weights, this is (n - 1) / n
    p2_5, p10, p25, p50, p75, p90, p97_5 = quantiles(
        values, weight, (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
    )
    return {
        "count": len(values),
        "mean": mean,
        "sd": np.sqrt(_ratio_or_nan(mean_square, bias_factor)),
        "p90_p10": p90 - p10,
        "kelley": _ratio_or_nan(p90 + p10 - 2 * p50, p90 - p10),
        "crow_siddiqui": _ratio_or_nan(p97_5 - p2_5, p75 - p25),
    }


def _ratio_or_nan(numerator: float, denominator: float) -> float:
    """NaN if the denominator is zero up to rounding, as when most incomes in a group never change."""
    return numerator / denominator if denominator > 1e-12 else np.nan


def _disclosure_counts(values: Values, weight: Values, household: Households) -> dict[str, float]:
    """What decides whether a cell's statistics could reveal a single household.

    Returns:
        The number of `households` in the cell. `beyond_p10` is the number at or below P10, or at or above
        P90, whichever is smaller, and `beyond_p2_5` is the same for P2.5 and P97.5. `dominated` is 1 if one
        or two households account for most of the variance, and otherwise 0.
    """

    def households_in_thinner_tail(low: float, high: float) -> int:
        return min(_count_distinct(household[values <= low]), _count_distinct(household[values >= high]))

    p2_5, p10, p90, p97_5 = quantiles(values, weight, (0.025, 0.1, 0.9, 0.975))
    mean = np.average(values, weights=weight)
    squares_by_household = np.bincount(household, weight * (values - mean) ** 2)
    # `LargestContributions` finds the largest contributions to several sums at once. Here there is one sum.
    largest = LargestContributions([(slice(None), squares_by_household[:, None])], 1)
    return {
        "households": _count_distinct(household),
        "beyond_p10": households_in_thinner_tail(p10, p90),
        "beyond_p2_5": households_in_thinner_tail(p2_5, p97_5),
        "dominated": float(largest.dominated[0]),
    }


def _count_distinct(household: Households) -> int:
    return int(np.count_nonzero(np.bincount(household)))


def _bin_edges(values: Values, weight: Values) -> BinEdges:
    """The edges of bins a fifth of a standard deviation wide, with the middle one centred on zero."""
    std = np.fmax(_distribution_statistics(values, weight)["sd"], 1e-9)  # positive even if nothing varies
    edges_in_bins = np.arange(-_BINS_EACH_SIDE, _BINS_EACH_SIDE + 2) - 0.5
    return std * edges_in_bins / BINS_PER_STD


def _density_cells(
    values: Values, weight: Values, household: Households, horizon: int, edges: BinEdges
) -> Cells:
    """A histogram of growth. Each bin's `density` is its share of all the weight, divided by its width."""
    counts, _ = np.histogram(values, edges)
    bin_weight, _ = np.histogram(values, edges, weights=weight)
    densities = bin_weight / weight.sum() / np.diff(edges)

    # Count each household once in each bin. The first and the last column are for values beyond the edges.
    falls_in_bin = np.zeros((household.max() + 1, len(edges) + 1), bool)
    falls_in_bin[household, np.digitize(values, edges)] = True
    households = falls_in_bin.sum(axis=0)[1:-1]

    cells: Cells = {}
    for i, middle in enumerate((edges[1:] + edges[:-1]) / 2):
        cells[Cell("density", horizon, middle)] = {
            "count": counts[i],
            "households": households[i],
            "density": densities[i],
        }
    return cells


def _rank_pairs(incomes: Incomes, standing: Matrix, weight: Matrix, horizon: int) -> _RankPairs:
    """Rank the households that have a `standing` at both ends of the horizon.

    With `incomes.mobility_zeros`, the standing is relative permanent income. It is then ranked at each end,
    among those households, within groups of the same starting year and age (or of the same year, if age
    effects are a quartic). Otherwise it is a rank already.
    """
    start, end = incomes.columns_apart(horizon)
    household, pair = np.nonzero(np.isfinite(standing[:, start] + standing[:, end]))
    now = standing[household, start[pair]]
    later = standing[household, end[pair]]
    weights = weight[household, start[pair]]
    if incomes.mobility_zeros:
        group = incomes.peer_group(household, start[pair])
        now = ranks_within(group, now, weights)
        later = ranks_within(group, later, weights)
    return _RankPairs(now, later, weights, household)


def _mobility_cells(pairs: _RankPairs, horizon: int, groups: int) -> Cells:
    """The mean later rank (in percent) of each group of ranks, and the slope of later rank on rank now."""
    cells: Cells = {}
    for group, rows in rows_by(_rank_group(pairs.now, groups)).items():
        cells[Cell("mobility", horizon, group)] = {
            "count": len(rows),
            "households": _count_distinct(pairs.household[rows]),
            "later_rank": 100 * np.average(pairs.later[rows], weights=pairs.weight[rows]),
        }
    if cells:
        slope, _intercept = least_squares(np.vander(pairs.now, 2), pairs.later, pairs.weight)
        cells[Cell("slope", horizon, 0.0)] = {
            "count": len(pairs.now),
            "households": _count_distinct(pairs.household),
            "rank_slope": slope,
        }
    return cells
