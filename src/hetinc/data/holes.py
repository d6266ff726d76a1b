"""Waves that are missing from a household's history, and may be years without work.

A register of earnings often has no row for a year without any. Leaving such years out keeps only the good
part of each history, which makes shocks look smaller and shorter-lived than they are.
"""

import numpy as np
import pandas as pd

from hetinc.data import roles
from hetinc.data.ranks import ranks_within
from hetinc.data.table import Table
from hetinc.runtime.memory import require_memory

_FEWEST_HOUSEHOLDS = 20  # with a hole, from which to judge the holes
_SHARE_OF_HOLES = 0.005  # of the rows; fewer hardly move an estimate
_STANDARD_ERRORS = 3.0
# The share of holes times their gap in rank. The PSID's nonresponse, which is a little selective, gives
# 0.0025, and leaving out its years without earnings gives 0.016.
_SHIFT_IN_RANK = 0.005
_STEADY = 0.9  # the share of successive rows that agree, in a column that describes the household


def about_holes(table: Table, name: str) -> tuple[list[str], list[str]]:
    """Notes and warnings about holes inside the histories of the amount `name`, for a use that counts zeros.

    If the amount has its zeros, holes are taken for nonresponse. If it has none, they get a warning where
    they are common and come with low amounts, as years without work do, and otherwise a note.
    """
    table = table.thinned()
    amount = table[name]
    known = ~np.isnan(amount)
    amount = amount[known]
    household = table.household[known]
    year = table["year"][known]

    wave = np.unique(year, return_inverse=True)[1]
    later = 1 + np.flatnonzero(np.diff(household) == 0)
    skipped = wave[later] - wave[later - 1] - 1
    holes = skipped.sum()
    with_holes = len(np.unique(household[later][skipped > 0]))
    if with_holes < _FEWEST_HOUSEHOLDS or holes < _SHARE_OF_HOLES * len(amount):
        return [], []
    if np.sum(amount <= 0) > holes / 10:
        return [], []

    share = holes / (holes + len(amount))
    found = (
        f"{share:.1%} of the waves inside households' histories have no row or an "
        f"empty cell, and {name} is {'seldom' if (amount <= 0).any() else 'never'} zero."
    )
    remedy = (
        "If these holes are years without work, give them zeros: --fill-zeros "
        f"{name}, or the step fill_zeros, adds the missing rows."
    )
    rank = ranks_within(wave, amount, np.ones(len(amount)))
    pair_rank = (rank[later - 1] + rank[later]) / 2
    gap, error = _difference_in_means(pair_rank, skipped > 0, household[later])
    if not (gap < -_STANDARD_ERRORS * error and share * -gap >= _SHIFT_IN_RANK):
        return [f"{found} They are taken as nonresponse. {remedy}"], []
    return [], [
        f"{found} Beside a hole, {name} ranks {-100 * gap:.0f} percentiles lower than elsewhere, so the "
        f"holes are not random, and leaving them out understates risk. {remedy}"
    ]


def _difference_in_means(
    values: np.ndarray, chosen: np.ndarray, household: np.ndarray
) -> tuple[float, float]:
    """The mean of the `chosen` values less that of the rest, and its error, clustered by household."""
    if chosen.all():
        return 0.0, np.inf
    inside = values[chosen].mean()
    outside = values[~chosen].mean()
    influence = np.where(chosen, (values - inside) / chosen.sum(), (outside - values) / (~chosen).sum())
    return inside - outside, float(np.linalg.norm(np.bincount(household, influence)))


def absent_rows(table: Table, edges: bool) -> pd.DataFrame:
    """A row for each wave in which the file has none for a household, with no amounts in it.

    Ages move with the year. Weights and columns that seldom change come from the household's row before (or
    its first), and columns that depend on the year alone from that year. Each row has the index of the row
    that it was made from, by which the bootstrap finds its household.
    """
    frame = table._frame
    years = table.years
    source, wave = _absences(table, edges)
    rows = frame.take(source)
    columns = {"year": years[wave]}
    elapsed = years[wave] - rows["year"].to_numpy()
    follows = np.diff(table.household) == 0
    for name in frame.columns.drop(["id", "year", "weight"], errors="ignore"):
        if name in ("age", "experience"):
            columns[name] = rows[name].to_numpy() + elapsed
        elif name in roles.ROLES:
            columns[name] = np.full(len(rows), np.nan)
        elif frame[name].groupby(table["year"]).nunique().max() <= 1:
            columns[name] = frame[name].groupby(table["year"]).first().to_numpy()[wave]
        elif np.sum(np.diff(pd.factorize(frame[name])[0])[follows] == 0) < _STEADY * follows.sum():
            columns[name] = rows[name].where(np.zeros(len(rows), dtype=bool)).to_numpy()
    rows = rows.assign(**columns)
    if edges and "age" in frame:
        outside = (rows["age"] < frame["age"].min()) | (rows["age"] > frame["age"].max())
        rows = rows[~outside]
    return rows


def _absences(table: Table, edges: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each absent household and wave, the position of the row to copy, and the wave's among the years."""
    years = table.years
    require_memory(
        16 * table.households * len(years) * len(table.columns),
        "Filling in the absent rows",
        "Keep only the columns that you need.",
    )
    position = np.full((table.households, len(years)), -1)
    position[table.household, np.searchsorted(years, table["year"])] = np.arange(len(table))
    before = np.maximum.accumulate(position, axis=1)
    first = np.where(position >= 0, position, len(table)).min(axis=1, keepdims=True)
    last = before[:, -1:]

    # A row that a step has dropped was in the file, so it is not a year without work.
    origin = table._origin.frame
    owner = pd.Index(table["id"][first[:, 0]]).get_indexer(pd.Index(origin["id"]))
    wave = pd.Index(years).get_indexer(pd.Index(origin["year"]))
    still_here = (owner >= 0) & (wave >= 0)
    absent = position < 0
    absent[owner[still_here], wave[still_here]] = False
    if not edges:
        absent &= (before >= 0) & (before < last)
    return np.where(before >= 0, before, first)[absent], np.nonzero(absent)[1]
