"""The model's parameters, and the closed-form covariances of log wages, hours and consumption.

One model nests Heathcote, Storesletten and Violante (2007), which has `tau` = 0, and their technical
appendix of 2012, which has `v_zeta` = `v_phi_alpha` = 0. Write s = (sigma + tau) / (1 - tau). Apart from
terms that are common to everyone of one age in one year, the equilibrium is::

    log w = alpha + kappa + theta
    log h = -phi - zeta + (1 - gamma) / (s + gamma) alpha + (kappa + theta) / s
    log c = (1 - tau) (-phi + (1 + s) / (s + gamma) alpha)

`alpha` is an uninsurable random walk, with innovation `omega`. `kappa` is an insurable random walk, with
innovation `eta`, and `theta` is an insurable transitory shock. `phi` and `zeta` are the fixed and the
transitory part of the distaste for work.

The logs are linear in these sources of variation, so each covariance is a weighted sum of their variances.
`solve` gives the coefficients, a `Layout` says which years' variances enter, and `moments` combines the two.
`data.py` measures the same moments in a panel, and `equilibrium.py` supplies the common terms.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, ScalarLike

ByYear = Float[ArrayLike, "#years"] | Float[ArrayLike, ""]  # a value for each year, or one for all years
VARIABLES = ("w", "h", "c", "y")  # log wage, hours, consumption and pre-tax earnings
WAGE, HOURS, CONSUMPTION, EARNINGS = range(len(VARIABLES))  # their positions in the arrays of `solve`
PAIRS = ("ww", "hh", "wh", "cc", "cw", "ch")  # the fitted moments: "ww" is var(w), and "wh" is cov(w, h)

# The variances that may differ by calendar year, and those that may differ by year of entry.
SHOCK_VARIANCES = ("v_omega", "v_eta", "v_theta")
ENTRY_VARIANCES = ("v_alpha0", "v_kappa0", "v_phi")
# The sources of variation that are drawn anew each year with a constant variance, "v_" + the name.
IID_SOURCES = ("zeta", "mu_y", "mu_h", "mu_c")

# The parts into which a moment is decomposed, and the sources of variation in each. "epsilon" is
# kappa + theta, and "phi_alpha" is the covariance of phi with alpha.
PARTS = {
    "tastes": ("phi", "phi_alpha", "zeta"),
    "uninsurable risk": ("alpha",),
    "insurable risk": ("epsilon",),
    "measurement error": ("mu_y", "mu_h", "mu_c"),
}
_SOURCES = [source for sources in PARTS.values() for source in sources]

# The positions in VARIABLES of the two members of each of the ten unordered pairs.
_FIRST, _SECOND = np.triu_indices(len(VARIABLES))


class Parameters(eqx.Module):
    """The preferences, taxes and variances of shocks in the model of Heathcote, Storesletten and Violante.

    The log wage is `alpha + kappa + theta`. `alpha` and `kappa` are random walks and `theta` is transitory.
    People can insure `kappa` and `theta`, but not `alpha`. The distaste for work has a fixed part `phi`
    and a transitory part `zeta`.

    `v_omega`, `v_eta` and `v_theta` may each be one number, or an array with an entry for each calendar
    year. `v_alpha0`, `v_kappa0` and `v_phi` may be arrays by year of entry to the labour market. Before its
    first year and after its last, an array keeps the value at that end.

    The defaults are column (1) of Table 2 in Heathcote, Storesletten and Violante (2007), with that
    paper's mean variances of shocks.

    Attributes:
        gamma: the coefficient of relative risk aversion.
        sigma: the inverse of the Frisch elasticity of hours.
        tau: the progressivity of taxes. Earnings `y` are `tax_level * y ** (1 - tau)` after tax.
        v_phi: the variance of the fixed distaste for work, `phi`.
        v_phi_alpha: the covariance of `phi` with `alpha` at entry.
        v_zeta: the variance of the transitory distaste for work, `zeta`.
        v_alpha0: the variance of the uninsurable component `alpha` at entry.
        v_kappa0: the variance of the insurable permanent component `kappa` at entry.
        v_omega: the variance of uninsurable permanent shocks, the innovations to `alpha`.
        v_eta: the variance of insurable permanent shocks, the innovations to `kappa`.
        v_theta: the variance of insurable transitory shocks, `theta`.
        v_mu_y, v_mu_h, v_mu_c: the variances of measurement error in log earnings, hours and consumption.
        tax_level: the factor that scales after-tax earnings. It does not affect the moments.
        beta: the discount factor. It affects only prices, wealth and the counterfactuals.
        delta: the probability of surviving a year. It affects only wealth and the counterfactuals.
    """

    gamma: ScalarLike = 2.968
    sigma: ScalarLike = 4.836
    tau: ScalarLike = 0.0
    v_phi: ByYear = 0.038
    v_phi_alpha: ScalarLike = -0.010
    v_zeta: ScalarLike = 0.012
    v_alpha0: ByYear = 0.079
    v_kappa0: ByYear = 0.067
    v_omega: ByYear = 0.0036
    v_eta: ByYear = 0.0060
    v_theta: ByYear = 0.024
    v_mu_y: ScalarLike = 0.013
    v_mu_h: ScalarLike = 0.020
    v_mu_c: ScalarLike = 0.048
    tax_level: ScalarLike = 1.0
    beta: ScalarLike = 0.95
    delta: ScalarLike = 1 - 1 / 29  # an expected working life of 29 years

    @property
    def sigma_hat(self) -> Array:
        """The inverse of the tax-modified Frisch elasticity, `(sigma + tau) / (1 - tau)`.

        Its reciprocal is the elasticity of hours to the pre-tax wage, with consumption held fixed.
        """
        return jnp.asarray((self.sigma + self.tau) / (1 - self.tau))


class Layout(eqx.Module):
    """A list of moments to compute, with the weight of each year's variances in each of them.

    A cell is a group of people in one year, such as those aged 30-34 in 1985, seen either in levels or in
    growth since an earlier year. The variance of the uninsurable component `alpha` in each cell, for
    example, is `entry @ v_alpha0 + permanent @ v_omega`. Build a layout with `Layout.of_cells`, and pass
    it to `moments`.

    Attributes:
        entry: shape `(cells, years)`. The share of the cell that entered the labour market in each year.
            It is zero in a cell of growth, because differencing removes the values at entry.
        permanent: shape `(cells, years)`. The share of the cell whose variable includes each year's
            permanent shock. The first year stands for all earlier years too, so its weight can exceed one.
        transitory: shape `(cells, years)`. One for each year whose transitory shock is in the variable:
            the cell's own year for a level, and the years at both ends for growth.
        cell: shape `(moments,)`. The cell of each moment, as a row of the three arrays above.
        pair: shape `(moments,)`. The two variables of each moment, as a position in the list ww, wh, wc,
            wy, hh, hc, hy, cc, cy, yy. The letters stand for log wage, hours, consumption and earnings.
    """

    entry: Float[ArrayLike, "cells years"]
    permanent: Float[ArrayLike, "cells years"]
    transitory: Float[ArrayLike, "cells years"]
    cell: Int[ArrayLike, " moments"]
    pair: Int[ArrayLike, " moments"]

    @classmethod
    def of_cells(
        cls,
        ages: Float[np.ndarray, "cells ages"],
        year: Int[np.ndarray, " cells"],
        span: Int[np.ndarray, " cells"],
        years: int,
        pairs: Sequence[str] = PAIRS,
    ) -> "Layout":
        """Build the layout that asks for the covariance of each of `pairs` in every cell.

        Args:
            ages: shape `(cells, ages)`. The share of each cell that entered 0, 1, 2, ... years ago.
                Cells of growth do not use it, because the covariances of growth do not depend on age.
            year: shape `(cells,)`. Each cell's year, counted from 0.
            span: shape `(cells,)`. The number of years over which growth is taken, or 0 for levels.
            years: the number of calendar years, which is the length of any parameter that varies by year.
            pairs: two letters for each covariance, from w, h, c and y (log wage, hours, consumption and
                earnings). `"ww"` is the variance of log wages.

        Returns:
            A layout whose moments are the first pair in every cell, then the second pair, and so on.

        Example:
            The variance of wage growth over one year is `v_omega + v_eta + 2 (v_theta + v_mu_y + v_mu_h)`.

            >>> one = np.array([1])
            >>> layout = hetinc.hsv.Layout.of_cells(np.eye(1), year=one, span=one, years=2, pairs=["ww"])
            >>> print(f"{hetinc.hsv.moments(hetinc.hsv.Parameters(), layout)[0]:.4f}")
            0.1236
        """
        calendar = np.arange(years)
        lags = np.arange(max(ages.shape[1], span.max()))
        is_level = (span == 0)[:, None]
        is_growth = (span > 0)[:, None]

        # year_at_lag[c, l, y] is true if l years before cell c is year y. Years before 0 count as year 0.
        year_at_lag = np.maximum(year[:, None] - lags, 0)[:, :, None] == calendar
        entered_at_lag = np.pad(ages, ((0, 0), (0, len(lags) - ages.shape[1]))) * is_level

        # A level includes the permanent shock of l years ago for those who entered more than l years ago.
        # Growth includes those of the years that it spans.
        entered_earlier = entered_at_lag.sum(axis=1, keepdims=True) - entered_at_lag.cumsum(axis=1)
        has_shock_at_lag = entered_earlier + (lags < span[:, None])

        is_own_year = np.equal.outer(np.maximum(year, 0), calendar)
        is_start_of_span = np.equal.outer(np.maximum(year - span, 0), calendar)
        return cls(
            entry=np.einsum("cl,cly->cy", entered_at_lag, year_at_lag),
            permanent=np.einsum("cl,cly->cy", has_shock_at_lag, year_at_lag),
            transitory=1.0 * is_own_year + is_start_of_span * is_growth,
            cell=np.tile(np.arange(len(year)), len(pairs)),
            pair=np.repeat([pair_index(*pair) for pair in pairs], len(year)),
        )


def pair_index(first: str, second: str) -> int:
    """Return the number by which `Layout.pair` names two letters of `VARIABLES`, given in either order."""
    low, high = sorted(map(VARIABLES.index, (first, second)))
    return int(np.argmax((low == _FIRST) & (high == _SECOND)))


def solve(parameters: Parameters) -> dict[str, Float[Array, "4"]]:
    """Compute the equilibrium response of each measured variable to each source of variation.

    With `s = (sigma + tau) / (1 - tau)`, and apart from terms common to an age and year, the measured
    logs are::

        log w = alpha + epsilon + mu_y - mu_h
        log h = -phi - zeta + (1 - gamma) / (s + gamma) alpha + epsilon / s + mu_h
        log c = (1 - tau) (-phi + (1 + s) / (s + gamma) alpha) + mu_c
        log y = log w + log h

    `alpha` is the uninsurable part of the wage, and `epsilon = kappa + theta` is the insurable part. `phi`
    and `zeta` are the fixed and the transitory distaste for work. `mu_y`, `mu_h` and `mu_c` are
    measurement errors in earnings, hours and consumption.

    Args:
        parameters: only `gamma`, `sigma` and `tau` matter here.

    Returns:
        For each of `"phi"`, `"zeta"`, `"alpha"`, `"epsilon"`, `"mu_y"`, `"mu_h"` and `"mu_c"`, its four
        coefficients: in log wage, hours, consumption and pre-tax earnings, in that order.

    Example:
        With log utility and no tax, an uninsurable shock leaves hours alone and moves consumption fully.

        >>> hetinc.hsv.solve(hetinc.hsv.Parameters(gamma=1.0))["alpha"].tolist()
        [1.0, 0.0, 1.0, 1.0]
    """
    sigma_hat = parameters.sigma_hat
    after_tax = 1 - parameters.tau  # the elasticity of after-tax earnings to pre-tax earnings
    earnings_on_alpha = (1 + sigma_hat) / (sigma_hat + parameters.gamma)

    def response(wage: ArrayLike = 0, hours: ArrayLike = 0, consumption: ArrayLike = 0) -> Array:
        """The four coefficients of one source. Log earnings are the log wage plus log hours."""
        return jnp.array([wage, hours, consumption, wage + hours], float)

    return {
        "phi": response(hours=-1, consumption=-after_tax),
        "zeta": response(hours=-1),
        "alpha": response(wage=1, hours=earnings_on_alpha - 1, consumption=after_tax * earnings_on_alpha),
        "epsilon": response(wage=1, hours=1 / sigma_hat),
        "mu_y": response(wage=1),
        "mu_h": response(wage=-1, hours=1),  # the wage is measured as earnings over hours
        "mu_c": response(consumption=1),
    }


def moments(parameters: Parameters, layout: Layout | None = None) -> Float[Array, " moments"]:
    """Compute the model's variances and covariances of measured log wages, hours and consumption.

    Let `b[k, x]` be the coefficient of source of variation k in variable x, as `solve` gives it. Then in
    any cell (a group of people in one year)::

        cov(x, z) = sum over k of b[k, x] b[k, z] var(k)
                    + (b[phi, x] b[alpha, z] + b[alpha, x] b[phi, z]) cov(phi, alpha)

    With no tax, the moments of levels are equations (19) to (24) of Heathcote, Storesletten and Violante
    (2007), with the term in `v_phi_alpha` that the printed (21) and (24) omit.

    Args:
        parameters: any that vary by year need one entry for each year of the layout.
        layout: the cells and the pairs of variables. The default needs variances that are constant over
            time. It gives var(w), var(h), cov(w, h), var(c), cov(c, w) and cov(c, h) in turn, each for the
            first 30 years of working life.

    Returns:
        One value for each moment of the layout, in its order.

    Example:
        >>> by_age = hetinc.hsv.moments(hetinc.hsv.Parameters()).reshape(6, 30)
        >>> print(f"var(w) rises from {by_age[0, 0]:.3f} to {by_age[0, -1]:.3f}")
        var(w) rises from 0.203 to 0.481
    """
    layout = layout or life_cycle_layout()
    variances = _source_variances(parameters, layout)
    covariances = _source_loadings(parameters).T @ variances.T  # every pair (rows) in every cell (columns)
    return covariances.ravel()[layout.pair * len(variances) + layout.cell]


def moment_parts(parameters: Parameters, layout: Layout) -> Float[Array, "moments 4"]:
    """Decompose each moment of `layout` into the four `PARTS`, one to a column. A row sums to its moment."""
    variances = _source_variances(parameters, layout)
    loadings = _source_loadings(parameters)
    by_source = variances[layout.cell] * loadings.T[layout.pair]
    source_is_in_part = np.array([[source in part for part in PARTS.values()] for source in _SOURCES], float)
    return by_source @ source_is_in_part


def life_cycle_layout(ages: int = 30, pairs: Sequence[str] = PAIRS) -> Layout:
    """Return the layout of levels at 0 to `ages - 1` years since entry, for variances constant over time."""
    zeros = np.zeros(ages, int)
    return Layout.of_cells(np.eye(ages), year=zeros, span=zeros, years=1, pairs=pairs)


def _source_variances(p: Parameters, layout: Layout) -> Float[Array, "cells sources"]:
    """The variance of each of `_SOURCES` in each cell. For `phi_alpha` it is the covariance."""

    def sum_over_years(weights: ArrayLike, variance: ArrayLike) -> Array:
        """Each cell's weighted sum of a variance, which is given by year or as one number for all years."""
        if jnp.size(variance) > 1:
            return jnp.asarray(weights) @ variance
        return jnp.sum(weights, axis=1) * variance

    v_alpha = sum_over_years(layout.entry, p.v_alpha0) + sum_over_years(layout.permanent, p.v_omega)
    v_kappa = sum_over_years(layout.entry, p.v_kappa0) + sum_over_years(layout.permanent, p.v_eta)
    variances = {
        "phi": sum_over_years(layout.entry, p.v_phi),
        "phi_alpha": sum_over_years(layout.entry, p.v_phi_alpha),
        "alpha": v_alpha,
        "epsilon": v_kappa + sum_over_years(layout.transitory, p.v_theta),
    }
    for source in IID_SOURCES:
        variances[source] = sum_over_years(layout.transitory, getattr(p, f"v_{source}"))
    return jnp.stack([variances[source] for source in _SOURCES], axis=1)


def _source_loadings(p: Parameters) -> Float[Array, "sources pairs"]:
    """The weight of each source's variance in each pair's covariance: the product of its two responses."""
    responses = solve(p)
    loadings = {source: response[_FIRST] * response[_SECOND] for source, response in responses.items()}
    phi_by_alpha = jnp.outer(responses["phi"], responses["alpha"])
    loadings["phi_alpha"] = (phi_by_alpha + phi_by_alpha.T)[_FIRST, _SECOND]
    return jnp.stack([loadings[source] for source in _SOURCES])
