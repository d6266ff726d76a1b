"""Moving households onto a grid of assets, from wherever their savings land."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hetinc.numerics import Grid
from hetinc.numerics.fusion import stored_first
from hetinc.numerics.grids import add_up
from hetinc.runtime.devices import on_accelerator

_POWERS = 3  # of wealth, whose sums are kept: 1, wealth and its square
_NEIGHBOURS = 4
_FEW_POINTS = 64


def deposit(
    grid: Grid, mass: Float[Array, "..."], wealth: Float[Array, "..."], kind: Int[Array, "..."], kinds: int
) -> Float[Array, "points kinds"]:
    """Move each `mass` from its `wealth`, which must be within the grid, onto the grid's points.

    It is shared among the nearest four points, so that the mean and the variance of wealth are both kept.
    Sharing between two would spread wealth out a little more every year. The price is that some masses are
    slightly negative: they are weights for taking expectations.

    Args:
        kind: which of the `kinds` columns of the answer each mass goes to. The three arrays broadcast.
    """
    cells = (grid.size - 1) * kinds

    def sums_by_cell(mass: Array, wealth: Array, index: Array) -> Array:
        terms = [mass * wealth**power for power in range(_POWERS)]
        index = jnp.broadcast_to(index, terms[0].shape)
        if on_accelerator():
            return add_up(index, jnp.stack(terms, axis=-1), (cells, _POWERS)).T
        return jnp.stack([add_up(index, term, (cells,)) for term in terms])

    index = grid.locate(wealth).left * kinds + kind
    sums = stored_first(sums_by_cell, mass, wealth, index).reshape(_POWERS, -1, kinds)

    if grid.size <= _FEW_POINTS:  # one matrix product then compiles and runs the faster
        each_sum = np.eye(_POWERS * (grid.size - 1)).reshape(_POWERS, grid.size - 1, -1)
        return _onto_points(grid, each_sum, np) @ sums.reshape(-1, kinds)
    return _onto_points(grid, sums, jnp)


def _onto_points(grid: Grid, sums: Float[Array | np.ndarray, "powers cells kinds"], xp: ModuleType) -> Array:
    """Cell i, which lies between points i and i + 1, gives to the points from i - 1 to i + 2."""
    padded = xp.zeros((grid.size + 2, sums.shape[-1]), sums.dtype)
    for offset, shares in enumerate(_shares(grid)):
        given = sum(shares[power, :, None] * part for power, part in enumerate(sums))
        padded += xp.pad(given, ((offset, _NEIGHBOURS - 1 - offset), (0, 0)))
    return padded[1:-1]


def _shares(grid: Grid) -> Float[np.ndarray, "neighbours powers cells"]:
    """From each cell's sums of 1, wealth and wealth squared, to the masses at its four neighbouring points.

    Any three points can keep those sums. A cell takes the average of the triples to its left and its right.
    """
    with jax.ensure_compile_time_eval():
        points = np.asarray(grid.points)
    triples = np.lib.stride_tricks.sliding_window_view(points, _POWERS)
    by_triple = np.linalg.inv(triples[:, None, :] ** np.arange(_POWERS)[:, None]).transpose(1, 2, 0)
    shares = np.zeros((_NEIGHBOURS, _POWERS, grid.size - 1))
    shares[:-1, :, 1:] += by_triple
    shares[1:, :, :-1] += by_triple
    shares[:, :, 1:-1] /= 2
    return shares
