"""Labelled moments of the data, with their covariance clustered by household."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from hetinc.errors import InputError
from hetinc.estimation.moments.influence import HouseholdInfluence, JoinedShares, Shares, SummedInfluence

MAX_MOMENTS = 12_000
MIN_COUNT = 10
_CHUNK = 2**19  # terms held at a time, so that memory does not grow with households times moments
_KEPT = 2**22  # up to this many terms in all are kept from the first pass, and not computed again

Terms = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Moments:
    """Statistics of the data, for a model to match. Those whose value is NaN are left out of a fit.

    Attributes:
        labels: a row for each moment. The column `moment` names its kind; figures run along the
            columns `year`, `age` and `experience`, where present.
        covariance: the sampling covariance of `values`.
        counts: the observations behind each moment, if known.
        households: the number of independent clusters, if known.
        shares: each cluster's part in the sampling error, if known, for the noise of estimated weights.
    """

    labels: pd.DataFrame
    values: np.ndarray
    covariance: np.ndarray
    counts: np.ndarray | None = None
    households: int | None = None
    shares: Shares | None = field(default=None, init=False, repr=False)  # so that `replace` drops them

    def __post_init__(self) -> None:
        size = len(self.labels)
        if "moment" not in self.labels:
            raise InputError("The labels of moments need a column called 'moment'.")
        if np.shape(self.values) != (size,) or np.shape(self.covariance) != (size, size):
            shapes = (
                f"values of shape {np.shape(self.values)} and a covariance of {np.shape(self.covariance)}"
            )
            raise InputError(f"There are {size} labels, but {shapes}.")

    def __getstate__(self) -> dict[str, Any]:
        """Shares that come from the rows stay in this process."""
        return vars(self) | ({} if isinstance(self.shares, SummedInfluence) else {"shares": None})

    @property
    def used(self) -> np.ndarray:
        return np.isfinite(self.values)

    @property
    def std_errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    def with_shares(self, shares: Shares | None) -> "Moments":
        copy = replace(self)
        object.__setattr__(copy, "shares", shares)
        return copy

    def without(self, unwanted: np.ndarray) -> "Moments":
        """Leave some moments out. The shapes stay, so nothing recompiles."""
        return replace(self, values=np.where(unwanted, np.nan, self.values)).with_shares(self.shares)

    def join(self, other: "Moments") -> "Moments":
        """Append the moments of an independent sample."""
        known = self.counts is not None and other.counts is not None
        return Moments(
            pd.concat([self.labels, other.labels], ignore_index=True),
            np.r_[self.values, other.values],
            scipy.linalg.block_diag(self.covariance, other.covariance),
            np.r_[self.counts, other.counts] if known else None,
            self.households + other.households if self.households and other.households else None,
        ).with_shares(
            self.shares and other.shares and JoinedShares(self.shares, other.shares, len(self.values))
        )


def require_few_moments(size: int) -> None:
    if size > MAX_MOMENTS:
        raise InputError(
            f"{size:,} moments exceed the limit of {MAX_MOMENTS:,}: their covariance alone would take "
            f"{8e-9 * size**2:.1f} GB. Use fewer years or wider cells."
        )


def clustered_means(
    labels: pd.DataFrame, terms: Terms, household: np.ndarray, order: np.ndarray | None = None
) -> Moments:
    """Weighted means, each over its own observations, and their covariance clustered by household.

    Means of fewer than `MIN_COUNT` observations are NaN: their variance cannot be trusted.

    Args:
        terms: takes row numbers and gives three arrays that broadcast to (rows, terms): the moment
            that each term belongs to, its value (NaN for none) and its weight.
        household: each row's household. A household's rows are next to each other.
        order: row numbers in the order to visit them; it must keep households together.
    """
    size = len(labels)
    require_few_moments(size)
    order = np.arange(len(household)) if order is None else order
    first = terms(order[:1])
    width = np.broadcast(*first).size
    # Where every row has a term for every moment, sums run down the columns and nothing is scattered.
    kind = _Dense if np.array_equal(first[0], np.arange(size)) else _Scattered
    chunks = list(_chunks(order, household, kind.rows_at_once(width)))
    kept: list[_Scattered] = []
    sums = np.zeros((3, size))
    for rows in chunks:
        chunk = kind(size, *terms(rows))
        sums += chunk.sums()
        kept += [chunk] if width * len(order) <= _KEPT else []
    counts, totals = sums[0], np.where(sums[1] == 0, 1.0, sums[1])
    means = sums[2] / totals

    def blocks(
        kept: Sequence[_Scattered] = (), centre: np.ndarray = means
    ) -> Iterator[tuple[Any, np.ndarray]]:
        for number, rows in enumerate(chunks):
            chunk = kept[number] if kept else kind(size, *terms(rows))
            touched, gaps = chunk.influence(centre, np.r_[0, np.cumsum(np.diff(household[rows]) != 0)])
            gaps /= totals[touched]
            yield touched, gaps

    covariance, households = np.zeros((size, size)), 0
    for touched, shares in blocks(kept):
        covariance[slice(None) if kind is _Dense else np.ix_(touched, touched)] += shares.T @ shares
        households += int(shares.any(axis=1).sum())
    values = np.where(counts >= MIN_COUNT, means, np.nan)
    visited = household[order]
    visited = visited[np.r_[True, np.diff(visited) != 0]]
    return Moments(labels, values, covariance, counts.astype(int), households).with_shares(
        HouseholdInfluence(blocks, partial(blocks, centre=np.zeros(size)), visited)
    )


def cell_moments(
    variables: Mapping[str, np.ndarray],
    statistics: Sequence[tuple[str, ...]],
    *,
    cells: pd.DataFrame,
    cell: np.ndarray,
    household: np.ndarray,
    weight: np.ndarray,
) -> Moments:
    """Means, variances and covariances within cells, ordered by statistic and then by cell.

    Args:
        variables: a value for each row of the data, NaN where missing.
        statistics: `("x",)` for the mean of x, `("x", "x")` for its variance, `("x", "y")` for a
            covariance. Second moments are centred in the cell and corrected for that.
        cells: labels, a row for each cell.
        cell: each data row's position in `cells`, or -1 for none.
        household: each row's household. A household's rows are next to each other.
    """
    size = len(cells)
    require_few_moments(size * len(statistics))
    inside, cell = cell >= 0, np.maximum(cell, 0)
    centring = [_centring([variables[n] for n in names], cell, weight * inside, size) for names in statistics]

    def terms(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        at = cell[rows]
        products = [
            np.prod([variables[n][rows] - c[at] for n, c in zip(names, centres, strict=True)], axis=0)
            * scale[at]
            for names, (centres, scale) in zip(statistics, centring, strict=True)
        ]
        moment = at[:, None] + size * np.arange(len(statistics))
        return moment, np.stack(products, axis=1), (weight[rows] * inside[rows])[:, None]

    labels = pd.concat([cells.assign(moment=_kind(names)) for names in statistics], ignore_index=True)
    # Households that start in the same cell touch the same moments, which keeps each product small.
    starts = np.flatnonzero(np.r_[True, np.diff(household) != 0])
    order = np.argsort(np.repeat(cell[starts], np.diff(np.r_[starts, len(cell)])), kind="stable")
    return clustered_means(labels[["moment", *cells]], terms, household, order)


def _kind(names: tuple[str, ...]) -> str:
    if len(names) == 1:
        return f"mean({names[0]})"
    return f"var({names[0]})" if names[0] == names[1] else f"cov({names[0]}, {names[1]})"


def _centring(
    columns: list[np.ndarray], cell: np.ndarray, weight: np.ndarray, size: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """Each column's mean by cell over the rows that have all of them, and Bessel's correction."""
    if len(columns) == 1:
        return [np.zeros(size)], np.ones(size)
    seen = np.isfinite(columns[0] + columns[1])
    weight = weight * seen
    total = np.maximum(np.bincount(cell, weight, size), np.finfo(float).tiny ** 0.25)
    centres = [np.bincount(cell, weight * np.where(seen, column, 0.0), size) / total for column in columns]
    return centres, 1 / np.maximum(1 - np.bincount(cell, weight**2, size) / total**2, 1e-12)


def _chunks(order: np.ndarray, household: np.ndarray, rows: int) -> Iterator[np.ndarray]:
    starts = np.flatnonzero(np.r_[True, np.diff(household[order]) != 0])
    by_households = np.arange(len(starts)) // 4096
    yield from np.split(order, starts[1:][np.diff(starts // rows + by_households) > 0])


class _Scattered:
    """The terms of some rows, each of which may belong to any of `size` moments."""

    def __init__(self, size: int, moment: np.ndarray, value: np.ndarray, weight: np.ndarray) -> None:
        seen = np.isfinite(value)
        self.size, self.moment = size, np.broadcast_to(moment, value.shape)
        self.value, self.weight = np.where(seen, value, 0.0), np.where(seen, weight, 0.0)

    @staticmethod
    def rows_at_once(width: int) -> int:
        return max(_CHUNK // width, 1)

    def sums(self) -> list[np.ndarray]:
        """For each moment, its observations, their weight and their weighted sum."""
        moment, parts = self.moment.ravel(), (self.weight > 0, self.weight, self.weight * self.value)
        return [np.bincount(moment, part.ravel(), self.size) for part in parts]

    def influence(self, means: np.ndarray, cluster: np.ndarray) -> tuple[Any, np.ndarray]:
        """The moments that these rows touch, and each cluster's gap from their means."""
        touched = np.bincount(self.moment.ravel(), minlength=self.size) > 0
        width, height = int(touched.sum()), int(cluster[-1]) + 1
        slot = cluster[:, None] * width + (np.cumsum(touched) - 1)[self.moment]
        gaps = self.weight * (self.value - means[self.moment])
        influence = np.bincount(slot.ravel(), gaps.ravel(), height * width)
        return np.flatnonzero(touched), influence.reshape(height, width)


class _Dense(_Scattered):
    """Terms with a column for each moment."""

    @staticmethod
    def rows_at_once(width: int) -> int:
        return 256  # few enough to stay in the processor's cache, and enough for a fast product

    def sums(self) -> list[np.ndarray]:
        counts = np.count_nonzero(self.weight, axis=0)
        return [counts, self.weight.sum(axis=0), np.einsum("rm,rm->m", self.weight, self.value)]

    def influence(self, means: np.ndarray, cluster: np.ndarray) -> tuple[Any, np.ndarray]:
        gaps = self.value - means
        gaps *= self.weight
        if cluster[-1] + 1 < len(cluster):
            gaps = np.add.reduceat(gaps, np.flatnonzero(np.diff(cluster, prepend=-1)))
        return np.arange(self.size), gaps
