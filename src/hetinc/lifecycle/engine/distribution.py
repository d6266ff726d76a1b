"""The distribution of households over their states, carried forward from age to age with no random draws.

Each year starts with a mass at every grid point of assets in every discrete state. The stages multiply it by
the probabilities of their branches, the decision rule gives savings, and `assign_to_grid` divides the
survivors among nearby grid points, keeping the mean and the variance of their wealth. `agents` is the
alternative by simulation.

A *stage* is a shock or a discrete choice within the year, and its *branches* are its possible outcomes. To
*expand* a stage is to give the states a new first axis for its branches. A *remembering* stage is one whose
outcome is still a state next year, such as a Markov shock, and `remembered_sizes` is the number of branches
of each. The *carried* variables are the fixed types and the outcomes of those stages. `household.level` names
the level of permanent income, and is None unless the user tracks it.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hetinc.lifecycle.engine.population import Population, sum_of_product
from hetinc.lifecycle.engine.rule import Decision, Rule
from hetinc.lifecycle.engine.states import LAST_YEARS_LEVEL, StateBatch
from hetinc.lifecycle.engine.year import Year
from hetinc.lifecycle.lotteries import assign_to_grid
from hetinc.numerics import Grid

# If the level of permanent income is tracked, its log lies on this grid. Each age shifts and stretches the
# grid, so that its middle point, 1, is at the mean.
_LEVEL_GRID = Grid(0.0, 2.0, 31)
# That grid's half-width, in eighth roots of the eighth central moment. For a normal it is 5.4 standard
# deviations.
_LEVEL_HALF_WIDTH = 3.0
_LEAST_LEVEL_SPREAD = 1e-3  # keeps the grid's points apart when all households have the same level
_NEXT_LEVEL_AXIS = "next level"

# Gives the variables to record at one age, from its rule, its states at the saving stage and their decisions.
Recorder = Callable[[Rule, StateBatch, Decision], dict[str, Array]]


class _StartOfYear(NamedTuple):
    """The distribution at the start of a year.

    Attributes:
        mass: the share of entrants in each state. Its axes are the level of permanent income if that is
            tracked, last year's outcomes, the types, and the grid of assets.
        least_assets: what is added to the user's grid to give the levels of assets. It is last year's
            borrowing limit or, at the first age, the lowest initial assets.
        log_levels: the grid of last year's log permanent income. It is empty if the level is not tracked.
    """

    mass: Array
    least_assets: Array
    log_levels: Array


def distribution(
    year: Year,
    remembered_sizes: Sequence[int],
    rules: Rule,
    record: Recorder | None = None,
    *,
    discounted: bool = False,
) -> Population:
    """Compute the mass of households in every state at the saving stage, at each age from the first.

    Args:
        year: the household and its parameters.
        remembered_sizes: the number of branches of each remembering stage.
        rules: the decision rules, stacked from the first age. The distribution stops where they do.
        record: gives the columns to record at each age. The default is `Year.columns`.
        discounted: whether mass shrinks by the discount factor as well as by mortality. Sums over the
            population are then present values at the first age.
    """

    def one_age(start: _StartOfYear, age_and_rule: tuple[Array, Rule]) -> tuple[_StartOfYear, Population]:
        age, rule = age_and_rule
        expanded, states = year.expand_stages(_starting_states(year, remembered_sizes, age, start))
        states = year.with_permanent_level(states)
        decision = year.decide(rule, states)
        probabilities = year.back_through_stages(expanded, decision.value).probabilities
        factors = [_with_leading_axes(factor, states) for factor in (start.mass, *probabilities)]
        columns = year.columns(states, decision) if record is None else record(rule, states, decision)

        terms = year.saving_terms(states)
        share_carried_on = terms.survival * terms.discount if discounted else terms.survival
        next_start = _start_of_next_year(
            year, states, [*factors, share_carried_on], decision.savings, terms.limit
        )
        return next_start, Population(columns, tuple(factors))

    ages = jnp.asarray(year.household.ages[: len(rules.cash)], jnp.int32)
    _, population = jax.lax.scan(one_age, _start_of_first_year(year, remembered_sizes), (ages, rules))
    return population


def _starting_states(
    year: Year, remembered_sizes: Sequence[int], age: Array, start: _StartOfYear
) -> StateBatch:
    """Make the states to which the entries of `start.mass` belong."""
    household = year.household
    states = year.all_starting_states(age, remembered_sizes)
    if household.level is not None:
        states = states.with_new_axis(household.level, _LEVEL_GRID.size)
        levels = jnp.exp(start.log_levels)[states.position(household.level)]
        states = states.with_variables({LAST_YEARS_LEVEL: levels})
    return states.with_variables({household.save.name: start.least_assets + household.save.grid.points})


def _start_of_first_year(year: Year, remembered_sizes: Sequence[int]) -> _StartOfYear:
    """Put the entrants on the grid, as if their initial assets were the savings of an earlier year."""
    household = year.household
    expanded, states = year.expand_stages(year.states_before_entry(), year.entry_stages)
    assets = states[household.save.name]
    factors = [year.probabilities(record) for record in expanded]
    for stage, size in zip(household.remembering, remembered_sizes, strict=True):
        all_on_initial_branch = jax.nn.one_hot(stage.initial, size).reshape(size, *states.unit_shape)
        factors.append(all_on_initial_branch)
        states = states.with_new_axis(stage.name, size)
    if household.level is not None:
        states = states.with_variables({household.level: jnp.ones(states.unit_shape)})
    factors = [_with_leading_axes(factor, states) for factor in factors]

    # A scan needs the same shapes at every age, and from the second age on `least_assets` is shaped like the
    # limit.
    first_year = year.all_starting_states(states["age"], remembered_sizes)
    first_year = first_year.with_variables({household.save.name: jnp.zeros(first_year.unit_shape)})
    _, saving_states = year.expand_stages(first_year)
    limit = _on_next_years_axes(year, saving_states, year.saving_terms(saving_states).limit)

    start = _start_of_next_year(
        year, states, factors, _with_leading_axes(assets, states), _with_leading_axes(assets.min(), states)
    )
    shape = np.broadcast_shapes(start.least_assets.shape, limit.shape)
    return start._replace(least_assets=jnp.broadcast_to(start.least_assets, shape))


def _start_of_next_year(
    year: Year, states: StateBatch, factors: list[Array], savings: Array, least_savings: Array
) -> _StartOfYear:
    """Move this year's households onto next year's grid of assets, and sum over all that is not carried on.

    Args:
        states: this year's states at the saving stage.
        factors: arrays whose product is the mass that goes on from each state.
        savings: the savings in each state. Any beyond the top of the grid are cut off there.
        least_savings: the borrowing limit, above which next year's grid is measured.
    """
    household = year.household
    grid = household.save.grid
    least_assets = _on_next_years_axes(year, states, least_savings)
    above_limit = jnp.clip(savings - least_savings, 0, grid.upper)
    carried_axes = household.carried[::-1]
    log_levels = jnp.zeros(0)
    if household.level is not None:
        log_levels, level_shares = _onto_level_grid(jnp.log(states[household.level]), factors)
        factors = [level_shares, *(factor[None] for factor in factors)]
        states = states.with_new_axis(_NEXT_LEVEL_AXIS, _LEVEL_GRID.size)
        above_limit = above_limit[None]
        least_assets = least_assets[None]
        carried_axes = [_NEXT_LEVEL_AXIS, *carried_axes]

    # Each combination of the carried variables gets one index.
    carried_sizes = [states.position(name).size for name in carried_axes]
    discrete_state = jnp.zeros(states.unit_shape, jnp.int32)
    for name, size in zip(carried_axes, carried_sizes, strict=True):
        discrete_state = discrete_state * size + states.position(name)
    mass = sum_of_product(factors, np.broadcast_shapes(discrete_state.shape, above_limit.shape))
    mass_on_grid = assign_to_grid(grid, mass, above_limit, discrete_state, math.prod(carried_sizes))
    return _StartOfYear(mass_on_grid.T.reshape(*carried_sizes, grid.size), least_assets, log_levels)


def _onto_level_grid(log_level: Array, factors: Sequence[Array]) -> tuple[Array, Array]:
    """Fit a grid to the distribution of log permanent income, and divide each state among the grid's points.

    Args:
        log_level: log permanent income in each state.
        factors: arrays whose product is the mass in each state.

    Returns:
        The grid of log levels, and each state's share at each of its points, along a new first axis.
    """
    weights = jnp.abs(sum_of_product(factors, log_level.shape))
    weights = weights / jnp.maximum(weights.sum(), jnp.finfo(float).tiny)  # No mass outlives the last age.
    mean = jnp.sum(weights * log_level)
    eighth_moment = jnp.sum(weights * (log_level - mean) ** 8)
    half_width = _LEVEL_HALF_WIDTH * (eighth_moment + _LEAST_LEVEL_SPREAD**8) ** (1 / 8)
    standardised = jnp.clip(1 + (log_level - mean) / half_width, _LEVEL_GRID.lower, _LEVEL_GRID.upper).ravel()
    # Depositing a mass of 1 from each state, in a column of its own, gives that state's shares.
    own_column = jnp.arange(standardised.size, dtype=jnp.int32)
    shares = assign_to_grid(
        _LEVEL_GRID, jnp.ones_like(standardised), standardised, own_column, standardised.size
    )
    log_levels = mean + half_width * (_LEVEL_GRID.points - 1)
    return log_levels, shares.reshape(_LEVEL_GRID.size, *log_level.shape)


def _on_next_years_axes(year: Year, states: StateBatch, values: Array) -> Array:
    """Rearrange `values`, which vary only with the carried variables, to next year's starting axes."""
    axes = [states.axes.index(name) for name in reversed(year.household.carried)]
    moved = jnp.moveaxis(values, axes, range(len(axes)))
    return moved.reshape(*moved.shape[: len(axes)], 1)


def _with_leading_axes(values: Array, states: StateBatch) -> Array:
    """Put axes of length 1 in front of `values`, until it has as many axes as the `states`."""
    return values.reshape((1,) * (len(states.axes) - values.ndim) + values.shape)
