"""Sums over the terms of weighted means, for one chunk of rows at a time.

Each data moment is a weighted mean of terms. For a covariance, say, a term is the product of two values of
one household. All the terms of a large panel do not fit in memory together, so `cells.clustered_means` splits
the rows into chunks and adds up the sums that the classes here compute.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_TERMS_IN_A_CHUNK = 2**19  # so that memory does not grow with households times moments
_HOUSEHOLDS_IN_A_CHUNK = 4096  # at most, since a chunk's influence functions have a row for each
_ROWS_IN_A_DENSE_CHUNK = 256  # few enough to stay in the processor's cache, and enough for a fast product


class TermSums(NamedTuple):
    """For each moment: its number of terms, the sum of their weights, and the sum of weight times value."""

    observations: np.ndarray
    weight: np.ndarray
    weighted_value: np.ndarray


def first_rows(household: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " households"]:
    """Return the position of each household's first row. A household's rows must be adjacent."""
    return np.flatnonzero(np.r_[True, np.diff(household) != 0])


def split_into_chunks(
    order: Int[np.ndarray, " rows"], household: Int[np.ndarray, " rows"], rows_in_a_chunk: int
) -> list[np.ndarray]:
    """Split the row numbers in `order` into chunks of about that many rows, never within a household."""
    starts = first_rows(household[order])
    # A new chunk starts at each household at which either of these two counters goes up.
    by_rows = starts // rows_in_a_chunk
    by_households = np.arange(len(starts)) // _HOUSEHOLDS_IN_A_CHUNK
    starts_a_chunk = np.diff(by_rows + by_households) > 0
    return np.split(order, starts[1:][starts_a_chunk])


class ScatteredTerms:
    """The terms of a chunk of rows, where each term may belong to any moment.

    Args:
        size: the number of moments.
        moment: the position of the moment that each term belongs to. It broadcasts to the shape of `value`.
        value: the terms, of shape (rows, terms). A NaN marks a missing term, which gets no weight.
        weight: each term's weight. It broadcasts to the shape of `value`.
    """

    def __init__(self, size: int, moment: np.ndarray, value: np.ndarray, weight: np.ndarray) -> None:
        observed = np.isfinite(value)
        self.size = size
        self.moment = np.broadcast_to(moment, value.shape)
        self.value = np.where(observed, value, 0.0)
        self.weight = np.where(observed, weight, 0.0)

    @staticmethod
    def rows_in_a_chunk(terms_in_a_row: int) -> int:
        """Return how many rows to process at a time."""
        return max(_TERMS_IN_A_CHUNK // terms_in_a_row, 1)

    def sums(self) -> TermSums:
        """Return the sums from which each moment's weighted mean follows."""

        def by_moment(values: np.ndarray) -> np.ndarray:
            return np.bincount(moment, values.ravel(), self.size)

        moment = self.moment.ravel()
        return TermSums(
            by_moment(self.weight > 0), by_moment(self.weight), by_moment(self.weight * self.value)
        )

    def residuals_by_household(
        self, centre: Float[np.ndarray, " moments"], household: Int[np.ndarray, " rows"]
    ) -> tuple[Int[np.ndarray, " present"], Float[np.ndarray, "households present"]]:
        """Sum `weight * (value - centre)` over the terms of each household in each moment.

        Args:
            centre: what to subtract from each moment's terms, which is usually their mean.
            household: each row's household, numbered 0, 1, 2, ... within this chunk.

        Returns:
            The positions of the moments that occur in this chunk, and the sums for those moments.
        """
        present = np.bincount(self.moment.ravel(), minlength=self.size) > 0
        columns = int(present.sum())
        households = int(household[-1]) + 1
        column_of_moment = np.cumsum(present) - 1
        flat_position = household[:, None] * columns + column_of_moment[self.moment]
        residuals = self.weight * (self.value - centre[self.moment])
        sums = np.bincount(flat_position.ravel(), residuals.ravel(), households * columns)
        return np.flatnonzero(present), sums.reshape(households, columns)


class DenseTerms(ScatteredTerms):
    """The faster special case in which column j of the terms belongs to moment j, in every row."""

    @staticmethod
    def rows_in_a_chunk(terms_in_a_row: int) -> int:
        """Return how many rows to process at a time."""
        return _ROWS_IN_A_DENSE_CHUNK

    def sums(self) -> TermSums:
        """Return the sums from which each moment's weighted mean follows. They run down the columns."""
        return TermSums(
            observations=np.count_nonzero(self.weight, axis=0),
            weight=self.weight.sum(axis=0),
            weighted_value=np.einsum("rm,rm->m", self.weight, self.value),
        )

    def residuals_by_household(
        self, centre: Float[np.ndarray, " moments"], household: Int[np.ndarray, " rows"]
    ) -> tuple[Int[np.ndarray, " moments"], Float[np.ndarray, "households moments"]]:
        """Sum `weight * (value - centre)` over each household's rows. Every moment is present."""
        residuals = self.value - centre
        residuals *= self.weight
        households = household[-1] + 1
        if households < len(household):  # otherwise each household has one row, and there is nothing to add
            residuals = np.add.reduceat(residuals, first_rows(household))
        return np.arange(self.size), residuals
