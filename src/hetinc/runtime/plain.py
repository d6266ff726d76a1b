"""Converting values to the types that JSON has, for saved results and checkpoints."""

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
    """The fields of a dict or a dataclass, such as a model's `Parameters`, as a new dict by name."""
    if isinstance(parameters, Mapping):
        return dict(parameters)
    return {field.name: getattr(parameters, field.name) for field in dataclasses.fields(parameters)}


def plain(value: Any) -> Any:
    """Convert a value, and all that it contains, to dicts, lists, strings, numbers and None.

    Arrays and tuples become lists, dataclasses become dicts, and paths become strings. JSON has no NaN or
    infinity, so NaN becomes None, and an infinity becomes `"inf"` or `"-inf"`. Any other object, such as a
    function, leaves only its name in angle brackets.

    Example:
        >>> plain({"bounds": np.array([0.0, np.inf]), "error": np.nan, "rule": len})
        {'bounds': [0.0, 'inf'], 'error': None, 'rule': '<len>'}
    """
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
    if isinstance(value, Path):
        return str(value)
    name = getattr(value, "__name__", type(value).__name__)
    return f"<{name}>"
