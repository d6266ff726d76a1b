"""A solution's answers in states that the user names, and the value of entering."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from hetinc.errors import InputError, require_known
from hetinc.lifecycle.engine.distribution import HELD_LEVEL, with_level_grown
from hetinc.lifecycle.engine.household import Household
from hetinc.lifecycle.engine.rule import Rule
from hetinc.lifecycle.engine.stages import Markov
from hetinc.lifecycle.engine.year import Continuation, Year, expectation
from hetinc.numerics.fusion import traced
from hetinc.runtime.programs import brief_program

Named = Mapping[str, ArrayLike]


def at(
    year: Year, sizes: Sequence[int], rules: Rule, age: ArrayLike, state: Named, last: Named
) -> dict[str, Array]:
    """See `Solution.at`."""
    household = year.household
    _require_complete(household, age, state, last)
    arrays = jax.tree.map(
        lambda x: x if traced(x) else np.asarray(x), (age, dict(state), dict(last)), is_leaf=_is_list
    )
    answers, within = _at(household, year.p, tuple(sizes), rules, *arrays)
    if not traced(within):
        for name, fine in within.items():
            if not fine:
                raise InputError(f"{name} must be the position of one of its values, counted from zero.")
    return answers


def _is_list(x: object) -> bool:
    return isinstance(x, list)


def _require_complete(household: Household, age: ArrayLike, state: Named, last: Named) -> None:
    assets = household.save.name
    if np.ndim(age) or (not traced(age) and age not in np.array(household.ages)):
        raise InputError(f"age must be one age from {household.ages[0]} to {household.ages[-1]}, not {age}.")
    for name in state:
        require_known("variable", name, [*household.types, *(s.name for s in household.stages), "cash"])
    for name in last:
        require_known("remembering stage", name, [stage.name for stage in household.remembering])
    if (assets in state) == ("cash" in state):
        raise InputError(f"Give either the assets, as {assets}=..., or cash=...")
    for name in household.types:
        if name not in state:
            raise InputError(f"Give the position of the type {name}, as {name}=0.")
    for stage in household.remembering:
        if isinstance(stage, Markov) and stage.name not in state and stage.name not in last:
            raise InputError(
                f"Give the position of {stage.name} this year, as {stage.name}=0, or last year, as "
                f"last={{{stage.name!r}: 0}}."
            )


@brief_program
def _at(
    household: Household,
    p: object,
    sizes: tuple[int, ...],
    rules: Rule,
    age: Array,
    state: dict[str, Array],
    last: dict[str, Array],
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The answers, which are NaN at a position or an age out of range, and whether each was within range."""
    year, assets = Year(household, p), household.save.name
    shape = jnp.broadcast_shapes(*(x.shape for x in jax.tree.leaves((state, last))))
    state, last = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), (state, last))
    period = jnp.asarray(age, jnp.int32) - household.ages[0]
    within = {"age": (period >= 0) & (period < len(household.ages))}

    def position(name: str, given: Array, size: int) -> Array:
        if jnp.issubdtype(given.dtype, jnp.floating):
            raise InputError(f"{name} must be an integer: the position of a value, and not the value itself.")
        within[name] = jnp.all((given >= 0) & (given < size))
        return jnp.clip(given.astype(jnp.int32), 0, size - 1)

    states = year.without_assets(household.ages[0])
    for stage in year.type_stages:
        step, after = year.split(stage, states)
        states = after.on_branch(position(stage.name, state[stage.name], step.size))
    for stage, size in zip(household.remembering, sizes, strict=True):
        given = last.get(stage.name, jnp.array([stage.initial]))
        states = year.with_memory(states, stage, position(f"last[{stage.name!r}]", given, size))
    held = state.get(assets, jnp.zeros(1)).astype(float)
    states = states.setting({"age": period + household.ages[0], assets: held, HELD_LEVEL: jnp.ones(1)})

    def full_rank(values: Array) -> Array:
        return values.reshape((1,) * (len(states.axes) - 1) + (-1,))

    open_steps = []
    for stage in household.before_saving:
        step, after = year.split(stage, states)
        if stage.name in state:
            states = after.on_branch(full_rank(position(stage.name, state[stage.name], step.size)))
        else:
            states = after
            open_steps.append(step)

    states = with_level_grown(year, states)
    rule = jax.tree.map(lambda rows: rows[period], rules)
    cash = full_rank(state["cash"].astype(float)) if "cash" in state else year.cash(states)
    decision = rule.decide(year.budget(states), rule.row_of(states), cash)
    value, probabilities = year.fold(open_steps, year.in_last_years_units(decision.value, rule, states))

    def averaged(values: Array) -> Array:
        for probability in reversed(probabilities):
            values = expectation(probability, values)
        return values

    answers = {name: averaged(x) for name, x in year.columns(states, decision).items()} | {"value": value}
    if "cash" in state:
        del answers[assets]
    fine = jnp.all(jnp.array(list(within.values())))
    size = int(np.prod(shape))
    return {
        name: jnp.broadcast_to(jnp.where(fine, x, jnp.nan), size).reshape(shape)
        for name, x in answers.items()
    }, within


def entrants_value(year: Year, rules: Rule) -> Continuation:
    """The expected value of the first age, over types and initial assets."""
    first_rule = jax.tree.map(lambda rows: rows[0], rules)
    steps, states = year.unfold(year.without_assets(year.household.ages[0]), year.entry_stages)
    return jax.tree.map(
        lambda x: year.fold(steps, jnp.broadcast_to(x, x.shape or (1,) * len(states.axes)))[0].reshape(()),
        year.at_start(first_rule, year.entering(states)),
    )
