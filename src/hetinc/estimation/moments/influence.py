"""The households' influence functions on the data moments, in the forms that inference needs.

The sampling error of the moments is, to first order, the sum over households of independent vectors u. Each u
is one household's influence function, already divided by the sample's size, so the moments' covariance is the
sum of `u u'`. The estimated variances are thus sums of `u ** 2`. A weighting matrix that is made from them is
itself noisy, and its noise depends on the third and fourth powers of u.

Inference asks for sums over households of two kinds of term, each given by a matrix of loadings: `linear @ u`
and `squared @ u ** 2`. The classes here supply those sums, from the panel or from a file of moments.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeGuard

import numpy as np
from jaxtyping import Float, Int

from hetinc.errors import InputError

# Each row is a linear combination of the moments.
Loadings = Float[np.ndarray, "_ moments"]

# The positions of some moments, and a matrix with a row for each of some households and a column for each of
# those moments. These households have zeros for all other moments.
Block = tuple[Int[np.ndarray, " _positions"], Float[np.ndarray, "_households _positions"]]


class CrossProducts(NamedTuple):
    """For two vectors a and b of each household: `cross` is the sum of `a b'`, and `own` that of `b b'`."""

    cross: np.ndarray
    own: np.ndarray


class ByHousehold(NamedTuple):
    """A row of `values` for each of some `households`, which are numbered as in `Panel.household`."""

    households: Int[np.ndarray, " households"]
    values: Float[np.ndarray, "households columns"]


class Influence(Protocol):
    """What inference asks of the influence functions u, however they are stored."""

    def crossed(self, linear: Loadings, squared: Loadings) -> CrossProducts:
        """Return the sums over households of `a b'` and `b b'`, for a = linear @ u and b = squared @ u^2."""

    def by_sample(self, linear: Loadings, squared: Loadings) -> list[ByHousehold]:
        """Return every household's `linear @ u + squared @ u ** 2`, for each independent sample."""


@dataclass(frozen=True, eq=False)
class HouseholdInfluence:
    """The influence functions of one sample, computed again from its rows whenever they are needed.

    Attributes:
        blocks: yields the influence functions u, for one `Block` of households after another.
        contributions: likewise yields the households' additive parts in the moments themselves. These are
            the influence functions without their centring, so they sum to the moments and not to zero.
        households: the households' numbers, in the order in which `blocks` yields them.
    """

    blocks: Callable[[], Iterator[Block]]
    contributions: Callable[[], Iterator[Block]]
    households: Int[np.ndarray, " households"]

    def by_sample(self, linear: Loadings, squared: Loadings) -> list[ByHousehold]:
        """Return every household's `linear @ u + squared @ u ** 2`, in a list of this one sample."""
        rows = []
        for positions, u in self.blocks():
            rows.append(u @ linear[:, positions].T + u**2 @ squared[:, positions].T)
        return [ByHousehold(self.households, np.vstack(rows))]

    def crossed(self, linear: Loadings, squared: Loadings) -> CrossProducts:
        """Return the sums over households of `a b'` and `b b'`, for a = linear @ u and b = squared @ u^2."""

        def b_of_block(positions: np.ndarray, u: np.ndarray) -> np.ndarray:
            return u**2 @ squared[:, positions].T

        return self._cross_products(linear, b_of_block)

    def crossed_for_optimal_weights(
        self, linear: Loadings, weighted_gap: Float[np.ndarray, " moments"]
    ) -> CrossProducts:
        """Return the sums of `a b'` and `b b'`, for a = linear @ u and b = linear @ u u' @ weighted_gap.

        This is `crossed` for the optimal weighting matrix W, which is estimated from the whole of `u u'` and
        not from its diagonal alone.

        Args:
            linear: G'W, where G is the Jacobian of the model's moments.
            weighted_gap: W g, where g is the data moments less the model's.
        """

        def b_of_block(positions: np.ndarray, u: np.ndarray) -> np.ndarray:
            a = u @ linear[:, positions].T
            return a * (u @ weighted_gap[positions])[:, None]

        return self._cross_products(linear, b_of_block)

    def _cross_products(
        self, linear: Loadings, b_of_block: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> CrossProducts:
        """Add up `a b'` and `b b'` over the blocks, where `b_of_block` gives a row b for each household."""
        cross: Any = 0.0  # both become matrices at the first block
        own: Any = 0.0
        for positions, u in self.blocks():
            b = b_of_block(positions, u)
            cross = cross + linear[:, positions] @ (u.T @ b)
            own = own + b.T @ b
        return CrossProducts(cross, own)


@dataclass(frozen=True, eq=False)
class SummedInfluence:
    """Sums of powers of the influence functions u. A file of moments keeps these, and no household's own u.

    Attributes:
        third: entry (j, k) is the sum over households of `u_j u_k^2`.
        fourth: entry (j, k) is the sum over households of `u_j^2 u_k^2`.
    """

    third: Float[np.ndarray, "moments moments"]
    fourth: Float[np.ndarray, "moments moments"]

    def crossed(self, linear: Loadings, squared: Loadings) -> CrossProducts:
        """Return the sums over households of `a b'` and `b b'`, for a = linear @ u and b = squared @ u^2."""
        return CrossProducts(cross=linear @ self.third @ squared.T, own=squared @ self.fourth @ squared.T)

    def by_sample(self, linear: Loadings, squared: Loadings) -> list[ByHousehold]:
        """Raise an `InputError`, since sums cannot give single households' values."""
        raise InputError("This needs households, which a file of moments does not hold.")


@dataclass(frozen=True, eq=False)
class JoinedInfluence:
    """The influence functions of two independent samples whose moments are stacked, as by `Moments.join`.

    Attributes:
        first, second: those of each sample, on its own moments.
        split: the position of the second sample's first moment.
    """

    first: Influence
    second: Influence
    split: int

    def blocks(self) -> Iterator[Block]:
        """Yield the `blocks` of one sample and then the other. Both must have been measured from rows."""
        return self._stacked(_from_rows(self.first).blocks(), _from_rows(self.second).blocks())

    def contributions(self) -> Iterator[Block]:
        """Yield the `contributions` of one sample and then the other, as `blocks` does."""
        return self._stacked(_from_rows(self.first).contributions(), _from_rows(self.second).contributions())

    def _stacked(self, of_first: Iterator[Block], of_second: Iterator[Block]) -> Iterator[Block]:
        """Yield both samples' blocks, with positions that count among the stacked moments."""
        yield from of_first
        for positions, values in of_second:
            yield self.split + positions, values

    def crossed(self, linear: Loadings, squared: Loadings) -> CrossProducts:
        """Return the sum of the two samples' `crossed`, since no household is in both."""
        first = self.first.crossed(linear[:, : self.split], squared[:, : self.split])
        second = self.second.crossed(linear[:, self.split :], squared[:, self.split :])
        return CrossProducts(first.cross + second.cross, first.own + second.own)

    def by_sample(self, linear: Loadings, squared: Loadings) -> list[ByHousehold]:
        """Return every household's `linear @ u + squared @ u ** 2`, in a list of the two samples."""
        first = self.first.by_sample(linear[:, : self.split], squared[:, : self.split])
        second = self.second.by_sample(linear[:, self.split :], squared[:, self.split :])
        return first + second


# The kinds that have `blocks` and `contributions`.
InfluenceFromRows = HouseholdInfluence | JoinedInfluence


def is_from_rows(influence: Influence | None) -> TypeGuard[InfluenceFromRows]:
    """Whether single households' values are at hand for every sample. A file of moments has none."""
    if isinstance(influence, JoinedInfluence):
        return is_from_rows(influence.first) and is_from_rows(influence.second)
    return isinstance(influence, HouseholdInfluence)


def _from_rows(influence: Influence) -> InfluenceFromRows:
    """Return `influence`, which must be of a kind that can yield single households' values."""
    assert is_from_rows(influence)
    return influence
