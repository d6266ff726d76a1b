"""The saving rule of one age, and what it tells a household with any cash to do."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hetinc.lifecycle.engine.envelope import best_segment, only_segment
from hetinc.lifecycle.engine.saving import Budget
from hetinc.lifecycle.engine.states import States
from hetinc.numerics.grids import take

_FLAT = 1e-6  # a relative change in utility along a segment that is too small to divide by


class Decision(NamedTuple):
    """What a household does with its `cash`, the `value` of that, and the `segment` of the rule it used."""

    cash: Array
    consumption: Array
    savings: Array
    value: Array
    segment: Array


class Rule(eqx.Module):
    """Savings are linear in cash between these points. Consumption and hours follow from the budget.

    Attributes:
        utility, value: this year's utility at each point, and that plus the value of its savings.
        horizon: the expected sum of discount factors from this year on, which converts values between units
            of permanent income. It is zero where there are no such units.
        rows: the name and the number of values of each variable on which the rule depends. There is a row for
            each combination, with the last variable changing fastest.
        may_fold: whether `cash` may fall from one point to the next.
    """

    cash: Float[Array, "*ages rows points"]
    savings: Float[Array, "*ages rows points"]
    consumption: Float[Array, "*ages rows points"]
    utility: Float[Array, "*ages rows points"]
    value: Float[Array, "*ages rows points"]
    horizon: Float[Array, "*ages rows"]
    rows: tuple[tuple[str, int], ...] = eqx.field(static=True)
    may_fold: bool = eqx.field(static=True)

    def row_of(self, states: States) -> Int[Array, "..."]:
        row = jnp.zeros((1,) * len(states.axes), jnp.int32)
        for name, size in self.rows:
            row = row * size + states.position(name)
        return row

    def decide(self, budget: Budget, row: Int[Array, "..."], cash: Array) -> Decision:
        """The best choice with this cash, in states that have this `row` and `budget`."""
        rule, fixed_budget, fixed_cash = jax.lax.stop_gradient((self, budget, cash))
        if self.may_fold:
            segment = best_segment(
                rule.cash, row, fixed_cash, lambda tried: rule.along(tried, fixed_budget, fixed_cash).value
            )
        else:
            segment = only_segment(rule.cash, row, fixed_cash)
        return self.along(segment, budget, cash)

    def along(self, segment: Int[Array, "..."], budget: Budget, cash: Array) -> Decision:
        """The choice on one segment of the rule.

        By the envelope theorem, the value's slope in cash is utility's slope in spending. Spending is linear
        in cash on a segment, so the value is linear in utility there. Interpolating it so stays accurate near
        zero consumption, where the value falls without bound.
        """

        def ends(table: Array) -> tuple[Array, Array]:
            return take(table.ravel(), segment), take(table.ravel(), segment + 1)

        left_cash, right_cash = ends(self.cash)
        left_savings, right_savings = ends(self.savings)
        left_utility, right_utility = ends(self.utility)
        left_value, right_value = ends(self.value)

        share = (cash - left_cash) / (right_cash - left_cash)
        savings = left_savings + jnp.maximum(share, 0) * (right_savings - left_savings)
        consumption = budget.consumption(cash - savings)

        # Counted from the right end, since the left may be vastly below zero.
        fall = left_utility - right_utility
        flat = jnp.abs(fall) < _FLAT * (1 + jnp.abs(right_utility))
        share_of_fall = (budget.utility(consumption) - right_utility) / jnp.where(flat, 1, fall)
        value = right_value + jnp.where(flat, 1 - share, share_of_fall) * (left_value - right_value)
        return Decision(cash, consumption, savings, value, segment)
