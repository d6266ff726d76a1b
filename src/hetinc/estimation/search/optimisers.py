"""Bounded optimisers, as pure steps on one `Search` state: they run under `jit` and `vmap`.

All share one test of convergence. A full Gauss-Newton step within the bounds must promise to lower the
objective by less than `tolerance` units of sampling error, so the point is within about
`sqrt(tolerance)` standard errors of the optimum. Where kinks stop all progress before that, a promise
below `sqrt(tolerance)` is enough.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Scalar

from hetinc.errors import require_known
from hetinc.estimation.objectives.objective import Distance, Objective, Point, QuadraticModel
from hetinc.estimation.search.steps import (
    corrected,
    damped_step,
    halving_damping,
    marquardt_scale,
    onto_bounds,
)
from hetinc.numerics.fusion import or_else, selected, traced
from hetinc.runtime.programs import brief_program, small_program

RUNNING, CONVERGED, STALLED, NOT_FINITE = range(4)
_LEAST_DAMPING, _MOST_DAMPING = 1e-10, 1e9
_PLAIN_STEPS = 12
_BURST = 100


class Search(eqx.Module):
    """Where a search stands. `steps` counts evaluations of the local model, rejected ones too."""

    x: Point
    local: QuadraticModel
    damping: Scalar
    steps: Int[Array, ""]
    status: Int[Array, ""]


class Optimiser(eqx.Module):
    """Proposes trial points. `step` takes one if it is finite and better, and otherwise damps the next."""

    def propose(self, objective: Objective, search: Search) -> Point:
        raise NotImplementedError

    def correct(self, objective: Objective, search: Search, trial: Point) -> Point:
        return trial

    def redamp(self, agreement: Scalar) -> Scalar:
        """The factor on the damping after a step that gained this share of what the local model promised."""
        return jnp.asarray(0.5)

    def step(self, objective: Objective, search: Search) -> Search:
        """Pure, like its parts. Called outside `jit`, it runs each part as a program of its own."""
        proposed = self._proposed(objective.warmed(search.local, search.x, search.x), search)
        objective = objective.warmed(search.local, search.x, proposed)
        trial = self.correct(objective, search, proposed)
        known = not traced(trial) and search.steps > 0 and np.array_equal(trial, search.x)
        local = search.local if known else objective.local(trial)
        return self._judged(objective, search, proposed, trial, local)

    @brief_program
    def _proposed(self, objective: Objective, search: Search) -> Point:
        begun = search.steps > 0
        return jnp.where(begun, or_else(begun, 0.0, lambda: self.propose(objective, search)), search.x)

    @small_program
    def _judged(
        self, objective: Objective, search: Search, proposed: Point, trial: Point, local: QuadraticModel
    ) -> Search:
        first, step = search.steps == 0, proposed - search.x
        gain, hoped = search.local.value - local.value, search.local.gain(step)
        better = local.finite & (gain > 0)
        shorter = jnp.maximum(10 * search.damping, halving_damping(objective, search.x, search.local, step))
        damping = jnp.select(
            [first, better], [search.damping, search.damping * self.redamp(gain / hoped)], shorter
        )
        damping = jnp.maximum(damping, _LEAST_DAMPING)
        x, local = selected(better, (trial, local), (search.x, search.local))

        unit, tolerance = objective.unit_at(local.value), objective.tolerance
        promise = jnp.abs(local.gain(damped_step(objective, x, local, _LEAST_DAMPING))) / unit
        futile = (damping > _MOST_DAMPING) | ((damping > 1) & (jnp.abs(hoped) / unit < tolerance / 100))
        stuck = ~better & futile
        converged = promise < jnp.where(stuck, jnp.sqrt(tolerance), tolerance)
        status = jnp.select([first & ~better, converged, stuck], [NOT_FINITE, CONVERGED, STALLED], RUNNING)
        local = objective.refined(local, search.local, jnp.where(better & ~first, trial - search.x, 0.0))
        return Search(x, local, damping, search.steps + 1, status.astype(search.status.dtype))


class GaussNewton(Optimiser):
    """Levenberg-Marquardt steps on exact derivatives, solved within the bounds."""

    def propose(self, objective: Objective, search: Search) -> Point:
        return onto_bounds(
            objective, search.x, damped_step(objective, search.x, search.local, search.damping)
        )

    def correct(self, objective: Objective, search: Search, trial: Point) -> Point:
        if isinstance(objective, Distance) and objective.corrections:
            # Learning the curvature ends most searches soon. One that it does not is in a curved valley.
            plain_steps = _PLAIN_STEPS if objective.learns_curvature else 0
            wanted = search.steps >= plain_steps
            return corrected(objective, search.x, search.local, search.damping, trial, wanted)
        return trial

    def redamp(self, agreement: Scalar) -> Scalar:
        return jnp.select([agreement > 0.75, agreement > 0.25], [0.1, 1.0], 4.0)


class FirstOrder(Optimiser):
    """A burst of projected Optax updates for each step, in units that the curvature's diagonal sets."""

    def transformation(self) -> Any:
        """An Optax `GradientTransformation`. Few fits need that library, so it loads only here."""
        raise NotImplementedError

    def moved(
        self, objective: Objective, search: Search, x: Point, value: Scalar, step: Point, i: Any
    ) -> Point:
        raise NotImplementedError

    def propose(self, objective: Objective, search: Search) -> Point:
        scale = marquardt_scale(search.local)
        transformation = self.transformation()

        def update(carry: tuple[Point, Any], i: Array) -> tuple[tuple[Point, Any], None]:
            x, memory = carry
            value, gradient = jax.value_and_grad(objective)(x)
            pinned = ((x <= objective.box.lower) & (gradient > 0)) | (
                (x >= objective.box.upper) & (gradient < 0)
            )
            gradient = jnp.where(pinned | ~jnp.isfinite(gradient), 0.0, gradient * scale)
            direction, memory = transformation.update(gradient, memory, x / scale)
            step = jnp.where(pinned | ~jnp.isfinite(direction), 0.0, -direction * scale)
            return (self.moved(objective, search, x, value, step, i), memory), None

        return jax.lax.scan(update, (search.x, transformation.init(search.x)), jnp.arange(_BURST))[0][0]


class LBFGS(FirstOrder):
    """Optax's L-BFGS directions, with a backtracking search along their projection."""

    def transformation(self) -> Any:
        import optax

        return optax.scale_by_lbfgs(memory_size=20)

    def moved(
        self, objective: Objective, search: Search, x: Point, value: Scalar, step: Point, i: Any
    ) -> Point:
        def fails(length: Scalar) -> Array:
            return ~(objective(onto_bounds(objective, x, length * step)) <= value) & (length > 1e-9)

        length = jax.lax.while_loop(fails, lambda length: length / 4, jnp.asarray(1.0))
        return jnp.where(length > 1e-9, onto_bounds(objective, x, length * step), x)


class Adam(FirstOrder):
    """Optax's Adam. Its rate follows the distance still to go, and falls to zero over each burst."""

    def transformation(self) -> Any:
        import optax

        return optax.scale_by_adam(eps=1e-30)

    def moved(
        self, objective: Objective, search: Search, x: Point, value: Scalar, step: Point, i: Any
    ) -> Point:
        ahead = damped_step(objective, search.x, search.local, 1e-3) / marquardt_scale(search.local)
        rate = jnp.abs(ahead).max() / 20 * (1 - i / _BURST) / (1 + search.damping)
        trial = onto_bounds(objective, x, rate * step)
        return jnp.where(jnp.isfinite(objective(trial)), trial, x)


OPTIMISERS = {"gauss-newton": GaussNewton(), "lbfgs": LBFGS(), "adam": Adam()}


def optimiser_named(name: str) -> Optimiser:
    require_known("optimiser", name, OPTIMISERS)
    return OPTIMISERS[name]


def begin(objective: Objective, x: np.ndarray) -> Search:
    """A search from the free values `x` that has evaluated nothing. Made in NumPy, it costs no compile."""
    outputs, size = objective.first_outputs(), len(x)
    local: Any = (np.array(np.inf), np.zeros(size), np.eye(size), outputs, np.zeros((len(outputs), size)))
    counters: Any = (np.array(1e-3), np.array(0), np.array(RUNNING))
    point: Any = np.clip(np.asarray(objective.box.from_free(x)), objective.box.lower, objective.box.upper)
    return Search(point, QuadraticModel(*local), *counters)


def after(warm_up: Search) -> Search:
    """A new search from where another ended. That is near the optimum, so it needs little damping."""
    local = eqx.tree_at(lambda local: local.value, warm_up.local, np.array(np.inf))
    counters: Any = (np.array(1e-5), np.array(0), np.array(RUNNING))
    return Search(warm_up.x, local, *counters)


def advance(optimiser: Optimiser, objective: Objective, search: Search, until: Any) -> Search:
    """Step until the search ends or has made `until` steps in all."""
    return jax.lax.while_loop(
        lambda search: (search.status == RUNNING) & (search.steps < until),
        lambda search: optimiser.step(objective, search),
        search,
    )
