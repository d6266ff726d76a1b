"""What a fit reports beyond its coefficients: tables, curves, tests and warnings.

A "surface" is persistence as a function of two ranks, that of the last wave's value and that of the shock. It
is reported for the persistent component eta, and for income itself in the data and in simulations of the fit.
Its four "corners" are its values where each rank is 1/12 or 11/12.

Persistence is the derivative, in the last wave's value, of a conditional quantile of this wave's. The rank of
the shock says which quantile. `RANKS` are 1/12, 2/12, ..., 11/12. With Q for those quantiles of eta, its
dispersion is Q(11/12) - Q(1/12), and its skewness is (Q(11/12) + Q(1/12) - 2 Q(1/2)) / dispersion.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetinc.estimation.result import Result, optimum_of
from hetinc.messages import Message
from hetinc.models import long_run
from hetinc.models.abb.consumption import ConsumptionSample, consumption_response
from hetinc.models.abb.data import IncomeSample
from hetinc.models.abb.filtering import Layout
from hetinc.models.abb.goodness_of_fit import income_change_test
from hetinc.models.abb.likelihood import delta_method_errors
from hetinc.models.abb.model import MAX_POINTS, RANKS, Surfaces, moments
from hetinc.models.abb.parameters import Parameters
from hetinc.models.abb.regression import income_persistence
from hetinc.models.abb.synthetic import simulate_residual_incomes
from hetinc.results.curves import curve
from hetinc.runtime.programs import brief_program

_SHOWN = {0: "rank 1/12", 5: "rank 6/12", 10: "rank 11/12"}  # positions in RANKS, for figures and the summary
_MEDIAN = 5  # its position in RANKS
_PAST = "rank of the past"
_SHOCK = "rank of the shock"
_SIMULATED_PAIRS = 12_000  # the fewest pairs of successive incomes behind the model's surface for income
_WEAK_STD_ERROR = 0.15  # a persistence with a larger standard error gets a warning
_MIN_CELLS = 4  # of the grid, that should lie between the shocks of ranks 1/12 and 11/12
_moments = brief_program(moments)


class _Surface(NamedTuple):
    """Persistence and its standard error, with a row for each past rank and a column for each shock rank."""

    persistence: np.ndarray
    std_error: np.ndarray


def add_postestimation(
    sample: IncomeSample, consumption: ConsumptionSample | None, seed: int, result: Result
) -> Result:
    """Add to a fit its tables and curves of persistence and risk, its tests and its warnings.

    Args:
        sample: the incomes that were fitted.
        consumption: the data for the response of consumption, or None to leave that out.
        seed: for the panels that are simulated from the fit, to compare with the data.
        result: the fit.
    """
    values, errors = _eta_surfaces(result)
    copies = math.ceil(_SIMULATED_PAIRS / len(sample.successive_rows))
    simulated = _simulate_copies(sample, result, seed, copies)
    eta = _Surface(np.asarray(values.persistence), np.asarray(errors.persistence))
    data = _income_surface(sample, sample.income[None])
    model = _income_surface(sample, simulated)
    model = model._replace(std_error=np.full_like(model.std_error, np.nan))

    tables = _tables({"eta": eta, "income, data": data, "income, model": model}, values, errors)
    curves = {"persistence and skewness": _eta_curves(values, errors), "fit": _fit_curves(data, model)}
    if consumption is not None:
        response = consumption_response(consumption, optimum_of(result))
        tables["consumption response"] = response
        curves["consumption response"] = _response_curves(response)

    tests = {"overidentification": income_change_test(sample, simulated)}
    corners = [name for name in result.estimates if name.startswith("persistence_")]
    is_nonlinear = any("eta" in p.name for p in result.problem.space.free)
    if is_nonlinear and np.isfinite([result.std_errors[name] for name in corners]).all():
        first, *others = corners
        tests["the corners are equal"] = result.wald(dict.fromkeys(others, first))

    warnings = precision_warnings(result, result.problem.inputs, values)
    result = result.adding(tables=tables, curves=curves, tests=tests, warnings=warnings)
    return _with_long_run_risk(sample, seed, result)


def _eta_surfaces(result: Result) -> tuple[Surfaces, Surfaces]:
    """The persistence, dispersion and skewness of eta at the estimate, and their standard errors."""
    cohorts = result.problem.inputs.cohorts

    def stacked(parameters: Parameters) -> np.ndarray:
        """Put everything in one matrix for the delta method, with a row for each rank of past eta."""
        return np.column_stack(_moments(parameters, cohorts))

    def unstacked(columns: np.ndarray) -> Surfaces:
        """Undo `stacked`. A row has eta, persistence at each shock rank, dispersion and skewness."""
        return Surfaces(
            eta=columns[:, 0],
            persistence=columns[:, 1:-2],
            dispersion=columns[:, -2],
            skewness=columns[:, -1],
        )

    values = stacked(result.parameters)
    errors = delta_method_errors(stacked, optimum_of(result))
    return unstacked(values), unstacked(errors)


def _simulate_copies(sample: IncomeSample, result: Result, seed: int, copies: int) -> np.ndarray:
    """Residual incomes simulated from the fit, of shape (copies, rows of the sample)."""
    lanes = result.problem.inputs.lanes
    seeds = np.random.default_rng(seed).integers(2**62, size=copies).tolist()
    return np.array([simulate_residual_incomes(sample, lanes, result.parameters, each) for each in seeds])


def _with_long_run_risk(sample: IncomeSample, seed: int, result: Result) -> Result:
    """Add the comparison of income risk over long horizons in the data and in simulations of the fit."""
    year = sample.panel["year"][sample.rows]
    rows = long_run.Rows(sample.household, year, sample.weight[sample.household])
    copies = _simulate_copies(sample, result, seed, long_run.copies_needed(len(year)))
    return long_run.compare_with_simulations(result, rows, sample.income, copies)


def _income_surface(sample: IncomeSample, incomes: np.ndarray) -> _Surface:
    """The persistence of income by quantile regression, pooling `incomes` of shape (copies, rows)."""
    rows = sample.successive_rows
    household = np.tile(sample.household[rows], len(incomes))
    past = incomes[:, rows - 1].ravel()
    now = incomes[:, rows].ravel()
    return _Surface(*income_persistence(past, now, sample.weight[household], household))


def _tables(surfaces: dict[str, _Surface], values: Surfaces, errors: Surfaces) -> dict[str, pd.DataFrame]:
    """The tables of the `surfaces`, at three ranks and in full, and that of eta's dispersion and skewness."""
    shown = np.ix_(list(_SHOWN), list(_SHOWN))
    summary = pd.DataFrame(
        {name: surface.persistence[shown].ravel() for name, surface in surfaces.items()},
        pd.MultiIndex.from_product([list(_SHOWN.values())] * 2, names=["past", "shock"]),
    )
    full = pd.DataFrame(
        {
            "persistence": np.ravel([surface.persistence for surface in surfaces.values()]),
            "std_error": np.ravel([surface.std_error for surface in surfaces.values()]),
        },
        pd.MultiIndex.from_product([list(surfaces), RANKS, RANKS], names=["surface", "past", "shock"]),
    )
    risk = pd.DataFrame(
        {
            "past": RANKS,
            "eta": values.eta,
            "dispersion": values.dispersion,
            "dispersion_error": errors.dispersion,
            "skewness": values.skewness,
            "skewness_error": errors.skewness,
        }
    )
    return {"persistence": summary.reset_index(), "persistence by rank": full, "risk by rank": risk}


def _fit_curves(data: _Surface, model: _Surface) -> pd.DataFrame:
    """The persistence of income against the rank of the shock, in the data and the model."""
    lines = []
    for i, name in _SHOWN.items():
        title = f"persistence of income, past at {name}"
        lines.append(curve(title, "data", _SHOCK, RANKS, data.persistence[i], data.std_error[i]))
        lines.append(curve(title, "model", _SHOCK, RANKS, model.persistence[i], model.std_error[i]))
    return pd.concat(lines, ignore_index=True)


def _eta_curves(values: Surfaces, errors: Surfaces) -> pd.DataFrame:
    """Slices of eta's persistence along each of its two ranks, and its dispersion and skewness."""
    lines = []
    for i, name in _SHOWN.items():
        title = "persistence of eta, given the past"
        lines.append(curve(title, name, _SHOCK, RANKS, values.persistence[i], errors.persistence[i]))
    for i, name in _SHOWN.items():
        title = "persistence of eta, given the shock"
        lines.append(curve(title, name, _PAST, RANKS, values.persistence[:, i], errors.persistence[:, i]))
    lines.append(curve("dispersion of eta", "all shocks", _PAST, RANKS, values.dispersion, errors.dispersion))
    lines.append(curve("skewness of eta", "all shocks", _PAST, RANKS, values.skewness, errors.skewness))
    return pd.concat(lines, ignore_index=True)


def _response_curves(table: pd.DataFrame) -> pd.DataFrame:
    """The response of consumption against the rank of assets at each age, or against age without assets."""
    name = "derivative of log consumption in eta"
    cases = table.dropna(subset="age")  # without the row for the overall mean
    if cases["assets"].isna().all():
        return curve(name, "estimate", "age", cases["age"], cases["response"], cases["std_error"])
    lines = [
        curve(name, f"age {age:.0f}", "rank of assets", rows["assets"], rows["response"], rows["std_error"])
        for age, rows in cases.groupby("age")
    ]
    return pd.concat(lines, ignore_index=True)


def precision_warnings(result: Result, layout: Layout, values: Surfaces) -> list[Message]:
    """Warn if persistence has a large standard error, or if the grid is too coarse for the shocks.

    Args:
        result: the fit.
        layout: its data, with the edges of the grid.
        values: the surfaces of eta at the estimate.
    """
    warnings = []
    names = [name for name in result.estimates if name.startswith("persistence")]
    weak = [name for name in names if result.std_errors[name] > _WEAK_STD_ERROR]
    if weak:
        warnings.append(
            Message(
                "abb-persistence-weakly-determined",
                "Weakly determined: {names}. Try a lower degree, or more households.",
                names=weak,
            )
        )

    points = len(layout.edges) - 1
    narrowest_cell = result.parameters.scale * np.diff(layout.edges).min()
    if values.dispersion[_MEDIAN] < _MIN_CELLS * narrowest_cell:
        if points < MAX_POINTS:
            warning = Message(
                "abb-grid-too-coarse",
                "Persistent shocks are small beside a cell of the grid, which biases the estimates. "
                "Raise points from {points}.",
                points=points,
            )
        else:
            warning = Message(
                "abb-persistent-shocks-negligible",
                "Persistent shocks are small beside a cell of the grid, which biases the estimates. "
                "Income may have no such shocks.",
            )
        warnings.append(warning)
    return warnings
