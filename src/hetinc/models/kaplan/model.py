"""From parameters to the life-cycle profiles that the data measure."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from hetinc.models.kaplan.distribution import push_forward, retirement_quantile
from hetinc.models.kaplan.parameters import PAPER_GRIDS, Grids, Parameters
from hetinc.models.kaplan.simulation import Lives, Shocks, simulate
from hetinc.models.kaplan.solver import Precision, Solution, solve
from hetinc.numerics import smooth_quantile
from hetinc.runtime.programs import brief_program

WEALTH_RANK = 0.75
_BANDWIDTH = 0.05
ByYear = Float[Array, " years"]


class Profiles(NamedTuple):
    """Moments of log consumption c, log hours h and log wages w, for experience 3 to 40.

    Attributes:
        retirement_wealth: the 75th percentile of wealth on entering retirement.
        off_grid: the share of households at or beyond the top of the asset grid, in the worst year.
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
    """The model's profiles, from the exact distribution or, given `shocks`, from simulated agents.

    Args:
        precision: that of the policies and the agents. Sums are always float64.
        measured: include measurement error, as the data do.
    """
    true = true_profiles(solve(parameters, grids=grids, precision=precision), shocks)
    return with_errors(true, parameters) if measured else true


def true_profiles(solution: Solution, shocks: Shocks | None, *, forward_only: bool = False) -> Profiles:
    if shocks is not None:
        return _from_agents(simulate(solution, shocks), solution.economy.grids)
    economy = solution.economy
    masses, sums = push_forward(solution, lambda c, h: (c, h, c * c, h * h, c * h), forward_only=forward_only)
    c, h, cc, hh, ch = sums.sum((2, 3)).T
    wc, wh = jnp.sum(sums[:, :2] * economy.log_wage[:, None], axis=(2, 3)).T
    w = jnp.sum(economy.odds * economy.shares * economy.log_wage, axis=(1, 2), dtype=float)
    wealth, off_grid = retirement_quantile(economy, masses, WEALTH_RANK), masses[:, -1].sum((1, 2)).max()
    return Profiles(c, h, cc - c * c, hh - h * h, wh - w * h, ch - c * h, wc - w * c, wealth, off_grid)


compiled_profiles = brief_program(true_profiles)


def with_errors(true: Profiles, p: Parameters) -> Profiles:
    """Wages are earnings over hours, so they carry the error in hours with its sign reversed."""
    return true._replace(
        var_c=true.var_c + p.v_mu_c, var_h=true.var_h + p.v_mu_h, cov_wh=true.cov_wh - p.v_mu_h
    )


def _from_agents(lives: Lives, grids: Grids) -> Profiles:
    weight = lives.weight / lives.weight.sum()
    logs = [x.astype(float) for x in (lives.log_consumption, lives.log_hours, lives.log_wage)]
    means = [weight @ x for x in logs]
    c, h, w = (x - mean for x, mean in zip(logs, means, strict=True))
    second = (weight @ (x * y) for x, y in ((c, c), (h, h), (w, h), (c, h), (w, c)))
    saved = lives.saving[:, -1].astype(float)
    wealth = smooth_quantile(saved, WEALTH_RANK, bandwidth=_BANDWIDTH, weights=weight)
    return Profiles._make((*means[:2], *second, wealth, jnp.max(weight @ (lives.saving > grids.asset_range))))
