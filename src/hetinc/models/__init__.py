"""The published models. Each folder offers the same verbs: see docs/architecture.md."""

import importlib
from types import ModuleType

from hetinc.errors import require_known

MODELS = ("bpp", "hsv", "guvenen-smith", "kaplan", "income-process")


def model_named(name: str) -> ModuleType:
    require_known("model", name.replace("_", "-"), MODELS)
    return importlib.import_module(f"hetinc.models.{name.replace('-', '_')}")
