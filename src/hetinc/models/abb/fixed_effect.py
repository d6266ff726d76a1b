"""The likelihood when log income has a normal household fixed effect, zeta.

Zeta is integrated out by quadrature, with one run of the filter in `filtering.py` for each node::

    likelihood = sum over n of weight[n] * likelihood(incomes | zeta = sd_fixed * node[n])

All households share the nodes. So this is the likelihood of a finite mixture of types, and is a proper
density however few nodes there are.

The grid holds zeta plus the persistent component eta, so that zeta shifts the distributions and never moves
an income across the cells. On a grid of eta alone, the likelihood would oscillate in zeta, and the
oscillations would be mistaken for information on its variance.

Residual log income is zeta + eta + eps, where eps is transitory, and `sd_fixed` is the standard deviation of
zeta. The filter's arrays have a row for each age and a column for each "lane", which holds one household
after another.
"""

import math
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hetinc.estimation.objectives.objective import Coordinates
from hetinc.estimation.problems.parameters import ParameterSpace
from hetinc.models.abb.filtering import (
    Layout,
    directional_derivative,
    log_likelihoods_given,
    scores,
    smoothed_powers,
)
from hetinc.models.abb.parameters import Parameters
from hetinc.numerics.quadrature import Quadrature

MIN_SD_FIXED = 1e-3  # stands for zero, where the derivative in the variance would be 0 / 0
_OUTER_NODE = 3.6  # in standard deviations from zero
_MIN_NODES = 9
_MAX_NODES = 101


class FixedEffectLayout(Layout):
    """A `Layout` with a quadrature `rule` for the expectation over zeta / sd_fixed, a standard normal."""

    rule: Quadrature


def evenly_spaced_quadrature(spacing: float) -> Quadrature:
    """Nodes and weights for a standard normal variable, with the nodes about `spacing` apart or closer.

    There are from 9 to 101 nodes, and the weights are proportional to the normal density. A household's
    posterior of zeta is a narrow peak that may lie anywhere. Evenly spaced nodes resolve it with far fewer
    points than Gauss-Hermite nodes, whose spacing falls only with the square root of their number.
    """
    size = np.clip(2 * math.ceil(_OUTER_NODE / spacing) + 1, _MIN_NODES, _MAX_NODES)
    nodes = np.linspace(-_OUTER_NODE, _OUTER_NODE, size)
    weights: Any = np.exp(-(nodes**2) / 2)
    weights /= weights.sum()
    standard: Any = nodes / np.sqrt(weights @ nodes**2)  # restore the variance of the omitted tails
    return Quadrature(standard, weights)


class VarianceCoordinates(Coordinates):
    """Search coordinates in which the variance of zeta takes the place of `sd_fixed`.

    The derivative of every household's log-likelihood in `sd_fixed` vanishes at zero, but that in its square
    does not.

    Attributes:
        is_sd_fixed: for each free parameter, whether it is `sd_fixed`.
    """

    is_sd_fixed: Bool[np.ndarray, " free"]

    @classmethod
    def of(cls, space: ParameterSpace) -> Self:
        """The coordinates for `space`, with the bounds of `sd_fixed` raised to `MIN_SD_FIXED` and squared."""
        is_sd_fixed = np.array([p.name == "sd_fixed" for p in space.free])
        lower, upper = (
            np.where(is_sd_fixed, np.maximum(end, MIN_SD_FIXED) ** 2, end) for end in space.bounds
        )
        return cls(lower, upper, is_sd_fixed)

    def from_free(self, x: Any) -> Any:
        """From the free parameters to a point of the search: square `sd_fixed`."""
        return np.where(self.is_sd_fixed, x**2, x)

    def to_free(self, point: Any) -> Any:
        """From a point of the search to the free parameters: take the square root of the variance."""
        xp: Any = np if isinstance(point, np.ndarray) else jnp
        # The other entries may be negative, and their square roots would put NaN in the gradient.
        variance = xp.where(self.is_sd_fixed, point, 1.0)
        return xp.where(self.is_sd_fixed, xp.sqrt(variance), point)


@eqx.filter_custom_jvp
def log_likelihoods(parameters: Parameters, layout: FixedEffectLayout) -> Float[Array, " households"]:
    """The log density of each household's incomes, with zeta integrated out."""
    zeta = parameters.sd_fixed * layout.rule.nodes
    by_node = jax.lax.map(partial(log_likelihoods_given, parameters, layout), zeta)
    values, _ = _integrate_over_zeta(by_node, layout.rule)
    return values


@log_likelihoods.def_jvp
def _log_likelihoods_jvp(
    primals: tuple[Parameters, FixedEffectLayout], tangents: tuple[Parameters, FixedEffectLayout]
) -> tuple[Array, Array]:
    """Give JAX each household's score: the posterior mean, over the nodes, of its score given zeta."""
    parameters, layout = primals

    def at_node(node: Array) -> tuple[Array, dict[str, Array]]:
        values, by_field = scores(parameters, layout, parameters.sd_fixed * node)
        by_field["sd_fixed"] = node * by_field.pop("zeta")  # by the chain rule
        return values, by_field

    by_node, node_scores = jax.lax.map(at_node, layout.rule.nodes)
    values, posterior = _integrate_over_zeta(by_node, layout.rule)
    averaged = {name: jnp.einsum("nh,nh...->h...", posterior, each) for name, each in node_scores.items()}
    return values, directional_derivative(tangents[0], averaged)


def posterior_powers(parameters: Parameters, layout: FixedEffectLayout) -> Float[Array, "2 ages lanes 4"]:
    """Posterior means in each slot (age and lane), given all of the household's incomes.

    Returns:
        The means of eta**k, stacked on those of zeta * eta**k. The last axis is k, from 0 to 3.
    """
    zeta = parameters.sd_fixed * layout.rule.nodes
    by_node, powers = jax.lax.map(partial(smoothed_powers, parameters, layout), zeta)
    _, posterior = _integrate_over_zeta(by_node, layout.rule)
    by_slot = jnp.take(posterior, layout.lanes.household, axis=1, mode="fill", fill_value=0.0)
    weighted = by_slot[..., None] * powers
    return jnp.stack([weighted.sum(axis=0), jnp.tensordot(zeta, weighted, 1)])


def _integrate_over_zeta(
    by_node: Float[Array, "nodes households"], rule: Quadrature
) -> tuple[Float[Array, " households"], Float[Array, "nodes households"]]:
    """From log-likelihoods given each node, the marginal log-likelihood and the nodes' posterior weights."""
    log_joint = jnp.log(rule.weights)[:, None] + by_node
    return jax.nn.logsumexp(log_joint, axis=0), jax.nn.softmax(log_joint, axis=0)
