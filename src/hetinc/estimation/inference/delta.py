"""The delta method by finite differences, for a function whose derivative would cost too much to compile."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, PyTree

from hetinc.estimation.problems.parameters import ParameterMap
from hetinc.results.record import Record

STEP = 1e-4  # in standard errors


def errors_by_differences(
    result: Record, function: Callable[[PyTree], Float[np.ndarray, "*figures"]]
) -> Float[np.ndarray, "*figures"]:
    """The standard errors of `function(result.parameters)`, from one more call for each free parameter.

    They are NaN for figures that the data do not determine, and zero for those that no parameter moves.
    """
    uncertainty = result._uncertainty
    around = ParameterMap(result.parameters, result._loadings)
    variances = np.diag(uncertainty.covariance)
    sizes = np.where(variances > 0, np.sqrt(np.abs(variances)), uncertainty.scale)
    values = function(around(np.zeros(len(sizes))))
    gradients = np.zeros((np.size(values), len(sizes)))
    for i, step in enumerate(np.diag(STEP * sizes)):
        if not _inside_bounds(result, step):
            step = -step
        gradients[:, i] = np.ravel(function(around(step)) - values) / step[i]
    errors = np.where(
        uncertainty.determined(gradients), np.nan_to_num(uncertainty.std_errors(gradients)), np.nan
    )
    return errors.reshape(np.shape(values))


def _inside_bounds(result: Record, step: np.ndarray) -> bool:
    estimates = np.array(list(result.estimates.values()))
    moved = dict(zip(result.estimates, estimates + result._gradients @ step, strict=True))
    return not any(moved[name] < low or moved[name] > high for name, (low, high) in result.ranges.items())
