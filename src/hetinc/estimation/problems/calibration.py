"""Calibration inside a fit: solve for some parameters at each evaluation, with implicit derivatives.

The calibrated values x set some gaps g(x, held) to zero. By the implicit function theorem,

    dx/d(held) = -(dg/dx)^-1 dg/d(held),

so no derivative passes through the search.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

# Derivatives bring an exact Newton step with them, which squares the error that the search leaves.
TOLERANCE_BEFORE_NEWTON = 3e-5
_MAX_STEPS = 40
_TANGENTS_AT_ONCE = 12
_PROBE = 1e-3  # of the longest step
_WORSE = 2.0  # a step that widens the gaps by more than this factor is taken back

Found = tuple[Any, PyTree]  # the calibrated values or their gaps, and the model's outputs there


class Calibration:
    """What a model supplies to `calibrated`. A subclass must be hashable, as a frozen dataclass is.

    `held` is a pytree of all that may carry derivatives, and `data` one of all that does not.
    """

    @property
    def tolerance(self) -> float:
        """The largest gap that counts as zero."""
        return 1e-10

    def at(self, held: PyTree, data: PyTree, x: Array) -> Found:
        """The gaps from the targets, and the model's outputs, at the values `x`."""
        raise NotImplementedError

    def search(
        self, at: Callable[[Any], Found], start: Any, held: PyTree, data: PyTree, tolerance: float
    ) -> Found:
        """The values at which the gaps are zero, and the outputs there. It usually calls `broyden`."""
        raise NotImplementedError

    def linearised(
        self, x: Array, moved: Callable[[Array], PyTree], point: Array, data: PyTree
    ) -> tuple[Found, Found]:
        """Take an exact Newton step from `x`, in one forward pass with all else that moves.

        Returns:
            The calibrated values and the outputs after the step. Then their derivatives in each coordinate
            of `point`, along a new first axis, where `moved(point)` is what is held.
        """
        size = len(x)
        (gaps, outputs), (of_gaps, of_outputs) = with_derivatives(
            lambda both: self.at(moved(both[size:]), data, both[:size]), jnp.concatenate([x, point])
        )
        solved = -jnp.linalg.solve(of_gaps[:size].T, jnp.column_stack([gaps, of_gaps[size:].T])).T
        step = solved[0]
        response = solved[1:]
        outputs = jax.tree.map(lambda y, dy: y + step @ dy[:size], outputs, of_outputs)
        of_outputs = jax.tree.map(lambda dy: dy[size:] + response @ dy[:size], of_outputs)
        return (x + step, outputs), (response, of_outputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def calibrated(model: Calibration, start: Array, held: PyTree, data: PyTree) -> Found:
    """The values that meet the model's targets, and its outputs there. Both are NaN if none is found."""
    at = functools.partial(model.at, held, data)
    return model.search(at, jnp.asarray(start), held, data, model.tolerance)


@functools.partial(calibrated.defjvp, symbolic_zeros=True)
def _implicit_derivative(model: Calibration, primals: tuple, tangents: tuple) -> tuple[Found, Found]:
    """The tangents meet only a small matrix, so reverse mode needs no more memory than forward mode."""
    start, held, data = primals
    at = functools.partial(model.at, held, data)
    x = model.search(at, jnp.asarray(start), held, data, TOLERANCE_BEFORE_NEWTON)[0]
    leaves, structure = jax.tree.flatten(held)
    moves = {i: dx for i, dx in enumerate(jax.tree.leaves(tangents[1])) if not isinstance(dx, SymbolicZero)}
    point, split = ravel_pytree({i: leaves[i] for i in moves})

    def moved(point: Array) -> PyTree:
        return jax.tree.unflatten(structure, (dict(enumerate(leaves)) | split(point)).values())

    value, derivatives = model.linearised(x, moved, point.astype(float), data)
    change = ravel_pytree(moves)[0].astype(float)
    return value, jax.tree.map(lambda dx: change @ dx, derivatives)


class _Iterate(NamedTuple):
    """The `gaps` and `outputs` at `x`, and the `step` to try next."""

    x: Any
    gaps: Any
    outputs: PyTree
    jacobian: Any
    step: Any
    evaluations: Any


def broyden(
    at: Callable[[Any], Found],
    start: Any,
    *,
    blank: PyTree,
    longest: Any,
    tolerance: float,
    jacobian: Any = None,
    bounds: tuple[Any, Any] = (-np.inf, np.inf),
) -> Found:
    """Broyden's method. From a NumPy `start` it runs on the host. It calls `at` in one place only.

    Args:
        blank: arrays with the shapes of the outputs.
        longest: the longest step in each value.
        jacobian: a rough one, of the gaps. With none, the first steps measure it, one value at a time, and
            a later step that makes matters much worse is taken back.

    Returns:
        The values at which no gap exceeds `tolerance`, and the outputs there. Both are NaN on failure.
    """
    xp = library_of(start)
    size = len(start)
    lower, upper = bounds
    probes = xp.diag(_PROBE * xp.where(upper - start < start - lower, -longest, longest))

    def newton_step(slopes: Any, gaps: Any) -> Any:
        wish = -xp.linalg.solve(slopes, gaps)
        return wish / xp.maximum(abs(wish / longest).max(), 1)

    def improve(last: _Iterate) -> _Iterate:
        x = last.x + last.step
        gaps, outputs = at(x)
        # The least change to the Jacobian, in units of the longest steps, that explains the last step.
        direction = last.step / longest**2 / xp.maximum(xp.sum((last.step / longest) ** 2), 1e-300)
        slopes = last.jacobian + xp.outer(gaps - last.gaps - last.jacobian @ last.step, direction)
        step = xp.clip(newton_step(slopes, gaps), lower - x, upper - x)
        now = _Iterate(x, gaps, outputs, slopes, step, last.evaluations + 1)
        if jacobian is not None:
            return now

        probe = probes[xp.minimum(last.evaluations, size - 1)]
        now = now._replace(step=xp.where(last.evaluations < size, probe, step))
        shorter = last._replace(step=last.step / 3, evaluations=now.evaluations)
        usable = (abs(gaps).max() <= _WORSE * abs(last.gaps).max()) & xp.isfinite(step).all()
        return jax.tree.map(functools.partial(xp.where, usable | (last.evaluations <= size)), now, shorter)

    def unfinished(now: _Iterate) -> Any:
        moving = (now.evaluations == 0) | (abs(now.step).max() > 0)
        return (abs(now.gaps).max() > tolerance) & moving & (now.evaluations < _MAX_STEPS)

    guess = xp.eye(size) if jacobian is None else jacobian
    now = _Iterate(start, xp.ones_like(start), blank, guess, 0 * start, 0)
    if xp is jnp:
        now = jax.lax.while_loop(unfinished, improve, now)
    else:
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            while unfinished(now):
                now = improve(now)
    met = abs(now.gaps).max() <= tolerance
    return jax.tree.map(lambda x: xp.where(met, x, np.nan), (now.x, now.outputs))


def library_of(array: Any) -> Any:
    """NumPy for its own arrays, since on the host each call of JAX would compile a program."""
    return np if isinstance(array, np.ndarray) else jnp


def with_derivatives(function: Callable[[Array], PyTree], point: Array) -> tuple[PyTree, PyTree]:
    """A function's value, and its derivative in each coordinate along a new first axis."""
    size = len(point)
    batches = math.ceil(size / _TANGENTS_AT_ONCE)
    basis = jnp.eye(batches * math.ceil(size / batches), size).reshape(batches, -1, size)
    along = jax.vmap(lambda direction: jax.jvp(function, (point,), (direction,)), out_axes=(None, 0))
    values, derivatives = jax.lax.map(along, basis)
    return jax.tree.map(lambda x: x[0], values), jax.tree.map(
        lambda x: jnp.concatenate(x)[:size], derivatives
    )
