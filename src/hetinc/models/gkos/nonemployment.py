"""The paper's measures of nonemployment risk, for real or simulated earnings."""

import numpy as np
import pandas as pd

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.models.gkos.data import histories
from hetinc.models.gkos.process import DOLLARS, FIRST_AGE
from hetinc.models.gkos.recent_earnings import Lives, recent_ranks

_PERCENTILES = {"all": (0, 100), "1-10": (0, 10), "41-60": (40, 60), "91-100": (90, 100)}
_AGES = {"all": (25, 55), "25-35": (25, 35), "36-45": (36, 45), "46-55": (46, 55)}
_HORIZONS = (1, 5)


def nonemployment_risk(panel: Panel, *, variable: str = "earnings", minimum: float = 1_500.0) -> pd.DataFrame:
    """By percentiles of recent earnings and by age: the `rate` of years without earnings, and the chance of
    another 1 and 5 years after one. It is the paper's Table V and the rates of its Section 6.3.

    It needs yearly waves. Recent earnings are the mean over the five years before, each counted as at least
    `minimum`. They are ranked at each age among those above `minimum` last year and in two more of the five.
    """
    data = histories(panel, variable, None, 60)
    earnings = np.where(data.zero, 0.0, DOLLARS * np.exp(data.logs))
    table = risk_by_recent_earnings(earnings, 1.0 * data.zero, data.weight, minimum)
    if table["rate"].isna().all():
        raise InputError(f"Nobody has {variable} above {minimum:g} in three of five years, and a wave after.")
    return table


def risk_by_recent_earnings(earnings: Lives, spells: Lives, weight: Lives, minimum: float) -> pd.DataFrame:
    """`spells` are ones and zeros or, for a simulation with less noise, their chances given z."""
    ages, sums = earnings.shape[1], np.zeros((len(_PERCENTILES), len(_AGES), 2, 1 + len(_HORIZONS)))
    ranks = recent_ranks(earnings, weight, minimum)
    for year in range(3, min(ages, _AGES["all"][1] - FIRST_AGE + 1)):
        kept = np.flatnonzero(np.isfinite(ranks[:, year]))
        own, now = weight[kept, year], spells[kept, year]
        rank = 100 * ranks[kept, year]
        later = np.minimum(year + np.array(_HORIZONS), ages - 1)
        followed = (weight[kept[:, None], later] > 0) & (later == year + np.array(_HORIZONS))
        at_risk = own[:, None] * np.c_[np.ones(len(kept)), now[:, None] * followed]
        events = at_risk * np.c_[now, spells[kept[:, None], later]]
        groups = np.array([(low <= rank) & (rank <= high) for low, high in _PERCENTILES.values()], float)
        bands = np.array([low <= FIRST_AGE + year <= high for low, high in _AGES.values()])
        sums[:, bands] += np.stack([groups @ events, groups @ at_risk], axis=1)[:, None]
    shares = sums[:, :, 0] / np.where(sums[:, :, 1] > 0, sums[:, :, 1], np.nan)
    index = pd.MultiIndex.from_product([list(_PERCENTILES), list(_AGES)], names=["recent earnings", "ages"])
    return pd.DataFrame(
        shares.reshape(len(index), -1), index, ["rate", *(f"again after {k}" for k in _HORIZONS)]
    )
