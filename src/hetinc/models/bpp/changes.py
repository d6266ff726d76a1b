"""Growth over a set number of years, for the estimators that need only a few covariances."""

import numpy as np
from jaxtyping import Float

from hetinc.data.panel import Panel
from hetinc.data.spacing import given_span


def calendar_of(panel: Panel) -> np.ndarray:
    return np.arange(panel.years[0], panel.years[-1] + 1)


def changes(panel: Panel, role: str, span: int) -> Float[np.ndarray, "households years"]:
    """The change in a residual log over the `span` years up to each calendar year; NaN where unknown."""
    if f"dlog_{role}" not in panel:
        levels = panel.wide(f"log_{role}", calendar_of(panel))
        return levels - shifted(levels, span)
    growth, step = panel.wide(f"dlog_{role}", calendar_of(panel)), given_span(panel, f"dlog_{role}")
    if span % step:
        return np.full_like(growth, np.nan)
    return sum((shifted(growth, back) for back in range(step, span, step)), start=growth)


def yearly_weights(panel: Panel) -> Float[np.ndarray, "households years"]:
    return np.nan_to_num(panel.wide(panel.weight, calendar_of(panel)))


def shifted(values: np.ndarray, years: int) -> np.ndarray:
    """Each column holds the values of `years` earlier, or later if that is negative."""
    padded = np.pad(values, ((0, 0), (abs(years), abs(years))), constant_values=np.nan)
    return padded[:, abs(years) - years :][:, : values.shape[1]]
