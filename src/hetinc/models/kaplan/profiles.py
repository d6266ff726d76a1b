"""Life-cycle profiles of the data (Appendices B and C), with each household's part in their errors."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.sparse

from hetinc.data.design_matrix import design
from hetinc.data.influence import Estimate
from hetinc.data.panel import Panel
from hetinc.data.regression import regress
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import MIN_COUNT
from hetinc.models.kaplan.parameters import AGE_AT_ENTRY, EXPERIENCE, OBSERVED_YEARS

Effects = Literal["year", "cohort", "raw"]
EFFECTS = {"year": "C(year)", "cohort": "C(year - experience)", "raw": "1"}
_SCHOOL_AGE = 6
_EDUCATION_GROUPS = (12, 13, 16)


@dataclass(frozen=True, eq=False)
class Profile:
    """A mean for each year of experience from 3 to 38 (NaN with too few rows), and each row's residual."""

    estimate: Estimate
    counts: np.ndarray
    residuals: np.ndarray

    @property
    def seen(self) -> np.ndarray:
        return self.counts >= MIN_COUNT


def with_experience(panel: Panel) -> Panel:
    """Add potential experience where it is missing: age, less years of `education`, less six."""
    if "experience" in panel:
        return panel
    panel.require(["age"], "Without a column of experience, Kaplan's model")
    rule = f"age - education - {_SCHOOL_AGE}" if "education" in panel else f"age - {AGE_AT_ENTRY}"
    return panel.assign(experience=rule).changed(notes=[f"Experience is {rule}."])


def level_of(panel: Panel) -> np.ndarray:
    """Each row's year of working life, counted from zero at experience 3."""
    return np.nan_to_num(np.round(panel["experience"]) - EXPERIENCE[0], nan=-1).astype(int)


def is_observed(level: np.ndarray) -> np.ndarray:
    """Whether a level is within experience 3 to 38, which the profiles cover."""
    return (level >= 0) & (level < OBSERVED_YEARS)


def default_controls(panel: Panel, effects: Effects) -> str:
    """Year or cohort effects, for each of four groups by years of `education`, and `race`, where present."""
    formula = EFFECTS[effects]
    if "education" in panel:
        groups = "C(" + " + ".join(f"1 * (education >= {years})" for years in _EDUCATION_GROUPS) + ")"
        formula = groups if effects == "raw" else f"{formula}:{groups}"
    return f"{formula} + C(race)" if "race" in panel else formula


def second_moment(panel: Panel, first: Profile, second: Profile, effects: Effects) -> Profile:
    return profile(panel, first.residuals * second.residuals, EFFECTS[effects])


def profile(panel: Panel, values: np.ndarray, controls: str) -> Profile:
    """Regress on experience dummies and `controls`. The profile holds the controls at their means."""
    regressors, level = design(controls, panel.__getitem__), level_of(panel)
    used = np.isfinite(values) & (regressors.row >= 0) & is_observed(level)
    used &= panel.weight > 0
    level, weight, outcome = np.where(used, level, 0), used * panel.weight, np.where(used, values, 0)
    counts = np.bincount(level, used, OBSERVED_YEARS).astype(int)
    if np.sum(counts >= MIN_COUNT) < 8:
        raise InputError(
            f"Kaplan's profiles need {MIN_COUNT} rows or more at each of 8 levels of experience from 3 "
            f"to 38, but only {np.sum(counts >= MIN_COUNT)} levels have them."
        )
    others = scipy.sparse.csr_array(regressors.matrix.to_numpy())[regressors.row]
    x = scipy.sparse.hstack(
        [scipy.sparse.eye_array(OBSERVED_YEARS, format="csr")[level], others], format="csr"
    )
    fit = regress(outcome, x, weight)

    at_means = np.c_[np.eye(OBSERVED_YEARS), np.tile(weight @ others / weight.sum(), (OBSERVED_YEARS, 1))]
    seen = counts >= MIN_COUNT
    if not fit.identifies(at_means[seen]).all() or used.sum() <= 2 * fit.rank:
        raise InputError(
            f"These data cannot tell experience from {controls}, as happens with one cohort, one year or few "
            "rows. Choose other effects, such as 'raw', or other controls."
        )
    # Residuals are scaled for the degrees of freedom, so that their products are unbiased.
    correction = np.sqrt(used.sum() / (used.sum() - fit.rank))
    estimate = Estimate(
        values=np.where(seen, at_means @ fit.coefficients, np.nan),
        scores=correction * fit.scores(panel.household, panel.households),
        loadings=fit.inverse @ at_means.T * seen,
    )
    return Profile(estimate, counts, np.where(used, correction * fit.residuals, np.nan))
