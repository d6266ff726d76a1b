"""How much memory and how many cores this process may use, and refusing work that needs more memory.

A container or a cluster's job often has far less memory than the machine that it runs on, and is killed
without a message if it takes more. Linux enforces such limits through control groups, which form a tree of
folders. Slurm, a scheduler for clusters, also states them in environment variables.
"""

import functools
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from hetinc.errors import InputError

_CONTROL_GROUPS = Path("/sys/fs/cgroup")  # the root of the tree
_MEMBERSHIP_FILE = Path("/proc/self/cgroup")  # says which groups this process is in
# The file with a group's limit, by controller. Version 2 of control groups leaves its controller unnamed.
_LIMIT_FILE_NAMES = {"": "memory.max", "memory": "memory.limit_in_bytes"}
_SLURM_MEGABYTE = 2**20


@functools.cache
def memory() -> int:
    """The bytes of memory that the machine has, or that its container or Slurm job allows if that is less."""
    limits = [psutil.virtual_memory().total, _slurm_limit()]
    for file in _control_group_limit_files():
        with suppress(OSError, ValueError):  # there is no such group, or its limit is "max"
            limits.append(int(file.read_text()))
    return min(limit for limit in limits if limit > 0)


def require_memory(needed: float, purpose: str, mend: str) -> None:
    """Check, before some work starts, that there is enough memory for it.

    Args:
        needed: the bytes that the work takes, at least.
        purpose: the work, as the subject of a sentence, such as "Reading this file".
        mend: a sentence that tells the user how to need less.

    Raises:
        InputError: if `needed` is more than `memory()`.
    """
    if needed > memory():
        raise InputError(
            f"{purpose} needs {needed / 1e9:,.1f} GB of memory or more, and this machine or job has "
            f"{memory() / 1e9:,.1f} GB. {mend}"
        )


def cores() -> int:
    """The number of CPU cores that this process may use, which in a job can be fewer than the machine's."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _slurm_limit() -> int:
    """The bytes that Slurm allows this job on this node, or zero if it states no limit.

    Some clusters enforce that limit without control groups.
    """

    def variable(name: str) -> int:
        value = os.environ.get(name, "")
        return int(value) if value.isdecimal() else 0

    per_node = variable("SLURM_MEM_PER_NODE")
    from_cpus = variable("SLURM_MEM_PER_CPU") * variable("SLURM_CPUS_ON_NODE")
    return _SLURM_MEGABYTE * (per_node or from_cpus)


def _control_group_limit_files() -> Iterator[Path]:
    """The files that may hold a memory limit: of this process's control group, and of each group above it."""
    own_groups = _own_control_groups()
    for controller, file_name in _LIMIT_FILE_NAMES.items():
        root = _CONTROL_GROUPS / controller
        folders = own_groups.get(controller, ())
        # A container is told its group's whole path, but sees only the end of it.
        while folders and not os.path.isdir(root.joinpath(*folders)):
            folders = folders[1:]
        for depth in range(len(folders) + 1):
            yield root.joinpath(*folders[:depth], file_name)


def _own_control_groups() -> dict[str, tuple[str, ...]]:
    """For each controller, the folders that lead to this process's group. It is empty except on Linux."""
    groups = {}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP_FILE.read_text().splitlines():  # such as "4:blkio,memory:/slurm/job_7"
            _, controllers, path = line.split(":", 2)
            for controller in controllers.split(","):
                groups[controller] = PurePosixPath(path).parts[1:]
    return groups
