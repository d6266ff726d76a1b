"""The static choice of hours and consumption within a year, once savings are decided.

The engine's `Hours` and Kaplan's model both use it. Money is measured in units of consumption. A household
values consumption c and hours h by

    u(c) - disutility * h^(1 + 1/frisch) / (1 + 1/frisch),    with u'(c) = c^(-gamma),

and its pay after tax is reward * h^pay_power / pay_power. The first-order condition for hours is

    disutility * h^(1/frisch) = c^(-gamma) * reward * h^(pay_power - 1).

So log hours and log pay are both linear in log c, until hours reach the time endowment.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from hetinc.numerics.fusion import stored_first
from hetinc.runtime.devices import on_accelerator

_HALLEY_STEPS = 2  # enough to bring the first guess within about 1e-6 of the root


class Job(NamedTuple):
    """Optimal hours, and the pay that they bring, as functions of consumption c.

    The first-order condition in the module's docstring gives::

        log hours = min(log_hours_at_one - wealth_effect * log c, log_endowment)
        pay       = min(exp(log_pay_at_one - pay_effect * log c), most_pay)

    Make one with `Job.offered`. The fields are arrays over states, which broadcast against each other.

    Attributes:
        log_endowment: the log of the time endowment, which is the most hours that can be worked.
        log_hours_at_one: log hours at c = 1, if the endowment does not bind.
        wealth_effect: minus the elasticity of hours in consumption.
        log_pay_at_one: log pay after tax at c = 1, if the endowment does not bind.
        most_pay: pay after tax for working the whole endowment.
        pay_effect: minus the elasticity of pay after tax in consumption.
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
        """Solve the first-order condition for hours h, given the pay schedule and preferences.

        The condition is disutility * h^inverse_frisch = c^(-risk_aversion) * reward * h^(pay_power - 1).

        Args:
            log_reward: the log of the marginal wage after tax at h = 1.
            pay_power: the elasticity of pay after tax in hours. It is 1 under a flat tax, and less under a
                progressive one.
            log_disutility: the log of the weight on the disutility of work.
            inverse_frisch: one over the Frisch elasticity of hours.
            risk_aversion: relative risk aversion in consumption.
            log_endowment: the log of the most hours that can be worked.
        """
        hours_exponent = jnp.asarray(inverse_frisch) + 1 - pay_power
        log_hours_at_one = (log_reward - log_disutility) / hours_exponent
        wealth_effect = jnp.asarray(risk_aversion) / hours_exponent
        return cls(
            log_endowment=log_endowment,
            log_hours_at_one=log_hours_at_one,
            wealth_effect=wealth_effect,
            log_pay_at_one=log_reward + pay_power * log_hours_at_one - jnp.log(pay_power),
            most_pay=jnp.exp(log_reward + pay_power * log_endowment) / pay_power,
            pay_effect=wealth_effect * pay_power,
        )

    def log_hours(self, log_consumption: Array) -> Array:
        """Compute the log of the optimal hours that go with this consumption, up to the time endowment."""
        return jnp.minimum(self.log_hours_at_one - self.wealth_effect * log_consumption, self.log_endowment)

    def pay(self, log_consumption: Array) -> Array:
        """Compute the pay after tax, in levels, for the optimal hours that go with this consumption."""
        return jnp.minimum(jnp.exp(self.log_pay_at_one - self.pay_effect * log_consumption), self.most_pay)

    def log_consumption(self, cash: Array) -> Array:
        """Solve the year's budget, c = cash + pay(c), for log c.

        Cheap steps in single precision get within 1e-6 of the root. One Newton step in full precision then
        squares that error. The derivatives come from the implicit function theorem.

        Args:
            cash: the resources other than pay that are spent this year, after savings are set aside. It may
                be negative, but must exceed `-most_pay`.
        """
        start = jax.lax.stop_gradient(self._approximate_log_consumption(cash)).astype(cash.dtype)
        # `stored_first(f, *arrays)` is `f(*arrays)`, arranged to run faster.
        return stored_first(_newton_step, start, cash, *self)

    def cash_derivative(self, log_consumption: Array) -> Array:
        """Differentiate the cash that consumption c requires, c - pay(c), in log c.

        The derivative is c + pay_effect * pay(c), or c alone where hours are at the endowment.
        """
        pay = self.pay(log_consumption)
        return jnp.exp(log_consumption) + jnp.where(pay < self.most_pay, self.pay_effect * pay, 0)

    def _approximate_log_consumption(self, cash: Array) -> Array:
        """Solve c = cash + pay(c) for log c in single precision, by Halley's method.

        Let `scale` be the consumption that equals its own pay if the endowment does not bind. With
        x = log(c / scale), y = cash / scale and k = pay_effect, the budget is exp(x) - exp(-k x) = y.
        """
        log_scale = self.log_pay_at_one / (1 + self.pay_effect)
        y = (cash * jnp.exp(-log_scale)).astype(jnp.float32)
        k = self.pay_effect.astype(jnp.float32)

        # The first guess is right in three limits. Near y = 0, x is y / (1 + k). For a large positive y it is
        # log(y), and for a large negative y it is -log(-y) / k.
        abs_y = jnp.abs(y)
        dominant_exponent = jnp.where(y > 0, 1, -k)
        dominant_term = 1 + abs_y * (abs_y + 1) / (abs_y + (1 + k) / jnp.abs(dominant_exponent))
        x = jnp.log(jnp.maximum(dominant_term, abs_y)) / dominant_exponent

        def halley_step(_: int, x: Array) -> Array:
            consumption = jnp.exp(x)
            pay = jnp.exp(-k * x)
            residual = consumption - pay - y
            derivative = consumption + k * pay
            second_derivative = consumption - k**2 * pay
            return x - residual / (derivative - residual * second_derivative / (2 * derivative))

        x = jax.lax.fori_loop(0, _HALLEY_STEPS, halley_step, x, unroll=on_accelerator())
        at_full_endowment = jnp.log((cash + self.most_pay).astype(jnp.float32))
        return jnp.minimum(x + log_scale.astype(jnp.float32), at_full_endowment)


@jax.custom_jvp
def _newton_step(start: Array, cash: Array, *job_fields: Array) -> Array:
    """Take one Newton step on c - pay(c) - cash = 0, from the guess `start` at log c."""
    job = Job(*job_fields)
    residual = jnp.exp(start) - job.pay(start) - cash
    return start - residual / job.cash_derivative(start)


@_newton_step.defjvp
def _newton_step_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiate log c by the implicit function theorem, as (d cash + d pay) / cash_derivative.

    Here d pay is the change in pay at fixed c. All is evaluated at the root and not at the start, because the
    start has the rounding error of single precision, which is different under `vmap`.
    """
    _, _, *job_fields = primals
    _, cash_tangent, *field_tangents = tangents
    root = _newton_step(*primals)
    job = Job(*job_fields)
    job_tangent = Job(*field_tangents)
    pay = job.pay(root)
    interior_pay_tangent = pay * (job_tangent.log_pay_at_one - root * job_tangent.pay_effect)
    pay_tangent = jnp.where(pay < job.most_pay, interior_pay_tangent, job_tangent.most_pay)
    return root, (cash_tangent + pay_tangent) * (1 / job.cash_derivative(root))
