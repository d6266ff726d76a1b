"""The variance of log earnings and the correlations between variables, in the data and in the model.

A fit does not match these directly, but each is a function of three moments that it does match: two variances
and their covariance. `postestimation.py` adds them to a result as the figure "earnings and correlations".

The letters w, h, c and y stand for log wage, hours, consumption and earnings. A cell is one age bracket in
one year.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from hetinc.estimation.moments.cells import Moments
from hetinc.results.curves import curve

ThreeMoments = Float[np.ndarray, "points 3"]  # var(x), var(z) and cov(x, z) at each point of a line


class _Statistic(NamedTuple):
    """A function of three moments at each point, and its gradient with respect to them."""

    values: Float[np.ndarray, " points"]
    gradients: ThreeMoments


def _variance_of_sum(moments: ThreeMoments) -> _Statistic:
    """var(x + z) = var(x) + var(z) + 2 cov(x, z). Log earnings are the sum of log wage and log hours."""
    gradients = np.broadcast_to([1.0, 1.0, 2.0], moments.shape)
    return _Statistic(np.sum(moments * gradients, axis=1), gradients)


def _correlation(moments: ThreeMoments) -> _Statistic:
    """corr(x, z) = cov(x, z) / sqrt(var(x) var(z))."""
    var_x, var_z, covariance = moments.T
    scale = (var_x * var_z) ** -0.5
    correlation = covariance * scale
    return _Statistic(correlation, np.c_[-correlation / (2 * var_x), -correlation / (2 * var_z), scale])


# Each plot's title, with its formula and the three moments that the formula takes.
_PLOTS: dict[str, tuple[Callable[[ThreeMoments], _Statistic], list[str]]] = {
    "var(y)": (_variance_of_sum, ["var(w)", "var(h)", "cov(w, h)"]),
    "corr(w, h)": (_correlation, ["var(w)", "var(h)", "cov(w, h)"]),
    "corr(c, w)": (_correlation, ["var(c)", "var(w)", "cov(c, w)"]),
    "corr(c, h)": (_correlation, ["var(c)", "var(h)", "cov(c, h)"]),
}


def implied_curves(moments: Moments, fitted: np.ndarray) -> pd.DataFrame:
    """Compare data and model in the variance of log earnings and in three correlations, by year and by age.

    For the lines by year, each moment is first averaged over age brackets, and for those by age it is
    averaged over years. Only the cells that have all three of a statistic's moments count.

    Args:
        moments: the data moments, whose covariance gives the data's delta-method standard errors.
        fitted: the model's value of each of those moments.

    Returns:
        The lines of one figure. It is empty if no cell has the moments for any of the statistics.
    """
    data = np.nan_to_num(moments.values)
    covariance = np.nan_to_num(moments.covariance)
    labels = moments.labels.reset_index(drop=True)[moments.used]
    # A row for each cell and a column for each kind of moment, holding that moment's position in `data`.
    positions = labels.reset_index().pivot(index=["year", "age"], columns="moment", values="index")

    lines = []
    for title, (formula, moment_names) in _PLOTS.items():
        complete_cells = positions.reindex(columns=moment_names).dropna().astype(int)
        if complete_cells.empty:
            continue
        for axis in ("year", "age"):
            points, averaging = _averaging_weights(complete_cells, axis, len(data))
            in_data = formula(averaging @ data)
            in_model = formula(averaging @ fitted)
            jacobian = np.einsum("pk,pkm->pm", in_data.gradients, averaging)
            std_errors = np.sqrt(np.sum(jacobian @ covariance * jacobian, axis=1))
            lines.append(curve(title, "data", axis, points, in_data.values, std_errors))
            lines.append(curve(title, "model", axis, points, in_model.values))
    return pd.concat(lines, ignore_index=True) if lines else pd.DataFrame()


def _averaging_weights(
    positions: pd.DataFrame, axis: str, moment_count: int
) -> tuple[np.ndarray, Float[np.ndarray, "points 3 moments"]]:
    """The years or ages on `axis`, and the weights that average each kind of moment over the cells at each.

    `positions` has a row for each cell, which says where its three moments are in the vector of all moments.
    """
    points = []
    weights = []
    for point, cells in positions.groupby(axis):
        points.append(point)
        weights.append([np.bincount(cells[name], minlength=moment_count) / len(cells) for name in cells])
    return np.array(points), np.array(weights)
