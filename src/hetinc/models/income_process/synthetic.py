"""Panels simulated from the income process.

`model.simulate` draws whole working lives. This module keeps the years that a survey would see: those of a
made-up survey in `simulate_panel`, and those of the user's own data in `resimulate`.
"""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Float, Int

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.models.income_process.data import Autocovariances, is_given_as_growth
from hetinc.models.income_process.model import Parameters, simulate
from hetinc.models.income_process.presets import preset_named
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
_FIRST_YEAR = 1978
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
    """Simulate a panel survey of log income from the process, with normal shocks.

    The survey starts in 1978. Households start work at 25, in years drawn uniformly so that every wave covers
    all ages. A household is in each wave that falls within its working life, so the panel is unbalanced.

    Args:
        parameters: the process; the default is `Parameters()`. A variance that changes by year has an entry
            for every year from the first wave to the last, including the years between waves.
        households: the number of households to draw.
        seed: the seed of the random draws.
        preset: one of `PRESETS`, whose parameter values are then used.
        values: parameter values by name, which override the others. A name such as `"v_eta[1981]"` sets
            one year.
        waves: the number of survey waves.
        spacing: the number of years between waves.

    Returns:
        A panel with `id`, `year`, `age` and `log_income`. With Kaplan's presets the last is `log_wage`.

    Raises:
        InputError: if no process has these values, as when a variance is negative, or if `parameters` and
            `preset` disagree.

    Example:
        >>> panel = hetinc.income_process.simulate_panel(households=500, values={"rho": 0.9}, waves=3)
        >>> panel.years.tolist()
        [1978, 1979, 1980]
    """
    published = preset_named(preset)
    years = survey_years(_FIRST_YEAR, waves, spacing, households)
    calendar = np.arange(years[0], years[-1] + 1)
    p = with_preset(parameters or Parameters(), preset, published.values)
    p = with_values(p, values, calendar)
    _require_valid_process(p)

    entry_year, age = overlapping_cohorts(years, households, p.ages, seed)
    lives = _simulate_lives(p, seed, entry_year - years[0])
    income = np.take_along_axis(lives, np.clip(age, 0, p.ages - 1), axis=1)
    variable = published.options.get("variable", "income")
    is_working = (age >= 0) & (age < p.ages)
    return long_panel(years, {"age": _FIRST_AGE + age, f"log_{variable}": income}, is_working)


def resimulate(data: Autocovariances, variable: str, parameters: Parameters, seed: int) -> tuple[Panel, None]:
    """Simulate a panel with the same rows and missing values as the data, for the parametric bootstrap.

    Args:
        data: the residuals that were fitted. Each household's first row gives its year of entry.
        variable: the name of what was fitted, such as `"income"`.
        parameters: the process to draw from.
        seed: the seed of the random draws.

    Returns:
        The panel, with growth if the data gave growth and otherwise with logs, and None, since this model
        has no second sample.
    """
    panel = data.panel
    household = panel.household
    first_row = np.searchsorted(household, np.arange(panel.households))
    entry_year = (panel["year"] - data.age)[first_row]
    lives = _simulate_lives(parameters, seed, entry_year - data.calendar[0])
    age = np.minimum(panel["year"] - entry_year[household], data.ages - 1)
    income = lives[household, age]
    if data.span is None or not is_given_as_growth(panel, variable):
        return in_pattern_of(panel, {f"log_{variable}": income}), None
    earlier_income = lives[household, np.maximum(age - data.span, 0)]
    return in_pattern_of(panel, {f"dlog_{variable}": income - earlier_income}), None


def _require_valid_process(p: Parameters) -> None:
    """Raise `InputError` for parameter values that no process has.

    Alpha and beta are a household's own level and growth rate. `eta_age` and `eps_age` hold the coefficients
    of polynomials in age, which scale the variances of the persistent and the transitory shock.
    """
    require_variances(p, ["v_alpha", "v_beta", "v_z0", "v_eta", "v_eps"])
    if p.v_passing is not None:
        require_variances(p, ["v_passing"])
    if not -1 < p.rho_passing < 1:
        raise InputError(
            "rho_passing must be between -1 and 1, since the AR(1) transitory component is stationary."
        )
    for name in ("eta_age", "eps_age"):
        if np.ndim(getattr(p, name)) != 1:
            raise InputError(f"{name} is a list of coefficients, so it cannot be set to one number.")
    if p.cov_alpha_beta**2 > p.v_alpha * p.v_beta:
        raise InputError("cov_alpha_beta implies a correlation beyond 1, given v_alpha and v_beta.")


def _simulate_lives(
    parameters: Parameters, seed: int, entry: Int[np.ndarray, " households"]
) -> Float[np.ndarray, "households ages"]:
    """`model.simulate`, compiled. The parameters go in as arrays, so that new values need no new compile."""
    as_arrays = jax.tree.map(np.asarray, parameters)
    return np.asarray(_compiled_simulate(as_arrays, jax.random.key(seed), entry))
