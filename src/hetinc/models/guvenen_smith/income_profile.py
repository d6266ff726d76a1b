"""The age profile of mean log income, which is estimated in a first stage and then given to the model.

It is a quadratic in age, net of the effects that effects.py removes. This module also gives its influence
function and the moments' Jacobian with respect to it, so that standard errors can allow for its noise.

The *effects* are year or cohort dummies and any controls. The model's income is a floor plus a lognormal
part, and the floor is the share `income_floor` of mean income.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.models.guvenen_smith.economy import log_income_variance
from hetinc.models.guvenen_smith.effects import Columns, age_polynomial, regress_on_age_and_effects
from hetinc.models.guvenen_smith.model import Inputs, moments
from hetinc.models.guvenen_smith.parameters import AGES, FIRST_AGE, LAST_AGE, Parameters, as_arrays
from hetinc.runtime.programs import small_program

_COEFFICIENTS = 2  # of age squared and of age. The constant only sets the unit of income, and is dropped.
_FEWEST_AGES = 6
_EXTRAPOLATED_YEARS = 10  # the quadratic is trusted this far beyond the data's ages, and is flat from there
_DIFFERENCE_STEP = 0.01  # in a coefficient
_QUADRATURE_NODES = 9
_FIXED_POINT_ITERATIONS = 20
_compiled_log_income_variance = small_program(log_income_variance)


class IncomeProfile(NamedTuple):
    """Mean log income at ages 25 to 65, less its value at 25, which is `basis @ coefficients`.

    Attributes:
        basis: scaled age squared and scaled age, less their values at 25.
        coefficients: the estimates for those two columns.
        influence: their influence function. A column is one household's contribution to their error.
    """

    basis: Float[np.ndarray, "41 2"]
    coefficients: Float[np.ndarray, " 2"]
    influence: Float[np.ndarray, "2 households"]

    def growth(self, first_age: int, last_age: int) -> tuple[float, Float[np.ndarray, " households"]]:
        """Give the change in mean log income between two ages, and the influence function of that change."""
        loadings = self.basis[last_age - FIRST_AGE] - self.basis[first_age - FIRST_AGE]
        return float(loadings @ self.coefficients), loadings @ self.influence

    def applied_to(self, parameters: Parameters) -> Parameters:
        """Set the parameters' `profile` so that the model's mean log income has this shape.

        The field `profile` is the mean log of income above the floor, whereas the data's income includes the
        floor. So the field is found by fixed-point iteration: compute E log(floor + exp(profile + shocks)) by
        Gauss-Hermite quadrature, and add to the profile whatever growth since 25 that still lacks.
        """
        p = as_arrays(parameters)
        target = self.basis @ self.coefficients
        nodes, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES)
        variance = np.asarray(_compiled_log_income_variance(p))
        profile = target
        for _ in range(_FIXED_POINT_ITERATIONS):
            mean_above_floor = np.exp(profile + variance / 2).mean()
            floor = mean_above_floor * p.income_floor / (1 - p.income_floor)
            incomes = floor + np.exp(profile[:, None] + np.outer(np.sqrt(variance), nodes))
            mean_log_income = np.log(incomes) @ weights / weights.sum()
            profile = profile + target - (mean_log_income - mean_log_income[0])
        return replace(parameters, profile=profile)

    def moments_jacobian(self, inputs: Inputs, parameters: Parameters) -> Float[np.ndarray, "statistics 2"]:
        """Differentiate the model's moments with respect to the two coefficients.

        Forward differences are accurate enough for a standard error, and need no new compiled program.
        """

        def moments_at(coefficients: np.ndarray) -> np.ndarray:
            profile = self._replace(coefficients=coefficients)
            return np.asarray(moments(profile.applied_to(parameters), inputs))

        base = moments_at(self.coefficients)
        shifts = _DIFFERENCE_STEP * np.eye(_COEFFICIENTS)
        shifted = np.array([moments_at(self.coefficients + shift) for shift in shifts])
        return (shifted - base).T / _DIFFERENCE_STEP


def fit_income_profile(panel: Panel, age: np.ndarray, effects: Columns, hold_age: bool) -> IncomeProfile:
    """Regress log income on a quadratic in age, using every row aged 25 to 65, whether matched or not.

    Args:
        panel: the rows, with `log_income`.
        age: each row's age.
        effects: the columns whose effects are removed.
        hold_age: whether they are estimated jointly with the quadratic, or alone before it.

    Raises:
        InputError: if income is seen at fewer than six ages, or the effects are collinear with age.
    """
    log_income = np.where((age >= FIRST_AGE) & (age <= LAST_AGE), panel["log_income"], np.nan)
    ages_seen = np.unique(age[np.isfinite(log_income)])
    if len(ages_seen) < _FEWEST_AGES:
        raise InputError("Guvenen-Smith needs incomes at six different ages or more.")
    quadratic = np.c_[_age_squared_and_age(age), np.ones(len(age))]
    fit = regress_on_age_and_effects(panel, log_income, quadratic, effects, hold_age)
    trusted_ages = np.clip(AGES, ages_seen[0] - _EXTRAPOLATED_YEARS, ages_seen[-1] + _EXTRAPOLATED_YEARS)
    basis = _age_squared_and_age(trusted_ages)
    return IncomeProfile(basis - basis[0], fit.coefficients[:_COEFFICIENTS], fit.influence[:_COEFFICIENTS])


def _age_squared_and_age(age: np.ndarray) -> Columns:
    """Give the columns of a quadratic in scaled age, without its constant."""
    return age_polynomial(age, _COEFFICIENTS + 1)[:, :_COEFFICIENTS]
