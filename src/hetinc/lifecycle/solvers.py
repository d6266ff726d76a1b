"""Backward induction, and its two kinds of step for a consumption-saving choice.

A household with `cash` consumes c and ends the year with `savings` = cash - c.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from hetinc.lifecycle.preferences import CRRA
from hetinc.numerics import interpolate, interpolate_cubic, maximise

Solution = TypeVar("Solution")
_LEAST_SHARE = 1e-9


class Policy(NamedTuple):
    """Consumption at some levels of cash. The first point is where the borrowing limit stops binding."""

    cash: Float[Array, "*ages points"]
    consumption: Float[Array, "*ages points"]

    def __call__(self, cash: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """Consumption at one age: linear between the points and above them, all that is allowed below."""
        allowed = cash - (self.cash[0] - self.consumption[0])
        return jnp.where(cash < self.cash[0], allowed, interpolate(cash, self.cash, self.consumption))


class Value(NamedTuple):
    """The value of cash, its slope, and the consumption that attains it."""

    cash: Float[Array, "*ages points"]
    consumption: Float[Array, "*ages points"]
    value: Float[Array, "*ages points"]
    slope: Float[Array, "*ages points"]

    def __call__(self, cash: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The value at one age, by a cubic through the points."""
        return interpolate_cubic(cash, self.cash, self.value, self.slope)


def backward_induction(step: Callable[[Solution, Any], Solution], last: Solution, by_age: PyTree) -> Solution:
    """Every age's solution, stacked along a first axis from the youngest to `last`.

    `step(following, inputs)` solves one age given the next one's solution. `by_age` is a pytree of
    arrays, with a row of `inputs` for each age but the last.
    """

    def one_age(following: Solution, inputs: PyTree) -> tuple[Solution, Solution]:
        return (step(following, inputs),) * 2

    _, earlier = jax.lax.scan(one_age, last, by_age, reverse=True)
    return jax.tree.map(lambda rows, row: jnp.concatenate([rows, jnp.asarray(row)[None]]), earlier, last)


def egm_step(
    preferences: CRRA, savings: Float[Array, "*states points"], marginal_value: Float[Array, "*states points"]
) -> Policy:
    """One age by endogenous grid points.

    `savings` rises from the borrowing limit, and `marginal_value` is the discounted expected worth of one
    more unit saved at each: beta R E u'(c'), plus any bequest motive.
    """
    consumption = preferences.inverse_marginal(marginal_value)
    return Policy(savings + consumption, consumption)


def vfi_step(
    preferences: CRRA,
    cash: Float[Array, "*states points"],
    continuation: Callable[[Array], Array],
    *,
    least_savings: Float[ArrayLike, "..."] = 0.0,
    steps: int = 40,
) -> Value:
    """One age by maximising u(c) + continuation(cash - c) over a continuous c.

    `continuation` is the discounted expected value of savings, element by element. It should be concave
    and smooth. `cash` must exceed `least_savings`.
    """

    def objective(consumption: Array) -> Array:
        return preferences.utility(consumption) + continuation(cash - consumption)

    allowed = cash - least_savings
    consumption = maximise(objective, _LEAST_SHARE * allowed, allowed, steps=steps)
    return Value(cash, consumption, objective(consumption), preferences.marginal(consumption))
