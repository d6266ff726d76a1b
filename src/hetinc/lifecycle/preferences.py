"""Utility of consumption."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, ScalarLike

from hetinc.runtime.devices import on_accelerator

_NEAR_LOG = 1e-6


class CRRA(eqx.Module):
    """u(c) = (c^(1 - gamma) - 1) / (1 - gamma), which is log(c) at a risk aversion gamma of 1."""

    risk_aversion: ScalarLike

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
        return _power(
            jnp.asarray(consumption), -jnp.asarray(self.risk_aversion, jnp.result_type(consumption, 1.0))
        )

    def inverse_marginal(self, marginal: ArrayLike) -> Array:
        return _power(
            jnp.asarray(marginal), -1 / jnp.asarray(self.risk_aversion, jnp.result_type(marginal, 1.0))
        )


@jax.custom_jvp
def _power(x: Array, exponent: Array) -> Array:
    """A power costs ten divisions, so the exponents of the usual risk aversion, 2, get their own branches."""
    if on_accelerator():  # where a branch makes the device wait for the host
        return x**exponent
    branch = (exponent == -2) + 2 * (exponent == -0.5)
    return jax.lax.switch(branch, [lambda: x**exponent, lambda: 1 / (x * x), lambda: 1 / jnp.sqrt(x)])


@functools.partial(_power.defjvp, symbolic_zeros=True)
def _power_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (x, exponent), (dx, dexponent) = primals, tangents
    power = _power(x, exponent)
    tangent = jnp.zeros_like(power) if isinstance(dx, SymbolicZero) else exponent * power / x * dx
    return power, tangent if isinstance(dexponent, SymbolicZero) else tangent + power * jnp.log(x) * dexponent
