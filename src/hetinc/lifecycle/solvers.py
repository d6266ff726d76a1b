"""Backward induction, and two ways to solve one age of a concave consumption-saving problem.

A household with cash on hand m consumes c and ends the year with savings a = m - c. Its Bellman equation is

    V(m) = max over c of u(c) + W(m - c),    subject to m - c >= the borrowing limit,

where the continuation value W(a) is the discounted expected value of next year. `egm_step` solves it by the
endogenous grid method, and `vfi_step` by maximising directly. These are parts for a solver of your own. The
engine, in `lifecycle.engine`, has more general steps, and shares only `backward_induction`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from hetinc.lifecycle.preferences import CRRA
from hetinc.numerics import interpolate, interpolate_cubic, maximise

AgeSolution = TypeVar("AgeSolution")
# The search for consumption starts at this share of the most that is feasible, since u'(0) is infinite.
_LEAST_CONSUMPTION_SHARE = 1e-9


class Policy(NamedTuple):
    """A consumption function, stored as consumption at increasing levels of cash on hand.

    Call the policy of one age to evaluate it at any cash. It is linear between its points and above them. The
    first point is where the borrowing limit stops binding. Below it, savings stay at the limit, so
    consumption falls one for one with cash.

    From a policy with a row for each age, take age t by `Policy(policy.cash[t], policy.consumption[t])`.

    Attributes:
        cash: the levels of cash on hand, of shape `(points,)` or `(ages, points)`.
        consumption: consumption at each of those levels, with the same shape.

    Example:
        >>> import jax.numpy as jnp
        >>> from hetinc.lifecycle import Policy
        >>> policy = Policy(cash=jnp.array([1.0, 3.0]), consumption=jnp.array([1.0, 2.0]))
        >>> print(policy(jnp.array([0.5, 2.0, 5.0])))
        [0.5 1.5 3. ]
    """

    cash: Float[Array, "*ages points"]
    consumption: Float[Array, "*ages points"]

    def __call__(self, cash: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """Evaluate one age's consumption at `cash`, which may have any shape."""
        least_savings = self.cash[0] - self.consumption[0]
        if_constrained = cash - least_savings
        return jnp.where(cash < self.cash[0], if_constrained, interpolate(cash, self.cash, self.consumption))


class Value(NamedTuple):
    """A value function and its consumption function, stored at increasing levels of cash on hand.

    Call the value of one age to evaluate it at any cash, by cubic Hermite interpolation. Beyond its points it
    follows the tangent at the nearer end. Every field has the shape `(points,)` or `(ages, points)`.

    Attributes:
        cash: the levels of cash on hand, m.
        consumption: optimal consumption at each level, c(m).
        value: the value V(m).
        slope: the marginal value of cash, V'(m). By the envelope theorem it equals u'(c(m)).

    Example:
        At the last age all cash is consumed, so the value is utility itself:

        >>> import jax.numpy as jnp
        >>> from hetinc.lifecycle import CRRA, Value
        >>> preferences = CRRA(2.0)
        >>> cash = jnp.linspace(1.0, 5.0, 20)
        >>> last = Value(cash, cash, preferences.utility(cash), preferences.marginal(cash))
        >>> print(f"{last(2.0):.3f}")
        0.500
    """

    cash: Float[Array, "*ages points"]
    consumption: Float[Array, "*ages points"]
    value: Float[Array, "*ages points"]
    slope: Float[Array, "*ages points"]

    def __call__(self, cash: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """Evaluate one age's value at `cash`, which may have any shape."""
        return interpolate_cubic(cash, self.cash, self.value, self.slope)


def backward_induction(
    step: Callable[[AgeSolution, PyTree], AgeSolution], last: AgeSolution, by_age: PyTree
) -> AgeSolution:
    """Solve a finite-horizon problem backwards, from the last age to the first.

    With T ages, it computes::

        solution[T - 1] = last
        solution[t]     = step(solution[t + 1], by_age[t]),    for t = T - 2, ..., 0

    The loop is a `jax.lax.scan`, so the step is compiled only once.

    Args:
        step: a function `step(following, inputs)` that solves one age, given the next age's solution and this
            age's inputs. Its result must have the same structure and shapes as `following`.
        last: the solution at the last age, such as a `Policy`, a `Value` or any other pytree of arrays.
        by_age: an array, or a pytree of arrays, with a row of inputs for each age but the last.

    Returns:
        A pytree like `last`, in which every array has a new first axis of length T, from the youngest age.

    Example:
        Eating a cake over three ages, with log utility and no discounting. The first age eats a third:

        >>> import jax.numpy as jnp
        >>> from hetinc.lifecycle import CRRA, Policy, backward_induction, egm_step
        >>> preferences = CRRA(1.0)
        >>> savings = jnp.linspace(0.01, 10.0, 20)
        >>> def step(following, discount):
        ...     return egm_step(preferences, savings, discount * preferences.marginal(following(savings)))
        >>> policy = backward_induction(step, Policy(savings, savings), jnp.ones(2))
        >>> print(policy.cash.shape, f"{Policy(policy.cash[0], policy.consumption[0])(6.0):.2f}")
        (3, 20) 2.00
    """

    def solve_one_age(following: AgeSolution, inputs: PyTree) -> tuple[AgeSolution, AgeSolution]:
        solution = step(following, inputs)
        return solution, solution

    def append_last_age(earlier_rows: Array, last_row: ArrayLike) -> Array:
        return jnp.concatenate([earlier_rows, jnp.asarray(last_row)[None]])

    _, earlier = jax.lax.scan(solve_one_age, last, by_age, reverse=True)
    return jax.tree.map(append_last_age, earlier, last)


def egm_step(
    preferences: CRRA, savings: Float[Array, "*states points"], marginal_value: Float[Array, "*states points"]
) -> Policy:
    """Solve one age of a consumption-saving problem by the endogenous grid method (EGM) of Carroll (2006).

    Let W(a) be the discounted expected value of ending the year with savings a. The method fixes a grid of
    savings, and inverts the Euler equation u'(c) = W'(a) at each point, so it needs no root-finding::

        c = W'(a)^(-1 / gamma)
        m = a + c

    Here gamma is risk aversion. The levels of cash on hand m are the endogenous grid.

    W must be concave. Otherwise m need not rise with a, and the policy is wrong with no warning. For such a
    problem declare a `Household`, whose solver takes the upper envelope.

    Args:
        preferences: the utility function u.
        savings: increasing levels of savings along the last axis. The first is the borrowing limit.
        marginal_value: W'(a) at each level of savings. With discount factor beta, gross return R and next
            year's consumption c', it is beta R E u'(c'), plus the marginal value of any bequest.

    Returns:
        A `Policy`, whose arrays have the shape of `marginal_value`.

    Example:
        One year before the last, with beta R = 1 and a certain income of 1 to come:

        >>> import jax.numpy as jnp
        >>> from hetinc.lifecycle import CRRA, egm_step
        >>> preferences = CRRA(2.0)
        >>> savings = jnp.array([0.0, 1.0, 2.0])
        >>> policy = egm_step(preferences, savings, preferences.marginal(savings + 1))
        >>> print(policy.cash.round(6), policy.consumption.round(6))
        [1. 3. 5.] [1. 2. 3.]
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
    """Solve one age of a consumption-saving problem by value-function iteration (VFI).

    At each level of cash on hand m, it solves the Bellman equation::

        V(m) = max over 0 < c <= m - least_savings of u(c) + continuation(m - c)

    Consumption c is continuous, and is found by bisection on the first-order condition.

    Args:
        preferences: the utility function u.
        cash: increasing levels of cash on hand along the last axis. Each must exceed `least_savings`.
        continuation: a function that gives the discounted expected value of savings, element by element. It
            should be concave with a continuous derivative, as it is if it is built from next year's `Value`.
        least_savings: the borrowing limit, which is negative if the household may borrow.
        steps: the number of halvings in the bisection.

    Returns:
        A `Value`, whose arrays have the shape of `cash`.

    Example:
        One year before the last, with no interest or discounting and a certain income of 1 to come:

        >>> import jax.numpy as jnp
        >>> from hetinc.lifecycle import CRRA, vfi_step
        >>> preferences = CRRA(2.0)
        >>> cash = jnp.array([0.5, 3.0])
        >>> value = vfi_step(preferences, cash, lambda savings: preferences.utility(savings + 1))
        >>> print(value.consumption.round(6))
        [0.5 2. ]
    """

    def objective(consumption: Array) -> Array:
        return preferences.utility(consumption) + continuation(cash - consumption)

    most_feasible = cash - least_savings
    consumption = maximise(objective, _LEAST_CONSUMPTION_SHARE * most_feasible, most_feasible, steps=steps)
    return Value(cash, consumption, objective(consumption), preferences.marginal(consumption))
