"""A test of the moments that no parameter can fit, which keeps its size when they are many and thin.

Inverting the moments' covariance is what spoils the usual test, so it is left uninverted. The sum of the
squared, scaled gaps is then a sum of chi-squares, weighted by the eigenvalues of their covariance.
"""

import numpy as np
import scipy.special

from hetinc.estimation.inference.sandwich import RANK_TOLERANCE
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.objectives.weights import inverse_variances
from hetinc.results.uncertainty import ChiSquared

_LEAST_VARIANCE = 0.05  # of the sum, as a share of that of the weighted chi-squares
_LEAST_P_VALUE = 1e-250


def pooled_weights(moments: Moments, covariance: np.ndarray) -> np.ndarray:
    """Inverse variances, pooled within each kind of moment apart from their counts.

    A thin cell that happens to lack large shocks has both a low mean and a low variance, so its own
    variance would pass it off as misfit.
    """
    variances = np.diag(covariance)
    varies = variances > 0
    if moments.counts is not None:
        counts = np.maximum(moments.counts, 1)
        kind = np.unique(moments.labels["moment"].to_numpy(str), return_inverse=True)[1]
        cells = np.maximum(np.bincount(kind, counts * varies), 1)
        variances = (np.bincount(kind, counts**2.0 * variances) / cells)[kind] / counts
    return inverse_variances(variances * varies)


def overidentification(
    gap: np.ndarray, jacobian: np.ndarray, covariance: np.ndarray, weights: np.ndarray, own: float = 0.0
) -> ChiSquared | None:
    """The test, on the scale of a chi-squared with a degree for each spare moment. None without any.

    It uses only the part of `gap` that no parameter moves, so the fit's own weights do not matter.

    Args:
        own: the sum over households of the square of their part in `weights @ diag(covariance)`. That part
            is in the statistic and in its estimated mean alike, so it adds nothing to their difference.
    """
    spare_gap, scaled, spare, degrees = _unmoved(gap, jacobian, covariance, weights)
    mean, squares, cubes = np.trace(spare), np.sum(spare**2), np.sum(spare @ spare * spare)
    if degrees == 0 or mean < 1e-10 * np.trace(scaled):
        return None
    variance = 2 * max(squares - own * (mean / np.trace(scaled)) ** 2, _LEAST_VARIANCE * squares)
    excess = (spare_gap @ spare_gap - mean) / np.sqrt(variance)
    # Pearson's approximation: the chi-squared that has the weighted sum's skewness.
    # Outliers overstate that, which would cut the lower tail short.
    like = max(squares**3 / cubes**2, 8 * min(excess, 0.0) ** 2)
    return ChiSquared(_converted(like + excess * np.sqrt(2 * like), like, degrees), degrees)


def exact_test(gap: np.ndarray, jacobian: np.ndarray, covariance: np.ndarray) -> ChiSquared | None:
    """Newey's (1985) test, for a covariance that is known."""
    spare_gap, _, spare, degrees = _unmoved(gap, jacobian, covariance, inverse_variances(np.diag(covariance)))
    roots, vectors = np.linalg.eigh(spare)
    kept = roots > 1e-10 * roots[-1]
    statistic = np.sum((spare_gap @ vectors[:, kept]) ** 2 / roots[kept])
    return ChiSquared(float(statistic), int(kept.sum())) if degrees else None


def _unmoved(
    gap: np.ndarray, jacobian: np.ndarray, covariance: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """The scaled gap less what parameters move, its covariance before and after that, and what is spare."""
    kept = weights > 0
    root = np.sqrt(weights[kept])
    columns = jacobian[kept] * root[:, None]
    lengths = np.linalg.norm(columns, axis=0)
    columns /= np.where(lengths > 1e-11 * lengths.max(), lengths, np.inf)
    basis, singular, _ = np.linalg.svd(columns, full_matrices=False)
    basis = basis[:, singular > RANK_TOLERANCE * singular[0]]

    def unmoved(values: np.ndarray) -> np.ndarray:
        return values - basis @ (basis.T @ values)

    scaled = covariance[np.ix_(kept, kept)] * np.outer(root, root)
    return unmoved(gap[kept] * root), scaled, unmoved(unmoved(scaled).T), len(root) - basis.shape[1]


def _converted(statistic: float, degrees: float, wanted: int) -> float:
    """The chi-squared with `wanted` degrees that has the same p-value. Far out, it grows in proportion."""
    most = scipy.special.chdtri(degrees, _LEAST_P_VALUE)
    p_value = scipy.special.chdtrc(degrees, min(statistic, most))
    return float(scipy.special.chdtri(wanted, p_value) * max(statistic / most, 1.0))
