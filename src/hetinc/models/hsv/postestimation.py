"""Add HSV's own figures, tables, notes and warnings to a finished fit.

The numbers come from `decompositions.py`, with standard errors by the delta method, and from
`implied_moments.py`. `problem.py` has estimation call `add_postestimation` once the search has ended.

`v_eta` and `v_theta` are the variances of the insurable permanent and transitory shocks to log wages.
`v_phi_alpha` is the covariance of the fixed distaste for work with the uninsurable part of the wage at entry,
whose variances are `v_phi` and `v_alpha0`. A decomposition splits a moment into the parts due to tastes,
uninsurable risk, insurable risk and measurement error. A pair names a moment by two letters, from w, h, c and
y for log wage, hours, consumption and earnings.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from hetinc.estimation.inference.minimum_distance import MomentOptimum
from hetinc.estimation.postestimation.status import status_warnings
from hetinc.estimation.result import Result, optimum_of
from hetinc.messages import Message
from hetinc.models.hsv.data import Cells, MomentKind
from hetinc.models.hsv.data_moments import CellStructure
from hetinc.models.hsv.decompositions import (
    BEFORE_LAST,
    CONSUMPTION_PAIRS,
    INSURABLE_PARTS,
    LABOUR_PAIRS,
    PAIR_OF_VARIANCE,
    TOTAL_AND_PARTS,
    Decompositions,
    RiseInVariance,
    decompose,
)
from hetinc.models.hsv.implied_moments import implied_curves
from hetinc.models.hsv.model import Layout, life_cycle_layout
from hetinc.results.curves import curve
from hetinc.results.record import NOT_IDENTIFIED, WEAK

# The estimates that a printed result shows first, each with its meaning.
HEADLINE = {
    "pass_through_wage": "the share of a permanent wage shock that reaches consumption",
    "pass_through_earnings": "the same for a permanent shock to earnings",
    "gamma": "risk aversion",
    "sigma": "the inverse Frisch elasticity of hours",
}
_WEAK_PASS_THROUGH_ERROR = 0.25  # with a larger standard error, a 95% interval is about as wide as [0, 1]
_CRITICAL_VALUE = 1.96  # a rise within this many standard errors of zero is too uncertain to divide by
_ROUNDING_ERROR = 1e-12  # a smaller rise is exactly zero in the model, as when variances are constant

_LAST_WAVE_LEFT_OUT_BY_AGE = Message(
    "hsv-last-wave-uncertain",
    "The last wave's v_eta is poorly determined, so the decomposition by age leaves it out.",
)
_NAMES_BEFORE_LAST = Message(
    "hsv-before-last-wave",
    "Names that end in _before_last leave out the last wave, which data seldom determine.",
)
_CORRELATION_BEYOND_ONE = Message(
    "hsv-correlation-beyond-one",
    "v_phi_alpha implies a correlation beyond one: no population has these variances.",
)


def add_postestimation(structure: CellStructure, result: Result) -> Result:
    """Return the result with the decompositions of inequality, and with the model's notes and warnings.

    Args:
        structure: the years, ages and variables of the data that were fitted.
        result: the finished fit.
    """
    cells = structure.cells
    pairs = LABOUR_PAIRS + CONSUMPTION_PAIRS if structure.has_consumption else LABOUR_PAIRS
    notes: list[Message] = []

    # Only its entrants separate the last wave's v_eta from its v_theta, so it is often poorly determined.
    last_v_eta_status = result.status.get(f"v_eta[{cells.calendar[-1]}]")
    years_left_out = 0
    if last_v_eta_status in (WEAK, NOT_IDENTIFIED):
        years_left_out = structure.last_span
        notes.append(_LAST_WAVE_LEFT_OUT_BY_AGE)
    values, errors = _decompositions_with_errors(result, structure, pairs, years_left_out)

    curves = _decomposition_curves(values, errors, cells, pairs)
    optimum = optimum_of(result)
    if isinstance(optimum, MomentOptimum):
        implied = implied_curves(optimum.shown_moments, optimum.fitted)
        if len(implied):
            curves["earnings and correlations"] = implied

    rise_table, rise_notes = _rise_in_inequality(values.rises, errors.rises)
    notes += rise_notes
    tables = {
        f"rise in inequality, {cells.calendar[0]}-{cells.calendar[-1]}": rise_table,
        "what Blundell and Preston's method would find, over the truth": _table(
            values.blundell_preston, errors.blundell_preston
        ),
    }
    if last_v_eta_status == WEAK:
        tables["means without the last wave"] = _table(values.without_last_wave, errors.without_last_wave)

    # Where a statistic has a version without the last wave, the headline shows that version.
    renamed = {name: name + BEFORE_LAST for name in HEADLINE if name + BEFORE_LAST in result.estimates}
    headline = {renamed.get(name, name): meaning for name, meaning in result.headline.items()}
    if renamed:
        notes.append(_NAMES_BEFORE_LAST)

    weak = {}
    for name in headline:
        if name.startswith("pass_through") and result.std_errors[name] > _WEAK_PASS_THROUGH_ERROR:
            weak[name] = WEAK
    warnings = status_warnings(weak)
    p = result.parameters
    if np.square(p.v_phi_alpha) > np.min(p.v_phi * p.v_alpha0):
        warnings.append(_CORRELATION_BEYOND_ONE)

    never_negative = [name for name in result.estimates if name.startswith(("mean_v_", "pass_through"))]
    ranges = result.ranges | dict.fromkeys(never_negative, (0.0, np.inf))
    result = replace(result, ranges=ranges, headline=headline, status=result.status | weak)
    return result.adding(warnings=warnings, notes=notes, curves=curves, tables=tables)


def _decompositions_with_errors(
    result: Result, structure: CellStructure, pairs: Sequence[str], years_left_out: int
) -> tuple[Decompositions, Decompositions]:
    """The decompositions of the moments in `pairs` at the estimates, and their delta-method standard errors.

    Every year gets the whole panel's distribution of ages, so that an ageing sample does not show as a trend.
    """
    years = len(structure.cells.calendar)
    year = np.arange(years)
    age_shares = np.tile(structure.by_age, (years, 1))
    by_year = Layout.of_cells(age_shares, year, span=np.full(years, 0), years=years, pairs=pairs)
    growth = Layout.of_cells(age_shares, year, span=np.full(years, 1), years=years, pairs=pairs)
    by_age = life_cycle_layout(structure.cells.ages, pairs)
    return result.delta(decompose, by_year, by_age, growth, len(pairs), years_left_out)


def _decomposition_curves(
    values: Decompositions, errors: Decompositions, cells: Cells, pairs: Sequence[str]
) -> dict[str, pd.DataFrame]:
    """The lines of the figures that show the decompositions and their standard errors, by figure's title."""
    years = cells.calendar
    ages = cells.entry_age + np.arange(cells.ages)
    levels = [MomentKind(pair[0], pair[1], is_growth=False).name for pair in pairs]
    growth = [MomentKind(pair[0], pair[1], is_growth=True).name for pair in pairs]

    insurable = []
    for axis, at, value, error in (
        ("year", years, values.insurable_by_year, errors.insurable_by_year),
        ("age", ages, values.insurable_by_age, errors.insurable_by_age),
    ):
        for row, part in enumerate(INSURABLE_PARTS):
            insurable.append(curve("insurable part of var(w)", part, axis, at, value[row], error[row]))

    pass_through = [
        curve(name, "estimate", "year", years, value, errors.pass_through_by_year[name])
        for name, value in values.pass_through_by_year.items()
    ]
    return {
        "decomposition by year": _lines_of_parts(levels, "year", years, values.by_year, errors.by_year),
        "decomposition by age": _lines_of_parts(levels, "age", ages, values.by_age, errors.by_age),
        "decomposition of annual growth": _lines_of_parts(
            growth, "year", years[1:], values.of_growth, errors.of_growth
        ),
        "insurable risk": pd.concat(insurable, ignore_index=True),
        "pass-through by year": pd.concat(pass_through, ignore_index=True),
    }


def _lines_of_parts(
    moment_names: Sequence[str], axis: str, at: np.ndarray, values: ArrayLike, errors: ArrayLike
) -> pd.DataFrame:
    """One figure, with a plot for each moment, and in it a line for the total and for each of its parts.

    `values` and `errors` have the shape (moments, points, parts), and `at` holds the points on the `axis`.
    """
    values = np.asarray(values)
    errors = np.asarray(errors)
    lines = []
    for i, name in enumerate(moment_names):
        for j, part in enumerate(TOTAL_AND_PARTS):
            lines.append(curve(name, part, axis, at, values[i, :, j], errors[i, :, j]))
    return pd.concat(lines, ignore_index=True)


def _rise_in_inequality(
    values: Mapping[str, RiseInVariance], errors: Mapping[str, RiseInVariance]
) -> tuple[pd.DataFrame, list[Message]]:
    """The table of the rises in the variances of log wages and earnings, and of their insurable shares.

    A share of a rise that may be zero means nothing. So the shares are NaN unless the rise differs
    significantly from zero, and a note is returned for each variable where it does not.
    """
    estimates: dict[str, ArrayLike] = {}
    std_errors: dict[str, ArrayLike] = {}
    notes = []
    for variable in PAIR_OF_VARIANCE:
        value = values[variable]
        error = errors[variable]
        rise_row = f"{variable}: rise in the variance of logs"
        is_only_rounding = abs(value.rise) < _ROUNDING_ERROR
        estimates[rise_row] = 0.0 if is_only_rounding else value.rise
        std_errors[rise_row] = np.nan if is_only_rounding else error.rise

        is_significant = not is_only_rounding and abs(value.rise) > _CRITICAL_VALUE * error.rise
        if not is_significant:
            notes.append(
                Message(
                    "hsv-no-clear-rise",
                    "The variance of log {variable} shows no clear rise, so no share of it is given.",
                    variable=variable,
                )
            )
        for row, share, share_error in (
            (f"{variable}: insurable share", value.insurable_share, error.insurable_share),
            (f"{variable}: insurable share, permanent", value.permanent_share, error.permanent_share),
            (f"{variable}: insurable share, transitory", value.transitory_share, error.transitory_share),
        ):
            estimates[row] = share if is_significant else np.nan
            std_errors[row] = share_error if is_significant else np.nan
    return _table(estimates, std_errors), notes


def _table(estimates: Mapping[str, ArrayLike], std_errors: Mapping[str, ArrayLike]) -> pd.DataFrame:
    """A table of named statistics and their standard errors, with its rows in alphabetical order."""
    return pd.DataFrame({"estimate": estimates, "std_error": std_errors}).sort_index().rename_axis("figure")
