"""The penalised likelihood as a problem for hetinc's optimisers, and its standard errors.

`filtering.py` and `fixed_effect.py` give each household's log-likelihood. This module weights and sums those,
adds a weak penalty on the spreads (the derivatives of the quantile functions at their knots), and supplies
the matrices of the sandwich covariance.

The model has three distributions: of the persistent component eta given its last value, of eta in a
household's first wave, and of the transitory shock. Each has a spread at five knots. A log spread is a
polynomial in age and, in the first distribution, in past eta. A "point" holds the free parameters in the
coordinates of the search, whose bounds are in `box`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from hetinc.estimation.inference.likelihood import (
    BaseLikelihood,
    Deviance,
    SandwichMatrices,
    normalised_weights,
)
from hetinc.estimation.inference.optimum import Optimum
from hetinc.estimation.objectives.objective import Coordinates, Point, QuadraticModel, secant_update
from hetinc.estimation.problems.parameters import ParameterSpace
from hetinc.estimation.search.minimise import quadratic_model_at
from hetinc.models.abb import filtering, fixed_effect
from hetinc.models.abb.filtering import Layout, working_bytes
from hetinc.models.abb.fixed_effect import FixedEffectLayout, VarianceCoordinates
from hetinc.models.abb.parameters import AGE_DEGREE, Parameters
from hetinc.numerics.tasks import in_threads
from hetinc.runtime.programs import program

# The penalty is a normal prior on the coefficients of the log spreads, with these standard deviations.
_SD_KNOT_DIFFERENCE = 1.0  # for the difference in the constant between neighbouring knots
_SD_TERM = 0.5  # for a coefficient on eta, and for the mean over knots of a coefficient on age
_SD_AGE_KNOT_DIFFERENCE = 0.15  # for the difference in a coefficient on age between neighbouring knots

# The steps of finite differences, in standard errors.
_DELTA_METHOD_STEP = 0.01
_HESSIAN_STEP = 0.5
# A floor on the Hessian relative to the information. With this many parameters, a smaller ratio is noise.
_MIN_HESSIAN_RATIO = 0.25
_RANK_TOLERANCE = 1e-14  # an eigenvalue of the information below this share of the largest counts as zero
_NEAR_OPTIMUM_GAIN = 1.0  # BFGS updates are used after a step that lowers the deviance by less than this
_MIN_SECANT_RATIO = 0.1  # an update needs the curvature along the step to be this share of that expected
# With more households than this, the filter takes longer to run than to compile, and the outer product of
# scores is a poor guide for many steps before they gain as little as `_NEAR_OPTIMUM_GAIN`.
_LARGE_SAMPLE = 2_500
_LEARNING_GAIN = 0.1  # per household: after a step that gains less, a large sample corrects its curvature


def roughness(parameters: Parameters) -> Array:
    """The vector whose sum of squares is the penalty on the log spreads.

    For each of the three distributions, it holds the differences in the constant from knot to knot, the
    coefficients on eta, the mean over knots of each coefficient on age, and the differences in those from
    knot to knot. Each is divided by its prior standard deviation. Without the penalty, a spread about which
    the data say little drifts to zero.
    """
    pieces = []
    for field in (parameters.spread, parameters.initial_spread, parameters.transitory_spread):
        terms = jnp.reshape(field, (np.shape(field)[0], -1, AGE_DEGREE + 1))  # knots, eta terms, age terms
        knot_differences = jnp.diff(terms, axis=0)
        pieces += [
            knot_differences[:, 0, 0] / _SD_KNOT_DIFFERENCE,
            terms[:, 1:, 0] / _SD_TERM,
            terms[..., 1:].mean(axis=0) / _SD_TERM,
            knot_differences[..., 1:] / _SD_AGE_KNOT_DIFFERENCE,
        ]
    return jnp.concatenate([piece.ravel() for piece in pieces])


class FilterDeviance(Deviance):
    """The objective: minus twice the weighted log-likelihood, plus `penalty` times the squared `roughness`.

    Attributes:
        weight: the households' weights, with a mean of one.
        penalty: the weight on the penalty.
    """

    weight: Float[Array, " households"]
    penalty: Scalar

    def __call__(self, point: Point) -> Scalar:
        log_likelihoods, penalties = self._terms(point)
        return -2 * self.weight @ log_likelihoods + penalties @ penalties

    def local(self, point: Point) -> QuadraticModel:
        """A quadratic approximation at `point`, with the outer product of scores for curvature (BHHH).

        With s a household's score, w its weight and R the Jacobian of the penalised terms::

            curvature = sum of w s s' + R'R
            jacobian = sum of w^2 s s' + R'R

        The second is the middle of the sandwich covariance. It is stored in the field `jacobian` so that
        inference needs no compiled program of its own. Its R'R treats the penalty as a prior, so standard
        errors allow for the penalty's effect on the estimates.
        """

        def terms_twice(point: Point) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            """One copy is differentiated, and the other is returned as it is."""
            terms = self._terms(point)
            return terms, terms

        (scores, penalty_jacobian), (log_likelihoods, penalties) = jax.jacfwd(terms_twice, has_aux=True)(
            point
        )
        weighted_scores = scores * self.weight[:, None]
        value = self.weight @ log_likelihoods - penalties @ penalties / 2
        gradient = weighted_scores.sum(axis=0) - penalties @ penalty_jacobian
        prior_precision = penalty_jacobian.T @ penalty_jacobian
        # `near` turns these into the deviance (-2 * value), with half of its gradient and half of its
        # Hessian.
        quadratic = self.near(value, gradient, weighted_scores.T @ scores + prior_precision)
        score_products = weighted_scores.T @ weighted_scores + prior_precision
        return replace(quadratic, outputs=gradient, jacobian=score_products)

    def refined(self, local: QuadraticModel, before: QuadraticModel, step: Point) -> QuadraticModel:
        """Near the optimum, replace the curvature of `local` by a BFGS update of that `before` the `step`.

        One outlying household can make a ridge that the outer product of scores does not show. Successive
        updates build on each other and learn it, as in the hybrid method of Fletcher and Xu (1987).

        A large sample starts to learn sooner. It adds to the new outer product whatever curvature the earlier
        updates found beyond the old one, and updates that sum.
        """
        gain = before.value - local.value
        start = before.curvature
        learning_gain = _NEAR_OPTIMUM_GAIN
        if len(self.weight) > _LARGE_SAMPLE:
            # `jacobian` squares the weights, so this is the change in the outer product if they are equal.
            change = (local.jacobian - before.jacobian) / jnp.mean(self.weight**2)
            excess, directions = jnp.linalg.eigh(before.curvature - (local.curvature - change))
            corrected = local.curvature + (directions * jnp.maximum(excess, 0)[None]) @ directions.T
            start = jnp.where(gain < _NEAR_OPTIMUM_GAIN, start, corrected)
            learning_gain = _LEARNING_GAIN * len(self.weight)
        gradient_change = local.gradient - before.gradient
        is_convex = step @ gradient_change > _MIN_SECANT_RATIO * step @ start @ step
        updated = start + jnp.where(is_convex, secant_update(start, step, gradient_change), 0)
        return replace(local, curvature=jnp.where(gain < learning_gain, updated, local.curvature))

    @program
    def gradient(self, point: Point) -> Point:
        """The `gradient` of `local` alone, at less cost. The model must have no fixed effect."""
        total = filtering.total_scores(self.parameters(point), self.inputs, self.weight)

        def with_same_gradient(point: Point) -> Scalar:
            parameters = self.parameters(point)
            linear = sum(jnp.vdot(score, getattr(parameters, name)) for name, score in total.items())
            return self.penalty * jnp.sum(roughness(parameters) ** 2) / 2 - linear

        return jax.grad(with_same_gradient)(point)

    def first_outputs(self) -> np.ndarray:
        """A placeholder for the `outputs` of `local`, the gradient, before the first evaluation."""
        return np.zeros(len(self.box.lower))

    def _terms(self, point: Point) -> tuple[Array, Array]:
        """Each household's log-likelihood, and the terms whose squares sum to the weighted penalty."""
        parameters = self.parameters(point)
        if isinstance(self.inputs, FixedEffectLayout):
            terms = fixed_effect.log_likelihoods(parameters, self.inputs)
        else:
            terms = filtering.log_likelihoods(parameters, self.inputs)
        return terms, jnp.sqrt(self.penalty) * roughness(parameters)


@dataclass(frozen=True, eq=False)
class FilterLikelihood(BaseLikelihood):
    """The model's estimation problem, which `hetinc.estimate` solves.

    Attributes:
        space: the parameters, with their starting values and bounds.
        inputs: the panel as the filter reads it.
        weight: each household's weight.
        penalty: the weight on the penalty on the spreads.
        sandwich: whether standard errors use the Hessian. If not, they use the outer product of scores in its
            place, which saves an evaluation for each parameter.
    """

    space: ParameterSpace
    inputs: Layout
    weight: np.ndarray
    penalty: float
    sandwich: bool = True

    @property
    def households(self) -> int:
        """The number of households in the likelihood."""
        return len(self.weight)

    @cached_property
    def objective(self) -> FilterDeviance:
        """The penalised deviance that the search minimises."""
        own: Any = normalised_weights(self.weight), np.asarray(float(self.penalty))
        return FilterDeviance(*self._objective_fields(), *own)

    def for_estimates(self) -> Self:
        """This problem without the costly Hessian, for when the point estimates are what matters."""
        return self.changed(sandwich=False)

    def sandwich_matrices(self, point: np.ndarray) -> SandwichMatrices:
        """The matrices of the sandwich at `point`: minus the Hessian, and the outer product of scores.

        The Hessian comes from finite differences of the gradient, along the eigenvectors of the information
        matrix. The steps are half a standard error long, to span the small kinks in the likelihood. The
        Hessian is None if `sandwich` is false.
        """
        here = quadratic_model_at(self, point)
        if not self.sandwich:
            return SandwichMatrices(None, np.asarray(here.jacobian))
        eigenvalues, eigenvectors = np.linalg.eigh(here.curvature)
        kept = eigenvalues > _RANK_TOLERANCE * eigenvalues[-1]
        root_information = np.sqrt(eigenvalues[kept])
        directions = _away_from_zero_variance(eigenvectors[:, kept], self.box)
        axes = directions / root_information  # each column is one standard error long

        gradients = np.array(in_threads(self._gradient, point + _HESSIAN_STEP * axes.T, self.working_bytes))
        # The Hessian in units in which the information is the identity matrix.
        whitened = np.nan_to_num((gradients - np.asarray(here.gradient)) @ axes / _HESSIAN_STEP)
        ratios, rotation = np.linalg.eigh((whitened + whitened.T) / 2)
        floored_ratios = np.maximum(ratios, _MIN_HESSIAN_RATIO)
        root_hessian = (directions * root_information) @ rotation * np.sqrt(floored_ratios)
        return SandwichMatrices(root_hessian @ root_hessian.T, np.asarray(here.jacobian))

    @property
    def working_bytes(self) -> int:
        """Roughly the most memory that one run of the filter needs."""
        return working_bytes(len(self.inputs.edges) - 1, self.inputs.lanes.income.size)

    def _gradient(self, point: Any) -> Array:
        """The gradient of half the deviance, by whichever program costs less in all."""
        if self.households > _LARGE_SAMPLE and not isinstance(self.inputs, FixedEffectLayout):
            return self.objective.gradient(point)
        return quadratic_model_at(self, point).gradient  # the search's own program, which is compiled already

    def fingerprint(self) -> float:
        """A number that changes with the incomes and weights, by which a checkpoint recognises its data."""
        return float(np.abs(self.inputs.lanes.income).sum() + self.weight.sum())


def delta_method_errors(function: Callable[[Parameters], np.ndarray], optimum: Optimum) -> np.ndarray:
    """The standard error of each entry of `function(parameters)` at the estimate, by the delta method.

    Derivatives are finite differences along the eigenvectors of the estimates' covariance. So `function` need
    not be written in JAX, and no derivative of the filter is compiled. It is called from several threads.
    """
    problem: Any = optimum.problem
    objective = problem.objective
    variances, eigenvectors = np.linalg.eigh(optimum.uncertainty.covariance)
    steps = (
        _DELTA_METHOD_STEP
        * (_away_from_zero_variance(eigenvectors, objective.box) * np.sqrt(variances.clip(0))).T
    )
    point: Any = optimum.point
    values = function(objective.parameters(point))
    nearby = [objective.parameters(point + step) for step in steps]
    changes = np.array(in_threads(function, nearby, problem.working_bytes)) - values
    return np.linalg.norm(changes, axis=0) / _DELTA_METHOD_STEP


def _away_from_zero_variance(directions: np.ndarray, box: Coordinates) -> np.ndarray:
    """Flip the sign of each column along which a step would lower the variance of the fixed effect."""
    if not isinstance(box, VarianceCoordinates):
        return directions
    return np.where(box.is_sd_fixed @ directions < 0, -directions, directions)
