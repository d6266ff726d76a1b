"""An income process as an estimation problem."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from hetinc.data.panel import Panel
from hetinc.data.spacing import growth_spans, span_by_row
from hetinc.errors import InputError
from hetinc.estimation.parameters import Parameter, ParameterSpace, yearly
from hetinc.estimation.problem import Problem
from hetinc.estimation.recipes import recipe
from hetinc.estimation.result import Result
from hetinc.estimation.weights import Weights
from hetinc.models.income_process.data import Autocovariances
from hetinc.models.income_process.model import DEGREES, Parameters, age_profile, moments
from hetinc.models.income_process.presets import published
from hetinc.models.income_process.synthetic import resimulate
from hetinc.numerics.sizes import require_size
from hetinc.results.curves import curve

_VARIABLES = ("income", "earnings", "wage")
_MAX_AGES = 200
_YEARS_TO_SETTLE = 40
_DEFAULTS = {"eps_age": 0, "year_effects": False, "max_lag": 25, "min_count": 10, "weights": "count"}


@recipe
def problem(
    panel: Panel,
    *,
    preset: str | None = None,
    variable: str | None = None,
    first_stage: str | None = None,
    growth: bool | None = None,
    persistent: Literal["ar1", "random-walk"] = "ar1",
    transitory: Literal["iid", "ma1"] = "iid",
    slopes: bool = False,
    eta_age: int = 0,
    eps_age: int | None = None,
    year_effects: bool | None = None,
    first_age: int | None = None,
    max_lag: int | None = None,
    min_count: int | None = None,
    weights: Weights | None = None,
) -> Problem:
    """Fit an income process to autocovariances.

    Args:
        panel: `id`, `year`, `age` or `experience`, and the variable as a level, a log or residual growth.
        variable: the default is the first of income, earnings and wage that the panel has.
        first_stage: what to remove from logs; the default is year effects and a quartic in age.
        growth: fit growth rates. The default is levels, where the panel has them.
        slopes: give each household its own trend in age.
        eta_age, eps_age: the degree, up to 4, of a polynomial in age in each shock's log variance.
        year_effects: let both variances change by year.
        first_age: the age or experience of the first shock; the default is the youngest in the panel.
        max_lag, min_count: the longest lag (25), and the fewest observations behind a moment (10).
        weights: `"count"` (the default) or `"root-count"` of observations, or as for any problem.
    """
    given = {"variable": variable, "eps_age": eps_age, "year_effects": year_effects, "weights": weights}
    given |= {"max_lag": max_lag, "min_count": min_count}
    chosen: dict[str, Any] = (
        _DEFAULTS | published(preset)[0] | {k: v for k, v in given.items() if v is not None}
    )
    name = chosen.get("variable") or next(
        (v for v in _VARIABLES if v in panel or f"dlog_{v}" in panel), "income"
    )
    data = measure(panel, name, first_stage, growth, first_age, chosen["max_lag"], chosen["year_effects"])
    built = from_autocovariances(
        data,
        persistent=persistent,
        transitory=transitory,
        slopes=slopes,
        eta_age=eta_age,
        eps_age=chosen["eps_age"],
        min_count=chosen["min_count"],
        weights=chosen["weights"],
    )
    note = f"Fitted to {'levels' if data.span is None else 'growth'} of log {name}, in annual units."
    return replace(built, notes=[note, *built.notes], resimulate=partial(resimulate, data, name))


def measure(
    panel: Panel,
    name: str,
    first_stage: str | None,
    growth: bool | None,
    first_age: int | None,
    max_lag: int,
    by_year: bool,
) -> Autocovariances:
    require_size("max_lag", max_lag, 1, _MAX_AGES)
    given_as_growth = name not in panel and f"dlog_{name}" in panel
    panel.require(["id"] if given_as_growth else ["id", f"log_{name}"], "An income process")
    if given_as_growth and growth is False:
        raise InputError(f"The panel has only growth in {name}, so its levels cannot be fitted.")
    clock = next((role for role in ("experience", "age") if role in panel), None)
    if clock is not None:
        start = np.nanmin(panel[clock]) if first_age is None else first_age
        panel = panel.keep(f"{clock} >= {start}") if not (panel[clock] >= start).all() else panel

    span = None
    if given_as_growth:
        values = panel[f"dlog_{name}"]
        span = np.full(len(panel), np.diff(panel.years).min(initial=_MAX_AGES) if len(panel.years) > 1 else 1)
    else:
        panel = panel.residual_logs([name], first_stage or (clock and f"C(year) + poly({clock}, 4)"))
        values = panel[f"log_{name}"]
        if growth:
            span = span_by_row(panel, growth_spans(panel, f"log_{name}"))
            values = panel.growth(f"log_{name}", span)

    if clock is None:
        first_age, age = 0, panel["year"] - panel.years[0] + _YEARS_TO_SETTLE
    else:
        if first_age is None:
            first_age = int(panel[clock].min()) - (
                int(span.max()) if span is not None and given_as_growth else 0
            )
        age = np.round(panel[clock] - first_age).astype(int)
    require_size("The number of ages", int(age.max()) + 1, 3, _MAX_AGES)
    if span is not None:
        values = np.where(age >= span, values, np.nan)
    return Autocovariances(panel, values, age, int(age.max()) + 1, span, clock, first_age, max_lag, by_year)


def from_autocovariances(
    data: Autocovariances,
    *,
    persistent: str = "ar1",
    transitory: str = "iid",
    slopes: bool = False,
    eta_age: int = 0,
    eps_age: int = 0,
    min_count: int = 10,
    weights: Weights = "count",
) -> Problem:
    """The problem for autocovariances that are already measured."""
    require_size("eta_age", eta_age, 0, len(DEGREES))
    require_size("eps_age", eps_age, 0, len(DEGREES))
    if data.clock is None and (eta_age or eps_age or (slopes and data.span is None)):
        raise InputError("Age effects, and slopes in levels, need the column age or experience.")
    counts = np.asarray(data.moments.counts)
    measured = data.moments.without(counts < min_count)
    lags = measured.labels["lag"][measured.used]
    if lags.nunique() < 2:
        raise InputError(f"An income process needs {min_count} households or more seen in several years.")
    if isinstance(weights, str) and weights in ("count", "root-count"):
        weights = counts ** (1.0 if weights == "count" else 0.5)

    variance, levels = float(np.mean(measured.values[lags.index[lags == 0]])), data.span is None
    walk = persistent == "random-walk"
    parameters = [
        Parameter("rho", 1.0 if walk else 0.9, -1.0, 1.1, fixed=walk),
        Parameter("theta", 0.0, -1.0, 1.0, fixed=transitory == "iid"),
        *[Parameter("v_alpha", variance / 4, 0.0)] * levels,
        *[Parameter("v_beta", 1e-4, 0.0)] * slopes,
        *[Parameter("cov_alpha_beta", 0.0)] * (slopes and levels),
        Parameter("v_z0", 0.0, 0.0, fixed=True),
        *_variances(data, variance),
        *_age_effects("eta_age", eta_age),
        *_age_effects("eps_age", eps_age),
    ]
    notes = (
        [f"The first shock comes at {data.clock} {data.first_age}."]
        if data.clock
        else [
            f"With no age or experience, everyone is taken to have worked {_YEARS_TO_SETTLE} years already."
        ]
    )
    return Problem(
        moments,
        ParameterSpace(parameters, Parameters(v_alpha=0.0, ages=data.ages)),
        measured,
        data.layout(),
        weights=weights,
        model="income-process",
        review=partial(_review, data),
        samples={"panel": data.panel},
        notes=notes,
    )


def _variances(data: Autocovariances, variance: float) -> list[Parameter]:
    eta, eps = Parameter("v_eta", variance / 15, 0.0), Parameter("v_eps", variance / 4, 0.0)
    if not data.by_year:
        return [eta, eps]
    # The last wave cannot tell one shock from the other, nor can the first in growth.
    waves = np.unique(data.panel["year"][np.isfinite(data.values)])
    between = [
        piece.tolist() for piece in np.split(data.calendar, np.searchsorted(data.calendar, waves[:-2]) + 1)
    ]
    return [
        *yearly(eta, data.calendar.tolist(), between),
        *yearly(eps, data.calendar.tolist(), waves[:, None].tolist()),
    ]


def _age_effects(field: str, degree: int) -> list[Parameter]:
    rows = zip(DEGREES[:degree], np.eye(len(DEGREES)), strict=False)
    return [Parameter(f"{field}[{name}]", 0.0, -10.0, 10.0, loading=row) for name, row in rows]


def _review(data: Autocovariances, result: Result) -> Result:
    p = result.parameters
    if p.cov_alpha_beta**2 > p.v_alpha * p.v_beta:
        impossible = "cov_alpha_beta implies a correlation beyond 1, so no process has these estimates."
        result = result.adding(warnings=[impossible])
    by_age = [
        curve(
            name,
            "estimate",
            data.clock,
            data.first_age + np.arange(p.ages),
            np.mean(v) * age_profile(x, p.ages),
        )
        for name, v, x in (("v_eta", p.v_eta, p.eta_age), ("v_eps", p.v_eps, p.eps_age))
        if data.clock and np.any(x)
    ]
    return result.adding(curves={"by age": pd.concat(by_age, ignore_index=True)} if by_age else {})
