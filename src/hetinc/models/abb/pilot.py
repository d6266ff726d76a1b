"""A quick fit of a linear income process, which prepares the search when there is a fixed effect.

This "pilot" process is a fixed effect zeta, a stationary AR(1) eta and a transitory shock eps. `problem.py`
takes from it the starting values, the unit of eta and the number of quadrature nodes for zeta.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from hetinc.errors import InputError
from hetinc.models.abb.data import MIN_HOUSEHOLDS, IncomeSample

MIN_WAVES_FIXED = 4  # a fixed effect needs one wave more than the model without it
_RHOS = np.linspace(0.1, 0.98, 45)  # the autocorrelations that are tried
_LEAST_TRANSITORY_SHARE = 0.02  # of the variance of growth: it keeps the covariance invertible
LONG_HISTORY_RANK = 0.9  # a "long history" has this quantile of the households' numbers of waves


class Pilot(NamedTuple):
    """The variances of zeta, eta and eps, and eta's autocorrelation from wave to wave."""

    v_fixed: float
    v_eta: float
    v_eps: float
    rho: float


def fit_pilot(sample: IncomeSample) -> Pilot:
    """Fit the linear process to the autocovariances of income, by weighted least squares.

    At a lag of k waves, the model's autocovariance is::

        v_fixed + v_eta * rho^k + v_eps * 1[k = 0]

    For each rho on a grid, non-negative least squares gives the three variances, and the best fit is kept.

    Raises:
        InputError: if fewer than 200 households have four waves.
    """
    _require_long_histories(sample)
    lags, covariances, counts = _autocovariances(sample)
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


def relative_posterior_sd(sample: IncomeSample, pilot: Pilot) -> float:
    """The posterior standard deviation of zeta given a long history of incomes, over its prior one.

    With C the pilot's covariance matrix of eta + eps over that history, and v the prior variance, it is::

        1 / sqrt(1 + v * (the sum of the entries of C^-1))

    It tells how close together the quadrature's nodes must be. To err on the narrow side, v is the variance
    of income itself.
    """
    waves = np.arange(int(np.quantile(np.bincount(sample.household), LONG_HISTORY_RANK)))
    lags = np.abs(np.subtract.outer(waves, waves))
    covariance = pilot.v_eta * pilot.rho**lags + pilot.v_eps * np.eye(len(waves))
    precision = np.linalg.inv(covariance).sum()  # of the GLS estimate of a household's own zeta
    return float(1 / np.sqrt(1 + precision * sample.standard_deviation(sample.income) ** 2))


def _autocovariances(sample: IncomeSample) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lags in waves, from zero up, the autocovariance at each, and the weighted count behind it.

    Each is the variance less half the mean square of growth over that lag. Unlike a mean of products, that
    does not move with the levels of the few households that stay for long.
    """
    household = sample.household
    weight = sample.weight[household]
    size = np.ptp(sample.age) // sample.period + 1
    counts = np.zeros(size)
    squares = np.zeros(size)
    for rows_apart in range(np.bincount(household).max()):
        later = rows_apart + np.flatnonzero(
            household[rows_apart:] == household[: len(household) - rows_apart]
        )
        earlier = later - rows_apart
        lag = (sample.age[later] - sample.age[earlier]) // sample.period
        growth = sample.income[later] - sample.income[earlier]
        counts += np.bincount(lag, weight[later], size)
        squares += np.bincount(lag, weight[later] * growth**2, size)
    lags = np.flatnonzero(counts)
    variance = sample.standard_deviation(sample.income) ** 2
    return lags, variance - squares[lags] / counts[lags] / 2, counts[lags]


def _require_long_histories(sample: IncomeSample) -> None:
    """Raise `InputError` unless enough households have enough waves to identify a fixed effect."""
    long_enough = int(np.sum(np.bincount(sample.household) >= MIN_WAVES_FIXED))
    if long_enough < MIN_HOUSEHOLDS:
        raise InputError(
            f"A fixed effect needs {MIN_HOUSEHOLDS} households in {MIN_WAVES_FIXED} waves or more, to tell "
            f"permanent differences from shocks that fade slowly. These data have {long_enough:,}."
        )
