"""The paper's figures by recent earnings: the moments of growth, and impulse responses."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from hetinc.data.ranks import ranks_within, rows_by
from hetinc.models.long_run import Pairs
from hetinc.results.curves import curve

Lives = Float[np.ndarray, "households ages"]

_RECENT_YEARS = 5
_ANY_EARNINGS = 1e-300
_GROWTH_GROUPS = 10
_RESPONSE_GROUPS = {"bottom quarter": (0.0, 0.25), "middle half": (0.25, 0.75), "top quarter": (0.75, 1.0)}
_SHOCK_RANKS = (0.05, 0.15, 0.35, 0.65, 0.85, 0.95)  # finer in the tails, where responses differ
_LONGEST_RESPONSE = 10
_FEWEST_HOUSEHOLDS = 20  # behind a point


class Earnings(NamedTuple):
    """Earnings net of age, zeros included. Where a household is unseen, they are NaN and have no weight."""

    level: Lives
    weight: Lives


class _Point(NamedTuple):
    plot: str
    at: float
    value: float
    std_error: float
    households: int


def recent_ranks(earnings: Lives, weight: Lives, minimum: float, period: int = 1) -> Lives:
    """At each age, the rank from 0 to 1 of mean earnings over the five years before.

    Each year counts as at least `minimum`. A rank is NaN unless earnings reached it in the last wave and in
    two more of those years. With waves `period` years apart, it must be two waves in all.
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


def figures(samples: Mapping[str, Earnings], lags: tuple[int, ...]) -> dict[str, pd.DataFrame]:
    """The curves "growth by recent earnings" and "impulse responses", for the "data" and the "model".

    Horizons are among `lags`. A plot for which the data have too few households is left out.
    """
    period = lags[0]
    growth_years = sorted({period, min(lags, key=lambda lag: abs(lag - 5))})
    growth: dict[str, list[_Point]] = {}
    responses: dict[str, list[_Point]] = {}
    ranks = {name: recent_ranks(*sample, _ANY_EARNINGS, period) for name, sample in samples.items()}
    response_years = sorted({period, _longest_response(samples["data"], ranks["data"], lags)})
    for name, sample in samples.items():
        growth[name] = [p for years in growth_years for p in _growth_moments(sample, ranks[name], years)]
        responses[name] = [p for k in response_years for p in _responses(sample, ranks[name], period, k)]
    found = {
        "growth by recent earnings": _curves(growth, "percentile of recent earnings"),
        "impulse responses": _curves(responses, "shock: log change in earnings"),
    }
    return {title: pd.concat(lines, ignore_index=True) for title, lines in found.items() if lines}


def _longest_response(data: Earnings, ranks: Lives, lags: tuple[int, ...]) -> int:
    """The longest lag, up to ten years, at which even the rarest shocks have enough households."""
    rarest = _SHOCK_RANKS[0] * min(high - low for low, high in _RESPONSE_GROUPS.values())
    for years in reversed(lags):
        enough = len(_followed(data, ranks, years).earlier) * rarest >= 1.5 * _FEWEST_HOUSEHOLDS
        if years <= _LONGEST_RESPONSE and enough:
            return years
    return lags[0]


def _followed(sample: Earnings, ranks: Lives, years: int) -> Pairs:
    """The cells that have a rank and are seen again after `years`, as positions in the flattened matrix."""
    household, age = np.nonzero(np.isfinite(ranks[:, :-years]) & (sample.weight[:, years:] > 0))
    earlier = np.ravel_multi_index((household, age), ranks.shape)
    return Pairs(years, earlier, earlier + years, household, sample.weight[household, age + years])


def _growth_moments(sample: Earnings, ranks: Lives, years: int) -> Iterator[_Point]:
    """Of arc growth, 2 (Y' - Y) / (Y' + Y), which keeps moves into and out of work."""
    level = sample.level.ravel()
    pairs = _followed(sample, ranks, years)
    pairs = pairs.where(level[pairs.earlier] + level[pairs.later] > 0)
    for group, rows in rows_by(np.floor(_GROWTH_GROUPS * ranks.ravel()[pairs.earlier])).items():
        cell = pairs.where(rows)
        growth = 2 * (level[cell.later] - level[cell.earlier]) / (level[cell.later] + level[cell.earlier])
        if cell.households < _FEWEST_HOUSEHOLDS or not np.ptp(growth) > 0:
            continue
        percentile = 100 * (group + 0.5) / _GROWTH_GROUPS
        for name, (value, std_error) in _shape(growth, cell).items():
            yield _Point(f"{name} of {years}-year arc growth", percentile, value, std_error, cell.households)


def _shape(growth: np.ndarray, cell: Pairs) -> dict[str, tuple[float, float]]:
    """Three moments, each with the standard error that its influence function gives."""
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


def _responses(sample: Earnings, ranks: Lives, period: int, years: int) -> Iterator[_Point]:
    """log E[Y(t + years)] - log E[Y(t)], against the mean log change that led up to t.

    Means of levels keep those who later have no earnings.
    """
    level = sample.level.ravel()
    pairs = _followed(sample, ranks, years)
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
            if cell.households < _FEWEST_HOUSEHOLDS or not later.any():
                continue
            response = np.log(cell.mean(later) / cell.mean(now))
            std_error = cell.std_error(later / cell.mean(later) - now / cell.mean(now))
            plot = f"{years}-year response, {name} of recent earnings"
            yield _Point(plot, cell.mean(shock[inside]), response, std_error, cell.households)


def _curves(points: Mapping[str, list[_Point]], axis: str) -> list[pd.DataFrame]:
    """Only the plots that the data have. Errors are drawn for the data alone."""
    lines = []
    for plot in dict.fromkeys(point.plot for point in points["data"]):
        for series, own in points.items():
            at, value, std_error, count = np.reshape([p[1:] for p in own if p.plot == plot], (-1, 4)).T
            if series == "data":
                lines.append(curve(plot, series, axis, at, value, std_error, count))
            else:
                lines.append(curve(plot, series, axis, at, value))
    return lines
