"""Like tasks, such as simulated panels: shared out over a CPU's cores, or batched on an accelerator."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from hetinc.numerics.fusion import or_else, traced
from hetinc.runtime.devices import batch_size, on_accelerator, threads_for
from hetinc.runtime.programs import program


def mean_of_tasks(
    task: Callable[[PyTree, ArrayLike], PyTree],
    shared: PyTree,
    used: ArrayLike,
    count: int,
    bytes_each: float,
) -> PyTree:
    """The mean of `task(shared, i)` over the first `used` of `count` tasks. Define `task` at module level.

    XLA runs a loop's turns on one core, so outside `jit` a CPU's threads share out the tasks.
    """
    if not traced((shared, used)):
        shared = jax.device_put(shared)  # once for all threads
    size = batch_size(count, bytes_each)
    if on_accelerator() or traced((shared, used)):
        return jax.tree.map(lambda x: x.sum(0) / used, _between(task, shared, np.array(0), used, count, size))
    device, number = jax.default_device.value, np.asarray(used).item()
    edges = np.linspace(0, number, min(threads_for(bytes_each), number) + 1).astype(int)

    def share(start: int, stop: int) -> PyTree:
        with jax.default_device(device):  # a new thread forgets it
            return jax.device_get(_between(task, shared, np.array(start), np.array(stop), count, size))

    share(0, 0)  # compiles here, and not once in each thread
    with ThreadPoolExecutor(len(edges) - 1) as threads:
        shares = list(threads.map(share, edges[:-1], edges[1:]))
    # Each task has a row of its own, so the rounding does not depend on the number of threads.
    return jax.device_put(jax.tree.map(lambda *rows: np.sum(rows, 0).sum(0) / number, *shares))


@program
def _between(task: Callable, shared: PyTree, start: Any, stop: Any, count: int, size: int) -> PyTree:
    """A row for each task: its result if it lies from `start` up to `stop`, and otherwise zeros."""
    one = jax.checkpoint(lambda i: or_else((start <= i) & (i < stop), 0.0, task, shared, i))
    return jax.lax.map(one, jnp.arange(count), batch_size=size if size > 1 else None)
