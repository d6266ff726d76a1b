"""Simulate households' working lives under a solved policy, and the errors with which a survey records them.

The policy is held in normalised units (see transitions.py): cash is wealth plus income plus the debt limit,
over the household's trend income, called `scale`. What this module returns is in levels.

Income is a floor plus exp(profile[t] + alpha + beta t + z[t] + eps[t]) in year t of work, where z is an AR(1)
with the shock eta and eps is transitory. The household knows its level alpha, and learns its growth rate beta
and z. Its `Beliefs` hold alpha and the belief about beta, both standardised (`ability` and `slope`), and the
belief about z (`persistent`). Trend income is income at the believed beta, with z and eps at zero. The
*surprise* is the error in the household's forecast of log income above the floor. *Desired* consumption
ignores this year's debt limit.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hetinc.lifecycle import draw_shocks, simulate_agents
from hetinc.models.guvenen_smith.economy import Beliefs, Economy, Year
from hetinc.models.guvenen_smith.parameters import WORKING_YEARS, Grids, Parameters
from hetinc.models.guvenen_smith.solver import LEAST_CONSUMPTION, Solution
from hetinc.models.guvenen_smith.transitions import OnGrid
from hetinc.numerics import Cell, multilinear
from hetinc.numerics.sizes import require_size

MAX_AGENTS = 2_000_000
Shocks = dict[str, Array]  # standard normal draws by name, as `draw` gives them
_LEAST_KNOWN_VARIANCE = 1e-12  # keeps a square root differentiable when lam is at its limit


class Lives(NamedTuple):
    """Simulated working lives, in true levels with no measurement error.

    Attributes:
        income: labour income, the floor included.
        consumption: the year's consumption.
        wealth: assets at the start of the year, interest included. Debt is negative.
        constrained: whether the household ends the year at its debt limit.
        off_grid: whether its state lies beyond a grid, so that the policy was extrapolated.
        beliefs: what it believes once it has seen the year's income.
    """

    income: Float[Array, "agents ages"]
    consumption: Float[Array, "agents ages"]
    wealth: Float[Array, "agents ages"]
    constrained: Bool[Array, "agents ages"]
    off_grid: Bool[Array, "agents ages"]
    beliefs: Beliefs


class MeasurementErrors(NamedTuple):
    """What a survey adds to true log income and to true log consumption."""

    income: Float[Array, "ages agents"]
    consumption: Float[Array, "ages agents"]


class _BeliefCells(NamedTuple):
    """Where households lie on the first three axes of the policy: a cell and a weight within it on each."""

    slope: Cell
    persistent: Cell
    alpha: Cell


class _SavingInputs(NamedTuple):
    """What one year's choice depends on, apart from the savings brought into it.

    `least_cash` is the normalised cash of a household that borrowed up to last year's limit.
    """

    policy: OnGrid
    cells: _BeliefCells
    least_cash: Array
    scale: Array


def draw(key: PRNGKeyArray, agents: int, *, years: int = WORKING_YEARS) -> Shocks:
    """Draw the standard normal shocks from which `simulate` makes households' lives.

    The draws do not depend on the parameters. Reuse them as the parameters change (common random numbers),
    and simulated statistics change continuously too.

    Args:
        key: a JAX random key, such as `jax.random.key(0)`.
        agents: the number of households.
        years: how many years to draw, from age 25 on. It is at most 41.

    Returns:
        A dict of arrays. Three have shape (agents,): `"alpha"` for the level of income, `"slope"` for the
        part of the growth rate that is known at 25, and `"c0"` for the fixed error in measured consumption.
        Four have shape (agents, years): `"surprise"` for the error in the household's forecast of income,
        `"eps"` for a transitory shock that it sees, and `"y"` and `"c"` for the yearly measurement errors.
    """
    require_size("The number of simulated years", years, 1, WORKING_YEARS)
    once = dict.fromkeys(["alpha", "slope", "c0"], ())
    yearly = dict.fromkeys(["surprise", "eps", "y", "c"], (years,))
    return draw_shocks(key, agents, normal=once | yearly)


def simulate(solution: Solution, shocks: Shocks) -> Lives:
    """Simulate the income, beliefs, consumption and wealth of households who start at 25 with no wealth.

    Args:
        solution: the solved model, from `solve`.
        shocks: the draws, from `draw`. They set the number of households and years, and the precision.

    Returns:
        `Lives`, whose arrays have shape (agents, years). `income`, `consumption` and `wealth` are true
        levels, with no measurement error, and wealth is that at the start of the year, interest included.
        `constrained` marks the years that end at the debt limit, and `off_grid` those in which the policy
        was extrapolated. `beliefs` holds the household's posterior means.

    Example:
        >>> import jax
        >>> gs = hetinc.guvenen_smith
        >>> lives = gs.simulate(gs.solve(gs.Parameters()), gs.draw(jax.random.key(0), 1000))
        >>> lives.consumption.shape
        (1000, 41)
    """
    return jax.tree.map(jnp.transpose, simulate_by_age(solution, shocks))


def simulate_by_age(solution: Solution, shocks: Shocks) -> Lives:
    """Simulate as `simulate` does, but give arrays of shape (years, agents), which the estimator works in."""
    solution = jax.tree.map(lambda x: jnp.asarray(x, shocks["surprise"].dtype), solution)
    economy = solution.economy
    bond_price = economy.parameters.bond_price
    length = shocks["surprise"].shape[1]
    years, policy = jax.tree.map(lambda x: x[:length], (economy.years, solution.policy))
    income, beliefs = jax.tree.map(jnp.transpose, _simulate_income_and_beliefs(economy, years, shocks))

    # All that does not depend on wealth is found for every age at once.
    years = jax.tree.map(lambda x: x[:, None], years)
    scale, cells = _locate_beliefs(solution, years, beliefs)
    previous_limit = jnp.concatenate([jnp.zeros_like(years.limit[:1]), years.limit[:-1]])
    least_cash = (income + years.limit - previous_limit / bond_price) / scale

    # From here on, savings are levels counted from the debt limit, so they are never negative.
    def save(opening_savings: Array, year: _SavingInputs) -> tuple[Array, Array]:
        cash = year.least_cash + opening_savings / (bond_price * year.scale)
        desired = _interpolate_policy(solution.grids, year.policy, year.cells, cash)
        closing_savings = year.scale * jnp.maximum(cash - desired, 0)
        # Recording the opening savings, and not the closing ones, lets the compiler fuse the look-ups.
        return closing_savings, opening_savings

    last_savings, opening_savings = jax.lax.scan(
        save, jnp.zeros_like(income[0]), _SavingInputs(policy, cells, least_cash, scale)
    )
    closing_savings = jnp.concatenate([opening_savings[1:], last_savings[None]])
    spendable = least_cash * scale + opening_savings / bond_price
    off_grid = cells.slope.outside | cells.persistent.outside | cells.alpha.outside
    off_grid |= spendable > solution.grids.axes.cash.upper * scale
    return Lives(
        income=income,
        consumption=spendable - closing_savings,
        wealth=(opening_savings - previous_limit) / bond_price,
        constrained=closing_savings == 0,
        off_grid=off_grid,
        beliefs=beliefs,
    )


def consumption_at(
    solution: Solution, beliefs: Beliefs, cash_on_hand: Float[Array, "41 agents"]
) -> Float[Array, "41 agents"]:
    """Evaluate the policy at given states, with a row for each working age.

    `cash_on_hand` is wealth plus income. It and the consumption that is returned are levels.
    """
    years = jax.tree.map(lambda x: x[:, None], solution.economy.years)
    scale, cells = _locate_beliefs(solution, years, beliefs)
    cash = (cash_on_hand + years.limit) / scale
    desired = jax.vmap(partial(_interpolate_policy, solution.grids))(solution.policy, cells, cash)
    return scale * jnp.minimum(desired, cash)


def measurement_errors(p: Parameters, shocks: Shocks) -> MeasurementErrors:
    """Scale the draws into errors in logs, in float64. That of consumption has a yearly and a fixed part."""
    income_draw, consumption_draw, fixed_draw = (shocks[name].T.astype(float) for name in ("y", "c", "c0"))
    return MeasurementErrors(
        income=p.sigma_y * income_draw,
        consumption=p.sigma_c * consumption_draw + (p.mu_c + p.sigma_c0 * fixed_draw[None]),
    )


def _locate_beliefs(solution: Solution, years: Year, beliefs: Beliefs) -> tuple[Array, _BeliefCells]:
    """Find each household's scale (trend income), and its place on the grids of all states but cash."""
    economy = solution.economy
    axes = solution.grids.axes
    cells = _BeliefCells(
        slope=axes.slope.locate(beliefs.slope / years.slope_spread),
        persistent=axes.persistent.locate(beliefs.persistent / years.persistent_spread),
        alpha=axes.alpha.locate(beliefs.ability),
    )
    scale = economy.income(economy.trend(years, beliefs.ability, beliefs.slope))
    return scale, cells


def _interpolate_policy(grids: Grids, policy: OnGrid, cells: _BeliefCells, cash: Array) -> Array:
    """Interpolate one age's desired consumption linearly in all four states. It and `cash` are normalised."""
    return jnp.maximum(multilinear(policy, [*cells, grids.axes.cash.locate(cash)]), LEAST_CONSUMPTION)


def _simulate_income_and_beliefs(economy: Economy, years: Year, shocks: Shocks) -> tuple[Array, Beliefs]:
    """Simulate the level of income, and the beliefs that it leads to, with shape (agents, years).

    The true beta and z are never drawn. Drawing each year's surprise instead gives the same lives, in
    distribution. It also makes each life smooth in the squares of lam and sigma_eps, so that the search can
    reach zero in those.
    """
    p = economy.parameters

    def one_year(beliefs: Beliefs, year: Year, shock: Shocks) -> tuple[Beliefs, tuple[Array, Beliefs]]:
        # Add the surprise to the forecast, and update the beliefs by the Kalman filter.
        log_income, beliefs = economy.surprised(year, beliefs, shock["surprise"], shock["eps"])
        return beliefs, (economy.income(log_income), beliefs)

    # The slope is the part of beta / sigma_beta that alpha does not predict. Of its variance, 1 - corr^2, the
    # amount lam^2 is unknown to the household at 25.
    known_variance = jnp.maximum(1 - p.corr_alpha_beta**2 - p.lam**2, _LEAST_KNOWN_VARIANCE)
    known_slope = jnp.sqrt(known_variance) * shocks["slope"]
    prior = Beliefs(ability=shocks["alpha"], slope=known_slope, persistent=jnp.zeros_like(known_slope))
    return simulate_agents(one_year, prior, years, {name: shocks[name] for name in ("surprise", "eps")})
