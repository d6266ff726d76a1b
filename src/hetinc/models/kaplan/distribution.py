"""Follow the distribution of households over the grids from year to year, with no random draws.

This is how a fit gets the model's moments by default. `simulation` is the alternative, with sampling noise.

A household's *kind* is its disutility of work, its fixed effect in wages and its persistent wage. Its *shock*
is the year's transitory wage and time endowment (the share of the year that is free of unemployment). The
*floor* is the least wealth allowed to a kind, and its asset grid starts there. A *mass* is a share of all
households.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar, ScalarLike
from scipy.special import ndtri

from hetinc.lifecycle.lotteries import assign_to_grid
from hetinc.models.kaplan.budget import net_spending
from hetinc.models.kaplan.economy import Economy, WorkingYear
from hetinc.models.kaplan.parameters import Parameters, shape_of_kinds
from hetinc.models.kaplan.solver import Solution, sum_over_persistent_wage
from hetinc.numerics import Grid, bisect, interpolate_cubic
from hetinc.numerics.fusion import tangents_in_turn

# From log consumption and log hours to the quantities whose means are wanted.
Outcomes = Callable[[Array, Array], tuple[Array, ...]]
# The share of all households at each point of the asset grid and of each kind, as each working year starts
# and as retirement does. The axis of length 1 broadcasts against shocks.
Masses = Float[Array, "years+1 assets 1 kinds"]

# Initial wealth is represented by this many equally likely quantiles, for each fixed effect.
_INITIAL_QUANTILES = 400


def push_forward(
    solution: Solution, outcomes: Outcomes, *, forward_mode_only: bool = False
) -> tuple[Masses, Float[Array, "years outcomes shocks kinds"]]:
    """Iterate the distribution of households through working life, and add up some outcomes on the way.

    Each year, households draw their shocks and save as the `solution` says. Their savings are put back on
    the asset grid, and then their persistent wage moves.

    Args:
        outcomes: takes log consumption and log hours, and gives a tuple of arrays of the same shape.
        forward_mode_only: makes `jax.jacfwd` faster on a CPU, and `jax.grad` impossible.

    Returns:
        The distribution in each year. Then each outcome times the share of households in each state, summed
        over wealth. Summing that over shocks and kinds gives the outcome's mean in each year.
    """
    economy = solution.economy
    grids = economy.grids

    def forward_step(
        p: Parameters, mass: Array, year_and_policy: tuple[WorkingYear, Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        year, log_c = year_and_policy
        log_h = year.job.log_hours(log_c)
        sums_over_wealth = jnp.stack([(mass * outcome).sum(0) for outcome in outcomes(log_c, log_h)])
        # `net_spending` is spending less earnings after tax.
        saving = p.gross_return * grids.wealth(year.floor) - net_spending(p, year.job, log_c)
        mass_after_saving = _onto_asset_grid(
            grids.above_limit, mass * year.shock_probabilities, saving - year.next_floor
        )
        next_mass = sum_over_persistent_wage(mass_after_saving, year.transition_matrix.T)
        return next_mass, (next_mass, sums_over_wealth * year.shock_probabilities)

    step = tangents_in_turn(forward_step) if forward_mode_only else forward_step
    first_mass = _initial_distribution(economy)
    _, by_year = jax.lax.scan(
        partial(step, economy.parameters), first_mass, (economy.years(), solution.log_consumption)
    )
    later_masses, sums = by_year
    return jnp.concatenate([first_mass[None], later_masses]), sums


def retirement_wealth_quantile(economy: Economy, masses: Masses, probability: ScalarLike) -> Scalar:
    """Find the wealth below which a share `probability` of households enter retirement.

    Masses on a grid have a distribution function with steps, whose quantiles have no useful derivative. So
    the function is evaluated midway between grid points, interpolated by cubics, and inverted by bisection.
    That is done for each fixed effect apart, since each has its own borrowing limit and so its own grid.
    """
    grids = economy.grids
    kinds = shape_of_kinds(grids)
    mass = masses[-1].reshape(-1, *kinds).sum((1, 3)).T  # by fixed effect and asset point
    floors = economy.floors[-1].reshape(kinds)[0, :, 0]

    # With wealth counted in grid steps, a mass is a density f. The midpoint rule with its first correction
    # integrates it: F(i + 1/2) = f(0) + ... + f(i) + (f(i + 1) - f(i)) / 24.
    padded = jnp.pad(mass, ((0, 0), (2, 2)))
    cumulative = padded.cumsum(1)[:, :-1] + jnp.diff(padded) / 24
    density = (padded[:, 1:] + padded[:, :-1]) / 2
    midpoints = Grid(-1.5, grids.assets + 0.5, grids.assets + 3)

    def excess_share_below(wealth: Array) -> Array:
        steps = grids.steps_above_limit(wealth - floors)
        shares_below = jax.vmap(interpolate_cubic, (0, None, 0, 0))(steps, midpoints, cumulative, density)
        return shares_below.sum() - probability

    return bisect(excess_share_below, floors.min().astype(float), grids.asset_range).value


def _onto_asset_grid(
    grid: Grid, mass: Float[Array, "... kinds"], above_limit: Float[Array, "... kinds"]
) -> Float[Array, "assets 1 kinds"]:
    """Share each `mass` among the grid points near its wealth, which is `above_limit` over its kind's floor.

    The mean and the variance of wealth are kept, except that wealth beyond the grid is put at its end.
    """
    kinds = mass.shape[-1]
    within_grid = jnp.clip(above_limit, 0, grid.upper)
    return assign_to_grid(grid, mass, within_grid, jnp.arange(kinds, dtype="int32"), kinds)[:, None]


def _initial_distribution(economy: Economy) -> Float[Array, "assets 1 kinds"]:
    """The distribution at experience 3. Initial wealth depends on a kind only through its fixed effect."""
    grids = economy.grids
    kinds = shape_of_kinds(grids)
    fixed_effect = economy.fixed_effect.reshape(kinds)[0, :, 0]
    floor = economy.floors[0].reshape(kinds)[0, :, 0]

    normal_quantiles = ndtri((np.arange(_INITIAL_QUANTILES) + 0.5) / _INITIAL_QUANTILES)
    wealth = economy.parameters.initial_wealth(fixed_effect, normal_quantiles[:, None])
    equal_masses = jnp.full(wealth.shape, 1 / _INITIAL_QUANTILES)
    given_fixed_effect = _onto_asset_grid(grids.above_limit, equal_masses, wealth - floor)
    joint = given_fixed_effect[..., None] * economy.shares.reshape(kinds)
    return joint.reshape(grids.assets, 1, -1)
