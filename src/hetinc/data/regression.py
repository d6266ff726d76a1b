"""Weighted least squares, with or without instruments, and the influence functions of its coefficients.

With regressors X, weights W and outcome y, the coefficients and the influence function of row i are

    b = (X'WX)^-1 X'Wy,
    influence_i = (X'WX)^-1 x_i w_i e_i,    where e = y - X b.

The error in b is the sum of the influence functions, to first order. Added up by household, their outer
products give the clustered covariance, with no correction for degrees of freedom. With instruments, the first
stage's fitted values take the place of X everywhere but in the residuals e: this is two-stage least squares.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from hetinc.data.design_matrix import least_squares

Column = Float[np.ndarray, " rows"]
Matrix: TypeAlias = Float[np.ndarray, "rows columns"] | scipy.sparse.csr_array
Combinations = Float[np.ndarray, "combinations columns"]

_COLLINEAR = 1e-11  # of the largest singular value of the matrix that is decomposed
_UNIDENTIFIED = 1e-5  # of a combination's length


class _Solution(NamedTuple):
    """`null_space` has the orthonormal directions of b that change no fitted value, in units of 1 / scale."""

    coefficients: Float[np.ndarray, " columns"]
    inverse: Float[np.ndarray, "columns columns"]
    scale: Float[np.ndarray, " columns"]
    null_space: Float[np.ndarray, "columns directions"]


@dataclass(frozen=True, eq=False)
class Regression:
    """A fitted regression.

    Attributes:
        coefficients: b. Of collinear columns only some combinations mean anything: see `identifies`.
        residuals: y - X b in every row, including those with no weight.
        regressors: X or, with instruments, its fitted values from the first stage.
        inverse: (X'WX)^-1 of those regressors; a generalised inverse if they are collinear.
    """

    coefficients: Float[np.ndarray, " columns"]
    residuals: Column
    regressors: Matrix
    weight: Column
    inverse: Float[np.ndarray, "columns columns"]
    _scale: Float[np.ndarray, " columns"]
    _null_space: Float[np.ndarray, "columns directions"]

    @property
    def rank(self) -> int:
        """The number of linearly independent regressors."""
        columns, redundant = self._null_space.shape
        return columns - redundant

    def identifies(self, combinations: Combinations) -> Bool[np.ndarray, " combinations"]:
        """For each row c, whether c'b is the same for all the coefficients b that fit equally well."""
        scaled = combinations / self._scale
        in_null_space = np.linalg.norm(scaled @ self._null_space, axis=1)
        return in_null_space <= _UNIDENTIFIED * np.linalg.norm(scaled, axis=1)

    def scores(
        self, household: Int[np.ndarray, " rows"] | None = None, households: int | None = None
    ) -> Matrix:
        """The scores x_i w_i e_i, with a column for each regressor. They are sparse if the regressors are.

        Args:
            household: each row's household, counted from zero. If given, scores are summed by household.
            households: how many there are, if the last ones may have no rows in this regression.
        """
        rows = np.arange(len(self.residuals))
        cluster = rows if household is None else household
        shape = (households or cluster.max() + 1, len(rows))
        by_cluster = scipy.sparse.csr_array((self.weight * self.residuals, (cluster, rows)), shape)
        return by_cluster @ self.regressors

    def influence(
        self, household: Int[np.ndarray, " rows"] | None = None, households: int | None = None
    ) -> Float[np.ndarray, "clusters columns"]:
        """The influence functions of the coefficients, by row or by household, as for `scores`.

        The norm of a column is the standard error of its coefficient.
        """
        return self.scores(household, households) @ self.inverse


def regress(
    outcome: Column, regressors: Matrix, weight: Column, *, instruments: Matrix | None = None
) -> Regression:
    """Fit weighted least squares or, with `instruments`, two-stage least squares.

    Every cell must be finite: to leave a row out, fill it with zeros and give it no weight. Collinear columns
    get the shortest coefficients that fit, once each column is scaled to a length of one, so that units do
    not matter. A column of zeros gets zero.

    Args:
        instruments: all of them, the exogenous regressors included. With these, sparse input is made dense.

    Returns:
        The coefficients and residuals, from which influence functions are computed on request.
    """
    if instruments is None:
        projected = regressors
        solution = _by_normal_equations(outcome, regressors, weight)
    else:
        instruments = _dense(instruments)
        projected = instruments @ least_squares(instruments, _dense(regressors), weight)
        solution = _by_qr(outcome, projected, weight)
    coefficients, inverse, scale, null_space = solution
    residuals = outcome - regressors @ coefficients
    return Regression(coefficients, residuals, projected, weight, inverse, scale, null_space)


def _by_normal_equations(y: Column, x: Matrix, weight: Column) -> _Solution:
    """Solve X'WX b = X'Wy. This is fast, and keeps X sparse, but it squares the condition number."""
    weighted = x * weight[:, None]
    gram = _dense(x.T @ weighted)
    scale = _one_if_zero(np.sqrt(np.diag(gram)))
    eigenvalues, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    kept = eigenvalues > _COLLINEAR * eigenvalues.max()
    root_inverse = vectors[:, kept] / np.sqrt(eigenvalues[kept]) / scale[:, None]
    inverse = root_inverse @ root_inverse.T
    coefficients = inverse @ (weighted.T @ y)
    return _Solution(coefficients, inverse, scale, vectors[:, ~kept])


def _by_qr(y: Column, x: Float[np.ndarray, "rows columns"], weight: Column) -> _Solution:
    """Solve R b = Q' sqrt(W) y, where sqrt(W) X = QR.

    A first stage's fitted values can be so nearly collinear that X'WX would lose most of their digits.
    """
    data = np.c_[x, y]
    data *= np.sqrt(weight)[:, None]
    triangle = np.asarray(np.linalg.qr(data, mode="r"))  # R, and beside it Q' sqrt(W) y
    r, rotated_y = triangle[:, :-1], triangle[:, -1]
    scale = _one_if_zero(np.linalg.norm(r, axis=0))
    left, singular, right = np.linalg.svd(r / scale)
    rank = np.count_nonzero(singular > _COLLINEAR * singular.max())
    root_inverse = right[:rank].T / singular[:rank] / scale[:, None]
    coefficients = root_inverse @ (left[:, :rank].T @ rotated_y)
    return _Solution(coefficients, root_inverse @ root_inverse.T, scale, right[rank:].T)


def _one_if_zero(lengths: Float[np.ndarray, " columns"]) -> Float[np.ndarray, " columns"]:
    return np.where(lengths > 0, lengths, 1.0)


def _dense(matrix: Matrix) -> Float[np.ndarray, "rows columns"]:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
