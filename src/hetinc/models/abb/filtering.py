"""The likelihood by a filter on a grid of eta, and every household's score from one pass back.

The filter runs over age and not over the calendar, so that all households in a step share one transition
matrix. Eta is taken to be even within a cell, which makes every probability a difference of two CDFs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hetinc.models.abb.model import Cohorts, cell_probabilities, centres
from hetinc.models.abb.parameters import Parameters
from hetinc.models.abb.quantiles import MEAN_LOADINGS

_LEAST_DENSITY = 1e-12  # above the rounding of a difference of CDFs


class Lanes(NamedTuple):
    """Households laid end to end along age. Each keeps one lane from its first wave to its last.

    An idle cell counts as the first wave of a household that is never seen, numbered after all others.
    """

    age: Float[Array, " ages"]
    income: Float[Array, "ages lanes"]
    seen: Bool[Array, "ages lanes"]
    entering: Bool[Array, "ages lanes"]
    household: Int[Array, "ages lanes"]


class Layout(eqx.Module):
    """All that the likelihood needs of a panel. `edges` are in units of `Parameters.scale`."""

    lanes: Lanes
    cohorts: Cohorts
    edges: Float[Array, " points+1"]
    households: int = eqx.field(static=True)


@eqx.filter_custom_jvp
def log_likelihoods(parameters: Parameters, layout: Layout) -> Float[Array, " households"]:
    return _by_household(jnp.log(_forward(parameters, layout)[1]), layout)


@log_likelihoods.def_jvp
def _from_scores(primals: tuple[Parameters, Layout], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    """Forward mode would carry a filter for each parameter, and reverse mode gives only the scores' sum."""
    filtered, densities = _forward(*primals)
    scores = _scores(*primals, filtered, densities)
    moved = {name: step for name, step in vars(tangents[0]).items() if eqx.is_array(step)}
    change = sum(jnp.tensordot(scores[name], step, step.ndim) for name, step in moved.items())
    return _by_household(jnp.log(densities), primals[1]), jnp.asarray(change)


def posterior_powers(parameters: Parameters, layout: Layout) -> Float[Array, "ages lanes 4"]:
    """The mean of eta to the powers 0 to 3 in each cell, given all of its household's incomes."""
    powers = jnp.vander(centres(parameters.scale * layout.edges), 4, increasing=True)
    return _backward(
        parameters, layout, *_forward(parameters, layout), lambda _, at: (None, at.posterior @ powers), None
    )[1]


class _Smoothed(NamedTuple):
    """One age of the pass back. `pull` is the log-likelihood's derivative in each cell's prior chance."""

    now: Lanes
    before: Float[Array, "lanes points"]
    emission: Float[Array, "lanes points"]
    posterior: Float[Array, "lanes points"]
    pull: Float[Array, "lanes points"]


def _emission(parameters: Parameters, now: Lanes, edges: Array) -> Float[Array, "lanes points"]:
    below = parameters.transitory(now.age).cdf(now.income[:, None] - edges[None])
    density = -jnp.diff(below) / jnp.diff(edges)[None] + _LEAST_DENSITY
    return jnp.where(now.seen[:, None], density, 1.0)


def _forward(parameters: Parameters, layout: Layout) -> tuple[Array, Array]:
    """Each cell's distribution of eta given incomes so far, and its income's density given earlier ones."""
    edges = parameters.scale * layout.edges

    def step(before: Array, now: Lanes) -> tuple[Array, tuple[Array, Array]]:
        initial, transitions = cell_probabilities(parameters, now.age, edges)
        prior = jnp.where(now.entering[:, None], initial[None], before @ transitions)
        joint = prior * _emission(parameters, now, edges)
        density = joint.sum(axis=1)
        return joint / density[:, None], (joint / density[:, None], density)

    return jax.lax.scan(step, jnp.zeros((layout.lanes.income.shape[1], len(edges) - 1)), layout.lanes)[1]


def _backward(
    parameters: Parameters,
    layout: Layout,
    filtered: Array,
    densities: Array,
    visit: Callable[[Any, _Smoothed], tuple[Any, Any]],
    start: Any,
) -> tuple[Any, Any]:
    """Scan `visit` from the last age to the first."""
    edges = parameters.scale * layout.edges

    def step(carry: tuple[Array, Any], at: tuple[Array, Lanes]) -> tuple[tuple[Array, Any], Any]:
        (future, state), (index, now) = carry, at
        emission = _emission(parameters, now, edges)
        pull = emission * future / densities[index][:, None]
        smoothed = _Smoothed(now, filtered[index - 1], emission, filtered[index] * future, pull)
        state, output = visit(state, smoothed)
        transitions = cell_probabilities(parameters, now.age, edges)[1]
        return (jnp.where(now.entering[:, None], 1.0, pull @ transitions.T), state), output

    steps = jnp.arange(len(filtered)), layout.lanes
    (_, state), outputs = jax.lax.scan(step, (jnp.ones_like(filtered[0]), start), steps, reverse=True)
    return state, outputs


def _scores(parameters: Parameters, layout: Layout, filtered: Array, densities: Array) -> dict[str, Array]:
    """Each household's derivative in each estimated field: the posterior mean of that with eta known."""
    edges, scale = parameters.scale * layout.edges, parameters.scale
    eta = centres(edges)
    by_eta = jnp.concatenate([parameters.eta_terms(eta), eta[None]])

    def visit(_: None, at: _Smoothed) -> tuple[None, tuple[Array, Array, Array]]:
        # Summing by parts moves each difference from the CDFs to their weights.
        age, new, pull = at.now.age, at.now.entering[:, None], -jnp.diff(at.pull)
        moves = parameters.persistent(eta[:, None], age).cdf_derivatives(edges[None, 1:-1])
        later = jnp.einsum("we,lje->wlj", pull, moves) * jnp.where(new, 0.0, at.before)[:, None]
        first = new * (pull @ parameters.initial(age).cdf_derivatives(edges[1:-1]).T)

        law = parameters.transitory(age)
        weight = at.posterior / at.emission / jnp.diff(edges)[None] * at.now.seen[:, None]
        moves = law.cdf_derivatives(at.now.income[:, None] - edges[None])
        passing = jnp.sum(moves * jnp.diff(weight, prepend=0.0, append=0.0)[None], axis=2).T
        passing = passing[:, 1:] - passing[:, :1] * (MEAN_LOADINGS * law.spreads)[None]
        return None, (later @ by_eta.T, first, passing)

    cells = _backward(parameters, layout, filtered, densities, visit, None)[1]
    by_age = parameters.age_terms(layout.lanes.age)
    later, first, passing = (
        _by_household(jnp.einsum("aw...,ka->aw...k", part, by_age), layout) for part in cells
    )
    return {
        "rho": later[:, 0, -1, 0],
        "median": scale * later[:, 0, :-1],
        "spread": later[:, 1:, :-1],
        "initial_median": scale * first[:, 0],
        "initial_spread": first[:, 1:],
        "transitory_spread": passing,
    }


def _by_household(cells: Array, layout: Layout) -> Array:
    flat = cells.reshape(-1, *cells.shape[2:])
    return jax.ops.segment_sum(flat, layout.lanes.household.ravel(), layout.households)
