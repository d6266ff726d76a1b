"""The delta method by finite differences, for a function whose derivative would cost too much to compile.

`Result.delta` does the same by automatic differentiation.

A step here is a vector with an entry for each source of sampling error: the free parameters, and then the
errors of any first stage, which is anything estimated beforehand and taken as given. A result keeps their
covariance in `_uncertainty`. It keeps the derivatives in them of its `parameters` in `_loadings`, and those
of its `estimates` in `_gradients`.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, PyTree

from hetinc.estimation.problems.parameters import ParameterMap
from hetinc.results.record import Record

STEP = 1e-4  # of a finite difference, in standard errors


def errors_by_differences(
    result: Record, function: Callable[[PyTree], Float[np.ndarray, "*figures"]]
) -> Float[np.ndarray, "*figures"]:
    """The standard errors of `function(result.parameters)`, by the delta method with one-sided differences.

    The function need not be JAX. It is called once at the estimate, and once more for each free parameter
    and each error of a first stage. A step that would leave a parameter's range is taken the other way.

    Returns:
        An array in the shape of the function's values. It is NaN for a figure that the data do not identify,
        and zero for one that no parameter moves.
    """
    uncertainty = result._uncertainty
    parameters_after = ParameterMap(result.parameters, result._loadings)  # a function of a step
    variances = np.diag(uncertainty.covariance)
    scales = np.where(variances > 0, np.sqrt(np.abs(variances)), uncertainty.scale)

    values = function(parameters_after(np.zeros(len(scales))))
    gradients = np.zeros((np.size(values), len(scales)))
    for i, step in enumerate(np.diag(STEP * scales)):
        if not _stays_in_range(result, step):
            step = -step
        gradients[:, i] = np.ravel(function(parameters_after(step)) - values) / step[i]

    errors = np.nan_to_num(uncertainty.std_errors(gradients))
    errors = np.where(uncertainty.determined(gradients), errors, np.nan)
    return errors.reshape(np.shape(values))


def _stays_in_range(result: Record, step: Float[np.ndarray, " free"]) -> bool:
    """Whether every estimate stays within its range, to first order, after this step."""
    estimates = np.array(list(result.estimates.values()))
    moved = dict(zip(result.estimates, estimates + result._gradients @ step, strict=True))
    return not any(moved[name] < low or moved[name] > high for name, (low, high) in result.ranges.items())
