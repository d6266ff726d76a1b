"""Quantile functions that cannot cross, with a distribution function in closed form.

With z = logit(rank), the derivative dQ/dz is a positive `spread` at each knot, linear between knots and
constant beyond them. So the density is continuous, and both tails are exponential.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike, Float

STEP = 1.5
KNOTS = STEP * np.arange(-2, 3)
KNOT_RANKS = scipy.special.expit(KNOTS)
# How far each knot's hat reaches to either side. The outer two stay at one beyond their knots.
_LEAST, _MOST = np.r_[-np.inf, [-STEP] * 4], np.r_[[STEP] * 4, np.inf]


def loadings(z: Any) -> Float[Any, "knots ..."]:
    """The derivative of Q(z) in each knot's spread: the integral from 0 to z of that knot's hat function."""
    knot, least, most = (column.reshape(-1, *[1] * z.ndim) for column in (KNOTS, _LEAST, _MOST))

    def integral(z: Any) -> Any:
        inside = (z - knot).clip(least, most)
        curved = inside.clip(-STEP * (least > -np.inf), STEP * (most < np.inf))
        return inside - curved * abs(curved) / (2 * STEP)

    return integral(z[None]) - integral(np.zeros(()))


def _mean_loadings() -> np.ndarray:
    z = np.linspace(-30, 30, 6001)
    return np.trapezoid(loadings(z) / (2 + 2 * np.cosh(z)), z)


MEAN_LOADINGS = _mean_loadings()
_KNOT_LOADINGS = loadings(KNOTS).T


class Law(NamedTuple):
    """A distribution for each entry of `median`."""

    median: Float[Array, "*cases"]
    spreads: Float[Array, "knots *cases"]

    def quantile(self, z: Array | np.ndarray) -> Array:
        """The quantile at the rank whose logit is `z`."""
        return self.median + sum(s * load for s, load in zip(self.spreads, loadings(z), strict=True))

    def cdf(self, value: ArrayLike) -> Array:
        return jax.nn.sigmoid(self.logit(value))

    def logit(self, value: ArrayLike) -> Array:
        """The z at which the quantile is `value`."""
        return _logit(self, jnp.asarray(value, float))

    def density(self, z: Array) -> Array:
        """At the quantile whose rank has the logit `z`."""
        odds = jnp.exp(-jnp.abs(z))
        return odds / ((1 + odds) ** 2 * self.spread(z))

    def spread(self, z: Array) -> Array:
        hats = [jnp.maximum(1 - jnp.abs(z.clip(KNOTS[0], KNOTS[-1]) - knot) / STEP, 0) for knot in KNOTS]
        return jnp.asarray(sum(s * hat for s, hat in zip(self.spreads, hats, strict=True)))


@jax.custom_jvp
def _logit(law: Law, value: Array) -> Array:
    """Find the piece of the quantile function that holds `value`, and solve its quadratic."""
    corners = jnp.tensordot(_KNOT_LOADINGS, law.spreads, 1)
    bends = [*(jnp.diff(law.spreads, axis=0) / STEP), 0.0]
    value, piece = value - law.median, (KNOTS[0], corners[0], law.spreads[0], 0.0)
    for later in zip(KNOTS, corners, law.spreads, bends, strict=True):
        piece = jax.tree.map(lambda new, old, on=value > later[1]: jnp.where(on, new, old), later, piece)
    knot, corner, spread, bend = piece
    reached = jnp.sqrt(jnp.maximum(spread**2 + 2 * bend * (value - corner), 0))
    return knot + 2 * (value - corner) / (spread + reached)


@_logit.defjvp
def _implicitly(primals: tuple[Law, Array], tangents: tuple[Law, Array]) -> tuple[Array, Array]:
    """Far less to compile than the search for the piece. A quantile is linear in its law."""
    z = _logit(*primals)
    return z, (tangents[1] - tangents[0].quantile(z)) / primals[0].spread(z)
