"""What is estimated, within which bounds, and in which coordinates the search moves."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from hetinc.estimation.objectives.objective import Coordinates
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace
from hetinc.models.guvenen_smith.parameters import ADMISSIBLE, Parameters

# The bounds of the search, and the standard error above which a parameter is called weak.
_SEARCHED = {
    "sigma_alpha": (0.01, 1.0, 0.08),
    "sigma_beta": (0.0005, 0.045, 0.006),
    "corr_alpha_beta": (-0.95, 0.95, 0.3),
    "rho": (0.05, 1.0, 0.1),
    "sigma_eta": (0.02, 0.5, 0.03),
    "sigma_eps": (0.001, 0.5, 0.04),
    "lam": (0.0, 1.0, 0.2),
    "delta": (0.8, 1.05, 0.01),
    "psi": (0.0, 1.0, 0.2),
    "sigma_y": (0.005, 1.0, 0.03),
    "sigma_c": (0.005, 1.5, 0.03),
    "sigma_c0": (0.005, 1.5, 0.05),
    "mu_c": (-50.0, 50.0, 0.1),
}
_AS_VARIANCES = ("sigma_eta", "sigma_eps", "sigma_y", "sigma_c", "sigma_c0")
_LEAST_SHARE = 0.001  # of lam's room: a square root needs more than zero
_PSI_DISCOUNT = 0.9
_NEAR_LIMIT = 0.999  # at lam's very limit, the derivative of the known part of beta is infinite


def parameter_space(template: Parameters, fixed: Collection[str]) -> ParameterSpace:
    parameters = []
    for name, admissible in ADMISSIBLE.items():
        value = float(getattr(template, name))
        if name in _SEARCHED and name not in fixed:
            lower, upper, weak = _SEARCHED[name]
            parameters.append(
                Parameter(name, float(np.clip(value, lower, upper)), lower, upper, weak_above=weak)
            )
        else:
            weak_above = 1.0 if name == "risk_aversion" else None
            parameters.append(Parameter(name, value, *admissible, fixed=True, weak_above=weak_above))
    return ParameterSpace(parameters, template)


def idle(values: Mapping[str, float], income_only: bool) -> dict[str, float | None]:
    """What nothing can determine once `values` are fixed, and the values to give it (None: the default)."""
    unused: dict[str, float | None] = {}
    if values.get("sigma_beta") == 0:
        unused |= {"corr_alpha_beta": 0.0, "lam": 0.0}
    if values.get("borrowing_scale") == 0 or values.get("income_floor") == 0:
        unused |= {"psi": None}
    if income_only:
        unused |= dict.fromkeys(["delta", "psi", "sigma_c", "sigma_c0", "mu_c"]) | {
            "sigma_eps": 0.0,
            "lam": 0.0,
        }
    return unused


class SearchBox(Coordinates):
    """Coordinates in which the moments are nearly linear, and the admissible set is a box.

    Noise is searched in variances, lam as the square of its share of the room that it has, and psi as the
    worth of a stream of income that it discounts.
    """

    squared: Any
    is_lam: Any
    is_psi: Any
    is_corr: Any
    fixed_corr: Any
    lam_bounds: Any

    def _lam_range(self, x: Any, xp: Any) -> tuple[Any, Any]:
        limit = _NEAR_LIMIT * xp.sqrt(1 - (self.fixed_corr + xp.sum(self.is_corr * x)) ** 2)
        least = xp.minimum(self.lam_bounds[0], _NEAR_LIMIT * limit)
        return least, xp.maximum(xp.minimum(self.lam_bounds[1], limit) - least, 1e-9)

    def from_free(self, x: Any) -> Any:
        least, room = self._lam_range(x, np)
        return self.straightened(np.where(self.is_lam, (x - least) / room, x))

    def straightened(self, x: Any) -> Any:
        return np.where(self.squared, x**2, x) / (1 - _PSI_DISCOUNT * self.is_psi * x)

    def to_free(self, point: Any) -> Any:
        x = point / (1 + _PSI_DISCOUNT * self.is_psi * point)
        x = jnp.where(self.squared, jnp.sqrt(jnp.where(self.squared, x, 1)), x)
        least, room = self._lam_range(point, jnp)
        return jnp.where(self.is_lam, least + room * x, x)


def search_box(lam_at_limit: bool, space: ParameterSpace) -> SearchBox:
    names, (lower, upper) = np.array([p.name for p in space.free]), space.bounds
    is_lam, corr = names == "lam", next(p for p in space.parameters if p.name == "corr_alpha_beta")
    if not is_lam.any():
        lam = next(p.start for p in space.parameters if p.name == "lam")
        reach = np.where(names == corr.name, _NEAR_LIMIT * math.sqrt(1 - lam**2) + 1e-6, np.inf)
        lower, upper = np.maximum(lower, -reach), np.minimum(upper, reach)
    box = SearchBox(
        np.where(is_lam, 0.9999 if lam_at_limit else _LEAST_SHARE, lower),
        np.where(is_lam, 1.0, upper),
        is_lam | (np.isin(names, _AS_VARIANCES) & (lower > 0)),
        is_lam,
        names == "psi",
        names == "corr_alpha_beta",
        np.array(0.0 if corr.free else corr.start),
        np.array([lower @ is_lam, upper @ is_lam]),
    )
    return replace(box, lower=box.straightened(box.lower), upper=box.straightened(box.upper))
