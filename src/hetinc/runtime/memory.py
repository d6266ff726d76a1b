"""How much memory and how many cores there are, and refusing work that needs more."""

import functools
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from hetinc.errors import InputError

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


@functools.cache
def memory() -> int:
    """The bytes that the machine has, or its container or Slurm job if that has fewer."""
    sizes = [psutil.virtual_memory().total, _slurm_allowance()]
    for file in _limit_files():
        with suppress(OSError, ValueError):  # no such group, or "max"
            sizes.append(int(file.read_text()))
    return min(size for size in sizes if size > 0)


def require_memory(needed: float, purpose: str, mend: str) -> None:
    """Refuse work that needs more bytes than there are, before it starts."""
    if needed > memory():
        raise InputError(
            f"{purpose} needs {needed / 1e9:,.1f} GB of memory or more, and this machine or job has "
            f"{memory() / 1e9:,.1f} GB. {mend}"
        )


def _slurm_allowance() -> int:
    """Zero for none. Some clusters enforce it without control groups."""

    def number(name: str) -> int:
        value = os.environ.get(f"SLURM_{name}", "")
        return int(value) if value.isdecimal() else 0

    return 2**20 * (number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE"))


def _limit_files() -> Iterator[Path]:
    """Of this process's control group and of each above it, in versions 2 and 1."""
    groups: dict[str, tuple[str, ...]] = {}
    with suppress(OSError, ValueError):
        for _, controllers, group in (line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()):
            groups |= dict.fromkeys(controllers.split(","), PurePosixPath(group).parts[1:])
    for controller, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        mount, parts = _GROUPS / controller, groups.get(controller, ())
        while parts and not os.path.isdir(mount.joinpath(*parts)):  # a container sees only the path's end
            parts = parts[1:]
        yield from (mount.joinpath(*parts[:depth], file) for depth in range(len(parts) + 1))


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
