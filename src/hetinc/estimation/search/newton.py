"""Newton steps from a point that is already near the optimum, as the estimate is for a resample of its data.

There, the end of the last step need not be evaluated. A simulated model can also do without new Jacobians,
each of which costs as much as ten evaluations of its statistics. It takes them from an `Expansion` of the
original fit's model, which serves every resample.

`local` is the objective's quadratic approximation at a point of the search. Its `outputs` are the model's
statistics, followed by any values that the model calibrates, which means that it solves for them itself.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from hetinc.estimation.objectives.objective import Distance, Objective, StagedStatistics
from hetinc.estimation.search.optimisers import GaussNewton, Search, search_at
from hetinc.numerics.fusion import traced

Vector = Float[np.ndarray, " free"]
Outputs = Float[np.ndarray, " outputs"]
Jacobian = Float[np.ndarray, "outputs free"]

_MOST_TRIALS = 12  # in minimising the objective of an expansion


def after_newton_step(objective: Objective, search: Search) -> Search:
    """Move a search by one more Gauss-Newton step, at its own damping, without evaluating where that ends.

    The objective's value and the model's outputs there are those that the quadratic approximation predicts.
    """
    local = search.local
    under_way = replace(search, steps=search.steps + 1)  # or the next point would be the starting point
    point = GaussNewton().next_point(objective, under_way)
    if not traced(point):
        point = jax.device_get(point)  # NumPy does the rest, and compiles nothing
    step = point - search.x
    predicted = replace(
        local, value=local.value - local.gain(step), gradient=local.gradient + local.curvature @ step
    )
    if isinstance(objective, Distance):  # a likelihood keeps other things in `outputs`
        predicted = replace(predicted, outputs=local.outputs + local.jacobian @ step)
    return replace(search, x=point, local=predicted)


class Expansion(NamedTuple):
    """A model's outputs m as a Taylor expansion around one point. After a step d from there::

        G(d) = jacobian + second_derivatives @ d
        m(d) = outputs + (jacobian + G(d)) @ d / 2

    Attributes:
        point: in the coordinates of the search.
        outputs, jacobian: the model's outputs there, and their derivatives.
        second_derivatives: the derivative of `jacobian` in each coordinate, along the last axis. With zeros,
            the expansion is of first order.
    """

    point: Vector
    outputs: Outputs
    jacobian: Jacobian
    second_derivatives: Float[np.ndarray, "outputs free free"]

    @classmethod
    def first_order(cls, point: Vector, outputs: Outputs, jacobian: Jacobian) -> Self:
        """The model's tangent at a point."""
        return cls(point, outputs, jacobian, np.zeros((*jacobian.shape, len(point))))

    def to_second_order(self, objective: Distance, std_errors: Vector) -> Self:
        """Measure the second derivatives, by differences of exact Jacobians.

        Each step is a standard error long, and so spans the kinks of a simulation. It goes towards the
        farther bound. A parameter with no standard error, or whose step makes the model fail, gets zeros.

        Args:
            objective: that of the sample from which this expansion came.
        """
        lower, upper = np.asarray(objective.box.lower), np.asarray(objective.box.upper)
        lengths = np.minimum(np.nan_to_num(std_errors, posinf=0.0), (upper - lower) / 4)
        steps = np.where(upper - self.point < self.point - lower, -lengths, lengths)
        here = self.search_of(objective, self.point)
        second_derivatives = np.zeros_like(self.second_derivatives)
        for i in np.flatnonzero(steps):
            nearby = self.point + steps[i] * np.eye(len(steps))[i]
            _, jacobian = jax.device_get(objective.with_guesses(here.local, here.x, nearby).linearise(nearby))
            if np.isfinite(jacobian).all():
                second_derivatives[..., i] = (jacobian - self.jacobian) / steps[i]
        return self._replace(second_derivatives=second_derivatives)

    def suits(self, objective: Objective) -> bool:
        """Whether another sample's objective has as many parameters and outputs, as it nearly always does."""
        return self.jacobian.shape == (len(objective.first_outputs()), len(objective.box.lower))

    def moved_to(self, point: Vector) -> Self:
        """The same function, expanded around another point."""
        step = point - self.point
        jacobian = self.jacobian + self.second_derivatives @ step
        outputs = self.outputs + (self.jacobian + jacobian) @ step / 2
        return self._replace(point=point, outputs=outputs, jacobian=jacobian)

    def minimised(self, objective: Distance) -> Search:
        """Minimise an objective with this expansion in its model's place, by Gauss-Newton from `point`.

        A step that gains nothing is halved. No trial evaluates the model, so each takes a few milliseconds.
        """
        best = self.search_of(objective, self.point)
        trial = after_newton_step(objective, best).x
        for _ in range(_MOST_TRIALS):
            at_trial = self.search_of(objective, trial)
            gain = best.local.value - at_trial.local.value
            if gain > 0:
                best = at_trial
                trial = after_newton_step(objective, best).x
            else:
                trial = (best.x + trial) / 2
            if abs(gain) < objective.tolerance * objective.unit:
                break
        return best

    def search_of(self, objective: Distance, point: Vector | jax.Array) -> Search:
        """A search at this point of an objective that has this expansion in its model's place."""
        there = self.moved_to(np.asarray(point))
        return search_at(point, jax.device_get(objective.near(there.outputs, there.jacobian)))


def steps_without_jacobians(
    objective: Distance, expansion: Expansion, statistics: StagedStatistics, steps: int
) -> Search:
    """Approach the minimum of `objective` with the derivatives of another sample's model.

    The starting point is the minimum with that whole `expansion` as the model, which responds only to the
    new sample's moments. Each step then evaluates this sample's model, with its own first stage and random
    draws, shifts the expansion to pass through those outputs, and minimises again. If an evaluation shows the
    step before to have made matters worse, that step is halved instead.

    Args:
        statistics: this sample's model, or a cheaper form of it that holds near the expansion's point.
        steps: how many times to evaluate it.

    Returns:
        A running search at the last point, which has not been evaluated. If the model was never finite, the
        value of its `local` is infinite.
    """
    cheaper = replace(objective, statistics=statistics)
    expansion = expansion.moved_to(np.clip(expansion.point, objective.box.lower, objective.box.upper))
    search = expansion.minimised(objective)
    best_value = np.inf
    for _ in range(steps):
        point = np.asarray(search.x)
        outputs = np.asarray(cheaper.with_guesses(search.local, search.x, search.x).outputs(search.x))
        evaluated = expansion.moved_to(point)._replace(outputs=outputs)
        value = float(objective.near(evaluated.outputs, evaluated.jacobian).value)
        if value < best_value:
            expansion, best_value = evaluated, value
            search = expansion.minimised(objective)
        else:
            search = expansion.search_of(objective, (expansion.point + point) / 2)
    if np.isinf(best_value):
        return eqx.tree_at(lambda search: search.local.value, search, np.array(np.inf))
    return search
