"""Onto the asset grid: policies from the endogenous points, and households from wherever they land."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hetinc.numerics import Grid
from hetinc.numerics.fusion import running_count, stored_first
from hetinc.numerics.grids import take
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


def deposit(grid: Grid, mass: Float[Array, "... kinds"], wealth: Array) -> Float[Array, "assets 1 kinds"]:
    """Move each `mass` from its `wealth` above the limit onto the grid.

    It is shared among the nearest four points, so that the mean and the variance of wealth are both kept.
    Sharing between two would spread wealth out a little more every year. The price is that some masses are
    slightly negative: they are weights for taking expectations.
    """
    kinds, wealth = mass.shape[-1], jnp.clip(wealth, 0, grid.upper)

    def by_cell(mass: Array, wealth: Array, index: Array) -> Array:
        terms, cells = [mass * wealth**power for power in range(3)], (grid.size - 1) * kinds
        if on_accelerator():
            return _totals(index, jnp.stack(terms, axis=-1), (cells, len(terms))).T
        return jnp.stack([_totals(index, term, (cells,)) for term in terms])

    index = grid.locate(wealth).left * kinds + np.arange(kinds, dtype=np.int32)
    return (_sharing(grid) @ stored_first(by_cell, mass, wealth, index).reshape(-1, kinds))[:, None]


def _segments(grid: Grid, points: Array, inner: Array) -> Int[Array, "assets *states"]:
    """How many of the `inner` values lie below each point.

    On a CPU there is no search: the grid can tell where each value falls, and a running count does the rest.
    """
    if on_accelerator():
        return jnp.sum(inner[:, None] < points, axis=0, dtype=jnp.int32)
    points_below, states = grid.locate(inner).left + (inner > 0) + (inner > grid.upper), inner[0].size
    arrivals = _totals(_flat(points_below), jnp.float32(1), ((grid.size + 1) * states,))
    return running_count(arrivals.reshape(-1, states)[:-1]).reshape(-1, *inner.shape[1:])


def _flat(row: Int[Array, "rows *states"]) -> Int[Array, "rows *states"]:
    """The position of each state's `row`, in a flattened table of rows by states."""
    return row * row[0].size + np.arange(row[0].size, dtype=np.int32).reshape(row.shape[1:])


def _totals(index: Array, values: Array, shape: tuple[int, ...]) -> Array:
    empty = jnp.zeros(shape, values.dtype)
    return empty.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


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
