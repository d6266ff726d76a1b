"""The published models. Each folder offers the same verbs: see docs/architecture.md."""

import importlib
from types import ModuleType

from hetinc.errors import require_known

MODELS = ("bpp", "hsv", "guvenen-smith", "kaplan", "income-process", "abb", "gkos")


def model_named(name: str) -> ModuleType:
    require_known("model", name.replace("_", "-"), MODELS)
    return importlib.import_module(f"hetinc.models.{name.replace('-', '_')}")


def __getattr__(name: str) -> ModuleType:
    """`hetinc.bpp` and its like load their folders from here, on first use."""
    if name.replace("_", "-") not in MODELS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return model_named(name)
