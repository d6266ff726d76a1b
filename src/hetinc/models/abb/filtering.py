"""The likelihood by a filter on a grid of eta, and every household's score from one pass back.

The filter runs over age and not over the calendar, so that all households in a step share one transition
matrix. Eta is taken to be even within a cell, which makes every probability a difference of two CDFs.
Given a fixed effect zeta, the state on the grid is zeta + eta: see `fixed_effect.py`.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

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


class Emission(NamedTuple):
    """What each income says of the state, whatever the fixed effect.

    Attributes:
        logit, density: of eps, were the state at each edge of the grid.
        likelihood: the income's density given each cell of the grid, or one if it is not seen.
    """

    logit: Float[Array, "*ages lanes points+1"]
    density: Float[Array, "*ages lanes points+1"]
    likelihood: Float[Array, "*ages lanes points"]


class _Logits(NamedTuple):
    """The logit of each law's CDF at each edge of the grid. Computing them apart from the passes that use
    them stops the compiler from repeating the work at each use.
    """

    first: Float[Array, "*ages points-1"]
    later: Float[Array, "*ages points points-1"]


class Filtered(NamedTuple):
    """The pass forward, given zeta.

    Attributes:
        probabilities: of each state, given the household's incomes so far.
        density: of each income, given the household's earlier ones.
    """

    logits: _Logits
    emission: Emission
    probabilities: Float[Array, "*ages lanes points"]
    density: Float[Array, "*ages lanes"]
    transitions: Float[Array, "*ages points points"]


def working_bytes(points: int, cells: int) -> int:
    """Of one pass that gives the scores."""
    return 100 * (points + 30) * cells


@eqx.filter_custom_jvp
def log_likelihoods(parameters: Parameters, layout: Layout) -> Float[Array, " households"]:
    """The log density of each household's incomes, with no fixed effect."""
    return log_densities(forward(parameters, layout, emission_of(parameters, layout)), layout)


@log_likelihoods.def_jvp
def _from_scores(primals: tuple[Parameters, Layout], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    """Forward mode would carry a filter for each parameter, and reverse mode gives only the scores' sum."""
    parameters, layout = primals
    filtered = forward(parameters, layout, emission_of(parameters, layout))
    return log_densities(filtered, layout), change_along(tangents[0], scores(parameters, layout, filtered))


def change_along(tangent: Parameters, by_field: dict[str, Array]) -> Float[Array, " households"]:
    """The change in each household's log-likelihood, from its scores, as the parameters move by `tangent`."""
    moved = {name: step for name, step in vars(tangent).items() if eqx.is_array(step)}
    return jnp.asarray(sum(jnp.tensordot(by_field[name], step, step.ndim) for name, step in moved.items()))


def posterior_powers(parameters: Parameters, layout: Layout) -> Float[Array, "ages lanes 4"]:
    """The mean of eta to the powers 0 to 3 in each cell, given all of its household's incomes."""
    return smoothed_powers(parameters, layout, forward(parameters, layout, emission_of(parameters, layout)))


def emission_of(parameters: Parameters, layout: Layout) -> Emission:
    edges, lanes = parameters.scale * layout.edges, layout.lanes
    laws = jax.vmap(parameters.transitory)(lanes.age)
    logit = jax.vmap(Law.logit)(laws, jnp.subtract(lanes.income[:, :, None], edges[None, None]))
    likelihood = -jnp.diff(jax.nn.sigmoid(logit)) / jnp.diff(edges)[None, None] + _LEAST_DENSITY
    likelihood = jnp.where(lanes.seen[:, :, None], likelihood, 1.0)
    return Emission(logit, jax.vmap(Law.density)(laws, logit), likelihood)


def forward(parameters: Parameters, layout: Layout, emission: Emission, zeta: ArrayLike = 0.0) -> Filtered:
    """Filter every household as if its fixed effect were `zeta`."""
    edges, lanes = parameters.scale * layout.edges, layout.lanes

    def logits(age: Array) -> _Logits:
        first, later = _laws(parameters, age, edges, zeta)
        return _Logits(first.logit(edges[1:-1]), later.logit(edges[None, 1:-1]))

    def step(before: Array, at: tuple[Array, Array, _Logits]) -> tuple[Array, tuple[Array, ...]]:
        entering, likelihood, cdfs = at
        initial, transitions = (jnp.diff(below, prepend=0.0, append=1.0) for below in cdfs)
        joint = likelihood * jnp.where(entering[:, None], initial[None], before @ transitions)
        density = joint @ jnp.ones(len(initial))
        return joint / density[:, None], (joint / density[:, None], density, transitions)

    z = jax.vmap(logits)(lanes.age)
    start = jnp.zeros((lanes.income.shape[1], len(edges) - 1))
    by_age = lanes.entering, emission.likelihood, jax.tree.map(jax.nn.sigmoid, z)
    return Filtered(z, emission, *jax.lax.scan(step, start, by_age)[1])


def log_densities(filtered: Filtered, layout: Layout) -> Float[Array, " households"]:
    """The log density of each household's incomes, given the zeta of the pass."""
    return _by_household(jnp.log(filtered.density), layout)


def smoothed_powers(
    parameters: Parameters, layout: Layout, filtered: Filtered, zeta: ArrayLike = 0.0
) -> Float[Array, "ages lanes 4"]:
    """The mean of eta to the powers 0 to 3 in each cell, given `zeta` and all of its household's incomes."""
    powers = jnp.vander(centres(parameters.scale * layout.edges) - zeta, 4, increasing=True)
    return (filtered.probabilities * _backward(filtered, layout.lanes)) @ powers


def _laws(parameters: Parameters, age: Array, edges: Array, zeta: ArrayLike) -> tuple[Law, Law]:
    """Of the state, zeta + eta: in a first wave, and given each cell of the wave before."""
    first = parameters.initial(age)
    later = parameters.persistent(centres(edges)[:, None] - zeta, age)
    return first._replace(median=first.median + zeta), later._replace(median=later.median + zeta)


def _backward(filtered: Filtered, lanes: Lanes) -> Float[Array, "ages lanes points"]:
    """What later incomes say of the state: the posterior over the filtered distribution."""

    def step(future: Array, at: tuple[Filtered, Array]) -> tuple[Array, Array]:
        now, entering = at
        pull = now.emission.likelihood * future / now.density[:, None]
        return jnp.where(entering[:, None], 1.0, pull @ now.transitions.T), future

    last = jnp.ones_like(filtered.probabilities[0])
    return jax.lax.scan(step, last, (filtered, lanes.entering), reverse=True)[1]


def scores(
    parameters: Parameters, layout: Layout, filtered: Filtered, zeta: ArrayLike = 0.0
) -> dict[str, Array]:
    """Each household's derivative in each estimated field, and in `zeta`, given that zeta.

    It is the posterior mean of the derivative with eta known. A CDF falls by the density times the quantile's
    rise, and summing by parts moves each difference from the CDFs to their weights.
    """
    edges, scale, lanes = parameters.scale * layout.edges, parameters.scale, layout.lanes
    eta = centres(edges) - zeta
    by_eta = jnp.concatenate([parameters.eta_terms(eta), eta[None]])

    def rises(law: Law, z: Array) -> Array:
        """The quantile's derivative in the median, and in the log of each spread."""
        spreads = law.spreads.reshape(law.spreads.shape + (1,) * (z.ndim - law.median.ndim))
        return jnp.concatenate([jnp.ones_like(z)[None], spreads * loadings(z)])

    def in_zeta(age: Array) -> Float[Array, "6 points"]:
        """The derivative in zeta of each transition's median, and of the log of each of its spreads."""
        law, change = jax.jvp(lambda shift: _laws(parameters, age, edges, zeta + shift)[1], (0.0,), (1.0,))
        return jnp.concatenate([change.median[None], change.spreads / law.spreads])[..., 0]

    def at_age(at: tuple[Any, ...]) -> tuple[Array, ...]:
        now, passed, laws, densities, before, future, law_in_zeta = at
        new, emission = now.entering[:, None], passed.emission
        pull = jnp.diff(emission.likelihood * future) / passed.density[:, None]
        first, later, transitory = map(rises, laws, (*passed.logits, emission.logit))
        first = new * (pull @ (first * densities[0][None]).T)
        later = jnp.einsum("we,lje->wlj", pull, later * densities[1][None])
        later = later * jnp.where(new, 0.0, before)[:, None]

        posterior = passed.probabilities * future
        weight = posterior / (emission.likelihood * jnp.diff(edges)[None]) * now.seen[:, None]
        at_edges = -emission.density * jnp.diff(weight, prepend=0.0, append=0.0)
        transitory = jnp.einsum("lwe,we->wl", transitory, at_edges)
        transitory = transitory[:, 1:] - transitory[:, :1] * (MEAN_LOADINGS * laws[2].spreads)[None]
        return later @ by_eta.T, first, transitory, first[:, 0] + jnp.tensordot(later, law_in_zeta)

    laws = jax.vmap(lambda age: (*_laws(parameters, age, edges, zeta), parameters.transitory(age)))(lanes.age)
    densities = tuple(map(jax.vmap(Law.density), laws[:2], filtered.logits))
    before, future = jnp.roll(filtered.probabilities, 1, axis=0), _backward(filtered, lanes)
    by_age = lanes, filtered, laws, densities, before, future, jax.vmap(in_zeta)(lanes.age)
    *cells, zeta_cells = jax.lax.map(at_age, by_age)
    age_terms = parameters.age_terms(lanes.age)
    later, first, transitory = (
        _by_household(jnp.einsum("aw...,ka->aw...k", part, age_terms), layout) for part in cells
    )
    return {
        "rho": later[:, 0, -1, 0],
        "median": scale * later[:, 0, :-1],
        "spread": later[:, 1:, :-1],
        "initial_median": scale * first[:, 0],
        "initial_spread": first[:, 1:],
        "transitory_spread": transitory,
        "zeta": _by_household(zeta_cells, layout),
    }


def _by_household(cells: Array, layout: Layout) -> Array:
    flat = cells.reshape(-1, *cells.shape[2:])
    return jax.ops.segment_sum(flat, layout.lanes.household.ravel(), layout.households)
