"""Keeping compiled programs between processes."""

import atexit
import os
import re
import shutil
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path

import jax

from hetinc.errors import InputError
from hetinc.runtime.files import replacing, user_path

MAX_BYTES = 2 * 10**9
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")  # as JAX names them; no other file is touched
_ZSTANDARD = b"\x28\xb5\x2f\xfd"


def enable_cache(folder: str | Path | None = None) -> Path:
    """Turn on JAX's persistent compilation cache, before the first fit. The command line does so itself.

    The default folder is `JAX_COMPILATION_CACHE_DIR`, or else `hetinc` in the user's cache folder. Damaged
    entries are removed, and so are the least recently used beyond 2 GB, or `JAX_COMPILATION_CACHE_MAX_SIZE`.
    """
    folder = user_path(folder or os.environ.get("JAX_COMPILATION_CACHE_DIR") or _default_folder())
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    with suppress(OSError, InputError):  # a cache that cannot be written to may still be read
        _remove_damaged(folder)
        trim(folder, users_limit() or MAX_BYTES)
    return folder


def users_limit() -> int | None:
    """The bytes that `JAX_COMPILATION_CACHE_MAX_SIZE`, or JAX's setting of that name, allows the cache."""
    limit = jax.config.values["jax_compilation_cache_max_size"]
    return limit if limit > 0 else None


def time_of_use(entry: Path) -> Path:
    """The small file that JAX writes whenever it uses an entry of a cache with a limit."""
    return entry.with_name(entry.name.removesuffix("cache") + "atime")


def trim(folder: Path, limit: int) -> None:
    """Remove the least recently used entries, until the rest take at most `limit` bytes."""
    sizes, last_used = {}, {}
    for path, status in _entries(folder).items():
        sizes[path] = status.st_size
        last_used[path] = max(status.st_atime, status.st_mtime)
        with suppress(FileNotFoundError):
            marker = time_of_use(path).stat()
            sizes[path] += marker.st_size
            last_used[path] = marker.st_mtime
    total = 0
    for path in sorted(sizes, key=last_used.__getitem__, reverse=True):
        fits_alone = sizes[path] <= limit
        if fits_alone:
            total += sizes[path]
        if total > limit or not fits_alone:
            path.unlink(missing_ok=True)
            time_of_use(path).unlink(missing_ok=True)


def _default_folder() -> Path:
    if caches := os.environ.get("XDG_CACHE_HOME"):
        return Path(caches, "hetinc")
    try:
        return Path.home() / ".cache" / "hetinc"
    except RuntimeError:
        # A container may give its user no home. The cache holds code, so a shared folder would not be safe.
        private = tempfile.mkdtemp(prefix="hetinc-")
        atexit.register(shutil.rmtree, private, ignore_errors=True)
        return Path(private)


def _remove_damaged(folder: Path) -> None:
    """JAX never replaces an entry that it cannot read. Only those changed since the last look are read."""
    stamp = folder / ".hetinc-checked"
    since = stamp.stat().st_mtime_ns if stamp.exists() else 0
    with replacing(stamp) as draft:
        draft.touch()
        for path, status in _entries(folder).items():
            with suppress(OSError):
                if max(status.st_mtime_ns, status.st_ctime_ns) >= since and not _is_whole(path.read_bytes()):
                    path.unlink()


def _entries(folder: Path) -> dict[Path, os.stat_result]:
    entries = {}
    for path in folder.iterdir():
        if _ENTRY.fullmatch(path.name):
            with suppress(FileNotFoundError):  # another process tidies too
                entries[path] = path.stat()
    return entries


def _is_whole(entry: bytes) -> bool:
    """JAX compresses with Zstandard where Python has it, and otherwise with zlib."""
    try:
        if not entry.startswith(_ZSTANDARD):
            return bool(zlib.decompress(entry))
        import pyarrow as pa

        return bool(pa.CompressedInputStream(pa.BufferReader(entry), "zstd").read())
    except (zlib.error, OSError):
        return False
