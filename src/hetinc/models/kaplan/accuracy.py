"""Measure how well simulated lives satisfy the budget and the first-order conditions.

The conditions are written out afresh, and not taken from `budget`, so that they check the solver.

With wealth a, saving a', consumption c, wage w, hours H and gross return R, an interior choice satisfies

    (1 + tau_c) c + a' = R a + earnings after tax,
    phi hbar^((chi - 1)(1 + sigma)) H^sigma = w (1 - marginal tax rate) c^-gamma / (1 + tau_c),
    c^-gamma = beta R E[c'^-gamma].

Here phi is the disutility of work, and hbar is the time endowment: the share of the year that is free of
unemployment, which caps H. A household's *kind* is its phi, its fixed effect in wages and its persistent wage
z. Its *shock* is the year's transitory wage and hbar.

Of the parameters, gamma is risk aversion, sigma the inverse Frisch elasticity and tau_c the tax on
consumption, and chi sets how unemployment changes the disutility of work. Money is in mean annualised wages:
the mean hourly wage times the most hours possible in a year.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hetinc.lifecycle import CRRA, euler_errors
from hetinc.models.kaplan.simulation import Lives, Shocks, optimal_choice
from hetinc.models.kaplan.solver import Solution


class OptimalityErrors(NamedTuple):
    """The error in each condition, for each agent and year.

    Attributes:
        budget: spending and saving less resources, in mean annualised wages.
        labour: the marginal disutility of hours over their marginal benefit, less 1.
        euler: the consumption that the Euler equation calls for over that chosen, less 1. The last working
            year is left out.
        at_hours_cap: whether the whole time endowment is worked. Then `labour` may be negative.
        at_borrowing_limit: whether that limit binds. Then a wish to consume more is not an error.
    """

    budget: Float[Array, "agents years"]
    labour: Float[Array, "agents years"]
    euler: Float[Array, "agents years-1"]
    at_hours_cap: Bool[Array, "agents years"]
    at_borrowing_limit: Bool[Array, "agents years-1"]


def optimality_errors(solution: Solution, shocks: Shocks, lives: Lives) -> OptimalityErrors:
    """Compute the errors of the `lives` that `simulate(solution, shocks)` gave."""
    economy = solution.economy
    p = economy.parameters
    consumption = jnp.exp(lives.log_consumption)
    hours = jnp.exp(lives.log_hours)
    wage = jnp.exp(lives.log_wage)
    earnings = wage * hours

    uses = (1 + p.tau_c) * consumption + lives.saving
    budget_error = uses - p.gross_return * lives.wealth - p.tax.after_tax(earnings)

    disutility = jnp.exp(lives.log_phi[:, None] + (p.chi - 1) * (1 + p.sigma) * lives.log_endowment)
    marginal_disutility = disutility * hours**p.sigma
    marginal_benefit = wage * (1 - p.tax.marginal_rate(earnings)) * consumption**-p.gamma / (1 + p.tau_c)

    def for_every_agent(one_year: tuple[Array, Array, Array]) -> Array:
        period, kinds, savings = one_year
        return jax.vmap(_marginal_value_of_saving, (None, None, 0, 0))(solution, period, kinds, savings)

    periods = jnp.arange(consumption.shape[1] - 1)
    kind = shocks.kind[:, :-1]
    saving = lives.saving[:, :-1]
    marginal_value = jax.lax.map(for_every_agent, (periods, kind.T, saving.T)).T
    # `floors` is the least wealth allowed, by period and kind.
    at_borrowing_limit = saving <= economy.floors[periods + 1, kind]
    return OptimalityErrors(
        budget=budget_error,
        labour=marginal_disutility / marginal_benefit - 1,
        euler=euler_errors(CRRA(p.gamma), consumption[:, :-1], marginal_value, at_borrowing_limit),
        at_hours_cap=lives.log_hours >= lives.log_endowment,
        at_borrowing_limit=at_borrowing_limit,
    )


def _marginal_value_of_saving(solution: Solution, period: Array, kind: Array, saving: Array) -> Array:
    """One household's beta R E[c'^-gamma], over next year's persistent wage and shocks."""
    economy = solution.economy
    p = economy.parameters
    z = kind % economy.grids.persistent
    # Only z changes, and it varies fastest among the kinds.
    next_kinds = kind - z + jnp.arange(economy.grids.persistent)
    next_shocks = jnp.arange(len(economy.log_endowment))

    def next_log_consumption(next_kind: Array, next_shock: Array) -> Array:
        return optimal_choice(solution, period + 1, next_kind, next_shock, saving).log_consumption

    log_c = jnp.vectorize(next_log_consumption)(next_kinds, next_shocks[:, None])
    # `odds` are the probabilities of the shocks given the kind, and `moves` is the transition matrix of z.
    probabilities = economy.odds[period + 1][:, next_kinds] * economy.moves[period, z]
    return p.beta * p.gross_return * jnp.sum(probabilities * jnp.exp(-p.gamma * log_c))
