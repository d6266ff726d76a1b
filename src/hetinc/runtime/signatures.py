"""Text that determines a compiled program: what is compiled, and on what. It is the same in any process."""

import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import inspect
import os
import platform
import sys
from contextlib import suppress
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from hetinc.runtime.devices import on_accelerator
from hetinc.runtime.memory import cores, memory

_LIBRARIES = ("equinox", "jax", "jaxlib", "numpy", "optax", "scipy")
_KNOWN = {"builtins", "collections", "functools", "hetinc", *_LIBRARIES}
_ONLY_LOGGING = ("jax_log_compiles", "jax_logging_level", "jax_debug_log_modules")
_VARIABLES = ("XLA_", "EQX_", "NVIDIA_TF32", "NPROC", "PJRT_NPROC")


class Foreign(Exception):
    """A value whose meaning neither the package's source nor a library's version settles."""


def spelled(value: Any) -> str:
    """A static value in full, or `Foreign` for such as a user's function or class, or a closure."""
    kind = type(value)
    if value is None or value is ... or kind in (bool, int, float, complex, str, bytes, range):
        return repr(value)
    if isinstance(value, type):
        return _name(value)
    if isinstance(value, enum.Enum):
        return _applied(kind, value.name)
    if isinstance(value, np.dtype):
        return repr(value)
    if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        return _applied(kind, value.dtype, value.shape, hashlib.sha256(value.tobytes()).hexdigest())
    if kind is PyTreeDef:
        node = value.node_data()
        return "*" if node is None else _applied(node[0], node[1], *value.children())
    if kind in (tuple, list):
        return _applied(kind, *value)
    if kind is frozenset:
        return _applied(kind, *sorted(map(spelled, value)))
    if kind is slice:
        return _applied(kind, value.start, value.stop, value.step)
    if kind is functools.partial:
        return _applied(kind, value.func, value.args, *value.keywords.items())
    if kind is MethodType:
        return _applied(kind, value.__func__, value.__self__)
    # Before pytrees, since a static one is its own node.
    if dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen:  # type: ignore[union-attr]
        return _applied(kind, *(getattr(value, field.name) for field in dataclasses.fields(value)))
    leaves, structure = jax.tree.flatten(value)
    if len(leaves) != 1 or leaves[0] is not value:
        return _applied(PyTreeDef, structure, *leaves)
    return _function(value)


def _applied(kind: type, *parts: Any) -> str:
    return f"{_name(kind)}({','.join(map(spelled, parts))})"


def _name(kind: type) -> str:
    if kind.__module__.partition(".")[0] not in _KNOWN or "<locals>" in kind.__qualname__:
        raise Foreign(kind)
    return f"{kind.__module__}.{kind.__qualname__}"


def _function(value: Any) -> str:
    """A function of the package that closes over nothing, or one that its own module decorates."""
    inner = inspect.unwrap(value) if callable(value) else None
    if type(inner) is not FunctionType or inner.__closure__:
        raise Foreign(value)
    module, code = inner.__globals__.get("__name__", ""), inner.__code__
    if not module.startswith("hetinc."):
        raise Foreign(value)
    if value is not inner and inner.__globals__.get(code.co_qualname) is not value:
        raise Foreign(value)
    # Lambdas differ only in where they stand.
    place = list(code.co_positions()) if code.co_name == "<lambda>" else code.co_firstlineno
    return f"{module}.{code.co_qualname}:{place}{spelled([inner.__defaults__, inner.__kwdefaults__])}"


def settings() -> str:
    """What may change within a process: JAX's options, those of a `with` block too, and the schedule."""
    options = {
        name: value
        for name, value in jax.config.values.items()
        if "_cache" not in name and name not in _ONLY_LOGGING
    }
    return repr((options, on_accelerator()))


def machine(device: jax.Device) -> str:
    """A cache may be shared by a cluster's nodes, and a program uses every instruction of its own."""
    variables = sorted(item for item in os.environ.items() if item[0].startswith(_VARIABLES))
    client = device.client
    found = (device.id, device.device_kind, client.platform, client.platform_version, client.device_count())
    # An accelerator's schedule sizes its batches by the memory.
    room = (device.memory_stats() or {}).get("bytes_limit", memory()) if on_accelerator() else None
    return repr((_installation(), variables, cores(), found, room))


@functools.cache
def _installation() -> tuple[str, ...]:
    processor = platform.node()
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    return sys.version, platform.machine(), processor, *map(importlib.metadata.version, _LIBRARIES)
