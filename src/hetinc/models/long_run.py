"""Long-run risk: how far incomes drift apart as years pass, in the data and in a fitted process.

The welfare cost of income risk rests on horizons far longer than those that dominate a fit. So every income
process is compared with its data, on the same pairs of rows, by two statistics that no outlier moves:

- P90-P10 of growth: the 90th less the 10th percentile of the change in log income between two dates;
- the rank correlation between a household's incomes at those dates.

`abb` and `gkos` simulate their side, and call `compare_with_simulations`. `income_process` computes its own
`Gap`s from the statistics here, and calls `with_gaps`.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from hetinc.data.ranks import quantiles, ranks_within
from hetinc.estimation.result import Result
from hetinc.messages import Message
from hetinc.results.curves import curve
from hetinc.results.record import FIXED, Record

TITLE = "long-run risk"
SPREAD = "P90-P10 of growth"
RANK_CORRELATION = "rank correlation"

_HORIZONS = (1, 2, 3, 5, 10, 14, 20, 30)  # in years
_FEWEST_HOUSEHOLDS = 100  # at a horizon
_MOST_ROWS = 100_000  # by then, sampling error is well below any gap that matters
_SIMULATED_ROWS = 200_000  # the aim, over all simulated copies of a panel
_MOST_COPIES = 20

# Hall and Sheather's bandwidth for P10 or P90, at a level of 5%, is this times n^(-1/3).
_BANDWIDTH_FACTOR = 0.35
_WIDEST_BANDWIDTH = 0.09  # which keeps 0.1 less the bandwidth above zero

# A gap between the model and the data is clear if it is both significant and large.
_CRITICAL_Z = 3.0  # Bonferroni's bound at 5%, for the sixteen gaps that a table has at most
_LARGE_SPREAD_GAP = 0.05  # as a share of the data's P90-P10; it amounts to a tenth of the variance
_LARGE_CORRELATION_GAP = 0.03


class Rows(NamedTuple):
    """The rows of a panel, sorted by household and then by year.

    Attributes:
        household: each row's household, numbered from zero.
        year: each row's year.
        weight: its sampling weight, which is zero for a row that is not to be used.
        history: increasing numbers of the unbroken series within which rows may be paired. With None, each
            household is one history. If the data are growth rates, a missing year starts a new history,
            since the level of income is lost there.
    """

    household: Int[np.ndarray, " rows"]
    year: Int[np.ndarray, " rows"]
    weight: Float[np.ndarray, " rows"]
    history: Int[np.ndarray, " rows"] | None = None


class Pairs(NamedTuple):
    """All the pairs of rows that are the same number of years apart within one history.

    Attributes:
        years: the horizon.
        earlier, later: the positions of each pair's two rows.
        household: each pair's household.
        weight: each pair's weight, which is that of its later row.
    """

    years: int
    earlier: Int[np.ndarray, " pairs"]
    later: Int[np.ndarray, " pairs"]
    household: Int[np.ndarray, " pairs"]
    weight: Float[np.ndarray, " pairs"]

    def where(self, kept: Bool[np.ndarray, " pairs"]) -> "Pairs":
        """Return only the pairs for which `kept` is True."""
        return Pairs(
            self.years, self.earlier[kept], self.later[kept], self.household[kept], self.weight[kept]
        )

    @property
    def households(self) -> int:
        """The number of households that have at least one pair."""
        return int(np.count_nonzero(np.bincount(self.household)))

    def mean(self, values: Float[np.ndarray, " pairs"]) -> float:
        """Return the weighted mean over the pairs."""
        return float(np.average(values, weights=self.weight))

    def std_error(self, influence: Float[np.ndarray, " pairs"]) -> float:
        """Return the standard error, clustered by household, of a statistic with this influence function.

        It is `sqrt(sum of s_i^2) / (sum of weights)`, where s_i is the sum over the pairs of household i of
        the weight times the centred influence function.
        """
        centred = influence - self.mean(influence)
        by_household = np.bincount(self.household, self.weight * centred)
        return float(np.linalg.norm(by_household) / self.weight.sum())


class Gap(NamedTuple):
    """One statistic at one horizon, in the data and the model: a row of the table "long-run risk".

    Attributes:
        statistic: `SPREAD` or `RANK_CORRELATION`.
        years: the horizon.
        households: how many are observed that many years apart.
        data, std_error: the statistic in the data, and its standard error.
        model, model_error: the model's value, and the noise in it from simulating or from rescaling the data.
        z: the model's value less the data's, in standard errors of that gap.
    """

    statistic: str
    years: int
    households: int
    data: float
    std_error: float
    model: float
    model_error: float
    z: float


def paired(rows: Rows) -> tuple[list[Pairs], list[Message]]:
    """Pair each household's rows at up to eight horizons. A horizon needs at least 100 households.

    The horizons are 1, 2, 3, 5, 10, 14, 20 and 30 years. If the panel lacks one, as a biennial panel does,
    the next longer one that it has is taken, or else its longest.

    Returns:
        The pairs at each horizon, and a note if the panel is so large that only a sample of it is used.
    """
    used, notes = _rows_to_use(rows)
    history = rows.household if rows.history is None else rows.history
    year = rows.year[used].astype(int)
    longest = int(np.ptp(year)) if len(year) else 0
    # One sorted key for history and year. Histories lie so far apart in it that no horizon reaches the next.
    key = history[used] * (2 * longest + 1) + year

    available = []
    for years in range(1, longest + 1):
        partner = np.searchsorted(key, key + years).clip(max=len(key) - 1)
        has_partner = key[partner] == key + years
        later = used[partner[has_partner]]
        pairs = Pairs(years, used[has_partner], later, rows.household[later], rows.weight[later])
        if pairs.households >= _FEWEST_HOUSEHOLDS:
            available.append(pairs)
    if not available:
        return [], notes
    chosen = np.searchsorted([pairs.years for pairs in available], _HORIZONS).clip(max=len(available) - 1)
    return [available[i] for i in np.unique(chosen)], notes


def _rows_to_use(rows: Rows) -> tuple[np.ndarray, list[Message]]:
    """Return the positions of the rows with weight. A large panel gives a random sample, and a note."""
    usable = np.flatnonzero(rows.weight > 0)
    if len(usable) <= _MOST_ROWS:
        return usable, []
    share = _MOST_ROWS / len(usable)
    household_is_drawn = np.random.default_rng(0).random(rows.household.max() + 1) < share
    note = Message(
        "long-run-risk-subsample",
        "Long-run risk is measured on a random {percent:.2g}% of the households.",
        percent=100 * share,
    )
    return usable[household_is_drawn[rows.household[usable]]], [note]


def p90_p10(growth: Float[np.ndarray, " pairs"], weight: Float[np.ndarray, " pairs"]) -> float:
    """Return the weighted 90th percentile of `growth` less its 10th."""
    p10, p90 = quantiles(growth, weight, [0.1, 0.9])
    return float(p90 - p10)


def p90_p10_with_error(growth: Float[np.ndarray, " pairs"], pairs: Pairs) -> tuple[float, float]:
    """Return P90-P10 of the pairs' growth, and its standard error clustered by household.

    Up to a constant, the influence function of a quantile q is `-1{growth <= q} / density(q)`. One over the
    density is the slope of the quantile function, which is taken as a central difference over the bandwidth
    of Hall and Sheather (1988).
    """
    bandwidth = min(_BANDWIDTH_FACTOR * len(growth) ** (-1 / 3), _WIDEST_BANDWIDTH)
    probabilities = np.add.outer([-bandwidth, 0.0, bandwidth], [0.1, 0.9])
    just_below, (p10, p90), just_above = quantiles(growth, pairs.weight, probabilities)
    slope_at_p10, slope_at_p90 = (just_above - just_below) / (2 * bandwidth)
    influence = slope_at_p10 * (growth <= p10) - slope_at_p90 * (growth <= p90)
    return float(p90 - p10), pairs.std_error(influence)


def rank_correlation(before: np.ndarray, after: np.ndarray, weight: np.ndarray) -> float:
    """Return Spearman's correlation of incomes at two dates: `12 E[u v] - 3`, for their ranks u and v."""
    u = _ranks(before, weight)
    v = _ranks(after, weight)
    return float(12 * np.average(u * v, weights=weight) - 3)


def rank_correlation_with_error(before: np.ndarray, after: np.ndarray, pairs: Pairs) -> tuple[float, float]:
    """Return Spearman's correlation of the pairs' incomes, and its standard error clustered by household.

    The correlation is `12 E[u v] - 3`, for the ranks u and v. A pair i moves E[u v] by its own product, and
    also by raising the rank of every income above its own. So up to a constant its influence function is::

        12 (u_i v_i + E[v 1{u > u_i}] + E[u 1{v > v_i}])
    """
    u = _ranks(before, pairs.weight)
    v = _ranks(after, pairs.weight)
    # Under the weights w v, a pair's rank is E[v 1{u <= u_i}] / E[v], and E[v] is a half.
    through_u = (1 - _ranks(before, pairs.weight * v)) / 2
    through_v = (1 - _ranks(after, pairs.weight * u)) / 2
    influence = 12 * (u * v + through_u + through_v)
    return 12 * pairs.mean(u * v) - 3, pairs.std_error(influence)


def _ranks(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return each value's weighted rank among them all, between 0 and 1."""
    return ranks_within(np.zeros(len(values)), values, weight)


def copies_needed(rows: int) -> int:
    """Return how many copies of a panel with so many rows to simulate, for them to add little noise."""
    rows_used = min(rows, _MOST_ROWS)
    return min(math.ceil(_SIMULATED_ROWS / rows_used), _MOST_COPIES)


def compare_with_simulations(
    result: Result, rows: Rows, income: Float[np.ndarray, " rows"], copies: Float[np.ndarray, "copies rows"]
) -> Result:
    """Compare the long-run risk of the data with that of panels simulated from the fitted process.

    This suits a process that describes the whole distribution of income. The estimates are taken as known.

    Args:
        result: the fit.
        rows: the panel's rows.
        income: residual log income in each row, which is NaN in a year without any.
        copies: the same, simulated several times from the fit. Each copy has its own years without income.

    Returns:
        The result with the table, the figure and any warning that `with_gaps` adds.
    """
    horizons, notes = paired(rows)
    gaps = []
    for pairs in horizons:
        gaps += _gaps_at_horizon(pairs, income, copies)
    return with_gaps(result, gaps, notes)


def _gaps_at_horizon(
    pairs: Pairs, income: Float[np.ndarray, " rows"], copies: Float[np.ndarray, "copies rows"]
) -> list[Gap]:
    """Compare both statistics at one horizon, or neither if too few households have income at both dates."""
    observed = pairs.where(np.isfinite(income[pairs.earlier] + income[pairs.later]))
    simulated_before = copies[:, pairs.earlier]
    simulated_after = copies[:, pairs.later]
    earning = np.isfinite(simulated_before + simulated_after)
    if observed.households < _FEWEST_HOUSEHOLDS or not earning.any():
        return []

    before = income[observed.earlier]
    after = income[observed.later]
    in_data = {
        SPREAD: p90_p10_with_error(after - before, observed),
        RANK_CORRELATION: rank_correlation_with_error(before, after, observed),
    }
    weight = np.broadcast_to(pairs.weight, earning.shape)[earning]
    in_model = {
        SPREAD: p90_p10((simulated_after - simulated_before)[earning], weight),
        RANK_CORRELATION: rank_correlation(simulated_before[earning], simulated_after[earning], weight),
    }

    gaps = []
    for statistic, (data, std_error) in in_data.items():
        model = in_model[statistic]
        model_error = std_error / np.sqrt(len(copies))  # each copy is taken to be as noisy as the data
        z = z_score(model - data, np.hypot(std_error, model_error))
        gaps.append(Gap(statistic, pairs.years, observed.households, data, std_error, model, model_error, z))
    return gaps


def z_score(gap: float, std_error: float) -> float:
    """Return the gap in standard errors. It is NaN if there is no error, as when few incomes ever change."""
    return gap / std_error if std_error > 0 else np.nan


def with_gaps(result: Result, gaps: list[Gap], notes: Iterable[str]) -> Result:
    """Return the result with the table and the figure "long-run risk", and a warning if a gap is clear.

    A gap is clear if it exceeds three standard errors and is also large: over 5% of the data's P90-P10, or
    over 0.03 in the rank correlation.

    Args:
        result: the fit.
        gaps: the table's rows. Those with too few households are dropped, and if none is left, the result
            gets only a note that says so.
        notes: on how the gaps were measured.
    """
    # P10 and P90 each have a tenth of the households beyond them, and that tenth must reach `min_cell`.
    # That is the user's rule for confidential data: the fewest households behind any released figure.
    min_cell = result.run["specification"].get("min_cell") or 0
    fewest = max(_FEWEST_HOUSEHOLDS, 10 * min_cell)
    gaps = [gap for gap in gaps if gap.households >= fewest]
    if not gaps:
        note = Message(
            "long-run-risk-too-few-households",
            "Long-run risk is not checked: no horizon has {minimum:,} households with income.",
            minimum=fewest,
        )
        return result.adding(notes=[note])

    table = pd.DataFrame(gaps).sort_values(["statistic", "years"])
    is_spread = table["statistic"] == SPREAD
    threshold = np.where(is_spread, _LARGE_SPREAD_GAP * table["data"], _LARGE_CORRELATION_GAP)
    is_large = (table["model"] - table["data"]).abs() > threshold
    is_significant = table["z"].abs() > _CRITICAL_Z
    table["clear_gap"] = is_significant & is_large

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


def long_run_warnings(result: Record) -> list[Message]:
    """Return a warning if a fit's table "long-run risk" has a clear gap, and otherwise an empty list.

    The warning quotes each statistic at the longest horizon with a clear gap. It is made from the table
    alone, so it also serves a result that was loaded from a file.
    """
    if TITLE not in result.tables:
        return []
    table = result.tables[TITLE].reset_index()
    clear = table[table["clear_gap"]]
    if clear.empty:
        return []
    clauses = []
    for row in clear.groupby("statistic").tail(1).to_dict("records"):
        horizon = "1 year" if row["years"] == 1 else f"{row['years']} years"
        clauses.append(
            f"the {row['statistic']} over {horizon} is {row['model']:.2f} in the model and "
            f"{row['data']:.2f} ({row['std_error']:.2f}) in the data"
        )
    untried = _untried_options(result)
    remedy = "another process, or multistart, since one that does not fit may have several optima"
    if untried:
        remedy = " or ".join(untried)
    warning = Message(
        "long-run-risk-missed",
        "The process misses long-run risk: {gaps}. A price of risk would be off too. Try {remedy}.",
        gaps=", and ".join(clauses),
        remedy=remedy,
    )
    return [warning]


def _untried_options(result: Record) -> list[str]:
    """Return the model's options that make it more flexible at long horizons, and that this fit lacks.

    `rho` is the autocorrelation of the persistent component. `v_passing` is the variance of a transitory
    AR(1) component. `v_beta` and `sd_beta` measure the spread of households' own growth rates. A fit has each
    of the last three only if its process has that feature.
    """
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
    return untried
