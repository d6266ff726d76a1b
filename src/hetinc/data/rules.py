"""The sample rules of the papers, as steps that take a panel and return a new one.

Call one as `hetinc.rules.age_range(panel, oldest=60)`, or write `{ rule = "age_range", oldest = 60 }` among
the steps of a specification. A rule that drops rows gets a line in `panel.selection`, and the bootstrap
repeats every rule on each resample.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hetinc.data.ages import age_from_birth_year
from hetinc.data.panel import Panel
from hetinc.data.spacing import growth_spans, span_by_row
from hetinc.data.storage import step
from hetinc.errors import InputError
from hetinc.messages import Count, Message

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

# The United States' federal minimum at the end of each year, in dollars an hour.
_FEDERAL_MINIMUM_WAGE = {
    1980: 3.10,
    **dict.fromkeys(range(1981, 1990), 3.35),
    1990: 3.80,
    1991: 4.25,
    1992: 4.25,
}


@step
def age_range(panel: Panel, *, youngest: int = 25, oldest: int = 54) -> Panel:
    """Keep the rows whose age is in a range. The default is that of Heathcote, Storesletten and Violante.

    Args:
        panel: a panel with `age`.
        youngest, oldest: the ends of the range, which are both kept.

    Returns:
        The panel with only those rows. A row with no age is dropped too.

    Example:
        >>> panel = hetinc.Panel(pd.DataFrame({"year": 1990, "age": [22, 40, 58]}))
        >>> hetinc.rules.age_range(panel, oldest=60)["age"]
        array([40., 58.])
    """
    return panel.keep(f"{youngest} <= age <= {oldest}", f"Age outside {youngest}-{oldest}")


@step
def hours_range(panel: Panel, *, fewest: float = 520, most: float = 5096) -> Panel:
    """Keep the rows whose annual hours of work are in a range.

    The default is that of Heathcote, Storesletten and Violante (2007): from full-time work for one quarter
    up to 14 hours on every day of the year.

    Args:
        panel: a panel with `hours`, or with `earnings` and `wage`.
        fewest, most: the ends of the range, which are both kept.

    Returns:
        The panel with only those rows. A row whose hours are empty is dropped too.
    """
    return panel.keep(f"{fewest} <= hours <= {most}", f"Hours outside {fewest:g}-{most:g}")


@step
def minimum_wage(panel: Panel, *, share: float = 0.5, by_year: Mapping[int, float] | None = None) -> Panel:
    """Keep the rows whose hourly wage is at least a share of that year's minimum wage.

    Heathcote, Storesletten and Violante (2007) and Kaplan (2012) drop wages under half the minimum. The
    minimum is nominal, so apply this rule before `Panel.deflate`.

    Args:
        panel: a panel with `wage`, or with `earnings` and `hours`.
        share: the share of the minimum below which a row is dropped.
        by_year: the minimum wage in each of the panel's years. The default is the United States' federal
            one, for 1980-92.

    Returns:
        The panel with only those rows. A row whose wage is empty is dropped too.

    Raises:
        InputError: if some year of the panel has no minimum wage.
    """
    try:
        minimum = {int(year): float(value) for year, value in (by_year or _FEDERAL_MINIMUM_WAGE).items()}
    except (TypeError, ValueError):
        raise InputError("by_year must give a number for each year.") from None
    if lacking := sorted(set(panel.years.tolist()) - set(minimum)):
        raise InputError(f"There is no minimum wage for {', '.join(map(str, lacking))}: give by_year.")
    minimum_by_row = pd.Series(panel["year"]).map(minimum).to_numpy()
    high_enough = panel["wage"] >= share * minimum_by_row
    return panel.keep(lambda _: high_enough, f"No wage, or under {share:g} of the minimum")


@step
def income_outliers(
    panel: Panel, *, lowest: float = 100, largest_fall: float = 0.8, largest_rise: float = 5.0
) -> Panel:
    """Drop every household whose income is ever very low, or ever changes by a very large share.

    The defaults are those of Blundell, Pistaferri and Preston (2008): an income under 100 dollars a year, a
    fall of over 80%, or a rise of over 500%. A change is measured from one of the survey's waves to the
    next, and not across a wave that the household missed.

    Args:
        panel: a panel with `income`.
        lowest: the lowest income that is allowed, in the units of the column.
        largest_fall: the largest fall that is allowed, as a share of the earlier income.
        largest_rise: the largest rise that is allowed, as a multiple of the earlier income.

    Returns:
        The panel without any row of those households.
    """
    income = panel["income"]
    span = span_by_row(panel, growth_spans(panel, "income"))  # the years since the survey's previous wave
    with np.errstate(all="ignore"):
        growth = income / panel.lag("income", span) - 1
    is_outlier = (income < lowest) | (growth < -largest_fall) | (growth > largest_rise)
    return _without_households(panel, is_outlier, "Income outliers")


@step
def pareto_top_code(panel: Panel, *, column: str, code: float, tail: float = 0.1) -> Panel:
    """Replace top-coded values by their expected value under a Pareto tail, which is fitted in each year.

    A top code is a cap that a survey reports in place of any higher value. The tail is the year's values x
    above a threshold t, which is their (unweighted) quantile `1 - tail`. Its index is estimated by maximum
    likelihood, with weights w and with the top-coded values treated as censored::

        alpha = (sum of w over the tail's values below the code) / (sum of w log(x / t) over the whole tail)
        E[x | x >= code] = code * alpha / (alpha - 1)

    Args:
        panel: any panel or cross-section. Apply this before deflating, which would move the code.
        column: the column of amounts that is top-coded.
        code: the value that stands for itself or more. Values above it are left alone, and are not fitted.
        tail: the share of each year's positive values, up to the code, to which the Pareto is fitted.

    Returns:
        The panel with those values replaced, and a note that counts them. No row is dropped.

    Raises:
        InputError: if some year's index is not above one, so that the tail has no finite mean.

    Example:
        A Pareto distribution with an index of 3 has a mean of 6 above 4:

        >>> true = 1 + np.random.default_rng(0).pareto(3, 200_000)
        >>> panel = hetinc.Panel(pd.DataFrame({"year": 1990, "income": np.minimum(true, 4)}))
        >>> print(hetinc.rules.pareto_top_code(panel, column="income", code=4)["income"].max().round())
        6.0
    """
    if not 0 < tail < 1:
        raise InputError(f"tail is a share between 0 and 1, not {tail}.")
    values = panel.evaluate(f"`{column}` * 1").copy()  # the product refuses a column of words
    year = panel["year"]
    weight = panel.weight
    is_coded = panel.evaluate(f"`{column}` == {float(code)}") == 1
    values[is_coded] = code  # single precision may have rounded it
    for wave in np.unique(year[is_coded]):
        in_wave = (year == wave) & (values > 0) & (values <= code)
        threshold = np.quantile(values[in_wave], 1 - tail)
        in_tail = in_wave & (values > threshold)
        log_excess = weight[in_tail] @ np.log(values[in_tail] / threshold)
        alpha = weight[in_tail & ~is_coded].sum() / log_excess if log_excess > 0 else 0.0
        if alpha <= 1:
            raise InputError(f"In {wave} the top of {column} gives no Pareto tail with a mean. Widen `tail`.")
        values[is_coded & (year == wave)] = code * alpha / (alpha - 1)
    note = Message(
        "top-codes-replaced",
        "Values of {column} top-coded at {top_code:.10g}, now at the mean of a Pareto tail: {values:,}.",
        column=column,
        top_code=code,
        values=Count(is_coded.sum()),
    )
    return panel.assign(**{column: lambda _: values}).changed(notes=[note])


@step
def consistent_age(panel: Panel, *, tolerance: float = 2) -> Panel:
    """Make each household's age rise by exactly one a year, and drop households whose ages do not fit that.

    Reported ages may repeat or skip a year, since the date of the interview moves. The new age is the year
    less the household's year of birth, which is its median of `year - age`, rounded down.

    Args:
        panel: a panel with `id` and `age`.
        tolerance: the most years by which a reported age may differ from the new one. A larger difference
            suggests that the household's head has changed.

    Returns:
        The panel with the new ages, which also fill empty cells, and a note that counts the changes.
        Households that never report an age, or report one beyond the tolerance, are dropped.

    Example:
        >>> rows = pd.DataFrame({"id": 1, "year": [1990, 1991, 1992], "age": [40, 40, 42]})
        >>> hetinc.rules.consistent_age(hetinc.Panel(rows))["age"]
        array([40., 41., 42.])
    """
    reported = panel["age"]
    age = age_from_birth_year(panel["year"], reported, panel.household)
    is_inconsistent = np.isnan(age) | (np.abs(age - reported) > tolerance)
    note = Message(
        "ages-made-consistent",
        "Ages changed to fit the household's median year of birth: {rows:,}.",
        rows=Count(np.sum(age != reported)),
    )
    with_new_ages = panel.changed({"age": age}, notes=[note])
    return _without_households(with_new_ages, is_inconsistent, "Inconsistent age")


@step
def single_earner(panel: Panel, *, spouse: str, share: float = 0.5) -> Panel:
    """Keep the rows in which the head is the household's one main earner, as Kaplan (2012) does.

    Args:
        panel: a panel whose `earnings` are those of the head.
        spouse: the column of the second earner's earnings. An empty cell means that there is none.
        share: a row is dropped if the second earner has at least this share of the head's earnings.

    Returns:
        The panel without those rows. The household's other rows stay.
    """
    return panel.keep(f"missing(`{spouse}`) or `{spouse}` < {share} * earnings", "A second earner")


@step
def seen_often(panel: Panel, *, times: int = 5, oldest: int = 55) -> Panel:
    """Keep the households that are observed often enough by some age, as Guvenen and Smith (2010) do.

    Args:
        panel: a panel with `id` and `age`.
        times: the fewest rows that a household must have. They need not be in successive years.
        oldest: the highest age at which a row counts towards `times`.

    Returns:
        The panel with all the rows of those households, including any at higher ages.
    """
    times_seen = np.bincount(panel.household, panel["age"] <= oldest)
    is_too_rare = times_seen[panel.household] < times
    return _without_households(panel, is_too_rare, f"Seen fewer than {times} times by age {oldest}")


def _without_households(panel: Panel, is_wrong: np.ndarray, name: str) -> Panel:
    """Drop all the rows of each household that has a wrong row, under `name` in the selection table."""
    household = panel.household
    return panel.keep(lambda _: ~np.isin(household, household[is_wrong]), name)
