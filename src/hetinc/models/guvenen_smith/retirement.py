"""From the last working year on there is no risk, and consumption has a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hetinc.lifecycle.riskless import riskless_consumption
from hetinc.models.guvenen_smith.economy import Economy
from hetinc.models.guvenen_smith.parameters import RETIRED_YEARS

_AHEAD = np.arange(RETIRED_YEARS + 1.0)  # years from now


def desired_consumption(
    economy: Economy, cash: Array, pension: Array, years_retired: int | Array = 0
) -> Array:
    """Consumption if this year's limit, alone, were lifted. It is infinite in the last year of life."""
    p = economy.parameters
    later_limits = jnp.roll(economy.retired_limits, -years_retired)
    return riskless_consumption(
        cash - pension,  # here, cash includes this year's income
        pension,
        prices=p.bond_price**_AHEAD,
        growth=(p.delta / p.bond_price) ** (_AHEAD / p.risk_aversion),
        debt_limits=jnp.pad(later_limits, (1, 0)),  # this year's is not used
        may_bind=(_AHEAD > 0) & (years_retired + _AHEAD <= RETIRED_YEARS),
    )


def retired_consumption(economy: Economy, savings: Array, pension: Array) -> Float[Array, "retired ..."]:
    """Consumption in each retired year, after ending the last working year with `savings`."""

    def year(saved: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        years_retired, limit = inputs
        cash = saved / economy.parameters.bond_price + pension
        consumption = jnp.minimum(desired_consumption(economy, cash, pension, years_retired), cash + limit)
        return cash - consumption, consumption

    return jax.lax.scan(year, savings, (jnp.arange(1, RETIRED_YEARS + 1), economy.retired_limits))[1]
