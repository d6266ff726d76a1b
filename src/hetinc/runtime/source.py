"""Knowing that the code in this process is the code on disk, and naming it.

hetinc imports this before any other of its modules, so an edit at any later time is seen.
"""

import functools
import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

PACKAGE = os.path.dirname(os.path.dirname(__file__))


def _stamps() -> dict[str, tuple[int, int, int]]:
    stamps = {}
    for folder, folders, names in os.walk(PACKAGE):
        folders[:] = [name for name in folders if name != "__pycache__"]
        for path in (os.path.join(folder, name) for name in names if not name.startswith(".")):
            try:
                status = os.stat(path)
            except OSError:
                continue
            stamps[path] = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return stamps


_AT_IMPORT = _stamps()


_fresh_commands: list[None] = []


@contextmanager
def running_a_command() -> Iterator[None]:
    """Trust the files on disk for the length of a command, if it starts before NumPy and JAX are loaded.

    All code that a program is traced from imports them, so none of it can have been patched yet. And a
    command runs no code of the user's.
    """
    if {"numpy", "jax"} & sys.modules.keys():
        yield
        return
    _fresh_commands.append(None)
    try:
        yield
    finally:
        _fresh_commands.pop()


def is_all_that_runs() -> bool:
    """Whether this is such a command, and no file has changed since the import.

    A package inside an archive has no files to look at.
    """
    return bool(_fresh_commands) and bool(_AT_IMPORT) and _stamps() == _AT_IMPORT


@functools.cache
def digest() -> str:
    """Of every file of the package. It names the running code only while that `is_all_that_runs`."""
    hashed = hashlib.sha256()
    for path, (size, modified, _) in sorted(_AT_IMPORT.items()):
        # Python trusts its bytecode by size and time, so the same text at another time may run differently.
        hashed.update(f"{path.removeprefix(PACKAGE)} {size} {modified}".encode())
        with open(path, "rb") as file:
            hashed.update(file.read())
    return hashed.hexdigest()
