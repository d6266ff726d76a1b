"""Warnings that a solution is not finite or is inaccurate, for `Solution.warnings`.

`accuracy` computes the measures, and this module compares them with thresholds, outside `jit`. Warnings about
the user's own functions are in `audit`.

A `Rule` is one age's policy: a table of cash, savings, consumption and value, with a row for each discrete
state and a column for each point. Its endogenous grid *folds* where cash falls from one point to the next, so
that the Euler equation has several solutions at the same cash. A *position* is the index, from zero, of a
variable's value among its possible values.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from hetinc.lifecycle.engine.accuracy import AccuracyByAge
from hetinc.lifecycle.engine.backward import Method
from hetinc.lifecycle.engine.household import Household
from hetinc.lifecycle.engine.rule import Rule
from hetinc.messages import Message

# A measure above its threshold at some age draws a warning. These three are shares of households.
MAX_SHARE_OFF_GRID = 1e-3
_MAX_SHARE_FOLDED = 1e-3
_MAX_SHARE_UNABLE_TO_PAY = 1e-5
# These three are shares of a year's consumption.
_MAX_CONSUMPTION_ERROR = 0.01
_MAX_JUMP = 0.01
_MAX_ROUNDING = 1e-4

_LEAST_SHARE_ALIVE = 0.01  # Ages that no more than this share of entrants reach are not judged.


def non_finite_warning(household: Household, rules: Rule) -> Message | None:
    """Name the age and discrete state at which backward induction first failed, or None if it did not.

    A NaN spreads to all younger ages, so the source is the oldest age whose rule is not finite.
    """
    rules = jax.device_get(rules)
    is_finite = np.isfinite(rules.cash + rules.savings + rules.value)
    has_failed = np.asarray(~is_finite.all(axis=-1))  # by period and row
    if not has_failed.any():
        return None
    period = np.flatnonzero(has_failed.any(axis=1))[-1]
    row = np.flatnonzero(has_failed[period])[0]
    age = household.ages[period]
    state = _describe_row(rules, row)

    cash = rules.cash[period, row]
    has_fold = np.isfinite(cash).all() and (np.diff(cash) <= 0).any()
    if has_fold and household.save.concave:
        return Message(
            "problem-not-concave",
            "The endogenous grid folds at age {age}, with {state}, so the problem is not concave and its "
            "solution is NaN. Leave out concave=True.",
            age=age,
            state=state,
        )
    return Message(
        "solution-not-finite",
        "The solution is first not finite at age {age}, with {state}, counting back from the last age.",
        age=age,
        state=state,
    )


def _describe_row(rules: Rule, row: int) -> list[str]:
    """Say which discrete state a row of the rules belongs to, as in `["sick at position 0"]`."""
    if not rules.row_variables:
        return ["any discrete state"]
    names, sizes = zip(*rules.row_variables, strict=True)
    positions = np.unravel_index(row, sizes)
    return [f"{name} at position {position}" for name, position in zip(names, positions, strict=True)]


class _Worst(NamedTuple):
    """The largest value of a measure, and the age at which it occurs."""

    value: float
    age: int


def accuracy_warnings(household: Household, accuracy: AccuracyByAge, method: Method) -> list[Message]:
    """Warn of each measure of accuracy that exceeds its threshold, naming the age at which it is worst.

    If the distribution of households is not finite, that is the only warning.
    """
    accuracy = jax.device_get(accuracy)
    is_finite = np.isfinite(accuracy.off_grid + accuracy.consumption_error)
    if not is_finite.all():
        not_finite = Message(
            "distribution-not-finite",
            "The distribution is first not finite at age {age}. Look at the types, the initial assets, "
            "and this age's cash and stages. Probabilities must sum to 1, and some households must survive.",
            age=household.ages[np.argmin(is_finite)],
        )
        return [not_finite]

    def worst(by_age: ArrayLike) -> _Worst:
        judged = np.where(accuracy.alive > _LEAST_SHARE_ALIVE, by_age, 0)
        return _Worst(float(judged.max()), household.ages[int(judged.argmax())])

    warnings = []
    off_grid = worst(accuracy.off_grid)
    if off_grid.value > MAX_SHARE_OFF_GRID:
        warnings.append(
            Message(
                "savings-beyond-grid",
                "At age {age}, {share:.1%} of households are beyond the top of the grid, {top:g}. Their "
                "choices are extrapolated, and the distribution cuts their wealth off. Raise the top of the "
                "grid.",
                age=off_grid.age,
                share=off_grid.value,
                top=household.save.grid.upper,
            )
        )

    unable_to_pay = worst(accuracy.unable_to_pay)
    if unable_to_pay.value > _MAX_SHARE_UNABLE_TO_PAY:
        warnings.append(
            Message(
                "no-cash-above-limit",
                "At age {age}, {share:.3%} of households have no cash above their limit, and are given "
                "almost no consumption. Tighten the limit or put a floor under cash. If they could have "
                "avoided it, use more grid points near zero.",
                age=unable_to_pay.age,
                share=unable_to_pay.value,
            )
        )

    folded = worst(accuracy.folded)
    if folded.value > _MAX_SHARE_FOLDED:
        warnings.append(
            Message(
                "endogenous-grid-folds",
                "At age {age}, the endogenous grid folds for {share:.1%} of households. The upper envelope "
                "has picked their best choice, and consumption jumps with cash. Derivatives of moments miss "
                "the households that cross such a jump: to estimate, use method='vfi'.",
                age=folded.age,
                share=folded.value,
            )
        )

    jump = worst(accuracy.jump)
    if method == "egm" and jump.value > _MAX_JUMP:
        warnings.append(
            Message(
                "continuation-value-jumps",
                "At age {age} the value of savings jumps between two grid points, by {size:.0%} of a year's "
                "consumption. If cash jumps with assets, as at an asset test, the Euler equation misses "
                "choices there: use method='vfi', or smooth the test. If it does not, use more grid points.",
                age=jump.age,
                size=jump.value,
            )
        )

    consumption_error = worst(accuracy.consumption_error)
    if consumption_error.value > _MAX_CONSUMPTION_ERROR:
        warnings.append(
            Message(
                "large-euler-errors",
                "At age {age}, Euler errors put consumption {error:.1%} off on average. Use more grid "
                "points, or a smaller bend. Households that sit at a jump or a kink of their budget also "
                "count.",
                age=consumption_error.age,
                error=consumption_error.value,
            )
        )

    rounding = worst(accuracy.rounding)
    uses_euler_equation_alone = household.save.concave and method == "egm"
    if rounding.value > _MAX_ROUNDING and not uses_euler_equation_alone:
        warnings.append(
            Message(
                "utility-lost-to-rounding",
                "At age {age}, rounding hides differences in utility of {size:.2%} of consumption, so "
                "choices cannot be compared. Measure money in units in which consumption is near 1.",
                age=rounding.age,
                size=min(rounding.value, 1.0),
            )
        )
    return warnings
