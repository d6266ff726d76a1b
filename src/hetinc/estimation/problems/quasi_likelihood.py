"""A linear model's Gaussian quasi-likelihood as an estimation problem, with its scores and its Hessian.

It is a quasi-likelihood because the shocks need not be normal: only the model's covariances must be right.
The objective that the search minimises is in `objectives/gaussian.py`. This file joins it to the data, and
supplies what inference and the specification tests need at the estimate.

A household's history is its values in all cells, where a cell is one variable in one wave. Its observations
are those values, or the changes between them. A cohort is the households that entered the labour market in
one year, and its window has that year and the years of its waves. A pattern is the households of one cohort
that have values in the same cells, and so share one covariance matrix.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple, Self, cast

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from hetinc.data.histories import Histories, Pattern, Window
from hetinc.data.panel import Panel
from hetinc.estimation.inference.likelihood import (
    BaseLikelihood,
    FitToMoments,
    LikelihoodOptimum,
    SandwichMatrices,
    normalised_weights,
)
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.moments.influence import ByHousehold
from hetinc.estimation.objectives.blocks import Block, pack_histories
from hetinc.estimation.objectives.gaussian import GaussianDeviance, GaussianForm
from hetinc.estimation.objectives.objective import Point, Statistics
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.objectives.whitening import WhitenedPattern, whitening
from hetinc.estimation.postestimation.findings import Findings
from hetinc.estimation.postestimation.fit import fit_curves, moment_table
from hetinc.estimation.postestimation.specification_tests import (
    NOT_TESTED,
    ScoreSums,
    check_against_minimum_distance,
    check_moving_average,
)
from hetinc.estimation.problems.parameters import ParameterSpace
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.settings import InferenceSettings, Reporting, SearchSettings
from hetinc.messages import Count, Message
from hetinc.results.record import Record
from hetinc.runtime.programs import program, small_program


class _Cohort(NamedTuple):
    """One cohort's households, with the model's covariance of their cells at some point, and its Jacobian."""

    window: Window
    covariance: Float[np.ndarray, "cells cells"]
    jacobian: Float[np.ndarray, "parameters cells cells"]
    patterns: Iterator[Pattern]


class _CovarianceDerivatives(NamedTuple):
    """The covariance of a cohort's cells, its Jacobian, and the Hessian of a weighted sum of its entries."""

    covariance: Float[Array, "cells cells"]
    jacobian: Float[Array, "parameters cells cells"]
    hessian: Float[Array, "parameters parameters"]


@dataclass(frozen=True, eq=False)
class GaussianProblem(BaseLikelihood):
    """Choose the parameters that maximise the Gaussian likelihood of households' histories.

    Build one with `like`. In the methods, a `point` has the free parameters in the search's coordinates.

    Attributes:
        form: the model, which gives the covariance of a cohort's cells.
        histories: each household's values, for inference.
        blocks: the same data packed for the search, which needs nothing else of them.
        space: the parameters to estimate.
        statistics, moments, inputs, moment_weights: the same model and data as minimum distance has them.
            They are not fitted: the estimate is shown beside those moments, and tested against them.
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
    def like(cls, problem: Problem, form: GaussianForm, histories: Histories, notes: Sequence[str]) -> Self:
        """Build the likelihood's counterpart of a minimum-distance problem.

        Args:
            problem: it supplies the parameters, the moments to show, and all settings but those of inference.
            form: the same model, as a covariance of cells.
            histories: the same data, household by household.
            notes: on how the model prepared the histories. They join the problem's own.
        """
        chosen = {name: value for name, value in problem.reporting.chosen.items() if name != "weights"}
        all_notes = [*_notes_on(histories), *notes, *problem.reporting.notes]
        return cls(
            form=form,
            histories=histories,
            blocks=pack_histories(histories, _household_weights(histories)),
            space=problem.space,
            statistics=problem.statistics,
            moments=problem.moments,
            inputs=problem.inputs,
            moment_weights=problem.weights,
            model=problem.model,
            search=problem.search,
            reporting=replace(problem.reporting, chosen=chosen, notes=all_notes),
            resampling=problem.resampling,
        )

    @property
    def households(self) -> int:
        """The number of households that add at least one observation to the likelihood."""
        return int(np.count_nonzero(self.histories.observations))

    @cached_property
    def objective(self) -> GaussianDeviance:
        """Minus twice the log-likelihood, as a function of a point of the search."""
        fields: tuple[Any, ...] = (*self._objective_fields(), self.form, self.blocks)
        return GaussianDeviance(*fields)

    def by_minimum_distance(self, space: ParameterSpace) -> Problem:
        """The same model and data as a minimum-distance problem, over the parameters of `space`.

        It has that method's default weights. Its errors are classical, as befits a test of a true model.
        """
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

    def sandwich_matrices(self, point: np.ndarray) -> SandwichMatrices:
        """Minus the exact Hessian of the log-likelihood, and the sum of the scores' outer products.

        The scores are needed household by household. That is done in NumPy, since patterns differ in size and
        this runs only once.
        """
        hessian = np.zeros((len(point), len(point)))
        score_products = np.zeros((len(point), len(point)))
        for cohort in self._cohorts(point):
            # This adds up the derivative of minus the log-likelihood in each entry of the cells' covariance.
            in_covariance = np.zeros_like(cohort.covariance)
            for pattern in cohort.patterns:
                whitened = self._whitened(pattern, cohort.covariance, cohort.jacobian)
                hessian += whitened.hessian()
                score_products += whitened.score_products()
                in_covariance += whitened.derivative_in_covariance()
            # The chain rule's other term: the covariance's own second derivatives in the parameters.
            derivatives = _covariance_derivatives(self._model, point, cohort.window, in_covariance)
            hessian += np.asarray(derivatives.hessian)
        return SandwichMatrices(hessian, score_products)

    def scores(self, point: np.ndarray, loadings: Float[np.ndarray, "figures free"]) -> list[ByHousehold]:
        """For each sample, `loadings` times every household's weighted score, with a row for a household."""
        scores = np.zeros((len(self.histories.values), len(loadings)))
        for cohort in self._cohorts(point):
            # A score is linear in the covariance's derivative, so the loadings can be applied to that first.
            combined = np.tensordot(loadings, cohort.jacobian, 1)
            for pattern in cohort.patterns:
                whitened = self._whitened(pattern, cohort.covariance, combined)
                scores[pattern.households] = np.vstack([*whitened.scores()])
        sizes = [cast(Panel, sample).households for sample in self.reporting.samples.values()]
        by_sample = np.split(scores, np.cumsum(sizes)[:-1])
        return [ByHousehold(np.arange(len(rows)), rows) for rows in by_sample]

    def fit_to_moments(self, parameters: PyTree) -> FitToMoments:
        """The moments of minimum distance at these parameters beside the data's, as a table and as curves."""
        fitted = np.asarray(_evaluate(self.statistics, parameters, self.inputs))
        shown = self.shown(self.moments)
        return FitToMoments(moment_table(shown, fitted), {"fit": fit_curves(shown, fitted)})

    def specification_tests(self, optimum: LikelihoodOptimum, result: Record) -> Findings:
        """Test the model in three ways: for a missing moving-average term, by its moments, and by Hausman's.

        The first is a score test, and the second the overidentification test of minimum distance. The third
        asks whether the likelihood and minimum distance give the same estimates.

        Args:
            optimum: where the search of this problem ended.
            result: its estimates and their errors.
        """
        if not result.converged:
            return Findings(notes=[NOT_TESTED])
        parameters = result.parameters
        lag = self._next_visible_lag(self.form.ma_order(parameters))
        scores = self._scores_with_further_term(optimum.point, parameters, lag)
        moving_average = check_moving_average(scores, lag, self.form.ma_remedy(parameters, lag))

        by_moments = self.by_minimum_distance(optimum.space)
        comparison = check_against_minimum_distance(result, optimum, by_moments, self.form.other_remedies())
        return moving_average.join(comparison)

    def fingerprint(self) -> float:
        """Sum the absolute values of the histories, so that a checkpoint can tell when they have changed."""
        return float(np.nansum(np.abs(self.histories.values)))

    def moment_count(self) -> int:
        """Count the moments that are shown beside the estimate when none is withheld."""
        return int(self.moments.used.sum())

    def _data_and_weights(self) -> tuple[PyTree, None]:
        return (self.histories.values, self.histories.weight, self.histories.cohort, self.form), None

    def _next_visible_lag(self, order: int) -> int:
        """The first lag beyond `order` that is a multiple of the shortest time between two waves."""
        gaps = np.diff(self.histories.windows.years, axis=1)
        spacing = int(gaps[gaps > 0].min()) if gaps.any() else 1
        return (order // spacing + 1) * spacing

    def _scores_with_further_term(self, point: np.ndarray, parameters: PyTree, lag: int) -> ScoreSums:
        """The scores of the model with one more moving-average term, at this `lag`.

        Its coefficient is zero, and comes after the free parameters. `parameters` are the model's at `point`.
        """
        size = len(point) + 1
        total = np.zeros(size)
        products = np.zeros((size, size))
        information = np.zeros((size, size))
        for cohort in self._cohorts(point):
            in_new_term = np.asarray(_ma_derivative(self.form, parameters, cohort.window, lag))
            jacobian = np.concatenate([cohort.jacobian, in_new_term[None]])
            for pattern in cohort.patterns:
                whitened = self._whitened(pattern, cohort.covariance, jacobian)
                information += whitened.information()
                for scores in whitened.scores():
                    total += scores.sum(axis=0)
                    products += scores.T @ scores
        return ScoreSums(total, products, information)

    @cached_property
    def _weight(self) -> Float[np.ndarray, " households"]:
        """Each household's weight in the likelihood."""
        return _household_weights(self.histories)

    @cached_property
    def _model(self) -> GaussianDeviance:
        """The objective without its data, so that a program compiled for it serves any sample."""
        return replace(self.objective, blocks=None, inputs=None)  # type: ignore[arg-type]

    def _cohorts(self, point: np.ndarray) -> Iterator[_Cohort]:
        """Yield each cohort that has observations. Its patterns must be used before the next is asked for."""
        cells = self.histories.values.shape[1] - 1  # the last column stands for no cell
        no_hessian = np.zeros((cells, cells))
        patterns = (pattern for pattern in self.histories.patterns() if len(pattern.end))
        for cohort, own_patterns in itertools.groupby(patterns, attrgetter("cohort")):
            window = self.histories.window(cohort)
            covariance, jacobian, _ = _covariance_derivatives(self._model, point, window, no_hessian)
            yield _Cohort(window, np.asarray(covariance), np.asarray(jacobian), own_patterns)

    def _whitened(
        self,
        pattern: Pattern,
        covariance: Float[np.ndarray, "cells cells"],
        jacobian: Float[np.ndarray, "parameters cells cells"],
    ) -> WhitenedPattern:
        """A pattern's observations and their covariance's derivatives, in units that make it the identity.

        With L L' for that covariance, observations y become L^-1 y, and a derivative D becomes L^-1 D L^-T.
        """
        from_cells, from_observations = whitening(covariance, pattern)
        return WhitenedPattern(
            whitener=from_cells,
            values=self.histories.observed(pattern) @ from_observations.T,
            weight=self._weight[pattern.households],
            derivatives=from_cells @ jacobian @ from_cells.T,
        )


def _household_weights(histories: Histories) -> Float[np.ndarray, " households"]:
    """Weights that average one over the households that have observations, and are zero for the others."""
    return normalised_weights(histories.weight * (histories.observations > 0))


def _notes_on(histories: Histories) -> list[Message]:
    """Say what the likelihood of these histories uses, and what it leaves out."""
    notes = [
        Message(
            "gaussian-likelihood",
            "This is the Gaussian likelihood of {observations:,} observations. Its errors do not assume "
            "normal shocks. The moments shown and tested are not what was fitted.",
            observations=Count(histories.observations.sum()),
        )
    ]
    if histories.differenced.any():
        notes.append(
            Message(
                "likelihood-of-changes",
                "It uses the changes between each household's successive values, across gaps too.",
            )
        )
    unused = np.sum(histories.observations == 0)
    if unused:
        notes.append(
            Message(
                "households-outside-likelihood",
                "Households seen too seldom to add to the likelihood: {households:,}.",
                households=Count(unused),
            )
        )
    if np.ptp(histories.weight) > 1e-9:
        notes.append(
            Message(
                "likelihood-mean-weights", "Each household's history has the mean of its positive weights."
            )
        )
    return notes


@program
def _evaluate(statistics: Statistics, parameters: PyTree, inputs: PyTree) -> Array:
    """The model's moments, by a compiled program."""
    return statistics(parameters, inputs)


@small_program
def _ma_derivative(form: GaussianForm, parameters: PyTree, window: Window, lag: int) -> Array:
    """`form.ma_derivative`, by a compiled program that serves every cohort."""
    return form.ma_derivative(parameters, window, lag)


@program
def _covariance_derivatives(
    model: GaussianDeviance, point: Point, window: Window, entry_weights: Float[Array, "cells cells"]
) -> _CovarianceDerivatives:
    """The covariance S of a cohort's cells at `point`, its Jacobian, and the Hessian of sum(entry_weights S).

    The full array of second derivatives is never formed: forward mode is applied to the reverse-mode gradient
    of that weighted sum. One program gives all three, so the model is compiled only once for inference.
    """

    def covariance_at(point: Point) -> Array:
        return model.form.covariance(model.parameters(point), window)

    def covariance_and_gradient(point: Point) -> tuple[tuple[Array, Point], Array]:
        covariance, backwards = jax.vjp(covariance_at, point)
        (gradient,) = backwards(entry_weights)
        return (covariance, gradient), covariance

    (jacobian, hessian), covariance = jax.jacfwd(covariance_and_gradient, has_aux=True)(point)
    return _CovarianceDerivatives(covariance, jacobian.transpose(2, 0, 1), hessian)
