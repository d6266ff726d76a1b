"""A linear model's Gaussian quasi-likelihood as an estimation problem, with its scores and its Hessian."""

import itertools
from dataclasses import dataclass, fields, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
import scipy.linalg
from jaxtyping import Array, PyTree

from hetinc.data.histories import Histories, Pattern, Window, contrast
from hetinc.estimation.gaussian import Block, GaussianDeviance, GaussianForm, packed
from hetinc.estimation.goodness import fit_curves, moment_table
from hetinc.estimation.likelihood import BaseLikelihood, Curvatures, relative
from hetinc.estimation.moments import Moments
from hetinc.estimation.objective import Point, Statistics
from hetinc.estimation.parameters import ParameterSpace
from hetinc.estimation.problem import Problem
from hetinc.runtime.programs import program

_HOUSEHOLDS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class GaussianProblem(BaseLikelihood):
    """Maximise the Gaussian likelihood of `histories`, whose covariance `form` gives.

    The search needs only their `blocks`. `statistics(parameters, inputs)` and `moments` only show the fit.
    """

    form: GaussianForm
    histories: Histories
    blocks: Block
    space: ParameterSpace
    statistics: Statistics
    moments: Moments
    inputs: PyTree

    @classmethod
    def like(cls, problem: Problem, form: GaussianForm, histories: Histories, notes: list[str]) -> Self:
        """With the parameters, names and review of a problem of minimum distance."""
        shared: Any = {f.name: getattr(problem, f.name) for f in fields(cls) if hasattr(problem, f.name)}
        account = [
            f"This is the Gaussian likelihood of {histories.observations.sum():,} observations. Its errors "
            "do not assume normal shocks. The moments shown are not what was fitted."
        ]
        if histories.differenced.any():
            account.append("It uses the changes between each household's successive values, across gaps too.")
        if unused := int(np.sum(histories.observations == 0)):
            account.append(f"Households seen too seldom to add to the likelihood: {unused:,}.")
        if np.ptp(histories.weight) > 1e-9:
            account.append("Each household's history has the mean of its positive weights.")
        return cls(
            form,
            histories,
            packed(histories, _weights(histories)),
            **shared | {"notes": [*account, *notes, *problem.notes]},
        )

    @property
    def households(self) -> int:
        return int(np.count_nonzero(self.histories.observations))

    @cached_property
    def objective(self) -> GaussianDeviance:
        own: Any = self.form, self.blocks
        return GaussianDeviance(*self._frame(), *own)

    def curvatures(self, point: np.ndarray) -> Curvatures:
        """Household by household, and so in NumPy: patterns differ in size, and this runs only once."""
        hessian, products = np.zeros((2, len(point), len(point)))
        model = replace(self.objective, blocks=None, inputs=None)  # type: ignore[arg-type]
        size = self.histories.values.shape[1] - 1
        patterns = (pattern for pattern in self.histories.patterns() if len(pattern.end))
        for cohort, group in itertools.groupby(patterns, attrgetter("cohort")):
            window, pull = self.histories.window(cohort), np.zeros((size, size))
            cells, jacobian, _ = jax.device_get(_derivatives(model, point, window, pull))
            for pattern in group:
                for total, term in zip(
                    (hessian, products, pull), self._terms(pattern, cells, jacobian), strict=True
                ):
                    total += term
            hessian += np.asarray(_derivatives(model, point, window, pull)[2])
        return Curvatures(hessian, products)

    def goodness(self, parameters: PyTree) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
        fitted = np.asarray(_evaluate(self.statistics, parameters, self.inputs))
        return moment_table(self.moments, fitted), {"fit": fit_curves(self.moments, fitted)}

    def fingerprint(self) -> float:
        return float(np.nansum(np.abs(self.histories.values)))

    def _content(self) -> tuple[PyTree, Any]:
        return (self.histories.values, self.histories.weight, self.histories.cohort, self.form), None

    @cached_property
    def _weight(self) -> np.ndarray:
        return _weights(self.histories)

    def _terms(self, pattern: Pattern, cells: np.ndarray, jacobian: np.ndarray) -> tuple[np.ndarray, ...]:
        """A pattern's share of minus the Hessian were the covariance linear in the parameters, of the scores'
        outer product, and of minus the log-likelihood's derivative in the covariance.
        """
        whitener, inverse = whitening(cells, pattern)
        white, weight = self.histories.observed(pattern) @ inverse.T, self._weight[pattern.households]
        moves, products = whitener @ jacobian @ whitener.T, np.zeros((len(jacobian),) * 2)
        for first in range(0, len(white), _HOUSEHOLDS_AT_ONCE):
            rows = slice(first, first + _HOUSEHOLDS_AT_ONCE)
            squares = np.einsum("pho,ho->ph", white[rows] @ moves, white[rows])
            scores = (squares - np.einsum("poo->p", moves)[:, None]) * weight[rows] / 2
            products += scores @ scores.T
        spread, expected = (white.T * weight) @ white, weight.sum() * np.eye(len(inverse))
        flat = moves.reshape(len(moves), -1)
        hessian = (moves.reshape(-1, len(inverse)) @ (spread - expected / 2)).reshape(flat.shape) @ flat.T
        return hessian, products, whitener.T @ (expected - spread) @ whitener / 2


def _weights(histories: Histories) -> np.ndarray:
    return relative(histories.weight * (histories.observations > 0))


def whitening(cells: np.ndarray, pattern: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """The matrices that make a pattern's observations independent standard normals: from its cells, and
    from the observations themselves.
    """
    picking = contrast(np.eye(len(cells)), pattern).T
    factor = np.linalg.cholesky(picking @ cells @ picking.T)
    inverse = scipy.linalg.lapack.dtrtri(factor, lower=True)[0] if len(factor) else factor
    return inverse @ picking, inverse


@program
def _evaluate(statistics: Statistics, parameters: PyTree, inputs: PyTree) -> Array:
    return statistics(parameters, inputs)


@program
def _derivatives(model: GaussianDeviance, point: Any, window: Window, pull: Any) -> tuple[Array, ...]:
    """The cells' covariance, its Jacobian with parameters first, and the Hessian of its sum by `pull`."""

    def both(point: Point) -> tuple[tuple[Array, Point], Array]:
        cells, back = jax.vjp(lambda point: model.form.covariance(model.parameters(point), window), point)
        return (cells, back(pull)[0]), cells

    (jacobian, second), cells = jax.jacfwd(both, has_aux=True)(point)
    return cells, jacobian.transpose(2, 0, 1), second
