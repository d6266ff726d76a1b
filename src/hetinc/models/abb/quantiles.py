"""The family of distributions from which every shock in the model is drawn.

A distribution is given by its quantile function Q. The rank u of a value is the probability of lying below
it. With z = logit(u) = log(u / (1 - u))::

    Q(z) = median + integral from 0 to z of s(t) dt

The "spread" s = dQ/dz has a positive value at each of five knots, is linear between them, and is constant
beyond them. So quantiles cannot cross, the density is continuous, and both tails are exponential. Q is
piecewise quadratic, which gives the CDF a closed form. Equal spreads give a logistic distribution.

`parameters.py` makes the median and the spreads depend on age and on past income.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike, Float

KNOT_SPACING = 1.5
KNOTS = KNOT_SPACING * np.arange(-2, 3)  # values of z
KNOT_RANKS = scipy.special.expit(KNOTS)  # about 5%, 18%, 50%, 82% and 95%
# A knot's hat function is one at that knot and falls linearly to zero at its neighbours. These are the ends
# of its support, measured from the knot. The two outer hats stay at one beyond their knots.
_HAT_START = np.r_[-np.inf, [-KNOT_SPACING] * 4]
_HAT_END = np.r_[[KNOT_SPACING] * 4, np.inf]


def loadings(z: Array | np.ndarray) -> Float[Array | np.ndarray, "knots ..."]:
    """The coefficient on each knot's spread in the quantile at `z`.

    The quantile is Q(z) = median + sum over k of spreads[k] * loadings(z)[k]. So a loading is the integral,
    from 0 to z, of that knot's hat function. The result has an axis of knots before the axes of `z`.
    """
    shape = (-1,) + (1,) * z.ndim
    knot = KNOTS.reshape(shape)
    start = _HAT_START.reshape(shape)
    end = _HAT_END.reshape(shape)

    def integral_from_knot(z: Array | np.ndarray) -> Array | np.ndarray:
        distance = (z - knot).clip(start, end)
        # The part of that distance over which the hat slopes: none of it on an outer hat's flat side.
        sloping = distance.clip(-KNOT_SPACING * (start > -np.inf), KNOT_SPACING * (end < np.inf))
        return distance - sloping * abs(sloping) / (2 * KNOT_SPACING)

    return integral_from_knot(z[None]) - integral_from_knot(np.zeros(()))


def _mean_loadings() -> np.ndarray:
    """The mean of `loadings(z)` when z is standard logistic, with the density 1 / (2 + 2 cosh z)."""
    z = np.linspace(-30, 30, 6001)  # the probability outside this range is about 2e-13
    return np.trapezoid(loadings(z) / (2 + 2 * np.cosh(z)), z)


MEAN_LOADINGS = _mean_loadings()  # a distribution's mean is median + MEAN_LOADINGS @ spreads
_KNOT_LOADINGS = loadings(KNOTS).T


class Law(NamedTuple):
    """A probability distribution given by its quantile function, or an array of such distributions.

    Let z = log(u / (1 - u)) be the logit of a rank u between 0 and 1. The quantile at that rank is::

        Q(z) = median + integral from 0 to z of spread(t) dt

    To draw from the distribution, evaluate `quantile` at a standard logistic draw. The argument of each
    method broadcasts against `median`.

    Attributes:
        median: the median of each distribution.
        spreads: dQ/dz at the five knots z = -3, -1.5, 0, 1.5 and 3, along the first axis. All are positive.
    """

    median: Float[Array, "*cases"]
    spreads: Float[Array, "knots *cases"]

    def quantile(self, z: Array | np.ndarray) -> Array:
        """The quantile at the rank whose logit is `z`."""
        return self.median + sum(s * load for s, load in zip(self.spreads, loadings(z), strict=True))

    def cdf(self, value: ArrayLike) -> Array:
        """The probability of a draw at or below `value`."""
        return jax.nn.sigmoid(self.logit(value))

    def logit(self, value: ArrayLike) -> Array:
        """The logit of the CDF at `value`: the z for which `quantile(z)` equals `value`."""
        return _logit(self, jnp.asarray(value, float))

    def density(self, z: Array) -> Array:
        """The probability density at `quantile(z)`: the standard logistic density at z, divided by dQ/dz.

        The argument is the logit of a rank. For the density at a value x, call `density(logit(x))`.
        """
        decay = jnp.exp(-jnp.abs(z))  # the logistic density is symmetric, and this form cannot overflow
        return decay / ((1 + decay) ** 2 * self.spread(z))

    def spread(self, z: Array) -> Array:
        """The derivative dQ/dz at `z`: linear between the knots, and constant beyond them."""
        hats = [
            jnp.maximum(1 - jnp.abs(z.clip(KNOTS[0], KNOTS[-1]) - knot) / KNOT_SPACING, 0) for knot in KNOTS
        ]
        return jnp.asarray(sum(s * hat for s, hat in zip(self.spreads, hats, strict=True)))


class _Piece(NamedTuple):
    """One piece of Q. At z = knot + d, Q - median = offset + spread d + curvature d^2 / 2."""

    knot: Array
    offset: Array
    spread: Array
    curvature: Array | float


@jax.custom_jvp
def _logit(law: Law, value: Array) -> Array:
    """Solve Q(z) = `value` for z: find the piece of Q that holds `value`, and solve its quadratic."""
    offsets = jnp.tensordot(_KNOT_LOADINGS, law.spreads, 1)
    second_derivatives = [*(jnp.diff(law.spreads, axis=0) / KNOT_SPACING), 0.0]
    centred = value - law.median

    # Start in the linear lower tail, and move up to each piece that begins below the value.
    piece = _Piece(KNOTS[0], offsets[0], law.spreads[0], 0.0)
    for candidate in map(_Piece, KNOTS, offsets, law.spreads, second_derivatives):
        piece = jax.tree.map(partial(jnp.where, centred > candidate.offset), candidate, piece)

    # This form of the quadratic's root stays accurate when the curvature is zero.
    excess = centred - piece.offset
    spread_at_value = jnp.sqrt(jnp.maximum(piece.spread**2 + 2 * piece.curvature * excess, 0))
    return piece.knot + 2 * excess / (piece.spread + spread_at_value)


@_logit.defjvp
def _logit_jvp(primals: tuple[Law, Array], tangents: tuple[Law, Array]) -> tuple[Array, Array]:
    """Differentiate `_logit` by the implicit function theorem: dz = (d value - dQ) / (dQ/dz).

    Q is linear in the median and the spreads, so dQ is the quantile function of their changes. This compiles
    much faster than the derivative of the search for the piece.
    """
    law, value = primals
    law_change, value_change = tangents
    z = _logit(law, value)
    return z, (value_change - law_change.quantile(z)) / law.spread(z)
