"""Which parameters are estimated, within which bounds, and in which coordinates the search moves.

Households differ in the level alpha and the growth rate beta of log income. `lam` is the standard deviation
of the part of beta that is unknown at 25, over sigma_beta. Since households know alpha, lam is at most sqrt(1
- corr_alpha_beta^2). `psi` is the factor by which lenders discount future earnings each year, on top of
interest. Those earnings are taken to be the income floor, so the debt limit is proportional to it. `delta` is
the discount factor, `sigma_eta` and `sigma_eps` belong to the persistent and the transitory shock, and
`sigma_y`, `sigma_c`, `sigma_c0` and `mu_c` describe measurement error.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hetinc.estimation.objectives.objective import Coordinates
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace
from hetinc.models.guvenen_smith.parameters import ADMISSIBLE, Parameters

Vector = Float[Array | np.ndarray, " free"]


class _SearchRange(NamedTuple):
    """A parameter's bounds in the search, and the standard error above which it is reported as weak."""

    lower: float
    upper: float
    weak_above: float


# The parameters that are estimated by default.
_SEARCH_RANGES = {
    "sigma_alpha": _SearchRange(0.01, 1.0, weak_above=0.08),
    "sigma_beta": _SearchRange(0.0005, 0.045, weak_above=0.006),
    "corr_alpha_beta": _SearchRange(-0.95, 0.95, weak_above=0.3),
    "rho": _SearchRange(0.05, 1.0, weak_above=0.1),
    "sigma_eta": _SearchRange(0.02, 0.5, weak_above=0.03),
    "sigma_eps": _SearchRange(0.001, 0.5, weak_above=0.04),
    "lam": _SearchRange(0.0, 1.0, weak_above=0.2),
    "delta": _SearchRange(0.8, 1.05, weak_above=0.01),
    "psi": _SearchRange(0.0, 1.0, weak_above=0.2),
    "sigma_y": _SearchRange(0.005, 1.0, weak_above=0.03),
    "sigma_c": _SearchRange(0.005, 1.5, weak_above=0.03),
    "sigma_c0": _SearchRange(0.005, 1.5, weak_above=0.05),
    "mu_c": _SearchRange(-50.0, 50.0, weak_above=0.1),
}
_RISK_AVERSION_WEAK_ABOVE = 1.0  # if the user frees it
_SEARCHED_AS_VARIANCES = ("sigma_eta", "sigma_eps", "sigma_y", "sigma_c", "sigma_c0")
_LEAST_LAM_SHARE = 0.001  # of lam's range: the square root of its coordinate has no derivative at zero
_LAM_SHARE_AT_LIMIT = 0.9999  # the least share, under the preset that keeps lam at its limit
_PSI_DISCOUNT = 0.9  # stands for the bond price in psi's coordinate
_NEAR_LIMIT = 0.999  # at lam's very limit, the derivative of the known part of beta is infinite


def parameter_space(template: Parameters, fixed: Collection[str]) -> ParameterSpace:
    """List every scalar parameter with its bounds, and say whether it is estimated.

    Args:
        template: gives the starting values, the values of what is held fixed, and the income profile.
        fixed: the names to hold fixed, besides those that are by default, such as `risk_aversion`.
    """
    parameters = []
    for name, admissible in ADMISSIBLE.items():
        value = float(getattr(template, name))
        if name in _SEARCH_RANGES and name not in fixed:
            search = _SEARCH_RANGES[name]
            start = float(np.clip(value, search.lower, search.upper))
            parameter = Parameter(name, start, search.lower, search.upper, weak_above=search.weak_above)
        else:
            weak_above = _RISK_AVERSION_WEAK_ABOVE if name == "risk_aversion" else None
            parameter = Parameter(
                name, value, admissible.lower, admissible.upper, fixed=True, weak_above=weak_above
            )
        parameters.append(parameter)
    return ParameterSpace(parameters, template)


def with_unidentified_fixed(fixed: Mapping[str, float], income_only: bool) -> dict[str, float]:
    """Add to the `fixed` values the parameters that no data could then identify, at harmless values."""
    held = dict(fixed)
    if fixed.get("sigma_beta") == 0:  # all households have the same growth rate
        held.setdefault("corr_alpha_beta", 0.0)
        held.setdefault("lam", 0.0)
    if fixed.get("borrowing_scale") == 0 or fixed.get("income_floor") == 0:  # the debt limit is zero
        held.setdefault("psi", float(Parameters.psi))
    if income_only:
        for name in ("delta", "psi", "sigma_c", "sigma_c0", "mu_c"):
            held.setdefault(name, getattr(Parameters, name))
        held.setdefault("sigma_eps", 0.0)  # income alone cannot tell it from measurement error
        held.setdefault("lam", 0.0)
    return held


class SearchBox(Coordinates):
    """Coordinates for the search, in which the moments are nearly linear and the admissible set is a box.

    Three kinds of parameter are transformed, and the others are their own coordinates:

    - The standard deviation of a shock or of a measurement error is squared.
    - lam, whose upper limit moves with corr_alpha_beta, becomes the square of its share of the way from its
      lower bound to that limit.
    - psi becomes psi / (1 - 0.9 psi), which is roughly proportional to the present value that lenders put on
      future earnings.

    Attributes:
        is_squared, is_lam, is_psi, is_corr: mark those parameters' positions among the free ones.
        fixed_corr: the value of corr_alpha_beta if it is not free, and otherwise 0.
        lam_bounds: the lower and upper bounds on lam itself.
    """

    is_squared: Bool[np.ndarray, " free"]
    is_lam: Bool[np.ndarray, " free"]
    is_psi: Bool[np.ndarray, " free"]
    is_corr: Bool[np.ndarray, " free"]
    fixed_corr: Float[np.ndarray, ""]
    lam_bounds: Float[np.ndarray, " 2"]

    def from_free(self, x: Vector) -> Vector:
        """Map the values of the free parameters to a point of the search."""
        least, width = self._lam_range(x, np)
        return self.from_shares(np.where(self.is_lam, (x - least) / width, x))

    def from_shares(self, x: Vector) -> Vector:
        """Map values to a point of the search, where lam is already given as a share of its range."""
        return np.where(self.is_squared, x**2, x) / (1 - _PSI_DISCOUNT * self.is_psi * x)

    def to_free(self, point: Vector) -> Vector:
        """Map a point of the search to the values of the free parameters. JAX can differentiate this."""
        x = point / (1 + _PSI_DISCOUNT * self.is_psi * point)
        # The inner `where` keeps negative values out of the root, whose NaN would reach the derivative.
        x = jnp.where(self.is_squared, jnp.sqrt(jnp.where(self.is_squared, x, 1)), x)
        least, width = self._lam_range(point, jnp)
        return jnp.where(self.is_lam, least + width * x, x)

    def _lam_range(self, x: Vector, numpy: ModuleType) -> tuple[Array, Array]:
        """Give lam's least value and the width of its range, at the correlation that `x` holds.

        `x` may be values or a point of the search, which share the correlation. `numpy` is `np` or `jnp`.
        """
        corr = self.fixed_corr + numpy.sum(self.is_corr * x)
        limit = _NEAR_LIMIT * numpy.sqrt(1 - corr**2)
        least = numpy.minimum(self.lam_bounds[0], _NEAR_LIMIT * limit)
        most = numpy.minimum(self.lam_bounds[1], limit)
        return least, numpy.maximum(most - least, 1e-9)


def search_box(lam_at_limit: bool, space: ParameterSpace) -> SearchBox:
    """Build the search's coordinates and their bounds, for the parameters that are free in `space`.

    With `lam_at_limit`, lam is confined to the very top of its range, sqrt(1 - corr_alpha_beta^2).
    """
    names = np.array([parameter.name for parameter in space.free])
    by_name = {parameter.name: parameter for parameter in space.parameters}
    lower, upper = space.bounds
    is_lam = names == "lam"
    is_corr = names == "corr_alpha_beta"
    if not is_lam.any():  # a fixed lam bounds the correlation instead, since lam^2 + corr^2 <= 1
        most_corr = _NEAR_LIMIT * math.sqrt(1 - by_name["lam"].start ** 2) + 1e-6
        reach = np.where(is_corr, most_corr, np.inf)
        lower = np.maximum(lower, -reach)
        upper = np.minimum(upper, reach)
    corr = by_name["corr_alpha_beta"]
    least_lam_share = _LAM_SHARE_AT_LIMIT if lam_at_limit else _LEAST_LAM_SHARE
    box = SearchBox(
        lower=np.where(is_lam, least_lam_share, lower),
        upper=np.where(is_lam, 1.0, upper),
        is_squared=is_lam | (np.isin(names, _SEARCHED_AS_VARIANCES) & (lower > 0)),
        is_lam=is_lam,
        is_psi=names == "psi",
        is_corr=is_corr,
        fixed_corr=np.array(0.0 if corr.free else corr.start),
        lam_bounds=np.array([lower @ is_lam, upper @ is_lam]),
    )
    return replace(box, lower=box.from_shares(box.lower), upper=box.from_shares(box.upper))
