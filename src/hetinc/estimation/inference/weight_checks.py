"""Warnings about weights that can mislead."""

import numpy as np

from hetinc.estimation.inference.sandwich import sandwich
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.objectives.weights import inverse_variances

_HOUSEHOLDS_NEEDED = 100  # times the square of the moments: the bias, in errors, goes as moments / root n
_NOISIEST, _THEIR_SHARE, _LOSS = 0.1, 0.5, 1.25


def about_optimal(moments: Moments) -> list[str]:
    size, households = int(moments.used.sum()), moments.households
    warning = (
        f"Optimal weights for {size:,} moments, from {households or 0:,} households, share their noise with "
        "the moments. That biases the estimates, most with heavy tails, and intervals can miss by far "
        "(Altonji and Segal, 1996). Use the model's default, or diagonal weights."
    )
    return [warning] if households and households < _HOUSEHOLDS_NEEDED * size**2 else []


def about_identity(moments: Moments, jacobian: np.ndarray, covariance: np.ndarray) -> list[str]:
    """Warn if a few moments hold most of the noise, and weights that allow for that would do much better."""
    noise = np.sort(np.diag(covariance)[moments.used])[::-1]
    few = max(int(_NOISIEST * len(noise)), 1)
    if (share := noise[:few].sum() / noise.sum()) < _THEIR_SHARE:
        return []
    inside = np.zeros(jacobian.shape[1], bool)
    equal, better = (
        sandwich(jacobian, weights, covariance, inside)[0].std_errors(np.eye(len(inside)))
        for weights in (1.0 * moments.used, inverse_variances(np.diag(covariance)))
    )
    losses = (equal / better)[np.isfinite(equal / better)]
    if not len(losses) or np.median(losses) < _LOSS:
        return []
    return [
        f"Identity weights let a few noisy moments decide the fit: {few:,} of {len(noise):,} hold "
        f"{share:.0%} of the sampling variance, and errors are typically {np.median(losses):.1f} times what "
        "they could be. Use diagonal weights, or wider cells."
    ]
