"""The likelihood with a normal fixed effect, zeta, integrated out: one filter for each node of a quadrature.

The grid holds zeta + eta, so that zeta moves the laws and never moves an income across the cells. On a grid
of eta alone, the likelihood would ripple in zeta, and the ripples would pass for information on its variance.
All households share the nodes. So the likelihood is that of a mixture of types, and a true density however
few they are.
"""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hetinc.estimation.objectives.objective import Coordinates
from hetinc.estimation.problems.parameters import ParameterSpace
from hetinc.models.abb.filtering import (
    Layout,
    change_along,
    emission_of,
    forward,
    log_densities,
    scores,
    smoothed_powers,
)
from hetinc.models.abb.parameters import Parameters
from hetinc.numerics.quadrature import Quadrature

LEAST_SD = 1e-3  # stands for zero, where the derivative in the variance would be 0 / 0
_REACH = 3.6  # of the nodes, in standard deviations
_LEAST_NODES, _MOST_NODES = 9, 101


class FixedEffectLayout(Layout):
    """A layout with a `rule` for the expectation over zeta, in units of `sd_fixed`."""

    rule: Quadrature


def even_rule(spacing: float) -> Quadrature:
    """A rule for a standard normal variable, on even nodes that are about `spacing` apart or closer.

    A household's posterior is a narrow peak that may lie anywhere. Even nodes resolve it with far fewer
    points than Gauss-Hermite's, whose spacing falls only with the root of their number.
    """
    size = np.clip(2 * math.ceil(_REACH / spacing) + 1, _LEAST_NODES, _MOST_NODES)
    nodes = np.linspace(-_REACH, _REACH, size)
    weights: Any = np.exp(-(nodes**2) / 2)
    weights /= weights.sum()
    standard: Any = nodes / np.sqrt(weights @ nodes**2)  # the tails that are cut off held some variance
    return Quadrature(standard, weights)


class VarianceCoordinates(Coordinates):
    """Search over the variance of zeta. In `sd_fixed` itself, every score vanishes at zero."""

    is_sd_fixed: Any

    @classmethod
    def of(cls, space: ParameterSpace) -> Self:
        is_sd_fixed = np.array([p.name == "sd_fixed" for p in space.free])
        lower, upper = (np.where(is_sd_fixed, np.maximum(end, LEAST_SD) ** 2, end) for end in space.bounds)
        return cls(lower, upper, is_sd_fixed)

    def from_free(self, x: Any) -> Any:
        return np.where(self.is_sd_fixed, x**2, x)

    def to_free(self, point: Any) -> Any:
        xp: Any = np if isinstance(point, np.ndarray) else jnp
        return xp.where(self.is_sd_fixed, xp.sqrt(xp.where(self.is_sd_fixed, point, 1.0)), point)


@eqx.filter_custom_jvp
def log_likelihoods(parameters: Parameters, layout: FixedEffectLayout) -> Float[Array, " households"]:
    """The log density of each household's incomes, with zeta integrated out."""
    emission = emission_of(parameters, layout)

    def given(zeta: Array) -> Array:
        return log_densities(forward(parameters, layout, emission, zeta), layout)

    by_node = jax.lax.map(given, parameters.sd_fixed * layout.rule.nodes)
    return _integrated(by_node, layout.rule)[0]


@log_likelihoods.def_jvp
def _from_scores(
    primals: tuple[Parameters, FixedEffectLayout], tangents: tuple[Any, Any]
) -> tuple[Array, Array]:
    """A household's score is the posterior mean, over the nodes, of its score with zeta known."""
    parameters, layout = primals
    emission = emission_of(parameters, layout)

    def given(node: Array) -> tuple[Array, dict[str, Array]]:
        zeta = parameters.sd_fixed * node
        filtered = forward(parameters, layout, emission, zeta)
        by_field = scores(parameters, layout, filtered, zeta)
        by_field["sd_fixed"] = node * by_field.pop("zeta")
        return log_densities(filtered, layout), by_field

    by_node, node_scores = jax.lax.map(given, layout.rule.nodes)
    values, posterior = _integrated(by_node, layout.rule)
    averaged = {name: jnp.einsum("nh,nh...->h...", posterior, each) for name, each in node_scores.items()}
    return values, change_along(tangents[0], averaged)


def posterior_powers(parameters: Parameters, layout: FixedEffectLayout) -> Float[Array, "2 ages lanes 4"]:
    """The means of eta**k, and of zeta * eta**k, for k from 0 to 3, given all of a household's incomes."""
    emission = emission_of(parameters, layout)

    def given(zeta: Array) -> tuple[Array, Array]:
        filtered = forward(parameters, layout, emission, zeta)
        return log_densities(filtered, layout), smoothed_powers(parameters, layout, filtered, zeta)

    zeta = parameters.sd_fixed * layout.rule.nodes
    by_node, powers = jax.lax.map(given, zeta)
    _, posterior = _integrated(by_node, layout.rule)
    by_cell = jnp.take(posterior, layout.lanes.household, axis=1, mode="fill", fill_value=0.0)
    weighted = by_cell[..., None] * powers
    return jnp.stack([weighted.sum(axis=0), jnp.tensordot(zeta, weighted, 1)])


def _integrated(
    by_node: Float[Array, "nodes households"], rule: Quadrature
) -> tuple[Float[Array, " households"], Float[Array, "nodes households"]]:
    """From log-likelihoods given each node: the log-likelihood, and each node's posterior probability."""
    log_joint = jnp.log(rule.weights)[:, None] + by_node
    return jax.nn.logsumexp(log_joint, axis=0), jax.nn.softmax(log_joint, axis=0)
