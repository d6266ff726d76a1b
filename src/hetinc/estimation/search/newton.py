"""Newton steps from a point that is already near the optimum, as the estimate is for a resample of its data.

There, a step needs no safeguard, and its end need not be evaluated. For a simulated model, the *chord method*
also saves the Jacobians: it keeps the one that is known from the original fit, and evaluates only the model's
statistics, which cost about a tenth as much.

`local` is the objective's quadratic approximation at a point of the search. Its `outputs` are the model's
statistics, followed by any values that the model calibrates, which means that it solves for them itself.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from hetinc.estimation.objectives.objective import Distance, Objective, StagedStatistics
from hetinc.estimation.search.optimisers import GaussNewton, Search, search_at
from hetinc.numerics.fusion import traced


class Tangent(NamedTuple):
    """A model to first order around the estimate of one sample, to guide the searches of similar samples.

    Attributes:
        point: the estimate, in the coordinates of the search.
        outputs, jacobian: the model's outputs there, and their derivatives.
        statistics: the model, or a cheaper form of it that holds near this point.
    """

    point: Float[np.ndarray, " free"]
    outputs: Float[np.ndarray, " outputs"]
    jacobian: Float[np.ndarray, "outputs free"]
    statistics: StagedStatistics

    def suits(self, objective: Objective) -> bool:
        """Whether another sample's objective has as many parameters and outputs, as it nearly always does."""
        return self.jacobian.shape == (len(objective.first_outputs()), len(objective.box.lower))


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


def chord_steps(objective: Distance, tangent: Tangent, evaluations: int) -> Search:
    """Approach the minimum of `objective` with the Jacobian of another sample's fit.

    The first step is free, since it also takes the model's outputs from `tangent`, and so responds only to
    the new sample's moments. Each later step starts by evaluating this sample's model, with its own first
    stage and random draws. If that shows the step before to have made matters worse, it is halved instead.

    Args:
        evaluations: how many times to evaluate the model.

    Returns:
        A running search at the last point, which has not been evaluated. If the model was never finite, the
        value of its `local` is infinite.
    """
    evaluated = replace(objective, statistics=tangent.statistics)
    start = np.clip(tangent.point, objective.box.lower, objective.box.upper)
    outputs = tangent.outputs + tangent.jacobian @ (start - tangent.point)
    best = search_at(start, jax.device_get(objective.near(outputs, tangent.jacobian)))
    trial = after_newton_step(objective, best)

    best_value = np.inf  # the value at the start is only predicted, so any real one replaces it
    for _ in range(evaluations):
        outputs = evaluated.with_guesses(best.local, best.x, trial.x).outputs(trial.x)
        local = jax.device_get(objective.near(outputs, tangent.jacobian))
        if local.value < best_value:
            best = search_at(trial.x, local)
            best_value = local.value
            trial = after_newton_step(objective, best)
        else:
            trial = _halfway(best, trial)
    if np.isinf(best_value):
        return eqx.tree_at(lambda search: search.local.value, trial, np.array(np.inf))
    return trial


def _halfway(one: Search, other: Search) -> Search:
    """The mean of two searches' points and approximations."""
    x, local = jax.tree.map(lambda a, b: (a + b) / 2, (one.x, one.local), (other.x, other.local))
    return search_at(x, local)
