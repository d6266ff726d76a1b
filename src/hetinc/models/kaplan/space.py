"""What is estimated, within which bounds, and in which coordinates the search moves."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from hetinc.estimation.objectives.objective import Coordinates
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace
from hetinc.models.kaplan.checks import RANGES
from hetinc.models.kaplan.parameters import Parameters
from hetinc.models.kaplan.presets import Preset

_ALWAYS_SHOWN = ("gamma", "sigma", "cv_phi", "borrowing_limit", "v_mu_y", "v_mu_h", "v_mu_c")
_WEAK_ABOVE = {"gamma": 1.5, "sigma": 1.5, "cv_phi": 0.5, "borrowing_limit": 0.5, "chi": 0.5, "lazy": 0.75}
_WEAK_VARIANCE = 0.04
# Nothing moves with cv_phi at zero or with a limit that never binds, and little with large errors in wages.
_SEARCHED = {"cv_phi": (0.01, 200.0)}
_STARTS = {"borrowing_limit": (-0.5, 0.0), "v_mu_y": (0.0, 0.02), "cv_phi": (0.1, 2.0)}
_BENDS = {"gamma": 0.4, "sigma": 3.0, "borrowing_limit": -2.0}


def parameter_space(template: Parameters, spec: Preset, named: list[str]) -> ParameterSpace:
    """The preset's parameters, starting near their published values, and any others that the user named."""
    parameters = []
    for name in dict.fromkeys([*_ALWAYS_SHOWN, *("chi", "lazy") * spec.spells, *named]):
        start, (lower, upper) = float(getattr(template, name)), RANGES[name]
        estimated = name in spec.estimated
        if estimated and name not in named:
            start = float(np.clip(start, *_STARTS.get(name, (lower, upper))))
            lower, upper = _SEARCHED.get(name, (lower, upper))
        weak_above = _WEAK_VARIANCE if name.startswith("v_") else _WEAK_ABOVE.get(name)
        parameters.append(Parameter(name, start, lower, upper, fixed=not estimated, weak_above=weak_above))
    return ParameterSpace(parameters, template)


class SearchBox(Coordinates):
    """Coordinates in which the moments are nearly linear.

    `cv_phi` is searched as the variance of log phi. The rest are searched as `x / (1 + bend * x)`, since
    hours move with the Frisch elasticity, and a limit matters less the looser it is.
    """

    bend: Any
    is_cv: Any

    def from_free(self, x: Any) -> Any:
        return np.where(self.is_cv, np.log1p(x**2), x / (1 + self.bend * np.where(self.bend != 0, x, 0)))

    def to_free(self, point: Any) -> Any:
        cv = jnp.sqrt(jnp.expm1(jnp.where(self.is_cv, point, 1)))
        return jnp.where(self.is_cv, cv, point / (1 - self.bend * point))


def search_box(space: ParameterSpace) -> SearchBox:
    names, (lower, upper) = np.array([p.name for p in space.free]), space.bounds
    # Errors cannot exceed the variance that they are part of, and nothing would move with them there.
    v_eps = next((p.start for p in space.parameters if p.name == "v_eps"), space.template.v_eps)
    capped = (names == "v_mu_y") & (upper == RANGES["v_mu_y"][1]) & (lower < v_eps)
    upper = np.where(capped, v_eps, upper)
    bend = np.array([_BENDS.get(name, 0.0) for name in names])
    # A user's own bounds may reach past zero, towards the pole.
    bend *= np.isfinite(upper - lower) & np.where(bend > 0, lower >= 0, upper <= 0)
    box = SearchBox(lower, upper, bend, (names == "cv_phi") & (lower > 0))
    return replace(box, lower=box.from_free(lower), upper=box.from_free(upper))
