"""Disclosure control of data moments: none may rest on few households, or be dominated by one or two.

Let u be a household's influence function, which is its additive part in the moments' sampling error. A file
of moments holds the moments, their covariance (the sum of `u u'`), and sums of third and fourth powers of u.
The higher the power, the more one extreme household dominates the sum, and the better its own values can be
read back from it.

A sum is thin if it rests on fewer than `min_cell` households. It is dominated if, in absolute values, one
household contributes over 50% of it or two contribute over 80%. `releasable_moments` prepares a file of
moments, and `unsafe_moments` tells a result which moments not to show.

The influence functions are kept as `moments.shares`. Its `blocks()` yields u for some households at a time,
and its `contributions()` likewise yields their additive parts in the moments' values.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from hetinc.errors import InputError
from hetinc.estimation.disclosure.dominance import (
    LargestContributions,
    covariance_contributions,
    may_be_dominated,
    power_sums,
)
from hetinc.estimation.moments.cells import MIN_COUNT, Moments
from hetinc.estimation.moments.influence import InfluenceFromRows, SummedInfluence, is_from_rows
from hetinc.messages import Count, Message

Matrix = Float[np.ndarray, "moments moments"]
MomentMask = Bool[np.ndarray, " moments"]
EntryMask = Bool[np.ndarray, "moments moments"]

# If a household has this share of a sum of fourth powers, its value can be read back to about 1%.
_READABLE_SHARE = 0.95

_NO_HIGHER_POWERS = Message(
    "higher-powers-withheld",
    "Third and fourth powers are withheld, since a few households dominate some of them. A fit then takes "
    "diagonal weights as known, so its standard errors can be too small if the model misfits, and its test "
    "of fit is conservative. Estimates are not affected.",
)


def releasable_moments(moments: Moments, min_cell: int | None) -> tuple[Moments, list[Message]]:
    """Prepare moments to leave a secure server.

    The households' influence functions are replaced by sums of their third and fourth powers. Then, with
    `min_cell`:

    1. A moment that is thin or dominated becomes NaN, with zeros for its count and its covariances.
    2. A thin entry of the covariance becomes zero, and a dominated one is top-coded: its two largest
       contributions are cut to the size of the third.
    3. A thin sum of third or fourth powers becomes zero. If any such sum may be dominated, all become zero.

    Args:
        moments: measured from a panel, so that they have the households' influence functions.
        min_cell: the fewest households behind any figure. With None, only the moments that have too few
            observations to be fitted are withheld.

    Returns:
        The moments, and warnings of what was withheld or, without `min_cell`, of what they give away.

    Raises:
        InputError: if no moment is left.
    """
    influence = moments.shares
    assert is_from_rows(influence)
    size = len(moments.values)
    fewest = min_cell or 0
    # For each pair of moments: the households in both, and the sums of abs(u_j u_k) and of (u_j u_k)^2.
    households, absolute_products, fourth = power_sums(influence.blocks(), size, [(0, 0), (1, 1), (2, 2)])
    kept, warnings = _moments_to_keep(moments, influence, np.diag(households), min_cell)

    both_kept = np.outer(kept, kept)
    released = both_kept & (households >= fewest)
    covariance = moments.covariance * released
    thin_pairs = np.sum(both_kept & ~released & (households > 0)) // 2
    if thin_pairs:
        warnings.append(
            Message(
                "thin-covariances-withheld",
                "Covariances set to zero, since the two moments share under {minimum:,} households: "
                "{covariances:,}. That changes the variance of the moments' standardised mean by "
                "{change:+.0%}, and standard errors and tests are off likewise.",
                minimum=fewest,
                covariances=Count(thin_pairs),
                change=_change_in_variance(moments.covariance * both_kept, covariance, kept),
            )
        )

    higher_powers = SummedInfluence(_third_powers(influence, size) * released, fourth * released)
    if min_cell:
        suspect = released & may_be_dominated(absolute_products, fourth)
        covariance, top_code_warnings = _top_coded(influence, covariance, suspect, kept)
        warnings += top_code_warnings
        # The powers correct the standard errors as a whole. With some missing they would do harm.
        if _higher_powers_may_be_dominated(influence, fourth, released):
            higher_powers = SummedInfluence(np.zeros_like(fourth), np.zeros_like(fourth))
            warnings.append(_NO_HIGHER_POWERS)
    else:
        pairs_of_one_household = np.sum(both_kept & (households == 1)) // 2
        warnings += _exposure_warnings(influence, kept, pairs_of_one_household)

    moments = replace(moments.without(~kept), covariance=covariance, counts=np.asarray(moments.counts) * kept)
    return moments.with_shares(higher_powers), warnings


def unsafe_moments(moments: Moments, min_cell: int) -> MomentMask:
    """Mark the moments that a result may not show: those that are thin, or dominated in value or variance.

    Where the households' influence functions are not at hand, as for a regression's coefficients, the counts
    alone decide. With no counts either, no moment is marked.
    """
    influence = moments.shares
    size = len(moments.values)
    if not is_from_rows(influence):
        if moments.counts is None:
            return np.zeros(size, bool)
        return moments.counts < min_cell
    households = _largest_of(lambda u: 1.0 * (u != 0), influence, size).total
    value_is_dominated = LargestContributions(influence.contributions(), size).dominated
    variance_is_dominated = _largest_of(lambda u: u**2, influence, size).dominated
    return (households < min_cell) | value_is_dominated | variance_is_dominated


def _largest_of(
    function: Callable[[np.ndarray], np.ndarray], influence: InfluenceFromRows, size: int
) -> LargestContributions:
    """Return the largest contributions to each moment's sum over households of `function(u)`."""
    return LargestContributions(((positions, function(u)) for positions, u in influence.blocks()), size)


def _moments_to_keep(
    moments: Moments,
    influence: InfluenceFromRows,
    households: Float[np.ndarray, " moments"],
    min_cell: int | None,
) -> tuple[MomentMask, list[Message]]:
    """Mark the moments that are neither thin nor dominated, given the `households` in each, with warnings."""
    fewest = min_cell or 0
    minimum = max(fewest, MIN_COUNT)  # a moment with fewer than `MIN_COUNT` observations is NaN already
    kept = moments.used & (households >= fewest)
    warnings = []
    thin = ~kept & (np.asarray(moments.counts) > 0)
    if thin.any():
        warnings.append(
            Message(
                "thin-moments-withheld",
                "Moments withheld for resting on under {minimum:,} households: {moments:,}.",
                minimum=minimum,
                moments=Count(thin.sum()),
            )
        )
    if min_cell:
        dominated = kept & LargestContributions(influence.contributions(), len(kept)).dominated
        kept &= ~dominated
        if dominated.any():
            warnings.append(
                Message(
                    "dominated-moments-withheld",
                    "Moments withheld because one or two households dominate them: {moments:,}. They hold "
                    "the largest shocks, so variances that are estimated without them come out too low.",
                    moments=Count(dominated.sum()),
                )
            )
    if not kept.any():
        raise InputError(f"No moment rests on {minimum:,} households or more, or is safe.")
    return kept, warnings


def _third_powers(influence: InfluenceFromRows, size: int) -> Matrix:
    """Return the matrix whose entry (j, k) is the sum over households of `u_j u_k^2`."""
    third = np.zeros((size, size))
    for positions, u in influence.blocks():
        third[np.ix_(positions, positions)] += u.T @ u**2
    return third


def _top_coded(
    influence: InfluenceFromRows, covariance: Matrix, suspect: EntryMask, kept: MomentMask
) -> tuple[Matrix, list[Message]]:
    """Top-code each `suspect` entry of the covariance that proves to be dominated, and warn of that.

    That loses less than setting the entry to zero would.
    """
    row, column = np.nonzero(np.tril(suspect))
    contributions = covariance_contributions(influence.blocks(), len(covariance), row, column)
    largest = LargestContributions(contributions, len(row))
    dominated = largest.dominated
    if not dominated.any():
        return covariance, []
    row = row[dominated]
    column = column[dominated]
    top_coded = covariance.copy()
    top_coded[row, column] -= largest.excess[dominated]
    top_coded[column, row] = top_coded[row, column]
    warning = Message(
        "dominated-covariances-top-coded",
        "Variances and covariances of moments that one or two households dominated: {entries:,}. Their "
        "parts are cut to the size of the third largest. That changes the variance of the moments' "
        "standardised mean by {change:+.0%}, and standard errors and tests are off likewise.",
        entries=Count(dominated.sum()),
        change=_change_in_variance(covariance, top_coded, kept),
    )
    return top_coded, [warning]


def _higher_powers_may_be_dominated(
    influence: InfluenceFromRows, fourth: Matrix, released: EntryMask
) -> bool:
    """Whether any `released` sum of third or fourth powers fails the screen for dominance.

    The screen compares a sum's squared contributions with its total. Every dominated sum fails it, and so do
    a few others.
    """
    powers = [(1, 2), (2, 4), (4, 4)]
    absolute_third, squared_third, squared_fourth = power_sums(influence.blocks(), len(fourth), powers)
    suspect = may_be_dominated(absolute_third, squared_third) | may_be_dominated(fourth, squared_fourth)
    return bool((suspect & released).any())


def _change_in_variance(before: Matrix, after: Matrix, kept: MomentMask) -> float:
    """Summarise an edit of the moments' covariance in one number.

    It is the relative change in the variance of the mean of the `kept` moments, each of which is divided by
    its standard error from `before` the edit.
    """
    variances = np.diag(before)
    scale = kept / np.sqrt(np.where(variances > 0, variances, np.inf))
    return float((scale @ after @ scale) / (scale @ before @ scale) - 1)


def _exposure_warnings(
    influence: InfluenceFromRows, kept: MomentMask, pairs_of_one_household: int
) -> list[Message]:
    """Warn of what a file that is made without `min_cell` gives away about single households."""
    size = len(kept)
    value_is_dominated = LargestContributions(influence.contributions(), size).dominated
    power_is_readable = _largest_of(lambda u: u**4, influence, size).largest_share > _READABLE_SHARE
    exposed = kept & (value_is_dominated | power_is_readable)
    warnings = []
    if exposed.any():
        warnings.append(
            Message(
                "moments-expose-household",
                "One household dominates some moments or their powers, so its values can be read back from "
                "the file. If the file leaves a secure server, set min_cell. Moments: {moments:,}.",
                moments=Count(exposed.sum()),
            )
        )
    if pairs_of_one_household:
        warnings.append(
            Message(
                "covariances-expose-household",
                "Covariances of moments that rest on one household, which min_cell withholds: "
                "{covariances:,}.",
                covariances=Count(pairs_of_one_household),
            )
        )
    return warnings
