"""Keeping compiled programs between processes."""

import os
from pathlib import Path

import jax


def enable_cache(folder: str | Path | None = None) -> Path:
    """Turn on JAX's persistent compilation cache, before the first fit. The command line does so itself.

    The default folder is `JAX_COMPILATION_CACHE_DIR`, or else `hetinc` in the user's cache folder.
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = Path(folder or os.environ.get("JAX_COMPILATION_CACHE_DIR") or home / "hetinc")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return folder
