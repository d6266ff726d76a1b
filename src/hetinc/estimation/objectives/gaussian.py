"""The Gaussian log-likelihood of whole histories, from each pattern's count and cross-products.

A pattern's observations are `A y`, for a matrix A that picks and differences the cells y. They are
N(0, A S A'), where S is the model's covariance of the cells.
"""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree, Scalar

from hetinc.data.histories import NO_CELL, Histories, Window
from hetinc.estimation.inference.likelihood import Deviance
from hetinc.estimation.objectives.objective import Point, QuadraticModel

LEAST_VARIANCE = 1e-6
_SLOT_COST, _BLOCK_COST = 4, 30  # of a factorisation and of the model's Jacobian, in rows of a root
_MOST_ROWS = 512  # in a block, so that it stays in the processor's cache


class GaussianForm(eqx.Module):
    """What a model gives: the covariance of a cohort's cells, which are laid out as in `Histories`."""

    def covariance(self, parameters: PyTree, window: Window) -> Float[Array, "cells cells"]:
        raise NotImplementedError

    def parts(self, parameters: PyTree, window: Window) -> dict[str, Float[Array, "waves cells"]]:
        """For the smoother: each part of the first variable, and its covariance with the cells.

        A part must be uncorrelated with the rest of that variable. `"permanent"` holds any unknown level.
        """
        raise NotImplementedError

    def ma_order(self, parameters: PyTree) -> int:
        """The last lag at which a transitory shock still has an effect of its own."""
        raise NotImplementedError

    def ma_derivative(self, parameters: PyTree, window: Window, lag: int) -> Float[Array, "cells cells"]:
        """The derivative of `covariance` in a moving-average coefficient that is zero, at this `lag`.

        The transitory variance counts as at least `LEAST_VARIANCE`. A missing term can push it to zero,
        where the derivative would vanish just when its direction is needed.
        """
        raise NotImplementedError

    def ma_remedy(self, parameters: PyTree, lag: int) -> str:
        """A sentence on what to try if transitory shocks have an effect at this `lag`."""
        raise NotImplementedError

    def other_remedies(self) -> str:
        """A sentence on what to try if the model fails in some other way."""
        raise NotImplementedError


class Block(NamedTuple):
    """Slots of one cohort. Each has a pattern, and some rows of a root of that pattern's cross-products.

    A pattern with many rows fills several slots, the first of which has its households' total `weight`.
    """

    window: Window
    end: Int[ArrayLike, "slots observations"]
    start: Int[ArrayLike, "slots observations"]
    weight: Float[ArrayLike, " slots"]
    root: Float[ArrayLike, "slots rows observations"]


class GaussianDeviance(Deviance):
    """Its curvature is the average information, which is never negative and needs no traces."""

    form: GaussianForm
    blocks: Block

    def __call__(self, point: Point) -> Scalar:
        parameters = self.parameters(point)

        @jax.checkpoint
        def log_likelihood(block: Block) -> Scalar:
            return _whitened(self.form.covariance(parameters, block.window), block)[0]

        return -2 * self._summed(log_likelihood, jnp.zeros(()))

    def local(self, point: Point) -> QuadraticModel:
        def expansion(block: Block) -> tuple[Scalar, Point, Array]:
            def covariance(point: Point) -> tuple[Array, Array]:
                return (self.form.covariance(self.parameters(point), block.window),) * 2

            jacobian, cells = jax.jacfwd(covariance, has_aux=True)(point)
            log_likelihood, whitener, white = _whitened(cells, block)
            solved = white @ whitener
            precision = jnp.einsum("soc,sod->cd", whitener * jnp.reshape(block.weight, (-1, 1, 1)), whitener)
            pull = jnp.einsum("src,srd->cd", solved, solved) - precision
            moved = jnp.einsum("soc,srcp->sorp", whitener, jnp.einsum("srd,dcp->srcp", solved, jacobian))
            moved = moved.reshape(-1, len(point))
            return log_likelihood, jnp.tensordot(pull, jacobian) / 2, moved.T @ moved / 2

        zeros = jnp.zeros(()), jnp.zeros(len(point)), jnp.zeros((len(point), len(point)))
        return self.near(*self._summed(expansion, zeros))

    def _summed(self, function: Any, zeros: PyTree) -> PyTree:
        def add(total: PyTree, block: Block) -> tuple[PyTree, None]:
            filled = jnp.asarray(block.end)[0, 0] != NO_CELL
            return jax.tree.map(jnp.add, total, jax.lax.cond(filled, function, lambda _: zeros, block)), None

        return jax.lax.scan(add, zeros, self.blocks)[0]


def _whitened(cells: Array, block: Block) -> tuple[Scalar, Array, Array]:
    """The block's log-likelihood, and `L^-1 A` and `L^-1` times the root's rows, for `L L' = A S A'`."""
    contrast = jax.nn.one_hot(block.end, len(cells)) - jax.nn.one_hot(block.start, len(cells))
    seen = jnp.not_equal(block.end, NO_CELL)
    padding = jnp.eye(seen.shape[1]) * ~seen[:, None]
    factor = jax.lax.linalg.cholesky(contrast @ cells @ contrast.mT + padding, symmetrize_input=False)
    both = jnp.concatenate([contrast, jnp.swapaxes(block.root, 1, 2)], axis=2)
    both = jax.lax.linalg.triangular_solve(factor, both, left_side=True, lower=True)
    whitener, white = both[..., : len(cells)], both[..., len(cells) :].mT
    constant = jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)) + seen * np.log(2 * np.pi) / 2
    return -constant.sum(axis=1) @ block.weight - jnp.sum(white**2) / 2, whitener, white


def packed(histories: Histories, weight: np.ndarray) -> Block:
    """Blocks of one shape, stacked. They never hold more rows than there are households, but for padding."""
    patterns = [pattern for pattern in histories.patterns() if len(pattern.end)]
    cohort = np.array([pattern.cohort for pattern in patterns])
    ranks = np.array([min(len(pattern.households), len(pattern.end)) for pattern in patterns])
    slots, rows = _cheapest_shape(cohort, ranks)
    needed = -(-ranks // rows)
    by_cohort = np.bincount(cohort, needed).astype(int)
    blocks = -(-by_cohort // slots)
    spare = blocks * slots - by_cohort
    firsts = np.cumsum(needed) - needed + (np.cumsum(spare) - spare)[cohort]

    # Rounding the number of blocks up lets bootstrap samples share one compiled program.
    step = max(8, 2 ** (int(blocks.sum()).bit_length() - 2))
    total, width = -(-blocks.sum() // step) * step, int(histories.observations.max())
    end, start = np.full((2, total * slots, width), NO_CELL, np.int16)
    count, root = np.zeros(total * slots), np.zeros((total * slots * rows, width))
    for pattern, first, length, rank in zip(patterns, firsts, needed, ranks, strict=True):
        size, own = len(pattern.end), weight[pattern.households]
        end[first : first + length, :size], start[first : first + length, :size] = pattern.end, pattern.start
        count[first] = own.sum()
        weighted = histories.observed(pattern) * np.sqrt(own)[:, None]
        root[first * rows : first * rows + rank, :size] = (
            np.linalg.qr(weighted, mode="r") if len(own) > size else weighted
        )
    owner = np.pad(np.repeat(np.arange(len(blocks)), blocks), (0, total - blocks.sum()))
    return Block(
        Window(*(np.asarray(field)[owner] for field in histories.windows)),
        end.reshape(total, slots, width),
        start.reshape(total, slots, width),
        count.reshape(total, slots),
        root.reshape(total, slots, rows, width),
    )


def _cheapest_shape(cohort: np.ndarray, ranks: np.ndarray) -> tuple[int, int]:
    """The slots in a block and the rows in a slot that waste the least work on padding."""

    def cost(shape: tuple[int, int]) -> float:
        slots, rows = shape
        blocks = np.ceil(np.bincount(cohort, -(-ranks // rows)) / slots).sum()
        return blocks * (_BLOCK_COST + slots * (_SLOT_COST + rows))

    shapes = itertools.product([1, 4, 16, 64], [1, 4, 16, 64])
    return min((shape for shape in shapes if shape[0] * shape[1] <= _MOST_ROWS), key=cost)
