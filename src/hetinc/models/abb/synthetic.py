"""Panels simulated from the model: new ones for users, and copies of the data for tests and the bootstrap.

Residual log income is the sum of a fixed effect, a persistent component and a transitory one. It is drawn in
arrays with a row for each age and a column for each "lane", which holds one household after another.
`entering` is true where a new household takes a lane, and `sample.slots` gives each data row's age and lane.
"""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.models.abb.data import IncomeSample
from hetinc.models.abb.filtering import Lanes
from hetinc.models.abb.model import draw
from hetinc.models.abb.parameters import Parameters
from hetinc.models.abb.presets import restricted
from hetinc.models.synthetic import in_pattern_of, long_panel, survey_years, with_values
from hetinc.runtime.plain import fields_of
from hetinc.runtime.programs import brief_program


@brief_program
def _draw_program(parameters: Parameters, seed: np.ndarray, ages: np.ndarray, entering: np.ndarray) -> Array:
    """The sum of the components from `draw`, as a compiled program."""
    return draw(parameters, jax.random.key(seed), ages, entering).sum(axis=0)


def _draw_residual_incomes(
    parameters: Parameters, seed: int, ages: ArrayLike, entering: ArrayLike
) -> np.ndarray:
    """Residual log income by age and lane. Passing all inputs as arrays lets one program serve any seed."""
    return np.array(_draw_program(*jax.tree.map(np.asarray, (parameters, seed, ages, entering))))


def simulate_panel(
    parameters: Parameters | None = None,
    *,
    households: int,
    seed: int = 0,
    preset: str | None = None,
    values: Mapping[str, float] | None = None,
    waves: int = 6,
    spacing: int | None = None,
) -> Panel:
    """Simulate a panel of log income and age, with its first wave in 1998.

    Every household's life begins at the process's first age. Its age in 1998 is drawn uniformly from those
    that keep it within the process's ages until the last wave. If the panel is longer than a life, all start
    at the first age and leave after the last.

    Args:
        parameters: the income process; the default is `Parameters()`.
        households: the number of households.
        seed: the seed of the random draws.
        preset: `"linear"` makes persistence equal to `rho` at every rank; `"abb2017"` changes nothing.
        values: new values for fields of `parameters`, such as `{"sd_fixed": 0.3}`.
        waves: the number of waves.
        spacing: the years between waves, a multiple of the process's period. The default is that period. With
            no `parameters`, it sets the period too.

    Returns:
        A `Panel` with the columns `id`, `year`, `age` and `log_income`.

    Raises:
        InputError: if a parameter has the wrong shape or sign, or `spacing` is not a multiple of the period.

    Example:
        >>> len(hetinc.abb.simulate_panel(households=100, waves=4))
        400
    """
    spacing = (parameters or Parameters()).period if spacing is None else spacing
    years = survey_years(1998, waves, spacing, households)
    parameters = with_values(restricted(parameters or Parameters(period=spacing), preset), values)
    _require_valid(parameters)
    if spacing % parameters.period:
        raise InputError(
            f"The process moves every {parameters.period} years, so spacing cannot be {spacing}."
        )
    ages = parameters.ages
    offsets = (years - years[0]) // parameters.period
    start = np.random.default_rng(seed).integers(max(len(ages) - offsets[-1], 1), size=households)
    step = start[:, None] + offsets  # the position in `ages` of each household in each wave
    seen = step < len(ages)
    step = np.minimum(step, len(ages) - 1)
    entering = np.broadcast_to((ages == ages[0])[:, None], (len(ages), households))
    income = _draw_residual_incomes(parameters, seed, ages, entering)
    income += np.asarray(parameters.mean_log_income(ages))[:, None]
    return long_panel(years, {"age": ages[step], "log_income": np.take_along_axis(income.T, step, 1)}, seen)


def simulate_residual_incomes(
    sample: IncomeSample, lanes: Lanes, parameters: Parameters, seed: int
) -> np.ndarray:
    """Draw a residual log income for each row of `sample`, with a new fixed effect for each household."""
    return _draw_residual_incomes(parameters, seed, lanes.age, lanes.entering)[sample.slots]


def resimulate(sample: IncomeSample, lanes: Lanes, parameters: Parameters, seed: int) -> tuple[Panel, None]:
    """Simulate a panel with the data's rows and missing values, for the parametric bootstrap.

    Log income is a new residual plus what the first stage removed from the data.

    Returns:
        The panel, and None in place of the second sample that some other models have.
    """
    income = np.full(len(sample.panel), np.nan)
    income[sample.rows] = sample.removed + simulate_residual_incomes(sample, lanes, parameters, seed)
    return in_pattern_of(sample.panel, {sample.name: income}), None


def _require_valid(parameters: Parameters) -> None:
    """Raise `InputError` for a field of the wrong shape or sign, or for ages in the wrong order."""
    for name, default in fields_of(Parameters()).items():
        if np.shape(getattr(parameters, name)) != np.shape(default):
            raise InputError(f"{name} must have the shape {np.shape(default)}.")
    for name in ("scale", "sd_age", "period"):
        if not getattr(parameters, name) > 0:
            raise InputError(f"{name} must be positive, not {getattr(parameters, name)}.")
    if not np.asarray(parameters.sd_fixed) >= 0:
        raise InputError(f"sd_fixed is a standard deviation, so it cannot be {parameters.sd_fixed}.")
    if parameters.last_age < parameters.first_age:
        raise InputError(f"last_age, {parameters.last_age}, is below first_age, {parameters.first_age}.")
