"""Measures of a solution's accuracy, such as its Euler errors and the share of households off the grid.

Everything here is an array, and works under `jit`. `solution_warnings` turns the measures into warnings.

A `Rule` is one age's policy: a table of cash, savings, consumption and value, with a row for each discrete
state and a column for each point. A *segment* joins two neighbouring points. The rule is *folded* where cash
falls from one point to the next, so that the Euler equation has several solutions at the same cash. A
*remembering* stage is one whose outcome is still a state next year, such as a Markov shock, and
`remembered_sizes` is the number of branches of each.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hetinc.lifecycle.diagnostics import euler_errors
from hetinc.lifecycle.engine.backward import SavingProblem
from hetinc.lifecycle.engine.distribution import distribution
from hetinc.lifecycle.engine.envelope import has_several_solutions
from hetinc.lifecycle.engine.population import ByAge, Population
from hetinc.lifecycle.engine.rule import Decision, Rule
from hetinc.lifecycle.engine.states import StateBatch
from hetinc.lifecycle.engine.year import Year
from hetinc.numerics.grids import take

# Over one segment, a continuation value with no jump is taken to rise by at least this multiple of what the
# smaller derivative at its ends implies, and by at most that multiple of what the larger implies.
_LEAST_RISE_MULTIPLE = 0.75
_MOST_RISE_MULTIPLE = 1.5
# No jump is looked for where consumption is within this multiple of its numerical floor.
_NEAR_FLOOR_MULTIPLE = 1e3
_ROUNDING_ERRORS = 100  # A change in a value of up to this many rounding errors is no jump.
_LARGEST_VALUE_RATIO = 1e16  # keeps the column `rounding` finite, at a size that already means all is lost


class AccuracyByAge(NamedTuple):
    """The measures of accuracy at each age.

    Attributes:
        alive: the share of entrants who are alive.
        consumption_error: the mean absolute relative error in consumption that the Euler errors imply.
        off_grid: the share of households whose cash or savings lie beyond the top of the grid.
        folded: the share whose cash lies where the rule is folded.
        unable_to_pay: the share whose cash is not above the borrowing limit.
        rounding: the mean of the smallest relative change in consumption that shows in the value, given the
            precision of floating-point numbers.
        jump: the largest jump in the continuation value, as a share of a year's consumption.
    """

    alive: ByAge
    consumption_error: ByAge
    off_grid: ByAge
    folded: ByAge
    unable_to_pay: ByAge
    rounding: ByAge
    jump: ByAge


def diagnostics(year: Year, remembered_sizes: Sequence[int], rules: Rule) -> Population:
    """Compute the distribution of households, with the columns that `Solution.diagnostics` describes.

    They are the model's own variables, the Euler error of each household's segment, and the measures that
    `AccuracyByAge` averages.
    """
    errors_by_age = _euler_errors_by_segment(year, remembered_sizes, rules)
    first_age = year.household.ages[0]
    save = year.household.save

    def record(rule: Rule, states: StateBatch, decision: Decision) -> dict[str, Array]:
        cash_beyond_rule = decision.cash > take(rule.cash[:, -1], rule.row_of(states))
        limit = year.saving_terms(states).limit
        savings_beyond_grid = decision.savings > limit + save.grid.upper
        least_spending = year.budget(states).spending(jnp.asarray(2 * save.least_consumption))

        # To first order, consuming a share x more raises utility by x times this.
        utility_per_log_consumption = decision.consumption * year.preferences.marginal(decision.consumption)
        value_ratio = jnp.abs(decision.value) / utility_per_log_consumption

        # Consuming more leaves less for next year, which lowers the consumption that the Euler equation calls
        # for. So only part of its error is an error in consumption, and by one Newton step that part is the
        # marginal propensity to save.
        euler_error = take(errors_by_age[states["age"] - first_age].ravel(), decision.segment)
        propensity_by_segment = jnp.pad(jnp.diff(rule.savings) / jnp.diff(rule.cash), ((0, 0), (0, 1)))
        propensity_to_save = jnp.clip(take(propensity_by_segment.ravel(), decision.segment), 0, 1)

        return year.columns(states, decision) | {
            "euler_error": euler_error,
            "consumption_error": euler_error * propensity_to_save,
            "off_grid": cash_beyond_rule | savings_beyond_grid,
            "folded": has_several_solutions(rule.cash, decision.segment, decision.cash),
            "unable_to_pay": decision.cash - limit < least_spending,
            "rounding": jnp.finfo(float).eps * jnp.minimum(value_ratio, _LARGEST_VALUE_RATIO),
        }

    return distribution(year, remembered_sizes, rules, record)


def accuracy_by_age(year: Year, remembered_sizes: Sequence[int], rules: Rule) -> AccuracyByAge:
    """Average the `diagnostics` over each age's households, and find jumps in the continuation value."""
    population = diagnostics(year, remembered_sizes, rules)
    return AccuracyByAge(
        alive=population.alive,
        consumption_error=population.mean(jnp.abs(population["consumption_error"])),
        off_grid=population.mean("off_grid"),
        folded=population.mean("folded"),
        unable_to_pay=population.mean("unable_to_pay"),
        rounding=population.mean("rounding"),
        jump=_largest_jumps(year, rules),
    )


def _euler_errors_by_segment(
    year: Year, remembered_sizes: Sequence[int], rules: Rule
) -> Float[Array, "ages rows points"]:
    """Compute the Euler equation error at the middle of every segment, where interpolation errs most.

    The error is the consumption that the Euler equation calls for, over the rule's own, less 1.

    An error is stored at the index of its segment's first point, so the last entry of each row is unused.
    """

    def errors_at_one_age(age: Array, rule: Rule, next_rule: Rule | None) -> Array:
        problem = SavingProblem.at_age(year, remembered_sizes, age, next_rule)

        def midpoints(table: Array) -> Array:
            return ((table[:, 1:] + table[:, :-1]) / 2).reshape(*problem.shape[:-1], -1)

        savings = midpoints(rule.savings)
        consumption = problem.budget.consumption(midpoints(rule.cash) - savings)
        marginal_value = jnp.maximum(
            problem.continuation(savings).marginal_value,
            year.preferences.marginal(year.household.save.most_consumption),
        )
        is_constrained = savings <= problem.terms.limit + problem.budget.least_consumption
        errors = euler_errors(year.preferences, consumption, marginal_value, is_constrained)
        # Where savings have no marginal value the error is unbounded, and says no more than one of 100% does.
        capped_errors = jnp.minimum(errors, 1)
        return jnp.pad(problem.as_table(capped_errors), ((0, 0), (0, 1)))

    ages = jnp.asarray(year.household.ages, jnp.int32)
    rules_but_last = rules.at_periods(slice(None, -1))
    next_rules = rules.at_periods(slice(1, None))
    last_rule = rules.at_periods(-1)
    before_last_age = jax.lax.map(
        lambda each: errors_at_one_age(*each), (ages[:-1], rules_but_last, next_rules)
    )
    at_last_age = errors_at_one_age(ages[-1], last_rule, None)
    return jnp.concatenate([before_last_age, at_last_age[None]])


def _largest_jumps(year: Year, rules: Rule) -> ByAge:
    """Find each age's largest jump in the continuation value W, as a share of a year's consumption.

    The Euler equation says that W' = u'(c) at each point of a rule. So over one segment, W should rise by
    about u'(c) times the change in savings. A rise that is far from what both ends imply counts as a jump.
    The part that they cannot explain is divided by u'(c) to turn it into money, and then by c.
    """
    marginal_utility = year.preferences.marginal(rules.consumption)
    at_left_end = marginal_utility[..., :-1]
    at_right_end = marginal_utility[..., 1:]
    width = jnp.diff(rules.savings)
    continuation_value = rules.value - rules.utility  # the value less this year's utility
    rise = jnp.diff(continuation_value)
    least_rise = _LEAST_RISE_MULTIPLE * jnp.minimum(at_right_end, at_left_end) * width
    most_rise = _MOST_RISE_MULTIPLE * jnp.maximum(at_right_end, at_left_end) * width
    unexplained = jnp.maximum(least_rise - rise, rise - most_rise)

    consumption = jnp.minimum(rules.consumption[..., 1:], rules.consumption[..., :-1])
    in_money = unexplained / year.preferences.marginal(consumption)
    is_above_floor = consumption > _NEAR_FLOOR_MULTIPLE * year.household.save.least_consumption
    rounding_noise = _ROUNDING_ERRORS * jnp.finfo(float).eps * jnp.abs(rules.value[..., 1:])
    is_jump = is_above_floor & (unexplained > rounding_noise)
    return jnp.max(jnp.where(is_jump, in_money / consumption, 0), axis=(1, 2))
