"""Panels drawn from the model."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import PyTree

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.models.kaplan.checks import check
from hetinc.models.kaplan.parameters import (
    AGE_AT_ENTRY,
    EXPERIENCE,
    PAPER_GRIDS,
    TIME_ENDOWMENT,
    WEEKS,
    Grids,
    Parameters,
)
from hetinc.models.kaplan.presets import published
from hetinc.models.kaplan.profiles import level_of
from hetinc.models.kaplan.simulation import Lives, histories, simulate
from hetinc.models.kaplan.solver import solve
from hetinc.models.synthetic import in_pattern_of, long_panel, overlapping_cohorts, survey_years, with_values
from hetinc.numerics.sizes import require_size

MAX_HOUSEHOLDS = 1_000_000
OFF_GRID_SHARE = 1e-3
_HOURLY_WAGE = 15.0
_BATCH = 10_000

compiled_solve = jax.jit(solve, static_argnames="precision")
_one_batch = jax.jit(lambda solution, key: simulate(solution, histories(key, _BATCH, solution.economy)))


def simulate_panel(
    parameters: Parameters | None = None,
    *,
    households: int,
    seed: int = 0,
    preset: str | None = None,
    values: Mapping[str, float] | None = None,
    waves: int = 15,
    spacing: int = 1,
    grids: Grids = PAPER_GRIDS,
) -> Panel:
    """Overlapping cohorts from 1978 on, with measurement error, in hours and at a mean hourly wage of 15.

    `income` is earnings after tax, and `wealth` is held at the start of the year.
    """
    years = survey_years(1978, waves, spacing, households)
    estimates = {} if preset is None else published(preset).values
    p = with_values(parameters or Parameters(), estimates | dict(values or {}))
    entry, level = overlapping_cohorts(years, households, len(EXPERIENCE), seed)
    working, level = (level >= 0) & (level < len(EXPERIENCE)), np.clip(level, 0, len(EXPERIENCE) - 1)
    reports = reports_of(p, lives_of(p, len(entry), seed, grids), seed)
    columns = {name: np.take_along_axis(report, level, axis=1) for name, report in reports.items()}
    return long_panel(
        years, {"age": EXPERIENCE[level] + AGE_AT_ENTRY, "experience": EXPERIENCE[level], **columns}, working
    )


def resimulate(
    samples: Mapping[str, Panel], grids: Grids, time_endowment: float, parameters: Parameters, seed: int
) -> tuple[Panel, Panel | None]:
    """A draw from the model with the rows and empty cells of the data.

    Ages become the model's, since the target for wealth is read by age.
    """
    drawn = {}
    for number, (name, sample) in enumerate(samples.items()):
        own = 2 * seed + number
        reports = reports_of(
            parameters, lives_of(parameters, sample.households, own, grids), own, time_endowment
        )
        level = level_of(sample)
        where, working = (sample.household, level % len(EXPERIENCE)), (level >= 0) & (level < len(EXPERIENCE))
        columns = {role: np.where(working, x[where], np.nan) for role, x in reports.items() if role in sample}
        if "age" in sample:
            columns["age"] = sample["experience"] + AGE_AT_ENTRY
        drawn[name] = in_pattern_of(sample, columns)
    return drawn["panel"], drawn.get("survey")


def lives_of(parameters: Parameters, agents: int, seed: int, grids: Grids) -> Lives:
    """Agents as NumPy arrays. They come in batches of one size, so that no number of them compiles anew."""
    require_size("households", agents, 1, MAX_HOUSEHOLDS)
    check(parameters)
    p = as_arrays(parameters)
    grids = replace(grids, spells=grids.spells and bool(p.unemployment > 0))
    solution, keys = (
        compiled_solve(p, grids=grids),
        jax.random.split(jax.random.key(seed), -(-agents // _BATCH)),
    )
    batches = [_one_batch(solution, key) for key in keys]
    lives = jax.tree.map(lambda *parts: np.concatenate(parts)[:agents], *batches)
    if not np.isfinite(lives.log_consumption).all():
        raise InputError("At these parameters some households cannot afford to consume anything.")
    if (share := np.mean(lives.saving > grids.asset_range, axis=0).max()) > OFF_GRID_SHARE:
        logging.getLogger("hetinc").warning("kaplan: %s", off_grid_warning(share))
    return lives


def off_grid_warning(share: float) -> str:
    return f"Up to {share:.1%} of households save beyond the asset grid. Raise its asset_range."


def as_arrays(parameters: PyTree) -> PyTree:
    """Python floats and arrays compile apart, so compiled functions are given arrays alone."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), parameters)


def reports_of(
    p: Parameters, lives: Lives, seed: int, endowment: float = TIME_ENDOWMENT
) -> dict[str, np.ndarray]:
    """What a survey would record of each life, in each year."""
    noise = np.random.default_rng([seed, 1]).standard_normal((3, *lives.wealth.shape))
    earnings, hours, consumption = np.sqrt(np.array([p.v_mu_y, p.v_mu_h, p.v_mu_c]))[:, None, None] * noise
    # Centred so that the mean reported wage, which is the unit of wealth, is the true one.
    earnings -= (p.v_mu_y + p.v_mu_h) / 2
    income = np.asarray(p.tax.after_tax(np.exp(lives.log_wage + lives.log_hours)))
    money = _HOURLY_WAGE * endowment
    return {
        "log_wage": lives.log_wage + np.log(_HOURLY_WAGE) + earnings - hours,
        "log_hours": lives.log_hours + np.log(endowment) + hours,
        "log_income": np.log(money * np.where(income > 0, income, np.nan)) + earnings,
        "log_consumption": lives.log_consumption + np.log(money) + consumption,
        "wealth": money * lives.wealth,
        "weeks_unemployed": WEEKS * (1 - np.exp(lives.log_endowment)),
    }
