"""Compute the model's moments: means, variances and covariances at each year of experience.

`data` measures the same moments in a panel. `calibration` adds the choice of the discount factor `beta` and
of the mean disutility of work `mean_phi`.

Money is in mean annualised wages: what the average worker would earn by working the most hours possible in a
year. The parameters `v_mu_c` and `v_mu_h` are the variances of measurement error in log consumption and in
log hours.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from hetinc.models.kaplan.distribution import push_forward, retirement_wealth_quantile
from hetinc.models.kaplan.parameters import PAPER_GRIDS, Grids, Parameters
from hetinc.models.kaplan.simulation import Lives, Shocks, simulate
from hetinc.models.kaplan.solver import Precision, Solution, solve
from hetinc.numerics import smooth_quantile
from hetinc.runtime.programs import brief_program

# `beta` is calibrated to this quantile of wealth at retirement.
WEALTH_QUANTILE = 0.75
# That quantile of simulated agents is smoothed over this much wealth, so that it has a useful derivative.
_QUANTILE_BANDWIDTH = 0.05

ByYear = Float[Array, " years"]


class Profiles(NamedTuple):
    """The model's cross-sectional moments over the life cycle.

    Each of the first seven fields has 38 values, for experience 3 to 40. Money is in mean annualised wages,
    and hours are a share of the time endowment.

    Attributes:
        mean_c, mean_h: the means of log consumption and of log hours.
        var_c, var_h: the variances of log consumption and of log hours.
        cov_wh: the covariance of log wages with log hours.
        cov_ch: the covariance of log consumption with log hours.
        cov_wc: the covariance of log wages with log consumption.
        retirement_wealth: the 75th percentile of wealth on entering retirement.
        off_grid: the share of households at or beyond the top of the asset grid, in the year when that share
            is largest. If it is not close to zero, raise `Grids.asset_range`.
    """

    mean_c: ByYear
    mean_h: ByYear
    var_c: ByYear
    var_h: ByYear
    cov_wh: ByYear
    cov_ch: ByYear
    cov_wc: ByYear
    retirement_wealth: Scalar
    off_grid: Scalar


def moments(
    parameters: Parameters,
    *,
    grids: Grids = PAPER_GRIDS,
    shocks: Shocks | None = None,
    precision: Precision = "float64",
    measured: bool = True,
) -> Profiles:
    """Solve the model, and compute the moments of log consumption, hours and wages at each experience.

    `beta` and `mean_phi` are taken as given; `calibrate` chooses them first. The function is pure, so it
    works under `jax.jit`, `jax.grad` and `jax.vmap`.

    Args:
        parameters: the model's `Parameters`.
        grids: the number of points for each state variable.
        shocks: histories from `draw`, to take the moments of simulated agents. By default the whole
            distribution of households is iterated forwards, which has no sampling noise.
        precision: the floating-point type of the policies and the agents. Sums are always float64.
        measured: whether to include measurement error, as the data do. That adds `v_mu_c` to `var_c` and
            `v_mu_h` to `var_h`, and takes `v_mu_h` from `cov_wh`.

    Returns:
        `Profiles`, with a value of each moment for experience 3 to 40.

    Example:
        >>> small = hetinc.kaplan.Grids(assets=16, phi=2, fixed=3, persistent=5, transitory=3)
        >>> profiles = hetinc.kaplan.moments(hetinc.kaplan.Parameters(), grids=small)
        >>> bool(profiles.var_h[15] < profiles.var_h[0])  # inequality in hours falls early in life
        True
    """
    profiles = true_profiles(solve(parameters, grids=grids, precision=precision), shocks)
    return with_measurement_error(profiles, parameters) if measured else profiles


def true_profiles(solution: Solution, shocks: Shocks | None, *, forward_mode_only: bool = False) -> Profiles:
    """Compute a solved model's moments, without measurement error.

    Args:
        shocks: the histories of the agents to simulate, or None to use the whole distribution.
        forward_mode_only: makes `jax.jacfwd` of the distribution faster on a CPU, and `jax.grad` impossible.
    """
    if shocks is None:
        return _profiles_of_distribution(solution, forward_mode_only)
    return _profiles_of_agents(simulate(solution, shocks), solution.economy.grids)


compiled_true_profiles = brief_program(true_profiles)


def with_measurement_error(true: Profiles, p: Parameters) -> Profiles:
    """Add classical measurement error, with the variances in `p`, to the `true` moments.

    Wages are measured as earnings over hours. So they carry the error in hours with its sign reversed, which
    lowers their covariance with hours (division bias).
    """
    return true._replace(
        var_c=true.var_c + p.v_mu_c, var_h=true.var_h + p.v_mu_h, cov_wh=true.cov_wh - p.v_mu_h
    )


def _profiles_of_distribution(solution: Solution, forward_mode_only: bool) -> Profiles:
    """The moments of the whole distribution. Here c, h and w are log consumption, hours and wages."""
    economy = solution.economy
    # `masses` is the distribution by (year, wealth, 1, kind), and `sums` is each outcome times the share of
    # households, summed over wealth, by (year, outcome, shock, kind). A kind is a household's type and
    # persistent wage, and a shock is the year's transitory wage and unemployment.
    masses, sums = push_forward(
        solution, lambda c, h: (c, h, c * c, h * h, c * h), forward_mode_only=forward_mode_only
    )
    mean_c, mean_h, mean_cc, mean_hh, mean_ch = sums.sum((2, 3)).T
    # The wage does not depend on wealth, so it can multiply the sums of c and h over wealth.
    sums_of_c_and_h = sums[:, :2]
    mean_wc, mean_wh = jnp.sum(sums_of_c_and_h * economy.log_wage[:, None], axis=(2, 3)).T
    # `shares` are the probabilities of the kinds, and `odds` those of the shocks given the kind.
    mean_w = jnp.sum(economy.odds * economy.shares * economy.log_wage, axis=(1, 2), dtype=float)
    retirement_wealth = retirement_wealth_quantile(economy, masses, WEALTH_QUANTILE)
    off_grid = masses[:, -1].sum((1, 2)).max()
    return Profiles(
        mean_c=mean_c,
        mean_h=mean_h,
        var_c=mean_cc - mean_c * mean_c,
        var_h=mean_hh - mean_h * mean_h,
        cov_wh=mean_wh - mean_w * mean_h,
        cov_ch=mean_ch - mean_c * mean_h,
        cov_wc=mean_wc - mean_w * mean_c,
        retirement_wealth=retirement_wealth,
        off_grid=off_grid,
    )


def _profiles_of_agents(lives: Lives, grids: Grids) -> Profiles:
    """The weighted sample moments of simulated agents."""
    weight = lives.weight / lives.weight.sum()
    log_c = lives.log_consumption.astype(float)
    log_h = lives.log_hours.astype(float)
    log_w = lives.log_wage.astype(float)
    mean_c = weight @ log_c
    mean_h = weight @ log_h
    mean_w = weight @ log_w
    centred_c = log_c - mean_c
    centred_h = log_h - mean_h
    centred_w = log_w - mean_w
    final_saving = lives.saving[:, -1].astype(float)
    return Profiles(
        mean_c=mean_c,
        mean_h=mean_h,
        var_c=weight @ (centred_c * centred_c),
        var_h=weight @ (centred_h * centred_h),
        cov_wh=weight @ (centred_w * centred_h),
        cov_ch=weight @ (centred_c * centred_h),
        cov_wc=weight @ (centred_w * centred_c),
        retirement_wealth=smooth_quantile(
            final_saving, WEALTH_QUANTILE, bandwidth=_QUANTILE_BANDWIDTH, weights=weight
        ),
        off_grid=jnp.max(weight @ (lives.saving > grids.asset_range)),
    )
