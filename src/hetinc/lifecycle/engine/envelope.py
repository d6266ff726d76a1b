"""Which segment of an endogenous grid to use at each level of cash.

The Euler equation gives the cash at which each level of savings is chosen. Where the problem is not concave,
that line folds back on itself, and several of its segments cover the same cash. Each is a solution of the
Euler equation, and the upper envelope takes the one of highest value (Iskhakov, Jorgensen, Rust and
Schjerning 2017). Nothing here has a derivative: the caller evaluates the chosen segment again, with one.

A segment is numbered by the position of its first point in the flattened table of rows by points.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hetinc.numerics.grids import take
from hetinc.runtime.devices import on_accelerator

Points = Float[Array, "rows points"]
Segments = Int[Array, "*states"]
Cash = Float[Array, "*states"]


def only_segment(points: Points, row: Int[Array, "*#states"], cash: Cash) -> Segments:
    """The segment that covers `cash`, where each row of `points` rises. The ends reach to infinity."""
    size = points.shape[1]
    return _search(points, cash, row * size, row * size + size - 2)


def best_segment(
    points: Points, row: Int[Array, "*#states"], cash: Cash, value_on: Callable[[Segments], Array]
) -> Segments:
    """Of the rising segments that cover `cash`, the one with the highest `value_on(segment)`.

    A falling segment is a local minimum, and is never the best.
    """
    points = _open_at_the_top(points)
    first = only_segment(jax.lax.cummax(points, axis=1), row, cash)
    if on_accelerator():
        return _best_of_all(points, row, cash, value_on, first)
    return _best_of_each_run(points, cash, value_on, first)


def across_kinks(cash: Points, savings: Points, consumption: Points) -> Points:
    """The points' cash, moved so that the segments on each side of a kink reach across it.

    Consumption that falls over a single cell marks a kink in the value of savings, somewhere in that cell.
    The cell's own segment joins two unrelated plans, and is wrong. Once its neighbours overlap, it falls and
    drops out, and the envelope finds the exact cash at which one plan gives way to the other.
    """

    def before(values: Array) -> Array:
        return jnp.pad(values[:, :-1], ((0, 0), (1, 0)))

    def after(values: Array) -> Array:
        return jnp.pad(values[:, 1:], ((0, 0), (0, 1)))

    saved = jnp.diff(savings)
    rises = (jnp.diff(consumption) > 0) & (saved > 0)
    kink = (jnp.diff(consumption) < 0) & before(rises) & after(rises)
    cash_per_saving = jnp.diff(cash) / jnp.where(rises, saved, 1)
    forward = jnp.where(kink, saved * before(cash_per_saving), 0)
    backward = jnp.where(kink, saved * after(cash_per_saving), 0)
    return cash + jnp.pad(forward, ((0, 0), (0, 1))) - jnp.pad(backward, ((0, 0), (1, 0)))


def is_contested(points: Points, segment: Segments, cash: Cash) -> Array:
    """Whether other segments than this one cover `cash`."""
    most_before = take(jax.lax.cummax(points, axis=1).ravel(), segment)
    least_after = take(jax.lax.cummin(points, axis=1, reverse=True).ravel(), segment + 1)
    folds_back = least_after < take(points.ravel(), segment + 1)
    folded_back = most_before > take(points.ravel(), segment)
    return (folded_back & (cash < most_before)) | (folds_back & (cash > least_after))


def _open_at_the_top(points: Points) -> Points:
    """Let the last rising segment of each row go on to infinity, for cash beyond the grid."""
    position = jnp.arange(points.shape[1])
    last_rising = jnp.max(jnp.where(points[:, 1:] > points[:, :-1], position[:-1], 0), axis=1, keepdims=True)
    return jnp.where(position > last_rising, jnp.inf, points)


def _covers(points: Points, segment: Segments, cash: Cash) -> Array:
    return (take(points.ravel(), segment) <= cash) & (cash < take(points.ravel(), segment + 1))


def _best_of_all(
    points: Points, row: Array, cash: Cash, value_on: Callable[[Segments], Array], first: Segments
) -> Segments:
    """Try every segment at once. That is quadratic in the grid, but has no loop for a device to wait on."""
    size = points.shape[1]

    def offer(step: Array) -> Array:
        segment = row * size + step
        return jnp.where(_covers(points, segment, cash), value_on(segment), -jnp.inf)

    values = jax.vmap(offer)(jnp.arange(size - 1, dtype=jnp.int32))
    best = row * size + values.argmax(axis=0).astype(jnp.int32)
    return jnp.where(values.max(axis=0) > -jnp.inf, best, first)


class _Contest(NamedTuple):
    """The best segment so far, and the start of the next run to try, where `pending`."""

    best: Segments
    value: Array
    start: Segments
    pending: Array


def _best_of_each_run(
    points: Points, cash: Cash, value_on: Callable[[Segments], Array], first: Segments
) -> Segments:
    """Try one segment from each run of rising segments that may cover `cash`, from the `first` that does.

    A binary search finds it. The number of runs is a property of the model, so the cost grows with the grid
    as n log n, and a grid with no fold takes no turn of the loop.
    """
    segment = jnp.arange(points.size, dtype=jnp.int32).reshape(points.shape)
    end_of_row = segment[:, -1:]
    rising = jnp.pad(points[:, 1:] > points[:, :-1], ((0, 0), (0, 1)))
    # For each segment: where its run stops, where the next run starts, and the least cash from there on.
    run_stops = jax.lax.cummin(jnp.where(rising, end_of_row, segment), axis=1, reverse=True)
    next_rising = jax.lax.cummin(jnp.where(rising, segment, end_of_row), axis=1, reverse=True)
    next_run = take(next_rising.ravel(), run_stops)
    least_later = take(jax.lax.cummin(points, axis=1, reverse=True).ravel(), next_run)

    def has_rival(segment: Segments) -> Array:
        return take(least_later.ravel(), segment) <= cash

    def try_run(contest: _Contest) -> _Contest:
        candidate = _search(points, cash, contest.start, take(run_stops.ravel(), contest.start) - 1)
        value = value_on(candidate)
        better = contest.pending & _covers(points, candidate, cash) & (value > contest.value)
        pending = contest.pending & has_rival(candidate)
        return _Contest(
            best=jnp.where(better, candidate, contest.best),
            value=jnp.where(better, value, contest.value),
            start=jnp.where(pending, take(next_run.ravel(), candidate), contest.start),
            pending=pending,
        )

    # Infinite cash would find a rival in the open top of a row, and never finish.
    start = _Contest(first, jnp.full(first.shape, -jnp.inf), first, has_rival(first) & jnp.isfinite(cash))
    return jax.lax.while_loop(lambda contest: contest.pending.any(), try_run, start).best


def _search(points: Points, cash: Cash, first: Segments, last: Segments) -> Segments:
    """The last segment from `first` to `last` that starts at or below `cash`, or else the first."""
    steps = (points.shape[1] - 2).bit_length()

    def halve(step: Array, found: Segments) -> Segments:
        trial = jnp.minimum(found + (2 ** (steps - 1) >> jnp.int32(step)), last)
        return jnp.where(take(points.ravel(), trial) <= cash, trial, found)

    start = jnp.broadcast_to(first, jnp.broadcast_shapes(first.shape, cash.shape))
    return jax.lax.fori_loop(0, steps, halve, start, unroll=on_accelerator())
