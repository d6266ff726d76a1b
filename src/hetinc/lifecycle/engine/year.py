"""One year of a household's life, evaluated on batches of states.

`Year` joins a `Household` to its parameters. The solver, the distribution, the simulation and the queries all
use it to take these steps:

1. Make the states in which households start the year.
2. *Expand* the stages, which gives each one's branches a new axis, and so reaches every state at the saving
   stage.
3. Apply this age's decision rule there.
4. Either go back through the stages, for the value at the start of the year and the branches' probabilities,
   or go on to the states in which households start next year.

`Year.continuation` puts these together to give the continuation value in the Bellman equation.

A *stage* is a shock or a discrete choice within the year, and its *branches* are its possible outcomes. A
*remembering* stage is one whose outcome is still a state next year, such as a Markov shock. A stage *looks
ahead* if its probabilities depend on the values of its branches, as those of a choice do. A *position* is the
index, from zero, of a variable's value among its possible values. In the formulas, u is CRRA utility with
risk aversion gamma.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from hetinc.errors import InputError
from hetinc.lifecycle.engine.budget import Budget, LabourSupply
from hetinc.lifecycle.engine.household import Household
from hetinc.lifecycle.engine.population import sum_of_product
from hetinc.lifecycle.engine.rule import Decision, Rule
from hetinc.lifecycle.engine.stages import PermanentIncome, Shock, Stage
from hetinc.lifecycle.engine.states import (
    LAST_YEAR_PREFIX,
    LAST_YEARS_LEVEL,
    POSITION_PREFIX,
    State,
    StateBatch,
    value_of,
)
from hetinc.lifecycle.preferences import CRRA
from hetinc.numerics.grids import take
from hetinc.runtime.devices import on_accelerator

_FEW_BRANCHES = 32  # Up to this many, `expectation` may write its sum out term by term.
_PROBABILITY_TOLERANCE = 1e-6  # how far a probability may be below 0, or their sum away from 1


class ExpandedStage(NamedTuple):
    """A stage, the states in which households reach it (`before`), and its number of branches (`size`)."""

    stage: Stage
    before: StateBatch
    size: int


class StageValues(NamedTuple):
    """The result of going backwards through some stages.

    Attributes:
        value: the value before the first of them.
        probabilities: for each stage in the year's order, the probabilities of its branches along the first
            axis.
    """

    value: Array
    probabilities: list[Array]


class SavingTerms(NamedTuple):
    """The ingredients of the saving problem other than cash, evaluated in a batch of states.

    Attributes:
        limit: the least savings allowed.
        discount: the discount factor between this age and the next.
        survival: the probability of living to the next age. It is NaN if the user's is not between 0 and 1.
        bequest_weight, bequest_shift: those of the `Bequest`, or zero if there is none.
    """

    limit: Array
    discount: Array
    survival: Array
    bequest_weight: Array
    bequest_shift: Array


class Continuation(NamedTuple):
    """The expected value of the rest of life, as a function of the assets that are taken into it.

    Attributes:
        value: the value itself.
        marginal_value: its derivative in those assets, which is the right-hand side of the Euler equation.
        discounted_years: the expected sum of the discount factors in the value. It is needed only to convert
            a value between units of permanent income.
    """

    value: Array
    marginal_value: Array
    discounted_years: Array


@dataclass(frozen=True, eq=False)
class Year:
    """A household together with its parameters `p`. The methods take a `StateBatch` of any one age."""

    household: Household
    p: PyTree

    @functools.cached_property
    def preferences(self) -> CRRA:
        """The household's preferences at these parameters.

        They are cached. So read them once before any JAX loop or trial that uses this `Year`, since a value
        that is first computed inside such a trace must not outlive it.
        """
        preferences = self.household.preferences
        preferences = preferences(self.p) if callable(preferences) else preferences
        if not isinstance(preferences, CRRA) or jnp.ndim(preferences.risk_aversion):
            raise InputError(
                "preferences must be a CRRA with one risk aversion, or a function of p giving it."
            )
        return preferences

    # The start of the year

    def states_before_entry(self) -> StateBatch:
        """Make states that have only the first age, and one axis that is ready for assets or agents."""
        household = self.household
        first_age = jnp.asarray(household.ages[0], jnp.int32)
        return StateBatch({"age": first_age}, (household.save.name,), household.ages)

    @property
    def type_stages(self) -> list[Stage]:
        """The draws of the fixed types, written as shocks that come before the first year."""
        return [Shock(name, distribution) for name, distribution in self.household.types.items()]

    @property
    def entry_stages(self) -> list[Stage]:
        """All the draws before the first year, which are the fixed types and then initial assets."""

        def distribution_of_assets(p: PyTree, s: State) -> tuple[Array, ArrayLike]:
            given = value_of(self.household.initial_assets, p, s)
            if isinstance(given, Sequence) and len(given) == 2:
                values, probabilities = given
                if jnp.ndim(jnp.asarray(values)) == 1:
                    return jnp.asarray(values, float), probabilities
            if jnp.ndim(jnp.asarray(given)):
                raise InputError("initial_assets must be one number, or a pair (values, probabilities).")
            return jnp.asarray(given, float)[None], jnp.ones(1)

        return [*self.type_stages, Shock(self.household.save.name, distribution_of_assets)]

    def first_year_states(self, states: StateBatch) -> StateBatch:
        """Turn the states after the `entry_stages` into those at the start of the first year.

        Each remembering stage gets its `initial` branch as last year's outcome.
        """
        for stage in self.household.remembering:
            position = jnp.asarray(stage.initial, jnp.int32).reshape(states.unit_shape)
            states = states.with_variables({POSITION_PREFIX + stage.name: position})
        # Entry is like the end of an earlier year, except that the age does not advance.
        starting = self.next_year_states(states, savings=states[self.household.save.name])
        return starting.with_variables({"age": states["age"]})

    def with_last_outcome(self, states: StateBatch, stage: Stage, position: Array) -> StateBatch:
        """Set `s.last.<name>` for a remembering `stage` that took the branch at `position` last year."""
        name = LAST_YEAR_PREFIX + stage.name
        return states.with_variables({POSITION_PREFIX + name: position, name: stage.remembered(position)})

    def all_starting_states(self, age: Array, remembered_sizes: Sequence[int]) -> StateBatch:
        """Make the states at the start of a year, for each combination of types and last year's outcomes.

        The assets are left for the caller to set, along the last axis.

        Args:
            remembered_sizes: the number of branches of each remembering stage.
        """
        _, states = self.expand_stages(self.states_before_entry(), self.type_stages)
        for stage, size in zip(self.household.remembering, remembered_sizes, strict=True):
            name = LAST_YEAR_PREFIX + stage.name
            states = states.with_new_axis(name, size)
            states = self.with_last_outcome(states, stage, states.position(name))
        return states.with_variables({"age": age})

    def remembered_sizes(self) -> tuple[int, ...]:
        """Find the number of branches of each remembering stage, by tracing one year without computing it."""
        sizes: list[int] = []

        def trace_one_year() -> None:
            states = self.all_starting_states(jnp.asarray(0), [1] * len(self.household.remembering))
            states = states.with_variables({self.household.save.name: jnp.zeros(states.unit_shape)})
            expanded, _ = self.expand_stages(states)
            sizes.extend(each.size for each in expanded if each.stage.initial is not None)

        _ = self.preferences  # cached now, and not inside the trace
        jax.eval_shape(trace_one_year)
        return tuple(sizes)

    # Through the stages

    def expand_stage(self, stage: Stage, states: StateBatch) -> tuple[ExpandedStage, StateBatch]:
        """Take every branch of one stage from every state.

        `PermanentIncome` also divides assets by its growth, which puts them in this year's units.

        Returns:
            A record of the stage, and the states after it, with its branches along a new first axis.
        """
        variables = states.evaluate(lambda s: stage.branches(self.p, s))
        if not isinstance(variables, dict) or not variables:
            raise InputError(f"The branches of {stage.name} must be a dict of one or more variables.")
        shapes = {name: states.own_shape(values) for name, values in variables.items()}
        shape, *other_shapes = set(shapes.values())
        if other_shapes or len(shape) != 1:
            raise InputError(f"The values of {stage.name} must be vectors of one length, not {shapes}.")
        (size,) = shape
        after = states.with_new_axis(stage.name, size).with_variables(variables)
        if isinstance(stage, PermanentIncome):
            growth = after[stage.name]
            assets_name = self.household.save.name
            after = after.with_variables({assets_name: after[assets_name] / growth})
        return ExpandedStage(stage, states, size), after

    def expand_stages(
        self, states: StateBatch, stages: Sequence[Stage] | None = None
    ) -> tuple[list[ExpandedStage], StateBatch]:
        """Take every path through `stages`, which are by default all those before saving.

        Returns:
            A record of each stage, and the states after the last one. These have a new axis for each stage,
            with the latest stage's axis first.
        """
        if stages is None:
            stages = self.household.before_saving
        expanded = []
        for stage in stages:
            record, states = self.expand_stage(stage, states)
            expanded.append(record)
        return expanded, states

    def probabilities(self, expanded: ExpandedStage) -> Array:
        """Evaluate the probabilities of a stage that does not look ahead. Branches are the first axis."""
        given = expanded.before.evaluate(
            lambda s: jnp.asarray(expanded.stage.probabilities(self.p, s), float)
        )
        return _checked_probabilities(expanded, given)

    def back_through_stages(self, expanded: Sequence[ExpandedStage], value: Array) -> StageValues:
        """Go backwards through some stages, from the value after the last to the value before the first.

        A shock takes the expectation over its branches. A stage that looks ahead applies its own `backward`.

        Args:
            expanded: the stages in the year's order, from `expand_stages`.
            value: the value in each of the states after the last stage.
        """
        probabilities_by_stage: list[Array] = []
        for record in reversed(expanded):
            if record.stage.looks_ahead:
                value_by_branch = jnp.broadcast_to(value, (record.size, *value.shape[1:]))
                backward = functools.partial(record.stage.backward, self.p)
                value, probabilities = record.before.evaluate(backward, value_by_branch)
                probabilities = _checked_probabilities(record, probabilities)
            else:
                probabilities = self.probabilities(record)
                value = expectation(probabilities, value)
            probabilities_by_stage.insert(0, probabilities)
        return StageValues(value, probabilities_by_stage)

    def with_permanent_level(self, states: StateBatch) -> StateBatch:
        """Set the level of permanent income to last year's times its growth, if the level is tracked.

        It is set only after the stages, because they must not depend on the level.
        """
        permanent = self.household.permanent
        if permanent is None or permanent.level is None:
            return states
        return states.with_variables({permanent.level: states[LAST_YEARS_LEVEL] * states[permanent.name]})

    # The saving stage. These methods take the states after all the other stages.

    def cash(self, states: StateBatch) -> Array:
        """Evaluate cash on hand, before any pay for hours."""
        return states.evaluate_scalar("cash", self.household.save.cash, self.p)

    def budget(self, states: StateBatch) -> Budget:
        """Make the link between spending, consumption, hours and utility in these states."""
        save = self.household.save
        labour = None
        if save.hours is not None:
            labour = LabourSupply.in_states(save.hours, self.p, states, self.preferences)
        return Budget(self.preferences, labour, save.least_consumption)

    def decide(self, rule: Rule, states: StateBatch) -> Decision:
        """Apply this age's decision `rule` at the cash on hand of each state."""
        return rule.decide(self.budget(states), rule.row_of(states), self.cash(states))

    def saving_terms(self, states: StateBatch) -> SavingTerms:
        """Evaluate the limit, discount factor, survival and bequest.

        At the last age survival is zero and the limit is at least zero, so that no one can end life in debt.
        """
        household = self.household
        is_last_age = states["age"] == household.ages[-1]
        limit = states.evaluate_scalar("The limit", household.save.limit, self.p)
        survival = states.evaluate_scalar("survival", household.survival, self.p)
        survival = jnp.where((survival >= 0) & (survival <= 1), survival, jnp.nan)
        bequest_weight = household.bequest.weight if household.bequest else 0
        bequest_shift = household.bequest.shift if household.bequest else 0
        return SavingTerms(
            limit=jnp.where(is_last_age & (limit < 0), 0, limit),
            discount=states.evaluate_scalar("discount", household.discount, self.p),
            survival=jnp.where(is_last_age, 0, survival),
            bequest_weight=states.evaluate_scalar("The bequest's weight", bequest_weight, self.p),
            bequest_shift=states.evaluate_scalar("The bequest's shift", bequest_shift, self.p),
        )

    def columns(self, states: StateBatch, decision: Decision) -> dict[str, Array]:
        """Collect what a user sees: this year's states, the choices in `decision`, and the outputs."""
        chosen = {"cash": decision.cash, "consumption": decision.consumption, "savings": decision.savings}
        if self.household.save.hours is not None:
            chosen["hours"] = self.budget(states).hours(decision.consumption)
        states = states.with_variables(chosen)
        for name, output in self.household.outputs.items():
            states = states.with_variables(
                {name: states.evaluate_scalar(f"The output {name}", output, self.p)}
            )
        hidden = (POSITION_PREFIX, LAST_YEAR_PREFIX)
        # The age, which is the only scalar, is left out too.
        return {name: x for name, x in states.variables.items() if x.ndim and not name.startswith(hidden)}

    # Into the next year

    def next_year_states(self, states: StateBatch, savings: Array) -> StateBatch:
        """Make the states in which households start next year, on the same axes as this year's `states`.

        They are a year older, and hold `savings` as their assets. They keep their types, and this year's
        outcome of each remembering stage becomes `s.last.<name>`. All other variables are dropped.
        """
        variables = {}
        for name in self.household.types:
            variables[name] = states[name]
            variables[POSITION_PREFIX + name] = states.position(name)
        variables["age"] = states["age"] + 1
        variables[self.household.save.name] = savings
        following = replace(states, variables=variables)
        for stage in self.household.remembering:
            following = self.with_last_outcome(following, stage, states.position(stage.name))
        return following

    def in_last_years_units(self, value: Array, rule: Rule, states: StateBatch) -> Array:
        """Convert a value from units of this year's permanent income to units of last year's.

        If permanent income has grown by the factor g, all consumption from now on is g times larger in the
        old units. CRRA utility has u(g c) = g^(1 - gamma) u(c) + u(g), so the value becomes::

            g^(1 - gamma) * value + rule.discounted_years * u(g)

        Without `PermanentIncome`, the value is returned as it is.
        """
        if self.household.permanent is None:
            return value
        growth = states[self.household.permanent.name]
        discounted_years = take(rule.discounted_years, rule.row_of(states))
        scale = growth * self.preferences.marginal(growth)  # g^(1 - gamma)
        return scale * value + discounted_years * self.preferences.utility(growth)

    def value_at_start(self, rule: Rule, states: StateBatch) -> Continuation:
        """Compute the value of starting the year in `states`, before any stage, and its derivative in assets.

        `rule` is that of the states' own age. A shock's `until` is its last age with risk. Once every shock
        that has one is past it, those shocks are given a single branch, which is much less work.
        """
        stages = self.household.before_saving
        stages_after_risk = list(stages)
        last_risky_ages = []
        for index, stage in enumerate(stages):
            if isinstance(stage, Shock) and stage.until is not None:
                stages_after_risk[index] = stage.after_risk()
                last_risky_ages.append(stage.until)
        # On an accelerator, a conditional would make the device wait for the host.
        if not last_risky_ages or on_accelerator():
            return self._value_before(stages, rule, states)
        return jax.lax.cond(
            states["age"] > max(last_risky_ages),
            lambda: self._value_before(stages_after_risk, rule, states),
            lambda: self._value_before(stages, rule, states),
        )

    def _value_before(self, stages: Sequence[Stage], rule: Rule, states: StateBatch) -> Continuation:
        """Compute `value_at_start` for a year with these stages.

        By the envelope theorem, the value at the saving stage has the derivative u'(c) in cash. So near each
        state's own cash m0 it is V(m0) + u'(c) (m - m0). Taking that line back through the stages, and
        differentiating in assets, gives the marginal value. No stage has to supply a derivative of its own.
        """
        assets_name = self.household.save.name
        expanded, saving_states = self.expand_stages(states, stages)
        decision = self.decide(rule, saving_states)
        # Written as an exponential, u'(c) reuses the log that utility takes, and costs a third of a power.
        marginal_utility = jnp.exp(-jnp.log(decision.consumption) * self.preferences.risk_aversion)

        def value_with(assets: Array) -> Array:
            expanded, saving_states = self.expand_stages(states.with_variables({assets_name: assets}), stages)
            linearised = decision.value + marginal_utility * (self.cash(saving_states) - decision.cash)
            rescaled = self.in_last_years_units(linearised, rule, saving_states)
            return self.back_through_stages(expanded, rescaled).value

        assets = states[assets_name]
        value, marginal_value = jax.jvp(value_with, (assets,), (jnp.ones_like(assets),))
        if self.household.permanent is None:
            return Continuation(value, marginal_value, jnp.zeros(()))
        years_at_saving = take(rule.discounted_years, rule.row_of(saving_states))
        return Continuation(value, marginal_value, self.back_through_stages(expanded, years_at_saving).value)

    def continuation(
        self, next_rule: Rule | None, states: StateBatch, terms: SavingTerms, savings: Array
    ) -> Continuation:
        """Compute the continuation value of savings a', and its derivative in a'.

        With V the value at the start of next year, and B the utility of a bequest, it is::

            W(a') = discount * (survival * V(a') + (1 - survival) * B(a'))

        Args:
            next_rule: next year's decision rule, or None at the last age.
            states: this year's states at the saving stage.
            terms: the discount factor, survival and bequest in those states.
            savings: the levels of a', along the last axis.
        """
        zero = jnp.zeros(())
        if next_rule is None:
            if_alive = Continuation(jnp.zeros_like(savings), jnp.zeros_like(savings), zero)
        else:
            if_alive = self.value_at_start(next_rule, self.next_year_states(states, savings))

        if self.household.bequest is None:
            if_dead = Continuation(zero, zero, zero)
        else:
            shifted_bequest = jnp.maximum(
                terms.bequest_shift + savings, self.household.save.least_consumption
            )
            if_dead = Continuation(
                value=terms.bequest_weight * self.preferences.utility(shifted_bequest),
                marginal_value=terms.bequest_weight * self.preferences.marginal(shifted_bequest),
                discounted_years=terms.bequest_weight,
            )

        def discounted_expectation(alive: Array, dead: Array) -> Array:
            return terms.discount * (terms.survival * alive + (1 - terms.survival) * dead)

        return jax.tree.map(discounted_expectation, if_alive, if_dead)


def expectation(probabilities: Array, values: Array) -> Array:
    """Compute sum_j probabilities[j] * values[j] over a stage's branches j, along the first axis.

    The other axes broadcast against each other, and are those of the result.
    """
    # If both arrays vary along one of the other axes, the sum is a small product for each state. XLA is slow
    # at that, so a short sum is written out. Otherwise it is one large matrix product, at which XLA is quick.
    other_axes = zip(probabilities.shape[1:], values.shape[1:], strict=True)
    both_vary = any(min(lengths) > 1 for lengths in other_axes)
    if both_vary and len(values) == len(probabilities) <= _FEW_BRANCHES:
        return functools.reduce(jnp.add, probabilities * values)
    shape = jnp.broadcast_shapes(probabilities.shape, values.shape)
    return sum_of_product([probabilities, values], (1, *shape[1:]))[0]


def _checked_probabilities(expanded: ExpandedStage, probabilities: Array) -> Array:
    """Replace by NaN any probabilities that are negative or do not sum to 1, so that they cannot pass unseen.

    Their values cannot raise an error under `jit`, but their shape can.
    """
    shape = expanded.before.own_shape(probabilities)
    if shape != (expanded.size,):
        raise InputError(
            f"{expanded.stage.name} has {expanded.size} values, but probabilities of shape {shape}."
        )
    sums_to_one = jnp.abs(probabilities.sum(axis=0, keepdims=True) - 1) < _PROBABILITY_TOLERANCE
    return jnp.where(sums_to_one & (probabilities > -_PROBABILITY_TOLERANCE), probabilities, jnp.nan)
