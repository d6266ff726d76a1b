"""Keeping compiled programs in memory, but not so many that the process crashes.

A memory map is a region of a process's address space, and Linux allows a process 65,530 of them by default.
Each kernel of a CPU executable takes some. Once they run out, XLA ends in a segmentation fault. So `programs`
keeps only the most recently used executables, here. `jax.clear_caches()` frees these too.

XLA is JAX's compiler. An executable is the machine code that it makes for one function, and its kernels are
the pieces of that code.
"""

import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
from jax.extend.backend import register_backend_cache
from jaxtyping import ArrayLike, PyTree

MAX_PROGRAMS = 100  # enough for several fits
_MAPS_FILE = Path("/proc/self/maps")  # a line for each map in use
_MAP_LIMIT_FILE = Path("/proc/sys/vm/max_map_count")
_USUAL_MAP_LIMIT = 65_530
_SHARE_KEPT_FREE = 0.25  # of the maps, which is room for any one fit

# A program that is ready to run. It takes the arrays among a function's arguments, and returns its outputs.
LoadedProgram = Callable[[list[ArrayLike]], PyTree]


class LoadedPrograms:
    """The `MAX_PROGRAMS` most recently used programs, by key. Threads may share it."""

    def __init__(self) -> None:
        self._programs: OrderedDict[Hashable, LoadedProgram] = OrderedDict()  # least recently used first
        self._loading_locks: dict[Hashable, threading.Lock] = {}
        self._lock = threading.Lock()  # guards both dicts
        self._maps_after_clearing = 0
        register_backend_cache(self, "hetinc's programs")

    def get(self, key: Hashable) -> LoadedProgram | None:
        """The program with this key, which now counts as the most recently used; or None."""
        with self._lock:
            program = self._programs.get(key)
            if program is not None:
                self._programs.move_to_end(key)
            return program

    def add(self, key: Hashable, program: LoadedProgram) -> None:
        """Keep a new program, and drop the least recently used one if there are now too many."""
        with self._lock:
            self._programs[key] = program
            while len(self._programs) > MAX_PROGRAMS:
                self._programs.popitem(last=False)

    @contextmanager
    def loading(self, key: Hashable) -> Iterator[None]:
        """A `with` block in which to compile or load the program with this key.

        It first frees memory maps if they are running short. Another thread that wants the same program
        waits until the block ends, and so need not compile it too.
        """
        with self._lock:
            lock = self._loading_locks.setdefault(key, threading.Lock())
        try:
            with lock:
                self._free_maps_if_short()
                yield
        finally:
            with self._lock:
                self._loading_locks.pop(key, None)

    def _free_maps_if_short(self) -> None:
        """Clear all of JAX's caches, once three quarters of the maps that the last clearing left are used.

        That is a last resort, for very large programs and for what JAX compiled outside `program`.
        """
        try:
            limit = min(int(_MAP_LIMIT_FILE.read_text()), _USUAL_MAP_LIMIT)
            free_now = limit - _maps_in_use()
            free_after_clearing = limit - self._maps_after_clearing
            if free_now > _SHARE_KEPT_FREE * free_after_clearing:
                return
            jax.clear_caches()
            gc.collect()
            self._maps_after_clearing = _maps_in_use()
        except (OSError, ValueError):  # only Linux has the limit, and these files
            return

    # JAX requires the next three methods of any cache that is registered with it.

    def cache_clear(self) -> None:
        """Drop every program. `jax.clear_caches()` calls this."""
        with self._lock:
            self._programs.clear()

    def cache_info(self) -> int:
        """The number of programs kept."""
        return len(self._programs)

    def cache_keys(self) -> list[Hashable]:
        """The keys of the programs kept."""
        with self._lock:
            return list(self._programs)


def _maps_in_use() -> int:
    """The number of memory maps that this process has."""
    return _MAPS_FILE.read_bytes().count(b"\n")
