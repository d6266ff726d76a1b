"""Households' shares in the sampling error of moments, as far as inference needs them.

With `u` for a household's vector of shares, the moments' covariance is the sum of `u u'`. Estimated
variances are sums of `u ** 2`, so their own noise takes third and fourth powers.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from hetinc.errors import InputError

Loadings = Float[np.ndarray, "_ moments"]
Pair = tuple[np.ndarray, np.ndarray]


class ByHousehold(NamedTuple):
    """A row of `values` for each of some `households`, numbered as in `Panel.household`."""

    households: Int[np.ndarray, " households"]
    values: Float[np.ndarray, "households columns"]


class Shares(Protocol):
    def crossed(self, linear: Loadings, squared: Loadings) -> Pair:
        """With `a = linear @ u` and `b = squared @ u ** 2`, the sums over households of `a b'` and `b b'`."""

    def by_sample(self, linear: Loadings, squared: Loadings) -> list[ByHousehold]:
        """For each independent sample, every household's `linear @ u + squared @ u ** 2`."""


@dataclass(frozen=True, eq=False)
class HouseholdInfluence:
    """From the rows.

    Attributes:
        blocks: yields some moments' positions, and some households' shares in them.
        contributions: likewise yields their parts in the moments themselves, which are not centred.
        households: the households' numbers, in the order in which `blocks` yields them.
    """

    blocks: Callable[[], Iterator[tuple[Any, np.ndarray]]]
    contributions: Callable[[], Iterator[tuple[Any, np.ndarray]]]
    households: Int[np.ndarray, " households"]

    def by_sample(self, linear: Loadings, squared: Loadings) -> list[ByHousehold]:
        rows = [u @ linear[:, at].T + u**2 @ squared[:, at].T for at, u in self.blocks()]
        return [ByHousehold(self.households, np.vstack(rows))]

    def crossed(self, linear: Loadings, squared: Loadings) -> Pair:
        return self._summed(linear, lambda at, u: u**2 @ squared[:, at].T)

    def crossed_whole(self, linear: Loadings, pull: Float[np.ndarray, " moments"]) -> Pair:
        """The same for `b = linear @ u u' @ pull`, a household's part in the whole covariance."""
        return self._summed(linear, lambda at, u: u @ linear[:, at].T * (u @ pull[at])[:, None])

    def _summed(self, linear: Loadings, second: Callable[[Any, np.ndarray], np.ndarray]) -> Pair:
        cross: Any = 0.0
        own: Any = 0.0
        for at, u in self.blocks():
            b = second(at, u)
            cross, own = cross + linear[:, at] @ (u.T @ b), own + b.T @ b
        return cross, own


@dataclass(frozen=True, eq=False)
class SummedInfluence:
    """With no household's record: `third` is the sum of `u (u ** 2)'`, and `fourth` of `u ** 2 (u ** 2)'`."""

    third: Float[np.ndarray, "moments moments"]
    fourth: Float[np.ndarray, "moments moments"]

    def crossed(self, linear: Loadings, squared: Loadings) -> Pair:
        return linear @ self.third @ squared.T, squared @ self.fourth @ squared.T

    def by_sample(self, linear: Loadings, squared: Loadings) -> list[ByHousehold]:
        raise InputError("This needs households, which a file of moments does not hold.")


@dataclass(frozen=True, eq=False)
class JoinedShares:
    """Of two independent samples. The second one's moments start at `split`."""

    first: Shares
    second: Shares
    split: int

    def blocks(self) -> Iterator[tuple[Any, np.ndarray]]:
        """As in `HouseholdInfluence`, which both samples must have."""
        return self._joined("blocks")

    def contributions(self) -> Iterator[tuple[Any, np.ndarray]]:
        return self._joined("contributions")

    def _joined(self, kind: str) -> Iterator[tuple[Any, np.ndarray]]:
        for shares, offset in ((self.first, 0), (self.second, self.split)):
            for touched, values in getattr(shares, kind)():
                yield offset + touched, values

    def crossed(self, linear: Loadings, squared: Loadings) -> Pair:
        first = self.first.crossed(linear[:, : self.split], squared[:, : self.split])
        second = self.second.crossed(linear[:, self.split :], squared[:, self.split :])
        return first[0] + second[0], first[1] + second[1]

    def by_sample(self, linear: Loadings, squared: Loadings) -> list[ByHousehold]:
        first = self.first.by_sample(linear[:, : self.split], squared[:, : self.split])
        second = self.second.by_sample(linear[:, self.split :], squared[:, self.split :])
        return first + second
