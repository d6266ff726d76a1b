"""Which horizons of growth a panel's waves allow, and which waves those horizons leave out.

GRID, the Global Repository of Income Dynamics, measures growth over one year and over five. A biennial survey
allows neither, and one that turns from annual to biennial allows them only in its early waves.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from hetinc.data.locations import year_ranges
from hetinc.data.spacing import MIN_SHARE_FOR_SPAN
from hetinc.errors import InputError
from hetinc.messages import Message
from hetinc.studies.dynamics.incomes import END_SHARE_OF_MINIMUM, Incomes, reaches
from hetinc.studies.dynamics.measures import MIN_OBSERVATIONS

GRID_HORIZONS = (1, 5)
_MIN_SHARE_OF_BEST_HORIZON = 0.02  # a horizon with a smaller share of the best one's observations is not used

# Entry (w, h) is the number of observations of growth over h years that start or end in wave w.
PairCounts = Float[np.ndarray, "waves horizons"]


def supported_horizons(incomes: Incomes, asked: Sequence[int] | None) -> tuple[list[int], list[Message]]:
    """Choose, for each horizon that is asked for, the nearest one that has enough observations.

    Args:
        incomes: the panel.
        asked: horizons in years. None stands for GRID's, and then any waves that those leave out get their
            own nearest horizons as well.

    Returns:
        The horizons in rising order, and notes on any change to them and on the waves that they leave out.

    Raises:
        InputError: if no horizon has enough observations.
    """
    wanted = GRID_HORIZONS if asked is None else asked
    pairs = _count_pairs(incomes)
    totals = pairs.sum(axis=0) / 2  # each pair counts in both of its waves
    if totals.max() < MIN_OBSERVATIONS:
        raise InputError(
            f"The sample is too small: at no horizon do {MIN_OBSERVATIONS} pairs of rows give growth, "
            "which needs a household twice, and at or above the minimum the first time."
        )
    horizons = _nearest_horizons(wanted, totals, _MIN_SHARE_OF_BEST_HORIZON)
    if asked is None:
        horizons = _extended_to_all_waves(horizons, pairs)
    return horizons, _notes(horizons, wanted, pairs, incomes.years)


def _count_pairs(incomes: Incomes) -> PairCounts:
    """Count the observations of log growth, by wave and horizon.

    An observation is a household with positive income in two waves: at least the user's minimum in the first,
    and a third of it in the second.
    """
    can_start = reaches(incomes.level, incomes.minimum).astype(float)
    can_end = reaches(incomes.level, END_SHARE_OF_MINIMUM * incomes.minimum)
    by_start_and_end = can_start @ can_end.T
    start, end = np.triu_indices(len(incomes.years), 1)
    horizon = incomes.years[end] - incomes.years[start]
    pairs = np.zeros((len(incomes.years), horizon.max() + 1))
    pairs[start, horizon] += by_start_and_end[start, end]
    pairs[end, horizon] += by_start_and_end[start, end]
    return pairs


def _nearest_horizons(
    wanted: Sequence[int], counts: Float[np.ndarray, " horizons"], min_share: float
) -> list[int]:
    """The usable horizon nearest to each wanted one, or the shorter of two that are as near.

    A horizon is usable if its count is `MIN_OBSERVATIONS` or more, and at least `min_share` of the largest.
    The list is empty if none is.
    """
    usable = np.flatnonzero(counts >= max(MIN_OBSERVATIONS, min_share * counts.max()))
    if not len(usable):
        return []
    return sorted({int(usable[np.argmin(np.abs(usable - horizon))]) for horizon in wanted})


def _extended_to_all_waves(horizons: list[int], pairs: PairCounts) -> list[int]:
    """Add the horizons nearest to GRID's for the waves that are left out, until that adds no more."""
    while True:
        left_out = _waves_left_out(pairs, horizons)
        if not left_out.any():
            return horizons
        for_those_waves = _nearest_horizons(GRID_HORIZONS, pairs[left_out].sum(axis=0), MIN_SHARE_FOR_SPAN)
        extended = sorted({*horizons, *for_those_waves})
        if extended == horizons:
            return horizons
        horizons = extended


def _waves_left_out(pairs: PairCounts, horizons: list[int]) -> Bool[np.ndarray, " waves"]:
    """The waves where none of these horizons has over `MIN_SHARE_FOR_SPAN` of the best horizon's pairs."""
    return pairs[:, horizons].max(axis=1) <= MIN_SHARE_FOR_SPAN * pairs.max(axis=1)


def _notes(horizons: list[int], wanted: Sequence[int], pairs: PairCounts, years: np.ndarray) -> list[Message]:
    """Say if the horizons are not those wanted, and which waves they all, or the shortest, leave out."""
    notes = []
    if horizons != sorted(wanted):
        notes.append(
            Message(
                "nearest-horizons",
                "Horizons in years: {horizons}, the nearest that the waves allow.",
                horizons=horizons,
            )
        )
    out_of_all = _waves_left_out(pairs, horizons)
    if out_of_all.any():
        notes.append(
            Message(
                "waves-left-out-of-growth",
                "Waves left out of every growth figure, wholly or nearly: {years}. Few of their households "
                "have another row at these horizons.",
                years=year_ranges(years[out_of_all]),
            )
        )
    shortest = horizons[0]
    out_of_shortest_only = _waves_left_out(pairs, [shortest]) & ~out_of_all
    if out_of_shortest_only.any():
        notes.append(
            Message(
                "waves-left-out-at-shortest-horizon",
                "Waves left out at the horizon of {horizon}, though not at longer ones: {years}.",
                horizon=shortest,
                years=year_ranges(years[out_of_shortest_only]),
            )
        )
    return notes
