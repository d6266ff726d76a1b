"""Estimates that carry their influence functions, so that any set of them has a joint covariance.

A household's influence function is its contribution to an estimate's sampling error: to first order, the
error is the sum of those over households. Households are independent, so the covariance of two estimates from
one sample is the sum over households of the product of their influence functions. The models `kaplan` and
`bps` use this to carry the error of their first stages into their own standard errors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float, Int

from hetinc.data.panel import Panel
from hetinc.data.regression import Regression

_HOUSEHOLDS_AT_ONCE = 10_000  # limits the memory of the dense influence functions
_STEP = 1e-7  # of a finite difference, as a share of the value, or of one if that is larger


class Rows(NamedTuple):
    """All that an estimate needs to know of a panel: each row's `household` and `weight`."""

    household: Int[np.ndarray, " rows"]
    weight: Float[np.ndarray, " rows"]


@dataclass(frozen=True, eq=False)
class Estimate:
    """A vector of estimates, whose influence functions are the rows of `scores @ loadings`.

    They are held as two factors because the scores are mostly zero: a household is seen at few ages.

    Attributes:
        values: the estimates.
        scores: a sparse matrix with each household's terms in the estimating equations. In a regression
            these are the sums of x w e (regressors times weight times residual) over its rows.
        loadings: the linear map from summed scores to the error in `values`. In a regression it is
            (X'WX)^-1.
    """

    values: Float[np.ndarray, " estimates"]
    scores: scipy.sparse.csr_array
    loadings: Float[np.ndarray, "scores estimates"]

    @classmethod
    def of_rows(
        cls, values: np.ndarray, panel: Panel | Rows, scores: object, loadings: np.ndarray
    ) -> "Estimate":
        """Make an estimate from `scores` that have a row for each row of the panel, dense or sparse.

        The scores are summed by household, which clusters the standard errors.
        """
        rows = np.arange(len(panel.household))
        sum_by_household = scipy.sparse.csr_array((np.ones(len(rows)), (panel.household, rows)))
        return cls(np.asarray(values), sum_by_household @ scipy.sparse.csr_array(scores), loadings)

    @classmethod
    def of_regression(cls, fit: Regression, household: Int[np.ndarray, " rows"]) -> "Estimate":
        """Make an estimate of a regression's coefficients, given the household of each of its rows."""
        return cls(fit.coefficients, scipy.sparse.csr_array(fit.scores(household)), fit.inverse)

    @classmethod
    def stacked(cls, estimates: Sequence["Estimate"]) -> "Estimate":
        """Put several estimates from one sample into one vector, in order."""
        return cls(
            np.concatenate([estimate.values for estimate in estimates]),
            scipy.sparse.hstack([estimate.scores for estimate in estimates], format="csr"),
            scipy.linalg.block_diag(*(estimate.loadings for estimate in estimates)),
        )

    @property
    def std_errors(self) -> Float[np.ndarray, " estimates"]:
        """The standard errors of the values, clustered by household."""
        return np.sqrt(np.diag(joint_covariance([self])))

    def mapped(self, matrix: Float[np.ndarray, "new estimates"]) -> "Estimate":
        """Give the estimate of `matrix @ values`, with its influence functions. NaN values count as zero."""
        return Estimate(matrix @ np.nan_to_num(self.values), self.scores, self.loadings @ matrix.T)

    def resting_on(
        self, earlier: "Estimate", derivative: Float[np.ndarray, "estimates earlier"]
    ) -> "Estimate":
        """Add the error that these values inherit from an `earlier` estimate, which they took as known.

        `derivative` is that of these values in the earlier ones. This is the correction for a two-step
        estimator of Newey and McFadden (1994).
        """
        scores = scipy.sparse.hstack([self.scores, earlier.scores], format="csr")
        return Estimate(self.values, scores, np.r_[self.loadings, earlier.loadings @ derivative.T])

    def derivative_of(self, function: Callable[[np.ndarray], np.ndarray]) -> Float[np.ndarray, "_ estimates"]:
        """Differentiate a smooth function from these values to a vector, by forward differences."""
        at_values = function(self.values)
        steps = _STEP * np.maximum(np.abs(self.values), 1.0)
        changes = [function(self.values + step) - at_values for step in np.diag(steps)]
        return np.transpose(changes) / steps


def joint_covariance(estimates: Sequence[Estimate]) -> Float[np.ndarray, "values values"]:
    """Compute the covariance of several estimates from one sample, with their values stacked in order.

    It is the sum over households h of f_h f_h', where f_h stacks the household's influence functions. That
    is clustered by household, and is what a bootstrap of households converges to in a large sample.
    """
    joint = Estimate.stacked(estimates)
    size = joint.loadings.shape[1]
    covariance = np.zeros((size, size))
    # Dense blocks are used because a product of two sparse matrices is far slower.
    for first in range(0, joint.scores.shape[0], _HOUSEHOLDS_AT_ONCE):
        influence = joint.scores[first : first + _HOUSEHOLDS_AT_ONCE] @ joint.loadings
        covariance += influence.T @ influence
    return covariance


def column_means(panel: Panel | Rows, columns: Float[np.ndarray, "rows columns"]) -> Estimate:
    """Estimate the weighted mean of each column over the rows that have it. An empty column gets zero.

    With weights w_i that add up to one, the influence function of row i is w_i (x_i - mean).
    """
    weight = np.isfinite(columns) * panel.weight[:, None]
    weight = weight / np.maximum(weight.sum(0), 1e-300)
    values = np.nan_to_num(columns)
    means = np.sum(weight * values, axis=0)
    return Estimate.of_rows(means, panel, weight * (values - means), np.eye(len(means)))


@dataclass(frozen=True, eq=False)
class FirstStageEstimate:
    """Something that is estimated before a model's fit, and the inputs of the model that follow from it.

    Attributes:
        estimate: the estimated values and their influence functions.
        fields: a function from those values to the fields of the model's `Parameters` or `Targets` that they
            set, by name. It is also called at nearby values, to pass on the sampling error.
    """

    estimate: Estimate
    fields: Callable[[np.ndarray], dict[str, Any]]


def linear_field(name: str, basis: np.ndarray, x: np.ndarray) -> dict[str, Any]:
    """Set the field `name` to `basis @ x`, where x are a first stage's estimated values.

    With `name` and `basis` bound by `functools.partial`, this serves as `FirstStageEstimate.fields`.
    """
    return {name: basis @ x}
