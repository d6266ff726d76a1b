"""Survey panels drawn from the model: for users, for Monte Carlo studies and for the parametric bootstrap."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.models.guvenen_smith.parameters import FIRST_AGE, LAST_AGE, Grids, Parameters
from hetinc.models.guvenen_smith.presets import preset_named
from hetinc.models.guvenen_smith.simulation import MAX_AGENTS, draw, measurement_errors, simulate_by_age
from hetinc.models.guvenen_smith.solver import Solution, solve
from hetinc.models.synthetic import in_pattern_of, long_panel, survey_years, with_values
from hetinc.numerics.sizes import require_size
from hetinc.runtime.programs import brief_program

_FIRST_YEAR = 1980


def simulate_panel(
    parameters: Parameters | None = None,
    *,
    households: int,
    seed: int = 0,
    preset: str | None = None,
    values: Mapping[str, float] | None = None,
    waves: int = 12,
    spacing: int = 1,
    last_age: int = 55,
) -> Panel:
    """Simulate a balanced survey panel from the model, in the form that `fit` takes.

    Every household is interviewed in every wave, from 1980 on. Its age in the first wave is random, with
    extra weight on the youngest and oldest ages that fit. Its life is simulated from 25 whatever that age.

    Args:
        parameters: the true parameters. The default is the preset's, or else the paper's benchmark.
        households: the number of households.
        seed: the seed of all draws. They are independent of those that a fit makes from the same seed.
        preset: a name from `PRESETS`, whose printed estimates are used in place of `parameters`.
        values: parameters to change by name, such as `{"rho": 0.9}`.
        waves: the number of interviews of each household.
        spacing: the number of years between interviews.
        last_age: the oldest age at which anyone is interviewed, which is at most 65.

    Returns:
        A `Panel` with `id`, `year`, `age`, `log_income`, `log_consumption` and `wealth`. The two logs include
        measurement error. Wealth is a true level, at the start of the year.

    Raises:
        InputError: if both `parameters` and `preset` are given, a value is out of range, or the waves do not
            fit between 25 and `last_age`.

    Example:
        >>> panel = hetinc.guvenen_smith.simulate_panel(households=100, waves=5, values={"rho": 0.9})
        >>> len(panel)
        500
    """
    if parameters is not None and preset is not None:
        raise InputError("Give parameters or a preset, not both.")
    parameters = parameters or with_values(Parameters(), preset_named(preset).values)
    parameters = replace(with_values(parameters, values))  # rebuilt, and so checked
    require_size("households", households, 1, MAX_AGENTS)
    require_size("last_age", last_age, FIRST_AGE, LAST_AGE)
    years = survey_years(_FIRST_YEAR, waves, spacing, households)
    elapsed = years - years[0]

    # A household's entry is its age in the first wave, less 25.
    latest_entry = last_age - FIRST_AGE - elapsed[-1]
    if latest_entry < 0:
        raise InputError(
            f"{waves} waves {spacing} years apart do not fit between ages {FIRST_AGE} and {last_age}."
        )
    # Drawing from a wider range and clipping keeps the youngest and oldest ages well covered.
    entry = np.random.default_rng(seed).integers(-waves // 2, latest_entry + waves // 2 + 1, (households, 1))
    age_index = np.clip(entry, 0, latest_entry) + elapsed

    whole_lives = _surveyed_lives(parameters, Grids(), seed, households)
    columns = {name: np.take_along_axis(x, age_index, 1) for name, x in whole_lives.items()}
    return long_panel(years, {"age": FIRST_AGE + age_index} | columns)


def resimulate(
    panel: Panel, age: np.ndarray, grids: Grids, parameters: Parameters, seed: int
) -> tuple[Panel, None]:
    """Draw a sample for the parametric bootstrap, with the rows and the empty cells of `panel`.

    Args:
        panel: the matched rows of the real data.
        age: each of those rows' age.
        grids: those of the fit.
        parameters: the values from which to simulate.
        seed: the seed of the draws.

    Returns:
        The new panel, and None in the place of a second survey, which this model does not have.
    """
    whole_lives = _surveyed_lives(parameters, grids, seed, panel.households)
    columns = {name: x[panel.household, age - FIRST_AGE] for name, x in whole_lives.items() if name in panel}
    return in_pattern_of(panel, columns), None


def _surveyed_lives(
    parameters: Parameters, grids: Grids, seed: int, households: int
) -> dict[str, Float[np.ndarray, "households 41"]]:
    """Solve the model, and give what a survey would record at every working age, by the column's name."""
    return jax.device_get(_simulate_survey(solve(parameters, grids=grids), np.array(seed), households))


@brief_program
def _simulate_survey(solution: Solution, seed: ArrayLike, households: int) -> dict[str, Array]:
    """Simulate whole working lives, and add measurement error to log income and log consumption."""
    key = jax.random.fold_in(jax.random.key(seed), 1)  # a fit with the same seed must not share these draws
    shocks = draw(key, households)
    lives = simulate_by_age(solution, shocks)
    errors = measurement_errors(solution.economy.parameters, shocks)
    log_income = jnp.log(lives.income) + errors.income
    log_consumption = jnp.log(lives.consumption) + errors.consumption
    return {"log_income": log_income.T, "log_consumption": log_consumption.T, "wealth": lives.wealth.T}
