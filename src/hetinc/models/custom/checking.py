"""`check_model`: a comparison of a model's automatic derivatives with finite differences.

The optimisers and the standard errors both rest on these derivatives. The check takes any model's `Problem`.
"""

import logging
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, PyTree

from hetinc.errors import InputError
from hetinc.estimation.objectives.objective import Statistics
from hetinc.estimation.problems.parameters import Parameter, ParameterMap, ParameterSpace
from hetinc.estimation.problems.problem import Problem
from hetinc.runtime.programs import program

# Steps as shares of the parameter. The first is long, so that it crosses the jumps of simulated agents.
# The second is tried if the first gives NaN.
_RELATIVE_STEPS = (1e-2, 1e-5)
_MIN_SCALE = 0.1  # a parameter nearer to zero takes the step of one of this size
_BOOLE_WEIGHTS = np.array([7, 32, 12, 32, 7]) / 90  # Boole's rule of quadrature, on five even points
_ROUNDING = 1e-12  # a relative change in the moments below this is only rounding
_ADVICE = {
    "not finite": "the derivative is NaN or infinite. Look for a root, power or log of zero",
    "no reverse mode": "lbfgs and adam will fail. Look for a while loop, or NaN in a branch of jnp.where",
    "no effect": "no moment moves, so it cannot be estimated from here. Check that the model uses it",
    "wrong slope": "derivatives and differences disagree. Look for a step, argmax, rounding or stop_gradient",
}


class _Finding(NamedTuple):
    """One row of the table of `check_model`, which describes the fields."""

    value: float
    slope: float
    error: float
    verdict: str


def check_model(
    problem: Problem, *, at: Mapping[str, float] | None = None, tolerance: float = 0.01
) -> pd.DataFrame:
    """Check a model's automatic derivatives against finite differences, one parameter at a time.

    The search and the standard errors rely on the derivatives of the model's moments m. JAX gives wrong ones
    without complaint if the model has a jump, such as a simulated discrete choice. So each free parameter is
    moved over an interval [a, b] that extends 1% of its value (at least 0.001) to either side, within its
    bounds, and the two sides of this identity are compared::

        m(b) - m(a) = integral of m'(x) from a to b

    A jump shows on the left but not on the right, whereas mere curvature shows on both. Each moment is
    measured in standard errors of the data, where it has one. Every fault is also logged, with advice.

    Args:
        problem: the problem of any model, such as `model.problem(panel)` or `hetinc.bpp.problem(panel)`.
        at: values of parameters at which to check, by name. The others are at their starting values.
        tolerance: the largest relative error that counts as fine.

    Returns:
        A table with a row for each free parameter and four columns.

        - `value` is the parameter's value at the check.
        - `slope` is the Euclidean length of its column of the Jacobian.
        - `error` is the length of the gap between the two sides above, relative to the longer side.
        - `verdict` is `"fine"`, or the first that applies of `"not finite"` (the derivative is NaN or
          infinite), `"no effect"` (no moment moves), `"wrong slope"` (the error exceeds `tolerance`) and
          `"no reverse mode"` (`jax.grad` fails, so the optimisers lbfgs and adam will too).

    Raises:
        InputError: if `problem` is not a `Problem`, no parameter is free, or the model's moments are not
            finite or not as many as the data's.

    Example:
        >>> model = hetinc.Model(
        ...     [hetinc.Parameter("variance", 0.1, 0), hetinc.Parameter("forgotten", 1.0)],
        ...     moments=lambda p: {"var(log_wage)": p["variance"]},
        ...     match=["var(log_wage)"],
        ...     ages=range(25, 55),
        ... )
        >>> problem = model.problem(hetinc.hsv.simulate_panel(households=500))
        >>> hetinc.check_model(problem)["verdict"].to_dict()
        {'variance': 'fine', 'forgotten': 'no effect'}
    """
    if not isinstance(problem, Problem):
        raise InputError(f"check_model takes a Problem, such as model.problem(panel), not {problem!r:.60}.")
    space = problem.space.starting_at(at or {})
    if not space.free:
        raise InputError("Every parameter is fixed, so there is nothing to check.")
    rows = {}
    for name in (parameter.name for parameter in space.free):
        rows[name] = _check_parameter(problem, space, name, tolerance)
        if rows[name].verdict in ("not finite", "no reverse mode"):
            # Another parameter's NaN can spread to this one's derivative, so look again with those fixed.
            alone = space.fix({p.name: p.start for p in space.free if p.name != name})
            rows[name] = _check_parameter(problem, alone, name, tolerance)
        if advice := _ADVICE.get(rows[name].verdict):
            logging.getLogger("hetinc").warning("%s: %s: %s.", problem.model, name, advice)
    return pd.DataFrame(rows.values(), pd.Index(rows, name="name"))


def _check_parameter(problem: Problem, space: ParameterSpace, name: str, tolerance: float) -> _Finding:
    """Check the derivatives with respect to one free parameter, at the starting values of `space`."""
    used = problem.moments.used
    std_errors = problem.moments.std_errors
    start = space.start
    # `unpack` turns the vector of free parameters into the parameters that `statistics` takes.
    model = (problem.statistics, space.unpack, problem.inputs, len(used))
    scale = used / np.where(used & (std_errors > 0), std_errors, 1.0)
    position = [p.name for p in space.free].index(name)
    direction = np.eye(len(start))[position]

    def evaluate(step: float) -> np.ndarray:
        """The moments and their derivatives, as two rows, with `step` added to the parameter."""
        return np.array(_values_and_derivative(start + step * direction, direction, *model))

    values, derivatives = evaluate(0.0)
    _require_finite(values, problem)
    slope = float(np.linalg.norm(derivatives * scale))
    error, has_effect = _finite_difference_error(lambda step: evaluate(step) * scale, space.free[position])
    reverse_mode_derivative = _gradient(start, *model)[position]

    if not np.isfinite(slope) or (has_effect and np.isnan(error)):
        verdict = "not finite"
    elif not has_effect:
        verdict = "no effect"
    elif not error <= tolerance:
        verdict = "wrong slope"
    elif not np.isfinite(reverse_mode_derivative):
        verdict = "no reverse mode"
    else:
        verdict = "fine"
    return _Finding(start[position], slope, error, verdict)


def _require_finite(values: np.ndarray, problem: Problem) -> None:
    """Raise an `InputError` unless the model gives one finite value for each data moment."""
    labels = problem.moments.labels
    if len(values) != len(labels):
        raise InputError(f"The data have {len(labels)} moments, but the model gives {len(values)}.")
    broken = ~np.isfinite(values)
    if broken.any():
        first = ", ".join(f"{name} {value}" for name, value in labels[broken].iloc[0].dropna().items())
        raise InputError(f"{broken.sum()} of the model's moments are not finite. The first is: {first}.")


def _finite_difference_error(
    evaluate: Callable[[float], np.ndarray], parameter: Parameter
) -> tuple[float, bool]:
    """Compare the change in the moments over an interval with the integral of their derivatives over it.

    Args:
        evaluate: takes a step from the parameter's start, and gives the moments and their derivatives.

    Returns:
        The relative gap between the two, and whether any moment moved. The gap is NaN if none moved, or if
        the model is not finite over either interval.
    """
    for relative_step in _RELATIVE_STEPS:
        step = relative_step * max(abs(parameter.start), _MIN_SCALE)
        low = max(-step, parameter.lower - parameter.start)
        high = min(step, parameter.upper - parameter.start)
        nodes = np.linspace(low, high, len(_BOOLE_WEIGHTS))
        values, derivatives = np.stack([evaluate(node) for node in nodes], axis=1)
        change = values[-1] - values[0]
        integral = (high - low) * _BOOLE_WEIGHTS @ derivatives
        if np.isfinite(change + integral).all():
            size = max(np.linalg.norm(change), np.linalg.norm(integral))
            if size > _ROUNDING * np.linalg.norm(values[0]):
                return float(np.linalg.norm(change - integral) / size), True
            return np.nan, False
    return np.nan, True


def _values(x: Array, statistics: Statistics, unpack: ParameterMap, inputs: PyTree, size: int) -> Array:
    """The model's `size` moments at the free parameters `x`, without any calibrated values after them."""
    return jnp.ravel(statistics(unpack(x), inputs))[:size]


@program
def _values_and_derivative(x: Array, direction: Array, *model: PyTree) -> tuple[Array, Array]:
    """The moments and their forward-mode derivative along `direction`. `model` is as in `_values`."""
    return jax.jvp(lambda x: _values(x, *model), (x,), (direction,))


@program
def _gradient(x: ArrayLike, *model: PyTree) -> Array:
    """The reverse-mode gradient of the sum of the moments, or NaN if JAX cannot compute one."""
    try:
        return jax.grad(lambda x: _values(x, *model).sum())(x)
    except ValueError:  # a while loop has no reverse mode
        return jnp.full_like(x, jnp.nan)
