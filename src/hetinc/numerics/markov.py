"""Finite Markov chains that approximate the AR(1) process z' = rho z + sigma e, with e standard normal.

`lifecycle.Markov` takes these chains as a household's shocks. For a process that is not linear or not normal,
see `lifecycle.chains`.
"""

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
    """A Markov chain with a finite number of states, which may change with age.

    Attributes:
        states: the value of each state. The shape is `(size,)`, or `(ages, size)` if they change with age.
        transitions: the transition matrix, whose entry `[i, j]` is the probability of moving from state i to
            state j, so each row sums to 1. The shape is `(size, size)`. If it changes with age, the shape is
            `(ages - 1, size, size)`, and `transitions[t]` leads from age t to age t + 1.
        initial: the probability of each state at the first age, of shape `(size,)`.
    """

    states: Float[Array, "*ages size"]
    transitions: Float[Array, "*transitions size size"]
    initial: Float[Array, " size"]


def tauchen(size: int, rho: float | Array, sigma: float | Array, *, width: float = 3.0) -> MarkovChain:
    """Approximate a stationary AR(1) process by a Markov chain, with the method of Tauchen (1986).

    The process is z' = rho z + sigma e, with e standard normal. The states z_j are evenly spaced, a step d
    apart. Each takes the probability of the interval around it, with Phi the normal distribution function::

        P[i, j] = Phi((z_j + d/2 - rho z_i) / sigma) - Phi((z_j - d/2 - rho z_i) / sigma)

    The first and the last state also take the tails. With few states and rho near 1 the approximation is
    poor, and `rouwenhorst` is the better choice.

    Args:
        size: the number of states, from 2 to 200.
        rho: the autocorrelation, strictly between -1 and 1.
        sigma: the standard deviation of the innovation.
        width: how far the states reach on each side of zero, in units of the unconditional standard
            deviation of z, which is sigma / sqrt(1 - rho^2).

    Returns:
        A `MarkovChain` with `states` of shape `(size,)` and `transitions` of shape `(size, size)`. Its
        `initial` distribution is the chain's stationary one. All are differentiable in `rho` and `sigma`.

    Example:
        >>> from hetinc.numerics import tauchen
        >>> chain = tauchen(3, 0.8, 0.6, width=1)
        >>> print(chain.states.round(3), chain.transitions[1].round(3))
        [-1.  0.  1.] [0.202 0.595 0.202]
    """
    require_size("The number of states", size, 2, MAX_STATES)
    # States and the edges between them are in units of sigma, so the probabilities do not depend on it.
    standardised = jnp.linspace(-width, width, size) / jnp.sqrt(1 - rho**2)
    edges = (standardised[1:] + standardised[:-1]) / 2
    probability_below_edge = ndtr(edges[None] - rho * standardised[:, None])
    transitions = jnp.diff(probability_below_edge, prepend=0.0, append=1.0)
    return MarkovChain(sigma * standardised, transitions, stationary_distribution(transitions))


def stationary_distribution(transitions: Float[ArrayLike, "size size"]) -> Float[Array, " size"]:
    """The distribution pi that a transition matrix P leaves unchanged. There must be only one.

    It has (I - P') pi = 0 and sums to 1, so (I - P' + 1 1') pi = 1.
    """
    matrix = jnp.asarray(transitions)
    return jnp.linalg.solve(jnp.eye(len(matrix)) - matrix.T + 1, jnp.ones(len(matrix)))


def rouwenhorst(
    size: int, rho: float | Array, sigma: Float[ArrayLike, " transitions"], *, initial_sigma: float | Array
) -> MarkovChain:
    """Approximate an AR(1) process over the life cycle by a Markov chain, with Rouwenhorst's (1995) method.

    The process is z[t + 1] = rho z[t] + sigma[t] e, with e standard normal and a mean of zero. It need not be
    stationary, and rho = 1 gives a random walk. As in Fella, Gallipoli and Pan (2019), the states and the
    transition matrix change with age. With sd[t] the standard deviation of z[t]::

        sd[t + 1]^2 = rho^2 sd[t]^2 + sigma[t]^2
        states[t]   = sd[t] * sqrt(size - 1) * linspace(-1, 1, size)
        p[t]        = (1 + rho * sd[t] / sd[t + 1]) / 2

    The transition matrix from age t is Rouwenhorst's, with both of its parameters equal to p[t]. The chain
    has exactly the process's variances, autocovariances and conditional means at every age.

    Args:
        size: the number of states, from 2 to 200.
        rho: the autoregressive coefficient.
        sigma: the standard deviations of the innovations, of shape `(ages - 1,)`. Entry t is that of the
            innovation between ages t and t + 1.
        initial_sigma: the standard deviation of z at the first age. It must be positive.

    Returns:
        A `MarkovChain` with `states` of shape `(ages, size)` and `transitions` of shape
        `(ages - 1, size, size)`. Its `initial` distribution is binomial.

    Example:
        A random walk over two ages, whose standard deviation grows from 0.3 to 0.5:

        >>> import jax.numpy as jnp
        >>> from hetinc.numerics import rouwenhorst
        >>> chain = rouwenhorst(2, 1.0, jnp.array([0.4]), initial_sigma=0.3)
        >>> print(chain.states[1].round(3), chain.transitions[0, 0].round(3))
        [-0.5  0.5] [0.8 0.2]
    """
    require_size("The number of states", size, 2, MAX_STATES)

    def next_variance(variance: Array, innovation_sd: Array) -> tuple[Array, Array]:
        variance = rho**2 * variance + innovation_sd**2
        return variance, variance

    first_variance = jnp.asarray(initial_sigma, float) ** 2
    _, later_variances = jax.lax.scan(
        next_variance, first_variance, jnp.asarray(sigma), unroll=on_accelerator()
    )
    sd = jnp.sqrt(jnp.append(first_variance, later_variances))
    stay_probabilities = (1 + rho * sd[:-1] / sd[1:]) / 2
    states = sd[:, None] * math.sqrt(size - 1) * np.linspace(-1, 1, size)[None]
    binomial = jnp.array([math.comb(size - 1, k) / 2 ** (size - 1) for k in range(size)])
    transitions = jax.vmap(lambda stay: _rouwenhorst_matrix(size, stay))(stay_probabilities)
    return MarkovChain(states, transitions, binomial)


def _rouwenhorst_matrix(size: int, stay_probability: Array) -> Float[Array, "size size"]:
    """Build Rouwenhorst's transition matrix, as that of a sum of independent two-state chains.

    Think of `size - 1` switches, of which i are on in state i. Each keeps its position with
    `stay_probability`. Row i is then the distribution of the number that are on next period, and it is built
    by adding one switch at a time.
    """

    def add_switch(distribution: Array, switch: Array) -> tuple[Array, None]:
        is_on_now = switch < jnp.arange(size)
        on_next = jnp.where(is_on_now, stay_probability, 1 - stay_probability)[:, None]
        return (1 - on_next) * distribution + on_next * jnp.roll(distribution, 1, axis=1), None

    none_on = jnp.zeros((size, size)).at[:, 0].set(1)
    transitions, _ = jax.lax.scan(add_switch, none_on, jnp.arange(size - 1), unroll=on_accelerator())
    return transitions
