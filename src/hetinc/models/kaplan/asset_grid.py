"""The interpolation step of the endogenous grid method (EGM), written for speed.

The solver finds the wealth at which each point of the asset grid is the best saving. It needs the inverse:
the best saving when wealth is at each point of that grid.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hetinc.numerics import Grid
from hetinc.numerics.fusion import stored_first
from hetinc.numerics.grids import sum_by_index, take
from hetinc.runtime.devices import on_accelerator


def invert_on_grid(grid: Grid, values: Float[Array, "assets *states"]) -> Float[Array, "assets *states"]:
    """Invert an increasing function for each state, by linear interpolation.

    Args:
        grid: the points x_i, of which the first is zero.
        values: f(x_i) along the first axis, for a different increasing function f in each state.

    Returns:
        The inverse of each f, at those same points x_i. It is extrapolated linearly above the last of the
        `values`. Below the first it is zero, which is where the borrowing limit binds.
    """
    points = grid.points.astype(values.dtype).reshape(-1, *[1] * (values.ndim - 1))
    # The inverse is a line on each segment between two successive values.
    slope = jnp.diff(points, axis=0) / jnp.diff(values, axis=0)
    intercept = points[:-1] - slope * values[:-1]

    def evaluate_lines(slope: Array, intercept: Array, index: Array) -> Array:
        return take(intercept.ravel(), index) + take(slope.ravel(), index) * points

    segment = _segment_of_each_point(grid, points, values[1:-1])
    # This is `evaluate_lines(slope, intercept, index)`, with the tables kept in memory and not recomputed.
    inverse = stored_first(evaluate_lines, slope, intercept, _flat_index(segment))
    return jnp.maximum(inverse, 0)


def _segment_of_each_point(
    grid: Grid, points: Float[Array, "assets ..."], knots: Float[Array, "assets-2 *states"]
) -> Int[Array, "assets *states"]:
    """Count the `knots` below each of the grid's `points`. That count is the index of the point's segment.

    An accelerator compares every knot with every point. On a CPU it is faster to turn the question round:
    the grid's formula says which point is the first above each knot, and a running count does the rest.
    """
    if on_accelerator():
        return jnp.sum(knots[:, None] < points, axis=0, dtype=jnp.int32)
    # `left` is the lower end of the knot's cell, or of the first or the last cell for a knot off the grid.
    first_point_above = grid.locate(knots).left + (knots > 0) + (knots > grid.upper)
    states = knots[0].size
    # The extra row collects the knots that lie above the whole grid.
    knots_just_below = sum_by_index(
        _flat_index(first_point_above), jnp.float32(1), ((grid.size + 1) * states,)
    )
    knots_below = jnp.cumsum(knots_just_below.reshape(-1, states)[:-1], axis=0).astype(jnp.int32)
    return knots_below.reshape(-1, *knots.shape[1:])


def _flat_index(row: Int[Array, "rows *states"]) -> Int[Array, "rows *states"]:
    """The position of the entry (`row`, state) in a flattened table of rows by states."""
    states = row[0].size
    return row * states + np.arange(states, dtype=np.int32).reshape(row.shape[1:])
