"""The buffer-stock model of saving (Carroll 1997), which is the simplest household built on the engine.

Income is permanent income P times a transitory shock theta. Permanent income grows each year by a trend G and
a permanent shock psi. With all money measured in units of P, cash on hand m, consumption c, CRRA utility u
with risk aversion gamma, discount factor beta and gross return R, the Bellman equation is::

    v_t(m) = max over c of u(c) + beta * E[(G psi)^(1 - gamma) * v_(t+1)(m')]
    m'     = R * (m - c) / (G psi) + theta

Savings m - c may not fall below a borrowing limit, and all cash is consumed at the last age.

Both shocks have a mean of 1. They take the values of a Gauss-Hermite rule for a lognormal variable, in the
simulation as well as the solution. So there is a worst outcome, and hence a natural borrowing limit, which is
the most debt that the household is sure to be able to repay.

The *engine* is hetinc's general solver, in `lifecycle.engine`. It takes a `Household`, whose functions read
the parameters `p` and one household's state `s`. Its *rules* are the policy functions, as tables by age,
discrete state and level of cash.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hetinc.lifecycle.engine import agents as engine_agents
from hetinc.lifecycle.engine.backward import solve_backwards
from hetinc.lifecycle.engine.household import Household
from hetinc.lifecycle.engine.rule import Rule
from hetinc.lifecycle.engine.saving import Save
from hetinc.lifecycle.engine.stages import PermanentIncome, Shock
from hetinc.lifecycle.engine.year import Year
from hetinc.lifecycle.preferences import CRRA
from hetinc.lifecycle.simulation import discrete_draw, draw_shocks
from hetinc.lifecycle.solvers import Policy
from hetinc.numerics import Grid, gauss_hermite

__all__ = ["Lives", "Parameters", "draw", "simulate", "solve"]

SAVINGS = Grid(0.0, 40.0, 48, bend=0.1)  # the default grid, in units of permanent income
_HALF_THE_BITS = 2.0**26  # A uniform draw has 52 random bits. Multiplying by this shifts out the first 26.
_NATURAL_LIMIT_SLACK = 1e-6  # tightens the natural limit, so that consumption stays positive at it


class Parameters(eqx.Module):
    """The parameters of the buffer-stock model.

    Each of `growth`, `sigma_permanent` and `sigma_transitory` is either one number, or an array with an entry
    for each age but the first. To model retirement, put the replacement rate in `growth` at the age of
    retirement, and set both standard deviations to zero from then on.

    Attributes:
        risk_aversion: the coefficient of relative risk aversion, gamma.
        discount: the yearly discount factor, beta.
        gross_interest: one plus the yearly interest rate, R.
        growth: the gross expected growth of permanent income since the age before, G.
        sigma_permanent: the standard deviation of the log of the permanent shock.
        sigma_transitory: the standard deviation of the log of the transitory shock.
        borrowing_limit: the most debt allowed, as a multiple of permanent income. Zero forbids debt. The
            natural limit applies wherever it is tighter, so `inf` leaves only that one.
        ages: the number of ages.
        nodes: the number of values that each shock takes.
    """

    risk_aversion: float | Array = 2.0
    discount: float | Array = 0.96
    gross_interest: float | Array = 1.03
    growth: float | Array = 1.01
    sigma_permanent: float | Array = 0.1
    sigma_transitory: float | Array = 0.1
    borrowing_limit: float | Array = 0.0
    ages: int = eqx.field(default=40, static=True)
    nodes: int = eqx.field(default=7, static=True)


class Lives(NamedTuple):
    """Simulated histories from the buffer-stock model. Every field has the shape `(agents, ages)`.

    Money is in levels, in which everyone's first income is 1, and not in units of permanent income.

    Attributes:
        income: labour income.
        consumption: consumption during the year.
        savings: assets at the end of the year, before interest.
        permanent_shock: the log of the permanent shock, without the trend. It is zero at the first age.
        transitory_shock: the log of the transitory shock. It is zero at the first age.
    """

    income: Float[Array, "agents ages"]
    consumption: Float[Array, "agents ages"]
    savings: Float[Array, "agents ages"]
    permanent_shock: Float[Array, "agents ages"]
    transitory_shock: Float[Array, "agents ages"]


def shock_values(parameters: Parameters) -> tuple[Float[Array, "ages-1 nodes"], Float[Array, "ages-1 nodes"]]:
    """Compute the values that the two shocks can take, at each age but the first.

    They are exp(sigma * node) at the Gauss-Hermite nodes, rescaled so that their mean under that rule is
    exactly 1.

    Returns:
        The values of the permanent shock, and then those of the transitory shock, both in levels.
    """
    nodes, weights = gauss_hermite(parameters.nodes)

    def lognormal_with_mean_one(sigma: float | Array) -> Array:
        values = jnp.exp(jnp.outer(jnp.broadcast_to(sigma, parameters.ages - 1), nodes))
        return values / (values @ weights)[:, None]

    permanent = lognormal_with_mean_one(parameters.sigma_permanent)
    transitory = lognormal_with_mean_one(parameters.sigma_transitory)
    return permanent, transitory


def solve(parameters: Parameters, *, savings: Grid = SAVINGS) -> Policy:
    """Solve the buffer-stock model for its consumption functions, by the endogenous grid method.

    Args:
        parameters: the model's parameters. The solution is differentiable in all but `ages` and `nodes`.
        savings: the grid of savings above the borrowing limit, in units of permanent income. It starts at
            zero.

    Returns:
        A `Policy` whose arrays have the shape `(ages, savings.size)`. Both cash on hand and consumption are
        in units of permanent income.

    Example:
        At the first age, a household with little cash is constrained and consumes all of it:

        >>> from hetinc.lifecycle import Policy, buffer_stock
        >>> policy = buffer_stock.solve(buffer_stock.Parameters())
        >>> first_age = Policy(policy.cash[0], policy.consumption[0])
        >>> print(policy.cash.shape, f"{first_age(0.5):.2f}")
        (40, 48) 0.50
    """
    rules = solve_backwards(_year(parameters, savings), (), "egm")

    def as_policy_table(table: Float[Array, "ages 1 points"]) -> Array:
        # There is only one discrete state. A rule's first point, at no consumption, is implicit in a
        # `Policy`.
        points = table[:, 0, 1:]
        # At the last age all cash is consumed, so cash and consumption are given the same points.
        return points.at[-1].set(savings.points)

    return Policy(as_policy_table(rules.cash), as_policy_table(rules.consumption))


def draw(key: PRNGKeyArray, agents: int, parameters: Parameters) -> dict[str, Array]:
    """Draw which of its values each shock takes, for every agent at every age.

    The draws are indices of Gauss-Hermite nodes, so they stay valid as the standard deviations change. Reuse
    them at every value of the parameters, as common random numbers.

    Args:
        key: a JAX random key, such as `jax.random.key(0)`.
        agents: the number of agents.
        parameters: the model's parameters, of which only `ages` and `nodes` matter here.

    Returns:
        A dict for `simulate`, with integer arrays `"permanent"` and `"transitory"` of shape `(agents, ages)`.
    """
    # Drawing is a third of the cost of a simulation, so one uniform draw serves both shocks. Its leading bits
    # decide the permanent shock, and its trailing bits the transitory one.
    uniform = draw_shocks(key, agents, uniform={"income": (parameters.ages,)})["income"]
    trailing_bits = uniform * _HALF_THE_BITS - jnp.floor(uniform * _HALF_THE_BITS)
    cumulative = jnp.cumsum(gauss_hermite(parameters.nodes).weights)
    return {
        "permanent": discrete_draw(cumulative, uniform),
        "transitory": discrete_draw(cumulative, trailing_bits),
    }


def simulate(parameters: Parameters, policy: Policy, shocks: dict[str, Array]) -> Lives:
    """Simulate agents who start with no wealth and an income of 1, and who follow a consumption policy.

    Args:
        parameters: the model's parameters.
        policy: the consumption function of every age, from `solve`.
        shocks: the agents' draws, from `draw`.

    Returns:
        Their `Lives`, which are differentiable in the parameters and the policy.

    Example:
        >>> import jax
        >>> from hetinc.lifecycle import buffer_stock
        >>> parameters = buffer_stock.Parameters()
        >>> shocks = buffer_stock.draw(jax.random.key(0), 1000, parameters)
        >>> lives = buffer_stock.simulate(parameters, buffer_stock.solve(parameters), shocks)
        >>> lives.consumption.shape
        (1000, 40)
    """
    agents = len(shocks["permanent"])
    branches = engine_agents.Draws(
        at_entry={"a": jnp.zeros(agents, jnp.int32)},
        by_age={"growth": shocks["permanent"].T, "transitory": shocks["transitory"].T},
    )
    # This follows each agent through the given draws. Its columns are ages by agents, and `level` is P.
    population = engine_agents.replay(_year(parameters, SAVINGS), _as_rules(policy), branches, None)
    permanent_income = population["level"]
    return Lives(
        income=(permanent_income * population["transitory"]).T,
        consumption=(permanent_income * population["consumption"]).T,
        savings=(permanent_income * population["savings"]).T,
        permanent_shock=population["log_permanent"].T,
        transitory_shock=population["log_transitory"].T,
    )


class _Inputs(NamedTuple):
    """The `p` of the engine's household, which is the parameters and what they imply at each age.

    Attributes:
        trend: the gross expected growth of permanent income.
        permanent, transitory: the values that each shock can take.
        limit: the least savings allowed, in units of permanent income.
    """

    parameters: Parameters
    trend: Float[Array, " ages"]
    permanent: Float[Array, "ages nodes"]
    transitory: Float[Array, "ages nodes"]
    limit: Float[Array, " ages"]


def _year(parameters: Parameters, savings: Grid) -> Year:
    """Join the engine's household to its inputs, of which the borrowing limits take a backward recursion."""
    trend = jnp.broadcast_to(parameters.growth, parameters.ages - 1)
    permanent, transitory = shock_values(parameters)

    def limit_a_year_earlier(next_limit: Array, next_year: tuple[Array, Array]) -> tuple[Array, Array]:
        """Savings a must give R a / growth + least_income >= next_limit, for every value of growth."""
        growth, least_income = next_year
        natural_limit = jnp.max((next_limit - least_income) * growth) / parameters.gross_interest
        limit = jnp.maximum(natural_limit + _NATURAL_LIMIT_SLACK, -parameters.borrowing_limit)
        return limit, limit

    growth_and_least_income = (trend[:, None] * permanent, transitory.min(axis=1))
    _, limits = jax.lax.scan(limit_a_year_earlier, jnp.zeros(()), growth_and_least_income, reverse=True)

    def with_first_age(later_ages: Array) -> Array:
        """Nothing grows and nothing is drawn at the first age, so its factors are all 1."""
        return jnp.concatenate([jnp.ones_like(later_ages[:1]), later_ages])

    inputs = _Inputs(
        parameters=parameters,
        trend=with_first_age(trend),
        permanent=with_first_age(permanent),
        transitory=with_first_age(transitory),
        limit=jnp.append(limits, 0),
    )
    return Year(_household(parameters.ages, parameters.nodes, savings), inputs)


@functools.lru_cache(maxsize=32)
def _household(ages: int, nodes: int, savings: Grid) -> Household:
    """Declare the model for the engine, with `_Inputs` as its `p`."""

    def weights() -> Array:
        # Made at each use, since an array made while JAX is tracing must not be kept in the cached household.
        return gauss_hermite(nodes).weights

    return Household(
        ages=range(ages),
        preferences=lambda p: CRRA(p.parameters.risk_aversion),
        discount=lambda p, s: p.parameters.discount,
        stages=[
            PermanentIncome(
                "growth", lambda p, s: (s.by_age(p.trend) * s.by_age(p.permanent), weights()), level="level"
            ),
            Shock("transitory", lambda p, s: (s.by_age(p.transitory), weights())),
            Save(
                "a",
                savings,
                cash=lambda p, s: p.parameters.gross_interest * s.a + s.transitory,
                limit=lambda p, s: s.by_age(p.limit),
                concave=True,
            ),
        ],
        outputs={
            "log_permanent": lambda p, s: jnp.log(s.growth / s.by_age(p.trend)),
            "log_transitory": lambda p, s: jnp.log(s.transitory),
        },
    )


def _as_rules(policy: Policy) -> Rule:
    """Convert a `Policy` to the engine's rules. Their values are zero, since the simulation needs none.

    A new first point has the same savings as the old one and less cash. The segment between them is where the
    borrowing limit binds.
    """
    policy_savings = policy.cash - policy.consumption
    limit = policy_savings[:, :1]
    cash = jnp.concatenate([limit - 1, policy.cash], axis=1)[:, None]
    savings = jnp.concatenate([limit, policy_savings], axis=1)[:, None]
    unused = jnp.zeros_like(cash)
    return Rule(
        cash=cash,
        savings=savings,
        consumption=cash - savings,
        utility=unused,
        value=unused,
        discounted_years=unused[..., 0],
        row_variables=(),
        may_fold=False,
    )
