"""The distribution of households, pushed forward from year to year with no sampling noise.

Households who land between grid points are shared among the nearest four, so that the mean and the
variance of their wealth are both kept. Sharing between two would spread wealth out a little more every
year. The price is that some masses are slightly negative: they are weights for taking expectations.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, ScalarLike
from scipy.special import ndtri

from hetinc.models.kaplan.economy import Economy
from hetinc.models.kaplan.solver import Solution, over_wages
from hetinc.numerics import Grid, bisect, interpolate_cubic

Masses = Float[Array, "years+1 assets 1 kinds"]
_INITIAL_POINTS = 400


def push_forward(solution: Solution) -> Masses:
    """The share of households at each point as each year starts, and as retirement does."""
    economy, grid = solution.economy, solution.economy.grids.above_limit

    def one_year(mass: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        year, log_c = inputs
        saving = economy.saving(economy.wealth(year), economy.job(year), log_c)
        mass = _deposit(grid, mass * economy.odds[year], saving - economy.floors[year + 1])
        return (over_wages(mass, economy.moves[year].T),) * 2

    first = _first_year(economy)
    _, later = jax.lax.scan(one_year, first, (jnp.arange(len(economy.odds)), solution.log_consumption))
    return jnp.concatenate([first[None], later])


def expectations(
    solution: Solution, masses: Masses, outcomes: Callable[[Array, Array], tuple[Array, ...]]
) -> Float[Array, "years outcomes shocks kinds"]:
    """Each of `outcomes(log consumption, log hours)`, summed over wealth. Summing the rest gives its mean."""
    economy = solution.economy

    def one_year(inputs: PyTree) -> Array:
        year, mass, log_c = inputs
        terms: Any = tuple(mass * x for x in outcomes(log_c, economy.job(year).log_hours(log_c)))
        # One reduction for all the terms reads the policy once.
        sums = jax.lax.reduce(terms, (0.0,) * len(terms), lambda a, b: tuple(map(jnp.add, a, b)), (0,))
        return jnp.stack(sums) * economy.odds[year]

    return jax.lax.map(one_year, (jnp.arange(len(economy.odds)), masses[:-1], solution.log_consumption))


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


def _first_year(economy: Economy) -> Array:
    grids = economy.grids
    by_type = (grids.phi, grids.fixed, grids.persistent)
    fixed_effect, floor = (x.reshape(by_type)[0, :, 0] for x in (economy.fixed_effect, economy.floors[0]))
    luck = ndtri((np.arange(_INITIAL_POINTS) + 0.5) / _INITIAL_POINTS)
    wealth = economy.parameters.initial_wealth(fixed_effect, luck[:, None])
    mass = _deposit(grids.above_limit, jnp.full(wealth.shape, 1 / _INITIAL_POINTS), wealth - floor)
    return (mass[..., None] * economy.shares.reshape(by_type)).reshape(grids.assets, 1, -1)


def _deposit(grid: Grid, mass: Float[Array, "... kinds"], wealth: Array) -> Float[Array, "assets 1 kinds"]:
    """Move each `mass` from its `wealth` above the limit onto the grid."""
    kinds, wealth = mass.shape[-1], jnp.clip(wealth, 0, grid.upper)
    index = grid.locate(wealth).left * kinds + np.arange(kinds, dtype=np.int32)

    def next_power(term: Array, _: None) -> tuple[Array, Array]:
        totals = jnp.zeros((grid.size - 1) * kinds)
        return term * wealth, totals.at[index].add(
            term, mode="promise_in_bounds", wrap_negative_indices=False
        )

    sums = jax.lax.scan(next_power, mass, length=3)[1]
    return (jnp.asarray(_sharing(grid)) @ sums.reshape(-1, kinds))[:, None]


def _sharing(grid: Grid) -> np.ndarray:
    """From each cell's sums of 1, wealth and wealth squared, to the masses at the points around it."""
    with jax.ensure_compile_time_eval():
        points = np.asarray(grid.points)
    matrix = np.zeros((grid.size, 3, grid.size - 1))
    for cell in range(grid.size - 1):
        triples = [slice(first, first + 3) for first in (cell - 1, cell) if 0 <= first <= grid.size - 3]
        for triple in triples:
            matrix[triple, :, cell] += np.linalg.inv(np.vander(points[triple], increasing=True).T) / len(
                triples
            )
    return matrix.reshape(grid.size, -1)
