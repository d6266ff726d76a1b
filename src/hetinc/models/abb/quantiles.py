"""Quantile functions that cannot cross, with a distribution function in closed form.

With z = logit(rank), the derivative dQ/dz is a positive `spread` at each knot, linear between knots and
constant beyond them. So the density is continuous, and both tails are exponential.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike, Float

STEP = 1.5
KNOTS = STEP * np.arange(-2, 3)
KNOT_RANKS = scipy.special.expit(KNOTS)
# The spreads of a standard normal.
NORMAL = KNOT_RANKS * (1 - KNOT_RANKS) * np.sqrt(2 * np.pi) * np.exp(scipy.special.ndtri(KNOT_RANKS) ** 2 / 2)


def loadings(z: Array | np.ndarray) -> list[Array | np.ndarray]:
    """The derivative of Q(z) in each knot's spread: the integral from 0 to z of that knot's hat function."""

    def ramp(z: Array | np.ndarray, knot: float) -> Array | np.ndarray:
        inside = (z - knot).clip(0, STEP)
        return inside * (z - knot - inside / 2) / STEP

    ramps = [z, *(ramp(z, knot) - ramp(np.zeros(()), knot) for knot in KNOTS[:-1]), 0.0]
    return [ramps[k] - ramps[k + 1] for k in range(len(KNOTS))]


def _mean_loadings() -> np.ndarray:
    z = np.linspace(-30, 30, 6001)
    return np.trapezoid(np.array(loadings(z)) / (2 + 2 * np.cosh(z)), z)


MEAN_LOADINGS = _mean_loadings()
_KNOT_LOADINGS = np.array(loadings(KNOTS)).T


class Law(NamedTuple):
    """A distribution for each entry of `median`."""

    median: Float[Array, "*cases"]
    spreads: Float[Array, "knots *cases"]

    def quantile(self, z: Array | np.ndarray) -> Array:
        """The quantile at the rank whose logit is `z`."""
        return self.median + sum(s * load for s, load in zip(self.spreads, loadings(z), strict=True))

    def cdf(self, value: ArrayLike) -> Array:
        return jax.nn.sigmoid(self._inverse(value)[0])

    def cdf_derivatives(self, value: ArrayLike) -> Float[Array, "1+knots ..."]:
        """Those of `cdf` in the median, and then in the log of each spread."""
        z, spread = self._inverse(value)
        rank = jax.nn.sigmoid(z)
        density = rank * (1 - rank) / spread
        moves = [s * load for s, load in zip(self.spreads, loadings(z), strict=True)]
        return -density * jnp.stack([jnp.ones_like(z), *moves])

    def _inverse(self, value: ArrayLike) -> tuple[Array, Array]:
        """The z at which the quantile is `value`, and dQ/dz there."""
        spreads = self.spreads
        corners = self.median + jnp.tensordot(_KNOT_LOADINGS, spreads, 1)
        bends = [*(jnp.diff(spreads, axis=0) / STEP), 0.0]
        piece = (KNOTS[0], corners[0], spreads[0], 0.0)
        for later in zip(KNOTS, corners, spreads, bends, strict=True):
            piece = jax.tree.map(lambda new, old, on=value > later[1]: jnp.where(on, new, old), later, piece)
        knot, corner, spread, bend = piece
        reached = jnp.sqrt(jnp.maximum(spread**2 + 2 * bend * (value - corner), 1e-30))
        return knot + 2 * (value - corner) / (spread + reached), reached
