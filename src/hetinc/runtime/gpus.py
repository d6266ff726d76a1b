"""Explaining why JAX does not use a GPU that the user asked for, or that the machine has.

JAX by itself goes on with the CPU, so a user could wait for hours without learning that the GPU is idle.
"""

import os
from importlib.util import find_spec
from pathlib import Path

from hetinc.errors import InputError

# Any of these shows that there is an NVIDIA GPU: the first two on Linux, and the last in WSL on Windows.
_DEVICE_FILES = [Path("/dev/nvidiactl"), Path("/dev/nvidia0"), Path("/usr/lib/wsl/lib/libcuda.so")]
_PLUGINS = ("jax_cuda12_plugin", "jax_cuda13_plugin")  # JAX needs one of these packages to use it


def require_wanted_gpu() -> None:
    """Check that JAX has a GPU, if the environment variable `JAX_PLATFORMS` names one first.

    Raises:
        InputError: with the likely cause, if it has none.
    """
    platforms = os.environ.get("JAX_PLATFORMS", "")
    if not platforms.startswith(("cuda", "gpu")):
        return
    jax_error = _fault()
    if jax_error is None:
        return
    if _system_shows_gpu():
        cause = _likely_cause(jax_error)
    else:
        cause = "The system shows none. In Docker, add --gpus all."
    raise InputError(
        f"JAX_PLATFORMS={platforms} asks for a GPU, and JAX has none. {cause} To use the CPU, set "
        "JAX_PLATFORMS=cpu."
    )


def why_gpu_is_unused() -> str | None:
    """A sentence on why JAX does not use the machine's NVIDIA GPU; None if it does, or if there is none."""
    if not _system_shows_gpu():
        return None
    jax_error = _fault()
    return None if jax_error is None else _likely_cause(jax_error)


def _system_shows_gpu() -> bool:
    return any(path.exists() for path in _DEVICE_FILES)


def _fault() -> str | None:
    """JAX's error message when it is asked for a GPU, or None if it has one."""
    import jax

    try:
        jax.devices("gpu")
    except (RuntimeError, AssertionError) as error:  # the second, if JAX is left with no platform at all
        return str(error) or "it found no device"
    return None


def _likely_cause(jax_error: str) -> str:
    """A sentence on why JAX cannot use a GPU that is there. It quotes JAX only if no usual cause applies."""
    platforms = os.environ.get("JAX_PLATFORMS", "")
    if platforms and "cuda" not in platforms and "gpu" not in platforms:
        return f"JAX_PLATFORMS={platforms} leaves it out."
    if not any(find_spec(plugin) for plugin in _PLUGINS):
        return "JAX's CUDA libraries are not installed: install hetinc[cuda13], or hetinc[cuda] for CUDA 12."
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides it."
    return f"The driver may be too old for JAX's CUDA libraries. JAX says: {jax_error}"
