"""After a fit: is the grid fine enough, what do the data leave open, and are the paper's moments matched?"""

from dataclasses import replace

import numpy as np
import pandas as pd

from hetinc.data.design_matrix import least_squares
from hetinc.estimation.moments.cells import MIN_COUNT
from hetinc.estimation.result import Result, moment_optimum
from hetinc.models import long_run
from hetinc.models.gkos.data import EarningsSample, year_effects
from hetinc.models.gkos.model import moments
from hetinc.models.gkos.process import DOLLARS, FIRST_AGE
from hetinc.models.gkos.recent_earnings import Earnings, figures
from hetinc.models.gkos.synthetic import earnings_of
from hetinc.results.curves import curve
from hetinc.results.record import NOT_IDENTIFIED, ON_BOUND, WEAK
from hetinc.runtime.programs import brief_program

_LIVES = 30_000
_GRID_TOLERANCE = 0.5  # standard errors of a moment
_LARGE_YEAR_EFFECTS = 0.15
_LARGE_MISS = 0.2
_BLOCKS = {
    "how lasting shocks differ from fixed differences between people": (
        ["rho", "sd_z0", "sd_alpha", "sd_beta", "corr_alpha_beta"],
        'preset="model5", which has no slopes',
    ),
    "the shapes of the two mixtures": (
        ["p_z", "mu_eta1", "sd_eta1", "sd_eta2", "p_eps", "mu_eps1", "sd_eps1", "sd_eps2"],
        'preset="model2", which has normal shocks',
    ),
    "how nonemployment moves with age and earnings": (["nu_a", "nu_b", "nu_c", "nu_d"], 'fix={"nu_d": 0}'),
}
_moments = brief_program(moments)


def review(data: EarningsSample, has_year_effects: bool, result: Result) -> Result:
    lags, lives = moment_optimum(result).problem.inputs.lags, earnings_of(result.parameters, 0, _LIVES)
    growth = _variance_of_growth(data, lives, lags, result.problem.reporting.min_cell or MIN_COUNT)
    warnings = [*_left_open(result), *_about_grid(result), *_about_growth(growth)]
    result = result.adding(
        warnings=warnings + (_about_years(data) if has_year_effects else []),
        tables={"variance of log growth": growth},
        curves={"fit": _brief_fit(result, lags[0]), "the paper's moments": _paper_moments(data, lives, lags)},
    )
    return _with_simulated_copies(data, lags, result)


def _with_simulated_copies(data: EarningsSample, lags: tuple[int, ...], result: Result) -> Result:
    """Add what is compared on the data's own cells: the figures by recent earnings, and long-run risk."""
    household = data.panel.household
    observed = _net_of_age(np.where(data.zero, 0.0, np.exp(data.logs)), data.weight)
    copies = [
        _net_of_age(earnings_of(result.parameters, seed, data.panel.households), data.weight)
        for seed in range(long_run.copies_needed(len(household)))
    ]
    samples = {
        "data": Earnings(observed, data.weight),
        "model": Earnings(np.vstack(copies), np.tile(data.weight, (len(copies), 1))),
    }
    result = result.adding(curves=figures(samples, lags))

    levels = np.array([each[household, data.year] for each in (observed, *copies)])
    logs = _positive_logs(levels)
    rows = long_run.Rows(household, data.panel["year"], data.weight[household, data.year])
    return long_run.against_copies(result, rows, logs[0], logs[1:])


def _net_of_age(earnings: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Earnings over a quartic in age that is fitted to their logs; NaN in the cells with no weight."""
    logs = _positive_logs(earnings)
    counted = weight * np.isfinite(logs)
    totals = counted.sum(axis=0)
    means = np.sum(counted * np.nan_to_num(logs), axis=0) / np.where(totals > 0, totals, 1.0)
    powers = np.vander(np.linspace(-1, 1, len(totals)), 5)
    profile = powers @ least_squares(powers, means, totals)
    return np.where(weight > 0, earnings / np.exp(np.where(totals > 0, profile, 0.0)), np.nan)


def _positive_logs(earnings: np.ndarray) -> np.ndarray:
    return np.log(np.where(earnings > 0, earnings, np.nan))


def _brief_fit(result: Result, shortest: int) -> pd.DataFrame:
    """Of a hundred kinds of moment, the zeros and the cosines of the shortest growth; and the gaps of all."""
    table, curves = result.moments, result.curves["fit"]
    kinds = table.loc[table["lag"] <= shortest, "moment"]
    shown = kinds[kinds.str.match(r"share with|no earnings twice|cos\([\d.]+ dy\)")]
    squares = ((table["data"] - table["model"]) / table["std_error"]).pow(2).groupby(table["lag"]).mean()
    name = "root mean square gap, in standard errors"
    gaps = curve(name, "all moments", "years apart", squares.index.to_numpy(), np.sqrt(squares.to_numpy()))
    return pd.concat([curves[curves["panel"].isin(shown)], gaps], ignore_index=True)


def _left_open(result: Result) -> list[str]:
    doubtful = {name for name, status in result.status.items() if status in (WEAK, NOT_IDENTIFIED, ON_BOUND)}
    return [
        f"This panel does not settle {question} ({', '.join(names)}). Fix some of these, or try {simpler}."
        for question, (block, simpler) in _BLOCKS.items()
        if (names := [name for name in block if name in doubtful])
    ]


def _about_grid(result: Result) -> list[str]:
    optimum = moment_optimum(result)
    design, measured = optimum.problem.inputs, optimum.problem.moments
    finer = np.asarray(_moments(result.parameters, replace(design, points=2 * design.points)))
    gap = np.max(np.abs(finer - optimum.fitted)[measured.used] / measured.std_errors[measured.used])
    warning = (
        f"A finer grid moves a moment by {gap:.1f} standard errors. Fit with points={2 * design.points}."
    )
    return [] if gap < _GRID_TOLERANCE else [warning]


def _about_years(data: EarningsSample) -> list[str]:
    spread, error = year_effects(data)
    warning = (
        f"Mean log earnings at a given age move by {spread:.2f} over the years, which the process takes for "
        'risk and growth with age. Deflate them, or fit with first_stage="C(year)".'
    )
    return [warning] if spread > max(_LARGE_YEAR_EFFECTS, 7 * error) else []


def _variance_of_growth(
    data: EarningsSample, lives: np.ndarray, lags: tuple[int, ...], fewest: int
) -> pd.DataFrame:
    """Within each starting age, averaged over the data's mix of ages. A lag needs `fewest` households."""
    simulated, rows = _positive_logs(lives), {}
    for lag in lags:
        growth = data.logs[:, lag:] - data.logs[:, :-lag]
        if np.isfinite(growth).any(axis=1).sum() < fewest:
            continue
        weight = data.weight[:, lag:] * np.isfinite(growth)
        with np.errstate(divide="ignore", invalid="ignore"):
            weight = weight / weight.sum()
            squares = np.nan_to_num(growth - _by_age(growth, weight)[0]) ** 2
            model = _by_age(simulated[:, lag:] - simulated[:, :-lag], np.ones(1))[1] ** 2
        variance = np.sum(weight * squares)
        error = np.linalg.norm(np.sum(weight * (squares - variance), axis=1))
        rows[lag] = {"data": variance, "std_error": error, "model": np.nansum(model * weight.sum(axis=0))}
    return pd.DataFrame(rows, ["data", "std_error", "model"]).T.rename_axis("years")


def _about_growth(table: pd.DataFrame) -> list[str]:
    gap = (table["model"] - table["data"]).abs()
    far = table[(gap > _LARGE_MISS * table["data"]) & (gap > 3 * table["std_error"])]
    return [
        f"The process misses the variance of growth over {years} years: {row['model']:.2f} against "
        f"{row['data']:.2f} in the data. Its price of risk will be off too. A process that does not fit may "
        "also have other optima, which multistart finds."
        for years, row in far.tail(1).iterrows()
    ]


def _paper_moments(data: EarningsSample, simulated: np.ndarray, lags: tuple[int, ...]) -> pd.DataFrame:
    """The data beside simulated lives, by age. None of these but the first is matched."""
    spans = sorted({lags[0], min(lags, key=lambda lag: abs(lag - 5))})
    observed = np.where(data.zero, 0.0, DOLLARS * np.exp(data.logs))
    pieces = []
    for series, earnings, weight in (("data", observed, data.weight), ("model", simulated, np.ones(1))):
        with np.errstate(divide="ignore", invalid="ignore"):
            weight = np.broadcast_to(weight, earnings.shape)
            without = np.where(np.isnan(earnings), np.nan, earnings == 0)
            logs = np.log(earnings)
            found = {
                "share with no earnings": (_by_age(without, weight)[0], without),
                "variance of log earnings": (_by_age(logs, weight)[1] ** 2, logs),
            }
            for lag in spans:
                before, after = earnings[:, :-lag], earnings[:, lag:]
                growth = 2 * (after - before) / (after + before)
                kinds = ("deviation", "skewness", "kurtosis")
                for kind, shape in zip(kinds, _by_age(growth, weight[:, lag:])[1:], strict=True):
                    found[f"{kind} of {lag}-year arc growth"] = (shape, growth)
        for name, (by_age, source) in found.items():
            count = np.isfinite(source).sum(axis=0) if series == "data" else None
            pieces.append(curve(name, series, "age", FIRST_AGE + np.arange(len(by_age)), by_age, count=count))
    return pd.concat(pieces, ignore_index=True).dropna(subset="value").reset_index(drop=True)


def _by_age(values: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean, deviation, skewness and kurtosis of the finite values in each column."""
    weight, values = weight * np.isfinite(values), np.nan_to_num(values, posinf=0.0, neginf=0.0)
    weight = weight / weight.sum(axis=0)
    mean = np.sum(weight * values, axis=0)
    gap = values - mean
    square = weight * gap * gap
    variance = square.sum(axis=0)
    third, fourth = np.sum(square * gap, axis=0), np.sum(square * gap * gap, axis=0)
    return mean, np.sqrt(variance), third / variance**1.5, fourth / variance**2
