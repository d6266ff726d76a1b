"""Warnings about invalid values from a household's own functions, for `Solution.warnings`.

Compiled code cannot raise an error, so an invalid ingredient shows in the solution only as a NaN. To find the
cause, this module evaluates every ingredient in every discrete state at every age, without solving anything.

An *ingredient* is a part of the household's declaration, such as its cash or its discount factor. It is a
constant or a function of the parameters `p` and one household's state `s`. A *stage* is a shock or a discrete
choice within the year, and its *branches* are its possible outcomes. A *remembering* stage is one whose
outcome is still a state next year, such as a Markov shock, and `remembered_sizes` is the number of branches
of each.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jaxtyping import Array, Bool, PyTree

from hetinc.lifecycle.engine.household import Household
from hetinc.lifecycle.engine.rule import Decision
from hetinc.lifecycle.engine.solution_warnings import MAX_SHARE_OFF_GRID
from hetinc.lifecycle.engine.stages import Stage
from hetinc.lifecycle.engine.states import LAST_YEARS_LEVEL
from hetinc.lifecycle.engine.year import Year
from hetinc.messages import Message

Flags = Bool[Array, "*ages"]


class _EntryFaults(NamedTuple):
    """Whether the draws at entry have invalid probabilities, or assets that do not fit the grid."""

    invalid_probabilities: Bool[Array, ""]
    assets_beyond_grid: Bool[Array, ""]


class _YearFaults(NamedTuple):
    """Whether each ingredient is invalid in some state, at one age or stacked over all ages.

    Attributes:
        invalid_survival: whether survival is outside [0, 1].
        not_finite: for `bequest`, `cash`, `discount` and `limit`, whether it is NaN or infinite.
        invalid_stages: for each stage before saving, whether its branches' probabilities are no distribution.
    """

    invalid_survival: Flags
    not_finite: dict[str, Flags]
    invalid_stages: list[Flags]


def ingredient_warnings(household: Household, p: PyTree, remembered_sizes: Sequence[int]) -> list[Message]:
    """Warn of each invalid ingredient, at the first age at which it is so, and of an index out of range.

    Args:
        p: the parameters.
        remembered_sizes: the number of branches of each remembering stage.
    """
    index_error, faults = _find_faults(household, p, tuple(remembered_sizes))
    entry_faults, year_faults = jax.device_get(faults)
    warnings = _entry_warnings(household, entry_faults) + _year_warnings(household, year_faults)
    detail = index_error.get()
    if detail:
        warnings.append(
            Message(
                "index-out-of-range",
                "One of the household's functions reads past the end of an array, and JAX silently gives it "
                "the last entry. Positions count from zero. In JAX's words: {detail}",
                detail=detail.strip(),
            )
        )
    return warnings


def _entry_warnings(household: Household, faults: _EntryFaults) -> list[Message]:
    """Put the faults of types and initial assets in words."""
    warnings = []
    if faults.invalid_probabilities:
        warnings.append(
            Message(
                "invalid-entry-probabilities",
                "At age {age}, the probabilities of a type or of initial_assets are negative or do not sum "
                "to 1.",
                age=household.ages[0],
            )
        )
    if faults.assets_beyond_grid:
        warnings.append(
            Message(
                "initial-assets-beyond-grid",
                "At age {age}, initial_assets spread wider than the grid, and the distribution cuts them "
                "off: raise its top.",
                age=household.ages[0],
            )
        )
    return warnings


def _year_warnings(household: Household, faults: _YearFaults) -> list[Message]:
    """Put the faults of the yearly ingredients in words, each with the first age at which it occurs."""

    def first_age(by_age: Flags) -> int:
        return household.ages[int(np.argmax(by_age))]

    warnings = []
    for stage, by_age in zip(household.before_saving, faults.invalid_stages, strict=True):
        if by_age.any():
            warnings.append(_stage_warning(stage, first_age(by_age)))
    if faults.invalid_survival.any():
        age = first_age(faults.invalid_survival)
        warnings.append(
            Message("invalid-survival", "At age {age}, survival is not between 0 and 1.", age=age)
        )
    for ingredient, by_age in faults.not_finite.items():
        if by_age.any():
            warnings.append(
                Message(
                    "ingredient-not-finite",
                    "At age {age}, the household's {ingredient} is not finite.",
                    age=first_age(by_age),
                    ingredient=ingredient,
                )
            )
    return warnings


def _stage_warning(stage: Stage, age: int) -> Message:
    """Say why a stage's probabilities may be invalid, which differs between a choice and a shock."""
    # A stage looks ahead if it is a choice, whose probabilities depend on the values of its options.
    if stage.looks_ahead:
        return Message(
            "invalid-discrete-choice",
            "At age {age}, {stage} has no available option in some state, or a payoff or scale that is not "
            "valid.",
            age=age,
            stage=stage.name,
        )
    return Message(
        "invalid-shock-probabilities",
        "At age {age}, the probabilities of {stage} are negative or do not sum to 1 in some state.",
        age=age,
        stage=stage.name,
    )


@eqx.filter_jit
def _find_faults(
    household: Household, p: PyTree, remembered_sizes: tuple[int, ...]
) -> tuple[checkify.Error, tuple[_EntryFaults, _YearFaults]]:
    """Evaluate the ingredients at entry and at every age, while JAX's `checkify` watches for a bad index."""

    def at_entry_and_every_age() -> tuple[_EntryFaults, _YearFaults]:
        year = Year(household, p)
        _ = year.preferences  # cached now, and not inside the loop's trace
        ages = jnp.asarray(household.ages, jnp.int32)
        entry_faults = _faults_at_entry(year)
        year_faults = jax.lax.map(lambda age: _faults_at_age(year, remembered_sizes, age), ages)
        return entry_faults, year_faults

    return checkify.checkify(at_entry_and_every_age, checkify.index_checks)()


def _faults_at_entry(year: Year) -> _EntryFaults:
    """Check the draws of types and initial assets. The first grid starts at the lowest initial assets."""
    save = year.household.save
    expanded, states = year.expand_stages(year.states_before_entry(), year.entry_stages)
    assets = states[save.name]
    is_beyond_grid = assets - assets.min() > save.grid.upper
    share_beyond_grid = year.back_through_stages(expanded, 1.0 * is_beyond_grid).value.reshape(())
    # `Year` replaces invalid probabilities by NaN. They are checked directly, because a NaN that is
    # multiplied by a false condition need not reach that share once the product is compiled.
    is_invalid = jnp.stack([_any_not_finite(year.probabilities(record)) for record in expanded])
    return _EntryFaults(is_invalid.any(), share_beyond_grid > MAX_SHARE_OFF_GRID)


def _faults_at_age(year: Year, remembered_sizes: Sequence[int], age: Array) -> _YearFaults:
    """Check one age's ingredients in every discrete state, with assets at the middle point of the grid.

    `Year` replaces an invalid probability by NaN, so every check is for a value that is not finite.
    """
    save = year.household.save
    start = year.all_starting_states(age, remembered_sizes)
    one = jnp.ones(start.unit_shape)
    assets = save.grid.points[save.grid.size // 2] * one
    expanded, states = year.expand_stages(start.with_variables({save.name: assets, LAST_YEARS_LEVEL: one}))
    cash = year.cash(states)
    terms = year.saving_terms(states)

    # The outputs are evaluated only so that their indices are checked. At these placeholders for the
    # household's choices, their values may well be undefined.
    ones = jnp.ones_like(cash)
    placeholder = Decision(cash=ones, consumption=ones, savings=ones, value=ones, segment=ones)
    year.columns(year.with_permanent_level(states), placeholder)

    invalid_stages = []
    for record in expanded:
        zero_values = jnp.zeros((record.size, *record.before.unit_shape))
        (probabilities,) = year.back_through_stages([record], zero_values).probabilities
        invalid_stages.append(_any_not_finite(probabilities))
    not_finite = {
        "bequest": _any_not_finite(terms.bequest_weight + terms.bequest_shift),
        "cash": _any_not_finite(cash),
        "discount": _any_not_finite(terms.discount),
        "limit": _any_not_finite(terms.limit),
    }
    return _YearFaults(_any_not_finite(terms.survival), not_finite, invalid_stages)


def _any_not_finite(values: Array) -> Bool[Array, ""]:
    return ~jnp.isfinite(values).all()
