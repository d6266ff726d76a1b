"""The distribution of households, pushed forward from year to year with no sampling noise."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike
from scipy.special import ndtri

from hetinc.lifecycle.lotteries import deposit
from hetinc.models.kaplan.economy import Economy, Year, outlay
from hetinc.models.kaplan.parameters import Parameters
from hetinc.models.kaplan.solver import Solution, over_wages
from hetinc.numerics import Grid, bisect, interpolate_cubic
from hetinc.numerics.fusion import summed_together, tangents_in_turn

Outcomes = Callable[[Array, Array], tuple[Array, ...]]
Masses = Float[Array, "years+1 assets 1 kinds"]
_INITIAL_POINTS = 400


def push_forward(
    solution: Solution, outcomes: Outcomes, *, forward_only: bool = False
) -> tuple[Masses, Float[Array, "years outcomes shocks kinds"]]:
    """The share of households at each point as each year starts, and as retirement does.

    With it comes each of `outcomes(log consumption, log hours)`, summed over wealth. Summing the rest gives
    its mean. `forward_only` is as in `solve_backwards`.
    """
    economy, grids = solution.economy, solution.economy.grids

    def forward_step(p: Parameters, mass: Array, now: tuple[Year, Array]) -> tuple[Array, tuple]:
        year, log_c = now
        sums = summed_together(tuple(mass * x for x in outcomes(log_c, year.job.log_hours(log_c))))
        saving = p.gross_return * grids.wealth(year.floor) - outlay(p, year.job, log_c)
        carried = _onto_grid(grids.above_limit, mass * year.odds, saving - year.next_floor)
        mass = over_wages(carried, year.moves.T)
        return mass, (mass, sums * year.odds)

    step = partial(tangents_in_turn(forward_step) if forward_only else forward_step, economy.parameters)
    first = _first_year(economy)
    _, (later, sums) = jax.lax.scan(step, first, (economy.years(), solution.log_consumption))
    return jnp.concatenate([first[None], later]), sums


def retirement_quantile(economy: Economy, masses: Masses, probability: ScalarLike) -> Array:
    """A quantile of wealth at retirement, read from a smooth curve through the cumulative masses."""
    grids = economy.grids
    by_type = (grids.phi, grids.fixed, grids.persistent)
    mass = masses[-1].reshape(-1, *by_type).sum((1, 3)).T
    floors = economy.floors[-1].reshape(by_type)[0, :, 0]

    # Counted in grid steps, a mass is a density, and the midpoint rule with its correction integrates it.
    padded = jnp.pad(mass, ((0, 0), (2, 2)))
    below = padded.cumsum(1)[:, :-1] + jnp.diff(padded) / 24
    density = (padded[:, 1:] + padded[:, :-1]) / 2
    midpoints = Grid(-1.5, grids.assets + 0.5, grids.assets + 3)

    def excess(wealth: Array) -> Array:
        steps = grids.steps_above_limit(wealth - floors)
        shares = jax.vmap(interpolate_cubic, (0, None, 0, 0))(steps, midpoints, below, density)
        return shares.sum() - probability

    return bisect(excess, floors.min().astype(float), grids.asset_range).value


def _onto_grid(grid: Grid, mass: Float[Array, "... kinds"], above: Array) -> Float[Array, "assets 1 kinds"]:
    """Each kind's households, from their wealth `above` the limit."""
    kinds = mass.shape[-1]
    return deposit(grid, mass, jnp.clip(above, 0, grid.upper), jnp.arange(kinds, dtype="int32"), kinds)[
        :, None
    ]


def _first_year(economy: Economy) -> Array:
    grids = economy.grids
    by_type = (grids.phi, grids.fixed, grids.persistent)
    fixed_effect, floor = (x.reshape(by_type)[0, :, 0] for x in (economy.fixed_effect, economy.floors[0]))
    luck = ndtri((np.arange(_INITIAL_POINTS) + 0.5) / _INITIAL_POINTS)
    wealth = economy.parameters.initial_wealth(fixed_effect, luck[:, None])
    mass = _onto_grid(grids.above_limit, jnp.full(wealth.shape, 1 / _INITIAL_POINTS), wealth - floor)
    return (mass[..., None] * economy.shares.reshape(by_type)).reshape(grids.assets, 1, -1)
