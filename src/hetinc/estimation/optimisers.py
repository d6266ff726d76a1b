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
import optax
from jaxtyping import Array, Int, Scalar

from hetinc.errors import require_known
from hetinc.estimation.objective import Distance, Local, Objective, Point

RUNNING, CONVERGED, STALLED, NOT_FINITE = range(4)
_LEAST_DAMPING, _MOST_DAMPING = 1e-10, 1e9
_BURST = 100
_LEAST_RESPONSE = 1e-2  # in units of sampling error, to a move across a parameter's range
_MOST_CLIMB = 10  # up a valley's side, in units of the distance that sampling error adds in all
_CLIMBING_STEPS = 20  # later steps must all descend, so that no search goes round in circles


class Search(eqx.Module):
    """Where a search stands. `steps` counts evaluations of the local model, rejected ones too."""

    x: Point
    local: Local
    damping: Scalar
    steps: Int[Array, ""]
    status: Int[Array, ""]


class Optimiser(eqx.Module):
    """Proposes trial points. `step` takes one if it is finite and better, and otherwise damps the next."""

    def propose(self, objective: Objective, search: Search) -> Point:
        raise NotImplementedError

    def redamp(self, search: Search, trial: Point, gain: Scalar) -> Scalar:
        """The factor on the damping after an accepted step that lowered the objective by `gain`."""
        return jnp.asarray(0.5)

    def step(self, objective: Objective, search: Search) -> Search:
        first, objective = search.steps == 0, objective.warmed(search.local.outputs)
        trial = jax.lax.cond(first, lambda: search.x, lambda: self.propose(objective, search))
        local = objective.local(trial)
        gain = search.local.value - local.value
        if isinstance(objective, Distance) and objective.distance is not None:
            # Where an extra moment is heavy, a good step along the valley ends a little way up its side.
            floor = _valley_floor(objective, trial, local)
            along = _valley_floor(objective, search.x, search.local) - floor
            near = local.value - floor < _MOST_CLIMB * objective.unit * len(objective.target)
            trusted = ~first & (floor > 0) & near & (search.steps < _CLIMBING_STEPS)
            gain = jnp.where(trusted, jnp.maximum(gain, along), gain)
        better = local.finite & (gain > 0)
        factor = jnp.where(better, self.redamp(search, trial, gain), 10.0)
        damping = jnp.maximum(search.damping * jnp.where(first, 1.0, factor), _LEAST_DAMPING)
        x, local = jax.tree.map(
            lambda a, b: jnp.where(better, a, b), (trial, local), (search.x, search.local)
        )

        unit = objective.unit_at(local.value)
        promise = jnp.abs(local.gain(newton_step(objective, x, local, _LEAST_DAMPING))) / unit
        hoped = jnp.abs(search.local.gain(trial - search.x)) / unit
        stuck = ~better & ((damping > _MOST_DAMPING) | ((damping > 1) & (hoped < objective.tolerance / 100)))
        converged = promise < jnp.where(stuck, jnp.sqrt(objective.tolerance), objective.tolerance)
        status = jnp.select([first & ~better, converged, stuck], [NOT_FINITE, CONVERGED, STALLED], RUNNING)
        smooth = objective.tolerance < 1e-6  # a loose one signals kinks, across which slopes say little
        local = _corrected(local, search.local, jnp.where(better & ~first & smooth, trial - search.x, 0.0))
        return Search(x, local, damping, search.steps + 1, status.astype(search.status.dtype))


class GaussNewton(Optimiser):
    """Levenberg-Marquardt steps on exact derivatives, solved within the bounds."""

    def propose(self, objective: Objective, search: Search) -> Point:
        step = newton_step(objective, search.x, search.local, search.damping)
        return _onto_bounds(objective, search.x, step)

    def redamp(self, search: Search, trial: Point, gain: Scalar) -> Scalar:
        agreement = gain / search.local.gain(trial - search.x)
        return jnp.select([agreement > 0.75, agreement > 0.25], [0.1, 1.0], 4.0)


class FirstOrder(Optimiser):
    """A burst of projected Optax updates for each step, in units that the curvature's diagonal sets."""

    def transformation(self) -> optax.GradientTransformation:
        raise NotImplementedError

    def moved(
        self, objective: Objective, search: Search, x: Point, value: Scalar, step: Point, i: Any
    ) -> Point:
        raise NotImplementedError

    def propose(self, objective: Objective, search: Search) -> Point:
        scale = _scale(search.local)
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

    def transformation(self) -> optax.GradientTransformation:
        return optax.scale_by_lbfgs(memory_size=20)

    def moved(
        self, objective: Objective, search: Search, x: Point, value: Scalar, step: Point, i: Any
    ) -> Point:
        def fails(length: Scalar) -> Array:
            return ~(objective(_onto_bounds(objective, x, length * step)) <= value) & (length > 1e-9)

        length = jax.lax.while_loop(fails, lambda length: length / 4, jnp.asarray(1.0))
        return jnp.where(length > 1e-9, _onto_bounds(objective, x, length * step), x)


class Adam(FirstOrder):
    """Optax's Adam. Its rate follows the distance still to go, and falls to zero over each burst."""

    def transformation(self) -> optax.GradientTransformation:
        return optax.scale_by_adam(eps=1e-30)

    def moved(
        self, objective: Objective, search: Search, x: Point, value: Scalar, step: Point, i: Any
    ) -> Point:
        ahead = newton_step(objective, search.x, search.local, 1e-3) / _scale(search.local)
        rate = jnp.abs(ahead).max() / 20 * (1 - i / _BURST) / (1 + search.damping)
        trial = _onto_bounds(objective, x, rate * step)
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
    return Search(point, Local(*local), *counters)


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


def newton_step(objective: Objective, x: Point, local: Local, damping: Scalar | float) -> Point:
    """The damped step that is best within the bounds, by a primal-dual active-set iteration."""
    # Damping must also hold back a parameter that barely moves the moments, or its step spoils every trial.
    reach = jnp.minimum(objective.box.upper - objective.box.lower, jnp.maximum(jnp.abs(x), 1.0))
    scale = jnp.minimum(_scale(local), _LEAST_RESPONSE**-0.5 * reach / jnp.sqrt(objective.unit))
    matrix = local.curvature * jnp.outer(scale, scale) + damping * jnp.eye(len(x))
    slope, least, most = (
        local.slope * scale,
        (objective.box.lower - x) / scale,
        (objective.box.upper - x) / scale,
    )

    def solve(state: tuple[Point, Array, Array, Array]) -> tuple[Point, Array, Array, Array]:
        _, side, _, rounds = state
        held = jnp.where(side < 0, least, jnp.where(side > 0, most, 0.0))
        free = side == 0
        factor = jax.lax.linalg.cholesky(
            jnp.where(jnp.outer(free, free), matrix, jnp.eye(len(x))), symmetrize_input=False
        )
        step = jax.scipy.linalg.cho_solve((factor, True), jnp.where(free, -slope - matrix @ held, held))
        wish = step - jnp.where(free, 0.0, slope + matrix @ step)
        next_side = (wish > most).astype(int) - (wish < least)
        return step, next_side, (next_side != side).any(), rounds + 1

    side = ((most <= 0) & (slope < 0)).astype(int) - ((least >= 0) & (slope > 0))
    start = (jnp.zeros_like(x), side, jnp.array(True), jnp.array(0))
    step = jax.lax.while_loop(lambda state: state[2] & (state[3] < 12), solve, start)[0]
    return jnp.clip(step, least, most) * scale


def _valley_floor(objective: Objective, x: Point, local: Local) -> Scalar:
    """The value after the best step straight downhill, which is short enough to trust the local model."""
    pinned = ((x <= objective.box.lower) & (local.slope > 0)) | (
        (x >= objective.box.upper) & (local.slope < 0)
    )
    down = jnp.where(pinned, 0.0, local.slope * _scale(local) ** 2)
    return local.value - (down @ local.slope) ** 2 / jnp.maximum(down @ local.curvature @ down, 1e-300)


def _corrected(local: Local, before: Local, step: Point) -> Local:
    """One BFGS update, to the curvature that the slopes showed along the last step, if that is plausible.

    Gauss-Newton leaves out the curvature that comes from misfit, and so keeps falling short or overshooting.
    """
    expected, seen = local.curvature @ step, local.slope - before.slope
    plausible = (step @ seen > 0.7 * step @ expected) & (step @ seen < 2 * step @ expected)
    update = jnp.outer(seen, seen) / (step @ seen) - jnp.outer(expected, expected) / (step @ expected)
    return eqx.tree_at(
        lambda local: local.curvature, local, local.curvature + jnp.where(plausible, update, 0)
    )


def _scale(local: Local) -> Point:
    diagonal = jnp.diag(local.curvature)
    return jax.lax.rsqrt(jnp.where(diagonal > 1e-30 * diagonal.max(), diagonal, 1.0))


def _onto_bounds(objective: Objective, x: Point, step: Point) -> Point:
    """`x + step`, exactly on a bound where it reaches one to within rounding."""
    moved, slack = x + step, 1e-12 * jnp.abs(step)
    moved = jnp.where(moved - slack <= objective.box.lower, objective.box.lower, moved)
    return jnp.where(moved + slack >= objective.box.upper, objective.box.upper, moved)
