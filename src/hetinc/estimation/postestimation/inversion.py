"""Confidence intervals by inverting a test, for parameters in which the moments are far from linear.

The usual interval, the estimate plus or minus 1.96 standard errors, can then be badly wrong. An inverted test
instead gives the values that a test does not reject. Each of the two `with_` functions adds to a result a
table of the test's z statistic by value, from which `Result.to_frame` reads an interval at any level.

Throughout, W is the weighting matrix, and S the covariance of the gap between the data and the model. The
statistics are the model's moments. A ridge is a line of parameter values that all fit almost equally well.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
import scipy.optimize
import scipy.special
from jaxtyping import Float

from hetinc.estimation.inference.minimum_distance import MomentOptimum
from hetinc.estimation.inference.sandwich import RANK_TOLERANCE, scaled_root
from hetinc.estimation.objectives.weights import weigh
from hetinc.estimation.postestimation.status import status_warnings
from hetinc.estimation.result import Result, moment_optimum
from hetinc.estimation.search.minimise import quadratic_model_at
from hetinc.results.record import ESTIMATED, INVERTED_TEST_TITLE, WEAK

Vector = Float[np.ndarray, " free"]

_CRITICAL = float(scipy.special.ndtri(0.975))  # 1.96, the z at the end of a 95% interval
_NEAR_ENOUGH = 1.0  # in z: from so near an interval's end, the rest of the way is extrapolated
_MOST_ERROR_GROWTH = 1.5  # a test is not final if its standard error is this many times the one before
_MOST_TESTS = 4  # on each side of the estimate; each costs a Jacobian
_FINE_GRID = 4001  # values of the parameter at which z is interpolated
# The z that a result's table keeps: the ends of intervals at 50%, 68%, 90%, 95%, 99% and 99.9%.
_TABULATED = scipy.special.ndtri([0.75, 0.84, 0.95, 0.975, 0.995, 0.9995])


class LinearCoordinates(Protocol):
    """Coordinates of the free parameters in which the statistics are nearer linear than in the search's.

    A tested parameter's coordinate is a rising function of that parameter alone, which the search must hold
    in its own units.
    """

    @property
    def lower(self) -> Vector:
        """The coordinates' lower bounds."""

    @property
    def upper(self) -> Vector:
        """The coordinates' upper bounds."""

    def from_search(self, point: Vector) -> Vector:
        """The coordinates of a point of the search, or of each row of a matrix of points."""

    def derivative(self, point: Vector) -> Float[np.ndarray, "free free"]:
        """The Jacobian of `from_search`."""

    def to_search(self, coordinates: Vector) -> Vector:
        """The point with these coordinates, or one nearby at which the model can be differentiated."""


class _ZByValue(NamedTuple):
    """Rising values of a parameter, and the z statistic of each. z is negative below the estimate."""

    values: Float[np.ndarray, " values"]
    z: Float[np.ndarray, " values"]


class _Tangent(NamedTuple):
    """The model to first order around one point, in `LinearCoordinates`.

    Attributes:
        at: the point's coordinates.
        gap: the data's moments less the model's there.
        jacobian: the derivative of the model's moments in the coordinates.
    """

    at: Vector
    gap: Float[np.ndarray, " moments"]
    jacobian: Float[np.ndarray, "moments free"]


class _Score(NamedTuple):
    """The score statistic of one coordinate at some point, and that coordinate's standard error there."""

    z: float
    std_error: float


class _Test(NamedTuple):
    """A tested value's distance from the estimate, its z statistic, and the standard error there.

    Distance and z are positive on the side of the estimate that is being searched.
    """

    distance: float
    z: float
    std_error: float


def with_inverted_test(
    result: Result, name: str, values: Sequence[float], change: Callable[[float], np.ndarray]
) -> Result:
    """Give a parameter an interval that allows for its own nonlinear effect on the statistics.

    At each tested value, the other parameters offset what they can of the change in the statistics, to first
    order. With r for what is left, z is its size over the sampling error in that direction::

        |z| = r'W r / sqrt(r'W S W r)

    If the statistics are linear in the parameter, that is the distance from the estimate in standard errors.

    Args:
        result: a fit by minimum distance.
        name: a free parameter with a finite range.
        values: those to test. The ends of the range are added, and two standard errors either side of the
            estimate.
        change: takes a value, and gives how the statistics move if that parameter alone goes there from its
            estimate.

    Returns:
        The result with a table of z by value, from which it then takes this parameter's intervals.
    """
    optimum = moment_optimum(result)
    estimate = result.estimates[name]
    lower, upper = result.ranges[name]
    near_estimate = estimate + np.nan_to_num(result.std_errors[name]) * np.array([-2, 0, 2])
    grid = np.unique(np.clip([*values, *near_estimate, lower, upper], lower, upper))

    changes = np.transpose([change(value) * optimum.problem.moments.used for value in grid])
    is_other = [parameter.name != name for parameter in optimum.problem.space.free]
    residuals = _residuals(optimum.jacobian[:, is_other], changes, optimum.weights)
    weighted = weigh(optimum.weights, residuals)
    variances = np.sum(weighted * (optimum.covariance @ weighted), axis=0)
    absolute_z = np.sum(weighted * residuals, axis=0) / np.sqrt(np.where(variances > 0, variances, np.inf))
    return _with_table(result, name, _signed_and_rising(grid, absolute_z, estimate))


def with_inverted_score_test(result: Result, name: str, coordinates: LinearCoordinates) -> Result:
    """Give a parameter an interval that follows a curved ridge, along which its standard error changes.

    A value is rejected only if two tests both reject it. One is the Wald test in `coordinates`. The other is
    Neyman's C(alpha) score test, which takes the Jacobian at the tested value instead of at the estimate.
    It needs the other parameters only roughly right, so one Gauss-Newton step stands in for a restricted fit.
    The score test is made near each end of the 95% interval, and interpolated elsewhere.

    Args:
        result: a fit by minimum distance.
        name: a free parameter with a finite range.
        coordinates: those in which the statistics are nearest to linear.

    Returns:
        The result with a table of z by value, from which it then takes this parameter's intervals. If the 95%
        interval is too wide for the parameter to count as well determined, its status becomes weak.
    """
    optimum = moment_optimum(result)
    estimate = result.estimates[name]
    index = [parameter.name for parameter in optimum.problem.space.free].index(name)
    at_estimate = _tangent(optimum, coordinates, optimum.point, optimum.outputs, optimum.derivatives)

    # The Wald test, on a fine grid over the parameter's range.
    grid = np.linspace(*result.ranges[name], _FINE_GRID)
    points = np.tile(optimum.point, (len(grid), 1))
    points[:, index] = grid
    distances = coordinates.from_search(points)[:, index] - at_estimate.at[index]
    absolute_z = np.abs(distances) / _score(optimum, at_estimate, index).std_error

    # The score test, wherever it is the more cautious of the two.
    for side in (-1, 1):
        tests = _tests_on_one_side(optimum, coordinates, at_estimate, index, side)
        if tests:
            on_side = side * distances > 0
            of_score_test = _interpolated_z(tests, side * distances[on_side])
            absolute_z[on_side] = np.minimum(absolute_z[on_side], of_score_test)

    table = _at_usual_levels(_signed_and_rising(grid, absolute_z, estimate), estimate)
    return _weak_if_wide(_with_table(result, name, table), name)


def _tests_on_one_side(
    optimum: MomentOptimum, coordinates: LinearCoordinates, at_estimate: _Tangent, index: int, side: int
) -> list[_Test]:
    """Make score tests from the end of the Wald interval outwards, until one rejects or nearly does.

    A standard error far above the last one shows that the step to this point relied on a false precision,
    and so may have left the ridge. Then even a rejection is tried again, from the better tangent.

    Args:
        index: the position of the tested coordinate.
        side: -1 to test below the estimate, and 1 to test above it.

    Returns:
        The tests by rising distance. There are none if the Wald interval already reaches the bound.
    """
    bound = coordinates.upper[index] if side > 0 else coordinates.lower[index]
    distance_to_bound = abs(bound - at_estimate.at[index])
    tangent = at_estimate
    last_error = _score(optimum, at_estimate, index).std_error
    distance = _CRITICAL * last_error
    tests: dict[float, _Test] = {}  # by distance, so that a second try replaces the first
    for _ in range(_MOST_TESTS):
        if distance >= distance_to_bound:
            break
        value = at_estimate.at[index] + side * distance
        point = coordinates.to_search(_restricted_fit(optimum, coordinates, tangent, index, value))
        local = quadratic_model_at(optimum.problem, point)
        if not np.isfinite(local.value):  # the model fails here, so the tests so far must do
            break
        tangent = _tangent(optimum, coordinates, point, np.asarray(local.outputs), np.asarray(local.jacobian))
        z, std_error = _score(optimum, tangent, index)
        tests[distance] = _Test(distance, side * z, std_error)

        shortfall = max(_CRITICAL - side * z, 0.0)  # how far z is from rejecting
        if shortfall < _NEAR_ENOUGH and std_error < _MOST_ERROR_GROWTH * last_error:
            break
        distance += shortfall * std_error
        last_error = std_error
    return list(tests.values())


def _interpolated_z(tests: list[_Test], distances: np.ndarray) -> np.ndarray:
    """z at these distances: linear from zero through the tests, and then one more per standard error."""
    tested_distances = [0.0, *(test.distance for test in tests)]
    tested_z = [0.0, *(test.z for test in tests)]
    within = np.interp(distances, tested_distances, tested_z)
    last = tests[-1]
    beyond = np.maximum(distances - last.distance, 0) / last.std_error
    return np.maximum(within + beyond, 0)


def _tangent(
    optimum: MomentOptimum,
    coordinates: LinearCoordinates,
    point: Vector,
    outputs: Float[np.ndarray, " outputs"],
    derivatives: Float[np.ndarray, "outputs free"],
) -> _Tangent:
    """Express in `coordinates` the model's `outputs` and their `derivatives` at a `point` of the search."""
    moments = optimum.problem.moments
    size = len(moments.values)
    gap = np.where(moments.used, moments.values - outputs[:size], 0.0)
    # By the chain rule, `derivatives` is the wanted Jacobian times that of the coordinates.
    jacobian = np.linalg.solve(coordinates.derivative(point).T, derivatives[:size].T).T
    return _Tangent(coordinates.from_search(point), gap, jacobian * moments.used[:, None])


def _score(optimum: MomentOptimum, tangent: _Tangent, index: int) -> _Score:
    """Neyman's C(alpha) statistic for the coordinate at `index`, at the point of this tangent.

    With a for its column of the Jacobian, less what the other columns explain::

        z = -a'W gap / sqrt(a'W S W a)
        standard error = sqrt(a'W S W a) / a'W a

    So z is positive where the data ask for a lower value.
    """
    other_columns = np.delete(tangent.jacobian, index, axis=1)
    direction = _residuals(other_columns, tangent.jacobian[:, [index]], optimum.weights)[:, 0]
    weighted = weigh(optimum.weights, direction)
    score_error = np.sqrt(weighted @ optimum.covariance @ weighted)
    if not score_error > 0:
        return _Score(z=0.0, std_error=np.inf)
    return _Score(z=-(weighted @ tangent.gap) / score_error, std_error=score_error / (weighted @ direction))


def _restricted_fit(
    optimum: MomentOptimum, coordinates: LinearCoordinates, tangent: _Tangent, index: int, value: float
) -> Vector:
    """The coordinates that fit best to first order, within their bounds, with that at `index` at `value`.

    It is one Gauss-Newton step in the other coordinates from the tangent's point, by bounded least squares.
    """
    restricted = tangent.at.copy()
    restricted[index] = value
    others = np.arange(len(restricted)) != index
    if not others.any():
        return restricted
    jacobian = tangent.jacobian[:, others]
    gap = tangent.gap - tangent.jacobian[:, index] * (value - tangent.at[index])

    # In scaled units, the objective after a step is a constant plus the squares of `root @ step - target`.
    root, scale = scaled_root(jacobian, optimum.weights)
    downhill = scale * (jacobian.T @ weigh(optimum.weights, gap))
    target = np.linalg.pinv(root.T, rcond=RANK_TOLERANCE) @ downhill
    least = (coordinates.lower - tangent.at)[others] / scale
    most = (coordinates.upper - tangent.at)[others] / scale
    step = scipy.optimize.lsq_linear(root, target, (least, most), method="bvls").x
    restricted[others] += scale * step
    return restricted


def _residuals(jacobian: np.ndarray, changes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The residuals of each column c of `changes` on the Jacobian G, which are c - G (G'WG)^-1 G'W c."""
    if not jacobian.size:
        return changes
    root, scale = scaled_root(jacobian, weights)
    # `root / scale` is a square root of G'WG, so this times its transpose is (G'WG)^-1.
    inverse_root = np.linalg.pinv(root, rcond=RANK_TOLERANCE) * scale[:, None]
    return changes - jacobian @ inverse_root @ inverse_root.T @ weigh(weights, jacobian).T @ changes


def _signed_and_rising(grid: np.ndarray, absolute_z: np.ndarray, estimate: float) -> _ZByValue:
    """Give z its sign, make it rise with the value, and put the estimate into the grid with a z of zero.

    An interval must reach the farthest value that is not rejected, so each |z| is capped by those beyond it.
    """
    below = grid < estimate
    above = grid > estimate
    z_below = -np.minimum.accumulate(absolute_z[below])
    z_above = np.minimum.accumulate(absolute_z[above][::-1])[::-1]
    return _ZByValue(np.r_[grid[below], estimate, grid[above]], np.r_[z_below, 0.0, z_above])


def _at_usual_levels(table: _ZByValue, estimate: float) -> _ZByValue:
    """Keep only the ends of the range, the estimate, and the values at which z crosses the usual levels."""
    values, z = table
    levels = np.r_[-_TABULATED, _TABULATED]
    crossed = levels[(z[0] < levels) & (levels < z[-1])]
    kept_values = np.r_[estimate, values[0], values[-1], np.interp(crossed, z, values)]
    kept_z = np.r_[0.0, z[0], z[-1], crossed]
    kept_values, first_of_each = np.unique(kept_values, return_index=True)
    return _ZByValue(kept_values, kept_z[first_of_each])


def _with_table(result: Result, name: str, table: _ZByValue) -> Result:
    """The result with this table, under the title at which `Result.to_frame` looks for an inverted test."""
    frame = pd.DataFrame({"z": table.z}, pd.Index(table.values, name=name))
    return result.adding(tables={INVERTED_TEST_TITLE.format(name): frame})


def _weak_if_wide(result: Result, name: str) -> Result:
    """Change an estimated parameter's status to weak if its 95% interval is wide, or reaches a bound.

    It is wide if the standard error that its longer side implies exceeds the parameter's threshold
    `weak_above`. Without such a threshold, only reaching a bound counts.
    """
    parameter = next(p for p in result.problem.space.free if p.name == name)
    lower, upper = result.to_frame().loc[name, ["lower", "upper"]]
    estimate = result.estimates[name]
    implied_error = max(upper - estimate, estimate - lower) / _CRITICAL
    wide = parameter.weak_above is not None and implied_error > parameter.weak_above
    reaches_bound = lower <= parameter.lower or upper >= parameter.upper
    if result.status[name] != ESTIMATED or not (wide or reaches_bound):
        return result

    # The warnings on statuses are written again, and replace those with the same codes.
    status = result.status | {name: WEAK}
    rewritten = status_warnings(status)
    codes = {warning.code for warning in rewritten}
    others = [warning for warning in result.warnings if warning.code not in codes]
    return replace(result, status=status, warnings=(*rewritten, *others))
