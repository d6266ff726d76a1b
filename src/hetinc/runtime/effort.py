"""How hard XLA's compiler for a CPU works on a program. On a first run, compiling is most of the time."""

import functools
import os
from typing import Any, Literal

import jax
import numpy as np

# "full": for loops that a search runs again and again. "less": compiles in half the time, and runs as fast
# unless the loops are tight. "least": compiles in a quarter, and is for small arrays alone.
Effort = Literal["full", "less", "least"]

_FULL = {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 512}
_LESS = _FULL | {"xla_cpu_use_fusion_emitters": False}
_OPTIONS = {"full": _FULL, "less": _LESS, "least": _LESS | {"xla_backend_optimization_level": 0}}


def compiler_options(effort: Effort, device: jax.Device) -> dict[str, Any]:
    """Those that this XLA knows and `XLA_FLAGS` does not set. They move an answer by rounding at most."""
    if device.platform != "cpu":
        return {}
    if effort == "full" and jax.config.values.get("jax_disable_most_optimizations"):
        effort = "less"
    chosen = os.environ.get("XLA_FLAGS", "")
    return {name: x for name, x in _OPTIONS[effort].items() if name not in chosen and _known(name, x, device)}


@functools.cache
def _known(name: str, value: Any, device: jax.Device) -> bool:
    try:
        with jax.default_device(device):
            jax.jit(lambda x: x).lower(np.zeros(())).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
