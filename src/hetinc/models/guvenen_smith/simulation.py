"""Households' working lives, and what a survey would record of them."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hetinc.lifecycle import draw_shocks, simulate_agents
from hetinc.models.guvenen_smith.economy import Beliefs, Economy, Year
from hetinc.models.guvenen_smith.parameters import WORKING_YEARS, Grids, Parameters
from hetinc.models.guvenen_smith.solver import LEAST_CONSUMPTION, Solution
from hetinc.models.guvenen_smith.transitions import Table
from hetinc.numerics import Cell, multilinear
from hetinc.numerics.sizes import require_size

MAX_AGENTS = 2_000_000
Shocks = dict[str, Array]


class Lives(NamedTuple):
    """True levels, with no measurement error. `wealth` opens the year, interest included."""

    income: Float[Array, "agents ages"]
    consumption: Float[Array, "agents ages"]
    wealth: Float[Array, "agents ages"]
    constrained: Bool[Array, "agents ages"]
    off_grid: Bool[Array, "agents ages"]
    beliefs: Beliefs


def draw(key: PRNGKeyArray, agents: int, *, years: int = WORKING_YEARS) -> Shocks:
    """Standard normal draws for the first `years` of life. They stay fixed as parameter values move."""
    require_size("The number of simulated years", years, 1, WORKING_YEARS)
    once = dict.fromkeys(["alpha", "slope", "c0"], ())
    return draw_shocks(key, agents, normal=once | dict.fromkeys(["surprise", "eps", "y", "c"], (years,)))


def simulate(solution: Solution, shocks: Shocks) -> Lives:
    """Start everyone at 25 with no wealth. `shocks`, from `draw`, set the agents, years and precision."""
    return jax.tree.map(jnp.transpose, simulate_by_age(solution, shocks))


def simulate_by_age(solution: Solution, shocks: Shocks) -> Lives:
    """`simulate`, with ages along the first axis of the result."""
    solution = jax.tree.map(lambda x: jnp.asarray(x, shocks["surprise"].dtype), solution)
    economy, price = solution.economy, solution.economy.parameters.bond_price
    years, policy = jax.tree.map(lambda x: x[: shocks["surprise"].shape[1]], (economy.years, solution.policy))
    income, beliefs = jax.tree.map(jnp.transpose, _learn(economy, years, shocks))

    # All that does not depend on wealth is found for every age at once.
    years = jax.tree.map(lambda x: x[:, None], years)
    scale, cells = _locate_beliefs(solution, years, beliefs)
    owed = jnp.concatenate([jnp.zeros_like(years.limit[:1]), years.limit[:-1]])
    least_cash = (income + years.limit - owed / price) / scale

    def spend(saved: Array, year: tuple[Table, list[Cell], Array, Array]) -> tuple[Array, Array]:
        rule, cells, least_cash, scale = year
        cash = least_cash + saved / (price * scale)
        return scale * jnp.maximum(cash - _desired(solution.grids, rule, cells, cash), 0), saved

    # Savings are counted from the limit. Recording those that open the year lets the look-ups fuse.
    last, opening = jax.lax.scan(spend, jnp.zeros_like(income[0]), (policy, cells, least_cash, scale))
    closing, cash = jnp.concatenate([opening[1:], last[None]]), least_cash * scale + opening / price
    off_grid = cells[0].outside | cells[1].outside | cells[2].outside
    off_grid |= cash > solution.grids.axes[3].upper * scale
    return Lives(income, cash - closing, (opening - owed) / price, closing == 0, off_grid, beliefs)


def consumption_at(solution: Solution, beliefs: Beliefs, cash: Float[Array, "41 agents"]) -> Array:
    """What households would consume at each working age, with these beliefs and this wealth plus income."""
    years = jax.tree.map(lambda x: x[:, None], solution.economy.years)
    scale, cells = _locate_beliefs(solution, years, beliefs)
    cash = (cash + years.limit) / scale
    return scale * jnp.minimum(
        jax.vmap(partial(_desired, solution.grids))(solution.policy, cells, cash), cash
    )


def _locate_beliefs(solution: Solution, years: Year, beliefs: Beliefs) -> tuple[Array, list[Cell]]:
    """Each household's scale, and its cells on the grids of all but cash."""
    economy = solution.economy
    state = beliefs.slope / years.slope_spread, beliefs.persistent / years.persistent_spread, beliefs.ability
    cells = [axis.locate(x) for axis, x in zip(solution.grids.axes[:3], state, strict=True)]
    return economy.income(economy.trend(years, beliefs.ability, beliefs.slope)), cells


def _desired(grids: Grids, rule: Table, cells: list[Cell], cash: Array) -> Array:
    """The consumption that one age's policy asks for. It and `cash` are over scale."""
    return jnp.maximum(multilinear(rule, [*cells, grids.axes[3].locate(cash)]), LEAST_CONSUMPTION)


def _learn(economy: Economy, years: Year, shocks: Shocks) -> tuple[Array, Beliefs]:
    """Income, and the beliefs that it leads to.

    Drawing each year's surprise gives the same lives, in distribution, as drawing beta and z. It also makes
    each life smooth in the squares of lam and sigma_eps, so the search can reach zero in those.
    """
    p = economy.parameters

    def step(beliefs: Beliefs, year: Year, shock: Shocks) -> tuple[Beliefs, tuple[Array, Beliefs]]:
        log_income, beliefs = economy.surprised(year, beliefs, shock["surprise"], shock["eps"])
        return beliefs, (economy.income(log_income), beliefs)

    known = jnp.sqrt(jnp.maximum(1 - p.corr_alpha_beta**2 - p.lam**2, 1e-12)) * shocks["slope"]
    initial = Beliefs(shocks["alpha"], known, jnp.zeros_like(known))
    return simulate_agents(step, initial, years, {name: shocks[name] for name in ("surprise", "eps")})


def measure(p: Parameters, lives: Lives, shocks: Shocks) -> tuple[Array, Array]:
    """Log income and log consumption with their errors, in float64. `lives` come from `simulate_by_age`."""
    income, consumption = measurement_errors(p, shocks)
    return jnp.log(lives.income) + income, jnp.log(lives.consumption) + consumption


def measurement_errors(p: Parameters, shocks: Shocks) -> tuple[Array, Array]:
    """In log income and in log consumption, with ages along the first axis."""
    y, c, c0 = (shocks[name].T.astype(float) for name in ("y", "c", "c0"))
    return p.sigma_y * y, p.sigma_c * c + (p.mu_c + p.sigma_c0 * c0[None])
