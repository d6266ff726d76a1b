"""Growth and permanent income as GRID defines them, and their statistics under one set of weights."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hetinc.data.design import least_squares
from hetinc.data.ranks import quantiles, ranks_within, rows_by

AGE_BAND = 5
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
    """

    years: np.ndarray
    level: np.ndarray
    age: np.ndarray
    minimum: float
    window: int
    quartic: bool

    def enough(self, level: np.ndarray, share: float = 1.0) -> np.ndarray:
        return (level > 0) & (level >= share * self.minimum)

    def pairs(self, horizon: int) -> tuple[np.ndarray, ...]:
        """The columns that are `horizon` years apart."""
        return np.nonzero(np.equal.outer(self.years + horizon, self.years))

    def residuals(self, level: np.ndarray, weight: np.ndarray, fitted_on: np.ndarray) -> np.ndarray:
        """Logs less each year's age effects."""
        logs = np.log(np.where((level > 0) & (weight > 0), level, np.nan))
        for column in range(len(self.years)):
            rows = np.flatnonzero(np.isfinite(logs[:, column]))
            ages, cell = np.unique(self.age[rows, column], return_inverse=True)
            counted = weight[rows, column] * fitted_on[rows, column]
            totals, sums = np.bincount(cell, counted), np.bincount(cell, counted * logs[rows, column])
            effects = np.divide(sums, totals, out=np.full(len(ages), np.nan), where=totals > 0)
            if self.quartic and totals.any():
                powers = np.vander((ages - ages.mean()) / 10, 5)
                effects = powers @ least_squares(powers, np.nan_to_num(effects), totals)
            logs[rows, column] -= effects[cell]
        return logs

    def permanent_ranks(self, weight: np.ndarray) -> np.ndarray:
        """Each year's ranks, net of age, of mean income in its window. Two incomes must be enough."""
        back = np.subtract.outer(self.years, self.years).T
        window = 1.0 * ((back >= 0) & (back < self.window) & (self.years >= self.years[0] + self.window - 1))
        seen = np.isfinite(self.level)
        known = seen & (self.enough(self.level) @ window >= 2)
        mean = np.where(known, np.nan_to_num(self.level) @ window / np.maximum(seen @ window, 1), np.nan)
        ranks = self.residuals(mean, weight, known)
        at = np.nonzero(np.isfinite(ranks))
        ranks[at] = ranks_within(at[1], ranks[at], weight[at])
        return ranks


def measure(
    incomes: Incomes, weight: np.ndarray, horizons: list[int], groups: int, bins: dict[int, np.ndarray]
) -> pd.DataFrame:
    """A row for each `Cell`, with its `count`. `bins` gets the density's edges for any horizon it lacks."""
    starts = incomes.enough(incomes.level)
    residuals = np.where(
        incomes.enough(incomes.level, 1 / 3), incomes.residuals(incomes.level, weight, starts), np.nan
    )
    ranks = incomes.permanent_ranks(weight)
    before = np.c_[np.full(len(ranks), np.nan), ranks[:, :-1]]
    before[:, 1:][:, np.diff(incomes.years) >= incomes.window] = np.nan
    cells: dict[Cell, dict[str, float]] = {}
    for horizon in horizons:
        start, end = incomes.pairs(horizon)
        growth = np.where(starts[:, start], residuals[:, end] - residuals[:, start], np.nan)
        household, pair = np.nonzero(np.isfinite(growth))
        order = np.argsort(growth[household, pair])  # once, so that each cell finds its values sorted
        household, pair = household[order], pair[order]
        at = household, start[pair]
        values, weights = growth[household, pair], weight[at]
        splits = {
            "all": np.zeros(len(values)),
            "year": incomes.years[at[1]],
            "age": incomes.age[at] // AGE_BAND * AGE_BAND,
            "rank": _rank_group(before[at], groups),
        }
        for by, group in splits.items():
            cells |= {
                (by, horizon, g): _shape(values[rows], weights[rows]) for g, rows in rows_by(group).items()
            }
        if len(values):
            cells |= _density(values, weights, horizon, bins)
        both = np.isfinite(ranks[:, start] + ranks[:, end])
        cells |= _mobility(
            ranks[:, start][both], ranks[:, end][both], weight[:, start][both], horizon, groups
        )
    index = pd.MultiIndex.from_tuples(cells, names=["by", "horizon", "at"])
    return pd.DataFrame(list(cells.values()), index).sort_index()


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


def _density(values: np.ndarray, weight: np.ndarray, horizon: int, bins: dict[int, np.ndarray]) -> dict:
    """A histogram out to five deviations, in bins of a fifth of one."""
    if horizon not in bins:
        bins[horizon] = np.fmax(_shape(values, weight)["sd"], 1e-9) * (np.arange(-25, 27) - 0.5) / 5
    edges = bins[horizon]
    counts, mass = (np.histogram(values, edges, weights=w)[0] for w in (None, weight))
    rows = zip((edges[1:] + edges[:-1]) / 2, counts, mass / weight.sum() / np.diff(edges), strict=True)
    return {("density", horizon, at): {"count": count, "density": density} for at, count, density in rows}


def _mobility(now: np.ndarray, later: np.ndarray, weight: np.ndarray, horizon: int, groups: int) -> dict:
    cells = {
        ("mobility", horizon, group): {
            "count": len(rows),
            "later_rank": 100 * np.average(later[rows], weights=weight[rows]),
        }
        for group, rows in rows_by(_rank_group(now, groups)).items()
    }
    if cells:
        slope = least_squares(np.vander(now, 2), later, weight)[0]
        cells["slope", horizon, 0.0] = {"count": len(now), "rank_slope": slope}
    return cells
