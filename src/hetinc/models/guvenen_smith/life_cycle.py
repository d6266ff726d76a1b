"""The data's means and variances by age and by year, with errors: Figures 6, 8, 9, 11 and A.1."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.models.guvenen_smith.effects import Columns, by_age, dummies, nuisance
from hetinc.models.guvenen_smith.parameters import AGES, FIRST_AGE, LAST_AGE
from hetinc.results.curves import curve

_FEWEST = 10  # rows at an age or in a year
_MISSED_GROWTH = 0.25


class DataProfile(NamedTuple):
    at: np.ndarray
    value: np.ndarray
    std_error: np.ndarray
    rows: np.ndarray


def against_model(
    panel: Panel,
    age: np.ndarray,
    removed: Columns,
    hold_age: bool,
    model: dict[str, tuple[np.ndarray, np.ndarray]],
) -> pd.DataFrame:
    """At every working age in the data, matched or not. The model's means are shifted to the data's."""
    pieces, cohorts = [], nuisance(panel, age, "cohort")
    for name, (means, variances) in model.items():
        mean, squares = _profile(panel, panel[f"log_{name}"], _at_work(age), removed, hold_age)
        shift = np.median(mean.value - means[mean.at.astype(int) - FIRST_AGE]) if len(mean.at) else 0.0
        pieces += [
            curve(f"mean log {name}", "data", "age", *mean),
            curve(f"mean log {name}", "model", "age", AGES, means + shift),
            curve(f"variance of log {name}", "data", "age", *_profile(panel, squares, _at_work(age))[0]),
            curve(f"variance of log {name}", "model", "age", AGES, variances),
            curve(
                f"variance of log {name}",
                "data less cohort effects",
                "age",
                *_profile(panel, squares, _at_work(age), cohorts)[0],
            ),
        ]
    return pd.concat(pieces, ignore_index=True)


def missed_growth(curves: pd.DataFrame, oldest: int) -> list[str]:
    """A warning if the model misses the growth of mean consumption, which the regressions barely see."""
    means = curves[(curves["panel"] == "mean log consumption") & (curves["at"] <= oldest)]
    data, model = (means[means["series"] == series].set_index("at") for series in ("data", "model"))
    if len(data) < 2:
        return []
    ages, errors = data.index.to_numpy(), data["std_error"].to_numpy()
    lines = np.c_[data["value"], model["value"][ages]]
    found, implied = np.ptp(ages) * np.polyfit(ages, lines, 1, w=1 / np.maximum(errors, 1e-9))[0]
    if abs(found - implied) < max(_MISSED_GROWTH, 5 * np.median(errors)):
        return []
    return [
        f"From age {ages[0]:g} to {ages[-1]:g}, mean log consumption changes by {found:.2f} in the data and "
        f"{implied:.2f} in the model. delta and sigma_c0 depend on that gap, and on the choice of effects."
    ]


def against_survey(panel: Panel, survey: Panel) -> pd.DataFrame:
    """Imputed consumption beside the survey's: by age less cohort effects, and by year."""
    pieces = []
    for series, sample in {"imputed": panel, "survey": survey}.items():
        logs, year = sample["log_consumption"], sample["year"] * 1.0
        variance = _profile(sample, _profile(sample, logs, year)[1], year)[0]
        pieces.append(curve("variance of log consumption by year", series, "year", *variance))
        if "age" in sample:
            age, cohorts = _at_work(sample["age"]), nuisance(sample, sample["age"], "cohort")
            mean, squares = _profile(sample, logs, age, cohorts)
            pieces += [
                curve("mean log consumption", series, "age", *mean),
                curve(
                    "variance of log consumption", series, "age", *_profile(sample, squares, age, cohorts)[0]
                ),
            ]
    return pd.concat(pieces, ignore_index=True)


def _at_work(age: np.ndarray) -> np.ndarray:
    return np.where((age >= FIRST_AGE) & (age <= LAST_AGE), np.floor(age), np.nan)


def _profile(
    panel: Panel, values: np.ndarray, by: np.ndarray, removed: Columns | None = None, hold_age: bool = True
) -> tuple[DataProfile, np.ndarray]:
    """Means with errors clustered by household, and the squared residuals. Thin cells are left out."""
    levels, cells = dummies(np.where(np.isfinite(values), by, np.nan))
    full = cells.sum(axis=0) >= _FEWEST
    levels, cells = levels[full], cells[:, full]
    values = np.where(cells.any(axis=1), values, np.nan)
    try:
        fitted = by_age(panel, values, cells, cells[:, :0] if removed is None else removed, hold_age)
    except (InputError, ZeroDivisionError):  # no cell is full, or the effects take up all of one: no curve
        return DataProfile(*np.zeros((4, 0))), np.full(len(values), np.nan)
    errors = np.linalg.norm(fitted.influence[: len(levels)], axis=1)
    return DataProfile(
        levels, fitted.coefficients[: len(levels)], errors, cells.sum(axis=0)
    ), fitted.residuals**2
