"""The linear algebra of one Levenberg-Marquardt step within bounds, and its second-order correction.

Throughout, `x` is the search's current point, and `local` the objective's quadratic approximation there, with
gradient g and curvature H. The optimisers of `optimisers.py` decide when to take a step and how to damp it.

The approximation predicts that a step d changes the objective by 2 g'd + d'Hd, and its `gain` is minus that.
`objective.box` has the bounds, and `objective.unit` is what sampling error adds to the objective for each
degree of freedom. `repeat(unfinished, improve, state, most)` is a while loop of at most `most` rounds.
"""

from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Scalar

from hetinc.estimation.objectives.objective import Distance, Objective, Outputs, Point, QuadraticModel
from hetinc.numerics.fusion import diagonal, repeat, selected
from hetinc.runtime.programs import small_program

# Damping assumes that moving a parameter across its range changes the objective by at least this many units
# of sampling error.
_LEAST_RESPONSE = 1e-2
_MOST_ACTIVE_SETS = 12  # guesses at which bounds bind, in one step


class _ActiveSet(NamedTuple):
    """One round of the search for the bounds that bind.

    Attributes:
        step: the best step under the last guess, in scaled units.
        side: the next guess. It is -1 for a parameter to hold on its lower bound, 1 on its upper, 0 if free.
        changed: whether the next guess differs from the last.
    """

    step: Point
    side: Int[Array, " free"]
    changed: Bool[Array, ""]


def damped_step(objective: Objective, x: Point, local: QuadraticModel, damping: Scalar | float) -> Point:
    """The Levenberg-Marquardt step from `x`, within the bounds.

    With s for the scale of each parameter, which is about `1 / sqrt(H[i, i])`, the step d solves::

        minimise  2 g'd + d'Hd + damping * sum((d / s)^2)   subject to  lower <= x + d <= upper

    The method is a primal-dual active set: guess which bounds bind, solve for the other parameters, revise
    the guess, and repeat until it stays the same. No damping gives the Gauss-Newton step, and more damping a
    shorter step that is nearer to steepest descent.
    """
    scale = _damping_scale(objective, x, local)
    matrix = local.curvature * jnp.outer(scale, scale) + damping * jnp.eye(len(x))
    gradient = local.gradient * scale
    least = (objective.box.lower - x) / scale
    most = (objective.box.upper - x) / scale

    def solve_and_revise(guess: _ActiveSet) -> _ActiveSet:
        to_bound = jnp.where(guess.side < 0, least, jnp.where(guess.side > 0, most, 0.0))
        free = guess.side == 0
        # A held parameter's equation becomes `step = to_bound`, which keeps the system's shape fixed.
        system = jnp.where(jnp.outer(free, free), matrix, jnp.eye(len(x)))
        factor = jax.lax.linalg.cholesky(system, symmetrize_input=False)
        right_side = jnp.where(free, -gradient - matrix @ to_bound, to_bound)
        step = jax.scipy.linalg.cho_solve((factor, True), right_side)

        # A free parameter is held next if it went past a bound. A held one stays held only if its Lagrange
        # multiplier would push it past.
        multiplier = jnp.where(free, 0.0, gradient + matrix @ step)
        pushed = step - multiplier
        side = (pushed > most).astype(int) - (pushed < least)
        return _ActiveSet(step, side, (side != guess.side).any())

    # The first guess holds each parameter that is on a bound and whose way downhill leads out of the box.
    binds_above = (most <= 0) & (gradient < 0)
    binds_below = (least >= 0) & (gradient > 0)
    first = _ActiveSet(jnp.zeros_like(x), binds_above.astype(int) - binds_below, jnp.array(True))
    last = repeat(lambda guess: guess.changed, solve_and_revise, first, _MOST_ACTIVE_SETS)
    return jnp.clip(last.step, least, most) * scale


def halving_damping(objective: Objective, x: Point, local: QuadraticModel, step: Point) -> Scalar:
    """The damping that would roughly halve `step`. After a rejection, far less would only repeat the step.

    It is the curvature along the step d in scaled units, d'Hd / sum((d / s)^2), for the parameters' scales s.
    """
    squared_length = jnp.sum((step / _damping_scale(objective, x, local)) ** 2)
    return jnp.nan_to_num(step @ local.curvature @ step / squared_length)


def marquardt_scale(local: QuadraticModel) -> Point:
    """Each parameter's scale, 1 / sqrt(H[i, i]), in whose units the curvature H has ones on its diagonal.

    A parameter that has no effect on the objective gets a scale of one.
    """
    own_curvature = diagonal(local.curvature)
    has_effect = own_curvature > 1e-30 * own_curvature.max()
    return jax.lax.rsqrt(jnp.where(has_effect, own_curvature, 1.0))


def _damping_scale(objective: Objective, x: Point, local: QuadraticModel) -> Point:
    """Marquardt's scale, capped for a parameter that barely moves the objective.

    Its scale would otherwise be so large that damping did not hold it back, and its step would spoil every
    trial. The cap is in proportion to its range, or to its size (at least one) if that is smaller.
    """
    reach = jnp.minimum(objective.box.upper - objective.box.lower, jnp.maximum(jnp.abs(x), 1.0))
    return jnp.minimum(marquardt_scale(local), _LEAST_RESPONSE**-0.5 * reach / jnp.sqrt(objective.unit))


def take_step(objective: Objective, x: Point, step: Point) -> Point:
    """The point `x + step`, put exactly on any bound that it passes, or reaches to within rounding."""
    point = x + step
    rounding = 1e-12 * jnp.abs(step)
    point = jnp.where(point - rounding <= objective.box.lower, objective.box.lower, point)
    return jnp.where(point + rounding >= objective.box.upper, objective.box.upper, point)


class _Correction(NamedTuple):
    """One round of `corrected_trial`.

    Attributes:
        trial: the best guess so far at where the step should end.
        previous_trial, previous_value: the last point that was evaluated, and the objective there.
        worthwhile: whether another round promises to gain more than the tolerance.
    """

    trial: Point
    previous_trial: Point
    previous_value: Scalar
    worthwhile: Bool[Array, ""]


def corrected_trial(
    objective: Distance,
    x: Point,
    local: QuadraticModel,
    damping: Scalar,
    trial: Point,
    wanted: Bool[Array, ""],
) -> Point:
    """Correct a Gauss-Newton step from `x` to `trial` for the curvature of the model's statistics.

    A straight step along a curved valley ends up the valley's side. This evaluates the statistics at `trial`,
    and solves for the step again with their tangent shifted to pass through those values. That needs no new
    Jacobian, and brings the step back to the valley's floor. It repeats up to `objective.corrections` times.

    Args:
        damping: that of the step which is being corrected.
        wanted: whether to make any correction. If not, `trial` comes back as it is.

    Returns:
        The corrected trial point, or `x` itself if the values show that the step would gain nothing.
    """

    def evaluate_and_correct(state: _Correction) -> _Correction:
        return _correct_once(objective, x, local, damping, state, objective.outputs(state.trial))

    no_value_yet = cast(Scalar, np.array(np.inf))  # made in NumPy, it costs no compile
    start = _Correction(trial, x, no_value_yet, wanted)
    return repeat(lambda state: state.worthwhile, evaluate_and_correct, start, objective.corrections).trial


@small_program
def _correct_once(
    objective: Distance,
    x: Point,
    local: QuadraticModel,
    damping: Scalar,
    state: _Correction,
    outputs: Outputs,
) -> _Correction:
    """One round of `corrected_trial`, given the model's `outputs` at `state.trial`."""
    # The Gauss-Newton approximation from the statistics at the trial point and the Jacobian at x.
    at_trial = objective.near(outputs, local.jacobian)
    # The same quadratic expanded around x, because damping penalises the whole step from there.
    gradient_at_x = at_trial.gradient - at_trial.curvature @ (state.trial - x)
    at_x = eqx.tree_at(lambda m: m.gradient, at_trial, gradient_at_x)
    corrected = take_step(objective, x, damped_step(objective, x, at_x, damping))
    predicted_gain = at_trial.gain(corrected - state.trial)

    # If the last correction made matters worse, go back to the point before it and stop.
    improved = (at_trial.value < state.previous_value) & jnp.isfinite(predicted_gain)
    # `selected` is `jnp.where` for tuples.
    best, best_value = selected(
        improved, (corrected, at_trial.value - predicted_gain), (state.previous_trial, state.previous_value)
    )
    beats_x = best_value < local.value
    above_tolerance = jnp.abs(predicted_gain) > objective.tolerance * objective.unit_at(at_trial.value)
    worthwhile = improved & beats_x & above_tolerance
    return _Correction(jnp.where(beats_x, best, x), state.trial, at_trial.value, worthwhile)
