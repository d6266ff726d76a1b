"""The Kalman filter with which a household learns its growth rate and the persistent part of its income.

Its gains and variances depend on age but not on the household, so they are computed once for all ages. Both
the full model (economy.py) and the stylised one (linear_quadratic.py) use them.

The household sees one signal a year, its income, and cannot tell how much of it is due to its growth rate,
the *slope*, and how much to the AR(1) part z. Equation numbers are those of Guvenen and Smith (2010).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hetinc.numerics.fusion import diagonal


class Learning(NamedTuple):
    """The Kalman filter at each age: equations (2)-(3) of the paper.

    The surprise is this year's log income less last year's forecast of it. Beliefs are posterior means, and
    they follow (5)-(6)::

        slope[t] = slope[t-1] + slope_gain[t] * surprise[t],
        z[t] = rho * z[t-1] + persistent_gain[t] * surprise[t].

    Attributes:
        slope_gain, persistent_gain: the Kalman gains.
        surprise_variance: the variance of the surprise.
        slope_posterior_variance, persistent_posterior_variance: the variances of the true slope and the true
            z around the beliefs, once this year's income has been seen.
    """

    slope_gain: Float[Array, " ages"]
    persistent_gain: Float[Array, " ages"]
    surprise_variance: Float[Array, " ages"]
    slope_posterior_variance: Float[Array, " ages"]
    persistent_posterior_variance: Float[Array, " ages"]


def kalman_filter(
    prior_variance: ArrayLike,
    loadings: Float[ArrayLike, " ages"],
    rho: float | Array,
    sigma_eta: float | Array,
    noise_variance: float | Array,
) -> Learning:
    """Compute the Kalman filter for a constant slope and an AR(1) z, from the yearly signal::

        signal[t] = loadings[t] * slope + z[t] + noise[t].

    No recursion is needed. If L L' is the covariance matrix of the signals, with L lower triangular, then
    L^-1 signal is the series of surprises over their standard deviations, and those are the diagonal of L.
    A gain is the coefficient in the regression of the slope, or of z[t], on the surprise of year t.

    Args:
        prior_variance: the variance of the slope before the first signal.
        loadings: how much the slope moves each year's signal.
        rho, sigma_eta: the autocorrelation of z, and the standard deviation of its shock. It starts at zero.
        noise_variance: the variance of the independent noise in each signal.
    """
    loadings = jnp.asarray(loadings)
    years = len(loadings)
    cov_signal_slope = prior_variance * loadings
    cov_z = ar1_covariance(rho, sigma_eta, years)  # which is also the covariance of the signals with z
    cov_signal = jnp.outer(cov_signal_slope, loadings) + cov_z + noise_variance * np.eye(years)
    factor = jnp.linalg.cholesky(cov_signal)

    # A row for each standardised surprise: its covariance with the slope, and then with every year's z.
    covariances = jax.scipy.linalg.solve_triangular(
        factor, jnp.column_stack([cov_signal_slope, cov_z]), lower=True
    )
    cov_surprise_slope = covariances[:, 0]
    cov_surprise_z = covariances[:, 1:]
    surprise_sd = diagonal(factor)

    # Surprises are independent, so each one seen lowers a variance by the square of its covariance.
    seen_by_then = jnp.tri(years)
    return Learning(
        slope_gain=cov_surprise_slope / surprise_sd,
        persistent_gain=diagonal(cov_surprise_z) / surprise_sd,
        surprise_variance=surprise_sd**2,
        slope_posterior_variance=jnp.asarray(prior_variance) - seen_by_then @ cov_surprise_slope**2,
        persistent_posterior_variance=diagonal(cov_z) - jnp.sum(seen_by_then.T * cov_surprise_z**2, axis=0),
    )


def ar1_covariance(rho: float | Array, sigma_eta: float | Array, years: int) -> Float[Array, "years years"]:
    """Compute cov(z[s], z[t]), where z[t] = rho z[t-1] + eta[t] and z is zero before the first year."""
    lag = np.subtract.outer(np.arange(years), np.arange(years))
    # The response of z[s] to eta[t]. No power is below 1, so the derivative is finite at rho = 0.
    impulse_response = jnp.where(lag > 0, rho ** np.maximum(lag, 1.0), lag == 0)
    return sigma_eta**2 * impulse_response @ impulse_response.T
