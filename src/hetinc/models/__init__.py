"""The published models, one to a folder. Each offers the same functions: see docs/architecture.md.

The files beside the folders serve several models. `exchange` and `moment_reading` make and read tables of
moments, `grid_export` makes one from GRID's statistics, `growth_statistics` names moments of income growth,
`loading` opens saved results, `long_run` checks income processes at long horizons, and `synthetic` helps to
simulate panels.
"""

import importlib
from types import ModuleType

from hetinc.errors import require_known

MODELS = ("bpp", "hsv", "guvenen-smith", "kaplan", "income-process", "abb", "gkos", "kmv", "bps")


def model_named(name: str) -> ModuleType:
    """Import and return a model's package. Its name may have hyphens or underscores."""
    require_known("model", name.replace("_", "-"), MODELS)
    return importlib.import_module(f"hetinc.models.{name.replace('-', '_')}")


def __getattr__(name: str) -> ModuleType:
    """Import a model on first use, which is how `hetinc.bpp` and the others are loaded."""
    if name.replace("_", "-") not in MODELS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return model_named(name)
