"""The choice within a year: how much to work and consume, once saving is decided."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from hetinc.numerics.fusion import stored_first
from hetinc.runtime.devices import on_accelerator


class Job(NamedTuple):
    """What work offers in one state, with money counted in units of consumption.

    With CRRA utility of consumption c, a constant Frisch elasticity and pay that is a power of hours, the
    first-order condition makes log hours `log_hours_at_one - wealth_effect * log c`, up to the time
    endowment. Log net pay likewise falls by `pay_effect` with log c, from `most_pay`.
    """

    log_endowment: Array
    log_hours_at_one: Array
    wealth_effect: Array
    log_pay_at_one: Array
    most_pay: Array
    pay_effect: Array

    @classmethod
    def offered(
        cls,
        *,
        log_reward: Array,
        pay_power: ArrayLike,
        log_disutility: Array,
        inverse_frisch: ArrayLike,
        risk_aversion: ArrayLike,
        log_endowment: Array,
    ) -> "Job":
        """The last of h hours pays reward * h^(pay_power - 1), and costs disutility * h^inverse_frisch."""
        curvature = jnp.asarray(inverse_frisch) + 1 - pay_power
        log_hours = (log_reward - log_disutility) / curvature
        wealth_effect = jnp.asarray(risk_aversion) / curvature
        return cls(
            log_endowment=log_endowment,
            log_hours_at_one=log_hours,
            wealth_effect=wealth_effect,
            log_pay_at_one=log_reward + pay_power * log_hours - jnp.log(pay_power),
            most_pay=jnp.exp(log_reward + pay_power * log_endowment) / pay_power,
            pay_effect=wealth_effect * pay_power,
        )

    def log_hours(self, log_consumption: Array) -> Array:
        return jnp.minimum(self.log_hours_at_one - self.wealth_effect * log_consumption, self.log_endowment)

    def pay(self, log_consumption: Array) -> Array:
        return jnp.minimum(jnp.exp(self.log_pay_at_one - self.pay_effect * log_consumption), self.most_pay)

    def log_consumption(self, cash: Array) -> Array:
        """The log of the c that solves c = cash + pay(c), to rounding error.

        Cheap steps in single precision get within 1e-6, and one Newton step from there squares the error.
        """
        start = jax.lax.stop_gradient(self._near_log_consumption(cash)).astype(cash.dtype)
        return stored_first(_polished, start, cash, *self)

    def marginal_cost(self, log_consumption: Array) -> Array:
        """The derivative of c - pay(c) in log c."""
        pay = self.pay(log_consumption)
        return jnp.exp(log_consumption) + jnp.where(pay < self.most_pay, self.pay_effect * pay, 0)

    def _near_log_consumption(self, cash: Array) -> Array:
        log_scale = self.log_pay_at_one / (1 + self.pay_effect)
        y, k = (x.astype(jnp.float32) for x in (cash * jnp.exp(-log_scale), self.pay_effect))
        # With x = log(c / scale) the equation is exp(x) - exp(-k x) = y. The guess is right for y near 0
        # and for large |y|, and Halley's method does the rest.
        size, power = jnp.abs(y), jnp.where(y > 0, 1, -k)
        x = jnp.log(jnp.maximum(1 + size * (size + 1) / (size + (1 + k) / jnp.abs(power)), size)) / power

        def halley(_: int, x: Array) -> Array:
            rising, falling = jnp.exp(x), jnp.exp(-k * x)
            gap, derivative = rising - falling - y, rising + k * falling
            return x - gap / (derivative - gap * (rising - k**2 * falling) / (2 * derivative))

        x = jax.lax.fori_loop(0, 2, halley, x, unroll=on_accelerator())
        at_the_cap = jnp.log((cash + self.most_pay).astype(jnp.float32))
        return jnp.minimum(x + log_scale.astype(jnp.float32), at_the_cap)


@jax.custom_jvp
def _polished(start: Array, cash: Array, *fields: Array) -> Array:
    job = Job(*fields)
    return start - (jnp.exp(start) - job.pay(start) - cash) / job.marginal_cost(start)


@_polished.defjvp
def _polished_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Taken at the root. The start has single precision's rounding, which differs in a batch."""
    root, job, moved = _polished(*primals), Job(*primals[2:]), Job(*tangents[2:])
    pay = job.pay(root)
    more_pay = jnp.where(
        pay < job.most_pay, pay * (moved.log_pay_at_one - root * moved.pay_effect), moved.most_pay
    )
    return root, (tangents[1] + more_pay) * (1 / job.marginal_cost(root))
