"""Income as an age-dependent Markov chain, made from any process with one persistent state."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hetinc.numerics import MarkovChain, Quadrature, locate
from hetinc.numerics.markov import MAX_STATES
from hetinc.numerics.sizes import require_size

STATES = 51
# In standard deviations from the mean: where the gaps between states begin to widen, and the outer states.
_CORE = 1.8
_NORMAL_REACH, _GREATEST_REACH = 7.0, 25.0
_NORMAL_EIGHTH_MOMENT = 105.0
_LEAST_VARIANCE = 1e-12
_ROUNDS = 4


class IncomeChain(eqx.Module):
    """Income at age t is `exp(fixed[t, type] + states[t, state]) * transitory[t, draw]`.

    Attributes:
        fixed, type_chances: the log age profile of each type, which is drawn once.
        states, transitions, initial: the persistent part. `transitions[t]` leads from age t to the next.
        transitory, draw_chances: factors drawn afresh at each age, with chances that may depend on the
            state. A factor of zero is a year without work.
        first_age, period: the first age, and the years from each age to the next. Income is a yearly rate.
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
        return self.first_age + self.period * np.arange(len(self.states))

    @property
    def income(self) -> Float[Array, "ages types states draws"]:
        lasting = jnp.exp(self.fixed[:, :, None] + self.states[:, None])
        return lasting[..., None] * self.transitory[:, None, None]

    @property
    def marginals(self) -> Float[Array, "ages states"]:
        """The chance of each state at each age."""
        later = jax.lax.scan(lambda mass, moves: (mass @ moves,) * 2, self.initial, self.transitions)[1]
        return jnp.concatenate([self.initial[None], later])

    @property
    def mean_income(self) -> Float[Array, " ages"]:
        return jnp.einsum(
            "k,ti,tie,tkie->t", self.type_chances, self.marginals, self.draw_chances, self.income
        )

    def with_mean(self, mean_income: Float[ArrayLike, "*#ages"]) -> Self:
        """The same risk around another mean at each age."""
        return replace(self, fixed=self.fixed + jnp.log(mean_income / self.mean_income)[:, None])

    def every(self, steps: int) -> Self:
        """The chain as it is seen at every so many of its ages, from the first."""
        require_size("The number of steps", steps, 1, len(self.states) - 1)
        ends = (len(self.states) - 1) // steps * steps
        moves = self.transitions[:ends:steps]
        for step in range(1, steps):
            moves = moves @ self.transitions[step:ends:steps]
        kept = {
            name: getattr(self, name)[::steps] for name in ("fixed", "states", "transitory", "draw_chances")
        }
        return replace(self, **kept, transitions=moves, period=self.period * steps)


def normal_nodes() -> Quadrature:
    """Even nodes for a standard normal. Gauss-Hermite's lie too far apart to fill a chain's states."""
    nodes = np.linspace(-5.0, 5.0, 41)
    return Quadrature(jnp.asarray(nodes), jax.nn.softmax(-(nodes**2) / 2))


def persistent_chain(
    first: Quadrature, following: Callable[[Array, Array], Quadrature], ages: int, size: int = STATES
) -> MarkovChain:
    """A chain for any Markov process, which keeps its conditional means and variances where the states allow.

    The states follow the mean, the standard deviation and the tails at each age. Each outcome is shared
    between the two states around it, which keeps its mean. That adds variance, so outcomes are first drawn in
    to make up for it.

    Args:
        first: the outcomes at the first age, and their chances.
        following: takes the number of a later age and one value at the age before, and gives the same.
    """
    require_size("The number of states", size, 5, MAX_STATES)

    def move(mass: Array, outcomes: Quadrature) -> tuple[Array, Array]:
        states = _states(outcomes.nodes.ravel(), (mass[:, None] * outcomes.weights).ravel(), size)
        return states, jax.vmap(_shared_out, (None, 0))(states, outcomes)

    def step(before: tuple[Array, Array], age: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        states, moves = move(before[1], jax.vmap(following, (None, 0))(age, before[0]))
        return (states, before[1] @ moves), (states, moves)

    entry, (initial,) = move(jnp.ones(1), Quadrature(first.nodes[None], first.weights[None]))
    states, transitions = jax.lax.scan(step, (entry, initial), jnp.arange(1, ages))[1]
    return MarkovChain(jnp.concatenate([entry[None], states]), transitions, initial)


def _states(values: Array, probabilities: Array, size: int) -> Float[Array, " size"]:
    """States that are closest near the mean of these outcomes, and reach further into a heavier tail.

    A tail's weight is the eighth root of its eighth moment, relative to that of a normal.
    """
    mean, variance = _spread(values, probabilities)
    standardised = (values - mean) / jnp.sqrt(variance)
    tails = jnp.stack([jnp.minimum(standardised, 0.0), jnp.maximum(standardised, 0.0)])
    eighth_moments = jnp.maximum(2 * tails**8 @ probabilities, _NORMAL_EIGHTH_MOMENT)
    reach = jnp.minimum(_NORMAL_REACH * (eighth_moments / _NORMAL_EIGHTH_MOMENT) ** (1 / 8), _GREATEST_REACH)
    below, above = jnp.arcsinh(reach / _CORE)
    return mean + jnp.sqrt(variance) * _CORE * jnp.sinh(jnp.linspace(-below, above, size))


def _spread(values: Array, chances: Array) -> tuple[Array, Array]:
    mean = chances @ values
    return mean, chances @ (values - mean) ** 2 + _LEAST_VARIANCE


def _shared_out(states: Array, outcomes: Quadrature) -> Array:
    mean, variance = _spread(*outcomes)

    def chances(shrink: Array) -> Array:
        left, share = locate(states, mean + shrink * (outcomes.nodes - mean)).clamped()
        lower = jnp.zeros_like(states).at[left].add(outcomes.weights * (1 - share))
        return lower.at[left + 1].add(outcomes.weights * share)

    def improve(shrink: Array, _: None) -> tuple[Array, None]:
        return jnp.minimum(shrink * jnp.sqrt(variance / _spread(states, chances(shrink))[1]), 1.0), None

    return chances(jax.lax.scan(improve, jnp.ones(()), length=_ROUNDS)[0])
