"""Panels drawn from the model."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np

from hetinc.data.panel import Panel
from hetinc.errors import InputError, require_known
from hetinc.models.bpp.data import Growth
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
    """Log income and consumption from 1978 on. A preset leaves consumption out in 1987-88, as the PSID does.

    Parameters that vary run over every year from 1977 (earlier, if `theta` has more lags) to the last.
    """
    if preset is not None:
        require_known("preset", preset, PRESETS)
    parameters = parameters or Parameters()
    if isinstance(parameters, Mapping):
        raise InputError(
            "simulate_panel takes bpp.Parameters, not a dict such as Commault's method gives, which leaves "
            "most of them open. Set single ones with the option values."
        )
    years = survey_years(1978, waves, spacing, households)
    calendar = np.arange(1978 - max(np.size(parameters.theta), 1), years[-1] + 1)
    parameters = with_values(parameters, values, calendar)
    require_values(parameters)
    require_variances(parameters, ["v_xi", "v_perm", "v_tran", "v_u", "v_mu_y"])
    income, consumption = _levels(
        parameters, seed, households, np.equal.outer(years, calendar), time_aggregation
    )
    if preset is not None:
        consumption = np.where(np.isin(years, [1987, 1988]), np.nan, consumption)
    return long_panel(years, {"log_income": income, "log_consumption": consumption})


def resimulate(
    panel: Panel, growth: Growth, layout: Layout, parameters: Parameters, seed: int
) -> tuple[Panel, None]:
    """A draw from the model with the rows and empty cells of `panel`."""
    size = np.shape(layout.income)[1]
    first = max(end for _, end in growth.income + growth.consumption) - size + 1
    levels = _levels(parameters, seed, panel.households, np.eye(size), layout.aggregation)
    household, year, columns = panel.household, np.clip(panel["year"] - first, 0, size - 1), {}
    for role, level in zip(("income", "consumption"), levels, strict=True):
        if f"dlog_{role}" in panel:
            start, end = getattr(growth, role)[0]
            columns[f"dlog_{role}"] = level[household, year] - level[household, year - (end - start)]
        else:
            columns[f"log_{role}"] = level[household, year]
    return in_pattern_of(panel, columns), None


def _levels(
    parameters: Parameters, seed: int, households: int, rows: np.ndarray, aggregation: Aggregation
) -> list[np.ndarray]:
    layout = replace(Layout.of_growth([0], [], [], aggregation), income=1.0 * rows, consumption=1.0 * rows)
    arrays = jax.tree.map(np.asarray, parameters)
    return np.hsplit(np.asarray(_simulate(arrays, jax.random.key(seed), households, layout)), 2)
