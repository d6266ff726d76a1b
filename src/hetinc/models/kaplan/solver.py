"""The household's problem, solved backwards by endogenous grid points."""

from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hetinc.errors import require_known
from hetinc.lifecycle.mortality import annuity_prices
from hetinc.lifecycle.riskless import riskless_consumption
from hetinc.models.kaplan.asset_grid import invert_on_grid
from hetinc.models.kaplan.economy import Economy, Year, build_economy, cash, outlay
from hetinc.models.kaplan.parameters import PAPER_GRIDS, Grids, Parameters
from hetinc.numerics.fusion import tangents_in_turn

Precision = Literal["float64", "float32"]


class Solution(NamedTuple):
    """Saving is linear in wealth between `thresholds`, the wealth at which each grid point is chosen.

    Below the first threshold the borrowing limit binds. `log_consumption` is the choice of a household
    whose own wealth is on the grid.
    """

    economy: Economy
    thresholds: Float[Array, "years assets shocks kinds"]
    log_consumption: Float[Array, "years assets shocks kinds"]


def solve(
    parameters: Parameters, *, grids: Grids = PAPER_GRIDS, precision: Precision = "float64"
) -> Solution:
    """Consumption in every working year and state. Hours and saving follow from it."""
    return solve_backwards(parameters, grids, precision, forward_only=False)


def solve_backwards(
    parameters: Parameters, grids: Grids, precision: Precision, *, forward_only: bool
) -> Solution:
    """`solve`. With `forward_only`, it has faster forward derivatives and no reverse ones."""
    require_known("precision", precision, ["float64", "float32"])
    economy = jax.tree.map(lambda x: jnp.asarray(x, precision), build_economy(parameters, grids))
    p = economy.parameters
    retired = retirement_consumption(p, economy.pension, p.gross_return * economy.wealth(-1))
    last = retired.astype(precision) ** -p.gamma
    step = tangents_in_turn(backward_step) if forward_only else backward_step
    _, policies = jax.lax.scan(partial(step, p, grids), last, economy.years(), reverse=True)
    return Solution(economy, *policies)


def backward_step(
    p: Parameters, grids: Grids, marginal_utility: Float[Array, "assets 1 kinds"], year: Year
) -> tuple[Array, tuple[Array, Array]]:
    """From next year's marginal utility, averaged over its shocks, to this year's and to its policies."""
    wealth, saving = grids.wealth(year.floor), grids.wealth(year.next_floor)
    # The Euler equation gives consumption at each level of saving, and the budget gives wealth.
    log_c = -jnp.log(p.beta * p.gross_return * over_wages(marginal_utility, year.moves)) / p.gamma
    thresholds = (saving + outlay(p, year.job, log_c)) / p.gross_return
    # On the grid of wealth, saving is interpolated. The budget and the labour condition (7) give the rest.
    saving = year.next_floor + invert_on_grid(grids.above_limit, thresholds - year.floor)
    log_c = year.job.log_consumption(cash(p, wealth, saving))
    return jnp.sum(year.odds * jnp.exp(-p.gamma * log_c), axis=1, keepdims=True), (thresholds, log_c)


def over_wages(values: Float[Array, "... kinds"], moves: Float[Array, "z z"]) -> Float[Array, "... kinds"]:
    """Sum over the persistent state, weighting by each row of `moves`."""
    return jnp.matmul(values.reshape(-1, len(moves)), moves.T, precision="highest").reshape(values.shape)


def retirement_consumption(p: Parameters, pension: Array, cash: Array, year: Array | int = 0) -> Array:
    """Consumption in a year of retirement, exactly, given `cash`: wealth with its return.

    Annuities remove all risk, so the closed form for a riskless household holds at their prices.
    """
    prices = annuity_prices(p.survival, p.gross_return)
    ahead = jnp.arange(len(prices)) - year
    spending = riskless_consumption(
        cash,
        pension,
        prices=jnp.where(ahead >= 0, prices / prices[year], 0),
        growth=(p.beta * p.gross_return) ** (ahead / p.gamma),
        debt_limits=jnp.full_like(prices, -p.borrowing_limit).at[-1].set(0),
        may_bind=ahead >= 0,
    )
    return spending / (1 + p.tau_c)
