"""Postestimation: the warnings, tables and figures that this model adds to a finished fit.

The warnings ask whether the grid is fine enough, which parts of the process the panel determines, and
whether the fit misses the variance of growth. The figures show statistics that the paper studies and the
fit does not match. Those by recent earnings come from `recent_earnings`.

The grid is that on which the model's moments integrate over z, the persistent component of log earnings. The
fitted moments are shares of years without earnings, and means of sines and cosines of log earnings and of
their growth, dy. Recent earnings are a person's mean over the previous five years. Long-run risk is the
dispersion of growth, and the persistence of ranks, over long horizons.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetinc.data.design_matrix import least_squares
from hetinc.estimation.moments.cells import MIN_COUNT
from hetinc.estimation.result import Result, moment_optimum
from hetinc.messages import Message
from hetinc.models import long_run
from hetinc.models.gkos.data import EarningsSample, range_of_year_effects
from hetinc.models.gkos.model import moments
from hetinc.models.gkos.process import FIRST_AGE
from hetinc.models.gkos.recent_earnings import ByAge, Earnings, figures, growth_horizons
from hetinc.models.gkos.synthetic import simulated_earnings
from hetinc.results.curves import curve
from hetinc.results.record import NOT_IDENTIFIED, ON_BOUND, WEAK
from hetinc.runtime.programs import brief_program

_SIMULATED_LIVES = 30_000
_GRID_TOLERANCE = 0.5  # in standard errors of a moment
# Year effects earn a warning when their range exceeds both of these.
_LARGE_YEAR_EFFECTS = 0.15
_YEAR_EFFECTS_IN_STD_ERRORS = 7
# So does a gap in the variance of growth.
_LARGE_RELATIVE_GAP = 0.2
_GAP_IN_STD_ERRORS = 3


class _Block(NamedTuple):
    """Parameters that together describe one `feature` of the process, and a `simpler` fit that has fewer."""

    feature: str
    names: list[str]
    simpler: str


class _MomentsByAge(NamedTuple):
    """The first four moments of a variable at each age. A normal variable has a kurtosis of 3."""

    mean: np.ndarray
    sd: np.ndarray
    skewness: np.ndarray
    kurtosis: np.ndarray


_BLOCKS = (
    _Block(
        "how persistent shocks differ from fixed differences between people",
        ["rho", "sd_z0", "sd_alpha", "sd_beta", "corr_alpha_beta"],
        'preset="model5", which has no individual growth rates',
    ),
    _Block(
        "the shapes of the two mixtures",
        ["p_z", "mu_eta1", "sd_eta1", "sd_eta2", "p_eps", "mu_eps1", "sd_eps1", "sd_eps2"],
        'preset="model2", which has normal shocks',
    ),
    _Block(
        "how nonemployment varies with age and earnings", ["nu_a", "nu_b", "nu_c", "nu_d"], 'fix={"nu_d": 0}'
    ),
)
_compiled_moments = brief_program(moments)


def add_postestimation(data: EarningsSample, check_year_effects: bool, result: Result) -> Result:
    """Add this model's warnings, tables and figures to a finished fit.

    Args:
        data: the sample that was fitted.
        check_year_effects: whether to warn of large year effects. A fit with a first stage does not.
    """
    lags = moment_optimum(result).problem.inputs.lags
    simulated = simulated_earnings(result.parameters, 0, _SIMULATED_LIVES)
    growth = _variance_of_growth(data, simulated, lags, result.problem.reporting.min_cell or MIN_COUNT)
    warnings = [*_weak_block_warnings(result), *_grid_warnings(result), *_growth_warnings(growth)]
    if check_year_effects:
        warnings += _year_effect_warnings(data)
    result = result.adding(
        warnings=warnings,
        tables={"variance of log growth": growth},
        curves={
            "fit": _selected_fit_curves(result, lags[0]),
            "the paper's moments": _paper_moments(data, simulated, lags),
        },
    )
    return _with_simulated_copies(data, lags, result)


def _with_simulated_copies(data: EarningsSample, lags: tuple[int, ...], result: Result) -> Result:
    """Add the figures by recent earnings, and long-run risk.

    These depend on who is observed when. The model's side therefore comes from copies of the panel that are
    simulated at the estimates, with the data's own ages, gaps and weights.
    """
    household = data.panel.household
    observed = _net_of_age(np.where(data.zero, 0.0, np.exp(data.logs)), data.weight)
    copies = [
        _net_of_age(simulated_earnings(result.parameters, seed, data.panel.households), data.weight)
        for seed in range(long_run.copies_needed(len(household)))
    ]
    samples = {
        "data": Earnings(observed, data.weight),
        "model": Earnings(np.vstack(copies), np.tile(data.weight, (len(copies), 1))),
    }
    result = result.adding(curves=figures(samples, lags))

    observed_logs = _positive_logs(observed[household, data.age_index])
    simulated_logs = _positive_logs(np.array([copy[household, data.age_index] for copy in copies]))
    rows = long_run.Rows(household, data.panel["year"], data.weight[household, data.age_index])
    return long_run.compare_with_simulations(result, rows, observed_logs, simulated_logs)


def _net_of_age(earnings: ByAge, weight: ByAge) -> ByAge:
    """Divide earnings by exp of a quartic in age fitted to their logs. NaN where the weight is zero."""
    logs = _positive_logs(earnings)
    weight_if_positive = weight * np.isfinite(logs)
    age_weight = weight_if_positive.sum(axis=0)
    sums = np.sum(weight_if_positive * np.nan_to_num(logs), axis=0)
    means = sums / np.where(age_weight > 0, age_weight, 1.0)
    quartic = np.vander(np.linspace(-1, 1, len(age_weight)), 5)
    profile = quartic @ least_squares(quartic, means, age_weight)
    return np.where(weight > 0, earnings / np.exp(np.where(age_weight > 0, profile, 0.0)), np.nan)


def _positive_logs(earnings: np.ndarray) -> np.ndarray:
    """Log earnings, with NaN for a year without any."""
    return np.log(np.where(earnings > 0, earnings, np.nan))


def _selected_fit_curves(result: Result, shortest_lag: int) -> pd.DataFrame:
    """A short version of the figure "fit", which would otherwise have about a hundred plots.

    It keeps the shares of zeros and the cosines of growth at the shortest lag. One more plot sums up all
    moments: the root mean square, at each lag, of the gap between data and model in standard errors.
    """
    table = result.moments
    names = table.loc[table["lag"] <= shortest_lag, "moment"]
    shown = names[names.str.match(r"share with|no earnings twice|cos\([\d.]+ dy\)")]
    curves = result.curves["fit"]

    gaps = (table["data"] - table["model"]) / table["std_error"]
    mean_square = gaps.pow(2).groupby(table["lag"]).mean()
    summary = curve(
        "root mean square gap, in standard errors",
        "all moments",
        "years apart",
        mean_square.index.to_numpy(),
        np.sqrt(mean_square.to_numpy()),
    )
    return pd.concat([curves[curves["panel"].isin(shown)], summary], ignore_index=True)


def _weak_block_warnings(result: Result) -> list[Message]:
    """A warning for each block in which a parameter is weakly determined, not identified or on a bound."""
    flagged = {name for name, status in result.status.items() if status in (WEAK, NOT_IDENTIFIED, ON_BOUND)}
    warnings = []
    for block in _BLOCKS:
        names = [name for name in block.names if name in flagged]
        if names:
            warnings.append(
                Message(
                    "gkos-feature-not-determined",
                    "This panel does not determine {feature} ({names}). Fix some of these, or try {simpler}.",
                    feature=block.feature,
                    names=names,
                    simpler=block.simpler,
                )
            )
    return warnings


def _grid_warnings(result: Result) -> list[Message]:
    """Warn if doubling the grid for z changes a fitted moment by a sizeable part of its standard error."""
    optimum = moment_optimum(result)
    moment_set = optimum.problem.inputs
    data_moments = optimum.problem.moments
    finer_set = replace(moment_set, points=2 * moment_set.points)
    change = np.abs(np.asarray(_compiled_moments(result.parameters, finer_set)) - optimum.fitted)
    largest = np.max(change[data_moments.used] / data_moments.std_errors[data_moments.used])
    if largest < _GRID_TOLERANCE:
        return []
    return [
        Message(
            "gkos-grid-too-coarse",
            "A finer grid moves a moment by {std_errors:.1f} standard errors. Fit with points={points}.",
            std_errors=largest,
            points=finer_set.points,
        )
    ]


def _year_effect_warnings(data: EarningsSample) -> list[Message]:
    """Warn if mean log earnings differ much between calendar years, which the process does not allow for."""
    log_range, std_error = range_of_year_effects(data)
    if log_range > max(_LARGE_YEAR_EFFECTS, _YEAR_EFFECTS_IN_STD_ERRORS * std_error):
        return [
            Message(
                "gkos-year-effects",
                "Mean log earnings at a given age move by {log_range:.2f} over the years, which the process "
                'takes for risk and growth with age. Deflate them, or fit with first_stage="C(year)".',
                log_range=log_range,
            )
        ]
    return []


def _variance_of_growth(
    data: EarningsSample, simulated: ByAge, lags: tuple[int, ...], min_households: int
) -> pd.DataFrame:
    """The variance of log earnings growth at each lag, in the data and in `simulated` earnings.

    Variances are taken within each starting age, and averaged over the data's mix of ages. The data's
    standard error is clustered by household. A lag with fewer than `min_households` is left out.
    """
    simulated_logs = _positive_logs(simulated)
    rows = {}
    for lag in lags:
        growth = data.logs[:, lag:] - data.logs[:, :-lag]
        if np.isfinite(growth).any(axis=1).sum() < min_households:
            continue
        weight = data.weight[:, lag:] * np.isfinite(growth)
        simulated_growth = simulated_logs[:, lag:] - simulated_logs[:, :-lag]
        with np.errstate(divide="ignore", invalid="ignore"):
            weight = weight / weight.sum()
            squares = np.nan_to_num(growth - _moments_by_age(growth, weight).mean) ** 2
            model_by_age = _moments_by_age(simulated_growth, np.ones(1)).sd ** 2
        variance = np.sum(weight * squares)
        household_influence = np.sum(weight * (squares - variance), axis=1)
        rows[lag] = {
            "data": variance,
            "std_error": np.linalg.norm(household_influence),
            "model": np.nansum(model_by_age * weight.sum(axis=0)),
        }
    return pd.DataFrame(rows, ["data", "std_error", "model"]).T.rename_axis("years")


def _growth_warnings(table: pd.DataFrame) -> list[Message]:
    """Warn about the longest lag, if any, at which the model is far from the data's variance of growth."""
    gap = (table["model"] - table["data"]).abs()
    is_large = gap > _LARGE_RELATIVE_GAP * table["data"]
    is_significant = gap > _GAP_IN_STD_ERRORS * table["std_error"]
    missed = table[is_large & is_significant]
    if missed.empty:
        return []
    return [
        Message(
            "gkos-growth-variance-missed",
            "The process misses the variance of growth over {years} years: {model:.2f} against "
            "{observed:.2f} in the data. Its price of risk will be off too. A process that does not fit may "
            "also have other optima, which multistart finds.",
            years=missed.index[-1],
            model=missed["model"].iloc[-1],
            observed=missed["data"].iloc[-1],
        )
    ]


def _paper_moments(data: EarningsSample, simulated: ByAge, lags: tuple[int, ...]) -> pd.DataFrame:
    """The figure "the paper's moments": the statistics of `_age_profiles`, in the data and in the model."""
    curves = []
    for series, earnings, weight in (("data", data.dollars, data.weight), ("model", simulated, np.ones(1))):
        with np.errstate(divide="ignore", invalid="ignore"):
            profiles = _age_profiles(earnings, np.broadcast_to(weight, earnings.shape), growth_horizons(lags))
        for name, (by_age, observations) in profiles.items():
            count = np.isfinite(observations).sum(axis=0) if series == "data" else None
            curves.append(curve(name, series, "age", FIRST_AGE + np.arange(len(by_age)), by_age, count=count))
    return pd.concat(curves, ignore_index=True).dropna(subset="value").reset_index(drop=True)


def _age_profiles(earnings: ByAge, weight: ByAge, horizons: list[int]) -> dict[str, tuple[np.ndarray, ByAge]]:
    """The share of zeros, the variance of logs, and the moments of arc growth, 2 (Y' - Y) / (Y' + Y).

    Returns:
        For each plot's title, the statistic by age and the observations from which it was computed.
    """
    is_zero = np.where(np.isnan(earnings), np.nan, earnings == 0)
    logs = np.log(earnings)
    profiles = {
        "share with no earnings": (_moments_by_age(is_zero, weight).mean, is_zero),
        "variance of log earnings": (_moments_by_age(logs, weight).sd ** 2, logs),
    }
    for years in horizons:
        before = earnings[:, :-years]
        after = earnings[:, years:]
        growth = 2 * (after - before) / (after + before)
        of_growth = _moments_by_age(growth, weight[:, years:])
        profiles[f"deviation of {years}-year arc growth"] = (of_growth.sd, growth)
        profiles[f"skewness of {years}-year arc growth"] = (of_growth.skewness, growth)
        profiles[f"kurtosis of {years}-year arc growth"] = (of_growth.kurtosis, growth)
    return profiles


def _moments_by_age(values: ByAge, weight: np.ndarray) -> _MomentsByAge:
    """The weighted mean, standard deviation, skewness and kurtosis of the finite values in each column."""
    weight = weight * np.isfinite(values)
    weight = weight / weight.sum(axis=0)
    values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
    mean = np.sum(weight * values, axis=0)
    centred = values - mean
    weighted_square = weight * centred * centred
    variance = weighted_square.sum(axis=0)
    third = np.sum(weighted_square * centred, axis=0)
    fourth = np.sum(weighted_square * centred * centred, axis=0)
    return _MomentsByAge(mean, np.sqrt(variance), third / variance**1.5, fourth / variance**2)
