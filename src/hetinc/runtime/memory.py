"""How much memory there is, and refusing work that needs more."""

import functools
from contextlib import suppress
from pathlib import Path

import psutil

from hetinc.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def memory() -> int:
    """The bytes that the machine has, or its container if that has fewer."""
    sizes = [psutil.virtual_memory().total]
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(file).read_text()))
    return min(sizes)


def require_memory(needed: float, purpose: str, mend: str) -> None:
    """Refuse work that needs more bytes than there are, before it starts."""
    if needed > memory():
        raise InputError(
            f"{purpose} needs {needed / 1e9:,.1f} GB of memory or more, and this machine has "
            f"{memory() / 1e9:,.1f} GB. {mend}"
        )
