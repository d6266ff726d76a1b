"""The decision rule of one age, which gives savings, consumption and the value at any cash on hand.

`backward` computes the rule's points. Two neighbouring points make a segment. To evaluate the rule,
`envelope` finds the segment to use, and this module interpolates along it.

The *upper envelope* is the choice of the segment of highest value, where several cover the same cash.
*Spending* is cash less savings, which is consumption less any pay for hours.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int

from hetinc.lifecycle.engine.budget import Budget
from hetinc.lifecycle.engine.envelope import best_segment, cash_extended_across_kinks, covering_segment
from hetinc.lifecycle.engine.states import StateBatch
from hetinc.numerics.grids import take

# Reverse-mode differentiation stores the segments under this name, so that it need not search for them again.
SEGMENT_CHECKPOINT = "segment"
_FLAT_UTILITY = 1e-6  # a relative change in utility along a segment that is too small to divide by


class Decision(NamedTuple):
    """The optimal choice at the saving stage, in a batch of states.

    Attributes:
        cash: cash on hand, before any pay for hours.
        consumption, savings: what the household chooses.
        value: this year's utility plus the continuation value of those savings.
        segment: the segment of the rule that gave the choice, as an index into its flattened table of points.
    """

    cash: Array
    consumption: Array
    savings: Array
    value: Array
    segment: Array


class Rule(eqx.Module):
    """A decision rule, stored as a table with a row for each discrete state and a column for each point.

    Savings are linear in cash between the points, and consumption and hours then follow from the budget. The
    rules of all ages are stacked along a further first axis, and the methods need the rule of a single age.

    Attributes:
        cash: cash on hand at each point. Under the endogenous grid method this is the endogenous grid.
        savings, consumption: the choices at each point.
        utility: this year's utility at each point, net of the cost of any hours.
        value: that utility plus the continuation value of the point's savings.
        discounted_years: the expected sum of the discount factors on utility from this year on, including the
            weight of a bequest. It converts values between units of permanent income, and has no meaning for
            a household without `PermanentIncome`.
        row_variables: the name and the number of values of each discrete variable on which the rule depends.
            There is a row for each combination, with the last variable changing fastest.
        may_fold: whether `cash` may fall from one point to the next, so that the upper envelope is needed.
    """

    cash: Float[Array, "*ages rows points"]
    savings: Float[Array, "*ages rows points"]
    consumption: Float[Array, "*ages rows points"]
    utility: Float[Array, "*ages rows points"]
    value: Float[Array, "*ages rows points"]
    discounted_years: Float[Array, "*ages rows"]
    row_variables: tuple[tuple[str, int], ...] = eqx.field(static=True)
    may_fold: bool = eqx.field(static=True)

    def at_periods(self, periods: int | slice | Array) -> "Rule":
        """Take one period's rule, or a slice, from the stacked rules of all ages. The first age is 0."""
        return jax.tree.map(lambda by_age: by_age[periods], self)

    def row_of(self, states: StateBatch) -> Int[Array, "..."]:
        """Find the row of the table that applies in each state."""
        row = jnp.zeros(states.unit_shape, jnp.int32)
        for name, size in self.row_variables:
            row = row * size + states.position(name)
        return row

    def decide(self, budget: Budget, row: Int[Array, "..."], cash: Array) -> Decision:
        """Evaluate the rule. Where several segments cover the same cash, the one of highest value is used.

        Args:
            budget: the link between spending, consumption and utility in each state.
            row: each state's row of the table, from `row_of`.
            cash: each state's cash on hand. Beyond the rule's points, the end segments are extended.
        """
        coefficients = self._segment_coefficients()
        # The search is not differentiated. The segment that it finds is evaluated again, with derivatives.
        fixed_rule, fixed_coefficients, fixed_budget, fixed_cash = jax.lax.stop_gradient(
            (self, coefficients, budget, cash)
        )

        def value_on(segment: Array) -> Array:
            return _decision_on_segment(fixed_coefficients, segment, fixed_budget, fixed_cash).value

        if self.may_fold:
            # A segment that spans a kink joins two unrelated plans, so its neighbours are extended over it.
            points = cash_extended_across_kinks(fixed_rule.cash, fixed_rule.savings, fixed_rule.consumption)
            segment = best_segment(points, row, fixed_cash, value_on)
        else:
            segment = covering_segment(fixed_rule.cash, row, fixed_cash)
        return _decision_on_segment(coefficients, checkpoint_name(segment, SEGMENT_CHECKPOINT), budget, cash)

    def _segment_coefficients(self) -> "_SegmentCoefficients":
        """Compute the intercepts and slopes with which each segment interpolates savings and the value.

        By the envelope theorem, the value's derivative in cash equals utility's derivative in spending. On a
        segment spending is linear in cash, so the value is linear in this year's utility. Interpolating it
        that way stays accurate near zero consumption, where the value can fall without bound. Only where
        utility hardly changes along a segment is the value interpolated in cash instead.
        """
        cash_change = jnp.diff(self.cash)
        cash_change = jnp.where(cash_change == 0, 1, cash_change)
        utility_change = jnp.diff(self.utility)
        # Each line is anchored at its right end, since at the left the value may be vastly below zero.
        right_cash = self.cash[:, 1:]
        right_savings = self.savings[:, 1:]
        right_utility = self.utility[:, 1:]
        right_value = self.value[:, 1:]
        is_flat = jnp.abs(utility_change) < _FLAT_UTILITY * (1 + jnp.abs(right_utility))

        propensity_to_save = jnp.diff(self.savings) / cash_change
        value_per_utility = jnp.where(
            is_flat, 0, jnp.diff(self.value) / jnp.where(is_flat, 1, utility_change)
        )
        value_per_cash = jnp.where(is_flat, jnp.diff(self.value) / cash_change, 0)
        coefficients = _SegmentCoefficients(
            savings_intercept=right_savings - propensity_to_save * right_cash,
            propensity_to_save=propensity_to_save,
            value_intercept=right_value - value_per_utility * right_utility - value_per_cash * right_cash,
            value_per_utility=value_per_utility,
            value_per_cash=value_per_cash,
        )
        # A spare entry at the end of each row gives a segment the same index as its first point.
        return jax.tree.map(lambda table: jnp.pad(table, ((0, 0), (0, 1))).ravel(), coefficients)


class _SegmentCoefficients(NamedTuple):
    """The coefficients of each segment, in flat arrays.

    On a segment, where one of the value's two slopes is always zero::

        savings = savings_intercept + propensity_to_save * cash
        value   = value_intercept + value_per_utility * utility + value_per_cash * cash
    """

    savings_intercept: Array
    propensity_to_save: Array
    value_intercept: Array
    value_per_utility: Array
    value_per_cash: Array


def _decision_on_segment(
    coefficients: _SegmentCoefficients, segment: Int[Array, "..."], budget: Budget, cash: Array
) -> Decision:
    """Interpolate savings and the value along each state's `segment`. The budget gives consumption."""
    line = jax.tree.map(lambda table: take(table, segment), coefficients)
    savings = line.savings_intercept + line.propensity_to_save * cash
    consumption = budget.consumption(cash - savings)
    utility = budget.utility(consumption)
    value = line.value_intercept + line.value_per_utility * utility + line.value_per_cash * cash
    return Decision(cash, consumption, savings, value, segment)
