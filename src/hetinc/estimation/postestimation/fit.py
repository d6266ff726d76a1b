"""The data's moments beside the model's, as a table and as curves."""

from typing import Any

import numpy as np
import pandas as pd

from hetinc.estimation.moments.cells import Moments
from hetinc.results.curves import curve

AXES = ("year", "age", "experience")


def moment_table(moments: Moments, fitted: np.ndarray) -> pd.DataFrame:
    counts = {} if moments.counts is None else {"count": moments.counts}
    table = moments.labels.assign(data=moments.values, std_error=moments.std_errors, model=fitted, **counts)
    return table[moments.used].reset_index(drop=True)


def fit_curves(moments: Moments, fitted: np.ndarray) -> pd.DataFrame:
    """Data and model for each kind of moment along each axis, averaged over the other labels."""
    labels = moments.labels.reset_index(drop=True)[moments.used]
    pieces = []
    for kind, rows in labels.groupby("moment", sort=False):
        axes: dict[str, Any] = {
            axis: rows[axis] for axis in AXES if axis in rows and rows[axis].notna().all()
        }
        axes = {axis: at for axis, at in axes.items() if at.nunique() > 1} or axes
        axes = axes or {"its moments, in the order of their table": np.arange(1, len(rows) + 1)}
        for axis, at in axes.items():
            points, group = np.unique(np.asarray(at, dtype=float), return_inverse=True)
            mean = (group == np.arange(len(points))[:, None]) / np.bincount(group)[:, None]
            errors = np.sqrt(np.sum(mean @ moments.covariance[np.ix_(rows.index, rows.index)] * mean, axis=1))
            pieces.append(curve(str(kind), "data", axis, points, mean @ moments.values[rows.index], errors))
            pieces.append(curve(str(kind), "model", axis, points, mean @ fitted[rows.index]))
    if not pieces:  # `min_cell` may have withheld every moment
        return curve("", "", "", np.zeros(0), np.zeros(0))
    return pd.concat(pieces, ignore_index=True)
