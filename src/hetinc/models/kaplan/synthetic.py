"""Panels drawn from the model."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.models.kaplan.checks import check
from hetinc.models.kaplan.parameters import (
    AGE_AT_ENTRY,
    EXPERIENCE,
    OBSERVED_YEARS,
    PAPER_GRIDS,
    TIME_ENDOWMENT,
    WEEKS,
    Grids,
    Parameters,
)
from hetinc.models.kaplan.presets import published
from hetinc.models.kaplan.profiles import level_of
from hetinc.models.kaplan.simulation import Lives, histories, simulate
from hetinc.models.kaplan.solver import Precision, Solution, solve
from hetinc.models.synthetic import (
    in_pattern_of,
    long_panel,
    overlapping_cohorts,
    survey_years,
    with_preset,
    with_values,
)
from hetinc.numerics.sizes import require_size
from hetinc.runtime.programs import brief_program, program

MAX_HOUSEHOLDS = 1_000_000
OFF_GRID_SHARE = 1e-3
_HOURLY_WAGE = 15.0
_BATCH = 10_000
_HOURS_TOLERANCE = 0.02

_solve = program(solve)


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

    `income` is earnings after tax, and `wealth` is held at the start of the year. A fit bases pensions on
    the panel's own hours, so `average_hours` follows the hours worked, unless you give it or `parameters`.
    A preset fills what `parameters` leave at their defaults, and is refused if they set its fields otherwise.
    """
    years = survey_years(1978, waves, spacing, households)
    estimates = {} if preset is None else published(preset).values
    p = with_values(with_preset(parameters or Parameters(), preset, estimates), values)
    hours, warnings = average_hours(p, grids), []
    if abs(np.log(hours / p.average_hours)) > _HOURS_TOLERANCE:
        if parameters is None and "average_hours" not in (values or {}):
            p = with_values(p, {"average_hours": hours})
        else:
            warnings.append(
                f"Pensions were simulated with average_hours = {p.average_hours:g}, but a fit takes that "
                f"from the hours worked, {hours:.3f}. To recover the parameters, fix it in the fit."
            )
    entry, level = overlapping_cohorts(years, households, len(EXPERIENCE), seed)
    working, level = (level >= 0) & (level < len(EXPERIENCE)), np.clip(level, 0, len(EXPERIENCE) - 1)
    reports = reports_of(p, lives_of(p, len(entry), seed, grids), seed)
    columns = {name: np.take_along_axis(report, level, axis=1) for name, report in reports.items()}
    clocks = {"age": EXPERIENCE[level] + AGE_AT_ENTRY, "experience": EXPERIENCE[level]}
    panel = long_panel(years, clocks | columns, working)
    return panel.changed(warnings=warnings) if warnings else panel


def average_hours(parameters: Parameters, grids: Grids) -> float:
    """The geometric mean of hours over the observed years, as a fit's first stage measures it."""
    return float(np.exp(_lives(parameters, _BATCH, 0, grids).log_hours[:, :OBSERVED_YEARS].mean()))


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
    """Agents as NumPy arrays, with a warning if they leave the grid."""
    lives = _lives(parameters, agents, seed, grids)
    if (share := np.mean(lives.saving > grids.asset_range, axis=0).max()) > OFF_GRID_SHARE:
        logging.getLogger("hetinc").warning("kaplan: %s", off_grid_warning(share))
    return lives


def _lives(parameters: Parameters, agents: int, seed: int, grids: Grids) -> Lives:
    """They come in batches of one size, so that no number of them compiles anew."""
    require_size("households", agents, 1, MAX_HOUSEHOLDS)
    check(parameters)
    p = as_arrays(parameters)
    solution = compiled_solve(p, grids=replace(grids, spells=grids.spells and bool(p.unemployment > 0)))
    batches = [_one_batch(solution, np.asarray(seed), number) for number in np.arange(-(-agents // _BATCH))]
    lives = jax.tree.map(lambda *parts: np.concatenate(parts)[:agents], *batches)
    if not np.isfinite(lives.log_consumption).all():
        raise InputError("At these parameters some households cannot afford to consume anything.")
    return lives


@brief_program
def _one_batch(solution: Solution, seed: ArrayLike, number: ArrayLike) -> Lives:
    key = jax.random.fold_in(jax.random.key(seed), number)
    return simulate(solution, histories(key, _BATCH, solution.economy))


def compiled_solve(p: Parameters, *, grids: Grids, precision: Precision = "float64") -> Solution:
    """One program, whether or not the precision is named."""
    return _solve(p, grids=grids, precision=precision)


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
