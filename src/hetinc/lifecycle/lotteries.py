"""Moving a distribution of households onto a grid of assets, when their savings fall between its points.

The usual method is a lottery between the two neighbouring points, which keeps mean wealth but raises its
variance a little every year. The lottery here uses four points, and keeps both. The engine and Kaplan's model
use it to carry their distributions from one age to the next.
"""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hetinc.numerics import Grid
from hetinc.numerics.fusion import stored_first
from hetinc.numerics.grids import sum_by_index
from hetinc.runtime.devices import on_accelerator

_MOMENTS = 3  # the totals that are kept: of mass, of mass * wealth, and of mass * wealth^2
_NEIGHBOURS = 4  # the grid points that receive a cell's mass
_SMALL_GRID = 64  # Up to this many points, a single matrix product compiles and runs faster.


def assign_to_grid(
    grid: Grid, mass: Float[Array, "..."], wealth: Float[Array, "..."], kind: Int[Array, "..."], kinds: int
) -> Float[Array, "points kinds"]:
    """Assign masses of households to the points of a grid, keeping the mean and the variance of their wealth.

    A mass with wealth x is divided among the two grid points on each side of it, in shares w_j such that::

        sum_j w_j = 1,    sum_j w_j points[j] = x,    sum_j w_j points[j]^2 = x^2

    In the first and the last cell there are only three such points. Some shares must be negative, so the
    result is a set of weights for taking expectations, and a few may be slightly below zero.

    Args:
        grid: the grid of wealth, with at least three points.
        mass: the mass of each group of households.
        wealth: the wealth of each group, which must lie within the grid.
        kind: the index of each group's discrete state, from 0 to `kinds - 1`. The three arrays broadcast
            against each other.
        kinds: the number of discrete states.

    Returns:
        The mass at each grid point in each discrete state, of shape `(grid.size, kinds)`.
    """
    bins = (grid.size - 1) * kinds  # one for each cell of the grid in each discrete state

    def moments_by_bin(mass: Array, wealth: Array, bin_index: Array) -> Array:
        terms = [mass * wealth**power for power in range(_MOMENTS)]
        bin_index = jnp.broadcast_to(bin_index, terms[0].shape)
        if on_accelerator():
            return sum_by_index(bin_index, jnp.stack(terms, axis=-1), (bins, _MOMENTS)).T
        return jnp.stack([sum_by_index(bin_index, term, (bins,)) for term in terms])

    # The shares are linear in (1, x, x^2), so it is enough to know each cell's totals of those three.
    bin_index = grid.locate(wealth).left * kinds + kind
    # `stored_first(f, *arrays)` is `f(*arrays)`, arranged to run faster.
    moments = stored_first(moments_by_bin, mass, wealth, bin_index).reshape(_MOMENTS, -1, kinds)

    if grid.size <= _SMALL_GRID:
        # The map from moments to masses is linear, so applying it to the identity gives its matrix.
        identity = np.eye(_MOMENTS * (grid.size - 1)).reshape(_MOMENTS, grid.size - 1, -1)
        return _masses_at_points(grid, identity, np) @ moments.reshape(-1, kinds)
    return _masses_at_points(grid, moments, jnp)


def _masses_at_points(
    grid: Grid, moments: Float[Array | np.ndarray, "moments cells kinds"], array_module: ModuleType
) -> Array:
    """Turn each cell's three totals into masses at grid points, using either `numpy` or `jax.numpy`.

    Cell i, which lies between points i and i + 1, gives to the points from i - 1 to i + 2.
    """
    # There is a spare row at each end, for the neighbours that the first and the last cell lack.
    padded = array_module.zeros((grid.size + 2, moments.shape[-1]), moments.dtype)
    for neighbour, coefficients in enumerate(_lottery_coefficients(grid)):
        received = sum(coefficients[power, :, None] * total for power, total in enumerate(moments))
        padded += array_module.pad(received, ((neighbour, _NEIGHBOURS - 1 - neighbour), (0, 0)))
    return padded[1:-1]


def _lottery_coefficients(grid: Grid) -> Float[np.ndarray, "neighbours moments cells"]:
    """Compute the coefficients on a cell's three totals that give the mass at each of its four neighbours.

    Masses at any three points can match the three totals, by inverting the Vandermonde matrix of those
    points. Cell i averages the solutions for the points (i - 1, i, i + 1) and (i, i + 1, i + 2).
    """
    with jax.ensure_compile_time_eval():
        points = np.asarray(grid.points)
    triples = np.lib.stride_tricks.sliding_window_view(points, _MOMENTS)
    vandermonde = triples[:, None, :] ** np.arange(_MOMENTS)[:, None]
    by_triple = np.linalg.inv(vandermonde).transpose(1, 2, 0)  # by point of the triple, moment and triple
    coefficients = np.zeros((_NEIGHBOURS, _MOMENTS, grid.size - 1))
    coefficients[:-1, :, 1:] += by_triple  # the triple on the left, which the first cell lacks
    coefficients[1:, :, :-1] += by_triple  # the triple on the right, which the last cell lacks
    coefficients[:, :, 1:-1] /= 2
    return coefficients
