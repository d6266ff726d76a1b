"""Calibration inside a fit: some parameters are solved for at each evaluation, with implicit derivatives.

A model may choose its discount factor, say, so that it always matches median wealth, whatever the estimated
parameters are. Let x be the calibrated values, `held` everything that is held constant while x is solved for,
and g(x, held) the gaps between the model and its targets. Then x solves g = 0, and by the implicit function
theorem

    dx/d(held) = -(dg/dx)^-1 dg/d(held).

So no derivative has to pass through the iterations of the root finder.

A model subclasses `Calibration` and calls `calibrated`. Kaplan's model and `hetinc.Model` both do.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

# Where derivatives are wanted, the search may stop early. They bring an exact Newton step with them, which
# squares the error that the search leaves.
TOLERANCE_BEFORE_NEWTON = 3e-5
_MAX_EVALUATIONS = 40
_TANGENTS_AT_ONCE = 12  # directions that are differentiated together, each with its own copy of the arrays
_PROBE_LENGTH = 1e-3  # of a step that measures the Jacobian, as a share of the longest step
_MOST_WORSENING = 2.0  # a step that widens the largest gap by more than this factor is taken back
_SHORTENING = 3  # and is tried again, divided by this

Numbers = Any  # an array of NumPy or of JAX: the search runs on either
WithOutputs = tuple[Numbers, PyTree]  # the calibrated values or their gaps, and the model's outputs there


class Calibration:
    """What a model supplies to `calibrated`. A subclass defines `at` and `search`.

    It must be hashable, as a frozen dataclass is, since JAX compiles a program for each. In every method,
    `held` is a pytree of all that the result may be differentiated in, such as the other parameters and the
    targets. `data` is a pytree of all the rest, such as random draws.
    """

    @property
    def tolerance(self) -> float:
        """The largest absolute gap that counts as zero."""
        return 1e-10

    def at(self, held: PyTree, data: PyTree, x: Array) -> WithOutputs:
        """Solve the model at the values `x`, and return its gaps from the targets and its outputs.

        There must be as many gaps as values. The outputs are a pytree of scalars and vectors.
        """
        raise NotImplementedError

    def search(
        self,
        at: Callable[[Numbers], WithOutputs],
        start: Numbers,
        held: PyTree,
        data: PyTree,
        tolerance: float,
    ) -> WithOutputs:
        """Return the values at which no gap exceeds `tolerance`, and the outputs there, as `broyden` does.

        Here `at` is the method of that name as a function of x alone, and `start` is a first guess of x.
        """
        raise NotImplementedError

    def linearised(
        self, x: Array, held_at: Callable[[Array], PyTree], point: Array, data: PyTree
    ) -> tuple[WithOutputs, WithOutputs]:
        """Refine a solution by a Newton step, and differentiate it by the implicit function theorem.

        With g for the gaps, y for the outputs and t for `point`::

            step  = -(dg/dx)^-1 g
            dx/dt = -(dg/dx)^-1 dg/dt
            total derivative of y = dy/dt + (dy/dx) (dx/dt)

        All the partial derivatives come from one forward-mode pass through the model.

        Args:
            x: values at which the gaps are nearly zero.
            held_at: gives `held` as a function of a vector t.
            point: the t at which to differentiate.
            data: as for `at`.

        Returns:
            Two pairs. The first has the calibrated values and the outputs after the step. The second has
            their derivatives in each coordinate of `point`, along a new first axis.
        """
        size = len(x)

        def at_both(x_and_point: Array) -> WithOutputs:
            return self.at(held_at(x_and_point[size:]), data, x_and_point[:size])

        # Along the first axis of a derivative, the first `size` entries are in x and the others in t.
        (gaps, outputs), (d_gaps, d_outputs) = with_derivatives(at_both, jnp.concatenate([x, point]))
        gaps_in_x = d_gaps[:size].T
        gaps_in_point = d_gaps[size:].T
        solved = -jnp.linalg.solve(gaps_in_x, jnp.column_stack([gaps, gaps_in_point])).T
        newton_step = solved[0]
        x_in_point = solved[1:]
        outputs = jax.tree.map(lambda y, dy: y + newton_step @ dy[:size], outputs, d_outputs)
        outputs_in_point = jax.tree.map(lambda dy: dy[size:] + x_in_point @ dy[:size], d_outputs)
        return (x + newton_step, outputs), (x_in_point, outputs_in_point)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def calibrated(model: Calibration, start: Array, held: PyTree, data: PyTree) -> WithOutputs:
    """Solve for the values that meet a model's targets. JAX can differentiate the result in `held`.

    Args:
        model: defines the gaps from the targets, and how to search for their root.
        start: a first guess of the values.
        held, data: the model's other arguments, with and without derivatives.

    Returns:
        The values, and the model's outputs there. Both are NaN if no solution is found.
    """
    at = functools.partial(model.at, held, data)
    return model.search(at, jnp.asarray(start), held, data, model.tolerance)


@functools.partial(calibrated.defjvp, symbolic_zeros=True)
def _implicit_derivative(
    model: Calibration, primals: tuple, tangents: tuple
) -> tuple[WithOutputs, WithOutputs]:
    """Give JAX the value of `calibrated` and its directional derivative along `tangents`.

    The whole Jacobian is computed first, and only then multiplied by the tangents. Reverse mode thus has only
    that small product to transpose, and needs no more memory than forward mode.
    """
    start, held, data = primals
    _, held_tangents, _ = tangents
    at = functools.partial(model.at, held, data)
    x, _ = model.search(at, jnp.asarray(start), held, data, TOLERANCE_BEFORE_NEWTON)

    # Only the leaves of `held` that have a tangent are differentiated in. They are flattened into `point`.
    leaves, structure = jax.tree.flatten(held)
    tangent_of_leaf = {}
    for i, tangent in enumerate(jax.tree.leaves(held_tangents)):
        if not isinstance(tangent, SymbolicZero):
            tangent_of_leaf[i] = tangent
    point, unravel = ravel_pytree({i: leaves[i] for i in tangent_of_leaf})

    def held_at(point: Array) -> PyTree:
        varying = unravel(point)
        return jax.tree.unflatten(structure, [varying.get(i, leaf) for i, leaf in enumerate(leaves)])

    value, derivatives = model.linearised(x, held_at, point.astype(float), data)
    direction = ravel_pytree(tangent_of_leaf)[0].astype(float)
    return value, jax.tree.map(lambda derivative: direction @ derivative, derivatives)


class _Iterate(NamedTuple):
    """The state of `broyden`: the `gaps`, `outputs` and rough `jacobian` at `x`, and the next `step`."""

    x: Numbers
    gaps: Numbers
    outputs: PyTree
    jacobian: Numbers
    step: Numbers
    evaluations: Numbers


def broyden(
    at: Callable[[Numbers], WithOutputs],
    start: Numbers,
    *,
    blank: PyTree,
    longest: Numbers,
    tolerance: float,
    jacobian: Numbers | None = None,
    bounds: tuple[Numbers, Numbers] = (-np.inf, np.inf),
) -> WithOutputs:
    """Solve g(x) = 0 by Broyden's method, which is Newton's method with a Jacobian learnt from its steps.

    After a step s that changes the gaps by dg, the approximate Jacobian J and the next step are::

        J = J + (dg - J s) d',   where d = (s / longest^2) / sum((s / longest)^2)
        s = -J^-1 g,             shortened to respect `longest`, and then clipped to `bounds`

    The update is the least change to J, in units of the longest steps, that explains the last step.

    From a NumPy `start` the loop runs in Python, and from a JAX one it is a `while_loop`. `at` is called in
    one place only, so that the model is compiled once.

    Args:
        at: takes x, and gives the gaps g and the model's outputs.
        start: a first guess of x.
        blank: a placeholder for the outputs, with arrays of their shapes.
        longest: the longest step allowed in each entry of x.
        tolerance: the largest absolute gap that counts as zero.
        jacobian: a rough guess of dg/dx. With None, the first steps measure it, one entry of x at a time, and
            a later step that makes matters much worse is taken back and shortened.
        bounds: the lower and upper limits of x.

    Returns:
        The values at which no gap exceeds `tolerance`, and the outputs there. Both are NaN on failure.
    """
    xp = array_library(start)
    size = len(start)
    lower, upper = bounds
    # Row i is a small step in entry i alone, away from the nearer bound.
    probes = xp.diag(_PROBE_LENGTH * xp.where(upper - start < start - lower, -longest, longest))

    def limited_newton_step(jacobian: Numbers, gaps: Numbers) -> Numbers:
        full_step = -xp.linalg.solve(jacobian, gaps)
        return full_step / xp.maximum(abs(full_step / longest).max(), 1)

    def improve(last: _Iterate) -> _Iterate:
        """Take the step, update the Jacobian, and choose the next step."""
        x = last.x + last.step
        gaps, outputs = at(x)
        # The floor serves the first evaluation, whose step is zero.
        direction = last.step / longest**2 / xp.maximum(xp.sum((last.step / longest) ** 2), 1e-300)
        unexplained = gaps - last.gaps - last.jacobian @ last.step
        updated = last.jacobian + xp.outer(unexplained, direction)
        step = xp.clip(limited_newton_step(updated, gaps), lower - x, upper - x)
        accepted = _Iterate(x, gaps, outputs, updated, step, last.evaluations + 1)
        if jacobian is not None:
            return accepted

        probe = probes[xp.minimum(last.evaluations, size - 1)]
        accepted = accepted._replace(step=xp.where(last.evaluations < size, probe, step))
        taken_back = last._replace(step=last.step / _SHORTENING, evaluations=accepted.evaluations)
        usable = (abs(gaps).max() <= _MOST_WORSENING * abs(last.gaps).max()) & xp.isfinite(step).all()
        was_start_or_probe = last.evaluations <= size
        return jax.tree.map(functools.partial(xp.where, usable | was_start_or_probe), accepted, taken_back)

    def unfinished(state: _Iterate) -> Numbers:
        moving = (state.evaluations == 0) | (abs(state.step).max() > 0)
        return (abs(state.gaps).max() > tolerance) & moving & (state.evaluations < _MAX_EVALUATIONS)

    # The gaps are placeholders, and the step is zero, so that the loop's first round evaluates the start.
    guess = xp.eye(size) if jacobian is None else jacobian
    state = _Iterate(start, xp.ones_like(start), blank, guess, step=0 * start, evaluations=0)
    if xp is jnp:
        state = jax.lax.while_loop(unfinished, improve, state)
    else:
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            while unfinished(state):
                state = improve(state)
    converged = abs(state.gaps).max() <= tolerance
    return jax.tree.map(lambda leaf: xp.where(converged, leaf, np.nan), (state.x, state.outputs))


def array_library(array: Numbers) -> ModuleType:
    """Return `numpy` for a NumPy array and `jax.numpy` for any other, so that one code can serve both.

    Outside `jit`, each operation of JAX would compile a small program of its own.
    """
    return np if isinstance(array, np.ndarray) else jnp


def with_derivatives(function: Callable[[Array], PyTree], point: Array) -> tuple[PyTree, PyTree]:
    """Evaluate a function of a vector with its Jacobian, in forward mode, a few directions at a time.

    Returns:
        The value at `point`, and a pytree like it in which each array has a new first axis. Entry i along
        that axis is the derivative in `point[i]`.
    """
    size = len(point)
    batches = math.ceil(size / _TANGENTS_AT_ONCE)
    batch_size = math.ceil(size / batches)
    # Unit vectors, followed by zero vectors that fill the last batch.
    directions = jnp.eye(batches * batch_size, size).reshape(batches, -1, size)
    one_batch = jax.vmap(lambda direction: jax.jvp(function, (point,), (direction,)), out_axes=(None, 0))
    value_by_batch, derivatives_by_batch = jax.lax.map(one_batch, directions)
    value = jax.tree.map(lambda leaf: leaf[0], value_by_batch)
    derivatives = jax.tree.map(lambda leaf: jnp.concatenate(leaf)[:size], derivatives_by_batch)
    return value, derivatives
