"""Long-run risk: how far incomes drift apart as years pass, in the data and in a fitted process.

The price of risk rests on horizons far longer than those that dominate a fit. So every income process is set
beside its data, on the same pairs of rows, by two statistics that no outlier moves: P90-P10 of the growth of
log income, and the rank correlation between a household's incomes at the two dates.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hetinc.data.ranks import quantiles, ranks_within
from hetinc.estimation.result import Result
from hetinc.results.curves import curve
from hetinc.results.record import FIXED, Record

TITLE = "long-run risk"
SPREAD = "P90-P10 of growth"
RANK_CORRELATION = "rank correlation"

_HORIZONS = (1, 2, 3, 5, 10, 14, 20, 30)
_FEWEST_HOUSEHOLDS = 100  # at a horizon
_MOST_ROWS = 100_000  # by then, sampling error is well below any gap that matters
_SIMULATED_ROWS = 200_000
_MOST_COPIES = 20

# A gap is clear if it is both significant and large.
_CRITICAL_Z = 3.0  # Bonferroni's bound at 5%, for the sixteen gaps that a table has at most
_LARGE_SPREAD_GAP = 0.05  # as a share of the data's value, which is a tenth of the variance
_LARGE_CORRELATION_GAP = 0.03


class Rows(NamedTuple):
    """The rows of a panel, sorted by household and then by year.

    Attributes:
        weight: zero for a row that is not to be used.
        history: only rows of one history are paired. It is the household, unless gaps break its series.
    """

    household: Int[np.ndarray, " rows"]
    year: Int[np.ndarray, " rows"]
    weight: Float[np.ndarray, " rows"]
    history: Int[np.ndarray, " rows"] | None = None


class Pairs(NamedTuple):
    """The positions of rows that are `years` apart in one history. A pair has its later row's weight."""

    years: int
    earlier: Int[np.ndarray, " pairs"]
    later: Int[np.ndarray, " pairs"]
    household: Int[np.ndarray, " pairs"]
    weight: Float[np.ndarray, " pairs"]

    def where(self, kept: np.ndarray) -> "Pairs":
        return Pairs(
            self.years, self.earlier[kept], self.later[kept], self.household[kept], self.weight[kept]
        )

    @property
    def households(self) -> int:
        return int(np.count_nonzero(np.bincount(self.household)))

    def mean(self, values: np.ndarray) -> float:
        return float(np.average(values, weights=self.weight))

    def std_error(self, influence: Float[np.ndarray, " pairs"]) -> float:
        """The standard error of a statistic with this influence function, clustered by household."""
        centred = influence - self.mean(influence)
        by_household = np.bincount(self.household, self.weight * centred)
        return float(np.linalg.norm(by_household) / self.weight.sum())


class Gap(NamedTuple):
    """A row of the table.

    Attributes:
        std_error: of the data's value.
        model_error: the noise in the model's value, from simulating or from rescaling.
        z: model less data, in standard errors of that gap.
    """

    statistic: str
    years: int
    households: int
    data: float
    std_error: float
    model: float
    model_error: float
    z: float


def paired(rows: Rows) -> tuple[list[Pairs], list[str]]:
    """Pair the rows at a few horizons, from the shortest to the longest that enough households have.

    Returns:
        The pairs at each horizon, and a note if the panel is so large that only a sample of it is used.
    """
    used, notes = _sampled(rows)
    history = rows.household if rows.history is None else rows.history
    year = rows.year[used].astype(int)
    span = int(np.ptp(year)) if len(year) else 0
    # Histories lie so far apart on this line that no horizon reaches from one into the next.
    place = history[used] * (2 * span + 1) + year

    possible = []
    for years in range(1, span + 1):
        partner = np.searchsorted(place, place + years).clip(max=len(place) - 1)
        found = place[partner] == place + years
        later = used[partner[found]]
        pairs = Pairs(years, used[found], later, rows.household[later], rows.weight[later])
        if pairs.households >= _FEWEST_HOUSEHOLDS:
            possible.append(pairs)
    if not possible:
        return [], notes
    # Each of the usual horizons, or else the next longer one that the panel has, or else its longest.
    chosen = np.searchsorted([pairs.years for pairs in possible], _HORIZONS).clip(max=len(possible) - 1)
    return [possible[i] for i in np.unique(chosen)], notes


def _sampled(rows: Rows) -> tuple[np.ndarray, list[str]]:
    """The positions of the usable rows, or in a large panel those of a random sample of households."""
    usable = np.flatnonzero(rows.weight > 0)
    if len(usable) <= _MOST_ROWS:
        return usable, []
    share = _MOST_ROWS / len(usable)
    drawn = np.random.default_rng(0).random(rows.household.max() + 1) < share
    note = f"Long-run risk is measured on a random {100 * share:.2g}% of the households."
    return usable[drawn[rows.household[usable]]], [note]


def spread(growth: np.ndarray, weight: np.ndarray) -> float:
    """P90-P10."""
    low, high = quantiles(growth, weight, [0.1, 0.9])
    return float(high - low)


def spread_with_error(growth: np.ndarray, pairs: Pairs) -> tuple[float, float]:
    """P90-P10, and its standard error.

    A quantile's influence function is -1{growth <= quantile} / density, up to a constant. One over the
    density is the slope of the quantile function, taken over Hall and Sheather's bandwidth.
    """
    bandwidth = min(0.35 * len(growth) ** (-1 / 3), 0.09)
    ranks = np.add.outer([-bandwidth, 0.0, bandwidth], [0.1, 0.9])
    below, (low, high), above = quantiles(growth, pairs.weight, ranks)
    slope_low, slope_high = (above - below) / (2 * bandwidth)
    influence = slope_low * (growth <= low) - slope_high * (growth <= high)
    return float(high - low), pairs.std_error(influence)


def rank_correlation(before: np.ndarray, after: np.ndarray, weight: np.ndarray) -> float:
    """Spearman's correlation, which is 12 E[u v] - 3 for ranks u and v between 0 and 1."""
    return float(12 * np.average(_ranks(before, weight) * _ranks(after, weight), weights=weight) - 3)


def rank_correlation_with_error(before: np.ndarray, after: np.ndarray, pairs: Pairs) -> tuple[float, float]:
    """Spearman's correlation, and its standard error.

    A pair moves E[u v] by its own product, and by raising the rank of every income above its own.
    """
    u = _ranks(before, pairs.weight)
    v = _ranks(after, pairs.weight)
    # E[v 1{u is above this pair's}] and its mirror image. Ranks have a mean of a half.
    through_u = (1 - _ranks(before, pairs.weight * v)) / 2
    through_v = (1 - _ranks(after, pairs.weight * u)) / 2
    influence = 12 * (u * v + through_u + through_v)
    return 12 * pairs.mean(u * v) - 3, pairs.std_error(influence)


def _ranks(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return ranks_within(np.zeros(len(values)), values, weight)


def copies_needed(rows: int) -> int:
    """How often to simulate a panel of so many rows, for the simulation to add little noise."""
    return min(-(-_SIMULATED_ROWS // min(rows, _MOST_ROWS)), _MOST_COPIES)


def against_copies(
    result: Result, rows: Rows, income: Float[np.ndarray, " rows"], copies: Float[np.ndarray, "copies rows"]
) -> Result:
    """Add long-run risk to the fit of a process that claims the whole distribution of income.

    Args:
        income: residual log income, which is NaN in a year without any.
        copies: the same, simulated from the fit. Each has its own years without income.
    """
    horizons, notes = paired(rows)
    gaps = []
    for pairs in horizons:
        seen = pairs.where(np.isfinite(income[pairs.earlier] + income[pairs.later]))
        simulated_before = copies[:, pairs.earlier]
        simulated_after = copies[:, pairs.later]
        earning = np.isfinite(simulated_before + simulated_after)
        if seen.households < _FEWEST_HOUSEHOLDS or not earning.any():
            continue
        before = income[seen.earlier]
        after = income[seen.later]
        in_data = {
            SPREAD: spread_with_error(after - before, seen),
            RANK_CORRELATION: rank_correlation_with_error(before, after, seen),
        }
        weight = np.broadcast_to(pairs.weight, earning.shape)[earning]
        in_model = {
            SPREAD: spread((simulated_after - simulated_before)[earning], weight),
            RANK_CORRELATION: rank_correlation(simulated_before[earning], simulated_after[earning], weight),
        }
        for statistic, (data, std_error) in in_data.items():
            model = in_model[statistic]
            model_error = std_error / np.sqrt(len(copies))
            z = z_score(model - data, np.hypot(std_error, model_error))
            gaps.append(Gap(statistic, pairs.years, seen.households, data, std_error, model, model_error, z))
    return with_gaps(result, gaps, notes)


def z_score(gap: float, std_error: float) -> float:
    """NaN where there is no standard error, as when most incomes never change."""
    return gap / std_error if std_error > 0 else np.nan


def with_gaps(result: Result, gaps: list[Gap], notes: Iterable[str]) -> Result:
    """The result with the table and the figure "long-run risk", and a warning if a gap is clear."""
    # P10 and P90 each have a tenth of the households beyond them.
    fewest = max(_FEWEST_HOUSEHOLDS, 10 * (result.run["specification"].get("min_cell") or 0))
    gaps = [gap for gap in gaps if gap.households >= fewest]
    if not gaps:
        note = f"Long-run risk is not checked: no horizon has {fewest:,} households with income."
        return result.adding(notes=[note])
    table = pd.DataFrame(gaps).sort_values(["statistic", "years"])
    large = np.where(table["statistic"] == SPREAD, _LARGE_SPREAD_GAP * table["data"], _LARGE_CORRELATION_GAP)
    table["clear_gap"] = (table["z"].abs() > _CRITICAL_Z) & ((table["model"] - table["data"]).abs() > large)

    lines = []
    for statistic, own in table.groupby("statistic"):
        for series, error in (("data", "std_error"), ("model", "model_error")):
            lines.append(curve(str(statistic), series, "years apart", own["years"], own[series], own[error]))
    result = result.adding(
        tables={TITLE: table.set_index(["statistic", "years"])},
        curves={TITLE: pd.concat(lines, ignore_index=True)},
        notes=notes,
    )
    return result.adding(warnings=long_run_warnings(result))


def long_run_warnings(result: Record) -> list[str]:
    """The warning, if any, that the column `clear_gap` of a fit's table calls for. The fit may be loaded."""
    if TITLE not in result.tables:
        return []
    table = result.tables[TITLE].reset_index()
    clear = table[table["clear_gap"]]
    if clear.empty:
        return []
    longest = clear.groupby("statistic").tail(1)
    misses = [
        f"the {row['statistic']} over {row['years']} year{'' if row['years'] == 1 else 's'} is "
        f"{row['model']:.2f} in the model and {row['data']:.2f} ({row['std_error']:.2f}) in the data"
        for row in longest.to_dict("records")
    ]
    return [
        f"The process misses long-run risk: {', and '.join(misses)}. A price of risk would be off too. "
        + _advice(result)
    ]


def _advice(result: Record) -> str:
    """Name the options that loosen the long run, apart from those that the fit already has."""
    untried = []
    if result.model == "income-process":
        if result.status["rho"] == FIXED:
            untried.append('persistent="ar1"')
        if "v_passing" not in result.estimates:
            untried.append('transitory="passing"')
        if "v_beta" not in result.estimates:
            untried.append("slopes=True")
    elif result.model == "abb" and not result.run["specification"].get("fixed_effect"):
        untried.append("fixed_effect=True")
    elif result.model == "gkos" and "sd_beta" not in result.estimates:
        untried.append('preset="model6"')
    if untried:
        return f"Try {' or '.join(untried)}."
    return "Try another process, or multistart, since one that does not fit may have several optima."
