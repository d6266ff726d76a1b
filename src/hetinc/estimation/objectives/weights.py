"""Weighting matrices. A diagonal one is kept as a vector."""

from typing import Any

import numpy as np

from hetinc.errors import InputError, require_known
from hetinc.estimation.moments.cells import Moments

Weights = str | np.ndarray


def weight_matrix(weights: Weights, moments: Moments) -> np.ndarray:
    """`"identity"`, `"diagonal"`, `"optimal"` or the user's own, with zeros for moments left out."""
    used = moments.used
    if not isinstance(weights, str):
        return _given(weights, used)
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
    scale = np.sqrt(np.outer(variances[used], variances[used]))
    roots, vectors = np.linalg.eigh(moments.covariance[np.ix_(used, used)] / scale)
    if roots[0] < 1e-10 * roots[-1]:
        raise InputError(
            f"The covariance of the {used.sum()} moments is singular, so optimal weights do not exist. "
            "Use diagonal weights, or more households."
        )
    matrix = np.zeros_like(moments.covariance)
    matrix[np.ix_(used, used)] = (vectors / roots) @ vectors.T / scale
    return matrix


def weigh(weights: Any, values: Any) -> Any:
    """`W @ values`, for NumPy or JAX arrays."""
    return weights @ values if weights.ndim == 2 else (weights * values.T).T


def _given(weights: np.ndarray, used: np.ndarray) -> np.ndarray:
    try:
        matrix = np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        raise InputError("Weights must be a name, or a vector or matrix of numbers.") from None
    size = len(used)
    if matrix.shape not in ((size,), (size, size)):
        raise InputError(f"There are {size} moments, but the weights have shape {matrix.shape}.")
    matrix = np.where(used if matrix.ndim == 1 else np.outer(used, used), matrix, 0.0)
    if not np.isfinite(matrix).all() or not np.allclose(matrix, matrix.T, atol=1e-9 * np.abs(matrix).max()):
        raise InputError("Weights must be finite and symmetric.")
    roots = matrix if matrix.ndim == 1 else np.linalg.eigvalsh(matrix)
    if roots.max() <= 0 or roots.min() < -1e-10 * roots.max():
        raise InputError("Weights must be positive semi-definite, and not all zero.")
    return matrix


def inverse_variances(variances: np.ndarray) -> np.ndarray:
    """Zero for a moment that does not vary."""
    return (variances > 0) / np.where(variances > 0, variances, 1.0)
