"""Moments that may leave a secure server: none rests on few households, and no household dominates any.

With `u` for a household's shares in the moments' sampling error, a file holds the moments, their covariance
(the sum of `u u'`), and sums of third and fourth powers of `u`. The higher the power, the more one extreme
household dominates the sum, and the better its own values can be read back from it.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from hetinc.errors import InputError
from hetinc.estimation.disclosure.dominance import Leaders, may_be_dominated, power_sums, products
from hetinc.estimation.moments.cells import MIN_COUNT, Moments
from hetinc.estimation.moments.influence import HouseholdInfluence, JoinedShares, SummedInfluence

Rows = HouseholdInfluence | JoinedShares
Mask = Bool[np.ndarray, "*moments"]

_READABLE_SHARE = 0.95  # of a fourth power; the household's value then comes back to about 1%
_NO_HIGHER_POWERS = (
    "Third and fourth powers are withheld, since a few households dominate some of them. A fit then takes "
    "diagonal weights as known, so its standard errors can be too small if the model misfits, and its test "
    "of fit is conservative. Estimates are not affected."
)


def withheld(moments: Moments, min_cell: int | None) -> tuple[Moments, list[str]]:
    """The moments with sums in place of households' shares, and warnings on what is withheld or exposed."""
    shares = moments.shares
    assert isinstance(shares, Rows)
    size = len(moments.values)
    overlap, sizes, fourth = power_sums(shares.blocks(), size, [(0, 0), (1, 1), (2, 2)])
    least = min_cell or 0
    kept = moments.used & (np.diag(overlap) >= least)
    warnings = []
    if thin := np.sum(~kept & (np.asarray(moments.counts) > 0)):
        warnings.append(
            f"Moments withheld for resting on under {max(least, MIN_COUNT):,} households: {thin:,}."
        )
    if min_cell and (dominated := kept & Leaders(shares.contributions(), size).dominated).any():
        kept &= ~dominated
        warnings.append(
            f"Moments withheld because one or two households dominate them: {dominated.sum():,}. They hold "
            "the largest shocks, so variances that are estimated without them come out too low."
        )
    if not kept.any():
        raise InputError(f"No moment rests on {max(least, MIN_COUNT):,} households or more, or is safe.")

    both = np.outer(kept, kept)
    shown = both & (overlap >= least)
    covariance = moments.covariance * shown
    if hidden := np.sum(both & ~shown & (overlap > 0)) // 2:
        warnings.append(
            f"Covariances set to zero, since the two moments share under {least:,} households: {hidden:,}. "
            + _effect(moments.covariance * both, covariance, kept)
        )
    higher_powers = SummedInfluence(_third_powers(shares, size) * shown, fourth * shown)
    if min_cell:
        covariance, about_top_codes = _top_coded(
            shares, covariance, shown & may_be_dominated(sizes, fourth), kept
        )
        warnings += about_top_codes
        if _higher_powers_are_dominated(shares, fourth, shown):
            higher_powers = SummedInfluence(np.zeros_like(fourth), np.zeros_like(fourth))
            warnings.append(_NO_HIGHER_POWERS)
    else:
        warnings += _about_exposure(shares, kept, np.sum(both & (overlap == 1)) // 2)
    moments = replace(moments.without(~kept), covariance=covariance, counts=np.asarray(moments.counts) * kept)
    return moments.with_shares(higher_powers), warnings


def unsafe(moments: Moments, min_cell: int) -> Mask:
    """The moments that a result may not show: they are thin, or a household dominates the value or its error.

    Where households' shares are not at hand, as for a regression's coefficients, the counts alone decide.
    """
    shares = moments.shares
    size = len(moments.values)
    if not isinstance(shares, Rows):
        return np.zeros(size, bool) if moments.counts is None else moments.counts < min_cell
    households = Leaders(((at, 1.0 * (u != 0)) for at, u in shares.blocks()), size).total
    variances = Leaders(((at, u**2) for at, u in shares.blocks()), size)
    return (households < min_cell) | Leaders(shares.contributions(), size).dominated | variances.dominated


def _third_powers(shares: Rows, size: int) -> np.ndarray:
    third = np.zeros((size, size))
    for at, u in shares.blocks():
        third[np.ix_(at, at)] += u.T @ u**2
    return third


def _top_coded(
    shares: Rows, covariance: np.ndarray, suspect: Mask, kept: Mask
) -> tuple[np.ndarray, list[str]]:
    """The covariance with a top code in each `suspect` entry that is dominated. A zero would lose more."""
    first, second = np.nonzero(np.tril(suspect))
    leaders = Leaders(products(shares.blocks(), len(covariance), first, second), len(first))
    dominated = leaders.dominated
    if not dominated.any():
        return covariance, []
    first, second = first[dominated], second[dominated]
    coded = covariance.copy()
    coded[first, second] -= leaders.excess[dominated]
    coded[second, first] = coded[first, second]
    warning = (
        f"Variances and covariances of moments that one or two households dominated: {dominated.sum():,}. "
        "Their parts are cut to the size of the third largest. " + _effect(covariance, coded, kept)
    )
    return coded, [warning]


def _higher_powers_are_dominated(shares: Rows, fourth: np.ndarray, shown: Mask) -> bool:
    """They correct the errors as a whole, so with some entries missing they would do more harm than good."""
    third, third_squared, fourth_squared = power_sums(shares.blocks(), len(fourth), [(1, 2), (2, 4), (4, 4)])
    suspect = may_be_dominated(third, third_squared) | may_be_dominated(fourth, fourth_squared)
    return bool((suspect & shown).any())


def _effect(before: np.ndarray, after: np.ndarray, kept: Mask) -> str:
    variances = np.diag(before)
    scale = kept / np.sqrt(np.where(variances > 0, variances, np.inf))
    change = (scale @ after @ scale) / (scale @ before @ scale) - 1
    return (
        f"That changes the variance of the moments' standardised mean by {change:+.0%}, and standard errors "
        "and tests are off likewise."
    )


def _about_exposure(shares: Rows, kept: Mask, lone_covariances: int) -> list[str]:
    """What a file that is made without `min_cell` gives away."""
    size = len(kept)
    exposed = Leaders(shares.contributions(), size).dominated
    exposed |= Leaders(((at, u**4) for at, u in shares.blocks()), size).largest_share > _READABLE_SHARE
    warnings = []
    if count := np.sum(exposed & kept):
        warnings.append(
            "One household dominates some moments or their powers, so its values can be read back from the "
            f"file. If the file leaves a secure server, set min_cell. Moments: {count:,}."
        )
    if lone_covariances:
        warnings.append(
            "Covariances of moments that rest on one household, which min_cell withholds: "
            f"{lone_covariances:,}."
        )
    return warnings
