"""The likelihood of each household's incomes, and its score, by a hidden Markov filter on a grid.

Residual log income is y = zeta + eta + eps: a fixed effect, a persistent component and a transitory one.
Everything here takes zeta as known, and zero by default; `fixed_effect.py` integrates over it. The hidden
state is zeta + eta, which is taken to be uniform within each cell of the grid. That makes every probability a
difference of two CDFs. A forward pass gives the likelihood, and one backward pass gives every household's
score (the gradient of its log-likelihood).

The filter runs over age and not over calendar years, so that all households in a step share one transition
matrix. `Lanes` describes how the data are arranged for that. A CPU takes one "block" of lanes at a time, so
that the arrays of a step stay in its cache, and skips the ages at which a block is empty.

Each distribution is a `Law`, which is given by its quantile function Q of z = logit(rank). It has six
numbers: a median, and five "spreads", the slopes dQ/dz at five fixed knots. Q(z) is the median plus the
spreads times `loadings(z)`. The median and the log spreads are polynomials in age and, for the transition, in
the last wave's eta. `Parameters` holds the coefficients of those polynomials.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from hetinc.models.abb.model import Cohorts, cell_centres
from hetinc.models.abb.parameters import Parameters
from hetinc.models.abb.quantiles import MEAN_LOADINGS, Law, loadings
from hetinc.numerics.fusion import or_else
from hetinc.runtime.devices import on_accelerator

_BLOCK_LANES = 128
_FEW_LANES = 384  # no more than these make one block, since skipping would save less than it takes to compile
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


class _Distributions(NamedTuple):
    """What all households of an age share.

    Attributes:
        initial: the probability of each cell of the grid in a household's first wave.
        transitions: the transition matrix into this age, with a row for each cell of the wave before.
        transitory: the distribution of eps.
    """

    initial: Float[Array, "*ages points"]
    transitions: Float[Array, "*ages points points"]
    transitory: Law


class _Derivatives(NamedTuple):
    """How the state's distributions at an age move with their six numbers: the median and the log spreads.

    Attributes:
        initial: minus the derivative of the CDF in a first wave, at each inner edge of the grid.
        transition: the same, given each cell of the wave before.
        transition_in_zeta: the derivative in zeta of the transition's six numbers.
    """

    initial: Float[Array, "*ages 6 points-1"]
    transition: Float[Array, "*ages 6 points points-1"]
    transition_in_zeta: Float[Array, "*ages 6 points"]


class _Block(NamedTuple):
    """Some columns of `Lanes`, and whether any is `used` at each age. That is None if no age is skipped."""

    income: Float[Array, "*ages lanes"]
    seen: Bool[Array, "*ages lanes"]
    entering: Bool[Array, "*ages lanes"]
    household: Int[Array, "*ages lanes"]
    used: Bool[Array, "*ages"] | None


class _Filtered(NamedTuple):
    """The output of the forward pass through a block.

    Attributes:
        logit: the logit of the CDF of eps, at income less each edge of the grid.
        likelihood: the density of income given each cell of the grid, or one if income is not observed.
        probabilities: the filtered probability of each cell, given the household's incomes up to this age.
        density: the predictive density of each income, given the household's earlier ones.
    """

    logit: Float[Array, "*ages points+1 lanes"]
    likelihood: Float[Array, "*ages points lanes"]
    probabilities: Float[Array, "*ages points lanes"]
    density: Float[Array, "*ages lanes"]


def working_bytes(points: int, slots: int) -> int:
    """Roughly the most bytes that the scores need, for a grid of `points` cells and so many `slots`."""
    return 100 * (points + 30) * slots


@eqx.filter_custom_jvp
def log_likelihoods(parameters: Parameters, layout: Layout) -> Float[Array, " households"]:
    """The log density of each household's incomes, with no fixed effect."""
    return log_likelihoods_given(parameters, layout, 0.0)


@log_likelihoods.def_jvp
def _log_likelihoods_jvp(
    primals: tuple[Parameters, Layout], tangents: tuple[Parameters, Layout]
) -> tuple[Array, Array]:
    """Make JAX differentiate `log_likelihoods` with the analytic `scores`.

    Forward mode would run a filter for each parameter, and reverse mode gives only the sum of the scores.
    """
    values, by_field = scores(*primals, 0.0)
    return values, directional_derivative(tangents[0], by_field)


def directional_derivative(tangent: Parameters, by_field: dict[str, Array]) -> Float[Array, " households"]:
    """The derivative of each household's log-likelihood as the parameters move in the direction `tangent`.

    Args:
        tangent: the change in each field. A field that is not an array does not change.
        by_field: the households' scores for each field, as `scores` gives them.
    """
    moved = {name: step for name, step in vars(tangent).items() if eqx.is_array(step)}
    by_entry = jnp.hstack([by_field[name].reshape(-1, step.size) for name, step in moved.items()])
    return by_entry @ jnp.concatenate([step.ravel() for step in moved.values()])


def log_likelihoods_given(
    parameters: Parameters, layout: Layout, zeta: ArrayLike
) -> Float[Array, " households"]:
    """Each household's log-likelihood given `zeta`: the sum of its incomes' log predictive densities."""
    edges = parameters.scale * layout.edges
    distributions = _distributions(parameters, layout, zeta)
    blocks = _blocks(layout)
    densities = jax.lax.map(lambda block: _forward(block, distributions, edges).density, blocks)
    return _sum_by_household(jnp.log(densities), blocks, layout)


def posterior_powers(parameters: Parameters, layout: Layout) -> Float[Array, "ages lanes 4"]:
    """The posterior mean of eta**k in each slot, for k from 0 to 3, when there is no fixed effect."""
    _, powers = smoothed_powers(parameters, layout, 0.0)
    return powers


def smoothed_powers(
    parameters: Parameters, layout: Layout, zeta: ArrayLike
) -> tuple[Float[Array, " households"], Float[Array, "ages lanes 4"]]:
    """Each household's log-likelihood given `zeta`, and the posterior means of the powers of its eta.

    They are those of eta**k in each slot, for k from 0 to 3, given `zeta` and all the household's incomes.
    """
    edges = parameters.scale * layout.edges
    distributions = _distributions(parameters, layout, zeta)
    powers = jnp.vander(cell_centres(edges) - zeta, 4, increasing=True)

    def means(now: _Filtered, ratio: Array, _: None) -> Array:
        return powers.T @ (now.probabilities * ratio)

    def in_block(block: _Block) -> tuple[Array, Array]:
        filtered = _forward(block, distributions, edges)
        return filtered.density, _backward(block, distributions, filtered, means, None)

    blocks = _blocks(layout)
    densities, by_block = jax.lax.map(in_block, blocks)
    ages, lanes = layout.lanes.income.shape
    by_slot = jnp.einsum("bakw->abwk", by_block).reshape(ages, -1, 4)[:, :lanes]
    return _sum_by_household(jnp.log(densities), blocks, layout), by_slot


def scores(
    parameters: Parameters, layout: Layout, zeta: ArrayLike
) -> tuple[Float[Array, " households"], dict[str, Array]]:
    """Each household's log-likelihood given `zeta`, and its derivatives.

    By Fisher's identity, the score is the posterior mean of the score that the household would have if its
    states were observed. This first finds, in each slot, the derivatives in the median and the log spreads of
    each distribution. The chain rule then turns those into derivatives in the polynomials' coefficients.

    Returns:
        The log-likelihoods, and their derivatives. Those are an array of shape (households, *field's shape)
        under the name of each estimated field of `Parameters` except `sd_fixed`, and under `"zeta"`.
    """
    edges = parameters.scale * layout.edges
    eta_terms = _eta_terms(parameters, cell_centres(edges) - zeta)
    age_terms = parameters.age_terms(layout.lanes.age)
    distributions = _distributions(parameters, layout, zeta)
    derivatives = _derivatives(parameters, layout, zeta)

    def at_age(now: _Filtered, ratio: Array, inputs: tuple[_Block, Array, _Derivatives, Law]) -> PyTree:
        block, previous, derivative, law = inputs
        steps = _weight_steps(now, ratio)
        initial = block.entering[None] * (derivative.initial @ steps)
        previous = jnp.where(block.entering[None], 0.0, previous)
        transition = jnp.tensordot(derivative.transition, steps, 1) * previous[None]
        transitory = _transitory_scores(now, ratio, block.seen, law, edges)
        in_zeta = initial[0] + jnp.tensordot(derivative.transition_in_zeta, transition)
        # l is the median or a log spread, k a term in eta, j a cell of the wave before, and w a lane. A copy
        # of the terms for each l spares the compiler from transposing `transition`.
        in_terms = jnp.einsum("lkj,ljw->wlk", jnp.broadcast_to(eta_terms, (6, *eta_terms.shape)), transition)
        return (in_terms, initial.T, transitory.T), in_zeta

    def add_block(totals: PyTree, block: _Block) -> tuple[PyTree, PyTree]:
        def add(total: Array, by_slot: Array) -> Array:
            """Multiply by each polynomial in age, along a new last axis, and sum over a household's waves."""
            in_coefficients = jnp.einsum("aw...,ka->aw...k", by_slot, age_terms)
            return total.at[block.household].add(in_coefficients, mode="drop")

        filtered = _forward(block, distributions, edges)
        previous = jnp.roll(filtered.probabilities, 1, axis=0)
        inputs = (block, previous, derivatives, distributions.transitory)
        by_slot, in_zeta = _backward(block, distributions, filtered, at_age, inputs)
        return jax.tree.map(add, totals, by_slot), (filtered.density, in_zeta)

    blocks = _blocks(layout)
    shapes = (6, len(eta_terms)), (6,), (5,)
    zeros: PyTree = tuple(jnp.zeros((layout.households, *shape, len(age_terms))) for shape in shapes)
    totals, (densities, in_zeta) = jax.lax.scan(add_block, zeros, blocks)
    by_field = _by_field(parameters, *totals) | {"zeta": _sum_by_household(in_zeta, blocks, layout)}
    return _sum_by_household(jnp.log(densities), blocks, layout), by_field


def total_scores(
    parameters: Parameters, layout: Layout, weight: Float[Array, " households"]
) -> dict[str, Array]:
    """The weighted sum of `scores` with no fixed effect, as if it were the score of a single household.

    It costs much less, since it sums over the households of an age before it applies the chain rule.
    """
    edges = parameters.scale * layout.edges
    distributions = _distributions(parameters, layout, 0.0)

    def at_age(now: _Filtered, ratio: Array, inputs: tuple[_Block, Array, Law]) -> PyTree:
        block, previous, law = inputs
        ratio = ratio * weight.at[block.household].get(mode="fill", fill_value=0.0)[None]
        steps = _weight_steps(now, ratio)
        return (
            jnp.where(block.entering[None], 0.0, previous) @ steps.T,
            steps @ block.entering.astype(steps.dtype),
            _transitory_scores(now, ratio, block.seen, law, edges).sum(axis=1),
        )

    def add_block(totals: PyTree, block: _Block) -> tuple[PyTree, None]:
        filtered = _forward(block, distributions, edges)
        inputs = (block, jnp.roll(filtered.probabilities, 1, axis=0), distributions.transitory)
        return jax.tree.map(jnp.add, totals, _backward(block, distributions, filtered, at_age, inputs)), None

    ages, points = distributions.initial.shape
    zeros = jnp.zeros((ages, points, points - 1)), jnp.zeros((ages, points - 1)), jnp.zeros((ages, 5))
    (transition, initial, transitory), _ = jax.lax.scan(add_block, zeros, _blocks(layout))
    # a is the age, l the median or a log spread, j a cell of the wave before, and e an inner edge.
    derivatives = _derivatives(parameters, layout, 0.0)
    eta_terms = _eta_terms(parameters, cell_centres(edges))
    by_age = (
        jnp.einsum("alje,aje->alj", derivatives.transition, transition) @ eta_terms.T,
        jnp.einsum("ale,ae->al", derivatives.initial, initial),
        transitory,
    )
    age_terms = parameters.age_terms(layout.lanes.age)
    return _by_field(parameters, *(jnp.einsum("a...,ka->...k", each, age_terms)[None] for each in by_age))


def _eta_terms(parameters: Parameters, eta: Array) -> Float[Array, "terms points"]:
    """The polynomials in past eta, and last of all eta itself, which is what rho multiplies."""
    return jnp.concatenate([parameters.eta_terms(eta), eta[None]])


def _by_field(
    parameters: Parameters,
    transition: Float[Array, "households 6 eta_terms age_terms"],
    initial: Float[Array, "households 6 age_terms"],
    transitory: Float[Array, "households 5 age_terms"],
) -> dict[str, Array]:
    """Name the derivatives in the distributions' coefficients. A median comes before the log spreads."""
    return {
        "rho": transition[:, 0, -1, 0],
        "median": parameters.scale * transition[:, 0, :-1],
        "spread": transition[:, 1:, :-1],
        "initial_median": parameters.scale * initial[:, 0],
        "initial_spread": initial[:, 1:],
        "transitory_spread": transitory,
    }


def _blocks(layout: Layout) -> _Block:
    """The lanes in blocks of equal width, along a new first axis. Unused slots fill up the last block."""
    lanes = layout.lanes
    ages, lane_count = lanes.income.shape
    all_at_once = on_accelerator() or lane_count <= _FEW_LANES
    width = lane_count if all_at_once else _BLOCK_LANES

    def split(by_slot: Array, unused: float) -> Array:
        padded = jnp.pad(by_slot, ((0, 0), (0, -lane_count % width)), constant_values=unused)
        return padded.reshape(ages, -1, width).swapaxes(0, 1)

    household = split(lanes.household, layout.households)
    used = None if all_at_once else (household < layout.households).any(axis=-1)
    return _Block(
        split(lanes.income, 0.0), split(lanes.seen, False), split(lanes.entering, True), household, used
    )


def _if_used(now: _Block, filler: float, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call the function, unless the block is empty at this age. Then give arrays full of `filler`."""
    return function(*arguments) if now.used is None else or_else(now.used, filler, function, *arguments)


def _state_laws(parameters: Parameters, age: Array, edges: Array, zeta: ArrayLike) -> tuple[Law, Law]:
    """The distributions of the state, zeta + eta: in a first wave, and given each cell of the wave before."""
    initial = parameters.initial(age)
    transition = parameters.persistent(cell_centres(edges)[:, None] - zeta, age)
    return Law(initial.median + zeta, initial.spreads), Law(transition.median + zeta, transition.spreads)


def _distributions(parameters: Parameters, layout: Layout, zeta: ArrayLike) -> _Distributions:
    """The distributions at every age, along a first axis."""
    edges = parameters.scale * layout.edges

    def at_age(age: Array) -> _Distributions:
        initial, transition = _state_laws(parameters, age, edges, zeta)
        return _Distributions(
            jnp.diff(initial.cdf(edges[1:-1]), prepend=0.0, append=1.0),
            jnp.diff(transition.cdf(edges[None, 1:-1]), prepend=0.0, append=1.0),
            parameters.transitory(age),
        )

    return jax.vmap(at_age)(layout.lanes.age)


def _derivatives(parameters: Parameters, layout: Layout, zeta: ArrayLike) -> _Derivatives:
    """The derivatives at every age, along a first axis."""
    edges = parameters.scale * layout.edges

    def at_age(age: Array) -> _Derivatives:
        laws_given = partial(_state_laws, parameters, age, edges)
        (initial, transition), (_, change) = jax.jvp(laws_given, (jnp.asarray(zeta, float),), (1.0,))
        return _Derivatives(
            _cdf_derivatives(initial, initial.logit(edges[1:-1])),
            _cdf_derivatives(transition, transition.logit(edges[None, 1:-1])),
            jnp.concatenate([change.median[None], change.spreads / transition.spreads])[..., 0],
        )

    return jax.vmap(at_age)(layout.lanes.age)


def _cdf_derivatives(law: Law, z: Array) -> Float[Array, "6 ..."]:
    """Minus the derivative of the CDF, where its logit is `z`, in the median and in each log spread.

    That is f dQ, where f is the density and dQ the change in the quantile.
    """
    spreads = law.spreads.reshape(law.spreads.shape + (1,) * (z.ndim - law.median.ndim))
    return jnp.concatenate([jnp.ones_like(z)[None], spreads * loadings(z)]) * law.density(z)[None]


def _forward(block: _Block, distributions: _Distributions, edges: Array) -> _Filtered:
    """Filter the state of every household in a block, from young to old.

    With F the CDF of eps, and the state uniform on a cell from a to b, the density of income y given that
    cell is L = (F(y - a) - F(y - b)) / (b - a). With P the transition matrix, a step is::

        predicted = P' filtered[t-1]        (the initial distribution, in a household's first wave)
        density[t] = sum(predicted * L)
        filtered[t] = predicted * L / density[t]
    """

    def update(previous: Array, now: _Block, at_age: _Distributions) -> _Filtered:
        logit = at_age.transitory.logit(now.income[None] - edges[:, None])
        likelihood = -jnp.diff(jax.nn.sigmoid(logit), axis=0) / jnp.diff(edges)[:, None] + _DENSITY_FLOOR
        likelihood = jnp.where(now.seen[None], likelihood, 1.0)
        predicted = jnp.where(now.entering[None], at_age.initial[:, None], at_age.transitions.T @ previous)
        joint = likelihood * predicted
        density = jnp.ones(len(joint)) @ joint
        return _Filtered(logit, likelihood, joint / density[None], density)

    def step(previous: Array, inputs: tuple[_Block, _Distributions]) -> tuple[Array, _Filtered]:
        now, at_age = inputs
        filtered = _if_used(now, 1.0, update, previous, now, at_age)
        return filtered.probabilities, filtered

    start = jnp.zeros((len(edges) - 1, block.income.shape[1]))
    _, filtered = jax.lax.scan(step, start, (block, distributions))
    return filtered


def _backward(
    block: _Block,
    distributions: _Distributions,
    filtered: _Filtered,
    summary: Callable[[_Filtered, Array, PyTree], PyTree],
    inputs: PyTree,
) -> PyTree:
    """Go back from old to young through a block, and give `summary(filtered, b, inputs)` at each age.

    Here b is the ratio of each cell's smoothed probability (given all incomes) to its filtered probability.
    It is one in a household's last wave. Before that, in the notation of `_forward`::

        b[t-1] = P (L * b[t]) / density[t]
    """

    def update(ratio: Array, now: _Filtered, transitions: Array, inputs: PyTree) -> tuple[Array, PyTree]:
        return transitions @ (now.likelihood * ratio / now.density[None]), summary(now, ratio, inputs)

    def step(ratio: Array, at_age: tuple) -> tuple[Array, PyTree]:
        now, *rest = at_age
        earlier, summarised = _if_used(now, 0.0, update, ratio, *rest)
        return jnp.where(now.entering[None], 1.0, earlier), summarised

    last = jnp.ones_like(filtered.probabilities[0])
    _, summaries = jax.lax.scan(
        step, last, (block, filtered, distributions.transitions, inputs), reverse=True
    )
    return summaries


def _weight_steps(now: _Filtered, ratio: Array) -> Float[Array, "points-1 lanes"]:
    """The log-likelihood's derivatives in minus the state's predicted CDF, at the inner edges of the grid.

    Let w[j] be its derivative in the probability of cell j, which is a difference of the CDF F at two edges.
    Summing by parts::

        sum over cells of w[j] dP[j] = sum over inner edges of (w above - w below) (-dF)
    """
    return jnp.diff(now.likelihood * ratio, axis=0) / now.density[None]


def _transitory_scores(
    now: _Filtered, ratio: Array, seen: Array, law: Law, edges: Array
) -> Float[Array, "5 lanes"]:
    """At one age, the log-likelihood's derivatives in the log spreads of eps, by summing by parts."""
    weight = now.probabilities * ratio / (now.likelihood * jnp.diff(edges)[:, None]) * seen[None]
    weight_steps = jnp.diff(weight, axis=0, prepend=0.0, append=0.0)
    at_edges = -law.density(now.logit) * weight_steps
    ones = jnp.ones(len(edges))  # on a CPU, a product with these is several times as fast as a sum
    in_median = ones @ at_edges
    in_spreads = jnp.stack([ones @ (loading * at_edges) for loading in loadings(now.logit)])
    # A change in a spread also moves the median, which keeps the mean of eps at zero.
    return law.spreads[:, None] * (in_spreads - jnp.outer(MEAN_LOADINGS, in_median))


def _sum_by_household(by_slot: Float[Array, "blocks ages lanes"], blocks: _Block, layout: Layout) -> Array:
    """Sum over each household's slots. Unused slots are dropped."""
    return jax.ops.segment_sum(by_slot.ravel(), blocks.household.ravel(), layout.households)
