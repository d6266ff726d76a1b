"""Texts that identify a compiled program: what was compiled, with which settings, and for what machine.

`programs` hashes them into the names of its cache entries. So, unlike Python's `hash` and `id`, they must be
the same in every process, and they must differ whenever the compiled program could differ.

A *static* argument is one that is not an array, so its value is built into the program. The *schedule* says
whether numerical code arranges its work for a CPU or for an accelerator such as a GPU.
"""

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

from hetinc.runtime.devices import device_memory, on_accelerator
from hetinc.runtime.memory import cores

_LIBRARIES = ("equinox", "jax", "jaxlib", "numpy", "optax", "scipy")  # whose versions enter every key
_KNOWN_PACKAGES = {"builtins", "collections", "functools", "hetinc", *_LIBRARIES}
_LOGGING_SETTINGS = ("jax_log_compiles", "jax_logging_level", "jax_debug_log_modules")
# Environment variables whose names start like this can change what the compiler makes.
_COMPILER_VARIABLES = ("XLA_", "EQX_", "NVIDIA_TF32", "NPROC", "PJRT_NPROC")


class NoSignature(Exception):
    """A value's behaviour does not follow from hetinc's source and the libraries' versions alone."""


def signature_of(value: Any) -> str:
    """A text that identifies a static argument or a function completely, and is the same in every process.

    A simple value is its `repr`. A container is its type, followed by the signatures of its parts.

    Raises:
        NoSignature: if the value is or contains a user's function or class, or a closure. Their code could
            change while their names stay the same.

    Example:
        >>> signature_of((1, [2.0, "a"]))
        "builtins.tuple(1,builtins.list(2.0,'a'))"
    """
    kind = type(value)
    if value is None or value is ... or kind in (bool, int, float, complex, str, bytes, range):
        return repr(value)
    if isinstance(value, type):
        return _class_signature(value)
    if isinstance(value, enum.Enum):
        return _compound_signature(kind, value.name)
    if isinstance(value, np.dtype):
        return repr(value)
    if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        contents = hashlib.sha256(value.tobytes()).hexdigest()
        return _compound_signature(kind, value.dtype, value.shape, contents)
    if kind is PyTreeDef:
        node = value.node_data()
        if node is None:  # a leaf
            return "*"
        node_type, static_fields = node
        return _compound_signature(node_type, static_fields, *value.children())
    if kind in (tuple, list):
        return _compound_signature(kind, *value)
    if kind is frozenset:
        return _compound_signature(kind, *sorted(map(signature_of, value)))
    if kind is slice:
        return _compound_signature(kind, value.start, value.stop, value.step)
    if kind is functools.partial:
        return _compound_signature(kind, value.func, value.args, *value.keywords.items())
    if kind is MethodType:
        return _compound_signature(kind, value.__func__, value.__self__)
    # This comes before other pytrees. A dataclass that JAX treats as static is part of its own tree
    # structure, so flattening it would never end.
    if dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen:  # type: ignore[union-attr]
        field_values = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return _compound_signature(kind, *field_values)
    leaves, structure = jax.tree.flatten(value)
    is_leaf = len(leaves) == 1 and leaves[0] is value
    if not is_leaf:
        return _compound_signature(PyTreeDef, structure, *leaves)
    return _function_signature(value)


def jax_settings() -> str:
    """The settings that can change a program within one process: JAX's options, and the schedule.

    Options that a `with` block has set count too. Those for the cache and for logging do not.
    """
    options = {
        name: value
        for name, value in jax.config.values.items()
        if "_cache" not in name and name not in _LOGGING_SETTINGS
    }
    return repr((options, on_accelerator()))


def machine(device: jax.Device) -> str:
    """A text that identifies the hardware, the libraries and the environment variables behind `device`.

    The nodes of a cluster may share a cache, and an executable uses every instruction that its own processor
    has. So one that was compiled on another kind of node must not be loaded.
    """
    variables = sorted(
        (name, value) for name, value in os.environ.items() if name.startswith(_COMPILER_VARIABLES)
    )
    client = device.client
    hardware = (
        device.id,
        device.device_kind,
        client.platform,
        client.platform_version,
        client.device_count(),
    )
    # The schedule for an accelerator sizes its batches by the memory.
    memory_limit = device_memory(device) if on_accelerator() else None
    return repr((_installation(), variables, cores(), hardware, memory_limit))


def _compound_signature(kind: type, *parts: Any) -> str:
    """The signature of an object of class `kind` that is made of `parts`, written like a call."""
    return f"{_class_signature(kind)}({','.join(map(signature_of, parts))})"


def _class_signature(kind: type) -> str:
    """The full name of a class. It must belong to a known package, and not be defined inside a function."""
    package = kind.__module__.partition(".")[0]
    if package not in _KNOWN_PACKAGES or "<locals>" in kind.__qualname__:
        raise NoSignature(kind)
    return f"{kind.__module__}.{kind.__qualname__}"


def _function_signature(value: Any) -> str:
    """The full name, the place in its file and the default arguments of one of hetinc's own functions.

    The function must not be a closure. It may be decorated, but only where it is defined: any other wrapper
    could do anything under the same name.
    """
    function = inspect.unwrap(value) if callable(value) else None
    if type(function) is not FunctionType or function.__closure__:
        raise NoSignature(value)
    module = function.__globals__.get("__name__", "")
    if not module.startswith("hetinc."):
        raise NoSignature(value)
    code = function.__code__
    is_wrapped = value is not function
    if is_wrapped and function.__globals__.get(code.co_qualname) is not value:
        raise NoSignature(value)
    # Lambdas share a name, and may share a line, so they are told apart by their columns.
    place = list(code.co_positions()) if code.co_name == "<lambda>" else code.co_firstlineno
    defaults = signature_of([function.__defaults__, function.__kwdefaults__])
    return f"{module}.{code.co_qualname}:{place}{defaults}"


@functools.cache
def _installation() -> tuple[str, ...]:
    """Python's version, the processor's architecture and instructions, and the libraries' versions."""
    processor = platform.node()  # where the instructions cannot be read, the host's name stands for them
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    return sys.version, platform.machine(), processor, *map(importlib.metadata.version, _LIBRARIES)
