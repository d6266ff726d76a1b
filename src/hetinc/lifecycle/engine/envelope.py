"""The upper envelope, which picks the segment of an endogenous grid to use at each level of cash on hand.

The endogenous grid method gives the cash at which each level of savings satisfies the Euler equation. If the
problem is concave, that cash rises with savings. If it is not, the grid *folds*: cash falls over some range,
so that several segments cover the same cash. Each is a solution of the Euler equation, and the upper envelope
takes the one of highest value (Iskhakov, Jorgensen, Rust and Schjerning 2017).

Throughout, `points` is the table of cash in a `Rule`, with a row for each discrete state. A *segment* joins
two neighbouring points of a row, and is numbered by the index of its first point in the flattened table. A
*run* is an unbroken sequence of segments along which cash rises.

Nothing here is differentiated. `Rule.decide` evaluates the chosen segment again, with derivatives.

`take(table, index)` is `table[index]` without bounds checks.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hetinc.numerics.grids import take
from hetinc.runtime.devices import on_accelerator

Points = Float[Array, "rows points"]
Rows = Int[Array, "*#states"]
Segments = Int[Array, "*states"]
Cash = Float[Array, "*states"]


def covering_segment(points: Points, row: Rows, cash: Cash) -> Segments:
    """Find the segment of each state's `row` that covers its `cash`, when no row of `points` ever falls.

    Cash below the first point gets the first segment, and cash above the last point gets the last.
    """
    size = points.shape[1]
    return _binary_search(points, cash, first=row * size, last=row * size + size - 2)


def best_segment(points: Points, row: Rows, cash: Cash, value_on: Callable[[Segments], Array]) -> Segments:
    """Find, among the rising segments that cover each state's cash, the one with the highest value.

    A falling segment is a local minimum of the household's objective, so it is never the best.

    Args:
        points: the endogenous grid of cash, whose rows may fold.
        row: each state's row of `points`.
        cash: each state's cash on hand.
        value_on: takes a segment for each state, and gives the value of following it at that state's cash.
    """
    points = _with_infinite_top(points)
    # The running maximum never falls, so a search in it finds the first segment that reaches this cash.
    first = covering_segment(jax.lax.cummax(points, axis=1), row, cash)
    if on_accelerator():
        return _best_of_all_segments(points, row, cash, value_on, first)
    return _best_of_each_run(points, cash, value_on, first)


def cash_extended_across_kinks(cash: Points, savings: Points, consumption: Points) -> Points:
    """Move the points of cash so that the segments on both sides of a kink extend across it.

    Consumption that falls over a single segment, and rises on both sides, marks a kink in the continuation
    value between those two levels of savings. That segment joins two unrelated plans, such as retiring at two
    different dates, and interpolating along it would be wrong. So each neighbour is extended, at its own
    slope, across the savings of that segment. Once they overlap, the segment between them falls and drops
    out, and the upper envelope finds the cash at which one plan becomes better than the other.

    Args:
        cash, savings, consumption: the tables of one age's `Rule`.

    Returns:
        The table of cash to use in the search for segments. It differs from `cash` only beside a kink.
    """

    def of_previous_segment(values: Array) -> Array:
        return jnp.pad(values[:, :-1], ((0, 0), (1, 0)))

    def of_next_segment(values: Array) -> Array:
        return jnp.pad(values[:, 1:], ((0, 0), (0, 1)))

    savings_change = jnp.diff(savings)
    is_regular = (jnp.diff(consumption) > 0) & (savings_change > 0)
    has_kink = (jnp.diff(consumption) < 0) & of_previous_segment(is_regular) & of_next_segment(is_regular)
    cash_per_saving = jnp.diff(cash) / jnp.where(is_regular, savings_change, 1)
    left_end_rise = jnp.where(has_kink, savings_change * of_previous_segment(cash_per_saving), 0)
    right_end_fall = jnp.where(has_kink, savings_change * of_next_segment(cash_per_saving), 0)
    return cash + jnp.pad(left_end_rise, ((0, 0), (0, 1))) - jnp.pad(right_end_fall, ((0, 0), (1, 0)))


def has_several_solutions(points: Points, segment: Segments, cash: Cash) -> Bool[Array, "*states"]:
    """Say whether each state's cash lies in a fold, where more than the chosen `segment` covers it."""
    highest_before = take(jax.lax.cummax(points, axis=1).ravel(), segment)
    lowest_after = take(jax.lax.cummin(points, axis=1, reverse=True).ravel(), segment + 1)
    folds_later = lowest_after < take(points.ravel(), segment + 1)
    folded_earlier = highest_before > take(points.ravel(), segment)
    return (folded_earlier & (cash < highest_before)) | (folds_later & (cash > lowest_after))


def _with_infinite_top(points: Points) -> Points:
    """Extend the last rising segment of each row to infinity, so that it covers any cash beyond the grid."""
    index = jnp.arange(points.shape[1])
    is_rising = points[:, 1:] > points[:, :-1]
    last_rising = jnp.max(jnp.where(is_rising, index[:-1], 0), axis=1, keepdims=True)
    return jnp.where(index > last_rising, jnp.inf, points)


def _covers(points: Points, segment: Segments, cash: Cash) -> Bool[Array, "*states"]:
    """Say whether first point <= cash < second point of the segment. That never holds if it falls."""
    return (take(points.ravel(), segment) <= cash) & (cash < take(points.ravel(), segment + 1))


def _best_of_all_segments(
    points: Points, row: Rows, cash: Cash, value_on: Callable[[Segments], Array], first: Segments
) -> Segments:
    """Compare all the segments of the row at once, and fall back on `first` where none covers the cash.

    The work is quadratic in the size of the grid, but there is no loop for an accelerator to wait on.
    """
    size = points.shape[1]

    def value_if_covering(index_in_row: Array) -> Array:
        segment = row * size + index_in_row
        return jnp.where(_covers(points, segment, cash), value_on(segment), -jnp.inf)

    values = jax.vmap(value_if_covering)(jnp.arange(size - 1, dtype=jnp.int32))
    best = row * size + values.argmax(axis=0).astype(jnp.int32)
    return jnp.where(values.max(axis=0) > -jnp.inf, best, first)


class _RunSearch(NamedTuple):
    """The progress of `_best_of_each_run` in each state.

    Attributes:
        best, best_value: the best segment so far, and its value.
        start: the segment from which to search the next run.
        unfinished: whether a run is still to be tried.
    """

    best: Segments
    best_value: Array
    start: Segments
    unfinished: Array


def _best_of_each_run(
    points: Points, cash: Cash, value_on: Callable[[Segments], Array], first: Segments
) -> Segments:
    """Compare one candidate from each run, starting from `first`, the first segment that covers the cash.

    A binary search finds each run's candidate. The number of runs depends on the model and not on the grid,
    so for n points the work grows as n log n. If the grid has no fold, the loop does not run at all.
    """
    segments = jnp.arange(points.size, dtype=jnp.int32).reshape(points.shape)
    end_of_row = segments[:, -1:]
    is_rising = jnp.pad(points[:, 1:] > points[:, :-1], ((0, 0), (0, 1)))
    # For each segment: the point at which its run ends, where the next run starts, and the least cash from
    # there.
    end_of_run = jax.lax.cummin(jnp.where(is_rising, end_of_row, segments), axis=1, reverse=True)
    next_rising = jax.lax.cummin(jnp.where(is_rising, segments, end_of_row), axis=1, reverse=True)
    start_of_next_run = take(next_rising.ravel(), end_of_run)
    least_later_cash = take(jax.lax.cummin(points, axis=1, reverse=True).ravel(), start_of_next_run)

    def later_run_may_cover(segment: Segments) -> Array:
        return take(least_later_cash.ravel(), segment) <= cash

    def try_one_run(search: _RunSearch) -> _RunSearch:
        last_of_run = take(end_of_run.ravel(), search.start) - 1
        candidate = _binary_search(points, cash, search.start, last_of_run)
        value = value_on(candidate)
        is_better = search.unfinished & _covers(points, candidate, cash) & (value > search.best_value)
        unfinished = search.unfinished & later_run_may_cover(candidate)
        return _RunSearch(
            best=jnp.where(is_better, candidate, search.best),
            best_value=jnp.where(is_better, value, search.best_value),
            start=jnp.where(unfinished, take(start_of_next_run.ravel(), candidate), search.start),
            unfinished=unfinished,
        )

    initial = _RunSearch(
        best=first,
        best_value=jnp.full(first.shape, -jnp.inf),
        start=first,
        # Infinite cash would always find a later run in the infinite top of its row, and never finish.
        unfinished=later_run_may_cover(first) & jnp.isfinite(cash),
    )
    return jax.lax.while_loop(lambda search: search.unfinished.any(), try_one_run, initial).best


def _binary_search(points: Points, cash: Cash, first: Segments, last: Segments) -> Segments:
    """Find the last segment from `first` to `last` that starts at or below `cash`, or `first` if none does.

    The points must not fall over that range. The search tries strides that are falling powers of two.
    """
    steps = (points.shape[1] - 2).bit_length()

    def try_stride(step: Array, found: Segments) -> Segments:
        stride = 2 ** (steps - 1) >> jnp.int32(step)
        trial = jnp.minimum(found + stride, last)
        return jnp.where(take(points.ravel(), trial) <= cash, trial, found)

    start = jnp.broadcast_to(first, jnp.broadcast_shapes(first.shape, cash.shape))
    return jax.lax.fori_loop(0, steps, try_stride, start, unroll=on_accelerator())
