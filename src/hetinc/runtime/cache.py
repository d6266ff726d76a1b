"""The cache folder, which keeps compiled programs from one process to the next.

This module turns JAX's cache on, removes damaged entries and limits the folder's size. JAX writes entries of
its own there, and `executables` writes hetinc's, with names of the same form.
"""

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
from hetinc.runtime.files import atomic_write, user_path

MAX_BYTES = 2 * 10**9  # the folder's size limit, unless the user sets another
_ENTRY_NAME = re.compile(r".+-[0-9a-f]{64}-cache")  # as JAX names its entries; no other file is touched
_ZSTANDARD_HEADER = b"\x28\xb5\x2f\xfd"  # the first bytes of anything compressed with Zstandard


def enable_cache(folder: str | Path | None = None) -> Path:
    """Keep compiled programs on disk, so that later Python sessions need not compile them again.

    JAX compiles a model before it first runs it, which can take longer than the fit itself. Call this once,
    before the first fit. The `hetinc` command does so by itself.

    It turns on JAX's persistent compilation cache, and tidies the folder. Damaged entries are removed. So are
    the least recently used ones, until the rest take at most 2 GB, or `JAX_COMPILATION_CACHE_MAX_SIZE` bytes
    if you have set that environment variable.

    Args:
        folder: where to keep the programs. The default is `JAX_COMPILATION_CACHE_DIR` if that is set, and
            otherwise `hetinc` in your cache folder, usually `~/.cache`. The folder holds code that will be
            run, so only people whom you trust should be able to write to it.

    Returns:
        The folder in use.

    Example:
        >>> folder = hetinc.enable_cache()
    """
    folder = user_path(folder or os.environ.get("JAX_COMPILATION_CACHE_DIR") or _default_folder())
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    with suppress(OSError, InputError):  # a cache that cannot be written to may still be read
        _remove_damaged(folder)
        trim(folder, user_size_limit() or MAX_BYTES)
    return folder


def user_size_limit() -> int | None:
    """The user's limit on the cache, in bytes, or None if there is none.

    It comes from `JAX_COMPILATION_CACHE_MAX_SIZE`, or from JAX's setting of that name.
    """
    limit = jax.config.values["jax_compilation_cache_max_size"]
    return limit if limit > 0 else None


def access_time_file(entry: Path) -> Path:
    """The path of the small file in which JAX notes when it last used `entry`, if the cache has a limit."""
    return entry.with_name(entry.name.removesuffix("cache") + "atime")


def trim(folder: Path, limit: int) -> None:
    """Remove the least recently used entries of `folder`, until the rest take at most `limit` bytes.

    An entry that is larger than the limit by itself is removed, and does not push older ones out.
    """
    sizes = {}
    last_used = {}
    for path, status in _entries(folder).items():
        sizes[path] = status.st_size
        last_used[path] = max(status.st_atime, status.st_mtime)
        with suppress(FileNotFoundError):
            access_note = access_time_file(path).stat()
            sizes[path] += access_note.st_size
            last_used[path] = access_note.st_mtime

    newest_first = sorted(sizes, key=lambda path: last_used[path], reverse=True)
    total = 0
    for path in newest_first:
        fits_alone = sizes[path] <= limit
        if fits_alone:
            total += sizes[path]
        if total > limit or not fits_alone:
            path.unlink(missing_ok=True)
            access_time_file(path).unlink(missing_ok=True)


def _default_folder() -> Path:
    """`hetinc` in the user's cache folder, or a temporary folder for a user who has no home."""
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
    """Delete the entries that do not decompress, since JAX never replaces one that it cannot read.

    To save time, only entries that changed since the last check are read. An empty file dates that check.
    """
    stamp = folder / ".hetinc-checked"
    last_check = stamp.stat().st_mtime_ns if stamp.exists() else 0
    with atomic_write(stamp) as draft:
        draft.touch()  # dated before the check, so that an entry written meanwhile is read next time
        for path, status in _entries(folder).items():
            last_change = max(status.st_mtime_ns, status.st_ctime_ns)
            with suppress(OSError):
                if last_change >= last_check and not _decompresses(path.read_bytes()):
                    path.unlink()


def _entries(folder: Path) -> dict[Path, os.stat_result]:
    """Each entry of the cache, with its size and times."""
    entries = {}
    for path in folder.iterdir():
        if _ENTRY_NAME.fullmatch(path.name):
            with suppress(FileNotFoundError):  # another process may be tidying too
                entries[path] = path.stat()
    return entries


def _decompresses(entry: bytes) -> bool:
    """Whether an entry is intact. JAX compresses with Zstandard if Python has it, and otherwise with zlib."""
    try:
        if not entry.startswith(_ZSTANDARD_HEADER):
            return bool(zlib.decompress(entry))
        import pyarrow as pa

        return bool(pa.CompressedInputStream(pa.BufferReader(entry), "zstd").read())
    except (zlib.error, OSError):
        return False
