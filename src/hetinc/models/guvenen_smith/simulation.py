"""Households' working lives, and what a survey would record of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hetinc.lifecycle import draw_shocks, simulate_agents
from hetinc.models.guvenen_smith.economy import Year
from hetinc.models.guvenen_smith.parameters import WORKING_YEARS, Parameters
from hetinc.models.guvenen_smith.solver import LEAST_CONSUMPTION, Solution
from hetinc.numerics import multilinear
from hetinc.numerics.sizes import require_size

MAX_AGENTS = 2_000_000
Shocks = dict[str, Array]


class Beliefs(NamedTuple):
    """What a household knows and believes after seeing this year's income, in the economy's units."""

    ability: Array
    slope: Array
    persistent: Array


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
    once = dict.fromkeys(["alpha", "beta_known", "beta_unknown", "c0"], ())
    return draw_shocks(key, agents, normal=once | dict.fromkeys(["eta", "eps", "y", "c"], (years,)))


def choose(solution: Solution, year: Year, beliefs: Beliefs, cash: Array) -> tuple[Array, Array, Array]:
    """Consumption, whether the limit binds, and whether it is off the grid. `solution` is one age's."""
    scale = solution.economy.income(solution.economy.trend(year, beliefs.ability, beliefs.slope))
    available = (cash + year.limit) / scale
    state = (
        beliefs.ability,
        beliefs.slope / year.slope_spread,
        beliefs.persistent / year.persistent_spread,
        available,
    )
    cells = [axis.locate(x) for axis, x in zip(solution.grids.axes, state, strict=True)]
    desired = jnp.maximum(multilinear(solution.policy, cells), LEAST_CONSUMPTION)
    off_grid = cells[0].outside | cells[1].outside | cells[2].outside | cells[3].outside
    return jnp.minimum(desired, available) * scale, desired >= available, off_grid


def simulate(solution: Solution, shocks: Shocks) -> Lives:
    """Start everyone at 25 with no wealth. `shocks`, from `draw`, set the agents, years and precision."""
    years = shocks["eta"].shape[1]
    solution = jax.tree.map(lambda x: jnp.asarray(x, shocks["eta"].dtype), solution)
    economy, p = solution.economy, solution.economy.parameters

    @jax.checkpoint
    def step(state: tuple, age: tuple[Year, Array], shock: Shocks) -> tuple[tuple, Lives]:
        (wealth, slope, z, beliefs), (year, policy) = state, age
        z, eps = p.rho * z + p.sigma_eta * shock["eta"], p.sigma_eps * shock["eps"]
        surprise = p.sigma_beta * year.experience * (slope - beliefs.slope) + z - p.rho * beliefs.persistent
        surprise += 0 if p.transitory == "seen" else eps
        beliefs = Beliefs(
            beliefs.ability,
            beliefs.slope + year.learning.slope_gain * surprise,
            p.rho * beliefs.persistent + year.learning.persistent_gain * surprise,
        )
        income = economy.income(economy.trend(year, beliefs.ability, slope) + z + eps)
        consumption, *flags = choose(solution._replace(policy=policy), year, beliefs, wealth + income)
        following = (wealth + income - consumption) / p.bond_price, slope, z, beliefs
        return following, Lives(income, consumption, wealth, flags[0], flags[1], beliefs)

    known = jnp.sqrt(jnp.maximum(1 - p.corr_alpha_beta**2 - p.lam**2, 1e-12)) * shocks["beta_known"]
    zero = jnp.zeros_like(known)
    initial = zero, known + p.lam * shocks["beta_unknown"], zero, Beliefs(shocks["alpha"], known, zero)
    by_age = jax.tree.map(lambda x: x[:years], (economy.years, solution.policy))
    return simulate_agents(step, initial, by_age, {name: shocks[name] for name in ("eta", "eps")})


def measure(
    p: Parameters, lives: Lives, shocks: Shocks
) -> tuple[Float[Array, "agents ages"], Float[Array, "agents ages"]]:
    """Log income and log consumption with their measurement errors, in float64."""
    fixed = p.mu_c + p.sigma_c0 * shocks["c0"].astype(float)[:, None]
    return (
        jnp.log(lives.income).astype(float) + p.sigma_y * shocks["y"].astype(float),
        jnp.log(lives.consumption).astype(float) + p.sigma_c * shocks["c"].astype(float) + fixed,
    )
