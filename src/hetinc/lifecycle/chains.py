"""Income as a Markov chain, by age or stationary, and ways to discretise any persistent process.

`hetinc.discretise` turns a fitted income process into an `IncomeChain` or a `StationaryChain` with these
functions, and `self_insurance` solves the problem of a household that faces the first.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from hetinc.numerics import MarkovChain, Quadrature, locate
from hetinc.numerics.markov import MAX_STATES, stationary_distribution
from hetinc.numerics.sizes import require_size

STATES = 51  # the default number of persistent states
# These three are distances from the mean, in standard deviations.
_EVEN_SPACING_RANGE = 1.8  # Beyond this, the gaps between states widen.
_NORMAL_RANGE = 7.0  # the outermost state, for a tail that is no heavier than the normal's
_GREATEST_RANGE = 25.0  # the outermost state, for the heaviest tails
_NORMAL_EIGHTH_MOMENT = 105.0
_VARIANCE_FLOOR = 1e-12  # keeps the states apart, and ratios finite, where there is no risk
_SHRINKAGE_ITERATIONS = 4
_PLACEMENTS = 10  # of a long-run chain's states. Each can widen their range about fourfold.
PERIODS_A_YEAR = {"year": 1, "quarter": 4}


class IncomeChain(eqx.Module):
    """A discrete income process by age, with fixed types, a persistent state and a transitory shock.

    At age t, a household of type k in persistent state i, whose transitory draw is e, has the income::

        exp(fixed[t, k] + states[t, i]) * transitory[t, e]

    The type is drawn once, independently of the state. The state follows a Markov chain. The transitory shock
    is drawn afresh at each age. `hetinc.discretise` makes such a chain from a fitted process.

    Attributes:
        fixed: each type's age profile of log income, of shape `(ages, types)`.
        type_chances: the probability of each type, of shape `(types,)`.
        states: the values of the persistent part of log income, of shape `(ages, states)`.
        transitions: the transition matrices, of shape `(ages - 1, states, states)`. Entry `[t, i, j]` is the
            probability of moving from state i at age t to state j at the next age.
        initial: the probability of each state at the first age, of shape `(states,)`.
        transitory: the values of the transitory factor, in levels, of shape `(ages, draws)`. A factor of zero
            is a year without work.
        draw_chances: the probability of each transitory value given the age and the persistent state, of
            shape `(ages, states, draws)`.
        first_age: the age in years of the first row.
        period: the number of years from one row to the next. Income is a yearly rate, whatever the period.

    Example:
        Three ages, one type, two persistent states and no transitory risk:

        >>> import jax.numpy as jnp
        >>> from hetinc.lifecycle import IncomeChain
        >>> chain = IncomeChain(
        ...     fixed=jnp.zeros((3, 1)),
        ...     type_chances=jnp.ones(1),
        ...     states=jnp.log(jnp.array([[1.0, 2.0]] * 3)),
        ...     transitions=jnp.array([[[0.8, 0.2], [0.0, 1.0]]] * 2),
        ...     initial=jnp.array([1.0, 0.0]),
        ...     transitory=jnp.ones((3, 1)),
        ...     draw_chances=jnp.ones((3, 2, 1)),
        ... )
        >>> print(chain.ages, chain.mean_income.round(6))
        [25 26 27] [1.   1.2  1.36]
    """

    fixed: Float[Array, "ages types"]
    type_chances: Float[Array, " types"]
    states: Float[Array, "ages states"]
    transitions: Float[Array, "ages-1 states states"]
    initial: Float[Array, " states"]
    transitory: Float[Array, "ages draws"]
    draw_chances: Float[Array, "ages states draws"]
    first_age: int = eqx.field(default=25, static=True)
    period: int = eqx.field(default=1, static=True)

    @property
    def ages(self) -> np.ndarray:
        """The age in years of each row, from `first_age` in steps of `period`."""
        return self.first_age + self.period * np.arange(len(self.states))

    @property
    def income(self) -> Float[Array, "ages types states draws"]:
        """Income in levels for every combination, as an array of shape `(ages, types, states, draws)`."""
        persistent_income = jnp.exp(self.fixed[:, :, None] + self.states[:, None])
        return persistent_income[..., None] * self.transitory[:, None, None]

    @property
    def marginals(self) -> Float[Array, "ages states"]:
        """The unconditional probability of each persistent state at each age, of shape `(ages, states)`."""
        return distributions_by_age(self.initial, self.transitions)

    @property
    def mean_income(self) -> Float[Array, " ages"]:
        """Mean income at each age, over types, persistent states and transitory draws."""
        # The indices are age t, type k, state i and transitory draw e.
        return jnp.einsum(
            "k,ti,tie,tkie->t", self.type_chances, self.marginals, self.draw_chances, self.income
        )

    def with_mean(self, mean_income: Float[ArrayLike, "*#ages"]) -> Self:
        """Rescale income at each age to a given mean, which leaves the risk in log income as it is.

        Args:
            mean_income: the mean in levels. It is one number for all ages, or has an entry for each age.

        Returns:
            A new chain, which differs from this one only in `fixed`.
        """
        log_scale = jnp.log(mean_income / self.mean_income)
        return replace(self, fixed=self.fixed + log_scale[:, None])

    def every(self, steps: int) -> Self:
        """Keep only one age in every `steps`, starting with the first, for a model with a longer period.

        Each new transition matrix is the product of the `steps` matrices that it spans, so the distribution
        of income at the ages that are kept does not change. Income is not averaged over the ages in between.

        Args:
            steps: how many of this chain's periods make one new period, from 1 to the number of ages less 1.

        Returns:
            A new chain, whose `period` is `steps` times as long.
        """
        require_size("The number of steps", steps, 1, len(self.states) - 1)
        last_kept = (len(self.states) - 1) // steps * steps
        transitions = self.transitions[:last_kept:steps]
        for step in range(1, steps):
            transitions = transitions @ self.transitions[step:last_kept:steps]
        return replace(
            self,
            fixed=self.fixed[::steps],
            states=self.states[::steps],
            transitory=self.transitory[::steps],
            draw_chances=self.draw_chances[::steps],
            transitions=transitions,
            period=self.period * steps,
        )


@dataclass(frozen=True, eq=False)
class StationaryChain:
    """Income as one Markov chain with no age, for a model with an infinite horizon.

    Attributes:
        grid: income in each state, in levels and in rising order. Its mean under `pi` is 1.
        Pi: the transition matrix over one period. Entry `[i, j]` is the probability of moving from state i
            today to state j. It includes any death and rebirth.
        pi: the stationary distribution.
        generator: the rates of moving in continuous time, per period. `Pi` is its matrix exponential.
        newborn: the distribution of those who replace the dead. Without death it is `pi`.
        period: `"year"` or `"quarter"`.
        death: the probability of death in one period.
    """

    grid: Float[np.ndarray, " states"]
    Pi: Float[np.ndarray, "states states"]
    pi: Float[np.ndarray, " states"]
    generator: Float[np.ndarray, "states states"]
    newborn: Float[np.ndarray, " states"]
    period: str
    death: float

    @property
    def survivors(self) -> Float[np.ndarray, "states states"]:
        """The transition matrix of those who do not die, for a model that has its own death."""
        among_survivors = np.maximum(self.Pi - self.death * self.newborn, 0.0)
        return among_survivors / among_survivors.sum(axis=1, keepdims=True)


def distributions_by_age(
    initial: Float[Array, "*starts states"], transitions: Float[Array, "ages-1 states states"]
) -> Float[Array, "ages *starts states"]:
    """Carry a distribution over states through every age, by pi[t + 1] = pi[t] @ transitions[t].

    `initial` is pi[0]. It may be a matrix, with a row for each of several initial distributions.
    """

    def one_age(distribution: Array, transition_matrix: Array) -> tuple[Array, Array]:
        following = distribution @ transition_matrix
        return following, following

    _, later = jax.lax.scan(one_age, initial, transitions)
    return jnp.concatenate([initial[None], later])


def normal_nodes() -> Quadrature:
    """Discretise a standard normal variable on 41 evenly spaced nodes from -5 to 5.

    The weights are proportional to the normal density. Use it for the shocks in `persistent_chain`, where
    Gauss-Hermite nodes would lie so far apart that they skipped some states.
    """
    nodes = np.linspace(-5.0, 5.0, 41)
    return Quadrature(jnp.asarray(nodes), jax.nn.softmax(-(nodes**2) / 2))


class _Marginal(NamedTuple):
    """The states of one age, and their unconditional probabilities."""

    states: Float[Array, " size"]
    probabilities: Float[Array, " size"]


def persistent_chain(
    first: Quadrature, following: Callable[[Array, Array], Quadrature], ages: int, size: int = STATES
) -> MarkovChain:
    """Approximate any scalar Markov process by a finite chain whose states change with age.

    The process may be nonlinear, and its shocks need not be normal. Each age is built from the one before:

    1. From each of last age's states, `following` gives the outcomes and their probabilities.
    2. This age's states are placed to suit the mean, standard deviation and tails of all those outcomes.
    3. Each outcome is divided between the two states around it, which keeps the conditional mean. That adds
       variance, so the outcomes are first shrunk towards their conditional mean to make up for it.

    The conditional means and variances are then those of the process, as far as the states allow.

    Args:
        first: the distribution of the process at the first age.
        following: a function `following(t, z)` that gives the distribution at age t, counted from zero,
            given the value z at age t - 1. Both arguments are JAX scalars.
        ages: the number of ages.
        size: the number of states at each age, from 5 to 200.

    Returns:
        A chain with `states` of shape `(ages, size)` and `transitions` of shape `(ages - 1, size, size)`.
    """
    require_size("The number of states", size, 5, MAX_STATES)

    def states_and_transitions(origin_probabilities: Array, outcomes: Quadrature) -> tuple[Array, Array]:
        """Steps 2 and 3, where `outcomes` has a row for each of last age's states."""
        joint_probabilities = origin_probabilities[:, None] * outcomes.weights
        states = _place_states(outcomes.nodes.ravel(), joint_probabilities.ravel(), size)
        return states, jax.vmap(_transition_row, (None, 0))(states, outcomes)

    def one_age(previous: _Marginal, age: Array) -> tuple[_Marginal, tuple[Array, Array]]:
        outcomes = jax.vmap(following, (None, 0))(age, previous.states)
        states, transition_matrix = states_and_transitions(previous.probabilities, outcomes)
        return _Marginal(states, previous.probabilities @ transition_matrix), (states, transition_matrix)

    # The first age is treated as a transition from a single state.
    first_outcomes = Quadrature(first.nodes[None], first.weights[None])
    first_states, (initial,) = states_and_transitions(jnp.ones(1), first_outcomes)
    _, later_ages = jax.lax.scan(one_age, _Marginal(first_states, initial), jnp.arange(1, ages))
    later_states, transitions = later_ages
    return MarkovChain(jnp.concatenate([first_states[None], later_states]), transitions, initial)


class LongRun(NamedTuple):
    """A fine chain for a process with no age.

    Attributes:
        chain: its states, the transition matrix of survivors, and the distribution at birth.
        stationary: the distribution of the whole population, in which newborns replace the dead.
        growth: the factor by which the variance grew when the states were last placed. It stays well above 1
            if the process has no stationary distribution.
    """

    chain: MarkovChain
    stationary: Float[Array, " size"]
    growth: Scalar


def long_run_chain(
    first: Quadrature, following: Callable[[Array], Quadrature], death: ArrayLike, size: int
) -> LongRun:
    """Approximate a scalar Markov process that does not change with age, as `persistent_chain` does one age.

    The states should suit the stationary distribution, which depends on them. So they are placed in turn with
    solving for it.

    Args:
        first: the distribution of the process at birth.
        following: gives the distribution next period, from today's value.
        death: the probability in each period of being replaced by a newborn.
        size: the number of states.
    """

    def place_and_solve(marginal: _Marginal, _: None) -> tuple[_Marginal, tuple[MarkovChain, Array]]:
        outcomes = jax.vmap(following)(marginal.states)
        joint_probabilities = marginal.probabilities[:, None] * outcomes.weights
        states = _place_states(outcomes.nodes.ravel(), joint_probabilities.ravel(), size)
        transitions = jax.vmap(lambda z: _transition_row(states, following(z)))(states)
        newborn = _transition_row(states, first)
        stationary = jnp.maximum(stationary_distribution((1 - death) * transitions + death * newborn), 0.0)
        _mean, variance = _mean_and_variance(states, stationary)
        return _Marginal(states, stationary), (MarkovChain(states, transitions, newborn), variance)

    states = _place_states(first.nodes, first.weights, size)
    at_birth = _Marginal(states, _transition_row(states, first))
    last, (chains, variances) = jax.lax.scan(place_and_solve, at_birth, length=_PLACEMENTS)
    chain = jax.tree.map(lambda stacked: stacked[-1], chains)
    return LongRun(chain, last.probabilities, variances[-1] / variances[-2])


def _place_states(values: Array, probabilities: Array, size: int) -> Float[Array, " size"]:
    """Place states for a distribution, densest near its mean and reaching further into a heavier tail.

    The states are evenly spaced in the inverse hyperbolic sine of the standardised value. On each side, their
    range grows with the eighth root of that tail's eighth moment, relative to the normal distribution's.
    """
    mean, variance = _mean_and_variance(values, probabilities)
    standardised = (values - mean) / jnp.sqrt(variance)
    tails = jnp.stack([jnp.minimum(standardised, 0.0), jnp.maximum(standardised, 0.0)])
    # Doubling one tail's moment gives that of a symmetric distribution with two such tails.
    eighth_moments = jnp.maximum(2 * tails**8 @ probabilities, _NORMAL_EIGHTH_MOMENT)
    tail_heaviness = (eighth_moments / _NORMAL_EIGHTH_MOMENT) ** (1 / 8)
    ranges = jnp.minimum(_NORMAL_RANGE * tail_heaviness, _GREATEST_RANGE)
    below, above = jnp.arcsinh(ranges / _EVEN_SPACING_RANGE)
    return mean + jnp.sqrt(variance) * _EVEN_SPACING_RANGE * jnp.sinh(jnp.linspace(-below, above, size))


def _mean_and_variance(values: Array, probabilities: Array) -> tuple[Scalar, Scalar]:
    """Compute a discrete distribution's mean, and its variance plus a tiny amount that keeps it positive."""
    mean = probabilities @ values
    return mean, probabilities @ (values - mean) ** 2 + _VARIANCE_FLOOR


def _transition_row(states: Array, outcomes: Quadrature) -> Float[Array, " size"]:
    """Find probabilities on `states` with the mean and, as nearly as possible, the variance of `outcomes`.

    The outcomes are shrunk towards their mean by a factor of at most 1, and each is then divided between its
    two neighbouring states. A few fixed-point iterations find the factor that restores the variance.
    """
    mean, variance = _mean_and_variance(outcomes.nodes, outcomes.weights)

    def state_probabilities(shrinkage: Array) -> Array:
        shrunk_outcomes = mean + shrinkage * (outcomes.nodes - mean)
        left, upper_share = locate(states, shrunk_outcomes).clamped()
        on_lower_states = jnp.zeros_like(states).at[left].add(outcomes.weights * (1 - upper_share))
        return on_lower_states.at[left + 1].add(outcomes.weights * upper_share)

    def update_shrinkage(shrinkage: Array, _: None) -> tuple[Array, None]:
        _mean, chain_variance = _mean_and_variance(states, state_probabilities(shrinkage))
        return jnp.minimum(shrinkage * jnp.sqrt(variance / chain_variance), 1.0), None

    shrinkage, _ = jax.lax.scan(update_shrinkage, jnp.ones(()), length=_SHRINKAGE_ITERATIONS)
    return state_probabilities(shrinkage)
