"""Which sums over households one or two of them dominate, so that the sum gives their values away.

The rule is the (n, k) rule of statistical agencies, on the absolute values of households' contributions.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

LARGEST_SHARE, TWO_LARGEST_SHARE = 0.5, 0.8
_TERMS_AT_ONCE = 2**22

# Some sums' positions, and a row of contributions to them for each of some households.
Blocks = Iterable[tuple[Any, Float[np.ndarray, "_households _sums"]]]


class Leaders:
    """For each of `size` sums, its three contributions that are largest in absolute value.

    Attributes:
        largest: with their signs, and the largest first.
        total: the sum of all contributions' absolute values.
    """

    def __init__(self, blocks: Blocks, size: int) -> None:
        self.largest: Float[np.ndarray, "3 sums"] = np.zeros((3, size))
        self.total: Float[np.ndarray, " sums"] = np.zeros(size)
        for at, contributions in blocks:
            self.total[at] += np.abs(contributions).sum(axis=0)
            candidates = np.vstack([self.largest[:, at], contributions])
            first_three = np.argpartition(-np.abs(candidates), [0, 1, 2], axis=0)[:3]
            self.largest[:, at] = np.take_along_axis(candidates, first_three, axis=0)

    @property
    def largest_share(self) -> Float[np.ndarray, " sums"]:
        return np.abs(self.largest[0]) / np.where(self.total > 0, self.total, 1.0)

    @property
    def dominated(self) -> Bool[np.ndarray, " sums"]:
        two_largest = np.abs(self.largest[:2]).sum(axis=0)
        return (self.largest_share > LARGEST_SHARE) | (two_largest > TWO_LARGEST_SHARE * self.total)

    @property
    def excess(self) -> Float[np.ndarray, " sums"]:
        """What a sum loses if its two largest contributions are cut to the size of its third.

        That is a top code, after which no household has over a third of the sum.
        """
        capped = np.sign(self.largest[:2]) * np.abs(self.largest[2])
        return np.sum(self.largest[:2] - capped, axis=0)


def may_be_dominated(sum_of_sizes: np.ndarray, sum_of_squares: np.ndarray) -> np.ndarray:
    """True for every dominated sum and a few more, from totals that matrix products can give.

    The sum of squares is at least the largest squared, and half the square of the two largest together.
    """
    return sum_of_squares > min(LARGEST_SHARE**2, TWO_LARGEST_SHARE**2 / 2) * sum_of_sizes**2


def power_sums(blocks: Blocks, size: int, powers: Sequence[tuple[int, int]]) -> Float[np.ndarray, "_ m m"]:
    """For each pair (a, b) of `powers`, the sum over households of `|u_j|^a |u_k|^b`, where 0^0 is 0."""
    sums = np.zeros((len(powers), size, size))
    for at, u in blocks:
        raised = {power: np.abs(u) ** power * (u != 0) for pair in powers for power in pair}
        for total, (a, b) in zip(sums, powers, strict=True):
            total[np.ix_(at, at)] += raised[a].T @ raised[b]
    return sums


def products(
    blocks: Blocks, size: int, first: Int[np.ndarray, " pairs"], second: Int[np.ndarray, " pairs"]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Households' contributions `u_j u_k` to the covariance of each pair of moments, as `Blocks`."""
    for touched, u in blocks:
        column = np.full(size, -1)
        column[touched] = np.arange(u.shape[1])
        pairs = np.flatnonzero((column[first] >= 0) & (column[second] >= 0))
        for some in np.array_split(pairs, len(pairs) * len(u) // _TERMS_AT_ONCE + 1):
            yield some, u[:, column[first[some]]] * u[:, column[second[some]]]
