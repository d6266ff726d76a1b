"""Households' histories packed into arrays of one shape, over which the Gaussian likelihood loops.

A cohort is the households that entered the labour market in one year, and a cell is one variable in one wave.
Households of one cohort with the same empty cells form a pattern. The likelihood needs only a pattern's total
weight and its cross-products, the weighted sum of y y' over its households' observations y. The
cross-products are kept as a square root R, with R'R equal to them. R has as many rows as the pattern has
households or observations, whichever is fewer, so a fit's time grows with patterns and not with households.

Patterns differ in size, and a compiled loop needs one shape. So the rows of each R are dealt into slots of
equal size, and a cohort's slots into blocks of equal size. `gaussian.py` takes one block at a time.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from hetinc.data.histories import NO_CELL, Histories, Window

# Work is counted in rows of a square root.
_SLOT_COST = 4  # of a slot's Cholesky factorisation
_BLOCK_COST = 30  # of the model's covariance and its Jacobian, which each block computes
_SIZES = (1, 4, 16, 64)  # the choices for the slots in a block, and for the rows in a slot
_MOST_ROWS = 512  # in a block, so that it stays in the processor's cache


class Block(NamedTuple):
    """Some slots of one cohort. Each slot has a pattern, and some rows of that pattern's square root R.

    `pack_histories` stacks many blocks, which gives every field a further leading axis.

    Attributes:
        window: the cohort's year of entry and the years of its waves.
        end, start: each observation is the cell `end` less the cell `start`. `start` is `NO_CELL` for an
            observation of a level, and both are for padding.
        weight: the total weight of the pattern's households. A pattern with many rows fills several slots,
            of which only the first has the weight.
        root: the slot's rows of R, padded with zeros.
    """

    window: Window
    end: Int[ArrayLike, "slots observations"]
    start: Int[ArrayLike, "slots observations"]
    weight: Float[ArrayLike, " slots"]
    root: Float[ArrayLike, "slots rows observations"]


class _BlockShape(NamedTuple):
    """The slots in a block, and the rows in a slot."""

    slots: int
    rows: int


def pack_histories(histories: Histories, weight: Float[np.ndarray, " households"]) -> Block:
    """Pack all households into blocks of one shape, stacked along a leading axis.

    Apart from padding, the blocks never hold more rows than there are households. Empty blocks come last.
    """
    # A pattern's `end` has an entry for each observation, so this leaves out the patterns that have none.
    patterns = [pattern for pattern in histories.patterns() if len(pattern.end)]
    cohort = np.array([pattern.cohort for pattern in patterns])
    root_rows = np.array([min(len(pattern.households), len(pattern.end)) for pattern in patterns])
    slots, rows = _cheapest_shape(cohort, root_rows)

    # Patterns come cohort by cohort and take consecutive slots. Each cohort starts a new block.
    pattern_slots = _divide_up(root_rows, rows)
    cohort_slots = np.bincount(cohort, pattern_slots).astype(int)
    cohort_blocks = _divide_up(cohort_slots, slots)
    empty_slots = cohort_blocks * slots - cohort_slots
    filled_before = np.cumsum(pattern_slots) - pattern_slots
    empty_before = (np.cumsum(empty_slots) - empty_slots)[cohort]
    first_slots = filled_before + empty_before

    filled_blocks = int(cohort_blocks.sum())
    blocks = _rounded_up(filled_blocks)
    width = int(histories.observations.max())
    end = np.full((blocks * slots, width), NO_CELL, np.int16)
    start = np.full((blocks * slots, width), NO_CELL, np.int16)
    total_weight = np.zeros(blocks * slots)
    root = np.zeros((blocks * slots * rows, width))
    for pattern, first_slot, slot_count in zip(patterns, first_slots, pattern_slots, strict=True):
        observations = len(pattern.end)
        own_slots = slice(first_slot, first_slot + slot_count)
        end[own_slots, :observations] = pattern.end
        start[own_slots, :observations] = pattern.start

        own_weight = weight[pattern.households]
        total_weight[first_slot] = own_weight.sum()
        own_root = histories.observed(pattern) * np.sqrt(own_weight)[:, None]
        if len(own_root) > observations:  # the triangle of a QR factorisation is a root with fewer rows
            own_root = np.linalg.qr(own_root, mode="r")
        first_row = first_slot * rows
        root[first_row : first_row + len(own_root), :observations] = own_root

    cohort_of_block = np.repeat(np.arange(len(cohort_blocks)), cohort_blocks)
    cohort_of_block = np.pad(cohort_of_block, (0, blocks - filled_blocks))
    return Block(
        window=Window(*(np.asarray(field)[cohort_of_block] for field in histories.windows)),
        end=end.reshape(blocks, slots, width),
        start=start.reshape(blocks, slots, width),
        weight=total_weight.reshape(blocks, slots),
        root=root.reshape(blocks, slots, rows, width),
    )


def _cheapest_shape(
    cohort: Int[np.ndarray, " patterns"], root_rows: Int[np.ndarray, " patterns"]
) -> _BlockShape:
    """The shape of block that takes the least work, for patterns of these cohorts with so many rows each."""

    def cost(shape: _BlockShape) -> float:
        cohort_slots = np.bincount(cohort, _divide_up(root_rows, shape.rows))
        blocks = np.ceil(cohort_slots / shape.slots).sum()
        return blocks * (_BLOCK_COST + shape.slots * (_SLOT_COST + shape.rows))

    shapes = [_BlockShape(slots, rows) for slots, rows in itertools.product(_SIZES, _SIZES)]
    return min((shape for shape in shapes if shape.slots * shape.rows <= _MOST_ROWS), key=cost)


def _rounded_up(blocks: int) -> int:
    """A number of blocks rounded up coarsely, so that bootstrap samples can share one compiled program.

    It becomes a multiple of 8, or of the power of two between a quarter and a half of it if that is larger.
    """
    multiple = max(8, 2 ** (blocks.bit_length() - 2))
    return -(-blocks // multiple) * multiple


def _divide_up(counts: np.ndarray, size: int) -> np.ndarray:
    """How many groups of this size each count needs: division, rounded up."""
    return -(-counts // size)
