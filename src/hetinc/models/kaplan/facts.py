"""The life cycle in the data, with errors and with no model: Figures 3 (f), 4 and 11 to 13."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from hetinc.data.panel import Panel
from hetinc.errors import InputError, require_known
from hetinc.estimation.moments.cells import MIN_COUNT
from hetinc.messages import prefixed
from hetinc.models.kaplan.data import all_profiles, prepare, time_unemployed, title
from hetinc.models.kaplan.parameters import AGE_AT_ENTRY, EXPERIENCE, OBSERVED_YEARS, WEEKS
from hetinc.models.kaplan.profiles import EFFECTS, Effects, Profile, is_observed, level_of
from hetinc.results.curves import curve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

UNEMPLOYMENT = ("share with any unemployment", "mean weeks, if any", "deviation of weeks, if any")
RATIOS = ("90-50 ratio of hours", "50-10 ratio of hours")
_REPLICATIONS = 200
Statistics = Callable[[np.ndarray], np.ndarray]  # from the rows' weights, to statistics by experience


@dataclass(frozen=True, eq=False)
class DataProfiles:
    """`curves` holds, by title, tidy tables with a `value` and a `std_error`, as a result's curves do."""

    curves: dict[str, pd.DataFrame]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def plot(self, title: str = "profiles") -> "Figure":
        from hetinc.report.figures import draw

        require_known("figure", title, self.curves)
        return draw(self.curves[title], title)


def data_profiles(
    panel: Panel,
    *,
    survey: Panel | None = None,
    effects: Effects | Sequence[Effects] = "year",
    controls: str | None = None,
    by: Literal["experience", "age"] = "experience",
    seed: int = 0,
) -> DataProfiles:
    """The moments of log wages, hours and consumption over the life cycle, without a fit.

    The curves are `"profiles"`, `"ratios of hours"` and, given `weeks_unemployed`, `"unemployment"`.

    Args:
        panel, survey, controls: as for `fit`, but consumption may be absent.
        effects: `"year"`, `"cohort"` or `"raw"`; several are drawn together, as in Figure 13.
        by: experience from 3 to 38, or age from 22 to 57, as in Figure 12.
        seed: for the bootstrap of households that gives the errors of the ratios and of unemployment.
    """
    require_known("measure of the life cycle", by, ["experience", "age"])
    views = [effects] if isinstance(effects, str) else list(effects)
    if not views or not all(isinstance(sample, Panel) for sample in (panel, survey or panel)):
        raise InputError("data_profiles needs hetinc.Panel samples, and at least one kind of effects.")
    for view in views:
        require_known("effects", view, EFFECTS)
    if by == "age":
        panel, survey = _by_age(panel), survey and _by_age(survey)
    samples = prepare(panel, survey)
    profiles = [
        profile_curve(title(name), "raw" if view == "raw" else f"{view} effects", found)
        for view in views
        for name, found in all_profiles(samples, view, controls, 1.0).items()
    ]
    curves = {"profiles": profiles, "ratios of hours": ratio_curves(samples["panel"], "data", seed)}
    if "weeks_unemployed" in panel:
        curves["unemployment"] = unemployment_curves(samples["panel"], seed)
    frames = {
        name: pd.concat(lines, ignore_index=True).drop(columns="count") for name, lines in curves.items()
    }
    if by == "age":
        frames = {name: x.assign(axis="age", at=x["at"] + AGE_AT_ENTRY) for name, x in frames.items()}
    notes, warnings = (
        tuple(
            prefixed(f"{name.capitalize()}: ", line)
            for name, x in samples.items()
            for line in getattr(x, kind)
        )
        for kind in ("notes", "warnings")
    )
    return DataProfiles(frames, notes, warnings)


def by_experience(
    panel: str, series: str, values: ArrayLike, errors: ArrayLike = np.nan, count: ArrayLike | None = None
) -> pd.DataFrame:
    return curve(panel, series, "experience", EXPERIENCE[:OBSERVED_YEARS], values, errors, count)


def profile_curve(panel: str, series: str, found: Profile) -> pd.DataFrame:
    return by_experience(panel, series, found.estimate.values, found.estimate.std_errors, found.counts)[
        found.seen
    ]


def ratio_curves(panel: Panel, series: str, seed: int | None) -> list[pd.DataFrame]:
    """Figure 3 (f), in hours as reported. With no `seed` there are no errors."""
    level, log_hours = level_of(panel), panel["log_hours"]
    rows = np.flatnonzero(is_observed(level) & np.isfinite(log_hours))
    rows = rows[np.lexsort((log_hours[rows], level[rows]))]
    edges, ordered = np.searchsorted(level[rows], np.arange(OBSERVED_YEARS + 1)), log_hours[rows]

    def ratios(weight: np.ndarray) -> np.ndarray:
        below = np.r_[0, weight[rows].cumsum()]
        ranks = below[edges[:-1]] + np.outer([0.9, 0.5, 0.1], np.diff(below[edges]))
        quantiles = ordered[np.searchsorted(below, ranks) - 1]
        return np.where(np.diff(edges) >= MIN_COUNT, np.exp(-np.diff(quantiles, axis=0)), np.nan)

    beyond = np.diff(edges) / 10  # the outer quantiles
    return _bootstrapped(panel, RATIOS, series, ratios, seed, [beyond, beyond])


def unemployment_curves(panel: Panel, seed: int) -> list[pd.DataFrame]:
    """Figure 4."""
    level, weeks = level_of(panel), WEEKS * time_unemployed(panel)
    rows = np.flatnonzero(is_observed(level) & np.isfinite(weeks))
    spells = rows[weeks[rows] > 0]

    def means(where: np.ndarray, weight: np.ndarray, values: np.ndarray) -> np.ndarray:
        count, total, sums = (
            np.bincount(level[where], x, OBSERVED_YEARS)
            for x in (None, weight[where], weight[where] * values)
        )
        return sums / np.where(count >= MIN_COUNT, total, np.nan)

    def statistics(weight: np.ndarray) -> np.ndarray:
        mean, square = (means(spells, weight, weeks[spells] ** power) for power in (1, 2))
        return np.array(
            [means(rows, weight, weeks[rows] > 0), mean, np.sqrt(np.maximum(square - mean**2, 0))]
        )

    counts = [np.bincount(level[where], minlength=OBSERVED_YEARS) for where in (rows, spells, spells)]
    return _bootstrapped(panel, UNEMPLOYMENT, "data", statistics, seed, counts)


def _bootstrapped(
    panel: Panel,
    names: Sequence[str],
    series: str,
    statistics: Statistics,
    seed: int | None,
    counts: Sequence[np.ndarray],
) -> list[pd.DataFrame]:
    """Each replication gives each household an exponential weight, so none leaves a cell empty."""
    weight, household = panel.weight, panel.household
    values = statistics(weight)
    errors = np.full_like(values, np.nan)
    if seed is not None:
        generator, size = np.random.default_rng(seed), panel.households
        draws = [
            statistics(weight * generator.exponential(size=size)[household]) for _ in range(_REPLICATIONS)
        ]
        errors = np.std(draws, axis=0, ddof=1)
    lines = zip(names, values, errors, counts, strict=True)
    return [by_experience(name, series, x, error, count)[np.isfinite(x)] for name, x, error, count in lines]


def _by_age(sample: Panel) -> Panel:
    sample.require(["age"], "A profile by age")
    note = f"Profiles are by age: experience stands for age less {AGE_AT_ENTRY}."
    return sample.assign(experience=f"age - {AGE_AT_ENTRY}").changed(notes=[note])
