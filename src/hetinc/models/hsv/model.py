"""Heathcote, Storesletten and Violante: closed-form second moments of wages, hours and consumption.

One model nests the 2007 draft (`tau` = 0) and the 2012 appendix (`v_zeta` = `v_phi_alpha` = 0). With
s = (sigma + tau) / (1 - tau), and leaving out terms common to an age and year:

    log w = alpha + kappa + theta
    log h = -phi - zeta + (1 - gamma) / (s + gamma) alpha + (kappa + theta) / s
    log c = (1 - tau) (-phi + (1 + s) / (s + gamma) alpha)

`alpha` is a random walk that cannot be insured, with innovation `omega`. `kappa` is one that can, with
innovation `eta`, and `theta` is transitory and insured. `phi` and `zeta` are fixed and transitory tastes.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, ScalarLike

ByYear = Float[ArrayLike, "#years"] | Float[ArrayLike, ""]
VARIABLES = ("w", "h", "c", "y")  # log wage, hours, consumption and pre-tax earnings
PAIRS = ("ww", "hh", "wh", "cc", "cw", "ch")
PARTS = {
    "tastes": ("phi", "phi_alpha", "zeta"),
    "uninsurable risk": ("alpha",),
    "insurable risk": ("epsilon",),
    "measurement error": ("mu_y", "mu_h", "mu_c"),
}
_SOURCES = [source for sources in PARTS.values() for source in sources]
_FIRST, _SECOND = np.triu_indices(len(VARIABLES))


class Parameters(eqx.Module):
    """The defaults are column (1) of Table 2 (2007), with the paper's mean variances of shocks.

    A series has an entry for each year from the first, and keeps its end values outside them. The three
    variances at entry may be series too, by year of entry.

    Attributes:
        gamma, sigma: risk aversion, and the inverse of the Frisch elasticity.
        tau, tax_level: earnings `y` are `tax_level * y ** (1 - tau)` after tax.
        v_phi, v_zeta, v_phi_alpha: the variances of tastes, and cov(`phi`, `alpha`) at entry.
        v_alpha0, v_kappa0: the variances of `alpha` and `kappa` at entry.
        v_omega, v_eta, v_theta: the variances of uninsurable, insurable permanent and transitory shocks.
        v_mu_y, v_mu_h, v_mu_c: the variances of measurement error in earnings, hours and consumption.
        beta, delta: the discount factor and the yearly survival rate, for prices and welfare only.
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
    delta: ScalarLike = 1 - 1 / 29

    @property
    def sigma_hat(self) -> Array:
        """The inverse of the tax-modified Frisch elasticity."""
        return jnp.asarray((self.sigma + self.tau) / (1 - self.tau))


class Layout(eqx.Module):
    """Cells of people, as weights on each calendar year's variances, and the moments wanted of them.

    Attributes:
        entry: the share of the cell that entered in each year. A cell of growth has none.
        permanent: the mean number of times that each year's permanent shock is in the cell's variable.
        transitory: likewise for transitory shocks: one year for a level, two for growth.
        cell, pair: for each moment, its cell and the `pair_index` of its two `VARIABLES`.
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
        """Each of `pairs`, in turn, for every cell.

        Args:
            ages: the cell's shares by years since entry.
            year: its position in a calendar of `years` years.
            span: the years that its growth spans, or 0 for levels.
        """
        back = np.arange(max(ages.shape[1], span.max()))
        in_year = np.maximum(year[:, None] - back, 0)[:, :, None] == np.arange(years)
        shares = np.pad(ages, ((0, 0), (0, len(back) - ages.shape[1]))) * (span == 0)[:, None]
        lived = shares.sum(axis=1, keepdims=True) - shares.cumsum(axis=1) + (back < span[:, None])
        now, before = (np.equal.outer(np.maximum(at, 0), np.arange(years)) for at in (year, year - span))
        return cls(
            np.einsum("ca,cay->cy", shares, in_year),
            np.einsum("ca,cay->cy", lived, in_year),
            1.0 * now + before * (span > 0)[:, None],
            np.tile(np.arange(len(year)), len(pairs)),
            np.repeat([pair_index(*pair) for pair in pairs], len(year)),
        )


def pair_index(first: str, second: str) -> int:
    low, high = sorted(map(VARIABLES.index, (first, second)))
    return int(np.argmax((low == _FIRST) & (high == _SECOND)))


def solve(parameters: Parameters) -> dict[str, Float[Array, "4"]]:
    """The response of measured `VARIABLES` to each source of variation; `epsilon` is `kappa + theta`."""
    s, net = parameters.sigma_hat, 1 - parameters.tau
    earnings = (1 + s) / (s + parameters.gamma)
    responses: dict[str, Any] = {
        "phi": (0, -1, -net),
        "zeta": (0, -1, 0),
        "alpha": (1, earnings - 1, net * earnings),
        "epsilon": (1, 1 / s, 0),
        "mu_y": (1, 0, 0),
        "mu_h": (-1, 1, 0),  # the wage is measured as earnings over hours
        "mu_c": (0, 0, 1),
    }
    return {source: jnp.array([w, h, c, w + h], float) for source, (w, h, c) in responses.items()}


def moments(parameters: Parameters, layout: Layout | None = None) -> Float[Array, " moments"]:
    """The covariances that `layout` asks for; by default, of levels over the first 30 years of work."""
    layout = layout or life_cycle_layout()
    variances, loadings = _sources(parameters, layout)
    return (loadings.T @ variances.T).ravel()[layout.pair * len(variances) + layout.cell]


def moment_parts(parameters: Parameters, layout: Layout) -> Float[Array, "moments 4"]:
    """Each moment as a sum of `PARTS`."""
    variances, loadings = _sources(parameters, layout)
    membership = np.array([[source in part for part in PARTS.values()] for source in _SOURCES], float)
    return (variances[layout.cell] * loadings.T[layout.pair]) @ membership


def life_cycle_layout(ages: int = 30, pairs: Sequence[str] = PAIRS) -> Layout:
    return Layout.of_cells(np.eye(ages), np.zeros(ages, int), np.zeros(ages, int), 1, pairs)


def _sources(
    p: Parameters, layout: Layout
) -> tuple[Float[Array, "cells sources"], Float[Array, "sources pairs"]]:
    """Each source's variance in each cell, and its weight in the covariance of each pair."""

    def summed(weights: ArrayLike, series: ArrayLike) -> Array:
        return jnp.asarray(weights) @ series if jnp.size(series) > 1 else jnp.sum(weights, axis=1) * series

    variances = {
        "phi": summed(layout.entry, p.v_phi),
        "phi_alpha": summed(layout.entry, p.v_phi_alpha),
        "alpha": summed(layout.entry, p.v_alpha0) + summed(layout.permanent, p.v_omega),
        "epsilon": summed(layout.entry, p.v_kappa0)
        + summed(layout.permanent, p.v_eta)
        + summed(layout.transitory, p.v_theta),
        **{
            name: summed(layout.transitory, getattr(p, f"v_{name}"))
            for name in ("zeta", "mu_y", "mu_h", "mu_c")
        },
    }
    responses = solve(p)
    loadings = {source: response[_FIRST] * response[_SECOND] for source, response in responses.items()}
    cross = jnp.outer(responses["phi"], responses["alpha"])
    loadings["phi_alpha"] = (cross + cross.T)[_FIRST, _SECOND]
    return (
        jnp.stack([variances[source] for source in _SOURCES], axis=1),
        jnp.stack([loadings[source] for source in _SOURCES]),
    )
