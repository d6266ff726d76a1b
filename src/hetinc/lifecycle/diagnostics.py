"""Checks on a solution and on a simulation."""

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
    """The relative gap between consumption and what the `marginal_value` of its savings calls for.

    Where the household is `constrained`, wishing to consume more is no error.
    """
    gap = preferences.inverse_marginal(marginal_value) / consumption - 1
    return jnp.where(constrained, jnp.minimum(gap, 0), gap)


def share_off_grid(
    states: Float[Array, "agents ages"], lower: ArrayLike, upper: ArrayLike
) -> Float[Array, " ages"]:
    """The share of agents at each age whose policy was extrapolated."""
    return jnp.mean(~((states >= lower) & (states <= upper)), axis=0, dtype=float)


def first_nan(solution: PyTree, *, first_age: int = 0) -> str | None:
    """A sentence on where backward induction first met a NaN or an infinity, or None if it met none.

    Ages lie along the first axis of every array. Call it outside `jit`.
    """
    found = []
    for path, leaf in jax.tree.leaves_with_path(solution):
        bad = np.argwhere(~np.isfinite(np.asarray(leaf)))
        if bad.size:
            age, *state = bad[bad[:, 0].argmax()].tolist()
            found.append((age, jax.tree_util.keystr(path), tuple(state)))
    if not found:
        return None
    age, name, where = max(found, key=lambda place: place[0])
    return f"solution{name} is first not finite at age {first_age + age}, at grid point {where}."
