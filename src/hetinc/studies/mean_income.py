"""Mean income by age, around which risk is priced, with inflation kept out of it.

The log of the mean is a cubic in age plus an effect for each year. Year effects can be told from age only by
comparing cohorts within a year, so a panel of a few cohorts gets none, and is checked for inflation instead.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float, Int

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.results.uncertainty import WARNING_LEVEL, ChiSquared

_DEGREE = 3
_THIN = 0.1  # of the median age's weight
_LARGEST_TREND_ERROR = 0.005  # a year; a less precise trend would add more noise than it takes out
_NOTABLE_TREND = 0.01  # a year
_AGE_AT_ENTRY = 20  # for a panel that counts experience
# A generous limit on the yearly growth of a cohort's mean real income, by age.
_FASTEST_REAL_GROWTH = {20: 0.08, 30: 0.05, 40: 0.025, 50: 0.01}


@dataclass(frozen=True, eq=False)
class MeanIncome:
    """The log of mean income at some ages, up to a constant, and what the user should know about it.

    Attributes:
        deviations: independent changes of one standard error, whose outer products add up to the covariance.
    """

    log_mean: Float[np.ndarray, " ages"]
    deviations: Float[np.ndarray, "directions ages"]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def flat(cls, ages: int) -> "MeanIncome":
        warning = "With no panel of incomes by age, risk is priced around a flat mean. Pass the panel."
        return cls(np.zeros(ages), np.zeros((0, ages)), warnings=(warning,))


class _Rows(NamedTuple):
    """The rows with an income, zeros included. `cell` is each one's place in `age` and `year`."""

    income: Float[np.ndarray, " rows"]
    weight: Float[np.ndarray, " rows"]
    household: Int[np.ndarray, " rows"]
    cell: Int[np.ndarray, " rows"]
    age: Float[np.ndarray, " cells"]
    year: Float[np.ndarray, " cells"]


class _Estimates(NamedTuple):
    coefficients: Float[np.ndarray, " terms"]
    covariance: Float[np.ndarray, "terms terms"]


def mean_income(panel: Panel, variable: str, clock: str, ages: np.ndarray) -> MeanIncome:
    """The profile at these `ages` of the column `clock`. It is flat beyond the ages that are well seen."""
    rows = _rows(panel, variable, clock, ages[0], ages[-1])
    seen, place = np.unique(rows.age, return_inverse=True)
    weight = np.bincount(place[rows.cell], rows.weight)
    well_seen = seen[weight >= _THIN * np.median(weight)]
    clipped = np.clip(ages, well_seen[0], well_seen[-1])

    def polynomial(age: np.ndarray) -> np.ndarray:
        standardised = 2 * (age - seen[0]) / (seen[-1] - seen[0]) - 1
        return np.polynomial.legendre.legvander(standardised, min(_DEGREE, len(seen) - 1))[:, 1:]

    by_age = polynomial(rows.age)
    constant = np.ones((len(rows.age), 1))
    trend, error = _trend(rows, by_age)
    precise = error <= _LARGEST_TREND_ERROR
    year_effects = np.equal.outer(rows.year, np.unique(rows.year))
    profile = _regression(rows, by_age, year_effects if precise else constant)
    log_mean = polynomial(clipped) @ profile.coefficients
    roots, vectors = np.linalg.eigh(profile.covariance)
    deviations = (polynomial(clipped) @ vectors * np.sqrt(roots.clip(0))).T

    has_trend = ChiSquared((trend / error) ** 2, 1).p_value < WARNING_LEVEL and abs(trend) > _NOTABLE_TREND
    about_trend = f"At a given {clock}, {variable} changes by {trend:+.1%} a year. " if has_trend else ""
    if precise:
        note = f"{about_trend}Mean {variable} by {clock} is net of year effects, and so of inflation."
        return MeanIncome(log_mean, deviations, notes=(note,))

    cause = f"The panel has too few cohorts or households to take year effects out of mean {variable}"
    rise = log_mean[-1] - log_mean[0]
    offset = _AGE_AT_ENTRY if clock == "experience" else 0
    if not has_trend and rise <= _largest_real_rise(clipped[0] + offset, clipped[-1] + offset):
        return MeanIncome(log_mean, deviations, notes=(f"{cause}, so it must be in real terms.",))
    warning = (
        f"Mean {variable} is {np.exp(rise):.1f} times as high at {clock} {clipped[-1]:.0f} as at "
        f"{clipped[0]:.0f}, which looks like inflation or another trend over time. {about_trend}{cause}, so "
        "the price takes that trend for growth with age, and its wealth is off. If the money is nominal, "
        "deflate it."
    )
    return MeanIncome(log_mean, deviations, warnings=(warning,))


def _rows(panel: Panel, variable: str, clock: str, first: int, last: int) -> _Rows:
    age = np.round(panel[clock])
    income = np.maximum(panel[variable], 0)
    used = np.isfinite(income) & (age >= first) & (age <= last) & (panel.weight > 0)
    earns = used & (income > 0)
    # An age or a year in which no one earns has a mean with no log.
    used &= np.isin(age, age[earns]) & np.isin(panel["year"], panel["year"][earns])
    if len(np.unique(age[used])) < 2:
        raise InputError(f"The panel has no {variable} at {clock} {first} to {last}. Is it that of the fit?")
    span = last - first + 1
    keys, cell = np.unique(panel["year"][used].astype(int) * span + (age[used] - first), return_inverse=True)
    year, years_on = np.divmod(keys, span)
    return _Rows(income[used], panel.weight[used], panel.household[used], cell, first + years_on, year)


def _trend(rows: _Rows, by_age: np.ndarray) -> tuple[float, float]:
    """The yearly growth of mean income at a given age, and its standard error: infinite for one cohort."""
    others = np.c_[np.ones(len(by_age)), by_age]
    year = (rows.year - rows.year.mean())[:, None]
    if np.linalg.matrix_rank(np.c_[others, year]) <= others.shape[1]:
        return 0.0, np.inf
    found = _regression(rows, year, others)
    return float(found.coefficients[0]), float(np.sqrt(found.covariance[0, 0]))


def _regression(rows: _Rows, wanted: np.ndarray, controls: np.ndarray) -> _Estimates:
    """The coefficients of `wanted` in `E[income] = exp(x b)`, with their covariance clustered by household.

    They minimise the weighted sum of `income / mean + log(mean)`, the gamma quasi-likelihood. It takes zeros,
    and unlike the Poisson's, gives no more weight to a year for its higher prices.
    """
    x = np.c_[wanted, controls].astype(float)
    weight = rows.weight / rows.weight.sum()
    cell_weight = np.bincount(rows.cell, weight)
    cell_total = np.bincount(rows.cell, weight * rows.income)

    def objective(b: np.ndarray) -> tuple[float, np.ndarray]:
        relative = cell_total * np.exp(-x @ b)
        return relative.sum() + cell_weight @ x @ b, (cell_weight - relative) @ x

    def hessian(b: np.ndarray) -> np.ndarray:
        return (x.T * cell_total * np.exp(-x @ b)) @ x

    earning = cell_total > 0
    start = np.linalg.lstsq(x[earning], np.log(cell_total[earning] / cell_weight[earning]))[0]
    b = scipy.optimize.minimize(objective, start, jac=True, hess=hessian, method="trust-exact", tol=1e-8).x

    terms = wanted.shape[1]
    residual = weight * (rows.income * np.exp(-x @ b)[rows.cell] - 1)
    sensitivity = np.linalg.pinv(hessian(b), hermitian=True)[:terms] @ x.T
    influence = np.array([np.bincount(rows.household, residual * row[rows.cell]) for row in sensitivity])
    return _Estimates(b[:terms], influence @ influence.T)


def _largest_real_rise(first: float, last: float) -> float:
    """In logs, between two ages."""
    ages, rates = zip(*_FASTEST_REAL_GROWTH.items(), strict=True)
    return float(np.interp(np.arange(first, last), ages, rates).sum())
