"""Curves of the data's means and variances by age and by year: the paper's Figures 6, 8, 9, 11 and A.1.

The fit does not target these curves. postestimation.py draws them beside the model's, or beside those of the
survey from which consumption was imputed, as a check. Their standard errors are clustered by household.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.messages import Message
from hetinc.models.guvenen_smith.data import FirstStageSample
from hetinc.models.guvenen_smith.effects import Columns, dummies, effect_columns, regress_on_age_and_effects
from hetinc.models.guvenen_smith.parameters import AGES, FIRST_AGE, LAST_AGE
from hetinc.results.curves import curve

_FEWEST_ROWS = 10  # at an age or in a year, for it to be drawn
# The model misses consumption's growth if the gap exceeds both this, in logs, and that many standard errors.
_LEAST_MISSED_GROWTH = 0.25
_LEAST_STD_ERRORS = 5


class ModelProfile(NamedTuple):
    """The model's mean and variance of a measured log at each age from 25 to 65."""

    mean: Float[Array | np.ndarray, " 41"]
    variance: Float[Array | np.ndarray, " 41"]


class _CellMeans(NamedTuple):
    """A variable's mean at each age or in each year, which is called a cell here.

    Attributes:
        at: the ages or years that have enough rows.
        value, std_error, rows: the mean in each, its standard error, and the number of rows behind it.
        squared_residuals: one for each row of the panel. Their mean in a cell is the variable's variance.
    """

    at: np.ndarray
    value: np.ndarray
    std_error: np.ndarray
    rows: np.ndarray
    squared_residuals: np.ndarray

    def as_curve(self, title: str, series: str, axis: str) -> pd.DataFrame:
        """Give the means as the line `series` of the plot `title`, whose horizontal axis is named `axis`."""
        return curve(title, series, axis, self.at, self.value, self.std_error, self.rows)


def data_and_model_curves(sample: FirstStageSample, model: Mapping[str, ModelProfile]) -> pd.DataFrame:
    """Set the data's mean and variance of each log beside the model's, at every working age in the data.

    The data are net of the year or cohort effects and the controls that the fit removed. Their variance is
    also drawn net of cohort effects in the variance itself. The model's means are shifted to the data's
    level, since its unit of income is arbitrary.

    Args:
        sample: the rows of every age, whether matched or not.
        model: the model's profiles of "income" and perhaps "consumption".
    """
    panel = sample.panel
    age = _working_age(sample.age)
    cohorts = effect_columns(panel, sample.age, "cohort")
    lines = []
    for name, profile in model.items():
        means = _cell_means(panel, panel[f"log_{name}"], age, sample.effects, sample.hold_age)
        variances = _cell_means(panel, means.squared_residuals, age)
        variances_less_cohorts = _cell_means(panel, means.squared_residuals, age, cohorts)
        shift = 0.0
        if len(means.at):
            shift = np.median(means.value - profile.mean[means.at.astype(int) - FIRST_AGE])
        mean_title = f"mean log {name}"
        variance_title = f"variance of log {name}"
        lines += [
            means.as_curve(mean_title, "data", "age"),
            curve(mean_title, "model", "age", AGES, profile.mean + shift),
            variances.as_curve(variance_title, "data", "age"),
            curve(variance_title, "model", "age", AGES, profile.variance),
            variances_less_cohorts.as_curve(variance_title, "data less cohort effects", "age"),
        ]
    return pd.concat(lines, ignore_index=True)


def consumption_growth_warnings(curves: pd.DataFrame, oldest: int) -> list[Message]:
    """Warn if the model misses the growth of mean log consumption, which the regressions barely see.

    Growth is that of a straight line through each curve, fitted with the inverse of the data's variances as
    weights. The gap must exceed both 0.25 and five times the median standard error of the data's means.

    Args:
        curves: from `data_and_model_curves`.
        oldest: the last age to compare.
    """
    # In a table of curves, `panel` is the plot's title, `series` the line's name, and `at` here the age.
    means = curves[(curves["panel"] == "mean log consumption") & (curves["at"] <= oldest)]
    data = means[means["series"] == "data"].set_index("at")
    model = means[means["series"] == "model"].set_index("at")
    if len(data) < 2:
        return []
    ages = data.index.to_numpy()
    std_errors = data["std_error"].to_numpy()
    both = np.c_[data["value"], model["value"][ages]]
    slopes, _ = np.polyfit(ages, both, 1, w=1 / np.maximum(std_errors, 1e-9))
    data_growth, model_growth = np.ptp(ages) * slopes
    if abs(data_growth - model_growth) < max(_LEAST_MISSED_GROWTH, _LEAST_STD_ERRORS * np.median(std_errors)):
        return []
    return [
        Message(
            "guvenen-smith-consumption-growth-missed",
            "From age {youngest} to {oldest}, mean log consumption changes by {data_growth:.2f} in the data "
            "and {model_growth:.2f} in the model. delta and sigma_c0 depend on that gap, and on the choice "
            "of effects.",
            youngest=int(ages[0]),
            oldest=int(ages[-1]),
            data_growth=data_growth,
            model_growth=model_growth,
        )
    ]


def imputed_and_survey_curves(panel: Panel, survey: Panel) -> pd.DataFrame:
    """Set the panel's imputed log consumption beside that of the survey from which it was imputed.

    Each sample has its variance by year and, if it has ages, its mean and variance by age, net of cohort
    effects.
    """
    lines = []
    for series, sample in {"imputed": panel, "survey": survey}.items():
        logs = sample["log_consumption"]
        year = sample["year"].astype(float)
        means_by_year = _cell_means(sample, logs, year)
        variances_by_year = _cell_means(sample, means_by_year.squared_residuals, year)
        lines.append(variances_by_year.as_curve("variance of log consumption by year", series, "year"))
        if "age" in sample:
            age = _working_age(sample["age"])
            cohorts = effect_columns(sample, sample["age"], "cohort")
            means = _cell_means(sample, logs, age, cohorts)
            variances = _cell_means(sample, means.squared_residuals, age, cohorts)
            lines.append(means.as_curve("mean log consumption", series, "age"))
            lines.append(variances.as_curve("variance of log consumption", series, "age"))
    return pd.concat(lines, ignore_index=True)


def _working_age(age: np.ndarray) -> np.ndarray:
    """Give age in whole years, or NaN outside 25 to 65."""
    return np.where((age >= FIRST_AGE) & (age <= LAST_AGE), np.floor(age), np.nan)


def _cell_means(
    panel: Panel, values: np.ndarray, cell: np.ndarray, effects: Columns | None = None, hold_age: bool = True
) -> _CellMeans:
    """Average `values` in each cell, net of any `effects`, by regressing them on a dummy for each cell.

    `cell` is each row's age or year. Cells with fewer than ten rows are left out. With `hold_age` the effects
    are estimated jointly with the dummies, and otherwise before them.
    """
    levels, indicators = dummies(np.where(np.isfinite(values), cell, np.nan))
    large_enough = indicators.sum(axis=0) >= _FEWEST_ROWS
    levels = levels[large_enough]
    indicators = indicators[:, large_enough]
    values = np.where(indicators.any(axis=1), values, np.nan)
    if effects is None:
        effects = np.zeros((len(values), 0))
    try:
        fit = regress_on_age_and_effects(panel, values, indicators, effects, hold_age)
    except (InputError, ZeroDivisionError):  # no cell is large enough, or the effects take up all of one
        nothing = np.zeros(0)
        return _CellMeans(nothing, nothing, nothing, nothing, np.full(len(values), np.nan))
    return _CellMeans(
        at=levels,
        value=fit.coefficients[: len(levels)],
        std_error=np.linalg.norm(fit.influence[: len(levels)], axis=1),
        rows=indicators.sum(axis=0),
        squared_residuals=fit.residuals**2,
    )
