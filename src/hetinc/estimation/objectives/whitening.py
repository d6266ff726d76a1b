"""The Gaussian log-likelihood's derivatives for households that share one pattern of empty cells.

Let `L L'` be the model's covariance of their observations. Then `z = L^-1 y` has the identity for its
covariance, and a parameter that moves the covariance by `D` moves that of `z` by `M = L^-1 D L^-T`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from jaxtyping import Float

from hetinc.data.histories import Pattern, contrast

_HOUSEHOLDS_AT_ONCE = 1024


def whitening(cells: np.ndarray, pattern: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """The matrices that make a pattern's observations independent standard normals: from its cells, and
    from the observations themselves.
    """
    picking = contrast(np.eye(len(cells)), pattern).T
    factor = np.linalg.cholesky(picking @ cells @ picking.T)
    inverse = scipy.linalg.lapack.dtrtri(factor, lower=True)[0] if len(factor) else factor
    return inverse @ picking, inverse


@dataclass(frozen=True, eq=False)
class WhitenedPattern:
    """`whitener` leads from the cells to z, `values` holds each household's z, and `derivatives` each M."""

    whitener: Float[np.ndarray, "observations cells"]
    values: Float[np.ndarray, "households observations"]
    weight: Float[np.ndarray, " households"]
    derivatives: Float[np.ndarray, "parameters observations observations"]

    def scores(self) -> Iterator[Float[np.ndarray, "_households parameters"]]:
        """Each household's weight times `(z' M z - trace M) / 2`, for so many at a time as memory allows."""
        traces = np.einsum("poo->p", self.derivatives)
        for first in range(0, len(self.values), _HOUSEHOLDS_AT_ONCE):
            rows = slice(first, first + _HOUSEHOLDS_AT_ONCE)
            squares = np.einsum("pho,ho->hp", self.values[rows] @ self.derivatives, self.values[rows])
            yield (squares - traces) * self.weight[rows, None] / 2

    def score_products(self) -> Float[np.ndarray, "parameters parameters"]:
        return np.sum([scores.T @ scores for scores in self.scores()], axis=0)

    def information(self) -> Float[np.ndarray, "parameters parameters"]:
        """Fisher's: the total weight times `trace(M_p M_q) / 2`."""
        return self.weight.sum() * self._flat @ self._flat.T / 2

    def hessian(self) -> Float[np.ndarray, "parameters parameters"]:
        """Minus the log-likelihood's Hessian, were the covariance linear in the parameters."""
        products = self.derivatives @ (self._observed - self._expected / 2)
        return products.reshape(self._flat.shape) @ self._flat.T

    def derivative_in_covariance(self) -> Float[np.ndarray, "cells cells"]:
        """Of minus the log-likelihood, in the covariance of the cells."""
        return self.whitener.T @ (self._expected - self._observed) @ self.whitener / 2

    @property
    def _flat(self) -> np.ndarray:
        return self.derivatives.reshape(len(self.derivatives), -1)

    @property
    def _observed(self) -> np.ndarray:
        """The weighted sum of `z z'`."""
        return (self.values.T * self.weight) @ self.values

    @property
    def _expected(self) -> np.ndarray:
        return self.weight.sum() * np.eye(len(self.whitener))
