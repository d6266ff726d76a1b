"""How a panel came about, in a form that is the same in every run: its first rows, and its steps."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd


class Origin:
    """The rows before any step."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame

    @functools.cached_property
    def hash(self) -> str:
        digest = hashlib.sha256()
        for name in sorted(self.frame.columns):
            column = self.frame[name]
            digest.update(name.encode())
            if not pd.api.types.is_numeric_dtype(column):
                values = pd.util.hash_array(column.astype(str).to_numpy(object))
            elif not np.isfinite(values := column.to_numpy(float)).all():
                values = np.nan_to_num(values, nan=np.inf)
            digest.update(np.ascontiguousarray(values).data)
        return digest.hexdigest()


def described(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
    def brief(value: Any) -> str:
        if hasattr(value, "provenance"):
            return f"<{value._origin.hash[:12]} after {value.provenance()['steps']}>"
        if isinstance(value, pd.Series):
            return repr(value.to_dict())
        if isinstance(value, functools.partial):
            return described(value.func, value.args, value.keywords)
        # Never a function's repr: its address differs in each run, and a checkpoint would be refused.
        return f"<{_name_of(value)}>" if callable(value) else repr(value)

    listed = [*map(brief, args), *(f"{name}={brief(value)}" for name, value in kwargs.items())]
    return f"{_name_of(function)}({', '.join(listed)})"


def _name_of(function: Callable[..., Any]) -> str:
    return getattr(function, "__name__", type(function).__name__)
