"""Whether a model's derivatives can be trusted."""

import logging
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, PyTree

from hetinc.errors import InputError
from hetinc.estimation.objectives.objective import Statistics
from hetinc.estimation.problems.parameters import Parameter, ParameterMap, ParameterSpace
from hetinc.estimation.problems.problem import Problem

# A long step, so that it crosses the jumps of simulated agents, and a short one in case that gives NaN.
_STEPS = (1e-2, 1e-5)
_LEAST_SIZE = 0.1
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
_ROUNDING = 1e-12
_ADVICE = {
    "not finite": "the derivative is NaN or infinite. Look for a root, power or log of zero",
    "no reverse mode": "lbfgs and adam will fail. Look for a while loop, or NaN in a branch of jnp.where",
    "no effect": "no moment moves, so it cannot be estimated from here. Check that the model uses it",
    "wrong slope": "derivatives and differences disagree. Look for a step, argmax, rounding or stop_gradient",
}


class _Finding(NamedTuple):
    value: float
    slope: float
    error: float
    verdict: str


def check_model(
    problem: Problem, *, at: Mapping[str, float] | None = None, tolerance: float = 0.01
) -> pd.DataFrame:
    """Look for derivatives that are NaN or zero, or that finite differences do not confirm. Log each.

    The table has a row for each free parameter: its `value`, the `slope` of the moments (the length of the
    Jacobian's column, in standard errors of the data), the relative `error` of that column against
    differences, and a `verdict`, which is "fine" when all is well. Moments that are not finite raise.

    Args:
        at: where to look, if not at the starting values.
        tolerance: the largest relative error that is fine.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"check_model takes a Problem, such as model.problem(panel), not {problem!r:.60}.")
    space = problem.space.starting_at(at or {})
    if not space.free:
        raise InputError("Every parameter is fixed, so there is nothing to check.")
    rows = {}
    for name in (parameter.name for parameter in space.free):
        rows[name] = _examined(problem, space, name, tolerance)
        if rows[name].verdict in ("not finite", "no reverse mode"):  # one parameter's NaN spreads to all
            alone = space.fix({p.name: p.start for p in space.free if p.name != name})
            rows[name] = _examined(problem, alone, name, tolerance)
        if advice := _ADVICE.get(rows[name].verdict):
            logging.getLogger("hetinc").warning("%s: %s: %s.", problem.model, name, advice)
    return pd.DataFrame(rows.values(), pd.Index(rows, name="name"))


def _examined(problem: Problem, space: ParameterSpace, name: str, tolerance: float) -> _Finding:
    used, errors, start = problem.moments.used, problem.moments.std_errors, space.start
    model = (problem.statistics, space.unpack, problem.inputs, len(used))
    scale = used / np.where(used & (errors > 0), errors, 1.0)
    position = [p.name for p in space.free].index(name)
    direction = np.eye(len(start))[position]

    def along(step: float) -> np.ndarray:
        return np.array(_values_and_derivative(start + step * direction, direction, *model))

    values, derivatives = along(0.0)
    _require_finite(values, problem)
    slope = float(np.linalg.norm(derivatives * scale))
    error, moves = _against_differences(lambda step: along(step) * scale, space.free[position])
    faults = {
        "not finite": not np.isfinite(slope) or (moves and np.isnan(error)),
        "no effect": not moves,
        "wrong slope": not error <= tolerance,
        "no reverse mode": not np.isfinite(_gradient(start, *model)[position]),
    }
    return _Finding(start[position], slope, error, next((f for f, found in faults.items() if found), "fine"))


def _require_finite(values: np.ndarray, problem: Problem) -> None:
    labels = problem.moments.labels
    if len(values) != len(labels):
        raise InputError(f"The data have {len(labels)} moments, but the model gives {len(values)}.")
    if (broken := ~np.isfinite(values)).any():
        first = ", ".join(f"{name} {value}" for name, value in labels[broken].iloc[0].dropna().items())
        raise InputError(f"{broken.sum()} of the model's moments are not finite. The first is: {first}.")


def _against_differences(along: Callable[[float], np.ndarray], parameter: Parameter) -> tuple[float, bool]:
    """The relative gap between the moments' change over a step and their derivatives' integral along it.

    The integral allows for curvature. The second answer is whether anything moved at all.
    """
    for share in _STEPS:
        step = share * max(abs(parameter.start), _LEAST_SIZE)
        low, high = (
            max(-step, parameter.lower - parameter.start),
            min(step, parameter.upper - parameter.start),
        )
        values, derivatives = np.stack([along(x) for x in np.linspace(low, high, len(_BOOLE))], axis=1)
        change, integral = values[-1] - values[0], (high - low) * _BOOLE @ derivatives
        if np.isfinite(change + integral).all():
            size = max(np.linalg.norm(change), np.linalg.norm(integral))
            moves = bool(size > _ROUNDING * np.linalg.norm(values[0]))
            return float(np.linalg.norm(change - integral) / size) if moves else np.nan, moves
    return np.nan, True


def _values(x: Array, statistics: Statistics, unpack: ParameterMap, inputs: PyTree, size: int) -> Array:
    return jnp.ravel(statistics(unpack(x), inputs))[:size]


@eqx.filter_jit
def _values_and_derivative(x: Array, direction: Array, *model: PyTree) -> tuple[Array, Array]:
    return jax.jvp(lambda x: _values(x, *model), (x,), (direction,))


@eqx.filter_jit
def _gradient(x: ArrayLike, *model: PyTree) -> Array:
    try:
        return jax.grad(lambda x: _values(x, *model).sum())(x)
    except ValueError:  # a while loop has no reverse mode
        return jnp.full_like(x, jnp.nan)
