"""Knowing that the code in this process is the code on disk, and naming it.

hetinc imports this before any other of its modules, so an edit at any later time is seen.
"""

import functools
import hashlib
import os
import sys
from types import FunctionType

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


def unedited() -> bool:
    """Whether no file has changed since the import. A package inside an archive has none to look at."""
    return bool(_AT_IMPORT) and _stamps() == _AT_IMPORT


@functools.cache
def digest() -> str:
    """Of every file of the package. It names the running code only while that is `unedited`."""
    hashed = hashlib.sha256()
    for path, (size, modified, _) in sorted(_AT_IMPORT.items()):
        # Python trusts its bytecode by size and time, so the same text at another time may run differently.
        hashed.update(f"{path.removeprefix(PACKAGE)} {size} {modified}".encode())
        with open(path, "rb") as file:
            hashed.update(file.read())
    return hashed.hexdigest()


def bindings() -> dict[str, str]:
    """The constants and functions of the modules loaded so far, which a user may have replaced."""
    return {
        f"{module}.{name}": _mark(value)
        for module, loaded in list(sys.modules.items())
        if module.startswith("hetinc.") and loaded is not None
        for name, value in list(vars(loaded).items())
        if not name.startswith("__")
    }


def binds(earlier: dict[str, str]) -> bool:
    """Whether another process's `bindings` are this one's, in the modules that both have loaded."""
    now = bindings()
    return all(now.get(name, mark) == mark for name, mark in earlier.items())


def _mark(value: object) -> str:
    if isinstance(value, FunctionType):
        code = value.__code__
        return f"{value.__globals__.get('__name__')}.{code.co_qualname}:{code.co_firstlineno}"
    if isinstance(value, tuple):
        return f"({','.join(map(_mark, value))})"
    return repr(value) if isinstance(value, int | float | str) else type(value).__name__
