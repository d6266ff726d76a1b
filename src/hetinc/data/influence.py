"""Estimates that carry each household's part in their sampling error, so that any set has a covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from hetinc.data.panel import Panel

_CHUNK = 10_000  # households


@dataclass(frozen=True, eq=False)
class Estimate:
    """Some `values`, whose sampling error is the sum over households of `scores @ loadings`."""

    values: np.ndarray
    scores: scipy.sparse.csr_array
    loadings: np.ndarray

    @classmethod
    def of_rows(cls, values: np.ndarray, panel: Panel, scores: object, loadings: np.ndarray) -> "Estimate":
        """From scores with a row for each row of the panel."""
        rows = np.arange(len(panel))
        members = scipy.sparse.csr_array((np.ones(len(panel)), (panel.household, rows)))
        return cls(np.asarray(values), members @ scipy.sparse.csr_array(scores), loadings)

    @property
    def std_errors(self) -> np.ndarray:
        return np.sqrt(np.diag(joint_covariance([self])))

    def mapped(self, matrix: np.ndarray) -> "Estimate":
        return Estimate(matrix @ np.nan_to_num(self.values), self.scores, self.loadings @ matrix.T)


def joint_covariance(estimates: Sequence[Estimate]) -> np.ndarray:
    """Of estimates from one sample, clustered by household: the limit of the paper's bootstrap."""
    scores = scipy.sparse.hstack([estimate.scores for estimate in estimates], format="csr")
    loadings = scipy.linalg.block_diag(*(estimate.loadings for estimate in estimates))
    covariance = np.zeros((loadings.shape[1],) * 2)
    for first in range(0, scores.shape[0], _CHUNK):  # a product of two sparse matrices is far slower
        errors = scores[first : first + _CHUNK] @ loadings
        covariance += errors.T @ errors
    return covariance


def column_means(panel: Panel, columns: np.ndarray) -> Estimate:
    """The mean of each column over the rows that have it; zero if none has."""
    weight = np.isfinite(columns) * panel.weight[:, None]
    weight, columns = weight / np.maximum(weight.sum(0), 1e-300), np.nan_to_num(columns)
    means = np.sum(weight * columns, axis=0)
    return Estimate.of_rows(means, panel, weight * (columns - means), np.eye(len(means)))


@dataclass(frozen=True, eq=False)
class FirstStageEstimate:
    """An estimate, and the function from its values to fields of `Parameters` or `Targets`."""

    estimate: Estimate
    fields: Callable[[np.ndarray], dict[str, Any]]


def linear_field(name: str, basis: np.ndarray, x: np.ndarray) -> dict[str, Any]:
    return {name: basis @ x}
