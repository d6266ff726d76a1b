"""Which horizons a panel's waves support, and which waves those leave out."""

from collections.abc import Sequence

import numpy as np

from hetinc.data.faults import listed
from hetinc.data.spacing import FAIR_SHARE
from hetinc.errors import InputError
from hetinc.studies.dynamics.measures import MIN_CELL, Incomes

GRID_HORIZONS = (1, 5)


def supported_horizons(incomes: Incomes, asked: Sequence[int] | None) -> tuple[list[int], list[str]]:
    """The horizons nearest to those `asked`, and notes on what differs and on the waves that are left out.

    If none are asked, they are GRID's. Waves that those leave out then get their own nearest horizons.
    """
    wanted = GRID_HORIZONS if asked is None else asked
    pairs = _pairs_by_wave(incomes)
    totals = pairs.sum(axis=0) / 2  # each pair counts in both of its waves
    if totals.max() < MIN_CELL:
        raise InputError(
            f"The sample is too small: at no horizon do {MIN_CELL} pairs of rows give growth, "
            "which needs a household twice, and at or above the minimum the first time."
        )
    horizons = _nearest(np.flatnonzero(totals >= max(MIN_CELL, 0.02 * totals.max())), wanted)
    while asked is None and (left_out := _left_out(pairs, horizons)).any():
        theirs = pairs[left_out].sum(axis=0)
        possible = np.flatnonzero(theirs >= max(MIN_CELL, FAIR_SHARE * theirs.max()))
        more = set(_nearest(possible, wanted)) - set(horizons) if len(possible) else set()
        if not more:
            break
        horizons = sorted({*horizons, *more})

    notes = []
    if horizons != sorted(wanted):
        notes.append(f"Horizons in years: {', '.join(map(str, horizons))}, the nearest that the waves allow.")
    in_none = _left_out(pairs, horizons)
    if in_none.any():
        notes.append(
            f"Waves left out of every growth figure, wholly or nearly: {listed(incomes.years[in_none])}. "
            "Few of their households have another row at these horizons."
        )
    if (in_longer_only := _left_out(pairs, horizons[:1]) & ~in_none).any():
        notes.append(
            f"Waves left out at the horizon of {horizons[0]}, though not at longer ones: "
            f"{listed(incomes.years[in_longer_only])}."
        )
    return horizons, notes


def _pairs_by_wave(incomes: Incomes) -> np.ndarray:
    """Waves by horizons: how many observations of growth start or end in the wave."""
    starts = incomes.enough(incomes.level)
    ends = incomes.enough(incomes.level, 1 / 3)
    counts = 1.0 * starts.T @ ends
    first, last = np.triu_indices(len(incomes.years), 1)
    horizon = incomes.years[last] - incomes.years[first]
    pairs = np.zeros((len(incomes.years), horizon.max() + 1))
    pairs[first, horizon] += counts[first, last]
    pairs[last, horizon] += counts[first, last]
    return pairs


def _nearest(possible: np.ndarray, wanted: Sequence[int]) -> list[int]:
    """The shorter of two that are as near."""
    return sorted({int(possible[np.argmin(np.abs(possible - horizon))]) for horizon in wanted})


def _left_out(pairs: np.ndarray, horizons: list[int]) -> np.ndarray:
    """Whether each wave has, at these horizons, under a fair share of the pairs that its best one gives."""
    return pairs[:, horizons].max(axis=1) <= FAIR_SHARE * pairs.max(axis=1)
