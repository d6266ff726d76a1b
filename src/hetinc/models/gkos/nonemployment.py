"""The paper's measures of nonemployment risk, for real or simulated earnings."""

import numpy as np
import pandas as pd

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.models.gkos.data import histories
from hetinc.models.gkos.process import DOLLARS, FIRST_AGE

_PERCENTILES = {"all": (0, 100), "1-10": (0, 10), "41-60": (40, 60), "91-100": (90, 100)}
_AGES = {"all": (25, 55), "25-35": (25, 35), "36-45": (36, 45), "46-55": (46, 55)}
_HORIZONS = (1, 5)
_RECENT_YEARS = 5


def nonemployment_risk(panel: Panel, *, variable: str = "earnings", minimum: float = 1_500.0) -> pd.DataFrame:
    """By percentiles of recent earnings and by age: the `rate` of years without earnings, and the chance of
    another 1 and 5 years after one. It is the paper's Table V and the rates of its Section 6.3.

    It needs yearly waves. Recent earnings are the mean over the five years before, each counted as at least
    `minimum`. They are ranked at each age among those above `minimum` last year and in two more of the five.
    """
    data = histories(panel, variable, None, 60)
    earnings = np.where(data.zero, 0.0, DOLLARS * np.exp(data.logs))
    pieces = []
    for year in range(3, data.ages):
        recent = earnings[:, max(year - _RECENT_YEARS, 0) : year]
        above = recent >= minimum
        kept = above[:, -1] & (above.sum(axis=1) >= 3) & data.seen[:, year]
        weight, level = data.weight[kept, year], np.nanmean(np.maximum(recent[kept], minimum), axis=1)
        order, rank = np.argsort(level), np.empty(len(level))
        rank[order] = 100 * (np.cumsum(weight[order]) - weight[order] / 2) / (weight.sum() or 1.0)
        piece = {"age": FIRST_AGE + year, "rank": rank, "weight": weight, "rate": 1.0 * data.zero[kept, year]}
        for later in (later for later in _HORIZONS if year + later < data.ages):
            known = data.zero[kept, year] & data.seen[kept, year + later]
            piece[f"again after {later}"] = np.where(known, data.zero[kept, year + later], np.nan)
        pieces.append(pd.DataFrame(piece))
    if not sum(map(len, pieces)):
        raise InputError(f"Nobody has {variable} above {minimum:g} in three of five years, and a wave after.")
    rows = pd.concat(pieces, ignore_index=True)
    found = {}
    for percentiles, ranks in _PERCENTILES.items():
        for band, ages in _AGES.items():
            cell = rows[rows["rank"].between(*ranks) & rows["age"].between(*ages)]
            values, weight = cell.drop(columns=["age", "rank", "weight"]), cell["weight"]
            found[percentiles, band] = (
                values.mul(weight, axis=0).sum() / values.notna().mul(weight, axis=0).sum()
            )
    return pd.DataFrame(found).T.rename_axis(["recent earnings", "ages"])
