"""Measures of welfare, of insurance and of behaviour by wealth, which the models' counterfactuals share.

Each model's own `counterfactuals.py` simulates its households and calls these. All are differentiable.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, ScalarLike

from hetinc.lifecycle.preferences import CRRA
from hetinc.numerics import smooth_indicator, smooth_quantile
from hetinc.numerics.sizes import require_size

MAX_GROUPS = 100


class Insurance(NamedTuple):
    """The pass-through of income shocks to consumption, in each year of work from the second.

    Pass-through is the response of log consumption to a unit shock to log income or the log wage. It is 0
    under full insurance, and 1 if consumption moves one for one with the shock.

    Attributes:
        persistent: the pass-through of the persistent or permanent shock, of shape `(years - 1,)`.
        transitory: the pass-through of the transitory shock, with the same shape.
    """

    persistent: Float[Array, " years-1"]
    transitory: Float[Array, " years-1"]


def equivalent_gain(
    preferences: CRRA, *, utility: ScalarLike, years: ScalarLike, welfare_gain: ScalarLike
) -> Float[Array, ""]:
    """Express a change in expected lifetime utility as a consumption-equivalent variation.

    The answer is the proportion g by which baseline consumption c would have to rise, at every age and in
    every state, to give that change. With discount factors beta_t, it solves::

        E sum_t beta_t u((1 + g) c_t) = E sum_t beta_t u(c_t) + welfare_gain

    With CRRA utility the solution is a ratio of certainty equivalents, where u^-1 is the inverse of u::

        1 + g = u^-1((utility + welfare_gain) / years) / u^-1(utility / years)

    Any other part of welfare, such as the disutility of work, must be additively separable from consumption.

    Args:
        preferences: the utility function u.
        utility: the baseline's expected discounted utility from consumption alone, E sum_t beta_t u(c_t).
        years: the sum of the discount factors in that expression, including any probabilities of survival.
        welfare_gain: expected lifetime utility under the reform, less that in the baseline.

    Returns:
        The scalar g. A value of 0.02 means that the reform is as good as 2% more consumption.

    Example:
        With log utility, a gain of 0.4 over 20 discounted years gives exp(0.4 / 20) - 1:

        >>> from hetinc.lifecycle import CRRA, equivalent_gain
        >>> print(f"{equivalent_gain(CRRA(1.0), utility=5.0, years=20.0, welfare_gain=0.4):.4f}")
        0.0202
    """
    reform_certainty_equivalent = preferences.inverse_utility((utility + welfare_gain) / years)
    baseline_certainty_equivalent = preferences.inverse_utility(utility / years)
    return reform_certainty_equivalent / baseline_certainty_equivalent - 1


def pass_through(
    log_consumption: Float[Array, "agents ages"],
    shock: Float[Array, "agents ages"],
    *,
    weights: Float[Array, " agents"] | None = None,
) -> Float[Array, " ages-1"]:
    """Compute the pass-through of a shock to consumption at each age, from simulated agents.

    It is the slope of a regression, across agents, of consumption growth on the shock at age t::

        cov(log c[t] - log c[t - 1], shock[t]) / var(shock[t])

    Zero is full insurance. One minus the pass-through is often called the insurance coefficient.

    Args:
        log_consumption: the log of consumption, of shape `(agents, ages)`.
        shock: the innovation to log income at each age, with the same shape. The first age's is not used.
        weights: the weight of each agent. By default they are equal.

    Returns:
        The pass-through at each age but the first. It is NaN at an age at which the shock has no variance.

    Example:
        >>> import jax.numpy as jnp
        >>> from hetinc.lifecycle import pass_through
        >>> shock = jnp.array([[0.0, 0.1, -0.2], [0.0, -0.1, 0.2]])
        >>> print(pass_through(0.6 * shock.cumsum(axis=1), shock).round(6))
        [0.6 0.6]
    """
    centred_shock = shock[:, 1:] - jnp.average(shock[:, 1:], axis=0, weights=weights)[None]
    variance = jnp.average(centred_shock**2, axis=0, weights=weights)
    consumption_growth = jnp.diff(log_consumption, axis=1)
    covariance = jnp.average(consumption_growth * centred_shock, axis=0, weights=weights)
    # The inner `where` keeps a division by zero out of the derivatives.
    return jnp.where(variance > 0, covariance / jnp.where(variance > 0, variance, 1), jnp.nan)


def mean_by_wealth(
    values: Float[Array, "agents ages"],
    wealth: Float[Array, "agents ages"],
    *,
    groups: int,
    bandwidth: ScalarLike,
    weights: Float[Array, " agents"] | None = None,
) -> Float[Array, "ages groups"]:
    """Compute the mean of a variable at each age within equally large wealth groups, such as quintiles.

    The boundaries between groups are smooth, which makes the means differentiable. With q_k the
    `smooth_quantile` of an age's wealth at probability k / groups::

        below_k = mean over agents of (value * smooth_indicator(q_k - wealth, bandwidth))
        mean_k  = groups * (below_k - below_(k - 1))

    So an agent near a boundary counts partly in both groups. Agents with equal wealth, such as those at a
    borrowing limit, are divided among all the groups that they span.

    Args:
        values: the variable to average, such as the marginal propensity to consume, of shape `(agents,
            ages)`.
        wealth: the wealth by which agents are ranked within each age, with the same shape.
        groups: the number of groups, from 1 to 100.
        bandwidth: the scale over which a boundary is smoothed, in units of wealth.
        weights: the weight of each agent. By default they are equal.

    Returns:
        The means, of shape `(ages, groups)`, with the poorest group first.

    Example:
        >>> import jax.numpy as jnp
        >>> from hetinc.lifecycle import mean_by_wealth
        >>> wealth = jnp.array([[0.0], [1.0], [2.0], [3.0]])
        >>> propensity = jnp.array([[1.0], [0.6], [0.2], [0.1]])
        >>> print(mean_by_wealth(propensity, wealth, groups=2, bandwidth=0.05).round(3))
        [[0.8  0.15]]
    """
    require_size("The number of wealth groups", groups, 1, MAX_GROUPS)
    quantile_weights = 1.0 if weights is None else weights

    def means_at_one_age(cross_section: tuple[Array, Array]) -> Array:
        values_now, wealth_now = cross_section

        def total_below_quantile(probability: Array) -> Array:
            boundary = smooth_quantile(wealth_now, probability, bandwidth=bandwidth, weights=quantile_weights)
            is_below = smooth_indicator(boundary - wealth_now, bandwidth)
            return jnp.average(values_now * is_below, weights=weights)

        totals_below = jax.vmap(total_below_quantile)(jnp.arange(1, groups) / groups)
        overall_mean = jnp.average(values_now, weights=weights)
        cumulative_totals = jnp.concatenate([jnp.zeros(1), totals_below, overall_mean[None]])
        return groups * jnp.diff(cumulative_totals)

    return jax.lax.map(means_at_one_age, (values.T, wealth.T))
