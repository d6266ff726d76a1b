"""Draw panels from the model, with the measurement error and the units of a survey.

`simulate_panel` makes a new panel, and `resimulate` copies the pattern of the data for the parametric
bootstrap. Both take true lives from `simulation` and turn them into what a household would report.

A *period* is a year of working life, counted from zero at 3 years of experience. The *time endowment* is the
most hours that one could work in a year. The model's hours are a share of it, and the model's unit of money
is the mean hourly wage times it.
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.messages import Message
from hetinc.models.kaplan.checks import check
from hetinc.models.kaplan.parameters import (
    AGE_AT_ENTRY,
    EXPERIENCE,
    OBSERVED_YEARS,
    PAPER_GRIDS,
    TIME_ENDOWMENT,
    WEEKS_IN_A_YEAR,
    Grids,
    Parameters,
    as_float_arrays,
)
from hetinc.models.kaplan.presets import published
from hetinc.models.kaplan.profiles import period_of
from hetinc.models.kaplan.simulation import Lives, draw_histories, simulate
from hetinc.models.kaplan.solver import Solution, compiled_solve
from hetinc.models.synthetic import (
    in_pattern_of,
    long_panel,
    overlapping_cohorts,
    survey_years,
    with_preset,
    with_values,
)
from hetinc.numerics.sizes import require_size
from hetinc.runtime.programs import brief_program

MAX_HOUSEHOLDS = 1_000_000
# A larger share of households beyond the top of the asset grid, in any year, earns a warning.
TOLERATED_SHARE_OFF_GRID = 1e-3
_FIRST_SURVEY_YEAR = 1978
_MEAN_HOURLY_WAGE = 15.0  # sets the unit of money in a simulated panel
_BATCH_SIZE = 10_000  # agents
_TOLERATED_HOURS_GAP = 0.02  # between the logs of hours worked and of the hours on which pensions rest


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
    """Simulate a survey panel from the model, with measurement error, that `fit` can take as it is.

    The survey starts in 1978. Cohorts overlap, so that every wave has all ages from 22 to 59, and a household
    is seen in each wave that falls in its working life. Hours are annual, and money is scaled to a mean
    hourly wage of 15.

    A fit bases pensions on the panel's own mean hours. To agree with that, `average_hours` is set to the
    hours that the simulated households work, if those are over 2% from it. If you give `parameters` or
    `average_hours` yourself, it is left alone and the panel has a warning.

    Args:
        parameters: the model's `Parameters`. The default is column 1 of the paper's Table 2.
        households: the number to draw.
        seed: for the cohorts, the shocks and the measurement error.
        preset: a column of the paper, from `PRESETS`, whose published values to use. It fills the fields that
            `parameters` leaves at their defaults, and is refused if they set one of its fields otherwise.
        values: parameters to change by name, after the preset.
        waves: the number of surveys.
        spacing: the years from one survey to the next.
        grids: the number of points for each state variable.

    Returns:
        A `Panel` with `id`, `year`, `age`, `experience`, `log_wage`, `log_hours`, `log_income` (earnings
        after tax), `log_consumption`, `wealth` (at the start of the year) and `weeks_unemployed`.

    Raises:
        InputError: if a parameter is out of range, or some households cannot afford to consume.

    Example:
        >>> small = hetinc.kaplan.Grids(assets=16, phi=2, fixed=3, persistent=5, transitory=3)
        >>> hetinc.kaplan.simulate_panel(households=500, values={"gamma": 2.0}, grids=small).households
        500
    """
    years = survey_years(_FIRST_SURVEY_YEAR, waves, spacing, households)
    published_values = {} if preset is None else published(preset).values
    p = with_values(with_preset(parameters or Parameters(), preset, published_values), values)

    warnings = []
    hours_worked = average_hours(p, grids)
    if abs(np.log(hours_worked / p.average_hours)) > _TOLERATED_HOURS_GAP:
        if parameters is None and "average_hours" not in (values or {}):
            p = with_values(p, {"average_hours": hours_worked})
        else:
            warning = Message(
                "kaplan-average-hours-mismatch",
                "Pensions were simulated with average_hours = {average_hours:g}, but a fit takes that from "
                "the hours worked, {hours_worked:.3f}. To recover the parameters, fix it in the fit.",
                average_hours=p.average_hours,
                hours_worked=hours_worked,
            )
            warnings.append(warning)

    # Whole lives are simulated, and then each household's periods in the survey's years are picked out.
    entry_year, period = overlapping_cohorts(years, households, len(EXPERIENCE), seed)
    working = (period >= 0) & (period < len(EXPERIENCE))
    period = np.clip(period, 0, len(EXPERIENCE) - 1)
    reports = survey_reports(p, simulate_lives(p, len(entry_year), seed, grids), seed)
    columns = {"age": EXPERIENCE[period] + AGE_AT_ENTRY, "experience": EXPERIENCE[period]}
    for name, by_period in reports.items():
        columns[name] = np.take_along_axis(by_period, period, axis=1)
    panel = long_panel(years, columns, working)
    return panel.changed(warnings=warnings) if warnings else panel


def average_hours(parameters: Parameters, grids: Grids) -> float:
    """The geometric mean of simulated hours at experience 3 to 38, as a share of the time endowment.

    This is what the first stage of a fit would find, and base pensions on.
    """
    lives = _simulate_in_batches(parameters, _BATCH_SIZE, 0, grids)
    return float(np.exp(lives.log_hours[:, :OBSERVED_YEARS].mean()))


def resimulate(
    samples: Mapping[str, Panel], grids: Grids, time_endowment: float, parameters: Parameters, seed: int
) -> tuple[Panel, Panel | None]:
    """Draw one sample for the parametric bootstrap, with the rows and the empty cells of the data.

    Each household of the data gets a simulated life, which is read at its rows' experience. Age is replaced
    by the model's, experience plus 19, because the target for wealth is estimated by age.

    Args:
        samples: the fit's `"panel"` and any `"survey"`, from `data.prepare_samples`.

    Returns:
        The new panel, and the new survey or None.
    """
    drawn = {}
    for number, (name, sample) in enumerate(samples.items()):
        own_seed = 2 * seed + number  # so that no two samples of any replications share one
        lives = simulate_lives(parameters, sample.households, own_seed, grids)
        reports = survey_reports(parameters, lives, own_seed, time_endowment)
        period = period_of(sample)
        working = (period >= 0) & (period < len(EXPERIENCE))
        valid_period = period % len(EXPERIENCE)  # any will do for a row outside working life
        columns = {
            column: np.where(working, by_period[sample.household, valid_period], np.nan)
            for column, by_period in reports.items()
            if column in sample
        }
        if "age" in sample:
            columns["age"] = sample["experience"] + AGE_AT_ENTRY
        drawn[name] = in_pattern_of(sample, columns)
    return drawn["panel"], drawn.get("survey")


def simulate_lives(parameters: Parameters, agents: int, seed: int, grids: Grids) -> Lives:
    """Solve the model and simulate `agents` as NumPy arrays. Log a warning if many save beyond the grid."""
    lives = _simulate_in_batches(parameters, agents, seed, grids)
    share_off_grid = np.mean(lives.saving > grids.asset_range, axis=0).max()
    if share_off_grid > TOLERATED_SHARE_OFF_GRID:
        logging.getLogger("hetinc").warning("kaplan: %s", off_grid_warning(share_off_grid))
    return lives


def off_grid_warning(share: float) -> Message:
    """The warning that, in the worst year, this `share` of households save beyond the asset grid."""
    return Message(
        "kaplan-off-grid",
        "Up to {share:.1%} of households save beyond the asset grid. Raise its asset_range.",
        share=share,
    )


def survey_reports(
    p: Parameters, lives: Lives, seed: int, time_endowment: float = TIME_ENDOWMENT
) -> dict[str, Float[np.ndarray, "agents years"]]:
    """Turn true lives into what a survey would record, in hours and at a mean hourly wage of 15.

    Log earnings, hours and consumption get independent normal errors. The wage is earnings over hours, so it
    carries the first error less the second. Wealth and weeks of unemployment are reported exactly.

    Returns:
        An array for each column of a `Panel`. `log_income` is NaN where earnings after tax are not positive.
    """
    normal = np.random.default_rng([seed, 1]).standard_normal((3, *lives.wealth.shape))
    # The variances are those of the errors in log earnings, hours and consumption, in that order.
    standard_deviations = np.sqrt(np.array([p.v_mu_y, p.v_mu_h, p.v_mu_c]))
    earnings_error, hours_error, consumption_error = standard_deviations[:, None, None] * normal
    # Centred so that the mean reported wage, which is the unit of wealth, is the true one.
    earnings_error -= (p.v_mu_y + p.v_mu_h) / 2
    income = np.asarray(p.tax.after_tax(np.exp(lives.log_wage + lives.log_hours)))
    annualised_wage = _MEAN_HOURLY_WAGE * time_endowment
    return {
        "log_wage": lives.log_wage + np.log(_MEAN_HOURLY_WAGE) + earnings_error - hours_error,
        "log_hours": lives.log_hours + np.log(time_endowment) + hours_error,
        "log_income": np.log(annualised_wage * np.where(income > 0, income, np.nan)) + earnings_error,
        "log_consumption": lives.log_consumption + np.log(annualised_wage) + consumption_error,
        "wealth": annualised_wage * lives.wealth,
        "weeks_unemployed": WEEKS_IN_A_YEAR * (1 - np.exp(lives.log_endowment)),
    }


def _simulate_in_batches(parameters: Parameters, agents: int, seed: int, grids: Grids) -> Lives:
    """Check, solve and simulate the model. Batches have one size, so one program serves any `agents`."""
    require_size("households", agents, 1, MAX_HOUSEHOLDS)
    check(parameters)
    p = as_float_arrays(parameters)
    solution = compiled_solve(p, grids=replace(grids, spells=grids.spells and bool(p.unemployment > 0)))
    batch_numbers = np.arange(math.ceil(agents / _BATCH_SIZE))
    batches = [_one_batch(solution, np.asarray(seed), number) for number in batch_numbers]
    lives = jax.tree.map(lambda *parts: np.concatenate(parts)[:agents], *batches)
    if not np.isfinite(lives.log_consumption).all():
        raise InputError("At these parameters some households cannot afford to consume anything.")
    return lives


@brief_program
def _one_batch(solution: Solution, seed: ArrayLike, number: ArrayLike) -> Lives:
    """Draw and simulate the batch with this `number`, which has its own stream of random numbers."""
    key = jax.random.fold_in(jax.random.key(seed), number)
    return simulate(solution, draw_histories(key, _BATCH_SIZE, solution.economy))
