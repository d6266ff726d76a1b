"""The first stage for wealth: its distribution on entering work, and its level at retirement."""

from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import scipy.special

from hetinc.data.influence import Estimate, FirstStageEstimate, column_means, linear_field
from hetinc.data.panel import Panel
from hetinc.models.kaplan.model import WEALTH_RANK
from hetinc.models.kaplan.parameters import AGE_AT_ENTRY, FLAT_AT_THE_END, RETIREMENT_AGE
from hetinc.models.kaplan.profiles import level_of

_ENOUGH_ROWS = 100
_YOUNG_LEVELS, _RETIREMENT_WINDOW = 3, 6


def mean_wage(panel: Panel, used: np.ndarray) -> np.ndarray:
    """The mean hourly wage in each row's year, had every level of experience as many workers."""
    level, year = np.where(used, level_of(panel), 0), panel["year"] - panel.years[0]
    weight = used * panel.weight
    weight = weight / np.maximum(np.bincount(level, weight), 1e-300)[level]
    weight *= np.bincount(FLAT_AT_THE_END)[level]
    total = np.bincount(year, weight)
    return (
        np.bincount(year, weight * np.where(used, panel["wage"], 0)) / np.where(total > 0, total, np.nan)
    )[year]


def _initial_wealth_fields(spread: float, x: np.ndarray) -> dict[str, Any]:
    debt, assets = (np.sqrt(max(x[i + 1] - x[i] ** 2, 0)) for i in (2, 4))
    return {
        "a0_share_debt": x[0],
        "a0_share_assets": min(x[1], 1 - x[0]),
        "a0_mean_log_debt": x[2],
        "a0_sd_log_debt": debt,
        "a0_mean_log_assets": x[4],
        "a0_sd_log_assets": assets,
        "a0_correlation": np.clip(x[6] / spread, -0.95, 0.95),
    }


def initial_wealth(
    panel: Panel, wealth: np.ndarray, wage: np.ndarray, v_alpha: float
) -> FirstStageEstimate | None:
    """From experience 3 or, if that has too few rows, from up to experience 5 as in the paper."""
    level = level_of(panel)
    windows = [np.isfinite(wealth + wage) & (level <= last) for last in range(_YOUNG_LEVELS)]
    young = next((rows for rows in windows if rows.sum() >= _ENOUGH_ROWS), None)
    if young is None:
        return None
    size = np.log(np.where(young & (wealth != 0), np.abs(wealth), np.nan))
    ordered = np.sort(wealth[young])
    # Tied households share the mean of the normal scores that their ranks span.
    low, high = (np.searchsorted(ordered, wealth, side) / len(ordered) for side in ("left", "right"))
    heights = np.exp(-(scipy.special.ndtri([low, high]) ** 2) / 2) / np.sqrt(2 * np.pi)
    score = (heights[0] - heights[1]) / np.where(young, high - low, np.nan)
    tails = [np.where(side, size, np.nan) ** power for side in (wealth < 0, wealth > 0) for power in (1, 2)]
    columns = np.column_stack([wealth < 0, wealth > 0, *tails, score * wage])
    spread = np.sqrt(max(v_alpha, 1e-6)) * max(np.mean(score[young] ** 2), 1e-6)

    return FirstStageEstimate(
        column_means(panel, np.where(young[:, None], columns, np.nan)),
        partial(_initial_wealth_fields, spread),
    )


def retirement_wealth(panel: Panel, wealth: np.ndarray) -> FirstStageEstimate | None:
    """A quantile regression on age near retirement, smoothed so that it has an influence function.

    Not on experience: in a sample that stops at 60, only men with little schooling reach 40 years of it.
    """
    age = panel["age"] if "age" in panel else panel["experience"] + AGE_AT_ENTRY
    distance = age - RETIREMENT_AGE
    near = np.isfinite(wealth) & (np.abs(distance) <= _RETIREMENT_WINDOW)
    if near.sum() < _ENOUGH_ROWS or np.ptp(distance[near]) < 3 or np.quantile(wealth[near], WEALTH_RANK) <= 0:
        return None
    x, y = np.c_[np.ones(len(panel)), np.where(near, distance, 0)], np.where(near, wealth, 0)
    weight, start = near * panel.weight / panel.weight[near].sum(), np.quantile(y[near], WEALTH_RANK)
    bandwidth = start / 4 * near.sum() ** -0.2

    def scores(line: np.ndarray) -> np.ndarray:
        return x * (weight * (WEALTH_RANK - scipy.special.expit((x @ line - y) / bandwidth)))[:, None]

    def loss(line: np.ndarray) -> float:
        gap = y - x @ line
        return weight @ (WEALTH_RANK * gap + bandwidth * np.logaddexp(0, -gap / bandwidth))

    line = scipy.optimize.minimize(loss, [start, 0], jac=lambda line: -scores(line).sum(0), tol=1e-10).x
    below = scipy.special.expit((x @ line - y) / bandwidth)
    curvature = x.T @ (x * (weight * below * (1 - below) / bandwidth)[:, None])
    estimate = Estimate.of_rows(line[:1], panel, scores(line), np.linalg.inv(curvature)[:, :1])
    return FirstStageEstimate(estimate, partial(linear_field, "retirement_wealth", np.ones(1)))
