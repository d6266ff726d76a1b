"""Warnings about waves that are missing from households' histories, and may be years without work.

A register of earnings often has no row for a year without any. Leaving such years out keeps only the good
part of each history, which makes shocks look smaller and shorter-lived than they are. Years without work tend
to be next to years of low earnings, and nonresponse much less so. The checks here tell them apart by that.

A wave is a year of the panel. A hole is a missing wave between a household's first and last rows. The edges
are those two rows. A rank is an amount's percentile rank within its wave, from 0 to 1. `absent_rows` makes
the rows that fill the missing waves.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from hetinc.data.absent_rows import find_absences
from hetinc.data.notes import NotesAndWarnings
from hetinc.data.ranks import ranks_within
from hetinc.data.storage import PanelStorage
from hetinc.messages import Count, Message

_MIN_CASES = 20  # households with a hole, or rows at an edge, from which to judge
_MIN_SHARE_OF_HOLES = 0.005  # of the rows; fewer hardly move an estimate
_MIN_T_STATISTIC = 3.0
# The share of absent waves times their gap in rank. The PSID's nonresponse, which is a little selective,
# gives 0.0025, and leaving out its years without earnings gives 0.016.
_MIN_SHIFT_IN_RANK = 0.005
_MIN_GAP_AT_EDGES = 0.1  # in rank; the PSID's entry and attrition give up to 0.07


def hole_messages(table: PanelStorage, name: str) -> NotesAndWarnings:
    """Judge whether the holes in the histories of an amount are years without work.

    It is for studies that count zeros as years without work. A hole here is a wave with no row, or with an
    empty cell.

    Args:
        table: the panel.
        name: the amount, such as `"earnings"`.

    Returns:
        Nothing if holes are rare, or if the amount has over a tenth as many zeros as holes, since the file
        then records years without work as zeros. Otherwise a warning if the amounts beside holes are
        clearly low, and a note if they are not.
    """
    table = table.thinned()  # a very large panel is judged by some blocks of its rows
    amount = table[name]
    known = ~np.isnan(amount)
    amount = amount[known]
    household = table.household[known]
    wave = np.unique(table["year"][known], return_inverse=True)[1]

    # Each pair of successive values of one household is the rows `later - 1` and `later`.
    later = 1 + np.flatnonzero(np.diff(household) == 0)
    waves_skipped = wave[later] - wave[later - 1] - 1
    spans_hole = waves_skipped > 0
    holes = waves_skipped.sum()
    households_with_holes = len(np.unique(household[later][spans_hole]))
    holes_are_rare = households_with_holes < _MIN_CASES or holes < _MIN_SHARE_OF_HOLES * len(amount)
    zeros = np.sum(amount <= 0)
    if holes_are_rare or zeros > holes / 10:
        return NotesAndWarnings([], [])

    share = holes / (holes + len(amount))
    rank = ranks_within(wave, amount, np.ones(len(amount)))
    rank_of_pair = (rank[later - 1] + rank[later]) / 2
    gap = _clear_gap_in_rank(rank_of_pair, spans_hole, household[later], share)
    how_often = "seldom" if zeros else "never"
    if gap:
        warning = Message(
            "holes-beside-low-amounts",
            "{share:.1%} of the waves inside households' histories have no row or an empty cell, and "
            "{column} is {how_often} zero. Beside a hole, {column} ranks {percentiles:.0f} percentiles lower "
            "than elsewhere, so the holes are not random, and leaving them out understates risk. If these "
            "holes are years without work, give them zeros with --fill-zeros {column}, or the step "
            "fill_zeros. In a register that no one leaves otherwise, add --fill-edges.",
            share=share,
            column=name,
            how_often=how_often,
            percentiles=100 * gap,
        )
        return NotesAndWarnings(notes=[], warnings=[warning])
    note = Message(
        "holes-taken-as-nonresponse",
        "{share:.1%} of the waves inside households' histories have no row or an empty cell, and "
        "{column} is {how_often} zero. They are taken as nonresponse. If these "
        "holes are years without work, give them zeros with --fill-zeros {column}, or the step "
        "fill_zeros. In a register that no one leaves otherwise, add --fill-edges.",
        share=share,
        column=name,
        how_often=how_often,
    )
    return NotesAndWarnings(notes=[note], warnings=[])


def edge_warnings(table: PanelStorage, name: str) -> list[Message]:
    """Warn if histories start late or end early at low values of the amount `name`.

    That is what happens when a household's first or last years in a register are spent without work.
    `Panel.fill_zeros` calls this when it fills only the holes.
    """
    # `source` gives, for each absent wave, its household's latest earlier row, or else its first row.
    all_absences = find_absences(table, edges=True).source
    holes = find_absences(table, edges=False).source
    # For each row, the number of absent waves beyond it. It is zero except at an edge.
    waves_beyond = np.bincount(all_absences, minlength=len(table)) - np.bincount(holes, minlength=len(table))
    known = np.isfinite(table[name])
    at_edge = waves_beyond[known] > 0
    if at_edge.sum() < _MIN_CASES:
        return []

    rank = ranks_within(table["year"][known], table[name][known], np.ones(known.sum()))
    share = waves_beyond.sum() / (len(all_absences) + len(table))
    gap = _clear_gap_in_rank(rank, at_edge, table.household[known], share)
    if gap < _MIN_GAP_AT_EDGES:
        return []
    warning = Message(
        "edges-at-low-amounts",
        "Where a history starts late or ends early, {column} ranks {percentiles:.0f} percentiles lower than "
        "elsewhere, so the {waves:,} waves beyond those edges may be years without work too. They "
        "were not filled, which understates how long such spells last. To fill them, use --fill-edges or "
        "edges=True.",
        column=name,
        percentiles=100 * gap,
        waves=Count(waves_beyond.sum()),
    )
    return [warning]


def _clear_gap_in_rank(
    rank: Float[np.ndarray, " rows"],
    beside_absence: Bool[np.ndarray, " rows"],
    household: Int[np.ndarray, " rows"],
    share_absent: float,
) -> float:
    """Measure how far the mean rank beside an absent wave is below the mean rank elsewhere.

    Returns:
        That gap, or zero unless it is both significant, by a standard error clustered by household, and
        large enough to matter when `share_absent` of all waves are absent.
    """
    if beside_absence.all():
        return 0.0
    elsewhere = ~beside_absence
    mean_beside = rank[beside_absence].mean()
    mean_elsewhere = rank[elsewhere].mean()
    gap = mean_elsewhere - mean_beside
    influence = np.where(
        beside_absence, (mean_beside - rank) / beside_absence.sum(), (rank - mean_elsewhere) / elsewhere.sum()
    )
    std_error = np.linalg.norm(np.bincount(household, influence))
    is_significant = gap > _MIN_T_STATISTIC * std_error
    matters = share_absent * gap >= _MIN_SHIFT_IN_RANK
    return float(gap) if is_significant and matters else 0.0
