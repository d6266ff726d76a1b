"""Turn the simulated lives of `model` into panels, for users and for the parametric bootstrap."""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Float

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.messages import Count, Message
from hetinc.models.gkos.data import EarningsSample
from hetinc.models.gkos.model import simulate
from hetinc.models.gkos.presets import BENCHMARK, published
from hetinc.models.gkos.process import FIRST_AGE, Parameters, check_parameters
from hetinc.models.synthetic import in_pattern_of, long_panel, overlapping_cohorts, survey_years, with_values
from hetinc.runtime.programs import brief_program

_FIRST_YEAR = 1978
_MAX_EARNINGS = 1e12  # keeps the panel finite when the process explodes, as model4 does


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
    """Simulate a panel of earnings in dollars, zeros included, whose first year is 1978.

    Args:
        parameters: the process. The default is that of `preset`.
        households: the number of people to simulate.
        seed: the seed of the random draws.
        preset: one of `PRESETS`, in place of `parameters`. The default is the benchmark, `model6`.
        values: parameters to change, by name, such as `{"rho": 0.9}`.
        waves: the number of survey waves. Cohorts then overlap, so that each wave has every age. By default
            one cohort is followed through its whole working life, from 25 to 60.
        spacing: the number of years between waves.

    Returns:
        A panel with `id`, `year`, `age` and `earnings`. Earnings are capped at 1e12 dollars, with a warning.

    Raises:
        InputError: if both `parameters` and `preset` are given, or a value is outside its range.

    Example:
        >>> hetinc.gkos.simulate_panel(households=100, preset="model5").frame.shape
        (3600, 4)
    """
    if parameters is not None and preset is not None:
        raise InputError("Give parameters or a preset, not both.")
    p = with_values(parameters or published(preset or BENCHMARK), values)
    check_parameters(p)
    if waves is None:
        waves_in_a_life = len(range(0, p.ages, max(spacing, 1)))  # survey_years refuses a spacing below 1
        years = survey_years(_FIRST_YEAR, waves_in_a_life, spacing, households)
        age_index = np.broadcast_to(years - years[0], (households, len(years)))
    else:
        years = survey_years(_FIRST_YEAR, waves, spacing, households)
        _, age_index = overlapping_cohorts(years, households, p.ages, seed)
    whole_lives = simulated_earnings(p, seed, households)
    earnings = np.take_along_axis(whole_lives, np.clip(age_index, 0, p.ages - 1), axis=1)
    of_working_age = (age_index >= 0) & (age_index < p.ages)
    columns = {"age": FIRST_AGE + age_index, "earnings": earnings.clip(max=_MAX_EARNINGS)}
    panel = long_panel(years, columns, of_working_age)

    warnings = []
    capped = int(np.sum(of_working_age & (earnings > _MAX_EARNINGS)))
    if capped:
        warnings.append(
            Message(
                "gkos-earnings-capped",
                "The process explodes, so {rows:,} earnings are capped at {cap:g} dollars.",
                rows=Count(capped),
                cap=_MAX_EARNINGS,
            )
        )
    return panel.changed(warnings=warnings)


def resimulate(data: EarningsSample, name: str, parameters: Parameters, seed: int) -> tuple[Panel, None]:
    """Draw a sample for the parametric bootstrap, with the data's own households, ages and empty cells.

    Returns:
        A panel whose variable `name` is simulated, and None, since this model has no second survey.
    """
    panel = data.panel
    whole_lives = simulated_earnings(parameters, seed, panel.households)
    return in_pattern_of(panel, {name: whole_lives[panel.household, data.age_index]}), None


def simulated_earnings(
    parameters: Parameters, seed: int, households: int
) -> Float[np.ndarray, "households ages"]:
    """Earnings in dollars over whole working lives, as a NumPy array."""
    # As arrays, the parameters and the seed are traced, so new values need no new compilation.
    return np.asarray(_earnings(jax.tree.map(np.asarray, parameters), np.asarray(seed), households))


@brief_program
def _earnings(parameters: Parameters, seed: np.ndarray, households: int) -> jax.Array:
    """The compiled core of `simulated_earnings`."""
    return simulate(parameters, jax.random.key(seed), households).earnings
