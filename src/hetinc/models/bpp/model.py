"""The model of Blundell, Pistaferri and Preston (2008), or BPP: from parameters to covariances.

Residual log income y and residual log consumption c are::

    y[t] = sum of zeta up to t + eps[t] + theta_1 eps[t-1] + ... + mu[t]
    c[t] = sum of (phi zeta + psi eps + xi) up to t + u[t]

where zeta and eps are the permanent and the transitory shock to income, xi is a shock to consumption that is
unrelated to income, and mu and u are measurement errors. Both are linear in independent shocks, so every
covariance follows from the loadings of the observations on those shocks.

This module sees no data. `data` measures the same covariances in a panel, and `problem` joins the two.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from hetinc.models.synthetic import sd_from_variance

# One number for all years, or one for each calendar year.
ByYear = Float[ArrayLike, "#years"] | Float[ArrayLike, ""]
Aggregation = Literal["none", "snapshot", "sum"]

MAX_MA_ORDER = 6  # the most lags of transitory income that any of the estimators accepts


class Parameters(eqx.Module):
    """The parameters of the partial insurance model of Blundell, Pistaferri and Preston (2008).

    Residual log income y and residual log consumption c follow::

        y[t] = P[t] + eps[t] + theta_1 eps[t-1] + ... + mu[t],    P[t] = P[t-1] + zeta[t]
        c[t] - c[t-1] = phi zeta[t] + psi eps[t] + xi[t] + u[t] - u[t-1]

    Every field but `theta` is one number, or an array with an entry for each year of the `Layout`'s
    calendar. Variances are annual. The defaults are near the estimates in the paper's Table 6.

    Attributes:
        phi: the share of the permanent income shock zeta that passes through to consumption.
        psi: the share of the transitory income shock eps that passes through to consumption.
        theta: the moving-average coefficients of transitory income: a number, or an array by lag.
        v_xi: the variance of xi, the shock to consumption that is unrelated to income.
        v_perm: the variance of the permanent shock zeta.
        v_tran: the variance of the transitory shock eps.
        v_u: the variance of u, the measurement error in log consumption.
        v_mu_y: the variance of mu, the measurement error in log income.
        phi_lag, psi_lag: further responses of consumption to zeta and to eps, a year after the shock.
    """

    phi: ByYear = 0.6423
    psi: ByYear = 0.0533
    theta: Float[ArrayLike, "*lags"] = 0.1132
    v_xi: ByYear = 0.0105
    v_perm: ByYear = 0.02
    v_tran: ByYear = 0.037
    v_u: ByYear = 0.065
    v_mu_y: ByYear = 0.0
    phi_lag: ByYear = 0.0
    psi_lag: ByYear = 0.0


class Layout(eqx.Module):
    """What a survey observes of income and consumption, and which covariances are the moments.

    The model runs over a calendar of consecutive years. An observation is a linear combination of the log
    levels in those years: growth from 1980 to 1982 has -1 on 1980, +1 on 1982 and 0 elsewhere. Observations
    are numbered from zero, with those of income before those of consumption. `Layout.of_growth` builds the
    usual case.

    Attributes:
        income, consumption: a row for each observation, with its coefficient on each calendar year's level.
        first, second: for each moment, the numbers of the two observations whose covariance it is.
        kept: 1 for each moment, or 0 to set the model's value of it to zero, as `bpp2008-as-published` does.
        aggregation: `"none"` has all shocks arrive at the start of the year. Otherwise they arrive through
            it, income is the year's sum, and consumption is its `"sum"` or an end-of-year `"snapshot"`.
    """

    income: Float[ArrayLike, "income years"]
    consumption: Float[ArrayLike, "consumption years"]
    first: Int[ArrayLike, " moments"]
    second: Int[ArrayLike, " moments"]
    kept: Float[ArrayLike, " moments"]
    aggregation: Aggregation = eqx.field(static=True, default="none")

    @classmethod
    def of_growth(
        cls,
        calendar: Sequence[int] | np.ndarray,
        income: Sequence[tuple[int, int]],
        consumption: Sequence[tuple[int, int]],
        aggregation: Aggregation = "none",
    ) -> "Layout":
        """Build the layout whose moments are all variances and covariances of some growth rates.

        Args:
            calendar: consecutive years. They must start as many years before the earliest growth does as
                `theta` has lags, so that every transitory shock that matters has a year.
            income, consumption: the `(from, to)` years of each observed growth rate.
            aggregation: the timing of shocks within the year, as in the class's attribute.

        Returns:
            A layout whose moments are the upper triangle of the covariance matrix, row by row.
        """

        def difference_matrix(intervals: Sequence[tuple[int, int]]) -> np.ndarray:
            """A row for each interval, with +1 on its last year and -1 on its first."""
            start, end = np.reshape(intervals, (-1, 2)).T
            return 1.0 * np.equal.outer(end, calendar) - np.equal.outer(start, calendar)

        first, second = np.triu_indices(len(income) + len(consumption))
        kept = np.ones(len(first))
        return cls(
            difference_matrix(income), difference_matrix(consumption), first, second, kept, aggregation
        )


class Responses(NamedTuple):
    """The model in linear form: a household's observations are `loadings @ shocks`.

    Attributes:
        loadings: the response of each observation, income first, to one unit of each shock.
        variances: the variance of each shock. The shocks are independent and have mean zero.
    """

    loadings: Float[Array, "observations shocks"]
    variances: Float[Array, " shocks"]


class _Shock(NamedTuple):
    """One kind of shock: its variance, and the loadings on each year's draw, or None for no effect."""

    income: Float[Array, "income years"] | None
    consumption: Float[Array, "consumption years"] | None
    variance: ByYear


def solve(parameters: Parameters, layout: Layout | None = None) -> Responses:
    """Compute the response of each observation to each year's shocks.

    Args:
        parameters: any that vary by year must have an entry for each year of the layout's calendar.
        layout: what is observed. The default is annual growth in 1979-92, on a calendar of 1977-92.

    Returns:
        The `loadings`, of shape (observations, shocks) with income first, and the shocks' `variances`.
        The shocks are zeta, eps, xi, u and mu in turn, each for every calendar year. Time aggregation adds
        three more kinds, for the timing of zeta, eps and xi within the year.
    """
    layout = layout or annual_layout()
    shocks = _shocks(parameters, layout)
    no_income = jnp.zeros_like(layout.income)
    no_consumption = jnp.zeros_like(layout.consumption)
    income = [no_income if shock.income is None else shock.income for shock in shocks]
    consumption = [no_consumption if shock.consumption is None else shock.consumption for shock in shocks]
    years = no_income.shape[1]
    variances = [jnp.broadcast_to(shock.variance, years) for shock in shocks]
    return Responses(jnp.block([income, consumption]), jnp.concatenate(variances))


def moments(parameters: Parameters, layout: Layout | None = None) -> Float[Array, " moments"]:
    """Compute the covariances of income and consumption growth that the model implies.

    They are exact, with no simulation: entries of ``L diag(v) L'``, where L and v are the loadings and
    variances of `solve`. JAX can differentiate and compile this function.

    Args:
        parameters: any that vary by year must have an entry for each year of the layout's calendar.
        layout: the covariances wanted. The default is all those of annual growth in 1979-92.

    Returns:
        For each moment k, the covariance of observations `layout.first[k]` and `layout.second[k]`.

    Example:
        With no moving average, the variance of income growth is ``v_perm + 2 v_tran``.

        >>> parameters = hetinc.bpp.Parameters(theta=0.0, v_perm=0.02, v_tran=0.04)
        >>> round(float(hetinc.bpp.moments(parameters)[0]), 6)
        0.1
    """
    layout = layout or annual_layout()
    return covariance(parameters, layout)[layout.first, layout.second] * layout.kept


def covariance(parameters: Parameters, layout: Layout) -> Float[Array, "observations observations"]:
    """Compute the covariance matrix of all the layout's observations, with income first.

    It is the sum over the kinds of shock of L diag(v) L', for loadings L and yearly variances v. The sum is
    taken block by block, so that no time goes to differentiating loadings that are always zero.
    """
    shocks = _shocks(parameters, layout)
    income = [shock.income for shock in shocks]
    consumption = [shock.consumption for shock in shocks]

    def block(rows: list[Array | None], columns: list[Array | None]) -> Array:
        """The covariances of two variables, from the loadings of each on every kind of shock."""
        terms = (
            (left * shock.variance) @ right.T
            for left, right, shock in zip(rows, columns, shocks, strict=True)
            if left is not None and right is not None
        )
        return jnp.asarray(sum(terms))

    cov_cy = block(consumption, income)
    cov_yy = block(income, income)
    cov_cc = block(consumption, consumption)
    return jnp.block([[cov_yy, cov_cy.T], [cov_cy, cov_cc]])


def _shocks(p: Parameters, layout: Layout) -> list[_Shock]:
    """List every kind of shock with its loadings and variance. These are the model's equations."""
    # A shock that moves only its own year's level has the layout's coefficients as its loadings.
    y = jnp.asarray(layout.income)
    c = jnp.asarray(layout.consumption)
    y_walk, y_timing = _random_walk_loadings(y, averaged=layout.aggregation != "none")
    c_walk, c_timing = _random_walk_loadings(c, averaged=layout.aggregation == "sum")
    y_transitory = y + sum(theta * _delayed(y, lag) for lag, theta in enumerate(jnp.atleast_1d(p.theta), 1))

    def response(loadings: Array, on_impact: ByYear, a_year_later: ByYear) -> Array:
        """The loadings of consumption on an income shock that passes through in two steps."""
        return on_impact * loadings + a_year_later * _delayed(loadings, 1)

    shocks = [
        _Shock(y_walk, response(c_walk, p.phi, p.phi_lag), p.v_perm),  # zeta
        _Shock(y_transitory, response(c_walk, p.psi, p.psi_lag), p.v_tran),  # eps
        _Shock(None, c_walk, p.v_xi),  # xi
        _Shock(None, c, p.v_u),  # u
        _Shock(y, None, p.v_mu_y),  # mu
    ]
    if layout.aggregation != "none":
        # The timing of zeta, eps and xi within the year; `_random_walk_loadings` explains the twelfth.
        # The year's income is the same whenever eps is paid, so its timing moves only consumption.
        shocks += [
            _Shock(y_timing, response(c_timing, p.phi, p.phi_lag), p.v_perm / 12),
            _Shock(None, response(c_timing, p.psi, p.psi_lag), p.v_tran / 12),
            _Shock(None, c_timing, p.v_xi / 12),
        ]
    return shocks


def simulate(
    parameters: Parameters, key: PRNGKeyArray, households: int, layout: Layout | None = None
) -> Float[Array, "households observations"]:
    """Simulate households' observations of income and consumption, with normal shocks.

    This is a pure JAX function that returns an array. For a `Panel` to fit, use `simulate_panel`.

    Args:
        parameters: any that vary by year must have an entry for each year of the layout's calendar.
        key: a JAX random key, such as `jax.random.key(0)`.
        households: how many independent households to draw.
        layout: what is observed. The default is annual growth in 1979-92.

    Returns:
        An array of shape (households, observations), with the observations of income first.
    """
    loadings, variances = solve(parameters, layout)
    standardised_loadings = loadings * sd_from_variance(variances)

    def one_household(key: PRNGKeyArray) -> Array:
        return standardised_loadings @ jax.random.normal(key, variances.shape)

    # Batches limit how many households' shocks are in memory at once.
    return jax.lax.map(one_household, jax.random.split(key, households), batch_size=50_000)


def annual_layout() -> Layout:
    """Return the default layout: annual growth of both variables in 1979-92, on a calendar of 1977-92."""
    intervals = [(year - 1, year) for year in range(1979, 1993)]
    return Layout.of_growth(np.arange(1977, 1993), intervals, intervals)


def _random_walk_loadings(coefficients: Array, averaged: bool) -> tuple[Array, Array]:
    """Compute how observations of a random walk load on each year's innovation, and on its timing.

    The level at the end of a year is the sum of the innovations so far. The mean of a Brownian motion over
    a year is its starting point, plus half the year's innovation, plus an independent timing term. That term
    has a twelfth of the innovation's variance, and is positive when increases come early in the year.

    Args:
        coefficients: those of each observation on each year's level, as in `Layout.income`.
        averaged: whether a year's level is the mean over that year, and not the value at its end.

    Returns:
        The loadings on the innovations and those on the timing terms, each shaped like `coefficients`.
    """
    end_of_year = coefficients @ jnp.tri(coefficients.shape[1])
    if averaged:
        return end_of_year - coefficients / 2, coefficients
    return end_of_year, 0 * coefficients


def _delayed(loadings: Array, years: int) -> Array:
    """Turn loadings on shocks that act at once into loadings on shocks that act `years` after their draw."""
    return jnp.pad(loadings, ((0, 0), (0, years)))[:, years:]
