"""The process as a Markov chain."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hetinc.lifecycle.chains import STATES, IncomeChain, normal_nodes, persistent_chain
from hetinc.models.gkos.process import (
    DOLLARS,
    FIRST_AGE,
    Parameters,
    decades,
    level_and_slope,
    mean_profile,
    persistent_shock,
    spell_chance,
    transitory_shock,
)
from hetinc.numerics import Quadrature, gauss_hermite, product_rule


def solve(parameters: Parameters, *, states: int = STATES) -> IncomeChain:
    """Earnings in dollars as a chain with 15 types, `states` values of z, and 12 transitory draws.

    Eight draws are of eps, three are spells of part of a year, and the last is a year without work.
    """
    p, t, normal = parameters, decades(np.arange(parameters.ages)), normal_nodes()

    def following(age: Array | int, z: Array) -> Quadrature:
        shock = persistent_shock(p, decades(age - 1), z).nodes(normal, normal)
        return Quadrature(p.rho * z + shock.nodes, shock.weights)

    # Age 24 has a state and no earnings.
    before = Quadrature(p.sd_z0 * normal.nodes, normal.weights)
    z = persistent_chain(before, lambda age, z: following(age - 1, z), p.ages + 1, states)
    types = product_rule(gauss_hermite(5), gauss_hermite(3))
    alpha, beta = level_and_slope(p, *types.nodes)
    fixed = (np.log(DOLLARS) + mean_profile(p, t))[:, None] + alpha[None] + jnp.outer(t, beta)

    eps = transitory_shock(p).nodes(gauss_hermite(5), gauss_hermite(3))
    depth, weights = np.polynomial.laguerre.laggauss(3)  # of -log(1 - nu)
    part_year = weights * jnp.exp(p.lam * np.exp(-depth))
    in_spell = jnp.append(-jnp.expm1(-p.lam) * part_year / part_year.sum(), jnp.exp(-p.lam))
    at_work = jnp.exp(eps.nodes)
    factors = jnp.concatenate([at_work, eps.weights @ at_work * np.exp(-depth), jnp.zeros(1)])
    spell = spell_chance(p, t[:, None], z.states[1:])[..., None]
    chances = jnp.concatenate([(1 - spell) * eps.weights[None, None], spell * in_spell[None, None]], axis=-1)
    return IncomeChain(
        fixed,
        types.weights,
        z.states[1:],
        z.transitions[1:],
        z.initial @ z.transitions[0],
        jnp.tile(factors, (p.ages, 1)),
        chances,
        FIRST_AGE,
    )
