"""Waves that are missing from a household's history, and may be years without work.

A register of earnings often has no row for a year without any. Leaving such years out keeps only the good
part of each history, which makes shocks look smaller and shorter-lived than they are.
"""

import numpy as np
import pandas as pd

from hetinc.data import roles
from hetinc.data.ranks import ranks_within
from hetinc.data.storage import PanelStorage
from hetinc.runtime.memory import require_memory

_FEWEST_HOUSEHOLDS = 20  # with a hole, from which to judge the holes
_SHARE_OF_HOLES = 0.005  # of the rows; fewer hardly move an estimate
_STANDARD_ERRORS = 3.0
# The share of holes times their gap in rank. The PSID's nonresponse, which is a little selective, gives
# 0.0025, and leaving out its years without earnings gives 0.016.
_SHIFT_IN_RANK = 0.005
_GAP_AT_EDGES = 0.1  # in rank; the PSID's entry and attrition give up to 0.07
_STEADY = 0.9  # the share of successive rows that agree, in a column that describes the household


def about_holes(table: PanelStorage, name: str) -> tuple[list[str], list[str]]:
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
        f"If these holes are years without work, give them zeros with --fill-zeros {name}, or the step "
        "fill_zeros. In a register that no one leaves otherwise, add --fill-edges."
    )
    rank = ranks_within(wave, amount, np.ones(len(amount)))
    pair_rank = (rank[later - 1] + rank[later]) / 2
    if gap := _shortfall(pair_rank, skipped > 0, household[later], share):
        return [], [
            f"{found} Beside a hole, {name} ranks {100 * gap:.0f} percentiles lower than elsewhere, so the "
            f"holes are not random, and leaving them out understates risk. {remedy}"
        ]
    return [f"{found} They are taken as nonresponse. {remedy}"], []


def about_edges(table: PanelStorage, name: str) -> list[str]:
    """A warning if histories start late or end early at low amounts, as spells without work make them do."""
    source, _ = _absences(table, edges=True)
    inside, _ = _absences(table, edges=False)
    outside = np.bincount(source, minlength=len(table)) - np.bincount(inside, minlength=len(table))
    known = np.isfinite(table[name])
    at_edge = outside[known] > 0
    if at_edge.sum() < _FEWEST_HOUSEHOLDS:
        return []
    rank = ranks_within(table["year"][known], table[name][known], np.ones(known.sum()))
    share = outside.sum() / (len(source) + len(table))
    gap = _shortfall(rank, at_edge, table.household[known], share)
    if gap < _GAP_AT_EDGES:
        return []
    return [
        f"Where a history starts late or ends early, {name} ranks {100 * gap:.0f} percentiles lower than "
        f"elsewhere, so the {outside.sum():,} waves beyond those edges may be years without work too. They "
        "were not filled, which understates how long such spells last. To fill them, use --fill-edges or "
        "edges=True."
    ]


def _shortfall(rank: np.ndarray, chosen: np.ndarray, household: np.ndarray, share: float) -> float:
    """How far the mean of the `chosen` ranks is below that of the rest.

    It is zero unless it is clear, by an error that is clustered by household, and large enough to matter
    when this `share` of the waves is absent.
    """
    if chosen.all():
        return 0.0
    mean_chosen = rank[chosen].mean()
    mean_rest = rank[~chosen].mean()
    gap = mean_rest - mean_chosen
    influence = np.where(chosen, (mean_chosen - rank) / chosen.sum(), (rank - mean_rest) / (~chosen).sum())
    error = np.linalg.norm(np.bincount(household, influence))
    return float(gap) if gap > _STANDARD_ERRORS * error and share * gap >= _SHIFT_IN_RANK else 0.0


def absent_rows(table: PanelStorage, edges: bool) -> pd.DataFrame:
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
    return rows.assign(**columns)


def _absences(table: PanelStorage, edges: bool) -> tuple[np.ndarray, np.ndarray]:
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

    source = np.where(before >= 0, before, first)
    filled = (before >= 0) & (before < last)
    if edges and "age" in table and np.isfinite(ages := table["age"]).any():
        age = ages[source] + years - table["year"][source]
        filled |= ~((age < np.nanmin(ages)) | (age > np.nanmax(ages)))
    elif edges:
        filled[:] = True
    return source[absent & filled], np.nonzero(absent & filled)[1]
