"""Intervals from inverted tests, for parameters in which the moments are far from linear.

Each function adds a table of z statistics by value, from which the result then reads its intervals.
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
from hetinc.estimation.inference.sandwich import RANK_TOLERANCE, whitened
from hetinc.estimation.objectives.weights import weigh
from hetinc.estimation.postestimation.status import about_parameters
from hetinc.estimation.result import Result, moment_optimum
from hetinc.estimation.search.minimise import local_at
from hetinc.results.record import ESTIMATED, INVERTED, WEAK

Vector = Float[np.ndarray, " free"]

_CRITICAL = float(scipy.special.ndtri(0.975))
_NEAR_ENOUGH = 1.0  # in z: from so near an interval's end, the rest of the way is extrapolated
_SURPRISE = 1.5  # the ratio of one test's standard error to the last, above which the test is not final
_MOST_TESTS = 4  # on each side; each costs a Jacobian
_TABULATED = scipy.special.ndtri([0.75, 0.84, 0.95, 0.975, 0.995, 0.9995])
_FINE_GRID = 4001


def with_inverted_test(
    result: Result, name: str, values: Sequence[float], change: Callable[[float], np.ndarray]
) -> Result:
    """Invert a test for a parameter whose own effect on the statistics is nonlinear.

    `change(value)` is how the statistics move if that parameter alone takes the value. The others offset
    what they can of it, to first order, and z is the size of the rest over its sampling error. Where the
    statistics are linear, that is the distance from the estimate in standard errors.
    """
    optimum, estimate = moment_optimum(result), result.estimates[name]
    others = optimum.jacobian[:, [p.name != name for p in optimum.problem.space.free]]
    near = estimate + np.nan_to_num(result.std_errors[name]) * np.array([-2, 0, 2])
    grid = np.unique(np.clip([*values, *near, *result.ranges[name]], *result.ranges[name]))
    changes = np.transpose([change(value) * optimum.problem.moments.used for value in grid])
    rest = _projected_off(others, changes, optimum.weights)
    pull = weigh(optimum.weights, rest)
    variance = np.sum(pull * (optimum.covariance @ pull), axis=0)
    size = np.sum(pull * rest, axis=0) / np.sqrt(np.where(variance > 0, variance, np.inf))
    return _with_table(result, name, *_signed_and_rising(grid, size, estimate))


class LinearCoordinates(Protocol):
    """Coordinates of the free parameters in which the statistics are nearer linear than in the search's.

    A tested parameter's coordinate is a rising function of that parameter alone, which the search must hold
    in its own units. `lower` and `upper` are the coordinates' bounds.
    """

    @property
    def lower(self) -> Vector: ...

    @property
    def upper(self) -> Vector: ...

    def from_search(self, point: Vector) -> Vector:
        """The coordinates of a point of the search, or of each row of a matrix of points."""

    def derivative(self, point: Vector) -> Float[np.ndarray, "free free"]:
        """The Jacobian of `from_search`."""

    def to_search(self, coordinates: Vector) -> Vector:
        """The point with these coordinates, or one nearby at which the model can be differentiated."""


class _Tangent(NamedTuple):
    """The model to first order around one point, in `LinearCoordinates`. `gap` is data less model."""

    at: Vector
    gap: Float[np.ndarray, " moments"]
    jacobian: Float[np.ndarray, "moments free"]


class _Test(NamedTuple):
    """A tested value's distance from the estimate, its z statistic, and the standard error there.

    Distance and z are positive on the side of the estimate that is being searched.
    """

    distance: float
    z: float
    std_error: float


def with_inverted_score_test(result: Result, name: str, coordinates: LinearCoordinates) -> Result:
    """Invert a test for a parameter on a curved ridge, along which its standard error changes.

    A value is rejected only if two tests both reject it. One is the Wald test in `coordinates`. The other is
    Neyman's C(alpha) score test, which takes the Jacobian at the tested value instead of at the estimate.
    It needs the other parameters only roughly right, so one Gauss-Newton step stands in for a restricted fit.

    The score test is made near each end of the 95% interval, and interpolated elsewhere. If that interval
    is too wide for the parameter to count as well determined, its status becomes weak.
    """
    optimum = moment_optimum(result)
    index = [p.name for p in optimum.problem.space.free].index(name)
    fit = _tangent(optimum, coordinates, optimum.point, optimum.outputs, optimum.derivatives)
    std_error = _score(optimum, fit, index)[1]

    grid = np.linspace(*result.ranges[name], _FINE_GRID)
    points = np.tile(optimum.point, (len(grid), 1))
    points[:, index] = grid
    distances = coordinates.from_search(points)[:, index] - fit.at[index]
    size = np.abs(distances) / std_error
    for side in (-1, 1):
        if tests := _tests_on_one_side(optimum, coordinates, fit, index, side):
            here = side * distances > 0
            size[here] = np.minimum(size[here], _interpolated(tests, side * distances[here]))

    values, z = _signed_and_rising(grid, size, result.estimates[name])
    return _weak_if_wide(_with_table(result, name, *_thinned(values, z, result.estimates[name])), name)


def _tests_on_one_side(
    optimum: MomentOptimum, coordinates: LinearCoordinates, fit: _Tangent, index: int, side: int
) -> list[_Test]:
    """Score tests from the end of the Wald interval outwards, until one rejects or nearly does.

    A standard error far above the last one shows that the step to this point relied on a false precision,
    and so may have left the ridge. Then even a rejection is tried again, from the better tangent.
    """
    bound = coordinates.upper[index] if side > 0 else coordinates.lower[index]
    room = abs(bound - fit.at[index])
    tangent = fit
    last_error = _score(optimum, fit, index)[1]
    distance = _CRITICAL * last_error
    tests: dict[float, _Test] = {}
    for _ in range(_MOST_TESTS):
        if distance >= room:
            break
        value = fit.at[index] + side * distance
        point = coordinates.to_search(_restricted(optimum, coordinates, tangent, index, value))
        local = local_at(optimum.problem, point)
        if not np.isfinite(local.value):  # the model fails here, so the tests so far must do
            break
        tangent = _tangent(optimum, coordinates, point, np.asarray(local.outputs), np.asarray(local.jacobian))
        z, std_error = _score(optimum, tangent, index)
        tests[distance] = _Test(distance, side * z, std_error)
        shortfall = max(_CRITICAL - side * z, 0.0)
        if shortfall < _NEAR_ENOUGH and std_error < _SURPRISE * last_error:
            break
        distance += shortfall * std_error
        last_error = std_error
    return list(tests.values())


def _interpolated(tests: list[_Test], distances: np.ndarray) -> np.ndarray:
    """z at these distances: linear from zero through the tests, and then at the last one's slope."""
    last = tests[-1]
    within = np.interp(distances, [0.0, *(t.distance for t in tests)], [0.0, *(t.z for t in tests)])
    beyond = np.maximum(distances - last.distance, 0) / last.std_error
    return np.maximum(within + beyond, 0)


def _tangent(
    optimum: MomentOptimum,
    coordinates: LinearCoordinates,
    point: Vector,
    outputs: np.ndarray,
    derivatives: np.ndarray,
) -> _Tangent:
    """From the model's outputs at a point of the search, and their derivatives in its coordinates."""
    moments = optimum.problem.moments
    count = len(moments.values)
    gap = np.where(moments.used, moments.values - outputs[:count], 0.0)
    jacobian = np.linalg.solve(coordinates.derivative(point).T, derivatives[:count].T).T
    return _Tangent(coordinates.from_search(point), gap, jacobian * moments.used[:, None])


def _score(optimum: MomentOptimum, tangent: _Tangent, index: int) -> tuple[float, float]:
    """The score statistic z of one coordinate, and that coordinate's standard error at this point.

    With `a` its column of the Jacobian, projected off the others, z = -a'W gap / sqrt(a'W S W a). So z is
    positive where the data ask for a lower value.
    """
    others = np.delete(tangent.jacobian, index, axis=1)
    direction = _projected_off(others, tangent.jacobian[:, [index]], optimum.weights)[:, 0]
    weighted = weigh(optimum.weights, direction)
    score_error = np.sqrt(weighted @ optimum.covariance @ weighted)
    if not score_error > 0:
        return 0.0, np.inf
    return -(weighted @ tangent.gap) / score_error, score_error / (weighted @ direction)


def _restricted(
    optimum: MomentOptimum, coordinates: LinearCoordinates, tangent: _Tangent, index: int, value: float
) -> Vector:
    """The coordinates that fit best to first order, within their bounds, with one of them at `value`."""
    restricted = tangent.at.copy()
    restricted[index] = value
    others = np.arange(len(restricted)) != index
    if not others.any():
        return restricted
    jacobian = tangent.jacobian[:, others]
    gap = tangent.gap - tangent.jacobian[:, index] * (value - tangent.at[index])
    root, scale = whitened(jacobian, optimum.weights)
    gradient = scale * (jacobian.T @ weigh(optimum.weights, gap))
    target = np.linalg.pinv(root.T, rcond=RANK_TOLERANCE) @ gradient
    least = (coordinates.lower - tangent.at)[others] / scale
    most = (coordinates.upper - tangent.at)[others] / scale
    restricted[others] += scale * scipy.optimize.lsq_linear(root, target, (least, most), method="bvls").x
    return restricted


def _projected_off(jacobian: np.ndarray, changes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What is left of each column of `changes` after weighted least squares on the Jacobian."""
    if not jacobian.size:
        return changes
    root, scale = whitened(jacobian, weights)
    inverse = np.linalg.pinv(root, rcond=RANK_TOLERANCE) * scale[:, None]
    return changes - jacobian @ inverse @ inverse.T @ weigh(weights, jacobian).T @ changes


def _signed_and_rising(grid: np.ndarray, size: np.ndarray, estimate: float) -> tuple[np.ndarray, np.ndarray]:
    """The grid with the estimate in it, and z, which is negative below the estimate and never falls.

    An interval must reach the furthest value that is not rejected, so each size is capped by those beyond it.
    """
    below = np.minimum.accumulate(size[grid < estimate])
    above = np.minimum.accumulate(size[grid > estimate][::-1])[::-1]
    return np.r_[grid[grid < estimate], estimate, grid[grid > estimate]], np.r_[-below, 0.0, above]


def _thinned(values: np.ndarray, z: np.ndarray, estimate: float) -> tuple[np.ndarray, np.ndarray]:
    """Only the ends of the range, the estimate, and the values at which z crosses the usual levels."""
    levels = np.r_[-_TABULATED, _TABULATED]
    crossed = levels[(z[0] < levels) & (levels < z[-1])]
    kept = np.r_[estimate, values[0], values[-1], np.interp(crossed, z, values)]
    kept_z = np.r_[0.0, z[0], z[-1], crossed]
    kept, first = np.unique(kept, return_index=True)
    return kept, kept_z[first]


def _with_table(result: Result, name: str, values: np.ndarray, z: np.ndarray) -> Result:
    return result.adding(tables={INVERTED.format(name): pd.DataFrame({"z": z}, pd.Index(values, name=name))})


def _weak_if_wide(result: Result, name: str) -> Result:
    """Judge the parameter as every other is judged, but by its interval instead of its standard error."""
    parameter = next(p for p in result.problem.space.free if p.name == name)
    lower, upper = result.to_frame().loc[name, ["lower", "upper"]]
    estimate = result.estimates[name]
    implied_error = max(upper - estimate, estimate - lower) / _CRITICAL
    wide = parameter.weak_above is not None and implied_error > parameter.weak_above
    reaches_bound = lower <= parameter.lower or upper >= parameter.upper
    if result.status[name] != ESTIMATED or not (wide or reaches_bound):
        return result
    status = result.status | {name: WEAK}
    outdated = about_parameters(result.status)
    warnings = [*about_parameters(status), *(text for text in result.warnings if text not in outdated)]
    return replace(result, status=status, warnings=tuple(warnings))
