"""The paper's figures by recent earnings: the moments of earnings growth, and impulse responses.

Recent earnings are a person's mean earnings over the previous five years, ranked among people of the same
age. `postestimation` computes these figures for the data and for simulated panels, as a check of the fit.

`Pairs` holds the positions of the `earlier` and the `later` observation of each pair. Its `mean` is weighted,
and its `std_error` turns an influence function into a standard error, clustered by household.
"""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from hetinc.data.ranks import ranks_within, rows_by
from hetinc.models.long_run import Pairs
from hetinc.results.curves import curve

ByAge = Float[np.ndarray, "households ages"]

_RECENT_YEARS = 5
_ANY_EARNINGS = 1e-300  # a minimum that every positive amount reaches
_GROWTH_GROUPS = 10  # deciles of recent earnings
_RESPONSE_GROUPS = {"bottom quarter": (0.0, 0.25), "middle half": (0.25, 0.75), "top quarter": (0.75, 1.0)}
# The quantiles at which shocks are cut into bins. They are finer in the tails, where responses differ.
_SHOCK_RANKS = (0.05, 0.15, 0.35, 0.65, 0.85, 0.95)
_LONGEST_RESPONSE = 10  # years
_LONG_GROWTH = 5  # years
_MIN_HOUSEHOLDS = 20  # for a point to be drawn
_MARGIN = 1.5  # on that minimum, since one household can give a bin several observations


class Earnings(NamedTuple):
    """Earnings net of the age profile, zeros included. Where unobserved, they are NaN with a weight of 0."""

    level: ByAge
    weight: ByAge


class _Point(NamedTuple):
    """One point of the plot titled `plot`, with `at` on its horizontal axis."""

    plot: str
    at: float
    value: float
    std_error: float
    households: int


def recent_ranks(earnings: ByAge, weight: ByAge, minimum: float, period: int = 1) -> ByAge:
    """Rank households at each age by recent earnings: their mean over the previous five years.

    Args:
        earnings: levels, which are NaN where unobserved.
        weight: sampling weights, which are zero where earnings are unobserved.
        minimum: each year counts as at least this amount in the mean.
        period: the years between waves. The five years are lengthened if they would not hold two waves.

    Returns:
        Weighted ranks from 0 to 1. A rank is NaN unless the household is observed at that age, and earned at
        least `minimum` in the previous wave and in two more of those years (one more if `period` exceeds 1).
    """
    window = max(_RECENT_YEARS, 2 * period)
    waves_needed = 3 if period == 1 else 2
    ranks = np.full(earnings.shape, np.nan)
    for age in range(period, earnings.shape[1]):
        recent = earnings[:, max(age - window, 0) : age]
        above = recent >= minimum
        kept = above[:, -period] & (above.sum(axis=1) >= waves_needed) & (weight[:, age] > 0)
        mean = np.nanmean(np.maximum(recent[kept], minimum), axis=1)
        ranks[kept, age] = ranks_within(np.zeros(len(mean)), mean, weight[kept, age])
    return ranks


def growth_horizons(lags: tuple[int, ...]) -> list[int]:
    """The horizons at which growth is plotted: the shortest of `lags`, and the one nearest to five years."""
    return sorted({lags[0], min(lags, key=lambda lag: abs(lag - _LONG_GROWTH))})


def figures(samples: Mapping[str, Earnings], lags: tuple[int, ...]) -> dict[str, pd.DataFrame]:
    """Compute the figures "growth by recent earnings" and "impulse responses".

    Args:
        samples: earnings by the name of their line. There must be one called "data".
        lags: the horizons to choose from, in ascending order. The first is taken as the years between waves.

    Returns:
        Each figure's curves, by its title. A plot or figure for which the data have too few households is
        left out.
    """
    period = lags[0]
    ranks = {name: recent_ranks(*sample, _ANY_EARNINGS, period) for name, sample in samples.items()}
    response_horizons = sorted({period, _longest_response(samples["data"], ranks["data"], lags)})
    growth: dict[str, list[_Point]] = {name: [] for name in samples}
    responses: dict[str, list[_Point]] = {name: [] for name in samples}
    for name, sample in samples.items():
        for years in growth_horizons(lags):
            growth[name].extend(_growth_moments(sample, ranks[name], years))
        for years in response_horizons:
            responses[name].extend(_impulse_responses(sample, ranks[name], period, years))
    by_title = {
        "growth by recent earnings": _curves(growth, "percentile of recent earnings"),
        "impulse responses": _curves(responses, "shock: log change in earnings"),
    }
    return {title: pd.concat(lines, ignore_index=True) for title, lines in by_title.items() if lines}


def _longest_response(data: Earnings, ranks: ByAge, lags: tuple[int, ...]) -> int:
    """The longest lag, up to ten years, at which even the smallest bin of shocks has enough observations."""
    smallest_bin_share = _SHOCK_RANKS[0] * min(high - low for low, high in _RESPONSE_GROUPS.values())
    for years in reversed(lags):
        in_smallest_bin = len(_ranked_pairs(data, ranks, years).earlier) * smallest_bin_share
        if years <= _LONGEST_RESPONSE and in_smallest_bin >= _MARGIN * _MIN_HOUSEHOLDS:
            return years
    return lags[0]


def _ranked_pairs(sample: Earnings, ranks: ByAge, years: int) -> Pairs:
    """Pair each observation that has a rank with the one `years` later, as positions in the flat matrix."""
    household, age = np.nonzero(np.isfinite(ranks[:, :-years]) & (sample.weight[:, years:] > 0))
    earlier = np.ravel_multi_index((household, age), ranks.shape)
    return Pairs(years, earlier, earlier + years, household, sample.weight[household, age + years])


def _growth_moments(sample: Earnings, ranks: ByAge, years: int) -> Iterator[_Point]:
    """The standard deviation, skewness and kurtosis of growth over `years`, by decile of recent earnings.

    Growth is the arc percent change, 2 (Y' - Y) / (Y' + Y). Unlike log growth, it is defined for those who
    enter or leave work.
    """
    level = sample.level.ravel()
    pairs = _ranked_pairs(sample, ranks, years)
    pairs = pairs.where(level[pairs.earlier] + level[pairs.later] > 0)
    for group, rows in rows_by(np.floor(_GROWTH_GROUPS * ranks.ravel()[pairs.earlier])).items():
        cell = pairs.where(rows)
        growth = 2 * (level[cell.later] - level[cell.earlier]) / (level[cell.later] + level[cell.earlier])
        if cell.households < _MIN_HOUSEHOLDS or not np.ptp(growth) > 0:
            continue
        percentile = 100 * (group + 0.5) / _GROWTH_GROUPS
        for name, (value, std_error) in _sd_skewness_kurtosis(growth, cell).items():
            yield _Point(f"{name} of {years}-year arc growth", percentile, value, std_error, cell.households)


def _sd_skewness_kurtosis(growth: np.ndarray, cell: Pairs) -> dict[str, tuple[float, float]]:
    """Three moments of `growth` by name, each with the standard error from its influence function."""
    centred = growth - cell.mean(growth)
    sd = np.sqrt(cell.mean(centred**2))
    z = centred / sd
    skewness = cell.mean(z**3)
    kurtosis = cell.mean(z**4)
    return {
        "standard deviation": (sd, cell.std_error(sd * z**2 / 2)),
        "skewness": (skewness, cell.std_error(z**3 - 3 * z - 1.5 * skewness * z**2)),
        "kurtosis": (kurtosis, cell.std_error(z**4 - 4 * skewness * z - 2 * kurtosis * z**2)),
    }


def _impulse_responses(sample: Earnings, ranks: ByAge, period: int, years: int) -> Iterator[_Point]:
    """The response of earnings after `years` to a shock, by recent earnings and by the size of the shock.

    The shock is the log change in earnings over the `period` years up to t, and people are binned by it. A
    bin's response is log E[Y(t + years)] - log E[Y(t)], and is plotted against its mean shock. Taking means
    before logs keeps those who later have no earnings.
    """
    level = sample.level.ravel()
    pairs = _ranked_pairs(sample, ranks, years)
    pairs = pairs.where(level[pairs.earlier] > 0)
    rank = ranks.ravel()[pairs.earlier]
    for name, (low, high) in _RESPONSE_GROUPS.items():
        group = pairs.where((low <= rank) & (rank < high))
        shock = np.log(level[group.earlier] / level[group.earlier - period])
        shock_rank = ranks_within(np.zeros(len(shock)), shock, group.weight)
        for smallest, largest in pairwise([0.0, *_SHOCK_RANKS, 1.0]):
            inside = (smallest <= shock_rank) & (shock_rank < largest)
            cell = group.where(inside)
            now = level[cell.earlier]
            later = level[cell.later]
            if cell.households < _MIN_HOUSEHOLDS or not later.any():
                continue
            response = np.log(cell.mean(later) / cell.mean(now))
            std_error = cell.std_error(later / cell.mean(later) - now / cell.mean(now))
            plot = f"{years}-year response, {name} of recent earnings"
            yield _Point(plot, cell.mean(shock[inside]), response, std_error, cell.households)


def _curves(points: Mapping[str, list[_Point]], axis: str) -> list[pd.DataFrame]:
    """A line for each sample in each plot that the data have. Only the data's lines get standard errors."""
    lines = []
    for plot in dict.fromkeys(point.plot for point in points["data"]):
        for series, of_series in points.items():
            in_plot = [point for point in of_series if point.plot == plot]
            at = np.array([point.at for point in in_plot], float)
            value = np.array([point.value for point in in_plot], float)
            if series == "data":
                std_error = np.array([point.std_error for point in in_plot], float)
                households = np.array([point.households for point in in_plot], float)
                lines.append(curve(plot, series, axis, at, value, std_error, households))
            else:
                lines.append(curve(plot, series, axis, at, value))
    return lines
