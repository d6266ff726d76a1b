"""Independent agents, followed from the first age to the last."""

import math
import zlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from hetinc.numerics.sizes import require_size

MAX_DRAWS = 1_000_000_000
_FEW_OUTCOMES = 10
Shape = tuple[int, ...]


def draw_shocks(
    key: PRNGKeyArray,
    agents: int,
    *,
    normal: Mapping[str, Shape] | None = None,
    uniform: Mapping[str, Shape] | None = None,
) -> dict[str, Array]:
    """Common random numbers: for each name, an array of shape `(agents, *shape)`.

    A shock's draws depend on the key and its name alone, so adding shocks or agents moves none of the rest.
    """
    wanted = [(jax.random.normal, normal or {}), (jax.random.uniform, uniform or {})]
    each = sum(math.prod(shape) for _, shapes in wanted for shape in shapes.values())
    require_size("The number of simulated agents", agents, 1, MAX_DRAWS // max(each, 1))
    drawn: dict[str, Array] = {}
    for draw, shapes in wanted:
        # A generator is slow to compile, so shocks of one shape share it.
        for shape in dict.fromkeys(map(tuple, shapes.values())):
            names = [name for name in shapes if tuple(shapes[name]) == shape]
            codes = np.array([zlib.crc32(name.encode()) for name in names], np.uint32)
            keys = jax.vmap(jax.random.fold_in, (None, 0))(key, codes)
            drawn |= dict(zip(names, jax.vmap(partial(draw, shape=(agents, *shape)))(keys), strict=True))
    return {name: drawn[name] for _, shapes in wanted for name in shapes}


def outcome_at(cumulative: Float[Array, "outcomes ..."], rank: Float[Array, "..."]) -> Int[Array, "..."]:
    """The position of the outcome at which `cumulative` probabilities first reach a uniform draw, `rank`."""
    if len(cumulative) > _FEW_OUTCOMES:
        return jnp.sum(jnp.moveaxis(cumulative[:-1], 0, -1) < rank[..., None], axis=-1, dtype=jnp.int32)
    # Term by term, a short sum fuses with the draw.
    return sum((below < rank for below in cumulative[:-1]), jnp.zeros(rank.shape, jnp.int32))


def simulate_agents(
    step: Callable[[Any, Any, Any], tuple[Any, Any]],
    initial: PyTree,
    by_age: PyTree,
    shocks: PyTree,
    *,
    batch_size: int | None = None,
) -> PyTree:
    """What `step` records, as arrays of shape `(agents, ages, ...)`.

    `step(state, inputs, shocks) -> (next state, record)` is one year of one agent. `initial` has a row for
    each agent, `by_age` a row for each age (the policy, say), and `shocks` has shape `(agents, ages, ...)`.
    With `batch_size`, only that many agents' working arrays exist at once, under `jax.grad` too.
    """

    def life(agent: tuple[PyTree, PyTree]) -> PyTree:
        return jax.lax.scan(lambda state, year: step(state, *year), agent[0], (by_age, agent[1]))[1]

    agents = jax.tree.map(jnp.asarray, (initial, shocks))
    if batch_size is None:
        return jax.vmap(life)(agents)
    require_size("batch_size", batch_size, 1, MAX_DRAWS)
    return jax.lax.map(jax.checkpoint(life), agents, batch_size=batch_size)
