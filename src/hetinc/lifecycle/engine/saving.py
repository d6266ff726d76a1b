"""The last stage of the year: how much to consume, to work and to save."""

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from hetinc.errors import InputError
from hetinc.lifecycle.engine.states import Ingredient, States
from hetinc.lifecycle.jobs import Job
from hetinc.lifecycle.preferences import CRRA
from hetinc.numerics import Grid

# As multiples of the top of the grid. The first keeps utility finite, and the second stands for the infinite
# consumption that the Euler equation asks for where saving is worth nothing.
_LEAST_CONSUMPTION = 1e-10
_MOST_CONSUMPTION = 1e6


@dataclass(frozen=True, eq=False)
class Hours:
    """Hours of work h, chosen together with consumption. Each field is a number or a function of `(p, s)`.

    Work adds (wage * h)^(1 - progressivity) to cash, and costs disutility * h^(1 + 1/frisch) / (1 + 1/frisch)
    in utility.

    Attributes:
        wage: the pay for a unit of time. At zero the household does not work.
        disutility: the weight on the cost of work.
        frisch: the Frisch elasticity of hours.
        most: the time endowment, which hours cannot exceed.
        progressivity: that of the tax on earnings, as in Heathcote, Storesletten and Violante (2017).
    """

    wage: Ingredient
    disutility: Ingredient
    frisch: Ingredient
    _: KW_ONLY
    most: Ingredient = 1.0
    progressivity: Ingredient = 0.0


@dataclass(frozen=True, eq=False)
class Save:
    """The household splits its cash between consumption and savings, which are next year's assets.

    Attributes:
        name: the variable that holds the assets brought into the year.
        grid: the levels of savings above the limit at which the problem is solved. It starts at zero.
        cash: a function of `(p, s)`: assets with their return, plus income and transfers, less expenses.
        limit: the least savings allowed, which is negative if the household may borrow. It may depend on
            age, types and remembered stages. At the last age it is never below zero.
        hours: a choice of `Hours`, whose pay is added to `cash`.
        concave: a promise that the value of savings is concave, which spares the search for the best of
            several solutions to the Euler equation. If the promise fails, the solution is NaN.
    """

    name: str
    grid: Grid
    cash: Ingredient
    _: KW_ONLY
    limit: Ingredient = 0.0
    hours: Hours | None = None
    concave: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.grid, Grid) or self.grid.lower != 0 or self.grid.size < 4:
            raise InputError(
                "Save needs a Grid of 4 or more points that starts at zero, since it counts savings above "
                f"the limit. For borrowing, give a negative limit. The grid is {self.grid!r:.80}."
            )
        if not callable(self.cash):
            raise InputError(f"cash must be a function of (p, s), not {self.cash!r:.60}.")

    @property
    def least_consumption(self) -> float:
        return _LEAST_CONSUMPTION * self.grid.upper

    @property
    def most_consumption(self) -> float:
        return _MOST_CONSUMPTION * self.grid.upper


class Work(NamedTuple):
    """`Hours` in some states. Where the wage is zero, `job` is a stand-in that `employed` switches off."""

    job: Job
    employed: Array
    disutility: Array
    curvature: Array  # 1 + 1 / frisch

    @classmethod
    def offered(cls, hours: Hours, p: PyTree, states: States, preferences: CRRA) -> "Work":
        given = {name: states.number(f"The {name} of Hours", x, p) for name, x in vars(hours).items()}
        employed = given["wage"] != 0
        pay_power = 1 - given["progressivity"]
        log_wage = jnp.log(jnp.where(employed, given["wage"], 1))
        job = Job.offered(
            log_reward=jnp.log(pay_power) + pay_power * log_wage,
            pay_power=pay_power,
            log_disutility=jnp.log(given["disutility"]),
            inverse_frisch=1 / given["frisch"],
            risk_aversion=preferences.risk_aversion,
            log_endowment=jnp.log(given["most"]),
        )
        return cls(job, employed, given["disutility"], 1 + 1 / given["frisch"])


class Budget(NamedTuple):
    """What a year's spending buys. Spending is cash less savings, and so consumption less any pay for hours.

    Hours follow from consumption, so utility is a function of spending alone, whose slope is u'(c).
    """

    preferences: CRRA
    work: Work | None
    least_consumption: float

    def spending(self, consumption: Array) -> Array:
        if self.work is None:
            return consumption
        return consumption - jnp.where(self.work.employed, self.work.job.pay(jnp.log(consumption)), 0)

    def consumption(self, spending: Array) -> Array:
        """The inverse of `spending`, but never under `least_consumption`."""
        without_work = jnp.maximum(spending, self.least_consumption)
        if self.work is None:
            return without_work
        job = self.work.job
        affordable = jnp.maximum(spending, self.least_consumption - job.most_pay)
        return jnp.where(self.work.employed, jnp.exp(job.log_consumption(affordable)), without_work)

    def hours(self, consumption: Array) -> Array:
        assert self.work is not None
        return jnp.where(self.work.employed, jnp.exp(self.work.job.log_hours(jnp.log(consumption))), 0)

    def utility(self, consumption: Array) -> Array:
        """That of consumption, less the cost of the hours that go with it."""
        utility = self.preferences.utility(consumption)
        if self.work is None:
            return utility
        job, employed, disutility, curvature = self.work
        cost = disutility * jnp.exp(curvature * job.log_hours(jnp.log(consumption))) / curvature
        return utility - jnp.where(employed, cost, 0)
