"""Nodes and weights for expectations."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, ScalarLike
from scipy.special import ndtri

from hetinc.numerics.sizes import require_size

MAX_NODES = 200


class Quadrature(NamedTuple):
    """E f(X) is about `weights @ f(nodes)`."""

    nodes: Float[Array, "*variables size"]
    weights: Float[Array, " size"]


def gauss_hermite(size: int) -> Quadrature:
    """For a standard normal variable: exact for polynomials of degree below `2 * size`."""
    require_size("The number of quadrature nodes", size, 1, MAX_NODES)
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    return Quadrature(jnp.asarray(nodes), jnp.asarray(weights / weights.sum()))


def equiprobable_lognormal(size: int, sigma: ScalarLike) -> Quadrature:
    """For a variable of mean 1 whose log has deviation `sigma`: its means in bins of equal probability."""
    require_size("The number of quadrature nodes", size, 1, MAX_NODES)
    below = ndtr(ndtri(np.arange(1, size) / size) - jnp.asarray(sigma))
    return Quadrature(size * jnp.diff(below, prepend=0.0, append=1.0), jnp.full(size, 1 / size))


def product_rule(*rules: Quadrature) -> Quadrature:
    """The joint rule for independent variables, with a row of `nodes` for each."""
    nodes = jnp.stack(jnp.meshgrid(*(rule.nodes for rule in rules), indexing="ij"))
    weights = jnp.stack(jnp.meshgrid(*(rule.weights for rule in rules), indexing="ij")).prod(0)
    return Quadrature(nodes.reshape(len(rules), -1), weights.ravel())
