"""Impute consumption from spending on food, as in Blundell, Pistaferri and Preston (2008).

A panel such as the early PSID follows households but asks only about food. A survey such as the CEX has both
food and total consumption. A demand equation for food is fitted to the survey::

    log food = controls @ a + (interactions @ b) * log consumption + error

Here `interactions @ b` is the budget elasticity of food, which may differ between households. Consumption is
measured with error, so the fit is by two-stage least squares. The instruments are cell means of log wages,
times the interactions. By default a cell is the households of one cohort, education and year. The equation is
then solved for log consumption in the panel, with an error of zero.

In the formulas for the controls and interactions, `C(x)` gives dummies, `I(...)` arithmetic, and `a:b` a
product. A factor is one such column or call.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from hetinc.data.design_matrix import DesignMatrix, design, least_squares
from hetinc.data.panel import Panel
from hetinc.data.regression import Regression, regress
from hetinc.data.storage import step
from hetinc.errors import InputError, require_known
from hetinc.messages import Count, Message

Form = Literal["bpp", "guvenen-smith"]


class _Formulas(NamedTuple):
    """The formulas of the terms that multiply log consumption, and of those that only shift the demand."""

    interactions: str
    controls: str


_PRICES = "log(price_food) + log(price_alcohol) + log(price_fuel) + log(price_transport)"
_CHILDREN = "C(min(children, 3))"
_INFLATION_BANDS = "C((inflation_{0} >= 0.05) + (inflation_{0} >= 0.08) + (inflation_{0} >= 0.11))"
FORMS = {
    "bpp": _Formulas(
        interactions=f"C(education) + {_CHILDREN} + C(-year)",  # the minus makes the last year the base
        controls=(
            f"age + I(age ** 2) + {_PRICES} + C(education) + C(region) + C(cohort) + {_CHILDREN} + size + "
            "white"
        ),
    ),
    "guvenen-smith": _Formulas(
        interactions=(
            "age:C((age >= 37) + (age >= 47) + (age >= 56)) + C(education) + I(year - 1980) + "
            f"{_CHILDREN} + {_INFLATION_BANDS.format('food')} + {_INFLATION_BANDS.format('fuel')}"
        ),
        controls=f"log(price_food) + log(price_fuel) + C(education) + C(region) + {_CHILDREN} + size + white",
    ),
}
_MIN_ELASTICITY = 0.05  # the inversion divides by it, so a smaller one would blow up the noise in food
_WEAK_INSTRUMENTS_F = 10.0  # the usual rule of thumb for a first-stage F statistic
_MIN_ROWS_PER_INSTRUMENT = 4


@dataclass(frozen=True, eq=False)
class Demand:
    """A demand equation for food, as `food_demand` fits it.

    Attributes:
        coefficients: a table with the columns `estimate` and `std_error`, which is robust to
            heteroskedasticity and not clustered. The row `log consumption` is the budget elasticity of the
            base group, and a row `log consumption:X` is what the interaction X adds to it.
        first_stage: for each term in log consumption, the F statistic of the excluded instruments.
        elasticities: the lowest and the highest budget elasticity among the survey's rows.
        validation: the mean and variance of `actual` and `imputed` log consumption in a random half of the
            survey, and the correlation of each with the actual. The imputation is fitted to the other half.
        observations: the number of the survey's rows in the fit.
    """

    coefficients: pd.DataFrame
    first_stage: pd.Series
    elasticities: tuple[float, float]
    validation: pd.DataFrame
    observations: int


@dataclass(frozen=True, eq=False)
class _DemandData:
    """One sample's variables in the demand equation, apart from consumption. An empty cell is NaN.

    The methods take the equation's coefficients: b for the interactions, followed by a for the controls.
    """

    log_food: Float[np.ndarray, " rows"]
    interactions: Float[np.ndarray, "rows interactions"]
    controls: Float[np.ndarray, "rows controls"]
    coefficient_names: list[str]

    def elasticity(self, coefficients: np.ndarray) -> Float[np.ndarray, " rows"]:
        """Compute each row's budget elasticity of food, `interactions @ b`."""
        b = coefficients[: self.interactions.shape[1]]
        return self.interactions @ b

    def log_consumption(self, coefficients: np.ndarray) -> Float[np.ndarray, " rows"]:
        """Invert the demand: log consumption = (log food - controls @ a) / elasticity."""
        a = coefficients[self.interactions.shape[1] :]
        return (self.log_food - self.controls @ a) / self.elasticity(coefficients)


@dataclass(frozen=True, eq=False)
class _DemandRegression:
    """The arrays of two-stage least squares on the survey. All are zero in a row that is not `usable`.

    Attributes:
        regressors: the interactions times log consumption, followed by the controls.
        instruments: the interactions times each cell mean, followed by the controls.
        usable: whether a row has every variable and a positive weight, and meets the user's condition.
        endogenous: how many of the regressors contain log consumption.
    """

    log_food: Float[np.ndarray, " rows"]
    regressors: Float[np.ndarray, "rows regressors"]
    instruments: Float[np.ndarray, "rows instruments"]
    weight: Float[np.ndarray, " rows"]
    usable: Bool[np.ndarray, " rows"]
    endogenous: int

    def fit(self, rows: Bool[np.ndarray, " rows"] | None = None) -> Regression:
        """Run two-stage least squares on the usable rows, or only on those that are among `rows`."""
        weight = self.weight if rows is None else self.weight * rows
        return regress(self.log_food, self.regressors, weight, instruments=self.instruments)

    def first_stage_f(self, fit: Regression) -> Float[np.ndarray, " endogenous"]:
        """Compute the first-stage F statistic of each endogenous regressor, given the result of `fit`.

        With n rows, k instruments of which q are excluded from the demand, and sums of squared residuals
        SSR_r on the controls alone and SSR_u on all the instruments::

            F = (SSR_r - SSR_u) / q / (SSR_u / (n - k))

        It is infinite for a regressor that is zero in every row.
        """
        endogenous = self.regressors[:, : self.endogenous]
        controls = self.regressors[:, self.endogenous :]
        fitted_by_controls = controls @ least_squares(controls, endogenous, self.weight)
        fitted_by_instruments = fit.regressors[:, : self.endogenous]
        ssr_restricted = self.weight @ (endogenous - fitted_by_controls) ** 2
        ssr_unrestricted = self.weight @ (endogenous - fitted_by_instruments) ** 2

        instruments = self.instruments.shape[1]
        excluded = instruments - controls.shape[1]
        ratio_of_degrees = (np.count_nonzero(self.weight) - instruments) / excluded
        numerator = (ssr_restricted - ssr_unrestricted) * ratio_of_degrees
        infinite = np.full(self.endogenous, np.inf)
        return np.divide(numerator, ssr_unrestricted, out=infinite, where=ssr_unrestricted > 0)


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
    """Fit a demand equation for food to a survey that has both `food` and total `consumption`.

    This is the equation that `impute` inverts, following Blundell, Pistaferri and Preston (2008). Use it to
    look at the fit before you rely on the imputation. With coefficients a and b, the equation is::

        log food = controls @ a + (interactions @ b) * log consumption + error

    so that `interactions @ b` is a household's budget elasticity of food. Measurement error in consumption
    would bias least squares towards zero, so the fit is by weighted two-stage least squares. The excluded
    instruments are the interactions times the mean of each log instrument in the household's cell.

    Args:
        survey: a sample with real `food` and `consumption`, and the columns that the other arguments name.
        form: which paper's formulas to use where `interactions` or `controls` is not given. The manual's
            section "Consumption from food" lists the columns that each needs.
        interactions: a formula for the terms by which the budget elasticity varies, such as `"C(kids)"`.
            `"1"` gives all households the same elasticity.
        controls: a formula for the terms that shift the demand, such as `"C(kids) + log(price_food)"`.
        instruments: columns whose logs, averaged within `cells`, are the instruments for log consumption.
        cells: columns whose combinations of values define the groups in which those logs are averaged.
        where: a condition on the rows to fit, such as `"complete == 1"`. The cell means still use all rows,
            as those of Blundell, Pistaferri and Preston do.
        seed: the seed of the random split into halves, for the validation.

    Returns:
        A `Demand`. Its `coefficients` are a table of estimates and standard errors, `first_stage` has the F
        statistics of the instruments, and `elasticities` the lowest and highest budget elasticity. Its
        `validation` compares actual with imputed log consumption in a half of the survey that was left out
        of a second fit. `observations` counts the rows that were used.

    Raises:
        InputError: if a column is lacking, or there are fewer than four complete rows to an instrument.

    Example:
        A survey in which the elasticity is 0.8, and consumption is measured with error:

        >>> rng = np.random.default_rng(0)
        >>> group = rng.integers(1, 6, 5000)
        >>> true = 1000 * group * rng.lognormal(0, 0.2, 5000)
        >>> rows = pd.DataFrame({"year": 1990, "group": group, "wage": 5 * group, "food": true**0.8})
        >>> survey = hetinc.Panel(rows.assign(consumption=true * rng.lognormal(0, 0.2, 5000)))
        >>> options = dict(interactions="1", controls="1", instruments=["wage"], cells=["group"])
        >>> demand = hetinc.food_demand(survey, **options)
        >>> print(demand.coefficients.loc["log consumption", "estimate"].round(1))
        0.8
    """
    (data,) = _demand_data([survey], form, interactions, controls)
    regression = _demand_regression(survey, data, instruments, cells, where)
    usable = regression.usable
    fit = regression.fit()
    std_errors = np.linalg.norm(fit.influence(), axis=0)  # the robust covariance is F'F for this matrix F
    names = data.coefficient_names
    elasticity = data.elasticity(fit.coefficients)[usable]

    in_first_half = np.random.default_rng(seed).random(len(survey)) < 0.5
    imputed = data.log_consumption(regression.fit(in_first_half).coefficients)
    comparison = pd.DataFrame({"actual": survey["log_consumption"], "imputed": imputed})
    held_out = comparison[usable & ~in_first_half]
    validation = pd.DataFrame(
        {"mean": held_out.mean(), "variance": held_out.var(), "correlation": held_out.corr()["actual"]}
    )
    return Demand(
        coefficients=pd.DataFrame({"estimate": fit.coefficients, "std_error": std_errors}, names),
        first_stage=pd.Series(regression.first_stage_f(fit), names[: regression.endogenous]),
        elasticities=(elasticity.min(), elasticity.max()),
        validation=validation,
        observations=int(usable.sum()),
    )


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
    """Impute `log_consumption` in a panel from its spending on `food`, by inverting a demand equation.

    The method is that of Blundell, Pistaferri and Preston (2008). The demand of `food_demand` is fitted to
    the survey, which gives the coefficients a and b. Each row of the panel then gets::

        log consumption = (log food - controls @ a) / (interactions @ b)

    A model's own standard errors treat imputed consumption as data. `hetinc.bootstrap` resamples both the
    panel and the survey and repeats the imputation, so its errors allow for it.

    Args:
        panel: the sample that lacks consumption. It needs real `food` and the columns of both formulas.
        survey: the sample that has those too, as well as `consumption`, the instruments and the cells.
        form: which paper's formulas to use where `interactions` or `controls` is not given.
        interactions: a formula for the terms by which the budget elasticity of food varies.
        controls: a formula for the terms that shift the demand for food.
        instruments: columns whose logs, averaged within `cells`, are the instruments for log consumption.
        cells: columns whose combinations of values define the groups in which those logs are averaged.
        where: a condition on the survey's rows to fit. The cell means still use all its rows.

    Returns:
        The panel with the column `log_consumption`, and a note on the fit. A row of a kind that the survey
        lacks, such as one of another year when the formulas have year effects, is left empty and counted in
        a warning. A first-stage F statistic under 10 also gets a warning.

    Raises:
        InputError: if no row can be imputed, or some row's budget elasticity is under 0.05.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> group = rng.integers(1, 6, 5000)
        >>> true = 1000 * group * rng.lognormal(0, 0.2, 5000)
        >>> rows = pd.DataFrame({"year": 1990, "group": group, "wage": 5 * group, "food": true**0.8})
        >>> survey = hetinc.Panel(rows.assign(consumption=true * rng.lognormal(0, 0.2, 5000)))
        >>> options = dict(interactions="1", controls="1", instruments=["wage"], cells=["group"])
        >>> panel = hetinc.impute(hetinc.Panel(rows), survey, **options)
        >>> "consumption" in panel, panel.notes[-1].code
        (True, 'consumption-imputed')
    """
    in_survey, in_panel = _demand_data([survey, panel], form, interactions, controls)
    regression = _demand_regression(survey, in_survey, instruments, cells, where)
    usable = regression.usable
    fit = regression.fit()

    imputed = in_panel.log_consumption(fit.coefficients)
    covered = _in_row_space(in_panel.interactions, in_survey.interactions[usable])
    covered &= _in_row_space(in_panel.controls, in_survey.controls[usable])
    known = np.isfinite(imputed) & covered
    if not known.any():
        raise InputError("No row of the panel has food and controls of a kind that the survey covers.")
    elasticity = in_panel.elasticity(fit.coefficients)[known]
    if elasticity.min() < _MIN_ELASTICITY:
        raise InputError(
            f"The demand for food cannot be inverted: its budget elasticity falls to {elasticity.min():.3f}."
        )

    least_f = regression.first_stage_f(fit).min()
    note = Message(
        "consumption-imputed",
        "Consumption is imputed from food, by a demand fitted to {rows:,} of the survey's {survey_rows:,} "
        "rows. Budget elasticities run from {lowest:.3f} to {highest:.3f}; the least first-stage "
        "F is {f_statistic:.1f}. Only the bootstrap allows for this stage in standard errors.",
        rows=Count(usable.sum()),
        survey_rows=Count(len(survey)),
        lowest=elasticity.min(),
        highest=elasticity.max(),
        f_statistic=least_f,
    )
    warnings = _imputation_warnings(least_f, int(np.sum(np.isfinite(in_panel.log_food) & ~known)))
    log_consumption = np.where(known, imputed, np.nan)
    return panel.assign(log_consumption=lambda _: log_consumption).changed(notes=[note], warnings=warnings)


def _imputation_warnings(least_f: float, rows_not_imputed: int) -> list[Message]:
    """Warn of weak instruments, and of rows that have food but get no consumption."""
    warnings = []
    if least_f < _WEAK_INSTRUMENTS_F:
        warnings.append(
            Message(
                "weak-food-demand-instruments",
                "The instruments of the food demand are weak (F = {f_statistic:.1f}).",
                f_statistic=least_f,
            )
        )
    if rows_not_imputed:
        warnings.append(
            Message(
                "rows-not-imputed",
                "Rows with food, but controls that are empty or not in the survey: {rows:,}.",
                rows=Count(rows_not_imputed),
            )
        )
    return warnings


def _demand_data(
    samples: list[Panel], form: str, interactions: str | None, controls: str | None
) -> list[_DemandData]:
    """Work out the demand's variables in each sample.

    The formulas are applied to all the samples stacked, so that a dummy means the same in each.
    """
    require_known("form", form, FORMS)

    def stacked(name: str) -> np.ndarray:
        for sample in samples:
            if name not in sample:
                raise InputError(f"Imputation needs a column {name!r} in {sample.source or 'both samples'}.")
        return np.concatenate([sample[name] for sample in samples])

    interaction_design = design(interactions or FORMS[form].interactions, stacked)
    control_design = design(controls or FORMS[form].controls, stacked)
    all_interactions = _by_observation(interaction_design)
    all_controls = _by_observation(control_design)
    food = stacked("food").astype(float)
    log_food = np.log(np.where(food > 0, food, np.nan))
    names = [f"log consumption:{name}".removesuffix(":Intercept") for name in interaction_design.matrix]
    names.extend(control_design.matrix)

    data = []
    start = 0
    for sample in samples:
        rows = slice(start, start + len(sample))
        data.append(_DemandData(log_food[rows], all_interactions[rows], all_controls[rows], names))
        start = rows.stop
    return data


def _by_observation(regressors: DesignMatrix) -> Float[np.ndarray, "rows columns"]:
    """Expand a design matrix to a row for each observation, which is NaN if a factor is empty."""
    # `matrix` holds each distinct row once. `row` points each observation to its own, or is -1 for none.
    is_complete = regressors.row[:, None] >= 0
    return np.where(is_complete, regressors.matrix.to_numpy()[regressors.row], np.nan)


def _demand_regression(
    survey: Panel, data: _DemandData, instruments: Sequence[str], cells: Sequence[str], where: str | None
) -> _DemandRegression:
    """Build the regressors and instruments from the survey's `data`. The options are `food_demand`'s."""
    survey.require(["log_consumption"], "The demand for food")
    if not instruments or not cells:
        raise InputError("The demand for food needs at least one instrument, and one column of cells.")
    excluded = []
    for name in instruments:
        logs = pd.Series(survey.evaluate(f"log(`{name}`)")).replace([-np.inf, np.inf], np.nan)
        cell_mean = logs.groupby([survey[cell] for cell in cells]).transform("mean").to_numpy()
        excluded.append(data.interactions * cell_mean[:, None])
    x = np.c_[data.interactions * survey["log_consumption"][:, None], data.controls]
    z = np.hstack([*excluded, data.controls])

    usable = np.isfinite(data.log_food + x.sum(axis=1) + z.sum(axis=1))
    usable &= survey.evaluate(where or "1") == 1
    usable &= survey.weight > 0  # or a year with no weight would count as covered
    if usable.sum() < _MIN_ROWS_PER_INSTRUMENT * z.shape[1]:
        raise InputError(
            f"Only {usable.sum():,} survey rows are complete: too few for {z.shape[1]} instruments."
        )
    return _DemandRegression(
        log_food=np.where(usable, data.log_food, 0.0),
        regressors=np.where(usable[:, None], x, 0.0),
        instruments=np.where(usable[:, None], z, 0.0),
        weight=survey.weight * usable,
        usable=usable,
        endogenous=data.interactions.shape[1],
    )


def _in_row_space(
    rows: Float[np.ndarray, "rows columns"], fitted_rows: Float[np.ndarray, "fitted columns"]
) -> Bool[np.ndarray, " rows"]:
    """Whether each of `rows` is a linear combination of the regressors to which the demand was fitted.

    Only then does the fit determine its prediction. A row of a year that the survey lacks is not, since the
    dummy of that year is zero in all the `fitted_rows`.
    """
    scale = np.maximum(np.abs(fitted_rows).max(axis=0), 1.0)
    _, singular_values, directions = np.linalg.svd(fitted_rows / scale, full_matrices=False)
    null_space = directions[singular_values < 1e-10 * singular_values[0]]
    in_null_space = rows / scale @ null_space.T
    return np.abs(in_null_space).sum(axis=1) < 1e-6
