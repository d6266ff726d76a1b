"""The parameters and the building blocks of the earnings process.

The process is equations (2) to (8) of Guvenen, Karahan, Ozkan and Song (2021), written out in `Parameters`.
Its three uses share the functions here: `model` simulates it, `expectations` integrates over it, and `chain`
discretises it. Throughout this package, `p` is a `Parameters` and `t` is (age - 24) / 10.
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
DOLLARS = 1_000.0  # in one unit of the process, whose earnings are in thousands
NU_A_WITHOUT_NONEMPLOYMENT = -60.0  # log odds so low that no spell ever occurs
_MAX_LOG_ODDS_SHIFT = 30.0  # a larger shift would round a probability to one


class Parameters(eqx.Module):
    """The parameters of the earnings process of Guvenen, Karahan, Ozkan and Song (2021).

    From age 25, with t = (age - 24) / 10, a person's yearly earnings in thousands of dollars are::

        Y = (1 - nu) exp(g0 + g1 t + g2 t^2 + alpha + beta t + z + eps)
        z = rho z[-1] + eta

    The level alpha and the growth rate beta are jointly normal, and are drawn once for each person. The
    persistent component z is an AR(1). Its innovation eta and the transitory shock eps are each a mixture of
    two normal distributions, with an overall mean of zero. The share of the year spent without work, nu, is
    zero unless a nonemployment spell occurs::

        P(spell) = logistic(nu_a + nu_b t + nu_c z + nu_d z t)
        nu = min(1, an exponential draw with mean 1 / lam),  in a spell

    The defaults are the paper's benchmark, column (6) of its Tables IV and D.3.

    Attributes:
        rho: the yearly autoregressive coefficient of the persistent component z.
        p_z: the probability that the persistent shock eta comes from its first normal component.
        mu_eta1: the mean of that component. The second has the mean -p_z mu_eta1 / (1 - p_z).
        sd_eta1, sd_eta2: the standard deviations of the first and second components of eta.
        sd_z0: the standard deviation of z at age 24, before the first shock.
        p_eps: the probability that the transitory shock eps comes from its first normal component.
        mu_eps1: the mean of that component. The second has the mean -p_eps mu_eps1 / (1 - p_eps).
        sd_eps1, sd_eps2: the standard deviations of the first and second components of eps.
        sd_alpha: the standard deviation of the individual level of log earnings, alpha.
        sd_beta: the standard deviation of the individual growth rate beta, which is per decade.
        corr_alpha_beta: the correlation of alpha and beta.
        g0, g1, g2: the common profile of log earnings in thousands, a quadratic in t = (age - 24) / 10.
        nu_a, nu_b, nu_c, nu_d: a nonemployment spell has the log odds nu_a + nu_b t + nu_c z + nu_d z t.
        lam: the rate at which a spell ends. A spell takes the whole year with probability exp(-lam).
        pz_b, pz_c, pz_d: add pz_b t + pz_c z + pz_d z t, with last year's t and z, to the log odds of p_z.
        ages: the number of years of working life, from age 25.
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
    """A mixture of two normal distributions whose overall mean is zero.

    Attributes:
        probability: the probability of the first component.
        mean1, sd1: the first component's mean and standard deviation.
        sd2: the second component's standard deviation. Its mean, `mean2`, follows from the others.
    """

    probability: Scalar
    mean1: Scalar
    sd1: Scalar
    sd2: Scalar

    @property
    def mean2(self) -> Array:
        """The mean of the second component that makes the mixture's mean zero."""
        return -self.probability * self.mean1 / jnp.where(self.probability < 1, 1 - self.probability, 1.0)

    @property
    def variance(self) -> Array:
        """The mixture's variance: the components' second moments, weighted by their probabilities."""
        second_moment1 = self.mean1**2 + self.sd1**2
        second_moment2 = self.mean2**2 + self.sd2**2
        return self.probability * second_moment1 + (1 - self.probability) * second_moment2

    def value(self, is_first: ArrayLike, normal: ArrayLike) -> Array:
        """The shock, given whether it comes from the first component, and a standard `normal` draw."""
        return jnp.where(is_first, self.mean1 + self.sd1 * normal, self.mean2 + self.sd2 * normal)

    def quadrature(self, rule1: Quadrature, rule2: Quadrature) -> Quadrature:
        """Nodes and probabilities for the mixture, from a standard normal rule for each component."""
        nodes = [self.value(True, rule1.nodes), self.value(False, rule2.nodes)]
        probabilities = [self.probability * rule1.weights, (1 - self.probability) * rule2.weights]
        return Quadrature(jnp.concatenate(nodes), jnp.concatenate(probabilities))

    def characteristic_function(self, frequency: ArrayLike) -> Array:
        """E exp(i w x) at each frequency w. For one normal component it is exp(i w mean - (w sd)^2 / 2)."""
        first = jnp.exp(1j * self.mean1 * frequency - (self.sd1 * frequency) ** 2 / 2)
        second = jnp.exp(1j * self.mean2 * frequency - (self.sd2 * frequency) ** 2 / 2)
        return self.probability * first + (1 - self.probability) * second


def normalised_age(age_index: ArrayLike) -> Array:
    """The paper's normalised age t = (age - 24) / 10, from `age_index` = age - 25."""
    return (jnp.asarray(age_index) + 1) / 10


def mean_profile(p: Parameters, t: Array) -> Array:
    """The age profile of log earnings in thousands that everyone shares: g0 + g1 t + g2 t^2."""
    return p.g0 + p.g1 * t + p.g2 * t**2


def level_and_slope(p: Parameters, normal1: Array, normal2: Array) -> tuple[Array, Array]:
    """A person's level alpha and growth rate beta, made from two independent standard normal draws."""
    # The floor keeps the square root's derivative finite at a correlation of 1 or -1.
    independent_loading = jnp.sqrt(jnp.maximum(1 - p.corr_alpha_beta**2, 1e-12))
    alpha = p.sd_alpha * normal1
    beta = p.sd_beta * (p.corr_alpha_beta * normal1 + independent_loading * normal2)
    return alpha, beta


def persistent_shock(p: Parameters, t: ArrayLike = 0.0, z: ArrayLike = 0.0) -> Mixture:
    """The distribution of the persistent shock eta, given last year's `t` and `z`.

    Its first component has the log odds logit(p_z) + pz_b t + pz_c z + pz_d z t. Of the presets, only
    `model4` has the last three terms, so elsewhere `t` and `z` do not matter.
    """
    shift = jnp.clip(p.pz_b * t + p.pz_c * z + p.pz_d * z * t, -_MAX_LOG_ODDS_SHIFT, _MAX_LOG_ODDS_SHIFT)
    # Without a logit, so that p_z = 1 stays finite.
    first_weight = p.p_z * jnp.exp(shift)
    probability = first_weight / (first_weight + (1 - p.p_z))
    return Mixture(probability, p.mu_eta1, p.sd_eta1, p.sd_eta2)


def transitory_shock(p: Parameters) -> Mixture:
    """The distribution of the transitory shock eps."""
    return Mixture(p.p_eps, p.mu_eps1, p.sd_eps1, p.sd_eps2)


def spell_probability(p: Parameters, t: Array, z: Array) -> Float[Array, "..."]:
    """The probability of a nonemployment spell, given this year's `t` and persistent component `z`."""
    return jax.nn.sigmoid(p.nu_a + p.nu_b * t + p.nu_c * z + p.nu_d * z * t)


def check_parameters(p: Parameters) -> None:
    """Raise an `InputError` if a parameter is outside its range, or a shock cannot have a mean of zero."""
    ranges = {name: (0.0, np.inf) for name in vars(p) if name.startswith("sd_") or name == "lam"}
    ranges |= {"p_z": (0.0, 1.0), "p_eps": (0.0, 1.0), "corr_alpha_beta": (-1.0, 1.0)}
    for name, (lower, upper) in ranges.items():
        if not lower <= getattr(p, name) <= upper:
            raise InputError(f"{name} = {getattr(p, name):g} is outside its range, {lower:g} to {upper:g}.")
    for probability, mean in (("p_z", "mu_eta1"), ("p_eps", "mu_eps1")):
        if getattr(p, probability) == 1 and getattr(p, mean) != 0:
            raise InputError(f"Shocks have a mean of zero, so with {probability} = 1, {mean} must be 0.")
