"""What may be said of a sample outside the server that holds it."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from hetinc.errors import InputError
from hetinc.estimation.moments import MIN_COUNT, Moments
from hetinc.estimation.problem import Sample
from hetinc.estimation.shares import JoinedShares, SummedShares

_COUNT = re.compile(r"(?<=: )\d[\d,]*(?=\.$)|\b\d[\d,]*(?= (?:rows?|households?|cells?|values?)\b)")
_ONLY_A_COUNT = re.compile(r"[^:\d]*: \d[\d,]*\.")
_WITHHELD = (
    "There were further warnings when the moments were measured. The file does not repeat them, since they "
    "may quote a household."
)


def withheld(moments: Moments, min_cell: int | None) -> tuple[Moments, list[str]]:
    """With sums in place of households' shares, and none that rests on under `min_cell` households."""
    third, fourth, overlap = _sums(moments.shares, len(moments.values))
    least, counts = min_cell or 0, np.asarray(moments.counts)
    kept = moments.used & (np.diag(overlap) >= least)
    if not kept.any():
        raise InputError(f"No moment rests on {max(least, MIN_COUNT):,} households or more.")
    both = np.outer(kept, kept)
    shown, warnings = both & (overlap >= least), []
    if lost := np.sum(~kept & (counts > 0)):
        warnings.append(
            f"Moments withheld for resting on under {max(least, MIN_COUNT):,} households: {lost:,}."
        )
    if hidden := np.sum(both & ~shown & (overlap > 0)) // 2:
        scale = kept / np.where(kept, moments.std_errors, 1.0)
        before, after = (scale @ (moments.covariance * mask) @ scale for mask in (both, shown))
        warnings.append(
            f"Covariances set to zero, since the two moments share under {least:,} households: {hidden:,}. "
            f"That changes the variance of the moments' standardised mean by {after / before - 1:+.1%}, and "
            "standard errors and tests are off likewise."
        )
    if min_cell is None and (thin := np.sum(both & (overlap == 1)) // 2):
        warnings.append(
            f"Covariances of moments that rest on one household, which min_cell withholds: {thin:,}."
        )
    moments = replace(moments.without(~kept), covariance=moments.covariance * shown, counts=counts * kept)
    return moments.with_shares(SummedShares(third * shown, fourth * shown)), warnings


def _sums(shares: Any, size: int) -> np.ndarray:
    """The two matrices of `SummedShares`, and the number of households that each two moments share."""
    if isinstance(shares, JoinedShares):
        halves = _sums(shares.first, shares.split), _sums(shares.second, size - shares.split)
        return np.array([*map(scipy.linalg.block_diag, *halves)])
    sums = np.zeros((3, size, size))
    for touched, own in shares.blocks():
        squares, present, at = own**2, 1.0 * (own != 0), np.arange(size)[touched]
        sums[:, at[:, None], at] += own.T @ squares, squares.T @ squares, present.T @ present
    return sums


def disclosed(sample: Sample, min_cell: int | None) -> dict[str, Any]:
    """Its record, notes and warnings, with no example from its rows and no count below `min_cell`."""
    record, least = dict(sample.provenance()), min_cell or 0
    if least:
        record["selection"] = [{"step": "Final sample", "dropped": 0, "remaining": record["rows"]}]

    def count(match: re.Match[str]) -> str:
        return f"fewer than {least:,}" if 0 < int(match[0].replace(",", "")) < least else match[0]

    warnings = dict.fromkeys(text if _ONLY_A_COUNT.fullmatch(text) else _WITHHELD for text in sample.warnings)
    sentences = {"notes": sample.notes, "warnings": warnings}
    return {"record": record} | {
        kind: [_COUNT.sub(count, s) for s in each] for kind, each in sentences.items()
    }
