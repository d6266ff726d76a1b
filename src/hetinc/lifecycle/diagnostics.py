"""Checks on the solution and the simulation of a model that has its own solver.

A household that the engine solves gets such checks from `Solution.warnings` and `Solution.diagnostics`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from hetinc.lifecycle.preferences import CRRA


def euler_errors(
    preferences: CRRA,
    consumption: Float[Array, "..."],
    marginal_value: Float[Array, "..."],
    constrained: Bool[ArrayLike, "..."] = False,
) -> Float[Array, "..."]:
    """Compute the errors in the Euler equation, as shares of consumption.

    The Euler equation is u'(c) = W'(a), where W'(a) is the marginal value of the savings that go with
    consumption c. With risk aversion gamma, the error is::

        W'(a)^(-1 / gamma) / c - 1

    So an error of 0.01 says that the equation calls for 1% more consumption. Evaluate it between the points
    of the grid, since the endogenous grid method has no error at the points themselves.

    Args:
        preferences: the utility function u.
        consumption: the consumption that the policy under test chooses, of any shape.
        marginal_value: W'(a) in the same states. With discount factor beta, gross return R and next year's
            consumption c', it is beta R E u'(c').
        constrained: whether the borrowing limit binds in each state. There the Euler equation is an
            inequality and a wish to consume more is no error, so a positive error is set to zero.

    Returns:
        The signed errors, with the shape to which the arguments broadcast.

    Example:
        >>> import jax.numpy as jnp
        >>> from hetinc.lifecycle import CRRA, euler_errors
        >>> print(euler_errors(CRRA(2.0), jnp.array([1.6, 2.0]), jnp.array([0.25, 0.25])).round(6))
        [0.25 0.  ]
    """
    error = preferences.inverse_marginal(marginal_value) / consumption - 1
    return jnp.where(constrained, jnp.minimum(error, 0), error)


def share_off_grid(
    states: Float[Array, "agents ages"], lower: ArrayLike, upper: ArrayLike
) -> Float[Array, " ages"]:
    """Compute the share of simulated agents at each age whose state lies outside a grid.

    The policy of such agents was extrapolated, so a large share calls for a wider grid.

    Args:
        states: a simulated state variable, such as cash on hand, of shape `(agents, ages)`. NaN counts as
            outside the grid.
        lower, upper: the ends of the grid. Each is a number, or has an entry for each age.

    Returns:
        The shares, of shape `(ages,)`.

    Example:
        >>> import jax.numpy as jnp
        >>> from hetinc.lifecycle import share_off_grid
        >>> print(share_off_grid(jnp.array([[0.5, 2.0], [0.1, 0.3]]), 0.0, 1.0))
        [0.  0.5]
    """
    on_grid = (states >= lower) & (states <= upper)
    return jnp.mean(~on_grid, axis=0, dtype=float)


class _NonFiniteEntry(NamedTuple):
    """An entry that is not finite: its row, the name of its array, and its index along the other axes."""

    period: int
    array_name: str
    grid_point: tuple[int, ...]


def first_nan(solution: PyTree, *, first_age: int = 0) -> str | None:
    """Say where backward induction first produced a NaN or an infinity.

    A NaN spreads from one age to all the younger ones, so its source is the oldest age that has one. Call
    this function outside `jax.jit`.

    Args:
        solution: a pytree of arrays with ages along their first axis, as `backward_induction` returns.
        first_age: the age of the first row, for the sentence.

    Returns:
        A sentence that names the array, the age and the grid point, or None if every entry is finite.

    Example:
        >>> import jax.numpy as jnp
        >>> from hetinc.lifecycle import Policy, first_nan
        >>> cash = jnp.ones((3, 4))
        >>> first_nan(Policy(cash, cash.at[:2, 3].set(jnp.nan)), first_age=25)
        'solution.consumption is first not finite at age 26, at grid point (3,).'
    """
    oldest_in_each_array = []
    for path, array in jax.tree.leaves_with_path(solution):
        indices = np.argwhere(~np.isfinite(np.asarray(array)))
        if indices.size:
            periods = indices[:, 0]
            period, *grid_point = indices[periods.argmax()].tolist()
            oldest_in_each_array.append(
                _NonFiniteEntry(period, jax.tree_util.keystr(path), tuple(grid_point))
            )
    if not oldest_in_each_array:
        return None
    oldest = max(oldest_in_each_array, key=lambda entry: entry.period)
    return (
        f"solution{oldest.array_name} is first not finite at age {first_age + oldest.period}, "
        f"at grid point {oldest.grid_point}."
    )
