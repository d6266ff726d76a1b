"""Warnings about the two choices of weighting matrix that can mislead: optimal weights, and the identity.

Optimal weights are the inverse of the moments' estimated covariance. Diagonal weights, the usual remedy, are
one over each moment's variance.
"""

import numpy as np
from jaxtyping import Float

from hetinc.estimation.inference.sandwich import sandwich
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.objectives.weights import inverse_variances
from hetinc.messages import Count, Message

# Optimal weights need this many households for each squared moment, because their bias, in standard errors,
# is of the order of moments / sqrt(households).
_HOUSEHOLDS_PER_SQUARED_MOMENT = 100

# Identity weights earn a warning if the noisiest tenth of the moments hold half of the sampling variance,
# and the median standard error is a quarter above what diagonal weights would give.
_NOISIEST_FRACTION = 0.1
_LEAST_VARIANCE_SHARE = 0.5
_LEAST_ERROR_RATIO = 1.25


def optimal_weight_warnings(moments: Moments) -> list[Message]:
    """A warning if there are too few households for optimal weights to be estimated without much bias."""
    size = int(moments.used.sum())
    if not moments.households or moments.households >= _HOUSEHOLDS_PER_SQUARED_MOMENT * size**2:
        return []
    return [
        Message(
            "optimal-weights-biased",
            "Optimal weights for {moments:,} moments, from {households:,} households, share their noise with "
            "the moments. That biases the estimates, most with heavy tails, and intervals can miss by far "
            "(Altonji and Segal, 1996). Use the model's default, or diagonal weights.",
            moments=size,
            households=Count(moments.households),
        )
    ]


def identity_weight_warnings(
    moments: Moments,
    jacobian: Float[np.ndarray, "moments free"],
    covariance: Float[np.ndarray, "moments moments"],
) -> list[Message]:
    """A warning if a few moments hold most of the noise, and diagonal weights would be much more precise.

    Args:
        jacobian: the derivative of the model's moments in the free parameters, at the estimate.
        covariance: that of the gap between the data's moments and the model's.
    """
    largest_first = np.sort(np.diag(covariance)[moments.used])[::-1]
    noisiest = max(int(_NOISIEST_FRACTION * len(largest_first)), 1)
    variance_share = largest_first[:noisiest].sum() / largest_first.sum()
    if variance_share < _LEAST_VARIANCE_SHARE:
        return []

    def std_errors(weights: np.ndarray) -> np.ndarray:
        free = jacobian.shape[1]
        classical = sandwich(jacobian, weights, covariance, on_bound=np.zeros(free, bool))
        return classical.uncertainty.std_errors(np.eye(free))

    ratios = std_errors(1.0 * moments.used) / std_errors(inverse_variances(np.diag(covariance)))
    ratios = ratios[np.isfinite(ratios)]
    if not len(ratios) or np.median(ratios) < _LEAST_ERROR_RATIO:
        return []
    return [
        Message(
            "identity-weights-inefficient",
            "Identity weights let a few noisy moments decide the fit: {noisiest:,} of {moments:,} hold "
            "{variance_share:.0%} of the sampling variance, and errors are typically {error_ratio:.1f} times "
            "what they could be. Use diagonal weights, or wider cells.",
            noisiest=noisiest,
            moments=len(largest_first),
            variance_share=variance_share,
            error_ratio=np.median(ratios),
        )
    ]
