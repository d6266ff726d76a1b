"""The exact Jacobian of the binding function, by forward-mode differentiation of one stage at a time.

The binding function, `model.moments`, maps the parameters to the auxiliary estimates: the regressions that
the fit matches, averaged over simulated panels. Its stages are the solver's inputs, the policy, a simulated
panel, and those estimates. `jax.jacfwd(moments)` gives the same matrix at several times the cost. Here the
parameters of measurement error skip the solver and the simulation, and no stage holds more than one age's or
one panel's working arrays.

A name that starts with `d_` holds derivatives, with an axis over the parameters that are differentiated.
`each_direction` maps a function over that axis, as `jax.vmap` does. A *transition* is the law of motion of
the household's state from one age to the next.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hetinc.estimation.problems.parameters import with_fields
from hetinc.models.guvenen_smith.economy import Economy
from hetinc.models.guvenen_smith.model import (
    Inputs,
    estimates_with_errors,
    mean_over_panels,
    shocks_of_panel,
    simulate_true_values,
)
from hetinc.models.guvenen_smith.parameters import WORKING_YEARS, Grids, Parameters, as_arrays
from hetinc.models.guvenen_smith.solver import Solution, SolverInputs, euler_step, solver_inputs
from hetinc.models.guvenen_smith.survey_pattern import SurveyMatrices
from hetinc.models.guvenen_smith.transitions import OnGrid, Transition
from hetinc.numerics.fusion import each_direction, or_else, traced
from hetinc.numerics.precision import call_in_single_precision
from hetinc.numerics.tasks import by_rows_in_threads
from hetinc.runtime.programs import brief_program, program

# The parameters of measurement error. All others are called structural here: they can change true lives.
_MEASUREMENT = ("sigma_y", "sigma_c", "sigma_c0", "mu_c")


class _PolicyAndDerivatives(NamedTuple):
    """The policy at one age or at all, and its derivative with respect to each structural parameter."""

    policy: OnGrid
    d_policy: Float[Array, "*ages structural slope persistent alpha cash"]


class _DifferentiatedSolution(NamedTuple):
    """A solution, with the derivatives from which each simulated panel's are carried forward.

    Attributes:
        solution: the solved model.
        d_economy, d_policy: its derivatives with respect to the structural parameters.
        d_measurement: the derivative of each parameter of measurement error with respect to all that are
            differentiated, the structural ones first. It is 1 at its own position, and otherwise 0.
    """

    solution: Solution
    d_economy: Economy
    d_policy: Float[Array, "ages structural slope persistent alpha cash"]
    d_measurement: dict[str, Float[np.ndarray, " parameters"]]


def moments_and_jacobian(
    parameters: Parameters, inputs: Inputs, names: Sequence[str]
) -> tuple[Float[Array, " statistics"], dict[str, Float[Array, " statistics"]]]:
    """Compute `moments(parameters, inputs)` together with its derivatives.

    Returns:
        The model's auxiliary estimates, and their derivative with respect to each parameter in `names`.
    """
    return _differentiate(parameters, inputs, names, in_single_precision=False)


def moments_and_rough_jacobian(
    parameters: Parameters, inputs: Inputs, names: Sequence[str]
) -> tuple[Float[Array, " statistics"], dict[str, Float[Array, " statistics"]]]:
    """Compute `moments_and_jacobian` in single precision, which is right to about five digits and faster.

    The answer is the exact one under `jit`, and wherever single precision gives no finite answer.
    """
    if not traced((parameters, inputs)):
        rough = _differentiate(parameters, inputs, names, in_single_precision=True)
        if all(np.isfinite(array).all() for array in jax.tree.leaves(rough)):
            return rough
    return moments_and_jacobian(parameters, inputs, names)


def _differentiate(
    parameters: Parameters, inputs: Inputs, names: Sequence[str], *, in_single_precision: bool
) -> tuple[Array, dict[str, Array]]:
    """Do the work of `moments_and_jacobian`. The solver's inputs are always in double precision."""
    # No array may be empty, so one structural parameter is differentiated even if none is asked for.
    structural = tuple(name for name in names if name not in _MEASUREMENT) or ("delta",)
    ordered = [*structural, *(name for name in names if name in _MEASUREMENT)]
    d_measurement = {name: 1.0 * (np.array(ordered) == name) for name in _MEASUREMENT}

    parameters = as_arrays(parameters)
    start, d_start = _differentiate_solver_inputs(parameters, inputs.grids, structural)
    arguments = (parameters, inputs, structural, start, d_start, d_measurement)
    if in_single_precision:
        values, derivatives = call_in_single_precision(_solve_and_simulate, *arguments)
    else:
        values, derivatives = _solve_and_simulate(*arguments)
    return values, dict(zip(ordered, derivatives, strict=True))


def _solve_and_simulate(
    parameters: Parameters,
    inputs: Inputs,
    structural: tuple[str, ...],
    start: SolverInputs,
    d_start: SolverInputs,
    d_measurement: dict[str, np.ndarray],
) -> tuple[Array, list[Array]]:
    """Carry the solver's inputs and their derivatives through to the auxiliary estimates and theirs."""
    if inputs.pattern.income_only:  # nothing looks at the policy, so a placeholder saves solving for it
        zeros = np.zeros((WORKING_YEARS, len(structural), 1, 1, 1, 1))
        policy, d_policy = _PolicyAndDerivatives(zeros[:, 0], zeros)  # type: ignore[arg-type]
    else:
        solve = partial(_differentiate_policy, parameters, inputs.grids, structural, start, d_start)
        if traced((parameters, inputs)):
            policy, d_policy = solve(np.arange(len(structural)))
        else:
            working_bytes = WORKING_YEARS * (start.last_policy.nbytes + d_start.last_policy.nbytes)
            policy, d_policy = by_rows_in_threads(solve, len(structural), working_bytes, axis=1)
    solution = Solution(start.economy, inputs.grids, policy)
    solved = _DifferentiatedSolution(solution, d_start.economy, d_policy, d_measurement)
    return mean_over_panels(_differentiate_one_panel, inputs, solved, len(d_measurement["mu_c"]))


def _shifted(parameters: Parameters, names: tuple[str, ...], shifts: Float[Array, " names"]) -> Parameters:
    """Add a shift to each named parameter. A derivative in the shifts, at zero, is one in the parameters."""
    return with_fields(
        parameters, {name: getattr(parameters, name) + shifts[i] for i, name in enumerate(names)}
    )


@brief_program
def _differentiate_solver_inputs(
    parameters: Parameters, grids: Grids, names: tuple[str, ...]
) -> tuple[SolverInputs, SolverInputs]:
    """Compute the solver's inputs, and their derivatives with respect to the named parameters.

    The parameters run along the first axis of the derivatives. In the transitions they run along the second,
    so that age stays first.
    """

    def inputs_after(shifts: Array) -> SolverInputs:
        return solver_inputs(_shifted(parameters, names, shifts), grids)

    def value_and_derivative(direction: Array) -> tuple[SolverInputs, SolverInputs]:
        return jax.jvp(inputs_after, (no_shift,), (direction,))

    no_shift = jnp.zeros(len(names))
    parameter_axes = SolverInputs(economy=0, last_policy=0, transitions=1)  # type: ignore[arg-type]
    return jax.vmap(value_and_derivative, out_axes=(None, parameter_axes))(jnp.eye(len(names)))


@program
def _differentiate_policy(
    parameters: Parameters,
    grids: Grids,
    names: tuple[str, ...],
    start: SolverInputs,
    d_start: SolverInputs,
    wanted: Int[Array, " wanted"],
) -> _PolicyAndDerivatives:
    """Solve backwards from the policy at 65, carrying its derivatives through each Euler step.

    A parameter moves one age's policy directly, through the next age's policy, and through the transition.

    Returns:
        The policy at every age from 25 to 65, and its derivatives in the `wanted` positions of `names`.
    """
    last = _PolicyAndDerivatives(start.last_policy, d_start.last_policy[wanted])
    transitions = start.transitions
    d_transitions = jax.tree.map(lambda x: x[:, wanted], d_start.transitions)

    def step_after(shifts: Array, next_policy: OnGrid, transition: Transition) -> OnGrid:
        return euler_step(grids, _shifted(parameters, names, shifts), next_policy, transition)

    def one_age_earlier(
        later: _PolicyAndDerivatives, later_index: Array
    ) -> tuple[_PolicyAndDerivatives, _PolicyAndDerivatives]:
        transition, d_transition = jax.tree.map(
            lambda x: x[jnp.maximum(later_index - 1, 0)], (transitions, d_transitions)
        )
        policy, linear_step = jax.linearize(step_after, jnp.zeros(len(names)), later.policy, transition)
        directions = (jnp.eye(len(names))[wanted], later.d_policy, d_transition)
        d_policy = each_direction(lambda direction: linear_step(*direction), directions)
        # Recording the age that a turn starts from spares a copy of every array to append age 65. The price
        # is a last turn, from age 25, whose result is thrown away.
        return _PolicyAndDerivatives(policy, d_policy), later

    _, all_ages = jax.lax.scan(one_age_earlier, last, jnp.arange(WORKING_YEARS), reverse=True)
    return all_ages


def _differentiate_one_panel(
    shared: tuple[Inputs, _DifferentiatedSolution], panel: ArrayLike
) -> tuple[Array, list[Array]]:
    """Compute the auxiliary estimates of the panel with this index, and a list of their derivatives."""
    inputs, solved = shared
    shocks = shocks_of_panel(inputs, panel)
    p = solved.solution.economy.parameters
    structural_count = solved.d_policy.shape[1]
    parameter_count = len(solved.d_measurement["mu_c"])

    def estimates(true_values: SurveyMatrices, measurement: dict[str, Array]) -> Array:
        return estimates_with_errors(inputs.pattern, shocks, true_values, with_fields(p, measurement))

    simulation = partial(simulate_true_values, inputs.pattern, shocks)
    true_values, linear_simulation = jax.linearize(simulation, solved.solution)
    measurement = {name: getattr(p, name) for name in solved.d_measurement}
    values, linear_estimates = jax.linearize(estimates, true_values, measurement)

    def derivative_of_true_values(index: Array) -> SurveyMatrices:
        d_economy = jax.tree.map(lambda x: x[index], solved.d_economy)
        return linear_simulation(Solution(d_economy, inputs.grids, solved.d_policy[:, index]))

    def derivative_of_estimates(direction: tuple[Array, dict[str, Array]]) -> Array:
        index, d_measurement = direction
        # Measurement error leaves the true values as they are, so its parameters skip the simulation:
        # `or_else` gives zeros unless its condition holds.
        d_true_values = or_else(index < structural_count, 0.0, derivative_of_true_values, index)
        return linear_estimates(d_true_values, d_measurement)

    directions = (jnp.arange(parameter_count), solved.d_measurement)
    return values, list(each_direction(derivative_of_estimates, directions))
