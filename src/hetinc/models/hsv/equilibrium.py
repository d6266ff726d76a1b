"""One person's allocation and wealth in equilibrium, and the prices of assets.

`model.py` needs only how people of one age differ from each other. This module adds the terms that they have
in common, which simulation and the counterfactuals need. It follows Section A of Heathcote, Storesletten and
Violante (2012), whose equations are numbered (A1), (A2) and so on. With s = `sigma_hat`, period utility is::

    (c^(1 - gamma) - 1) / (1 - gamma)
        - exp((1 - tau)(s + gamma) phi + (sigma + tau) zeta) h^(1 + sigma) / (1 + sigma)

All shocks are normal. Shocks to log wages have a mean of minus half their variance, so that the mean wage
stays at one, and the tastes `phi` and `zeta` have a mean of zero. A `year` is a position in the parameters'
yearly arrays, counted from 0.

Here c is consumption and h is hours. `gamma` is risk aversion, `sigma` the inverse Frisch elasticity, and
`tau` the progressivity of taxes. `sigma_hat` is (sigma + tau) / (1 - tau), and earnings y are
`tax_level * y ** (1 - tau)` after tax. `beta` is the discount factor, and `delta` the probability of
surviving a year. `State` defines the components of the wage. The shocks to `alpha` and `kappa` have the
variances `v_omega` and `v_eta`, and `v_kappa0` is the variance of `kappa` at entry.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from hetinc.errors import require_known
from hetinc.models.hsv.model import CONSUMPTION, HOURS, WAGE, Parameters, solve


class State(NamedTuple):
    """Everything that determines one person's wage, hours and consumption in one year.

    Each field is a number or an array, and arrays broadcast against each other, so one `State` can
    describe many people. The log wage is `alpha + kappa + theta`.

    Attributes:
        age: the number of years since entry to the labour market.
        year: the calendar year, as a position in the parameters' yearly arrays, counted from 0.
        phi: the fixed distaste for work.
        zeta: the transitory distaste for work.
        alpha: the uninsurable permanent component of the log wage.
        kappa: the insurable permanent component of the log wage.
        theta: the insurable transitory component of the log wage.
    """

    age: ArrayLike = 0
    year: ArrayLike = 0
    phi: ArrayLike = 0.0
    zeta: ArrayLike = 0.0
    alpha: ArrayLike = 0.0
    kappa: ArrayLike = 0.0
    theta: ArrayLike = 0.0


class Allocation(NamedTuple):
    """The logs of the pre-tax wage, hours and consumption, as three arrays of one shape."""

    log_wage: Array
    log_hours: Array
    log_consumption: Array


def allocate(parameters: Parameters, state: State) -> Allocation:
    """Compute a person's equilibrium log wage, hours and consumption, without measurement error.

    This is (A2) of Heathcote, Storesletten and Violante (2012) and the equation for hours that follows
    it. With `s = (sigma + tau) / (1 - tau)`::

        log w = alpha + kappa + theta
        log h = -phi - zeta + (1 - gamma) / (s + gamma) alpha + (kappa + theta) / s + H
        log c = (1 - tau) (-phi + (1 + s) / (s + gamma) alpha) + C

    C and H are common to everyone of one age in one year. C makes the mean consumption of those who
    insure each other equal their mean after-tax earnings, and H follows from the first-order condition
    for hours.

    Args:
        parameters: the economy's preferences, taxes and variances of shocks.
        state: the person's age, year, tastes and components of the wage.

    Returns:
        A named tuple of `log_wage`, `log_hours` and `log_consumption`, each of the state's broadcast shape.

    Example:
        An insurable shock does not move consumption.

        >>> state = hetinc.hsv.State(age=10, kappa=np.array([-0.5, 0.5]))
        >>> low, high = hetinc.hsv.allocate(hetinc.hsv.Parameters(), state).log_consumption
        >>> bool(low == high)
        True
    """
    p = parameters
    responses = solve(p)
    sources = {
        "phi": state.phi,
        "zeta": state.zeta,
        "alpha": state.alpha,
        "epsilon": jnp.add(state.kappa, state.theta),
    }

    def individual_part(variable: int) -> Array:
        """The part of a log variable that depends on the person's own tastes and shocks."""
        return jnp.asarray(sum(responses[name][variable] * value for name, value in sources.items()))

    common_consumption = _common_log_consumption(p, state.age, state.year)
    common_hours = (jnp.log(p.tax_level * (1 - p.tau)) - p.gamma * common_consumption) / (p.sigma + p.tau)
    log_wage = individual_part(WAGE)
    log_hours = individual_part(HOURS) + common_hours
    log_consumption = individual_part(CONSUMPTION) + common_consumption
    return Allocation(*jnp.broadcast_arrays(log_wage, log_hours, log_consumption))


def arrow_price(parameters: Parameters, omega: ArrayLike, year: ArrayLike = 0) -> Array:
    """Compute the price of a claim to consumption in one of next year's states, per unit of probability.

    This is the stochastic discount factor in (A4) of Heathcote, Storesletten and Violante (2012)::

        beta (c' / c)^(-gamma) = beta exp(-gamma (g + b omega))

    Here g is the growth of log consumption that is common to everyone, and b is the response of log
    consumption to an uninsurable shock. Insurable shocks do not affect the price.

    Args:
        parameters: the economy's preferences, taxes and variances of shocks.
        omega: next year's uninsurable shock to the log wage, in the state in which the claim pays.
        year: the year of purchase, as a position in the parameters' yearly arrays.

    Returns:
        The price divided by the state's probability, with the broadcast shape of `omega` and `year`.
    """
    consumption_growth = (
        _common_consumption_growth(parameters, year) + _consumption_on_alpha(parameters) * omega
    )
    return jnp.asarray(parameters.beta) * jnp.exp(-1 * parameters.gamma * consumption_growth)


def bond_price(parameters: Parameters, year: ArrayLike = 0) -> Array:
    """Compute the price of a risk-free bond that pays one unit of consumption next year.

    This is (A5) of Heathcote, Storesletten and Violante (2012). Everyone expects the same distribution of
    consumption growth, so everyone's Euler equation gives the same price::

        q = beta E[(c' / c)^(-gamma)]

    Args:
        parameters: the economy's preferences, taxes and variances of shocks.
        year: the year of purchase, as a position in the parameters' yearly arrays.

    Returns:
        The price q, with the shape of `year`.
    """
    return jnp.asarray(parameters.beta) * _expected_growth_to_power(parameters, -1 * parameters.gamma, year)


def risk_free_rate(parameters: Parameters, year: ArrayLike = 0) -> Array:
    """Compute the equilibrium net interest rate from one year to the next, `1 / bond_price - 1`.

    Args:
        parameters: the economy's preferences, taxes and variances of shocks.
        year: the earlier of the two years, as a position in the parameters' yearly arrays.

    Returns:
        The rate as a fraction (0.03 is 3%), with the shape of `year`.
    """
    return 1 / bond_price(parameters, year) - 1


def transfer(parameters: Parameters, state: State) -> Array:
    """Compute the net amount that a person receives from insurance this year.

    It is consumption c less after-tax earnings, at the equilibrium wage w and hours h::

        T = c - tax_level (w h)^(1 - tau)

    Args:
        parameters: the economy's preferences, taxes and variances of shocks.
        state: the person's age, year, tastes and components of the wage.

    Returns:
        T in units of consumption, with the state's broadcast shape. It is negative for someone whose
        insurable shocks have been good.
    """
    log_wage, log_hours, log_consumption = allocate(parameters, state)
    after_tax_earnings = parameters.tax_level * jnp.exp((1 - parameters.tau) * (log_wage + log_hours))
    return jnp.exp(log_consumption) - after_tax_earnings


def wealth(parameters: Parameters, state: State) -> Array:
    """Compute a person's financial wealth: the present value of their insurance transfers from next year on.

    This is (A7) of Heathcote, Storesletten and Violante (2012)::

        wealth = c (1 - R) D
        D = E[sum over j >= 1 of (beta delta)^j (c[t + j] / c[t])^(1 - gamma)]

    R is the expected ratio of after-tax earnings to consumption in any future year, which rises with
    `kappa`. D is the present value of future consumption, relative to this year's consumption c.

    Args:
        parameters: the economy's preferences, taxes and variances of shocks.
        state: the person's age, year, tastes and components of the wage.

    Returns:
        Wealth in units of consumption, with the state's broadcast shape. It excludes this year's
        `transfer`, and is NaN if the sum D does not converge.
    """
    consumption = jnp.exp(allocate(parameters, state).log_consumption)
    share_from_transfers = 1 - _future_earnings_ratio(parameters, state)
    return consumption * share_from_transfers * _value_of_future_consumption(parameters, state.year)


def propensity_to_consume(parameters: Parameters, state: State) -> Array:
    """Compute the share of a small windfall that one person spends this year, at unchanged prices.

    The windfall raises consumption by the same proportion in all years and states. Through the income
    effect on hours, it lowers after-tax earnings by e = gamma / sigma_hat times that proportion. It must
    pay for both, so::

        MPC = 1 / (1 + e R0 + (1 + e R) D)

    R0 is this year's ratio of after-tax earnings to consumption, and R is its expectation for later years.
    D is the present value of future consumption, relative to this year's.
    """
    p = parameters
    income_effect = p.gamma / p.sigma_hat
    earnings_ratio = 1 - transfer(p, state) / jnp.exp(allocate(p, state).log_consumption)
    cost_this_year = 1 + income_effect * earnings_ratio
    cost_per_future_unit = 1 + income_effect * _future_earnings_ratio(p, state)
    future_cost = cost_per_future_unit * _value_of_future_consumption(p, state.year)
    return jnp.reciprocal(cost_this_year + future_cost)


def household_shifts(
    parameters: Parameters, adults: ArrayLike, scale: ArrayLike, family: str = "insurable"
) -> tuple[Array, Array]:
    """Compute what a household's composition adds to its log consumption and to each adult's log hours.

    These are the household models of Sections B.1 and B.2 in Heathcote, Storesletten and Violante (2012).
    With `x = log(adults / scale)` and `s = (sigma + tau) / (1 - tau)`, the shifts are::

        insurable:    consumption  log(adults) + (1 - gamma) / gamma x
                      hours        0
        uninsurable:  consumption  log(adults) + (1 - gamma) / (s + gamma) x
                      hours        (1 - gamma) / (s + gamma) x / (1 - tau)

    Args:
        parameters: only `gamma`, `sigma` and `tau` matter here.
        adults: the number of working adults.
        scale: the household's equivalence scale, which is 1 for one adult with no children.
        family: `"insurable"` if people can insure against their household's composition, and otherwise
            `"uninsurable"`.

    Returns:
        The shifts to log consumption and to log hours, relative to an adult who lives alone.

    Raises:
        InputError: if `family` is neither of those.
    """
    require_known("family model", family, ["insurable", "uninsurable"])
    p = parameters
    log_scale_economies = jnp.log(adults) - jnp.log(scale)
    if family == "insurable":
        shift_per_adult = (1 - p.gamma) / p.gamma * log_scale_economies
        hours_shift = jnp.zeros_like(log_scale_economies)
    else:
        shift_per_adult = (1 - p.gamma) / (p.sigma_hat + p.gamma) * log_scale_economies
        hours_shift = jnp.divide(shift_per_adult, 1 - p.tau)
    return jnp.log(adults) + shift_per_adult, hours_shift


def in_year(series: ArrayLike, year: ArrayLike) -> Array:
    """Look up a parameter in a `year`. A single number holds in all years; an array keeps its end values."""
    return jnp.take(jnp.atleast_1d(series), jnp.asarray(year), mode="clip")


def random_walk_variance(
    v_at_entry: ArrayLike, v_innovation: ArrayLike, age: ArrayLike, year: ArrayLike
) -> Array:
    """Compute the variance of a random walk in `year`, for the cohort that entered `age` years earlier.

    It is `v_at_entry[year - age]` plus the sum of `v_innovation[t]` for t from `year - age + 1` to `year`.
    Each variance is one number, or an array by year that keeps its end values outside its years.
    """
    series = jnp.atleast_1d(v_innovation)

    def cumulated(year: Array) -> Array:
        """The cumulative sum of the series up to `year`, extended linearly beyond both of its ends."""
        years_outside = year - jnp.clip(year, 0, len(series) - 1)  # negative before the first year
        return in_year(jnp.cumsum(series), year) + years_outside * in_year(series, year)

    entry_year = jnp.subtract(year, age)
    return in_year(v_at_entry, entry_year) + cumulated(jnp.asarray(year)) - cumulated(entry_year)


def _log_mean_exp(power: ArrayLike, variance: ArrayLike) -> Array:
    """log E[exp(power x)] for a normal x with this variance and a mean of -variance / 2."""
    return jnp.asarray(power * (power - 1) * variance / 2)


def _consumption_on_alpha(p: Parameters) -> Array:
    """The response of log consumption to an uninsurable wage shock, (1 - tau)(1 + s) / (s + gamma)."""
    return solve(p)["alpha"][CONSUMPTION]


def _common_log_consumption(p: Parameters, age: ArrayLike, year: ArrayLike) -> Array:
    """The term C in log consumption that is common to everyone of one age in one year, from (A2)::

        C = ((1 + s) log(tax_level) + log(1 - tau) + s M) / (s + gamma)
        M = log E[exp((1 - tau) ((1 + 1 / s) epsilon - zeta))]

    M is what the insurable shocks, epsilon = kappa + theta and zeta, add to pooled after-tax earnings.
    """
    s = p.sigma_hat
    after_tax = 1 - p.tau
    v_epsilon = random_walk_variance(p.v_kappa0, p.v_eta, age, year) + in_year(p.v_theta, year)
    log_pooled_earnings = _log_mean_exp(after_tax * (1 + 1 / s), v_epsilon) + after_tax**2 * p.v_zeta / 2
    return ((1 + s) * jnp.log(p.tax_level) + jnp.log(after_tax) + s * log_pooled_earnings) / (s + p.gamma)


def _common_consumption_growth(p: Parameters, year: ArrayLike) -> Array:
    """The growth in the common term of log consumption from `year` to the next.

    It is the same at every age, so that of an entrant serves for everyone.
    """
    return _common_log_consumption(p, 1, jnp.add(year, 1)) - _common_log_consumption(p, 0, year)


def _expected_growth_to_power(p: Parameters, power: ArrayLike, year: ArrayLike) -> Array:
    """E[(c' / c)^power], where c is consumption in `year` and c' is consumption in the next."""
    next_v_omega = in_year(p.v_omega, jnp.add(year, 1))
    from_common_growth = power * _common_consumption_growth(p, year)
    from_uninsurable_shock = _log_mean_exp(power * _consumption_on_alpha(p), next_v_omega)
    return jnp.exp(from_common_growth + from_uninsurable_shock)


def _value_of_future_consumption(p: Parameters, year: ArrayLike) -> Array:
    """The present value D of consumption from next year on, relative to consumption in `year`.

    It solves D[t] = m[t] (1 + D[t + 1]) backwards, with m[t] = beta delta E[(c[t + 1] / c[t])^(1 - gamma)].
    After the parameters' last year m is constant, so D = m / (1 - m) there, or NaN if m is 1 or more.
    """
    years = max(jnp.size(series) for series in (p.v_omega, p.v_eta, p.v_theta))

    def discounted_growth(year: ArrayLike) -> Array:
        """The factor m of that year."""
        return jnp.multiply(p.beta, p.delta) * _expected_growth_to_power(p, 1 - p.gamma, year)

    def step_back(next_value: Array, year: Array) -> tuple[Array, Array]:
        """D in `year` from D in the next, given twice: for `scan` to carry and to record."""
        value = discounted_growth(year) * (1 + next_value)
        return value, value

    final_growth = discounted_growth(years)
    final_value = jnp.where(final_growth < 1, final_growth / (1 - final_growth), jnp.nan)
    _, value_by_year = jax.lax.scan(step_back, final_value, jnp.arange(years), reverse=True)
    return in_year(value_by_year, year)


def _future_earnings_ratio(p: Parameters, state: State) -> Array:
    """The expected ratio of a person's after-tax earnings to consumption, the same in every future year.

    It is exp(k kappa) over its mean in the person's cohort, where k = (1 - tau)(1 + 1 / sigma_hat) is the
    response of log after-tax earnings to an insurable shock.
    """
    earnings_response = (1 - p.tau) * (1 + 1 / p.sigma_hat)
    v_kappa = random_walk_variance(p.v_kappa0, p.v_eta, state.age, state.year)
    return jnp.exp(earnings_response * state.kappa - _log_mean_exp(earnings_response, v_kappa))
