"""Smooth versions of the indicator function and of a quantile.

A simulated share is a step function of the parameters, so its derivative is zero almost everywhere. A
simulated quantile moves with a single agent, so its derivative is noisy. The versions here have derivatives
that an optimiser can use, at the cost of a bias that vanishes as the bandwidth shrinks.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, ScalarLike

from hetinc.numerics.fusion import repeat
from hetinc.numerics.roots import bisect_increasing, solve_elementwise
from hetinc.runtime.devices import on_accelerator

# Newton's method stops at a step of this many bandwidths. The error that is left is about its square.
_STEP_TOLERANCE = 1e-6
_MAX_NEWTON_STEPS = 100
_BISECTION_HALVINGS = 50
# This many bandwidths beyond the data, the logistic function is within rounding error of 0 or 1.
_BRACKET_BANDWIDTHS = 40


def smooth_indicator(x: Float[ArrayLike, "..."], bandwidth: ScalarLike) -> Float[Array, "..."]:
    """Approximate the indicator of x > 0 by a logistic function, which is differentiable.

    The formula is::

        1 / (1 + exp(-x / bandwidth))

    Args:
        x: values of any shape.
        bandwidth: a positive scale in the units of `x`. As it shrinks, the function tends to the indicator.

    Returns:
        Numbers between 0 and 1, with the shape of `x`. At x = 0 the value is one half.

    Example:
        >>> import jax.numpy as jnp
        >>> from hetinc.numerics import smooth_indicator
        >>> print(smooth_indicator(jnp.array([-1.0, 0.0, 0.1]), 0.1).round(3))
        [0.    0.5   0.731]
    """
    return jax.nn.sigmoid(jnp.asarray(x) / bandwidth)


def smooth_quantile(
    x: Float[Array, "..."],
    probability: ScalarLike,
    *,
    bandwidth: ScalarLike,
    weights: Float[ArrayLike, "..."] = 1.0,
) -> Float[Array, ""]:
    """Compute a weighted quantile from a kernel-smoothed distribution function, so that it is differentiable.

    With the weights w scaled to sum to 1, the quantile q solves::

        sum_i w_i * smooth_indicator(q - x_i, bandwidth) = probability

    That is the quantile of x plus logistic noise with scale `bandwidth`. It is found by Newton's method on a
    CPU and by bisection on an accelerator, and its derivatives come from the implicit function theorem.

    Args:
        x: the observations, of any shape. All of them are pooled.
        probability: which quantile, strictly between 0 and 1. The median is 0.5.
        bandwidth: a positive scale in the units of `x`. A larger one gives smoother derivatives and more
            bias.
        weights: non-negative weights that broadcast to the shape of `x`. An observation of weight zero is
            ignored, and may be NaN.

    Returns:
        The quantile, as a scalar.

    Example:
        >>> import jax.numpy as jnp
        >>> from hetinc.numerics import smooth_quantile
        >>> print(f"{smooth_quantile(jnp.array([1.0, 2.0, 9.0]), 0.5, bandwidth=0.1):.3f}")
        2.000
    """
    weight = jnp.broadcast_to(weights, x.shape).astype(x.dtype)
    x = jnp.where(weight > 0, x, 0)
    weight = weight / weight.sum()

    def excess_share_below(point: Array) -> Array:
        return jnp.sum(weight * smooth_indicator(point - x, bandwidth)) - probability

    def solve(equation: Callable[[Array], Array], start: Array) -> Array:
        low = x.min() - _BRACKET_BANDWIDTHS * bandwidth
        high = x.max() + _BRACKET_BANDWIDTHS * bandwidth
        if on_accelerator():
            return bisect_increasing(equation, low, high, halvings=_BISECTION_HALVINGS)
        return _safeguarded_newton(equation, start, low, high, _STEP_TOLERANCE * bandwidth)

    mean = jnp.sum(weight * x)
    return jax.lax.custom_root(excess_share_below, mean, solve, solve_elementwise)


class _Iterate(NamedTuple):
    """The current guess at a root, a bracket around the root, and the length of the last step."""

    point: Array
    low: Array
    high: Array
    step_length: Array


def _safeguarded_newton(
    increasing: Callable[[Array], Array], start: Array, low: Array, high: Array, tolerance: ScalarLike
) -> Array:
    """Find the root of an increasing function by Newton's method, bisecting if a step leaves the bracket."""

    def improve(current: _Iterate) -> _Iterate:
        point = current.point
        value, derivative = jax.jvp(increasing, (point,), (jnp.ones_like(point),))
        low = jnp.where(value < 0, point, current.low)
        high = jnp.where(value < 0, current.high, point)
        newton_point = point - value / derivative
        within_bracket = (low <= newton_point) & (newton_point <= high)
        next_point = jnp.where(within_bracket, newton_point, (low + high) / 2)
        return _Iterate(next_point, low, high, jnp.abs(next_point - point))

    first = _Iterate(start, low, high, step_length=high - low)
    # `repeat` applies `improve` while the condition holds, up to the given number of times.
    return repeat(lambda current: current.step_length > tolerance, improve, first, _MAX_NEWTON_STEPS).point
