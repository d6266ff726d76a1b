"""The Gaussian log-likelihood's derivatives for households that share one pattern of empty cells.

Let y be a household's observations, and L L' the Cholesky factorisation of their covariance in the model. To
whiten them is to form z = L^-1 y, whose covariance is the identity. If D is the derivative of the covariance
of y in a parameter, then M = L^-1 D L^-T is that derivative in the same whitened units. The scores, the
information and the Hessian are all simple in z and M.

This is NumPy, and runs once at the estimate, for inference. The search uses `gaussian.py` instead.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from hetinc.data.histories import Pattern, contrast

_HOUSEHOLDS_AT_ONCE = 1024  # scores need an array of parameters by households by observations


class WhiteningMatrices(NamedTuple):
    """The matrices that give z, where A picks and differences a household's cells to give its observations.

    Attributes:
        from_cells: L^-1 A, to apply to the cells.
        from_observations: L^-1, to apply to the observations.
    """

    from_cells: Float[np.ndarray, "observations cells"]
    from_observations: Float[np.ndarray, "observations observations"]


def whitening(cells: Float[np.ndarray, "cells cells"], pattern: Pattern) -> WhiteningMatrices:
    """Find the matrices that turn a pattern's observations into uncorrelated variables of variance one.

    Args:
        cells: the model's covariance S of the cohort's cells. A cell is one variable in one wave.
        pattern: which cells these households have, and so the matrix A. The observations' covariance is
            L L' = A S A'.
    """
    selection = contrast(np.eye(len(cells)), pattern).T  # A
    factor = np.linalg.cholesky(selection @ cells @ selection.T)
    # `dtrtri` inverts a triangular matrix.
    inverse = scipy.linalg.lapack.dtrtri(factor, lower=True)[0] if len(factor) else factor
    return WhiteningMatrices(inverse @ selection, inverse)


@dataclass(frozen=True, eq=False)
class WhitenedPattern:
    """The households of one pattern in whitened units, where their observations z have covariance I.

    Attributes:
        whitener: the matrix that takes a household's cells to its z.
        values: each household's z.
        weight: each household's weight w.
        derivatives: for each parameter p, the derivative M_p of the observations' covariance, whitened.
    """

    whitener: Float[np.ndarray, "observations cells"]
    values: Float[np.ndarray, "households observations"]
    weight: Float[np.ndarray, " households"]
    derivatives: Float[np.ndarray, "parameters observations observations"]

    def scores(self) -> Iterator[Float[np.ndarray, "_households parameters"]]:
        """Yield each household's weighted score, w (z' M_p z - trace M_p) / 2, in batches of households."""
        traces = np.einsum("poo->p", self.derivatives)
        for first in range(0, len(self.values), _HOUSEHOLDS_AT_ONCE):
            rows = slice(first, first + _HOUSEHOLDS_AT_ONCE)
            z = self.values[rows]
            quadratic_forms = np.einsum("pho,ho->hp", z @ self.derivatives, z)
            yield (quadratic_forms - traces) * self.weight[rows, None] / 2

    def score_products(self) -> Float[np.ndarray, "parameters parameters"]:
        """The sum over households of the outer product of the weighted score."""
        return np.sum([scores.T @ scores for scores in self.scores()], axis=0)

    def information(self) -> Float[np.ndarray, "parameters parameters"]:
        """Fisher's information, whose entry (p, q) is the total weight times trace(M_p M_q) / 2."""
        return self.weight.sum() * self._flat_derivatives @ self._flat_derivatives.T / 2

    def hessian(self) -> Float[np.ndarray, "parameters parameters"]:
        """Minus the log-likelihood's Hessian, leaving out the covariance's own second derivatives.

        Its entry (p, q) is the sum over households of w (z' M_p M_q z - trace(M_p M_q) / 2).
        """
        products = self.derivatives @ (self._observed_products - self._expected_products / 2)
        return products.reshape(self._flat_derivatives.shape) @ self._flat_derivatives.T

    def derivative_in_covariance(self) -> Float[np.ndarray, "cells cells"]:
        """The derivative of minus the log-likelihood in each entry of the covariance of the cells."""
        return self.whitener.T @ (self._expected_products - self._observed_products) @ self.whitener / 2

    @property
    def _flat_derivatives(self) -> Float[np.ndarray, "parameters observations*observations"]:
        """Each M_p as a row. They are symmetric, so the product of two rows is trace(M_p M_q)."""
        return self.derivatives.reshape(len(self.derivatives), -1)

    @property
    def _observed_products(self) -> Float[np.ndarray, "observations observations"]:
        """The sum over households of w z z'."""
        return (self.values.T * self.weight) @ self.values

    @property
    def _expected_products(self) -> Float[np.ndarray, "observations observations"]:
        """What the model expects that sum to be: the total weight times the identity."""
        return self.weight.sum() * np.eye(len(self.whitener))
