"""The binding function: from parameters to the auxiliary model's estimates on simulated panels."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from hetinc.models.guvenen_smith.auxiliary import auxiliary
from hetinc.models.guvenen_smith.parameters import Grids, Parameters
from hetinc.models.guvenen_smith.simulation import Shocks, draw, measurement_errors, simulate_by_age
from hetinc.models.guvenen_smith.solver import Solution, solve
from hetinc.models.guvenen_smith.survey_pattern import ObservedLogs, SurveyPattern
from hetinc.models.guvenen_smith.wealth import with_interest
from hetinc.numerics.sizes import padded_size
from hetinc.numerics.tasks import mean_of_tasks
from hetinc.runtime.programs import brief_program

ROUGH_PANELS = 2  # for the warm-up, and for differences
BYTES_A_CELL = 200  # of one panel's working arrays, and again for each derivative


class Inputs(NamedTuple):
    """`shocks` are panels by years by households. Only the first `panels` of them are simulated."""

    design: SurveyPattern
    shocks: Shocks
    grids: Grids
    panels: Int[Array | np.ndarray, ""]


def draw_panels(seed: int, panels: int, households: int, years: int, precision: str) -> Shocks:
    """For `padded_size(households)` in each panel. The padding moves no real household's draws."""
    slots = padded_size(households)
    agents = households * np.arange(panels)[:, None] + np.arange(slots)
    draws = jax.device_get(_draws(np.array(seed), panels * slots, years))
    return jax.device_put(
        {name: np.moveaxis(x[agents], 1, -1).astype(precision, "C") for name, x in draws.items()}
    )


@brief_program
def _draws(seed: ArrayLike, agents: int, years: int) -> Shocks:
    return draw(jax.random.key(seed), agents, years=years)


def moments(parameters: Parameters, inputs: Inputs) -> Float[Array, " statistics"]:
    """The mean auxiliary estimates of the simulated panels. Take `inputs` from `problem(panel)`."""
    return mean_over_panels(_estimates_in, inputs, solve(parameters, grids=inputs.grids))


def mean_over_panels(
    task: Callable[..., PyTree], inputs: Inputs, solved: PyTree, directions: int = 0
) -> PyTree:
    """Of `task((inputs, solved), panel)`. The `directions` of its derivatives count towards its memory."""
    count, years, households = inputs.shocks["surprise"].shape
    bytes_each = BYTES_A_CELL * years * households * (1 + directions)
    return mean_of_tasks(task, (inputs, solved), inputs.panels, count, bytes_each)


def shocks_of(inputs: Inputs, panel: ArrayLike) -> Shocks:
    return {name: x[panel].T for name, x in inputs.shocks.items()}


def _estimates_in(shared: tuple[Inputs, Solution], panel: ArrayLike) -> Float[Array, " statistics"]:
    (inputs, solution), shocks = shared, shocks_of(shared[0], panel)
    true = true_sample(inputs.design, shocks, solution)
    return estimates(inputs.design, shocks, true, solution.economy.parameters)


def true_sample(design: SurveyPattern, shocks: Shocks, solution: Solution) -> ObservedLogs:
    """One panel at the data's ages, before any measurement error."""
    lives = simulate_by_age(solution, shocks)
    denominator = lives.income
    if design.wealth_over == "total":
        denominator = with_interest(lives.income, lives.wealth, solution.economy.parameters.bond_price)
    columns = jnp.log(lives.income), jnp.log(lives.consumption), lives.wealth / denominator
    return ObservedLogs(*(column[-len(design.seen.income) :].astype(float) for column in columns))


def estimates(
    design: SurveyPattern, shocks: Shocks, true: ObservedLogs, p: Parameters
) -> Float[Array, " statistics"]:
    """The auxiliary model's, on what a survey would record of one panel."""
    ages, households = true.income.shape
    income, consumption = (error[-ages:] for error in measurement_errors(p, shocks))
    measured = true.income + income, true.consumption + consumption, true.wealth_ratio * jnp.exp(-income)
    return auxiliary((ObservedLogs(*measured), design), jnp.ones(households)).vector()
