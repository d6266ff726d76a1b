"""Coordinates that straighten the ridge along which sigma_beta, sigma_alpha and their correlation trade off.

The objective is nearly flat along a curve in those three parameters, so a symmetric interval for sigma_beta
covers too seldom. postestimation.py inverts a test instead, in the coordinates that are defined here.

alpha and beta are a household's level and growth rate of log income, and the sigmas are their standard
deviations. `lam` is the standard deviation of the part of beta that is unknown at 25, over sigma_beta. It is
at most sqrt(1 - corr_alpha_beta^2). In the search's own coordinates, the two sigmas and the correlation are
untransformed.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from hetinc.estimation.postestimation.inversion import Vector
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.result import Result

_SIGMAS = ("sigma_alpha", "sigma_beta")
_LEAST_VARIANCE = 1e-10
_COMPLEX_STEP = 1e-20
# The most for lam's coordinate, which is its squared share of its limit. Towards the limit, the known part of
# beta is the root of almost nothing, and its derivative magnifies simulation noise into false precision.
_MOST_LAM_COORDINATE = 0.8


@dataclass(frozen=True, eq=False)
class CovarianceCoordinates:
    """The search's coordinates, with the two sigmas and the correlation made variances and a covariance.

    sigma_alpha and sigma_beta are squared, and corr_alpha_beta is multiplied by both. The autocovariances of
    income are linear in the results, so the ridge is nearly straight. This class implements the protocol
    `LinearCoordinates`. If one of the sigmas is fixed, it is left out of that product.

    Attributes:
        search_lower, search_upper: the bounds of the search, in its own coordinates.
        is_sigma, is_corr, is_lam: mark the positions of the two sigmas, of the correlation and of lam among
            the free parameters. A parameter that is not free has no mark.
    """

    search_lower: Vector
    search_upper: Vector
    is_sigma: Bool[np.ndarray, " free"]
    is_corr: Bool[np.ndarray, " free"]
    is_lam: Bool[np.ndarray, " free"]

    @staticmethod
    def exist_for(result: Result) -> bool:
        """Tell whether squaring the free sigmas can be undone. It can, unless the user widened the bounds."""
        sigmas = [parameter for parameter in result.problem.space.free if parameter.name in _SIGMAS]
        return all(
            sigma.lower >= 0 and sigma.upper < np.inf and result.estimates[sigma.name] > 0 for sigma in sigmas
        )

    @classmethod
    def of(cls, problem: Problem) -> "CovarianceCoordinates":
        """Build the coordinates for a problem's free parameters and bounds."""
        names = np.array([parameter.name for parameter in problem.space.free])
        box = problem.objective.box
        return cls(
            search_lower=np.asarray(box.lower),
            search_upper=np.asarray(box.upper),
            is_sigma=np.isin(names, _SIGMAS),
            is_corr=names == "corr_alpha_beta",
            is_lam=names == "lam",
        )

    @property
    def lower(self) -> Vector:
        """The lower bound of each coordinate. The covariance has none of its own."""
        return np.where(self.is_corr, -np.inf, self.from_search(self.search_lower))

    @property
    def upper(self) -> Vector:
        """The upper bound of each coordinate. The covariance has none of its own."""
        return np.where(self.is_corr, np.inf, self.from_search(self.search_upper))

    def from_search(self, point: Vector) -> Vector:
        """Map a point of the search, or each row of a matrix of points, to these coordinates."""
        product_of_sigmas = np.prod(point[..., self.is_sigma], axis=-1, keepdims=True)
        coordinates = np.where(self.is_sigma, point**2, point)
        return np.where(self.is_corr, point * product_of_sigmas, coordinates)

    def derivative(self, point: Vector) -> Float[np.ndarray, "free free"]:
        """Compute the Jacobian of `from_search` by a complex step, Im f(x + ih) / h, exact to rounding."""
        stepped = point + 1j * _COMPLEX_STEP * np.eye(len(point))
        return self.from_search(stepped).imag.T / _COMPLEX_STEP

    def to_search(self, coordinates: Vector) -> Vector:
        """Invert `from_search`, and move the result within the search's bounds and away from lam's limit."""
        point = coordinates.copy()
        point[self.is_sigma] = np.sqrt(np.maximum(coordinates[self.is_sigma], _LEAST_VARIANCE))
        point[self.is_corr] /= np.prod(point[self.is_sigma])
        point[self.is_lam] = np.minimum(point[self.is_lam], _MOST_LAM_COORDINATE)
        return np.clip(point, self.search_lower, self.search_upper)
