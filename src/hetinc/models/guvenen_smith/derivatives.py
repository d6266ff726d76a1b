"""The exact Jacobian of the binding function, carried forward through one stage at a time.

`jax.jacfwd(moments)` is the same matrix at several times the cost. Here measurement errors skip the solver
and the simulation, and no stage holds more than one age's or one panel's working arrays.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hetinc.estimation.problems.parameters import with_fields
from hetinc.models.guvenen_smith.economy import Economy
from hetinc.models.guvenen_smith.model import Inputs, estimates, mean_over_panels, shocks_of, true_sample
from hetinc.models.guvenen_smith.parameters import WORKING_YEARS, Grids, Parameters, as_arrays
from hetinc.models.guvenen_smith.solver import Ahead, Solution, before_choice, euler_step
from hetinc.models.guvenen_smith.survey_pattern import ObservedLogs
from hetinc.models.guvenen_smith.transitions import Moves, Table
from hetinc.numerics.fusion import each_direction, or_else
from hetinc.runtime.programs import brief_program, program

MEASUREMENT = ("sigma_y", "sigma_c", "sigma_c0", "mu_c")


class Solved(NamedTuple):
    """A solution, and its derivatives in the parameters that are not measurement errors.

    `d_errors` gives each measurement error's move in every direction, so it also counts the directions.
    """

    solution: Solution
    d_economy: Economy
    d_policy: Float[Array, "ages directions slope persistent alpha cash"]
    d_errors: dict[str, Float[Array, " directions"]]


def linearised(
    parameters: Parameters, inputs: Inputs, names: Sequence[str]
) -> tuple[Float[Array, " statistics"], dict[str, Float[Array, " statistics"]]]:
    """`moments`, and its derivative in each of the named parameters."""
    choices = tuple(name for name in names if name not in MEASUREMENT) or ("delta",)  # no array may be empty
    names = [*choices, *(name for name in names if name in MEASUREMENT)]
    d_errors: Any = {name: 1.0 * (np.array(names) == name) for name in MEASUREMENT}
    solved = _solved(as_arrays(parameters), inputs.grids, choices, inputs.design.income_only)
    values, derivatives = mean_over_panels(_in_one_panel, inputs, Solved(*solved, d_errors), len(names))
    return values, dict(zip(names, derivatives, strict=True))


def _in_one_panel(shared: tuple[Inputs, Solved], panel: ArrayLike) -> tuple[Array, list[Array]]:
    inputs, (solution, d_economy, d_policy, d_errors) = shared
    shocks, p = shocks_of(inputs, panel), solution.economy.parameters

    def measured(true: ObservedLogs, errors: dict[str, Array]) -> Array:
        return estimates(inputs.design, shocks, true, with_fields(p, errors))

    true, through_lives = jax.linearize(partial(true_sample, inputs.design, shocks), solution)
    values, through_survey = jax.linearize(measured, true, {name: getattr(p, name) for name in d_errors})

    def d_true(i: Array) -> ObservedLogs:
        return through_lives(Solution(jax.tree.map(lambda x: x[i], d_economy), inputs.grids, d_policy[:, i]))

    def derivative(direction: tuple[Array, dict[str, Array]]) -> Array:
        i, d_error = direction
        return through_survey(or_else(i < d_policy.shape[1], 0.0, d_true, i), d_error)

    return values, list(each_direction(derivative, (jnp.arange(len(d_errors["mu_c"])), d_errors)))


def _solved(
    parameters: Parameters, grids: Grids, names: tuple[str, ...], income_only: bool
) -> tuple[Solution, Economy, Array]:
    (economy, *ahead), (d_economy, *d_ahead) = _before_choice(parameters, grids, names)
    if income_only:  # nothing looks at the policy
        idle: Any = np.zeros((WORKING_YEARS, len(names), 1, 1, 1, 1))
        return Solution(economy, grids, idle[:, 0]), d_economy, idle
    policy, d_policy = _policies(parameters, grids, names, *ahead, *d_ahead)
    return Solution(economy, grids, policy), d_economy, d_policy


def _moved(parameters: Parameters, names: tuple[str, ...], step: Array) -> Parameters:
    return with_fields(
        parameters, {name: getattr(parameters, name) + step[i] for i, name in enumerate(names)}
    )


@brief_program
def _before_choice(parameters: Parameters, grids: Grids, names: tuple[str, ...]) -> tuple[Ahead, Ahead]:
    def after(step: Array) -> Ahead:
        return before_choice(_moved(parameters, names, step), grids)

    along = partial(jax.jvp, after, (jnp.zeros(len(names)),))
    return jax.vmap(along, out_axes=(None, (0, 0, 1)))((jnp.eye(len(names)),))


@program
def _policies(
    parameters: Parameters,
    grids: Grids,
    names: tuple[str, ...],
    last: Table,
    moves: Moves,
    d_last: Table,
    d_moves: Moves,
) -> tuple[Table, Table]:
    def earlier(
        following: tuple[Table, Table], age: Array
    ) -> tuple[tuple[Table, Table], tuple[Table, Table]]:
        now, d_now = jax.tree.map(lambda x: x[jnp.maximum(age - 1, 0)], (moves, d_moves))
        policy, through_step = jax.linearize(
            lambda step, *rest: euler_step(grids, _moved(parameters, names, step), *rest),
            jnp.zeros(len(names)),
            following[0],
            now,
        )
        directions = jnp.eye(len(names)), following[1], d_now
        return (policy, each_direction(lambda d: through_step(*d), directions)), following

    # Each turn records the age that it starts from, which spares a copy of every table to add the last.
    return jax.lax.scan(earlier, (last, d_last), jnp.arange(WORKING_YEARS), reverse=True)[1]
