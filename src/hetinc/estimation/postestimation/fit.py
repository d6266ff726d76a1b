"""The data's moments beside the model's: the table `Result.moments`, and the curves of the figure `fit`.

A moment's kind is its label `moment`, such as `var(w)`. It is used unless its value in the data is NaN.
Curves are a DataFrame with a row for each point of a figure, in which a panel is one plot and a series is one
line.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float

from hetinc.estimation.moments.cells import Moments
from hetinc.results.curves import curve

AXES = ("year", "age", "experience")  # the labels along which moments are drawn


def moment_table(moments: Moments, fitted: Float[np.ndarray, " moments"]) -> pd.DataFrame:
    """Tabulate the data's `moments` beside the model's `fitted` values, with a row for each that is used.

    Returns:
        The moments' labels, and the columns `data`, `std_error`, `model` and, if counts are known, `count`.
    """
    table = moments.labels.assign(data=moments.values, std_error=moments.std_errors, model=fitted)
    if moments.counts is not None:
        table = table.assign(count=moments.counts)
    return table[moments.used].reset_index(drop=True)


def fit_curves(moments: Moments, fitted: Float[np.ndarray, " moments"]) -> pd.DataFrame:
    """Draw up the data's `moments` and the model's `fitted` values, for each kind of moment along each axis.

    A point is the unweighted mean of the moments of that kind at that year, age or experience. The data's
    points have standard errors, which allow for the covariance of the moments that they average.

    Returns:
        Curves, with a panel for each kind of moment and the series `data` and `model`.
    """
    labels = moments.labels.reset_index(drop=True)[moments.used]
    pieces = []
    for kind, rows in labels.groupby("moment", sort=False):
        covariance = moments.covariance[np.ix_(rows.index, rows.index)]
        for axis, positions in _axes(rows).items():
            points, point_of_moment = np.unique(positions, return_inverse=True)
            belongs = point_of_moment == np.arange(len(points))[:, None]
            averaging = belongs / np.bincount(point_of_moment)[:, None]  # from the moments to the points
            errors = np.sqrt(np.sum(averaging @ covariance * averaging, axis=1))
            data = averaging @ moments.values[rows.index]
            model = averaging @ fitted[rows.index]
            pieces.append(curve(str(kind), "data", axis, points, data, errors))
            pieces.append(curve(str(kind), "model", axis, points, model))
    if not pieces:  # disclosure control may have withheld every moment
        return curve("", "", "", np.zeros(0), np.zeros(0))
    return pd.concat(pieces, ignore_index=True)


def _axes(labels: pd.DataFrame) -> dict[str, Float[np.ndarray, " rows"]]:
    """The axes along which to draw moments of one kind, each with every moment's position on it.

    Those are the `AXES` that vary among these labels. If none varies, they are the ones that are present, and
    if none is present, the moments are simply numbered.
    """
    present = [axis for axis in AXES if axis in labels and labels[axis].notna().all()]
    if not present:
        return {"its moments, in the order of their table": np.arange(1.0, len(labels) + 1)}
    varying = [axis for axis in present if labels[axis].nunique() > 1]
    return {axis: np.asarray(labels[axis], dtype=float) for axis in varying or present}
