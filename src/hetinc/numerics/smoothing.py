"""Smooth stand-ins for indicators and quantiles, whose derivatives mean something."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, ScalarLike

from hetinc.numerics.fusion import repeat
from hetinc.numerics.roots import narrowed
from hetinc.runtime.devices import on_accelerator

_TOLERANCE = 1e-6  # of a bandwidth, on a Newton step: the error that it leaves is its square
_MAX_STEPS = 100


def smooth_indicator(x: Float[ArrayLike, "..."], bandwidth: ScalarLike) -> Float[Array, "..."]:
    """The logistic curve in `x / bandwidth`, which tends to 1(x > 0) as the bandwidth shrinks."""
    return jax.nn.sigmoid(jnp.asarray(x) / bandwidth)


def smooth_quantile(
    x: Float[Array, "..."],
    probability: ScalarLike,
    *,
    bandwidth: ScalarLike,
    weights: Float[ArrayLike, "..."] = 1.0,
) -> Float[Array, ""]:
    """The point below which a share `probability` of `x` lies, each value blurred by `bandwidth`.

    Values of weight zero are ignored, and may be NaN.
    """
    weight = jnp.broadcast_to(weights, x.shape).astype(x.dtype)
    x, weight = jnp.where(weight > 0, x, 0), weight / weight.sum()

    def excess(point: Array) -> Array:
        return jnp.sum(weight * smooth_indicator(point - x, bandwidth)) - probability

    def solve(f: Callable[[Array], Array], start: Array) -> Array:
        low, high = x.min() - 40 * bandwidth, x.max() + 40 * bandwidth
        if on_accelerator():
            return narrowed(f, low, high, halvings=50)
        return _by_newton(f, start, low, high, _TOLERANCE * bandwidth)

    return jax.lax.custom_root(
        excess, jnp.sum(weight * x), solve, lambda linear, y: y / linear(jnp.ones_like(y))
    )


def _by_newton(
    rising: Callable[[Array], Array], start: Array, low: Array, high: Array, tolerance: ScalarLike
) -> Array:
    """Newton's method, falling back on bisection whenever it would leave the bracket."""

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        point, low, high, _ = state
        value, derivative = jax.jvp(rising, (point,), (jnp.ones_like(point),))
        low, high = jnp.where(value < 0, point, low), jnp.where(value < 0, high, point)
        newton = point - value / derivative
        better = jnp.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        return better, low, high, jnp.abs(better - point)

    first: tuple[Array, ...] = start, low, high, high - low
    return repeat(lambda state: state[3] > tolerance, improve, first, _MAX_STEPS)[0]
