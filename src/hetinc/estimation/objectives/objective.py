"""The function that optimisers minimise, as a pytree: new data or values never recompile it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Scalar

from hetinc.errors import InputError
from hetinc.estimation.objectives.weights import weigh
from hetinc.estimation.problems.parameters import ParameterMap, with_fields
from hetinc.runtime.plain import fields_of
from hetinc.runtime.programs import small_program

Point = Float[Array, " free"]
Outputs = Float[Array, " outputs"]  # the model's statistics, then any calibrated values
Statistics = Callable[[PyTree, PyTree], Outputs]


@dataclass(frozen=True)
class Staged:
    """Statistics that bring their own Jacobian, and compile their own stages.

    A search calls them outside `jit` where it can, so the rest of the fit reuses their programs.

    Attributes:
        linearised: from `(parameters, inputs, names)` to the values and their derivative in each named field.
    """

    values: Statistics
    linearised: Callable[[PyTree, PyTree, tuple[str, ...]], tuple[Outputs, dict[str, Outputs]]]

    def __call__(self, parameters: PyTree, inputs: PyTree) -> Outputs:
        return self.values(parameters, inputs)


class Coordinates(eqx.Module):
    """The box in which to search. Subclass it where the admissible set is a box only after a change."""

    lower: Any
    upper: Any

    def from_free(self, x: Any) -> Any:
        return x

    def to_free(self, point: Any) -> Any:
        return point


class QuadraticModel(eqx.Module):
    """The objective near a point: `value + 2 gradient @ d + d @ curvature @ d` at a step `d` from it.

    As is usual in least squares, the gradient and the curvature are those of half the objective.
    """

    value: Scalar
    gradient: Point
    curvature: Float[Array, "free free"]
    outputs: Outputs
    jacobian: Float[Array, "outputs free"]

    def gain(self, step: Point) -> Scalar:
        return -step @ (2 * self.gradient + self.curvature @ step)

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value + self.gradient.sum() + self.curvature.sum())


def secant_update(
    curvature: Float[Array, "free free"], step: Point, seen: Point
) -> Float[Array, "free free"]:
    """What BFGS adds to `curvature`, once a `step` is `seen` to change the gradient by so much."""
    expected = curvature @ step
    return jnp.outer(seen, seen) / (step @ seen) - jnp.outer(expected, expected) / (step @ expected)


def misfit_curvature(
    known: Float[Array, "free free"], step: Point, seen: Point, from_misfit: Point
) -> Float[Array, "free free"]:
    """The curvature that Gauss-Newton leaves out, by the secant update of Dennis, Gay and Welsch (1981).

    Args:
        known: the estimate so far.
        seen: the change in the gradient over `step`.
        from_misfit: the part of that change which comes from the change in the Jacobian.
    """
    shrinkage = jnp.abs(step @ from_misfit) / jnp.maximum(jnp.abs(step @ known @ step), 1e-300)
    known = known * jnp.minimum(shrinkage, 1)
    missed = from_misfit - known @ step
    direction = seen / (seen @ step)
    spread = jnp.outer(missed, direction)
    return known + spread + spread.T - (missed @ step) * jnp.outer(direction, direction)


class Objective(eqx.Module):
    """What an optimiser needs of any estimator.

    `unit` is the value that sampling error adds for each degree of freedom, which gives `tolerance` a scale.
    A `kinked` objective, such as a simulated one, has gradients that jump a little from point to point.
    """

    unpack: ParameterMap
    box: Coordinates
    inputs: PyTree
    unit: Scalar
    tolerance: Scalar
    kinked: bool = eqx.field(default=False, kw_only=True)

    # By identity, so that `jax.jit(objective)` works although arrays have no hash.
    __hash__, __eq__ = object.__hash__, object.__eq__

    def __call__(self, point: Point) -> Scalar:
        raise NotImplementedError

    def local(self, point: Point) -> QuadraticModel:
        raise NotImplementedError

    def parameters(self, point: Point) -> PyTree:
        return self.unpack(self.box.to_free(point))

    def first_outputs(self) -> np.ndarray:
        """What stands for `Local.outputs` before the first evaluation."""
        return np.zeros(0)

    def warmed(self, local: QuadraticModel, x: Point, trial: Point) -> Self:
        """This objective, made ready for `trial` with what is known at `x`."""
        return self

    def refined(self, local: QuadraticModel, before: QuadraticModel, step: Point) -> QuadraticModel:
        """`local` after one secant (BFGS) update, if the gradients show a plausible curvature along `step`.

        Gauss-Newton and the information both leave out the curvature that comes from misfit.
        """
        if self.kinked:
            return local
        expected, seen = local.curvature @ step, local.gradient - before.gradient
        plausible = (step @ seen > 0.7 * step @ expected) & (step @ seen < 2 * step @ expected)
        update = secant_update(local.curvature, step, seen)
        return eqx.tree_at(lambda m: m.curvature, local, local.curvature + jnp.where(plausible, update, 0))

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
    learns_curvature: bool = False

    def __call__(self, point: Point) -> Scalar:
        return self._distance(self.outputs(point))

    def first_outputs(self) -> np.ndarray:
        origin = fields_of(self.unpack.origin)
        return np.r_[np.zeros(len(self.target)), [origin[name] for name in self.calibrated]]

    def unit_at(self, value: Scalar | float) -> Scalar:
        return self.unit + value / len(self.target)

    def warmed(self, local: QuadraticModel, x: Point, trial: Point) -> Self:
        """Calibration starts from the values that `local` predicts."""
        if not self.calibrated:
            return self
        values = _predicted(self.calibrated, local, x, trial)
        return eqx.tree_at(lambda self: self.unpack.origin, self, with_fields(self.unpack.origin, values))

    def refined(self, local: QuadraticModel, before: QuadraticModel, step: Point) -> QuadraticModel:
        """If it `learns_curvature`, with the positive part of what all steps so far show of the misfit's."""
        if not self.learns_curvature:
            return super().refined(local, before, step)
        size = len(self.target)
        gauss_newton = self._gauss_newton(local.jacobian)
        gap = jnp.where(jnp.isnan(self.target), 0.0, local.outputs[:size] - self.target)
        from_misfit = weigh(self.weights, gap) @ (local.jacobian - before.jacobian)[:size]
        seen = local.gradient - before.gradient
        known = before.curvature - self._gauss_newton(before.jacobian)
        added = misfit_curvature(known, step, seen, from_misfit)

        lengths = jnp.sqrt(jnp.diag(gauss_newton))
        scale = jnp.outer(lengths, lengths)
        usable = (seen @ step > 0) & jnp.isfinite(added / scale).all()
        roots, vectors = jnp.linalg.eigh(jnp.where(usable, added / scale, 0.0))
        positive = (vectors * jnp.maximum(roots, 0)) @ vectors.T * scale
        curvature = jnp.where(usable, gauss_newton + positive, local.curvature)
        return eqx.tree_at(lambda m: m.curvature, local, curvature)

    def outputs(self, point: Point) -> Outputs:
        staged = isinstance(self.statistics, Staged)
        parameters = _unpacked(self.unpack, self.box, point)[0] if staged else self.parameters(point)
        outputs = self.statistics(parameters, self.inputs)
        if jnp.shape(outputs) != (len(self.target) + len(self.calibrated),):
            raise InputError(
                f"The data have {len(self.target)} moments, but the model gives {jnp.shape(outputs)}."
            )
        return outputs

    def linearise(self, point: Point) -> tuple[Outputs, Float[Array, "outputs free"]]:
        """The model's outputs and their Jacobian, in one forward-mode pass."""
        if isinstance(self.statistics, Staged):
            parameters, loadings = _unpacked(self.unpack, self.box, point)
            outputs, derivatives = self.statistics.linearised(parameters, self.inputs, tuple(loadings))
            return outputs, _chained(derivatives, loadings)
        jacobian, outputs = jax.jacfwd(lambda point: (self.outputs(point),) * 2, has_aux=True)(point)
        return outputs, jacobian

    def local(self, point: Point) -> QuadraticModel:
        return self.near(*self.linearise(point))

    @small_program
    def near(self, outputs: Outputs, jacobian: Float[Array, "outputs free"]) -> QuadraticModel:
        """The Gauss-Newton model of the distance."""
        value, pull = jax.value_and_grad(self._distance)(outputs)
        return QuadraticModel(value, pull @ jacobian / 2, self._gauss_newton(jacobian), outputs, jacobian)

    def _gauss_newton(self, jacobian: Float[Array, "outputs free"]) -> Float[Array, "free free"]:
        matched = jacobian[: len(self.target)]
        return matched.T @ weigh(self.weights, matched)

    def _distance(self, outputs: Outputs) -> Scalar:
        values = outputs[: len(self.target)]
        if self.distance is not None:
            return self.distance(values)
        gap = jnp.where(jnp.isnan(self.target), 0.0, values - self.target)
        return gap @ weigh(self.weights, gap)


@small_program
def _predicted(
    calibrated: tuple[str, ...], local: QuadraticModel, x: Point, trial: Point
) -> dict[str, Scalar]:
    """The last outputs at `trial`, extrapolated in logs so that they keep their signs."""
    known, change = (v[-len(calibrated) :] for v in (local.outputs, local.jacobian @ (trial - x)))
    guess = known * jnp.exp(jnp.clip(change / jnp.where(known == 0, 1, known), -2, 2))
    return dict(zip(calibrated, guess, strict=True))


@small_program
def _unpacked(unpack: ParameterMap, box: Coordinates, point: Point) -> tuple[PyTree, dict[str, Point]]:
    """The model's parameters, and the gradient in `point` of each field that moves."""
    jacobian = jax.jacfwd(box.to_free)(point)
    return unpack(box.to_free(point)), {name: loading @ jacobian for name, loading in unpack.loadings.items()}


@small_program
def _chained(derivatives: dict[str, Outputs], loadings: dict[str, Point]) -> Float[Array, "outputs free"]:
    return jnp.stack([derivatives[name] for name in loadings], 1) @ jnp.stack([*loadings.values()])
