"""Solve the household's problem backwards, by the endogenous grid method (EGM) of Carroll (2006).

Retirement has a closed form, which gives marginal utility at the end of working life. Each working year is
then one `egm_step`. `distribution` and `simulation` take the `Solution` forwards.
"""

from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hetinc.errors import require_known
from hetinc.lifecycle.mortality import annuity_prices
from hetinc.lifecycle.riskless import riskless_consumption
from hetinc.models.kaplan.asset_grid import invert_on_grid
from hetinc.models.kaplan.budget import net_spending, unearned_consumption
from hetinc.models.kaplan.economy import Economy, WorkingYear, build_economy
from hetinc.models.kaplan.parameters import PAPER_GRIDS, Grids, Parameters
from hetinc.numerics.fusion import tangents_in_turn
from hetinc.runtime.programs import program

Precision = Literal["float64", "float32"]


class Solution(NamedTuple):
    """The household's policy functions, in every working year and state.

    A *kind* is a combination of the disutility of work, the fixed effect and the persistent wage. A *shock*
    is a combination of the transitory wage and the time endowment.

    Attributes:
        economy: the wages, probabilities, pensions and borrowing limits that households face.
        thresholds: the endogenous grid. Entry i along the axis of assets is the wealth at which the household
            chooses to save point i of the asset grid. Saving is linear in wealth between thresholds, and
            below the first the borrowing limit binds.
        log_consumption: the choice of a household whose wealth is at each point of the asset grid.
    """

    economy: Economy
    thresholds: Float[Array, "years assets shocks kinds"]
    log_consumption: Float[Array, "years assets shocks kinds"]


def solve(
    parameters: Parameters, *, grids: Grids = PAPER_GRIDS, precision: Precision = "float64"
) -> Solution:
    """Solve the household's problem for consumption and saving in every working year and state.

    The method is the endogenous grid method, backwards from a closed form for retirement. With R for the
    gross return after tax, consumption c satisfies the Euler equation::

        c^-gamma >= beta * R * E[c'^-gamma],   with equality unless the borrowing limit binds.

    Hours follow from consumption through their own first-order condition. The function is pure, so it works
    under `jax.jit`, `jax.grad` and `jax.vmap`.

    Args:
        parameters: the model's `Parameters`.
        grids: the number of points for each state variable.
        precision: the floating-point type of the solution. `"float32"` is for GPUs that are slow in float64.

    Returns:
        A `Solution` to pass to `simulate`. Its `log_consumption` has the shape
        `(38 years, assets, shocks, kinds)`, and its `economy` says what each shock and kind is.
    """
    return solve_backwards(parameters, grids, precision, forward_mode_only=False)


_solve_program = program(solve)


def compiled_solve(p: Parameters, *, grids: Grids, precision: Precision = "float64") -> Solution:
    """`solve`, compiled. It always passes `precision`, so that omitting it compiles no second program."""
    return _solve_program(p, grids=grids, precision=precision)


def solve_backwards(
    parameters: Parameters, grids: Grids, precision: Precision, *, forward_mode_only: bool
) -> Solution:
    """Do the work of `solve`.

    With `forward_mode_only`, `jax.jacfwd` is faster on a CPU, but `jax.grad` cannot be used.
    """
    require_known("precision", precision, ["float64", "float32"])
    economy = jax.tree.map(lambda x: jnp.asarray(x, precision), build_economy(parameters, grids))
    p = economy.parameters
    consumption_on_retiring = retirement_consumption(p, economy.pension, p.gross_return * economy.wealth(-1))
    marginal_utility = consumption_on_retiring.astype(precision) ** -p.gamma
    step = tangents_in_turn(egm_step) if forward_mode_only else egm_step
    _, policies = jax.lax.scan(partial(step, p, grids), marginal_utility, economy.years(), reverse=True)
    thresholds, log_consumption = policies
    return Solution(economy, thresholds, log_consumption)


def egm_step(
    p: Parameters, grids: Grids, next_marginal_utility: Float[Array, "assets 1 kinds"], year: WorkingYear
) -> tuple[Float[Array, "assets 1 kinds"], tuple[Array, Array]]:
    """Solve one working year by the endogenous grid method, given the solution of the next.

    Args:
        next_marginal_utility: c^-gamma next year, on next year's grid of wealth, averaged over that year's
            transitory wage and unemployment.

    Returns:
        The same marginal utility for this year. Then this year's `thresholds` and `log_consumption`, as in a
        `Solution`, each of shape (assets, shocks, kinds).
    """
    wealth_grid = grids.wealth(year.floor)
    saving_grid = grids.wealth(year.next_floor)

    # For each level of saving, the Euler equation gives consumption, and the budget then gives wealth.
    discounted_return = p.beta * p.gross_return
    expected_marginal_utility = sum_over_persistent_wage(next_marginal_utility, year.transition_matrix)
    endogenous_log_c = -jnp.log(discounted_return * expected_marginal_utility) / p.gamma
    # `net_spending` is spending less earnings after tax, at the hours that go with that consumption.
    thresholds = (saving_grid + net_spending(p, year.job, endogenous_log_c)) / p.gross_return

    # Only saving is interpolated onto the grid of wealth. Consumption is then solved for, so that the budget
    # and the first-order condition for hours hold exactly. `unearned_consumption` is what wealth less saving
    # buys, and `job.log_consumption` solves c = that + pay, where pay depends on c through hours.
    saving = year.next_floor + invert_on_grid(grids.above_limit, thresholds - year.floor)
    log_c = year.job.log_consumption(unearned_consumption(p, wealth_grid, saving))

    marginal_utility = jnp.sum(year.shock_probabilities * jnp.exp(-p.gamma * log_c), axis=1, keepdims=True)
    return marginal_utility, (thresholds, log_c)


def sum_over_persistent_wage(
    values: Float[Array, "... kinds"], matrix: Float[Array, "z z"]
) -> Float[Array, "... kinds"]:
    """Compute `result[..., z] = sum over z' of matrix[z, z'] * values[..., z']`, for each phi and alpha.

    With a transition matrix this is the expectation of next year's `values`. With its transpose, it moves a
    distribution on by one year.
    """
    by_persistent_wage = values.reshape(-1, len(matrix))
    return jnp.matmul(by_persistent_wage, matrix.T, precision="highest").reshape(values.shape)


def retirement_consumption(p: Parameters, pension: Array, cash: Array, year: Array | int = 0) -> Array:
    """Compute a retiree's consumption in closed form.

    Fair annuities remove the risk of a long life, and there is no other risk. So consumption grows by
    (beta R)^(1 / gamma) a year until the borrowing limit binds, and its level exhausts the budget at annuity
    prices.

    Args:
        pension: the annual pension.
        cash: wealth with its return, before this year's pension. It broadcasts against `pension`.
        year: the year of retirement, counted from zero.
    """
    prices = annuity_prices(p.survival, p.gross_return)
    years_ahead = jnp.arange(len(prices)) - year
    spending = riskless_consumption(
        cash,
        pension,
        prices=jnp.where(years_ahead >= 0, prices / prices[year], 0),
        growth=(p.beta * p.gross_return) ** (years_ahead / p.gamma),
        debt_limits=jnp.full_like(prices, -p.borrowing_limit).at[-1].set(0),  # no debt at the end of life
        may_bind=years_ahead >= 0,
    )
    return spending / (1 + p.tau_c)
