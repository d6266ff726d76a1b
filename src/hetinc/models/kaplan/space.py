"""What is estimated, within which bounds, and in which coordinates the search moves."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from hetinc.estimation.objective import Coordinates
from hetinc.estimation.parameters import Parameter, ParameterSpace
from hetinc.models.kaplan.checks import RANGES
from hetinc.models.kaplan.parameters import Parameters
from hetinc.models.kaplan.presets import Preset

_ALWAYS_SHOWN = ("gamma", "sigma", "cv_phi", "borrowing_limit", "v_mu_y", "v_mu_h", "v_mu_c")
_WEAK_ABOVE = {"gamma": 1.5, "sigma": 1.5, "cv_phi": 0.5, "borrowing_limit": 0.5, "chi": 0.5, "lazy": 0.75}
_WEAK_VARIANCE = 0.04
# Nothing moves with cv_phi at zero, with a limit that never binds, or with errors above the wage's variance.
_SEARCHED = {"cv_phi": (0.01, 200.0)}
_STARTS = {"borrowing_limit": (-0.5, 0.0), "v_mu_y": (0.0, 0.02), "cv_phi": (0.1, 2.0)}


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
    bend: Any
    is_spread: Any

    def from_free(self, x: Any) -> Any:
        return np.where(self.is_spread, np.log1p(x**2), x / (1 + self.bend * x))

    def to_free(self, point: Any) -> Any:
        spread = jnp.sqrt(jnp.expm1(jnp.where(self.is_spread, point, 1)))
        return jnp.where(self.is_spread, spread, point / (1 - self.bend * point))


BENDS = {}


def search_box(space: ParameterSpace) -> SearchBox:
    names, (lower, upper) = np.array([p.name for p in space.free]), space.bounds
    upper = np.where(names == "v_mu_y", np.minimum(upper, space.template.v_eps), upper)
    box = SearchBox(
        lower,
        upper,
        np.array([BENDS.get(n, 0.0) for n in names]),
        (names == "cv_phi") & (lower > 0) & BENDS.get("cv", True),
    )
    return SearchBox(box.from_free(lower), box.from_free(upper), box.bend, box.is_spread)
