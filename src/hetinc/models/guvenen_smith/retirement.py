"""From the last working year on there is no risk, and consumption has a closed form.

Consumption grows at the Euler rate until the limit next binds. Each guess of that date gives a level of
consumption now, and the lowest is the only one that breaks no limit.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hetinc.models.guvenen_smith.economy import Economy
from hetinc.models.guvenen_smith.parameters import RETIRED_YEARS
from hetinc.numerics.fusion import least

_AHEAD = np.arange(1.0, RETIRED_YEARS + 1)
_UP_TO = np.tri(RETIRED_YEARS)


def desired_consumption(
    economy: Economy, cash: Array, pension: Array, years_retired: int | Array = 0
) -> Array:
    """Consumption if this year's limit, alone, were lifted. It is infinite in the last year of life."""
    p = economy.parameters
    price = p.bond_price**_AHEAD
    growth = (p.delta / p.bond_price) ** (_AHEAD / p.risk_aversion)
    credit = price * jnp.roll(economy.retired_limits, -years_retired)

    def level(cash: Array, pension: Array) -> Array:
        levels = (cash + pension * (_UP_TO @ price) + credit) / (1 + _UP_TO @ (price * growth))
        return least(jnp.where(years_retired + _AHEAD <= RETIRED_YEARS, levels, jnp.inf))

    return jnp.vectorize(level)(cash, pension)


def retired_consumption(economy: Economy, savings: Array, pension: Array) -> Float[Array, "retired ..."]:
    """Consumption in each retired year, after ending the last working year with `savings`."""

    def year(saved: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        years_retired, limit = inputs
        cash = saved / economy.parameters.bond_price + pension
        consumption = jnp.minimum(desired_consumption(economy, cash, pension, years_retired), cash + limit)
        return cash - consumption, consumption

    return jax.lax.scan(year, savings, (jnp.arange(1, RETIRED_YEARS + 1), economy.retired_limits))[1]
