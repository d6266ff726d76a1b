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

from hetinc.data.design_matrix import COLLINEAR, least_squares

Column = Float[np.ndarray, " rows"]
Matrix: TypeAlias = Float[np.ndarray, "rows columns"] | scipy.sparse.csr_array
Combinations = Float[np.ndarray, "combinations columns"]

_UNIDENTIFIED = 1e-5  # a combination with more than this share of its length in the null space is unknown


class _Solution(NamedTuple):
    """What either way of solving least squares returns.

    Attributes:
        coefficients: b.
        inverse: (X'WX)^-1, or a generalised inverse if the columns of X are collinear.
        scale: the weighted length of each column of X, or one for a column of zeros.
        null_space: orthonormal directions in which `b * scale` can move without changing any fitted value.
    """

    coefficients: Float[np.ndarray, " columns"]
    inverse: Float[np.ndarray, "columns columns"]
    scale: Float[np.ndarray, " columns"]
    null_space: Float[np.ndarray, "columns directions"]


@dataclass(frozen=True, eq=False)
class Regression:
    """A fitted regression, from which its coefficients' influence functions can be computed.

    Attributes:
        coefficients: b. Of collinear columns only some combinations mean anything: see `identifies`.
        residuals: y - X b in every row, including those with no weight.
        regressors: X or, with instruments, its fitted values from the first stage.
        weight: each row's weight, the diagonal of W.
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
        """Tell which linear combinations of the coefficients the data determine.

        With a constant and a full set of dummies, for example, a difference of two dummies' coefficients is
        determined, but no single one is.

        Args:
            combinations: a row c for each combination c'b.

        Returns:
            For each row, whether c'b is the same for all the coefficients b that fit equally well.
        """
        scaled = combinations / self._scale
        in_null_space = np.linalg.norm(scaled @ self._null_space, axis=1)
        return in_null_space <= _UNIDENTIFIED * np.linalg.norm(scaled, axis=1)

    def scores(
        self, household: Int[np.ndarray, " rows"] | None = None, households: int | None = None
    ) -> Matrix:
        """Compute the scores x_i w_i e_i: each row's regressors, times its weight and its residual.

        Args:
            household: each row's household, counted from zero. If given, scores are summed by household.
            households: how many there are, if the last ones may have no rows in this regression.

        Returns:
            A row for each observation or household, and a column for each regressor. The matrix is sparse if
            the regressors are.
        """
        rows = np.arange(len(self.residuals))
        cluster = rows if household is None else household
        shape = (households or cluster.max() + 1, len(rows))
        weighted_residuals = scipy.sparse.csr_array((self.weight * self.residuals, (cluster, rows)), shape)
        return weighted_residuals @ self.regressors

    def influence(
        self, household: Int[np.ndarray, " rows"] | None = None, households: int | None = None
    ) -> Float[np.ndarray, "clusters columns"]:
        """Compute the coefficients' influence functions, (X'WX)^-1 x_i w_i e_i. The arguments are `scores`'s.

        Returns:
            A matrix F with a row for each observation or household, and a column for each coefficient. F'F is
            the robust covariance of the coefficients, clustered if `household` is given. So the norm of a
            column is the standard error of its coefficient.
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
        outcome: y.
        regressors: X, dense or sparse. No constant is added.
        weight: each row's weight, at or above zero.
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
    return Regression(
        coefficients=solution.coefficients,
        residuals=outcome - regressors @ solution.coefficients,
        regressors=projected,
        weight=weight,
        inverse=solution.inverse,
        _scale=solution.scale,
        _null_space=solution.null_space,
    )


def _by_normal_equations(y: Column, x: Matrix, weight: Column) -> _Solution:
    """Solve X'WX b = X'Wy. This is fast, and keeps X sparse, but it squares the condition number."""
    weighted = x * weight[:, None]
    gram = _dense(x.T @ weighted)
    scale = _one_if_zero(np.sqrt(np.diag(gram)))
    eigenvalues, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    # Directions with no variation are left out, which gives the generalised inverse. `COLLINEAR` is the
    # tiny share of the largest eigenvalue below which one counts as zero.
    kept = eigenvalues > COLLINEAR * eigenvalues.max()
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
    r = triangle[:, :-1]
    rotated_y = triangle[:, -1]
    scale = _one_if_zero(np.linalg.norm(r, axis=0))
    left, singular, right = np.linalg.svd(r / scale)
    rank = np.count_nonzero(singular > COLLINEAR * singular.max())
    root_inverse = right[:rank].T / singular[:rank] / scale[:, None]
    coefficients = root_inverse @ (left[:, :rank].T @ rotated_y)
    return _Solution(coefficients, root_inverse @ root_inverse.T, scale, right[rank:].T)


def _one_if_zero(lengths: Float[np.ndarray, " columns"]) -> Float[np.ndarray, " columns"]:
    return np.where(lengths > 0, lengths, 1.0)


def _dense(matrix: Matrix) -> Float[np.ndarray, "rows columns"]:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
