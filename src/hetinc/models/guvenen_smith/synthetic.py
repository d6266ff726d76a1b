"""Panels drawn from the model."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.models.guvenen_smith.parameters import FIRST_AGE, LAST_AGE, Grids, Parameters
from hetinc.models.guvenen_smith.presets import preset_named
from hetinc.models.guvenen_smith.simulation import MAX_AGENTS, draw, measure, simulate_by_age
from hetinc.models.guvenen_smith.solver import Solution, solve
from hetinc.models.synthetic import in_pattern_of, long_panel, survey_years, with_values
from hetinc.numerics.sizes import require_size
from hetinc.runtime.programs import brief_program


@brief_program
def _surveyed(solution: Solution, seed: ArrayLike, households: int) -> dict[str, Array]:
    shocks = draw(jax.random.fold_in(jax.random.key(seed), 1), households)  # apart from a fit's draws
    lives = simulate_by_age(solution, shocks)
    income, consumption = measure(solution.economy.parameters, lives, shocks)
    return {"log_income": income.T, "log_consumption": consumption.T, "wealth": lives.wealth.T}


def _columns(parameters: Parameters, grids: Grids, seed: int, households: int) -> dict[str, np.ndarray]:
    return jax.device_get(_surveyed(solve(parameters, grids=grids), np.array(seed), households))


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
    """Measured log income and consumption, and wealth, from 1980 on, at ages from 25 to `last_age`."""
    if parameters is not None and preset is not None:
        raise InputError("Give parameters or a preset, not both.")
    parameters = parameters or with_values(Parameters(), preset_named(preset).values)
    parameters = replace(with_values(parameters, values))  # rebuilt, and so checked
    require_size("households", households, 1, MAX_AGENTS)
    require_size("last_age", last_age, FIRST_AGE, LAST_AGE)
    years = survey_years(1980, waves, spacing, households)
    elapsed = years - years[0]
    if (latest := last_age - FIRST_AGE - elapsed[-1]) < 0:
        raise InputError(
            f"{waves} waves {spacing} years apart do not fit between ages {FIRST_AGE} and {last_age}."
        )
    # Extra entrants at each end keep the youngest and oldest ages well covered.
    entry = np.random.default_rng(seed).integers(-waves // 2, latest + waves // 2 + 1, (households, 1))
    index = np.clip(entry, 0, latest) + elapsed
    columns = _columns(parameters, Grids(), seed, households)
    return long_panel(
        years, {"age": FIRST_AGE + index} | {k: np.take_along_axis(x, index, 1) for k, x in columns.items()}
    )


def resimulate(
    panel: Panel, age: np.ndarray, grids: Grids, parameters: Parameters, seed: int
) -> tuple[Panel, None]:
    """A draw from the model with the rows and empty cells of `panel`."""
    columns = _columns(parameters, grids, seed, panel.households)
    cells = panel.household, age - FIRST_AGE
    return in_pattern_of(panel, {name: x[cells] for name, x in columns.items() if name in panel}), None
