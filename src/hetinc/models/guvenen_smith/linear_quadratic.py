"""The stylised model of section 2.2, in closed form.

Utility is quadratic, delta is the bond price, and there is no limit and no retirement. The level of income
is alpha + beta t + z for t = 1, ..., `years`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hetinc.models.guvenen_smith.economy import kalman_filter
from hetinc.models.guvenen_smith.parameters import WORKING_YEARS, Parameters
from hetinc.numerics.sizes import require_size


class LinearQuadratic(NamedTuple):
    """Coefficients for each year. Consumption changes by `response` times the surprise in income, (14)."""

    annuity: Float[Array, " years"]  # varphi in (12)
    slope_effect: Float[Array, " years"]  # Phi in (13)
    persistent_effect: Float[Array, " years"]  # Psi in (13) and (15)
    response: Float[Array, " years"]  # Pi in (14)

    def consumption(
        self, t: int, cash: float | Array, alpha: float | Array, beta: float | Array, z: float | Array
    ) -> Array:
        """(16), in year `t` given the beliefs `beta` and `z`. `cash` includes this year's income."""
        annuity, slope_effect, persistent_effect, _ = (x[t - 1] for x in self)
        return annuity * (cash - alpha - beta * t - z) + alpha + slope_effect * beta + persistent_effect * z


def linear_quadratic(parameters: Parameters, *, years: int = WORKING_YEARS) -> LinearQuadratic:
    """The coefficients of (12)-(16). Only `sigma_beta`, `lam`, `rho`, `sigma_eta` and `bond_price` matter."""
    require_size("years", years, 1, 200)
    p, t = parameters, np.arange(1.0, years + 1)
    ahead = t[None] - t[:, None]
    prices = (ahead >= 0) * jnp.asarray(p.bond_price) ** np.abs(ahead)
    annuity = 1 / prices.sum(1)
    slope_effect = annuity * (prices @ t)
    persistent_effect = annuity * (prices * p.rho ** np.abs(ahead)).sum(1)
    learning = kalman_filter((p.lam * p.sigma_beta) ** 2, t, p.rho, p.sigma_eta, 0.0)
    response = slope_effect * learning.slope_gain + persistent_effect * learning.persistent_gain
    return LinearQuadratic(annuity, slope_effect, persistent_effect, response)
