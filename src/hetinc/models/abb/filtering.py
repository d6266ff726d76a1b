"""The likelihood of each household's incomes, and its score, by a hidden Markov filter on a grid.

Residual log income is y = zeta + eta + eps: a fixed effect, a persistent component and a transitory one.
Everything here takes zeta as known, and zero by default; `fixed_effect.py` integrates over it. The hidden
state is zeta + eta, which is taken to be uniform within each cell of the grid. That makes every probability a
difference of two CDFs. A forward pass gives the likelihood, and one backward pass gives every household's
score (the gradient of its log-likelihood).

The filter runs over age and not over calendar years, so that all households in a step share one transition
matrix. `Lanes` describes how the data are arranged for that.

Each distribution is a `Law`, which is given by its quantile function Q of z = logit(rank). It has six
numbers: a median, and five "spreads", the slopes dQ/dz at five fixed knots. Q(z) is the median plus the
spreads times `loadings(z)`. The median and the log spreads are polynomials in age and, for the transition, in
the last wave's eta. `Parameters` holds the coefficients of those polynomials.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hetinc.models.abb.model import Cohorts, cell_centres
from hetinc.models.abb.parameters import Parameters
from hetinc.models.abb.quantiles import MEAN_LOADINGS, Law, loadings

_DENSITY_FLOOR = 1e-12  # added to each density, to exceed the rounding error in a difference of CDFs


class Lanes(NamedTuple):
    """A panel packed into arrays with a row for each age and a column for each "lane".

    A household occupies one lane from its first wave to its last, and an older household can then reuse that
    lane. One position (age, lane) is a "slot". An unused slot counts as the first wave of a dummy household
    whose income is never observed.

    Attributes:
        age: the age of each row. The rows of a household's successive waves are adjacent.
        income: residual log income, or zero where it is not observed.
        seen: whether income is observed.
        entering: whether the slot is a household's first wave.
        household: the number of the household in the slot. The dummy is numbered after all the others.
    """

    age: Float[Array, " ages"]
    income: Float[Array, "ages lanes"]
    seen: Bool[Array, "ages lanes"]
    entering: Bool[Array, "ages lanes"]
    household: Int[Array, "ages lanes"]


class Layout(eqx.Module):
    """All that the likelihood and the reported persistence need of a panel.

    Attributes:
        lanes: the incomes, arranged for the filter.
        cohorts: the sample's age structure, within which eta is ranked.
        edges: the edges of the grid's cells, in units of `Parameters.scale`.
        households: the number of households.
    """

    lanes: Lanes
    cohorts: Cohorts
    edges: Float[Array, " points+1"]
    households: int = eqx.field(static=True)


class TransitoryDensities(NamedTuple):
    """The distribution of income given the state, which is that of eps. It does not depend on zeta.

    Attributes:
        logit: the logit of the CDF of eps, at income less each edge of the grid.
        density: the density of eps at those same values.
        likelihood: the density of income given each cell of the grid, or one if income is not observed.
    """

    logit: Float[Array, "*ages lanes points+1"]
    density: Float[Array, "*ages lanes points+1"]
    likelihood: Float[Array, "*ages lanes points"]


class _Logits(NamedTuple):
    """The logit of the state's CDF at each inner edge of the grid.

    Computing these outside the passes that use them stops the compiler from repeating the work at each use.

    Attributes:
        initial: in a household's first wave.
        transition: given each cell of the wave before.
    """

    initial: Float[Array, "*ages points-1"]
    transition: Float[Array, "*ages points points-1"]


class ForwardPass(NamedTuple):
    """The output of the filter for one value of zeta, with what the backward pass reuses.

    Attributes:
        logits: the state's CDFs at each age.
        transitory: the distribution of each income given the state.
        probabilities: the filtered probability of each cell, given the household's incomes up to this age.
        density: the predictive density of each income, given the household's earlier ones.
        transitions: the transition matrix into each age, with a row for each cell of the wave before.
    """

    logits: _Logits
    transitory: TransitoryDensities
    probabilities: Float[Array, "*ages lanes points"]
    density: Float[Array, "*ages lanes"]
    transitions: Float[Array, "*ages points points"]


class _Distributions(NamedTuple):
    """The distributions at one age: of the state in a first wave, of the state given the last, and of eps."""

    initial: Law
    transition: Law
    transitory: Law


class _ScoreInputs(NamedTuple):
    """What the scores need at each age.

    Attributes:
        initial_density, transition_density: the state's densities at the inner edges of the grid.
        previous: the filtered probabilities at the age before.
        smoothing: the ratio of smoothed to filtered probabilities, from `_backward`.
        transition_in_zeta: the derivative in zeta of the transition's median and its five log spreads.
    """

    lanes: Lanes
    filtered: ForwardPass
    laws: _Distributions
    initial_density: Float[Array, "*ages points-1"]
    transition_density: Float[Array, "*ages points points-1"]
    previous: Float[Array, "*ages lanes points"]
    smoothing: Float[Array, "*ages lanes points"]
    transition_in_zeta: Float[Array, "*ages 6 points"]


def working_bytes(points: int, slots: int) -> int:
    """Roughly the bytes that the scores need, for a grid of `points` cells and so many `slots`."""
    return 100 * (points + 30) * slots


@eqx.filter_custom_jvp
def log_likelihoods(parameters: Parameters, layout: Layout) -> Float[Array, " households"]:
    """The log density of each household's incomes, with no fixed effect."""
    return log_densities(forward(parameters, layout, transitory_densities(parameters, layout)), layout)


@log_likelihoods.def_jvp
def _log_likelihoods_jvp(
    primals: tuple[Parameters, Layout], tangents: tuple[Parameters, Layout]
) -> tuple[Array, Array]:
    """Make JAX differentiate `log_likelihoods` with the analytic `scores`.

    Forward mode would run a filter for each parameter, and reverse mode gives only the sum of the scores.
    """
    parameters, layout = primals
    parameter_change, _ = tangents
    filtered = forward(parameters, layout, transitory_densities(parameters, layout))
    values = log_densities(filtered, layout)
    return values, directional_derivative(parameter_change, scores(parameters, layout, filtered))


def directional_derivative(tangent: Parameters, by_field: dict[str, Array]) -> Float[Array, " households"]:
    """The derivative of each household's log-likelihood as the parameters move in the direction `tangent`.

    Args:
        tangent: the change in each field. A field that is not an array does not change.
        by_field: the households' scores for each field, as `scores` gives them.
    """
    moved = {name: step for name, step in vars(tangent).items() if eqx.is_array(step)}
    return jnp.asarray(sum(jnp.tensordot(by_field[name], step, step.ndim) for name, step in moved.items()))


def posterior_powers(parameters: Parameters, layout: Layout) -> Float[Array, "ages lanes 4"]:
    """The posterior mean of eta**k in each slot, for k from 0 to 3, when there is no fixed effect."""
    return smoothed_powers(
        parameters, layout, forward(parameters, layout, transitory_densities(parameters, layout))
    )


def transitory_densities(parameters: Parameters, layout: Layout) -> TransitoryDensities:
    """The density of each income y given each cell of the grid.

    With F the CDF of eps, and the state uniform on a cell from a to b, it is (F(y - a) - F(y - b)) / (b - a).
    """
    edges = parameters.scale * layout.edges
    lanes = layout.lanes
    laws = jax.vmap(parameters.transitory)(lanes.age)
    logit = jax.vmap(Law.logit)(laws, jnp.subtract(lanes.income[:, :, None], edges[None, None]))
    likelihood = -jnp.diff(jax.nn.sigmoid(logit)) / jnp.diff(edges)[None, None] + _DENSITY_FLOOR
    likelihood = jnp.where(lanes.seen[:, :, None], likelihood, 1.0)
    return TransitoryDensities(logit, jax.vmap(Law.density)(laws, logit), likelihood)


def forward(
    parameters: Parameters, layout: Layout, transitory: TransitoryDensities, zeta: ArrayLike = 0.0
) -> ForwardPass:
    """Filter every household's state, from young to old, as if its fixed effect were `zeta`.

    With P the transition matrix and L the density of this wave's income given each cell, a step is::

        predicted = filtered[t-1] @ P        (the initial distribution, in a household's first wave)
        density[t] = sum(predicted * L)
        filtered[t] = predicted * L / density[t]
    """
    edges = parameters.scale * layout.edges
    lanes = layout.lanes

    def logits_at(age: Array) -> _Logits:
        initial, transition = _state_distributions(parameters, age, edges, zeta)
        return _Logits(initial.logit(edges[1:-1]), transition.logit(edges[None, 1:-1]))

    def step(
        previous: Array, now: tuple[Array, Array, Array, Array]
    ) -> tuple[Array, tuple[Array, Array, Array]]:
        entering, likelihood, initial_cdf, transition_cdf = now
        initial = jnp.diff(initial_cdf, prepend=0.0, append=1.0)
        transitions = jnp.diff(transition_cdf, prepend=0.0, append=1.0)
        predicted = jnp.where(entering[:, None], initial[None], previous @ transitions)
        joint = likelihood * predicted
        density = joint @ jnp.ones(len(initial))
        probabilities = joint / density[:, None]
        return probabilities, (probabilities, density, transitions)

    logits = jax.vmap(logits_at)(lanes.age)
    start = jnp.zeros((lanes.income.shape[1], len(edges) - 1))
    initial_cdf = jax.nn.sigmoid(logits.initial)
    transition_cdf = jax.nn.sigmoid(logits.transition)
    by_age = (lanes.entering, transitory.likelihood, initial_cdf, transition_cdf)
    _, outputs = jax.lax.scan(step, start, by_age)
    probabilities, density, transitions = outputs
    return ForwardPass(logits, transitory, probabilities, density, transitions)


def log_densities(filtered: ForwardPass, layout: Layout) -> Float[Array, " households"]:
    """Each household's log-likelihood given zeta: the sum of its incomes' log predictive densities."""
    return _sum_by_household(jnp.log(filtered.density), layout)


def smoothed_powers(
    parameters: Parameters, layout: Layout, filtered: ForwardPass, zeta: ArrayLike = 0.0
) -> Float[Array, "ages lanes 4"]:
    """The mean of eta**k in each slot, for k from 0 to 3, given `zeta` and all of the household's incomes.

    `filtered` must be the forward pass at the same `zeta`.
    """
    powers = jnp.vander(cell_centres(parameters.scale * layout.edges) - zeta, 4, increasing=True)
    return (filtered.probabilities * _backward(filtered, layout.lanes)) @ powers


def _state_distributions(
    parameters: Parameters, age: Array, edges: Array, zeta: ArrayLike
) -> tuple[Law, Law]:
    """The distributions of the state, zeta + eta: in a first wave, and given each cell of the wave before."""
    initial = parameters.initial(age)
    transition = parameters.persistent(cell_centres(edges)[:, None] - zeta, age)
    return Law(initial.median + zeta, initial.spreads), Law(transition.median + zeta, transition.spreads)


def _backward(filtered: ForwardPass, lanes: Lanes) -> Float[Array, "ages lanes points"]:
    """The ratio b of each cell's smoothed probability (given all incomes) to its filtered probability.

    It is one in a household's last wave. Before that, in the notation of `forward`::

        b[t-1] = P @ (L * b[t]) / density[t]
    """

    def step(ratio: Array, at: tuple[ForwardPass, Array]) -> tuple[Array, Array]:
        now, entering = at
        smoothed_over_predicted = now.transitory.likelihood * ratio / now.density[:, None]
        return jnp.where(entering[:, None], 1.0, smoothed_over_predicted @ now.transitions.T), ratio

    last = jnp.ones_like(filtered.probabilities[0])
    _, ratios = jax.lax.scan(step, last, (filtered, lanes.entering), reverse=True)
    return ratios


def scores(
    parameters: Parameters, layout: Layout, filtered: ForwardPass, zeta: ArrayLike = 0.0
) -> dict[str, Array]:
    """The derivatives of each household's log-likelihood, given `zeta` and the forward pass at that value.

    By Fisher's identity, the score is the posterior mean of the score that the household would have if its
    states were observed. This first finds, in each slot, the derivatives in the median and the log spreads of
    each distribution. The chain rule then turns those into derivatives in the polynomials' coefficients.

    Returns:
        An array of shape (households, *field's shape) under the name of each estimated field of `Parameters`
        except `sd_fixed`, and the derivative in zeta itself under `"zeta"`.
    """
    scale = parameters.scale
    edges = scale * layout.edges
    lanes = layout.lanes
    eta = cell_centres(edges) - zeta
    # The polynomials in past eta, and last of all eta itself, which is what rho multiplies.
    eta_terms = jnp.concatenate([parameters.eta_terms(eta), eta[None]])

    def laws_at(age: Array) -> _Distributions:
        initial, transition = _state_distributions(parameters, age, edges, zeta)
        return _Distributions(initial, transition, parameters.transitory(age))

    def transition_in_zeta(age: Array) -> Float[Array, "6 points"]:
        def shifted(shift: Array) -> Law:
            _, transition = _state_distributions(parameters, age, edges, zeta + shift)
            return transition

        law, change = jax.jvp(shifted, (0.0,), (1.0,))
        return jnp.concatenate([change.median[None], change.spreads / law.spreads])[..., 0]

    def at_age(now: _ScoreInputs) -> tuple[Array, Array, Array, Array]:
        initial, transition = _state_scores(now)
        transitory = _transitory_scores(now, edges)
        in_zeta = initial[:, 0] + jnp.tensordot(transition, now.transition_in_zeta)
        return transition @ eta_terms.T, initial, transitory, in_zeta

    laws = jax.vmap(laws_at)(lanes.age)
    inputs = _ScoreInputs(
        lanes=lanes,
        filtered=filtered,
        laws=laws,
        initial_density=jax.vmap(Law.density)(laws.initial, filtered.logits.initial),
        transition_density=jax.vmap(Law.density)(laws.transition, filtered.logits.transition),
        previous=jnp.roll(filtered.probabilities, 1, axis=0),
        smoothing=_backward(filtered, lanes),
        transition_in_zeta=jax.vmap(transition_in_zeta)(lanes.age),
    )
    transition, initial, transitory, in_zeta = jax.lax.map(at_age, inputs)
    age_terms = parameters.age_terms(lanes.age)

    def in_coefficients(by_slot: Array) -> Array:
        """Multiply by each polynomial in age, along a new last axis, and sum over a household's waves."""
        return _sum_by_household(jnp.einsum("aw...,ka->aw...k", by_slot, age_terms), layout)

    # The axes of `transition` are household, the median and then the log spreads, eta terms, and age terms.
    transition = in_coefficients(transition)
    initial = in_coefficients(initial)
    return {
        "rho": transition[:, 0, -1, 0],
        "median": scale * transition[:, 0, :-1],
        "spread": transition[:, 1:, :-1],
        "initial_median": scale * initial[:, 0],
        "initial_spread": initial[:, 1:],
        "transitory_spread": in_coefficients(transitory),
        "zeta": _sum_by_household(in_zeta, layout),
    }


def _quantile_derivatives(law: Law, z: Array) -> Float[Array, "6 ..."]:
    """The derivative of the quantile at `z` in the median, and then in each of the five log spreads."""
    spreads = law.spreads.reshape(law.spreads.shape + (1,) * (z.ndim - law.median.ndim))
    return jnp.concatenate([jnp.ones_like(z)[None], spreads * loadings(z)])


def _state_scores(now: _ScoreInputs) -> tuple[Float[Array, "lanes 6"], Float[Array, "lanes 6 points"]]:
    """At one age, the log-likelihood's derivatives in the median and log spreads of the state's distribution.

    Let w[j] be its derivative in the probability of cell j, which is a difference of the CDF F at two edges.
    At an edge, dF = -f dQ, where f is the density and dQ the change in the quantile. Summing by parts::

        sum over cells of w[j] dP[j] = sum over inner edges of (w above - w below) f dQ

    Returns:
        The derivatives for the initial distribution, and for the transition from each cell.
    """
    filtered = now.filtered
    entering = now.lanes.entering[:, None]
    weight_steps = jnp.diff(filtered.transitory.likelihood * now.smoothing) / filtered.density[:, None]

    initial_shift = _quantile_derivatives(now.laws.initial, filtered.logits.initial)
    initial = entering * (weight_steps @ (initial_shift * now.initial_density[None]).T)

    transition_shift = _quantile_derivatives(now.laws.transition, filtered.logits.transition)
    # w is the lane, e the edge, l the median or a log spread, and j the cell of the wave before.
    transition = jnp.einsum("we,lje->wlj", weight_steps, transition_shift * now.transition_density[None])
    return initial, transition * jnp.where(entering, 0.0, now.previous)[:, None]


def _transitory_scores(now: _ScoreInputs, edges: Array) -> Float[Array, "lanes 5"]:
    """At one age, the log-likelihood's derivatives in the log spreads of eps, by summing by parts."""
    transitory = now.filtered.transitory
    law = now.laws.transitory
    smoothed = now.filtered.probabilities * now.smoothing
    weight = smoothed / (transitory.likelihood * jnp.diff(edges)[None]) * now.lanes.seen[:, None]
    at_edges = -transitory.density * jnp.diff(weight, prepend=0.0, append=0.0)
    derivatives = jnp.einsum("lwe,we->wl", _quantile_derivatives(law, transitory.logit), at_edges)
    in_median = derivatives[:, :1]
    in_log_spreads = derivatives[:, 1:]
    # A change in a spread also moves the median, which keeps the mean of eps at zero.
    return in_log_spreads - in_median * (MEAN_LOADINGS * law.spreads)[None]


def _sum_by_household(by_slot: Float[Array, "ages lanes ..."], layout: Layout) -> Array:
    """Sum over each household's slots. Unused slots are dropped."""
    flat = by_slot.reshape(-1, *by_slot.shape[2:])
    return jax.ops.segment_sum(flat, layout.lanes.household.ravel(), layout.households)
