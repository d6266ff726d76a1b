"""The ridge on which sigma_beta trades off with sigma_alpha and their correlation."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hetinc.estimation.postestimation.inversion import Vector
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.result import Result

_SIGMAS = ("sigma_alpha", "sigma_beta")
_LEAST_VARIANCE = 1e-10
# Of lam's coordinate, its squared share of its limit. Towards the limit, the known part of beta is the root
# of almost nothing, and its derivative magnifies the noise of simulation into false precision.
_MOST_LAM = 0.8


@dataclass(frozen=True, eq=False)
class CovarianceCoordinates:
    """The search's coordinates, but with the variances and the covariance of alpha and beta.

    The autocovariances of income are linear in those three, so the ridge is nearly straight. These are
    `LinearCoordinates`. Each `is_` field marks a parameter's position, or nothing if it is not free.
    """

    search_lower: Vector
    search_upper: Vector
    is_sigma: np.ndarray
    is_corr: np.ndarray
    is_lam: np.ndarray

    @staticmethod
    def exist_for(result: Result) -> bool:
        """Whether the squares can be undone. They can, unless the user has widened the bounds."""
        sigmas = [p for p in result.problem.space.free if p.name in _SIGMAS]
        return all(p.lower >= 0 and p.upper < np.inf and result.estimates[p.name] > 0 for p in sigmas)

    @classmethod
    def of(cls, problem: Problem) -> "CovarianceCoordinates":
        names = np.array([p.name for p in problem.space.free])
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
        return np.where(self.is_corr, -np.inf, self.from_search(self.search_lower))

    @property
    def upper(self) -> Vector:
        return np.where(self.is_corr, np.inf, self.from_search(self.search_upper))

    def from_search(self, point: Vector) -> Vector:
        sigmas = np.prod(point[..., self.is_sigma], axis=-1, keepdims=True)
        coordinates = np.where(self.is_sigma, point**2, point)
        return np.where(self.is_corr, point * sigmas, coordinates)

    def derivative(self, point: Vector) -> Float[np.ndarray, "free free"]:
        step = 1e-20  # a complex step, which is exact to rounding
        return self.from_search(point + 1j * step * np.eye(len(point))).imag.T / step

    def to_search(self, coordinates: Vector) -> Vector:
        point = coordinates.copy()
        point[self.is_sigma] = np.sqrt(np.maximum(coordinates[self.is_sigma], _LEAST_VARIANCE))
        point[self.is_corr] /= np.prod(point[self.is_sigma])
        point[self.is_lam] = np.minimum(point[self.is_lam], _MOST_LAM)
        return np.clip(point, self.search_lower, self.search_upper)
