"""Run a household's own functions in every discrete state, apart from any solution, to find their faults."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jaxtyping import Array, Bool, PyTree

from hetinc.lifecycle.engine.accuracy import SHARE_OFF_GRID
from hetinc.lifecycle.engine.distribution import HELD_LEVEL, with_level_grown
from hetinc.lifecycle.engine.household import Household
from hetinc.lifecycle.engine.rule import Decision
from hetinc.lifecycle.engine.year import Year


def about_ingredients(household: Household, p: PyTree, sizes: Sequence[int]) -> list[str]:
    """A sentence on each ingredient that is not valid at some age, and on any index that is out of range."""
    error, faults = _audited(household, p, tuple(sizes))
    sentences = [
        f"At age {household.ages[int(np.argmax(by_age))]}, {fault}."
        for fault, by_age in jax.device_get(faults).items()
        if by_age.any()
    ]
    if message := error.get():
        sentences.append(
            "One of the household's functions reads past the end of an array, and JAX silently gives it the "
            f"last entry. Positions count from zero. In JAX's words: {message.strip()}"
        )
    return sentences


@eqx.filter_jit
def _audited(
    household: Household, p: PyTree, sizes: tuple[int, ...]
) -> tuple[checkify.Error, dict[str, Bool[Array, " ages"]]]:
    def every_age() -> dict[str, Array]:
        year = Year(household, p)
        _ = year.preferences  # not first inside the loop, whose values must not be kept
        ages = jnp.asarray(household.ages, jnp.int32)
        at_entry = {fault: found & (ages == ages[0]) for fault, found in _faults_at_entry(year).items()}
        return at_entry | jax.lax.map(lambda age: _faults(year, sizes, age), ages)

    return checkify.checkify(every_age, checkify.index_checks)()


def _faults_at_entry(year: Year) -> dict[str, Array]:
    household = year.household
    steps, states = year.unfold(year.without_assets(household.ages[0]), year.entry_stages)
    assets = states[household.save.name]
    beyond = year.fold(steps, 1.0 * (assets - assets.min() > household.save.grid.upper))[0].reshape(())
    return {
        "the probabilities of a type or of initial_assets are negative or do not sum to 1": jnp.isnan(beyond),
        "initial_assets spread wider than the grid, and the distribution cuts them off: raise its top": (
            beyond > SHARE_OFF_GRID
        ),
    }


def _faults(year: Year, sizes: Sequence[int], age: Array) -> dict[str, Array]:
    """For each possible fault, in words, whether it occurs at this age. Assets are at the grid's middle."""
    household = year.household
    start = year.every_start(age, sizes)
    one = jnp.ones((1,) * len(start.axes))
    assets = household.save.grid.points[household.save.grid.size // 2] * one
    steps, states = year.unfold(start.setting({household.save.name: assets, HELD_LEVEL: one}))
    cash = year.cash(states)
    prospects = year.prospects(states)
    # Outputs may be undefined at these stand-ins for choices, so only their indices are checked.
    year.columns(with_level_grown(year, states), Decision(*[jnp.ones_like(cash)] * len(Decision._fields)))

    values = {
        "survival is not between 0 and 1": prospects.survival,
        "the discount factor is not finite": prospects.discount,
        "the limit is not finite": prospects.limit,
        "the bequest's weight or shift is not finite": prospects.bequest_weight + prospects.bequest_shift,
        "cash is not finite": cash,
    }
    for step in steps:
        name = step.stage.name
        if step.stage.looks_ahead:
            fault = f"{name} has no available option in some state, or a payoff or scale that is not valid"
        else:
            fault = f"the probabilities of {name} are negative or do not sum to 1 in some state"
        values[fault] = year.fold([step], jnp.zeros((step.size, *[1] * len(step.before.axes))))[1][0]
    return {fault: ~jnp.isfinite(x).all() for fault, x in values.items()}
