"""The household's problem (20), by endogenous grid points or by value-function iteration."""

from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from hetinc.errors import require_known
from hetinc.lifecycle import CRRA, backward_induction, egm_step, vfi_step
from hetinc.models.guvenen_smith.economy import Economy, build_economy
from hetinc.models.guvenen_smith.parameters import RETIRED_YEARS, WORKING_YEARS, Grids, Parameters, as_arrays
from hetinc.models.guvenen_smith.retirement import desired_consumption, retired_consumption
from hetinc.models.guvenen_smith.transitions import Moves, Table, expect, last_year, transitions
from hetinc.numerics import interpolate_cubic
from hetinc.numerics.interpolation import interpolate_on_grid, interpolate_rows
from hetinc.runtime.programs import brief_program, program

LEAST_CONSUMPTION = 1e-3  # in units of scale: a guard on extrapolation, far below any choice
Ahead = tuple[Economy, Table, Moves]


class Solution(NamedTuple):
    """`policy` is desired consumption over scale. It ignores this year's limit, whose kink comes after."""

    economy: Economy
    grids: Grids
    policy: Table


def solve(
    parameters: Parameters, *, grids: Grids | None = None, method: Literal["egm", "vfi"] = "egm"
) -> Solution:
    """The policy at ages 25 to 65. `"vfi"` is many times slower, and is there as a check."""
    require_known("solution method", method, ["egm", "vfi"])
    grids = grids or Grids()
    economy, last, moves = before_choice(as_arrays(parameters), grids)
    if method == "vfi":
        return Solution(economy, grids, _by_value_iteration(economy, grids, moves))
    return Solution(economy, grids, _by_endogenous_grid(economy.parameters, grids, last, moves))


@brief_program
def before_choice(parameters: Parameters, grids: Grids) -> Ahead:
    """The economy, the last working year's policy, and every age's moves."""
    economy = build_economy(parameters)
    year, scale, pension = last_year(economy, grids)
    last = desired_consumption(economy, _cash_points(grids) * scale - year.limit, pension) / scale
    return economy, last, transitions(economy, grids)


def euler_step(grids: Grids, p: Parameters, following: Table, moves: Moves) -> Table:
    """One age's policy from the next one's, by u'(c) = delta (1 + r) E u'(c') at each level of savings."""
    preferences, savings = CRRA(p.risk_aversion), _cash_points(grids)
    cash = moves.cash(savings)
    desired = interpolate_on_grid(cash, grids.axes[3], moves.at_next_beliefs(following)[None])
    consumption = moves.growth * jnp.maximum(jnp.minimum(desired, cash), LEAST_CONSUMPTION)
    expected = expect(grids, preferences.marginal(consumption))
    return interpolate_rows(savings, *egm_step(preferences, savings, p.delta / p.bond_price * expected))


def _cash_points(grids: Grids) -> Table:
    return grids.axes[3].points.reshape(1, 1, 1, -1)


@program
def _by_endogenous_grid(p: Parameters, grids: Grids, last: Table, moves: Moves) -> Table:
    return backward_induction(jax.checkpoint(partial(euler_step, grids, p)), last, moves)


@program
def _by_value_iteration(economy: Economy, grids: Grids, all_moves: Moves) -> Table:
    """Values are held as the level consumption, over scale, that is worth as much: nearly linear in cash."""
    p, grid = economy.parameters, grids.axes[3]
    preferences, shape = CRRA(p.risk_aversion), tuple(axis.size for axis in grids.axes)
    knots = grid.points.at[0].set(grid.points[1] / 10)  # utility has no value at zero
    cash = jnp.broadcast_to(knots, shape)
    powers = p.delta ** jnp.arange(float(WORKING_YEARS + RETIRED_YEARS))
    horizons = jnp.cumsum(powers)[::-1][:WORKING_YEARS]
    curve = jnp.vectorize(lambda x, *rows: interpolate_cubic(x, knots, *rows), signature="(n),(n),(n)->(n)")

    def tables(desired: Table, value: Table, horizon: Array) -> tuple[Table, Table, Table]:
        level = preferences.inverse_utility(value / horizon)
        return desired, level, preferences.marginal(jnp.minimum(desired, cash) / level) / horizon

    @jax.checkpoint
    def step(following: tuple[Table, Table, Table], year: tuple[Moves, Array]) -> tuple[Table, Table, Table]:
        moves, horizon = year
        levels, derivatives = (moves.at_next_beliefs(table)[None] for table in following[1:])

        def continuation(savings: Table) -> Table:
            level = jnp.maximum(curve(moves.cash(savings), levels, derivatives), LEAST_CONSUMPTION)
            return (horizon - 1) * expect(grids, preferences.utility(level * moves.growth))

        best = vfi_step(preferences, cash, continuation, steps=30)
        at_limit = jax.jvp(continuation, (jnp.zeros(shape),), (jnp.ones(shape),))[1]
        desired = jnp.where(best.consumption < cash, best.consumption, preferences.inverse_marginal(at_limit))
        return tables(desired, best.value, horizon)

    year, scale, pension = last_year(economy, grids)
    desired = desired_consumption(economy, cash * scale - year.limit, pension) / scale
    spent = jnp.minimum(desired, cash)
    retired = retired_consumption(economy, (cash - spent) * scale - year.limit, pension) / scale[None]
    value = preferences.utility(spent) + jnp.tensordot(
        powers[1 : RETIRED_YEARS + 1], preferences.utility(retired), 1
    )
    return backward_induction(step, tables(desired, value, horizons[-1]), (all_moves, horizons[:-1]))[0]
