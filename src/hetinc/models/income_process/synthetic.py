"""Panels drawn from the process."""

from collections.abc import Mapping

import jax
import numpy as np

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.models.income_process.data import Autocovariances, is_given_as_growth
from hetinc.models.income_process.model import Parameters, simulate
from hetinc.models.income_process.presets import published
from hetinc.models.synthetic import (
    in_pattern_of,
    long_panel,
    overlapping_cohorts,
    require_variances,
    survey_years,
    with_preset,
    with_values,
)
from hetinc.runtime.programs import brief_program

_FIRST_AGE = 25
_simulate = brief_program(simulate)


def simulate_panel(
    parameters: Parameters | None = None,
    *,
    households: int,
    seed: int = 0,
    preset: str | None = None,
    values: Mapping[str, float] | None = None,
    waves: int = 15,
    spacing: int = 1,
) -> Panel:
    """Log income (log wages, with a preset) from 1978 on, for overlapping cohorts who start work at 25.

    Variances that change by year run over every year from the first wave to the last.
    """
    options, estimates = published(preset)
    years = survey_years(1978, waves, spacing, households)
    calendar = np.arange(years[0], years[-1] + 1)
    p = with_values(with_preset(parameters or Parameters(), preset, estimates), values, calendar)
    require_variances(
        p, ["v_alpha", "v_beta", "v_z0", "v_eta", "v_eps", *["v_passing"] * (p.v_passing is not None)]
    )
    if not -1 < p.rho_passing < 1:
        raise InputError("rho_passing must be between -1 and 1, since the passing part is stationary.")
    for name in ("eta_age", "eps_age"):
        if np.ndim(getattr(p, name)) != 1:
            raise InputError(f"{name} is a list of coefficients, so it cannot be set to one number.")
    if p.cov_alpha_beta**2 > p.v_alpha * p.v_beta:
        raise InputError("cov_alpha_beta implies a correlation beyond 1, given v_alpha and v_beta.")
    entry, age = overlapping_cohorts(years, households, p.ages, seed)
    lives = _lives(p, seed, entry - years[0])
    income = np.take_along_axis(lives, np.clip(age, 0, p.ages - 1), axis=1)
    columns = {"age": _FIRST_AGE + age, f"log_{options.get('variable', 'income')}": income}
    return long_panel(years, columns, (age >= 0) & (age < p.ages))


def resimulate(data: Autocovariances, name: str, parameters: Parameters, seed: int) -> tuple[Panel, None]:
    """A draw from the process with the rows and empty cells of the data."""
    panel, household = data.panel, data.panel.household
    entry = (panel["year"] - data.age)[np.searchsorted(household, np.arange(panel.households))]
    lives = _lives(parameters, seed, entry - data.calendar[0])
    age = np.minimum(panel["year"] - entry[household], data.ages - 1)
    if data.span is None or not is_given_as_growth(panel, name):
        return in_pattern_of(panel, {f"log_{name}": lives[household, age]}), None
    growth = lives[household, age] - lives[household, np.maximum(age - data.span, 0)]
    return in_pattern_of(panel, {f"dlog_{name}": growth}), None


def _lives(parameters: Parameters, seed: int, entry: np.ndarray) -> np.ndarray:
    return np.asarray(_simulate(jax.tree.map(np.asarray, parameters), jax.random.key(seed), entry))
