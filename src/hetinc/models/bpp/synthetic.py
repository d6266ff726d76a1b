"""Panels simulated from the model: `simulate_panel` for users, and `resimulate` for the parametric bootstrap.

Both turn the arrays of `model.simulate` into a `Panel`.

The simulation runs over a calendar of consecutive years. It starts before the first wave, because transitory
income is a moving average of past shocks, with the coefficients `theta`. A `Layout` says which of the
calendar's years are observed.
"""

from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np

from hetinc.data.panel import Panel
from hetinc.errors import InputError, require_known
from hetinc.models.bpp.data import GrowthMoments
from hetinc.models.bpp.model import Aggregation, Layout, Parameters, simulate
from hetinc.models.bpp.presets import PRESETS
from hetinc.models.synthetic import (
    in_pattern_of,
    long_panel,
    require_values,
    require_variances,
    survey_years,
    with_values,
)
from hetinc.runtime.programs import brief_program

_FIRST_YEAR = 1978  # that of the paper's sample
_YEARS_WITHOUT_CONSUMPTION = (1987, 1988)  # in the PSID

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
    time_aggregation: Aggregation = "none",
) -> Panel:
    """Simulate a balanced panel of log income and log consumption from BPP's model, starting in 1978.

    Shocks are normal. The logs are residuals: they have mean zero, with no age profile or year effects.

    Args:
        parameters: the true values; the default is `Parameters()`. One that varies by year needs an entry for
            every year from 1977 (earlier, if `theta` has more than one lag) to the last wave.
        households: how many households to draw.
        seed: for the random draws. The same seed gives the same panel.
        preset: either preset leaves consumption missing in 1987-88, as it is in the PSID.
        values: parameters to change by name, such as `{"phi": 0.4, "v_perm[1985]": 0.03}`.
        waves: how many times each household is surveyed.
        spacing: the years between waves.
        time_aggregation: with `"none"`, shocks arrive at the start of the year. Otherwise they arrive through
            it, income is the year's sum, and consumption is its `"sum"` or an end-of-year `"snapshot"`.

    Returns:
        A panel with the columns `id`, `year`, `log_income` and `log_consumption`.

    Example:
        >>> hetinc.bpp.simulate_panel(households=100, waves=3, spacing=2).years.tolist()
        [1978, 1980, 1982]
    """
    if preset is not None:
        require_known("preset", preset, PRESETS)
    parameters = parameters or Parameters()
    if isinstance(parameters, Mapping):
        raise InputError(
            "simulate_panel takes bpp.Parameters, not a dict such as Commault's method gives, which leaves "
            "most of them open. Set single ones with the option values."
        )
    years = survey_years(_FIRST_YEAR, waves, spacing, households)
    calendar = np.arange(_FIRST_YEAR - max(np.size(parameters.theta), 1), years[-1] + 1)
    parameters = with_values(parameters, values, calendar)
    require_values(parameters)
    require_variances(parameters, ["v_xi", "v_perm", "v_tran", "v_u", "v_mu_y"])
    is_survey_year = np.equal.outer(years, calendar)
    income, consumption = _simulate_levels(parameters, seed, households, is_survey_year, time_aggregation)
    if preset is not None:
        consumption = np.where(np.isin(years, _YEARS_WITHOUT_CONSUMPTION), np.nan, consumption)
    return long_panel(years, {"log_income": income, "log_consumption": consumption})


def resimulate(
    panel: Panel, growth: GrowthMoments, layout: Layout, parameters: Parameters, seed: int
) -> tuple[Panel, None]:
    """Simulate a panel with the same rows and missing values as the data, for the parametric bootstrap.

    Args:
        panel: the data, from `data.prepare`. A variable that it holds as growth is simulated as growth.
        growth: its moments, for the years that their growth rates cover.
        layout: that of the fitted problem, for the length of its calendar and its time aggregation.
        parameters: the values to simulate from, usually the estimates.
        seed: for the random draws.

    Returns:
        The panel, and None in place of the second survey that some other models have.
    """
    years = np.shape(layout.income)[1]
    first_year = growth.last_year - years + 1
    levels = _simulate_levels(parameters, seed, panel.households, np.eye(years), layout.aggregation)
    household = panel.household
    year = np.clip(panel["year"] - first_year, 0, years - 1)  # each row's position in the calendar
    columns = {}
    for role, level in zip(("income", "consumption"), levels, strict=True):
        if f"dlog_{role}" in panel:
            start, end = getattr(growth, role)[0]  # growth that is given has the same span in all years
            columns[f"dlog_{role}"] = level[household, year] - level[household, year - (end - start)]
        else:
            columns[f"log_{role}"] = level[household, year]
    return in_pattern_of(panel, columns), None


def _simulate_levels(
    parameters: Parameters, seed: int, households: int, selection: np.ndarray, aggregation: Aggregation
) -> list[np.ndarray]:
    """Simulate log income and log consumption, each of shape (households, waves).

    `selection` has a row for each wave, with a 1 on its calendar year and 0 elsewhere.
    """
    no_moments = Layout.of_growth([0], [], [], aggregation)
    layout = replace(no_moments, income=1.0 * selection, consumption=1.0 * selection)
    # As arrays the parameters are traced, so that other values need no new compilation.
    arrays = jax.tree.map(np.asarray, parameters)
    observations = np.asarray(_simulate(arrays, jax.random.key(seed), households, layout))
    return np.hsplit(observations, 2)
