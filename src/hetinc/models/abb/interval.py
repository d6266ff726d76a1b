"""The interval of `sd_fixed`, by inverting a score test.

A fixed effect looks much like a first eta that fades slowly. Where persistence is high, the likelihood falls
steeply above the estimate and slowly below it, and the estimate plus or minus two errors misses the truth.
"""

import numpy as np
import pandas as pd
import scipy.special

from hetinc.estimation.inference.optimum import Optimum
from hetinc.estimation.result import Result, optimum_of
from hetinc.estimation.search.minimise import minimise
from hetinc.models.abb.fixed_effect import LEAST_SD
from hetinc.models.abb.pilot import LONG_HISTORY
from hetinc.results.record import INVERTED, ON_BOUND

_NAME = "sd_fixed"
_DISTANCES = (2, 4, 8, 16, 32, np.inf)  # of the variances that are tested from the estimate, in its errors
_FAR_Z = 3.3  # rejects at 0.1%
_ROUGH_TOLERANCE, _MAX_STEPS = 0.3, 30  # the statistic allows for a search that stops short
_Z_95 = scipy.special.ndtri(0.975)
_MISLEADING = 2.0  # the interval's reach, over what the standard error implies
_MOST_REMAINING = 0.2  # of the first eta, at the end of a long history


def with_interval(result: Result, sd_income: float) -> Result:
    """Add the table from which the intervals of `sd_fixed` are read, and any warning about them."""
    optimum = optimum_of(result)
    names = [p.name for p in optimum.problem.space.free]
    if _NAME not in names or not result.converged:
        return result
    index, box = names.index(_NAME), optimum.problem.box
    estimate = float(optimum.free[index])
    values_below, z_below = _tests_towards(optimum, index, box.lower[index])
    highest = min(box.upper[index], 2 * max(sd_income, estimate) ** 2)
    values_above, z_above = _tests_towards(optimum, index, highest)
    values = np.r_[values_below[::-1], estimate, values_above]
    values[values <= LEAST_SD] = 0.0
    z = np.r_[-z_below[::-1], 0.0, z_above]
    table = pd.DataFrame({"z": z}, pd.Index(values, name=_NAME))
    note = "The interval of sd_fixed holds the values that a score test does not reject."
    result = result.adding(tables={INVERTED.format(_NAME): table}, notes=[note])
    return result.adding(warnings=_doubts(result))


def _doubts(result: Result) -> list[str]:
    """At most one warning that the data do not separate the fixed effect from eta."""
    estimate, error, lower, upper = result.to_frame().loc[_NAME, ["estimate", "std_error", "lower", "upper"]]
    if result.status[_NAME] == ON_BOUND:
        return []
    if max(estimate - lower, upper - estimate) > _MISLEADING * _Z_95 * error:
        return [
            f"These data allow any sd_fixed from {lower:.2f} to {upper:.2f}, far more than its standard "
            "error implies: they hardly tell a fixed effect from shocks that fade slowly. Other errors may "
            "be too small as well. Fit again with sd_fixed held at each end of that range, and compare."
        ]
    layout = result.problem.inputs
    spans = np.bincount(np.ravel(layout.lanes.household))[: layout.households]  # skipped waves count
    remaining = result.estimates["persistence"] ** (np.quantile(spans, LONG_HISTORY) - 1)
    if remaining > _MOST_REMAINING:
        return [
            f"Even in long histories, {remaining:.0%} of the first eta has not faded by the last wave. So "
            "sd_fixed rests partly on the assumed shapes of distributions, and may lie well outside its "
            "interval. Compare a fit with no fixed effect."
        ]
    return []


def _tests_towards(optimum: Optimum, index: int, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """Test ever farther values, until one is firmly rejected or the variance reaches `limit`.

    Returns:
        The values of `sd_fixed`, and the size of each one's z statistic. No value counts as more firmly
        rejected than a farther one.
    """
    point, estimate = optimum.point, optimum.point[index]
    error = np.sqrt(_inverse(optimum.derivatives)[index, index])
    values: list[float] = []
    sizes: list[float] = []
    if np.isclose(limit, estimate, rtol=1e-6, atol=0):
        return np.array(values), np.array(sizes)
    for distance in _DISTANCES:
        at_limit = not distance * error < abs(limit - estimate)
        variance = limit if at_limit else estimate + np.sign(limit - estimate) * distance * error
        point, z = _score_test(optimum, index, point, np.sqrt(variance))
        values.append(np.sqrt(variance))
        sizes.append(max(z * np.sign(estimate - limit), 0.0))
        if at_limit or sizes[-1] > _FAR_Z:
            break
    return np.array(values), np.minimum.accumulate(sizes[::-1])[::-1]


def _score_test(optimum: Optimum, index: int, start: np.ndarray, sd: float) -> tuple[np.ndarray, float]:
    """Fit again from `start`, with `sd_fixed` held at `sd`.

    Returns:
        Where that search ended, and the score in the variance, net of the other scores, over its standard
        deviation. It is positive if the data ask for more.
    """
    problem = optimum.problem
    starts = {p.name: x for p, x in zip(problem.space.free, problem.box.to_free(start), strict=True)}
    # Held by narrow bounds, it stays among the free parameters: it has a score, and nothing compiles anew.
    space = problem.space.bound({_NAME: (sd, sd + 1e-6)}).starting_at(starts | {_NAME: sd})
    search = minimise(problem.changed(space=space, tolerance=_ROUGH_TOLERANCE), max_steps=_MAX_STEPS)
    inverse = _inverse(np.asarray(search.local.jacobian))
    z = -inverse[index] @ np.asarray(search.local.gradient) / np.sqrt(inverse[index, index])
    return np.asarray(search.x), float(z)


def _inverse(score_products: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(score_products, hermitian=True)
