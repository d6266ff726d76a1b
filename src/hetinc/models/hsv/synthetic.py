"""Draw panels from the model: one with a standard design, or one with the design of the user's data.

`simulation.py` simulates the lives. This module chooses who is seen in which years, and builds the `Panel`.
"""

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

# A simulated panel covers ages 25 to 54.
ENTRY_AGE = 25
WORKING_YEARS = 30
_compiled_simulate = brief_program(simulate)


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
    """Simulate a panel of log wages, hours and consumption, with measurement error, at ages 25 to 54.

    The households are divided equally among cohorts. Each year one cohort enters at 25 and another leaves
    after 54, so the panel is unbalanced and every wave has all ages.

    Args:
        parameters: the true parameters. The default is the preset's, or `Parameters()` without a preset.
        households: the number of households over all cohorts. Any one wave has only some of them.
        seed: the seed of the random draws.
        preset: the name of a published specification. If `parameters` are given too, it sets only the years.
        values: changes to the parameters by name, such as `{"gamma": 2.0, "v_omega[1985]": 0.01}`.
        waves: the number of waves. By default they cover 15 years from 1981, or 1967 to 2006 with the
            preset `"table5"`.
        spacing: the number of years between waves.

    Returns:
        A `Panel` with the columns `id`, `year`, `age`, `log_wage`, `log_hours` and `log_consumption`.

    Raises:
        InputError: if a name is unknown, or the parameters describe no economy, as with a negative variance.

    Example:
        >>> hetinc.hsv.simulate_panel(households=500, waves=3, spacing=2).years.tolist()
        [1981, 1983, 1985]
    """
    published = preset_named(preset)
    if not waves:
        waves = -(-published.years // spacing)  # division that rounds up
    years = survey_years(published.first_year, waves, spacing, households)
    calendar = np.arange(years[0], years[-1] + 1)
    parameters = with_values(parameters or published.parameters, values, calendar)
    check(parameters)

    # Years of entry count from the first wave, whose oldest cohort entered WORKING_YEARS - 1 years before.
    # Households are dealt to the cohorts in turn, starting with the one that enters in the first wave.
    cohorts = np.arange(1 - WORKING_YEARS, len(calendar))
    entry = cohorts[(np.arange(households) + WORKING_YEARS - 1) % len(cohorts)]
    logs_by_column = _simulated_logs(parameters, seed, entry, len(calendar))

    experience = (years - years[0]).astype(np.int16) - entry[:, None].astype(np.int16)
    columns = {"age": ENTRY_AGE + experience}
    for column, logs in logs_by_column.items():
        columns[column] = logs[:, ::spacing]
    is_of_working_age = (experience >= 0) & (experience < WORKING_YEARS)
    return long_panel(years, columns, is_of_working_age)


def resimulate(
    samples: Mapping[str, Panel], entry_age: int, parameters: Parameters, seed: int
) -> tuple[Panel, Panel | None]:
    """Draw new data with the households, ages, years and missing values of the old, for the bootstrap.

    Args:
        samples: the `"panel"` and any `"survey"` whose design is to be copied.
        entry_age: the age at which working life starts.
        parameters: the parameters to simulate from.
        seed: the seed of this replication. The panel and the survey get independent draws.

    Returns:
        The new panel, and the new survey or None.
    """
    first_year, last_year = samples["panel"].years[[0, -1]]
    simulated = {}
    for position, (name, sample) in enumerate(samples.items()):
        household = sample.household
        year = sample["year"] - first_year
        # A household's rows may imply different years of entry. The earliest puts no row before entry.
        entry = np.full(sample.households, last_year - first_year)
        np.minimum.at(entry, household, (year - sample["age"] + entry_age).astype(int))

        sample_seed = 2 * seed + position  # distinct for every replication and each of its two samples
        logs_by_column = _simulated_logs(parameters, sample_seed, entry, int(last_year - first_year) + 1)
        columns = {
            column: logs[household, year] for column, logs in logs_by_column.items() if column in sample
        }
        simulated[name] = in_pattern_of(sample, columns)
    return simulated["panel"], simulated.get("survey")


def check(p: Parameters) -> None:
    """Raise an `InputError` unless the parameters describe a possible economy.

    No variance may be negative, preferences and taxes must give a positive Frisch elasticity, and the
    correlation of `phi` with `alpha` must lie between -1 and 1. `hetinc.counterfactuals` finds this function
    by its name, to check each reform.

    `phi` is the fixed distaste for work, and `alpha` the uninsurable part of the wage. `gamma` is risk
    aversion, `sigma` the inverse Frisch elasticity, and `tau` the progressivity of taxes.
    """
    sources = ["phi", "zeta", "alpha0", "kappa0", "omega", "eta", "theta", "mu_y", "mu_h", "mu_c"]
    require_variances(p, [f"v_{source}" for source in sources])
    gamma = np.asarray(p.gamma)
    sigma = np.asarray(p.sigma)
    tau = np.asarray(p.tau)
    tax_level = np.asarray(p.tax_level)
    if not (gamma > 0 and sigma > 0 and -sigma < tau < 1 and tax_level > 0):
        raise InputError("gamma, sigma and tax_level must be positive, and tau between -sigma and 1.")
    if np.square(p.v_phi_alpha) > np.min(np.multiply(p.v_phi, p.v_alpha0)):
        raise InputError("v_phi_alpha implies a correlation beyond one: its square exceeds v_phi * v_alpha0.")


def _simulated_logs(
    parameters: Parameters, seed: int, entry: np.ndarray, years: int
) -> dict[str, np.ndarray]:
    """Run the compiled `simulate`, and return its arrays of people by years under their columns' names."""
    lives = _compiled_simulate(jax.tree.map(np.asarray, parameters), jax.random.key(seed), entry, years)
    return {column: np.asarray(logs) for column, logs in lives._asdict().items()}
