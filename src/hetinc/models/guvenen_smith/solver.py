"""The household's problem (20), by endogenous grid points or by value-function iteration.

The state is alpha, the beliefs about the slope and about z, each in standard deviations, and the cash
that could be spent (borrowing included) over `scale`, the income expected at z = 0. In these units the
policy changes little from state to state, so small grids do.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hetinc.errors import require_known
from hetinc.lifecycle import CRRA, backward_induction, egm_step, vfi_step
from hetinc.models.guvenen_smith.economy import Economy, Year, build_economy
from hetinc.models.guvenen_smith.parameters import RETIRED_YEARS, WORKING_YEARS, Grids, Parameters
from hetinc.models.guvenen_smith.retirement import desired_consumption, retired_consumption
from hetinc.numerics import Cell, gauss_hermite, interpolate, interpolate_cubic, multilinear

Table = Float[Array, "*ages alpha slope persistent cash"]
LEAST_CONSUMPTION = 1e-3  # in units of scale: a guard on extrapolation, far below any choice
_LEAST_WEIGHT = -0.5  # a convex policy, extrapolated any further below a grid of beliefs, can turn negative


class Solution(NamedTuple):
    """`policy` is desired consumption over scale. It ignores this year's limit, whose kink comes after."""

    economy: Economy
    grids: Grids
    policy: Table


class Moves(NamedTuple):
    """Where each state goes, for each surprise (next to last axis) and seen transitory shock (last axis)."""

    slope: Cell
    persistent: Cell
    growth: Array  # next year's scale over this year's
    cash: Array  # next year's cash over its scale, after saving the least allowed


def solve(
    parameters: Parameters, *, grids: Grids | None = None, method: Literal["egm", "vfi"] = "egm"
) -> Solution:
    """The policy at ages 25 to 65. `"vfi"` is many times slower, and is there as a check."""
    require_known("solution method", method, ["egm", "vfi"])
    economy, grids = build_economy(parameters), grids or Grids()
    return Solution(
        economy, grids, (_by_endogenous_grid if method == "egm" else _by_value_iteration)(economy, grids)
    )


def _states(economy: Economy, grids: Grids, year: Year) -> list[Array]:
    """Ability and the two beliefs at each grid point, with a last axis of length 1."""
    ability, slope, persistent = jnp.meshgrid(
        *(axis.points for axis in grids.axes[:3]), indexing="ij", sparse=True
    )
    return [x[..., None] for x in (ability, slope * year.slope_spread, persistent * year.persistent_spread)]


def _moves(economy: Economy, grids: Grids) -> tuple[Moves, Float[Array, "nodes transitory"]]:
    """Every age's moves, and their probabilities. One surprise shifts income and both beliefs, by (4)-(6)."""
    p, surprises = economy.parameters, gauss_hermite(grids.nodes)
    seen = p.transitory == "seen"
    shocks = gauss_hermite(grids.transitory_nodes if seen else 1)

    def one_age(now: Year, then: Year) -> Moves:
        ability, slope, persistent = _states(economy, grids, now)
        scale = economy.income(economy.trend(now, ability, slope))
        surprise = jnp.sqrt(then.learning.surprise_variance) * surprises.nodes.reshape(1, 1, 1, -1)
        log_income = economy.trend(then, ability, slope) + p.rho * persistent + surprise
        slope = slope + then.learning.slope_gain * surprise
        persistent = p.rho * persistent + then.learning.persistent_gain * surprise
        next_scale = economy.income(economy.trend(then, ability, slope))
        income = economy.income(log_income[..., None] + p.sigma_eps * shocks.nodes.reshape(1, 1, 1, 1, -1))
        return Moves(
            slope=_bounded(grids.axes[1].locate(slope[0] / then.slope_spread)),
            persistent=_bounded(grids.axes[2].locate(persistent[0] / then.persistent_spread)),
            growth=next_scale / scale,
            cash=(income + then.limit - now.limit / p.bond_price) / next_scale[..., None],
        )

    now, then = (
        jax.tree.map(lambda x, ages=ages: x[ages], economy.years) for ages in (slice(-1), slice(1, None))
    )
    return jax.vmap(one_age)(now, then), jnp.outer(surprises.weights, shocks.weights)


def _bounded(cell: Cell) -> Cell:
    return Cell(cell.left, jnp.maximum(cell.weight, _LEAST_WEIGHT))


def _at_next_beliefs(table: Table, moves: Moves) -> Float[Array, "alpha slope persistent nodes cash"]:
    return jax.vmap(lambda rows: multilinear(rows, [moves.slope, moves.persistent]))(table)


def _next_cash(
    p: Parameters, moves: Moves, savings: Table
) -> Float[Array, "alpha slope persistent nodes transitory cash"]:
    return (1 / (p.bond_price * moves.growth))[..., None, None] * savings[..., None, None, :] + moves.cash[
        ..., None
    ]


def _expect(weights: Array, outcomes: Array) -> Table:
    nodes, transitory = weights.shape
    terms = [weights[k, e] * outcomes[..., k, e, :] for k in range(nodes) for e in range(transitory)]
    return sum(terms[1:], terms[0])


def _for_each(function: Callable[..., Array], axes: int) -> Callable[..., Array]:
    for _ in range(axes):
        function = jax.vmap(function)
    return function


def _last_year(economy: Economy, grids: Grids) -> tuple[Year, Array, Array]:
    """The last working year, and the scale and pension at each grid point."""
    year = jax.tree.map(lambda x: x[-1], economy.years)
    ability, slope, persistent = _states(economy, grids, year)
    trend = economy.trend(year, ability, slope)
    return year, economy.income(trend), economy.pension(economy.income(trend + persistent))


def _by_endogenous_grid(economy: Economy, grids: Grids) -> Table:
    p, grid = economy.parameters, grids.axes[3]
    preferences, points = CRRA(p.risk_aversion), grid.points.reshape(1, 1, 1, -1)
    all_moves, weights = _moves(economy, grids)

    @jax.checkpoint
    def step(following: Table, moves: Moves) -> Table:
        cash = _next_cash(p, moves, points)
        desired = _for_each(lambda x, rule: interpolate(x, grid, rule), 4)(
            cash, _at_next_beliefs(following, moves)
        )
        consumption = (
            jnp.maximum(jnp.minimum(desired, cash), LEAST_CONSUMPTION) * moves.growth[..., None, None]
        )
        expected = _expect(weights, preferences.marginal(consumption))
        policy = egm_step(preferences, points, p.delta / p.bond_price * expected)
        return _for_each(lambda x, c: interpolate(grid.points, x, c), 3)(*policy)

    year, scale, pension = _last_year(economy, grids)
    last = desired_consumption(economy, points * scale - year.limit, pension) / scale
    return backward_induction(step, last, all_moves)


def _by_value_iteration(economy: Economy, grids: Grids) -> Table:
    """Values are held as the level consumption, over scale, that is worth as much: nearly linear in cash."""
    p, grid = economy.parameters, grids.axes[3]
    preferences, shape = CRRA(p.risk_aversion), tuple(axis.size for axis in grids.axes)
    knots = grid.points.at[0].set(grid.points[1] / 10)  # utility has no value at zero
    cash = jnp.broadcast_to(knots, shape)
    all_moves, weights = _moves(economy, grids)
    powers = p.delta ** jnp.arange(float(WORKING_YEARS + RETIRED_YEARS))
    horizons = jnp.cumsum(powers)[::-1][:WORKING_YEARS]

    def tables(desired: Table, value: Table, horizon: Array) -> tuple[Table, Table, Table]:
        level = preferences.inverse_utility(value / horizon)
        return desired, level, preferences.marginal(jnp.minimum(desired, cash) / level) / horizon

    @jax.checkpoint
    def step(following: tuple[Table, Table, Table], year: tuple[Moves, Array]) -> tuple[Table, Table, Table]:
        moves, horizon = year
        levels, slopes = (_at_next_beliefs(table, moves) for table in following[1:])

        def continuation(savings: Table) -> Table:
            curve = _for_each(lambda x, level, slope: interpolate_cubic(x, knots, level, slope), 4)
            level = jnp.maximum(curve(_next_cash(p, moves, savings), levels, slopes), LEAST_CONSUMPTION)
            return (horizon - 1) * _expect(
                weights, preferences.utility(level * moves.growth[..., None, None])
            )

        best = vfi_step(preferences, cash, continuation, steps=30)
        at_limit = jax.jvp(continuation, (jnp.zeros(shape),), (jnp.ones(shape),))[1]
        desired = jnp.where(best.consumption < cash, best.consumption, preferences.inverse_marginal(at_limit))
        return tables(desired, best.value, horizon)

    year, scale, pension = _last_year(economy, grids)
    desired = desired_consumption(economy, cash * scale - year.limit, pension) / scale
    spent = jnp.minimum(desired, cash)
    retired = retired_consumption(economy, (cash - spent) * scale - year.limit, pension) / scale[None]
    value = preferences.utility(spent) + jnp.tensordot(
        powers[1 : RETIRED_YEARS + 1], preferences.utility(retired), 1
    )
    return backward_induction(step, tables(desired, value, horizons[-1]), (all_moves, horizons[:-1]))[0]
