"""The function that optimisers minimise, and its quadratic approximation near a point.

`Objective` is the interface that the optimisers in `search` use, and `Distance` is its form for GMM (minimum
distance). An objective is a pytree whose data are arrays, so new data or values never recompile a search.

The model's parameters are an object with named fields. A calibrated value is a field that the model solves
for itself to meet a target, starting from a guess. Misfit is the gap that remains between the model's
statistics and the data's. `small_program` compiles a function, as `jax.jit` does.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from hetinc.errors import InputError
from hetinc.estimation.objectives.weights import weigh
from hetinc.estimation.problems.parameters import ParameterMap, with_fields
from hetinc.runtime.plain import fields_of
from hetinc.runtime.programs import small_program

Point = Float[Array, " free"]  # an entry for each free parameter, in the coordinates of the search
Outputs = Float[Array, " outputs"]  # the model's statistics, then any calibrated values
Statistics = Callable[[PyTree, PyTree], Outputs]  # a model, called as `statistics(parameters, inputs)`
Linearised = Callable[[PyTree, PyTree, tuple[str, ...]], tuple[Outputs, dict[str, Outputs]]]

# A BFGS update is trusted if the curvature that a step shows, over that predicted, lies between these.
_LEAST_CURVATURE_RATIO = 0.7
_MOST_CURVATURE_RATIO = 2
_MOST_LOG_CHANGE = 2  # in the guess of a calibrated value, from one point to the next


@dataclass(frozen=True)
class StagedStatistics:
    """A model's statistics that come with their own Jacobian, and that compile their own stages.

    It can be called like any `Statistics`. The search calls it outside `jit` where it can, so that its
    stages stay separate programs, which the rest of the fit then reuses.

    Attributes:
        values: from `(parameters, inputs)` to the outputs.
        linearised: from `(parameters, inputs, names)` to the outputs, and a dict of their derivatives in
            each of the scalar fields that `names` lists.
        approximated: takes `(parameters, inputs)`, and gives a cheaper form of `values` that is nearly right
            near them. It is None if the model has none.
        roughly_linearised: a cheaper form of `linearised`, whose answer is right to four digits or so. It
            compiles programs of its own, and is None if the model has none.
        nearly_quadratic: whether a second-order expansion describes the outputs better than a tangent does,
            a few standard errors from the estimate. Along a curved ridge of the objective it does not.
    """

    values: Statistics
    linearised: Linearised
    approximated: Callable[[PyTree, PyTree], Statistics] | None = None
    roughly_linearised: Linearised | None = None
    nearly_quadratic: bool = False

    def __call__(self, parameters: PyTree, inputs: PyTree) -> Outputs:
        return self.values(parameters, inputs)

    def near(self, parameters: PyTree, inputs: PyTree) -> "StagedStatistics":
        """These statistics, with their values in the cheapest form that holds near the given point."""
        if self.approximated is None:
            return self
        return replace(self, values=self.approximated(parameters, inputs))

    def rough(self) -> "StagedStatistics":
        """These statistics, with their Jacobian in its cheapest form."""
        return replace(self, linearised=self.roughly_linearised or self.linearised)


class Coordinates(eqx.Module):
    """The coordinates in which the search moves, and the box that bounds them.

    In this class they are the free parameters themselves. A model subclasses it if its admissible set is a
    box only after a change of variables, or if its moments are nearer linear in other variables.

    Attributes:
        lower, upper: vectors with the bounds of each coordinate, which may be infinite.
    """

    lower: Any
    upper: Any

    def from_free(self, x: Any) -> Any:
        """The point of the search at which the free parameters have the values `x`."""
        return x

    def to_free(self, point: Any) -> Any:
        """The free parameters' values at a point of the search. JAX must be able to differentiate it."""
        return point


class QuadraticModel(eqx.Module):
    """The objective Q to second order around a point x::

        Q(x + step) = value + 2 gradient' step + step' curvature step

    As is usual in least squares, the gradient and the curvature are those of half the objective. Checkpoints
    store these fields by name.

    Attributes:
        value: the objective at x.
        gradient: exact.
        curvature: a positive semi-definite approximation to the Hessian, such as that of Gauss-Newton.
        outputs, jacobian: the model's statistics and calibrated values at x, and their derivatives in x.
            A likelihood leaves them empty, or keeps there what its own inference needs.
    """

    value: Scalar
    gradient: Point
    curvature: Float[Array, "free free"]
    outputs: Outputs
    jacobian: Float[Array, "outputs free"]

    def gain(self, step: Point) -> Scalar:
        """The fall in the objective that this approximation predicts for a step."""
        return -step @ (2 * self.gradient + self.curvature @ step)

    @property
    def finite(self) -> Bool[Array, ""]:
        """Whether the value, the gradient and the curvature are all finite."""
        return jnp.isfinite(self.value + self.gradient.sum() + self.curvature.sum())


def secant_update(
    curvature: Float[Array, "free free"], step: Point, seen: Point
) -> Float[Array, "free free"]:
    """What the BFGS update adds to an approximate Hessian H, after a step s changed the gradient by y::

        y y' / (s' y) - H s s' H / (s' H s)

    The updated matrix satisfies the secant equation, H s = y.

    Args:
        curvature: H.
        step: s.
        seen: y, the gradient after the step less the gradient before it.
    """
    predicted = curvature @ step
    return jnp.outer(seen, seen) / (step @ seen) - jnp.outer(predicted, predicted) / (step @ predicted)


def misfit_curvature(
    previous: Float[Array, "free free"], step: Point, gradient_change: Point, from_misfit: Point
) -> Float[Array, "free free"]:
    """Update the part of the Hessian that Gauss-Newton leaves out, as Dennis, Gay and Welsch (1981) do.

    That part, A, is the sum of the moments' Hessians, each times its weighted gap. In the symbols below::

        B = A min(1, |s' z| / |s' A s|)      # shrunk first, since misfit fades as the search goes on
        r = z - B s
        new A = B + (r y' + y r') / (y' s) - (r' s) y y' / (y' s)^2

    Args:
        previous: A, the estimate so far.
        step: s, the last step.
        gradient_change: y, the change in the gradient over that step.
        from_misfit: z, the part of y that comes from the change in the Jacobian. The new A has A s = z.
    """
    shrinkage = jnp.abs(step @ from_misfit) / jnp.maximum(jnp.abs(step @ previous @ step), 1e-300)
    shrunk = previous * jnp.minimum(shrinkage, 1)
    residual = from_misfit - shrunk @ step
    direction = gradient_change / (gradient_change @ step)
    rank_one = jnp.outer(residual, direction)
    return shrunk + rank_one + rank_one.T - (residual @ step) * jnp.outer(direction, direction)


class Objective(eqx.Module):
    """What an optimiser needs of any estimator. A subclass gives `__call__` and `local`.

    Attributes:
        unpack: from the free parameters' values to the model's parameters.
        box: the coordinates of the search, and their bounds.
        inputs: everything else that the model needs.
        unit: what sampling error adds to the objective for each degree of freedom. The objective over this
            is on the scale of a chi-squared statistic, whatever the weights.
        tolerance: the predicted gain, in those units, below which the search has converged.
        kinked: whether the gradient jumps a little from point to point, as that of a simulation does.
    """

    unpack: ParameterMap
    box: Coordinates
    inputs: PyTree
    unit: Float[Array | np.ndarray, ""]
    tolerance: Float[Array | np.ndarray, ""]
    kinked: bool = eqx.field(default=False, kw_only=True)

    # By identity, so that `jax.jit(objective)` works although arrays have no hash.
    __hash__ = object.__hash__
    __eq__ = object.__eq__

    def __call__(self, point: Point) -> Scalar:
        """The objective's value at a point of the search."""
        raise NotImplementedError

    def local(self, point: Point) -> QuadraticModel:
        """The objective's value, gradient and approximate curvature at a point of the search."""
        raise NotImplementedError

    @property
    def staged(self) -> bool:
        """Whether the model compiles its own stages, so that the search should not put it under `jit`."""
        return False

    def parameters(self, point: Point) -> PyTree:
        """The model's parameters at a point of the search."""
        return self.unpack(self.box.to_free(point))

    def first_outputs(self) -> np.ndarray:
        """What stands for `QuadraticModel.outputs`, with the right length, before the first evaluation."""
        return np.zeros(0)

    def with_guesses(self, local: QuadraticModel, x: Point, trial: Point) -> Self:
        """This objective, with starting guesses at `trial` for anything that the model solves for itself.

        The guesses are extrapolated from `local`, the approximation at `x`. Most objectives need none.
        """
        return self

    def refined(self, local: QuadraticModel, before: QuadraticModel, step: Point) -> QuadraticModel:
        """Improve the curvature of `local` by what the last step shows, with one BFGS update.

        Gauss-Newton and the information matrix both leave out the curvature that comes from misfit. The
        update is skipped if the objective is kinked, or if the curvature along the step is far from that
        predicted.

        Args:
            local: the approximation after the step.
            before: the approximation before it.
            step: the move from one to the other, which is zero if the search did not move.
        """
        if self.kinked:
            return local
        predicted_change = local.curvature @ step
        gradient_change = local.gradient - before.gradient
        along_step = step @ gradient_change
        not_too_flat = along_step > _LEAST_CURVATURE_RATIO * step @ predicted_change
        not_too_curved = along_step < _MOST_CURVATURE_RATIO * step @ predicted_change
        trusted = not_too_flat & not_too_curved
        update = secant_update(local.curvature, step, gradient_change)
        return eqx.tree_at(lambda m: m.curvature, local, local.curvature + jnp.where(trusted, update, 0))

    def unit_at(self, value: Scalar | float) -> Float[Array | np.ndarray, ""]:
        """The scale on which to judge a change in the objective from this value. Here it is `unit` itself."""
        return self.unit


class Distance(Objective):
    """The GMM (minimum-distance) criterion, for the model's statistics m, the data's d and weights W::

        Q = (m - d)' W (m - d)

    Attributes:
        statistics: the model, from `(parameters, inputs)` to m followed by any calibrated values.
        distance: a function of m that replaces the quadratic form, or None.
        calibrated: the names of the scalar fields that the model solves for itself.
        target: d, with NaN for a moment that is left out.
        weights: W, or its diagonal as a vector. With a `distance`, it is half that function's Hessian at d.
        corrections: how many times the search may correct a step for the curvature of the statistics.
        learns_curvature: whether `refined` builds up the curvature that Gauss-Newton leaves out.
    """

    statistics: Statistics
    distance: Callable[[Float[Array, " moments"]], Scalar] | None
    calibrated: tuple[str, ...]
    target: Float[Array | np.ndarray, " moments"]
    weights: Float[Array | np.ndarray, "moments *moments"]
    corrections: int = 0
    learns_curvature: bool = False

    def __call__(self, point: Point) -> Scalar:
        return self._criterion(self.outputs(point))

    def local(self, point: Point) -> QuadraticModel:
        """The Gauss-Newton approximation at a point of the search, from one pass through the model."""
        return self.near(*self.linearise(point))

    @property
    def staged(self) -> bool:
        """Whether the statistics are `StagedStatistics`."""
        return isinstance(self.statistics, StagedStatistics)

    def outputs(self, point: Point) -> Outputs:
        """The model's statistics at a point of the search, followed by any calibrated values."""
        if self.staged:  # outside `jit`, one small program is quicker than its operations one by one
            parameters, _ = _parameters_and_loadings(self.unpack, self.box, point)
        else:
            parameters = self.parameters(point)
        outputs = self.statistics(parameters, self.inputs)
        if jnp.shape(outputs) != (len(self.target) + len(self.calibrated),):
            raise InputError(
                f"The data have {len(self.target)} moments, but the model gives {jnp.shape(outputs)}."
            )
        return outputs

    def linearise(self, point: Point) -> tuple[Outputs, Float[Array, "outputs free"]]:
        """The model's outputs at a point of the search, and their Jacobian, in one forward-mode pass."""
        if isinstance(self.statistics, StagedStatistics):
            parameters, loadings = _parameters_and_loadings(self.unpack, self.box, point)
            outputs, derivatives = self.statistics.linearised(parameters, self.inputs, tuple(loadings))
            return outputs, _chain_rule(derivatives, loadings)

        def outputs_twice(point: Point) -> tuple[Outputs, Outputs]:
            """One copy is differentiated, and `jacfwd` hands back the other."""
            outputs = self.outputs(point)
            return outputs, outputs

        jacobian, outputs = jax.jacfwd(outputs_twice, has_aux=True)(point)
        return outputs, jacobian

    @small_program
    def near(self, outputs: Outputs, jacobian: Float[Array, "outputs free"]) -> QuadraticModel:
        """The Gauss-Newton approximation at a point where the model has these outputs and this Jacobian G.

        For the quadratic form, its gradient is G'W(m - d) and its curvature G'WG.
        """
        value, gradient_in_outputs = jax.value_and_grad(self._criterion)(outputs)
        gradient = gradient_in_outputs @ jacobian / 2
        return QuadraticModel(value, gradient, self._gauss_newton(jacobian), outputs, jacobian)

    def first_outputs(self) -> np.ndarray:
        """Zeros for the statistics, followed by the starting guess of each calibrated value."""
        fields = fields_of(self.unpack.origin)
        return np.r_[np.zeros(len(self.target)), [fields[name] for name in self.calibrated]]

    def unit_at(self, value: Scalar | float) -> Float[Array | np.ndarray, ""]:
        """`unit` plus the objective's value per moment, so that more misfit allows a looser tolerance."""
        return self.unit + value / len(self.target)

    def with_guesses(self, local: QuadraticModel, x: Point, trial: Point) -> Self:
        """This objective, with each calibrated field at the value that `local`, at `x`, predicts for `trial`.

        The model starts its calibration from those fields.
        """
        if not self.calibrated:
            return self
        guesses = _predict_calibrated(self.calibrated, local, x, trial)
        origin = with_fields(self.unpack.origin, guesses)
        return eqx.tree_at(lambda objective: objective.unpack.origin, self, origin)

    def refined(self, local: QuadraticModel, before: QuadraticModel, step: Point) -> QuadraticModel:
        """Improve the curvature of `local` by what the `step` from `before` shows.

        With `learns_curvature`, it becomes G'WG plus the positive part of the misfit's curvature, as all
        steps so far have measured that. Otherwise it gets one BFGS update, as any objective does.
        """
        if not self.learns_curvature:
            return super().refined(local, before, step)
        size = len(self.target)
        gauss_newton = self._gauss_newton(local.jacobian)
        weighted_gap = weigh(self.weights, self._gap(local.outputs[:size]))
        from_misfit = weighted_gap @ (local.jacobian - before.jacobian)[:size]
        gradient_change = local.gradient - before.gradient
        previous = before.curvature - self._gauss_newton(before.jacobian)
        misfit = misfit_curvature(previous, step, gradient_change, from_misfit)

        # Negative eigenvalues are dropped, in the units in which G'WG has ones on its diagonal.
        lengths = jnp.sqrt(jnp.diag(gauss_newton))
        scale = jnp.outer(lengths, lengths)
        usable = (gradient_change @ step > 0) & jnp.isfinite(misfit / scale).all()
        eigenvalues, eigenvectors = jnp.linalg.eigh(jnp.where(usable, misfit / scale, 0.0))
        positive_part = (eigenvectors * jnp.maximum(eigenvalues, 0)) @ eigenvectors.T * scale
        curvature = jnp.where(usable, gauss_newton + positive_part, local.curvature)
        return eqx.tree_at(lambda m: m.curvature, local, curvature)

    def _gap(self, statistics: Float[Array, " moments"]) -> Float[Array, " moments"]:
        """The model's statistics less the data's, with zero for a moment that is left out."""
        return jnp.where(jnp.isnan(self.target), 0.0, statistics - self.target)

    def _gauss_newton(self, jacobian: Float[Array, "outputs free"]) -> Float[Array, "free free"]:
        """G'WG, where G is the Jacobian without its rows of calibrated values."""
        of_moments = jacobian[: len(self.target)]
        return of_moments.T @ weigh(self.weights, of_moments)

    def _criterion(self, outputs: Outputs) -> Scalar:
        """The objective's value where the model has these outputs."""
        statistics = outputs[: len(self.target)]
        if self.distance is not None:
            return self.distance(statistics)
        gap = self._gap(statistics)
        return gap @ weigh(self.weights, gap)


@small_program
def _predict_calibrated(
    calibrated: tuple[str, ...], local: QuadraticModel, x: Point, trial: Point
) -> dict[str, Scalar]:
    """Extrapolate the calibrated values from `x` to `trial`, in logs so that they keep their signs."""
    last_rows = slice(-len(calibrated), None)
    changes = local.jacobian @ (trial - x)
    values = local.outputs[last_rows]
    log_change = changes[last_rows] / jnp.where(values == 0, 1, values)
    guesses = values * jnp.exp(jnp.clip(log_change, -_MOST_LOG_CHANGE, _MOST_LOG_CHANGE))
    return dict(zip(calibrated, guesses, strict=True))


@small_program
def _parameters_and_loadings(
    unpack: ParameterMap, box: Coordinates, point: Point
) -> tuple[PyTree, dict[str, Point]]:
    """The model's parameters at a point of the search, and the gradient there of each field that moves."""
    jacobian = jax.jacfwd(box.to_free)(point)
    parameters = unpack(box.to_free(point))
    return parameters, {name: loading @ jacobian for name, loading in unpack.loadings.items()}


@small_program
def _chain_rule(derivatives: dict[str, Outputs], loadings: dict[str, Point]) -> Float[Array, "outputs free"]:
    """The outputs' Jacobian in the point, from their derivative in each field and each field's gradient."""
    outputs_in_fields = jnp.stack([derivatives[name] for name in loadings], 1)
    fields_in_point = jnp.stack([*loadings.values()])
    return outputs_in_fields @ fields_in_point
