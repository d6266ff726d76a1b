"""Simulated households."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hetinc.lifecycle.engine.distribution import HELD_LEVEL, with_level_grown
from hetinc.lifecycle.engine.population import Population
from hetinc.lifecycle.engine.rule import Rule
from hetinc.lifecycle.engine.stages import Stage
from hetinc.lifecycle.engine.states import States, take_branch
from hetinc.lifecycle.engine.year import Year
from hetinc.lifecycle.simulation import draw_shocks, outcome_at

_LEAST_PROBABILITY = 1e-100
# From the probabilities of a stage's branches and each agent's draw, to each agent's branch.
Picker = Callable[[Float[Array, "branches #agents"], Array], Int[Array, " agents"]]


class Draws(NamedTuple):
    """By name, something for each type and for initial assets, and for each stage at each age."""

    at_entry: dict[str, Float[Array, " agents"]]
    by_age: dict[str, Float[Array, "ages agents"]]


class Agents(Population):
    """A `Population` of simulated agents, with the branches that they took.

    Attributes:
        log_probability: that of each history up to each age, at the parameters with which it was drawn.
    """

    branches: Draws
    log_probability: Float[Array, "ages agents"]


def simulate(year: Year, rules: Rule, key: PRNGKeyArray, agents: int) -> Agents:
    """Draw new histories. Their weights are survival alone, but have the derivatives of `replay`'s."""
    household = year.household
    once = [*household.types, household.save.name]
    shapes = dict.fromkeys(once, ()) | {
        stage.name: (len(household.ages),) for stage in household.before_saving
    }
    ranks = draw_shocks(key, agents, uniform=shapes)
    draws = Draws({name: ranks.pop(name) for name in once}, {name: x.T for name, x in ranks.items()})
    return _follow(year, rules, draws, _by_rank, None)


def replay(year: Year, rules: Rule, branches: Draws, log_probability: Array | None) -> Agents:
    """Follow histories that were drawn before, weighting each by how much likelier it has become."""
    return _follow(year, rules, branches, lambda _, branch: branch, log_probability)


def _by_rank(probabilities: Array, rank: Array) -> Array:
    return outcome_at(jnp.cumsum(probabilities, axis=0), rank)


class _Agent(NamedTuple):
    """What agents take into a year. `variables` are those of their `States`."""

    variables: dict[str, Array]
    log_probability: Array
    survival: Array


def _follow(year: Year, rules: Rule, draws: Draws, pick: Picker, drawn_at: Array | None) -> Agents:
    household = year.household
    count = len(draws.at_entry[household.save.name])

    def for_each(values: Array) -> Array:
        return jnp.broadcast_to(values, count) if values.ndim else values

    def one_age(agent: _Agent, now: tuple[Rule, dict[str, Array]]) -> tuple[_Agent, tuple]:
        rule, year_draws = now
        states = States(agent.variables, ("agents",), household.ages)
        states, branches, log_probability = _through(
            year, rule, household.before_saving, states, year_draws, pick
        )
        states = with_level_grown(year, states)
        decision = year.decide(rule, states)
        following = year.turn(states, decision.savings)
        if household.level is not None:
            following = following.setting({HELD_LEVEL: states[household.level]})
        log_probability += agent.log_probability
        survival = agent.survival * year.prospects(states).survival
        columns = jax.tree.map(for_each, year.columns(states, decision))
        next_agent = _Agent(jax.tree.map(for_each, following.variables), log_probability, survival)
        return next_agent, (columns, branches, log_probability, agent.survival)

    states = year.without_assets(household.ages[0])
    states, at_entry, log_probability = _through(year, None, year.entry_stages, states, draws.at_entry, pick)
    first = year.entering(states)
    if household.level is not None:
        first = first.setting({HELD_LEVEL: jnp.ones(count)})
    entrant = _Agent(jax.tree.map(for_each, first.variables), for_each(log_probability), jnp.ones(count))

    _, (columns, by_age, log_probability, survival) = jax.lax.scan(one_age, entrant, (rules, draws.by_age))
    if drawn_at is None:
        drawn_at = jax.lax.stop_gradient(log_probability)
    weight = survival * jnp.exp(log_probability - drawn_at) / count
    return Agents(columns, (weight,), Draws(at_entry, by_age), drawn_at)


def _through(
    year: Year,
    rule: Rule | None,
    stages: Sequence[Stage],
    states: States,
    draws: dict[str, Array],
    pick: Picker,
) -> tuple[States, dict[str, Array], Array]:
    """Take one branch of each stage.

    Returns:
        The states after the stages, the branches taken, and the log of their probability.
    """
    branches = {}
    log_probability = jnp.zeros(1)
    for position, stage in enumerate(stages):
        step, after = year.split(stage, states)
        if stage.looks_ahead:
            assert rule is not None
            later, saving = year.unfold(after, stages[position + 1 :])
            probabilities = year.fold([step, *later], year.decide(rule, saving).value)[1][0]
        else:
            probabilities = year.probabilities(step)
        branch = branches[stage.name] = pick(probabilities, draws[stage.name])
        log_probability += take_branch(jnp.log(jnp.maximum(probabilities, _LEAST_PROBABILITY)), branch)
        states = after.on_branch(branch)
    return states, branches, log_probability
