"""The overidentification test, in a form that keeps its size when moments are many and cells are thin.

The usual test inverts the moments' estimated covariance, and the noise in that inverse makes it reject true
models far too often. So the covariance is left uninverted. The statistic is the sum of the squared, scaled
gaps that no parameter can close. Under the model that is a sum of chi-squares, weighted by the eigenvalues of
those gaps' covariance. `newey_test` is the usual test, for a covariance that is known.

A gap is a moment of the data less the model's. A cell is a group of observations, such as one age in one
year, and is thin if it has few. A moment's kind is its label `moment`, such as `var(w)`, whatever its cell.
"""

from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from hetinc.estimation.inference.sandwich import NO_EFFECT, RANK_TOLERANCE
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.objectives.weights import inverse_variances
from hetinc.results.uncertainty import ChiSquared

_LEAST_VARIANCE = 0.05  # of the statistic, as a share of what it is before the correction for own squares
_LEAST_P_VALUE = 1e-250  # a smaller one would be too near underflow to be converted
_ROUNDING = 1e-10  # a variance below this share of the largest, or of the total, counts as zero


class _Residual(NamedTuple):
    """The scaled gap g, with covariance S, projected off the scaled Jacobian G by M = I - G (G'G)^-1 G'.

    Attributes:
        gap: M g, the part of the gap that no change of the parameters can close.
        covariance: M S M, its covariance.
        total_variance: the trace of S, before the projection.
        degrees: the degrees of freedom, which are the moments less the rank of G.
    """

    gap: Float[np.ndarray, " kept"]
    covariance: Float[np.ndarray, "kept kept"]
    total_variance: float
    degrees: int


def pooled_weights(
    moments: Moments, covariance: Float[np.ndarray, "moments moments"]
) -> Float[np.ndarray, " moments"]:
    """The test's diagonal weights: inverse variances, pooled within each kind of moment.

    A thin cell that happens to lack large shocks has both a low mean and a low variance, so its own variance
    would pass it off as misfit. With n for a moment's count and v for its variance, n v is the variance of
    one observation. That is averaged over all observations of the kind, which gives::

        pooled variance of moment j = (sum of n^2 v / sum of n) / n[j]

    Without counts, each moment keeps its own variance. A moment that does not vary gets a weight of zero.
    """
    variances = np.diag(covariance)
    varies = variances > 0
    if moments.counts is not None:
        counts = np.maximum(moments.counts, 1)
        _, kind = np.unique(moments.labels["moment"].to_numpy(str), return_inverse=True)
        observations_of_kind = np.maximum(np.bincount(kind, counts * varies), 1)
        per_observation = np.bincount(kind, counts**2.0 * variances) / observations_of_kind
        variances = per_observation[kind] / counts
    return inverse_variances(variances * varies)


def overidentification(
    gap: Float[np.ndarray, " moments"],
    jacobian: Float[np.ndarray, "moments free"],
    covariance: Float[np.ndarray, "moments moments"],
    weights: Float[np.ndarray, " moments"],
    own_squares: float = 0.0,
) -> ChiSquared | None:
    """Test that the part of the gap which no parameter can close is only sampling error.

    Let r be that part, scaled by the square root of `weights`, and V its covariance. Under the model, r'r has
    mean trace(V), variance 2 trace(V^2), and the skewness of a chi-squared with trace(V^2)^3 / trace(V^3)^2
    degrees of freedom. Pearson's approximation reads the p-value from that chi-squared, shifted and scaled to
    the same mean and variance. The weights of the fit do not matter, to first order.

    Args:
        gap, covariance: the data's moments less the model's, and the covariance of that.
        jacobian: the derivative of the model's moments in the free parameters.
        weights: the test's own diagonal weights, as from `pooled_weights`.
        own_squares: the sum over households of the square of their part in `weights @ diag(covariance)`.
            That part is in the statistic and in its estimated mean alike, so it adds nothing to the variance
            of their difference, and is taken out of it.

    Returns:
        The chi-squared that has the same p-value and a degree of freedom for each overidentifying
        restriction. None if there is no such restriction.
    """
    residual = _project_off_jacobian(gap, jacobian, covariance, weights)
    mean = np.trace(residual.covariance)
    if residual.degrees == 0 or mean < _ROUNDING * residual.total_variance:
        return None
    trace_of_square = np.sum(residual.covariance**2)
    trace_of_cube = np.sum(residual.covariance @ residual.covariance * residual.covariance)

    share_left = mean / residual.total_variance  # of the variance, after the projection
    variance = 2 * max(trace_of_square - own_squares * share_left**2, _LEAST_VARIANCE * trace_of_square)
    z = (residual.gap @ residual.gap - mean) / np.sqrt(variance)

    # Outliers overstate the skewness, which would cut the lower tail short. So there are always enough
    # degrees of freedom for the equivalent statistic to be at least half its mean.
    equivalent_degrees = max(trace_of_square**3 / trace_of_cube**2, 8 * min(z, 0.0) ** 2)
    equivalent_statistic = equivalent_degrees + z * np.sqrt(2 * equivalent_degrees)
    statistic = _with_same_p_value(equivalent_statistic, equivalent_degrees, residual.degrees)
    return ChiSquared(statistic, residual.degrees)


def newey_test(
    gap: Float[np.ndarray, " moments"],
    jacobian: Float[np.ndarray, "moments free"],
    covariance: Float[np.ndarray, "moments moments"],
) -> ChiSquared | None:
    """Newey's (1985) overidentification test, for any weights and a covariance that is known.

    The statistic is r' V^+ r, where r is the part of the `gap` that no parameter can close, and V^+ the
    pseudo-inverse of its covariance. It equals Hansen's J statistic under optimal weights.

    Returns:
        The test, with the rank of V for its degrees of freedom. None if the model is exactly identified.
    """
    residual = _project_off_jacobian(gap, jacobian, covariance, inverse_variances(np.diag(covariance)))
    if residual.degrees == 0:
        return None
    eigenvalues, eigenvectors = np.linalg.eigh(residual.covariance)
    kept = eigenvalues > _ROUNDING * eigenvalues[-1]
    statistic = np.sum((residual.gap @ eigenvectors[:, kept]) ** 2 / eigenvalues[kept])
    return ChiSquared(float(statistic), int(kept.sum()))


def _project_off_jacobian(
    gap: np.ndarray, jacobian: np.ndarray, covariance: np.ndarray, weights: np.ndarray
) -> _Residual:
    """Scale each moment by the root of its weight, and take out of the gap what the parameters can explain.

    Moments with a weight of zero are dropped. The Jacobian need not have full rank.
    """
    kept = weights > 0
    root_weights = np.sqrt(weights[kept])
    scaled_gap = gap[kept] * root_weights
    scaled_covariance = covariance[np.ix_(kept, kept)] * np.outer(root_weights, root_weights)

    # An orthonormal basis of the Jacobian's columns, which get length one so that units do not set its rank.
    columns = jacobian[kept] * root_weights[:, None]
    lengths = np.linalg.norm(columns, axis=0)
    columns /= np.where(lengths > NO_EFFECT * lengths.max(), lengths, np.inf)
    basis, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
    basis = basis[:, singular_values > RANK_TOLERANCE * singular_values[0]]

    def project(values: np.ndarray) -> np.ndarray:
        return values - basis @ (basis.T @ values)

    return _Residual(
        gap=project(scaled_gap),
        covariance=project(project(scaled_covariance).T),
        total_variance=np.trace(scaled_covariance),
        degrees=len(root_weights) - basis.shape[1],
    )


def _with_same_p_value(statistic: float, degrees: float, new_degrees: int) -> float:
    """The chi-squared with `new_degrees` that has the p-value of `statistic` with `degrees`.

    Beyond the least p-value that can be converted, the answer grows in proportion to `statistic`.
    """
    largest = scipy.special.chdtri(degrees, _LEAST_P_VALUE)
    p_value = scipy.special.chdtrc(degrees, min(statistic, largest))
    return float(scipy.special.chdtri(new_degrees, p_value) * max(statistic / largest, 1.0))
