"""Roots and maxima. Derivatives come from the implicit function theorem, never through the iterations."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from hetinc.numerics.fusion import selected
from hetinc.runtime.devices import on_accelerator

Function = Callable[[Array], Array]
_HALVINGS = 12
_WIDE_HALVINGS, _FEW = 5, 10_000


class Root(NamedTuple):
    """Failure is data, so that it passes through `jit`: look at `converged`."""

    value: Float[Array, "..."]
    converged: Bool[Array, "..."]


def bisect(f: Function, lower: ArrayLike, upper: ArrayLike, *, steps: int = 52) -> Root:
    """Where `f` changes sign between `lower` and `upper`. Arrays are many problems, element by element.

    With no change of sign, the value is the end at which `f` is nearer zero, and `converged` is false.
    """
    at_lower, at_upper = jax.lax.stop_gradient((f(jnp.asarray(lower, float)), f(jnp.asarray(upper, float))))
    bracketed = jnp.sign(at_lower) * jnp.sign(at_upper) <= 0
    direction = jnp.where(at_upper >= at_lower, 1, -1)
    value = _crossing(
        lambda x: direction * f(x), lower, upper, direction * at_lower, direction * at_upper, steps
    )
    return Root(value, bracketed & jnp.isfinite(value))


def maximise(f: Function, lower: ArrayLike, upper: ArrayLike, *, steps: int = 52) -> Array:
    """Where a single-peaked `f` is greatest, ends included. Arrays are many problems, element by element.

    The answer's derivatives are right when `f` has a continuous derivative, so interpolate with cubics in it.
    """

    def descent(x: Array) -> Array:
        return -jax.jvp(f, (x,), (jnp.ones_like(x),))[1]

    ends = jnp.broadcast_arrays(jnp.asarray(lower, float), jnp.asarray(upper, float))
    at_lower, at_upper = jax.lax.stop_gradient([descent(end) for end in ends])
    return _crossing(descent, lower, upper, at_lower, at_upper, steps)


def narrowed(rising: Function, low: Array, high: Array, *, halvings: int) -> Array:
    """The middle of a bracket on a rising function's zero, after it is halved this many times.

    An accelerator tries many points at once, which takes fewer turns, unless the problems are many already.
    """
    at_once = _WIDE_HALVINGS if on_accelerator() and low.size <= _FEW else 1
    parts = 2**at_once

    def cut(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        if at_once == 1:
            middle = (low + high) / 2
            return selected(rising(middle) < 0, (middle, high), (low, middle))
        width = (high - low) / parts
        below = jax.vmap(lambda k: rising(low + k * width) < 0)(jnp.arange(1, parts, dtype=low.dtype))
        low += width * below.sum(0, dtype=low.dtype)
        return low, low + width

    low, high = jax.lax.fori_loop(0, -(-halvings // at_once), cut, (low, high))
    return (low + high) / 2


def _crossing(
    rising: Function, lower: ArrayLike, upper: ArrayLike, at_lower: Array, at_upper: Array, steps: int
) -> Array:
    """The zero of a function that crosses from below, or the end nearest to it. NaN stays NaN."""
    shape = jnp.broadcast_shapes(at_lower.shape, at_upper.shape)
    ends = tuple(jnp.broadcast_to(end, shape).astype(at_lower.dtype) for end in (lower, upper))
    inside, end = (at_lower < 0) & (at_upper > 0), jnp.where(at_lower >= 0, ends[0], ends[1])

    def solve(_: Function, __: Array) -> Array:
        value = jnp.where(inside, narrowed(rising, *ends, halvings=steps), end)
        return jnp.where(jnp.isnan(at_lower) | jnp.isnan(at_upper), jnp.nan, value)

    def condition(x: Array) -> Array:
        return jnp.where(inside, rising(x), x - end)

    return jax.lax.custom_root(condition, ends[0], solve, lambda linear, y: y / linear(jnp.ones_like(y)))


def newton(f: Function, start: ArrayLike, *, tolerance: float = 1e-10, max_steps: int = 50) -> Root:
    """A zero of a small system (or a scalar), by Newton steps that are halved until the residual falls."""

    def solve_linear(linear: Function, y: Array) -> Array:
        matrix = jax.jacfwd(linear)(jnp.zeros_like(y)).reshape(y.size, y.size)
        return jnp.linalg.solve(matrix, y.ravel()).reshape(y.shape)

    def solve(g: Function, x: Array) -> tuple[Array, Array]:
        def unfinished(state: tuple[Array, Array, Array]) -> Array:
            return (jnp.linalg.norm(state[1].ravel()) > tolerance) & (state[2] < max_steps)

        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, residual, count = state
            step = solve_linear(lambda dx: jax.jvp(g, (x,), (dx,))[1], residual)
            halvings, trial = jax.lax.while_loop(
                lambda s: ~(jnp.sum(s[1] ** 2) < jnp.sum(residual**2)) & (s[0] < _HALVINGS),
                lambda s: (s[0] + 1, g(x - step * 0.5 ** (s[0] + 1))),
                (-1, jnp.full_like(residual, jnp.inf)),
            )
            return x - step * 0.5**halvings, trial, count + 1

        x, residual, _ = jax.lax.while_loop(unfinished, improve, (x, g(x), jnp.array(0)))
        return x, jnp.linalg.norm(residual.ravel())

    value, error = jax.lax.custom_root(f, jnp.asarray(start, float), solve, solve_linear, has_aux=True)
    return Root(value, error <= tolerance)
