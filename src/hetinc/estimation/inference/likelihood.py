"""Maximum likelihood, for any model that gives each household a log density.

It has three parts: `Deviance` is the objective, `BaseLikelihood` the problem, and `LikelihoodOptimum` the
inference. A model subclasses the first two.

The density need not be the true one, so the covariance of the estimates is the sandwich H^-1 B H^-1. H is
minus the Hessian of the log-likelihood, and B the sum over households of the outer product of the weighted
score. A household's score is the gradient of its log density.

The information is a positive semi-definite approximation to H, which the search uses. A figure is any
function of the parameters, such as an estimate that the result reports.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree, Scalar

from hetinc.errors import InputError
from hetinc.estimation.inference.optimum import Optimum
from hetinc.estimation.inference.sandwich import NO_EFFECT, sandwich
from hetinc.estimation.moments.influence import ByHousehold
from hetinc.estimation.objectives.objective import Objective, Point, QuadraticModel
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.postestimation.findings import Findings
from hetinc.estimation.problems.problem import BaseProblem
from hetinc.estimation.search.optimisers import Search
from hetinc.messages import Message
from hetinc.results.record import Record
from hetinc.results.uncertainty import Uncertainty

_RANK_TOLERANCE = 1e-12  # on eigenvalues of the scores' correlation matrix
_LEAST_CURVATURE = 0.1  # of the Hessian over the information, at a point that a bound holds off the peak
_NOT_CONCAVE = Message(
    "likelihood-not-concave",
    "The likelihood is not concave where the search ended, as can happen on a bound, so the errors use the "
    "information in place of the Hessian.",
)


class Deviance(Objective):
    """Minus twice a log-likelihood, which puts its differences on the scale of a chi-squared statistic.

    A subclass gives `__call__`, and a `local` that ends in a call of `near`.
    """

    def unit_at(self, value: Scalar | float) -> Scalar:
        """`unit`, widened in a large sample so that the tolerance stays above the rounding of the sum.

        The search divides a gain in the objective by this before it compares that with its tolerance. `unit`
        is one for a deviance.
        """
        return self.unit + 1e-5 * jnp.abs(value)

    @staticmethod
    def near(log_likelihood: Scalar, score: Point, information: Float[Array, "free free"]) -> QuadraticModel:
        """The quadratic approximation of the deviance at a point. It has no outputs and no Jacobian.

        Its `gradient` and `curvature` are those of half the deviance, which is minus the log-likelihood.

        Args:
            log_likelihood, score: the log-likelihood there, and its gradient.
            information: a positive semi-definite approximation to minus its Hessian.
        """
        return QuadraticModel(
            value=-2 * log_likelihood,
            gradient=-score,
            curvature=information,
            outputs=jnp.zeros(0),
            jacobian=jnp.zeros((0, len(score))),
        )


class SandwichMatrices(NamedTuple):
    """The two matrices of the sandwich H^-1 B H^-1.

    Attributes:
        hessian: H, minus the Hessian of the log-likelihood. If it is None, the information takes its place.
        score_products: B, the sum over households of the outer product of the weighted score.
    """

    hessian: Float[np.ndarray, "free free"] | None
    score_products: Float[np.ndarray, "free free"]


class FitToMoments(NamedTuple):
    """The model's moments beside the data's: the table for `Result.moments`, and curves by title."""

    table: pd.DataFrame
    curves: dict[str, pd.DataFrame]


class _Whitened(NamedTuple):
    """The likelihood in new coordinates, in which B, the scores' outer product, is the identity.

    Directions in which no household's score moves are left out, so there may be fewer coordinates than free
    parameters.

    Attributes:
        root: a square root of B, with `root.T @ root = B`. It takes a step in the parameters to the new
            coordinates.
        basis: the step in the parameters for a unit of each new coordinate.
        curvature: minus the Hessian in the new coordinates, or the information where that takes its place.
        not_concave: whether the Hessian was known, but had to be set aside.
    """

    root: Float[np.ndarray, "rank free"]
    basis: Float[np.ndarray, "free rank"]
    curvature: Float[np.ndarray, "rank rank"]
    not_concave: bool


class BaseLikelihood(BaseProblem):
    """A problem whose objective is a `Deviance`. A subclass, which is a dataclass, gives the density.

    In the methods, a `point` has the free parameters in the coordinates of the search.
    """

    @property
    def households(self) -> int:
        """The number of households in the likelihood, which is the sample size of BIC."""
        raise NotImplementedError

    def sandwich_matrices(self, point: np.ndarray) -> SandwichMatrices:
        """Minus the log-likelihood's Hessian, and the sum of the weighted scores' outer products."""
        raise NotImplementedError

    def scores(self, point: np.ndarray, loadings: Float[np.ndarray, "figures free"]) -> list[ByHousehold]:
        """For each sample, `loadings` times every household's weighted score, with a row for a household."""
        raise NotImplementedError

    def fit_to_moments(self, parameters: PyTree) -> FitToMoments:
        """Set the model's moments at these parameters beside the data's. By default there are none."""
        return FitToMoments(pd.DataFrame(), {})

    def specification_tests(self, optimum: "LikelihoodOptimum", result: Record) -> Findings:
        """Test the model at the `optimum`, whose estimates are in `result`. By default there is no test."""
        return Findings()

    def weighted(self, weights: Weights) -> Self:
        """Refuse a weighting matrix, since a likelihood has none."""
        raise InputError(
            "The option weights is for moments, and a likelihood matches none. To weight households, give "
            "the panel a weight column."
        )

    def _objective_fields(self) -> tuple[Any, ...]:
        """The first arguments of any `Deviance`: `unpack`, `box`, `inputs`, `unit` and `tolerance`."""
        unit = np.asarray(1.0)  # a deviance is already on the scale of a chi-squared
        return self.space.unpack, self.box, self.inputs, unit, np.asarray(self.search.tolerance)


def normalised_weights(weight: Float[np.ndarray, " households"]) -> Float[np.ndarray, " households"]:
    """Scale weights so that the positive ones average one, which gives a log-likelihood the sample's scale.

    Raises:
        InputError: if no weight is positive.
    """
    if not (weight > 0).any():
        raise InputError("No household has both a positive weight and a value that the likelihood can use.")
    return weight / weight[weight > 0].mean()


@dataclass(frozen=True, eq=False)
class LikelihoodOptimum(Optimum):
    """The point at which the search of a likelihood ended, with its standard errors and criteria.

    Attributes:
        log_likelihood, information: their values there, as the search left them.
    """

    problem: BaseLikelihood
    log_likelihood: float = np.nan
    information: Float[np.ndarray, "free free"] = field(default_factory=lambda: np.zeros((0, 0)))

    @classmethod
    def of(cls, problem: BaseProblem, search: Search) -> Self:
        """The optimum at the end of this search, with the log-likelihood and the information found there."""
        return replace(
            super().of(problem, search),
            log_likelihood=-float(search.local.value) / 2,
            information=np.asarray(search.local.curvature),
        )

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The sandwich H^-1 B H^-1, for minus the Hessian H and the scores' outer product B.

        It is computed by `sandwich(G, W, S)`, which gives GMM's (G'WG)^-1 G'WSWG (G'WG)^-1, so that both
        estimators treat bounds and lack of identification alike. With G for the root of B, W for the whitened
        curvature and S = W^-2, G'WG is H and G'WSWG is B.
        """
        whitened = self._whitened
        inverse = self._inverse_curvature
        return sandwich(whitened.root, whitened.curvature, inverse @ inverse, self.on_bound).uncertainty

    def influence(self, gradients: Float[np.ndarray, "figures free"]) -> list[ByHousehold]:
        """For each sample, every household's influence on the figures whose gradients are these rows.

        A household moves the estimates by the inverse of minus the Hessian, times its weighted score.
        """
        basis = self._whitened.basis
        inverse_hessian = basis @ self._inverse_curvature @ basis.T
        return self.problem.scores(self.point, gradients @ inverse_hessian)

    def moment_table(self) -> pd.DataFrame:
        """`Result.moments`: the moments that the problem shows beside its estimate, if it has any."""
        return self._fit_to_moments.table

    def findings(self, result: Record) -> Findings:
        """The table `likelihood`, the problem's curves of fit, and its specification tests of `result`."""
        own = Findings(
            notes=[_NOT_CONCAVE] if self._whitened.not_concave else [],
            tables={"likelihood": self._information_criteria()},
            curves=self._fit_to_moments.curves,
        )
        return own.join(self.problem.specification_tests(self, result))

    def _information_criteria(self) -> pd.DataFrame:
        """The log-likelihood with AIC, BIC and TIC. Only identified directions count as parameters."""
        deviance = -2 * self.log_likelihood
        parameters = len(self._whitened.curvature)
        households = self.problem.households
        figures = {
            "log_likelihood": self.log_likelihood,
            "households": households,
            "parameters": parameters,
            "AIC": deviance + 2 * parameters,
            "BIC": deviance + np.log(households) * parameters,
            # Takeuchi's criterion has trace(H^-1 B) for AIC's count, which holds under a wrong density too.
            "TIC": deviance + 2 * np.trace(self._inverse_curvature),
        }
        return pd.Series(figures, dtype=float).rename_axis("figure").to_frame("value")

    @cached_property
    def _fit_to_moments(self) -> FitToMoments:
        """The problem's moments at the estimate, computed once for both the table and the curves."""
        return self.problem.fit_to_moments(self.around.origin)

    @cached_property
    def _whitened(self) -> _Whitened:
        """The curvature to use for standard errors, in coordinates that make B the identity.

        That is minus the Hessian if it is known and positive definite, and otherwise the information. On a
        bound the point need not be a peak, so there it must also exceed a tenth of the information.
        """
        hessian, score_products = self.problem.sandwich_matrices(self.point)
        root, basis = _root_and_basis(score_products)
        information = basis.T @ self.information @ basis
        if hessian is None:
            return _Whitened(root, basis, information, not_concave=False)

        hessian = basis.T @ (hessian + hessian.T) @ basis / 2
        least_share = _LEAST_CURVATURE if self.on_bound.any() else 0.0
        margin = hessian - least_share * information
        if np.isfinite(margin).all() and np.linalg.eigvalsh(margin)[0] > 0:
            return _Whitened(root, basis, hessian, not_concave=False)
        return _Whitened(root, basis, information, not_concave=True)

    @cached_property
    def _inverse_curvature(self) -> Float[np.ndarray, "rank rank"]:
        """H^-1, in the coordinates that make B the identity."""
        return np.linalg.pinv(self._whitened.curvature, hermitian=True)


def _root_and_basis(
    score_products: Float[np.ndarray, "free free"],
) -> tuple[Float[np.ndarray, "rank free"], Float[np.ndarray, "free rank"]]:
    """For the scores' outer product B: a root R with R'R = B, and a basis K with K'BK = I.

    Both come from the eigenvectors of the scores' correlation matrix, so that the rank does not depend on the
    parameters' units.
    """
    if not np.isfinite(score_products).all() or not score_products.any():
        raise InputError("The households' scores are all zero, or not finite, where the search ended.")
    lengths = np.sqrt(np.diag(score_products))
    lengths = np.where(lengths > NO_EFFECT * lengths.max(), lengths, 0.0)
    scale = 1 / np.where(lengths > 0, lengths, np.inf)

    eigenvalues, eigenvectors = np.linalg.eigh(score_products * np.outer(scale, scale))
    kept = eigenvalues > _RANK_TOLERANCE * eigenvalues[-1]
    square_roots = np.sqrt(eigenvalues[kept])
    directions = eigenvectors[:, kept]
    root = (directions * square_roots).T * lengths
    basis = scale[:, None] * directions / square_roots
    return root, basis
