"""What a fitted income process's risk costs a household that can insure itself only by saving.

`chains` turns the process into a Markov chain, `mean_income` estimates the age profile that it moves around,
and `lifecycle.self_insurance` solves the household's problem. This module joins those, adds a Gaussian
benchmark and standard errors, and leaves the wording to `price_report`.

The *linear* process is the model `income-process`. The nonlinear ones are `abb` (Arellano, Blundell and
Bonhomme) and `gkos` (Guvenen, Karahan, Ozkan and Song). A *price* is the welfare cost of the risk, with the
wealth and the pass-through of shocks that go with it.
"""

import logging
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float, PyTree

from hetinc.data.panel import Panel
from hetinc.data.variables import default_variable
from hetinc.errors import InputError
from hetinc.estimation.estimate import conclude
from hetinc.estimation.inference.delta import STEP, errors_by_differences
from hetinc.estimation.result import Result
from hetinc.estimation.search.minimise import minimise
from hetinc.lifecycle import IncomeChain, self_insurance
from hetinc.lifecycle.chains import STATES
from hetinc.messages import prefixed
from hetinc.models import income_process
from hetinc.numerics import Grid
from hetinc.numerics.sizes import require_size
from hetinc.runtime.programs import program
from hetinc.studies.chains import chain_function, discretise_quietly
from hetinc.studies.mean_income import MeanIncome, mean_income
from hetinc.studies.price_report import (
    cost_note,
    headline_figures,
    misfit_warnings,
    off_grid_warnings,
    other_panel_warnings,
    price_curves,
    working_life_warnings,
)

_LINEAR_MODEL = "income-process"  # which is Gaussian itself, and so gets no benchmark
_BENCHMARK = "Gaussian"  # the benchmark's column in the tables
_HOUSEHOLD_RANGES = {
    "risk_aversion": (0.1, 10.0),
    "discount": (0.5, 1.1),
    "gross_interest": (0.5, 1.2),
    "income_floor": (0.0, 1.0),
    "replacement_rate": (0.0, 2.0),
}
# Standard errors need the household's problem solved once for each parameter. These coarser grids cost an
# eighth as much as the default ones, and change the errors by a few per cent.
_COARSE_STATES = 17
_COARSE_SAVINGS = Grid(0.0, 1_000.0, 32, bend=0.05)


class _IncomeData(NamedTuple):
    """A panel that has incomes by age, if there is one, and the name of the income that was fitted."""

    panel: Panel | None
    variable: str


def price(
    result: Result,
    panel: Panel | None = None,
    *,
    household: self_insurance.Parameters | None = None,
    period: int | None = None,
    states: int = STATES,
) -> Result:
    """Compute what a fitted process's income risk costs a household that can save but not borrow.

    The process becomes a Markov chain, as in `hetinc.discretise`, around the panel's mean income by age. A
    household with constant relative risk aversion starts with no wealth, works through the process's ages,
    and retires on a pension. Its life is compared with one in which each entrant gets for certain the income
    that they expect at each age. Let CE be the constant consumption that gives the same expected utility::

        welfare cost = 1 - CE with risk / CE without risk
        pass-through = cov(growth of log consumption, shock) / var(shock)

    A fit of `abb` or `gkos` is priced beside a Gaussian benchmark, which is fitted to the same panel. That
    has a fixed effect, an AR(1) with a free initial variance `v_z0` and a transitory shock, and individual
    slopes if the process has them.

    Args:
        result: a converged fit of `income_process`, `abb` or `gkos`.
        panel: the data of the fit. A loaded result does not hold them. Without them, a linear process is
            priced around a flat mean, and the others are refused.
        household: a `hetinc.lifecycle.self_insurance.Parameters`, with the preferences, the interest rate,
            the income floor and the pension. The default is that class's own.
        period: the years between decisions. It must be a multiple of the process's own, which is the default.
        states: the number of values of the persistent component at each age.

    Returns:
        A copy of the result with the curves `"wealth"` and `"insurance"` by age, and with these tables. It
        warns again if the data reject the process or its long-run risk.

        - `"price of risk"` has a column for each process. Its rows are the welfare cost; mean wealth at
          working ages, in years of mean income; the part of that wealth which is due to risk; and the mean
          pass-through of persistent and of transitory shocks, for which 0 is full insurance.
        - `"standard errors of the price"` has their standard errors, by the delta method.
        - `"moments of the chain"` is the report of `hetinc.discretise`.
        - `"Gaussian process"` and `"moments of the Gaussian chain"` describe the benchmark, if there is one.

    Raises:
        InputError: for another model, a fit that did not converge, or a household whose problem has no
            finite solution.
    """
    if not isinstance(result, Result):
        raise InputError(f"price takes the result of a fit, not {type(result).__name__}.")
    household = _checked_household(household or self_insurance.Parameters())
    discretised = discretise_quietly(result, states)
    period = _checked_period(period, discretised.chain)
    first_age, last_age = discretised.chain.ages[[0, -1]].tolist()
    panel, variable = _income_data(result, panel)

    fits = {result.model: result}
    chains = {result.model: discretised.chain}
    process_tables = {"moments of the chain": discretised.report}
    warnings = [
        *misfit_warnings(result),
        *discretised.warnings,
        *working_life_warnings(first_age, last_age),
        *other_panel_warnings(result, panel),
    ]
    if panel is not None and result.model != _LINEAR_MODEL:
        benchmark = _fit_gaussian_benchmark(result, panel, variable, first_age, last_age)
        discretised_benchmark = discretise_quietly(benchmark, states)
        fits[_BENCHMARK] = benchmark
        chains[_BENCHMARK] = discretised_benchmark.chain
        process_tables["moments of the Gaussian chain"] = discretised_benchmark.report
        process_tables["Gaussian process"] = benchmark.to_frame()[["estimate", "std_error"]]
        for warning in (*benchmark.warnings, *discretised_benchmark.warnings):
            if warning not in result.warnings:  # as one about the panel would be
                warnings.append(prefixed("The Gaussian process: ", warning))

    ages = np.arange(first_age, last_age + 1, period)
    if panel is None:
        mean = MeanIncome.flat(len(ages))
    else:
        # A linear process runs on experience if the panel has it. The others always run on age.
        by_experience = result.model == _LINEAR_MODEL and "experience" in panel
        mean = mean_income(panel, variable, "experience" if by_experience else "age", ages)
    prices = {name: _price_chain(household, chain, mean.log_mean, period) for name, chain in chains.items()}
    std_errors = {name: _std_errors(fit, household, mean, period) for name, fit in fits.items()}

    warnings += [*mean.warnings, *off_grid_warnings(prices)]
    new_warnings = [warning for warning in warnings if warning not in result.warnings]
    for warning in new_warnings:
        logging.getLogger("hetinc").warning("%s: %s", result.model, warning)
    figures = {name: headline_figures(found) for name, found in prices.items()}
    return result.adding(
        notes=[cost_note(prices, std_errors, household, ages, period), *mean.notes],
        warnings=new_warnings,
        tables={
            "price of risk": pd.DataFrame(figures).rename_axis("figure"),
            "standard errors of the price": pd.DataFrame(std_errors).rename_axis("figure"),
            **process_tables,
        },
        curves=price_curves(prices, ages),
    )


def _checked_household(household: self_insurance.Parameters) -> self_insurance.Parameters:
    """Refuse values outside their ranges, and make the rest arrays, so that new values compile nothing."""
    if not isinstance(household, self_insurance.Parameters):
        raise InputError(f"household must be a lifecycle.self_insurance.Parameters, not {household!r}.")
    for name, (lower, upper) in _HOUSEHOLD_RANGES.items():
        value = np.asarray(getattr(household, name))[()]  # an array with no axes becomes a number
        if not (isinstance(value, Real) and lower <= value <= upper):
            raise InputError(f"{name} must be a number from {lower:g} to {upper:g}, not {value}.")
    require_size("retired_years", household.retired_years, 0, 60)
    return jax.tree.map(lambda value: np.asarray(value, float), household)


def _checked_period(period: int | None, chain: IncomeChain) -> int:
    """The years between decisions: the chain's own period, or the multiple of it that the user asked for."""
    if period is None:
        period = chain.period
    require_size("period", period, 1, 10)
    if period % chain.period:
        raise InputError(f"The process moves every {chain.period} years, so a period cannot be {period}.")
    return period


def _income_data(result: Result, panel: Panel | None) -> _IncomeData:
    """Find the data for mean income and for the benchmark: the user's panel, or else a fresh result's own.

    A linear process can do without them, as when it was loaded or fitted to moments. The others cannot.
    """
    if panel is not None and not isinstance(panel, Panel):
        raise InputError(f"The panel must be a hetinc.Panel, not a {type(panel).__name__}.")
    if panel is None and result._optimum is not None and result.problem.resampling.recipe is not None:
        panel = result.problem.resampling.recipe.panel
    needs_benchmark = result.model != _LINEAR_MODEL
    if needs_benchmark and panel is None:
        raise InputError(
            "A saved result holds no data to fit the Gaussian process to: call price(result, panel)."
        )
    if not isinstance(panel, Panel):  # there is none, or it is a table of moments
        return _IncomeData(None, "")

    preferred = ("earnings", "income", "wage") if result.model == "gkos" else ("income", "earnings", "wage")
    variable = result.run["specification"].get("variable") or default_variable(panel, preferred)
    if needs_benchmark:
        panel.require(["id", "age", variable], "Pricing")
    has_incomes_by_age = variable in panel and ("age" in panel or "experience" in panel)
    return _IncomeData(panel if has_incomes_by_age else None, variable)


def _fit_gaussian_benchmark(
    result: Result, panel: Panel, variable: str, first_age: int, last_age: int
) -> Result:
    """Fit a linear Gaussian process to the same income, at the same ages, as a fit of `abb` or `gkos`."""
    first_stage = result.run["specification"].get("first_stage")
    if result.model == "gkos":
        # Its first stage leaves the age profile in, but that of the linear process must take it out.
        first_stage = None if first_stage in (None, "0") else f"{first_stage} + poly(age, 4)"
    # Given experience, the linear process would run on that and not on age.
    without_experience = Panel(panel.frame.drop(columns="experience", errors="ignore"))
    problem = income_process.problem(
        without_experience.keep(f"{first_age} <= age <= {last_age}"),
        variable=variable,
        first_stage=first_stage,
        first_age=first_age,
        slopes="sd_beta" in result.estimates,
        free=["v_z0"],
    )
    fit = conclude(problem, minimise(problem))  # `fit` would log the warnings that `price` logs itself
    if not fit.converged:
        raise InputError(
            "The Gaussian process did not converge on this panel, so there is nothing to compare."
        )
    # The youngest and the oldest may have no positive income, yet both chains must span the same ages.
    return replace(fit, parameters=replace(fit.parameters, ages=last_age - first_age + 1))


def _std_errors(
    fit: Result, household: self_insurance.Parameters, mean: MeanIncome, period: int
) -> pd.Series:
    """The standard errors of the `headline_figures` of a fit's price, by the delta method.

    The variance adds two terms, as if they were independent: that from the sampling error of the process's
    parameters, and that from the error of mean income by age. Derivatives are finite differences, with the
    household's problem solved on coarse grids.
    """
    chain_at = chain_function(fit.parameters, _COARSE_STATES)

    def figures(parameters: PyTree, log_mean: np.ndarray) -> pd.Series:
        return headline_figures(
            _price_chain(household, chain_at(parameters), log_mean, period, _COARSE_SAVINGS)
        )

    at_estimate = figures(fit.parameters, mean.log_mean)

    def figures_of_parameters(parameters: PyTree) -> np.ndarray:
        if _have_equal_values(parameters, fit.parameters):  # the differences start from the estimate too
            return at_estimate.to_numpy()
        return figures(parameters, mean.log_mean).to_numpy()

    variance = errors_by_differences(fit, figures_of_parameters) ** 2
    # Each direction is an independent change in log mean income of one standard error.
    for direction in mean.error_directions:
        change = figures(fit.parameters, mean.log_mean + STEP * direction) - at_estimate
        variance += (change.to_numpy() / STEP) ** 2
    return pd.Series(np.sqrt(variance), at_estimate.index)


def _have_equal_values(first: PyTree, second: PyTree) -> bool:
    """Whether two sets of parameters hold the same numbers, whatever the types of their arrays."""
    return all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(second)))


def _price_chain(
    household: self_insurance.Parameters,
    chain: IncomeChain,
    log_mean: Float[np.ndarray, " periods"],
    period: int,
    savings: Grid = self_insurance.SAVINGS,
) -> self_insurance.Price:
    """Solve the household's problem under one chain, and refuse one that has no finite solution.

    Args:
        household: the preferences, the interest rate, the income floor and the pension.
        chain: the income process.
        log_mean: the log of mean income in each period of work, up to a constant.
        period: the years between decisions, a multiple of the chain's own period.
        savings: the grid on which to solve.
    """
    retires_on_nothing = household.replacement_rate == 0 and household.retired_years > 0
    can_have_no_income = np.any(chain.transitory == 0) or retires_on_nothing
    if can_have_no_income and household.income_floor == 0:
        raise InputError("Some years bring no income, so income_floor must be above zero.")
    solution = _solve_household(household, chain, log_mean, period // chain.period, savings)
    solution = jax.tree.map(np.asarray, solution)
    if not np.isfinite(solution.welfare_cost):
        raise InputError("The household's problem has no finite solution. Try a higher income_floor.")
    return solution


@program
def _solve_household(
    household: self_insurance.Parameters,
    chain: IncomeChain,
    log_mean: Float[ArrayLike, " periods"],
    steps: int,
    savings: Grid,
) -> self_insurance.Price:
    """Take the chain at every `steps` of its ages, rescale it to the mean `exp(log_mean)`, and price it."""
    chain = chain.every(steps).with_mean(jnp.exp(log_mean))
    return self_insurance.price(household, chain, savings=savings)
