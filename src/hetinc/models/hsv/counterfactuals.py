"""Welfare, tax revenue, propensities to consume and insurance: what `hetinc.counterfactuals` asks of HSV.

Everything here is for an economy in which each variance stays at its mean over the years. Consumption and
earnings are then lognormal at every age, so welfare and revenue have closed forms. Wages are taken as given.
Bonds are in zero net supply and are never traded, so their price does not enter welfare.

The log wage is `alpha + kappa + theta`. `alpha` is an uninsurable random walk and `kappa` an insurable one,
whose shocks have the variances `v_omega` and `v_eta`. `theta` is an insurable transitory shock. `phi` and
`zeta` are the fixed and the transitory distaste for work. `gamma` is risk aversion, `sigma` the inverse
Frisch elasticity, and `tau` the progressivity of taxes. `sigma_hat` is (sigma + tau) / (1 - tau), `beta` is
the discount factor, and `delta` the probability of surviving a year. An age is counted in years since entry
to work, when `alpha` and `kappa` have the variances `v_alpha0` and `v_kappa0`. Each wage component has a mean
of minus half its variance.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar, ScalarLike

from hetinc.errors import require_known
from hetinc.estimation.problems.parameters import with_fields
from hetinc.lifecycle import CRRA, draw_shocks, equivalent_gain, mean_by_wealth
from hetinc.lifecycle.counterfactuals import Insurance
from hetinc.models.hsv.decompositions import at_mean_variances, pass_through
from hetinc.models.hsv.equilibrium import State, allocate, propensity_to_consume, wealth
from hetinc.models.hsv.model import Parameters, life_cycle_layout, moments
from hetinc.models.hsv.synthetic import WORKING_YEARS
from hetinc.models.synthetic import sd_from_variance
from hetinc.numerics import bisect, maximise

# The fields that define lifetime utility, which no reform may change. Survival discounts it as `beta` does.
PREFERENCES = ("gamma", "sigma", "beta", "delta", "v_phi", "v_phi_alpha", "v_zeta")

_HORIZON = 1_000  # there is no last age, so sums over a life are cut off after this many years
_NEGLIGIBLE_SHARE = 1e-8  # such a sum has converged if its last term is at most this share of the whole
_WEALTH_BANDWIDTH = 0.02  # blurs the edges of wealth groups, so that their means are differentiable
_MAX_LOG_CHANGE_IN_TAX_LEVEL = 1.0  # how far either way to look for the level that keeps revenue


class Reform(NamedTuple):
    """The best progressive tax, as `optimal_progressivity` finds it.

    Attributes:
        tau: the progressivity that maximises welfare.
        tax_level: the level of the tax function at which revenue is the same as before.
        gain: the gain in welfare, as a proportional rise in consumption (0.01 is 1%).
    """

    tau: Scalar
    tax_level: Scalar
    gain: Scalar


class _LogMoments(NamedTuple):
    """Means and variances of true logs by age. Row 0 is for pre-tax earnings, and row 1 for consumption."""

    means: Float[Array, "2 ages"]
    variances: Float[Array, "2 ages"]


def welfare(parameters: Parameters) -> Scalar:
    """Compute the expected lifetime utility of an entrant who has not yet drawn their tastes or wage.

    With consumption c, hours h and a weight on work that depends on the tastes `phi` and `zeta`, it is::

        E[sum over ages a of (beta delta)^a ((c^(1 - gamma) - 1) / (1 - gamma)
                                             - weight h^(1 + sigma) / (1 + sigma))]

    The expectation is in closed form. To compare two economies, use `consumption_equivalent`.

    Args:
        parameters: the economy. Variances that change over time are replaced by their means.

    Returns:
        Lifetime utility, or NaN if the sum has not converged after 1,000 years.
    """
    utility_of_consumption, disutility_of_work = _lifetime_utilities(parameters)
    return utility_of_consumption - disutility_of_work


def consumption_equivalent(baseline: Parameters, reform: Parameters) -> Scalar:
    """Compute an entrant's gain in welfare from a reform, as a proportional rise in consumption.

    It is the g that makes the entrant indifferent between the reform and the baseline with consumption
    multiplied by 1 + g at every age and in every state, at unchanged hours.

    Args:
        baseline: the economy before the reform.
        reform: the economy after it. It may change taxes and the variances of wages, but the result means
            nothing if it changes `gamma`, `sigma`, `beta`, `delta` or the variances of tastes. The units
            of tastes depend on `tau`, so they are converted to keep each person's disutility of work.

    Returns:
        The gain g, where 0.01 is 1% of consumption. It is negative for a loss.

    Example:
        Removing uninsurable permanent shocks is a gain.

        >>> baseline = hetinc.hsv.Parameters()
        >>> bool(hetinc.hsv.consumption_equivalent(baseline, hetinc.hsv.Parameters(v_omega=0.0)) > 0)
        True
    """
    utility_of_consumption, disutility_of_work = _lifetime_utilities(baseline)
    baseline_welfare = utility_of_consumption - disutility_of_work
    gain = welfare(_with_baseline_tastes(baseline, reform)) - baseline_welfare
    discounted_years = 1 / (1 - baseline.beta * baseline.delta)
    return equivalent_gain(
        CRRA(baseline.gamma), utility=utility_of_consumption, years=discounted_years, welfare_gain=gain
    )


def revenue(parameters: Parameters) -> Scalar:
    """Compute net tax revenue per person and year, as mean pre-tax earnings less mean consumption.

    The means are over the stationary population, in which a share `(1 - delta) delta^a` has age a.

    Args:
        parameters: the economy. Variances that change over time are replaced by their means.

    Returns:
        Revenue in units of consumption, or NaN if the sum over ages has not converged after 1,000 years.
    """
    earnings, consumption = _mean_earnings_and_consumption(parameters)
    return earnings - consumption


def mpc(
    parameters: Parameters, *, groups: int = 5, agents: int = 20_000, seed: int = 0
) -> Float[Array, "years groups"]:
    """Compute the mean marginal propensity to consume (MPC) by years since entry and group of wealth.

    The MPC is the share of a small windfall that one person spends within the year, when they can trade at
    the equilibrium's prices. It has a closed form in each state, which is averaged over simulated states.

    In this model the least wealthy have the lowest MPC. They are the people with good insurable shocks,
    who earn much and owe on their insurance, and so more of their windfall goes on working less.

    Args:
        parameters: the economy. Variances that change over time are replaced by their means.
        groups: the number of groups of equal size into which each age is divided by wealth.
        agents: the number of people simulated at each age.
        seed: the seed of their random draws.

    Returns:
        An array of shape `(30, groups)`, with a row for each year of work and the least wealthy group first.
    """
    p = at_mean_variances(parameters)
    age = jnp.arange(WORKING_YEARS)[None]

    # Only each age's cross-section matters, so one standard normal per person and source serves all ages.
    shapes = dict.fromkeys(["phi", "zeta", "alpha", "kappa", "theta"], (1,))
    draws = draw_shocks(jax.random.key(seed), agents, normal=shapes)
    v_alpha = p.v_alpha0 + age * p.v_omega
    v_kappa = p.v_kappa0 + age * p.v_eta

    # phi is its regression on alpha plus an independent residual.
    phi_on_alpha = p.v_phi_alpha / jnp.where(jnp.greater(v_alpha, 0), v_alpha, 1.0)
    phi_residual = sd_from_variance(p.v_phi - phi_on_alpha * p.v_phi_alpha) * draws["phi"]
    state = State(
        age=age,
        year=0,
        phi=phi_on_alpha * sd_from_variance(v_alpha) * draws["alpha"] + phi_residual,
        zeta=sd_from_variance(p.v_zeta) * draws["zeta"],
        alpha=sd_from_variance(v_alpha) * draws["alpha"] - v_alpha / 2,
        kappa=sd_from_variance(v_kappa) * draws["kappa"] - v_kappa / 2,
        theta=sd_from_variance(p.v_theta) * draws["theta"] - p.v_theta / 2,
    )
    return mean_by_wealth(
        propensity_to_consume(p, state), wealth(p, state), groups=groups, bandwidth=_WEALTH_BANDWIDTH
    )


def insurance(parameters: Parameters, *, shocks_to: Literal["wage", "earnings"] = "wage") -> Insurance:
    """Compute the true pass-through of permanent and of transitory shocks to log consumption, by age.

    In this model neither depends on age. The pass-through of permanent shocks is that of `pass_through`,
    and transitory shocks are fully insured, so theirs is zero.

    Args:
        parameters: the economy. Variances that change over time are replaced by their means.
        shocks_to: whether the shocks are measured in the log `"wage"` or in log pre-tax `"earnings"`.

    Returns:
        A named tuple of `persistent` and `transitory`, each with a value for the years of work 2 to 30.

    Raises:
        InputError: if `shocks_to` is neither of those.
    """
    require_known("kind of shock", shocks_to, ["wage", "earnings"])
    ones = jnp.ones(WORKING_YEARS - 1)
    permanent = pass_through(parameters)[f"pass_through_{shocks_to}"]
    return Insurance(persistent=permanent * ones, transitory=0 * ones)


def optimal_progressivity(parameters: Parameters, *, lower: float = -0.05, upper: float = 0.7) -> Reform:
    """Find the progressivity of taxes that maximises an entrant's welfare, at unchanged revenue and wages.

    Earnings `y` are `tax_level * y ** (1 - tau)` after tax. A higher `tau` insures people against
    uninsurable shocks, but discourages work. For each `tau`, bisection finds the `tax_level` that keeps
    `revenue` unchanged. The best `tau` is where the derivative of `welfare` along that path is zero.

    Args:
        parameters: the economy before the reform.
        lower, upper: the range of `tau` to search. The answer is one of these ends if welfare is still
            rising towards it.

    Returns:
        A named tuple of the best `tau`, its `tax_level`, and the `gain` in welfare as a proportional rise
        in consumption. It holds NaN if the revenue cannot be raised.
    """
    required_revenue = revenue(parameters)

    def revenue_neutral_reform(tau: Scalar) -> Parameters:
        """The economy with this `tau`, and with the `tax_level` that raises the required revenue."""
        p = with_fields(parameters, {"tau": tau})
        means = _mean_earnings_and_consumption(_with_baseline_tastes(parameters, p))
        # Earnings and consumption are proportional to these powers of tax_level.
        elasticities = jnp.array([(1 - p.gamma) / (1 - tau), 1 + p.sigma_hat]) / (p.sigma_hat + p.gamma)

        def excess_revenue(log_change: Array) -> Array:
            """Revenue less what is required, once log `tax_level` has risen by `log_change`."""
            earnings, consumption = means * jnp.exp(elasticities * log_change)
            return earnings - consumption - required_revenue

        log_change = bisect(excess_revenue, -_MAX_LOG_CHANGE_IN_TAX_LEVEL, _MAX_LOG_CHANGE_IN_TAX_LEVEL)
        tax_level = jnp.where(log_change.converged, p.tax_level * jnp.exp(log_change.value), jnp.nan)
        return with_fields(p, {"tax_level": tax_level})

    def welfare_at(tau: Scalar) -> Scalar:
        """An entrant's welfare under the revenue-neutral reform to this `tau`."""
        return welfare(_with_baseline_tastes(parameters, revenue_neutral_reform(tau)))

    best = revenue_neutral_reform(maximise(welfare_at, lower, upper))
    gain = consumption_equivalent(parameters, best)
    return Reform(jnp.asarray(best.tau), jnp.asarray(best.tax_level), gain)


def _mean_earnings_and_consumption(p: Parameters) -> Float[Array, "2"]:
    """Mean pre-tax earnings and mean consumption, when a share (1 - delta) delta^a of people have age a."""
    logs = _log_moments_by_age(p)
    means_by_age = jnp.exp(logs.means + logs.variances / 2)
    return jnp.asarray(1 - p.delta) * jax.vmap(_discounted_sum, (None, 0))(p.delta, means_by_age)


def _with_baseline_tastes(baseline: Parameters, reform: Parameters) -> Parameters:
    """The reform, with tastes rescaled so that its `tau` leaves each person's disutility of work unchanged.

    The log weight on work is (1 - tau)(sigma_hat + gamma) phi + (sigma + tau) zeta. Both coefficients
    depend on `tau`, so `phi` and `zeta` must move inversely to them.
    """

    def coefficients(p: Parameters) -> Array:
        """Those of `phi` and of `zeta` in the log weight on work."""
        return jnp.array([(1 - p.tau) * (p.sigma_hat + p.gamma), p.sigma + p.tau])

    phi_scale, zeta_scale = coefficients(baseline) / coefficients(reform)
    tastes = {
        "v_phi": phi_scale**2 * reform.v_phi,
        "v_phi_alpha": phi_scale * reform.v_phi_alpha,
        "v_zeta": zeta_scale**2 * reform.v_zeta,
    }
    return with_fields(reform, tastes)


def _log_moments_by_age(parameters: Parameters) -> _LogMoments:
    """The means and variances of log earnings and log consumption, without measurement error, at each age."""
    p = with_fields(at_mean_variances(parameters), {"v_mu_y": 0.0, "v_mu_h": 0.0, "v_mu_c": 0.0})
    age = jnp.arange(_HORIZON)

    # The logs are linear in the state, so their means are their values at the mean state.
    v_alpha = p.v_alpha0 + age * p.v_omega
    v_kappa = p.v_kappa0 + age * p.v_eta
    mean = allocate(p, State(age, alpha=-v_alpha / 2, kappa=-v_kappa / 2, theta=-p.v_theta / 2))
    means = jnp.stack([mean.log_wage + mean.log_hours, mean.log_consumption])

    # Their variances are linear in age, so the first two ages give them all.
    at_entry, after_a_year = moments(p, life_cycle_layout(2, ["yy", "cc"])).reshape(2, 2).T
    variances = at_entry[:, None] + (after_a_year - at_entry)[:, None] * age
    return _LogMoments(means, variances)


def _lifetime_utilities(p: Parameters) -> tuple[Scalar, Scalar]:
    """An entrant's expected discounted utility of consumption, and their disutility of work."""
    logs = _log_moments_by_age(p)
    _, mean_log_consumption = logs.means
    _, var_log_consumption = logs.variances
    certainty_equivalent = jnp.exp(mean_log_consumption + (1 - p.gamma) * var_log_consumption / 2)
    utility = CRRA(p.gamma).utility(certainty_equivalent)

    # By the first-order condition for hours, the disutility of work is (1 - tau) / (1 + sigma) times
    # c^(-gamma) times after-tax earnings. Among those who insure each other, these earnings average c.
    disutility = jnp.asarray((1 - p.tau) / (1 + p.sigma)) * certainty_equivalent ** (1 - p.gamma)
    discount = p.beta * p.delta
    return _discounted_sum(discount, utility), _discounted_sum(discount, disutility)


def _discounted_sum(discount: ScalarLike, flow: Float[Array, " ages"]) -> Scalar:
    """The sum over ages a of discount^a flow[a], or NaN if its last term is not yet negligible."""
    terms = discount ** jnp.arange(_HORIZON) * flow
    converged = jnp.abs(terms[-1]) <= _NEGLIGIBLE_SHARE * jnp.abs(terms).sum()
    return jnp.where(converged, terms.sum(), jnp.nan)
