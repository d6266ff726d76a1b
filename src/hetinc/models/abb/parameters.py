"""The parameters of the income process, and the three conditional distributions that they define.

These are the distributions of eta in a household's first wave, of eta given its last value, and of eps. Each
is a `Law` from `quantiles.py`. `model.py` simulates from them, and `filtering.py` forms their likelihood.

Eta is the persistent component of log income, and eps the transitory one. A `Law` is a distribution given by
its median and five "spreads", which `Parameters` defines. Its mean is `median + MEAN_LOADINGS @ spreads`.
"""

import math
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hetinc.models.abb.quantiles import MEAN_LOADINGS, Law

A = TypeVar("A", Array, np.ndarray)
DEGREE = 3  # of the polynomials in the last wave's eta
AGE_DEGREE = 2  # of the polynomials in age
PROFILE_DEGREE = 4  # of the polynomial in age for mean log income
# The argument of the polynomials in eta levels off once eta / scale is beyond about _BOUND. That shrinks it,
# and _STRETCH brings its standard deviation back near one.
_BOUND = 1.5
_STRETCH = 1.4


def _constant_spreads(levels: list[float], *shape: int) -> np.ndarray:
    """Coefficients, of shape (knots, *shape), that give the spreads `levels` at every eta and age."""
    coefficients = np.zeros((len(levels), math.prod(shape)))
    coefficients[:, 0] = np.log(levels)
    return coefficients.reshape(-1, *shape)


def _skewed_spreads() -> np.ndarray:
    """The default `spread`: shocks are skewed to the right when eta is low, and to the left when high."""
    coefficients = _constant_spreads([0.35, 0.17, 0.12, 0.16, 0.3], DEGREE + 1, AGE_DEGREE + 1)
    coefficients[:, 1, 0] = [0.35, 0.3, 0.0, -0.35, -0.4]
    return coefficients


class Parameters(eqx.Module):
    """The income process of Arellano, Blundell and Bonhomme (2017).

    Log income in wave t is the sum of an age profile, a fixed effect zeta, a persistent component eta and a
    transitory component eps::

        log income[t] = mean_log_income(age[t]) + zeta + eta[t] + eps[t]
        eta[t] = Q(u[t] | eta[t-1], age[t])

    Q is a conditional quantile function, and the rank u[t] of the shock is uniform and independent over time.
    With z = logit(u), Q is a median plus the integral from 0 to z of a positive "spread", dQ/dz. The spread
    is linear between five knots, at ranks of about 5%, 18%, 50%, 82% and 95%, and constant beyond them. With
    h = `eta_terms(eta[t-1])` and g = `age_terms(age[t])`::

        median of eta[t] = rho * eta[t-1] + scale * (h @ median @ g)
        spread at knot k = scale * exp(h @ spread[k] @ g)

    Eps, and eta in a household's first wave, have quantile functions of the same form that depend on age
    alone. The defaults are a stylised biennial process with no fixed effect, and are not the paper's
    estimates.

    Attributes:
        rho: the coefficient on the last wave's eta in the median of eta.
        median: the other coefficients of that median, of shape (4 terms in eta, 3 terms in age).
        spread: the coefficients of eta's log spreads, of shape (5 knots, 4 terms in eta, 3 terms in age).
        initial_median: the 3 coefficients on age in the median of eta in a household's first wave.
        initial_spread: the coefficients of the log spreads of that first eta, of shape (5 knots, 3 terms).
        transitory_spread: the same for eps. Its median is set so that its mean is zero.
        profile: the 5 coefficients of mean log income, on Hermite polynomials of standardised age.
        scale: the unit of medians and spreads. A fit sets it near the standard deviation of eta + eps.
        mean_age, sd_age: the mean and the standard deviation by which age is standardised.
        first_age, last_age: the youngest and the oldest age that the process covers.
        period: the number of years from one wave to the next.
        sd_fixed: the standard deviation of zeta, the household's fixed effect, in log points. Zeta is normal
            with a mean of zero, and independent of eta and eps.

    Example:
        >>> hetinc.abb.Parameters(last_age=31).ages.tolist()
        [25, 27, 29, 31]
    """

    rho: Float[ArrayLike, ""] = 0.95
    median: Float[ArrayLike, "4 3"] = eqx.field(
        default_factory=lambda: np.zeros((DEGREE + 1, AGE_DEGREE + 1))
    )
    spread: Float[ArrayLike, "5 4 3"] = eqx.field(default_factory=_skewed_spreads)
    initial_median: Float[ArrayLike, "3"] = eqx.field(default_factory=lambda: np.zeros(3))
    initial_spread: Float[ArrayLike, "5 3"] = eqx.field(
        default_factory=lambda: _constant_spreads([0.5, 0.5, 0.5, 0.5, 0.5], 3)
    )
    transitory_spread: Float[ArrayLike, "5 3"] = eqx.field(
        default_factory=lambda: _constant_spreads([0.4, 0.13, 0.1, 0.12, 0.25], 3)
    )
    profile: Float[ArrayLike, "5"] = eqx.field(default_factory=lambda: np.zeros(PROFILE_DEGREE + 1))
    scale: Float[Any, ""] = 0.55
    mean_age: Float[ArrayLike, ""] = 43.0
    sd_age: Float[ArrayLike, ""] = 10.0
    first_age: int = eqx.field(default=25, static=True)
    last_age: int = eqx.field(default=61, static=True)
    period: int = eqx.field(default=2, static=True)
    sd_fixed: Float[ArrayLike, ""] = 0.0

    @property
    def ages(self) -> np.ndarray:
        """The age in each wave of a life: from `first_age` up to `last_age`, in steps of `period`."""
        return np.arange(self.first_age, self.last_age + 1, self.period)

    def mean_log_income(self, age: ArrayLike) -> Array:
        """The age profile of log income, a quartic with coefficients `profile`. It has the shape of `age`."""
        return jnp.tensordot(jnp.asarray(self.profile), self.age_terms(age, PROFILE_DEGREE), 1)

    def age_terms(self, age: ArrayLike, degree: int = AGE_DEGREE) -> Float[Array, "terms ..."]:
        """Hermite polynomials of standardised age, `(age - mean_age) / sd_age`.

        Args:
            age: ages in years. One outside the process's range counts as the nearest age inside it.
            degree: the highest degree.

        Returns:
            The polynomials of degree 0 to `degree`, along a new first axis.
        """
        inside = jnp.clip(jnp.asarray(age, float), self.first_age, self.last_age)
        return jnp.stack(hermite((inside - self.mean_age) / self.sd_age, degree))

    def eta_terms(self, eta: ArrayLike) -> Float[Array, "terms ..."]:
        """Hermite polynomials of degree 0 to 3 in a bounded transformation of `eta`, along a new first axis.

        With x = eta / scale, their argument is::

            1.4 x / sqrt(1 + (x / 1.5)^2)

        It is bounded so that the polynomials do not explode beyond the range of the data, and its standard
        deviation is near one.
        """
        x = jnp.asarray(eta) / self.scale
        return jnp.stack(hermite(_STRETCH * x / jnp.sqrt(1 + (x / _BOUND) ** 2), DEGREE))

    def persistent(self, eta: ArrayLike, age: ArrayLike) -> Law:
        """The distribution of the persistent component, given its value in the wave before.

        Args:
            eta: the last wave's values, in an array of any shape.
            age: one age, that of the current wave.

        Returns:
            A distribution for each entry of `eta`, with the methods `quantile`, `cdf` and `density`.
        """
        by_age = self.age_terms(age)
        by_eta = self.eta_terms(eta)
        median = jnp.tensordot(self.median @ by_age, by_eta, 1)
        log_spreads = jnp.tensordot(self.spread @ by_age, by_eta, 1)
        return Law(self.rho * jnp.asarray(eta) + self.scale * median, self.scale * jnp.exp(log_spreads))

    def initial(self, age: ArrayLike) -> Law:
        """The distribution of the persistent component for a household that is first seen at `age`."""
        by_age = self.age_terms(age)
        median = jnp.tensordot(self.initial_median, by_age, 1)
        log_spreads = jnp.tensordot(self.initial_spread, by_age, 1)
        return Law(self.scale * median, self.scale * jnp.exp(log_spreads))

    def transitory(self, age: ArrayLike) -> Law:
        """The distribution of the transitory component at `age`. Its median makes its mean zero."""
        spreads = self.scale * jnp.exp(jnp.tensordot(self.transitory_spread, self.age_terms(age), 1))
        return Law(-jnp.tensordot(MEAN_LOADINGS, spreads, 1), spreads)


def hermite(x: A, degree: int) -> list[A]:
    """The probabilists' Hermite polynomials of `x`, from degree 0 to `degree`, each in the shape of `x`.

    They are scaled to be orthonormal when x is standard normal, so H[0] = 1, H[1] = x and::

        H[n+1] = (x H[n] - sqrt(n) H[n-1]) / sqrt(n + 1)
    """
    terms = [x * 0 + 1, x]
    for n in range(1, degree):
        terms.append((x * terms[n] - math.sqrt(n) * terms[n - 1]) / math.sqrt(n + 1))
    return terms[: degree + 1]
