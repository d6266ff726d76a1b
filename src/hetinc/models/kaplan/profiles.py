"""Estimate one life-cycle profile from a panel, by a regression on experience dummies and controls.

This is the procedure of the paper's Appendices B and C. Each profile keeps its influence function by
household, so that any set of profiles has a clustered covariance matrix. `data` assembles them into moments.

A *profile* is a statistic at each year of potential experience. Its *influence function* gives each
household's contribution to its sampling error. An `Estimate` holds that as the product `scores @ loadings`.
"""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from hetinc.data.design_matrix import design
from hetinc.data.influence import Estimate
from hetinc.data.panel import Panel
from hetinc.data.regression import regress
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import MIN_COUNT
from hetinc.messages import Message
from hetinc.models.kaplan.parameters import AGE_AT_ENTRY, EXPERIENCE, OBSERVED_YEARS

Effects = Literal["year", "cohort", "raw"]
# The formula for each kind of effects. A cohort is named by the year in which it entered the labour market.
EFFECTS = {"year": "C(year)", "cohort": "C(year - experience)", "raw": "1"}

_SCHOOL_STARTING_AGE = 6
# The years of education at which high-school graduates, those with some college, and college graduates begin.
_EDUCATION_THRESHOLDS = (12, 13, 16)
_FEWEST_PERIODS = 8  # with enough rows, for a profile to be estimated at all


@dataclass(frozen=True, eq=False)
class Profile:
    """The mean of a variable at each year of experience from 3 to 38, net of some controls.

    Attributes:
        estimate: the 36 means, with their influence functions. A mean with too few rows is NaN.
        counts: the number of rows behind each mean.
        residuals: the regression's residual for each row of the panel, or NaN if the row was not used.
    """

    estimate: Estimate
    counts: Int[np.ndarray, " observed"]
    residuals: Float[np.ndarray, " rows"]

    @property
    def has_enough_rows(self) -> Bool[np.ndarray, " observed"]:
        """Whether each year of experience has the `MIN_COUNT` (10) rows that its mean needs."""
        return self.counts >= MIN_COUNT


def with_experience(panel: Panel) -> Panel:
    """Add a column of potential experience, with a note, unless the panel has one.

    It is age, less years of `education`, less six. Without `education`, it is age less 19.
    """
    if "experience" in panel:
        return panel
    panel.require(["age"], "Without a column of experience, Kaplan's model")
    rule = f"age - education - {_SCHOOL_STARTING_AGE}" if "education" in panel else f"age - {AGE_AT_ENTRY}"
    note = Message("kaplan-experience-derived", "Experience is {rule}.", rule=rule)
    return panel.assign(experience=rule).changed(notes=[note])


def period_of(panel: Panel) -> Int[np.ndarray, " rows"]:
    """Each row's year of working life, counted from zero at experience 3. It is -1 if that is missing."""
    return np.nan_to_num(np.round(panel["experience"]) - EXPERIENCE[0], nan=-1).astype(int)


def is_observed(period: Int[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
    """Whether each period is within experience 3 to 38, which the profiles of the data cover."""
    return (period >= 0) & (period < OBSERVED_YEARS)


def default_controls(panel: Panel, effects: Effects) -> str:
    """The formula of the paper's controls, as far as the panel has the columns for them.

    They are the year or cohort `effects` interacted with four groups of `education`, plus dummies for `race`.
    """
    formula = EFFECTS[effects]
    if "education" in panel:
        thresholds_passed = " + ".join(f"1 * (education >= {years})" for years in _EDUCATION_THRESHOLDS)
        groups = f"C({thresholds_passed})"
        formula = groups if effects == "raw" else f"{formula}:{groups}"
    if "race" in panel:
        formula += " + C(race)"
    return formula


@dataclass(frozen=True, eq=False)
class ProfileRegressors:
    """The right-hand side of a profile's regression, which several profiles of one panel can share.

    Attributes:
        panel: the rows.
        controls: a formula for the regressors besides experience, such as `"C(year)"`.
        period: each row's year of working life, from zero. It is 0 for a row that is not `usable`.
        usable: whether a row has a weight, all the controls, and an experience from 3 to 38.
        matrix: a dummy for each year of experience, and then the controls.
    """

    panel: Panel
    controls: str
    period: Int[np.ndarray, " rows"]
    usable: Bool[np.ndarray, " rows"]
    matrix: scipy.sparse.csr_array

    @classmethod
    def of(cls, panel: Panel, controls: str) -> Self:
        """Build the regressors of a panel for the formula `controls`."""
        control_design = design(controls, panel.__getitem__)
        period = period_of(panel)
        usable = (control_design.row >= 0) & is_observed(period) & (panel.weight > 0)
        period = np.where(usable, period, 0)
        experience_dummies = scipy.sparse.eye_array(OBSERVED_YEARS, format="csr")[period]
        control_columns = scipy.sparse.csr_array(control_design.matrix.to_numpy())[control_design.row]
        matrix = scipy.sparse.hstack([experience_dummies, control_columns], format="csr")
        return cls(panel, controls, period, usable, matrix)


def mean_profile(regressors: ProfileRegressors, values: Float[np.ndarray, " rows"]) -> Profile:
    """Estimate the mean of `values` by experience, by weighted least squares.

    The regression is `values = d[experience] + x'b + error`, where x holds the controls. The profile is
    `d[experience] + mean(x)'b`, so that it has the level of the sample.

    Args:
        values: one for each row of the panel. Rows with NaN, no weight, a missing control, or experience
            outside 3 to 38 are left out.

    Raises:
        InputError: if too few years of experience have enough rows, or the controls are collinear with
            experience.
    """
    panel = regressors.panel
    used = np.isfinite(values) & regressors.usable
    # Unused rows stay in the arrays, with no weight and harmless values.
    weight = used * panel.weight
    outcome = np.where(used, values, 0)

    counts = np.bincount(regressors.period, used, OBSERVED_YEARS).astype(int)
    has_enough_rows = counts >= MIN_COUNT
    if has_enough_rows.sum() < _FEWEST_PERIODS:
        raise InputError(
            f"Kaplan's profiles need {MIN_COUNT} rows or more at each of {_FEWEST_PERIODS} levels of "
            f"experience from 3 to 38, but only {has_enough_rows.sum()} levels have them."
        )

    fit = regress(outcome, regressors.matrix, weight)

    # A row for each year of experience, with its own dummy and the mean of every control.
    mean_controls = (weight @ regressors.matrix)[OBSERVED_YEARS:] / weight.sum()
    at_mean_controls = np.c_[np.eye(OBSERVED_YEARS), np.tile(mean_controls, (OBSERVED_YEARS, 1))]
    if not fit.identifies(at_mean_controls[has_enough_rows]).all() or used.sum() <= 2 * fit.rank:
        raise InputError(
            f"These data cannot tell experience from {regressors.controls}, as happens with one cohort, one "
            "year or few rows. Choose other effects, such as 'raw', or other controls."
        )
    # Residuals are scaled for the degrees of freedom, so that their products are unbiased.
    correction = np.sqrt(used.sum() / (used.sum() - fit.rank))
    estimate = Estimate(
        values=np.where(has_enough_rows, at_mean_controls @ fit.coefficients, np.nan),
        scores=correction * fit.scores(panel.household, panel.households),
        loadings=fit.inverse @ at_mean_controls.T * has_enough_rows,
    )
    return Profile(estimate, counts, np.where(used, correction * fit.residuals, np.nan))
