"""Panels drawn from the model."""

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
def _residuals(parameters: Parameters, seed: np.ndarray, ages: np.ndarray, entering: np.ndarray) -> Array:
    return draw(parameters, jax.random.key(seed), ages, entering).sum(axis=0)


def _drawn(parameters: Parameters, seed: int, ages: ArrayLike, entering: ArrayLike) -> np.ndarray:
    return np.array(_residuals(*jax.tree.map(np.asarray, (parameters, seed, ages, entering))))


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
    """Log income and age from 1998 on, for households whose lives began at the process's first age.

    Each is seen in every wave that falls within its ages. `spacing` defaults to the process's period.
    With no `parameters`, it sets that period too.
    """
    spacing = (parameters or Parameters()).period if spacing is None else spacing
    years = survey_years(1998, waves, spacing, households)
    parameters = with_values(restricted(parameters or Parameters(period=spacing), preset), values)
    _require_valid(parameters)
    if spacing % parameters.period:
        raise InputError(
            f"The process moves every {parameters.period} years, so spacing cannot be {spacing}."
        )
    ages, offsets = parameters.ages, (years - years[0]) // parameters.period
    start = np.random.default_rng(seed).integers(max(len(ages) - offsets[-1], 1), size=households)
    step = start[:, None] + offsets
    seen, step = step < len(ages), np.minimum(step, len(ages) - 1)
    entering = np.broadcast_to((ages == ages[0])[:, None], (len(ages), households))
    income = _drawn(parameters, seed, ages, entering)
    income += np.asarray(parameters.mean_log_income(ages))[:, None]
    return long_panel(years, {"age": ages[step], "log_income": np.take_along_axis(income.T, step, 1)}, seen)


def residual_incomes(histories: IncomeSample, lanes: Lanes, parameters: Parameters, seed: int) -> np.ndarray:
    """A draw from the model for each of the histories' rows, with a new fixed effect for each household."""
    return _drawn(parameters, seed, lanes.age, lanes.entering)[histories.cells]


def resimulate(
    histories: IncomeSample, lanes: Lanes, parameters: Parameters, seed: int
) -> tuple[Panel, None]:
    """A draw from the model with the rows and empty cells of the data."""
    income = np.full(len(histories.panel), np.nan)
    income[histories.rows] = histories.removed + residual_incomes(histories, lanes, parameters, seed)
    return in_pattern_of(histories.panel, {histories.name: income}), None


def _require_valid(parameters: Parameters) -> None:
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
