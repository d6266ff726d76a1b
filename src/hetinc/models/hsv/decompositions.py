"""The pass-through of shocks to consumption, and the decomposition of inequality into its sources.

These are pure JAX functions of the parameters, so that a fit can differentiate them for delta-method standard
errors. `postestimation.py` turns their values into a result's tables and figures.

The log wage is `alpha + kappa + theta`. `alpha` is an uninsurable random walk and `kappa` an insurable one,
whose shocks have the variances `v_omega` and `v_eta`. `theta` is an insurable transitory shock. `gamma` is
risk aversion, `sigma` the inverse Frisch elasticity, and `tau` the progressivity of taxes. The four `PARTS`
of a moment are due to tastes, uninsurable risk, insurable risk and measurement error. A `Layout` lists
moments, each a pair of variables in a cell: a group of people in one year or at one age.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from hetinc.estimation.problems.parameters import with_fields
from hetinc.models.hsv.model import (
    CONSUMPTION,
    EARNINGS,
    ENTRY_VARIANCES,
    PARTS,
    SHOCK_VARIANCES,
    WAGE,
    Layout,
    Parameters,
    moment_parts,
    solve,
)

# The moments that are decomposed, as the letters of their two variables: log wage, hours, earnings (y) and
# consumption. The second group is added if there are data on consumption.
LABOUR_PAIRS = ("ww", "hh", "yy", "wh")
CONSUMPTION_PAIRS = ("cc", "cw", "ch")
PAIR_OF_VARIANCE = {"wages": LABOUR_PAIRS.index("ww"), "earnings": LABOUR_PAIRS.index("yy")}

TOTAL_AND_PARTS = ("total", *PARTS)
INSURABLE_PARTS = ("permanent", "transitory")  # those due to kappa and to theta
BEFORE_LAST = "_before_last"  # ends the name of a statistic that leaves out the last wave


class RiseInVariance(NamedTuple):
    """The change in a variance of logs from the first year to the last, and its insurable shares.

    Attributes:
        rise: the change in the variance.
        insurable_share: the share of that change which is due to insurable risk.
        permanent_share, transitory_share: the shares due to `kappa` and to `theta`, which add up to it.
    """

    rise: Scalar
    insurable_share: Scalar
    permanent_share: Scalar
    transitory_share: Scalar


class Decompositions(NamedTuple):
    """Everything that a result's tables and figures show about the sources of inequality.

    An axis `parts` runs over `TOTAL_AND_PARTS`, and an axis of length 2 over `INSURABLE_PARTS`.

    Attributes:
        by_year: the moments of levels in each year, for the sample's distribution of ages.
        by_age: the moments of levels at each age, at mean variances.
        of_growth: the moments of annual growth, in each year but the first.
        insurable_by_year, insurable_by_age: the insurable part of the variance of log wages.
        pass_through_by_year: the two measures of `pass_through`, at each year's variances.
        without_last_wave: the `derived_statistics`, without the last wave if its `v_eta` is uncertain.
        rises: the rise in the variance of log `"wages"` and of log `"earnings"`.
        blundell_preston: what the method of Blundell and Preston (1998) would find, over the truth.
    """

    by_year: Float[Array, "pairs years parts"]
    by_age: Float[Array, "pairs ages parts"]
    of_growth: Float[Array, "pairs years-1 parts"]
    insurable_by_year: Float[Array, "2 years"]
    insurable_by_age: Float[Array, "2 ages"]
    pass_through_by_year: dict[str, Array]
    without_last_wave: dict[str, Scalar]
    rises: dict[str, RiseInVariance]
    blundell_preston: dict[str, Scalar]


def pass_through(parameters: Parameters) -> dict[str, Array]:
    """Compute how much of a permanent shock to wages, or to earnings, passes through to consumption.

    The pass-through is the coefficient in a regression of the growth of log consumption on the permanent
    shock. That shock is a mix of an uninsurable part, with variance `v_omega`, and an insurable part, with
    variance `v_eta`. With `s = (sigma + tau) / (1 - tau)`::

        wage:      (1 - tau) (1 + s) / (s + gamma) v_omega / (v_omega + v_eta)
        earnings:  (1 - tau) v_omega / (v_omega + (1 + gamma / s)^2 v_eta)

    With no tax, these are equations (41) and (42) of Heathcote, Storesletten and Violante (2007). The
    second is the counterpart of the coefficient that Blundell, Pistaferri and Preston (2008) estimate.

    Args:
        parameters: if `v_omega` and `v_eta` vary by year, their means are used.

    Returns:
        The scalars `"pass_through_wage"` and `"pass_through_earnings"`. Both are for shocks before tax.

    Example:
        >>> coefficients = hetinc.hsv.pass_through(hetinc.hsv.Parameters())
        >>> {name: round(float(value), 2) for name, value in coefficients.items()}
        {'pass_through_wage': 0.28, 'pass_through_earnings': 0.19}
    """
    return _pass_through_at(parameters, jnp.mean(parameters.v_omega), jnp.mean(parameters.v_eta))


def at_mean_variances(parameters: Parameters) -> Parameters:
    """Replace each variance that may differ by year, or by year of entry, with its mean over the years."""
    means = {name: jnp.mean(getattr(parameters, name)) for name in SHOCK_VARIANCES + ENTRY_VARIANCES}
    return with_fields(parameters, means)


def derived_statistics(parameters: Parameters, _: Layout) -> dict[str, Scalar]:
    """Compute the statistics that a fit reports beside its parameters.

    They are the mean over the years of each shock's variance, the two measures of `pass_through`, and the
    tax-modified Frisch elasticity. Estimation passes the problem's layout too, which is not needed.
    """
    means = {f"mean_{name}": jnp.mean(getattr(parameters, name)) for name in SHOCK_VARIANCES}
    return {**means, **pass_through(parameters), "frisch_tax_modified": 1 / parameters.sigma_hat}


def derived_without_last_wave(last_span: int, parameters: Parameters, layout: Layout) -> dict[str, Scalar]:
    """Compute the `derived_statistics` without the `last_span` years that follow the last wave but one."""
    return derived_statistics(_without_last_years(parameters, last_span), layout)


def derived_with_and_without_last_wave(
    last_span: int, parameters: Parameters, layout: Layout
) -> dict[str, Scalar]:
    """Compute the `derived_statistics`, and also the pass-through without the last `last_span` years.

    The extra names end in `BEFORE_LAST`. They are usually more precise, because only the last wave's
    entrants separate its `v_eta` from its `v_theta`.
    """
    earlier = pass_through(_without_last_years(parameters, last_span))
    renamed = {name + BEFORE_LAST: value for name, value in earlier.items()}
    return derived_statistics(parameters, layout) | renamed


def decompose(
    parameters: Parameters, by_year: Layout, by_age: Layout, growth: Layout, pairs: int, years_left_out: int
) -> Decompositions:
    """Split each moment into tastes, uninsurable risk, insurable risk and measurement error.

    Args:
        parameters: the estimates.
        by_year, by_age, growth: the layouts of levels in each year, of levels at each age, and of annual
            growth in each year. Each has the `LABOUR_PAIRS` first.
        pairs: the number of pairs of variables in each of those layouts.
        years_left_out: the number of final years to leave out of means over the years, which may be 0.
    """

    def total_and_parts(parameters: Parameters, layout: Layout) -> Float[Array, "pairs cells parts"]:
        """Each moment of the layout, followed by its four parts."""
        parts = moment_parts(parameters, layout).reshape(pairs, -1, len(PARTS))
        return jnp.concatenate([parts.sum(axis=2, keepdims=True), parts], axis=2)

    def insurable_parts(parameters: Parameters, layout: Layout) -> Float[Array, "2 pairs cells"]:
        """The insurable part of each moment, split into what `kappa` and what `theta` contribute."""
        column = TOTAL_AND_PARTS.index("insurable risk")
        whole = total_and_parts(parameters, layout)[:, :, column]
        permanent = total_and_parts(with_fields(parameters, {"v_theta": 0.0}), layout)[:, :, column]
        return jnp.stack([permanent, whole - permanent])

    at_means = at_mean_variances(_without_last_years(parameters, years_left_out))
    parts_by_year = total_and_parts(parameters, by_year)
    insurable_by_year = insurable_parts(parameters, by_year)

    rises = {}
    for variable, pair in PAIR_OF_VARIANCE.items():
        variance = parts_by_year[pair, :, TOTAL_AND_PARTS.index("total")]
        rise = variance[-1] - variance[0]
        shares = (insurable_by_year[:, pair, -1] - insurable_by_year[:, pair, 0]) / rise
        permanent_share, transitory_share = shares
        rises[variable] = RiseInVariance(rise, shares.sum(), permanent_share, transitory_share)

    wages = PAIR_OF_VARIANCE["wages"]
    return Decompositions(
        by_year=parts_by_year,
        by_age=total_and_parts(at_means, by_age),
        of_growth=total_and_parts(parameters, growth)[:, 1:],
        insurable_by_year=insurable_by_year[:, wages],
        insurable_by_age=insurable_parts(at_means, by_age)[:, wages],
        pass_through_by_year=_pass_through_at(
            parameters, jnp.asarray(parameters.v_omega), jnp.asarray(parameters.v_eta)
        ),
        without_last_wave=derived_without_last_wave(years_left_out, parameters, by_age),
        rises=rises,
        blundell_preston=_blundell_preston_ratios(parameters),
    )


def _pass_through_at(parameters: Parameters, v_omega: Array, v_eta: Array) -> dict[str, Array]:
    """cov(consumption growth, shock) / var(shock) for the permanent shock to log wages and to log earnings.

    `v_omega` and `v_eta` take the place of the parameters' own, and may be arrays by year.
    """
    responses = solve(parameters)
    # These are each variable's responses to the uninsurable part of the log wage (alpha, whose shocks have
    # the variance v_omega) and to its insurable part (epsilon = kappa + theta, whose permanent shocks have
    # the variance v_eta). Consumption responds only to the first.
    on_uninsurable = responses["alpha"]
    on_insurable = responses["epsilon"]
    coefficients = {}
    for name, variable in (("pass_through_wage", WAGE), ("pass_through_earnings", EARNINGS)):
        covariance = on_uninsurable[CONSUMPTION] * on_uninsurable[variable] * v_omega
        variance = on_uninsurable[variable] ** 2 * v_omega + on_insurable[variable] ** 2 * v_eta
        coefficients[name] = covariance / variance
    return coefficients


def _blundell_preston_ratios(parameters: Parameters) -> dict[str, Scalar]:
    """What the method of Blundell and Preston (1998) would find here, over the true wage variances.

    That method takes a cohort's rise in var(c) for the variance of permanent shocks, and the rest of its rise
    in the variance of after-tax earnings for a change in transitory variance: (38) of the 2007 paper. Here
    hours and taxes respond, so by (39) each is a variance of wage shocks times a squared response.
    """
    responses = solve(parameters)
    consumption_on_uninsurable = responses["alpha"][CONSUMPTION]
    after_tax_earnings_on_insurable = (1 - parameters.tau) * responses["epsilon"][EARNINGS]
    return {
        "variance of uninsurable permanent shocks": consumption_on_uninsurable**2,
        "rise in the variance of insurable shocks": after_tax_earnings_on_insurable**2,
    }


def _without_last_years(parameters: Parameters, years: int) -> Parameters:
    """The parameters with the last `years` entries cut from `v_omega`, `v_eta` and `v_theta`."""
    if years == 0:
        return parameters
    return with_fields(parameters, {name: getattr(parameters, name)[:-years] for name in SHOCK_VARIANCES})
