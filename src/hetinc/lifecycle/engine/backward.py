"""Backward induction: each age's saving rule from the next one's."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hetinc.errors import InputError
from hetinc.lifecycle.engine.rule import SEGMENT, Rule
from hetinc.lifecycle.engine.saving import Budget
from hetinc.lifecycle.engine.states import States
from hetinc.lifecycle.engine.year import Continuation, Prospects, Year
from hetinc.lifecycle.solvers import backward_induction
from hetinc.numerics import maximise

Method = Literal["egm", "vfi"]
_HALVINGS = 40
_KEPT_BACK = 1e-3  # the share of spare cash that is never saved, since utility has no slope at its floor


class _Points(NamedTuple):
    """A rule's points along the last axis. `future` is the value of their savings."""

    cash: Array
    savings: Array
    consumption: Array
    future: Array
    horizon: Array


@dataclass(frozen=True, eq=False)
class SavingProblem:
    """The last stage of one age, in every discrete state."""

    year: Year
    states: States
    budget: Budget
    prospects: Prospects
    following: Rule | None

    @classmethod
    def at(cls, year: Year, sizes: Sequence[int], age: Array, following: Rule | None) -> "SavingProblem":
        start = year.every_start(age, sizes)
        # Two levels of assets, only to see whether anything but cash depends on them.
        assets = jnp.zeros((1,) * (len(start.axes) - 1) + (2,))
        _, states = year.unfold(start.setting({year.household.save.name: assets}))
        problem = cls(year, states, year.budget(states), year.prospects(states), following)
        problem._require_allowed_dependence()
        return problem

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis of the states along which the rule can differ, and 1 for the others."""
        carried = [self.states.position(name) for name in self.year.household.carried]
        parts = jax.tree.leaves((carried, self.prospects, self.budget.work))
        return np.broadcast_shapes(*(jnp.shape(part) for part in parts))

    @property
    def grid(self) -> Array:
        """The levels of savings, along the last axis."""
        return self.prospects.limit + self.year.household.save.grid.points

    def continuation(self, savings: Array) -> Continuation:
        return self.year.continuation(self.following, self.states, self.prospects, savings)

    def as_table(self, values: Array) -> Array:
        """With one row for each row of the rule."""
        return jnp.broadcast_to(values, (*self.shape[:-1], values.shape[-1])).reshape(-1, values.shape[-1])

    def _require_allowed_dependence(self) -> None:
        household = self.year.household
        if self.shape[-1] > 1:
            raise InputError(
                f"Only cash and the stages may depend on the assets {household.save.name}. The discount "
                "factor, survival, the bequest, the limit and Hours may not."
            )
        for axis, size in zip(self.states.axes, self.prospects.limit.shape, strict=True):
            if size > 1 and axis not in household.carried:
                raise InputError(
                    f"The limit depends on {axis}, which next year does not remember. It may depend on age, "
                    "types, Markov shocks, and choices that have an initial value."
                )


def solve_backwards(year: Year, sizes: Sequence[int], method: Method) -> Rule:
    """Every age's rule, stacked from the youngest."""
    ages = jnp.asarray(year.household.ages, jnp.int32)

    def one_age(following: Rule | None, age: Array) -> Rule:
        problem = SavingProblem.at(year, sizes, age, following)
        points = _by_endogenous_grid(problem) if method == "egm" else _by_value_iteration(problem)
        return _as_rule(problem, points, may_fold=method == "egm" and not year.household.save.concave)

    # Reverse derivatives compute each age again, apart from its search. That beats storing it all.
    policy = jax.checkpoint_policies.save_only_these_names(SEGMENT)
    step = jax.checkpoint(one_age, policy=policy, prevent_cse=False)
    return backward_induction(step, one_age(None, ages[-1]), ages[:-1])


def _by_endogenous_grid(problem: SavingProblem) -> _Points:
    """Carroll's (2006) method: the Euler equation gives consumption at each level of savings."""
    budget, preferences = problem.budget, problem.budget.preferences
    save = problem.year.household.save
    savings = problem.grid
    future = problem.continuation(savings)
    least_slope = preferences.marginal(save.most_consumption)
    consumption = preferences.inverse_marginal(jnp.maximum(future.slope, least_slope))

    # A first segment on which the limit binds, from almost no consumption up to the Euler equation's.
    def with_first(values: Array, first: Array) -> Array:
        return jnp.concatenate([first, values], axis=-1)

    almost_nothing = jnp.minimum(consumption[..., :1], save.least_consumption) / 2
    consumption = with_first(consumption, almost_nothing)
    savings = with_first(savings, savings[..., :1])
    value = with_first(future.value, future.value[..., :1])
    return _Points(savings + budget.spending(consumption), savings, consumption, value, future.horizon)


def _by_value_iteration(problem: SavingProblem) -> _Points:
    """Find the best value at each level of cash, and then read consumption from its slope.

    It uses no Euler equation, so it also finds a best choice at which the value of savings jumps. Unlike the
    maximiser, the value moves continuously with the parameters. So a jump in the policy becomes a ramp across
    two cells, and derivatives count the households that a change would take across it.
    """
    budget = problem.budget
    cash = problem.grid + budget.spending(jnp.asarray(budget.least_consumption))
    future = problem.continuation(problem.grid)
    value = _best_value(problem, cash, future.value)

    # By the envelope theorem the value's slope is u'(c). It is measured against the slope of the utility of
    # spending all that is allowed, which makes it exact where the limit binds.
    most = budget.consumption(cash - problem.prospects.limit)
    by_cell = jnp.log(jnp.maximum(jnp.diff(value) / jnp.diff(budget.utility(most)), 1))
    beyond = jnp.maximum(2 * by_cell[..., -1:] - by_cell[..., -2:-1], 0)
    by_cell = jnp.concatenate([by_cell[..., :1], by_cell, beyond], axis=-1)
    log_ratio = (by_cell[..., :-1] + by_cell[..., 1:]) / 2
    consumption = most * jnp.exp(-log_ratio / budget.preferences.risk_aversion)

    savings = jnp.maximum(cash - budget.spending(consumption), problem.prospects.limit)
    return _Points(cash, savings, consumption, value - budget.utility(consumption), future.horizon)


def _best_value(problem: SavingProblem, cash: Array, future: Array) -> Array:
    """Try every level of savings, whose values are `future`, and then look between the best one's neighbours.

    The cash at each point is just enough to save as much as that point of the grid.
    """
    budget = problem.budget
    size = future.shape[-1]
    shape = (*problem.shape[:-1], size)
    grid, future = jnp.broadcast_to(problem.grid, shape), jnp.broadcast_to(future, shape)

    def utility(savings: Array) -> Array:
        return budget.utility(budget.consumption(cash - savings))

    def point(position: Array) -> tuple[Array, Array]:
        position = jnp.clip(position, 0, size - 1)
        return jnp.take_along_axis(grid, position, -1), jnp.take_along_axis(future, position, -1)

    def total_at(position: Array) -> Array:
        savings, value = point(position)
        return jnp.where(position <= jnp.arange(size), utility(savings) + value, -jnp.inf)

    best = jax.vmap(total_at)(jnp.arange(size).reshape(size, *[1] * len(shape))).argmax(axis=0)

    # Between the neighbours, the value of savings is the parabola through three points, in Newton's form.
    middle = jnp.clip(best, 1, size - 2)
    (a0, w0), (a1, w1), (a2, w2) = point(middle - 1), point(middle), point(middle + 1)
    slope = (w1 - w0) / (a1 - a0)
    curvature = ((w2 - w1) / (a2 - a1) - slope) / (a2 - a0)
    nearly_all = grid - _KEPT_BACK * (grid - point(best)[0])
    refined = maximise(
        lambda savings: utility(savings) + (savings - a0) * (slope + curvature * (savings - a1)),
        point(best - 1)[0],
        jnp.minimum(point(best + 1)[0], nearly_all),
        steps=_HALVINGS,
    )
    # Beside a jump the parabola misleads, and the point of the grid is the better.
    return jnp.maximum(utility(refined) + problem.continuation(refined).value, total_at(best))


def _as_rule(problem: SavingProblem, points: _Points, *, may_fold: bool) -> Rule:
    utility = problem.budget.utility(points.consumption)
    cash = problem.as_table(points.cash)
    value = problem.as_table(utility + points.future)
    # The search for a segment could step over a NaN or a fold, so either spoils its whole row.
    rise = jnp.diff(cash)
    sound = jnp.isfinite(rise) if may_fold else rise > 0
    spoiled = jnp.where(sound.all(axis=1, keepdims=True), 0, jnp.nan)
    axes = zip(problem.states.axes, problem.shape, strict=True)
    return Rule(
        cash=cash,
        savings=problem.as_table(points.savings) + spoiled,
        consumption=problem.as_table(points.consumption),
        utility=problem.as_table(utility),
        value=value + spoiled,
        horizon=problem.as_table(1 + points.horizon)[:, 0],
        rows=tuple((name, size) for name, size in axes if size > 1),
        may_fold=may_fold,
    )
