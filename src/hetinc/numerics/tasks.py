"""Running many independent tasks of one kind, such as simulating several panels.

A CPU divides the tasks among its cores, and an accelerator runs them in batches. `runtime.devices` decides
how many fit in memory at once.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from hetinc.numerics.fusion import or_else, traced
from hetinc.runtime.devices import batch_size, on_accelerator, threads_for
from hetinc.runtime.programs import brief_program

Item = TypeVar("Item")
Value = TypeVar("Value")
Task = Callable[[PyTree, ArrayLike], PyTree]


def mean_of_tasks(task: Task, shared: PyTree, used: ArrayLike, count: int, bytes_each: float) -> PyTree:
    """Average `task(shared, i)` over i = 0, ..., `used` - 1.

    XLA runs the iterations of a loop on one core. So on a CPU, and outside `jit`, the tasks are divided among
    threads. The answer does not depend on the number of threads.

    Args:
        task: a pure JAX function that returns a pytree of arrays. Define it at module level, because the
            compiled program is looked up by the function's identity.
        shared: the inputs that all the tasks have in common.
        used: how many tasks to run, from 1 to `count`. Changing it does not compile anything again.
        count: the most tasks that may be used. It fixes the shapes in the compiled program.
        bytes_each: about how much memory one task needs, which limits how many run at once.

    Returns:
        The mean of each array that the task returns.
    """
    if not traced((shared, used)):
        shared = jax.device_put(shared)  # copied once, for all the threads
    batch = batch_size(count, bytes_each)
    if on_accelerator() or traced((shared, used)):
        results = _results_in_range(task, shared, np.array(0), used, count, batch)
        return jax.tree.map(lambda rows: rows.sum(0) / used, results)

    number_used = np.asarray(used).item()
    threads = min(threads_for(bytes_each), number_used)
    boundaries = np.linspace(0, number_used, threads + 1).astype(int)

    def run_range(task_range: tuple[int, int]) -> PyTree:
        start, stop = task_range
        return jax.device_get(_results_in_range(task, shared, np.array(start), np.array(stop), count, batch))

    def mean_over_threads(*rows_by_thread: np.ndarray) -> np.ndarray:
        # Each task's row is zero in all threads but one, so the first sum is exact however they were divided.
        rows = np.sum(rows_by_thread, 0)
        return rows.sum(0) / number_used

    run_range((0, 0))  # An empty range compiles the program here, and not once in each thread.
    results_by_thread = in_threads(run_range, pairwise(boundaries), bytes_each)
    return jax.device_put(jax.tree.map(mean_over_threads, *results_by_thread))


def in_threads(work: Callable[[Item], Value], items: Iterable[Item], bytes_each: float) -> list[Value]:
    """Return `[work(item) for item in items]`, computed in parallel threads on a CPU.

    Giving each core a whole item keeps the cores busier than letting XLA divide one item among them. An
    accelerator takes the items one after another.

    Args:
        bytes_each: about how much memory one item needs, which limits the number of threads.
    """
    if on_accelerator():
        return list(map(work, items))
    with ThreadPoolExecutor(threads_for(bytes_each)) as threads:
        return list(threads.map(_with_callers_settings(work), items))


def by_rows_in_threads(
    work: Callable[[np.ndarray], tuple[Value, PyTree]], count: int, bytes_each: float, axis: int
) -> tuple[Value, PyTree]:
    """Compute the `count` rows of a Jacobian, or the like, with a share of them on each of a CPU's threads.

    Every share has the same length, so that one compiled program serves them all. An accelerator gets all
    the rows at once. Do not use this under `jit` or `grad`.

    Args:
        work: takes the numbers of some rows. It gives what does not depend on them, such as the function's
            value, and a pytree of arrays that have those rows along `axis`.
        bytes_each: about how much memory one thread needs, which limits their number.

    Returns:
        What `work(np.arange(count))` would give.
    """
    threads = 1 if on_accelerator() else threads_for(bytes_each)
    length = math.ceil(count / threads)
    if length == count:
        return work(np.arange(count))
    shares = [np.minimum(start + np.arange(length), count - 1) for start in range(0, count, length)]
    common, rows = zip(*in_threads(work, shares, bytes_each), strict=True)

    def joined(*parts: Array) -> np.ndarray:
        *whole, last = map(np.asarray, parts)
        return np.concatenate([*whole, last.take(range(count - length * len(whole)), axis)], axis)

    return common[0], jax.tree.map(joined, *rows)


def in_advance(work: Callable[[Item], Value], items: Iterable[Item], threads: int) -> Iterator[Value]:
    """Yield `work(item)` for each item in order, while other threads already work on the next ones.

    At most `threads` items are under way or waiting to be used. With 0, each is done when it is asked for.
    """
    if threads == 0:
        yield from map(work, items)
        return
    work = _with_callers_settings(work)
    with ThreadPoolExecutor(threads) as pool:
        under_way: deque[Future[Value]] = deque()
        for item in items:
            finished = [under_way.popleft().result()] if len(under_way) == threads else []
            under_way.append(pool.submit(work, item))
            yield from finished
        while under_way:
            yield under_way.popleft().result()


def _with_callers_settings(work: Callable[[Item], Value]) -> Callable[[Item], Value]:
    """Wrap `work` for another thread, which does not inherit the caller's device or precision."""
    device = jax.default_device.value
    is_double = jax.enable_x64.value
    matmul_precision = jax.default_matmul_precision.value

    def wrapped(item: Item) -> Value:
        with (
            jax.default_device(device),
            jax.enable_x64(is_double),
            jax.default_matmul_precision(matmul_precision),
        ):
            return work(item)

    return wrapped


@brief_program
def _results_in_range(
    task: Task, shared: PyTree, start: Array, stop: Array, count: int, batch: int
) -> PyTree:
    """Give a row for each of the `count` tasks: its result if `start <= i < stop`, and otherwise zeros."""

    @jax.checkpoint
    def result_or_zeros(i: Array) -> PyTree:
        # `or_else` runs the task if the condition holds, and otherwise gives zeros of the same shapes.
        return or_else((start <= i) & (i < stop), 0.0, task, shared, i)

    return jax.lax.map(result_or_zeros, jnp.arange(count), batch_size=batch if batch > 1 else None)
