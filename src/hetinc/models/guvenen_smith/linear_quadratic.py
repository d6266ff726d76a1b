"""The stylised model of the paper's section 2.2, which shows in closed form what consumption reveals.

It is there for intuition, and no fit uses it. It shares only the Kalman filter with the full model. Income is
alpha + beta t + z[t], where z is an AR(1) with the autocorrelation rho. The household knows alpha, and learns
beta and z from its income. A *surprise* is the error in its forecast of that income.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hetinc.models.guvenen_smith.learning import kalman_filter
from hetinc.models.guvenen_smith.parameters import WORKING_YEARS, Parameters
from hetinc.numerics.sizes import require_size

_MOST_YEARS = 200


class LinearQuadratic(NamedTuple):
    """The coefficients of the stylised model's consumption rule, for each year of life.

    Attributes:
        annuity: the share of an extra unit of cash that is consumed at once; varphi in (12).
        slope_effect: the change in consumption per unit change in the belief about beta; Phi in (13).
        persistent_effect: the same for the belief about z; Psi in (13) and (15).
        response: the change in consumption per unit of surprise in income; Pi in (14).
    """

    annuity: Float[Array, " years"]
    slope_effect: Float[Array, " years"]
    persistent_effect: Float[Array, " years"]
    response: Float[Array, " years"]

    def consumption(
        self, t: int, cash: float | Array, alpha: float | Array, beta: float | Array, z: float | Array
    ) -> Array:
        """Compute the level of consumption, which is the annuity value of wealth and expected income (16).

        Args:
            t: the year, counted from 1.
            cash: wealth plus this year's income.
            alpha: the household's level of income, which it knows.
            beta, z: its beliefs about its growth rate and about the persistent part of its income.
        """
        wealth = cash - alpha - beta * t - z
        return (
            self.annuity[t - 1] * wealth
            + alpha
            + self.slope_effect[t - 1] * beta
            + self.persistent_effect[t - 1] * z
        )


def linear_quadratic(parameters: Parameters, *, years: int = WORKING_YEARS) -> LinearQuadratic:
    """Compute the closed-form consumption rule of the paper's stylised model, equations (12)-(16).

    Utility is quadratic, the discount factor equals the bond price q, and there is no debt limit and no
    retirement. The level of income, not its log, is alpha + beta t + z[t] for t = 1, ..., `years`. With sums
    over the years left, s = 0, ..., years - t::

        annuity[t] = 1 / sum(q^s),
        slope_effect[t] = annuity[t] * sum(q^s * (t + s)),
        persistent_effect[t] = annuity[t] * sum(q^s * rho^s),
        response[t] = slope_effect[t] * slope_gain[t] + persistent_effect[t] * persistent_gain[t].

    The gains are those of the Kalman filter for beta and z. Consumption changes from one year to the next by
    `response` times the error in the household's forecast of its income.

    Args:
        parameters: only `sigma_beta`, `lam`, `rho`, `sigma_eta` and `bond_price` matter.
        years: the length of life, from 1 to 200.

    Returns:
        A named tuple of those four arrays, each with a value for every year. Its method
        `consumption(t, cash, alpha, beta, z)` gives the level of consumption at given beliefs.

    Example:
        With a random walk and nothing to learn, consumption follows income one for one.

        >>> gs = hetinc.guvenen_smith
        >>> rule = gs.linear_quadratic(gs.Parameters(rho=1.0, lam=0.0))
        >>> round(float(rule.response[0]), 6)
        1.0
    """
    require_size("years", years, 1, _MOST_YEARS)
    p = parameters
    t = np.arange(1.0, years + 1)
    years_ahead = t[None] - t[:, None]  # of the column's year, seen from the row's
    prices = (years_ahead >= 0) * jnp.asarray(p.bond_price) ** np.abs(years_ahead)
    annuity = 1 / prices.sum(1)
    slope_effect = annuity * (prices @ t)
    persistent_effect = annuity * (prices * p.rho ** np.abs(years_ahead)).sum(1)
    learning = kalman_filter((p.lam * p.sigma_beta) ** 2, t, p.rho, p.sigma_eta, noise_variance=0.0)
    response = slope_effect * learning.slope_gain + persistent_effect * learning.persistent_gain
    return LinearQuadratic(annuity, slope_effect, persistent_effect, response)
