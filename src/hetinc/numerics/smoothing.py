"""Smooth stand-ins for indicators and quantiles, whose derivatives mean something."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, ScalarLike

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
        """Newton's method, falling back on bisection whenever it would leave the bracket."""

        def improve(state: tuple) -> tuple:
            point, low, high, _, count = state
            value, slope = jax.jvp(f, (point,), (jnp.ones_like(point),))
            low, high = jnp.where(value < 0, point, low), jnp.where(value < 0, high, point)
            newton = point - value / slope
            better = jnp.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
            return better, low, high, jnp.abs(better - point), count + 1

        low, high = x.min() - 40 * bandwidth, x.max() + 40 * bandwidth
        return jax.lax.while_loop(
            lambda state: (state[3] > _TOLERANCE * bandwidth) & (state[4] < _MAX_STEPS),
            improve,
            (start, low, high, high - low, jnp.array(0)),
        )[0]

    return jax.lax.custom_root(
        excess, jnp.sum(weight * x), solve, lambda linear, y: y / linear(jnp.ones_like(y))
    )
