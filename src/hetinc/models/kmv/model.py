"""The moments of annual earnings that the process implies, and the process on a grid.

Annual earnings are an integral of exp(z1 + z2), so their moments have no closed form. They are sums over the
fixed *histories* of jumps in `histories.py`, each weighted by its probability. No jump appears or disappears
when a parameter changes, so the sums are smooth, and automatic derivatives are exact for them.

Time is in quarters. An axis of length two runs over the transitory component z1 and the persistent one z2.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float
from scipy.special import gammaln

from hetinc.models.growth_statistics import Statistic, eight_statistics
from hetinc.models.kmv.histories import MOST_JUMPS, Histories, Stretches, histories
from hetinc.models.kmv.process import QUARTERS, Parameters, stretch_earnings, value_after_jump
from hetinc.numerics import Quadrature
from hetinc.numerics.markov import MAX_STATES
from hetinc.numerics.sizes import require_size

_BLUR = 0.2  # of the edge of a share, in logs
_LEAST_COVERED = 0.99  # the probability of the histories in the rule, below which the moments are NaN
_GRID_REACH = 4.5  # standard deviations of a jump
_GRID_BEND = 3.0  # the larger, the more the states crowd around zero


class MomentSet(eqx.Module):
    """Which `statistics` to compute, and the `histories` over which to sum."""

    statistics: tuple[Statistic, ...] = eqx.field(static=True)
    histories: Histories


class Generators(NamedTuple):
    """The two components as independent Markov chains in continuous time.

    Attributes:
        states: the values of each component, of shape (2, size).
        rates: each one's generator, of shape (2, size, size). Entry `[c, i, j]` is the quarterly rate of
            moving from state i to state j, and each row sums to zero.
    """

    states: Float[Array, "2 size"]
    rates: Float[Array, "2 size size"]


def moments(parameters: Parameters, design: MomentSet | None = None) -> Float[Array, " moments"]:
    """Compute moments of log annual earnings and of their changes, in the stationary distribution.

    The function is pure, has no random draws, and is differentiable in every parameter.

    Args:
        parameters: the process.
        design: which moments to compute. Pass `problem(data).inputs` for those of a fit.

    Returns:
        By default, eight numbers: the variance of log earnings; the variances of its changes over one year
        and over five; their kurtoses; and the shares of one-year changes that are under 0.1, 0.2 and 0.5 in
        size. They are NaN if jumps are too frequent for the quadrature, which covers `lambda_1` up to 0.8
        and `lambda_2` up to 0.2.

    Example:
        >>> print(hetinc.kmv.moments(hetinc.kmv.Parameters())[:3].round(1))
        [0.7 0.2 0.5]
    """
    p = parameters
    design = design or MomentSet(eight_statistics(), histories())
    rule = design.histories
    probability = _probabilities(p, rule)
    covered = probability.sum()
    probability /= covered

    # In the stationary distribution, the time since the last jump is exponential.
    at_start = value_after_jump(p, rule.before.draw, -jnp.log(rule.before.rank) / p.arrival[:, None])
    first_year, at_end = _through_year(p, rule.first, at_start)

    distributions = {0: Quadrature(first_year, probability)}
    for span in {statistic.span for statistic in design.statistics} - {0}:
        starts = _across_gap(p, rule, at_end, QUARTERS * (span - 1))
        second_year, _ = _through_year(p, rule.second, starts.nodes)
        change = second_year - first_year[None]
        distributions[span] = Quadrature(change.ravel(), jnp.outer(starts.weights, probability).ravel())

    values = jnp.stack([s.of(*distributions[s.span], _BLUR) for s in design.statistics])
    return jnp.where(covered > _LEAST_COVERED, values, jnp.nan)


def solve(parameters: Parameters, *, size: int = 41) -> Generators:
    """Put each component on a grid, for a model in continuous time.

    A jump lands on each state with the normal probability of the interval around it. Decay is a move to the
    next state towards zero, at the rate that gives the drift -beta z (an upwind scheme). The error falls in
    proportion to 1 / `size`. For a small chain that moves once a quarter or a year, use `hetinc.discretise`.

    Args:
        parameters: the process.
        size: the number of states of each component. An even number gains one, so that zero is a state.

    Returns:
        The `states` and the generators, `rates`, of the two components. They are differentiable.

    Example:
        >>> hetinc.kmv.solve(hetinc.kmv.Parameters(), size=11).rates.shape
        (2, 11, 11)
    """
    require_size("The number of states", size, 3, MAX_STATES)
    p = parameters
    half = size // 2
    position = np.arange(-half, half + 1)
    grid = _GRID_REACH * np.sinh(_GRID_BEND * position / half) / np.sinh(_GRID_BEND)  # in units of sigma
    stay = np.eye(len(grid))

    landing = jnp.diff(ndtr((grid[1:] + grid[:-1]) / 2), prepend=0.0, append=1.0)
    inner = half + position - np.sign(position)
    speed = grid / np.where(position == 0, 1.0, grid - grid[inner])
    jumps = p.arrival[:, None, None] * (landing[None] - stay)
    drift = p.decay[:, None, None] * speed[:, None] * (stay[inner] - stay)
    return Generators(jnp.outer(p.sd, grid), jumps + drift)


def _probabilities(p: Parameters, rule: Histories) -> Float[Array, " histories"]:
    """Each history's probability: the Poisson probability of its numbers of jumps, times its weight."""
    count = np.arange(max(MOST_JUMPS) + 1)[None]
    expected = 2 * QUARTERS * p.arrival[:, None]
    poisson = jnp.exp(count * jnp.log(expected) - expected - gammaln(count + 1))
    return poisson[0, rule.jumps[0]] * poisson[1, rule.jumps[1]] * rule.weight


def _through_year(
    p: Parameters, year: Stretches, at_start: Float[Array, "... 2 histories"]
) -> tuple[Float[Array, "... histories"], Float[Array, "... 2 histories"]]:
    """Each history's log earnings in a year, and its components at the end, from those at the start."""
    origin = jnp.where(year.has_jumped, p.sd[:, None] * year.draw, at_start[..., year.history])
    z = origin * jnp.exp(-p.decay[:, None] * year.elapsed)
    by_stretch = stretch_earnings(p, z, year.length)
    earnings = jax.ops.segment_sum(by_stretch.T, year.history, len(year.last), indices_are_sorted=True).T
    at_end = z[..., year.last] * jnp.exp(-p.decay[:, None] * jnp.asarray(year.length)[year.last])
    return jnp.log(earnings), at_end


def _across_gap(p: Parameters, rule: Histories, z: Float[Array, "2 histories"], gap: int) -> Quadrature:
    """The components `gap` quarters after they were at `z`.

    Each has either only decayed or has jumped, in which case only its last jump matters. That makes four
    cases, whose nodes have the shape (4, 2, histories) and whose probabilities are exact.
    """
    if gap == 0:
        return Quadrature(z[None], jnp.ones(1))
    jump_probability = -jnp.expm1(-p.arrival * gap)
    # The time since the last jump is exponential, cut off at the length of the gap.
    elapsed = -jnp.log1p(-rule.between.rank * jump_probability[:, None]) / p.arrival[:, None]
    replaced = value_after_jump(p, rule.between.draw, elapsed)
    decayed = z * jnp.exp(-p.decay[:, None] * gap)
    has_jumped = np.array(list(np.ndindex(2, 2)), bool)
    weights = jnp.where(has_jumped, jump_probability[None], 1 - jump_probability[None]).prod(axis=1)
    return Quadrature(jnp.where(has_jumped[:, :, None], replaced[None], decayed[None]), weights)
