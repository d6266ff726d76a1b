"""Simulated households, each of which takes one branch of every stage.

A branch is discrete, so it does not move when a parameter changes its probability a little, and simulated
moments would miss that effect. Each agent therefore carries the weight

    P(history | current parameters) / P(history | parameters at which it was drawn).

The weight is 1 where the agents were drawn, and its derivative is the score of the history. This is the
likelihood-ratio method. `distribution` is the alternative that draws nothing.

A *stage* is a shock or a discrete choice within the year, and its *branches* are its possible outcomes. A
branch's *position* is its index from zero. A stage *looks ahead* if its probabilities depend on the values of
its branches, as those of a choice do.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hetinc.lifecycle.engine.population import Population
from hetinc.lifecycle.engine.rule import Rule
from hetinc.lifecycle.engine.stages import Stage
from hetinc.lifecycle.engine.states import LAST_YEARS_LEVEL, StateBatch, take_branch
from hetinc.lifecycle.engine.year import Year
from hetinc.lifecycle.simulation import discrete_draw, draw_shocks

_LEAST_PROBABILITY = 1e-100  # keeps the log of a probability finite
# Takes the probabilities of a stage's branches and each agent's draw, and gives each agent's branch.
BranchPicker = Callable[[Float[Array, "branches #agents"], Array], Int[Array, " agents"]]


class Draws(NamedTuple):
    """One number for each agent at each stage. It is either a uniform draw, or the position of a branch.

    Attributes:
        at_entry: by name, those for each fixed type and for initial assets, of shape `(agents,)`.
        by_age: by name, those for each stage before saving, of shape `(ages, agents)`.
    """

    at_entry: dict[str, Array]
    by_age: dict[str, Array]


class Agents(Population):
    """A `Population` of simulated agents, which also keeps what `Solution.replay` needs.

    Attributes:
        branches: the position of the branch that each agent took at each stage.
        log_probability: the log probability of each agent's history up to each age, at the parameters with
            which it was drawn. Its shape is `(ages, agents)`.
    """

    branches: Draws
    log_probability: Float[Array, "ages agents"]


def simulate(year: Year, rules: Rule, key: PRNGKeyArray, agents: int) -> Agents:
    """Draw new histories for a number of `agents`, who follow the decision `rules` of all ages.

    An agent's weight is its probability of being alive, divided by the number of agents. The weight's
    derivative also has the score of the agent's history.
    """
    household = year.household
    entry_names = [*household.types, household.save.name]
    stage_names = [stage.name for stage in household.before_saving]
    shapes = dict.fromkeys(entry_names, ()) | dict.fromkeys(stage_names, (len(household.ages),))
    uniforms = draw_shocks(key, agents, uniform=shapes)
    draws = Draws(
        at_entry={name: uniforms[name] for name in entry_names},
        by_age={name: uniforms[name].T for name in stage_names},
    )
    return _follow_agents(year, rules, draws, _branch_from_uniform, None)


def replay(year: Year, rules: Rule, branches: Draws, log_probability: Array | None) -> Agents:
    """Follow histories that were drawn before, under these decision `rules`, and reweight them.

    Args:
        branches: the position of the branch that each agent takes at each stage.
        log_probability: the log probability of each history when it was drawn, which is the denominator of
            the likelihood ratio. With None, the histories are taken to have been drawn at the current
            parameters.
    """
    return _follow_agents(year, rules, branches, lambda _probabilities, branch: branch, log_probability)


def _branch_from_uniform(probabilities: Array, uniform: Array) -> Array:
    """Pick each agent's branch by inverting the cumulative probabilities at its uniform draw."""
    return discrete_draw(jnp.cumsum(probabilities, axis=0), uniform)


class _StartOfYear(NamedTuple):
    """What the agents take into a year.

    Attributes:
        variables: the variables of their `StateBatch`.
        log_probability: the log probability of their histories so far.
        alive: their probability of having lived to this age.
    """

    variables: dict[str, Array]
    log_probability: Array
    alive: Array


class _YearRecord(NamedTuple):
    """What is recorded of one year. Here `log_probability` includes this year's branches."""

    columns: dict[str, Array]
    branches: dict[str, Array]
    log_probability: Array
    alive: Array


class _Path(NamedTuple):
    """The agents' states after some stages, the branches that they took, and the log probability of those."""

    states: StateBatch
    branches: dict[str, Array]
    log_probability: Array


def _follow_agents(
    year: Year, rules: Rule, draws: Draws, pick: BranchPicker, log_probability_when_drawn: Array | None
) -> Agents:
    """Take the agents through entry and then every age, with `pick` turning their `draws` into branches."""
    household = year.household
    count = len(draws.at_entry[household.save.name])

    def for_each_agent(values: Array) -> Array:
        return jnp.broadcast_to(values, count) if values.ndim else values

    def one_age(
        start: _StartOfYear, rule_and_draws: tuple[Rule, dict[str, Array]]
    ) -> tuple[_StartOfYear, _YearRecord]:
        rule, draws_of_year = rule_and_draws
        states = StateBatch(start.variables, ("agents",), household.ages)
        path = _take_branches(year, rule, household.before_saving, states, draws_of_year, pick)
        states = year.with_permanent_level(path.states)
        decision = year.decide(rule, states)
        next_states = year.next_year_states(states, decision.savings)
        if household.level is not None:
            next_states = next_states.with_variables({LAST_YEARS_LEVEL: states[household.level]})
        log_probability = path.log_probability + start.log_probability
        alive_next_year = start.alive * year.saving_terms(states).survival
        columns = jax.tree.map(for_each_agent, year.columns(states, decision))
        next_variables = jax.tree.map(for_each_agent, next_states.variables)
        return (
            _StartOfYear(next_variables, log_probability, alive_next_year),
            _YearRecord(columns, path.branches, log_probability, start.alive),
        )

    entry = _take_branches(year, None, year.entry_stages, year.states_before_entry(), draws.at_entry, pick)
    first_states = year.first_year_states(entry.states)
    if household.level is not None:
        first_states = first_states.with_variables({LAST_YEARS_LEVEL: jnp.ones(count)})
    first_start = _StartOfYear(
        variables=jax.tree.map(for_each_agent, first_states.variables),
        log_probability=for_each_agent(entry.log_probability),
        alive=jnp.ones(count),
    )

    _, history = jax.lax.scan(one_age, first_start, (rules, draws.by_age))
    if log_probability_when_drawn is None:
        log_probability_when_drawn = jax.lax.stop_gradient(history.log_probability)
    likelihood_ratio = jnp.exp(history.log_probability - log_probability_when_drawn)
    weight = history.alive * likelihood_ratio / count
    return Agents(
        history.columns, (weight,), Draws(entry.branches, history.branches), log_probability_when_drawn
    )


def _take_branches(
    year: Year,
    rule: Rule | None,
    stages: Sequence[Stage],
    states: StateBatch,
    draws: dict[str, Array],
    pick: BranchPicker,
) -> _Path:
    """Take each agent along one branch of each of the `stages`.

    This age's `rule` is needed only for a stage that looks ahead, so at entry it is None.
    """
    branches = {}
    log_probability = jnp.zeros(1)
    for index, stage in enumerate(stages):
        expanded, after = year.expand_stage(stage, states)
        if stage.looks_ahead:
            # The probabilities of a choice depend on each option's value, and so on the rest of the year.
            assert rule is not None
            later_stages, saving_states = year.expand_stages(after, stages[index + 1 :])
            value_at_saving = year.decide(rule, saving_states).value
            probabilities = year.back_through_stages(
                [expanded, *later_stages], value_at_saving
            ).probabilities[0]
        else:
            probabilities = year.probabilities(expanded)
        branch = pick(probabilities, draws[stage.name])
        branches[stage.name] = branch
        log_probability += take_branch(jnp.log(jnp.maximum(probabilities, _LEAST_PROBABILITY)), branch)
        states = after.select_branch(branch)
    return _Path(states, branches, log_probability)
