"""Saving and retirement, after Iskhakov, Jorgensen, Rust and Schjerning (2017).

Each period a worker chooses how much to consume, and whether to go on working. Work costs utility now, and is
paid at the start of the next period. Retirement is final, and there is no borrowing. With cash m,

    V(m) = scale * log(exp(v_work(m) / scale) + exp(v_retire(m) / scale)),
    v_work(m) = max over c of u(c) - work_cost + discount * E V'(gross_interest * (m - c) + pay),

and v_retire is the value of living on m alone. The choice makes the problem non-concave. The defaults are
those of the example in the Python package dcegm.
"""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.special import ndtri

from hetinc.lifecycle.engine import solution as engine
from hetinc.lifecycle.engine.household import Household
from hetinc.lifecycle.engine.saving import Save
from hetinc.lifecycle.engine.stages import LogitChoice, Shock
from hetinc.lifecycle.engine.states import State
from hetinc.lifecycle.preferences import CRRA
from hetinc.numerics import Grid

__all__ = ["Parameters", "Solution", "solve"]

SAVINGS = Grid(0.0, 400.0, 300, bend=10.0)
_FIRST_AGE = 20
_WAGE_NODES = 5


class Parameters(eqx.Module):
    """The parameters of the retirement model.

    Attributes:
        work_cost: the utility lost in each period of work.
        risk_aversion: relative risk aversion.
        taste_scale: the scale of the logit taste shocks. At zero there are none.
        wage_sd: the standard deviation of the independent shocks to log pay.
        log_wage: the constant, slope and curvature of mean log pay, in the age at which it is received.
        periods: the length of life. Period 0 is age 20.
    """

    work_cost: float | Array = 0.35
    risk_aversion: float | Array = 1.95
    taste_scale: float | Array = 0.2
    wage_sd: float | Array = 0.35
    discount: float | Array = 1 / 1.05
    gross_interest: float | Array = 1.05
    log_wage: tuple[float | Array, float | Array, float | Array] = (0.75, 0.04, -0.0002)
    periods: int = eqx.field(default=25, static=True)


class Solution(eqx.Module):
    """The choices of a household that has not yet retired.

    Attributes:
        solution: the engine's own `Solution`, for the distribution, simulated agents and warnings.
    """

    solution: engine.Solution

    def consumption(self, period: ArrayLike, cash: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The consumption of one who goes on working, in one period counted from zero."""
        return self.solution.at(_FIRST_AGE + period, cash=cash, wage=0, work=1)["consumption"]

    def work_probability(self, period: ArrayLike, cash: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The probability of going on working, in one period counted from zero."""
        return self.solution.at(_FIRST_AGE + period, cash=cash, wage=0)["work"]


def solve(parameters: Parameters, *, savings: Grid = SAVINGS) -> Solution:
    """Solve the model by endogenous grid points with an upper envelope, on this grid of `savings`."""
    return Solution(engine.solve(household(parameters.periods, savings), parameters))


@functools.lru_cache(maxsize=32)  # the same household compiles only once
def household(periods: int, savings: Grid) -> Household:
    """The model as the engine takes it. Everyone enters as a worker with no assets."""
    return Household(
        ages=range(_FIRST_AGE, _FIRST_AGE + periods),
        preferences=lambda p: CRRA(p.risk_aversion),
        discount=lambda p, s: p.discount,
        stages=[
            Shock("wage", _wage),
            LogitChoice(
                "work",
                [0, 1],
                payoff=lambda p, s: -p.work_cost * s.work,
                scale=lambda p, s: p.taste_scale,
                available=lambda p, s: s.work <= s.last.work,
                initial=1,
            ),
            Save("a", savings, cash=lambda p, s: p.gross_interest * s.a + s.last.work * s.wage),
        ],
    )


def _wage(p: Parameters, s: State) -> tuple[Array, np.ndarray]:
    """Pay for last period's work. The nodes are Gauss-Legendre's on the normal's quantiles, as in dcegm."""
    nodes, weights = np.polynomial.legendre.leggauss(_WAGE_NODES)
    constant, slope, curvature = p.log_wage
    mean = constant + slope * s.age + curvature * s.age**2
    return jnp.exp(mean + p.wage_sd * ndtri((nodes + 1) / 2)), weights / 2
