"""The saving rule of one age, and what it tells a household with any cash to do."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int

from hetinc.lifecycle.engine.envelope import across_kinks, best_segment, only_segment
from hetinc.lifecycle.engine.saving import Budget
from hetinc.lifecycle.engine.states import States
from hetinc.numerics.grids import take

SEGMENT = "segment"  # the name under which reverse derivatives keep the result of the search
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
        lines = self._lines()
        # The search has no derivative: the segment that it finds is evaluated again, with one.
        rule, fixed_lines, fixed_budget, fixed_cash = jax.lax.stop_gradient((self, lines, budget, cash))

        def value_on(segment: Array) -> Array:
            return _along(fixed_lines, segment, fixed_budget, fixed_cash).value

        if self.may_fold:
            points = across_kinks(rule.cash, rule.savings, rule.consumption)
            segment = best_segment(points, row, fixed_cash, value_on)
        else:
            segment = only_segment(rule.cash, row, fixed_cash)
        return _along(lines, checkpoint_name(segment, SEGMENT), budget, cash)

    def _lines(self) -> "_Lines":
        """Each segment's coefficients.

        By the envelope theorem, the value's slope in cash is utility's slope in spending. Spending is linear
        in cash on a segment, so the value is linear in utility there. Interpolating it so stays accurate near
        zero consumption, where the value falls without bound.
        """
        width = jnp.diff(self.cash)
        width = jnp.where(width == 0, 1, width)
        gain = jnp.diff(self.utility)
        # Lines go through their right end, since at the left the value may be vastly below zero.
        cash, savings, utility, value = (
            x[:, 1:] for x in (self.cash, self.savings, self.utility, self.value)
        )
        flat = jnp.abs(gain) < _FLAT * (1 + jnp.abs(utility))

        saved_share = jnp.diff(self.savings) / width
        per_utility = jnp.where(flat, 0, jnp.diff(self.value) / jnp.where(flat, 1, gain))
        per_cash = jnp.where(flat, jnp.diff(self.value) / width, 0)
        lines = _Lines(
            savings_at_zero=savings - saved_share * cash,
            saved_share=saved_share,
            value_at_zero=value - per_utility * utility - per_cash * cash,
            value_per_utility=per_utility,
            value_per_cash=per_cash,
        )
        return jax.tree.map(lambda x: jnp.pad(x, ((0, 0), (0, 1))).ravel(), lines)


class _Lines(NamedTuple):
    """For each segment: savings as a line in cash, and the value as a line in utility or else in cash."""

    savings_at_zero: Array
    saved_share: Array
    value_at_zero: Array
    value_per_utility: Array
    value_per_cash: Array


def _along(lines: _Lines, segment: Int[Array, "..."], budget: Budget, cash: Array) -> Decision:
    """The choice on one segment of a rule."""
    line = jax.tree.map(lambda table: take(table, segment), lines)
    savings = line.savings_at_zero + line.saved_share * cash
    consumption = budget.consumption(cash - savings)
    value = (
        line.value_at_zero + line.value_per_utility * budget.utility(consumption) + line.value_per_cash * cash
    )
    return Decision(cash, consumption, savings, value, segment)
