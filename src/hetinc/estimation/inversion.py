"""An interval from an inverted test, for a parameter in which the moments are far from linear."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from hetinc.estimation.inference import RANK_TOLERANCE, whitened
from hetinc.estimation.result import Result, moment_optimum
from hetinc.estimation.weights import weigh
from hetinc.results.record import INVERTED


def with_inverted_test(
    result: Result, name: str, values: Sequence[float], change: Callable[[float], np.ndarray]
) -> Result:
    """Add the table of z statistics from which a free parameter's intervals are then read.

    `change(value)` is how the statistics move if that parameter alone takes the value. The others offset
    what they can of it, to first order, and z is the size of the rest over its sampling error. Where the
    statistics are linear, that is the distance from the estimate in standard errors.
    """
    optimum, estimate = moment_optimum(result), result.estimates[name]
    others = optimum.jacobian[:, [p.name != name for p in optimum.problem.space.free]]
    near = estimate + np.nan_to_num(result.std_errors[name]) * np.array([-2, 0, 2])
    grid = np.unique(np.clip([*values, *near, *result.ranges[name]], *result.ranges[name]))
    rest = np.transpose([change(value) * optimum.problem.moments.used for value in grid])
    if others.size:
        root, scale = whitened(others, optimum.weights)
        inverse = np.linalg.pinv(root, rcond=RANK_TOLERANCE) * scale[:, None]
        rest -= others @ inverse @ inverse.T @ weigh(optimum.weights, others).T @ rest
    pull = weigh(optimum.weights, rest)
    variance = np.sum(pull * (optimum.covariance @ pull), axis=0)
    size = np.sum(pull * rest, axis=0) / np.sqrt(np.where(variance > 0, variance, np.inf))
    # An interval must reach the furthest value that is not rejected.
    below, above = size[grid < estimate], size[grid > estimate]
    z = np.r_[-np.minimum.accumulate(below), 0.0, np.minimum.accumulate(above[::-1])[::-1]]
    at = np.r_[grid[grid < estimate], estimate, grid[grid > estimate]]
    return result.adding(tables={INVERTED.format(name): pd.DataFrame({"z": z}, pd.Index(at, name=name))})
