"""Running numbered tasks elsewhere: on any `concurrent.futures` executor, or on a Dask cluster.

Dask is optional, so it is imported only when it is used, and its objects are typed as `Any`.
"""

import os
import platform
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

from hetinc.errors import InputError
from hetinc.runtime.cache import enable_cache
from hetinc.runtime.executables import cache_folder

# Where tasks can run: an executor, the address of a Dask scheduler, or (the `Any`) a Dask `Client`.
Workers = Executor | str | Any
Value = TypeVar("Value")
_CONNECT_SECONDS = 15  # how long to wait for a scheduler to answer


def run_on(
    workers: Workers, task: Callable[[int], Value], numbers: Sequence[int]
) -> Iterator[tuple[int, Value | Exception]]:
    """Run `task(number)` for each number on the workers. Closing the iterator cancels what is unfinished.

    Args:
        workers: an executor, a Dask client, or the address of a Dask scheduler.
        task: a function that can be pickled, if the workers are other processes.
        numbers: the argument of each task.

    Yields:
        Each number with its task's value, or with the exception that it raised, as the tasks finish.
    """
    if isinstance(workers, str):
        with connected(workers) as client:
            yield from run_on(client, task, numbers)
        return

    folder = cache_folder()
    callers_cache = None if folder is None else folder.resolve()
    task = partial(_run_with_compilation_cache, task, _this_process(), callers_cache)
    if isinstance(workers, Executor):
        number_of = {workers.submit(task, number): number for number in numbers}
        finished = as_completed(number_of)
    elif hasattr(workers, "scheduler_info"):  # a Dask client
        # The task holds the data. As the result of a task of its own it travels once, and the scheduler can
        # make it again when a worker is lost, which it could not do for scattered data.
        shared_task = workers.submit(partial(_identity, task), pure=False)
        number_of = {workers.submit(_call, shared_task, number, pure=False): number for number in numbers}
        finished = _import_distributed().as_completed(number_of, loop=workers.loop)
    else:
        raise InputError(
            "executor must be a concurrent.futures executor, a Dask client or the address of a Dask "
            f"scheduler, not {workers!r}."
        )

    try:
        for future in finished:
            yield number_of[future], _value_or_error(future)
    finally:
        for future in number_of:
            if not future.done():
                future.cancel()


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """Open a client of the Dask scheduler at `address` for a `with` block, and close it afterwards.

    Raises:
        InputError: if Dask is not installed, or the scheduler does not answer.
    """
    distributed = _import_distributed()
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        yield client


def _import_distributed() -> ModuleType:
    """Import Dask's `distributed`, or say how to install it."""
    try:
        import distributed
    except ImportError:
        raise InputError("A cluster needs Dask. Install hetinc with its extra: hetinc[dask].") from None
    return distributed


def _value_or_error(future: Any) -> Any:
    """The value of a finished future, of an executor or of Dask, or else the exception that it holds."""
    try:
        return future.result()
    except Exception as error:
        return error


class _Process(NamedTuple):
    """What tells one process from any other in a cluster."""

    host: str
    pid: int


def _this_process() -> _Process:
    return _Process(platform.node(), os.getpid())


def _run_with_compilation_cache(
    task: Callable[[int], Value], caller: _Process, callers_cache: Path | None, number: int
) -> Value:
    """Run a task on a worker, after turning on the worker's cache of compiled programs where that is wanted.

    A worker uses the cache that its own environment names. Otherwise it uses one only if the caller does:
    the caller's folder if it can see that, and else its default one. A worker that has a cache already, or
    that is a thread of the caller's process, is left alone.
    """
    if _this_process() != caller and cache_folder() is None:
        if os.environ.get("JAX_COMPILATION_CACHE_DIR"):
            enable_cache()
        elif callers_cache is not None:
            enable_cache(callers_cache if callers_cache.is_dir() else None)
    return task(number)


def _identity(value: Value) -> Value:
    return value


def _call(task: Callable[[int], Value], number: int) -> Value:
    """Call a task that Dask delivers as an argument, since a future cannot itself be called."""
    return task(number)
