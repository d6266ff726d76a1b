"""The paper's measures of nonemployment risk, for real or simulated earnings. No fit is needed."""

import numpy as np
import pandas as pd

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.models.gkos.data import earnings_sample
from hetinc.models.gkos.process import FIRST_AGE
from hetinc.models.gkos.recent_earnings import ByAge, recent_ranks

# The table's groups, each with its lowest and highest value.
_PERCENTILES = {"all": (0, 100), "1-10": (0, 10), "41-60": (40, 60), "91-100": (90, 100)}
_AGES = {"all": (25, 55), "25-35": (25, 35), "36-45": (36, 45), "46-55": (46, 55)}
_HORIZONS = (1, 5)
_FIRST_RANKED_AGE_INDEX = 3  # a rank needs three earlier years


def nonemployment_risk(panel: Panel, *, variable: str = "earnings", minimum: float = 1_500.0) -> pd.DataFrame:
    """Tabulate how often people have a year without earnings, and how often that happens to them again.

    These are the rates in Section 6.3 of Guvenen, Karahan, Ozkan and Song (2021), and the probabilities in
    their Table V. People are grouped by recent earnings: the mean over the previous five years, with each
    year counted as at least `minimum`. Recent earnings are ranked at each age. Only those who earned at least
    `minimum` last year, and in two more of the five years, are ranked and counted.

    Args:
        panel: yearly waves with `id`, `year`, `age` and earnings. A year without work must be a zero.
        variable: the variable that holds earnings.
        minimum: the floor on earnings in ranking people, in the panel's currency.

    Returns:
        A table with a row for each group of percentiles of recent earnings and each band of ages up to 55.
        Its column `rate` is the share of years without earnings. `again after 1` and `again after 5` are the
        probabilities of no earnings one and five years after such a year. A cell with nobody in it is NaN.

    Raises:
        InputError: if nobody can be ranked, or fewer than 200 households are observed in three waves.
    """
    data = earnings_sample(panel, variable, first_stage=None, last_age=60)
    table = risk_by_recent_earnings(data.dollars, 1.0 * data.zero, data.weight, minimum)
    if table["rate"].isna().all():
        raise InputError(f"Nobody has {variable} above {minimum:g} in three of five years, and a wave after.")
    return table


def risk_by_recent_earnings(earnings: ByAge, spells: ByAge, weight: ByAge, minimum: float) -> pd.DataFrame:
    """The table of `nonemployment_risk`, from matrices of households by ages from 25.

    Args:
        earnings: levels, which are NaN where unobserved. They serve only to rank people.
        spells: 1 in a year of nonemployment, and otherwise 0. A simulation has less noise if it passes the
            probability of a spell, given the persistent component of earnings, instead.
        weight: sampling weights, which are zero where earnings are unobserved.
        minimum: the floor on earnings in ranking people.
    """
    ages = earnings.shape[1]
    columns = ["rate", *(f"again after {horizon}" for horizon in _HORIZONS)]
    total_events = np.zeros((len(_PERCENTILES), len(_AGES), len(columns)))
    total_at_risk = np.zeros_like(total_events)
    ranks = recent_ranks(earnings, weight, minimum)
    last_age_index = min(ages - 1, _AGES["all"][1] - FIRST_AGE)
    for age_index in range(_FIRST_RANKED_AGE_INDEX, last_age_index + 1):
        ranked = np.flatnonzero(np.isfinite(ranks[:, age_index]))
        spell_now = spells[ranked, age_index]
        horizon_index = age_index + np.array(_HORIZONS)
        later = np.minimum(horizon_index, ages - 1)
        observed_later = (weight[ranked[:, None], later] > 0) & (horizon_index < ages)

        # All are at risk of a spell now. Those who have one, and are observed later, are at risk of another.
        is_at_risk = np.c_[np.ones(len(ranked)), spell_now[:, None] * observed_later]
        at_risk = weight[ranked, age_index][:, None] * is_at_risk
        events = at_risk * np.c_[spell_now, spells[ranked[:, None], later]]

        rank = 100 * ranks[ranked, age_index]
        in_group = np.array([(low <= rank) & (rank <= high) for low, high in _PERCENTILES.values()], float)
        in_band = np.array([low <= FIRST_AGE + age_index <= high for low, high in _AGES.values()])
        total_events[:, in_band] += (in_group @ events)[:, None]
        total_at_risk[:, in_band] += (in_group @ at_risk)[:, None]

    rates = total_events / np.where(total_at_risk > 0, total_at_risk, np.nan)
    index = pd.MultiIndex.from_product([list(_PERCENTILES), list(_AGES)], names=["recent earnings", "ages"])
    return pd.DataFrame(rates.reshape(len(index), -1), index, columns)
