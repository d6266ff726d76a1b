"""Values in JSON's own types."""

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree


def fields_of(parameters: PyTree) -> dict[str, Any]:
    """The fields of a model's parameters, which are a dict or an Equinox module."""
    if isinstance(parameters, Mapping):
        return dict(parameters)
    return {field.name: getattr(parameters, field.name) for field in dataclasses.fields(parameters)}


def plain(value: Any) -> Any:
    """`value` in JSON's types. NaN becomes null and infinities text; other objects leave their names."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array | pd.Series):
        return plain(value.tolist())
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if value is None or value is pd.NA:
        return None
    if isinstance(value, str | int | float):
        return value
    if hasattr(value, "__dataclass_fields__") and not isinstance(value, type):
        return plain(fields_of(value))
    return str(value) if isinstance(value, Path) else f"<{getattr(value, '__name__', type(value).__name__)}>"
