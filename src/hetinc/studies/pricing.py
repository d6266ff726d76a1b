"""What a fitted process's risk costs, beside that of a Gaussian process fitted to the same data."""

import logging
from dataclasses import replace
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, PyTree

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.estimate import conclude
from hetinc.estimation.inference.delta import STEP, errors_by_differences
from hetinc.estimation.postestimation.status import clear_rejection
from hetinc.estimation.result import Result
from hetinc.estimation.search.minimise import minimise
from hetinc.lifecycle import IncomeChain, self_insurance
from hetinc.lifecycle.chains import STATES
from hetinc.models import income_process
from hetinc.models.income_process.data import default_variable
from hetinc.models.long_run import long_run_warnings
from hetinc.numerics import Grid
from hetinc.numerics.sizes import require_size
from hetinc.results.curves import curve
from hetinc.runtime.programs import program
from hetinc.studies.chains import chains_near, discretised
from hetinc.studies.mean_income import MeanIncome, mean_income

_LINEAR, _GAUSSIAN = "income-process", "Gaussian"
_RANGES = {
    "risk_aversion": (0.1, 10.0),
    "discount": (0.5, 1.1),
    "gross_interest": (0.5, 1.2),
    "income_floor": (0.0, 1.0),
    "replacement_rate": (0.0, 2.0),
}
_MOST_OFF_GRID = 0.01
# Errors take a price for each parameter. These grids cost an eighth as much, and move them by a few per cent.
_ROUGH_STATES, _ROUGH_SAVINGS = 17, Grid(0.0, 1_000.0, 32, bend=0.05)
_USUAL_YEARS = range(26, 47)  # of working life


def price(
    result: Result,
    panel: Panel | None = None,
    *,
    household: self_insurance.Parameters | None = None,
    period: int | None = None,
    states: int = STATES,
) -> Result:
    """The result of `income_process`, `abb` or `gkos`, with what its risk means for a household that saves.

    It gains the tables "price of risk", "standard errors of the price" and "moments of the chain", and the
    curves "wealth" and "insurance". It warns again if the data reject the process or its long-run risk.
    Beside `abb` or `gkos` stands a Gaussian AR(1) with a fixed effect and a transitory shock, fitted to the
    same rows with `v_z0` free. It has slopes if the process does. Both get the panel's mean income by age.

    Args:
        panel: the data of the fit. A loaded result needs them, since it does not hold them.
        household: preferences, the interest rate, the income floor and the pension.
        period: the years between decisions, a multiple of the process's own.
        states: the number of values of the persistent part at each age.
    """
    if not isinstance(result, Result):
        raise InputError(f"price takes the result of a fit, not {type(result).__name__}.")
    household = _checked(household or self_insurance.Parameters())
    own = discretised(result, states)
    period = own.chain.period if period is None else period
    require_size("period", period, 1, 10)
    if period % own.chain.period:
        raise InputError(f"The process moves every {own.chain.period} years, so a period cannot be {period}.")
    first, last = own.chain.ages[[0, -1]].tolist()
    panel, variable = _data(result, panel)
    fits = {result.model: result}
    chains = {result.model: own.chain}
    tables = {"moments of the chain": own.report}
    warnings = [*_about_the_fit(result), *own.warnings, *_about_working_life(first, last)]
    warnings += _about_panel(result, panel)
    if panel is not None and result.model != _LINEAR:
        fits[_GAUSSIAN] = fitted = _gaussian(result, panel, variable, first, last)
        linear = discretised(fitted, states)
        chains[_GAUSSIAN] = linear.chain
        tables["moments of the Gaussian chain"] = linear.report
        tables["Gaussian process"] = fitted.to_frame()[["estimate", "std_error"]]
        own_doubts = [text for text in (*fitted.warnings, *linear.warnings) if text not in result.warnings]
        warnings += [f"The Gaussian process: {text}" for text in own_doubts]

    ages = np.arange(first, last + 1, period)
    if panel is None:
        mean = MeanIncome.flat(len(ages))
    else:
        clock = "experience" if result.model == _LINEAR and "experience" in panel else "age"
        mean = mean_income(panel, variable, clock, ages)
    prices = {name: _priced(household, chain, mean.log_mean, period) for name, chain in chains.items()}
    errors = {name: _errors(fit, household, mean, period) for name, fit in fits.items()}
    warnings += mean.warnings
    warnings += [
        f"Under {name}, {found.off_grid:.0%} of wealth lies beyond the grid of savings, so wealth is too low."
        for name, found in prices.items()
        if found.off_grid > _MOST_OFF_GRID
    ]
    warnings = [text for text in warnings if text not in result.warnings]
    for warning in warnings:
        logging.getLogger("hetinc").warning("%s: %s", result.model, warning)

    settings = ", ".join(f"{name} {getattr(household, name):g}" for name in (*_RANGES, "retired_years"))
    costs = ", ".join(
        f"{found.welfare_cost:.1%} under {name} ({_about_error(errors[name]['welfare cost'])})"
        for name, found in prices.items()
    )
    note = (
        f"Risk costs this share of consumption: {costs}. That is for a household that works from {first} to "
        f"{ages[-1] + period - 1}, decides in {period}-year periods and cannot borrow: {settings}."
    )
    figures = pd.DataFrame({name: _summary(found) for name, found in prices.items()})
    tables = {
        "price of risk": figures.rename_axis("figure"),
        "standard errors of the price": pd.DataFrame(errors).rename_axis("figure"),
        **tables,
    }
    return result.adding(
        notes=[note, *mean.notes], warnings=warnings, tables=tables, curves=_curves(prices, ages)
    )


def _errors(fit: Result, household: self_insurance.Parameters, mean: MeanIncome, period: int) -> pd.Series:
    """The delta-method standard errors of a price's summary.

    They add the sampling error of the process and that of mean income by age, as if those were independent.
    """
    chain_at = chains_near(fit.parameters, _ROUGH_STATES)

    def figures(parameters: PyTree, log_mean: np.ndarray = mean.log_mean) -> pd.Series:
        return _summary(_priced(household, chain_at(parameters), log_mean, period, _ROUGH_SAVINGS))

    here = figures(fit.parameters)
    variance = errors_by_differences(fit, lambda parameters: figures(parameters).to_numpy()) ** 2
    for deviation in mean.deviations:
        change = figures(fit.parameters, mean.log_mean + STEP * deviation) - here
        variance += (change.to_numpy() / STEP) ** 2
    return pd.Series(np.sqrt(variance), here.index)


def _about_error(error: float) -> str:
    return f"standard error {error:.1%}" if np.isfinite(error) else "which the data do not determine"


def _about_the_fit(result: Result) -> list[str]:
    """A price carries its process over a whole life, so it repeats any sign that this misses the data."""
    warnings = []
    if test := clear_rejection(result):
        warnings.append(
            f"The price rests on a process that the data reject ({test.p_text}). Its standard errors leave "
            "that out: compare the prices of processes that fit better."
        )
    warnings += [f"The price cannot be trusted. {text}" for text in long_run_warnings(result)]
    return warnings


def _about_working_life(first: int, last: int) -> list[str]:
    years = last - first + 1
    warning = (
        f"The process covers {first} to {last}, so the household retires after {years} years. For the price "
        "of a usual life, fit a sample of such ages as 25 to 60."
    )
    return [] if years in _USUAL_YEARS else [warning]


def _about_panel(result: Result, panel: Panel | None) -> list[str]:
    fitted = result.run["data"].get("panel", {}).get("hash")
    other = panel is not None and fitted is not None and panel.provenance()["hash"] != fitted
    return ["This panel was not read from the data of the fit, yet it sets mean income by age."] * other


def _checked(household: self_insurance.Parameters) -> self_insurance.Parameters:
    if not isinstance(household, self_insurance.Parameters):
        raise InputError(f"household must be a lifecycle.self_insurance.Parameters, not {household!r}.")
    for name, (lower, upper) in _RANGES.items():
        if not (
            isinstance(value := np.asarray(getattr(household, name))[()], Real) and lower <= value <= upper
        ):
            raise InputError(f"{name} must be a number from {lower:g} to {upper:g}, not {value}.")
    require_size("retired_years", household.retired_years, 0, 60)
    return jax.tree.map(lambda value: np.asarray(value, float), household)


def _data(result: Result, panel: Panel | None) -> tuple[Panel | None, str]:
    """The panel, if it has incomes by age, and the name of what was fitted."""
    if panel is not None and not isinstance(panel, Panel):
        raise InputError(f"The panel must be a hetinc.Panel, not a {type(panel).__name__}.")
    if panel is None and result._optimum is not None and result.problem.resampling.recipe is not None:
        panel = result.problem.resampling.recipe.panel
    if result.model != _LINEAR and panel is None:
        raise InputError(
            "A saved result holds no data to fit the Gaussian process to: call price(result, panel)."
        )
    if not isinstance(panel, Panel):
        return None, ""
    order = ("earnings", "income", "wage") if result.model == "gkos" else ("income", "earnings", "wage")
    variable = result.run["specification"].get("variable") or default_variable(panel, order)
    if result.model != _LINEAR:
        panel.require(["id", "age", variable], "Pricing")
    return (panel if variable in panel and ("age" in panel or "experience" in panel) else None), variable


def _gaussian(result: Result, panel: Panel, variable: str, first: int, last: int) -> Result:
    formula = result.run["specification"].get("first_stage")
    if result.model == "gkos":  # whose first stage leaves the age profile in
        formula = None if formula in (None, "0") else f"{formula} + poly(age, 4)"
    by_age = Panel(panel.frame.drop(columns="experience", errors="ignore")).keep(f"{first} <= age <= {last}")
    problem = income_process.problem(
        by_age,
        variable=variable,
        first_stage=formula,
        first_age=first,
        slopes="sd_beta" in result.estimates,
        free=["v_z0"],
    )
    fitted = conclude(problem, minimise(problem))  # not `fit`, which would log what `price` does
    if not fitted.converged:
        raise InputError(
            "The Gaussian process did not converge on this panel, so there is nothing to compare."
        )
    # The youngest and the oldest may have no positive income, yet both chains must span the same ages.
    return replace(fitted, parameters=replace(fitted.parameters, ages=last - first + 1))


def _priced(
    household: self_insurance.Parameters,
    chain: IncomeChain,
    log_mean: np.ndarray,
    period: int,
    savings: Grid = self_insurance.SAVINGS,
) -> self_insurance.Price:
    penniless = np.any(chain.transitory == 0) or (household.replacement_rate == 0 and household.retired_years)
    if penniless and household.income_floor == 0:
        raise InputError("Some years bring no income, so income_floor must be above zero.")
    found = jax.tree.map(np.asarray, _price(household, chain, log_mean, period // chain.period, savings))
    if not np.isfinite(found.welfare_cost):
        raise InputError("The household's problem has no finite solution. Try a higher income_floor.")
    return found


@program
def _price(
    household: self_insurance.Parameters, chain: IncomeChain, log_mean: ArrayLike, steps: int, savings: Grid
) -> self_insurance.Price:
    return self_insurance.price(household, chain.every(steps).with_mean(jnp.exp(log_mean)), savings=savings)


def _summary(found: self_insurance.Price) -> pd.Series:
    return pd.Series(
        {
            "welfare cost": float(found.welfare_cost),
            "wealth over income": float(found.wealth.mean()),
            "of which due to risk": float(found.wealth.mean() - found.riskless_wealth.mean()),
            "pass-through of persistent shocks": pd.Series(found.persistent).mean(),
            "pass-through of transitory shocks": pd.Series(found.transitory).mean(),
        }
    )


def _curves(prices: dict[str, self_insurance.Price], ages: np.ndarray) -> dict[str, pd.DataFrame]:
    wealth, insurance = [], []
    for name, found in prices.items():
        wealth += [
            curve("wealth over mean income", name, "age", ages, found.wealth),
            curve("wealth due to risk", name, "age", ages, found.wealth - found.riskless_wealth),
        ]
        insurance += [
            curve(f"pass-through of {kind} shocks", name, "age", ages[1:], getattr(found, kind))
            for kind in ("persistent", "transitory")
        ]
    return {
        "wealth": pd.concat(wealth, ignore_index=True),
        "insurance": pd.concat(insurance, ignore_index=True),
    }
