"""A quick linear fit, which prepares the search for a fixed effect.

The pilot process is a fixed effect, a stationary AR(1) and a transitory shock. It sets starting values, the
unit of eta and the number of the quadrature's nodes.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from hetinc.errors import InputError
from hetinc.models.abb.data import MIN_HOUSEHOLDS, IncomeSample

MIN_WAVES_FIXED = 4
_RHOS = np.linspace(0.1, 0.98, 45)
_LEAST_TRANSITORY_SHARE = 0.02  # of the variance of growth: it keeps the covariance invertible
LONG_HISTORY = 0.9  # the rank of its number of waves


class Pilot(NamedTuple):
    """The variances of zeta, eta and eps, and eta's autocorrelation from wave to wave."""

    v_fixed: float
    v_eta: float
    v_eps: float
    rho: float


def fit_pilot(histories: IncomeSample) -> Pilot:
    """Match the autocovariances of income by least squares, with no variance below zero."""
    _require_long_histories(histories)
    lags, covariances, counts = _autocovariances(histories)
    weight = np.sqrt(counts)
    fits = []
    for rho in _RHOS:
        design = np.column_stack([np.ones(len(lags)), rho**lags, lags == 0])
        variances, distance = scipy.optimize.nnls(design * weight[:, None], covariances * weight)
        v_fixed, v_eta, v_eps = variances
        fits.append((distance, Pilot(v_fixed, v_eta, v_eps, rho)))
    _, best = min(fits)
    growth_variance = 2 * (covariances[0] - covariances[1])
    return best._replace(v_eps=max(best.v_eps, _LEAST_TRANSITORY_SHARE * growth_variance))


def posterior_share(histories: IncomeSample, pilot: Pilot) -> float:
    """The standard deviation of zeta given a long history, as a share of that in the population.

    To err on the narrow side, it takes zeta to vary as much as income itself.
    """
    waves = np.arange(int(np.quantile(np.bincount(histories.household), LONG_HISTORY)))
    lags = np.abs(np.subtract.outer(waves, waves))
    covariance = pilot.v_eta * pilot.rho**lags + pilot.v_eps * np.eye(len(waves))
    precision = np.linalg.inv(covariance).sum()  # of the GLS estimate of a household's own zeta
    return float(1 / np.sqrt(1 + precision * histories.deviation(histories.income) ** 2))


def _autocovariances(histories: IncomeSample) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lags in waves, from zero up, the autocovariance at each, and the weighted count behind it.

    Each is the variance less half the mean square of growth over that lag. Unlike a mean of products, that
    does not move with the levels of the few households that stay for long.
    """
    household = histories.household
    weight = histories.weight[household]
    size = np.ptp(histories.age) // histories.period + 1
    counts = np.zeros(size)
    squares = np.zeros(size)
    for rows_apart in range(np.bincount(household).max()):
        later = rows_apart + np.flatnonzero(
            household[rows_apart:] == household[: len(household) - rows_apart]
        )
        earlier = later - rows_apart
        lag = (histories.age[later] - histories.age[earlier]) // histories.period
        growth = histories.income[later] - histories.income[earlier]
        counts += np.bincount(lag, weight[later], size)
        squares += np.bincount(lag, weight[later] * growth**2, size)
    lags = np.flatnonzero(counts)
    variance = histories.deviation(histories.income) ** 2
    return lags, variance - squares[lags] / counts[lags] / 2, counts[lags]


def _require_long_histories(histories: IncomeSample) -> None:
    long = int(np.sum(np.bincount(histories.household) >= MIN_WAVES_FIXED))
    if long < MIN_HOUSEHOLDS:
        raise InputError(
            f"A fixed effect needs {MIN_HOUSEHOLDS} households in {MIN_WAVES_FIXED} waves or more, to tell "
            f"lasting differences from shocks that fade slowly. These data have {long:,}."
        )
