"""Keeping compiled programs between processes."""

import os
import re
import zlib
from contextlib import suppress
from pathlib import Path

import jax

from hetinc.errors import InputError
from hetinc.runtime.files import replacing

MAX_BYTES = 2 * 10**9
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")  # as JAX names them; no other file is touched
_ZSTANDARD = b"\x28\xb5\x2f\xfd"


def enable_cache(folder: str | Path | None = None) -> Path:
    """Turn on JAX's persistent compilation cache, before the first fit. The command line does so itself.

    The default folder is `JAX_COMPILATION_CACHE_DIR`, or else `hetinc` in the user's cache folder. Damaged
    entries are removed, and so are the least recently used beyond 2 GB, or `JAX_COMPILATION_CACHE_MAX_SIZE`.
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = Path(folder or os.environ.get("JAX_COMPILATION_CACHE_DIR") or home / "hetinc")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    with suppress(OSError, InputError):  # a cache that cannot be written to may still be read
        _remove_damaged(folder)
        if "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:  # JAX keeps to that limit itself
            _remove_oldest(folder)
    return folder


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


def _remove_oldest(folder: Path) -> None:
    entries = _entries(folder)
    total = 0
    for path in sorted(entries, key=lambda path: -max(entries[path].st_atime, entries[path].st_mtime)):
        total += entries[path].st_size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)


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
