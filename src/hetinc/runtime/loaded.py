"""The compiled programs that this process keeps ready, of which there must not be too many.

Each kernel of a CPU executable takes memory maps, and Linux allows a process 65,530 by default. Beyond that,
XLA ends in a segmentation fault. `jax.clear_caches()` frees what is kept here too.
"""

import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
from jax.extend.backend import register_backend_cache

MOST_PROGRAMS = 100  # several fits' worth
_MAPS, _MAP_LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_USUAL_MAP_LIMIT = 65_530
_SPARE = 0.25  # of the maps, which is room for any fit

Run = Callable[[list[Any]], Any]


class LoadedPrograms:
    """The programs most recently used, by key. Threads may share it."""

    def __init__(self) -> None:
        self._programs: OrderedDict[Hashable, Run] = OrderedDict()
        self._being_made: dict[Hashable, threading.Lock] = {}
        self._lock = threading.Lock()
        self._maps_when_cleared = 0
        register_backend_cache(self, "hetinc's programs")

    def get(self, key: Hashable) -> Run | None:
        with self._lock:
            if (run := self._programs.get(key)) is not None:
                self._programs.move_to_end(key)
            return run

    def add(self, key: Hashable, run: Run) -> None:
        with self._lock:
            self._programs[key] = run
            while len(self._programs) > MOST_PROGRAMS:
                self._programs.popitem(last=False)

    @contextmanager
    def making(self, key: Hashable) -> Iterator[None]:
        """Make room for a new program, and keep other threads from making the same one meanwhile."""
        with self._lock:
            lock = self._being_made.setdefault(key, threading.Lock())
        try:
            with lock:
                self._make_room()
                yield
        finally:
            with self._lock:
                self._being_made.pop(key, None)

    def _make_room(self) -> None:
        """Clear all of JAX's caches once most of the maps are gone that the last clearing left free.

        That is a last resort, for very large programs and for what JAX compiled outside `program`.
        """
        try:
            limit = min(int(_MAP_LIMIT.read_text()), _USUAL_MAP_LIMIT)
            if limit - _maps() > _SPARE * (limit - self._maps_when_cleared):
                return
            jax.clear_caches()
            gc.collect()
            self._maps_when_cleared = _maps()
        except (OSError, ValueError):  # only Linux has the limit, and these files
            return

    # JAX asks these three of a cache.
    def cache_clear(self) -> None:
        with self._lock:
            self._programs.clear()

    def cache_info(self) -> int:
        return len(self._programs)

    def cache_keys(self) -> list[Hashable]:
        with self._lock:
            return list(self._programs)


def _maps() -> int:
    return _MAPS.read_bytes().count(b"\n")
