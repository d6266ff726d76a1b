"""Like tasks, such as simulated panels: shared out over a CPU's cores, or batched on an accelerator."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from hetinc.numerics.fusion import or_else, traced
from hetinc.runtime.devices import batch_size, on_accelerator, threads_for
from hetinc.runtime.programs import brief_program

Value = TypeVar("Value")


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
    number = np.asarray(used).item()
    edges = np.linspace(0, number, min(threads_for(bytes_each), number) + 1).astype(int)

    def share(span: tuple[int, int]) -> PyTree:
        return jax.device_get(_between(task, shared, *map(np.array, span), count, size))

    share((0, 0))  # compiles here, and not once in each thread
    shares = in_threads(share, pairwise(edges), bytes_each)
    # Each task has a row of its own, so the rounding does not depend on the number of threads.
    return jax.device_put(jax.tree.map(lambda *rows: np.sum(rows, 0).sum(0) / number, *shares))


def in_threads(work: Callable[[Any], Value], items: Iterable[Any], bytes_each: float) -> list[Value]:
    """`work` on each item. A CPU's cores are busier with an item each than with a share of one."""
    if on_accelerator():
        return list(map(work, items))
    device = jax.default_device.value

    def on_device(item: Any) -> Value:
        with jax.default_device(device):  # a new thread forgets it
            return work(item)

    with ThreadPoolExecutor(threads_for(bytes_each)) as threads:
        return list(threads.map(on_device, items))


@brief_program
def _between(task: Callable, shared: PyTree, start: Any, stop: Any, count: int, size: int) -> PyTree:
    """A row for each task: its result if it lies from `start` up to `stop`, and otherwise zeros."""
    one = jax.checkpoint(lambda i: or_else((start <= i) & (i < stop), 0.0, task, shared, i))
    return jax.lax.map(one, jnp.arange(count), batch_size=size if size > 1 else None)
