"""The options that hetinc gives XLA, which is JAX's compiler.

On a CPU they say how hard to optimise. On a first run, compiling takes most of the time, so `programs` asks
for no more optimisation than pays. On a GPU they avoid a fault of the compiler.
"""

import functools
import os
import re
from pathlib import Path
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

# XLA merges a matrix product with the operations that feed it, and has Triton, a second compiler, write the
# kernel. That fails with "Couldn't find output tile sizes" for some products in a Jacobian, as in HSV and
# ABB, and which ones depends on the arrays' shapes. So every product is left to NVIDIA's library cuBLAS.
_GPU: CompilerOptions = {"xla_gpu_enable_triton_gemm": False}


def compiler_options(effort: Effort, device: jax.Device) -> CompilerOptions:
    """XLA's options for compiling for this device. They change an answer by rounding error at most.

    The effort matters only on a CPU. An option is left out if the user has set it in `XLA_FLAGS`, or if the
    installed XLA does not know it.
    """
    if effort == "full" and jax.config.values.get("jax_disable_most_optimizations"):
        effort = "less"
    wanted = {"cpu": _OPTIONS[effort], "gpu": _GPU}.get(device.platform, {})
    # Whole names are compared, since one option's name may be the start of another's.
    set_by_user = re.findall(r"--(\w+)", _user_flags())
    return {
        name: value
        for name, value in wanted.items()
        if name not in set_by_user and _xla_accepts(name, value, device)
    }


def _user_flags() -> str:
    """The text of `XLA_FLAGS`, which holds either the flags themselves or the name of a file of them."""
    flags = os.environ.get("XLA_FLAGS", "")
    return Path(flags).read_text() if os.path.isfile(flags) else flags


@functools.cache
def _xla_accepts(name: str, value: Any, device: jax.Device) -> bool:
    """Whether the installed XLA has this option, which is found by compiling a trivial function with it."""
    there = jax.NamedSharding(jax.sharding.Mesh([device], ("device",)), jax.sharding.PartitionSpec())
    number = jax.ShapeDtypeStruct((), np.float32, sharding=there)
    try:
        jax.jit(lambda x: x, out_shardings=there).lower(number).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
