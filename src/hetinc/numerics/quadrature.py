"""Nodes and weights for expectations."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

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


def product_rule(*rules: Quadrature) -> Quadrature:
    """The joint rule for independent variables, with a row of `nodes` for each."""
    nodes = jnp.stack(jnp.meshgrid(*(rule.nodes for rule in rules), indexing="ij"))
    weights = jnp.stack(jnp.meshgrid(*(rule.weights for rule in rules), indexing="ij")).prod(0)
    return Quadrature(nodes.reshape(len(rules), -1), weights.ravel())
