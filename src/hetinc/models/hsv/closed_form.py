"""Closed-form estimators, taken from the papers' proofs of identification.

They recover the parameters exactly from the model's own moments. On data they are noisy, so `problem.py`
uses them only for the starting values of the search.

With `sigma_hat` = (sigma + tau) / (1 - tau), the logs of the wage, hours and consumption are::

    w = alpha + kappa + theta
    h = -phi - zeta + (1 - gamma) / (sigma_hat + gamma) alpha + (kappa + theta) / sigma_hat
    c = (1 - tau) (-phi + (1 + sigma_hat) / (sigma_hat + gamma) alpha)

`alpha` is an uninsurable random walk and `kappa` an insurable one, whose shocks have the variances `v_omega`
and `v_eta`. `theta` is an insurable transitory shock. `phi` and `zeta` are the fixed and the transitory
distaste for work. `gamma` is risk aversion, `sigma` the inverse Frisch elasticity, and `tau` the
progressivity of taxes. A name that starts with `v_` is a variance: `v_alpha0` and `v_kappa0` are those at
entry to work, and `v_mu_y`, `v_mu_h` and `v_mu_c` those of measurement error in earnings, hours and
consumption. `v_phi_alpha` is the covariance of `phi` with `alpha`.

An interval is the time between two successive waves. Both estimators take three arrays, each of which holds
a 3 by 3 covariance matrix of log (wage, hours, consumption) for every interval:

- `rise`: the change over the interval in one cohort's covariances of levels;
- `growth`: the covariances of growth over the interval;
- `entry`: the covariances of levels among those who enter in the interval's first wave.

Let P be the covariance due to the interval's permanent shocks, and let T0 and T1 be the covariances due to
transitory shocks and measurement error in its two waves. Then `rise` is P + T1 - T0 and `growth` is
P + T1 + T0, so T0 = (`growth` - `rise`) / 2.

In the estimates, `v_omega` and `v_eta` are sums over each interval's years, so the waves may have any spacing
(Corollary 3.1 of the 2012 appendix). `v_theta` and the variances at entry belong to the interval's first
wave. `v_eta` lacks the last interval, for which only its sum with the last wave's `v_theta` is identified.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hetinc.estimation.moments.cells import Moments
from hetinc.models.hsv.data import MomentKind
from hetinc.models.hsv.model import VARIABLES
from hetinc.models.hsv.presets import ASSUMED_V_MU_H

Covariances = Float[np.ndarray, "intervals variables variables"]
ByInterval = Float[np.ndarray, " intervals"]
Estimates = dict[str, float | np.ndarray]  # by the parameter's name: a number, or one for each interval
W, H, C = range(3)  # the rows and columns of log wage, hours and consumption

# Noise can put a closed form far out, or make a variance negative. Starting values are clipped to these.
_START_RANGES = {
    "gamma": (0.5, 5.0),
    "sigma": (1.0, 8.0),
    "v_phi_alpha": (-0.02, 0.02),
    "v_omega": (0.001, 0.02),
    "v_eta": (0.001, 0.02),
}
_START_RANGE_OF_OTHER_VARIANCES = (0.005, 0.2)


class _FirstSteps(NamedTuple):
    """What the two proofs find by different routes. The remaining parameters follow from it in one way.

    Attributes:
        hours_on_alpha: the response of log hours to an uninsurable shock, (1 - gamma) / (sigma_hat + gamma).
        frisch: the response of log hours to an insurable shock, 1 / sigma_hat.
        insurable_rise: the rise in the insurable variance of wages: `v_eta` plus the change in `v_theta`.
        v_omega, v_theta, v_alpha0, v_phi_alpha: estimates of the parameters of those names.
    """

    hours_on_alpha: float
    frisch: float
    insurable_rise: ByInterval
    v_omega: ByInterval
    v_theta: ByInterval
    v_alpha0: ByInterval
    v_phi_alpha: float


def estimate_with_consumption(
    rise: Covariances, growth: Covariances, entry: Covariances, *, v_mu_h: float, tau: float = 0.0
) -> Estimates:
    """Estimate the parameters from the covariances of wages, hours and consumption.

    This is Proposition 2 and Corollary 1 (B) of the 2007 paper, extended to a progressive tax.

    Args:
        rise, growth, entry: for each interval between waves, the change in a cohort's covariances of
            levels, the covariances of growth, and the covariances of levels among entrants.
        v_mu_h: the variance of measurement error in hours, which must be assumed.
        tau: the progressivity of taxes.
    """
    after_tax = 1 - tau

    # Only uninsurable shocks move consumption. If b is its response, var(c) rises by b^2 v_omega and
    # cov(c, w) by b v_omega. The rest of the rise in var(w) and cov(w, h) is due to insurable shocks.
    consumption_on_alpha = rise[:, C, C].sum() / rise[:, C, W].sum()
    v_omega = rise[:, C, W] / consumption_on_alpha
    hours_on_alpha = consumption_on_alpha / after_tax - 1
    insurable_rise = rise[:, W, W] - v_omega
    frisch = (rise[:, W, H] - hours_on_alpha * v_omega).sum() / insurable_rise.sum()

    # The transitory part of cov(w, h) is frisch * v_theta - v_mu_h.
    transitory = (growth - rise) / 2
    v_theta = (transitory[:, W, H] + v_mu_h) / frisch
    v_mu_y = np.mean(transitory[:, W, W] - v_theta) - v_mu_h
    v_zeta = np.mean(transitory[:, H, H] - frisch**2 * v_theta) - v_mu_h

    # Among entrants, the permanent parts of var(w), cov(w, h) and cov(c, w) are three linear equations in
    # v_alpha0, v_kappa0 and v_phi_alpha.
    permanent = entry - transitory
    earnings_on_alpha = 1 + hours_on_alpha
    pre_tax_cov_cw = permanent[:, C, W] / after_tax
    v_alpha0 = (pre_tax_cov_cw - permanent[:, W, H] + frisch * permanent[:, W, W]) / (1 + frisch)
    v_phi_alpha = float(np.mean(earnings_on_alpha * v_alpha0 - pre_tax_cov_cw))
    steps = _FirstSteps(hours_on_alpha, frisch, insurable_rise, v_omega, v_theta, v_alpha0, v_phi_alpha)
    estimates = _remaining_estimates(steps, permanent, tau)

    # Measurement error is the part of the entrants' var(c) that the model leaves unexplained.
    pre_tax_var_c = estimates["v_phi"] - 2 * earnings_on_alpha * v_phi_alpha + earnings_on_alpha**2 * v_alpha0
    v_mu_c = np.mean(entry[:, C, C] - after_tax**2 * pre_tax_var_c)
    return estimates | {"v_mu_y": v_mu_y, "v_zeta": v_zeta, "v_phi_alpha": v_phi_alpha, "v_mu_c": v_mu_c}


def estimate_without_consumption(
    rise: Covariances, growth: Covariances, entry: Covariances, *, v_mu_y: float, tau: float = 0.0
) -> Estimates:
    """Estimate the parameters from the covariances of wages and hours alone.

    This is Proposition 3 of the 2012 appendix, which takes `v_zeta` and `v_phi_alpha` to be zero.

    Args:
        rise, growth, entry: for each interval between waves, the change in a cohort's covariances of
            levels, the covariances of growth, and the covariances of levels among entrants.
        v_mu_y: the variance of measurement error in earnings, which must be assumed.
        tau: the progressivity of taxes.
    """
    # Error in hours cancels from earnings y = w + h. So the transitory parts of cov(y, h) and of
    # cov(y, w) - v_mu_y are (1 + frisch) v_theta times frisch and times 1.
    transitory = (growth - rise) / 2
    cov_earnings_hours = transitory[:, W, H] + transitory[:, H, H]
    cov_earnings_wage = transitory[:, W, H] + transitory[:, W, W] - v_mu_y
    frisch = cov_earnings_hours.sum() / cov_earnings_wage.sum()
    v_theta = cov_earnings_hours / (frisch * (1 + frisch))
    v_mu_h = np.mean(transitory[:, H, H] - frisch**2 * v_theta)

    # The rises in var(w), var(h) and cov(w, h) are three equations in v_omega, insurable_rise and
    # hours_on_alpha. The printed solution lacks the 2 in this denominator.
    rise_ww = rise[:, W, W]
    rise_hh = rise[:, H, H]
    rise_wh = rise[:, W, H]
    insurable_rise = (rise_wh**2 - rise_ww * rise_hh) / (2 * frisch * rise_wh - frisch**2 * rise_ww - rise_hh)
    v_omega = rise_ww - insurable_rise
    hours_on_alpha = (rise_wh - frisch * insurable_rise).sum() / v_omega.sum()

    # Among entrants, the permanent parts of var(w) and cov(w, h) separate v_alpha0 from v_kappa0.
    permanent = entry - transitory
    v_alpha0 = (permanent[:, W, H] - frisch * permanent[:, W, W]) / (hours_on_alpha - frisch)
    steps = _FirstSteps(hours_on_alpha, frisch, insurable_rise, v_omega, v_theta, v_alpha0, v_phi_alpha=0.0)
    return _remaining_estimates(steps, permanent, tau) | {"v_mu_h": v_mu_h}


def starting_values(
    moments: Moments, entry_age: int, spacing: float, fixed: Mapping[str, float]
) -> dict[str, float]:
    """Find starting values for the search, as if no variance changed over time.

    A closed-form estimator is applied to straight lines through the age profiles of the data moments. It
    is the one that uses consumption if every moment that it needs is there.

    Args:
        moments: the data moments, labelled by `moment`, `year` and `age`.
        entry_age: the age at which working life starts.
        spacing: the mean number of years between waves.
        fixed: the parameters that are held fixed, which must include `tau`.

    Returns:
        One value for each parameter, clipped to a sensible range. One that is not finite is left out.
    """
    rise, growth, entry = _average_covariances(moments, entry_age, spacing)
    with np.errstate(all="ignore"):
        if np.isfinite(rise).all():
            v_mu_h = fixed.get("v_mu_h", ASSUMED_V_MU_H)
            estimates = estimate_with_consumption(rise, growth, entry, v_mu_h=v_mu_h, tau=fixed["tau"])
        else:
            v_mu_y = fixed.get("v_mu_y", 0.0)
            estimates = estimate_without_consumption(rise, growth, entry, v_mu_y=v_mu_y, tau=fixed["tau"])

    # With a constant v_theta, the rise in var(w) is all permanent. Both shocks are put on a yearly basis.
    estimates["v_eta"] = (rise[:, W, W] - estimates["v_omega"]) / spacing
    estimates["v_omega"] = estimates["v_omega"] / spacing

    start = {}
    for name, estimate in estimates.items():
        if np.isfinite(estimate).all():
            lowest, highest = _START_RANGES.get(name, _START_RANGE_OF_OTHER_VARIANCES)
            start[name] = float(np.clip(np.mean(estimate), lowest, highest))
    return start


def _average_covariances(
    moments: Moments, entry_age: int, spacing: float
) -> tuple[Covariances, Covariances, Covariances]:
    """Reduce the data moments to `rise`, `growth` and `entry` for one typical interval of `spacing` years.

    Moments of growth are averaged over all cells. Moments of levels are regressed on years since entry: the
    slope gives `rise` and the intercept gives `entry`. What the data lack is NaN.
    """
    table = moments.labels.assign(value=moments.values).dropna()
    rise, growth, entry = np.full((3, 1, 3, 3), np.nan)
    for name, rows in table.groupby("moment"):
        kind = MomentKind.parse(name)
        i = VARIABLES.index(kind.first)
        j = VARIABLES.index(kind.second)
        if kind.is_growth:
            growth[0, i, j] = growth[0, j, i] = rows["value"].mean()
        elif rows["age"].nunique() > 1:
            slope, intercept = np.polyfit(rows["age"] - entry_age, rows["value"], 1)
            rise[0, i, j] = rise[0, j, i] = slope * spacing
            entry[0, i, j] = entry[0, j, i] = intercept

    # A survey has no growth of consumption, and none is needed. Its covariances differ from `rise` only
    # by measurement error in var(c), which is estimated from `entry`.
    growth[0, C, :] = rise[0, C, :]
    growth[0, :, C] = rise[0, :, C]
    return rise, growth, entry


def _remaining_estimates(steps: _FirstSteps, permanent: Covariances, tau: float) -> Estimates:
    """Finish either proof: turn the responses of hours into `gamma` and `sigma`, and find the variances left.

    `permanent` holds the entrants' covariances of levels, less their transitory parts.
    """
    hours_on_alpha = steps.hours_on_alpha
    v_kappa0 = permanent[:, W, W] - steps.v_alpha0
    # The fixed taste accounts for the part of the permanent var(h) that wages do not.
    v_phi = (
        permanent[:, H, H]
        + 2 * hours_on_alpha * steps.v_phi_alpha
        - hours_on_alpha**2 * steps.v_alpha0
        - steps.frisch**2 * v_kappa0
    )
    return {
        "gamma": (1 - hours_on_alpha / steps.frisch) / (1 + hours_on_alpha),
        "sigma": (1 - tau) / steps.frisch - tau,
        "v_omega": steps.v_omega,
        "v_eta": steps.insurable_rise[:-1] - np.diff(steps.v_theta),
        "v_theta": steps.v_theta,
        "v_alpha0": steps.v_alpha0,
        "v_kappa0": v_kappa0,
        "v_phi": v_phi,
    }
