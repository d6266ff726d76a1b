"""A problem linearised where its search ended, on which all inference and all diagnostics rest.

`Optimum` has what every estimator shares: the estimates, their gradients, and the bounds that they are on.
Its subclasses in `minimum_distance.py` and `likelihood.py` add their own standard errors and tests.

The model's parameters are an object with named fields, each a scalar or an array. A calibrated value is a
field that the model solves for itself to meet a target, and a derived figure is a further function of the
parameters that the model reports. A first stage is anything that was estimated beforehand and then taken as
given.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from hetinc.errors import InputError
from hetinc.estimation.moments.influence import ByHousehold
from hetinc.estimation.objectives.objective import Coordinates, Point
from hetinc.estimation.postestimation.findings import Findings
from hetinc.estimation.problems.parameters import ParameterMap, ParameterSpace, with_fields
from hetinc.estimation.problems.problem import BaseProblem
from hetinc.estimation.search.optimisers import NOT_FINITE, Search
from hetinc.results.record import Record
from hetinc.results.uncertainty import Uncertainty
from hetinc.runtime.programs import brief_program, small_program

_MOST_STARTS_NAMED = 15  # starting values that an error's message lists


class NamedValues(NamedTuple):
    """Everything that a result reports, by name, and a row with the gradient of each in the same order."""

    values: dict[str, float]
    gradients: Float[np.ndarray, "names free"]


class SamplingError(NamedTuple):
    """What a result keeps so that it can give the standard error of any function of the parameters.

    The sources of error are the free parameters, followed by the standardised errors of any first stage.

    Attributes:
        loadings: the derivative in those sources of each field of the model's parameters that moves.
        gradients: the derivative in them of each reported name.
        uncertainty: their covariance.
    """

    loadings: dict[str, Float[Array | np.ndarray, "... sources"]]
    gradients: Float[np.ndarray, "names sources"]
    uncertainty: Uncertainty


class LinearisedFunction(NamedTuple):
    """A function of the model's parameters, to first order, with all of its values in one flat vector.

    Attributes:
        rebuild: puts any vector of that length back into the shape that the function returns.
    """

    values: Float[np.ndarray, " values"]
    gradients: Float[np.ndarray, "values free"]
    rebuild: Callable[[np.ndarray], PyTree]


class _FreeParameters(NamedTuple):
    """The free parameters' values at a point of the search, and their Jacobian in its coordinates."""

    values: Float[np.ndarray, " free"]
    jacobian: Float[np.ndarray, "free free"]


@dataclass(frozen=True, eq=False)
class Optimum:
    """The point at which a search ended, whether or not it converged. Each estimator has a subclass.

    Every gradient, Jacobian and covariance here is in the coordinates of the search. Those are the free
    parameters themselves, unless the problem has `coordinates` of its own.

    Attributes:
        problem: what was solved.
        point: the last point of the search.
        outputs: the model's statistics there, followed by any calibrated values.
        derivatives: the exact Jacobian of those outputs.
    """

    problem: BaseProblem
    point: Float[np.ndarray, " free"]
    outputs: Float[np.ndarray, " outputs"]
    derivatives: Float[np.ndarray, "outputs free"]

    @classmethod
    def of(cls, problem: BaseProblem, search: Search) -> Self:
        """The optimum at the end of this search of this problem.

        Raises:
            InputError: if the model was not finite at the start, or its derivatives are not at the end.
        """
        if search.status == NOT_FINITE:
            raise InputError(_why_not_finite(problem))
        if not np.isfinite(search.local.jacobian).all():
            raise InputError("The model's derivatives are not finite where the search ended.")
        return cls(
            problem, np.asarray(search.x), np.asarray(search.local.outputs), np.asarray(search.local.jacobian)
        )

    @property
    def uncertainty(self) -> Uncertainty:
        """The sampling covariance of `point`, and the directions that the data do not identify."""
        raise NotImplementedError

    def with_first_stage(self, gradients: Float[np.ndarray, "names free"]) -> SamplingError:
        """The sampling error as a result keeps it, extended by that of any first stage.

        Args:
            gradients: those that `named` gives.
        """
        return SamplingError(self.around.loadings, gradients, self.uncertainty)

    def moment_table(self) -> pd.DataFrame:
        """`Result.moments`: each moment that may be shown, with its value in the data and in the model."""
        raise NotImplementedError

    def findings(self, result: Record) -> Findings:
        """The estimator's own warnings, notes, tests, tables and curves.

        Args:
            result: the estimates at this optimum and their standard errors, to which these will be added.
        """
        raise NotImplementedError

    def influence(self, gradients: Float[np.ndarray, "figures free"]) -> list[ByHousehold]:
        """The influence function of the figures whose gradients are the rows of `gradients`.

        Returns:
            For each of the problem's samples, every household's part in the sampling error of each figure.
            The sum of their outer products is the figures' covariance.
        """
        raise NotImplementedError

    @property
    def free(self) -> Float[np.ndarray, " free"]:
        """The free parameters' values in their own units, even those that the data do not identify."""
        return self._free_parameters.values

    @property
    def space(self) -> ParameterSpace:
        """The problem's space, with its starting values moved to this point."""
        space = self.problem.space
        names = [parameter.name for parameter in space.free]
        return space.starting_at(dict(zip(names, self.free.tolist(), strict=True)))

    @property
    def on_bound(self) -> Bool[np.ndarray, " free"]:
        """Which coordinates are on their lower or upper bound, to within rounding."""
        box = self.problem.objective.box
        rounding = 1e-9 * np.minimum(box.upper - box.lower, 1e-2)
        return np.asarray((self.point - box.lower <= rounding) | (box.upper - self.point <= rounding))

    @cached_property
    def around(self) -> ParameterMap:
        """The model's parameters to first order, as a function of a step away from this point.

        Its `origin` is the parameters at the estimate, calibrated values included, and its `loadings` are
        the derivatives of their fields.
        """
        unpack = self.problem.space.unpack  # the affine map from the free parameters to the fields
        loadings = {
            name: np.asarray(loading) @ self._free_parameters.jacobian
            for name, loading in unpack.loadings.items()
        }
        calibrated = {}
        for row, name in enumerate(self.problem.search.calibrated, start=self._first_calibrated):
            calibrated[name] = self.outputs[row]
            loadings[name] = self.derivatives[row]
        parameters = with_fields(unpack(self.free), calibrated)
        in_numpy = jax.tree.map(lambda leaf: np.asarray(leaf) if eqx.is_array(leaf) else leaf, parameters)
        return ParameterMap(in_numpy, loadings)

    def named(self) -> NamedValues:
        """The value and the gradient of every parameter, then each calibrated value and derived figure."""
        return self._named

    @cached_property
    def _named(self) -> NamedValues:
        problem = self.problem
        values = problem.space.values(self.free)
        _, names_in_free = problem.space.expansion  # each parameter's derivative in the free ones
        gradients = [names_in_free @ self._free_parameters.jacobian]

        calibrated = slice(self._first_calibrated, None)
        values |= dict(zip(problem.search.calibrated, self.outputs[calibrated].tolist(), strict=True))
        gradients.append(self.derivatives[calibrated])

        if problem.reporting.derived is not None:
            derived = linearised(problem.reporting.derived, self.around, len(self.point), (problem.inputs,))
            values |= {name: float(value) for name, value in derived.rebuild(derived.values).items()}
            gradients.append(derived.gradients)
        return NamedValues(values, np.concatenate(gradients))

    @property
    def _first_calibrated(self) -> int:
        """The position in `outputs` at which the calibrated values begin."""
        return len(self.outputs) - len(self.problem.search.calibrated)

    @cached_property
    def _free_parameters(self) -> _FreeParameters:
        """This point, taken from the search's coordinates back to the parameters' own units."""
        box = self.problem.objective.box
        if type(box) is Coordinates:  # the two are the same, so there is nothing to compile
            return _FreeParameters(self.point, np.eye(len(self.point)))
        jacobian, values = jax.device_get(_to_free_with_jacobian(box, self.point))
        values = np.clip(values, *self.problem.space.bounds)  # rounding can carry a value past its bound
        return _FreeParameters(values, np.nan_to_num(jacobian, posinf=0.0, neginf=0.0))


def _why_not_finite(problem: BaseProblem) -> str:
    """The message for a model that is not finite at the start, with any cause that the model can give."""
    start = ", ".join(f"{p.name} = {p.start:g}" for p in problem.space.free[:_MOST_STARTS_NAMED])
    sentences = [f"The model or its derivatives are not finite at the starting values ({start})."]
    if problem.reporting.explain:
        parameters = problem.space.unpack(problem.space.start)
        sentences += problem.reporting.explain(parameters, problem.inputs)
    return " ".join(sentences)


@small_program
def _to_free_with_jacobian(box: Coordinates, point: Point) -> tuple[Float[Array, "free free"], Point]:
    """The Jacobian and the value at a point of `box.to_free`, the map from coordinates to free parameters."""
    return jax.jacfwd(box.to_free)(point), box.to_free(point)


def linearised(
    function: Callable[..., PyTree], around: ParameterMap, size: int, arguments: tuple[PyTree, ...]
) -> LinearisedFunction:
    """Evaluate a function of the model's parameters, and differentiate it for the delta method.

    Args:
        function: pure JAX, called as `function(parameters, *arguments)`. It may return any pytree of arrays.
        around: the parameters as a linear function of a step. The derivatives are in that step, at zero.
        size: the length of the step.
    """
    gradients, tree = _differentiate(function, around, np.zeros(size), arguments)
    leaves, structure = jax.tree.flatten(tree)
    boundaries = np.cumsum([leaf.size for leaf in leaves])[:-1]

    def rebuild(flat: np.ndarray) -> PyTree:
        pieces = zip(np.split(flat, boundaries), leaves, strict=True)
        # `[()]` makes a scalar of an array with no axes, and leaves any other as it is.
        return jax.tree.unflatten(structure, [piece.reshape(leaf.shape)[()] for piece, leaf in pieces])

    values = np.concatenate([np.ravel(leaf) for leaf in leaves])
    return LinearisedFunction(values, np.asarray(gradients), rebuild)


@brief_program
def _differentiate(
    function: Callable[..., PyTree], around: ParameterMap, step: Point, arguments: tuple[PyTree, ...]
) -> tuple[Float[Array, "values free"], PyTree]:
    """The Jacobian in `step` of the function's flattened values, and those values in their own shape."""

    def flat_and_shaped(step: Point) -> tuple[Array, PyTree]:
        tree = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), function(around(step), *arguments))
        flat, _ = ravel_pytree(tree)
        return flat, tree

    return jax.jacfwd(flat_and_shaped, has_aux=True)(step)
