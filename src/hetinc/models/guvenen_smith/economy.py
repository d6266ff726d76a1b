"""All that follows from the parameters before anyone chooses: income, learning, debt limits and pensions.

The solver and the simulation both start from the `Economy` that is built here. Income is a floor plus
exp(profile[t] + alpha + beta t + z[t] + eps[t]) in year t of work, where z is an AR(1) with the shock eta and
eps is transitory. The household knows its level alpha, and learns its growth rate beta and z by a Kalman
filter. The *surprise* is the error in its forecast of log income above the floor.

A household's type is held in standardised units, in which sigma_beta = 0 and lam = 0 need no special case::

    alpha = sigma_alpha * ability,
    beta = sigma_beta * (corr_alpha_beta * ability + slope).

So `ability` is standard normal, and `slope` is the part of beta that alpha does not predict. Its variance is
1 - corr_alpha_beta^2, of which lam^2 is unknown to the household at 25.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from hetinc.lifecycle import piecewise_linear_benefit
from hetinc.models.guvenen_smith.learning import Learning, ar1_covariance, kalman_filter
from hetinc.models.guvenen_smith.parameters import EXPERIENCE, RETIRED_YEARS, WORKING_YEARS, Parameters
from hetinc.numerics.fusion import diagonal

# The paper's imitation of US Social Security: the kinks, as multiples of mean income, and the marginal
# replacement rate below, between and above them.
_PENSION_BEND_POINTS = (0.3, 2.0, 4.1)
_PENSION_RATES = (0.9, 0.32, 0.15, 0.0)
_LEAST_BELIEF_VARIANCE = 1e-4  # keeps a grid of beliefs from collapsing when everyone believes the same


class Year(NamedTuple):
    """What differs with age. Each field holds one working age, or has a leading axis over all of them.

    Attributes:
        experience: the paper's t, which is 1 at age 25.
        profile: the part of log income that all households share.
        limit: the most that may be owed at the end of the year.
        slope_spread, persistent_spread: the standard deviations across households of the beliefs about the
            slope and about z. They are the units of those beliefs' grids.
        learning: the gains and variances of the Kalman filter.
    """

    experience: Float[Array, "*ages"]
    profile: Float[Array, "*ages"]
    limit: Float[Array, "*ages"]
    slope_spread: Float[Array, "*ages"]
    persistent_spread: Float[Array, "*ages"]
    learning: Learning


class Beliefs(NamedTuple):
    """What a household knows and believes after seeing this year's income.

    Attributes:
        ability: alpha / sigma_alpha, which it knows.
        slope: its posterior mean of beta / sigma_beta - corr_alpha_beta * ability.
        persistent: its posterior mean of z, the persistent part of log income.
    """

    ability: Array
    slope: Array
    persistent: Array


class Economy(NamedTuple):
    """The environment in which households choose.

    Attributes:
        parameters: those from which the rest was computed.
        years: what differs with age, for ages 25 to 65.
        floor: the lowest possible income, as a level.
        mean_income: the mean over households and working ages.
        pension_intercept, pension_slope: the paper's k0 and k1, the coefficients in the regression of a
            household's mean lifetime income on its last income.
        retired_limits: the most that may be owed at the end of each year of retirement.
    """

    parameters: Parameters
    years: Year
    floor: Scalar
    mean_income: Scalar
    pension_intercept: Scalar
    pension_slope: Scalar
    retired_limits: Float[Array, " retired"]

    def trend(self, year: Year, ability: ArrayLike, slope: ArrayLike) -> Array:
        """Compute profile + alpha + beta t, which is log income above the floor when z and eps are zero.

        `ability` and `slope` are alpha and beta in the standardised units of `Beliefs`.
        """
        p = self.parameters
        beta = p.sigma_beta * (p.corr_alpha_beta * ability + slope)
        return year.profile + p.sigma_alpha * ability + beta * year.experience

    def surprised(self, year: Year, before: Beliefs, surprise: Array, eps: Array) -> tuple[Array, Beliefs]:
        """Advance one year: add a surprise to the forecast of income, and update beliefs by (4)-(6).

        Args:
            year: the year that is entered.
            before: the beliefs of the year before.
            surprise: a standard normal draw for the error in the household's forecast of log income.
            eps: a standard normal draw for the transitory shock. It is used only if households see that
                shock, since otherwise it is part of the surprise.

        Returns:
            This year's log income above the floor, and this year's beliefs.
        """
        p = self.parameters
        learning = year.learning
        forecast_error = jnp.sqrt(learning.surprise_variance) * surprise
        expected_z = p.rho * before.persistent
        log_income = self.trend(year, before.ability, before.slope) + expected_z + forecast_error
        if p.transitory == "seen":
            log_income = log_income + p.sigma_eps * eps
        slope = before.slope + learning.slope_gain * forecast_error
        persistent = expected_z + learning.persistent_gain * forecast_error
        return log_income, Beliefs(before.ability, slope, persistent)

    def income(self, log: ArrayLike) -> Array:
        """Compute the level of income, floor + exp(log), from the log of income above the floor."""
        return self.floor + jnp.exp(log)

    def pension(self, last_income: ArrayLike) -> Array:
        """Compute the yearly pension, from income at 65 without its transitory part.

        The last income predicts mean lifetime income, of which the pension is a concave, piecewise linear
        function. It is never below the floor.
        """
        relative_lifetime_income = (
            self.pension_intercept + self.pension_slope * last_income
        ) / self.mean_income
        benefit = self.mean_income * piecewise_linear_benefit(
            relative_lifetime_income, _PENSION_BEND_POINTS, _PENSION_RATES
        )
        return jnp.maximum(self.parameters.pension_scale * benefit, self.floor)


def persistent_covariance(p: Parameters) -> Float[Array, "ages ages"]:
    """Compute cov(z[s], z[t]) for all pairs of working years."""
    return ar1_covariance(p.rho, p.sigma_eta, WORKING_YEARS)


def profile_covariance(p: Parameters) -> Float[Array | np.ndarray, "ages ages"]:
    """Compute cov(alpha + beta s, alpha + beta t) for all pairs of working years."""
    cov_alpha_beta = p.corr_alpha_beta * p.sigma_alpha * p.sigma_beta
    return (
        p.sigma_alpha**2
        + cov_alpha_beta * np.add.outer(EXPERIENCE, EXPERIENCE)
        + p.sigma_beta**2 * np.outer(EXPERIENCE, EXPERIENCE)
    )


def log_income_variance(p: Parameters) -> Float[Array, " ages"]:
    """Compute var(alpha + beta t + z[t] + eps[t]), the variance of log income above the floor, by age."""
    return diagonal(jnp.add(profile_covariance(p), persistent_covariance(p))) + p.sigma_eps**2


def build_economy(p: Parameters) -> Economy:
    """Compute the Kalman filter, the income floor, the pension rule and the debt limits, in closed form."""
    noise_variance = 0.0 if p.transitory == "seen" else p.sigma_eps**2
    learning = kalman_filter(p.lam**2, p.sigma_beta * EXPERIENCE, p.rho, p.sigma_eta, noise_variance)
    cov_z = persistent_covariance(p)
    cov_without_eps = jnp.add(profile_covariance(p), cov_z)  # of alpha + beta t + z[t]

    # Income above the floor is lognormal, and the floor is a share of mean income, itself included.
    mean_above_floor = jnp.exp(p.profile + (diagonal(cov_without_eps) + p.sigma_eps**2) / 2)
    mean_income = mean_above_floor.mean() / (1 - p.income_floor)
    floor = p.income_floor * mean_income

    # The pension regresses mean lifetime income on the last income, less what the household takes to be
    # transitory in it. For lognormal X and Y, cov(X, Y) = E[X] E[Y] (exp(cov(log X, log Y)) - 1).
    # Since income is seen, the posterior variance of eps is also that of alpha + beta t + z. So the belief
    # about that part varies across households by this much less than the truth does.
    eps_posterior_variance = noise_variance * (1 - noise_variance / learning.surprise_variance[-1])
    last_log_variance = cov_without_eps[-1, -1] - eps_posterior_variance
    last_mean = jnp.exp(p.profile[-1] + last_log_variance / 2)
    covariance_over_mean = jnp.mean(mean_above_floor * jnp.expm1(cov_without_eps[:, -1]))
    variance_over_mean = last_mean * jnp.expm1(last_log_variance)
    pension_slope = covariance_over_mean / variance_over_mean
    pension_intercept = mean_income - pension_slope * (floor + last_mean)

    # Across households, the variance of a belief is that of the truth less the posterior variance.
    slope_belief_variance = 1 - p.corr_alpha_beta**2 - learning.slope_posterior_variance
    z_belief_variance = diagonal(cov_z) - learning.persistent_posterior_variance
    limits = p.borrowing_scale * floor * _limits_per_floor(p)
    years = Year(
        experience=jnp.asarray(EXPERIENCE),
        profile=jnp.asarray(p.profile),
        limit=limits[:WORKING_YEARS],
        slope_spread=jnp.sqrt(slope_belief_variance + _LEAST_BELIEF_VARIANCE),
        persistent_spread=jnp.sqrt(z_belief_variance + _LEAST_BELIEF_VARIANCE * p.sigma_eta**2),
        learning=learning,
    )
    return Economy(p, years, floor, mean_income, pension_intercept, pension_slope, limits[WORKING_YEARS:])


def _limits_per_floor(p: Parameters) -> Float[Array | np.ndarray, " life"]:
    """Compute the debt limit in each year of life, per unit of the income floor.

    It is the lenders' present value of an income of 1 in every later year. With q the bond price, a working
    year that is k years ahead counts (psi q)^k, and a year of retirement q^k.
    """
    life = WORKING_YEARS + RETIRED_YEARS
    years_ahead = np.arange(1.0, life)
    year_reached = np.add.outer(np.arange(life), years_ahead)
    working = 1.0 * (year_reached < WORKING_YEARS)
    retired = 1.0 * ((year_reached >= WORKING_YEARS) & (year_reached < life))
    return working @ (p.psi * p.bond_price) ** years_ahead + retired @ p.bond_price**years_ahead
