"""Utility of consumption."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

_NEAR_LOG = 1e-6


class CRRA(eqx.Module):
    """u(c) = (c^(1 - gamma) - 1) / (1 - gamma), which is log(c) at a risk aversion gamma of 1.

    A risk aversion given as a Python number is compiled in, and 1 and 2 then need no powers.
    """

    risk_aversion: float | Array

    def utility(self, consumption: ArrayLike) -> Array:
        log, power = jnp.log(consumption), 1 - self.risk_aversion
        near = jnp.abs(power) < _NEAR_LOG
        safe = jnp.where(near, 1, power)
        return jnp.where(near, log * (1 + power * log / 2), jnp.expm1(safe * log) / safe)

    def inverse_utility(self, utility: ArrayLike) -> Array:
        power = 1 - self.risk_aversion
        near = jnp.abs(power) < _NEAR_LOG
        safe = jnp.where(near, 1, power)
        far = jnp.log1p(safe * jnp.where(near, 0, utility)) / safe
        return jnp.exp(jnp.where(near, utility * (1 - power * utility / 2), far))

    def marginal(self, consumption: ArrayLike) -> Array:
        return _power(jnp.asarray(consumption), -self.risk_aversion)

    def inverse_marginal(self, marginal: ArrayLike) -> Array:
        return _power(jnp.asarray(marginal), -1 / self.risk_aversion)


def _power(x: Array, exponent: float | Array) -> Array:
    if isinstance(exponent, int | float):
        if exponent == int(exponent):
            return x ** int(exponent)
        if exponent == -0.5:
            return 1 / jnp.sqrt(x)
    return x**exponent
