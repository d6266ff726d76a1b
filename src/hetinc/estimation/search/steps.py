"""The Levenberg-Marquardt step within bounds, and its second-order correction."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from hetinc.estimation.objectives.objective import Distance, Objective, Outputs, Point, QuadraticModel
from hetinc.numerics.fusion import diagonal, repeat, selected
from hetinc.runtime.programs import small_program

_LEAST_RESPONSE = 1e-2  # in units of sampling error, to a move across a parameter's range
_ACTIVE_SETS = 12


def damped_step(objective: Objective, x: Point, local: QuadraticModel, damping: Scalar | float) -> Point:
    """The step that minimises the damped local model within the bounds, by a primal-dual active set."""
    scale = _damped_scale(objective, x, local)
    matrix = local.curvature * jnp.outer(scale, scale) + damping * jnp.eye(len(x))
    gradient = local.gradient * scale
    least, most = (objective.box.lower - x) / scale, (objective.box.upper - x) / scale

    def solve(state: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        side = state[1]
        held = jnp.where(side < 0, least, jnp.where(side > 0, most, 0.0))
        free = side == 0
        factor = jax.lax.linalg.cholesky(
            jnp.where(jnp.outer(free, free), matrix, jnp.eye(len(x))), symmetrize_input=False
        )
        step = jax.scipy.linalg.cho_solve((factor, True), jnp.where(free, -gradient - matrix @ held, held))
        wish = step - jnp.where(free, 0.0, gradient + matrix @ step)
        next_side = (wish > most).astype(int) - (wish < least)
        return step, next_side, (next_side != side).any()

    side = ((most <= 0) & (gradient < 0)).astype(int) - ((least >= 0) & (gradient > 0))
    step = repeat(lambda state: state[2], solve, (jnp.zeros_like(x), side, jnp.array(True)), _ACTIVE_SETS)[0]
    return jnp.clip(step, least, most) * scale


def halving_damping(objective: Objective, x: Point, local: QuadraticModel, step: Point) -> Scalar:
    """The damping that roughly halves `step`: the curvature along it. Far less would only repeat it."""
    length = jnp.sum((step / _damped_scale(objective, x, local)) ** 2)
    return jnp.nan_to_num(step @ local.curvature @ step / length)


def _damped_scale(objective: Objective, x: Point, local: QuadraticModel) -> Point:
    """Damping must also hold back a parameter that barely moves anything, or its step spoils every trial."""
    reach = jnp.minimum(objective.box.upper - objective.box.lower, jnp.maximum(jnp.abs(x), 1.0))
    return jnp.minimum(marquardt_scale(local), _LEAST_RESPONSE**-0.5 * reach / jnp.sqrt(objective.unit))


def marquardt_scale(local: QuadraticModel) -> Point:
    """The units in which the curvature has ones on its diagonal."""
    sizes = diagonal(local.curvature)
    return jax.lax.rsqrt(jnp.where(sizes > 1e-30 * sizes.max(), sizes, 1.0))


def onto_bounds(objective: Objective, x: Point, step: Point) -> Point:
    """`x + step`, exactly on a bound where it reaches one to within rounding."""
    moved, slack = x + step, 1e-12 * jnp.abs(step)
    moved = jnp.where(moved - slack <= objective.box.lower, objective.box.lower, moved)
    return jnp.where(moved + slack >= objective.box.upper, objective.box.upper, moved)


class _Correction(NamedTuple):
    trial: Point
    before: Point
    value_before: Scalar
    worthwhile: Array


def corrected(
    objective: Distance, x: Point, local: QuadraticModel, damping: Scalar, trial: Point, wanted: Any
) -> Point:
    """The step from `x` taken again, allowing for how far the outputs at `trial` lie off their tangent.

    It needs no new Jacobian, and brings a step along a curved valley back to the valley's floor. Where the
    values show that the step gains nothing, it gives `x`. Unless a correction is `wanted`, it gives `trial`.
    """

    def again(state: _Correction) -> _Correction:
        return _correct(objective, x, local, damping, state, objective.outputs(state.trial))

    unknown: Any = np.array(np.inf)  # made in NumPy, it costs no compile
    start = _Correction(trial, x, unknown, wanted)
    return repeat(lambda state: state.worthwhile, again, start, objective.corrections).trial


@small_program
def _correct(
    objective: Distance,
    x: Point,
    local: QuadraticModel,
    damping: Scalar,
    state: _Correction,
    outputs: Outputs,
) -> _Correction:
    there = objective.near(outputs, local.jacobian)
    bent = eqx.tree_at(lambda m: m.gradient, there, there.gradient - there.curvature @ (state.trial - x))
    trial = onto_bounds(objective, x, damped_step(objective, x, bent, damping))
    hoped = there.gain(trial - state.trial)
    better = (there.value < state.value_before) & jnp.isfinite(hoped)
    trial, value = selected(better, (trial, there.value - hoped), (state.before, state.value_before))
    gains = value < local.value
    worthwhile = better & gains & (jnp.abs(hoped) > objective.tolerance * objective.unit_at(there.value))
    return _Correction(jnp.where(gains, trial, x), state.trial, there.value, worthwhile)
