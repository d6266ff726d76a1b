"""Smooth stand-ins for indicators and quantiles, whose derivatives mean something."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, ScalarLike

from hetinc.numerics.roots import bisect


def smooth_indicator(x: Float[ArrayLike, "..."], bandwidth: ScalarLike) -> Float[Array, "..."]:
    """The logistic curve in `x / bandwidth`, which tends to 1(x > 0) as the bandwidth shrinks."""
    return jax.nn.sigmoid(jnp.asarray(x) / bandwidth)


def smooth_quantile(
    x: Float[Array, "..."],
    probability: ScalarLike,
    *,
    bandwidth: ScalarLike,
    weights: Float[ArrayLike, "..."] = 1.0,
    steps: int = 52,
) -> Float[Array, ""]:
    """The point below which a share `probability` of `x` lies, each value blurred by `bandwidth`.

    Values of weight zero are ignored, and may be NaN.
    """
    weight = jnp.broadcast_to(weights, x.shape)
    x = jnp.where(weight > 0, x, 0)

    def excess(point: Array) -> Array:
        return jnp.sum(weight * smooth_indicator(point - x, bandwidth)) / weight.sum() - probability

    return bisect(excess, x.min() - 40 * bandwidth, x.max() + 40 * bandwidth, steps=steps).value
