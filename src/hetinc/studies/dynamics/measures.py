"""Growth and permanent income as GRID defines them, and their statistics under one set of weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hetinc.data.design_matrix import least_squares
from hetinc.data.ranks import quantiles, ranks_within, rows_by
from hetinc.estimation.disclosure.dominance import Leaders

AGE_BAND = 5
MIN_CELL = 50  # observations, below which a group is left out
ARC = "arc "  # what the cells and tables of arc growth have before the names of those of log growth
STATISTICS = ("sd", "p90_p10", "kelley", "crow_siddiqui")
_RANKS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)

Cell = tuple[str, int, float]  # what is measured, over which horizon, and for which year, age, rank or bin


@dataclass(frozen=True, eq=False)
class Incomes:
    """Matrices of households by `years`.

    Attributes:
        level: NaN where unseen. Losses count as zero.
        window: how many years, up to each one, its permanent income looks back over.
        quartic: whether age effects are a quartic for each year, and not a mean for each age and year.
        mobility_zeros: whether rank mobility is that of `permanent_with_zeros`, and not of `permanent`.
    """

    years: np.ndarray
    level: np.ndarray
    age: np.ndarray
    minimum: float
    window: int
    quartic: bool
    mobility_zeros: bool

    def enough(self, level: np.ndarray, share: float = 1.0) -> np.ndarray:
        return (level > 0) & (level >= share * self.minimum)

    def pairs(self, horizon: int) -> tuple[np.ndarray, ...]:
        """The columns that are `horizon` years apart."""
        return np.nonzero(np.equal.outer(self.years + horizon, self.years))

    def age_effects(self, level: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Each year's weighted fit of log `level` to age, for everyone who has a level, zero included."""
        logs = np.log(np.where(level > 0, level, 1.0))
        fitted = np.full(level.shape, np.nan)
        for column in range(len(self.years)):
            rows = np.flatnonzero(np.isfinite(level[:, column]))
            ages, cell = np.unique(self.age[rows, column], return_inverse=True)
            counted = weight[rows, column] * (level[rows, column] > 0)
            totals, sums = np.bincount(cell, counted), np.bincount(cell, counted * logs[rows, column])
            effects = np.divide(sums, totals, out=np.full(len(ages), np.nan), where=totals > 0)
            if self.quartic and totals.any():
                powers = np.vander((ages - ages.mean()) / 10, 5)
                effects = powers @ least_squares(powers, np.nan_to_num(effects), totals)
            fitted[rows, column] = effects[cell]
        return fitted

    def residuals(self, level: np.ndarray, weight: np.ndarray, fitted_on: np.ndarray) -> np.ndarray:
        """Logs less each year's age effects."""
        level = np.where((level > 0) & (weight > 0), level, np.nan)
        return np.log(level) - self.age_effects(level, weight * fitted_on)

    def relative(self, level: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Levels over the mean at their age in their year, so that zeros stay in.

        With the quartic, that mean has the shape of the fit to logs, and the level that suits the whole year.
        """
        level = np.where(weight > 0, level, np.nan)
        if self.quartic:
            level = level / np.exp(self.age_effects(level, weight))
        at = np.nonzero(np.isfinite(level))
        peers = self.peers(*at)
        sums = np.bincount(peers, weight[at] * level[at])[peers]
        totals = np.bincount(peers, weight[at])[peers]
        level[at] = np.divide(level[at] * totals, sums, out=np.zeros(len(peers)), where=sums > 0)
        return level

    def peers(self, household: np.ndarray, column: np.ndarray) -> np.ndarray:
        """A number for each cell's year and, unless a quartic has dealt with it, its age."""
        if self.quartic:
            return column
        return column + len(self.years) * (self.age[household, column] - np.nanmin(self.age)).astype(int)

    @cached_property
    def windows(self) -> np.ndarray:
        """One where the row's year is in the window of the column's. The first years have no window."""
        back = np.subtract.outer(self.years, self.years).T
        return 1.0 * ((back >= 0) & (back < self.window) & (self.years >= self.years[0] + self.window - 1))

    @cached_property
    def permanent(self) -> np.ndarray:
        """Mean income over the waves of each year's window, where two of them are at the minimum or above."""
        seen = np.isfinite(self.level)
        known = seen & (self.enough(self.level) @ self.windows >= 2)
        totals = np.nan_to_num(self.level) @ self.windows
        return np.where(known, totals / np.maximum(seen @ self.windows, 1), np.nan)

    @cached_property
    def permanent_with_zeros(self) -> np.ndarray:
        """The same mean for all who are seen in every wave of the window, and at the minimum in one."""
        waves = self.windows.sum(axis=0)
        complete = (np.isfinite(self.level) @ self.windows == waves) & (waves >= 2)
        known = complete & (self.enough(self.level) @ self.windows >= 1)
        totals = np.nan_to_num(self.level) @ self.windows
        return np.where(known, totals / np.maximum(waves, 1), np.nan)

    def permanent_ranks(self, weight: np.ndarray) -> np.ndarray:
        """Each year's ranks of `permanent` income, net of age."""
        ranks = self.residuals(self.permanent, weight, np.isfinite(self.permanent))
        at = np.nonzero(np.isfinite(ranks))
        ranks[at] = ranks_within(at[1], ranks[at], weight[at])
        return ranks


def measure(
    incomes: Incomes,
    weight: np.ndarray,
    horizons: list[int],
    groups: int,
    bins: dict[int, np.ndarray],
    describe: bool = False,
) -> pd.DataFrame:
    """A row for each `Cell`, with its `count`. `bins` gets the density's edges for any horizon it lacks.

    To `describe` the cells also counts their `households`, and adds what `_exposure` gives.
    """
    enough = incomes.enough(incomes.level)
    residuals = np.where(
        incomes.enough(incomes.level, 1 / 3), incomes.residuals(incomes.level, weight, enough), np.nan
    )
    relative = incomes.relative(incomes.level, weight)
    ranks = incomes.permanent_ranks(weight)
    before = np.c_[np.full(len(ranks), np.nan), ranks[:, :-1]]
    before[:, 1:][:, np.diff(incomes.years) >= incomes.window] = np.nan
    rank_group = _rank_group(before, groups)
    standing = incomes.relative(incomes.permanent_with_zeros, weight) if incomes.mobility_zeros else ranks

    cells: dict[Cell, dict[str, float]] = {}
    for horizon in horizons:
        start, end = incomes.pairs(horizon)
        growth = np.where(enough[:, start], residuals[:, end] - residuals[:, start], np.nan)
        mean_of_both = (relative[:, start] + relative[:, end]) / 2
        counted = (enough[:, start] | enough[:, end]) & (mean_of_both > 0)
        arc_growth = (relative[:, end] - relative[:, start]) / np.where(counted, mean_of_both, np.nan)
        for prefix, changes in (("", growth), (ARC, arc_growth)):
            for (by, group), shape in _shapes(incomes, changes, start, weight, rank_group, describe).items():
                cells[prefix + by, horizon, group] = shape
        if (known := np.isfinite(growth)).any():
            cells |= _density(growth[known], weight[:, start][known], np.nonzero(known)[0], horizon, bins)
        cells |= _mobility(*_ranks_at_both_ends(incomes, standing, weight, horizon), horizon, groups)
    index = pd.MultiIndex.from_tuples(cells, names=["by", "horizon", "at"])
    return pd.DataFrame(list(cells.values()), index).sort_index()


def _shapes(
    incomes: Incomes,
    growth: np.ndarray,
    start: np.ndarray,
    weight: np.ndarray,
    rank_group: np.ndarray,
    describe: bool,
) -> dict[tuple[str, float], dict[str, float]]:
    """The statistics of `growth` from the columns `start`: overall, and by year, age and rank."""
    household, pair = np.nonzero(np.isfinite(growth))
    order = np.argsort(growth[household, pair])  # once, so that each cell finds its values sorted
    household = household[order]
    pair = pair[order]
    at = household, start[pair]
    values = growth[household, pair]
    weights = weight[at]
    splits = {
        "all": np.zeros(len(values)),
        "year": incomes.years[at[1]],
        "age": incomes.age[at] // AGE_BAND * AGE_BAND,
        "rank": rank_group[at],
    }
    shapes = {}
    for by, labels in splits.items():
        for group, rows in rows_by(labels).items():
            shapes[by, group] = _shape(values[rows], weights[rows])
            if describe:
                shapes[by, group] |= _exposure(values[rows], weights[rows], household[rows])
    return shapes


def _exposure(values: np.ndarray, weight: np.ndarray, household: np.ndarray) -> dict[str, float]:
    """The households in a cell, those in its thinner tails, and whether any dominates its variance."""
    p2, p10, p90, p97 = quantiles(values, weight, (0.025, 0.1, 0.9, 0.975))
    squares = np.bincount(household, weight * (values - np.average(values, weights=weight)) ** 2)
    return {
        "households": _distinct(household),
        "beyond_p10": min(_distinct(household[values <= p10]), _distinct(household[values >= p90])),
        "beyond_p2": min(_distinct(household[values <= p2]), _distinct(household[values >= p97])),
        "dominated": float(Leaders([(slice(None), squares[:, None])], 1).dominated[0]),
    }


def _distinct(household: np.ndarray) -> int:
    return int(np.count_nonzero(np.bincount(household)))


def _ranks_at_both_ends(
    incomes: Incomes, standing: np.ndarray, weight: np.ndarray, horizon: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The rank now, that `horizon` years later, the weight and the household, of all with both standings."""
    start, end = incomes.pairs(horizon)
    household, pair = np.nonzero(np.isfinite(standing[:, start] + standing[:, end]))
    now = standing[household, start[pair]]
    later = standing[household, end[pair]]
    weights = weight[household, start[pair]]
    if not incomes.mobility_zeros:  # the standings are ranks already
        return now, later, weights, household
    peers = incomes.peers(household, start[pair])
    return ranks_within(peers, now, weights), ranks_within(peers, later, weights), weights, household


def _rank_group(ranks: np.ndarray, groups: int) -> np.ndarray:
    """The middle of each rank's group, in percent. Rounding must not move a rank that is on an edge."""
    return 100 * (np.floor(ranks * groups + 1e-9).clip(max=groups - 1) + 0.5) / groups


def _shape(values: np.ndarray, weight: np.ndarray) -> dict[str, float]:
    mean = np.average(values, weights=weight)
    p2, p10, p25, p50, p75, p90, p97 = quantiles(values, weight, _RANKS)
    spare = 1 - weight @ weight / weight.sum() ** 2  # (n - 1) / n, for equal weights
    return {
        "count": len(values),
        "mean": mean,
        "sd": np.sqrt(_ratio(np.average((values - mean) ** 2, weights=weight), spare)),
        "p90_p10": p90 - p10,
        "kelley": _ratio(p90 + p10 - 2 * p50, p90 - p10),
        "crow_siddiqui": _ratio(p97 - p2, p75 - p25),
    }


def _ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom > 1e-12 else np.nan


def _density(
    values: np.ndarray, weight: np.ndarray, household: np.ndarray, horizon: int, bins: dict[int, np.ndarray]
) -> dict:
    """A histogram out to five deviations, in bins of a fifth of one."""
    if horizon not in bins:
        bins[horizon] = np.fmax(_shape(values, weight)["sd"], 1e-9) * (np.arange(-25, 27) - 0.5) / 5
    edges = bins[horizon]
    counts, mass = (np.histogram(values, edges, weights=w)[0] for w in (None, weight))
    # Each household once for each bin that it falls in. The two outer numbers are for beyond the edges.
    seen = np.zeros((household.max() + 1, len(edges) + 1), bool)
    seen[household, np.digitize(values, edges)] = True
    households = seen.sum(axis=0)[1:-1]
    densities = mass / weight.sum() / np.diff(edges)
    return {
        ("density", horizon, at): {"count": counts[i], "households": households[i], "density": densities[i]}
        for i, at in enumerate((edges[1:] + edges[:-1]) / 2)
    }


def _mobility(
    now: np.ndarray, later: np.ndarray, weight: np.ndarray, household: np.ndarray, horizon: int, groups: int
) -> dict:
    cells = {
        ("mobility", horizon, group): {
            "count": len(rows),
            "households": _distinct(household[rows]),
            "later_rank": 100 * np.average(later[rows], weights=weight[rows]),
        }
        for group, rows in rows_by(_rank_group(now, groups)).items()
    }
    if cells:
        slope = least_squares(np.vander(now, 2), later, weight)[0]
        cells["slope", horizon, 0.0] = {
            "count": len(now),
            "households": _distinct(household),
            "rank_slope": slope,
        }
    return cells
