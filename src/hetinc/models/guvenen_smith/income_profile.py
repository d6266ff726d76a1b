"""The first stage: mean log income by age, taken from the data, and the noise that it passes on."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.models.guvenen_smith.economy import log_income_variance
from hetinc.models.guvenen_smith.effects import Columns, by_age
from hetinc.models.guvenen_smith.model import Inputs, moments
from hetinc.models.guvenen_smith.parameters import AGES, FIRST_AGE, LAST_AGE, Parameters, as_arrays
from hetinc.runtime.programs import small_program

_REACH = 10  # years beyond the data over which the quadratic is trusted
_STEP = 0.01
_variance = small_program(log_income_variance)


class IncomeProfile(NamedTuple):
    """Mean log income is `basis @ coefficients`. `influence` is each household's share of their error."""

    basis: np.ndarray
    coefficients: np.ndarray
    influence: np.ndarray

    def rise(self, first_age: int, last_age: int) -> tuple[float, np.ndarray]:
        """The growth of mean log income between two ages, and each household's share of its error."""
        loadings = self.basis[last_age - FIRST_AGE] - self.basis[first_age - FIRST_AGE]
        return float(loadings @ self.coefficients), loadings @ self.influence

    def applied(self, parameters: Parameters) -> Parameters:
        """With the `profile` at which mean log income, floor included, has this shape."""
        p, wanted = as_arrays(parameters), self.basis @ self.coefficients
        nodes, weights = np.polynomial.hermite_e.hermegauss(9)
        variance, profile = np.asarray(_variance(p)), wanted
        for _ in range(20):
            floor = np.exp(profile + variance / 2).mean() * p.income_floor / (1 - p.income_floor)
            incomes = floor + np.exp(profile[:, None] + np.outer(np.sqrt(variance), nodes))
            implied = np.log(incomes) @ weights / weights.sum()
            profile = profile + wanted - (implied - implied[0])
        return replace(parameters, profile=profile)

    def jacobian(self, inputs: Inputs, parameters: Parameters) -> np.ndarray:
        """Of the model's moments in the coefficients. Differences will do, and need no new program."""
        shifts = _STEP * np.eye(3, 2, -1)
        moved = [
            self._replace(coefficients=self.coefficients + shift).applied(parameters) for shift in shifts
        ]
        base, *others = (np.asarray(moments(p, inputs)) for p in moved)
        return (np.array(others) - base).T / _STEP


def fit_profile(panel: Panel, age: np.ndarray, removed: Columns, hold_age: bool) -> IncomeProfile:
    """A quadratic in age, from every row of a working age, with the effects `removed`."""
    income = np.where((age >= FIRST_AGE) & (age <= LAST_AGE), panel["log_income"], np.nan)
    ages = np.unique(age[np.isfinite(income)])
    if len(ages) < 6:
        raise InputError("Guvenen-Smith needs incomes at six different ages or more.")
    fitted = by_age(panel, income, np.c_[_powers(age), np.ones(len(age))], removed, hold_age)
    basis = _powers(np.clip(AGES, ages[0] - _REACH, ages[-1] + _REACH))
    return IncomeProfile(basis - basis[0], fitted.coefficients[:2], fitted.influence[:2])


def _powers(age: np.ndarray) -> np.ndarray:
    return np.vander((age - 45) / 20, 3)[:, :2]
