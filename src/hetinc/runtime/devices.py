"""This machine's devices: the schedule that suits them, and spreading work over them."""

from contextlib import AbstractContextManager
from typing import Literal

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from hetinc.runtime.memory import cores, memory

AXIS = "devices"
# JAX keys its traces on this, so no program traced for one schedule is reused for the other.
_FORCED = jax.make_user_context(default_value=None)


def on_accelerator() -> bool:
    """Whether to trace for an accelerator: wide batches, selects for branches, fixed trip counts.

    A CPU gains from the opposite: serial loops whose arrays stay in its cache, and skipping what it can.
    The schedule changes the order of the work and never the answer.
    """
    return _FORCED.value == "accelerator" if _FORCED.value else current_device().platform != "cpu"


def schedule(name: Literal["cpu", "accelerator"]) -> AbstractContextManager[None]:
    """Force a schedule inside a `with` block, to test it or to lower it for a device that is not here."""
    if name not in ("cpu", "accelerator"):
        raise ValueError(f"The schedule is 'cpu' or 'accelerator', not {name!r}.")
    return _FORCED(name)


def batch_size(count: int, bytes_each: float) -> int:
    """How many of `count` like tasks to run at once, as `jax.lax.map`'s `batch_size`.

    It is one on a CPU. On an accelerator it is the largest divisor of `count` that fits in a quarter of
    the device's memory: a remainder would be compiled a second time.
    """
    if not on_accelerator():
        return 1
    budget = (current_device().memory_stats() or {}).get("bytes_limit", memory()) / 4
    return max(n for n in range(1, count + 1) if n == 1 or (count % n == 0 and n * bytes_each <= budget))


def threads_for(bytes_each: float) -> int:
    """How many tasks to run at once on a CPU: one a core, as far as a quarter of the memory allows."""
    if jax.local_device_count() > 1:
        return 1  # programs that span devices can deadlock if their order differs between devices
    return max(min(cores(), int(memory() / 4 / bytes_each)), 1)


def current_device() -> jax.Device:
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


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
