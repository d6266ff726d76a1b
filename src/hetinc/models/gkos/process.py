"""Earnings in thousands of dollars from age 25, with t = (age - 24) / 10: the paper's equations (2) to (8).

    Y = (1 - nu) exp(g0 + g1 t + g2 t^2 + alpha + beta t + z + eps),    z = rho z[-1] + eta

eta and eps are mixtures of two normals. nu is the share of the year without work.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hetinc.errors import InputError
from hetinc.numerics import Quadrature

Scalar = float | Array
FIRST_AGE = 25
DOLLARS = 1_000.0
_MOST_SHIFT = 30.0  # in log odds, beyond which a chance rounds to one
NEVER = -60.0  # the nu_a of a process without nonemployment


class Parameters(eqx.Module):
    """The defaults are the benchmark, column (6) of Tables IV and D.3.

    Attributes:
        rho: the persistence of z.
        p_z, mu_eta1, sd_eta1, sd_eta2: eta is N(mu_eta1, sd_eta1^2) with probability p_z. Otherwise it has
            the deviation sd_eta2, and the mean that makes its own zero.
        sd_z0: the deviation of z at age 24, before the first shock.
        p_eps, mu_eps1, sd_eps1, sd_eps2: the same four for the transitory shock eps.
        sd_alpha, sd_beta, corr_alpha_beta: each person's own level, and own growth for each decade.
        g0, g1, g2: the common profile of log earnings in thousands, a quadratic in t = (age - 24) / 10.
        nu_a, nu_b, nu_c, nu_d: a spell without work has the log odds a + b t + c z + d z t.
        lam: a spell lasts an exponential time of mean 1 / lam years, and ends with the year at the latest.
        pz_b, pz_c, pz_d: add b t + c z + d z t, of the year before, to the log odds of p_z.
        ages: the length of working life.
    """

    rho: Scalar = 0.959
    p_z: Scalar = 0.407
    mu_eta1: Scalar = -0.085
    sd_eta1: Scalar = 0.364
    sd_eta2: Scalar = 0.069
    sd_z0: Scalar = 0.714
    p_eps: Scalar = 0.13
    mu_eps1: Scalar = 0.271
    sd_eps1: Scalar = 0.285
    sd_eps2: Scalar = 0.037
    sd_alpha: Scalar = 0.3
    sd_beta: Scalar = 0.196
    corr_alpha_beta: Scalar = 0.768
    g0: Scalar = 2.581
    g1: Scalar = 0.812
    g2: Scalar = -0.185
    nu_a: Scalar = -3.353
    nu_b: Scalar = -0.859
    nu_c: Scalar = -5.034
    nu_d: Scalar = -2.895
    lam: Scalar = 0.0001
    pz_b: Scalar = 0.0
    pz_c: Scalar = 0.0
    pz_d: Scalar = 0.0
    ages: int = eqx.field(default=36, static=True)


class Mixture(NamedTuple):
    """Two normals with a mean of zero between them. The first has the probability `chance`."""

    chance: Scalar
    mean: Scalar
    first: Scalar
    second: Scalar

    @property
    def other_mean(self) -> Array:
        return -self.chance * self.mean / jnp.where(self.chance < 1, 1 - self.chance, 1.0)

    @property
    def variance(self) -> Array:
        first, second = self.mean**2 + self.first**2, self.other_mean**2 + self.second**2
        return self.chance * first + (1 - self.chance) * second

    def value(self, is_first: ArrayLike, normal: ArrayLike) -> Array:
        return jnp.where(is_first, self.mean + self.first * normal, self.other_mean + self.second * normal)

    def nodes(self, first: Quadrature, second: Quadrature) -> Quadrature:
        """Outcomes and their chances, from a rule for a standard normal in each part."""
        values = self.value(True, first.nodes), self.value(False, second.nodes)
        chances = self.chance * first.weights, (1 - self.chance) * second.weights
        return Quadrature(jnp.concatenate(values), jnp.concatenate(chances))

    def characteristic(self, frequency: ArrayLike) -> Array:
        """E exp(i frequency x)."""
        first = jnp.exp(1j * self.mean * frequency - (self.first * frequency) ** 2 / 2)
        second = jnp.exp(1j * self.other_mean * frequency - (self.second * frequency) ** 2 / 2)
        return self.chance * first + (1 - self.chance) * second


def decades(year: ArrayLike) -> Array:
    """The paper's t, for years of work counted from zero."""
    return (jnp.asarray(year) + 1) / 10


def mean_profile(p: Parameters, t: Array) -> Array:
    return p.g0 + p.g1 * t + p.g2 * t**2


def level_and_slope(p: Parameters, first: Array, second: Array) -> tuple[Array, Array]:
    """alpha and beta, from two independent standard normals."""
    own = jnp.sqrt(jnp.maximum(1 - p.corr_alpha_beta**2, 1e-12))
    return p.sd_alpha * first, p.sd_beta * (p.corr_alpha_beta * first + own * second)


def persistent_shock(p: Parameters, t: ArrayLike = 0.0, z: ArrayLike = 0.0) -> Mixture:
    """The law of eta, given t and z of the year before."""
    odds = p.p_z * jnp.exp(jnp.clip(p.pz_b * t + p.pz_c * z + p.pz_d * z * t, -_MOST_SHIFT, _MOST_SHIFT))
    return Mixture(odds / (odds + (1 - p.p_z)), p.mu_eta1, p.sd_eta1, p.sd_eta2)


def transitory_shock(p: Parameters) -> Mixture:
    return Mixture(p.p_eps, p.mu_eps1, p.sd_eps1, p.sd_eps2)


def spell_chance(p: Parameters, t: Array, z: Array) -> Float[Array, "..."]:
    return jax.nn.sigmoid(p.nu_a + p.nu_b * t + p.nu_c * z + p.nu_d * z * t)


def check(p: Parameters) -> None:
    """Refuse values that describe no process."""
    ranges = {name: (0.0, np.inf) for name in vars(p) if name.startswith("sd_") or name == "lam"}
    ranges |= {"p_z": (0.0, 1.0), "p_eps": (0.0, 1.0), "corr_alpha_beta": (-1.0, 1.0)}
    for name, (lower, upper) in ranges.items():
        if not lower <= getattr(p, name) <= upper:
            raise InputError(f"{name} = {getattr(p, name):g} is outside its range, {lower:g} to {upper:g}.")
    for chance, mean in (("p_z", "mu_eta1"), ("p_eps", "mu_eps1")):
        if getattr(p, chance) == 1 and getattr(p, mean) != 0:
            raise InputError(f"Shocks have a mean of zero, so with {chance} = 1, {mean} must be 0.")
