"""Curves: the one tidy shape in which results hold everything that can be drawn."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from hetinc.estimation.moments import Moments

AXES = ("year", "age", "experience")


def curve(
    panel: str, series: str, axis: str, at: ArrayLike, value: ArrayLike, std_error: ArrayLike = np.nan
) -> pd.DataFrame:
    """One line, called `series`, in the plot called `panel`. Concatenate curves to make a figure."""
    numbers = {"at": at, "value": value, "std_error": std_error}
    columns = np.broadcast_arrays(*(np.atleast_1d(np.asarray(x, dtype=float)) for x in numbers.values()))
    return pd.DataFrame(
        {"panel": panel, "series": series, "axis": axis, **dict(zip(numbers, columns, strict=True))}
    )


def fit_curves(moments: Moments, fitted: np.ndarray) -> pd.DataFrame:
    """Data and model for each kind of moment along each axis, averaged over the other labels."""
    labels = moments.labels.reset_index(drop=True)[moments.used]
    pieces = []
    for kind, rows in labels.groupby("moment", sort=False):
        axes: dict[str, Any] = {
            axis: rows[axis] for axis in AXES if axis in rows and rows[axis].notna().all()
        }
        axes = {axis: at for axis, at in axes.items() if at.nunique() > 1} or axes
        for axis, at in (axes or {"moment": np.arange(1, len(rows) + 1)}).items():
            points, group = np.unique(np.asarray(at, dtype=float), return_inverse=True)
            mean = (group == np.arange(len(points))[:, None]) / np.bincount(group)[:, None]
            errors = np.sqrt(np.sum(mean @ moments.covariance[np.ix_(rows.index, rows.index)] * mean, axis=1))
            pieces.append(curve(str(kind), "data", axis, points, mean @ moments.values[rows.index], errors))
            pieces.append(curve(str(kind), "model", axis, points, mean @ fitted[rows.index]))
    return pd.concat(pieces, ignore_index=True)


def yearly_curves(estimates: Mapping[str, float], std_errors: Mapping[str, float]) -> pd.DataFrame | None:
    """The parameters named like `v[1985]` or `v[1979-1981]`, against the year."""
    pieces = []
    for name, value in estimates.items():
        if match := re.fullmatch(r"(\w+)\[(\d+)(?:-(\d+))?\]", name):
            years = np.arange(int(match[2]), int(match[3] or match[2]) + 1)
            pieces.append(curve(match[1], "estimate", "year", years, value, std_errors[name]))
    return pd.concat(pieces, ignore_index=True) if pieces else None
