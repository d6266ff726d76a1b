"""The moments of a stationary chain's annual income, with no simulation.

y is the log of mean income over a year's periods. A quarterly chain of 35 states has 1.5 million paths
through a year, so the distribution of y is carried on evenly spaced *bins*. A value between two bins is
divided between them so as to keep its mean. With a thousand bins, that adds a negligible variance.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hetinc.models.growth_statistics import Statistic
from hetinc.numerics import Quadrature

_MARGIN = 1e-3  # between the outermost values and the outermost bins
_FLOOR_ITERATIONS = 50


def annual_statistics(
    statistics: Sequence[Statistic],
    log_income: Quadrature,
    transitions: Float[Array, "states states"],
    stationary: Float[Array, " states"],
    *,
    periods: int,
    size: int,
    blur: ArrayLike,
) -> Float[Array, " statistics"]:
    """Compute statistics of y and of its changes. The function is pure and differentiable.

    Given the state that links them, two years' values of y are independent. So the distribution of their
    difference is a sum over states of cross-correlations, which Fourier transforms give.

    Args:
        statistics: which to compute.
        log_income: its values in each state and their probabilities, of shape (states, draws). With several
            periods in a year, there must be one draw.
        transitions: over one period, for those who survive.
        stationary: the distribution of states at the start of a year.
        periods: how many make a year.
        size: the number of bins.
        blur: how far the edge of a share is smoothed, as in `Statistic.of`.
    """
    values = jax.lax.stop_gradient(log_income.nodes)
    bins = jnp.linspace(values.min() - _MARGIN, values.max() + _MARGIN, size)
    one_period = _onto_bins(bins, log_income.nodes, log_income.weights)

    # `ending[i]` is the joint probability of y and of state i in the year's last period. `starting[i]` is the
    # distribution of y given state i in its first period. Each pass adds one period to the mean.
    ending = stationary[:, None] * one_period
    starting = one_period
    for so_far in range(1, periods):
        means = jnp.logaddexp(bins[None] + np.log(so_far), log_income.nodes) - np.log(so_far + 1)
        ending = _onto_bins(bins, means, transitions.T @ ending)
        starting = _onto_bins(bins, means, transitions @ starting)

    distributions = {0: Quadrature(bins, ending.sum(axis=0))}
    differences = (bins[1] - bins[0]) * np.fft.fftfreq(2 * size, 1 / (2 * size))
    earlier = jnp.conj(jnp.fft.rfft(ending, 2 * size))
    for span in sorted({statistic.span for statistic in statistics} - {0}):
        across_gap = jnp.linalg.matrix_power(transitions, periods * (span - 1) + 1)
        later = jnp.fft.rfft(across_gap @ starting, 2 * size)
        distributions[span] = Quadrature(differences, jnp.fft.irfft(jnp.sum(earlier * later, axis=0)))
    return jnp.stack([s.of(*distributions[s.span], blur) for s in statistics])


def floored(log_income: Array, probabilities: Array, floor: ArrayLike) -> Array:
    """Raise income to `floor` times its mean, where that mean is itself taken after the floor."""

    def next_mean(mean: Array, _: None) -> tuple[Array, None]:
        return jnp.sum(probabilities * jnp.maximum(income, floor * mean)), None

    income = jnp.exp(log_income)
    mean, _ = jax.lax.scan(next_mean, jnp.sum(probabilities * income), length=_FLOOR_ITERATIONS)
    return jnp.log(jnp.maximum(income, floor * mean))


def _onto_bins(
    bins: Float[Array, " size"], values: Float[Array, "states n"], probabilities: Float[Array, "states n"]
) -> Float[Array, "states size"]:
    """For each state, divide the probability of each value between the two bins around it."""
    position = (values - bins[0]) / (bins[1] - bins[0])
    lower = jnp.clip(jnp.floor(position).astype(int), 0, len(bins) - 2)
    on_upper = probabilities * (position - lower)
    state = np.arange(len(values))[:, None]
    on_lower_bins = jnp.zeros((len(values), len(bins))).at[state, lower].add(probabilities - on_upper)
    return on_lower_bins.at[state, lower + 1].add(on_upper)
