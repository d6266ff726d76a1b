"""Choosing how to arrange work for this machine's devices, and spreading it over them.

A device is what JAX computes on: a CPU, or an accelerator such as a GPU. The two are fastest with different
arrangements of the same arithmetic, which hetinc calls schedules. Numerical code asks `on_accelerator` which
one to follow.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Literal

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from hetinc.runtime.memory import cores, memory

AXIS = "devices"  # the name of the one axis of a `mesh`
_MEMORY_SHARE = 0.25  # of the memory, for tasks that run at once; the rest is left for everything else
_SMALL_GPU_BYTES = 6 * 10**9  # what JAX may use of a card with 8 GB
# JAX keys its traces on this, so no program traced for one schedule is reused for the other.
_FORCED_SCHEDULE = jax.make_user_context(default_value=None)


def on_accelerator() -> bool:
    """Whether numerical code should follow the schedule for an accelerator, and not that for a CPU.

    An accelerator is fastest with wide batches, with both sides of a branch computed and one selected, and
    with loops of fixed length. A CPU gains from the opposite: small tasks in turn, whose arrays stay in its
    cache, and skipping whatever is not needed. The schedule changes the order of the work and never the
    answer. It follows from the current device, unless `schedule` forces it.
    """
    if _FORCED_SCHEDULE.value:
        return _FORCED_SCHEDULE.value == "accelerator"
    return current_device().platform != "cpu"


def schedule(name: Literal["cpu", "accelerator"]) -> AbstractContextManager[None]:
    """Force a schedule inside a `with` block, to test it or to compile for a device that is not here.

    Example:
        >>> with schedule("accelerator"):
        ...     on_accelerator()
        True
    """
    if name not in ("cpu", "accelerator"):
        raise ValueError(f"The schedule is 'cpu' or 'accelerator', not {name!r}.")
    return _FORCED_SCHEDULE(name)


def batch_size(count: int, bytes_each: float) -> int:
    """How many tasks of the same shape to run at once, for use as the `batch_size` of `jax.lax.map`.

    Args:
        count: the number of tasks.
        bytes_each: the memory that one task needs.

    Returns:
        One on a CPU. On an accelerator, the largest divisor of `count` whose tasks fit in a quarter of the
        device's memory, and at least one. It is a divisor because a smaller last batch would have to be
        compiled separately.
    """
    if not on_accelerator():
        return 1
    budget = _MEMORY_SHARE * device_memory(current_device())
    sizes_that_fit = [
        size for size in range(1, count + 1) if count % size == 0 and size * bytes_each <= budget
    ]
    return max(sizes_that_fit, default=1)


def threads_for(bytes_each: float) -> int:
    """How many threads to run tasks on, on a CPU, if each task needs `bytes_each` of memory.

    That is one for each core, but no more than fit in a quarter of the memory, and at least one.
    """
    if jax.local_device_count() > 1:
        return 1  # programs that span devices can deadlock if their order differs between devices
    return max(min(cores(), fitting_on_host(bytes_each)), 1)


def fitting_on_host(bytes_each: float) -> int:
    """How many things of this size fit in a quarter of the machine's own memory, which is not a GPU's."""
    return int(_MEMORY_SHARE * memory() / bytes_each)


def current_device() -> jax.Device:
    """The device on which JAX now puts new arrays. It follows any `with jax.default_device(...)` block."""
    chosen = jax.default_device.value  # a device, a platform's name such as "cpu", or None
    if isinstance(chosen, jax.Device):
        return chosen
    return jax.local_devices(backend=chosen)[0]


def device_memory(device: jax.Device) -> int:
    """The bytes that JAX may use on `device`. A CPU reports no limit, so there it is the machine's memory.

    A GPU may report none either, depending on `XLA_PYTHON_CLIENT_ALLOCATOR`. It then counts as a small one.
    """
    statistics = device.memory_stats() or {}
    return statistics.get("bytes_limit") or (memory() if device.platform == "cpu" else _SMALL_GPU_BYTES)


def unrounded_products() -> AbstractContextManager[None]:
    """A `with` block in which to trace a program, so that its matrix products keep all of float32's digits.

    By default a recent GPU first rounds their inputs to TF32, a format with about three digits. A user's own
    setting of `jax_default_matmul_precision` is kept.
    """
    if on_accelerator() and jax.default_matmul_precision.value is None:
        return jax.default_matmul_precision("highest")
    return nullcontext()


def shard_agents(draws: PyTree, *, axis: int = 0) -> PyTree:
    """Split the random draws of simulated agents over this machine's devices, such as several GPUs.

    JAX runs a computation where its inputs are, so each device then simulates only its own agents. Every
    device must get the same number of them, so the number of devices used is the largest that divides the
    number of agents. With one device, nothing changes.

    Call it outside `jax.jit`, before the draws go into a problem's inputs.

    Args:
        draws: an array, or a tuple, dict or other pytree of arrays.
        axis: the axis along which every one of the arrays has its agents.

    Returns:
        The same values in the same structure, held in equal parts by the devices.

    Example:
        >>> shocks = jax.random.normal(jax.random.key(0), (10_000, 40))  # agents by ages
        >>> hetinc.shard_agents(shocks).shape
        (10000, 40)
    """
    agents = np.gcd.reduce([leaf.shape[axis] for leaf in jax.tree.leaves(draws)])
    device_count = max(count for count in range(1, jax.local_device_count() + 1) if agents % count == 0)
    if device_count == 1:
        return draws

    def sharded(leaf: jax.Array) -> jax.Array:
        whole_axes = [None] * (axis % leaf.ndim)  # those before the agents' axis are not split
        partition = PartitionSpec(*whole_axes, AXIS)
        return jax.device_put(leaf, NamedSharding(mesh(device_count), partition))

    return jax.tree.map(sharded, draws)


def mesh(count: int) -> Mesh:
    """The first `count` devices as a row, named `AXIS`, along which JAX can split an array."""
    return Mesh(np.array(jax.local_devices()[:count]), (AXIS,))
