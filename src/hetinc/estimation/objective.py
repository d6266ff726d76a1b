"""The function that optimisers minimise, as a pytree: new data or values never recompile it."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Scalar

from hetinc.errors import InputError
from hetinc.estimation.parameters import ParameterMap, with_fields
from hetinc.estimation.weights import weigh
from hetinc.runtime.plain import fields_of

Point = Float[Array, " free"]
Outputs = Float[Array, " outputs"]  # the model's statistics, then any calibrated values
Statistics = Callable[[PyTree, PyTree], Outputs]


class Coordinates(eqx.Module):
    """The box in which to search. Subclass it where the admissible set is a box only after a change."""

    lower: Any
    upper: Any

    def from_free(self, x: Any) -> Any:
        return x

    def to_free(self, point: Any) -> Any:
        return point


class Local(eqx.Module):
    """The objective near a point: `value + 2 slope @ d + d @ curvature @ d` at a step `d` from it."""

    value: Scalar
    slope: Point
    curvature: Float[Array, "free free"]
    outputs: Outputs
    jacobian: Float[Array, "outputs free"]

    def gain(self, step: Point) -> Scalar:
        return -step @ (2 * self.slope + self.curvature @ step)

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value + self.slope.sum() + self.curvature.sum())


class Objective(eqx.Module):
    """What an optimiser needs of any estimator.

    `unit` is the value that sampling error adds for each degree of freedom, which gives `tolerance` a scale.
    """

    unpack: ParameterMap
    box: Coordinates
    inputs: PyTree
    unit: Scalar
    tolerance: Scalar

    def __call__(self, point: Point) -> Scalar:
        raise NotImplementedError

    def local(self, point: Point) -> Local:
        raise NotImplementedError

    def parameters(self, point: Point) -> PyTree:
        return self.unpack(self.box.to_free(point))

    def first_outputs(self) -> np.ndarray:
        """What stands for `Local.outputs` before the first evaluation."""
        return np.zeros(0)

    def warmed(self, outputs: Outputs) -> Self:
        return self

    def unit_at(self, value: Scalar | float) -> Scalar:
        """`unit`, widened by any misfit that `value` shows."""
        return self.unit


class Distance(Objective):
    """The distance from a model's statistics to the data's. `Problem` describes the fields."""

    statistics: Statistics
    distance: Callable[[Float[Array, " moments"]], Scalar] | None
    calibrated: tuple[str, ...]
    target: Float[Array, " moments"]
    weights: Float[Array, "moments *moments"]
    corrections: int = 0

    def __call__(self, point: Point) -> Scalar:
        return self._distance(self._outputs(point))

    def first_outputs(self) -> np.ndarray:
        origin = fields_of(self.unpack.origin)
        return np.r_[np.zeros(len(self.target)), [origin[name] for name in self.calibrated]]

    def unit_at(self, value: Scalar | float) -> Scalar:
        return self.unit + value / len(self.target)

    def warmed(self, outputs: Outputs) -> Self:
        """This objective, with its calibration starting from the values in earlier `outputs`."""
        if not self.calibrated:
            return self
        values = {name: outputs[len(self.target) + i] for i, name in enumerate(self.calibrated)}
        return eqx.tree_at(lambda self: self.unpack.origin, self, with_fields(self.unpack.origin, values))

    def linearise(self, point: Point) -> tuple[Outputs, Float[Array, "outputs free"]]:
        """The model's outputs and their Jacobian, in one forward-mode pass."""
        jacobian, outputs = jax.jacfwd(lambda point: (self._outputs(point),) * 2, has_aux=True)(point)
        return outputs, jacobian

    def local(self, point: Point) -> Local:
        """The Gauss-Newton model at `point`."""
        outputs, jacobian = self.linearise(point)
        value, pull = jax.value_and_grad(self._distance)(outputs)
        slopes = jacobian[: len(self.target)]
        return Local(value, pull @ jacobian / 2, slopes.T @ weigh(self.weights, slopes), outputs, jacobian)

    def _outputs(self, point: Point) -> Outputs:
        outputs = self.statistics(self.parameters(point), self.inputs)
        if jnp.shape(outputs) != (len(self.target) + len(self.calibrated),):
            raise InputError(
                f"The data have {len(self.target)} moments, but the model gives {jnp.shape(outputs)}."
            )
        return outputs

    def _distance(self, outputs: Outputs) -> Scalar:
        values = outputs[: len(self.target)]
        if self.distance is not None:
            return self.distance(values)
        gap = jnp.where(jnp.isnan(self.target), 0.0, values - self.target)
        return gap @ weigh(self.weights, gap)
