"""Telling when a GPU is wanted or present, and JAX does not use it. JAX itself goes on with the CPU."""

import os
from pathlib import Path

from hetinc.errors import InputError

_DEVICE_FILES = [Path("/dev/nvidiactl"), Path("/dev/nvidia0"), Path("/usr/lib/wsl/lib/libcuda.so")]
_PLUGINS = ("jax_cuda12_plugin", "jax_cuda13_plugin")


def require_wanted_gpu() -> None:
    """Refuse to go on if `JAX_PLATFORMS` names a GPU first, and there is none that JAX can use."""
    platforms = os.environ.get("JAX_PLATFORMS", "")
    if platforms.startswith(("cuda", "gpu")) and (fault := _fault()):
        cause = _cause(fault) if _seen() else "The system shows none. In Docker, add --gpus all."
        raise InputError(
            f"JAX_PLATFORMS={platforms} asks for a GPU, and JAX has none. {cause} To use the CPU, set "
            "JAX_PLATFORMS=cpu."
        )


def unused_gpu() -> str | None:
    """Why JAX does not use an NVIDIA GPU that the system shows, if there is such a one."""
    return _cause(fault) if _seen() and (fault := _fault()) else None


def _seen() -> bool:
    return any(path.exists() for path in _DEVICE_FILES)


def _fault() -> str | None:
    import jax

    try:
        jax.devices("gpu")
    except (RuntimeError, AssertionError) as error:  # the last, where JAX is left with no platform at all
        return str(error) or "it found no device"
    return None


def _cause(fault: str) -> str:
    from importlib.util import find_spec

    platforms = os.environ.get("JAX_PLATFORMS", "")
    if platforms and "cuda" not in platforms and "gpu" not in platforms:
        return f"JAX_PLATFORMS={platforms} leaves it out."
    if not any(map(find_spec, _PLUGINS)):
        return "JAX's CUDA libraries are not installed: install hetinc[cuda13], or hetinc[cuda] for CUDA 12."
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides it."
    return f"The driver may be too old for JAX's CUDA libraries. JAX says: {fault}"
