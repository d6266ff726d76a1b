"""Interpolation that says what happens off the grid. (`jnp.interp` goes flat there, with no gradient.)"""

import math
from collections.abc import Sequence
from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from hetinc.errors import InputError, require_known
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
    sizes, rest = table.shape[: len(cells)], table.shape[len(cells) :]
    rows = table.reshape(-1, *rest)
    strides = [math.prod(sizes[axis + 1 :]) for axis in range(len(cells))]
    corner = jnp.asarray(sum(cell.left * stride for cell, stride in zip(cells, strides, strict=True)))

    def blend(axis: int, offset: int) -> Array:
        if axis == len(cells):
            return take(rows, corner + offset)
        low, high = blend(axis + 1, offset), blend(axis + 1, offset + strides[axis])
        weight = jnp.broadcast_to(cells[axis].weight, corner.shape)
        return low + weight.reshape(corner.shape + (1,) * len(rest)) * (high - low)

    return blend(0, 0)


def _locate(points: Points, values: Array, x: ArrayLike) -> Cell:
    if values.shape != (points.size,) or points.size < 2:
        raise InputError(f"Interpolation needs a value at each of 2 or more points, not {values.shape}.")
    return points.locate(x) if isinstance(points, Grid) else locate(points, x)
