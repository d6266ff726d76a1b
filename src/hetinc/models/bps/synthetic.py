"""Panels of couples simulated from the model, with the columns that a user's file has.

`model.simulate` gives the deviations of the logs from their predictable paths. This module adds those paths,
lasting differences between couples, wealth, taxes, spells out of work and measurement error.
"""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Bool, Float

from hetinc.data.panel import Panel
from hetinc.errors import InputError, require_known
from hetinc.models.bps.model import (
    PERMANENT,
    TRANSITORY,
    W1,
    W2,
    Y1,
    Y2,
    C,
    Exposure,
    Parameters,
    State,
    simulate,
)
from hetinc.models.bps.presets import AGE_GROUPS, COLUMNS, ELASTICITIES, PRESETS
from hetinc.models.synthetic import (
    long_panel,
    overlapping_cohorts,
    require_values,
    require_variances,
    survey_years,
    with_preset,
    with_values,
)
from hetinc.runtime.programs import brief_program

ByWave = Float[np.ndarray, "households waves"]
_FIRST_YEAR = 1998  # these three are the paper's
_YOUNGEST, _OLDEST = 30, 57
_RETIREMENT_AGE = 65
_INTEREST_RATE = 0.02
_MU = 0.1
_KEPT = 0.85  # of mean earnings, after tax
_WORK_RATE = 0.8
_MEAN_EARNINGS = 45_000.0  # earner 1's geometric mean
_LOG_HOURS = (7.7, 7.3)
_SD_OF_WAGE = 0.5  # of the lasting differences in each log wage
_SD_OF_HOURS = (0.5, 0.9)  # likewise for each earner's log hours, as a multiple of that of the log wage
_SD_OF_CONSUMPTION = 0.35

_simulate = brief_program(simulate)


def simulate_panel(
    parameters: Parameters | None = None,
    *,
    households: int,
    seed: int = 0,
    preset: str | None = None,
    values: Mapping[str, float] | None = None,
    waves: int = 6,
    spacing: int = 2,
) -> Panel:
    """Simulate a panel of couples from 1998 on, each seen while earner 1 is from 30 to 57 years old.

    Shocks are normal. The spouse works in four waves out of five, whatever the shocks. Taxes have a
    progressivity of 0.1. Measurement error has its assumed shares of the variances of the simulated logs.

    Args:
        parameters: the true values; the default is `Parameters()`.
        households: how many couples to draw.
        seed: for the random draws. The same seed gives the same panel.
        preset: a column of the paper's Table 4, whose printed elasticities are then the true ones.
        values: parameters to change by name, such as `{"eta_h2_w2": 0.5}`.
        waves: how many times the survey is taken.
        spacing: the years between waves.

    Returns:
        A panel with both ages, both earners' log earnings and log hours, `log_consumption`, `wealth`, the
        taxes `mu` and `chi`, and the true `pi` and `s`. The spouse's logs are empty in a wave without work.

    Raises:
        InputError: if the shocks or the measurement errors have covariances that no random variables have.

    Example:
        >>> hetinc.bps.simulate_panel(households=100, waves=3).years.tolist()
        [1998, 2000, 2002]
    """
    p = parameters or Parameters()
    if preset is not None:
        require_known("preset", preset, PRESETS)
        p = with_preset(p, preset, dict(zip(ELASTICITIES, COLUMNS[preset].printed, strict=True)))
    p = jax.tree.map(np.asarray, with_values(p, values))
    _require_possible(p)
    years = survey_years(_FIRST_YEAR, waves, spacing, households)
    _, years_at_work = overlapping_cohorts(years, households, _OLDEST - _YOUNGEST + 1, seed)
    rng = np.random.default_rng([seed, 1])
    age = _YOUNGEST + years_at_work
    ages = np.array([age, np.maximum(age - rng.integers(-2, 7, (households, 1)), 0)])
    seen = (age >= _YOUNGEST) & (age <= _OLDEST)
    works = rng.random(age.shape) < _WORK_RATE

    pi = np.clip(0.01 * (age - 27), 0.01, 0.4) * rng.uniform(0.0, 2.0, (households, 1))
    s = p.earnings_ratio / (p.earnings_ratio + _WORK_RATE)
    exposure = Exposure.of(ages, spacing, p.age_groups)
    lasting = rng.standard_normal((5, households, 1))
    noise = rng.standard_normal((5, *age.shape))

    # Taxes make the responses depend on q, earner 1's share of earnings in the wave before. They do so only
    # a little, so a few passes with the same shocks bring the two into line.
    q = np.full(age.shape, s)
    for _ in range(3):
        logs = np.array(_simulate(p, jax.random.key(seed), State(pi, s, q, np.asarray(_MU)), exposure))
        logs[C] += _SD_OF_CONSUMPTION * lasting[C] + np.sqrt(p.v_mu_c) * noise[C]
        for earner, (y, w) in enumerate([(Y1, W1), (Y2, W2)]):
            in_sample = seen & works if earner else seen
            hours = logs[y] - logs[w]
            wage = logs[w] + _SD_OF_WAGE * lasting[w]
            hours += _SD_OF_HOURS[earner] * wage.std() * lasting[y]
            logs[y], logs[w] = _with_errors(p, wage + hours, wage, ages[earner], in_sample, noise[[y, w]])
        earnings = _levels(logs[Y1], _MEAN_EARNINGS, seen)
        spouse_earnings = _levels(logs[Y2], _MEAN_EARNINGS / p.earnings_ratio, seen & works)
        total = earnings + works * spouse_earnings
        q[:, 1:] = (earnings / total)[:, :-1]

    chi = _KEPT * total.mean() ** _MU
    after_tax = chi * total ** (1 - _MU)
    kept_at_margin = (1 - _MU) * _mean(after_tax / total, seen)
    consumption = _levels(logs[C], p.consumption_ratio * kept_at_margin * _MEAN_EARNINGS, seen)
    # Wealth is what gives the next wave its pi. Expected earnings are flat, so human wealth is an annuity.
    years_left = np.maximum(_RETIREMENT_AGE + 1 - (age + spacing), 0)
    annuity = (1 - (1 + _INTEREST_RATE) ** -years_left) * (1 + _INTEREST_RATE) / _INTEREST_RATE
    next_pi = np.c_[pi[:, 1:], pi[:, -1:]]
    wealth = next_pi / (1 - next_pi) * annuity * np.exp(_mean(np.log(after_tax), seen))
    columns = {
        "age": age,
        "spouse_age": ages[1],
        "log_earnings": np.log(earnings),
        "log_hours": _LOG_HOURS[0] + logs[Y1] - logs[W1],
        "log_spouse_earnings": np.where(works, np.log(spouse_earnings), np.nan),
        "log_spouse_hours": np.where(works, _LOG_HOURS[1] + logs[Y2] - logs[W2], np.nan),
        "log_consumption": np.log(consumption),
        "wealth": wealth,
    }
    return long_panel(years, columns | {"mu": _MU, "chi": chi, "pi": pi, "s": s}, seen)


def _require_possible(p: Parameters) -> None:
    """Refuse parameters from which nothing can be drawn, such as a fit's negative variances."""
    require_values(p)
    require_variances(p, ["v_mu_c", *PERMANENT[:2], *TRANSITORY[:2]])
    for own_1, own_2, shared in (PERMANENT, TRANSITORY):
        if np.max(np.square(getattr(p, shared))) > np.min(getattr(p, own_1)) * np.min(getattr(p, own_2)):
            raise InputError(f"{shared} is too large for {own_1} and {own_2}: a correlation cannot exceed 1.")
    if not (p.consumption_ratio > 0 and p.earnings_ratio > 0):  # type: ignore[operator]
        raise InputError("consumption_ratio and earnings_ratio must be positive.")


def _with_errors(
    p: Parameters,
    earnings: ByWave,
    wage: ByWave,
    age: ByWave,
    in_sample: Bool[np.ndarray, "households waves"],
    noise: Float[np.ndarray, "2 households waves"],
) -> tuple[ByWave, ByWave]:
    """An earner's log earnings and wage, with errors that have their shares of each age's variances."""
    shares = p.error_scale * np.broadcast_to(p.error_shares, 3)
    true = np.array([earnings, earnings - wage, wage])
    group = np.searchsorted(AGE_GROUPS, age, "right")
    variances = np.zeros((3, *age.shape))
    for number in np.unique(group[in_sample]):
        variances[:, group == number] = true[:, in_sample & (group == number)].var(axis=1, keepdims=True)
    v_y, v_h, v_w = variances * (shares / (1 - shares))[:, None, None]
    covariance = (v_y + v_w - v_h) / 2
    possible = covariance**2 <= v_y * v_w * (1 + 1e-9)
    if not ((shares >= 0) & (shares < 1)).all() or possible[in_sample].mean() < 0.5:
        raise InputError(
            "No measurement errors have these shares of the variances of earnings, hours and wages, since "
            "the error in the wage is the difference of the other two. Make the three shares more alike."
        )
    # A thin age group's variances can stray beyond what is possible by chance.
    correlation = np.clip(covariance / np.sqrt(np.maximum(v_y * v_w, np.finfo(float).tiny)), -1, 1)
    in_wage = correlation * noise[0] + np.sqrt(1 - correlation**2) * noise[1]
    return earnings + np.sqrt(v_y) * noise[0], wage + np.sqrt(v_w) * in_wage


def _mean(values: ByWave, where: np.ndarray) -> float:
    """The mean of the cells `where`, or of all if a tiny sample has none."""
    return float(np.mean(values[where] if where.any() else values))


def _levels(logs: ByWave, mean: float, where: np.ndarray) -> ByWave:
    """Levels that are proportional to `exp(logs)`, and have this geometric mean in the cells `where`."""
    return mean * np.exp(logs - _mean(logs, where))
