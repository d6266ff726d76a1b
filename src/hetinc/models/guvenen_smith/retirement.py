"""Consumption from the last working year on, which has a closed form because no risk remains.

It solves the paper's Bellman equation (21): the household has CRRA utility, a discount factor delta and a
sure pension, and saves or borrows, up to a limit, at the gross return 1 / bond_price. The solver takes its
terminal policy from here, and `welfare` takes the consumption of the retired.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hetinc.lifecycle.riskless import riskless_consumption
from hetinc.models.guvenen_smith.economy import Economy
from hetinc.models.guvenen_smith.parameters import RETIRED_YEARS

_YEARS_AHEAD = np.arange(RETIRED_YEARS + 1.0)


def desired_consumption(
    economy: Economy, cash: Array, pension: Array, years_retired: int | Array = 0
) -> Array:
    """Compute optimal consumption if this year's debt limit were lifted, and all later ones still held.

    By the Euler equation, consumption grows by (delta / bond_price)^(1 / risk_aversion) a year until a limit
    binds. Actual consumption is the lesser of the result and cash plus this year's limit.

    Args:
        economy: supplies the preferences, the bond price and the limits.
        cash: wealth plus this year's income, as a level.
        pension: the income of every later year.
        years_retired: 0 in the last working year, and 15 in the last year of life.

    Returns:
        A level of consumption. It is infinite in the last year of life, when no later limit remains.
    """
    p = economy.parameters
    later_limits = jnp.roll(economy.retired_limits, -years_retired)
    # For each later year, this finds the consumption today whose path would just reach that year's limit, and
    # it returns the least of those.
    return riskless_consumption(
        cash - pension,  # since that function adds a pension for this year too
        pension,
        prices=jnp.asarray(p.bond_price**_YEARS_AHEAD),
        growth=jnp.asarray((p.delta / p.bond_price) ** (_YEARS_AHEAD / p.risk_aversion)),
        debt_limits=jnp.pad(later_limits, (1, 0)),  # this year's is not used
        may_bind=(_YEARS_AHEAD > 0) & (years_retired + _YEARS_AHEAD <= RETIRED_YEARS),
    )


def retired_consumption(economy: Economy, savings: Array, pension: Array) -> Float[Array, "retired ..."]:
    """Compute consumption in each of the 15 retired years, after ending age 65 with `savings`.

    All three are levels, and negative savings are debt.
    """

    def one_year(saved: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
        years_retired, limit = year
        cash = saved / economy.parameters.bond_price + pension
        consumption = jnp.minimum(desired_consumption(economy, cash, pension, years_retired), cash + limit)
        return cash - consumption, consumption

    years = (jnp.arange(1, RETIRED_YEARS + 1), economy.retired_limits)
    _, consumption = jax.lax.scan(one_year, savings, years)
    return consumption
