"""The buffer-stock model: the engine's simplest example.

Income is P * transitory, and permanent income P grows by `growth * permanent` a year. Both shocks have
mean 1 and take the values of a Gauss-Hermite rule for a lognormal, in the simulation as in the solution,
so that there is a worst case and a natural borrowing limit. The policy is in units of P.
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
from hetinc.lifecycle.simulation import draw_shocks, outcome_at
from hetinc.lifecycle.solvers import Policy
from hetinc.numerics import Grid, gauss_hermite

__all__ = ["Lives", "Parameters", "draw", "simulate", "solve"]

SAVINGS = Grid(0.0, 40.0, 48, bend=0.1)
_HALF_THE_BITS = 2.0**26
_SLACK = 1e-6  # keeps consumption positive at the natural limit


class Parameters(eqx.Module):
    """`growth` and the shocks' log deviations are numbers, or have an entry for each age but the first.

    `borrowing_limit` is a multiple of permanent income: 0 forbids debt, and `inf` leaves the natural limit.
    For retirement, put the replacement rate in `growth` at that age and no risk from then on.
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
    """Levels, but for the two shocks, which are logs and are zero at the first age."""

    income: Float[Array, "agents ages"]
    consumption: Float[Array, "agents ages"]
    savings: Float[Array, "agents ages"]
    permanent_shock: Float[Array, "agents ages"]
    transitory_shock: Float[Array, "agents ages"]


def shock_values(parameters: Parameters) -> tuple[Float[Array, "moves nodes"], Float[Array, "moves nodes"]]:
    """The values of the permanent and of the transitory shock, on arrival at each age but the first."""
    nodes, weights = gauss_hermite(parameters.nodes)

    def mean_one(sigma: float | Array) -> Array:
        values = jnp.exp(jnp.outer(jnp.broadcast_to(sigma, parameters.ages - 1), nodes))
        return values / (values @ weights)[:, None]

    return mean_one(parameters.sigma_permanent), mean_one(parameters.sigma_transitory)


def solve(parameters: Parameters, *, savings: Grid = SAVINGS) -> Policy:
    """Consumption at each age. `savings` is the grid of savings above the borrowing limit."""
    rules = solve_backwards(_year(parameters, savings), (), "egm")
    # A rule's first point, at no consumption, is implicit in a Policy. At the last age all cash is consumed.
    return Policy(*(table[:, 0, 1:].at[-1].set(savings.points) for table in (rules.cash, rules.consumption)))


def draw(key: PRNGKeyArray, agents: int, parameters: Parameters) -> dict[str, Array]:
    """Which node each shock takes, for each agent and age. These stay fixed as parameter values move."""
    both = draw_shocks(key, agents, uniform={"income": (parameters.ages,)})["income"]
    # Drawing is a third of the cost of a simulation, and each draw has digits enough for two shocks.
    uniform = {"permanent": both, "transitory": both * _HALF_THE_BITS - jnp.floor(both * _HALF_THE_BITS)}
    cumulative = jnp.cumsum(gauss_hermite(parameters.nodes).weights)
    return {name: outcome_at(cumulative, rank) for name, rank in uniform.items()}


def simulate(parameters: Parameters, policy: Policy, shocks: dict[str, Array]) -> Lives:
    """Agents start with no wealth and an income of 1. `shocks` comes from `draw`."""
    agents = len(shocks["permanent"])
    branches = engine_agents.Draws(
        at_entry={"a": jnp.zeros(agents, jnp.int32)},
        by_age={"growth": shocks["permanent"].T, "transitory": shocks["transitory"].T},
    )
    lives = engine_agents.replay(_year(parameters, SAVINGS), _as_rules(policy), branches, None)
    level = lives["level"]
    return Lives(
        income=(level * lives["transitory"]).T,
        consumption=(level * lives["consumption"]).T,
        savings=(level * lives["savings"]).T,
        permanent_shock=lives["log_permanent"].T,
        transitory_shock=lives["log_transitory"].T,
    )


class _Inputs(NamedTuple):
    """The parameters, and what they imply at each age."""

    parameters: Parameters
    trend: Float[Array, " ages"]
    permanent: Float[Array, "ages nodes"]
    transitory: Float[Array, "ages nodes"]
    limit: Float[Array, " ages"]


def _year(parameters: Parameters, savings: Grid) -> Year:
    growth = jnp.broadcast_to(parameters.growth, parameters.ages - 1)
    permanent, transitory = shock_values(parameters)

    def earlier_limit(limit: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
        """The debt that can be serviced after the worst shocks, if the borrowing limit allows so much."""
        rise, least_income = year
        natural = jnp.max((limit - least_income) * rise) / parameters.gross_interest + _SLACK
        return (jnp.maximum(natural, -parameters.borrowing_limit),) * 2

    worst = growth[:, None] * permanent, transitory.min(axis=1)
    limits = jax.lax.scan(earlier_limit, jnp.zeros(()), worst, reverse=True)[1]
    # Nothing grows and nothing is drawn at the first age.
    by_age = (jnp.concatenate([jnp.ones_like(x[:1]), x]) for x in (growth, permanent, transitory))
    inputs = _Inputs(parameters, *by_age, jnp.append(limits, 0))  # type: ignore[call-arg]
    return Year(_household(parameters.ages, parameters.nodes, savings), inputs)


@functools.lru_cache(maxsize=32)
def _household(ages: int, nodes: int, savings: Grid) -> Household:
    def weights() -> Array:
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
    """A policy as the engine's rules, with a first segment on which the limit binds. It needs no values."""
    saved = policy.cash - policy.consumption
    cash = jnp.concatenate([saved[:, :1] - 1, policy.cash], axis=1)[:, None]
    saved = jnp.concatenate([saved[:, :1], saved], axis=1)[:, None]
    unused = jnp.zeros_like(cash)
    return Rule(cash, saved, cash - saved, unused, unused, unused[..., 0], rows=(), may_fold=False)
