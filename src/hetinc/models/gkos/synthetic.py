"""Panels drawn from the process."""

from collections.abc import Mapping

import jax
import numpy as np

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.models.gkos.data import EarningsSample
from hetinc.models.gkos.model import simulate
from hetinc.models.gkos.presets import BENCHMARK, published
from hetinc.models.gkos.process import FIRST_AGE, Parameters, check
from hetinc.models.synthetic import in_pattern_of, long_panel, overlapping_cohorts, survey_years, with_values
from hetinc.runtime.programs import brief_program

_MOST_EARNINGS = 1e12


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
    """Earnings in dollars from 1978 on, zeros included.

    One cohort is followed from 25 to 60. Given `waves`, cohorts overlap, so that each wave has every age.
    """
    if parameters is not None and preset is not None:
        raise InputError("Give parameters or a preset, not both.")
    p = with_values(parameters or published(preset or BENCHMARK), values)
    check(p)
    years = survey_years(
        1978, len(range(0, p.ages, max(spacing, 1))) if waves is None else waves, spacing, households
    )
    if waves is None:
        age = np.broadcast_to(years - years[0], (households, len(years)))
    else:
        age = overlapping_cohorts(years, households, p.ages, seed)[1]
    earnings = np.take_along_axis(earnings_of(p, seed, households), np.clip(age, 0, p.ages - 1), axis=1)
    seen = (age >= 0) & (age < p.ages)
    capped = int(np.sum(seen & (earnings > _MOST_EARNINGS)))
    warning = f"The process explodes, so {capped:,} earnings are capped at {_MOST_EARNINGS:g} dollars."
    panel = long_panel(years, {"age": FIRST_AGE + age, "earnings": earnings.clip(max=_MOST_EARNINGS)}, seen)
    return panel.changed(warnings=[warning] * bool(capped))


def resimulate(data: EarningsSample, name: str, parameters: Parameters, seed: int) -> tuple[Panel, None]:
    """A draw from the process with the rows and empty cells of the data."""
    panel = data.panel
    return in_pattern_of(
        panel, {name: earnings_of(parameters, seed, panel.households)[panel.household, data.year]}
    ), None


def earnings_of(parameters: Parameters, seed: int, households: int) -> np.ndarray:
    return np.asarray(_earnings(jax.tree.map(np.asarray, parameters), np.asarray(seed), households))


@brief_program
def _earnings(parameters: Parameters, seed: np.ndarray, households: int) -> jax.Array:
    return simulate(parameters, jax.random.key(seed), households).earnings
