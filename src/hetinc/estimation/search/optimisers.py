"""Bounded optimisers. Each is a pure step from one `Search` to the next, which runs under `jit` and `vmap`.

They differ in how they propose a trial point, and all share one test of convergence. A full Gauss-Newton
step within the bounds must promise to lower the objective by less than `tolerance` units of sampling error.
The point is then within about `sqrt(tolerance)` standard errors of the optimum. Where kinks stop all progress
before that, a promised gain below `sqrt(tolerance)` is enough.

A gain is a fall in the objective, and in units of sampling error it is on the scale of a chi-squared
statistic. Kinks are small jumps in the gradient, as in a simulated model. `objective.box` has the bounds. A
program is a compiled function, which `brief_program` and `small_program` make as `jax.jit` does.
"""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree, Scalar

from hetinc.errors import require_known
from hetinc.estimation.objectives.objective import Distance, Objective, Point, QuadraticModel
from hetinc.estimation.search.steps import (
    corrected_trial,
    damped_step,
    halving_damping,
    marquardt_scale,
    take_step,
)
from hetinc.numerics.fusion import or_else, selected, traced
from hetinc.runtime.programs import brief_program, small_program

if TYPE_CHECKING:
    import optax

# The status of a search. Checkpoints store these numbers.
RUNNING = 0  # it has not ended, or it ran out of steps
CONVERGED = 1
STALLED = 2  # no step lowers the objective, although the gradient says that one should
NOT_FINITE = 3  # the objective or its derivatives are not finite at the starting values

# Damping is relative to a curvature with ones on its diagonal, so a damping of one about halves a step.
_FIRST_DAMPING = 1e-3
_DAMPING_AFTER_WARM_UP = 1e-5
_LEAST_DAMPING = 1e-10
_MOST_DAMPING = 1e9

_STEPS_BEFORE_CORRECTIONS = 12  # for an objective that learns its curvature
_UPDATES_PER_STEP = 100  # of a first-order optimiser
_SHORTEST_LINE_STEP = 1e-9  # as a share of the full step of L-BFGS


class Search(eqx.Module):
    """Where a search stands. Checkpoints store these fields by name.

    Attributes:
        x: the best point so far, in the coordinates of the search.
        local: the objective's quadratic approximation at that point.
        damping: the Levenberg-Marquardt damping of the next step. The higher, the shorter the step.
        steps: the steps so far, rejected ones included. The first only evaluates the starting point.
        status: `RUNNING`, `CONVERGED`, `STALLED` or `NOT_FINITE`.
    """

    x: Point
    local: QuadraticModel
    damping: Scalar
    steps: Int[Array, ""]
    status: Int[Array, ""]


class Optimiser(eqx.Module):
    """A method of search. A subclass proposes trial points, and `step` accepts or rejects them."""

    def propose(self, objective: Objective, search: Search) -> Point:
        """The next point to try, within the bounds."""
        raise NotImplementedError

    def correct(self, objective: Objective, search: Search, trial: Point) -> Point:
        """Improve a proposed point before its derivatives are computed. By default it stays as it is."""
        return trial

    def damping_factor(self, gain_ratio: Scalar) -> Scalar:
        """The factor on the damping after an accepted step, given its actual over its predicted gain."""
        return jnp.asarray(0.5)

    def step(self, objective: Objective, search: Search) -> Search:
        """Propose a point, evaluate it, move there if it is finite and better, and test for convergence.

        It is a pure function. Called outside `jit`, it runs each of its parts as a program of its own.
        """
        # A model that solves for some parameters itself gets guesses of them at the point to be evaluated.
        proposed = self.next_point(objective.with_guesses(search.local, search.x, search.x), search)
        objective = objective.with_guesses(search.local, search.x, proposed)
        trial = self.correct(objective, search, proposed)
        # A correction that finds no gain gives back the current point. Outside `jit`, that saves a Jacobian.
        already_evaluated = not traced(trial) and search.steps > 0 and np.array_equal(trial, search.x)
        at_trial = search.local if already_evaluated else objective.local(trial)
        return self._accept_or_reject(objective, search, proposed, trial, at_trial)

    @brief_program
    def next_point(self, objective: Objective, search: Search) -> Point:
        """The starting point itself on the first step, and what `propose` gives on any other."""
        has_begun = search.steps > 0
        # `or_else` lets a CPU skip `propose` on the first step, and fills in zeros.
        proposed = or_else(has_begun, 0.0, lambda: self.propose(objective, search))
        return jnp.where(has_begun, proposed, search.x)

    @small_program
    def _accept_or_reject(
        self, objective: Objective, search: Search, proposed: Point, trial: Point, at_trial: QuadraticModel
    ) -> Search:
        """The next state of the search, once the objective is known at the trial point.

        Args:
            proposed: the point before any correction. The predicted gain is that of the step to it.
            trial: the point that was evaluated.
            at_trial: the quadratic approximation there.
        """
        is_first = search.steps == 0
        step = proposed - search.x
        gain = search.local.value - at_trial.value
        predicted_gain = search.local.gain(step)
        accepted = at_trial.finite & (gain > 0)

        if_rejected = jnp.maximum(
            10 * search.damping, halving_damping(objective, search.x, search.local, step)
        )
        if_accepted = search.damping * self.damping_factor(gain / predicted_gain)
        damping = jnp.select([is_first, accepted], [search.damping, if_accepted], if_rejected)
        damping = jnp.maximum(damping, _LEAST_DAMPING)
        x, local = selected(accepted, (trial, at_trial), (search.x, search.local))

        converged, stuck = _stopping_tests(objective, x, local, damping, predicted_gain, accepted)
        # A search starts with an infinite value, which any finite one beats.
        not_finite = is_first & ~accepted
        status = jnp.select([not_finite, converged, stuck], [NOT_FINITE, CONVERGED, STALLED], RUNNING)

        step_taken = jnp.where(accepted & ~is_first, trial - search.x, 0.0)
        # Improve the curvature by the change in the gradient over the step, as BFGS does.
        local = objective.refined(local, search.local, step_taken)
        return Search(x, local, damping, search.steps + 1, status.astype(search.status.dtype))


def _stopping_tests(
    objective: Objective,
    x: Point,
    local: QuadraticModel,
    damping: Scalar,
    predicted_gain: Scalar,
    accepted: Bool[Array, ""],
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether the search has converged at `x`, and whether it is stuck there.

    It has converged if an undamped step promises to gain less than the tolerance. It is stuck if the last
    step was rejected, and damping has made steps too short to matter. A stuck search counts as converged
    under the looser tolerance `sqrt(tolerance)`.

    Args:
        local: the quadratic approximation at `x`.
        damping: that of the next step.
        predicted_gain, accepted: what the last step promised, and whether it was taken.
    """
    unit = objective.unit_at(local.value)
    tolerance = objective.tolerance
    full_step = damped_step(objective, x, local, _LEAST_DAMPING)
    remaining_gain = jnp.abs(local.gain(full_step)) / unit

    negligible = jnp.abs(predicted_gain) / unit < tolerance / 100
    too_short = (damping > _MOST_DAMPING) | ((damping > 1) & negligible)
    stuck = ~accepted & too_short
    converged = remaining_gain < jnp.where(stuck, jnp.sqrt(tolerance), tolerance)
    return converged, stuck


class GaussNewton(Optimiser):
    """Levenberg-Marquardt: damped Gauss-Newton steps on exact derivatives, solved within the bounds."""

    def propose(self, objective: Objective, search: Search) -> Point:
        """The minimum, within the bounds, of the damped quadratic approximation."""
        step = damped_step(objective, search.x, search.local, search.damping)
        return take_step(objective, search.x, step)

    def correct(self, objective: Objective, search: Search, trial: Point) -> Point:
        """Correct the step for the curvature of the statistics, if the problem asks for `corrections`.

        A correction evaluates the model's moments at `trial`, and solves for the step again from those values
        and the old Jacobian. An objective that `learns_curvature` estimates, from the search's steps, the
        part of its Hessian that Gauss-Newton leaves out.
        """
        if not (isinstance(objective, Distance) and objective.corrections):
            return trial
        # Learning the curvature ends most searches soon. One that it does not end is in a curved valley.
        uncorrected_steps = _STEPS_BEFORE_CORRECTIONS if objective.learns_curvature else 0
        wanted = search.steps >= uncorrected_steps
        return corrected_trial(objective, search.x, search.local, search.damping, trial, wanted)

    def damping_factor(self, gain_ratio: Scalar) -> Scalar:
        """Damp less after a step that gained over 3/4 of its prediction, and more after one below 1/4."""
        return jnp.select([gain_ratio > 0.75, gain_ratio > 0.25], [0.1, 1.0], 4.0)


class FirstOrder(Optimiser):
    """An optimiser from Optax, which needs only gradients. One step of the search is 100 of its updates.

    The updates are made in the units in which the curvature has ones on its diagonal, and each is projected
    onto the bounds. The optimiser's memory starts afresh at every step of the search.
    """

    def transformation(self) -> "optax.GradientTransformation":
        """What turns gradients into directions. Few fits need Optax, so it is imported only here."""
        raise NotImplementedError

    def move(
        self, objective: Objective, search: Search, x: Point, value: Scalar, step: Point, update: Array
    ) -> Point:
        """Choose how far to go along one update's direction, and give the new point.

        Args:
            search: the state before the first of these updates.
            x, value: the point before this update, and the objective there.
            step: the direction, as a full step.
            update: the number of this update within the step of the search, from zero.
        """
        raise NotImplementedError

    def propose(self, objective: Objective, search: Search) -> Point:
        """The point that a run of updates reaches from the search's own."""
        scale = marquardt_scale(search.local)  # one over the root of the curvature's diagonal
        transformation = self.transformation()

        def update_once(carry: tuple[Point, PyTree], update: Array) -> tuple[tuple[Point, PyTree], None]:
            x, memory = carry
            value, gradient = jax.value_and_grad(objective)(x)
            binds_below = (x <= objective.box.lower) & (gradient > 0)
            binds_above = (x >= objective.box.upper) & (gradient < 0)
            binding = binds_below | binds_above
            gradient = jnp.where(binding | ~jnp.isfinite(gradient), 0.0, gradient * scale)
            uphill, memory = transformation.update(gradient, memory, x / scale)
            step = jnp.where(binding | ~jnp.isfinite(uphill), 0.0, -uphill * scale)
            return (self.move(objective, search, x, value, step, update), memory), None

        start = (search.x, transformation.init(search.x))
        (x, _), _ = jax.lax.scan(update_once, start, jnp.arange(_UPDATES_PER_STEP))
        return x


class LBFGS(FirstOrder):
    """Optax's limited-memory BFGS directions, with a backtracking line search."""

    def transformation(self) -> "optax.GradientTransformation":
        """L-BFGS, which remembers the last 20 updates."""
        import optax

        return optax.scale_by_lbfgs(memory_size=20)

    def move(
        self, objective: Objective, search: Search, x: Point, value: Scalar, step: Point, update: Array
    ) -> Point:
        """Quarter the step until the objective is no higher than `value`. Stay at `x` if it never is."""

        def too_long(length: Scalar) -> Bool[Array, ""]:
            no_worse = objective(take_step(objective, x, length * step)) <= value  # false for NaN
            return ~no_worse & (length > _SHORTEST_LINE_STEP)

        length = jax.lax.while_loop(too_long, lambda length: length / 4, jnp.asarray(1.0))
        return jnp.where(length > _SHORTEST_LINE_STEP, take_step(objective, x, length * step), x)


class Adam(FirstOrder):
    """Optax's Adam, with a learning rate that follows the distance still to go."""

    def transformation(self) -> "optax.GradientTransformation":
        """Adam, with so small an `eps` that its steps do not depend on the objective's units."""
        import optax

        return optax.scale_by_adam(eps=1e-30)

    def move(
        self, objective: Objective, search: Search, x: Point, value: Scalar, step: Point, update: Array
    ) -> Point:
        """Step by the learning rate, or stay at `x` if the objective would not be finite.

        The rate starts at a twentieth of the longest component of a Gauss-Newton step, or less after
        rejections, and falls linearly to zero over the updates.
        """
        gauss_newton_step = damped_step(objective, search.x, search.local, _FIRST_DAMPING)
        distance_to_go = jnp.abs(gauss_newton_step / marquardt_scale(search.local)).max()
        rate = distance_to_go / 20 * (1 - update / _UPDATES_PER_STEP) / (1 + search.damping)
        trial = take_step(objective, x, rate * step)
        return jnp.where(jnp.isfinite(objective(trial)), trial, x)


OPTIMISERS = {"gauss-newton": GaussNewton(), "lbfgs": LBFGS(), "adam": Adam()}


def optimiser_named(name: str) -> Optimiser:
    """The optimiser that a user's option names. Raises `InputError` for an unknown name."""
    require_known("optimiser", name, OPTIMISERS)
    return OPTIMISERS[name]


def initial_search(objective: Objective, x: Float[np.ndarray, " free"]) -> Search:
    """A new search that has evaluated nothing yet, from the free parameters' values `x`.

    Its approximation is a placeholder with an infinite value, so that the first step accepts the starting
    point if the objective is finite there.
    """
    size = len(x)
    outputs = objective.first_outputs()
    arrays: dict[str, Any] = {
        "value": np.array(np.inf),
        "gradient": np.zeros(size),
        "curvature": np.eye(size),
        "outputs": outputs,
        "jacobian": np.zeros((len(outputs), size)),
    }
    point = np.clip(np.asarray(objective.box.from_free(x)), objective.box.lower, objective.box.upper)
    return search_at(point, QuadraticModel(**arrays), _FIRST_DAMPING)


def restart_from(warm_up: Search) -> Search:
    """A new search from the point where another ended, which is near the optimum and needs little damping.

    It keeps the other's outputs, as guesses of any parameters that the model solves for itself, but evaluates
    the point again.
    """
    local = eqx.tree_at(lambda local: local.value, warm_up.local, np.array(np.inf))
    return search_at(warm_up.x, local, _DAMPING_AFTER_WARM_UP)


def search_at(
    point: Float[ArrayLike, " free"], local: QuadraticModel, damping: float = _LEAST_DAMPING
) -> Search:
    """A running search with no steps behind it. Its arrays are made in NumPy, which compiles nothing."""
    arrays: dict[str, Any] = {
        "x": point,
        "damping": np.array(damping),
        "steps": np.array(0),
        "status": np.array(RUNNING),
    }
    return Search(local=local, **arrays)


def advance(optimiser: Optimiser, objective: Objective, search: Search, until: Int[ArrayLike, ""]) -> Search:
    """Step until the search ends or has made `until` steps in all, as one loop that JAX can compile."""
    return jax.lax.while_loop(
        lambda search: (search.status == RUNNING) & (search.steps < until),
        lambda search: optimiser.step(objective, search),
        search,
    )
