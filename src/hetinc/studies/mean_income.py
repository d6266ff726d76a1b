"""Mean income by age, around which `pricing` values risk, with inflation kept out of it.

The log of the mean is a cubic in age plus an effect for each year. Year effects can be told from age only by
comparing cohorts within a year. So a panel of a few cohorts gets none, and is checked for inflation instead.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float, Int

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.messages import Message
from hetinc.results.uncertainty import WARNING_LEVEL, ChiSquared

_DEGREE = 3  # of the polynomial in age
_THIN_AGE = 0.1  # an age with under this share of the median age's weight is too thin to trust the fit at
# Year effects are used only if the yearly trend in income has a standard error up to this. Less precise
# ones would add more noise than they take out.
_MAX_TREND_ERROR = 0.005
_NOTABLE_TREND = 0.01  # a yearly trend beyond this is mentioned, if it is significant
_AGE_AT_ENTRY = 20  # converts experience to age
# A generous limit on the yearly growth of a cohort's mean real income, by age. It is interpolated between.
_FASTEST_REAL_GROWTH = {20: 0.08, 30: 0.05, 40: 0.025, 50: 0.01}


@dataclass(frozen=True, eq=False)
class MeanIncome:
    """An estimated profile of mean income by age.

    Attributes:
        log_mean: the log of mean income at each age, up to a constant.
        error_directions: independent changes in `log_mean`, of one standard error each. With D this matrix,
            the sampling covariance of `log_mean` is D'D.
        notes, warnings: how inflation was dealt with, and any sign that it is still in the profile.
    """

    log_mean: Float[np.ndarray, " ages"]
    error_directions: Float[np.ndarray, "directions ages"]
    notes: tuple[Message, ...] = ()
    warnings: tuple[Message, ...] = ()

    @classmethod
    def flat(cls, ages: int) -> "MeanIncome":
        """The same mean at each of so many ages, with a warning. It stands in when there are no data."""
        warning = Message(
            "price-flat-mean-income",
            "With no panel of incomes by age, risk is priced around a flat mean. Pass the panel.",
        )
        return cls(np.zeros(ages), np.zeros((0, ages)), warnings=(warning,))


class _Rows(NamedTuple):
    """The panel's rows that have an income, zeros included, grouped into cells of one age and one year.

    Attributes:
        income, weight, household: those of each row.
        cell: the number of each row's cell.
        age, year: those of each cell.
    """

    income: Float[np.ndarray, " rows"]
    weight: Float[np.ndarray, " rows"]
    household: Int[np.ndarray, " rows"]
    cell: Int[np.ndarray, " rows"]
    age: Float[np.ndarray, " cells"]
    year: Float[np.ndarray, " cells"]


class _Estimates(NamedTuple):
    coefficients: Float[np.ndarray, " terms"]
    covariance: Float[np.ndarray, "terms terms"]


class _Trend(NamedTuple):
    """The yearly growth of mean income at a given age, which inflation and economic growth both raise."""

    rate: float
    std_error: float

    @property
    def is_notable(self) -> bool:
        """Whether it is both statistically significant and large enough to matter."""
        significant = ChiSquared((self.rate / self.std_error) ** 2, 1).p_value < WARNING_LEVEL
        return significant and abs(self.rate) > _NOTABLE_TREND


def mean_income(panel: Panel, variable: str, age_column: str, ages: np.ndarray) -> MeanIncome:
    """Estimate the age profile of mean income, from E[income] = exp(cubic in age + year effect).

    If the panel cannot tell year effects from age precisely, one constant takes their place.

    Args:
        panel: the data.
        variable: the column of income, in levels. Losses count as zero.
        age_column: "age" or "experience".
        ages: the values of that column at which the profile is wanted, in rising order. Only rows between
            the first and the last are used. The profile is flat beyond the ages that have enough data.
    """
    rows = _rows_with_income(panel, variable, age_column, ages[0], ages[-1])
    observed_ages, age_of_cell = np.unique(rows.age, return_inverse=True)
    weight_by_age = np.bincount(age_of_cell[rows.cell], rows.weight)
    well_observed = observed_ages[weight_by_age >= _THIN_AGE * np.median(weight_by_age)]
    clipped_ages = np.clip(ages, well_observed[0], well_observed[-1])

    def age_polynomials(age: np.ndarray) -> Float[np.ndarray, "ages terms"]:
        """Legendre polynomials without the constant, in age rescaled to run from -1 to 1."""
        rescaled = 2 * (age - observed_ages[0]) / (observed_ages[-1] - observed_ages[0]) - 1
        degree = min(_DEGREE, len(observed_ages) - 1)
        return np.polynomial.legendre.legvander(rescaled, degree)[:, 1:]

    age_terms = age_polynomials(rows.age)
    trend = _trend(rows, age_terms)
    has_year_effects = trend.std_error <= _MAX_TREND_ERROR
    if has_year_effects:
        controls = np.equal.outer(rows.year, np.unique(rows.year))
    else:
        controls = np.ones((len(rows.age), 1))
    profile = _gamma_regression(rows, age_terms, controls)

    wanted_terms = age_polynomials(clipped_ages)
    log_mean = wanted_terms @ profile.coefficients
    eigenvalues, eigenvectors = np.linalg.eigh(profile.covariance)
    error_directions = (wanted_terms @ eigenvectors * np.sqrt(eigenvalues.clip(0))).T

    notes = []
    warnings = []
    if trend.is_notable:
        notes.append(_trend_note(variable, age_column, trend))
    if has_year_effects:
        notes.append(_year_effects_note(variable, age_column))
    elif trend.is_notable or _rises_implausibly(log_mean, clipped_ages, age_column):
        warnings.append(_inflation_warning(variable, age_column, log_mean, clipped_ages))
    else:
        notes.append(_real_terms_note(variable))
    return MeanIncome(log_mean, error_directions, tuple(notes), tuple(warnings))


def _rows_with_income(panel: Panel, variable: str, age_column: str, first_age: int, last_age: int) -> _Rows:
    """Select the rows between these ages that have an income and a weight, and number their cells."""
    age = np.round(panel[age_column])
    income = np.maximum(panel[variable], 0)
    used = np.isfinite(income) & (age >= first_age) & (age <= last_age) & (panel.weight > 0)
    # An age or a year in which no one earns anything has a mean of zero, which has no log.
    earns = used & (income > 0)
    used &= np.isin(age, age[earns]) & np.isin(panel["year"], panel["year"][earns])
    if len(np.unique(age[used])) < 2:
        raise InputError(
            f"The panel has no {variable} at {age_column} {first_age} to {last_age}. Is it that of the fit?"
        )
    # One number codes each pair of a year and an age.
    age_count = last_age - first_age + 1
    code_of_row = panel["year"][used].astype(int) * age_count + (age[used] - first_age)
    code_of_cell, cell = np.unique(code_of_row, return_inverse=True)
    year, years_past_first_age = np.divmod(code_of_cell, age_count)
    return _Rows(
        income=income[used],
        weight=panel.weight[used],
        household=panel.household[used],
        cell=cell,
        age=first_age + years_past_first_age,
        year=year,
    )


def _trend(rows: _Rows, age_terms: Float[np.ndarray, "cells terms"]) -> _Trend:
    """Estimate the coefficient of the calendar year, controlling for age.

    In a single cohort the year is collinear with age, and the standard error is then infinite.
    """
    controls = np.c_[np.ones(len(age_terms)), age_terms]
    year = (rows.year - rows.year.mean())[:, None]
    if np.linalg.matrix_rank(np.c_[controls, year]) <= controls.shape[1]:
        return _Trend(0.0, np.inf)
    estimates = _gamma_regression(rows, year, controls)
    return _Trend(float(estimates.coefficients[0]), float(np.sqrt(estimates.covariance[0, 0])))


def _gamma_regression(
    rows: _Rows, regressors: Float[np.ndarray, "cells terms"], controls: Float[np.ndarray, "cells controls"]
) -> _Estimates:
    """Estimate E[income] = exp(x b) by gamma quasi-likelihood, where x is the regressors and the controls.

    With w the rows' weights, b minimises::

        sum over rows of w (income exp(-x b) + x b)

    Unlike a regression of logs, this takes zeros and estimates the mean. Unlike the Poisson quasi-likelihood,
    it gives a year no more weight for having higher prices.

    Returns:
        The coefficients of the regressors alone, with their covariance clustered by household.
    """
    x = np.c_[regressors, controls].astype(float)
    weight = rows.weight / rows.weight.sum()
    # x is the same for all rows of a cell, so the objective needs only the cells' totals.
    cell_weight = np.bincount(rows.cell, weight)
    cell_total = np.bincount(rows.cell, weight * rows.income)

    def value_and_gradient(b: np.ndarray) -> tuple[float, np.ndarray]:
        total_over_mean = cell_total * np.exp(-x @ b)
        value = total_over_mean.sum() + cell_weight @ x @ b
        gradient = (cell_weight - total_over_mean) @ x
        return value, gradient

    def hessian(b: np.ndarray) -> np.ndarray:
        return (x.T * cell_total * np.exp(-x @ b)) @ x

    # Start from least squares on the logs of the cells' means.
    positive = cell_total > 0
    start = np.linalg.lstsq(x[positive], np.log(cell_total[positive] / cell_weight[positive]))[0]
    b = scipy.optimize.minimize(
        value_and_gradient, start, jac=True, hess=hessian, method="trust-exact", tol=1e-8
    ).x

    # A household's influence on b is H^-1 times the sum over its rows of x w (income / mean - 1).
    terms = regressors.shape[1]
    residual = weight * (rows.income * np.exp(-x @ b)[rows.cell] - 1)
    effect_of_residual = np.linalg.pinv(hessian(b), hermitian=True)[:terms] @ x.T  # by term and cell
    influence = np.array(
        [np.bincount(rows.household, residual * effect[rows.cell]) for effect in effect_of_residual]
    )
    return _Estimates(b[:terms], influence @ influence.T)


def _rises_implausibly(log_mean: np.ndarray, ages: np.ndarray, age_column: str) -> bool:
    """Whether the profile rises more, from its first age to its last, than real incomes plausibly do."""
    offset = _AGE_AT_ENTRY if age_column == "experience" else 0
    each_age = np.arange(ages[0] + offset, ages[-1] + offset)
    fastest_growth = np.interp(each_age, list(_FASTEST_REAL_GROWTH), list(_FASTEST_REAL_GROWTH.values()))
    return bool(log_mean[-1] - log_mean[0] > fastest_growth.sum())


def _trend_note(variable: str, age_column: str, trend: _Trend) -> Message:
    return Message(
        "mean-income-trend",
        "At a given {age_column}, {variable} changes by {trend:+.1%} a year.",
        age_column=age_column,
        variable=variable,
        trend=trend.rate,
    )


def _year_effects_note(variable: str, age_column: str) -> Message:
    return Message(
        "mean-income-net-of-years",
        "Mean {variable} by {age_column} is net of year effects, and so of inflation.",
        variable=variable,
        age_column=age_column,
    )


def _real_terms_note(variable: str) -> Message:
    return Message(
        "mean-income-taken-as-real",
        "The panel has too few cohorts or households to take year effects out of mean {variable}, so it must "
        "be in real terms.",
        variable=variable,
    )


def _inflation_warning(variable: str, age_column: str, log_mean: np.ndarray, ages: np.ndarray) -> Message:
    return Message(
        "mean-income-looks-nominal",
        "Mean {variable} is {ratio:.1f} times as high at {age_column} {last_age} as at {first_age}, which "
        "looks like inflation or another trend over time. The panel has too few cohorts or households to "
        "take year effects out of mean {variable}, so the price takes that trend for growth with age, and "
        "its wealth is off. If the money is nominal, deflate it.",
        variable=variable,
        ratio=np.exp(log_mean[-1] - log_mean[0]),
        age_column=age_column,
        last_age=int(ages[-1]),
        first_age=int(ages[0]),
    )
