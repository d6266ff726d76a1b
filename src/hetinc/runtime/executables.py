"""XLA's executables, as entries of the compilation cache."""

import hashlib
import pickle
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from hetinc.errors import InputError
from hetinc.runtime.cache import time_of_use, trim, users_limit
from hetinc.runtime.files import replacing

FORMAT = 2  # part of every key, so no entry of another format is ever opened
_SLOWER_THAN = "jax_persistent_cache_min_compile_time_secs"
_NEVER = 1e9
_lock = threading.Lock()
_compiling: list[None] = []


def cache_folder() -> Path | None:
    """JAX's cache, if it is on this machine and told to keep every program, as `enable_cache` tells it."""
    config: Any = jax.config
    folder = config.jax_compilation_cache_dir
    if not folder or "://" in folder or getattr(config, _SLOWER_THAN) not in (0, _NEVER):
        return None
    keeping = config.jax_enable_compilation_cache and config.jax_compilation_cache_max_size != 0
    return Path(folder) if keeping else None


def entry(folder: Path, name: str, *key: str) -> Path:
    """Named as JAX names its own entries, so that `enable_cache` mends and limits both alike."""
    digest = hashlib.sha256("\0".join([str(FORMAT), *key]).encode()).hexdigest()
    return folder / f"{name}-{digest}-cache"


def write(path: Path, contents: Any) -> None:
    packed = zlib.compress(pickle.dumps(contents), 1)
    _mark_used(path)
    with replacing(path) as draft:
        draft.write_bytes(packed)
    if (limit := users_limit()) is not None:  # JAX keeps to it only when it writes an entry of its own
        trim(path.parent, limit)


def read(path: Path) -> Any:
    contents = pickle.loads(zlib.decompress(path.read_bytes()))
    _mark_used(path)
    return contents


def save(path: Path, compiled: Any) -> None:
    if len(compiled.runtime_executable().local_devices()) > 1:
        raise ValueError("It runs on several devices.")
    write(path, serialize_executable.serialize(compiled)[0])


def load(path: Path, device: jax.Device, inputs: int, outputs: int) -> Any:
    """A compiled function from so many arrays to a list of so many."""
    code = read(path)
    if b"lapack_" in code:  # JAX looks LAPACK's routines up while it lowers; without them a call crashes
        from jaxlib import lapack

        lapack.prepare_lapack_call("potrf_ffi", np.float64)
    given, returned = jax.tree.structure(((0,) * inputs, {})), jax.tree.structure([0] * outputs)
    return serialize_executable.deserialize_and_load(code, given, returned, device.client, [device])


@contextmanager
def unseen_by_jax() -> Iterator[None]:
    """Keep what is compiled now out of JAX's entries: a CPU executable read from one cannot be saved."""
    with _lock:
        _compiling.append(None)
        jax.config.update(_SLOWER_THAN, _NEVER)
    try:
        yield
    finally:
        with _lock:
            _compiling.pop()
            if not _compiling:
                jax.config.update(_SLOWER_THAN, 0)


def _mark_used(path: Path) -> None:
    """Given a size to keep to, JAX evicts by this file, and fails on an entry that has none."""
    if users_limit() is not None:
        with suppress(InputError), replacing(time_of_use(path)) as draft:
            draft.write_bytes(time.time_ns().to_bytes(8, "little"))
