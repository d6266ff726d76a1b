"""Telling whether the code that this process runs is exactly the code in hetinc's files.

If it is, a hash of those files identifies the code, and `programs` can reuse a stored program without tracing
its function. hetinc imports this module before any other of its own, so an edit at any later time is seen.

*Tracing* is running a function on placeholders, which is how JAX learns what to compile. A function is
*patched* if other code has replaced it in memory, so that it no longer matches its file.
"""

import functools
import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__))


class _FileStamp(NamedTuple):
    """What changes when a file is edited. The times are in nanoseconds."""

    size: int
    modified: int
    status_changed: int  # which moves even if an editor restores the time of modification


def _file_stamps() -> dict[str, _FileStamp]:
    """The stamp of each of the package's files, by path. Bytecode and hidden files are left out."""
    stamps = {}
    for folder, subfolders, names in os.walk(_PACKAGE_FOLDER):
        subfolders[:] = [name for name in subfolders if name != "__pycache__"]
        for name in names:
            if name.startswith("."):
                continue
            path = os.path.join(folder, name)
            try:
                status = os.stat(path)
            except OSError:
                continue
            stamps[path] = _FileStamp(status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return stamps


_STAMPS_AT_IMPORT = _file_stamps()
_trusted_commands = 0  # how many `running_a_command` blocks are open that began before NumPy and JAX loaded


@contextmanager
def running_a_command() -> Iterator[None]:
    """Mark a `with` block as a run of the `hetinc` command, in which no function can have been patched.

    That holds only if the block starts before NumPy and JAX are loaded; otherwise this does nothing. All code
    that a program is traced from imports one of them, so none of it has been loaded yet, let alone patched.
    And a command runs no code of the user's that could patch it later.
    """
    global _trusted_commands
    if "numpy" in sys.modules or "jax" in sys.modules:
        yield
        return
    _trusted_commands += 1
    try:
        yield
    finally:
        _trusted_commands -= 1


def running_code_matches_files() -> bool:
    """Whether this is inside `running_a_command`, and no file of hetinc has changed since it was imported.

    It is False for a package that is imported from an archive, which has no files to check.
    """
    return _trusted_commands > 0 and bool(_STAMPS_AT_IMPORT) and _file_stamps() == _STAMPS_AT_IMPORT


@functools.cache
def package_hash() -> str:
    """A hash of every file of the package. It identifies the running code if `running_code_matches_files`."""
    hashed = hashlib.sha256()
    for path, stamp in sorted(_STAMPS_AT_IMPORT.items()):
        # Python trusts its bytecode by size and time, so the same text at another time may run differently.
        hashed.update(f"{path.removeprefix(_PACKAGE_FOLDER)} {stamp.size} {stamp.modified}".encode())
        with open(path, "rb") as file:
            hashed.update(file.read())
    return hashed.hexdigest()
