"""Simulated households."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hetinc.lifecycle import draw_shocks, simulate_agents
from hetinc.lifecycle.simulation import outcome_at
from hetinc.models.kaplan.economy import Economy, build_economy, cash
from hetinc.models.kaplan.parameters import PAPER_GRIDS, Grids, Parameters
from hetinc.models.kaplan.solver import Solution
from hetinc.numerics import locate


class Shocks(NamedTuple):
    """Each agent's history of states on some grids, and how likely it was where it was drawn."""

    kind: Int[Array, "agents years"]
    shock: Int[Array, "agents years"]
    luck: Float[Array, " agents"]  # in initial wealth
    log_probability: Float[Array, " agents"]


class Lives(NamedTuple):
    """True values, with no measurement error. `wealth` opens a year and `saving` closes it.

    Take means with `weight`. It is 1 at the parameters for which the shocks were drawn. Elsewhere it is a
    likelihood ratio, which makes means smooth and right in parameters that move probabilities.
    """

    log_consumption: Float[Array, "agents years"]
    log_hours: Float[Array, "agents years"]
    log_wage: Float[Array, "agents years"]
    log_endowment: Float[Array, "agents years"]
    wealth: Float[Array, "agents years"]
    saving: Float[Array, "agents years"]
    log_phi: Float[Array, " agents"]
    weight: Float[Array, " agents"]


def draw(key: PRNGKeyArray, agents: int, parameters: Parameters, *, grids: Grids = PAPER_GRIDS) -> Shocks:
    """Common random numbers, to be used again as the parameters change."""
    return histories(key, agents, build_economy(parameters, grids))


def histories(key: PRNGKeyArray, agents: int, economy: Economy) -> Shocks:
    """`draw`, for an economy that is already built."""
    economy, grids = jax.lax.stop_gradient(economy), economy.grids
    years, states = len(economy.odds), grids.persistent
    uniform = {"kind": (), "move": (years,), "shock": (years,)}
    draws = draw_shocks(key, agents, normal={"luck": ()}, uniform=uniform)

    def one_year(kind: Array, year: tuple[Array, Array], rank: tuple[Array, Array]) -> tuple[Array, tuple]:
        (odds, moves), z = year, kind % states
        return kind - z + outcome_at(moves[z], rank[0]), (kind, outcome_at(odds[kind], rank[1]))

    first = jax.vmap(outcome_at, (None, 0))(economy.shares.cumsum(), draws["kind"])
    by_year = (economy.odds.cumsum(1).swapaxes(1, 2), economy.moves.cumsum(2))
    kind, shock = simulate_agents(one_year, first, by_year, (draws["move"], draws["shock"]))
    return Shocks(kind, shock, draws["luck"], _log_probability(economy, kind, shock))


def simulate(solution: Solution, shocks: Shocks) -> Lives:
    """Follow each agent through working life, in the solution's precision. Weights are always float64."""
    economy, first = solution.economy, shocks.kind[:, 0]
    inherited = economy.parameters.initial_wealth(economy.fixed_effect[first], shocks.luck)
    wealth = jnp.maximum(inherited.astype(economy.floors.dtype), economy.floors[0, first])

    def one_year(wealth: Array, year: Array, state: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        kind, shock = state
        log_c, log_h, saving = decide(solution, year, kind, shock, wealth)
        return saving, (log_c, log_h, economy.log_wage[year, shock, kind], wealth, saving)

    years = jnp.arange(len(economy.odds))
    log_c, log_h, log_w, wealth, saving = simulate_agents(
        one_year, wealth, years, (shocks.kind, shocks.shock)
    )
    weight = jnp.exp(_log_probability(economy, shocks.kind, shocks.shock) - shocks.log_probability)
    log_endowment = economy.log_endowment[shocks.shock]
    return Lives(log_c, log_h, log_w, log_endowment, wealth, saving, economy.log_phi[first], weight)


def decide(
    solution: Solution, year: Array, kind: Array, shock: Array, wealth: Array
) -> tuple[Array, Array, Array]:
    """One household's log consumption, log hours and saving. The budget and condition (7) hold exactly."""
    economy = solution.economy
    left, weight = locate(solution.thresholds[year, :, shock, kind], wealth)
    points = economy.grids.above_limit.points.astype(wealth.dtype)
    saving = economy.floors[year + 1, kind] + points[left] + jnp.maximum(weight, 0) * jnp.diff(points)[left]
    job = economy.job(year, shock, kind)
    log_c = job.log_consumption(cash(economy.parameters, wealth, saving))
    return log_c, job.log_hours(log_c), saving


def _log_probability(economy: Economy, kind: Array, shock: Array) -> Array:
    """Of each history, given its first kind, whose probability no parameter moves."""
    years, z = jnp.arange(kind.shape[1]), kind % economy.grids.persistent
    odds, moves = (jnp.log(jnp.maximum(x.astype(float), 1e-100)) for x in (economy.odds, economy.moves))
    return odds[years, shock, kind].sum(1) + moves[years[:-1], z[:, :-1], z[:, 1:]].sum(1)
