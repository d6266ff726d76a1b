"""Parts of a simulator: drawing random numbers, and following independent agents through every age.

Drawing is kept apart from simulating, so that an estimator can reuse the same draws at every value of the
parameters (common random numbers).
"""

import math
import zlib
from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from hetinc.numerics.sizes import require_size

MAX_DRAWS = 1_000_000_000
_FEW_OUTCOMES = 10  # Up to this many, `discrete_draw` writes its sum out term by term.
Shape = tuple[int, ...]


def draw_shocks(
    key: PRNGKeyArray,
    agents: int,
    *,
    normal: Mapping[str, Shape] | None = None,
    uniform: Mapping[str, Shape] | None = None,
) -> dict[str, Array]:
    """Draw independent standard normal and uniform shocks for simulated agents.

    Draw them once, and reuse them at every value of the parameters. With such common random numbers,
    simulated moments change only because the parameters do.

    A shock's draws come from the key and the shock's name. So adding another shock, or more agents, leaves
    the existing draws as they were.

    Args:
        key: a JAX random key, such as `jax.random.key(0)`.
        agents: the number of agents.
        normal: the name of each standard normal shock, with the shape of one agent's draws. That is `(ages,)`
            for a draw at each age, and `()` for one draw in a lifetime.
        uniform: the same for shocks that are uniform between 0 and 1. Their names must differ from those of
            the normal shocks.

    Returns:
        For each name, an array of shape `(agents, *shape)`.

    Raises:
        InputError: if `agents` is not a positive integer, or there would be over a billion draws in all.

    Example:
        >>> import jax
        >>> from hetinc.lifecycle import draw_shocks
        >>> shocks = draw_shocks(jax.random.key(0), 1000, normal={"wage": (40,)}, uniform={"type": ()})
        >>> shocks["wage"].shape, shocks["type"].shape
        ((1000, 40), (1000,))
    """
    normal = normal or {}
    uniform = uniform or {}
    draws_per_agent = sum(math.prod(shape) for shape in [*normal.values(), *uniform.values()])
    require_size("The number of simulated agents", agents, 1, MAX_DRAWS // max(draws_per_agent, 1))
    normal_draws = _draw_by_name(jax.random.normal, key, agents, normal)
    uniform_draws = _draw_by_name(jax.random.uniform, key, agents, uniform)
    return normal_draws | uniform_draws


def _draw_by_name(
    sampler: Callable[..., Array], key: PRNGKeyArray, agents: int, shapes: Mapping[str, Shape]
) -> dict[str, Array]:
    """Draw each named shock from `sampler`, with a key that is made from `key` and a hash of the name."""
    draws: dict[str, Array] = {}
    # A random number generator is slow to compile, so all the shocks of one shape share one call.
    distinct_shapes = dict.fromkeys(map(tuple, shapes.values()))
    for shape in distinct_shapes:
        names = [name for name in shapes if tuple(shapes[name]) == shape]
        hashes = np.array([zlib.crc32(name.encode()) for name in names], np.uint32)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, hashes)
        stacked = jax.vmap(partial(sampler, shape=(agents, *shape)))(keys)
        draws |= dict(zip(names, stacked, strict=True))
    return {name: draws[name] for name in shapes}


def discrete_draw(cumulative: Float[Array, "outcomes ..."], rank: Float[Array, "..."]) -> Int[Array, "..."]:
    """Turn uniform draws into draws from a discrete distribution, by inverting its distribution function.

    Args:
        cumulative: the cumulative probabilities of the outcomes, along the first axis. Any other axes
            broadcast against `rank`, so each agent may have its own distribution.
        rank: draws that are uniform between 0 and 1.

    Returns:
        For each draw, the index of the first outcome whose cumulative probability is at least `rank`.
    """
    thresholds = cumulative[:-1]
    if len(cumulative) > _FEW_OUTCOMES:
        return jnp.sum(jnp.moveaxis(thresholds, 0, -1) < rank[..., None], axis=-1, dtype=jnp.int32)
    # Written out term by term, a short sum is compiled into the same loop as the draw.
    return sum((threshold < rank for threshold in thresholds), jnp.zeros(rank.shape, jnp.int32))


def simulate_agents(
    step: Callable[[PyTree, PyTree, PyTree], tuple[PyTree, PyTree]],
    initial: PyTree,
    by_age: PyTree,
    shocks: PyTree,
    *,
    batch_size: int | None = None,
) -> PyTree:
    """Simulate independent agents through every age, from a function for one year of one agent.

    For agent i, starting from `state = initial[i]`, it runs through the ages t::

        state, record[i, t] = step(state, by_age[t], shocks[i, t])

    Each of those may be an array, or a pytree of arrays such as a dict.

    Args:
        step: a function `step(state, inputs, shocks)` that returns next year's state and this year's record.
        initial: the agents' states at the first age, with a row for each agent.
        by_age: the inputs that all agents share, such as the policy function, with a row for each age.
        shocks: the agents' draws, of shape `(agents, ages, ...)`, such as those from `draw_shocks`.
        batch_size: how many agents to simulate at once. It limits the memory for intermediate arrays, under
            `jax.grad` too. By default all are simulated together.

    Returns:
        The records, as arrays of shape `(agents, ages, ...)`.

    Example:
        Two agents' random walks over three ages, with a drift of 1:

        >>> import jax.numpy as jnp
        >>> from hetinc.lifecycle import simulate_agents
        >>> def step(level, drift, shock):
        ...     level = level + drift + shock
        ...     return level, level
        >>> shocks = jnp.array([[0.0, 0.5, 0.0], [-1.0, 0.0, 0.0]])
        >>> simulate_agents(step, jnp.zeros(2), jnp.ones(3), shocks).tolist()
        [[1.0, 2.5, 3.5], [0.0, 1.0, 2.0]]
    """

    def simulate_one_agent(agent: tuple[PyTree, PyTree]) -> PyTree:
        first_state, own_shocks = agent
        _, records = jax.lax.scan(lambda state, year: step(state, *year), first_state, (by_age, own_shocks))
        return records

    agents = jax.tree.map(jnp.asarray, (initial, shocks))
    if batch_size is None:
        return jax.vmap(simulate_one_agent)(agents)
    require_size("batch_size", batch_size, 1, MAX_DRAWS)
    return jax.lax.map(jax.checkpoint(simulate_one_agent), agents, batch_size=batch_size)
