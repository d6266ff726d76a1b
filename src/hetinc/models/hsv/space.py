"""HSV's named parameters, and the assumptions that years without data call for (2012 appendix, D)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from hetinc.data.spacing import listed
from hetinc.estimation.objectives.objective import Coordinates
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace, yearly
from hetinc.models.hsv.model import Parameters

_SHOCKS, _AT_ENTRY = ("v_omega", "v_eta", "v_theta"), ("v_alpha0", "v_kappa0", "v_phi")


def parameter_space(
    calendar: np.ndarray,
    waves: np.ndarray,
    start: Mapping[str, float],
    *,
    has_consumption: bool,
    stationary: bool,
    cohort_effects: bool,
) -> tuple[ParameterSpace, list[str]]:
    """The space, and warnings about what it assumes."""
    ranges = {"gamma": (0.05, 30.0), "sigma": (0.1, 100.0), "tau": (-0.09, 0.9), "v_phi_alpha": (-1.0, 1.0)}
    weak = {"gamma": 1.0, "sigma": 2.0, "tau": 0.1}
    names = [
        "gamma",
        "sigma",
        "tau",
        "v_phi",
        "v_phi_alpha",
        "v_zeta",
        "v_alpha0",
        "v_kappa0",
        "v_mu_y",
        "v_mu_h",
    ]
    varying = _SHOCKS * (not stationary) + _AT_ENTRY * cohort_effects
    parameters = []
    for name in [*names, *["v_mu_c"] * has_consumption, *_SHOCKS]:
        first = start.get(name, getattr(Parameters(), name))
        prototype = Parameter(name, first, *ranges.get(name, (0.0, np.inf)), weak_above=weak.get(name, 0.05))
        prototype = replace(prototype, log_interval=name == "gamma")
        if name not in varying:
            parameters.append(prototype)
            continue
        series = yearly(prototype, calendar, calendar[:, None].tolist())
        ties = _ties(name, calendar, waves, cohort_effects)
        parameters += [replace(p, tied=ties.get(year)) for p, year in zip(series, calendar, strict=True)]

    warnings = []
    if varying and len(skipped := np.setdiff1d(calendar, waves)):
        warnings.append(
            f"The panel has no wages in {listed(skipped)}. Growth across such a year spans it, so only sums "
            "of permanent variances are known: its v_omega and v_eta are set equal to the next wave's."
        )
    if cohort_effects and not stationary:
        warnings.append(
            "With cohort effects, the first year's v_omega and v_eta are set equal to the second's, and the "
            "last wave's v_kappa0 to that of the wave before."
        )
    return ParameterSpace(parameters, Parameters(v_mu_c=0.0)), warnings


def _ties(
    name: str, calendar: np.ndarray, waves: np.ndarray, cohort_effects: bool
) -> dict[int, dict[str, float]]:
    ties = {}
    for year in np.setdiff1d(calendar, waves):
        before, after = waves[waves < year][-1], waves[waves > year][0]
        share = 1.0 if name in ("v_omega", "v_eta") else (year - before) / (after - before)
        ties[year] = {f"{name}[{after}]": share} | ({f"{name}[{before}]": 1 - share} if share < 1 else {})
    if cohort_effects and name in ("v_omega", "v_eta"):
        ties[waves[0]] = {f"{name}[{waves[1]}]": 1.0}
    if cohort_effects and name == "v_kappa0":
        ties[waves[-1]] = {f"{name}[{waves[-2]}]": 1.0}
    return ties


class FrischCoordinates(Coordinates):
    """Search over `1 / sigma`: the moments are nearly linear in it, and flatten out as `sigma` grows."""

    is_sigma: Any

    @classmethod
    def of(cls, space: ParameterSpace) -> "FrischCoordinates":
        is_sigma, (lower, upper) = np.array([p.name == "sigma" for p in space.free]), space.bounds
        with np.errstate(divide="ignore"):
            return cls(np.where(is_sigma, 1 / upper, lower), np.where(is_sigma, 1 / lower, upper), is_sigma)

    def to_free(self, point: Any) -> Any:
        where = np.where if isinstance(point, np.ndarray) else jnp.where
        return where(self.is_sigma, 1 / where(self.is_sigma, point, 1.0), point)

    def from_free(self, x: Any) -> Any:
        return self.to_free(x)
