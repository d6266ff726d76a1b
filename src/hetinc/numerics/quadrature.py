"""Quadrature rules, which replace an expectation by a weighted sum over a few nodes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hetinc.numerics.sizes import require_size

MAX_NODES = 200


class Quadrature(NamedTuple):
    """A discrete distribution that approximates that of a random variable X.

    The expectation E f(X) is approximately `weights @ f(nodes)`.

    Attributes:
        nodes: the values that X takes, of shape `(size,)`. A joint rule for several variables has a row for
            each variable, and so the shape `(variables, size)`.
        weights: the probability of each node, of shape `(size,)`. They sum to 1.
    """

    nodes: Float[Array, "*variables size"]
    weights: Float[Array, " size"]


def gauss_hermite(size: int) -> Quadrature:
    """Compute the Gauss-Hermite quadrature rule for a standard normal variable.

    The rule gives the exact expectation of any polynomial of degree below `2 * size`. It is already scaled
    for N(0, 1), so no factor of sqrt(2) or sqrt(pi) is needed. For a normal variable with mean `mu` and
    standard deviation `sigma`, use the nodes `mu + sigma * nodes` with the same weights.

    Args:
        size: the number of nodes, from 1 to 200.

    Returns:
        A `Quadrature` with increasing nodes, and weights that sum to 1.

    Example:
        The mean of a lognormal variable, which is exp(0.5^2 / 2):

        >>> import jax.numpy as jnp
        >>> from hetinc.numerics import gauss_hermite
        >>> nodes, weights = gauss_hermite(7)
        >>> print(f"{weights @ jnp.exp(0.5 * nodes):.4f}")
        1.1331
    """
    require_size("The number of quadrature nodes", size, 1, MAX_NODES)
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    return Quadrature(jnp.asarray(nodes), jnp.asarray(weights / weights.sum()))


def product_rule(*rules: Quadrature) -> Quadrature:
    """Combine the quadrature rules of independent variables into their joint (tensor product) rule.

    Every combination of the variables' nodes is a joint node, whose weight is the product of their weights.

    Args:
        *rules: one `Quadrature` for each variable, with nodes of shape `(size,)`.

    Returns:
        A `Quadrature` whose `nodes` have a row for each variable and a column for each combination. The last
        variable changes fastest along the columns.

    Example:
        E[x^2 y^4] is 3 for independent standard normal variables:

        >>> from hetinc.numerics import gauss_hermite, product_rule
        >>> (x, y), weights = product_rule(gauss_hermite(2), gauss_hermite(3))
        >>> print(x.shape, f"{weights @ (x**2 * y**4):.1f}")
        (6,) 3.0
    """
    nodes = jnp.stack(jnp.meshgrid(*(rule.nodes for rule in rules), indexing="ij"))
    marginal_weights = jnp.stack(jnp.meshgrid(*(rule.weights for rule in rules), indexing="ij"))
    joint_weights = marginal_weights.prod(0)
    return Quadrature(nodes.reshape(len(rules), -1), joint_weights.ravel())
