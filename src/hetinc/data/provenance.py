"""The record of how a panel came about: its original rows, and the steps that were taken on them.

A step is a function from one panel to another, such as a selection of rows or deflating. The bootstrap
repeats the steps on resamples of the rows. A result keeps a hash of the rows and a description of each step,
and so does a checkpoint, the file from which an interrupted run resumes. Both the hash and the descriptions
must be the same in every run, or a checkpoint would be refused.
"""

import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Origin:
    """A panel's validated rows before any step. All the panels that derive from them share one `Origin`."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame

    @functools.cached_property
    def hash(self) -> str:
        """The SHA-256 hash of the columns' names and values, whatever the order of the columns."""
        digest = hashlib.sha256()
        for name in sorted(self.frame.columns):
            digest.update(name.encode())
            digest.update(np.ascontiguousarray(_hashable_values(self.frame[name])).data)
        return digest.hexdigest()


class RecordedStep(NamedTuple):
    """One step that was taken, as the call `function(panel, *args, **kwargs)`."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @property
    def arguments(self) -> list[Any]:
        """The values of all the arguments after the panel, whether given by position or by name."""
        return [*self.args, *self.kwargs.values()]

    def as_text(self) -> str:
        """Write the step as a call, such as `keep('age >= 25')`."""
        return _call_as_text(self.function, self.args, self.kwargs)


def _hashable_values(column: pd.Series) -> np.ndarray:
    """Give numbers whose bytes depend only on the column's contents."""
    if not pd.api.types.is_numeric_dtype(column):
        return pd.util.hash_array(column.astype(str).to_numpy(object))
    values = column.to_numpy(float)
    if np.isfinite(values).all():
        return values
    return np.nan_to_num(values, nan=np.inf)  # NaN has many bit patterns, and infinity has one


def _call_as_text(function: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]) -> str:
    arguments = [_argument_as_text(value) for value in args]
    arguments += [f"{name}={_argument_as_text(value)}" for name, value in kwargs.items()]
    return f"{_name_of(function)}({', '.join(arguments)})"


def _argument_as_text(value: Any) -> str:
    """Write one argument of a step in a form that is the same in every run."""
    if hasattr(value, "provenance"):  # another panel, such as the survey of an imputation
        return f"<{value._origin.hash[:12]} after {value.provenance()['steps']}>"
    if isinstance(value, pd.Series):  # its repr would leave out the middle of a long one
        return repr(value.to_dict())
    if isinstance(value, functools.partial):
        return _call_as_text(value.func, value.args, value.keywords)
    if callable(value):  # its repr has an address, which differs in each run
        return f"<{_name_of(value)}>"
    return repr(value)


def _name_of(function: Callable[..., Any]) -> str:
    return getattr(function, "__name__", type(function).__name__)
