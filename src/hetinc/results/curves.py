"""Curves: the one tidy shape in which results hold everything that can be drawn."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike


def curve(
    panel: str,
    series: str,
    axis: str,
    at: ArrayLike,
    value: ArrayLike,
    std_error: ArrayLike = np.nan,
    count: ArrayLike | None = None,
) -> pd.DataFrame:
    """One line, called `series`, in the plot called `panel`. Concatenate curves to make a figure.

    A line through cells of the data needs the `count` of households behind each point: for a quantile, those
    beyond it. A result leaves out the points that have too few.
    """
    numbers = {"at": at, "value": value, "std_error": std_error}
    if count is not None:
        numbers["count"] = count
    columns = np.broadcast_arrays(*(np.atleast_1d(np.asarray(x, dtype=float)) for x in numbers.values()))
    return pd.DataFrame(
        {"panel": panel, "series": series, "axis": axis, **dict(zip(numbers, columns, strict=True))}
    )


def yearly_curves(estimates: Mapping[str, float], std_errors: Mapping[str, float]) -> pd.DataFrame | None:
    """The parameters named like `v[1985]` or `v[1979-1981]`, against the year."""
    pieces = []
    for name, value in estimates.items():
        if match := re.fullmatch(r"(\w+)\[(\d+)(?:-(\d+))?\]", name):
            years = np.arange(int(match[2]), int(match[3] or match[2]) + 1)
            pieces.append(curve(match[1], "estimate", "year", years, value, std_errors[name]))
    return pd.concat(pieces, ignore_index=True) if pieces else None
