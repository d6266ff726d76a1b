"""The filter's likelihood as a problem for the shared search, with a weak penalty on the spreads."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from hetinc.estimation.inference.likelihood import BaseLikelihood, Curvatures, Deviance, relative
from hetinc.estimation.inference.optimum import Optimum
from hetinc.estimation.objectives.objective import Coordinates, Point, QuadraticModel, secant_update
from hetinc.estimation.problems.parameters import ParameterSpace
from hetinc.estimation.search.minimise import local_at
from hetinc.models.abb import filtering, fixed_effect
from hetinc.models.abb.filtering import Layout, working_bytes
from hetinc.models.abb.fixed_effect import FixedEffectLayout, VarianceCoordinates
from hetinc.models.abb.parameters import AGE_DEGREE, Parameters
from hetinc.numerics.tasks import in_threads

# Deviations, in logs of spreads, that the penalty takes to be ordinary.
_SHAPE, _TERM, _SHAPE_BY_AGE = 1.0, 0.5, 0.15
_STEP, _LONG_STEP = 0.01, 0.5  # in standard errors
_LEAST_CURVATURE = 0.25  # of the Hessian over the information: with this many parameters, less is noise
_RANK_TOLERANCE = 1e-14
_NEAR, _LEAST_BEND = 1.0, 0.1  # a step's gain in deviance, and its curvature over that expected


def roughness(parameters: Parameters) -> Array:
    """What the penalty takes to be standard normal: the steps in log spread from knot to knot, its terms in
    eta and age, and the steps in the latter. Without it, a spread that the data barely see drifts to zero.
    """
    pieces = []
    for field in (parameters.spread, parameters.initial_spread, parameters.transitory_spread):
        terms = jnp.reshape(field, (np.shape(field)[0], -1, AGE_DEGREE + 1))
        steps = jnp.diff(terms, axis=0)
        pieces += [steps[:, 0, 0] / _SHAPE, terms[:, 1:, 0] / _TERM]
        pieces += [terms[..., 1:].mean(axis=0) / _TERM, steps[..., 1:] / _SHAPE_BY_AGE]
    return jnp.concatenate([piece.ravel() for piece in pieces])


class FilterDeviance(Deviance):
    weight: Float[Array, " households"]
    penalty: Scalar

    def __call__(self, point: Point) -> Scalar:
        terms, rough = self._parts(point)
        return -2 * self.weight @ terms + rough @ rough

    def local(self, point: Point) -> QuadraticModel:
        """The scores' outer product is the curvature. In the Jacobian's place goes the same product with
        squared weights, so that inference needs no program of its own. The penalty counts there as a prior,
        so errors allow for its pull on the estimates.
        """
        (scores, bends), (terms, rough) = jax.jacfwd(lambda x: (self._parts(x),) * 2, has_aux=True)(point)
        weighted = scores * self.weight[:, None]
        value, gradient = self.weight @ terms - rough @ rough / 2, weighted.sum(axis=0) - rough @ bends
        near = self.near(value, gradient, weighted.T @ scores + bends.T @ bends)
        return replace(near, outputs=gradient, jacobian=weighted.T @ weighted + bends.T @ bends)

    def refined(self, local: QuadraticModel, before: QuadraticModel, step: Point) -> QuadraticModel:
        """Near the peak, secant (BFGS) updates build on each other, as in Fletcher and Xu's hybrid.

        One outlying household can make a ridge that the scores' outer product does not show.
        """
        seen = local.gradient - before.gradient
        bends = step @ seen > _LEAST_BEND * step @ before.curvature @ step
        built = before.curvature + jnp.where(bends, secant_update(before.curvature, step, seen), 0)
        return replace(local, curvature=jnp.where(before.value - local.value < _NEAR, built, local.curvature))

    def first_outputs(self) -> np.ndarray:
        return np.zeros(len(self.box.lower))

    def _parts(self, point: Point) -> tuple[Array, Array]:
        parameters = self.parameters(point)
        if isinstance(self.inputs, FixedEffectLayout):
            terms = fixed_effect.log_likelihoods(parameters, self.inputs)
        else:
            terms = filtering.log_likelihoods(parameters, self.inputs)
        return terms, jnp.sqrt(self.penalty) * roughness(parameters)


@dataclass(frozen=True, eq=False)
class FilterLikelihood(BaseLikelihood):
    space: ParameterSpace
    inputs: Layout
    weight: np.ndarray
    penalty: float
    sandwich: bool = True

    @property
    def households(self) -> int:
        return len(self.weight)

    @cached_property
    def objective(self) -> FilterDeviance:
        own: Any = relative(self.weight), np.asarray(float(self.penalty))
        return FilterDeviance(*self._frame(), *own)

    def for_estimates(self) -> Self:
        return self.changed(sandwich=False)

    def curvatures(self, point: np.ndarray) -> Curvatures:
        """The Hessian is by differences of scores, over steps that span the likelihood's small kinks."""
        here = local_at(self, point)
        if not self.sandwich:
            return Curvatures(None, np.asarray(here.jacobian))
        roots, vectors = np.linalg.eigh(here.curvature)
        kept = roots > _RANK_TOLERANCE * roots[-1]
        lengths = np.sqrt(roots[kept])
        directions = _away_from_zero(vectors[:, kept], self.box)
        axes, back = directions / lengths, directions * lengths  # an axis is one error long
        size = working_bytes(len(self.inputs.edges) - 1, self.inputs.lanes.income.size)
        moved = in_threads(lambda axis: local_at(self, point + _LONG_STEP * axis).gradient, axes.T, size)
        ratios = np.nan_to_num((np.array(moved) - np.asarray(here.gradient)) @ axes / _LONG_STEP)
        roots, vectors = np.linalg.eigh((ratios + ratios.T) / 2)
        half = back @ vectors * np.sqrt(np.maximum(roots, _LEAST_CURVATURE))
        return Curvatures(half @ half.T, np.asarray(here.jacobian))

    def fingerprint(self) -> float:
        return float(np.abs(self.inputs.lanes.income).sum() + self.weight.sum())


def std_errors(function: Callable[[Parameters], np.ndarray], optimum: Optimum) -> np.ndarray:
    """The delta method by differences, which takes any function, and compiles no derivative of a filter."""
    objective = optimum.problem.objective
    roots, vectors = np.linalg.eigh(optimum.uncertainty.covariance)
    steps = _STEP * (_away_from_zero(vectors, objective.box) * np.sqrt(roots.clip(0))).T
    point: Any = optimum.point
    values = function(objective.parameters(point))
    changes = [function(objective.parameters(point + step)) - values for step in steps]
    return np.linalg.norm(changes, axis=0) / _STEP


def _away_from_zero(directions: np.ndarray, box: Coordinates) -> np.ndarray:
    """The columns, each turned so that a step along it cannot make the variance of zeta negative."""
    if not isinstance(box, VarianceCoordinates):
        return directions
    return np.where(box.is_sd_fixed @ directions < 0, -directions, directions)
