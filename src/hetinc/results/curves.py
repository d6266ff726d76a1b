"""Curves: the one tidy shape in which results hold everything that can be drawn.

A figure is a DataFrame with a row for each point. `report` draws one without knowing where it came from.
"""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

_YEARLY_NAME = re.compile(r"(?P<field>\w+)\[(?P<first>\d+)(?:-(?P<last>\d+))?\]")  # v[1985] or v[1979-1981]


def curve(
    panel: str,
    series: str,
    axis: str,
    at: ArrayLike,
    value: ArrayLike,
    std_error: ArrayLike = np.nan,
    count: ArrayLike | None = None,
) -> pd.DataFrame:
    """Describe one line of a figure. Concatenate several to make the figure.

    Args:
        panel: the title of the plot, within the figure, in which the line is drawn.
        series: the line's name in the legend, such as `"data"` or `"model"`.
        axis: the label of the horizontal axis.
        at, value: the points' horizontal and vertical positions.
        std_error: the standard error of each value, or NaN for none.
        count: the households behind each point; for a quantile, those beyond it. A line through cells of the
            data must have it, so that a result can leave out the points that have too few.

    Returns:
        A row for each point, and a column for each argument. The numbers are broadcast against each other.
    """
    numbers = {"at": at, "value": value, "std_error": std_error}
    if count is not None:
        numbers["count"] = count
    vectors = [np.atleast_1d(np.asarray(column, dtype=float)) for column in numbers.values()]
    columns = dict(zip(numbers, np.broadcast_arrays(*vectors), strict=True))
    return pd.DataFrame({"panel": panel, "series": series, "axis": axis, **columns})


def yearly_curves(estimates: Mapping[str, float], std_errors: Mapping[str, float]) -> pd.DataFrame | None:
    """Draw up the estimates that vary by year, which have names like `v[1985]` or `v[1979-1981]`.

    Returns:
        Curves against the year, with a panel for each field such as `v`. None if no name has a year.
    """
    pieces = []
    for name, value in estimates.items():
        match = _YEARLY_NAME.fullmatch(name)
        if match:
            first = int(match["first"])
            last = int(match["last"] or first)
            years = np.arange(first, last + 1)
            pieces.append(curve(match["field"], "estimate", "year", years, value, std_errors[name]))
    return pd.concat(pieces, ignore_index=True) if pieces else None
