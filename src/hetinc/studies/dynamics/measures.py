"""GRID's statistics of income growth and of rank mobility, under one set of weights.

`study` calls `measure_cells` once with the panel's weights, and once for each bootstrap replication.

GRID is the Global Repository of Income Dynamics. The *minimum* is the least income from which growth may
start. *Permanent income* is a household's mean income over a *window* of years up to the present one, usually
three. Growth is grouped by the rank of permanent income in the wave before it starts. Mobility compares a
household's *standing*, which is that rank or its relative permanent income, at two dates. A *stratum*
holds the observations with the same year, age and group of ranks, so every cell of growth is made of strata.
"""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hetinc.data.ranks import BinnedValues, ranks_within
from hetinc.estimation.disclosure.dominance import LargestContributions
from hetinc.studies.dynamics.incomes import Incomes, Matrix
from hetinc.studies.dynamics.waves import Wave

AGE_BAND = 5  # years
MIN_OBSERVATIONS = 50  # a group with fewer is left out
ARC = "arc "  # the cells and tables of arc growth are named as those of log growth, with this before
STATISTICS = ("sd", "p90_p10", "kelley", "crow_siddiqui")
_PERCENTILES = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)

# The histogram of growth reaches five standard deviations to each side of zero.
BINS_PER_STD = 5
_BINS_EACH_SIDE = 25

Values = Float[np.ndarray, " observations"]
Households = Int[np.ndarray, " observations"]  # the column of `Incomes` that each observation comes from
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


class Resample(NamedTuple):
    """A bootstrap sample: how many times each household is drawn, and the original sample's `bin_edges`."""

    times_drawn: Int[np.ndarray, " households"]
    bin_edges: Mapping[int, BinEdges]


class Measurement(NamedTuple):
    """What `measure_cells` returns.

    Attributes:
        cells: for each `Cell`, its `count` of observations and whichever statistics its kind has.
        bin_edges: the edges of the histogram of growth, for each horizon.
    """

    cells: Cells
    bin_edges: dict[int, BinEdges]


class _Growth(NamedTuple):
    """The observations of growth over one horizon, with the weight and the stratum in which each starts."""

    values: Values
    weight: Values
    stratum: Int[np.ndarray, " observations"]
    household: Households | None  # only where households are to be counted


class _Grouping(NamedTuple):
    """One way to divide the strata into cells: each cell's `at` (NaN for none), and each stratum's cell."""

    labels: Float[np.ndarray, " cells"]
    of_stratum: Int[np.ndarray, " strata"]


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
    resample: Resample | None = None,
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
        resample: a bootstrap sample to measure in place of the panel itself. Its cells do not get their
            number of `households`, or the other counts that `_disclosure_counts` defines.
    """
    is_original = resample is None
    times_drawn, known_edges = resample or Resample(np.ones(weight.shape[1], int), {})
    bin_edges = dict(known_edges)
    drawn = np.flatnonzero(times_drawn > 0)
    copies = times_drawn[drawn].astype(float)
    waves = [Wave(incomes, row, drawn, each.take(drawn) * copies, groups) for row, each in enumerate(weight)]
    groupings = _groupings(incomes, groups)
    strata = cache(partial(_strata, waves))

    cells: Cells = {}
    for horizon in horizons:
        pairs = [(waves[start], waves[end]) for start, end in zip(*incomes.rows_apart(horizon), strict=True)]
        for prefix, growth_between in (("", _log_growth), (ARC, _arc_growth)):
            growth = _observations(growth_between, pairs, strata, is_original)
            if not len(growth.values):
                continue
            cells |= _growth_cells(growth, groupings, prefix, horizon)
            if prefix != ARC:
                edges = bin_edges.setdefault(horizon, _bin_edges(cells[Cell("all", horizon, 0.0)]["sd"]))
                cells |= _density_cells(growth, horizon, edges)
        ranks = [_rank_pairs(earlier, later) for earlier, later in pairs]
        pooled = _RankPairs(*map(np.concatenate, zip(*ranks, strict=True)))
        cells |= _mobility_cells(pooled, horizon, groups, is_original)
    return Measurement(cells, bin_edges)


def _log_growth(earlier: Wave, later: Wave) -> tuple[np.ndarray, np.ndarray]:
    """Each household's change in log residual income, and whether it counts."""
    return later.log_residuals - earlier.log_residuals, earlier.can_start & later.can_end


def _arc_growth(earlier: Wave, later: Wave) -> tuple[np.ndarray, np.ndarray]:
    """Each household's arc growth, which is NaN if both incomes are zero, and whether it counts."""
    with np.errstate(invalid="ignore"):
        growth = 2 * (later.relative - earlier.relative) / (later.relative + earlier.relative)
    return growth, earlier.can_start | later.can_start


def _observations(
    growth_between: Callable[[Wave, Wave], tuple[np.ndarray, np.ndarray]],
    pairs: list[tuple[Wave, Wave]],
    strata: Callable[[int], np.ndarray],
    with_households: bool,
) -> _Growth:
    """Pool the growth that counts, over these pairs of waves. `strata` takes the earlier wave's row."""
    pieces = []
    households = []
    for earlier, later in pairs:
        growth, counts = growth_between(earlier, later)
        kept = np.flatnonzero(counts & np.isfinite(growth))
        pieces.append((growth.take(kept), earlier.weight.take(kept), strata(earlier.row).take(kept)))
        households.append(kept)
    values, weight, stratum = map(np.concatenate, zip(*pieces, strict=True))
    return _Growth(values, weight, stratum, np.concatenate(households) if with_households else None)


def _rank_group(ranks: np.ndarray, groups: int) -> np.ndarray:
    """Number the equal groups of ranks from zero. A rank that is NaN gets the number `groups`."""
    # The small addition keeps rounding from moving a rank that is on an edge into the group below.
    return np.fmin(np.minimum(ranks * groups + 1e-9, groups - 1), groups).astype(np.intp)


def _rank_labels(groups: int) -> Float[np.ndarray, " groups"]:
    """The middle of each group of ranks, in percent: 5, 15, ..., 95 for ten groups."""
    return 100 * (np.arange(groups) + 0.5) / groups


def _strata(waves: list[Wave], row: int) -> Int[np.ndarray, " households"]:
    """Number each household's stratum in one wave, by year, then age, then group of ranks.

    The rank is that of the wave before. There is none if that wave lies outside the year's window.
    """
    wave = waves[row]
    incomes = wave.incomes
    year_and_age = row * len(incomes.ages) + wave.age
    has_rank = row > 0 and incomes.years[row] - incomes.years[row - 1] < incomes.window
    rank_group = _rank_group(waves[row - 1].permanent_ranks, wave.groups) if has_rank else wave.groups
    return year_and_age * (wave.groups + 1) + rank_group


def _groupings(incomes: Incomes, groups: int) -> dict[str, _Grouping]:
    """How the strata make up the cells of each kind."""
    year, age, rank = np.indices((len(incomes.years), len(incomes.ages), groups + 1)).reshape(3, -1)
    bands, band_of_age = np.unique(incomes.ages // AGE_BAND * AGE_BAND, return_inverse=True)
    return {
        "all": _Grouping(np.zeros(1), np.zeros_like(year)),
        "year": _Grouping(incomes.years, year),
        "age": _Grouping(bands, band_of_age[age]),
        "rank": _Grouping(np.append(_rank_labels(groups), np.nan), rank),
    }


def _growth_cells(growth: _Growth, groupings: dict[str, _Grouping], prefix: str, horizon: int) -> Cells:
    """The statistics of growth overall, and by starting year, band of age and group of ranks."""
    values, weight, stratum, household = growth
    strata = len(groupings["all"].of_stratum)
    weighted = weight * values
    terms = (None, weight, weight**2, weighted, weighted * values)
    sums_by_stratum = np.array([np.bincount(stratum, term, strata) for term in terms])
    binned = BinnedValues(values, weight)

    cells: Cells = {}
    for by, (labels, of_stratum) in groupings.items():
        sums = np.transpose([np.bincount(of_stratum, each) for each in sums_by_stratum])
        membership = of_stratum.take(stratum)
        for group, percentiles in binned.quantiles_within(membership, _PERCENTILES).items():
            if np.isnan(labels[group]):
                continue
            statistics = _distribution_statistics(sums[group], percentiles)
            if household is not None:
                rows = np.flatnonzero(membership == group)
                statistics |= _disclosure_counts(values[rows], weight[rows], household[rows], percentiles)
            cells[Cell(prefix + by, horizon, float(labels[group]))] = statistics
    return cells


def _distribution_statistics(sums: np.ndarray, percentiles: np.ndarray) -> dict[str, float]:
    """The count, the weighted mean and standard deviation (`sd`), and three statistics of percentiles.

    They measure dispersion, skewness and kurtosis, and no outlier moves them::

        p90_p10       = P90 - P10
        kelley        = (P90 + P10 - 2 P50) / (P90 - P10)
        crow_siddiqui = (P97.5 - P2.5) / (P75 - P25)

    Args:
        sums: of 1, w, w^2, w x and w x^2 over the cell, for growth x and its weight w.
        percentiles: those at `_PERCENTILES`.
    """
    count, weight, squared_weight, total, squares = sums
    mean = total / weight
    variance = max(squares / weight - mean**2, 0.0)
    bias_factor = 1 - squared_weight / weight**2  # with equal weights, this is (n - 1) / n
    p2_5, p10, p25, p50, p75, p90, p97_5 = percentiles
    return {
        "count": count,
        "mean": mean,
        "sd": np.sqrt(_ratio_or_nan(variance, bias_factor)),
        "p90_p10": p90 - p10,
        "kelley": _ratio_or_nan(p90 + p10 - 2 * p50, p90 - p10),
        "crow_siddiqui": _ratio_or_nan(p97_5 - p2_5, p75 - p25),
    }


def _ratio_or_nan(numerator: float, denominator: float) -> float:
    """NaN if the denominator is zero up to rounding, as when most incomes in a group never change."""
    return numerator / denominator if denominator > 1e-12 else np.nan


def _disclosure_counts(
    values: Values, weight: Values, household: Households, percentiles: np.ndarray
) -> dict[str, float]:
    """What decides whether a cell's statistics could reveal a single household.

    Returns:
        The number of `households` in the cell. `beyond_p10` is the number at or below P10, or at or above
        P90, whichever is smaller, and `beyond_p2_5` is the same for P2.5 and P97.5. `dominated` is 1 if one
        or two households account for most of the variance, and otherwise 0.
    """

    def households_in_thinner_tail(low: float, high: float) -> int:
        return min(_count_distinct(household[values <= low]), _count_distinct(household[values >= high]))

    p2_5, p10, *_, p90, p97_5 = percentiles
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


def _bin_edges(std: float) -> BinEdges:
    """The edges of bins a fifth of a standard deviation wide, with the middle one centred on zero."""
    std = np.fmax(std, 1e-9)  # positive even if nothing varies
    edges_in_bins = np.arange(-_BINS_EACH_SIDE, _BINS_EACH_SIDE + 2) - 0.5
    return std * edges_in_bins / BINS_PER_STD


def _density_cells(growth: _Growth, horizon: int, edges: BinEdges) -> Cells:
    """A histogram of growth. Each bin's `density` is its share of all the weight, divided by its width."""
    values, weight, _, household = growth
    width = edges[1] - edges[0]
    # The first and the last bin are for values beyond the edges.
    bins = ((values - edges[0]) / width + 1).clip(0, len(edges)).astype(np.intp)
    columns = {
        "count": np.bincount(bins, minlength=len(edges) + 1),
        "density": np.bincount(bins, weight, len(edges) + 1) / weight.sum() / width,
    }
    if household is not None:
        columns["households"] = _households_by_group(bins, household, len(edges) + 1)
    return {
        Cell("density", horizon, middle): {name: column[i] for name, column in columns.items()}
        for i, middle in enumerate((edges[1:] + edges[:-1]) / 2, start=1)
    }


def _households_by_group(group: np.ndarray, household: Households, groups: int) -> Int[np.ndarray, " groups"]:
    """Count each household once in each group in which it has an observation."""
    is_in_group = np.zeros((groups, household.max() + 1), bool)
    is_in_group[group, household] = True
    return is_in_group.sum(axis=1)


def _rank_pairs(earlier: Wave, later: Wave) -> _RankPairs:
    """Rank the households that have a standing in both waves.

    With `mobility_zeros`, the standing is relative permanent income. It is then ranked at each end, among
    those households, within the earlier wave's peer groups. Otherwise it is a rank already.
    """
    has_both = np.isfinite(earlier.standing) & np.isfinite(later.standing)
    household = np.flatnonzero(has_both)

    def ranks_in(wave: Wave) -> Values:
        if not (wave.incomes.mobility_zeros and len(household)):
            return wave.standing[household]
        rows = wave.order.compress(has_both.take(wave.order))
        ranks = np.empty(len(has_both))
        ranks[rows] = ranks_within(earlier.peer_group[rows], wave.standing[rows], earlier.weight[rows])
        return ranks[household]

    return _RankPairs(ranks_in(earlier), ranks_in(later), earlier.weight[household], household)


def _mobility_cells(pairs: _RankPairs, horizon: int, groups: int, with_households: bool) -> Cells:
    """The mean later rank (in percent) of each group of ranks, and the slope of later rank on rank now."""
    now, later, weight, household = pairs
    if not len(now):
        return {}
    group = _rank_group(now, groups)
    count, total_weight, total_rank = (np.bincount(group, term) for term in (None, weight, weight * later))
    households = (
        _households_by_group(group, household, groups) if with_households else np.full(groups, np.nan)
    )
    cells: Cells = {}
    for i in np.flatnonzero(count):
        cells[Cell("mobility", horizon, _rank_labels(groups)[i])] = {
            "count": count[i],
            "households": households[i],
            "later_rank": 100 * total_rank[i] / total_weight[i],
        }
    deviation = now - weight @ now / weight.sum()
    weighted = weight * deviation / weight.sum()
    cells[Cell("slope", horizon, 0.0)] = {
        "count": len(now),
        "households": _count_distinct(household),
        "rank_slope": _ratio_or_nan(weighted @ later, weighted @ deviation),
    }
    return cells
