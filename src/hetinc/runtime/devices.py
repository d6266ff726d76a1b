"""Spreading work over this machine's devices."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

AXIS = "devices"


def shard_agents(draws: PyTree, *, axis: int = 0) -> PyTree:
    """Split random draws by agent over the devices, so that whatever is simulated from them is split too.

    Call it outside `jit`, on arrays that all have their agents along `axis`. Shares must be equal, so it
    uses the largest number of devices that divides the agents.
    """
    agents = np.gcd.reduce([leaf.shape[axis] for leaf in jax.tree.leaves(draws)])
    count = max(n for n in range(1, jax.local_device_count() + 1) if agents % n == 0)
    if count == 1:
        return draws

    def sharded(leaf: jax.Array) -> jax.Array:
        along = PartitionSpec(*[None] * (axis % leaf.ndim), AXIS)
        return jax.device_put(leaf, NamedSharding(mesh(count), along))

    return jax.tree.map(sharded, draws)


def mesh(count: int) -> Mesh:
    return Mesh(np.array(jax.local_devices()[:count]), (AXIS,))
