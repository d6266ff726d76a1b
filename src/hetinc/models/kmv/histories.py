"""A quadrature rule over the jumps that two years can hold. It does not depend on the parameters.

A *history* gives the time and the standard normal draw of every jump in two years, called the first and the
second, which need not be adjacent. It also describes the last jump *before* the first year, and the last one
*between* the two, should there be any. A *stretch* is a length of time without a jump. Time is in quarters,
and an axis of length two runs over the transitory and the persistent component.

Given their numbers, the jumps of a Poisson process fall at uniform times, whatever its rate. So the histories
are grouped by their numbers of jumps, and each group is a Sobol sequence over times and draws. The arrival
rates then enter only through the groups' Poisson probabilities, which `model.py` supplies.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtr, ndtri

from hetinc.models.kmv.process import QUARTERS

MOST_JUMPS = (13, 5)  # of each component, in the two years together
POINTS = 2048  # the default number of histories in the largest groups
_FEWEST_POINTS = 8
# Expected numbers of jumps in two years. A group gets the points that it needs under the worst of these.
_TYPICAL_JUMPS = ((0.6, 0.06), (2.0, 0.1))
_BITS = 30  # of a Sobol point
_WIDENING = 1.25  # of the draws that decide the tails


class Stretches(NamedTuple):
    """The stretches into which jumps cut one year, for one history after another and in order of time.

    Attributes:
        history: the number of the history to which each belongs.
        length: how long it lasts.
        has_jumped: whether each component has jumped yet in this year.
        draw: the draw of its latest jump, if so.
        elapsed: the time from that jump, or else from the start of the year, to the start of the stretch.
        last: for each history, the position of its last stretch.
    """

    history: Int[np.ndarray, " stretches"]
    length: Float[np.ndarray, " stretches"]
    has_jumped: Bool[np.ndarray, "2 stretches"]
    draw: Float[np.ndarray, "2 stretches"]
    elapsed: Float[np.ndarray, "2 stretches"]
    last: Int[np.ndarray, " histories"]


class LastJump(NamedTuple):
    """Each component's last jump before some date: its normal `draw`, and the uniform `rank` of its age."""

    draw: Float[np.ndarray, "2 histories"]
    rank: Float[np.ndarray, "2 histories"]


class Histories(NamedTuple):
    """The rule.

    Attributes:
        jumps: the number of jumps of each component in the two years.
        weight: the probability of each history, given those numbers.
        before, between: the last jumps before the first year, and between the two years.
        first, second: the stretches of each year.
    """

    jumps: Int[np.ndarray, "2 histories"]
    weight: Float[np.ndarray, " histories"]
    before: LastJump
    between: LastJump
    first: Stretches
    second: Stretches


class _Group(NamedTuple):
    """The histories that have the same numbers of jumps. Only its first `jumps` columns hold a jump."""

    jumps: Int[np.ndarray, "2 histories"]
    weight: Float[np.ndarray, " histories"]
    outer: Float[np.ndarray, "4 2 histories"]  # the draws and ranks of the jumps before and between
    time: Float[np.ndarray, "2 histories most"]  # from 0 to 8 quarters, and infinite for no jump
    draw: Float[np.ndarray, "2 histories most"]


@functools.lru_cache(maxsize=8)
def histories(points: int = POINTS, seed: int = 0) -> Histories:
    """Build the rule. Rules with the same `points` have arrays of the same shapes.

    Args:
        points: the number of histories in the largest groups, which is a power of two.
        seed: of the random digital shifts of the Sobol points. Another seed shows the rule's error.
    """
    from scipy.stats import qmc  # slow to import, and only a fit needs it

    dimensions = 8 + 2 * sum(MOST_JUMPS)
    sobol = (qmc.Sobol(dimensions, scramble=False, bits=_BITS).random(points) * 2**_BITS).astype(int)
    rng = np.random.default_rng(seed)
    groups = []
    for jumps in itertools.product(*(range(most + 1) for most in MOST_JUMPS)):
        shifted = sobol[: _group_size(jumps, points)] ^ rng.integers(2**_BITS, size=dimensions)
        groups.append(_group(jumps, (shifted.T + 0.5) / 2**_BITS))

    outer = np.concatenate([group.outer for group in groups], axis=-1)
    time = np.concatenate([group.time for group in groups], axis=1)
    draw = np.concatenate([group.draw for group in groups], axis=1)
    return Histories(
        jumps=np.concatenate([group.jumps for group in groups], axis=1),
        weight=np.concatenate([group.weight for group in groups]),
        before=LastJump(*outer[:2]),
        between=LastJump(*outer[2:]),
        first=_stretches(time, draw),
        second=_stretches(time - QUARTERS, draw),
    )


def _group_size(jumps: tuple[int, ...], points: int) -> int:
    """A power of two that grows with the group's probability.

    Persistent jumps are large, so they count for more. The growth is less than proportional, because the
    error of a Sobol sequence falls faster than that of random draws.
    """
    importance = 0.0
    for means in _TYPICAL_JUMPS:
        poisson = [
            mean**n * math.exp(-mean) / math.factorial(n) for n, mean in zip(jumps, means, strict=True)
        ]
        importance = max(importance, math.prod(poisson) * 3 ** min(jumps[1], 2))
    wanted = max(points * (3 * importance) ** 0.6, _FEWEST_POINTS)
    return min(2 ** round(math.log2(wanted)), points)


def _group(jumps: tuple[int, ...], uniforms: Float[np.ndarray, "dimensions histories"]) -> _Group:
    """Turn Sobol points into histories. The first dimensions are the most even, so go to what matters most.

    Fourth moments depend on rare, large draws. So some draws come from a wider normal distribution, and each
    history's weight corrects for that (importance sampling).
    """
    size = uniforms.shape[1]
    unused = iter(uniforms)
    weight = np.ones(size)

    def normal(widening: float) -> np.ndarray:
        standard = ndtri(next(unused))
        weight[:] *= np.exp((1 - widening**2) * standard**2 / 2)
        return widening * standard

    outer = np.zeros((4, 2, size))
    time = np.full((2, size, max(MOST_JUMPS)), np.inf)
    draw = np.zeros_like(time)

    def add_jumps(component: int) -> None:
        """Draw the largest of the component's jumps first, since it matters most, and then smaller ones."""
        count = jumps[component]
        if not count:
            return
        widened = normal(_WIDENING)
        # The largest of n draws has the distribution function F^n, with F that of one draw's size.
        within = (2 * ndtr(np.abs(widened)) - 1) ** (1 / count) * (1 - 1e-15)
        for jump in range(count):
            position = 2 * next(unused) - 1 if jump else np.sign(widened)
            draw[component, :, jump] = ndtri((1 + position * within) / 2)
            time[component, :, jump] = 2 * QUARTERS * next(unused)

    add_jumps(1)
    add_jumps(0)
    outer[0, 1], outer[1, 1] = normal(_WIDENING), next(unused)
    outer[2, 1] = normal(_WIDENING)
    outer[0, 0], outer[1, 0] = normal(1.0), next(unused)
    outer[2, 0], outer[3, 0] = normal(1.0), next(unused)
    outer[3, 1] = next(unused)
    return _Group(np.tile(np.array(jumps)[:, None], size), weight / weight.sum(), outer, time, draw)


def _stretches(
    time: Float[np.ndarray, "2 histories most"], draw: Float[np.ndarray, "2 histories most"]
) -> Stretches:
    """Cut the year from time 0 to 4 at every jump that falls within it."""
    time = np.where((time > 0) & (time < QUARTERS), time, np.inf)
    cuts = np.sort(np.c_[np.zeros(time.shape[1]), time[0], time[1]], axis=1)
    history, column = np.nonzero(np.isfinite(cuts))
    start = cuts[history, column]
    end = np.minimum(cuts[history, column + 1], QUARTERS)

    so_far = np.where(time[:, history] <= start[:, None], time[:, history], 0.0)
    latest_time = so_far.max(axis=-1)
    latest_draw = draw[np.arange(2)[:, None], history, so_far.argmax(axis=-1)]
    last = np.cumsum(np.bincount(history)) - 1
    return Stretches(history, end - start, latest_time > 0, latest_draw, start - latest_time, last)
