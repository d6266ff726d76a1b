"""A linear model's Gaussian quasi-likelihood as an estimation problem, with its scores and its Hessian."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple, Self, cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from hetinc.data.histories import Histories, Pattern, Window
from hetinc.data.panel import Panel
from hetinc.estimation.inference.likelihood import BaseLikelihood, Curvatures, relative
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.moments.influence import ByHousehold
from hetinc.estimation.objectives.gaussian import Block, GaussianDeviance, GaussianForm, packed
from hetinc.estimation.objectives.objective import Point, Statistics
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.objectives.whitening import WhitenedPattern, whitening
from hetinc.estimation.postestimation.fit import fit_curves, moment_table
from hetinc.estimation.problems.parameters import ParameterSpace
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.settings import InferenceSettings, Reporting, SearchSettings
from hetinc.runtime.programs import program, small_program


class ScoreSums(NamedTuple):
    """Over households: the sum of weighted scores, that of their outer products, and Fisher's information."""

    total: Float[np.ndarray, " parameters"]
    products: Float[np.ndarray, "parameters parameters"]
    information: Float[np.ndarray, "parameters parameters"]


@dataclass(frozen=True, eq=False)
class GaussianProblem(BaseLikelihood):
    """Maximise the Gaussian likelihood of `histories`, whose covariance `form` gives.

    The search needs only their `blocks`. The fields from `statistics` on are those of minimum distance,
    against which the fit is shown and tested.
    """

    form: GaussianForm
    histories: Histories
    blocks: Block
    space: ParameterSpace
    statistics: Statistics
    moments: Moments
    inputs: PyTree
    moment_weights: Weights = "diagonal"

    @classmethod
    def like(cls, problem: Problem, form: GaussianForm, histories: Histories, notes: list[str]) -> Self:
        """With the parameters, names and review of a problem of minimum distance."""
        chosen = {name: value for name, value in problem.reporting.chosen.items() if name != "weights"}
        account = [
            f"This is the Gaussian likelihood of {histories.observations.sum():,} observations. Its errors "
            "do not assume normal shocks. The moments shown and tested are not what was fitted."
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
            problem.space,
            problem.statistics,
            problem.moments,
            problem.inputs,
            moment_weights=problem.weights,
            model=problem.model,
            search=problem.search,
            reporting=replace(
                problem.reporting, chosen=chosen, notes=[*account, *notes, *problem.reporting.notes]
            ),
            resampling=problem.resampling,
        )

    @property
    def households(self) -> int:
        return int(np.count_nonzero(self.histories.observations))

    @cached_property
    def objective(self) -> GaussianDeviance:
        own: Any = self.form, self.blocks
        return GaussianDeviance(*self._frame(), *own)

    def by_minimum_distance(self, space: ParameterSpace) -> Problem:
        """The same model and data, with minimum distance's default weights and a true model's errors."""
        return Problem(
            self.statistics,
            space,
            self.moments,
            self.inputs,
            weights=self.moment_weights,
            model=self.model,
            search=SearchSettings(coordinates=self.search.coordinates),
            inference=InferenceSettings(errors="classical"),
            reporting=Reporting(derived=self.reporting.derived, samples=self.reporting.samples),
        )

    def curvatures(self, point: np.ndarray) -> Curvatures:
        """Household by household, and so in NumPy: patterns differ in size, and this runs only once."""
        hessian, products = np.zeros((2, len(point), len(point)))
        for window, cells, jacobian, patterns in self._cohorts(point):
            by_covariance = np.zeros_like(cells)
            for pattern in patterns:
                white = self._whitened(pattern, cells, jacobian)
                hessian += white.hessian()
                products += white.score_products()
                by_covariance += white.derivative_in_covariance()
            # What the Hessian gains from the covariance's own curvature in the parameters.
            hessian += np.asarray(_derivatives(self._model, point, window, by_covariance)[2])
        return Curvatures(hessian, products)

    def scores(self, point: np.ndarray, loadings: np.ndarray) -> list[ByHousehold]:
        scores = np.zeros((len(self.histories.values), len(loadings)))
        for _, cells, jacobian, patterns in self._cohorts(point):
            combined = np.tensordot(loadings, jacobian, 1)
            for pattern in patterns:
                scores[pattern.households] = np.vstack([*self._whitened(pattern, cells, combined).scores()])
        sizes = [cast(Panel, sample).households for sample in self.reporting.samples.values()]
        return [ByHousehold(np.arange(len(rows)), rows) for rows in np.split(scores, np.cumsum(sizes)[:-1])]

    def richer_scores(self, point: np.ndarray, parameters: PyTree, lag: int) -> ScoreSums:
        """The scores of the model with one more moving-average term, whose coefficient comes last."""
        size = len(point) + 1
        total = np.zeros(size)
        products, information = np.zeros((2, size, size))
        for window, cells, jacobian, patterns in self._cohorts(point):
            extra = np.asarray(_ma_derivative(self.form, parameters, window, lag))
            richer = np.concatenate([jacobian, extra[None]])
            for pattern in patterns:
                white = self._whitened(pattern, cells, richer)
                information += white.information()
                for scores in white.scores():
                    total += scores.sum(axis=0)
                    products += scores.T @ scores
        return ScoreSums(total, products, information)

    def goodness(self, parameters: PyTree) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
        fitted = np.asarray(_evaluate(self.statistics, parameters, self.inputs))
        shown = self.shown(self.moments)
        return moment_table(shown, fitted), {"fit": fit_curves(shown, fitted)}

    def fingerprint(self) -> float:
        return float(np.nansum(np.abs(self.histories.values)))

    def _content(self) -> tuple[PyTree, Any]:
        return (self.histories.values, self.histories.weight, self.histories.cohort, self.form), None

    @cached_property
    def _weight(self) -> np.ndarray:
        return _weights(self.histories)

    @cached_property
    def _model(self) -> GaussianDeviance:
        """The objective without its data, so that programs on it serve any sample."""
        return replace(self.objective, blocks=None, inputs=None)  # type: ignore[arg-type]

    def _cohorts(
        self, point: np.ndarray
    ) -> Iterator[tuple[Window, np.ndarray, np.ndarray, Iterator[Pattern]]]:
        """For each cohort: its window, its cells' covariance, the Jacobian of that, and its patterns."""
        size = self.histories.values.shape[1] - 1
        patterns = (pattern for pattern in self.histories.patterns() if len(pattern.end))
        for cohort, group in itertools.groupby(patterns, attrgetter("cohort")):
            window = self.histories.window(cohort)
            cells, jacobian, _ = _derivatives(self._model, point, window, np.zeros((size, size)))
            yield window, np.asarray(cells), np.asarray(jacobian), group

    def _whitened(self, pattern: Pattern, cells: np.ndarray, jacobian: np.ndarray) -> WhitenedPattern:
        whitener, inverse = whitening(cells, pattern)
        return WhitenedPattern(
            whitener=whitener,
            values=self.histories.observed(pattern) @ inverse.T,
            weight=self._weight[pattern.households],
            derivatives=whitener @ jacobian @ whitener.T,
        )


def _weights(histories: Histories) -> np.ndarray:
    return relative(histories.weight * (histories.observations > 0))


@program
def _evaluate(statistics: Statistics, parameters: PyTree, inputs: PyTree) -> Array:
    return statistics(parameters, inputs)


@small_program
def _ma_derivative(form: GaussianForm, parameters: PyTree, window: Window, lag: int) -> Array:
    return form.ma_derivative(parameters, window, lag)


@program
def _derivatives(model: GaussianDeviance, point: Any, window: Window, pull: Any) -> tuple[Array, ...]:
    """The cells' covariance, its Jacobian with parameters first, and the Hessian of its sum by `pull`."""

    def both(point: Point) -> tuple[tuple[Array, Point], Array]:
        cells, back = jax.vjp(lambda point: model.form.covariance(model.parameters(point), window), point)
        return (cells, back(pull)[0]), cells

    (jacobian, second), cells = jax.jacfwd(both, has_aux=True)(point)
    return cells, jacobian.transpose(2, 0, 1), second
