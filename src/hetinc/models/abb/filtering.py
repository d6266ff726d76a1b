"""The likelihood by a filter on a grid of eta, and every household's score from one pass back.

The filter runs over age and not over the calendar, so that all households in a step share one transition
matrix. Eta is taken to be even within a cell, which makes every probability a difference of two CDFs.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hetinc.models.abb.model import Cohorts, centres
from hetinc.models.abb.parameters import Parameters
from hetinc.models.abb.quantiles import MEAN_LOADINGS, Law, loadings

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


class _Logits(NamedTuple):
    """The logit of each law's CDF at each edge of the grid. Computing them apart from the passes that use
    them stops the compiler from repeating the work at each use.
    """

    first: Float[Array, "*ages points-1"]
    later: Float[Array, "*ages points points-1"]
    passing: Float[Array, "*ages lanes points+1"]


class _Pass(NamedTuple):
    """The pass forward. `density` is that of each cell's income given its household's earlier ones."""

    logits: _Logits
    filtered: Float[Array, "*ages lanes points"]
    density: Float[Array, "*ages lanes"]
    emission: Float[Array, "*ages lanes points"]
    transitions: Float[Array, "*ages points points"]


def working_bytes(points: int, cells: int) -> int:
    """Of one pass that gives the scores."""
    return 100 * (points + 30) * cells


@eqx.filter_custom_jvp
def log_likelihoods(parameters: Parameters, layout: Layout) -> Float[Array, " households"]:
    return _by_household(jnp.log(_forward(parameters, layout).density), layout)


@log_likelihoods.def_jvp
def _from_scores(primals: tuple[Parameters, Layout], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    """Forward mode would carry a filter for each parameter, and reverse mode gives only the scores' sum."""
    forward = _forward(*primals)
    scores = _scores(*primals, forward)
    moved = {name: step for name, step in vars(tangents[0]).items() if eqx.is_array(step)}
    change = sum(jnp.tensordot(scores[name], step, step.ndim) for name, step in moved.items())
    return _by_household(jnp.log(forward.density), primals[1]), jnp.asarray(change)


def posterior_powers(parameters: Parameters, layout: Layout) -> Float[Array, "ages lanes 4"]:
    """The mean of eta to the powers 0 to 3 in each cell, given all of its household's incomes."""
    forward = _forward(parameters, layout)
    powers = jnp.vander(centres(parameters.scale * layout.edges), 4, increasing=True)
    return (forward.filtered * _backward(forward, layout.lanes)) @ powers


def _laws(parameters: Parameters, age: Array, edges: Array) -> tuple[Law, Law, Law]:
    later = parameters.persistent(centres(edges)[:, None], age)
    return parameters.initial(age), later, parameters.transitory(age)


def _forward(parameters: Parameters, layout: Layout) -> _Pass:
    edges, lanes = parameters.scale * layout.edges, layout.lanes

    def logits(age: Array, income: Array) -> _Logits:
        values = edges[1:-1], edges[None, 1:-1], income[:, None] - edges[None]
        return _Logits(*map(Law.logit, _laws(parameters, age, edges), values))

    def step(before: Array, at: tuple[Lanes, _Logits]) -> tuple[Array, tuple[Array, ...]]:
        now, (first, later, passing) = at
        initial, transitions = (jnp.diff(below, prepend=0.0, append=1.0) for below in (first, later))
        emission = -jnp.diff(passing) / jnp.diff(edges)[None] + _LEAST_DENSITY
        emission = jnp.where(now.seen[:, None], emission, 1.0)
        joint = emission * jnp.where(now.entering[:, None], initial[None], before @ transitions)
        density = joint @ jnp.ones(len(initial))
        return joint / density[:, None], (joint / density[:, None], density, emission, transitions)

    z = jax.vmap(logits)(lanes.age, lanes.income)
    start = jnp.zeros((lanes.income.shape[1], len(edges) - 1))
    return _Pass(z, *jax.lax.scan(step, start, (lanes, jax.tree.map(jax.nn.sigmoid, z)))[1])


def _backward(forward: _Pass, lanes: Lanes) -> Float[Array, "ages lanes points"]:
    """What later incomes say of eta: the posterior over the filtered distribution."""

    def step(future: Array, at: tuple[_Pass, Array]) -> tuple[Array, Array]:
        now, entering = at
        pull = now.emission * future / now.density[:, None]
        return jnp.where(entering[:, None], 1.0, pull @ now.transitions.T), future

    return jax.lax.scan(step, jnp.ones_like(forward.filtered[0]), (forward, lanes.entering), reverse=True)[1]


def _scores(parameters: Parameters, layout: Layout, forward: _Pass) -> dict[str, Array]:
    """Each household's derivative in each estimated field: the posterior mean of that with eta known.

    A CDF falls by the density times the quantile's rise, and summing by parts moves each difference from the
    CDFs to their weights.
    """
    edges, scale, lanes = parameters.scale * layout.edges, parameters.scale, layout.lanes
    by_eta = jnp.concatenate([parameters.eta_terms(centres(edges)), centres(edges)[None]])

    def rises(law: Law, z: Array) -> Array:
        """The quantile's derivative in the median, and in the log of each spread."""
        spreads = law.spreads.reshape(law.spreads.shape + (1,) * (z.ndim - law.median.ndim))
        return jnp.concatenate([jnp.ones_like(z)[None], spreads * loadings(z)])

    def at_age(
        at: tuple[Lanes, _Pass, tuple[Law, ...], tuple[Array, ...], Array, Array],
    ) -> tuple[Array, ...]:
        now, passed, laws, densities, before, future = at
        new, pull = now.entering[:, None], jnp.diff(passed.emission * future) / passed.density[:, None]
        first, later, passing = map(rises, laws, passed.logits)
        later = jnp.einsum("we,lje->wlj", pull, later * densities[1][None])
        weight = passed.filtered * future / (passed.emission * jnp.diff(edges)[None]) * now.seen[:, None]
        passing = jnp.einsum("lwe,we->wl", passing, -densities[2] * jnp.diff(weight, prepend=0.0, append=0.0))
        return (
            (later * jnp.where(new, 0.0, before)[:, None]) @ by_eta.T,
            new * (pull @ (first * densities[0][None]).T),
            passing[:, 1:] - passing[:, :1] * (MEAN_LOADINGS * laws[2].spreads)[None],
        )

    laws = jax.vmap(lambda age: _laws(parameters, age, edges))(lanes.age)
    densities = tuple(map(jax.vmap(Law.density), laws, forward.logits))
    before, future = jnp.roll(forward.filtered, 1, axis=0), _backward(forward, lanes)
    cells, by_age = (
        jax.lax.map(at_age, (lanes, forward, laws, densities, before, future)),
        parameters.age_terms(lanes.age),
    )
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
