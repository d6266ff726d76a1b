"""The variance of earnings and the correlations, which follow from the moments that a fit matches."""

import numpy as np
import pandas as pd

from hetinc.estimation.moments.cells import Moments
from hetinc.results.curves import curve

_PAIRS = {"var(y)": ("w", "h"), "corr(w, h)": ("w", "h"), "corr(c, w)": ("c", "w"), "corr(c, h)": ("c", "h")}


def implied_curves(moments: Moments, fitted: np.ndarray) -> pd.DataFrame:
    """Data, with delta-method errors, against model, by year and by age. Each is a mean over the other."""
    labels, data, pieces = (
        moments.labels.reset_index(drop=True)[moments.used],
        np.nan_to_num(moments.values),
        [],
    )
    covariance = np.nan_to_num(moments.covariance)
    positions = labels.reset_index().pivot(index=["year", "age"], columns="moment", values="index")
    for title, (x, y) in _PAIRS.items():
        kinds = [f"var({x})", f"var({y})", f"cov({x}, {y})"]
        cells = positions.reindex(columns=kinds).dropna().astype(int)
        for axis in ("year", "age") if len(cells) else ():
            at, groups = zip(*cells.groupby(axis), strict=True)
            # Points, the three kinds, and moments: each row takes one mean.
            means = np.array(
                [[np.bincount(g[k], minlength=len(data)) / len(g) for k in kinds] for g in groups]
            )
            formula = _earnings if title == "var(y)" else _correlation
            values, gradients = formula(means @ data)
            loadings = np.einsum("pk,pkm->pm", gradients, means)
            errors = np.sqrt(np.sum(loadings @ covariance * loadings, axis=1))
            pieces.append(curve(title, "data", axis, np.array(at), values, errors))
            pieces.append(curve(title, "model", axis, np.array(at), formula(means @ fitted)[0]))
    return pd.concat(pieces, ignore_index=True) if pieces else pd.DataFrame()


def _earnings(three: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    gradient = np.broadcast_to([1.0, 1.0, 2.0], three.shape)
    return np.sum(three * gradient, axis=1), gradient


def _correlation(three: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first, second, covariance = three.T
    scale = (first * second) ** -0.5
    value = covariance * scale
    return value, np.c_[-value / (2 * first), -value / (2 * second), scale]
