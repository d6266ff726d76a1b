"""Maximum likelihood, for any model that gives each household a log density.

The objective is minus twice the log-likelihood. The density need not be the true one, so errors are the
sandwich of household scores.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree, Scalar

from hetinc.errors import InputError
from hetinc.estimation.inference.optimum import Optimum
from hetinc.estimation.inference.sandwich import sandwich
from hetinc.estimation.moments.influence import ByHousehold
from hetinc.estimation.objectives.objective import Objective, Point, QuadraticModel
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.problems.problem import BaseProblem
from hetinc.estimation.search.optimisers import Search
from hetinc.results.uncertainty import Uncertainty

_RANK_TOLERANCE = 1e-12  # on eigenvalues of the scores' correlation
_LEAST_CURVATURE = 0.1  # of the Hessian over the information, at a point that a bound holds off the peak
_NO_HESSIAN = (
    "The likelihood is not concave where the search ended, as can happen on a bound, so the errors use the "
    "information in place of the Hessian."
)


class Deviance(Objective):
    """Minus twice a log-likelihood."""

    def unit_at(self, value: Scalar | float) -> Scalar:
        return self.unit + 1e-5 * jnp.abs(value)  # or the tolerance is below a large sum's rounding

    @staticmethod
    def near(log_likelihood: Scalar, score: Point, information: Float[Array, "free free"]) -> QuadraticModel:
        return QuadraticModel(
            -2 * log_likelihood, -score, information, jnp.zeros(0), jnp.zeros((0, len(score)))
        )


class Curvatures(NamedTuple):
    """Minus the log-likelihood's Hessian, if it is known, and the sum of weighted scores' outer products."""

    hessian: np.ndarray | None
    score_products: np.ndarray


class _Whitened(NamedTuple):
    """The likelihood in units that make the scores' outer product the identity.

    Directions in which no score moves are left out.

    Attributes:
        root: a square root of that outer product. basis: the step in the parameters for each new unit.
        curvature: minus the Hessian in the new units, or the information if that was `not_concave`.
    """

    root: Float[np.ndarray, "rank free"]
    basis: Float[np.ndarray, "free rank"]
    curvature: Float[np.ndarray, "rank rank"]
    not_concave: bool


class BaseLikelihood(BaseProblem):
    """A problem whose objective is a `Deviance`. A subclass, which is a dataclass, gives the density."""

    @property
    def households(self) -> int:
        raise NotImplementedError

    def curvatures(self, point: np.ndarray) -> Curvatures:
        raise NotImplementedError

    def scores(self, point: np.ndarray, loadings: np.ndarray) -> list[ByHousehold]:
        """For each sample, `loadings` times every household's weighted score."""
        raise NotImplementedError

    def goodness(self, parameters: PyTree) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
        """A table for `Result.moments`, and curves, that set the model beside the data."""
        return pd.DataFrame(), {}

    def weighted(self, weights: Weights) -> Self:
        raise InputError(
            "The option weights is for moments, and a likelihood matches none. To weight households, give "
            "the panel a weight column."
        )

    def _frame(self) -> tuple[Any, ...]:
        """The fields that every objective starts with."""
        return self.space.unpack, self.box, self.inputs, np.asarray(1.0), np.asarray(self.search.tolerance)


def relative(weight: np.ndarray) -> np.ndarray:
    """Weights whose positive entries average one, so that the log-likelihood has the sample's scale."""
    if not (weight > 0).any():
        raise InputError("No household has both a positive weight and a value that the likelihood can use.")
    return weight / weight[weight > 0].mean()


@dataclass(frozen=True, eq=False)
class LikelihoodOptimum(Optimum):
    """The peak of a likelihood. `information` is the search's curvature there, which is never negative."""

    problem: BaseLikelihood
    log_likelihood: float = np.nan
    information: Any = None

    @classmethod
    def of(cls, problem: BaseProblem, search: Search) -> Self:
        plain: Any = vars(super().of(problem, search))
        return cls(
            **plain | {"log_likelihood": -search.local.value / 2, "information": search.local.curvature}
        )

    @cached_property
    def _whitened(self) -> _Whitened:
        hessian, products = self.problem.curvatures(self.point)
        if not np.isfinite(products).all() or not products.any():
            raise InputError("The households' scores are all zero, or not finite, where the search ended.")
        lengths = np.sqrt(np.diag(products))
        lengths = np.where(lengths > 1e-11 * lengths.max(), lengths, 0.0)
        scale = 1 / np.where(lengths > 0, lengths, np.inf)
        roots, vectors = np.linalg.eigh(products * np.outer(scale, scale))
        kept = roots > _RANK_TOLERANCE * roots[-1]
        roots, vectors = np.sqrt(roots[kept]), vectors[:, kept]
        root, basis = (vectors * roots).T * lengths, scale[:, None] * vectors / roots
        information = basis.T @ self.information @ basis
        if hessian is None:
            return _Whitened(root, basis, information, False)
        hessian = basis.T @ (hessian + hessian.T) @ basis / 2
        spare = hessian - _LEAST_CURVATURE * self.on_bound.any() * information
        concave = np.isfinite(spare).all() and np.linalg.eigvalsh(spare)[0] > 0
        return _Whitened(root, basis, hessian if concave else information, not concave)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        # To first order this is minimum distance on the whitened scores, with the curvature for weights.
        root, _, curvature, _ = self._whitened
        inverse = np.linalg.pinv(curvature, hermitian=True)
        return sandwich(root, curvature, inverse @ inverse, self.on_bound)[0]

    def influence(self, gradients: np.ndarray) -> list[ByHousehold]:
        _, basis, curvature, _ = self._whitened
        inverse_hessian = basis @ np.linalg.pinv(curvature, hermitian=True) @ basis.T
        return self.problem.scores(self.point, gradients @ inverse_hessian)

    @cached_property
    def _goodness(self) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
        return self.problem.goodness(self.around.origin)

    def moment_table(self) -> pd.DataFrame:
        return self._goodness[0]

    def findings(self) -> dict[str, Any]:
        _, _, curvature, given_up = self._whitened
        deviance, size, households = -2 * self.log_likelihood, len(curvature), self.problem.households
        figures = {
            "log_likelihood": self.log_likelihood,
            "households": households,
            "parameters": size,
            "AIC": deviance + 2 * size,
            "BIC": deviance + np.log(households) * size,
            # Takeuchi's criterion is AIC with a penalty that holds when the density is not the true one.
            "TIC": deviance + 2 * np.trace(np.linalg.pinv(curvature, hermitian=True)),
        }
        table = pd.Series(figures, dtype=float).rename_axis("figure").to_frame("value")
        return {
            "notes": [_NO_HESSIAN] * given_up,
            "tables": {"likelihood": table},
            "curves": self._goodness[1],
        }
