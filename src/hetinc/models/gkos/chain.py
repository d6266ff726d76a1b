"""Discretise the process as a Markov chain, which a household's consumption problem can take as income.

With t = (age - 24) / 10, earnings in thousands of dollars are::

    Y = (1 - nu) exp(g(t) + alpha + beta t + z + eps)
    z = rho z[-1] + eta

g is the common age profile, and alpha and beta are a person's own level and growth rate. The shocks eta and
eps are each a mixture of two normals. The share of the year without work, nu, is zero unless a nonemployment
spell occurs. In a spell, it is an exponential draw with the rate `lam`, capped at one.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hetinc.lifecycle.chains import STATES, IncomeChain, normal_nodes, persistent_chain
from hetinc.models.gkos.process import (
    DOLLARS,
    FIRST_AGE,
    Parameters,
    level_and_slope,
    mean_profile,
    normalised_age,
    persistent_shock,
    spell_probability,
    transitory_shock,
)
from hetinc.numerics import Quadrature, gauss_hermite, product_rule


def solve(parameters: Parameters, *, states: int = STATES) -> IncomeChain:
    """Approximate the earnings process by an age-dependent Markov chain, in dollars.

    The individual level and growth rate, alpha and beta, become 15 permanent types by Gauss-Hermite
    quadrature. The persistent component z gets a grid and a transition matrix at each age. The transitory
    shock eps and nonemployment together become 12 outcomes, whose probabilities depend on age and z: eight
    values of eps for a full year of work, three spells that last part of the year, and a year without work.
    The function is pure, so `jax.jit` and `jax.grad` apply to it.

    Args:
        parameters: the process, such as `published("model6")`.
        states: the number of grid points for z at each age.

    Returns:
        A chain from age 25, whose `income` has the shape (ages, 15, states, 12).
    """
    p = parameters
    t = normalised_age(np.arange(p.ages))
    normal = normal_nodes()

    def next_z(years_since_24: Array, z: Array) -> Quadrature:
        """The distribution of z at age 24 + `years_since_24`, given its value in the year before."""
        last_age_index = years_since_24 - 2
        eta = persistent_shock(p, normalised_age(last_age_index), z).quadrature(normal, normal)
        return Quadrature(p.rho * z + eta.nodes, eta.weights)

    # The chain for z starts at age 24, which has no earnings and is dropped below.
    z_at_24 = Quadrature(p.sd_z0 * normal.nodes, normal.weights)
    z_chain = persistent_chain(z_at_24, next_z, p.ages + 1, states)
    z = z_chain.states[1:]

    types = product_rule(gauss_hermite(5), gauss_hermite(3))
    alpha, beta = level_and_slope(p, *types.nodes)
    log_profiles = (np.log(DOLLARS) + mean_profile(p, t))[:, None] + alpha[None] + jnp.outer(t, beta)

    factors, probabilities = transitory_outcomes(p, t, z)
    return IncomeChain(
        fixed=log_profiles,
        type_chances=types.weights,
        states=z,
        transitions=z_chain.transitions[1:],
        initial=z_chain.initial @ z_chain.transitions[0],
        transitory=jnp.tile(factors, (p.ages, 1)),
        draw_chances=probabilities,
        first_age=FIRST_AGE,
    )


def transitory_outcomes(
    p: Parameters, t: Float[Array, " ages"], z: Float[Array, "ages states"]
) -> tuple[Float[Array, " draws"], Float[Array, "ages states draws"]]:
    """The 12 values of the factor (1 - nu) exp(eps), and their probabilities at each age and value of z."""
    eps = transitory_shock(p).quadrature(gauss_hermite(5), gauss_hermite(3))
    full_year_factors = jnp.exp(eps.nodes)

    # In a spell shorter than the year, the log loss x = -log(1 - nu) has a density proportional to
    # exp(-x) exp(lam exp(-x)), which suits Gauss-Laguerre quadrature. There, exp(eps) is set to its mean.
    log_loss, laguerre_weights = np.polynomial.laguerre.laggauss(3)
    part_year_factors = eps.weights @ full_year_factors * np.exp(-log_loss)
    part_year_weights = laguerre_weights * jnp.exp(p.lam * np.exp(-log_loss))
    part_year_probabilities = -jnp.expm1(-p.lam) * part_year_weights / part_year_weights.sum()
    given_spell = jnp.append(part_year_probabilities, jnp.exp(-p.lam))

    factors = jnp.concatenate([full_year_factors, part_year_factors, jnp.zeros(1)])
    p_spell = spell_probability(p, t[:, None], z)[..., None]
    without_spell = (1 - p_spell) * eps.weights[None, None]
    with_spell = p_spell * given_spell[None, None]
    return factors, jnp.concatenate([without_spell, with_spell], axis=-1)
