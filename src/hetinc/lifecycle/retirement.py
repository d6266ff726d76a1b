"""A model of saving and retirement, after Iskhakov, Jorgensen, Rust and Schjerning (2017).

Each period a worker chooses consumption c, and whether to go on working. Work costs utility now, and is paid
at the start of the next period. Retirement is final, and there is no borrowing. With cash on hand m, CRRA
utility u, the value V of a worker and the value R of a retiree, the Bellman equations are::

    V_t(m)      = taste_scale * log(exp(v_work_t(m) / taste_scale) + exp(R_t(m) / taste_scale))
    v_work_t(m) = max over c <= m of u(c) - work_cost + discount * E V_(t+1)(gross_interest * (m - c) + pay)
    R_t(m)      = max over c <= m of u(c) + discount * R_(t+1)(gross_interest * (m - c))

The first line is the expected maximum over two options with extreme-value taste shocks, and the expectation
in the second is over lognormal pay. The discrete choice makes the problem non-concave, so the engine solves
it by the endogenous grid method with an upper envelope. The defaults are those of the example in the Python
package dcegm.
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

SAVINGS = Grid(0.0, 400.0, 300, bend=10.0)  # the default grid
_FIRST_AGE = 20
_WAGE_NODES = 5


class Parameters(eqx.Module):
    """The parameters of the retirement model.

    The pay that arrives at a given age, for the work of the period before, has::

        log pay = log_wage[0] + log_wage[1] * age + log_wage[2] * age^2 + wage_sd * e

    where e is standard normal and independent over time.

    Attributes:
        work_cost: the utility lost in each period of work.
        risk_aversion: the coefficient of relative risk aversion.
        taste_scale: the scale of the extreme-value taste shocks to working and retiring. At zero there are
            none.
        wage_sd: the standard deviation of the shocks to log pay.
        discount: the discount factor for one period.
        gross_interest: one plus the interest rate for one period.
        log_wage: the three coefficients of mean log pay, as a quadratic in age.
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
    """The policy functions of a household that has not yet retired, as `retirement.solve` returns them.

    Attributes:
        solution: the engine's own `hetinc.lifecycle.Solution`, which gives the distribution, simulated agents
            and warnings. Its assets are named `a`, and its stages `wage` and `work`.
    """

    solution: engine.Solution

    def consumption(self, period: ArrayLike, cash: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """Compute the consumption of a household that chooses to go on working.

        Args:
            period: one period, counted from zero at age 20.
            cash: cash on hand, including the pay for last period's work. It may have any shape.

        Returns:
            Consumption, with the shape of `cash`.
        """
        # Given cash, the draw of the wage no longer matters, so any one of its positions will do.
        return self.solution.at(_FIRST_AGE + period, cash=cash, wage=0, work=1)["consumption"]

    def work_probability(self, period: ArrayLike, cash: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """Compute the probability that a household goes on working, before it sees its taste shocks.

        Args:
            period: one period, counted from zero at age 20.
            cash: cash on hand, including the pay for last period's work. It may have any shape.

        Returns:
            The logit choice probability, with the shape of `cash`.
        """
        return self.solution.at(_FIRST_AGE + period, cash=cash, wage=0)["work"]


def solve(parameters: Parameters, *, savings: Grid = SAVINGS) -> Solution:
    """Solve the retirement model by the endogenous grid method, with an upper envelope.

    Args:
        parameters: the model's parameters. The solution is differentiable in all of them but `periods`.
        savings: the grid of end-of-period savings, which must start at zero.

    Returns:
        A `retirement.Solution`, with a worker's consumption and probability of going on working.

    Example:
        >>> from hetinc.lifecycle import retirement
        >>> worker = retirement.solve(retirement.Parameters())
        >>> print(f"{worker.consumption(10, 20.0):.2f} {worker.work_probability(10, 40.0):.2f}")
        4.46 0.79
    """
    return Solution(engine.solve(household(parameters.periods, savings), parameters))


@functools.lru_cache(maxsize=32)  # The same `Household` object is compiled only once.
def household(periods: int, savings: Grid) -> Household:
    """Declare the model for the engine, with `Parameters` as its `p`. All enter as workers with no assets."""
    return Household(
        ages=range(_FIRST_AGE, _FIRST_AGE + periods),
        preferences=lambda p: CRRA(p.risk_aversion),
        discount=lambda p, s: p.discount,
        stages=[
            Shock("wage", _wage_distribution),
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


def _wage_distribution(p: Parameters, s: State) -> tuple[Array, np.ndarray]:
    """Give the values and probabilities of the pay for last period's work.

    As in dcegm, the rule is Gauss-Legendre's over the quantiles of the normal shock, and not Gauss-Hermite's.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_WAGE_NODES)  # for the interval from -1 to 1
    standard_normal = ndtri((nodes + 1) / 2)
    constant, linear, quadratic = p.log_wage
    mean_log_pay = constant + linear * s.age + quadratic * s.age**2
    return jnp.exp(mean_log_pay + p.wage_sd * standard_normal), weights / 2
