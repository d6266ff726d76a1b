"""Consumption in closed form, for a household that faces borrowing limits but no risk.

The models use it for retirement, and `self_insurance` for the riskless life against which it prices risk.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float


def riskless_consumption(
    cash: Float[Array, "..."],
    pension: Float[Array, "..."],
    *,
    prices: Float[Array, " years"],
    growth: Float[Array, " years"],
    debt_limits: Float[Array, " years"],
    may_bind: Bool[ArrayLike, " years"],
    profile: Float[ArrayLike, "*#years"] = 1.0,
) -> Float[Array, "..."]:
    """Compute this year's consumption, with CRRA utility and a sure income of pension * profile_t.

    Consumption grows at the rate that the Euler equation sets, until a borrowing limit next binds. If that is
    in year T, the present-value budget from now to T gives this year's consumption as

        resources(T) = cash + pension * sum_{t <= T} price_t * profile_t + price_T * debt_limit_T,
        cost(T) = sum_{t <= T} price_t * growth_t,
        c(T) = resources(T) / cost(T).

    To consume more than c(T) would break the limit of year T, so the household consumes the least c(T).

    Args:
        cash: wealth with its return, before this year's pension. It broadcasts against `pension`.
        pension: the yearly income, where `profile` is 1.
        prices: the price now of 1 in each year. It is 1 for this year, and 0 for any that is past.
        growth: each year's consumption over this year's if no limit binds, (beta R)^(years ahead / gamma),
            with discount factor beta, gross return R and risk aversion gamma.
        debt_limits: the most that may be owed at the end of each year, which is 0 in the last year of life.
        may_bind: whether each year is a candidate for T. It is false for past years.
        profile: how income changes from year to year. By default it does not.

    Returns:
        The least c(T) over the years that `may_bind`, or infinity if there is none.
    """
    annuity_factor = jnp.cumsum(prices * profile)
    present_credit = prices * debt_limits
    cost = jnp.where(may_bind, jnp.cumsum(prices * growth), 1)  # A past year's cost would be zero.
    candidates = (cash[..., None] + pension[..., None] * annuity_factor + present_credit) / cost
    binding_year = jnp.where(may_bind, candidates, jnp.inf).argmin(axis=-1)
    # Computing that year's c(T) again is faster than storing every candidate and its derivatives.
    resources = cash + pension * annuity_factor[binding_year] + present_credit[binding_year]
    consumption = resources / cost[binding_year]
    return jnp.where(jnp.any(may_bind), consumption, jnp.inf)
