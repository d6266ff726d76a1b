"""Choices and values in states that the user names, and the expected value of a household at entry.

These do the work of `Solution.at`, `Solution.value` and `Solution.welfare`.

A *stage* is a shock or a discrete choice within the year, and its *branches* are its possible outcomes. A
*position* is the index, from zero, of a variable's value among its possible values. A *remembering* stage is
one whose outcome is still a state next year, such as a Markov shock, and `remembered_sizes` is the number of
branches of each.
"""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from hetinc.errors import InputError, require_known
from hetinc.lifecycle.engine.household import Household
from hetinc.lifecycle.engine.rule import Rule
from hetinc.lifecycle.engine.stages import Markov
from hetinc.lifecycle.engine.states import LAST_YEARS_LEVEL, StateBatch
from hetinc.lifecycle.engine.year import Continuation, ExpandedStage, Year, expectation
from hetinc.numerics.fusion import traced
from hetinc.runtime.programs import brief_program

ByName = Mapping[str, ArrayLike]


def choices_at(
    year: Year, remembered_sizes: Sequence[int], rules: Rule, age: ArrayLike, state: ByName, last: ByName
) -> dict[str, Array]:
    """Check the states that a user names, and evaluate the solution in them.

    Args:
        year: the household and its parameters.
        remembered_sizes: the number of branches of each remembering stage.
        rules: the decision rules of all ages.
        age: one of the household's ages.
        state: the assets or `cash`, the position of every type, and that of any of this year's stages.
        last: the position of last year's outcome, for remembering stages.

    Returns:
        The year's variables and the `value` by name, averaged over the stages that `state` leaves out.
    """
    household = year.household
    _require_complete_state(household, age, state, last)

    def as_array(x: ArrayLike) -> ArrayLike:
        """A Python number would be compiled in as a constant, so that each new one compiled again."""
        return x if traced(x) else np.asarray(x)

    arrays = jax.tree.map(as_array, (age, dict(state), dict(last)), is_leaf=lambda x: isinstance(x, list))
    variables, in_range = _evaluate_at(household, year.p, tuple(remembered_sizes), rules, *arrays)
    if not traced(in_range):
        for name, is_in_range in in_range.items():
            if not is_in_range:
                raise InputError(f"{name} must be the position of one of its values, counted from zero.")
    return variables


def value_at_entry(year: Year, rules: Rule) -> Continuation:
    """Compute the expected value at the first age, before types and initial assets are drawn.

    Returns:
        The value, its derivative in initial assets and the sum of its discount factors, each as a scalar.
    """
    first_rule = rules.at_periods(0)
    expanded, states = year.expand_stages(year.states_before_entry(), year.entry_stages)

    def mean_over_entrants(values: Array) -> Array:
        if not values.ndim:
            values = jnp.broadcast_to(values, states.unit_shape)
        return year.back_through_stages(expanded, values).value.reshape(())

    return jax.tree.map(mean_over_entrants, year.value_at_start(first_rule, year.first_year_states(states)))


def _require_complete_state(household: Household, age: ArrayLike, state: ByName, last: ByName) -> None:
    """Check that the age and the names exist, and that they are enough to determine the choices."""
    assets_name = household.save.name
    if np.ndim(age) or (not traced(age) and age not in np.array(household.ages)):
        raise InputError(f"age must be one age from {household.ages[0]} to {household.ages[-1]}, not {age}.")
    for name in state:
        require_known(
            "variable", name, [*household.types, *(stage.name for stage in household.stages), "cash"]
        )
    for name in last:
        require_known("remembering stage", name, [stage.name for stage in household.remembering])
    if (assets_name in state) == ("cash" in state):
        raise InputError(f"Give either the assets, as {assets_name}=..., or cash=...")
    for name in household.types:
        if name not in state:
            raise InputError(f"Give the position of the type {name}, as {name}=0.")
    for stage in household.remembering:
        if isinstance(stage, Markov) and stage.name not in state and stage.name not in last:
            raise InputError(
                f"Give the position of {stage.name} this year, as {stage.name}=0, or last year, as "
                f"last={{{stage.name!r}: 0}}."
            )


class _RangeChecks:
    """A record of whether each given position is in range, since compiled code cannot raise an error."""

    def __init__(self) -> None:
        self.in_range: dict[str, Array] = {}

    def clipped(self, name: str, position: Array, size: int) -> Array:
        """Record whether every `position` of the variable `name` is from 0 to `size - 1`, and clip it."""
        if jnp.issubdtype(position.dtype, jnp.floating):
            raise InputError(f"{name} must be an integer: the position of a value, and not the value itself.")
        self.in_range[name] = jnp.all((position >= 0) & (position < size))
        return jnp.clip(position.astype(jnp.int32), 0, size - 1)


@brief_program
def _evaluate_at(
    household: Household,
    p: PyTree,
    remembered_sizes: tuple[int, ...],
    rules: Rule,
    age: Array,
    state: dict[str, Array],
    last: dict[str, Array],
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Evaluate the solution in the named states. This is the compiled part of `choices_at`.

    Returns:
        The year's variables and the value, and then whether the age and each position were in range. If any
        was not, all the variables are NaN.
    """
    year = Year(household, p)
    # The user's arrays are broadcast together and flattened onto one axis, as if they were agents.
    shape = jnp.broadcast_shapes(*(x.shape for x in jax.tree.leaves((state, last))))
    state, last = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), (state, last))
    period = jnp.asarray(age, jnp.int32) - household.ages[0]
    checks = _RangeChecks()
    checks.in_range["age"] = (period >= 0) & (period < len(household.ages))

    states = _named_starting_states(year, remembered_sizes, period, state, last, checks)
    unnamed_stages, states = _through_named_branches(year, states, state, checks)
    states = year.with_permanent_level(states)
    rule = rules.at_periods(period)
    cash = _along_last_axis(state["cash"].astype(float), states) if "cash" in state else year.cash(states)
    decision = rule.decide(year.budget(states), rule.row_of(states), cash)
    # With permanent income, the value is converted from units of this year's level to last year's.
    value_at_saving = year.in_last_years_units(decision.value, rule, states)
    value, probabilities_by_stage = year.back_through_stages(unnamed_stages, value_at_saving)

    def mean_over_unnamed_stages(values: Array) -> Array:
        for probabilities in reversed(probabilities_by_stage):
            values = expectation(probabilities, values)
        return values

    variables = {name: mean_over_unnamed_stages(x) for name, x in year.columns(states, decision).items()}
    variables["value"] = value
    if "cash" in state:
        del variables[household.save.name]  # The assets were only a placeholder.
    all_in_range = jnp.all(jnp.array(list(checks.in_range.values())))

    def in_users_shape(values: Array) -> Array:
        values = jnp.where(all_in_range, values, jnp.nan)
        return jnp.broadcast_to(values, int(np.prod(shape))).reshape(shape)

    return {name: in_users_shape(x) for name, x in variables.items()}, checks.in_range


def _named_starting_states(
    year: Year,
    remembered_sizes: Sequence[int],
    period: Array,
    state: dict[str, Array],
    last: dict[str, Array],
    checks: _RangeChecks,
) -> StateBatch:
    """Make the states at the start of the year, from the named types, last outcomes and assets.

    An outcome that was not named is the stage's `initial` one. The assets are zero if cash was named instead.
    Last year's permanent income is 1.
    """
    household = year.household
    states = year.states_before_entry()
    for stage in year.type_stages:
        expanded, after = year.expand_stage(stage, states)
        states = after.select_branch(checks.clipped(stage.name, state[stage.name], expanded.size))
    for stage, size in zip(household.remembering, remembered_sizes, strict=True):
        position = last.get(stage.name, jnp.array([stage.initial]))
        states = year.with_last_outcome(
            states, stage, checks.clipped(f"last[{stage.name!r}]", position, size)
        )
    assets = state.get(household.save.name, jnp.zeros(1)).astype(float)
    return states.with_variables(
        {"age": period + household.ages[0], household.save.name: assets, LAST_YEARS_LEVEL: jnp.ones(1)}
    )


def _through_named_branches(
    year: Year, states: StateBatch, state: dict[str, Array], checks: _RangeChecks
) -> tuple[list[ExpandedStage], StateBatch]:
    """Go through the year's stages, along the named branch if there is one and otherwise along every branch.

    Returns:
        The stages that were not named, and the states at the saving stage, which have an axis for each of
        them.
    """
    unnamed_stages = []
    for stage in year.household.before_saving:
        expanded, after = year.expand_stage(stage, states)
        if stage.name in state:
            position = checks.clipped(stage.name, state[stage.name], expanded.size)
            states = after.select_branch(_along_last_axis(position, states))
        else:
            states = after
            unnamed_stages.append(expanded)
    return unnamed_stages, states


def _along_last_axis(values: Array, states: StateBatch) -> Array:
    """Reshape a vector so that it runs along the last axis of the `states`."""
    return values.reshape(*states.unit_shape[:-1], -1)
