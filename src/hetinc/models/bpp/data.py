"""From a panel to the data moments: the covariances of income and consumption growth.

This follows Appendix D of Blundell, Pistaferri and Preston (2008). `model` gives the same covariances as a
function of the parameters, and `data_moments` packs these into a table that can be saved. Throughout, dy and
dc are the growth of residual log income and consumption, and growth is dated by the year in which it ends.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hetinc.data.panel import Panel
from hetinc.data.spacing import given_span, growth_spans, span_by_row
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import MIN_COUNT, Moments, clustered_means, require_few_moments
from hetinc.messages import Message

Intervals = list[tuple[int, int]]  # the `(from, to)` years of each growth rate, in order of time

_LONGEST_NAMED_LEAD = 2  # covariances of growth rates further apart, in years, share one label
_EARNINGS_FOR_INCOME = Message(
    "bpp-earnings-for-income", "There is no income column, so earnings stand for income."
)


@dataclass(frozen=True)
class GrowthMoments:
    """The covariances of a sample's growth rates, with the years that each growth rate covers.

    Attributes:
        income, consumption: the `(from, to)` years of each growth rate.
        moments: the upper triangle, row by row, of the covariance matrix of those growth rates, with income
            before consumption.
    """

    income: Intervals
    consumption: Intervals
    moments: Moments

    @property
    def last_year(self) -> int:
        """The year in which the latest growth rate of either variable ends."""
        return max(end for _, end in self.income + self.consumption)


def prepare(panel: Panel, first_stage: str | None) -> Panel:
    """Take logs of income and consumption, and remove their predictable part by a first-stage regression.

    Earnings stand in for income if the panel has none. A variable that is given as growth stays as growth.

    Args:
        panel: the user's panel.
        first_stage: the regressors, as the right side of a formula. None removes year effects and a quartic
            in age from levels, and nothing from growth.

    Returns:
        The panel with the residuals in `log_income` and `log_consumption`, or in their `dlog_` columns.
    """
    panel.require(["id"], "BPP")
    if "dlog_income" not in panel and "income" not in panel and "earnings" in panel:
        panel = panel.with_logs("earnings").assign(log_income="log_earnings")
        panel = panel.changed(notes=[_EARNINGS_FOR_INCOME])
    names = [f"dlog_{role}" if f"dlog_{role}" in panel else role for role in ("income", "consumption")]
    panel.require(names, "BPP")
    return panel.residual_logs(names, first_stage)


def measure(panel: Panel, *, annual_only: bool = False) -> GrowthMoments:
    """Measure every variance and covariance of income and consumption growth.

    Each is uncentred: the mean of a product of two growth rates, over the households that have both. The
    sampling covariance of these means is clustered by household.

    Args:
        panel: a panel from `prepare`.
        annual_only: leave out growth that spans more than a year, as the published specification does.
    """
    income, dy = growth_rates(panel, "income", annual_only)
    consumption, dc = growth_rates(panel, "consumption", annual_only)
    end_years = np.array([end for _, end in income + consumption])
    require_few_moments(len(end_years) * (len(end_years) + 1) // 2)
    growth = np.hstack([dy, dc])
    first, second = np.triu_indices(len(end_years))
    moment_number = np.arange(len(first))

    # A product of two years' growth rates gets the geometric mean of those years' survey weights.
    years = np.unique(end_years)
    sqrt_weight = np.sqrt(panel.wide("weight", years)) if "weight" in panel else None
    weight_column = np.searchsorted(years, end_years)

    def terms(households: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The moments' numbers, and these households' products and weights for each moment."""
        values = growth[households]
        products = values[:, first] * values[:, second]
        if sqrt_weight is None:
            return moment_number, products, np.ones(1)
        roots = sqrt_weight[households][:, weight_column]
        return moment_number, products, roots[:, first] * roots[:, second]

    variable = np.repeat(["dy", "dc"], [len(income), len(consumption)])
    labels = moment_labels(variable, end_years, first, second)
    return GrowthMoments(income, consumption, clustered_means(labels, terms, np.arange(len(growth))))


def growth_rates(panel: Panel, role: str, annual_only: bool) -> tuple[Intervals, np.ndarray]:
    """Compute one variable's growth between waves, in the years when `MIN_COUNT` households or more have it.

    Growth that ends in a year has one span for all households, that of the survey's own spacing. So a
    household that skips a wave has no growth across it.

    Args:
        panel: a panel from `prepare`.
        role: `"income"` or `"consumption"`.
        annual_only: leave out growth that spans more than a year.

    Returns:
        The `(from, to)` years of each growth rate, and a matrix of households by growth rates, with NaN
        where a household lacks one.

    Raises:
        InputError: if no year has enough households.
    """
    if f"dlog_{role}" in panel:
        span_in_year = dict.fromkeys(panel.years.tolist(), given_span(panel, f"dlog_{role}"))
        values = panel[f"dlog_{role}"]
    else:
        span_in_year = growth_spans(panel, f"log_{role}")
        values = panel.growth(f"log_{role}", span_by_row(panel, span_in_year))
    years = np.array([year for year, span in span_in_year.items() if span == 1 or not annual_only], dtype=int)
    growth = panel.wide(values, years)
    enough = np.isfinite(growth).sum(axis=0) >= MIN_COUNT
    if not enough.any():
        kind = "annual growth" if annual_only else "growth"
        raise InputError(
            f"In no year do {MIN_COUNT} households have {kind} in {role}: they must be seen twice."
        )
    intervals = [(year - span_in_year[year], year) for year in years[enough].tolist()]
    return intervals, growth[:, enough]


def moment_labels(
    variable: np.ndarray, year: np.ndarray, first: np.ndarray, second: np.ndarray
) -> pd.DataFrame:
    """Label each covariance, as in `cov(dc[t], dy[t+1])`.

    Args:
        variable: `"dy"` or `"dc"` for each growth rate, with income first.
        year: the year in which each growth rate ends.
        first, second: for each moment, the positions of its two growth rates, with `first <= second`.

    Returns:
        A row for each moment, with its name (`moment`), the `year` t, and the `lead` of the other growth
        rate in years. In a covariance of consumption with income, t is consumption's year.
    """
    is_cross_covariance = variable[first] != variable[second]
    base = np.where(is_cross_covariance, second, first)
    other = np.where(is_cross_covariance, first, second)
    lead = year[other] - year[base]
    names = list(map(_moment_name, variable[base].tolist(), variable[other].tolist(), lead.tolist()))
    return pd.DataFrame({"moment": names, "year": year[base], "lead": lead})


def _moment_name(base: str, other: str, lead: int) -> str:
    """Name the covariance of the variable `base` in year t with `other` in year t + `lead`."""
    if abs(lead) > _LONGEST_NAMED_LEAD:
        return f"cov({base}, {other}), longer lags"
    if lead != 0:
        return f"cov({base}[t], {other}[t{lead:+}])"
    if base == other:
        return f"var({base}[t])"
    return f"cov({base}[t], {other}[t])"
