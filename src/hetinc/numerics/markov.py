"""Finite Markov chains for z' = rho z + sigma * normal."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float

from hetinc.numerics.sizes import require_size
from hetinc.runtime.devices import on_accelerator

MAX_STATES = 200


class MarkovChain(NamedTuple):
    """`transitions[..., i, j]` is the chance of moving from state i to j; `initial` is where it starts."""

    states: Float[Array, "*ages size"]
    transitions: Float[Array, "*moves size size"]
    initial: Float[Array, " size"]


def tauchen(size: int, rho: float | Array, sigma: float | Array, *, width: float = 3.0) -> MarkovChain:
    """Tauchen's chain over `width` deviations each side, from its stationary law. Needs -1 < rho < 1."""
    require_size("The number of states", size, 2, MAX_STATES)
    standard = jnp.linspace(-width, width, size) / jnp.sqrt(1 - rho**2)
    edges = (standard[1:] + standard[:-1]) / 2
    transitions = jnp.diff(ndtr(edges[None] - rho * standard[:, None]), prepend=0.0, append=1.0)
    initial = jnp.linalg.solve(jnp.eye(size) - transitions.T + 1, jnp.ones(size))
    return MarkovChain(sigma * standard, transitions, initial)


def rouwenhorst(
    size: int, rho: float | Array, sigma: Float[ArrayLike, " moves"], *, initial_sigma: float | Array
) -> MarkovChain:
    """Rouwenhorst's chain, with states that spread with age. Any rho will do, a unit root too.

    z has deviation `initial_sigma` > 0 at the first age, and `sigma[t]` is that of the shock between
    ages t and t + 1. Variances, autocovariances and conditional means are exact at every age.
    """
    require_size("The number of states", size, 2, MAX_STATES)

    def grow(variance: Array, shock: Array) -> tuple[Array, Array]:
        variance = rho**2 * variance + shock**2
        return variance, variance

    first = jnp.asarray(initial_sigma, float) ** 2
    deviation = jnp.sqrt(
        jnp.append(first, jax.lax.scan(grow, first, jnp.asarray(sigma), unroll=on_accelerator())[1])
    )
    stay = (1 + rho * deviation[:-1] / deviation[1:]) / 2
    states = deviation[:, None] * math.sqrt(size - 1) * np.linspace(-1, 1, size)[None]
    initial = jnp.array([math.comb(size - 1, k) / 2 ** (size - 1) for k in range(size)])
    return MarkovChain(states, jax.vmap(lambda p: _count_of_switches(size, p))(stay), initial)


def _count_of_switches(size: int, stay: Array) -> Array:
    """State i has i of `size - 1` switches on, and each keeps its position with probability `stay`."""

    def add_switch(law: Array, switch: Array) -> tuple[Array, None]:
        on = jnp.where(switch < jnp.arange(size), stay, 1 - stay)[:, None]
        return (1 - on) * law + on * jnp.roll(law, 1, axis=1), None

    return jax.lax.scan(
        add_switch, jnp.zeros((size, size)).at[:, 0].set(1), jnp.arange(size - 1), unroll=on_accelerator()
    )[0]
