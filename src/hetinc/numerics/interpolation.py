"""Interpolation that says what happens off the grid. (`jnp.interp` goes flat there, with no gradient.)"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float, Int

from hetinc.errors import InputError, require_known
from hetinc.numerics.fusion import stored_first
from hetinc.numerics.grids import Cell, Grid, locate, take

Points = Grid | Float[Array, " size"]


def interpolate(
    x: Float[ArrayLike, "*shape"],
    points: Points,
    values: Float[Array, " size"],
    *,
    extrapolate: Literal["linear", "flat", "nan"] = "linear",
) -> Float[Array, "*shape"]:
    """The broken line through `values` at increasing `points`."""
    require_known("extrapolation", extrapolate, ["linear", "flat", "nan"])
    cell = _locate(points, values, x)
    line = multilinear(values, [cell.clamped() if extrapolate == "flat" else cell])
    return jnp.where(cell.outside, jnp.nan, line) if extrapolate == "nan" else line


def interpolate_rows(
    x: Float[Array, "*#rows n"], points: Float[Array, "*rows size"], values: Float[Array, "*#rows size"]
) -> Float[Array, "*rows n"]:
    """`interpolate` along the last axis of many short rows, each with its own points."""
    left = jnp.sum(points[..., 1:-1, None] <= x[..., None, :], axis=-2, dtype=jnp.int32)
    start, end, low, high = (take_from_rows(rows, left + i) for rows in (points, values) for i in (0, 1))
    weight = (x - start) / (end - start)
    return (1 - weight) * low + weight * high


def interpolate_on_grid(
    x: Float[Array, "*rows n"], grid: Grid, values: Float[Array, "*#rows size"]
) -> Float[Array, "*rows n"]:
    """`interpolate` along the last axis of many rows that share one grid."""

    def in_cells(values: Array, left: Array) -> Array:
        weight = (x - take(grid.points, left)) * take(1 / jnp.diff(grid.points), left)
        return (1 - weight) * take_from_rows(values, left) + weight * take_from_rows(values, left + 1)

    return stored_first(in_cells, values, grid.locate(x).left)


def take_from_rows(
    table: Float[Array, "*#rows size"], index: Int[Array, "*rows n"]
) -> Float[Array, "*rows n"]:
    """`jnp.take_along_axis` on the last axis, as one flat look-up that needs no bounds checks."""
    starts = jnp.arange(0, table.size, table.shape[-1], dtype=jnp.int32)
    return take(table.ravel(), starts.reshape(*table.shape[:-1], 1) + index)


def interpolate_cubic(
    x: Float[ArrayLike, "*shape"],
    points: Points,
    values: Float[Array, " size"],
    slopes: Float[Array, " size"],
) -> Float[Array, "*shape"]:
    """The cubic Hermite curve with these `values` and `slopes`. It goes on along its tangent at each end."""
    left, weight = _locate(points, values, x)
    width = take(jnp.diff(points.points if isinstance(points, Grid) else points), left)
    start, rise = take(values, left), take(jnp.diff(values), left)
    first, second = take(slopes, left) * width, take(slopes, left + 1) * width
    curve = start + weight * (
        rise + (1 - weight) * ((1 - weight) * (first - rise) + weight * (rise - second))
    )
    beyond = jnp.where(weight < 0, start + weight * first, start + rise + (weight - 1) * second)
    return jnp.where(Cell(left, weight).outside, beyond, curve)


def multilinear(table: Float[Array, "..."], cells: Sequence[Cell]) -> Float[Array, "..."]:
    """Interpolate along the first `len(cells)` axes of `table`, and extrapolate linearly.

    The cells broadcast together, and the table's other axes come last in the result. Pass
    `cell.clamped()` to extrapolate flat along an axis.
    """
    strides = [math.prod(table.shape[axis + 1 : len(cells)]) for axis in range(len(cells))]
    corner = jnp.asarray(sum(cell.left * stride for cell, stride in zip(cells, strides, strict=True)))
    shape = corner.shape + (1,) * (table.ndim - len(cells))
    weights = [jnp.broadcast_to(cell.weight, corner.shape).reshape(shape) for cell in cells]
    return _blend(tuple(strides), table.reshape(-1, *table.shape[len(cells) :]), corner, weights)


def _corners(strides: Sequence[int], rows: Array, corner: Array, weights: Sequence[Array | None]) -> Array:
    """A weight of None gives the derivative along its axis. Each corner is used once, so all fuse."""
    if not strides:
        return take(rows, corner)
    low, high = (_corners(strides[1:], rows, corner + step, weights[1:]) for step in (0, strides[0]))
    return high - low if weights[0] is None else (1 - weights[0]) * low + weights[0] * high


_blend = jax.custom_jvp(_corners, nondiff_argnums=(0,))


@partial(_blend.defjvp, symbolic_zeros=True)
def _blend_jvp(strides: Sequence[int], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Reverse mode then stores one derivative an axis, where it would store every corner and its index."""
    (rows, corner, weights), (moved_rows, _, moved_weights) = primals, tangents
    value = _blend(strides, *primals)
    change = jnp.zeros_like(value)
    if not isinstance(moved_rows, SymbolicZero):
        change += jax.checkpoint(partial(_corners, strides), prevent_cse=False)(moved_rows, corner, weights)
    for axis, moved in enumerate(moved_weights):
        if not isinstance(moved, SymbolicZero):
            change += moved * _corners(strides, rows, corner, [*weights[:axis], None, *weights[axis + 1 :]])
    return value, change


def _locate(points: Points, values: Array, x: ArrayLike) -> Cell:
    if values.shape != (points.size,) or points.size < 2:
        raise InputError(f"Interpolation needs a value at each of 2 or more points, not {values.shape}.")
    return points.locate(x) if isinstance(points, Grid) else locate(points, x)
