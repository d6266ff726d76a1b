"""Grids, and finding the cell of a grid in which a point falls.

A cell is the interval between two neighbouring grid points. `interpolation` builds on the cells found here.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hetinc.errors import InputError
from hetinc.numerics.sizes import require_size

MAX_POINTS = 100_000


class Cell(NamedTuple):
    """The position of a value x on a grid, in the form that linear interpolation needs.

    With `points` the grid::

        x = (1 - weight) * points[left] + weight * points[left + 1]

    Both fields have the shape of x. `locate` and `Grid.locate` return a `Cell`, and `multilinear` takes them.

    Attributes:
        left: the index of the grid point at the lower end of the cell. A value off the grid gets the first
            or the last cell.
        weight: how far x lies from that point towards the next. It is between 0 and 1 on the grid, negative
            below the grid, and greater than 1 above it.
    """

    left: Int[Array, "..."]
    weight: Float[Array, "..."]

    def clamped(self) -> "Cell":
        """Return the cell with its weight clipped to [0, 1], which makes extrapolation flat."""
        return Cell(self.left, jnp.clip(self.weight, 0, 1))

    @property
    def outside(self) -> Array:
        """Whether each value lies below the grid's first point or above its last."""
        return (self.weight < 0) | (self.weight > 1)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Grid:
    """A fixed grid of points, either evenly spaced or denser near its lower end.

    Without `bend` the points are evenly spaced. With it they are evenly spaced in log(x - lower + bend)::

        points[i] = lower - bend + bend * (1 + (upper - lower) / bend) ** (i / (size - 1))

    Either formula can be inverted, so the cell of a value is found without a search.

    JAX treats a grid as a constant, so its fields must be Python numbers and cannot depend on parameters that
    are being estimated. If the relevant range moves with the parameters, shift or scale the state instead.

    Attributes:
        lower, upper: the first and the last point.
        size: the number of points, from 2 to 100,000.
        bend: None for even spacing, or a positive shift in the units of x. The spacing is nearly even within
            `bend` of `lower` and nearly geometric beyond, so a smaller value puts more points near `lower`.
            That suits assets, since consumption is most curved near the borrowing limit.

    Raises:
        InputError: if the size is out of range, the ends are not finite and in order, or `bend` is not
            positive.

    Example:
        >>> from hetinc.numerics import Grid
        >>> print(Grid(0.0, 15.0, 5, bend=1.0).points.round(6))
        [ 0.  1.  3.  7. 15.]
    """

    lower: float
    upper: float
    size: int
    bend: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        require_size("A grid's size", self.size, 2, MAX_POINTS)
        if not -math.inf < self.lower < self.upper < math.inf:
            raise InputError(f"A grid needs finite ends in order, not {self.lower} and {self.upper}.")
        if self.bend is not None and not 0 < self.bend < math.inf:
            raise InputError(f"A grid's bend must be positive, not {self.bend}.")

    @property
    def points(self) -> Float[Array, " size"]:
        """The grid's points in increasing order, as an array of shape `(size,)`."""
        if self.bend is None:
            return jnp.asarray(np.linspace(self.lower, self.upper, self.size))
        shifted = np.geomspace(self.bend, self.upper - self.lower + self.bend, self.size)
        return jnp.asarray(shifted - self.bend + self.lower)

    def locate(self, x: Float[ArrayLike, "..."]) -> Cell:
        """Find the cell of each value by inverting the formula for the points, with no search.

        Args:
            x: values of any shape. They may lie off the grid.

        Returns:
            A `Cell` whose fields have the shape of `x`. Its weight is differentiable in `x`.

        Example:
            >>> from hetinc.numerics import Grid
            >>> cell = Grid(0.0, 4.0, 5).locate(2.25)
            >>> print(cell.left, cell.weight)
            2 0.25
        """
        distance = jnp.asarray(x) - self.lower
        span = self.upper - self.lower
        last_cell = self.size - 2
        if self.bend is None:
            position = distance * ((self.size - 1) / span)
            left = jnp.clip(position, 0, last_cell).astype(jnp.int32)
            return Cell(left, position - left)
        # A logarithm is far faster in single precision. It can pick the wrong cell only right beside a grid
        # point, where both cells give the same interpolated value. The weight is in full precision.
        rough_distance = jnp.maximum(jax.lax.stop_gradient(distance), 0).astype(jnp.float32)
        log_distance = jnp.log(1 + rough_distance / self.bend)
        position = log_distance * ((self.size - 1) / math.log1p(span / self.bend))
        left = jnp.minimum(position, last_cell).astype(jnp.int32)
        return _cell_with_weight(self.points.astype(distance.dtype), left, x)


def locate(points: Float[Array, " size"], x: Float[ArrayLike, "..."]) -> Cell:
    """Find the cell of each value among any increasing points, by binary search.

    Use it for points that are computed, such as an endogenous grid. For a `Grid`, `Grid.locate` is faster.

    Args:
        points: two or more strictly increasing points, of shape `(size,)`.
        x: values of any shape. They may lie off the grid.

    Returns:
        A `Cell` whose fields have the shape of `x`. Its weight is differentiable in both `x` and `points`.

    Example:
        >>> import jax.numpy as jnp
        >>> from hetinc.numerics import locate
        >>> cell = locate(jnp.array([0.0, 1.0, 3.0]), jnp.array([2.0, 4.0]))
        >>> print(cell.left, cell.weight, cell.outside)
        [1 1] [0.5 1.5] [False  True]
    """
    left = jnp.zeros(jnp.shape(x), jnp.int32)
    candidate_cells = points.shape[0] - 1
    while candidate_cells > 1:
        half = candidate_cells // 2
        left = jnp.where(take(points, left + half) <= x, left + half, left)
        candidate_cells -= half
    return _cell_with_weight(points, left, x)


def take(table: Array, index: Int[Array, "..."]) -> Array:
    """Return `table[index]` without bounds checks, which is faster.

    Every index must lie from 0 to `len(table) - 1`. A negative one does not count from the end.
    """
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def sum_by_index(index: Int[Array, "..."], values: Array, shape: tuple[int, ...]) -> Array:
    """Sum `values` by group, as `numpy.add.at` does on an array of zeros.

    Args:
        index: the group of each value, from 0 to `shape[0] - 1`. The bounds are not checked.
        values: an array of shape `(*index.shape, *shape[1:])`.
        shape: the shape of the result, with the groups along its first axis.

    Returns:
        An array whose row i is the sum of the values whose index is i.
    """
    zeros = jnp.zeros(shape, values.dtype)
    return zeros.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _cell_with_weight(points: Array, left: Array, x: ArrayLike) -> Cell:
    """Complete a `Cell` whose index `left` is known, by computing the interpolation weight of `x`."""
    start = take(points, left)
    distance = jnp.asarray(x) - start
    width = take(points, left + 1) - start
    return Cell(left, distance / width)
