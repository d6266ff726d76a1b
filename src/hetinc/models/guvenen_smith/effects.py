"""Year or cohort effects and demographics, which the model lacks and so the data must lose."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from hetinc.data.design_matrix import design
from hetinc.data.panel import Panel
from hetinc.data.regression import regress
from hetinc.errors import InputError

Effects = Literal["year", "cohort"]
Columns = Float[np.ndarray, "rows columns"]
_CONSTANT = 1e-10  # a weighted sum of squares about the mean


class Fitted(NamedTuple):
    """Least squares. `influence` is each household's share of the error in the coefficients."""

    coefficients: Float[np.ndarray, " columns"]
    influence: Float[np.ndarray, "columns households"]
    residuals: Float[np.ndarray, " rows"]


def nuisance(panel: Panel, age: np.ndarray, effects: Effects, controls: str | None = None) -> Columns:
    """Dummies for years, or for five-year cohorts such as 1951-55 (footnote 24), and then the controls."""
    birth = panel["year"] - age
    if effects == "cohort":
        groups = (birth - 1) // 5
    else:  # in a single cohort years cannot be told from ages, and stay in
        groups = panel["year"] * (np.nanmax(birth) > np.nanmin(birth))
    columns = dummies(groups)[1][:, 1:]
    if controls is None:
        return columns
    formula = design(controls, panel.__getitem__)
    return np.c_[columns, formula.matrix.drop(columns="Intercept", errors="ignore").to_numpy()[formula.row]]


def has_controls(controls: str, panel: Panel) -> np.ndarray:
    return design(controls, panel.__getitem__).row >= 0


def dummies(values: np.ndarray) -> tuple[np.ndarray, Columns]:
    levels = np.unique(values[np.isfinite(values)])
    return levels, 1.0 * (values[:, None] == levels)


def net_of(panel: Panel, values: np.ndarray, kept: Columns, removed: Columns) -> Fitted:
    """Regress on the `kept` columns, which span a constant, and on the `removed` ones less their means.

    Rows with an empty cell do not count, and have no residual.
    """
    seen = np.isfinite(values + kept.sum(axis=1))
    weight = panel.weight[seen]
    x = np.c_[kept[seen], _centred(removed[seen], weight)]
    fit = regress(values[seen], x, weight)
    unidentified = ~fit.identifies(np.eye(kept.shape[1], x.shape[1]))
    if kept[:, unidentified][seen][weight > 0].any():  # a column with no weight just gets zero
        raise InputError(
            "Age cannot be told from the effects and controls. Leave age out of the controls, and do not "
            "combine years with years of birth."
        )
    residuals = np.full(len(values), np.nan)
    residuals[seen] = fit.residuals
    return Fitted(fit.coefficients, fit.influence(panel.household[seen], panel.households).T, residuals)


def _centred(columns: Columns, weight: np.ndarray) -> Columns:
    """The columns less their means. A constant one becomes exactly zero, or its rounding would be fitted."""
    centred = columns - np.average(columns, 0, weight)
    centred[:, weight @ centred**2 <= _CONSTANT] = 0
    return centred


def by_age(panel: Panel, values: np.ndarray, of_age: Columns, removed: Columns, hold_age: bool) -> Fitted:
    """The coefficients of the columns `of_age`, which span a constant, and then of the `removed` ones.

    With `hold_age` this is one regression. Without, as in section 4 of the paper, the removed columns are
    fitted alone, and the columns of age are fitted to the residuals. The influence covers both steps.
    """
    if hold_age or not removed.size:
        return net_of(panel, values, of_age, removed)
    values = np.where(np.isfinite(of_age.sum(axis=1)), values, np.nan)
    first = net_of(panel, values, np.ones((len(values), 1)), removed)
    second = net_of(panel, first.coefficients[0] + first.residuals, of_age, removed[:, :0])

    # An error in a removed effect enters the second step as that column's own regression on age.
    seen = np.isfinite(values)
    centred = _centred(removed[seen], panel.weight[seen])
    root_weight = np.sqrt(panel.weight[seen])[:, None]
    passed_on = np.linalg.lstsq(root_weight * of_age[seen], root_weight * centred)[0]
    return Fitted(
        coefficients=np.r_[second.coefficients, first.coefficients[1:]],
        influence=np.r_[second.influence - passed_on @ first.influence[1:], first.influence[1:]],
        residuals=second.residuals,
    )


def without_effects(
    panel: Panel, values: np.ndarray, age: np.ndarray, removed: Columns, hold_age: bool
) -> tuple[np.ndarray, Float[np.ndarray, "columns households"]]:
    """`values` less the effects, and the influence of the effects. `hold_age` holds a quartic in age."""
    quartic = np.vander((age - 45) / 20, 5)
    fitted = by_age(panel, values, quartic, removed, hold_age)
    return quartic @ fitted.coefficients[:5] + fitted.residuals, fitted.influence[5:]
