"""The static problem within a year: consumption, hours and utility, given how much the household spends.

Spending is cash on hand less savings. It equals consumption less any pay for hours. Hours follow from
consumption by their first-order condition (see `lifecycle.jobs`), so the year's utility is a function of
spending alone, and its derivative is u'(c). That lets the solver treat households with and without a choice
of hours alike.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from hetinc.lifecycle.engine.saving import Hours
from hetinc.lifecycle.engine.states import StateBatch
from hetinc.lifecycle.jobs import Job
from hetinc.lifecycle.preferences import CRRA


class LabourSupply(NamedTuple):
    """The user's `Hours`, evaluated in a batch of states.

    Attributes:
        job: optimal hours and pay as functions of consumption. Where the wage is zero it is computed for a
            wage of 1, which keeps it finite, and is then ignored.
        employed: whether the wage is other than zero.
        disutility: the weight on the cost of work.
        curvature: the exponent on hours in that cost, 1 + 1 / frisch.
    """

    job: Job
    employed: Array
    disutility: Array
    curvature: Array

    @classmethod
    def in_states(cls, hours: Hours, p: PyTree, states: StateBatch, preferences: CRRA) -> "LabourSupply":
        """Evaluate the fields of `hours` at the parameters `p`, and solve the first-order condition."""
        wage = states.evaluate_scalar("The wage of Hours", hours.wage, p)
        disutility = states.evaluate_scalar("The disutility of Hours", hours.disutility, p)
        frisch = states.evaluate_scalar("The frisch of Hours", hours.frisch, p)
        endowment = states.evaluate_scalar("The most of Hours", hours.most, p)
        progressivity = states.evaluate_scalar("The progressivity of Hours", hours.progressivity, p)

        employed = wage != 0
        pay_power = 1 - progressivity
        log_wage = jnp.log(jnp.where(employed, wage, 1))
        # Pay is (wage * h)^pay_power, so the marginal wage at h = 1 is pay_power * wage^pay_power.
        job = Job.offered(
            log_reward=jnp.log(pay_power) + pay_power * log_wage,
            pay_power=pay_power,
            log_disutility=jnp.log(disutility),
            inverse_frisch=1 / frisch,
            risk_aversion=preferences.risk_aversion,
            log_endowment=jnp.log(endowment),
        )
        return cls(job, employed, disutility, curvature=1 + 1 / frisch)


class Budget(NamedTuple):
    """The link between spending, consumption, hours and utility, in a batch of states.

    Attributes:
        preferences: the utility of consumption.
        labour: the choice of hours, or None if the household has none. Spending then equals consumption.
        least_consumption: the numerical floor under consumption that keeps utility finite.
    """

    preferences: CRRA
    labour: LabourSupply | None
    least_consumption: float

    def spending(self, consumption: Array) -> Array:
        """Compute the spending that consumption c requires, which is c less the pay for its hours."""
        if self.labour is None:
            return consumption
        pay = self.labour.job.pay(jnp.log(consumption))
        return consumption - jnp.where(self.labour.employed, pay, 0)

    def consumption(self, spending: Array) -> Array:
        """Find the consumption c at which c less the pay for its hours equals `spending`.

        Without work, c is `spending` itself, but at least `least_consumption`. With work, spending may be
        negative, since pay covers the gap. It is raised, if need be, until pay for the whole time endowment
        (`job.most_pay`) would leave `least_consumption`, so that a positive solution exists.
        """
        without_work = jnp.maximum(spending, self.least_consumption)
        if self.labour is None:
            return without_work
        job = self.labour.job
        feasible_spending = jnp.maximum(spending, self.least_consumption - job.most_pay)
        with_work = jnp.exp(job.log_consumption(feasible_spending))
        return jnp.where(self.labour.employed, with_work, without_work)

    def hours(self, consumption: Array) -> Array:
        """Compute the optimal hours that go with this consumption. They are zero where the wage is."""
        assert self.labour is not None
        log_hours = self.labour.job.log_hours(jnp.log(consumption))
        return jnp.where(self.labour.employed, jnp.exp(log_hours), 0)

    def utility(self, consumption: Array) -> Array:
        """Compute the year's utility, u(c) - disutility * h^curvature / curvature, at the optimal hours h."""
        utility = self.preferences.utility(consumption)
        labour = self.labour
        if labour is None:
            return utility
        log_hours = labour.job.log_hours(jnp.log(consumption))
        cost_of_work = labour.disutility * jnp.exp(labour.curvature * log_hours) / labour.curvature
        return utility - jnp.where(labour.employed, cost_of_work, 0)
