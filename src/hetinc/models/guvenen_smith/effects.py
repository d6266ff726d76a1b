"""The first-stage regressions that remove year or cohort effects, and demographic controls, from the data.

The model has none of these, so the data must be rid of them before the two are compared. data.py removes them
from the logs, and income_profile.py and life_cycle.py estimate age profiles net of them. Each regression
comes with its influence function, so that standard errors can allow for this stage.
"""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from hetinc.data.design_matrix import design
from hetinc.data.panel import Panel
from hetinc.data.regression import regress
from hetinc.errors import InputError

Effects = Literal["year", "cohort"]
Columns = Float[np.ndarray, "rows columns"]
_COHORT_YEARS = 5
_QUARTIC_TERMS = 5
_LEAST_VARIATION = 1e-10  # a column whose weighted sum of squares about its mean is below this is constant


class RegressionFit(NamedTuple):
    """A weighted least-squares fit.

    Attributes:
        coefficients: one for each column.
        influence: their influence function. A column is one household's contribution to their error, so
            `influence @ influence.T` is their covariance, clustered by household.
        residuals: one for each row of the panel, and NaN where the row was not used.
    """

    coefficients: Float[np.ndarray, " columns"]
    influence: Float[np.ndarray, "columns households"]
    residuals: Float[np.ndarray, " rows"]


class NetOfEffects(NamedTuple):
    """A variable less its estimated effects, and the influence function of those effects' coefficients."""

    values: Float[np.ndarray, " rows"]
    influence: Float[np.ndarray, "effects households"]


def effect_columns(panel: Panel, age: np.ndarray, effects: Effects, controls: str | None = None) -> Columns:
    """Build the regressors whose effects are to be removed: dummies, and then the controls.

    Args:
        panel: the rows.
        age: each row's age.
        effects: whether the dummies are for years, or for five-year cohorts such as 1951-55 (the paper's
            footnote 24). The first dummy is left out, and there is no constant.
        controls: a formula of further regressors, such as `"size + C(race)"`.
    """
    birth_year = panel["year"] - age
    if effects == "cohort":
        groups = (birth_year - 1) // _COHORT_YEARS
    elif np.nanmax(birth_year) > np.nanmin(birth_year):
        groups = panel["year"]
    else:  # in a single cohort, years cannot be told from ages, so nothing is removed
        groups = np.zeros(len(panel))
    _, indicators = dummies(groups)
    columns = indicators[:, 1:]
    if controls is None:
        return columns
    formula = design(controls, panel.__getitem__)
    control_matrix = formula.matrix.drop(columns="Intercept", errors="ignore").to_numpy()
    return np.c_[columns, control_matrix[formula.row]]


def has_controls(controls: str, panel: Panel) -> np.ndarray:
    """Mark the rows in which every variable of the formula `controls` has a value."""
    return design(controls, panel.__getitem__).row >= 0


def dummies(values: np.ndarray) -> tuple[np.ndarray, Columns]:
    """Give the distinct finite values in order, and a column of 0s and 1s for each."""
    levels = np.unique(values[np.isfinite(values)])
    return levels, 1.0 * (values[:, None] == levels)


def age_polynomial(age: np.ndarray, terms: int) -> Columns:
    """Give the powers of age, from the highest down to the constant. Age is scaled to [-1, 1] over 25-65."""
    return np.vander((age - 45) / 20, terms)


def remove_effects(
    panel: Panel, values: np.ndarray, age: np.ndarray, effects: Columns, hold_age: bool
) -> NetOfEffects:
    """Subtract the estimated effects of the centred columns `effects` from `values`, whose mean stays.

    With `hold_age`, the effects are estimated beside a quartic in age. Without, they are estimated alone.
    """
    quartic = age_polynomial(age, _QUARTIC_TERMS)
    fit = regress_on_age_and_effects(panel, values, quartic, effects, hold_age)
    net_values = quartic @ fit.coefficients[:_QUARTIC_TERMS] + fit.residuals
    return NetOfEffects(net_values, fit.influence[_QUARTIC_TERMS:])


def regress_on_age_and_effects(
    panel: Panel, values: np.ndarray, age_columns: Columns, effects: Columns, hold_age: bool
) -> RegressionFit:
    """Estimate an age profile of `values` net of some effects, with the panel's weights.

    Args:
        panel: gives the weights and the households.
        values: the outcome in each row. Rows with NaN here or in `age_columns` are not used.
        age_columns: a polynomial in age or dummies for ages, which must span a constant.
        effects: the columns whose effects are removed. They are centred first.
        hold_age: if true, both sets of columns enter one regression. If false, as in section 4 of the paper,
            the effects are fitted alone, and the columns of age are then fitted to what they leave.

    Returns:
        A fit with the coefficients of age first, and then those of the effects. Where there are two steps,
        the influence function covers both.
    """
    if hold_age or not effects.size:
        return _joint_regression(panel, values, age_columns, effects)
    values = np.where(np.isfinite(age_columns.sum(axis=1)), values, np.nan)
    constant = np.ones((len(values), 1))
    first = _joint_regression(panel, values, constant, effects)
    net_values = first.coefficients[0] + first.residuals
    no_effects = effects[:, :0]
    second = _joint_regression(panel, net_values, age_columns, no_effects)

    # An error in an effect's coefficient enters the second step through that column's regression on age.
    used = np.isfinite(values)
    centred = _centred(effects[used], panel.weight[used])
    root_weight = np.sqrt(panel.weight[used])[:, None]
    effects_on_age = np.linalg.lstsq(root_weight * age_columns[used], root_weight * centred)[0]
    effects_influence = first.influence[1:]
    return RegressionFit(
        coefficients=np.r_[second.coefficients, first.coefficients[1:]],
        influence=np.r_[second.influence - effects_on_age @ effects_influence, effects_influence],
        residuals=second.residuals,
    )


def _joint_regression(
    panel: Panel, values: np.ndarray, age_columns: Columns, effects: Columns
) -> RegressionFit:
    """Regress `values` on `age_columns`, which span a constant, and on the centred `effects`.

    The effects may be collinear with one another, but an `InputError` is raised if they are with age.
    """
    used = np.isfinite(values + age_columns.sum(axis=1))
    weight = panel.weight[used]
    regressors = np.c_[age_columns[used], _centred(effects[used], weight)]
    fit = regress(values[used], regressors, weight)
    unidentified = ~fit.identifies(np.eye(age_columns.shape[1], regressors.shape[1]))
    if age_columns[:, unidentified][used][weight > 0].any():  # a column with no weight just gets zero
        raise InputError(
            "Age cannot be told from the effects and controls. Leave age out of the controls, and do not "
            "combine years with years of birth."
        )
    residuals = np.full(len(values), np.nan)
    residuals[used] = fit.residuals
    influence = fit.influence(panel.household[used], panel.households).T
    return RegressionFit(fit.coefficients, influence, residuals)


def _centred(columns: Columns, weight: np.ndarray) -> Columns:
    """Subtract each column's mean. A constant one becomes exactly zero, or its rounding would be fitted."""
    centred = columns - np.average(columns, 0, weight)
    centred[:, weight @ centred**2 <= _LEAST_VARIATION] = 0
    return centred
