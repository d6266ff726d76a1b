"""Describe the life cycle in the data, with standard errors and with no model.

These are the paper's Figures 3 (f), 4 and 11 to 13. `data_profiles` gives them on their own, and `curves`
sets some of them beside a fitted model's.

A *profile* is a statistic at each year of experience from 3 to 38, and a *period* is one of those years,
counted from zero. A *line* is a table with a row for each point of one series in one plot.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float

from hetinc.data.panel import Panel
from hetinc.errors import InputError, require_known
from hetinc.estimation.moments.cells import MIN_COUNT
from hetinc.messages import Message, prefixed
from hetinc.models.kaplan.data import all_profiles, moment_title, prepare_samples, time_unemployed
from hetinc.models.kaplan.parameters import AGE_AT_ENTRY, EXPERIENCE, OBSERVED_YEARS, WEEKS_IN_A_YEAR
from hetinc.models.kaplan.profiles import EFFECTS, Effects, Profile, is_observed, period_of
from hetinc.results.curves import curve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The titles of plots. The third is the standard deviation of weeks unemployed, among those with any.
UNEMPLOYMENT_PLOTS = ("share with any unemployment", "mean weeks, if any", "deviation of weeks, if any")
_RATIO_PLOTS = ("90-50 ratio of hours", "50-10 ratio of hours")
_BOOTSTRAP_REPLICATIONS = 200

RowWeights = Float[np.ndarray, " rows"]
StatisticsByPeriod = Float[np.ndarray, "statistics observed"]


@dataclass(frozen=True, eq=False)
class DataProfiles:
    """The life-cycle profiles of a sample, as `data_profiles` returns them.

    Attributes:
        curves: a table for each figure, by title, as in a result's `curves`. A row is one point, with its
            `panel` (the plot), its `series` (the line), where it is `at` along the `axis`, its `value` and
            its `std_error`.
        notes, warnings: about the samples, each prefixed by `Panel` or `Survey`.
    """

    curves: dict[str, pd.DataFrame]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def plot(self, title: str = "profiles") -> "Figure":
        """Draw one of the figures, with its confidence bands.

        Args:
            title: a key of `curves`.

        Returns:
            A Matplotlib figure.
        """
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
    """Estimate how the means, variances and covariances of log wages, hours and consumption change over life.

    No model is solved. Each log is regressed on dummies for experience and on the controls, which gives its
    mean profile. Products of the residuals are then regressed on experience and the effects, which gives the
    variances and covariances. Standard errors are clustered by household.

    Args:
        panel: it needs `year`, `wage`, annual `hours`, and `experience` or `age`. `consumption` and
            `weeks_unemployed` are used if present.
        survey: a separate sample that gives every moment that involves consumption.
        effects: whether to remove `"year"` effects, `"cohort"` effects or neither (`"raw"`). Several are
            drawn together, as in the paper's Figure 13.
        controls: a formula for the regressors besides experience. By default they are the effects interacted
            with four groups of `education`, and `race`.
        by: whether the life cycle is experience from 3 to 38, or age from 22 to 57 as in its Figure 12.
        seed: for the bootstrap of households that gives the errors of the ratios and of unemployment.

    Returns:
        `DataProfiles` with up to three `curves`. `"profiles"` holds the moments. `"ratios of hours"` holds
        the 90-50 and 50-10 ratios of raw hours. Given `weeks_unemployed`, `"unemployment"` holds the share
        with a spell, and the mean and the standard deviation of its length in weeks.

    Example:
        >>> small = hetinc.kaplan.Grids(assets=16, phi=2, fixed=3, persistent=5, transitory=3)
        >>> panel = hetinc.kaplan.simulate_panel(households=1_000, grids=small)
        >>> list(hetinc.kaplan.data_profiles(panel, effects=["year", "cohort"]).curves)
        ['profiles', 'ratios of hours', 'unemployment']
    """
    require_known("measure of the life cycle", by, ["experience", "age"])
    kinds_of_effects = [effects] if isinstance(effects, str) else list(effects)
    if not kinds_of_effects or not all(isinstance(sample, Panel) for sample in (panel, survey or panel)):
        raise InputError("data_profiles needs hetinc.Panel samples, and at least one kind of effects.")
    for kind in kinds_of_effects:
        require_known("effects", kind, EFFECTS)
    if by == "age":
        panel = _with_age_as_experience(panel)
        survey = survey and _with_age_as_experience(survey)
    samples = prepare_samples(panel, survey)

    profile_lines = []
    for kind in kinds_of_effects:
        series = "raw" if kind == "raw" else f"{kind} effects"
        # A time endowment of 1 leaves hours in their own units.
        for name, profile in all_profiles(samples, kind, controls, time_endowment=1.0).items():
            profile_lines.append(profile_curve(moment_title(name), series, profile))
    lines = {"profiles": profile_lines, "ratios of hours": hours_ratio_curves(samples["panel"], "data", seed)}
    if "weeks_unemployed" in panel:
        lines["unemployment"] = unemployment_curves(samples["panel"], seed)

    curves = {}
    for title, figure_lines in lines.items():
        table = pd.concat(figure_lines, ignore_index=True).drop(columns="count")
        curves[title] = table.assign(axis="age", at=table["at"] + AGE_AT_ENTRY) if by == "age" else table

    notes: list[Message] = []
    warnings: list[Message] = []
    for name, sample in samples.items():
        prefix = f"{name.capitalize()}: "
        notes += [prefixed(prefix, note) for note in sample.notes]
        warnings += [prefixed(prefix, warning) for warning in sample.warnings]
    return DataProfiles(curves, tuple(notes), tuple(warnings))


def experience_curve(
    plot: str, series: str, values: ArrayLike, std_errors: ArrayLike = np.nan, count: ArrayLike | None = None
) -> pd.DataFrame:
    """Make the line called `series`, in the plot titled `plot`, from 36 values for experience 3 to 38.

    A line from the data needs the `count` of households behind each point, so that the setting
    `min_cell`, for confidential data, can hide points with too few.
    """
    return curve(plot, series, "experience", EXPERIENCE[:OBSERVED_YEARS], values, std_errors, count)


def profile_curve(plot: str, series: str, profile: Profile) -> pd.DataFrame:
    """Make a line from an estimated profile, at the years of experience that have enough rows."""
    line = experience_curve(
        plot, series, profile.estimate.values, profile.estimate.std_errors, profile.counts
    )
    return line[profile.has_enough_rows]


def hours_ratio_curves(panel: Panel, series: str, seed: int | None) -> list[pd.DataFrame]:
    """Make lines of the 90-50 and 50-10 percentile ratios of hours, by experience (the paper's Figure 3 f).

    Hours are as reported, with no controls removed.

    Args:
        series: the name of the lines.
        seed: for the bootstrap that gives their standard errors, or None for no errors.
    """
    period = period_of(panel)
    log_hours = panel["log_hours"]
    rows = np.flatnonzero(is_observed(period) & np.isfinite(log_hours))
    # Sorted once by period and then by hours, the rows serve every replication of the bootstrap.
    rows = rows[np.lexsort((log_hours[rows], period[rows]))]
    sorted_log_hours = log_hours[rows]
    period_edges = np.searchsorted(period[rows], np.arange(OBSERVED_YEARS + 1))
    rows_in_period = np.diff(period_edges)

    def ratios(weight: RowWeights) -> StatisticsByPeriod:
        cumulative_weight = np.r_[0, weight[rows].cumsum()]
        weight_before_period = cumulative_weight[period_edges[:-1]]
        weight_in_period = np.diff(cumulative_weight[period_edges])
        ranks = weight_before_period + np.outer([0.9, 0.5, 0.1], weight_in_period)
        log_percentiles = sorted_log_hours[np.searchsorted(cumulative_weight, ranks) - 1]
        each_over_the_next = np.exp(-np.diff(log_percentiles, axis=0))
        return np.where(rows_in_period >= MIN_COUNT, each_over_the_next, np.nan)

    # What a percentile could disclose depends on the rows beyond it, which are a tenth.
    rows_in_tail = rows_in_period / 10
    return _bootstrapped_curves(panel, _RATIO_PLOTS, series, ratios, seed, [rows_in_tail, rows_in_tail])


def unemployment_curves(panel: Panel, seed: int) -> list[pd.DataFrame]:
    """Make three lines of the data's unemployment by experience, with bootstrap errors (Figure 4).

    They are the share of rows with any, and the mean and the standard deviation of weeks among those.
    """
    period = period_of(panel)
    weeks = WEEKS_IN_A_YEAR * time_unemployed(panel)
    all_rows = np.flatnonzero(is_observed(period) & np.isfinite(weeks))
    spell_rows = all_rows[weeks[all_rows] > 0]

    def mean_by_period(values: np.ndarray, rows: np.ndarray, weight: RowWeights) -> np.ndarray:
        """The weighted mean of `values`, which belong to these `rows`. It is NaN with too few of them."""
        count = np.bincount(period[rows], minlength=OBSERVED_YEARS)
        total_weight = np.bincount(period[rows], weight[rows], OBSERVED_YEARS)
        weighted_sum = np.bincount(period[rows], weight[rows] * values, OBSERVED_YEARS)
        return weighted_sum / np.where(count >= MIN_COUNT, total_weight, np.nan)

    def statistics(weight: RowWeights) -> StatisticsByPeriod:
        share_with_spell = mean_by_period(weeks[all_rows] > 0, all_rows, weight)
        mean = mean_by_period(weeks[spell_rows], spell_rows, weight)
        mean_square = mean_by_period(weeks[spell_rows] ** 2, spell_rows, weight)
        return np.array([share_with_spell, mean, np.sqrt(np.maximum(mean_square - mean**2, 0))])

    counts = [np.bincount(period[x], minlength=OBSERVED_YEARS) for x in (all_rows, spell_rows, spell_rows)]
    return _bootstrapped_curves(panel, UNEMPLOYMENT_PLOTS, "data", statistics, seed, counts)


def _bootstrapped_curves(
    panel: Panel,
    plots: Sequence[str],
    series: str,
    statistics: Callable[[RowWeights], StatisticsByPeriod],
    seed: int | None,
    counts: Sequence[np.ndarray],
) -> list[pd.DataFrame]:
    """Make a line for each of some weighted statistics, with standard errors from a Bayesian bootstrap.

    Each replication multiplies a household's weight by an exponential draw. Unlike resampling, that never
    leaves a year of experience empty.

    Args:
        plots, counts: for each statistic, the title of its plot and the rows behind each of its points.
        statistics: takes a weight for each row of the panel, and gives each statistic by experience.
        seed: None skips the bootstrap, and leaves the errors NaN.
    """
    weight = panel.weight
    household = panel.household
    values = statistics(weight)
    std_errors = np.full_like(values, np.nan)
    if seed is not None:
        generator = np.random.default_rng(seed)
        households = panel.households
        draws = []
        for _ in range(_BOOTSTRAP_REPLICATIONS):
            multiplier = generator.exponential(size=households)
            draws.append(statistics(weight * multiplier[household]))
        std_errors = np.std(draws, axis=0, ddof=1)
    return [
        experience_curve(plot, series, value, std_error, count)[np.isfinite(value)]
        for plot, value, std_error, count in zip(plots, values, std_errors, counts, strict=True)
    ]


def _with_age_as_experience(sample: Panel) -> Panel:
    """Replace experience by age less 19, with a note, so that the usual profiles run over ages 22 to 57."""
    sample.require(["age"], "A profile by age")
    note = Message(
        "kaplan-profiles-by-age",
        "Profiles are by age: experience stands for age less {age_at_entry}.",
        age_at_entry=AGE_AT_ENTRY,
    )
    return sample.assign(experience=f"age - {AGE_AT_ENTRY}").changed(notes=[note])
