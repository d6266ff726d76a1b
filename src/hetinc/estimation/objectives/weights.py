"""The weighting matrix W of the GMM criterion g'Wg, where g is the gap between the data and the model.

A diagonal matrix is kept as a vector throughout, and `weigh` multiplies by either form.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from hetinc.errors import InputError, require_known
from hetinc.estimation.moments.cells import Moments

Weights = str | np.ndarray  # as a user gives them: a name, a vector or a matrix

_ZERO_EIGENVALUE = 1e-10  # an eigenvalue below this share of the largest counts as zero


def weight_matrix(weights: Weights, moments: Moments) -> Float[np.ndarray, "moments *moments"]:
    """Build the weighting matrix, with zeros for the moments that are left out.

    Args:
        weights: `"identity"`, `"diagonal"` for the inverse of each moment's variance, `"optimal"` for the
            inverse of the moments' covariance, or the user's own vector or matrix.

    Returns:
        A matrix for optimal weights or the user's own matrix, and otherwise the diagonal as a vector.

    Raises:
        InputError: if the inverse does not exist, or the user's own weights are not valid.
    """
    used = moments.used
    if not isinstance(weights, str):
        return _checked(weights, used)
    require_known("weights", weights, ["identity", "diagonal", "optimal"])
    if weights == "identity":
        return 1.0 * used
    variances = np.where(used, np.diag(moments.covariance), 1.0)
    if not (variances > 0).all():
        label = moments.labels.iloc[int(np.argmin(variances))].dropna()
        raise InputError(
            f"The moment {' '.join(map(str, label))} does not vary across households, so {weights} weights "
            "do not exist. Check that its columns are not constant."
        )
    if weights == "diagonal":
        return used / variances

    # The correlation matrix is inverted, so that the test of rank does not depend on the moments' units.
    scale = np.sqrt(np.outer(variances[used], variances[used]))
    correlation = moments.covariance[np.ix_(used, used)] / scale
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    if eigenvalues[0] < _ZERO_EIGENVALUE * eigenvalues[-1]:
        raise InputError(
            f"The covariance of the {used.sum()} moments is singular, so optimal weights do not exist. "
            "Use diagonal weights, or more households."
        )
    matrix = np.zeros_like(moments.covariance)
    matrix[np.ix_(used, used)] = (eigenvectors / eigenvalues) @ eigenvectors.T / scale
    return matrix


def weigh(weights: Any, values: Any) -> Any:
    """Multiply by the weighting matrix, to give `W @ values`. It takes NumPy or JAX arrays.

    Args:
        weights: W, or its diagonal as a vector.
        values: a vector, or a matrix with a row for each moment.
    """
    return weights @ values if weights.ndim == 2 else (weights * values.T).T


def inverse_variances(variances: Float[np.ndarray, " moments"]) -> Float[np.ndarray, " moments"]:
    """Diagonal weights of one over each variance, with zero for a moment that does not vary."""
    varies = variances > 0
    return varies / np.where(varies, variances, 1.0)


def _checked(weights: np.ndarray, used: Bool[np.ndarray, " moments"]) -> np.ndarray:
    """A user's own weights, with zeros for unused moments. They must be symmetric positive semi-definite."""
    try:
        matrix = np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        raise InputError("Weights must be a name, or a vector or matrix of numbers.") from None
    size = len(used)
    if matrix.shape not in ((size,), (size, size)):
        raise InputError(f"There are {size} moments, but the weights have shape {matrix.shape}.")
    is_diagonal = matrix.ndim == 1
    matrix = np.where(used if is_diagonal else np.outer(used, used), matrix, 0.0)
    if not np.isfinite(matrix).all() or not np.allclose(matrix, matrix.T, atol=1e-9 * np.abs(matrix).max()):
        raise InputError("Weights must be finite and symmetric.")
    eigenvalues = matrix if is_diagonal else np.linalg.eigvalsh(matrix)
    if eigenvalues.max() <= 0 or eigenvalues.min() < -_ZERO_EIGENVALUE * eigenvalues.max():
        raise InputError("Weights must be positive semi-definite, and not all zero.")
    return matrix
