"""Consumption imputed from food: a demand equation is fitted to a survey, and inverted in the panel.

    log food = controls @ a + (interactions @ b) * log consumption + error

It is fitted by two-stage least squares. The instruments are cell means of log wages, times the interactions.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from hetinc.data.design_matrix import design, least_squares
from hetinc.data.panel import Panel
from hetinc.data.regression import regress
from hetinc.data.storage import step
from hetinc.errors import InputError, require_known

_PRICES = "log(price_food) + log(price_alcohol) + log(price_fuel) + log(price_transport)"
_CHILDREN = "C(min(children, 3))"
_BANDS = "C((inflation_{0} >= 0.05) + (inflation_{0} >= 0.08) + (inflation_{0} >= 0.11))"
FORMS = {  # interactions, and controls
    "bpp": (
        f"C(education) + {_CHILDREN} + C(-year)",  # the last year is the base
        f"age + I(age ** 2) + {_PRICES} + C(education) + C(region) + C(cohort) + {_CHILDREN} + size + white",
    ),
    "guvenen-smith": (
        "age:C((age >= 37) + (age >= 47) + (age >= 56)) + C(education) + I(year - 1980) + "
        f"{_CHILDREN} + {_BANDS.format('food')} + {_BANDS.format('fuel')}",
        f"log(price_food) + log(price_fuel) + C(education) + C(region) + {_CHILDREN} + size + white",
    ),
}
_LEAST_ELASTICITY, _WEAK = 0.05, 10.0
Form = Literal["bpp", "guvenen-smith"]


@dataclass(frozen=True, eq=False)
class Demand:
    """A fitted demand for food.

    Attributes:
        coefficients: estimates and robust errors. `log consumption` is the base group's budget elasticity.
        first_stage: for each term in log consumption, the F statistic of the excluded instruments.
        elasticities: the lowest and the highest budget elasticity in the survey.
        validation: log consumption in a random half of the survey, actual and imputed by the other half.
    """

    coefficients: pd.DataFrame
    first_stage: pd.Series
    elasticities: tuple[float, float]
    validation: pd.DataFrame
    observations: int


@dataclass(frozen=True, eq=False)
class _Rows:
    food: np.ndarray
    interactions: np.ndarray
    controls: np.ndarray

    def inverted(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log consumption, and the budget elasticity that it is divided by."""
        slopes, levels = np.split(coefficients, [self.interactions.shape[1]])
        elasticity = self.interactions @ slopes
        return (self.food - self.controls @ levels) / elasticity, elasticity


def food_demand(
    survey: Panel,
    *,
    form: Form = "bpp",
    interactions: str | None = None,
    controls: str | None = None,
    instruments: Sequence[str] = ("wage", "spouse_wage"),
    cells: Sequence[str] = ("cohort", "education", "year"),
    where: str | None = None,
    seed: int = 0,
) -> Demand:
    """Fit the demand for `food` on a survey that also has `consumption`. See docs/sources.md.

    Args:
        form: whose formulas to use, where `interactions` and `controls` are not given.
        instruments: columns whose logs, averaged within `cells`, instrument consumption.
        where: a condition on the rows to fit. The cell means still use all rows, as BPP's do.
        seed: for the split of the validation.
    """
    (rows,), names = _rows([survey], form, interactions, controls)
    x, z, usable = _regressors(survey, rows, instruments, cells, where)
    weight, width = survey.weight * usable, rows.interactions.shape[1]
    food = np.where(usable, rows.food, 0.0)
    fit = regress(food, x, weight, instruments=z)
    std_errors = np.linalg.norm(fit.influence(), axis=0)
    table = pd.DataFrame({"estimate": fit.coefficients, "std_error": std_errors}, names)

    half = np.random.default_rng(seed).random(len(survey)) < 0.5
    imputed = rows.inverted(regress(food, x, weight * half, instruments=z).coefficients)[0]
    both = pd.DataFrame({"actual": survey["log_consumption"], "imputed": imputed})[usable & ~half]
    validation = pd.DataFrame(
        {"mean": both.mean(), "variance": both.var(), "correlation": both.corr()["actual"]}
    )
    elasticity = rows.inverted(fit.coefficients)[1][usable]
    strength = pd.Series(_strength(x, z, fit.regressors, weight, width), names[:width])
    return Demand(table, strength, (elasticity.min(), elasticity.max()), validation, int(usable.sum()))


@step
def impute(
    panel: Panel,
    survey: Panel,
    *,
    form: Form = "bpp",
    interactions: str | None = None,
    controls: str | None = None,
    instruments: Sequence[str] = ("wage", "spouse_wage"),
    cells: Sequence[str] = ("cohort", "education", "year"),
    where: str | None = None,
) -> Panel:
    """The panel with `log_consumption` imputed from its `food`. The options are those of `food_demand`.

    Rows that the survey cannot speak for, such as those of a year it lacks, are left empty and counted.
    """
    (surveyed, wanted), _ = _rows([survey, panel], form, interactions, controls)
    x, z, usable = _regressors(survey, surveyed, instruments, cells, where)
    weight, width = survey.weight * usable, surveyed.interactions.shape[1]
    fit = regress(np.where(usable, surveyed.food, 0.0), x, weight, instruments=z)
    imputed, elasticity = wanted.inverted(fit.coefficients)
    covered = _spanned(surveyed.interactions[usable], wanted.interactions)
    covered &= _spanned(surveyed.controls[usable], wanted.controls)
    known = np.isfinite(imputed) & covered
    if not known.any():
        raise InputError("No row of the panel has food and controls of a kind that the survey covers.")
    low, high = elasticity[known].min(), elasticity[known].max()
    if low < _LEAST_ELASTICITY:
        raise InputError(f"The demand for food cannot be inverted: its budget elasticity falls to {low:.3f}.")
    weakest = _strength(x, z, fit.regressors, weight, width).min()
    note = (
        f"Consumption is imputed from food, by a demand fitted to {usable.sum():,} of the survey's "
        f"{len(survey):,} rows. Budget elasticities run from {low:.3f} to {high:.3f}; the least first-stage "
        f"F is {weakest:.1f}. Only the bootstrap allows for this stage in standard errors."
    )
    warnings = [f"The instruments of the food demand are weak (F = {weakest:.1f})."] * bool(weakest < _WEAK)
    if lost := int(np.sum(np.isfinite(wanted.food) & ~known)):
        warnings.append(f"Rows with food, but controls that are empty or not in the survey: {lost:,}.")
    logs = np.where(known, imputed, np.nan)
    return panel.assign(log_consumption=lambda _: logs).changed(notes=[note], warnings=warnings)


def _rows(
    samples: list[Panel], form: str, interactions: str | None, controls: str | None
) -> tuple[list[_Rows], list[str]]:
    """One design for all the samples, so that their columns mean the same. Incomplete rows are NaN."""
    require_known("form", form, FORMS)

    def column(name: str) -> np.ndarray:
        for sample in samples:
            if name not in sample:
                raise InputError(f"Imputation needs a column {name!r} in {sample.source or 'both samples'}.")
        return np.concatenate([sample[name] for sample in samples])

    designs = [
        design(given or default, column)
        for given, default in zip((interactions, controls), FORMS[form], strict=True)
    ]
    matrices = [np.where(d.row[:, None] >= 0, d.matrix.to_numpy()[d.row], np.nan) for d in designs]
    food = column("food").astype(float)
    food = np.log(np.where(food > 0, food, np.nan))
    cuts = np.cumsum([len(sample) for sample in samples])[:-1]
    parts = zip(*(np.split(values, cuts) for values in (food, *matrices)), strict=True)
    names = [f"log consumption:{name}".removesuffix(":Intercept") for name in designs[0].matrix]
    return [_Rows(*part) for part in parts], [*names, *designs[1].matrix]


def _regressors(
    survey: Panel, rows: _Rows, instruments: Sequence[str], cells: Sequence[str], where: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Regressors and instruments, zero outside the rows that have all of them; and those rows."""
    survey.require(["log_consumption"], "The demand for food")
    if not instruments or not cells:
        raise InputError("The demand for food needs at least one instrument, and one column of cells.")
    means = []
    for name in instruments:
        logs = pd.Series(survey.evaluate(f"log(`{name}`)")).replace([-np.inf, np.inf], np.nan)
        means.append(logs.groupby([survey[cell] for cell in cells]).transform("mean").to_numpy())
    x = np.c_[rows.interactions * survey["log_consumption"][:, None], rows.controls]
    z = np.hstack([*(rows.interactions * mean[:, None] for mean in means), rows.controls])
    usable = np.isfinite(rows.food + x.sum(axis=1) + z.sum(axis=1)) & (survey.evaluate(where or "1") == 1)
    usable &= survey.weight > 0  # or a year with no weight would count as covered
    if usable.sum() < 4 * z.shape[1]:
        raise InputError(
            f"Only {usable.sum():,} survey rows are complete: too few for {z.shape[1]} instruments."
        )
    return np.where(usable[:, None], x, 0.0), np.where(usable[:, None], z, 0.0), usable


def _strength(
    x: np.ndarray, z: np.ndarray, projected: np.ndarray, weight: np.ndarray, width: int
) -> np.ndarray:
    """First-stage F statistics of the first `width` regressors; infinite for one that no row has."""
    endogenous, controls = x[:, :width], x[:, width:]
    without = weight @ (endogenous - controls @ least_squares(controls, endogenous, weight)) ** 2
    within = weight @ (endogenous - projected[:, :width]) ** 2
    degrees = (np.count_nonzero(weight) - z.shape[1]) / (z.shape[1] - controls.shape[1])
    return np.divide((without - within) * degrees, within, out=np.full(width, np.inf), where=within > 0)


def _spanned(known: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Whether each row is a combination of `known` ones: only then is its prediction determined."""
    scale = np.maximum(np.abs(known).max(axis=0), 1.0)
    _, singular, directions = np.linalg.svd(known / scale, full_matrices=False)
    unknown = directions[singular < 1e-10 * singular[0]]
    return np.abs(rows / scale @ unknown.T).sum(axis=1) < 1e-6
