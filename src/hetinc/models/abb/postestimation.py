"""What a fit reports beyond its coefficients: the surfaces, their counterparts in the data, and doubts."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hetinc.estimation.result import Result, optimum_of
from hetinc.models import long_run
from hetinc.models.abb.consumption import Spending, response
from hetinc.models.abb.data import IncomeSample
from hetinc.models.abb.filtering import Layout
from hetinc.models.abb.goodness_of_fit import moves_test
from hetinc.models.abb.likelihood import std_errors
from hetinc.models.abb.model import MAX_POINTS, RANKS, Surfaces, moments
from hetinc.models.abb.parameters import Parameters
from hetinc.models.abb.regression import income_persistence
from hetinc.models.abb.synthetic import residual_incomes
from hetinc.results.curves import curve
from hetinc.runtime.programs import brief_program

_SHOWN = {0: "rank 1/12", 5: "rank 6/12", 10: "rank 11/12"}
_PAST, _SHOCK = "rank of the past", "rank of the shock"
_SIMULATED_PAIRS = 12_000
_WEAK_CORNER = 0.15
_LEAST_CELLS = 4  # between the shocks of ranks 1/12 and 11/12
_moments = brief_program(moments)


def review(histories: IncomeSample, spending: Spending | None, seed: int, result: Result) -> Result:
    layout = result.problem.inputs

    def columns(parameters: Parameters) -> np.ndarray:
        return np.column_stack(_moments(parameters, layout.cohorts))

    both = columns(result.parameters), std_errors(columns, optimum_of(result))
    values, errors = (Surfaces(x[:, 0], x[:, 1:-2], x[:, -2], x[:, -1]) for x in both)
    copies = -(-_SIMULATED_PAIRS // len(histories.successive))
    drawn = _draw(histories, result, seed, copies)
    data, noise = _income_surface(histories, histories.income[None])
    model = _income_surface(histories, drawn)[0]
    surfaces: dict[str, tuple] = {
        "eta": (values.persistence, errors.persistence),
        "income, data": (data, noise),
        "income, model": (model, np.nan * model),
    }
    tables = _tables(surfaces, values, errors)
    fit = [
        curve(
            f"persistence of income, past at {name}",
            series,
            _SHOCK,
            RANKS,
            *(x[i] for x in surfaces[f"income, {series}"]),
        )
        for i, name in _SHOWN.items()
        for series in ("data", "model")
    ]
    curves = {"persistence and skewness": _curves(values, errors), "fit": pd.concat(fit, ignore_index=True)}
    if spending is not None:
        tables["consumption response"] = table = response(spending, optimum_of(result))
        curves["consumption response"] = _response_curves(table)
    first, *others = corners = [name for name in result.estimates if name.startswith("persistence_")]
    bends = any("eta" in p.name for p in result.problem.space.free)
    testable = bends and np.isfinite([result.std_errors[name] for name in corners]).all()
    tests = {"overidentification": moves_test(histories, drawn)}
    if testable:
        tests["the corners are equal"] = result.wald(dict.fromkeys(others, first))
    result = result.adding(tables=tables, curves=curves, tests=tests, warnings=doubts(result, layout, values))
    return _with_long_run_risk(histories, seed, result)


def _draw(histories: IncomeSample, result: Result, seed: int, copies: int) -> np.ndarray:
    """Copies of the panel's residual incomes, simulated from the fit."""
    lanes = result.problem.inputs.lanes
    seeds = np.random.default_rng(seed).integers(2**62, size=copies).tolist()
    return np.array([residual_incomes(histories, lanes, result.parameters, each) for each in seeds])


def _with_long_run_risk(histories: IncomeSample, seed: int, result: Result) -> Result:
    year = histories.panel["year"][histories.rows]
    rows = long_run.Rows(histories.household, year, histories.weight[histories.household])
    copies = _draw(histories, result, seed, long_run.copies_needed(len(year)))
    return long_run.against_copies(result, rows, histories.income, copies)


def _income_surface(histories: IncomeSample, incomes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The persistence of income, and its errors, over copies of the panel."""
    rows = histories.successive
    owner = np.tile(histories.household[rows], len(incomes))
    before, after = incomes[:, rows - 1].ravel(), incomes[:, rows].ravel()
    return income_persistence(before, after, histories.weight[owner], owner)


def _tables(surfaces: dict[str, tuple], values: Surfaces, errors: Surfaces) -> dict[str, pd.DataFrame]:
    index = pd.MultiIndex.from_product([list(surfaces), RANKS, RANKS], names=["surface", "past", "shock"])
    whole = pd.DataFrame(
        np.stack(list(surfaces.values()), axis=1).reshape(2, -1).T, index, ["persistence", "std_error"]
    )
    risk = {"eta": values.eta, "dispersion": values.dispersion, "dispersion_error": errors.dispersion}
    risk |= {"skewness": values.skewness, "skewness_error": errors.skewness}
    shown = {name: surface[::5, ::5].ravel() for name, (surface, _) in surfaces.items()}
    corners = pd.MultiIndex.from_product([list(_SHOWN.values())] * 2, names=["past", "shock"])
    return {
        "persistence": pd.DataFrame(shown, corners).reset_index(),
        "persistence by rank": whole,
        "risk by rank": pd.DataFrame({"past": RANKS, **risk}),
    }


def _curves(values: Surfaces, errors: Surfaces) -> pd.DataFrame:
    surface = np.stack([values.persistence, errors.persistence])
    lines = [
        curve(f"persistence of eta, given {held}", name, axis, RANKS, *sliced[:, i])
        for held, axis, sliced in (
            ("the past", _SHOCK, surface),
            ("the shock", _PAST, surface.swapaxes(1, 2)),
        )
        for i, name in _SHOWN.items()
    ]
    lines.append(curve("dispersion of eta", "all shocks", _PAST, RANKS, values.dispersion, errors.dispersion))
    lines.append(curve("skewness of eta", "all shocks", _PAST, RANKS, values.skewness, errors.skewness))
    return pd.concat(lines, ignore_index=True)


def _response_curves(table: pd.DataFrame) -> pd.DataFrame:
    name, cases = "derivative of log consumption in eta", table.dropna(subset="age")
    if cases["assets"].isna().all():
        return curve(name, "estimate", "age", cases["age"], cases["response"], cases["std_error"])
    lines = [
        curve(name, f"age {age:.0f}", "rank of assets", rows["assets"], rows["response"], rows["std_error"])
        for age, rows in cases.groupby("age")
    ]
    return pd.concat(lines, ignore_index=True)


def doubts(result: Result, layout: Layout, values: Surfaces) -> Iterator[str]:
    corners = [name for name in result.estimates if name.startswith("persistence")]
    if weak := [name for name in corners if result.std_errors[name] > _WEAK_CORNER]:
        yield f"Weakly determined: {', '.join(weak)}. Try a lower degree, or more households."
    points, width = len(layout.edges) - 1, result.parameters.scale * np.diff(layout.edges).min()
    if values.dispersion[5] < _LEAST_CELLS * width:
        advice = f"Raise points from {points}." if points < MAX_POINTS else "Income may have no such shocks."
        yield f"Persistent shocks are small beside a cell of the grid, which biases the estimates. {advice}"
