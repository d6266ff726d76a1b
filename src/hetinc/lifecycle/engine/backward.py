"""Backward induction, which finds each age's decision rule from the next age's.

At the saving stage, a household with cash on hand m solves the Bellman equation

    V(m) = max over a' >= limit of U(m - a') + W(a').

U is the year's utility as a function of spending (see `budget`), and W is the continuation value of savings
a' (see `Year.continuation`). This module solves it by the endogenous grid method (EGM) or by value-function
iteration (VFI). Either gives a `Rule`.

A `Rule` is one age's policy: a table of cash, savings, consumption and value, with a row for each discrete
state and a column for each point. A *segment* joins two neighbouring points, and the rule *folds* if cash
falls along one. In the formulas, u is CRRA utility with risk aversion gamma. A *stage* is a shock or a
discrete choice within the year, and its *branches* are its possible outcomes. A *remembering* stage is one
whose outcome is still a state next year, such as a Markov shock, and `remembered_sizes` is the number of
branches of each. The *carried* variables are the fixed types and the outcomes of those stages.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hetinc.errors import InputError
from hetinc.lifecycle.engine.budget import Budget
from hetinc.lifecycle.engine.rule import SEGMENT_CHECKPOINT, Rule
from hetinc.lifecycle.engine.states import StateBatch
from hetinc.lifecycle.engine.year import Continuation, SavingTerms, Year
from hetinc.lifecycle.solvers import backward_induction
from hetinc.numerics import maximise

Method = Literal["egm", "vfi"]
_BISECTION_STEPS = 40  # in VFI's search between grid points
# That search stops short of saving all cash, by this share of the way from the best grid point. At the floor
# under consumption, utility has a derivative of zero, which would mislead it.
_SHARE_NEVER_SAVED = 1e-3


class _RulePoints(NamedTuple):
    """The points of a rule along the last axis, before the discrete states are flattened into rows.

    `continuation_value` is W at each point's savings, and `later_discounted_years` is the sum of the discount
    factors in W.
    """

    cash: Array
    savings: Array
    consumption: Array
    continuation_value: Array
    later_discounted_years: Array


@dataclass(frozen=True, eq=False)
class SavingProblem:
    """The problem at the saving stage of one age, in every discrete state.

    Attributes:
        year: the household and its parameters.
        states: every discrete state in which the saving stage can be reached.
        budget: the link between spending, consumption and utility in those states.
        terms: the borrowing limit, discount factor, survival and bequest in those states.
        next_rule: next year's decision rule, or None at the last age.
    """

    year: Year
    states: StateBatch
    budget: Budget
    terms: SavingTerms
    next_rule: Rule | None

    @classmethod
    def at_age(
        cls, year: Year, remembered_sizes: Sequence[int], age: Array, next_rule: Rule | None
    ) -> "SavingProblem":
        """Set up the problem of one age, given the number of branches of each remembering stage.

        Raises:
            InputError: if one of the user's functions depends on a variable on which it may not.
        """
        start = year.all_starting_states(age, remembered_sizes)
        # The assets get two placeholder levels, only to reveal any ingredient that depends on them.
        assets = jnp.zeros((*start.unit_shape[:-1], 2))
        _, states = year.expand_stages(start.with_variables({year.household.save.name: assets}))
        problem = cls(year, states, year.budget(states), year.saving_terms(states), next_rule)
        problem._require_allowed_dependence()
        return problem

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """For each axis of the states, its length if the rule can differ along it, and otherwise 1.

        A shock that affects nothing but this year's cash has a 1, since the rule is already a function of
        cash.
        """
        carried_positions = [self.states.position(name) for name in self.year.household.carried]
        determinants = jax.tree.leaves((carried_positions, self.terms, self.budget.labour))
        return np.broadcast_shapes(*(jnp.shape(array) for array in determinants))

    @property
    def savings_grid(self) -> Array:
        """The user's grid added to the borrowing limit, which gives levels of savings on the last axis."""
        return self.terms.limit + self.year.household.save.grid.points

    def continuation(self, savings: Array) -> Continuation:
        """Compute the continuation value W and its derivative, at levels of `savings` along the last axis."""
        return self.year.continuation(self.next_rule, self.states, self.terms, savings)

    def as_table(self, values: Array) -> Array:
        """Flatten the axes of the discrete states into the rows of a `Rule`, and keep the last axis."""
        points = values.shape[-1]
        return jnp.broadcast_to(values, (*self.shape[:-1], points)).reshape(-1, points)

    def _require_allowed_dependence(self) -> None:
        """Check that assets matter only through cash, and that the limit uses only carried variables."""
        household = self.year.household
        if self.shape[-1] > 1:
            raise InputError(
                f"Only cash and the stages may depend on the assets {household.save.name}. The discount "
                "factor, survival, the bequest, the limit and Hours may not."
            )
        for axis, size in zip(self.states.axes, self.terms.limit.shape, strict=True):
            if size > 1 and axis not in household.carried:
                raise InputError(
                    f"The limit depends on {axis}, which next year does not remember. It may depend on age, "
                    "types, Markov shocks, and choices that have an initial value."
                )


def solve_backwards(year: Year, remembered_sizes: Sequence[int], method: Method) -> Rule:
    """Solve the Bellman equation at every age, from the last to the first.

    Args:
        year: the household and its parameters.
        remembered_sizes: the number of branches of each remembering stage, from `Year.remembered_sizes`.
        method: `"egm"` for the endogenous grid method, or `"vfi"` for value-function iteration.

    Returns:
        The rules of all ages, stacked along a first axis from the youngest.
    """
    ages = jnp.asarray(year.household.ages, jnp.int32)
    may_fold = method == "egm" and not year.household.save.concave

    def solve_one_age(next_rule: Rule | None, age: Array) -> Rule:
        problem = SavingProblem.at_age(year, remembered_sizes, age, next_rule)
        points = _solve_by_egm(problem) if method == "egm" else _solve_by_vfi(problem)
        return _as_rule(problem, points, may_fold=may_fold)

    # Reverse-mode differentiation stores only the segments that were found, and computes the rest of each age
    # again. That is faster than storing everything.
    what_to_store = jax.checkpoint_policies.save_only_these_names(SEGMENT_CHECKPOINT)
    step = jax.checkpoint(solve_one_age, policy=what_to_store, prevent_cse=False)
    last_rule = solve_one_age(None, ages[-1])
    return backward_induction(step, last_rule, ages[:-1])


def _solve_by_egm(problem: SavingProblem) -> _RulePoints:
    """Solve one age by the endogenous grid method of Carroll (2006).

    At each level of savings a', the Euler equation u'(c) = W'(a') gives consumption, and the budget then
    gives the cash at which a' is chosen. One more point is put first, with savings at the limit and almost no
    consumption. The segment from it to the next point is where the borrowing limit binds.
    """
    budget = problem.budget
    preferences = budget.preferences
    save = problem.year.household.save
    savings = problem.savings_grid
    continuation = problem.continuation(savings)
    least_marginal_value = preferences.marginal(save.most_consumption)  # keeps consumption finite
    consumption = preferences.inverse_marginal(jnp.maximum(continuation.marginal_value, least_marginal_value))

    def prepend(first: Array, values: Array) -> Array:
        return jnp.concatenate([first, values], axis=-1)

    almost_nothing = jnp.minimum(consumption[..., :1], save.least_consumption) / 2
    consumption = prepend(almost_nothing, consumption)
    savings = prepend(savings[..., :1], savings)
    continuation_value = prepend(continuation.value[..., :1], continuation.value)
    cash = savings + budget.spending(consumption)
    return _RulePoints(cash, savings, consumption, continuation_value, continuation.discounted_years)


def _solve_by_vfi(problem: SavingProblem) -> _RulePoints:
    """Solve one age by value-function iteration, and then read consumption from the value's derivative.

    The maximisation uses no Euler equation, so it also finds an optimum at which W jumps. Consumption is not
    taken from the maximiser, because that can jump as the parameters change, while the value moves
    continuously. A jump in the policy thus becomes a ramp across two cells of the grid, and the derivatives
    of moments include the households that a change in the parameters would take across it.

    Let c_max(m) be consumption when only the limit is saved. The envelope theorem says V'(m) = u'(c), so::

        ratio = dV / dU(c_max) = u'(c) / u'(c_max) = (c / c_max)^(-gamma)

    That ratio is taken by finite differences, and is exactly 1 where the borrowing limit binds.
    """
    budget = problem.budget
    # Each level of cash is just enough to save one point of the grid, and consume almost nothing.
    cash = problem.savings_grid + budget.spending(jnp.asarray(budget.least_consumption))
    continuation = problem.continuation(problem.savings_grid)
    value = _maximised_value(problem, cash, continuation.value)

    max_consumption = budget.consumption(cash - problem.terms.limit)
    ratio_by_cell = jnp.maximum(jnp.diff(value) / jnp.diff(budget.utility(max_consumption)), 1)
    log_ratio_by_cell = jnp.log(ratio_by_cell)
    # A point takes the mean of the cells on its two sides. Below the grid the first cell is repeated, and
    # above it the last two are extrapolated.
    above_grid = jnp.maximum(2 * log_ratio_by_cell[..., -1:] - log_ratio_by_cell[..., -2:-1], 0)
    padded = jnp.concatenate([log_ratio_by_cell[..., :1], log_ratio_by_cell, above_grid], axis=-1)
    log_ratio = (padded[..., :-1] + padded[..., 1:]) / 2
    consumption = max_consumption * jnp.exp(-log_ratio / budget.preferences.risk_aversion)

    savings = jnp.maximum(cash - budget.spending(consumption), problem.terms.limit)
    continuation_value = value - budget.utility(consumption)
    return _RulePoints(cash, savings, consumption, continuation_value, continuation.discounted_years)


def _maximised_value(problem: SavingProblem, cash: Array, continuation_on_grid: Array) -> Array:
    """Maximise U(m - a') + W(a') over savings a', at each level of cash m.

    It tries every affordable point of the savings grid, and then searches between the best point's
    neighbours.

    Args:
        cash: the levels of m. The one at index i can afford the points of the savings grid up to index i.
        continuation_on_grid: W at each point of the savings grid.
    """
    budget = problem.budget
    size = continuation_on_grid.shape[-1]
    shape = (*problem.shape[:-1], size)
    grid = jnp.broadcast_to(problem.savings_grid, shape)
    continuation_on_grid = jnp.broadcast_to(continuation_on_grid, shape)

    def utility(savings: Array) -> Array:
        return budget.utility(budget.consumption(cash - savings))

    def savings_at(index: Array) -> Array:
        return jnp.take_along_axis(grid, jnp.clip(index, 0, size - 1), -1)

    def continuation_at(index: Array) -> Array:
        return jnp.take_along_axis(continuation_on_grid, jnp.clip(index, 0, size - 1), -1)

    def objective_at(index: Array) -> Array:
        is_affordable = index <= jnp.arange(size)
        return jnp.where(is_affordable, utility(savings_at(index)) + continuation_at(index), -jnp.inf)

    every_index = jnp.arange(size).reshape(size, *[1] * len(shape))
    best = jax.vmap(objective_at)(every_index).argmax(axis=0)

    # Near the best point, W is approximated by the parabola through (a0, w0), (a1, w1) and (a2, w2).
    middle = jnp.clip(best, 1, size - 2)
    a0 = savings_at(middle - 1)
    a1 = savings_at(middle)
    a2 = savings_at(middle + 1)
    w0 = continuation_at(middle - 1)
    w1 = continuation_at(middle)
    w2 = continuation_at(middle + 1)
    slope = (w1 - w0) / (a1 - a0)
    curvature = ((w2 - w1) / (a2 - a1) - slope) / (a2 - a0)

    def approximate_objective(savings: Array) -> Array:
        return utility(savings) + (savings - a0) * (slope + curvature * (savings - a1))

    nearly_all_cash = grid - _SHARE_NEVER_SAVED * (grid - savings_at(best))
    lowest = savings_at(best - 1)
    highest = jnp.minimum(savings_at(best + 1), nearly_all_cash)
    refined = maximise(approximate_objective, lowest, highest, steps=_BISECTION_STEPS)
    value_at_refined = utility(refined) + problem.continuation(refined).value
    # Beside a jump in W the parabola misleads, and the grid point itself is then the better.
    return jnp.maximum(value_at_refined, objective_at(best))


def _as_rule(problem: SavingProblem, points: _RulePoints, *, may_fold: bool) -> Rule:
    """Arrange one age's points as a `Rule`.

    A row's savings and values all become NaN if its cash is not finite, or if it folds although `may_fold` is
    false. Otherwise the search for a segment could step over the fault, and give a wrong answer in silence.
    """
    utility = problem.budget.utility(points.consumption)
    cash = problem.as_table(points.cash)
    value = problem.as_table(utility + points.continuation_value)
    cash_change = jnp.diff(cash)
    is_valid_segment = jnp.isfinite(cash_change) if may_fold else cash_change > 0
    nan_if_invalid = jnp.where(is_valid_segment.all(axis=1, keepdims=True), 0, jnp.nan)
    axis_sizes = zip(problem.states.axes, problem.shape, strict=True)
    return Rule(
        cash=cash,
        savings=problem.as_table(points.savings) + nan_if_invalid,
        consumption=problem.as_table(points.consumption),
        utility=problem.as_table(utility),
        value=value + nan_if_invalid,
        discounted_years=problem.as_table(1 + points.later_discounted_years)[:, 0],
        row_variables=tuple((name, size) for name, size in axis_sizes if size > 1),
        may_fold=may_fold,
    )
