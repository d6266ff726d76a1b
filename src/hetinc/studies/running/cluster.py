"""Running numbered tasks elsewhere: on any `concurrent.futures` executor, or on a Dask cluster."""

import os
import platform
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from hetinc.errors import InputError
from hetinc.runtime.cache import enable_cache
from hetinc.runtime.executables import cache_folder

Workers = Executor | str | Any  # the last is a Dask `Client`
_CONNECT_SECONDS = 15


def run_on(workers: Workers, task: Callable[[int], Any], numbers: Sequence[int]) -> Iterator[tuple[int, Any]]:
    """Each number and its `task(number)`, or the exception that befell it, in the order in which they end."""
    if isinstance(workers, str):
        with connected(workers) as client:
            yield from run_on(client, task, numbers)
        return
    folder = cache_folder()
    task = partial(_with_stored_programs, task, _this_process(), folder and folder.resolve())
    if isinstance(workers, Executor):
        futures = {workers.submit(task, number): number for number in numbers}
        finished = as_completed(futures)
    elif hasattr(workers, "scheduler_info"):
        # The task holds the data. As a result of its own it travels once, and the scheduler can
        # make it again when a worker is lost, which it could not do for scattered data.
        shared = workers.submit(partial(_same, task), pure=False)
        futures = {workers.submit(_call, shared, number, pure=False): number for number in numbers}
        finished = _distributed().as_completed(futures, loop=workers.loop)
    else:
        raise InputError(
            "executor must be a concurrent.futures executor, a Dask client or the address of a Dask "
            f"scheduler, not {workers!r}."
        )
    try:
        for future in finished:
            yield futures[future], _outcome(future)
    finally:
        for future in futures:
            if not future.done():
                future.cancel()


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client of the Dask scheduler at `address`."""
    distributed = _distributed()
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        yield client


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError("A cluster needs Dask. Install hetinc with its extra: hetinc[dask].") from None
    return distributed


def _outcome(future: Any) -> Any:
    try:
        return future.result()
    except Exception as error:
        return error


def _with_stored_programs(
    task: Callable[[int], Any], caller: tuple[str, int], callers_cache: Path | None, number: int
) -> Any:
    """A worker stores programs if its environment names a cache, or if the caller stores them.

    It shares the caller's folder where it can see that. A worker that is the caller's thread is left alone.
    """
    if _this_process() != caller and cache_folder() is None:
        if os.environ.get("JAX_COMPILATION_CACHE_DIR"):
            enable_cache()
        elif callers_cache is not None:
            enable_cache(callers_cache if callers_cache.is_dir() else None)
    return task(number)


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _same(task: Callable[[int], Any]) -> Callable[[int], Any]:
    return task


def _call(task: Callable[[int], Any], number: int) -> Any:
    return task(number)
