"""One year of a household's life: through its stages, to its saving, and on into the next year."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from hetinc.errors import InputError
from hetinc.lifecycle.engine.household import Household
from hetinc.lifecycle.engine.population import sum_of_product
from hetinc.lifecycle.engine.rule import Decision, Rule
from hetinc.lifecycle.engine.saving import Budget, Work
from hetinc.lifecycle.engine.stages import PermanentIncome, Shock, Stage
from hetinc.lifecycle.engine.states import BRANCH, LAST, State, States, value_of
from hetinc.lifecycle.preferences import CRRA
from hetinc.numerics.grids import take
from hetinc.runtime.devices import on_accelerator

_FEW_BRANCHES = 32
_ROUNDING = 1e-6  # allowed in a probability, or in their sum


class Step(NamedTuple):
    """A stage, the states in which households reach it, and its number of branches."""

    stage: Stage
    before: States
    size: int


class Prospects(NamedTuple):
    """What a household faces as it saves, apart from its cash."""

    limit: Array
    discount: Array
    survival: Array
    bequest_weight: Array
    bequest_shift: Array


class Continuation(NamedTuple):
    """The discounted expected `value` of savings, its `slope` in savings, and its `Rule.horizon`."""

    value: Array
    slope: Array
    horizon: Array


@dataclass(frozen=True, eq=False)
class Year:
    """A household with its parameters. The methods take `States` of any one age."""

    household: Household
    p: PyTree

    @functools.cached_property
    def preferences(self) -> CRRA:
        preferences = self.household.preferences
        preferences = preferences(self.p) if callable(preferences) else preferences
        if not isinstance(preferences, CRRA) or jnp.ndim(preferences.risk_aversion):
            raise InputError(
                "preferences must be a CRRA with one risk aversion, or a function of p giving it."
            )
        return preferences

    # The start of the year

    def without_assets(self, age: ArrayLike) -> States:
        """States that so far have only an age, and a last axis that is ready for assets or agents."""
        return States({"age": jnp.asarray(age, jnp.int32)}, (self.household.save.name,), self.household.ages)

    @property
    def type_stages(self) -> list[Stage]:
        """The draws of fixed types, as stages of the first age."""
        return [Shock(name, distribution) for name, distribution in self.household.types.items()]

    @property
    def entry_stages(self) -> list[Stage]:
        """The draws of fixed types, and then of initial assets."""

        def distribution(p: PyTree, s: State) -> Sequence:
            given = value_of(self.household.initial_assets, p, s)
            if isinstance(given, Sequence) and len(given) == 2 and jnp.ndim(jnp.asarray(given[0])) == 1:
                return jnp.asarray(given[0], float), given[1]
            if jnp.ndim(jnp.asarray(given)):
                raise InputError("initial_assets must be one number, or a pair (values, probabilities).")
            return jnp.asarray(given, float)[None], jnp.ones(1)

        return [*self.type_stages, Shock(self.household.save.name, distribution)]

    def entering(self, states: States) -> States:
        """Households that have passed the `entry_stages`, as they start their first year."""
        for stage in self.household.remembering:
            position = jnp.asarray(stage.initial, jnp.int32).reshape((1,) * len(states.axes))
            states = states.setting({BRANCH + stage.name: position})
        return self.turn(states, states[self.household.save.name]).setting({"age": states["age"]})

    def with_memory(self, states: States, stage: Stage, position: Array) -> States:
        """With the branch that a remembering stage took last year."""
        name = LAST + stage.name
        return states.setting({BRANCH + name: position, name: stage.remembered(position)})

    def every_start(self, age: Array, sizes: Sequence[int]) -> States:
        """Every combination of types and last year's outcomes, whose numbers are `sizes`. No assets yet."""
        _, states = self.unfold(self.without_assets(self.household.ages[0]), self.type_stages)
        for stage, size in zip(self.household.remembering, sizes, strict=True):
            states = states.branched(LAST + stage.name, size)
            states = self.with_memory(states, stage, states.position(LAST + stage.name))
        return states.setting({"age": age})

    def remembered_sizes(self) -> tuple[int, ...]:
        """The number of branches of each remembering stage."""
        sizes: list[int] = []

        def trial() -> None:
            states = self.every_start(jnp.asarray(0), [1] * len(self.household.remembering))
            assets = jnp.zeros((1,) * len(states.axes))
            steps, _ = self.unfold(states.setting({self.household.save.name: assets}))
            sizes.extend(step.size for step in steps if step.stage.initial is not None)

        _ = self.preferences  # not first inside the trial, whose values must not be kept
        jax.eval_shape(trial)
        return tuple(sizes)

    # Through the stages

    def split(self, stage: Stage, states: States) -> tuple[Step, States]:
        """The states after a stage, with its branches along a new first axis."""
        variables = states.evaluate(lambda s: stage.branches(self.p, s))
        if not isinstance(variables, dict) or not variables:
            raise InputError(f"The branches of {stage.name} must be a dict of one or more variables.")
        shapes = {name: x.shape[: x.ndim - len(states.axes)] for name, x in variables.items()}
        shape, *others = set(shapes.values())
        if others or len(shape) != 1:
            raise InputError(f"The values of {stage.name} must be vectors of one length, not {shapes}.")
        after = states.branched(stage.name, shape[0]).setting(variables)
        if isinstance(stage, PermanentIncome):
            growth = after[stage.name]
            assets = self.household.save.name
            after = after.setting({assets: after[assets] / growth})
        return Step(stage, states, shape[0]), after

    def unfold(self, states: States, stages: Sequence[Stage] | None = None) -> tuple[list[Step], States]:
        """Every path through `stages`, which are by default all those before saving."""
        steps = []
        for stage in self.household.before_saving if stages is None else stages:
            step, states = self.split(stage, states)
            steps.append(step)
        return steps, states

    def probabilities(self, step: Step) -> Array:
        """Those of the branches of a stage that does not look ahead."""
        given = step.before.evaluate(lambda s: jnp.asarray(step.stage.probabilities(self.p, s), float))
        return _checked(step, given)

    def fold(self, steps: Sequence[Step], value: Array) -> tuple[Array, list[Array]]:
        """From the value at the end of every path: the value before `steps`, and their probabilities."""
        by_step: list[Array] = []
        for step in reversed(steps):
            if step.stage.looks_ahead:
                after = jnp.broadcast_to(value, (step.size, *value.shape[1:]))
                value, probabilities = step.before.evaluate(
                    lambda s, after, stage=step.stage: stage.backward(self.p, s, after), after
                )
                probabilities = _checked(step, probabilities)
            else:
                probabilities = self.probabilities(step)
                value = expectation(probabilities, value)
            by_step.insert(0, probabilities)
        return value, by_step

    # Saving

    def cash(self, states: States) -> Array:
        return states.number("cash", self.household.save.cash, self.p)

    def budget(self, states: States) -> Budget:
        save = self.household.save
        work = None if save.hours is None else Work.offered(save.hours, self.p, states, self.preferences)
        return Budget(self.preferences, work, save.least_consumption)

    def decide(self, rule: Rule, states: States) -> Decision:
        """What households do at the last stage."""
        return rule.decide(self.budget(states), rule.row_of(states), self.cash(states))

    def prospects(self, states: States) -> Prospects:
        household = self.household
        bequest = household.bequest
        last_age = states["age"] == household.ages[-1]
        limit = states.number("The limit", household.save.limit, self.p)
        survival = states.number("survival", household.survival, self.p)
        survival = jnp.where((survival >= 0) & (survival <= 1), survival, jnp.nan)
        return Prospects(
            limit=jnp.where(last_age & (limit < 0), 0, limit),
            discount=states.number("discount", household.discount, self.p),
            survival=jnp.where(last_age, 0, survival),
            bequest_weight=states.number("The bequest's weight", bequest.weight if bequest else 0, self.p),
            bequest_shift=states.number("The bequest's shift", bequest.shift if bequest else 0, self.p),
        )

    def columns(self, states: States, decision: Decision) -> dict[str, Array]:
        """The variables that a user sees of households that have decided."""
        chosen = {"cash": decision.cash, "consumption": decision.consumption, "savings": decision.savings}
        if self.household.save.hours is not None:
            chosen["hours"] = self.budget(states).hours(decision.consumption)
        states = states.setting(chosen)
        for name, output in self.household.outputs.items():
            states = states.setting({name: states.number(f"The output {name}", output, self.p)})
        hidden = (BRANCH, LAST)
        return {name: x for name, x in states.variables.items() if x.ndim and not name.startswith(hidden)}

    # Into the next year

    def turn(self, states: States, savings: Array) -> States:
        """The states in which households start next year."""
        kept = {key: states[key] for name in self.household.types for key in (name, BRANCH + name)}
        kept |= {"age": states["age"] + 1, self.household.save.name: savings}
        following = replace(states, variables=kept)
        for stage in self.household.remembering:
            following = self.with_memory(following, stage, states.position(stage.name))
        return following

    def in_last_years_units(self, value: Array, rule: Rule, states: States) -> Array:
        """Since u(g c) = g^(1 - gamma) u(c) + u(g), where g is the growth of permanent income."""
        if self.household.permanent is None:
            return value
        growth = states[self.household.permanent.name]
        horizon = take(rule.horizon, rule.row_of(states))
        return growth * self.preferences.marginal(growth) * value + horizon * self.preferences.utility(growth)

    def at_start(self, rule: Rule, states: States) -> Continuation:
        """The value of starting the year in `states`, and its slope in assets."""
        stages = self.household.before_saving
        fewer = list(stages)
        last_ages = []
        for position, stage in enumerate(stages):
            if isinstance(stage, Shock) and stage.until is not None:
                fewer[position] = stage.after_risk()
                last_ages.append(stage.until)
        if not last_ages or on_accelerator():  # where a branch makes the device wait for the host
            return self._value_through(stages, rule, states)
        return jax.lax.cond(
            states["age"] > max(last_ages),
            lambda: self._value_through(fewer, rule, states),
            lambda: self._value_through(stages, rule, states),
        )

    def _value_through(self, stages: Sequence[Stage], rule: Rule, states: States) -> Continuation:
        """`at_start`, for a year that has these stages.

        The value at the last stage has the slope u'(c) in cash, by the envelope theorem. Differentiating the
        stages around that tangent gives the slope in assets, so no stage has to supply a derivative.
        """
        assets = self.household.save.name
        steps, saving = self.unfold(states, stages)
        decision = self.decide(rule, saving)
        # As an exponential it shares the log that utility takes, and costs a third of a power.
        marginal_utility = jnp.exp(-jnp.log(decision.consumption) * self.preferences.risk_aversion)

        def value_with(held: Array) -> Array:
            steps, saving = self.unfold(states.setting({assets: held}), stages)
            tangent = decision.value + marginal_utility * (self.cash(saving) - decision.cash)
            return self.fold(steps, self.in_last_years_units(tangent, rule, saving))[0]

        value, slope = jax.jvp(value_with, (states[assets],), (jnp.ones_like(states[assets]),))
        if self.household.permanent is None:
            return Continuation(value, slope, jnp.zeros(()))
        return Continuation(value, slope, self.fold(steps, take(rule.horizon, rule.row_of(saving)))[0])

    def continuation(
        self, following: Rule | None, states: States, prospects: Prospects, savings: Array
    ) -> Continuation:
        """What `savings` are worth, given next year's rule, which is None at the last age."""
        nothing = jnp.zeros(())
        alive = Continuation(jnp.zeros_like(savings), jnp.zeros_like(savings), nothing)
        if following is not None:
            alive = self.at_start(following, self.turn(states, savings))
        dead = Continuation(nothing, nothing, nothing)
        if self.household.bequest is not None:
            estate = jnp.maximum(prospects.bequest_shift + savings, self.household.save.least_consumption)
            weight = prospects.bequest_weight
            dead = Continuation(
                weight * self.preferences.utility(estate), weight * self.preferences.marginal(estate), weight
            )

        def expected(if_alive: Array, if_dead: Array) -> Array:
            return prospects.discount * (prospects.survival * if_alive + (1 - prospects.survival) * if_dead)

        return jax.tree.map(expected, alive, dead)


def expectation(probabilities: Array, values: Array) -> Array:
    """Over the branches of a stage, which run along the first axis."""
    # XLA is quick at one large matrix product, but slow at a small one for each state.
    by_state = any(min(sizes) > 1 for sizes in zip(probabilities.shape[1:], values.shape[1:], strict=True))
    if by_state and len(values) == len(probabilities) <= _FEW_BRANCHES:
        return functools.reduce(jnp.add, probabilities * values)
    shape = jnp.broadcast_shapes(probabilities.shape, values.shape)
    return sum_of_product([probabilities, values], (1, *shape[1:]))[0]


def _checked(step: Step, probabilities: Array) -> Array:
    """NaN in place of anything that is not a distribution, so that it cannot pass unseen."""
    shape = probabilities.shape[: probabilities.ndim - len(step.before.axes)]
    if shape != (step.size,):
        raise InputError(f"{step.stage.name} has {step.size} values, but probabilities of shape {shape}.")
    sums_to_one = jnp.abs(probabilities.sum(axis=0, keepdims=True) - 1) < _ROUNDING
    return jnp.where(sums_to_one & (probabilities > -_ROUNDING), probabilities, jnp.nan)
