"""Indirect inference: fit one auxiliary model to real and to simulated data, and bring the two together.

An auxiliary model is a pure function `(data, weights) -> Auxiliary`, with a weight for each household.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.linalg
from jaxtyping import Array, Float, Int, PyTree, Scalar

from hetinc.errors import InputError, require_known
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.objectives.objective import Statistics
from hetinc.estimation.problems.parameters import ParameterSpace
from hetinc.estimation.problems.problem import Problem
from hetinc.runtime.programs import brief_program

_COLLINEAR = 1e-9
_ROUGH_TOLERANCE = 1.0
_CORRECTIONS = 3


class AuxiliaryRegression(NamedTuple):
    """Least squares. Write a system recursively, each outcome among the regressors of the next."""

    coefficients: Float[Array, " k"]
    deviation: Scalar
    gram: Float[Array, "k k"]
    count: Scalar  # type: ignore[assignment]


class Auxiliary(NamedTuple):
    regressions: list[AuxiliaryRegression]
    extra: Float[Array, " extra"]

    def vector(self) -> Float[Array, " statistics"]:
        """Each regression's coefficients and deviation, then the extra moments."""
        parts = [jnp.append(r.coefficients, r.deviation) for r in self.regressions]
        return jnp.concatenate([*parts, self.extra])


@jax.custom_jvp
def cross_products(columns: Float[Array, "*chunks k rows"]) -> Float[Array, "*chunks k k"]:
    """The sum over rows of each product of two columns. Symmetry halves the cost of its derivative."""
    return jnp.einsum("...ar,...br->...ab", columns, columns)


@cross_products.defjvp
def _cross_products_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    half = jnp.einsum("...ar,...br->...ab", tangents[0], primals[0])
    return cross_products(*primals), half + half.mT


def regress(products: Float[Array, "k+1 k+1"], count: Scalar) -> AuxiliaryRegression:
    """The last column on the others, from their `cross_products` over rows whose weights sum to `count`."""
    products = products / count
    gram, cross = products[:-1, :-1], products[:-1, -1]
    coefficients = jax.scipy.linalg.solve(gram, cross, assume_a="pos")
    return AuxiliaryRegression(coefficients, jnp.sqrt(products[-1, -1] - cross @ coefficients), gram, count)


class GaussianDistance(eqx.Module):
    """The log-likelihood, per observation, that the data lose under other auxiliary estimates.

    This is (24)-(25) of Guvenen and Smith (2010). Extra moments add weighted squares.

    Attributes:
        curvature: half the Hessian at the data's `values`, with a block for each regression.
        members: which statistics are each regression's coefficients.
        deviations: the position of each regression's deviation, and `shares` its share of the observations.
    """

    values: Float[np.ndarray, " statistics"]
    curvature: Float[np.ndarray, "statistics statistics"]
    members: Float[np.ndarray, "regressions statistics"]
    deviations: Int[np.ndarray, " regressions"]
    shares: Float[np.ndarray, " regressions"]

    @classmethod
    def around(cls, data: Auxiliary, values: np.ndarray, extra_weights: np.ndarray) -> "GaussianDistance":
        shares = np.array([r.count for r in data.regressions]) / sum(r.count for r in data.regressions)
        blocks = [
            share * scipy.linalg.block_diag(r.gram / 2, 1) / r.deviation**2
            for share, r in zip(shares, data.regressions, strict=True)
        ]
        edges, position = np.cumsum([0, *map(len, blocks)]), np.arange(len(values))
        members = 1.0 * ((position >= edges[:-1, None]) & (position < edges[1:, None] - 1))
        curvature = scipy.linalg.block_diag(*blocks, np.diag(extra_weights))
        return cls(values, curvature, members, edges[1:] - 1, shares)

    def __call__(self, statistics: Float[Array, " statistics"]) -> Scalar:
        gap = statistics - self.values
        squares = gap * (self.curvature @ gap)
        ratio = statistics[self.deviations] / jnp.asarray(self.values)[self.deviations]
        spreads = self.shares @ (jnp.log(ratio) + (ratio**-2 - 1) / 2)
        extra = jnp.arange(len(gap)) > self.deviations[-1]
        return spreads + (self.members @ squares) @ ratio**-2 + squares @ extra


class FirstStageInfluence(NamedTuple):
    """Figures that come from the same households, and whose noise therefore counts.

    The model takes the first of them. The last `in_data` are effects that were removed from the data.

    Attributes:
        influence: each household's share of their error. Households that only they use come last.
        jacobian: from the parameters to the Jacobian of the model's statistics in its figures.
        adjusted: a pytree that takes the data and errors in those effects, and gives the data with them.
    """

    influence: Float[np.ndarray, "figures households"]
    jacobian: Callable[[PyTree], Float[np.ndarray, "statistics figures"]]
    adjusted: Callable[[PyTree, Array], PyTree] | None = None
    in_data: int = 0

    def covariance(
        self, own: np.ndarray, influence: np.ndarray, to_effects: np.ndarray, parameters: PyTree
    ) -> np.ndarray:
        """Of the gap between data and model. The three arrays describe the data's statistics alone."""
        passed = np.c_[self.jacobian(parameters), -to_effects] @ self.influence
        shared = passed[:, : influence.shape[1]] @ influence.T
        return own + passed @ passed.T - shared - shared.T


@brief_program
def _influence(
    auxiliary: Callable[[PyTree, Array], Auxiliary], data: PyTree, slots: int, adjusted: Any, effects: int
) -> tuple[Auxiliary, Array, tuple[Array, Array]]:
    """The statistics' Jacobian in households' weights (the infinitesimal jackknife), and in the effects."""

    def statistics(weights: Array, errors: Array) -> tuple[Array, Auxiliary]:
        fitted = auxiliary(adjusted(data, errors) if effects else data, weights)
        return fitted.vector(), fitted

    values, backwards, fitted = jax.vjp(statistics, jnp.ones(slots), jnp.zeros(effects), has_aux=True)
    return fitted, values, jax.lax.map(backwards, jnp.eye(len(values)))


def indirect_problem(
    binding: Statistics,
    space: ParameterSpace,
    inputs: PyTree,
    *,
    auxiliary: Callable[[PyTree, Array], Auxiliary],
    data: PyTree,
    households: int,
    labels: pd.DataFrame,
    panels: int,
    slots: int | None = None,
    objective: Literal["gaussian", "wald"] = "gaussian",
    extra_weights: Sequence[float] = (),
    given: Mapping[int, tuple[float, float]] | None = None,
    rough_inputs: PyTree = None,
    first_stage: FirstStageInfluence | None = None,
    tolerance: float = 0.01,
    **options: Any,
) -> Problem:
    """A `Problem` whose standard errors include the noise of simulation.

    Args:
        binding: `(parameters, inputs)` to the mean `Auxiliary.vector()` over `panels` simulated panels,
            each with the data's size and missing pattern.
        slots: the length of the weights, if `data` is padded with households that count for nothing.
        objective: the Gaussian objective, or the Wald form with the inverse covariance as weights.
        extra_weights: the Gaussian objective's weight on each extra moment.
        given: extra moments known from another source: their positions, and each value and standard error.
        rough_inputs: cheaper inputs, such as one panel, on which the search warms up.
        tolerance: in units of chi-squared. Simulated statistics have kinks, so it cannot be very small.
        options: passed on to `Problem`.
    """
    require_known("objective", objective, ["gaussian", "wald"])
    effects = (first_stage.adjusted, first_stage.in_data) if first_stage else (None, 0)
    measured = _influence(auxiliary, data, slots or households, *effects)
    fitted, values, (influence, to_effects) = jax.tree.map(np.array, measured)
    influence = influence[:, :households]
    usable = np.isfinite(values).all() and np.isfinite(influence).all()
    if not usable or any(
        min(np.linalg.eigvalsh(r.gram)[0], r.deviation**2) < _COLLINEAR for r in fitted.regressions
    ):
        raise InputError(
            "The auxiliary regressions are collinear or fit perfectly: households are too few, are seen too "
            "seldom, or have a column that never changes."
        )
    covariance = influence @ influence.T
    for position, (value, error) in (given or {}).items():
        i = len(values) - len(fitted.extra) + position
        values[i] = value
        covariance[i] = covariance[:, i] = error**2 * np.eye(len(values))[i]
        influence[i] = to_effects[i] = 0
    if first_stage is not None:
        options["covariance"] = partial(first_stage.covariance, covariance, influence, to_effects)
    moments = Moments(labels, values, covariance, households=households)
    options |= {"weights": "optimal", "simulation_noise": 1 / panels, "tolerance": tolerance}
    options.setdefault("corrections", _CORRECTIONS)
    rough = {"inputs": rough_inputs, "tolerance": _ROUGH_TOLERANCE}
    if objective == "gaussian":
        heavy = np.array(extra_weights, dtype=float)
        distance = GaussianDistance.around(fitted, values, heavy)
        # A heavy extra moment makes a narrow, curved valley. Warm up with the weight that its noise earns.
        size = len(values) - len(fitted.extra)
        noise = np.diag(distance.curvature @ covariance)
        fair = np.minimum(heavy, noise[:size].mean() / np.diag(covariance)[size:])
        gentle = GaussianDistance.around(fitted, values, fair)
        rough |= {"distance": gentle, "weights": gentle.curvature}
        options |= {"distance": distance, "weights": distance.curvature}
        options["tolerance"] *= min(noise[:size].mean() / noise.mean(), 1)  # nor may it loosen the tolerance
    return Problem(
        binding, space, moments, inputs, warm_up=None if rough_inputs is None else rough, **options
    )
