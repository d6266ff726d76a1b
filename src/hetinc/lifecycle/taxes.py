"""The progressive tax on labour earnings of Kaplan (2012)."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


class ProgressiveTax(eqx.Module):
    """A tax under which the log of one minus the marginal rate is linear in log earnings.

    The tax on earnings y and its marginal rate are equations (14) and (15) of Kaplan (2012)::

        T(y)      = tau_0 + y - tau_1 * y^(1 + tau_2) / (1 + tau_2)
        1 - T'(y) = tau_1 * y^tau_2

    Attributes:
        tau_0: a lump-sum tax, which everyone owes.
        tau_1: one minus the marginal tax rate at earnings of 1.
        tau_2: the elasticity of one minus the marginal rate in earnings. The tax is progressive if this is
            negative, and has a flat rate if it is zero.
    """

    tau_0: float | Array
    tau_1: float | Array
    tau_2: float | Array

    def after_tax(self, earnings: ArrayLike) -> Array:
        """Compute earnings net of the tax, y - T(y), element by element."""
        power = 1 + self.tau_2
        return jnp.asarray(self.tau_1 * earnings**power / power - self.tau_0)

    def marginal_rate(self, earnings: ArrayLike) -> Array:
        """Compute the marginal tax rate, T'(y) = 1 - tau_1 * y^tau_2, element by element."""
        return 1 - self.tau_1 * jnp.asarray(earnings) ** self.tau_2
