"""Say which parameters a fit estimates, within which bounds, and in which coordinates it searches.

`gamma` is risk aversion, `sigma` the inverse Frisch elasticity, and `cv_phi` the coefficient of variation of
the disutility of work phi. The `v_mu_` are the variances of measurement error in log earnings, hours and
consumption, and `v_eps` is the transitory variance of measured log wages. `chi` and `lazy` link unemployment
to the disutility of work. A *preset* is the specification of one column of the paper's tables.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hetinc.estimation.objectives.objective import Coordinates
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace
from hetinc.models.kaplan.checks import RANGES
from hetinc.models.kaplan.parameters import Parameters
from hetinc.models.kaplan.presets import Preset

# A result lists these whether they are estimated or held.
_ALWAYS_SHOWN = ("gamma", "sigma", "cv_phi", "borrowing_limit", "v_mu_y", "v_mu_h", "v_mu_c")
# An estimate whose standard error is above these is called weakly determined.
_WEAK_ABOVE = {"gamma": 1.5, "sigma": 1.5, "cv_phi": 0.5, "borrowing_limit": 0.5, "chi": 0.5, "lazy": 0.75}
_WEAK_VARIANCE_ABOVE = 0.04
# A search cannot leave a point at which the moments have no derivative in a parameter. That is so at a cv_phi
# of zero and at a borrowing limit that never binds, and nearly so with large measurement errors in wages.
# These bounds, and these ranges for the starting values, keep it away from such points.
_SEARCH_BOUNDS = {"cv_phi": (0.01, 200.0)}
_STARTING_RANGES = {"borrowing_limit": (-0.5, 0.0), "v_mu_y": (0.0, 0.02), "cv_phi": (0.1, 2.0)}
# The curvature of each parameter's coordinate in `SearchBox`. The others have none.
_CURVATURES = {"gamma": 0.4, "sigma": 3.0, "borrowing_limit": -2.0}


def parameter_space(template: Parameters, preset: Preset, named: list[str]) -> ParameterSpace:
    """List the parameters of a fit, with their starting values and bounds.

    Those that the `preset` estimates are free, and the rest are fixed. The `recipe` decorator applies the
    user's `fix` and `free` afterwards.

    Args:
        template: the value of every field, from the preset, the first stage and the user.
        named: the parameters in the user's `fix` and `free`. They keep their values and their full ranges.
    """
    names = list(_ALWAYS_SHOWN)
    if preset.spells:
        names += ["chi", "lazy"]
    parameters = []
    for name in dict.fromkeys([*names, *named]):
        start = float(getattr(template, name))
        lower, upper = RANGES[name]
        estimated = name in preset.estimated
        if estimated and name not in named:
            start = float(np.clip(start, *_STARTING_RANGES.get(name, (lower, upper))))
            lower, upper = _SEARCH_BOUNDS.get(name, (lower, upper))
        weak_above = _WEAK_VARIANCE_ABOVE if name.startswith("v_") else _WEAK_ABOVE.get(name)
        parameters.append(Parameter(name, start, lower, upper, fixed=not estimated, weak_above=weak_above))
    return ParameterSpace(parameters, template)


class SearchBox(Coordinates):
    """Coordinates in which the moments are nearly linear, so that Gauss-Newton needs few steps.

    `cv_phi` is searched as the variance of log phi, log(1 + cv_phi^2). Any other parameter x is searched as
    x / (1 + curvature * x). That suits `sigma`, since hours move with its inverse, and the borrowing limit,
    which matters less the looser it is.

    Attributes:
        lower, upper: the bounds, in these coordinates.
        curvature: for each free parameter. Zero leaves it as it is.
        is_cv: whether each free parameter is searched as `cv_phi` is.
    """

    curvature: Float[np.ndarray, " free"]
    is_cv: Bool[np.ndarray, " free"]

    def from_free(self, x: Float[np.ndarray, " free"]) -> Float[np.ndarray, " free"]:
        """Map values of the free parameters to the coordinates of the search."""
        # An infinite bound times a curvature of zero would be NaN.
        denominator = 1 + self.curvature * np.where(self.curvature != 0, x, 0)
        return np.where(self.is_cv, np.log1p(x**2), x / denominator)

    def to_free(self, point: Float[Array, " free"]) -> Float[Array, " free"]:
        """Map a point of the search back to values of the free parameters. JAX can differentiate this."""
        variance_of_log = jnp.where(self.is_cv, point, 1)  # the 1 keeps NaN out of the unused derivatives
        cv = jnp.sqrt(jnp.expm1(variance_of_log))
        return jnp.where(self.is_cv, cv, point / (1 - self.curvature * point))


def search_box(space: ParameterSpace) -> SearchBox:
    """Choose the coordinates for the free parameters of `space`, and map their bounds into them."""
    names = np.array([p.name for p in space.free])
    lower, upper = space.bounds

    # Measurement error in earnings is part of v_eps, and beyond that it would move almost nothing. So v_eps
    # is its upper bound, unless the user has set another.
    v_eps = next((p.start for p in space.parameters if p.name == "v_eps"), space.template.v_eps)
    _, default_upper = RANGES["v_mu_y"]
    capped = (names == "v_mu_y") & (upper == default_upper) & (lower < v_eps)
    upper = np.where(capped, v_eps, upper)

    # x / (1 + curvature * x) has a pole on one side of zero. A parameter whose bounds reach that side, or are
    # infinite, is searched as it is.
    curvature = np.array([_CURVATURES.get(name, 0.0) for name in names])
    clear_of_pole = np.where(curvature > 0, lower >= 0, upper <= 0)
    curvature *= np.isfinite(upper - lower) & clear_of_pole

    box = SearchBox(lower, upper, curvature, is_cv=(names == "cv_phi") & (lower > 0))
    return replace(box, lower=box.from_free(lower), upper=box.from_free(upper))
