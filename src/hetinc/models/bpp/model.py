"""Blundell, Pistaferri and Preston (2008): the covariances of income and consumption growth.

    log income       y[t] = sum of zeta up to t + eps[t] + theta_1 eps[t-1] + ... + mu[t]
    log consumption  c[t] = sum of (phi zeta + psi eps + xi) up to t + u[t]

Both are linear in independent shocks, so every covariance follows from their responses to each shock.
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from hetinc.models.synthetic import root

ByYear = Float[ArrayLike, "#years"] | Float[ArrayLike, ""]
Aggregation = Literal["none", "snapshot", "sum"]


class Parameters(eqx.Module):
    """Each is one number, or one for each year of the layout's calendar. The defaults are near Table 6.

    Attributes:
        phi, psi: the response of consumption to the permanent shock `zeta` and the transitory one, `eps`.
        theta: the moving-average coefficients of transitory income, by lag.
        v_xi: the variance of shocks to consumption that are unrelated to income.
        v_perm, v_tran: the variances of `zeta` and `eps`.
        v_u, v_mu_y: the variances of measurement error in consumption and in income.
        phi_lag, psi_lag: further responses, a year after the shock.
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
    """Which combinations of yearly levels are observed, and which of their covariances are wanted.

    Attributes:
        income, consumption: a row for each observation, with its weight on each calendar year's level.
        first, second: for each moment, two positions among the income rows followed by the consumption rows.
        kept: 1 for each moment, or 0 to set the model's value to zero.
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
        """All covariances of growth between the `(from, to)` years given, in the order of `triu_indices`.

        The calendar must start as many years before the first `from` as `theta` has lags.
        """

        def differences(pairs: Sequence[tuple[int, int]]) -> np.ndarray:
            start, end = np.reshape(pairs, (-1, 2, 1)).transpose(1, 0, 2)
            return 1.0 * np.equal(calendar, end) - np.equal(calendar, start)

        first, second = np.triu_indices(len(income) + len(consumption))
        return cls(
            differences(income), differences(consumption), first, second, np.ones(len(first)), aggregation
        )


class Responses(NamedTuple):
    """Observations are `loadings @ shocks`, for independent shocks with these `variances`."""

    loadings: Float[Array, "observations shocks"]
    variances: Float[Array, " shocks"]


class _Shock(NamedTuple):
    """One kind of shock: the loadings on each year's draw, or None where it has no effect."""

    income: Float[Array, "income years"] | None
    consumption: Float[Array, "consumption years"] | None
    variance: ByYear


def solve(parameters: Parameters, layout: Layout | None = None) -> Responses:
    """The response of each observation, income first, to each year's shocks."""
    layout = layout or annual_layout()
    shocks, zeros = (
        _shocks(parameters, layout),
        (jnp.zeros_like(layout.income), jnp.zeros_like(layout.consumption)),
    )
    blocks: Any = [[zeros[row] if shock[row] is None else shock[row] for shock in shocks] for row in (0, 1)]
    variances = [jnp.broadcast_to(shock.variance, zeros[0].shape[1]) for shock in shocks]
    return Responses(jnp.block(blocks), jnp.concatenate(variances))


def moments(parameters: Parameters, layout: Layout | None = None) -> Float[Array, " moments"]:
    """The covariances that `layout` asks for; by default, of annual growth in 1979-92."""
    layout = layout or annual_layout()
    return covariance(parameters, layout)[layout.first, layout.second] * layout.kept


def covariance(parameters: Parameters, layout: Layout) -> Float[Array, "observations observations"]:
    shocks = _shocks(parameters, layout)

    def block(row: int, column: int) -> Any:  # shock by shock, so that no zero is differentiated
        terms: Any = [(shock[row], shock[column], shock.variance) for shock in shocks]
        return sum((a * variance) @ b.T for a, b, variance in terms if a is not None and b is not None)

    mixed = block(1, 0)
    return jnp.block([[block(0, 0), mixed.T], [mixed, block(1, 1)]])


def _shocks(p: Parameters, layout: Layout) -> list[_Shock]:
    y, c = jnp.asarray(layout.income), jnp.asarray(layout.consumption)
    y_total, y_timing = _random_walk(y, averaged=layout.aggregation != "none")
    c_total, c_timing = _random_walk(c, averaged=layout.aggregation == "sum")
    transitory = y + sum(theta * _lagged(y, lag) for lag, theta in enumerate(jnp.atleast_1d(p.theta), 1))

    def response(walk: Array, now: Any, later: Any) -> Array:
        return now * walk + later * _lagged(walk, 1)

    shocks = [
        _Shock(y_total, response(c_total, p.phi, p.phi_lag), p.v_perm),
        _Shock(transitory, response(c_total, p.psi, p.psi_lag), p.v_tran),
        _Shock(None, c_total, p.v_xi),
        _Shock(None, c, p.v_u),
        _Shock(y, None, p.v_mu_y),
    ]
    if layout.aggregation != "none":
        shocks += [
            _Shock(y_timing, response(c_timing, p.phi, p.phi_lag), p.v_perm / 12),
            _Shock(None, response(c_timing, p.psi, p.psi_lag), p.v_tran / 12),
            _Shock(None, c_timing, p.v_xi / 12),
        ]
    return shocks


def simulate(
    parameters: Parameters, key: PRNGKeyArray, households: int, layout: Layout | None = None
) -> Float[Array, "households observations"]:
    """The layout's observations, income first, with normal shocks."""
    loadings, variances = solve(parameters, layout)
    responses = loadings * root(variances)

    def household(key: PRNGKeyArray) -> Array:
        return responses @ jax.random.normal(key, variances.shape)

    return jax.lax.map(household, jax.random.split(key, households), batch_size=50_000)


def annual_layout() -> Layout:
    growth = [(year - 1, year) for year in range(1979, 1993)]
    return Layout.of_growth(np.arange(1977, 1993), growth, growth)


def _random_walk(levels: Array, averaged: bool) -> tuple[Array, Array]:
    """Loadings of a random walk's levels on each year's total innovation, and on its timing.

    The mean over a year of a Brownian motion is its starting point, plus half the year's innovation, plus
    an independent term with a twelfth of the variance, which is larger when the news comes early.
    """
    total = levels @ jnp.tri(levels.shape[1])
    return (total - levels / 2, levels) if averaged else (total, 0 * levels)


def _lagged(loadings: Array, years: int) -> Array:
    """Loadings on shocks that take effect `years` after they are drawn."""
    return jnp.pad(loadings, ((0, 0), (0, years)))[:, years:]
