"""Consumption in closed form, for a household that faces borrowing limits but no risk."""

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
    """This year's consumption, with CRRA utility and an income of pension * profile_t.

    Consumption grows at the Euler equation's rate until a limit next binds. If that is in year T, the budget
    from now to T gives this year's consumption as

        resources(T) = cash + pension * sum_{t <= T} price_t * profile_t + price_T * debt_limit_T,
        cost(T) = sum_{t <= T} price_t * growth_t,
        c(T) = resources(T) / cost(T).

    To consume more than c(T) would break the limit of year T, so the household consumes the least c(T).

    Args:
        cash: wealth with its return, before this year's pension. It broadcasts against `pension`.
        prices: the price now of 1 in each year. It is 1 for this year, and 0 for any that is past.
        growth: each year's consumption over this year's if no limit binds, (beta R)^(years ahead / gamma).
        debt_limits: the most that may be owed at the end of each year, which is 0 in the last year of life.
        may_bind: the years whose limits count.
        profile: how income changes from year to year. By default it does not.

    Returns:
        The least c(T) over the years that `may_bind`, or infinity if there is none.
    """
    annuity = jnp.cumsum(prices * profile)
    credit = prices * debt_limits
    cost = jnp.where(may_bind, jnp.cumsum(prices * growth), 1)  # a past year's would be zero
    candidates = (cash[..., None] + pension[..., None] * annuity + credit) / cost
    binds = jnp.where(may_bind, candidates, jnp.inf).argmin(axis=-1)
    # Computing that year's again is faster than storing every candidate and its derivatives.
    consumption = (cash + pension * annuity[binds] + credit[binds]) / cost[binds]
    return jnp.where(jnp.any(may_bind), consumption, jnp.inf)
