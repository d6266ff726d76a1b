"""The binding function of indirect inference: from parameters to auxiliary estimates on simulated panels.

It chains the other modules: solve the model, simulate a panel, add measurement error, and estimate the
auxiliary model in the data's pattern of missing cells. derivatives.py differentiates the same chain.

The *auxiliary model* is a set of regressions of log income and log consumption on their leads and lags, which
are run alike on real and simulated panels. A *cell* is one household at one age.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from hetinc.models.guvenen_smith.auxiliary import estimate_auxiliary
from hetinc.models.guvenen_smith.parameters import Grids, Parameters
from hetinc.models.guvenen_smith.simulation import Shocks, draw, measurement_errors, simulate_by_age
from hetinc.models.guvenen_smith.solver import Solution, solve
from hetinc.models.guvenen_smith.survey_pattern import SurveyMatrices, SurveyPattern, SurveySample
from hetinc.models.guvenen_smith.wealth import income_with_interest
from hetinc.numerics.sizes import padded_size
from hetinc.numerics.tasks import mean_of_tasks
from hetinc.runtime.programs import brief_program

FEW_PANELS = 2  # enough for the search's warm-up, and for a difference between two sets of parameters
_BYTES_PER_CELL = 200  # of one panel's working arrays, and as many again for each derivative


class Inputs(NamedTuple):
    """All that the binding function needs besides the parameters. It stays fixed throughout a fit.

    Attributes:
        pattern: the data's observed cells and weights, and the form of the auxiliary model.
        shocks: the draws, with shape (panels, years, households), or (panels, households) if drawn once.
        grids: those on which the model is solved.
        panels: how many of the drawn panels are simulated. It is an array, so a change compiles nothing.
    """

    pattern: SurveyPattern
    shocks: Shocks
    grids: Grids
    panels: Int[Array | np.ndarray, ""]


def draw_panels(seed: int, panels: int, households: int, years: int, precision: str) -> Shocks:
    """Draw the shocks of all simulated panels, in the layout of `Inputs.shocks` and the given float type.

    Each panel is padded to `padded_size(households)`, so that samples of similar size share their compiled
    programs. The padding reuses the next panel's draws, and so changes no real household's.
    """
    padded_households = padded_size(households)
    agents = households * np.arange(panels)[:, None] + np.arange(padded_households)
    draws = jax.device_get(_draw_from_seed(np.array(seed), panels * padded_households, years))
    return jax.device_put(
        {name: np.moveaxis(x[agents], 1, -1).astype(precision, "C") for name, x in draws.items()}
    )


@brief_program
def _draw_from_seed(seed: ArrayLike, agents: int, years: int) -> Shocks:
    """Run `draw` as one compiled program, which serves every seed."""
    return draw(jax.random.key(seed), agents, years=years)


def moments(parameters: Parameters, inputs: Inputs) -> Float[Array, " statistics"]:
    """Compute the model's auxiliary estimates, which a fit brings close to the data's.

    This is the binding function of indirect inference. It solves the model, simulates several panels with
    the data's size and missing cells, adds measurement error, estimates the auxiliary regressions on each
    panel, and averages the results. The draws are fixed, so it is a deterministic function of the parameters,
    which JAX can differentiate.

    Args:
        parameters: where to evaluate it. Those of a fit also hold the income profile of its data.
        inputs: the draws, the grids and the data's pattern. Take them from `problem(panel).inputs`.

    Returns:
        A vector in the order of `problem(panel).moments.labels`. For each age group it has the coefficients
        and the residual standard deviation of the income regression, and then of the consumption regression.
        The median of wealth over income and the dispersion of income follow, where they are matched.
    """
    return mean_over_panels(_estimates_of_one_panel, inputs, solve(parameters, grids=inputs.grids))


def mean_over_panels(
    task: Callable[..., PyTree], inputs: Inputs, solved: PyTree, derivatives: int = 0
) -> PyTree:
    """Average `task((inputs, solved), panel)` over the simulated panels, in parallel where memory allows.

    Args:
        task: computes arrays from one panel, given its index. It must be defined at module level.
        inputs: gives the draws, and how many panels to use.
        solved: the solution, in whatever form `task` takes it.
        derivatives: how many derivatives `task` carries, which count towards the memory that it needs.
    """
    drawn_panels, years, households = inputs.shocks["surprise"].shape
    bytes_each = _BYTES_PER_CELL * years * households * (1 + derivatives)
    return mean_of_tasks(task, (inputs, solved), inputs.panels, drawn_panels, bytes_each)


def shocks_of_panel(inputs: Inputs, panel: ArrayLike) -> Shocks:
    """Pick out one panel's draws, with households along the first axis as `simulate` expects."""
    return {name: x[panel].T for name, x in inputs.shocks.items()}


def _estimates_of_one_panel(shared: tuple[Inputs, Solution], panel: ArrayLike) -> Float[Array, " statistics"]:
    """Simulate the panel with this index, and estimate the auxiliary model on it."""
    inputs, solution = shared
    shocks = shocks_of_panel(inputs, panel)
    true_values = simulate_true_values(inputs.pattern, shocks, solution)
    return estimates_with_errors(inputs.pattern, shocks, true_values, solution.economy.parameters)


def simulate_true_values(pattern: SurveyPattern, shocks: Shocks, solution: Solution) -> SurveyMatrices:
    """Simulate log income, log consumption and wealth over income at the data's ages, with no errors."""
    lives = simulate_by_age(solution, shocks)
    denominator = lives.income
    if pattern.wealth_over == "total":
        denominator = income_with_interest(lives.income, lives.wealth, solution.economy.parameters.bond_price)
    from_25 = SurveyMatrices(jnp.log(lives.income), jnp.log(lives.consumption), lives.wealth / denominator)
    # The draws end at the data's oldest age, so the data's ages are the last rows.
    ages = len(pattern.weights.income)
    return jax.tree.map(lambda matrix: matrix[-ages:].astype(float), from_25)


def estimates_with_errors(
    pattern: SurveyPattern, shocks: Shocks, true_values: SurveyMatrices, p: Parameters
) -> Float[Array, " statistics"]:
    """Add measurement error to one simulated panel, and estimate the auxiliary model on the result."""
    ages, households = true_values.income.shape
    errors = jax.tree.map(lambda error: error[-ages:], measurement_errors(p, shocks))
    measured = SurveyMatrices(
        income=true_values.income + errors.income,
        consumption=true_values.consumption + errors.consumption,
        wealth_ratio=true_values.wealth_ratio * jnp.exp(-errors.income),  # its denominator is mismeasured
    )
    return estimate_auxiliary(SurveySample(measured, pattern), jnp.ones(households)).vector()
