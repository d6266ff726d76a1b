"""The utility of consumption, with constant relative risk aversion (CRRA)."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, ScalarLike

from hetinc.runtime.devices import on_accelerator

# Within this distance of a risk aversion of 1, the formula is nearly 0 / 0, and a Taylor expansion replaces
# it.
_LOG_UTILITY_TOLERANCE = 1e-6


class CRRA(eqx.Module):
    """Preferences with constant relative risk aversion.

    With risk aversion gamma, the utility of consumption c is::

        u(c) = (c^(1 - gamma) - 1) / (1 - gamma),    or log(c) if gamma = 1

    Subtracting 1 makes u differentiable in gamma at 1, so an estimate can pass through log utility. Every
    method works element by element, and returns an array with the shape of its argument.

    Attributes:
        risk_aversion: gamma, which is positive. Its inverse is the elasticity of intertemporal substitution.

    Example:
        The certainty equivalent of an even gamble between consuming 1 and 3:

        >>> import jax.numpy as jnp
        >>> from hetinc.lifecycle import CRRA
        >>> preferences = CRRA(2.0)
        >>> expected_utility = preferences.utility(jnp.array([1.0, 3.0])).mean()
        >>> print(f"{preferences.inverse_utility(expected_utility):.2f}")
        1.50
    """

    risk_aversion: ScalarLike

    def utility(self, consumption: ArrayLike) -> Array:
        """Compute utility, u(c) = (c^(1 - gamma) - 1) / (1 - gamma), for positive `consumption` c."""
        log_consumption = jnp.log(consumption)
        power = 1 - self.risk_aversion
        is_nearly_log = jnp.abs(power) < _LOG_UTILITY_TOLERANCE
        # A division by zero in the unused branch of `where` would still make the derivative NaN.
        nonzero_power = jnp.where(is_nearly_log, 1, power)
        expansion = log_consumption * (1 + power * log_consumption / 2)
        exact = jnp.expm1(nonzero_power * log_consumption) / nonzero_power
        return jnp.where(is_nearly_log, expansion, exact)

    def inverse_utility(self, utility: ArrayLike) -> Array:
        """Compute the consumption that gives this `utility` u, (1 + (1 - gamma) u)^(1 / (1 - gamma)).

        Applied to an expected utility, it gives the certainty equivalent.
        """
        power = 1 - self.risk_aversion
        is_nearly_log = jnp.abs(power) < _LOG_UTILITY_TOLERANCE
        nonzero_power = jnp.where(is_nearly_log, 1, power)
        exact = jnp.log1p(nonzero_power * jnp.where(is_nearly_log, 0, utility)) / nonzero_power
        expansion = utility * (1 - power * utility / 2)
        log_consumption = jnp.where(is_nearly_log, expansion, exact)
        return jnp.exp(log_consumption)

    def marginal(self, consumption: ArrayLike) -> Array:
        """Compute marginal utility, u'(c) = c^(-gamma), for positive `consumption` c."""
        gamma = jnp.asarray(self.risk_aversion, jnp.result_type(consumption, 1.0))
        return _power(jnp.asarray(consumption), -gamma)

    def inverse_marginal(self, marginal: ArrayLike) -> Array:
        """Compute the consumption at which marginal utility is `marginal`, which is marginal^(-1 / gamma).

        The endogenous grid method uses it to solve the Euler equation for consumption.
        """
        gamma = jnp.asarray(self.risk_aversion, jnp.result_type(marginal, 1.0))
        return _power(jnp.asarray(marginal), -1 / gamma)


@jax.custom_jvp
def _power(x: Array, exponent: Array) -> Array:
    """Compute `x**exponent`, with shortcuts for the exponents -2 and -1/2 of the usual risk aversion, 2.

    On a CPU a general power costs as much as ten divisions.
    """
    if on_accelerator():  # There a branch would make the device wait for the host.
        return x**exponent
    formulas = [lambda: x**exponent, lambda: 1 / (x * x), lambda: 1 / jnp.sqrt(x)]
    which_formula = (exponent == -2) + 2 * (exponent == -0.5)
    return jax.lax.switch(which_formula, formulas)


@functools.partial(_power.defjvp, symbolic_zeros=True)
def _power_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Differentiate a power, as d(x^a) = a x^a / x dx + x^a log(x) da.

    The shortcuts in `_power` do not contain the exponent, so JAX alone would miss the second term.
    """
    x, exponent = primals
    x_tangent, exponent_tangent = tangents
    power = _power(x, exponent)
    x_is_constant = isinstance(x_tangent, SymbolicZero)
    tangent = jnp.zeros_like(power) if x_is_constant else exponent * power / x * x_tangent
    if not isinstance(exponent_tangent, SymbolicZero):
        tangent = tangent + power * jnp.log(x) * exponent_tangent
    return power, tangent
