"""Lumping the many values of one part of income into a few states, as the first draft of a small chain."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_CELLS_A_STANDARD_DEVIATION = 40  # values are rounded this finely before they are lumped
_LEAST_AUTOCORRELATION = 0.02  # at zero, a fit could not tell how to raise it
_MOST_AUTOCORRELATION = 0.9999
_NEGLIGIBLE = 1e-12


class Lumps(NamedTuple):
    """The `state` to which each value belongs, and each state's mean value and probability."""

    state: Int[np.ndarray, " values"]
    means: Float[np.ndarray, " states"]
    probabilities: Float[np.ndarray, " states"]


def lumped(values: Float[np.ndarray, " values"], weights: Float[np.ndarray, " values"], size: int) -> Lumps:
    """Cut a distribution into at most `size` intervals, with the least variance within them.

    This is k-means in one dimension, which dynamic programming solves exactly. Unlike equal probabilities, it
    gives a heavy tail states of its own.
    """
    weights = weights / weights.sum() + _NEGLIGIBLE / len(weights)
    sd = np.sqrt(weights @ (values - weights @ values) ** 2)
    _, cell = np.unique(
        np.round(values / np.clip(sd, 1e-4, 1) * _CELLS_A_STANDARD_DEVIATION), return_inverse=True
    )
    mass, total = (np.r_[0, np.cumsum(np.bincount(cell, weights * values**power))] for power in (0, 1))

    # The variance within intervals is least where the sum of mass * mean^2 is most. Entry [a, b] is that of
    # the cells from a up to b.
    between = mass[None] - mass[:, None]
    explained = (total[None] - total[:, None]) ** 2 / np.maximum(between, _NEGLIGIBLE)
    explained[between < _NEGLIGIBLE] = -np.inf
    best = explained[0]
    previous_cuts = []
    for _ in range(size - 1):
        candidates = best[:, None] + explained
        if not candidates[:, -1].max() > best[-1] + _NEGLIGIBLE:
            break
        previous_cuts.append(candidates.argmax(axis=0))
        best = candidates.max(axis=0)
    cuts = [len(mass) - 1]
    for previous in reversed(previous_cuts):
        cuts.append(previous[cuts[-1]])

    state = np.searchsorted(cuts[::-1], cell, side="right")
    probabilities = np.bincount(state, weights)
    return Lumps(state, np.bincount(state, weights * values) / probabilities, probabilities)


def lumped_rates(
    values: Float[np.ndarray, " values"],
    lumps: Lumps,
    today: Int[np.ndarray, " pairs"],
    tomorrow: Int[np.ndarray, " pairs"],
    weights: Float[np.ndarray, " pairs"],
) -> Float[np.ndarray, "states states"]:
    """The rates of moving between lumps, from weighted pairs of positions in `values` one period apart.

    The rates are in proportion to the flows, which keeps the lumps' probabilities. A small move across the
    edge of a lump counts as a large one, so they are all scaled to restore the autocorrelation.
    """
    size = len(lumps.means)
    if size == 1:
        return np.zeros((1, 1))
    weights = weights / weights.sum()
    flows = np.bincount(size * lumps.state[today] + lumps.state[tomorrow], weights, size**2).reshape(
        size, size
    )

    def turnover(x: np.ndarray) -> float:
        """One less the autocorrelation of x."""
        variance = weights @ (x[today] - weights @ x[today]) ** 2
        return weights @ (x[tomorrow] - x[today]) ** 2 / (2 * variance)

    speed = rate_for(1 - turnover(values)) / max(turnover(lumps.means[lumps.state]), _NEGLIGIBLE)
    return speed * flows / np.maximum(flows.sum(axis=1, keepdims=True), _NEGLIGIBLE)


def rate_for(autocorrelation: float, least: float = _LEAST_AUTOCORRELATION) -> float:
    """The rate of decay in continuous time that leaves this autocorrelation after one period."""
    return -np.log(np.clip(autocorrelation, least, _MOST_AUTOCORRELATION))
