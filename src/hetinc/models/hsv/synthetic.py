"""Panels drawn from the model."""

from collections.abc import Mapping

import jax
import numpy as np

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.models.hsv.model import Parameters
from hetinc.models.hsv.presets import preset_named
from hetinc.models.hsv.simulation import simulate
from hetinc.models.synthetic import in_pattern_of, long_panel, require_variances, survey_years, with_values
from hetinc.runtime.programs import brief_program

ENTRY_AGE, WORKING_YEARS = 25, 30
_simulate = brief_program(simulate)


def simulate_panel(
    parameters: Parameters | None = None,
    *,
    households: int,
    seed: int = 0,
    preset: str | None = None,
    values: Mapping[str, float] | None = None,
    waves: int | None = None,
    spacing: int = 1,
) -> Panel:
    """Log wages, hours and consumption at ages 25-54, with cohorts of equal size entering and leaving.

    There are 15 waves from 1981, or with the preset `table5` its own years, 1967-2006. Beside
    `parameters`, a preset gives only its years.
    """
    published = preset_named(preset)
    years = survey_years(published.first_year, waves or -(-published.years // spacing), spacing, households)
    calendar = np.arange(years[0], years[-1] + 1)
    parameters = with_values(parameters or published.parameters, values, calendar)
    check(parameters)
    cohorts = np.arange(1 - WORKING_YEARS, len(calendar))
    entry = cohorts[(np.arange(households) + WORKING_YEARS - 1) % len(cohorts)]
    lives = _lives(parameters, seed, entry, len(calendar))
    experience = (years - years[0]).astype(np.int16) - entry[:, None].astype(np.int16)
    columns = {"age": ENTRY_AGE + experience, **{name: logs[:, ::spacing] for name, logs in lives.items()}}
    return long_panel(years, columns, (experience >= 0) & (experience < WORKING_YEARS))


def resimulate(
    samples: Mapping[str, Panel], entry_age: int, parameters: Parameters, seed: int
) -> tuple[Panel, Panel | None]:
    """Draws from the model with the ages, years and empty cells of the panel and of any survey."""
    first, last = samples["panel"].years[[0, -1]]
    drawn = {}
    for stream, (name, sample) in enumerate(samples.items()):
        household, year = sample.household, sample["year"] - first
        entry = np.full(sample.households, last - first)
        np.minimum.at(entry, household, (year - sample["age"] + entry_age).astype(int))
        lives = _lives(parameters, 2 * seed + stream, entry, int(last - first) + 1)
        columns = {role: logs[household, year] for role, logs in lives.items() if role in sample}
        drawn[name] = in_pattern_of(sample, columns)
    return drawn["panel"], drawn.get("survey")


def check(p: Parameters) -> None:
    names = ["phi", "zeta", "alpha0", "kappa0", "omega", "eta", "theta", "mu_y", "mu_h", "mu_c"]
    require_variances(p, [f"v_{name}" for name in names])
    gamma, sigma, tau, level = (np.asarray(value) for value in (p.gamma, p.sigma, p.tau, p.tax_level))
    if not (gamma > 0 and sigma > 0 and -sigma < tau < 1 and level > 0):
        raise InputError("gamma, sigma and tax_level must be positive, and tau between -sigma and 1.")
    if np.square(p.v_phi_alpha) > np.min(np.multiply(p.v_phi, p.v_alpha0)):
        raise InputError("v_phi_alpha implies a correlation beyond one: its square exceeds v_phi * v_alpha0.")


def _lives(parameters: Parameters, seed: int, entry: np.ndarray, years: int) -> dict[str, np.ndarray]:
    lives = _simulate(jax.tree.map(np.asarray, parameters), jax.random.key(seed), entry, years)
    return {name: np.asarray(logs) for name, logs in lives._asdict().items()}
