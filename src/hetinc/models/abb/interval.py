"""The confidence interval of `sd_fixed`, the fixed effect's standard deviation, from a score test.

A fixed effect looks much like an initial value of the persistent component eta that fades slowly. Where
persistence is high, the likelihood falls steeply above the estimate and slowly below it, so the estimate plus
or minus two standard errors often misses the truth. The interval instead holds the values that a score
(Lagrange multiplier) test does not reject, with the other parameters estimated again at each.

A "point" holds the free parameters as the search sees them, with the variance in place of `sd_fixed`.
"""

import numpy as np
import pandas as pd
import scipy.special

from hetinc.estimation.inference.optimum import Optimum
from hetinc.estimation.result import Result, optimum_of
from hetinc.estimation.search.minimise import minimise
from hetinc.messages import Message
from hetinc.models.abb.fixed_effect import MIN_SD_FIXED
from hetinc.models.abb.pilot import LONG_HISTORY_RANK
from hetinc.results.record import INVERTED_TEST_TITLE, ON_BOUND

_NAME = "sd_fixed"
_DISTANCES = (2, 4, 8, 16, 32, np.inf)  # from the estimated variance to those tested, in standard errors
_FIRM_REJECTION_Z = 3.3  # rejects at 0.1%, so no farther value need be tested
# Each restricted search is rough, because the statistic allows for one that stops short of its optimum.
_ROUGH_TOLERANCE = 0.3
_MAX_STEPS = 30
_Z_95 = scipy.special.ndtri(0.975)
_MAX_WIDTH_RATIO = 2.0  # warn if the interval extends this many times as far as the standard error implies
_MAX_REMAINING = 0.2  # warn if this share of the initial eta remains at the end of a long history


def with_interval(result: Result, sd_income: float) -> Result:
    """Add to a result the score tests from which the intervals of `sd_fixed` are read, and any warning.

    Args:
        result: a fit. It is returned unchanged if it has not converged, or did not estimate `sd_fixed`.
        sd_income: the standard deviation of residual log income. The largest variance that is tested is twice
            its square, or twice the estimated variance if that is more.

    Returns:
        The result with a table of the z statistic at each value tested. It is negative below the estimate.
    """
    optimum = optimum_of(result)
    names = [p.name for p in optimum.problem.space.free]
    if _NAME not in names or not result.converged:
        return result
    index = names.index(_NAME)
    box = optimum.problem.box  # its bounds are on the variance
    estimate = float(optimum.free[index])
    values_below, z_below = _tests_towards(optimum, index, box.lower[index])
    highest = min(box.upper[index], 2 * max(sd_income, estimate) ** 2)
    values_above, z_above = _tests_towards(optimum, index, highest)
    values = np.r_[values_below[::-1], estimate, values_above]
    values[values <= MIN_SD_FIXED] = 0.0
    z = np.r_[-z_below[::-1], 0.0, z_above]
    table = pd.DataFrame({"z": z}, pd.Index(values, name=_NAME))
    note = Message(
        "abb-score-test-interval",
        "The interval of sd_fixed holds the values that a score test does not reject.",
    )
    result = result.adding(tables={INVERTED_TEST_TITLE.format(_NAME): table}, notes=[note])
    return result.adding(warnings=_identification_warnings(result))


def _identification_warnings(result: Result) -> list[Message]:
    """At most one warning that the data do not separate the fixed effect from eta.

    It warns if the interval reaches over twice as far as the standard error implies. Failing that, it warns
    if over a fifth of the first eta remains at the end of a long history, one at the 90th percentile of waves
    spanned. An estimate on its bound gets neither warning.
    """
    estimate, error, lower, upper = result.to_frame().loc[_NAME, ["estimate", "std_error", "lower", "upper"]]
    if result.status[_NAME] == ON_BOUND:
        return []
    if max(estimate - lower, upper - estimate) > _MAX_WIDTH_RATIO * _Z_95 * error:
        return [
            Message(
                "abb-fixed-effect-interval-wide",
                "These data allow any sd_fixed from {lower:.2f} to {upper:.2f}, far more than its standard "
                "error implies: they hardly tell a fixed effect from shocks that fade slowly. Other standard "
                "errors may be too small as well. Fit again with sd_fixed held at each end of that range, "
                "and compare.",
                lower=lower,
                upper=upper,
            )
        ]
    layout = result.problem.inputs
    waves_spanned = np.bincount(np.ravel(layout.lanes.household))[: layout.households]  # skipped waves count
    remaining = result.estimates["persistence"] ** (np.quantile(waves_spanned, LONG_HISTORY_RANK) - 1)
    if remaining > _MAX_REMAINING:
        return [
            Message(
                "abb-panel-short-for-fixed-effect",
                "Even in long histories, {remaining:.0%} of the first eta has not faded by the last wave. So "
                "sd_fixed rests partly on the assumed shapes of distributions, and may lie well outside its "
                "interval. Compare a fit with no fixed effect.",
                remaining=remaining,
            )
        ]
    return []


def _tests_towards(optimum: Optimum, index: int, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """Test variances ever farther from the estimate, until one is firmly rejected or `limit` is reached.

    Args:
        optimum: the unrestricted fit.
        index: the position of `sd_fixed` among the free parameters.
        limit: the farthest variance to test, which may be below or above the estimate.

    Returns:
        The values of `sd_fixed`, and the size of each one's z statistic. Sizes are lowered where necessary so
        that they never fall with distance, which makes the accepted values an interval.
    """
    point = optimum.point
    estimate = point[index]  # of the variance
    # `derivatives` is the outer product of scores at the estimate.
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
        if at_limit or sizes[-1] > _FIRM_REJECTION_Z:
            break
    return np.array(values), np.minimum.accumulate(sizes[::-1])[::-1]


def _score_test(optimum: Optimum, index: int, start: np.ndarray, sd: float) -> tuple[np.ndarray, float]:
    """Fit again from `start` with `sd_fixed` held at `sd`, and compute the score test of that value.

    With s the total score, V the outer product of households' scores, and i the `index` of the variance::

        z = (V^-1 s)[i] / sqrt(V^-1[i, i])

    Returns:
        The point where the search ended, and z, which is positive if the data favour a larger variance.
    """
    problem = optimum.problem
    starts = {p.name: x for p, x in zip(problem.space.free, problem.box.to_free(start), strict=True)}
    # Held by narrow bounds, it stays among the free parameters: it has a score, and nothing compiles anew.
    space = problem.space.bound({_NAME: (sd, sd + 1e-6)}).starting_at(starts | {_NAME: sd})
    search = minimise(problem.changed(space=space, tolerance=_ROUGH_TOLERANCE), max_steps=_MAX_STEPS)
    # In this model `jacobian` holds V, and `gradient` is minus the total score.
    inverse = _inverse(np.asarray(search.local.jacobian))
    z = -inverse[index] @ np.asarray(search.local.gradient) / np.sqrt(inverse[index, index])
    return np.asarray(search.x), float(z)


def _inverse(score_products: np.ndarray) -> np.ndarray:
    """The pseudo-inverse of the outer product of scores, which is singular if a parameter has no effect."""
    return np.linalg.pinv(score_products, hermitian=True)
