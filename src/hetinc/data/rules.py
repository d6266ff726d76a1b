"""The papers' sample rules, as steps from a panel to a panel. Each shows in its selection table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hetinc.data.ages import age_from_birth_year
from hetinc.data.panel import Panel
from hetinc.data.spacing import growth_spans, span_by_row
from hetinc.data.storage import step
from hetinc.errors import InputError

__all__ = [
    "age_range",
    "consistent_age",
    "hours_range",
    "income_outliers",
    "minimum_wage",
    "pareto_top_code",
    "seen_often",
    "single_earner",
]

# The United States' federal minimum at the end of each year.
_FEDERAL = {1980: 3.10, **dict.fromkeys(range(1981, 1990), 3.35), 1990: 3.80, 1991: 4.25, 1992: 4.25}


@step
def age_range(panel: Panel, *, youngest: int = 25, oldest: int = 54) -> Panel:
    """HSV's ages, by default."""
    return panel.keep(f"{youngest} <= age <= {oldest}", f"Age outside {youngest}-{oldest}")


@step
def hours_range(panel: Panel, *, fewest: float = 520, most: float = 5096) -> Panel:
    """HSV's annual hours, by default."""
    return panel.keep(f"{fewest} <= hours <= {most}", f"Hours outside {fewest:g}-{most:g}")


@step
def minimum_wage(panel: Panel, *, share: float = 0.5, by_year: Mapping[int, float] | None = None) -> Panel:
    """Keep wages of at least `share` of the minimum, so take it before deflating.

    The default minimum is the United States' federal one, for 1980-92.
    """
    try:
        minimum = {int(year): float(value) for year, value in (by_year or _FEDERAL).items()}
    except (TypeError, ValueError):
        raise InputError("by_year must give a number for each year.") from None
    if lacking := sorted(set(panel.years.tolist()) - set(minimum)):
        raise InputError(f"There is no minimum wage for {', '.join(map(str, lacking))}: give by_year.")
    high_enough = panel["wage"] >= share * pd.Series(panel["year"]).map(minimum).to_numpy()
    return panel.keep(lambda _: high_enough, f"No wage, or under {share:g} of the minimum")


@step
def income_outliers(
    panel: Panel, *, lowest: float = 100, largest_fall: float = 0.8, largest_rise: float = 5.0
) -> Panel:
    """BPP's rule: drop households whose income ever falls 80%, rises 500%, or is under 100."""
    income = panel["income"]
    with np.errstate(all="ignore"):
        growth = income / panel.lag("income", span_by_row(panel, growth_spans(panel, "income"))) - 1
    outlier = (income < lowest) | (growth < -largest_fall) | (growth > largest_rise)
    return _without_households(panel, outlier, "Income outliers")


@step
def pareto_top_code(panel: Panel, *, column: str, code: float, tail: float = 0.1) -> Panel:
    """Replace values equal to `code` by the mean above it, for a Pareto fit to each year's top `tail`.

    The fit is maximum likelihood with the top-coded values censored.
    """
    if not 0 < tail < 1:
        raise InputError(f"tail is a share between 0 and 1, not {tail}.")
    values, year, weight = panel.evaluate(f"`{column}` * 1").copy(), panel["year"], panel.weight
    coded = panel.evaluate(f"`{column}` == {float(code)}") == 1
    values[coded] = code
    for when in np.unique(year[coded]):
        rows = (year == when) & (values > 0) & (values <= code)
        threshold = np.quantile(values[rows], 1 - tail)
        top = rows & (values > threshold)
        excess = weight[top] @ np.log(values[top] / threshold)
        index = weight[top & ~coded].sum() / excess if excess > 0 else 0.0
        if index <= 1:
            raise InputError(f"In {when} the top of {column} gives no Pareto tail with a mean. Widen `tail`.")
        values[coded & (year == when)] = code * index / (index - 1)
    note = f"Values of {column} top-coded at {code:.10g}, now at the mean of a Pareto tail: {coded.sum():,}."
    return panel.assign(**{column: lambda _: values}).changed(notes=[note])


@step
def consistent_age(panel: Panel, *, tolerance: float = 2) -> Panel:
    """Make age rise with the year, from each household's median year of birth.

    Households with no age, or with one further than `tolerance` years from that, are dropped.
    """
    age = age_from_birth_year(panel["year"], panel["age"], panel.household)
    wrong = np.isnan(age) | (np.abs(age - panel["age"]) > tolerance)
    note = f"Ages changed to fit the household's median year of birth: {np.sum(age != panel['age']):,}."
    return _without_households(panel.changed({"age": age}, notes=[note]), wrong, "Inconsistent age")


@step
def single_earner(panel: Panel, *, spouse: str, share: float = 0.5) -> Panel:
    """Kaplan's rule: drop rows in which the column `spouse` is at least `share` of the head's earnings."""
    return panel.keep(f"missing(`{spouse}`) or `{spouse}` < {share} * earnings", "A second earner")


@step
def seen_often(panel: Panel, *, times: int = 5, oldest: int = 55) -> Panel:
    """Guvenen and Smith's rule: keep households that have this many rows by the age of `oldest`."""
    rows = np.bincount(panel.household, panel["age"] <= oldest)[panel.household]
    return _without_households(panel, rows < times, f"Seen fewer than {times} times by age {oldest}")


def _without_households(panel: Panel, wrong: np.ndarray, name: str) -> Panel:
    household = panel.household
    return panel.keep(lambda _: ~np.isin(household, household[wrong]), name)
