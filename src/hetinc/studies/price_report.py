"""What `pricing.price` says about the prices that it computes: its figures, curves, note and warnings.

A `Price` is the solution of a household's saving problem under one income process. Its `welfare_cost` is the
share of consumption that the household would give up to avoid the risk. Its `wealth` and `riskless_wealth`
are mean wealth by age with and without the risk, in years of mean income. Its `persistent` and `transitory`
are the pass-through of each shock by age: cov(growth of log consumption, shock) / var(shock).
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hetinc.data.panel import Panel
from hetinc.estimation.postestimation.status import clear_rejection
from hetinc.estimation.result import Result
from hetinc.lifecycle import self_insurance
from hetinc.messages import Message, prefixed
from hetinc.models.long_run import long_run_warnings
from hetinc.results.curves import curve

WELFARE_COST = "welfare cost"  # the first of the headline figures
_MAX_SHARE_OFF_GRID = 0.01  # of wealth, beyond which the grid of savings is too short
_USUAL_WORKING_YEARS = range(26, 47)

Prices = Mapping[str, self_insurance.Price]  # by the name of the process


def headline_figures(price: self_insurance.Price) -> pd.Series:
    """One column of the table "price of risk". Wealth and pass-through are means over working ages."""
    return pd.Series(
        {
            WELFARE_COST: float(price.welfare_cost),
            "wealth over income": float(price.wealth.mean()),
            "of which due to risk": float(price.wealth.mean() - price.riskless_wealth.mean()),
            # These means skip the ages that have no such shock, whose pass-through is NaN.
            "pass-through of persistent shocks": pd.Series(price.persistent).mean(),
            "pass-through of transitory shocks": pd.Series(price.transitory).mean(),
        }
    )


def price_curves(prices: Prices, ages: np.ndarray) -> dict[str, pd.DataFrame]:
    """The figures "wealth" and "insurance", against the ages of work, with a line for each process."""
    wealth = []
    insurance = []
    for name, price in prices.items():
        wealth += [
            curve("wealth over mean income", name, "age", ages, price.wealth),
            curve("wealth due to risk", name, "age", ages, price.wealth - price.riskless_wealth),
        ]
        insurance += [  # consumption has no growth at the first age
            curve("pass-through of persistent shocks", name, "age", ages[1:], price.persistent),
            curve("pass-through of transitory shocks", name, "age", ages[1:], price.transitory),
        ]
    return {
        "wealth": pd.concat(wealth, ignore_index=True),
        "insurance": pd.concat(insurance, ignore_index=True),
    }


def cost_note(
    prices: Prices,
    std_errors: Mapping[str, pd.Series],
    household: self_insurance.Parameters,
    ages: np.ndarray,
    period: int,
) -> Message:
    """State the welfare cost under each process, and the household for which it is computed.

    Args:
        prices: the solution under each process.
        std_errors: for each process, the standard errors of its `headline_figures`.
        household: the preferences, the interest rate, the income floor and the pension.
        ages: the age at the start of each period of work.
        period: the years in a period.
    """
    costs = []
    for name, price in prices.items():
        std_error = std_errors[name][WELFARE_COST]
        if np.isfinite(std_error):
            precision = f"standard error {std_error:.1%}"
        else:
            precision = "which the data do not determine"
        costs.append(f"{price.welfare_cost:.1%} under {name} ({precision})")
    return Message(
        "price-of-risk",
        "Risk costs this share of consumption: {costs}. That is for a household that works from {first_age} "
        "to {last_age}, decides in {period}-year periods and cannot borrow: risk_aversion {risk_aversion:g}, "
        "discount {discount:g}, gross_interest {gross_interest:g}, income_floor {income_floor:g}, "
        "replacement_rate {replacement_rate:g}, retired_years {retired_years:g}.",
        costs=costs,
        first_age=ages[0],
        last_age=ages[-1] + period - 1,
        period=period,
        risk_aversion=household.risk_aversion,
        discount=household.discount,
        gross_interest=household.gross_interest,
        income_floor=household.income_floor,
        replacement_rate=household.replacement_rate,
        retired_years=household.retired_years,
    )


def misfit_warnings(result: Result) -> list[Message]:
    """Repeat any sign that the fitted process misses the data, since a price carries it over a whole life."""
    warnings = []
    # This is the overidentification test if it rejects the model at 1%, and otherwise None.
    test = clear_rejection(result)
    if test is not None:
        warnings.append(
            Message(
                "price-of-rejected-process",
                "The price rests on a process that the data reject ({p_text}). Its standard errors leave "
                "that out: compare the prices of processes that fit better.",
                p_text=test.p_text,
            )
        )
    for warning in long_run_warnings(result):
        warnings.append(prefixed("The price cannot be trusted. ", warning))
    return warnings


def working_life_warnings(first_age: int, last_age: int) -> list[Message]:
    """A warning if the process's ages, which are the household's working life, are unusually few or many."""
    years = last_age - first_age + 1
    if years in _USUAL_WORKING_YEARS:
        return []
    return [
        Message(
            "price-unusual-working-life",
            "The process covers {first_age} to {last_age}, so the household retires after {years} years. For "
            "the price of a usual life, fit a sample of such ages as 25 to 60.",
            first_age=first_age,
            last_age=last_age,
            years=years,
        )
    ]


def other_panel_warnings(result: Result, panel: Panel | None) -> list[Message]:
    """A warning if the hash of the panel's data is not the one that the fit recorded."""
    hash_in_fit = result.run["data"].get("panel", {}).get("hash")
    if panel is None or hash_in_fit is None or panel.provenance()["hash"] == hash_in_fit:
        return []
    return [
        Message(
            "price-from-other-panel",
            "This panel was not read from the data of the fit, yet it sets mean income by age.",
        )
    ]


def off_grid_warnings(prices: Prices) -> list[Message]:
    """A warning for each process under which households save notably more than the grid of savings holds."""
    return [
        Message(
            "price-wealth-off-grid",
            "Under {process}, {share:.0%} of wealth lies beyond the grid of savings, so wealth is too low.",
            process=name,
            share=price.off_grid,
        )
        for name, price in prices.items()
        if price.off_grid > _MAX_SHARE_OFF_GRID
    ]
