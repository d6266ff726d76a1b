"""An income process as an estimation problem."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.moments.tables import MomentTable
from hetinc.estimation.objectives.weights import Weights
from hetinc.estimation.postestimation.plausibility import level_variances, shock_variances
from hetinc.estimation.problems.external_moments import fitted_to
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace, yearly
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.quasi_likelihood import GaussianProblem
from hetinc.estimation.problems.recipes import recipe
from hetinc.estimation.problems.settings import (
    PlausibleRange,
    Reporting,
)
from hetinc.estimation.result import Result
from hetinc.models.income_process import model
from hetinc.models.income_process.data import Autocovariances
from hetinc.models.income_process.data_moments import YEARS_TO_SETTLE, LagStructure, labelled, tabulated
from hetinc.models.income_process.likelihood import as_likelihood
from hetinc.models.income_process.long_run import with_long_run_risk
from hetinc.models.income_process.model import DEGREES, Layout, Parameters, age_profile
from hetinc.models.income_process.presets import published
from hetinc.models.income_process.synthetic import resimulate
from hetinc.numerics.sizes import require_size
from hetinc.results.curves import curve
from hetinc.results.record import NOT_IDENTIFIED

_HEADLINE = {
    "rho": "the share of a persistent shock that is left a year later",
    "v_eta": "the variance of persistent shocks",
    "v_eps": "the variance of transitory shocks",
    "v_alpha": "the variance of the fixed effect",
}
IMPOSSIBLE = (
    "cov_alpha_beta implies a correlation beyond 1, so no process has these estimates. Fix it at 0, or "
    "drop the slopes and free v_z0, which also lets inequality fall at first."
)
_EXPLOSIVE = (
    "rho is above 1, so the process is explosive. That usually stands in for growth rates that differ "
    "between households, or for age effects. Try slopes=True, eta_age, or persistent='random-walk'."
)
_DEFAULTS = {"persistent": "ar1", "transitory": "iid", "eps_age": 0, "min_count": 10}
_PLAUSIBLE = (
    shock_variances("v_eta", columns="the fitted column"),
    shock_variances("v_eps", columns="the fitted column", highest=2.0),
    level_variances("v_alpha", "v_z0", columns="the fitted column"),
    PlausibleRange(
        ("v_beta",), -np.inf, 0.01, "growth rates seldom differ by 0.1 a year", "the fitted column"
    ),
)


@recipe
def problem(
    panel: Panel | MomentTable,
    *,
    method: Literal["minimum-distance", "likelihood"] = "minimum-distance",
    preset: str | None = None,
    variable: str | None = None,
    first_stage: str | None = None,
    growth: bool | None = None,
    persistent: Literal["ar1", "random-walk"] | None = None,
    transitory: Literal["iid", "ma1", "passing"] | None = None,
    slopes: bool = False,
    eta_age: int = 0,
    eps_age: int | None = None,
    year_effects: bool | None = None,
    first_age: int | None = None,
    max_lag: int | None = None,
    min_count: int | None = None,
    weights: Weights | None = None,
) -> Problem | GaussianProblem:
    """Fit an income process to autocovariances, or by the likelihood of whole histories.

    Args:
        panel: `id`, `year`, `age` or `experience`, and the variable as a level, a log or residual growth;
            or moments.
        method: minimum distance, or the Gaussian quasi-likelihood.
        preset: `"kaplan2012"`, `"kaplan2012-yearly"` or `"crawley-holm-tretvoll"`.
        variable: the default is a column that you named, or else the first of income, earnings and wage.
        first_stage: what to remove from logs; the default is year effects and a quartic in age.
        growth: fit growth rates. The default is levels, where the panel has them.
        persistent: the default is an AR(1).
        transitory: the default is iid. `"passing"` adds a stationary AR(1) to that.
        slopes: give each household its own trend in age.
        eta_age: the degree, up to 4, of a polynomial in age in the log variance of persistent shocks.
        eps_age: likewise for transitory shocks.
        year_effects: let both variances change by year.
        first_age: the age or experience of the first shock; the default is the youngest in the panel.
        max_lag: the longest lag among the moments; the default is 25.
        min_count: the fewest observations behind a moment; the default is 10.
        weights: `"count"` (the default) or `"root-count"` of observations, or as for any problem.
    """
    shaping: dict[str, Any] = {"variable": variable, "first_stage": first_stage, "growth": growth}
    shaping |= {"year_effects": year_effects, "first_age": first_age, "max_lag": max_lag}
    if isinstance(panel, MomentTable):
        table, data, preset = panel, None, preset or panel.options.get("preset")
        moments, design = _given(table, method, preset, shaping)
    else:
        table, data = tabulated(panel, preset, shaping)
        moments, design = table.moments, LagStructure.stored(table.design)
    given: dict[str, Any] = {
        "persistent": persistent,
        "transitory": transitory,
        "eps_age": eps_age,
        "min_count": min_count,
    }
    given |= {"weights": weights}
    fallback = (
        _DEFAULTS | {"weights": "count" if moments.counts is not None else "diagonal"} | published(preset)[0]
    )
    chosen: Any = {name: fallback[name] if value is None else value for name, value in given.items()}
    built = _problem(moments, design, slopes=slopes, eta_age=eta_age, **chosen)
    name = table.options.get("variable", "income")
    note = f"Fitted to {'growth' if design.growth else 'levels'} of log {name}, in annual units."
    measured_with = {option: table.options.get(option) for option in shaping}
    built = fitted_to(
        table, built.changed(notes=[note, *built.reporting.notes], chosen=chosen | measured_with)
    )
    built = with_long_run_risk(built, data, name)
    if data is None:
        return built
    built = built.changed(resimulate=partial(resimulate, data, name))
    if method != "likelihood":
        return built
    likelihood = as_likelihood(built, data, name)
    return likelihood if weights is None else likelihood.weighted(weights)


def _given(
    table: MomentTable, method: str, preset: str | None, shaping: dict[str, Any]
) -> tuple[Moments, LagStructure]:
    if table.model is None:
        growth, first_age, longest = (shaping.pop(name) for name in ("growth", "first_age", "max_lag"))
        table.require("income-process", likelihood=method == "likelihood", **shaping)
        moments, design = labelled(table, growth, first_age)
        return moments.without(
            moments.labels["lag"].to_numpy() > (np.inf if longest is None else longest)
        ), design
    implied = {} if preset == table.options.get("preset") else published(preset)[0]
    asked = {name: implied.get(name) if value is None else value for name, value in shaping.items()}
    table.require("income-process", likelihood=method == "likelihood", **asked)
    return table.moments, LagStructure.stored(table.design)


def from_autocovariances(data: Autocovariances, **options: Any) -> Problem:
    """The problem for autocovariances that are already measured. The options are those of `fit`."""
    return _problem(data.moments, LagStructure.of(data), **options).changed(samples={"panel": data.panel})


def _problem(
    measured: Moments,
    design: LagStructure,
    *,
    persistent: str = "ar1",
    transitory: str = "iid",
    slopes: bool = False,
    eta_age: int = 0,
    eps_age: int = 0,
    min_count: int = 10,
    weights: Weights = "count",
) -> Problem:
    require_size("eta_age", eta_age, 0, len(DEGREES))
    require_size("eps_age", eps_age, 0, len(DEGREES))
    if design.clock is None and (eta_age or eps_age or (slopes and not design.growth)):
        raise InputError("Age effects, and slopes in levels, need the column age or experience.")
    counts = measured.counts
    measured = measured if counts is None else measured.without(counts < min_count)
    lags = measured.labels["lag"][measured.used]
    if lags.nunique() < 2 or lags.min() > 0:
        raise InputError(f"An income process needs {min_count} households or more seen in several years.")
    if isinstance(weights, str) and weights in ("count", "root-count"):
        if counts is None:
            raise InputError(f"There are no {weights} weights for a table of moments with no column 'count'.")
        weights = counts ** (1.0 if weights == "count" else 0.5)

    variance, levels = float(np.mean(measured.values[lags.index[lags == 0]])), not design.growth
    walk, passing = persistent == "random-walk", transitory == "passing"
    parameters = [
        Parameter("rho", 1.0 if walk else 0.9, -1.0, 1.1, fixed=walk),
        Parameter("theta", 0.0, -1.0, 1.0, fixed=transitory != "ma1"),
        *[Parameter("v_alpha", variance / 4, 0.0)] * levels,
        *[Parameter("v_beta", 1e-4, 0.0)] * slopes,
        *[Parameter("cov_alpha_beta", 0.0)] * (slopes and levels),
        Parameter("v_z0", 0.0, 0.0, fixed=True),
        *_variances(design, variance),
        *[Parameter("v_passing", variance / 4, 0.0), Parameter("rho_passing", 0.4, 0.0, 0.99)] * passing,
        *_age_effects("eta_age", eta_age),
        *_age_effects("eps_age", eps_age),
    ]
    notes = (
        [f"The first shock comes at {design.clock} {design.first_age}."]
        if design.clock
        else [f"With no age or experience, everyone is taken to have worked {YEARS_TO_SETTLE} years already."]
    )
    moving = {p.name for p in parameters if p.free}
    template = Parameters(v_alpha=0.0, ages=design.ages)
    if design.clock:
        template = replace(template, first_age=int(design.first_age))
    return Problem(
        model.moments,
        ParameterSpace(parameters, template),
        measured,
        design.layout,
        weights=weights,
        model="income-process",
        reporting=Reporting(
            plausible=_PLAUSIBLE,
            headline={name: text for name, text in _HEADLINE.items() if name in moving},
            derived=_transitory_split if passing else None,
            assumptions={} if walk or not design.clock else {"v_z0": partial(_unequal_start, variance)},
            review=partial(_review, design),
            notes=notes,
        ),
    )


def _unequal_start(variance: float, assumed: float) -> list[float]:
    """Households may enter with persistent differences, which fade, and not only with fixed ones."""
    return [assumed + float(f"{variance / 4:.1g}")]


def _variances(design: LagStructure, variance: float) -> list[Parameter]:
    eta, eps = Parameter("v_eta", variance / 15, 0.0), Parameter("v_eps", variance / 4, 0.0)
    if not len(waves := design.waves):
        return [eta, eps]
    # The last wave cannot tell one shock from the other, nor can the first in growth.
    between = [
        piece.tolist()
        for piece in np.split(design.calendar, np.searchsorted(design.calendar, waves[:-2]) + 1)
    ]
    return [
        *yearly(eta, design.calendar.tolist(), between),
        *yearly(eps, design.calendar.tolist(), waves[:, None].tolist()),
    ]


def _age_effects(field: str, degree: int) -> list[Parameter]:
    rows = zip(DEGREES[:degree], np.eye(len(DEGREES)), strict=False)
    return [Parameter(f"{field}[{name}]", 0.0, -10.0, 10.0, loading=row) for name, row in rows]


def _transitory_split(parameters: Parameters, _: Layout) -> dict[str, Array]:
    """Crawley, Holm and Tretvoll's terms: all transitory variance, and the share that lasts only a year."""
    bonus = jnp.mean(parameters.v_eps)
    total = jnp.add(bonus, jnp.asarray(parameters.v_passing))
    return {"v_tran": total, "bonus_share": bonus / total}


def is_impossible(p: Parameters) -> bool:
    return bool(p.cov_alpha_beta**2 > p.v_alpha * p.v_beta)


def _review(design: LagStructure, result: Result) -> Result:
    p = result.parameters
    if is_impossible(p):
        result = result.adding(warnings=[IMPOSSIBLE])
    if p.rho > 1 and result.status["rho"] != NOT_IDENTIFIED:
        result = result.adding(warnings=[_EXPLOSIVE])
    by_age = [
        curve(
            name,
            "estimate",
            design.clock,
            design.first_age + np.arange(p.ages),
            np.mean(v) * age_profile(x, p.ages),
        )
        for name, v, x in (("v_eta", p.v_eta, p.eta_age), ("v_eps", p.v_eps, p.eps_age))
        if design.clock and np.any(x)
    ]
    return result.adding(curves={"by age": pd.concat(by_age, ignore_index=True)} if by_age else {})
