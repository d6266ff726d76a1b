"""The paper's figures for a fitted model, with the data's lines beside the model's.

A figure is a table of lines, as `results.curves` defines it. The statistics come from `facts`,
`decompositions` and `policies`, and `postestimation` adds the figures to the result.

A *line* is one series in one plot, with a row for each point. The *first stage* is what is estimated before
the model is solved, such as wages and unemployment. The *labour wedge* is the term that unemployment adds to
the first-order condition for hours, and its figure splits the change in the variance of log hours by cause.
"""

from collections.abc import Callable

import jax
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from hetinc.data.panel import Panel
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.problems.parameters import with_fields
from hetinc.models.kaplan.data import DataMoments, moment_title
from hetinc.models.kaplan.decompositions import hours_margins, labour_wedge, wealth_statistics
from hetinc.models.kaplan.facts import (
    UNEMPLOYMENT_PLOTS,
    experience_curve,
    hours_ratio_curves,
    profile_curve,
    unemployment_curves,
)
from hetinc.models.kaplan.first_stage import Fields, FirstStage
from hetinc.models.kaplan.parameters import (
    EXPERIENCE,
    OBSERVED_YEARS,
    WEEKS_IN_A_YEAR,
    Grids,
    Parameters,
    as_float_arrays,
)
from hetinc.models.kaplan.policies import policy_curves
from hetinc.models.kaplan.profiles import period_of
from hetinc.models.kaplan.solver import compiled_solve
from hetinc.models.kaplan.synthetic import simulate_lives, survey_reports
from hetinc.results.curves import curve

_AGENTS = 20_000  # simulated for the labour wedge
_SURVEYED_AGENTS = 10_000  # those among them whose reports are set beside the data

# The values of some lines, by (plot, series). Each is one for every working year, or a constant.
LineValues = dict[tuple[str, str], ArrayLike]


def result_curves(
    p: Parameters,
    data_moments: DataMoments,
    first_stage: FirstStage,
    fixed: frozenset[str],
    grids: Grids,
    seed: int,
) -> dict[str, pd.DataFrame]:
    """Make every figure of a result except that of the matched moments.

    Args:
        p: the fitted parameters.
        fixed: the fields that the user holds, which get no error band from the first stage.
        seed: for the simulated agents, and for the bootstrap of the data.

    Returns:
        A table of lines for each figure, by title. The two on unemployment need `grids.spells`.
    """
    panel = data_moments.samples["panel"]
    lives = simulate_lives(p, _AGENTS, seed, grids)
    surveyed_lives = jax.tree.map(lambda by_agent: by_agent[:_SURVEYED_AGENTS], lives)
    simulated = _as_cross_section(survey_reports(p, surveyed_lives, seed))

    wages = [
        profile_curve(moment_title("mean_w"), "data", data_moments.mean_wages),
        profile_curve(moment_title("var_w"), "data", data_moments.wage_variance),
        *_first_stage_curves(_wage_lines, p, first_stage, fixed),
    ]
    if first_stage.wage_fit:
        wages += _autocovariance_curves(*first_stage.wage_fit)
    wedge = labour_wedge(p, lives)
    figures = {
        "wages": wages,
        "ratios of hours": [
            *hours_ratio_curves(panel, "data", seed),
            *hours_ratio_curves(simulated, "model", None),
        ],
        "labour wedge": [_series_curve("change in var(log hours)", name, wedge[name]) for name in wedge],
        "wealth": _data_and_model_curves(wealth_statistics, "wealth", panel, simulated),
        "policy functions": [policy_curves(compiled_solve(as_float_arrays(p), grids=grids))],
    }
    if grids.spells:
        reported = unemployment_curves(panel, seed) if "weeks_unemployed" in panel else []
        figures["unemployment"] = reported + _first_stage_curves(_unemployment_lines, p, first_stage, fixed)
        figures["margins of hours"] = _data_and_model_curves(
            hours_margins, "weeks_unemployed", panel, simulated
        )
    return {title: pd.concat(lines, ignore_index=True) for title, lines in figures.items()}


def _as_cross_section(reports: dict[str, np.ndarray]) -> Panel:
    """Make every year of every life a row of one survey, so that its mean wage is that of all ages.

    The survey's calendar year is arbitrary.
    """
    agents = len(reports["wealth"])
    columns = {
        name: reports[name].ravel() for name in ("log_wage", "log_hours", "wealth", "weeks_unemployed")
    }
    return Panel(pd.DataFrame({"year": 2000, "experience": np.tile(EXPERIENCE, agents), **columns}))


def _data_and_model_curves(
    statistics: Callable[[Panel], pd.DataFrame], needed_column: str, panel: Panel, simulated: Panel
) -> list[pd.DataFrame]:
    """Make a plot of each column of `statistics`, with a line for the model and one for the data.

    The data's is left out if the panel lacks the `needed_column`.
    """
    lines = []
    if needed_column in panel:
        counts = _rows_by_experience(panel, needed_column)
        for plot, values in statistics(panel).items():
            lines.append(_series_curve(str(plot), "data", values, counts.reindex(values.index, fill_value=0)))
    for plot, values in statistics(simulated).items():
        lines.append(_series_curve(str(plot), "model", values))
    return lines


def _first_stage_curves(
    lines_of: Callable[[Parameters], LineValues], p: Parameters, stage: FirstStage, fixed: frozenset[str]
) -> list[pd.DataFrame]:
    """Make the lines that `lines_of` computes from the parameters, with error bands from the first stage.

    The bands are by the delta method. A line that no estimate of the first stage moves has none.
    """

    def stacked_lines(fields: Fields) -> np.ndarray:
        estimated = {name: value for name, value in fields.items() if name not in fixed and hasattr(p, name)}
        lines = lines_of(with_fields(p, estimated)).values()
        return np.concatenate([np.broadcast_to(line, len(EXPERIENCE))[:OBSERVED_YEARS] for line in lines])

    values, std_errors = stage.delta_method(stacked_lines)
    values = values.reshape(-1, OBSERVED_YEARS)
    std_errors = np.where(std_errors > 0, std_errors, np.nan).reshape(-1, OBSERVED_YEARS)
    return [
        experience_curve(plot, series, value, std_error)
        for (plot, series), value, std_error in zip(lines_of(p), values, std_errors, strict=True)
    ]


def _wage_lines(p: Parameters) -> LineValues:
    """The model's mean and variance of measured log wages, and that variance's parts (Figure 16 a, c, d).

    The log wage is its mean profile plus a fixed effect alpha, an AR(1) with the shock eta, and a transitory
    shock eps. A parameter whose name starts with `v_` is a variance.
    """
    persistent = p.v_eta * np.cumsum(p.rho ** (2 * np.arange(len(EXPERIENCE))))
    transitory = p.v_eps * p.v_eps_profile
    parts = "parts of var(log wage)"
    return {
        (moment_title("mean_w"), "model"): p.wage_profile,
        (moment_title("var_w"), "model"): p.v_alpha + persistent + transitory,
        (parts, "fixed"): p.v_alpha,
        (parts, "persistent"): persistent,
        (parts, "transitory, with measurement error"): transitory,
    }


def _unemployment_lines(p: Parameters) -> LineValues:
    """The model's probability of a spell, and the mean and the standard deviation of its weeks (Figure 4).

    `incidence` is the probability of a spell of unemployment at each year of experience, and `unemployment`
    is a scalar that multiplies it. `spell_mean` and `spell_sd` are shares of a year, given a spell.
    """
    share_plot, mean_plot, sd_plot = UNEMPLOYMENT_PLOTS
    return {
        (share_plot, "model"): np.clip(p.unemployment * p.incidence, 0, 1),
        (mean_plot, "model"): WEEKS_IN_A_YEAR * p.spell_mean,
        (sd_plot, "model"): WEEKS_IN_A_YEAR * p.spell_sd,
    }


def _autocovariance_curves(moments: Moments, fitted: np.ndarray) -> list[pd.DataFrame]:
    """The autocovariance of log wages at each lag, in the data and as `fitted` (Figure 16 b).

    The `moments` are by experience and lag. Each line averages them over experience, weighting by counts.
    """
    used = moments.used
    lags, lag_index = np.unique(moments.labels["lag"][used], return_inverse=True)
    # A row for each lag, with the counts of its moments and zeros for all others.
    counts = (lag_index == np.arange(len(lags))[:, None]) * np.asarray(moments.counts)[used]
    # One household may be in a lag's moment at every experience, so adding up the counts could overstate
    # the number of households. The largest count is a lower bound on it.
    households = counts.max(axis=1)
    averaging = counts / counts.sum(axis=1, keepdims=True)
    std_errors = np.sqrt(np.sum(averaging @ moments.covariance[np.ix_(used, used)] * averaging, axis=1))
    plot = "autocovariance of log wages"
    return [
        curve(plot, "data", "lag", lags, averaging @ moments.values[used], std_errors, households),
        curve(plot, "model", "lag", lags, averaging @ fitted[used]),
    ]


def _rows_by_experience(panel: Panel, column: str) -> pd.Series:
    """Count the rows with wages, hours and `column`. Only positive wealth counts, since it is put in logs."""
    known = np.isfinite(panel[column] + panel["log_wage"] + panel["log_hours"])
    if column == "wealth":
        known &= panel[column] > 0
    return pd.Series(period_of(panel)[known] + EXPERIENCE[0]).value_counts()


def _series_curve(plot: str, series: str, values: pd.Series, counts: pd.Series | None = None) -> pd.DataFrame:
    """Make a line, with no error band, from `values` that are indexed by experience."""
    count = None if counts is None else counts.to_numpy()
    return curve(plot, series, "experience", values.index.to_numpy(), values.to_numpy(), count=count)
