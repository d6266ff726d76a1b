"""What follows from the parameters before anyone chooses: learning, the floor, the limit and the pension.

A household is described by `ability`, its alpha over sigma_alpha, and `slope`, the part of its beta that
alpha does not predict, over sigma_beta. In these units sigma_beta = 0 and lam = 0 need no special case.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hetinc.lifecycle import piecewise_linear_benefit
from hetinc.models.guvenen_smith.parameters import EXPERIENCE, RETIRED_YEARS, WORKING_YEARS, Parameters
from hetinc.numerics.fusion import diagonal

BEND_POINTS, RATES = (0.3, 2.0, 4.1), (0.9, 0.32, 0.15, 0.0)
_LEAST_SPREAD = 1e-4  # keeps a grid of beliefs open when everyone believes the same


class Learning(NamedTuple):
    """The Kalman filter (2)-(3), at each age. A surprise moves each belief by its gain."""

    slope_gain: Float[Array, " ages"]
    persistent_gain: Float[Array, " ages"]
    surprise_variance: Float[Array, " ages"]
    slope_doubt: Float[Array, " ages"]  # posterior variances
    persistent_doubt: Float[Array, " ages"]


class Year(NamedTuple):
    """What differs with age."""

    experience: Float[Array, "*ages"]
    profile: Float[Array, "*ages"]
    limit: Float[Array, "*ages"]  # the most that may be owed at the end of the year
    slope_spread: Float[Array, "*ages"]  # deviations of the beliefs across households: the grids' units
    persistent_spread: Float[Array, "*ages"]
    learning: Learning


class Beliefs(NamedTuple):
    """What a household knows and believes after seeing this year's income."""

    ability: Array
    slope: Array
    persistent: Array


class Economy(NamedTuple):
    parameters: Parameters
    years: Year
    floor: Float[Array, ""]
    mean_income: Float[Array, ""]
    pension_intercept: Float[Array, ""]  # k0 and k1, which predict lifetime mean income from the last
    pension_slope: Float[Array, ""]
    retired_limits: Float[Array, " retired"]

    def trend(self, year: Year, ability: ArrayLike, slope: ArrayLike) -> Array:
        """profile + alpha + beta t."""
        p = self.parameters
        beta = p.sigma_beta * (p.corr_alpha_beta * ability + slope)
        return year.profile + p.sigma_alpha * ability + beta * year.experience

    def surprised(self, year: Year, before: Beliefs, surprise: Array, eps: Array) -> tuple[Array, Beliefs]:
        """This year's log income above the floor and beliefs, by (4)-(6), after two standard normal draws."""
        p, learning = self.parameters, year.learning
        surprise, expected = jnp.sqrt(learning.surprise_variance) * surprise, p.rho * before.persistent
        log_income = self.trend(year, before.ability, before.slope) + expected + surprise
        if p.transitory == "seen":  # otherwise it is part of the surprise
            log_income = log_income + p.sigma_eps * eps
        slope = before.slope + learning.slope_gain * surprise
        return log_income, Beliefs(before.ability, slope, expected + learning.persistent_gain * surprise)

    def income(self, log: ArrayLike) -> Array:
        return self.floor + jnp.exp(log)

    def pension(self, last_income: ArrayLike) -> Array:
        predicted = (self.pension_intercept + self.pension_slope * last_income) / self.mean_income
        benefit = self.mean_income * piecewise_linear_benefit(predicted, BEND_POINTS, RATES)
        return jnp.maximum(self.parameters.pension_scale * benefit, self.floor)


def kalman_filter(
    prior_variance: ArrayLike,
    loadings: Float[ArrayLike, " ages"],
    rho: float | Array,
    sigma_eta: float | Array,
    noise: float | Array,
) -> Learning:
    """Learning a fixed slope and an AR(1) z from `loading * slope + z`, plus an error of variance `noise`.

    The Cholesky factor of the incomes' covariance holds every year's surprise, so no loop is needed.
    """
    loadings = jnp.asarray(loadings)
    with_slope, with_z = prior_variance * loadings, _autocovariance(rho, sigma_eta, len(loadings))
    factor = jnp.linalg.cholesky(jnp.outer(with_slope, loadings) + with_z + noise * np.eye(len(loadings)))
    # Each standardised surprise's covariance with the slope, and with every year's z.
    news = jax.scipy.linalg.solve_triangular(factor, jnp.column_stack([with_slope, with_z]), lower=True)
    slope, z, deviation = news[:, 0], news[:, 1:], diagonal(factor)
    so_far = jnp.tri(len(loadings))
    return Learning(
        slope_gain=slope / deviation,
        persistent_gain=diagonal(z) / deviation,
        surprise_variance=deviation**2,
        slope_doubt=jnp.asarray(prior_variance) - so_far @ slope**2,
        persistent_doubt=diagonal(with_z) - jnp.sum(so_far.T * z**2, axis=0),
    )


def persistent_covariance(p: Parameters) -> Float[Array, "ages ages"]:
    """cov(z[s], z[t]), from z = 0 before the first year."""
    return _autocovariance(p.rho, p.sigma_eta, WORKING_YEARS)


def _autocovariance(rho: float | Array, sigma_eta: float | Array, years: int) -> Float[Array, "years years"]:
    lag = np.subtract.outer(np.arange(years), np.arange(years))
    response = jnp.where(lag > 0, rho ** np.maximum(lag, 1.0), lag == 0)
    return sigma_eta**2 * response @ response.T


def profile_covariance(p: Parameters) -> Float[Array, "ages ages"]:
    """cov(alpha + beta s, alpha + beta t)."""
    cross = p.corr_alpha_beta * p.sigma_alpha * p.sigma_beta
    return (
        p.sigma_alpha**2
        + cross * np.add.outer(EXPERIENCE, EXPERIENCE)
        + p.sigma_beta**2 * np.outer(EXPERIENCE, EXPERIENCE)
    )


def log_income_variance(p: Parameters) -> Float[Array, " ages"]:
    """Of income above the floor."""
    return diagonal(profile_covariance(p) + persistent_covariance(p)) + p.sigma_eps**2


def build_economy(p: Parameters) -> Economy:
    noise = 0.0 if p.transitory == "seen" else p.sigma_eps**2
    learning = kalman_filter(p.lam**2, p.sigma_beta * EXPERIENCE, p.rho, p.sigma_eta, noise)
    persistent = persistent_covariance(p)
    lasting = profile_covariance(p) + persistent
    above_floor = jnp.exp(p.profile + (diagonal(lasting) + p.sigma_eps**2) / 2)
    mean_income = above_floor.mean() / (1 - p.income_floor)
    floor = p.income_floor * mean_income

    # The pension's regression, on the last income less what the household takes for transitory.
    last_variance = lasting[-1, -1] - noise * (1 - noise / learning.surprise_variance[-1])
    last_mean = jnp.exp(p.profile[-1] + last_variance / 2)
    k1 = jnp.mean(above_floor * jnp.expm1(lasting[:, -1])) / (last_mean * jnp.expm1(last_variance))

    limits = p.borrowing_scale * floor * _limits_per_floor(p)
    years = Year(
        experience=jnp.asarray(EXPERIENCE),
        profile=jnp.asarray(p.profile),
        limit=limits[:WORKING_YEARS],
        slope_spread=jnp.sqrt(1 - p.corr_alpha_beta**2 - learning.slope_doubt + _LEAST_SPREAD),
        persistent_spread=jnp.sqrt(
            diagonal(persistent) - learning.persistent_doubt + _LEAST_SPREAD * p.sigma_eta**2
        ),
        learning=learning,
    )
    k0 = mean_income - k1 * (floor + last_mean)
    return Economy(p, years, floor, mean_income, k0, k1, limits[WORKING_YEARS:])


def _limits_per_floor(p: Parameters) -> Float[Array, " life"]:
    """The lenders' present value of the floor in all later years: psi discounts the working ones further."""
    years = np.arange(WORKING_YEARS + RETIRED_YEARS)
    ahead = np.arange(1.0, len(years))
    reached = np.add.outer(years, ahead)
    working, retired = reached < WORKING_YEARS, (reached >= WORKING_YEARS) & (reached < len(years))
    return 1.0 * working @ (p.psi * p.bond_price) ** ahead + 1.0 * retired @ p.bond_price**ahead
