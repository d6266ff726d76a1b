"""Grids, and the cell of a grid in which a point falls."""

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
    """A point lies `weight` of the way from node `left` to the next. Off the grid, weight leaves [0, 1]."""

    left: Int[Array, "..."]
    weight: Float[Array, "..."]

    def clamped(self) -> "Cell":
        """The nearest point on the grid, for flat extrapolation."""
        return Cell(self.left, jnp.clip(self.weight, 0, 1))

    @property
    def outside(self) -> Array:
        return (self.weight < 0) | (self.weight > 1)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Grid:
    """`size` fixed points from `lower` to `upper`, in which a cell is found with no search.

    The points are evenly spaced or, given `bend`, even in log(x - lower + bend): a smaller bend crowds
    them nearer `lower`. For a grid that moves with the parameters, scale the state instead.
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
        if self.bend is None:
            return jnp.asarray(np.linspace(self.lower, self.upper, self.size))
        shifted = np.geomspace(self.bend, self.upper - self.lower + self.bend, self.size)
        return jnp.asarray(shifted - self.bend + self.lower)

    def locate(self, x: Float[ArrayLike, "..."]) -> Cell:
        above, span = jnp.asarray(x) - self.lower, self.upper - self.lower
        if self.bend is None:
            position = above * ((self.size - 1) / span)
            left = jnp.clip(position, 0, self.size - 2).astype(jnp.int32)
            return Cell(left, position - left)
        # Single precision is far faster. It can err only beside a node, where both cells agree.
        bent = jnp.log(1 + jnp.maximum(jax.lax.stop_gradient(above), 0).astype(jnp.float32) / self.bend)
        position = bent * ((self.size - 1) / math.log1p(span / self.bend))
        left = jnp.minimum(position, self.size - 2).astype(jnp.int32)
        return _cell(self.points.astype(above.dtype), left, x)


def locate(points: Float[Array, " size"], x: Float[ArrayLike, "..."]) -> Cell:
    """The cell of each `x` among any increasing `points`, by binary search."""
    size = points.shape[0]
    left = jnp.zeros(jnp.shape(x), jnp.int32)
    cells = size - 1
    while cells > 1:
        half = cells // 2
        left = jnp.where(take(points, left + half) <= x, left + half, left)
        cells -= half
    return _cell(points, left, x)


def take(table: Array, index: Int[Array, "..."]) -> Array:
    """`table[index]` for indices known to be valid, which spares the bounds checks."""
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_up(index: Int[Array, "..."], values: Array, shape: tuple[int, ...]) -> Array:
    """An array of this shape, with the sum of the `values` that have each `index`. Indices must be valid."""
    empty = jnp.zeros(shape, values.dtype)
    return empty.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _cell(points: Array, left: Array, x: ArrayLike) -> Cell:
    start = take(points, left)
    return Cell(left, (jnp.asarray(x) - start) / (take(points, left + 1) - start))
