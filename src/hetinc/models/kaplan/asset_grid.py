"""Policies on the asset grid, from their endogenous points."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hetinc.numerics import Grid
from hetinc.numerics.fusion import running_count, stored_first
from hetinc.numerics.grids import add_up, take
from hetinc.runtime.devices import on_accelerator


def invert_on_grid(grid: Grid, values: Float[Array, "assets *states"]) -> Float[Array, "assets *states"]:
    """Given rising functions' `values` at the grid's points, their inverses at those points.

    Each is linear between the values and beyond the last, and zero below the first.
    """
    points = grid.points.astype(values.dtype).reshape(-1, *[1] * (values.ndim - 1))
    slope = jnp.diff(points, axis=0) / jnp.diff(values, axis=0)
    intercept = points[:-1] - slope * values[:-1]

    def on_segments(slope: Array, intercept: Array, index: Array) -> Array:
        return take(intercept.ravel(), index) + take(slope.ravel(), index) * points

    index = _flat(_segments(grid, points, values[1:-1]))
    return jnp.maximum(stored_first(on_segments, slope, intercept, index), 0)


def _segments(grid: Grid, points: Array, inner: Array) -> Int[Array, "assets *states"]:
    """How many of the `inner` values lie below each point.

    On a CPU there is no search: the grid can tell where each value falls, and a running count does the rest.
    """
    if on_accelerator():
        return jnp.sum(inner[:, None] < points, axis=0, dtype=jnp.int32)
    points_below, states = grid.locate(inner).left + (inner > 0) + (inner > grid.upper), inner[0].size
    arrivals = add_up(_flat(points_below), jnp.float32(1), ((grid.size + 1) * states,))
    return running_count(arrivals.reshape(-1, states)[:-1]).reshape(-1, *inner.shape[1:])


def _flat(row: Int[Array, "rows *states"]) -> Int[Array, "rows *states"]:
    """The position of each state's `row`, in a flattened table of rows by states."""
    return row * row[0].size + np.arange(row[0].size, dtype=np.int32).reshape(row.shape[1:])
