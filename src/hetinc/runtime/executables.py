"""Reading and writing hetinc's own entries in the cache folder.

An entry is a compressed pickle. Most hold an executable: the machine code that XLA, JAX's compiler, made for
one function. `programs` decides what to store and under which key, and `cache` keeps the folder tidy.
"""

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
from hetinc.runtime.cache import access_time_file, trim, user_size_limit
from hetinc.runtime.files import atomic_write

FORMAT = 2  # part of every key, so no entry of another format is ever opened
# JAX stores only the programs that took at least this many seconds to compile.
_MIN_COMPILE_TIME_SETTING = "jax_persistent_cache_min_compile_time_secs"
_STORE_EVERYTHING = 0
_STORE_NOTHING = 1e9

_lock = threading.Lock()
_open_bypasses = 0  # how many `bypassing_jax_cache` blocks are open, in all threads


def cache_folder() -> Path | None:
    """The folder in which to store programs, or None if they are not to be stored.

    It is JAX's cache folder, provided that it is on this machine, and that JAX is set to keep every program
    there, as `enable_cache` sets it.
    """
    config: Any = jax.config
    folder = config.jax_compilation_cache_dir
    if not folder or "://" in folder:
        return None
    # The second value is hetinc's own, while another thread is inside `bypassing_jax_cache`.
    if getattr(config, _MIN_COMPILE_TIME_SETTING) not in (_STORE_EVERYTHING, _STORE_NOTHING):
        return None
    if not config.jax_enable_compilation_cache or config.jax_compilation_cache_max_size == 0:
        return None
    return Path(folder)


def entry(folder: Path, name: str, *key: str) -> Path:
    """The path of a cache entry: `name`, then a hash of the texts in `key`.

    It has the form of JAX's own entries, so that `enable_cache` checks and limits both kinds alike.
    """
    key_hash = hashlib.sha256("\0".join([str(FORMAT), *key]).encode()).hexdigest()
    return folder / f"{name}-{key_hash}-cache"


def write(path: Path, contents: object) -> None:
    """Pickle `contents` as the entry `path`, and keep the cache within the user's limit."""
    compressed = zlib.compress(pickle.dumps(contents), level=1)  # the fastest level
    _mark_used(path)
    with atomic_write(path) as draft:
        draft.write_bytes(compressed)
    limit = user_size_limit()
    if limit is not None:  # JAX enforces it only when it writes an entry of its own
        trim(path.parent, limit)


def read(path: Path) -> Any:
    """The object that `write` stored as the entry `path`."""
    contents = pickle.loads(zlib.decompress(path.read_bytes()))
    _mark_used(path)
    return contents


def save(path: Path, compiled: jax.stages.Compiled) -> None:
    """Store a compiled function's executable as the entry `path`.

    Raises:
        ValueError: if it runs on several devices, since `load` puts it on one.
    """
    executable: Any = compiled.runtime_executable()
    if len(executable.local_devices()) > 1:
        raise ValueError("It runs on several devices.")
    # The other two values are the structures of the inputs and the outputs, which `load` rebuilds.
    code, _, _ = serialize_executable.serialize(compiled)
    write(path, code)


def load(path: Path, device: jax.Device, inputs: int, outputs: int) -> jax.stages.Compiled:
    """Load the executable that `save` stored as the entry `path`.

    Args:
        path: the entry.
        device: where the executable is to run.
        inputs: the number of arrays that it takes, as positional arguments.
        outputs: the number of arrays that it returns, in a list.
    """
    code = read(path)
    if b"lapack_" in code:
        # JAX looks up the routines of LAPACK, the library for linear algebra, while it translates a function
        # for the compiler. A loaded executable skipped that step in this process, and would crash without
        # them. Asking for any one routine looks up all.
        from jaxlib import lapack

        lapack.prepare_lapack_call("potrf_ffi", np.float64)
    input_structure = jax.tree.structure(((0,) * inputs, {}))  # positional arguments, and no keywords
    output_structure = jax.tree.structure([0] * outputs)
    return serialize_executable.deserialize_and_load(
        code, input_structure, output_structure, device.client, [device]
    )


@contextmanager
def bypassing_jax_cache() -> Iterator[None]:
    """Stop JAX from storing entries of its own for what is compiled inside this `with` block.

    A later process would get its executable from such an entry, and a CPU executable that JAX has read from
    its cache cannot be saved again. The setting is global, so it is restored when the last thread leaves.
    """
    global _open_bypasses
    with _lock:
        _open_bypasses += 1
        jax.config.update(_MIN_COMPILE_TIME_SETTING, _STORE_NOTHING)
    try:
        yield
    finally:
        with _lock:
            _open_bypasses -= 1
            if _open_bypasses == 0:
                jax.config.update(_MIN_COMPILE_TIME_SETTING, _STORE_EVERYTHING)


def _mark_used(path: Path) -> None:
    """Note that the entry was used now, in the form that JAX expects.

    If the cache has a size limit, JAX evicts entries by these notes, and fails on an entry that has none.
    """
    if user_size_limit() is not None:
        with suppress(InputError), atomic_write(access_time_file(path)) as draft:
            draft.write_bytes(time.time_ns().to_bytes(8, "little"))
