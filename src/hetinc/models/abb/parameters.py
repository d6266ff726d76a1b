"""The parameters, and the three conditional distributions that they give."""

import math
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hetinc.models.abb.quantiles import MEAN_LOADINGS, Law

A = TypeVar("A", Array, np.ndarray)
DEGREE, AGE_DEGREE, PROFILE_DEGREE = 3, 2, 4
_BOUND, _STRETCH = 1.5, 1.4  # see `eta_terms`


def _spreads(levels: list[float], *shape: int) -> np.ndarray:
    """Coefficients that give these spreads at every state and age."""
    coefficients = np.zeros((len(levels), math.prod(shape)))
    coefficients[:, 0] = np.log(levels)
    return coefficients.reshape(-1, *shape)


def _skewed_spreads() -> np.ndarray:
    """The poor have more room to rise, and the rich to fall."""
    coefficients = _spreads([0.35, 0.17, 0.12, 0.16, 0.3], DEGREE + 1, AGE_DEGREE + 1)
    coefficients[:, 1, 0] = [0.35, 0.3, 0.0, -0.35, -0.4]
    return coefficients


class Parameters(eqx.Module):
    """Log income is `profile` + zeta + eta + eps. The default is a stylised biennial process with no zeta.

    Coefficients multiply Hermite polynomials: in eta up to the cubic (`eta_terms`), and in standardised age
    up to the quadratic. Medians and spreads (see `Law`) are in units of `scale`, and spreads in logs.

    Attributes:
        rho, median, spread: eta given the last wave's eta. Its median is `rho * eta` plus the polynomial.
        initial_median, initial_spread: eta in a household's first wave.
        transitory_spread: eps, whose mean is zero.
        profile: mean log income, in Hermite polynomials of standardised age.
        scale: the unit of eta and eps. A fit sets it near the standard deviation of their sum.
        mean_age, sd_age: what standardises age.
        first_age, last_age, period: the ages that the process covers, and the years from wave to wave.
        sd_fixed: the standard deviation of zeta, the household's fixed effect, in log points. Zeta is normal
            with a mean of zero, and independent of eta and eps.
    """

    rho: Float[ArrayLike, ""] = 0.95
    median: Float[ArrayLike, "4 3"] = eqx.field(
        default_factory=lambda: np.zeros((DEGREE + 1, AGE_DEGREE + 1))
    )
    spread: Float[ArrayLike, "5 4 3"] = eqx.field(default_factory=_skewed_spreads)
    initial_median: Float[ArrayLike, "3"] = eqx.field(default_factory=lambda: np.zeros(3))
    initial_spread: Float[ArrayLike, "5 3"] = eqx.field(
        default_factory=lambda: _spreads([0.5, 0.5, 0.5, 0.5, 0.5], 3)
    )
    transitory_spread: Float[ArrayLike, "5 3"] = eqx.field(
        default_factory=lambda: _spreads([0.4, 0.13, 0.1, 0.12, 0.25], 3)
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
        """The age in each wave of a life."""
        return np.arange(self.first_age, self.last_age + 1, self.period)

    def mean_log_income(self, age: ArrayLike) -> Array:
        return jnp.tensordot(jnp.asarray(self.profile), self.age_terms(age, PROFILE_DEGREE), 1)

    def age_terms(self, age: ArrayLike, degree: int = AGE_DEGREE) -> Float[Array, "terms ..."]:
        """Ages outside the process's range count as the nearest inside it."""
        inside = jnp.clip(jnp.asarray(age, float), self.first_age, self.last_age)
        return jnp.stack(hermite((inside - self.mean_age) / self.sd_age, degree))

    def eta_terms(self, eta: ArrayLike) -> Float[Array, "terms ..."]:
        """Their argument is bounded, or they would explode beyond the data, and has a deviation near one."""
        x = jnp.asarray(eta) / self.scale
        return jnp.stack(hermite(_STRETCH * x / jnp.sqrt(1 + (x / _BOUND) ** 2), DEGREE))

    def persistent(self, eta: ArrayLike, age: ArrayLike) -> Law:
        """The law of eta at one `age`, given each `eta` of a wave before."""
        by_age, by_eta = self.age_terms(age), self.eta_terms(eta)
        median, spread = (jnp.tensordot(c @ by_age, by_eta, 1) for c in (self.median, self.spread))
        return Law(self.rho * jnp.asarray(eta) + self.scale * median, self.scale * jnp.exp(spread))

    def initial(self, age: ArrayLike) -> Law:
        by_age = self.age_terms(age)
        median, spread = (jnp.tensordot(c, by_age, 1) for c in (self.initial_median, self.initial_spread))
        return Law(self.scale * median, self.scale * jnp.exp(spread))

    def transitory(self, age: ArrayLike) -> Law:
        spreads = self.scale * jnp.exp(jnp.tensordot(self.transitory_spread, self.age_terms(age), 1))
        return Law(-jnp.tensordot(MEAN_LOADINGS, spreads, 1), spreads)


def hermite(x: A, degree: int) -> list[A]:
    """The probabilists' polynomials, scaled to have variance one under a standard normal."""
    terms = [x * 0 + 1, x]
    for n in range(1, degree):
        terms.append((x * terms[n] - math.sqrt(n) * terms[n - 1]) / math.sqrt(n + 1))
    return terms[: degree + 1]
