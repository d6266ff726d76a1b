"""The distribution of households, pushed forward from age to age with no sampling noise."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hetinc.lifecycle.engine.population import Population, sum_of_product
from hetinc.lifecycle.engine.rule import Decision, Rule
from hetinc.lifecycle.engine.states import BRANCH, States
from hetinc.lifecycle.engine.year import Year
from hetinc.lifecycle.lotteries import deposit
from hetinc.numerics import Grid

# Log permanent income lies on this grid, which each age shifts and stretches to fit.
_LEVELS = Grid(0.0, 2.0, 31)
_REACH = 3.0  # in eighth roots of the eighth moment, which is 5.4 standard deviations of a normal
_LEAST_REACH = 1e-3
HELD_LEVEL = BRANCH + "level of last year"  # a name that users' functions cannot read

Columns = Callable[[Rule, States, Decision], dict[str, Array]]


class _Start(NamedTuple):
    """Households as a year starts, on the axes of `_states_at_start`.

    Their assets are `floor` plus the points of the grid. `log_levels` is the grid of log permanent income.
    """

    mass: Array
    floor: Array
    log_levels: Array


def distribution(
    year: Year, sizes: Sequence[int], rules: Rule, columns: Columns | None = None, *, discounted: bool = False
) -> Population:
    """Every state with its probability, at each age for which there is a rule, from the first.

    Args:
        columns: gives what to record of one age, if not `Year.columns`.
        discounted: let the mass shrink by the discount factor too, so that totals are present values.
    """

    def one_age(start: _Start, now: tuple[Array, Rule]) -> tuple[_Start, Population]:
        age, rule = now
        steps, states = year.unfold(_states_at_start(year, sizes, age, start))
        states = with_level_grown(year, states)
        decision = year.decide(rule, states)
        _, probabilities = year.fold(steps, decision.value)
        factors = [_with_rank(factor, len(states.axes)) for factor in (start.mass, *probabilities)]
        recorded = year.columns(states, decision) if columns is None else columns(rule, states, decision)

        prospects = year.prospects(states)
        going_on = prospects.survival * prospects.discount if discounted else prospects.survival
        following = _next_start(year, states, [*factors, going_on], decision.savings, prospects.limit)
        return following, Population(recorded, tuple(factors))

    ages = jnp.asarray(year.household.ages[: len(rules.cash)], jnp.int32)
    return jax.lax.scan(one_age, _first_start(year, sizes), (ages, rules))[1]


def with_level_grown(year: Year, states: States) -> States:
    """Let permanent income grow, after the stages, which must not depend on its level."""
    permanent = year.household.permanent
    if permanent is None or permanent.level is None:
        return states
    return states.setting({permanent.level: states[HELD_LEVEL] * states[permanent.name]})


def _states_at_start(year: Year, sizes: Sequence[int], age: Array, start: _Start) -> States:
    """The axes are permanent income if it is followed, last year's outcomes, types, and assets."""
    household = year.household
    states = year.every_start(age, sizes)
    if household.level is not None:
        states = states.branched(household.level, _LEVELS.size)
        states = states.setting({HELD_LEVEL: jnp.exp(start.log_levels)[states.position(household.level)]})
    return states.setting({household.save.name: start.floor + household.save.grid.points})


def _first_start(year: Year, sizes: Sequence[int]) -> _Start:
    household = year.household
    steps, states = year.unfold(year.without_assets(household.ages[0]), year.entry_stages)
    assets = states[household.save.name]
    factors = [year.probabilities(step) for step in steps]
    for stage, size in zip(household.remembering, sizes, strict=True):
        factors.append(jax.nn.one_hot(stage.initial, size).reshape(size, *[1] * len(states.axes)))
        states = states.branched(stage.name, size)
    if household.permanent is not None and household.level is not None:
        states = states.setting({household.level: jnp.ones((1,) * len(states.axes))})

    rank = len(states.axes)
    factors = [_with_rank(factor, rank) for factor in factors]
    # The floor must have the shape that every later one has, which is that of the limit.
    first_age = year.every_start(states["age"], sizes)
    first_age = first_age.setting({household.save.name: jnp.zeros((1,) * len(first_age.axes))})
    saving = year.unfold(first_age)[1]
    limit = _on_next_axes(year, saving, year.prospects(saving).limit)
    start = _next_start(year, states, factors, _with_rank(assets, rank), _with_rank(assets.min(), rank))
    return start._replace(
        floor=jnp.broadcast_to(start.floor, np.broadcast_shapes(start.floor.shape, limit.shape))
    )


def _next_start(year: Year, states: States, factors: list[Array], savings: Array, floor: Array) -> _Start:
    """Gather households onto next year's grids, from their `savings`, which are at least `floor`."""
    household = year.household
    grid = household.save.grid
    next_floor = _on_next_axes(year, states, floor)
    above = jnp.clip(savings - floor, 0, grid.upper)
    names = household.carried[::-1]
    log_levels = jnp.zeros(0)
    if household.level is not None:
        log_levels, shares = _onto_levels(jnp.log(states[household.level]), factors)
        factors = [shares, *(factor[None] for factor in factors)]
        states, above, next_floor = states.branched("next level", _LEVELS.size), above[None], next_floor[None]
        names = ["next level", *names]

    kinds = [states.position(name).size for name in names]
    kind = jnp.zeros((1,) * len(states.axes), jnp.int32)
    for name, size in zip(names, kinds, strict=True):
        kind = kind * size + states.position(name)
    mass = sum_of_product(factors, np.broadcast_shapes(kind.shape, above.shape))
    gathered = deposit(grid, mass, above, kind, math.prod(kinds))
    return _Start(gathered.T.reshape(*kinds, grid.size), next_floor, log_levels)


def _onto_levels(log_level: Array, factors: Sequence[Array]) -> tuple[Array, Array]:
    """Next year's grid of log permanent income, and each state's shares of it along a new first axis."""
    weights = jnp.abs(sum_of_product(factors, log_level.shape))
    weights = weights / jnp.maximum(weights.sum(), jnp.finfo(float).tiny)  # no one outlives the last age
    mean = jnp.sum(weights * log_level)
    reach = _REACH * (jnp.sum(weights * (log_level - mean) ** 8) + _LEAST_REACH**8) ** (1 / 8)
    position = jnp.clip(1 + (log_level - mean) / reach, _LEVELS.lower, _LEVELS.upper).ravel()
    each = jnp.arange(position.size, dtype=jnp.int32)
    shares = deposit(_LEVELS, jnp.ones_like(position), position, each, position.size)
    return mean + reach * (_LEVELS.points - 1), shares.reshape(_LEVELS.size, *log_level.shape)


def _on_next_axes(year: Year, states: States, values: Array) -> Array:
    """Values that vary only with the carried variables, on the axes with which next year starts."""
    axes = [states.axes.index(name) for name in reversed(year.household.carried)]
    moved = jnp.moveaxis(values, axes, range(len(axes)))
    return moved.reshape(*moved.shape[: len(axes)], 1)


def _with_rank(values: Array, rank: int) -> Array:
    return values.reshape((1,) * (rank - values.ndim) + values.shape)
