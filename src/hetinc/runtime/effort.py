"""How hard XLA, which is JAX's compiler, works to optimise a program for a CPU.

On a first run, compiling takes most of the time, so `programs` asks for no more optimisation than pays.
"""

import functools
import os
from typing import Any, Literal

import jax
import numpy as np

# "full" is for loops that a search runs again and again.
# "less" compiles in half the time, and runs as fast unless the loops are tight.
# "least" compiles in a quarter of the time, and is only for small arrays.
Effort = Literal["full", "less", "least"]
CompilerOptions = dict[str, Any]  # each value is a number or a flag

_FULL: CompilerOptions = {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 512}
_LESS: CompilerOptions = _FULL | {"xla_cpu_use_fusion_emitters": False}
_LEAST: CompilerOptions = _LESS | {"xla_backend_optimization_level": 0}
_OPTIONS = {"full": _FULL, "less": _LESS, "least": _LEAST}


def compiler_options(effort: Effort, device: jax.Device) -> CompilerOptions:
    """XLA's options for compiling with this much effort. They change an answer by rounding error at most.

    An option is left out if the user has set it in `XLA_FLAGS`, or if the installed XLA does not know it.
    There are none for a device that is not a CPU.
    """
    if device.platform != "cpu":
        return {}
    if effort == "full" and jax.config.values.get("jax_disable_most_optimizations"):
        effort = "less"
    user_flags = os.environ.get("XLA_FLAGS", "")
    return {
        name: value
        for name, value in _OPTIONS[effort].items()
        if name not in user_flags and _xla_accepts(name, value, device)
    }


@functools.cache
def _xla_accepts(name: str, value: Any, device: jax.Device) -> bool:
    """Whether the installed XLA has this option, which is found by compiling a trivial function with it."""
    try:
        with jax.default_device(device):
            jax.jit(lambda x: x).lower(np.zeros(())).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
