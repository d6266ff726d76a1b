"""The probit model, and the moments of its error that a correction for selection needs (Heckman 1979).

An outcome is 1 if z + e > 0 and otherwise 0. The index z = x'b is linear in the regressors, and the error e
is standard normal.
"""

from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from hetinc.data.regression import Column, Regression, regress

_MOST_STEPS = 40
_TOLERANCE = 1e-10  # on the mean log-likelihood that a step gains
_LEAST_SHRINKAGE = 1e-12  # keeps a row that is predicted perfectly from dividing by zero


class ProbitError(NamedTuple):
    """What an outcome reveals of the error e. Both are zero in a row whose outcome or index is empty.

    Attributes:
        mean: E[e | outcome]. For an outcome of 1 it is the inverse Mills ratio, pdf(z) / cdf(z).
        shrinkage: 1 - Var[e | outcome], which is also minus the derivative of `mean` in z.
    """

    mean: Column
    shrinkage: Column


def probit_error(outcome: Column | float, index: Column) -> ProbitError:
    """Give the mean of the probit's error, and the loss in its variance, given each outcome and index."""
    sign = 2 * outcome - 1
    log_density = -(index**2 + np.log(2 * np.pi)) / 2
    mean = sign * np.exp(log_density - scipy.special.log_ndtr(sign * index))
    return ProbitError(np.nan_to_num(mean), np.nan_to_num(mean * (mean + index)))


def probit(outcome: Column, regressors: Float[np.ndarray, "rows columns"], weight: Column) -> Regression:
    """Fit a probit by maximum likelihood, with Newton's steps, each of which is a weighted regression.

    If some category always has the same outcome, its index grows until its probability is 0 or 1 to within
    rounding, and the other coefficients are those of the remaining rows.

    Args:
        outcome: 0 or 1. As for `regress`, every cell must be finite, and a row with no weight is left out.
        regressors: X, to which no constant is added.
        weight: each row's weight.

    Returns:
        The regression of the last step. Its coefficients and their influence functions are the probit's.
    """
    index = np.zeros(len(outcome))
    for _ in range(_MOST_STEPS):
        error = probit_error(outcome, index)
        curvature = np.maximum(error.shrinkage, _LEAST_SHRINKAGE)  # of the row's log-likelihood in its index
        fit = regress(index + error.mean / curvature, regressors, weight * curvature)
        step = regressors @ fit.coefficients - index
        index += step
        if np.average(curvature * step**2, weights=weight) < _TOLERANCE:
            break
    return fit
