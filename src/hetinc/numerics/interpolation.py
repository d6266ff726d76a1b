"""Linear, multilinear and cubic interpolation, on the cells that `grids` finds.

Each function says how it extrapolates. By contrast `jnp.interp` is flat beyond its grid, so that a state
which strays off the grid silently gets a derivative of zero.

A `Cell` says where x lies on a grid: `left` is the index of the point at the lower end of its interval, and
`weight` is the share of the way from there to the next point. Off the grid, the weight is below 0 or above 1.
"""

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
    """Interpolate a function of one variable linearly.

    For x between points i and i + 1::

        w    = (x - points[i]) / (points[i + 1] - points[i])
        f(x) = (1 - w) * values[i] + w * values[i + 1]

    Args:
        x: where to evaluate the function, of any shape.
        points: a `Grid`, or an array of two or more strictly increasing points.
        values: the function's value at each point, of shape `(size,)`.
        extrapolate: what to give beyond the points. `"linear"` extends the first or the last segment,
            `"flat"` gives the value at the nearer end, and `"nan"` gives NaN.

    Returns:
        The interpolated values, with the shape of `x`. They are differentiable in `x`, `points` and `values`.

    Raises:
        InputError: if there is not one value for each point, or `extrapolate` is none of those three.

    Example:
        >>> import jax.numpy as jnp
        >>> from hetinc.numerics import interpolate
        >>> points = jnp.array([0.0, 1.0, 3.0])
        >>> values = jnp.array([0.0, 2.0, 3.0])
        >>> print(interpolate(jnp.array([2.0, 5.0]), points, values))
        [2.5 4. ]
        >>> print(interpolate(5.0, points, values, extrapolate="flat"))
        3.0
    """
    require_known("extrapolation", extrapolate, ["linear", "flat", "nan"])
    cell = _checked_cell(points, values, x)
    if extrapolate == "flat":
        return multilinear(values, [cell.clamped()])
    interpolated = multilinear(values, [cell])
    if extrapolate == "nan":
        return jnp.where(cell.outside, jnp.nan, interpolated)
    return interpolated


def interpolate_rows(
    x: Float[Array, "*#rows n"], points: Float[Array, "*rows size"], values: Float[Array, "*#rows size"]
) -> Float[Array, "*rows n"]:
    """Interpolate and extrapolate linearly along the last axis, where each row has its own points.

    The cell of each `x` is found by counting the points at or below it, which suits many short rows.

    Args:
        x: for each row, n places at which to evaluate its function.
        points: for each row, its strictly increasing points.
        values: for each row, its function's value at those points.
    """
    left = jnp.sum(points[..., 1:-1, None] <= x[..., None, :], axis=-2, dtype=jnp.int32)
    left_point = take_from_rows(points, left)
    right_point = take_from_rows(points, left + 1)
    left_value = take_from_rows(values, left)
    right_value = take_from_rows(values, left + 1)
    weight = (x - left_point) / (right_point - left_point)
    return (1 - weight) * left_value + weight * right_value


def interpolate_on_grid(
    x: Float[Array, "*rows n"], grid: Grid, values: Float[Array, "*#rows size"]
) -> Float[Array, "*rows n"]:
    """Interpolate and extrapolate linearly along the last axis, where all rows share one grid.

    Args:
        x: for each row, n places at which to evaluate its function.
        values: for each row, its function's value at the points of `grid`.
    """

    def interpolate_in_cells(values: Array, left: Array) -> Array:
        weight = (x - take(grid.points, left)) * take(1 / jnp.diff(grid.points), left)
        return (1 - weight) * take_from_rows(values, left) + weight * take_from_rows(values, left + 1)

    # `stored_first(f, *arrays)` is `f(*arrays)`, arranged to run faster.
    return stored_first(interpolate_in_cells, values, grid.locate(x).left)


def take_from_rows(
    table: Float[Array, "*#rows size"], index: Int[Array, "*rows n"]
) -> Float[Array, "*rows n"]:
    """Pick from each row of `table` the entries at that row's `index`, which must be within bounds.

    It equals `jnp.take_along_axis(table, index, axis=-1)`, but is one look-up in the flattened table with no
    bounds checks, which is faster.
    """
    row_starts = jnp.arange(0, table.size, table.shape[-1], dtype=jnp.int32)
    return take(table.ravel(), row_starts.reshape(*table.shape[:-1], 1) + index)


def interpolate_cubic(
    x: Float[ArrayLike, "*shape"],
    points: Points,
    values: Float[Array, " size"],
    slopes: Float[Array, " size"],
) -> Float[Array, "*shape"]:
    """Interpolate a function of one variable by a cubic Hermite spline, from its values and derivatives.

    In each cell the spline is the cubic that has the given values and derivatives at both ends, so its first
    derivative is continuous. For a cell of width h, with values f0 and f1 and derivatives d0 and d1 at its
    ends, and for x a share w of the way across it::

        r    = f1 - f0
        f(x) = f0 + w r + w (1 - w) [(1 - w) (h d0 - r) + w (r - h d1)]

    Beyond the points it follows the tangent at the nearer end. It suits a value function, whose derivative is
    known from the envelope theorem.

    Args:
        x: where to evaluate the function, of any shape.
        points: a `Grid`, or an array of two or more strictly increasing points.
        values: the function's value at each point, of shape `(size,)`.
        slopes: the function's derivative at each point, of shape `(size,)`.

    Returns:
        The interpolated values, with the shape of `x`.

    Raises:
        InputError: if there is not one value for each point.

    Example:
        The spline is exact for a cubic:

        >>> import jax.numpy as jnp
        >>> from hetinc.numerics import interpolate_cubic
        >>> points = jnp.array([0.0, 2.0])
        >>> print(interpolate_cubic(0.5, points, points**3, 3 * points**2))
        0.125
    """
    cell = _checked_cell(points, values, x)
    left, weight = cell
    width = take(jnp.diff(points.points if isinstance(points, Grid) else points), left)
    left_value = take(values, left)
    rise = take(jnp.diff(values), left)
    # How much the tangent at each end of the cell would rise across the whole cell.
    left_tangent = take(slopes, left) * width
    right_tangent = take(slopes, left + 1) * width

    gap_from_chord = (1 - weight) * (left_tangent - rise) + weight * (rise - right_tangent)
    within_grid = left_value + weight * (rise + (1 - weight) * gap_from_chord)
    below_grid = left_value + weight * left_tangent
    above_grid = left_value + rise + (weight - 1) * right_tangent
    extrapolated = jnp.where(weight < 0, below_grid, above_grid)
    return jnp.where(cell.outside, extrapolated, within_grid)


def multilinear(table: Float[Array, "..."], cells: Sequence[Cell]) -> Float[Array, "..."]:
    """Interpolate a function of several variables linearly in each, on a rectangular grid.

    The result is a weighted sum of the table's values at the corners of the cell. With two variables, whose
    cells have the indices i and j and the weights v and w::

        f = (1 - v) [(1 - w) table[i, j]     + w table[i, j + 1]]
                + v [(1 - w) table[i + 1, j] + w table[i + 1, j + 1]]

    Extrapolation is linear. To make it flat along one axis, pass `cell.clamped()` for that axis.

    Args:
        table: the function's values, with one leading axis for each variable. Any further axes hold several
            functions, which are interpolated together.
        cells: for each variable, where to evaluate it, from `Grid.locate` or `locate`. The cells' arrays
            broadcast against each other.

    Returns:
        The interpolated values. Their shape is that of the cells, followed by the table's further axes.

    Example:
        The function f(x, y) = x y, at x = 0.5 and y = 1.5:

        >>> import jax.numpy as jnp
        >>> from hetinc.numerics import Grid, multilinear
        >>> grid = Grid(0.0, 2.0, 3)
        >>> table = jnp.outer(grid.points, grid.points)
        >>> print(multilinear(table, [grid.locate(0.5), grid.locate(1.5)]))
        0.75
    """
    dimensions = len(cells)
    # The interpolated axes are flattened into one. A stride is how far one step along an axis moves in it.
    strides = [math.prod(table.shape[axis + 1 : dimensions]) for axis in range(dimensions)]
    corner = jnp.asarray(sum(cell.left * stride for cell, stride in zip(cells, strides, strict=True)))
    weight_shape = corner.shape + (1,) * (table.ndim - dimensions)
    weights = [jnp.broadcast_to(cell.weight, corner.shape).reshape(weight_shape) for cell in cells]
    flat_table = table.reshape(-1, *table.shape[dimensions:])
    return _interpolate_flat_table(tuple(strides), flat_table, corner, weights)


def _weighted_corners(
    strides: Sequence[int], flat_table: Array, corner: Array, weights: Sequence[Array | None]
) -> Array:
    """Sum the corners of each cell with their weights, by recursion over the axes.

    `corner` is the index in `flat_table` of the cell's lowest corner. A weight of None gives the derivative
    in that axis's weight. Each corner is read only once, which lets XLA compile the whole sum as one loop.
    """
    if not strides:
        return take(flat_table, corner)
    low = _weighted_corners(strides[1:], flat_table, corner, weights[1:])
    high = _weighted_corners(strides[1:], flat_table, corner + strides[0], weights[1:])
    if weights[0] is None:
        return high - low
    return (1 - weights[0]) * low + weights[0] * high


_interpolate_flat_table = jax.custom_jvp(_weighted_corners, nondiff_argnums=(0,))


@partial(_interpolate_flat_table.defjvp, symbolic_zeros=True)
def _interpolate_flat_table_jvp(
    strides: Sequence[int], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    """Differentiate multilinear interpolation, which is linear in the table and in each weight.

    With this rule, reverse mode stores one derivative for each axis. With JAX's own it would store the value
    and the index of every corner.
    """
    flat_table, corner, weights = primals
    table_tangent, _, weight_tangents = tangents
    value = _interpolate_flat_table(strides, *primals)
    tangent = jnp.zeros_like(value)
    if not isinstance(table_tangent, SymbolicZero):
        recomputed = jax.checkpoint(partial(_weighted_corners, strides), prevent_cse=False)
        tangent += recomputed(table_tangent, corner, weights)
    for axis, weight_tangent in enumerate(weight_tangents):
        if not isinstance(weight_tangent, SymbolicZero):
            other_weights = [*weights[:axis], None, *weights[axis + 1 :]]
            tangent += weight_tangent * _weighted_corners(strides, flat_table, corner, other_weights)
    return value, tangent


def _checked_cell(points: Points, values: Array, x: ArrayLike) -> Cell:
    """Locate `x` among the points, after checking that each point has one value."""
    if values.shape != (points.size,) or points.size < 2:
        raise InputError(f"Interpolation needs a value at each of 2 or more points, not {values.shape}.")
    return points.locate(x) if isinstance(points, Grid) else locate(points, x)
