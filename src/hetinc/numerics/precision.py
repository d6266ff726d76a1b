"""Running a computation in single precision (float32), although hetinc makes double precision the default.

It halves the memory that a computation moves, and most consumer GPUs are many times faster at it. It suits a
figure that needs only a few digits, such as the Jacobian behind one step of a search.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

_NARROWER = {np.dtype("float64"): np.float32, np.dtype("int64"): np.int32}


def call_in_single_precision(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call `function(*arguments)` with every array of JAX in 32 bits. Do not use it under `jit` or `grad`.

    Returns:
        The function's outputs, which must all be floating-point arrays, in NumPy and in double precision.
    """

    def narrowed(leaf: object) -> object:
        if not eqx.is_array(leaf):
            return leaf
        return leaf.astype(_NARROWER.get(leaf.dtype, leaf.dtype))  # type: ignore[attr-defined]

    arguments = jax.tree.map(narrowed, arguments)
    # A GPU would otherwise multiply these matrices with only three digits.
    with jax.enable_x64(False), jax.default_matmul_precision("highest"):
        outputs = function(*arguments)
    return jax.tree.map(lambda array: np.asarray(array, np.float64), outputs)
