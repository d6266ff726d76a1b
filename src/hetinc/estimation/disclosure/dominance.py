"""The dominance rule: which sums over households give away the values of one or two of them.

This is the (n, k) rule of statistical agencies, under which the n largest contributors may make up at most k%
of a published sum. Here it is applied with (1, 50) and (2, 80), to the contributions' absolute values.
Contributions arrive in blocks of households, so that a register's are never held in memory at once.

A household's influence function u is its additive part in the sampling error of the data's moments, so their
covariance is the sum of `u u'`. A `Block` is a pair: the positions of some moments, and a matrix with a
column for each of those and a row for each of some households.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from hetinc.estimation.moments.influence import Block

LARGEST_SHARE = 0.5  # the most of a sum that one household may contribute
TWO_LARGEST_SHARE = 0.8  # and that two may contribute together
_PRODUCTS_AT_ONCE = 2**22  # which limits the memory of `covariance_contributions`


class LargestContributions:
    """The three largest contributions to each of several sums over households, and the rule's verdict.

    Args:
        blocks: pairs of the positions of some sums, and a matrix of contributions to them with a row for each
            of some households. A household must be in only one of the blocks that cover a sum.
        size: the number of sums.

    Attributes:
        largest: the three that are largest in absolute value, with their signs, and the largest first.
        total: the sum of the absolute values of all contributions.
    """

    def __init__(self, blocks: Iterable[tuple[np.ndarray | slice, np.ndarray]], size: int) -> None:
        self.largest: Float[np.ndarray, "3 sums"] = np.zeros((3, size))
        self.total: Float[np.ndarray, " sums"] = np.zeros(size)
        for positions, contributions in blocks:
            self.total[positions] += np.abs(contributions).sum(axis=0)
            candidates = np.vstack([self.largest[:, positions], contributions])
            first_three = np.argpartition(-np.abs(candidates), [0, 1, 2], axis=0)[:3]
            self.largest[:, positions] = np.take_along_axis(candidates, first_three, axis=0)

    @property
    def largest_share(self) -> Float[np.ndarray, " sums"]:
        """The largest contribution as a share of `total`, which is zero for a sum with no contributions."""
        return np.abs(self.largest[0]) / np.where(self.total > 0, self.total, 1.0)

    @property
    def dominated(self) -> Bool[np.ndarray, " sums"]:
        """Whether one household gives over half of each sum, or two give over 80%."""
        two_largest = np.abs(self.largest[:2]).sum(axis=0)
        return (self.largest_share > LARGEST_SHARE) | (two_largest > TWO_LARGEST_SHARE * self.total)

    @property
    def excess(self) -> Float[np.ndarray, " sums"]:
        """What each sum loses if its two largest contributions are cut to the size of its third.

        That is a top code, after which no household has over a third of the sum of absolute values.
        """
        top_coded = np.sign(self.largest[:2]) * np.abs(self.largest[2])
        return np.sum(self.largest[:2] - top_coded, axis=0)


def may_be_dominated(sum_of_absolutes: np.ndarray, sum_of_squares: np.ndarray) -> np.ndarray:
    """Screen sums for dominance cheaply: the answer is True for every dominated sum, and for a few more.

    Let c1 and c2 be the two largest absolute contributions. The sum of squares is at least c1^2, and at least
    (c1 + c2)^2 / 2. So a sum whose squares are small beside its total cannot be dominated.

    Args:
        sum_of_absolutes, sum_of_squares: those of the contributions to each sum, as `power_sums` gives them.
    """
    threshold = min(LARGEST_SHARE**2, TWO_LARGEST_SHARE**2 / 2)
    return sum_of_squares > threshold * sum_of_absolutes**2


def power_sums(
    blocks: Iterable[Block], size: int, powers: Sequence[tuple[int, int]]
) -> Float[np.ndarray, "powers moments moments"]:
    """Sum `abs(u_j)^a abs(u_k)^b` over households, for all moments j and k and each (a, b) in `powers`.

    Here 0^0 is 0, so the powers (0, 0) count the households that enter both moments.

    Args:
        blocks: the households' influence functions u.
        size: the number of moments.
        powers: the pairs (a, b).
    """
    exponents = set().union(*powers)
    sums = np.zeros((len(powers), size, size))
    for positions, u in blocks:
        raised = {exponent: np.abs(u) ** exponent * (u != 0) for exponent in exponents}
        for total, (a, b) in zip(sums, powers, strict=True):
            total[np.ix_(positions, positions)] += raised[a].T @ raised[b]
    return sums


def covariance_contributions(
    blocks: Iterable[Block], size: int, first: Int[np.ndarray, " pairs"], second: Int[np.ndarray, " pairs"]
) -> Iterator[Block]:
    """Yield the households' contributions `u_j u_k` to some entries (j, k) of the moments' covariance.

    Args:
        blocks: the households' influence functions u.
        size: the number of moments.
        first, second: j and k for each entry. The positions that are yielded count along these arrays.
    """
    for positions, u in blocks:
        column = np.full(size, -1)  # each moment's column in this block, or -1 if it has none
        column[positions] = np.arange(u.shape[1])
        in_block = np.flatnonzero((column[first] >= 0) & (column[second] >= 0))
        batches = len(in_block) * len(u) // _PRODUCTS_AT_ONCE + 1
        for entries in np.array_split(in_block, batches):
            u_j = u[:, column[first[entries]]]
            u_k = u[:, column[second[entries]]]
            yield entries, u_j * u_k
