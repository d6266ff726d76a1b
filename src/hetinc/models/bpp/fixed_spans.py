"""Growth over a fixed number of years, as matrices of households by calendar years.

The estimators in `commault` and `crawley_kuchler` use these. BPP's own estimator takes growth between
successive waves instead, whatever their spacing; that is in `data`.
"""

import numpy as np
from jaxtyping import Float

from hetinc.data.panel import Panel
from hetinc.data.spacing import given_span


def calendar_of(panel: Panel) -> np.ndarray:
    """Return every year from the panel's first to its last, including any in which there was no survey."""
    return np.arange(panel.years[0], panel.years[-1] + 1)


def growth_over(panel: Panel, role: str, span: int) -> Float[np.ndarray, "households years"]:
    """Return x[t] - x[t - span] for each household and calendar year t, or NaN where it is unknown.

    If the panel holds growth rates in place of levels, successive ones are added up. That is possible only
    if `span` is a multiple of the years that each covers; otherwise the whole result is NaN.

    Args:
        panel: a panel from `data.prepare`.
        role: `"income"` or `"consumption"`, whose residual log is x.
        span: the length of the difference, in years.
    """
    calendar = calendar_of(panel)
    if f"dlog_{role}" not in panel:
        levels = panel.wide(f"log_{role}", calendar)
        return levels - lag(levels, span)

    growth = panel.wide(f"dlog_{role}", calendar)
    step = given_span(panel, f"dlog_{role}")
    if span % step:
        return np.full_like(growth, np.nan)
    total = growth
    for years_back in range(step, span, step):
        total = total + lag(growth, years_back)
    return total


def yearly_weights(panel: Panel) -> Float[np.ndarray, "households years"]:
    """Return each household's survey weight in each calendar year, or zero where it has no row."""
    return np.nan_to_num(panel.wide(panel.weight, calendar_of(panel)))


def lag(values: Float[np.ndarray, "households years"], years: int) -> Float[np.ndarray, "households years"]:
    """Return the matrix whose column t is column t - `years` of `values`, or NaN if there is none.

    A negative `years` gives a lead.
    """
    margin = abs(years)
    padded = np.pad(values, ((0, 0), (margin, margin)), constant_values=np.nan)
    start = margin - years
    return padded[:, start : start + values.shape[1]]
