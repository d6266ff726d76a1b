"""A problem linearised where its search ended: the ground for all inference and diagnostics."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from hetinc.errors import InputError
from hetinc.estimation.moments.influence import ByHousehold
from hetinc.estimation.objectives.objective import Coordinates
from hetinc.estimation.problems.parameters import ParameterMap, ParameterSpace, with_fields
from hetinc.estimation.problems.problem import BaseProblem
from hetinc.estimation.search.optimisers import NOT_FINITE, Search
from hetinc.results.uncertainty import Uncertainty
from hetinc.runtime.programs import brief_program, small_program


@dataclass(frozen=True, eq=False)
class Optimum:
    """A search's last `point`, with the model's `outputs` there and their exact `derivatives`.

    All derivatives are in the coordinates of the search. Each estimator has a subclass.
    """

    problem: BaseProblem
    point: np.ndarray
    outputs: np.ndarray
    derivatives: np.ndarray

    @classmethod
    def of(cls, problem: BaseProblem, search: Search) -> Self:
        if search.status == NOT_FINITE:
            start = ", ".join(f"{p.name} = {p.start:g}" for p in problem.space.free[:15])
            message = f"The model or its derivatives are not finite at the starting values ({start})."
            parameters = problem.space.unpack(problem.space.start)
            causes = (
                problem.reporting.explain(parameters, problem.inputs) if problem.reporting.explain else ()
            )
            raise InputError(" ".join([message, *causes]))
        if not np.isfinite(search.local.jacobian).all():
            raise InputError("The model's derivatives are not finite where the search ended.")
        return cls(problem, *map(np.asarray, (search.x, search.local.outputs, search.local.jacobian)))

    @property
    def uncertainty(self) -> Uncertainty:
        raise NotImplementedError

    def with_first_stage(self, gradients: np.ndarray) -> tuple[dict[str, Any], np.ndarray, Uncertainty]:
        """The fields' loadings, the `gradients` of `named`, and the uncertainty, as a result keeps them.

        A first stage's errors, if the problem has any, are further coordinates after the free parameters.
        """
        return self.around.loadings, gradients, self.uncertainty

    def moment_table(self) -> pd.DataFrame:
        """See `Result.moments`."""
        raise NotImplementedError

    def findings(self) -> dict[str, Any]:
        """The estimator's own warnings, notes, tests, tables and curves, as arguments of `Result.adding`."""
        raise NotImplementedError

    def influence(self, gradients: np.ndarray) -> list[ByHousehold]:
        """The influence function of the figures whose gradients are the rows of `gradients`.

        Returns:
            For each of the problem's samples, every household's part in the sampling error of each figure.
            The sum of their outer products is the figures' covariance.
        """
        raise NotImplementedError

    @property
    def free(self) -> np.ndarray:
        """The free parameters' values, undetermined ones too."""
        return self._in_own_units[1]

    @property
    def space(self) -> ParameterSpace:
        """The problem's space, starting from here."""
        space = self.problem.space
        return space.starting_at(
            {p.name: value for p, value in zip(space.free, self.free.tolist(), strict=True)}
        )

    @property
    def on_bound(self) -> np.ndarray:
        box = self.problem.objective.box
        slack = 1e-9 * np.minimum(box.upper - box.lower, 1e-2)
        return np.asarray((self.point - box.lower <= slack) | (box.upper - self.point <= slack))

    @cached_property
    def around(self) -> ParameterMap:
        """The model's parameters, to first order in a step from the optimum."""
        unpack, size = self.problem.space.unpack, len(self.outputs) - len(self.problem.search.calibrated)
        loadings = {
            name: np.asarray(loading) @ self._in_own_units[0] for name, loading in unpack.loadings.items()
        }
        calibrated = {name: self.outputs[size + i] for i, name in enumerate(self.problem.search.calibrated)}
        loadings |= {name: self.derivatives[size + i] for i, name in enumerate(calibrated)}
        at = with_fields(unpack(self.free), calibrated)
        return ParameterMap(
            jax.tree.map(lambda leaf: np.asarray(leaf) if eqx.is_array(leaf) else leaf, at), loadings
        )

    def named(self) -> tuple[dict[str, float], np.ndarray]:
        """The value of every parameter, calibrated field and derived figure, and their gradients."""
        problem, size = self.problem, len(self.outputs) - len(self.problem.search.calibrated)
        values = problem.space.values(self.free)
        values |= dict(zip(problem.search.calibrated, self.outputs[size:].tolist(), strict=True))
        gradients = [problem.space.expansion[1] @ self._in_own_units[0], self.derivatives[size:]]
        if problem.reporting.derived is not None:
            flat, jacobian, rebuild = linearised(
                problem.reporting.derived, self.around, len(self.point), (problem.inputs,)
            )
            values |= {name: float(value) for name, value in rebuild(flat).items()}
            gradients.append(jacobian)
        return values, np.concatenate(gradients)

    @cached_property
    def _in_own_units(self) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian of the free values in the search's coordinates, and those values."""
        box = self.problem.objective.box
        if type(box) is Coordinates:
            return np.eye(len(self.point)), self.point
        jacobian, values = jax.device_get(_out_of_box(box, self.point))
        values = np.clip(values, *self.problem.space.bounds)  # rounding can carry a bound beyond itself
        return np.nan_to_num(jacobian, posinf=0.0, neginf=0.0), values


@small_program
def _out_of_box(box: Coordinates, point: Any) -> Any:
    return jax.jacfwd(box.to_free)(point), box.to_free(point)


def linearised(
    function: Callable[..., PyTree], around: ParameterMap, size: int, arguments: tuple[PyTree, ...]
) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], PyTree]]:
    """A function's flat values, their gradients at the origin of `around`, and the way back to its shape."""
    gradients, tree = _differentiate(function, around, np.zeros(size), arguments)
    leaves = jax.tree.leaves(tree)
    cuts = np.cumsum([leaf.size for leaf in leaves])[:-1]

    def rebuild(flat: np.ndarray) -> PyTree:
        pieces = zip(np.split(flat, cuts), leaves, strict=True)
        return jax.tree.unflatten(
            jax.tree.structure(tree), [piece.reshape(leaf.shape)[()] for piece, leaf in pieces]
        )

    return np.concatenate([np.ravel(leaf) for leaf in leaves]), np.asarray(gradients), rebuild


@brief_program
def _differentiate(
    function: Callable[..., PyTree], unpack: ParameterMap, x: Any, arguments: tuple[PyTree, ...]
) -> tuple[Any, PyTree]:
    def flattened(x: Any) -> tuple[Any, PyTree]:
        tree = jax.tree.map(lambda leaf: jax.numpy.asarray(leaf, float), function(unpack(x), *arguments))
        return ravel_pytree(tree)[0], tree

    return jax.jacfwd(flattened, has_aux=True)(x)
