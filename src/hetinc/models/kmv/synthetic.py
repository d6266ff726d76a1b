"""Panels simulated from the process: a made-up survey, or one with the rows of the user's own data."""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Float

from hetinc.data.panel import Panel
from hetinc.models.kmv.presets import preset_options
from hetinc.models.kmv.process import Parameters, check_parameters, simulate
from hetinc.models.synthetic import in_pattern_of, long_panel, overlapping_cohorts, survey_years, with_values
from hetinc.runtime.programs import brief_program

_FIRST_YEAR = 1990
_FIRST_AGE = 25
_AGES = 36
_TYPICAL_EARNINGS = 40_000.0
_compiled_simulate = brief_program(simulate)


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
    """Simulate a panel of annual earnings from the stationary distribution of the process.

    The survey starts in 1990. A household is in each wave in which it is aged 25 to 60, so the panel is
    unbalanced. Age has no effect on earnings.

    Args:
        parameters: the process; the default is `Parameters()`.
        households: the number of households to draw.
        seed: the seed of the random draws.
        preset: one of `PRESETS`. Its estimates are the defaults already.
        values: parameter values by name, which override the others.
        waves: the number of survey waves.
        spacing: the number of years between waves. Each wave reports one year's earnings.

    Returns:
        A panel with `id`, `year`, `age` and `log_earnings`.

    Raises:
        InputError: if no process has these values, as when a rate is negative.

    Example:
        >>> hetinc.kmv.simulate_panel(households=500, waves=3).years.tolist()
        [1990, 1991, 1992]
    """
    preset_options(preset)
    years = survey_years(_FIRST_YEAR, waves, spacing, households)
    p = with_values(parameters or Parameters(), values)
    check_parameters(p)
    _, age = overlapping_cohorts(years, households, _AGES, seed)
    log_earnings = simulated(p, seed, households, int(np.ptp(years)) + 1)[:, ::spacing]
    columns = {"age": _FIRST_AGE + age, "log_earnings": np.log(_TYPICAL_EARNINGS) + log_earnings}
    return long_panel(years, columns, (age >= 0) & (age < _AGES))


def resimulate(panel: Panel, variable: str, parameters: Parameters, seed: int) -> tuple[Panel, None]:
    """Simulate `variable` with the rows and missing values of a panel, for the parametric bootstrap.

    Returns:
        The new panel, and None, since this model has no second sample.
    """
    year = panel["year"] - panel.years[0]
    log_earnings = simulated(parameters, seed, panel.households, int(year.max()) + 1)
    return in_pattern_of(panel, {f"log_{variable}": log_earnings[panel.household, year]}), None


def simulated(
    parameters: Parameters, seed: int, households: int, periods: int, **options: int
) -> Float[np.ndarray, "households periods"]:
    """`simulate`, compiled. The parameters go in as arrays, so that new values need no new compile."""
    as_arrays = jax.tree.map(lambda value: np.asarray(value, float), parameters)
    return np.asarray(_compiled_simulate(as_arrays, jax.random.key(seed), households, periods, **options))
