"""Add up a cohort's utility and taxes over its whole life, for `counterfactuals` and `optimal_tax`.

Here c is consumption, H hours and w the wage. A household's *kind* is its disutility of work, its fixed
effect in wages and its persistent wage. Its *shock* is the year's transitory wage and time endowment (the
share of the year that is free of unemployment).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from hetinc.lifecycle import CRRA, equivalent_gain
from hetinc.lifecycle.mortality import annuity_prices
from hetinc.models.kaplan.budget import log_disutility_of_work
from hetinc.models.kaplan.distribution import push_forward
from hetinc.models.kaplan.economy import Economy
from hetinc.models.kaplan.parameters import Grids, Parameters
from hetinc.models.kaplan.solver import retirement_consumption, solve


class LifetimeSums(NamedTuple):
    """A household's expected discounted sums, before it knows its type or any shock.

    Attributes:
        welfare: of the utility of consumption less the disutility of work.
        revenue: of taxes less pensions, discounted at the interest rate before tax.
        consumption_utility: of the utility of consumption alone.
        discounted_years: of 1 in every year alive, discounted as utility is.
    """

    welfare: Scalar
    revenue: Scalar
    consumption_utility: Scalar
    discounted_years: Scalar


def lifetime_sums(p: Parameters, grids: Grids) -> LifetimeSums:
    """Solve the model, and add up utility and taxes over work and retirement, from the whole distribution.

    With S_t for survival to year t, r for the interest rate, a_0 for initial wealth and v for the disutility
    of work,

        welfare = sum_t beta^t S_t E[u(c_t) - v(H_t)],
        revenue = (1 + r) E[a_0] + sum_t (1 + r)^-t S_t E[w_t H_t - c_t].

    The second holds because whatever a cohort brings or earns, and does not consume, goes to the government.
    """
    solution = solve(p, grids=grids)
    economy = solution.economy
    utility = CRRA(p.gamma).utility

    def outcomes(log_c: Array, log_h: Array) -> tuple[Array, ...]:
        return utility(jnp.exp(log_c)), jnp.exp(log_c), jnp.exp((1 + p.sigma) * log_h), jnp.exp(log_h)

    # Each sum is by year, shock and kind, and is already weighted by the share of households there.
    masses, sums = push_forward(solution, outcomes)
    utility_sums, consumption_sums, hours_power_sums, hours_sums = sums.swapaxes(0, 1)
    # The disutility of work is this scale times H^(1 + sigma) / (1 + sigma).
    disutility_scale = jnp.exp(log_disutility_of_work(p, economy.log_phi, economy.log_endowment[:, None]))
    mean_disutility = jnp.sum(disutility_scale * hours_power_sums, axis=(1, 2)) / (1 + p.sigma)
    mean_earnings = jnp.sum(jnp.exp(economy.log_wage) * hours_sums, axis=(1, 2))

    retired_utility, retired_consumption = _means_in_retirement(p, economy, masses[-1])
    mean_utility = jnp.concatenate([utility_sums.sum((1, 2)), retired_utility])
    mean_consumption = jnp.concatenate([consumption_sums.sum((1, 2)), retired_consumption])

    working_years = len(mean_earnings)
    alive = jnp.concatenate([jnp.ones(working_years), p.survival / p.survival[0]])
    discount = alive * p.beta ** jnp.arange(len(alive))
    present_value = alive * (1 / (1 + p.interest_rate)) ** jnp.arange(len(alive))

    consumption_utility = discount @ mean_utility
    initial_resources = (1 + p.interest_rate) * jnp.sum(masses[0] * economy.wealth(0))
    lifetime_resources = initial_resources + present_value[:working_years] @ mean_earnings
    return LifetimeSums(
        welfare=consumption_utility - discount[:working_years] @ mean_disutility,
        revenue=lifetime_resources - present_value @ mean_consumption,
        consumption_utility=consumption_utility,
        discounted_years=discount.sum(),
    )


def consumption_equivalent_gain(p: Parameters, baseline: LifetimeSums, new_welfare: Scalar) -> Scalar:
    """The proportional rise in all `baseline` consumption, at the same hours, that gives `new_welfare`."""
    return equivalent_gain(
        CRRA(p.gamma),
        utility=baseline.consumption_utility,
        years=baseline.discounted_years,
        welfare_gain=new_welfare - baseline.welfare,
    )


def _means_in_retirement(
    p: Parameters, economy: Economy, mass: Float[Array, "assets 1 kinds"]
) -> tuple[Float[Array, " retired"], Float[Array, " retired"]]:
    """The survivors' mean utility and mean consumption in each year of retirement.

    `mass` is the distribution on retiring. There is no more risk, so each point of it follows its own path.
    """
    utility = CRRA(p.gamma).utility
    # The price on retiring of 1 paid in each later year, if alive. Cash is wealth with its return.
    prices = annuity_prices(p.survival, p.gross_return)

    def one_year(cash: Array, year: Array) -> tuple[Array, Array]:
        consumption = retirement_consumption(p, economy.pension, cash, year)
        annuity_return = prices[year] / prices[jnp.minimum(year + 1, len(prices) - 1)]
        means = jnp.stack([jnp.sum(mass * utility(consumption)), jnp.sum(mass * consumption)])
        saving = cash + economy.pension - (1 + p.tau_c) * consumption
        return saving * annuity_return, means

    _, means = jax.lax.scan(one_year, p.gross_return * economy.wealth(-1), jnp.arange(len(prices)))
    return means[:, 0], means[:, 1]
