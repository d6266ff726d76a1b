"""BPP as an estimation problem."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from hetinc.data.panel import Panel
from hetinc.data.spacing import listed
from hetinc.errors import InputError, require_known
from hetinc.estimation.moments.tables import MomentTable
from hetinc.estimation.problems.external_moments import fitted_to
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace, yearly
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.quasi_likelihood import GaussianProblem
from hetinc.estimation.problems.recipes import recipe
from hetinc.estimation.problems.settings import InferenceSettings, Reporting
from hetinc.estimation.result import Result
from hetinc.models.bpp import commault, crawley_kuchler, presets
from hetinc.models.bpp.data import Growth
from hetinc.models.bpp.data_moments import growth_in, measure
from hetinc.models.bpp.likelihood import as_likelihood
from hetinc.models.bpp.model import Aggregation, Layout, Parameters, moments
from hetinc.models.bpp.plausible import PLAUSIBLE
from hetinc.models.bpp.pooling import error_pools, shock_pools
from hetinc.models.bpp.synthetic import resimulate
from hetinc.numerics.sizes import require_size

_HEADLINE = {
    "phi": "the share of a permanent shock to income that reaches consumption",
    "psi": "the share of a transitory shock that does",
}
_UNSET: dict[str, Any] = {"stationary": False, "lagged": False, "time_aggregation": "none"}
_AS_PUBLISHED = (
    "This preset repeats three departures from the model that the printed Table 6 needs. "
    "Use bpp2008 for the model as written."
)
_LAGGED = (
    "With lagged responses, only psi and phi_total = phi + phi_lag are identified in general. The split of "
    "phi_total, psi_lag, v_xi and v_u rest on the moving average and on variances that change over time."
)


@recipe
def problem(
    panel: Panel | MomentTable,
    *,
    method: Literal["minimum-distance", "likelihood", "crawley-kuchler", "commault"] | None = None,
    preset: str | None = None,
    first_stage: str | None = None,
    ma: int | None = None,
    stationary: bool = False,
    breaks: Sequence[int] = (),
    lagged: bool = False,
    time_aggregation: Aggregation = "none",
    spans: Sequence[int] | None = None,
    fix: Mapping[str, float] | None = None,
) -> Problem | GaussianProblem:
    """Fit the covariances of income and consumption growth, with diagonal weights by default.

    Args:
        panel: `id`, `year`, and `income` and `consumption` as levels, logs or residual growth; or moments.
        method: the default is minimum distance, or the method that a file of moments was measured for.
        preset: `"bpp2008"` or `"bpp2008-as-published"`.
        first_stage: what to remove from logs; the default is year effects and a quartic in age.
        ma: the lags of transitory income; the default is 1 for annual data without time aggregation, else 0.
        stationary: one variance of each kind for all years.
        breaks: the years in which `phi` and `psi` may change.
        lagged: add `phi_lag` and `psi_lag`, responses a year after the shock.
        time_aggregation: see `Layout`.
        spans: for Crawley and Kuchler's method, the years to take growth over; the default is 3, 4 and 5.
        fix: values to hold; `v_mu_y` here sets the variance of measurement error in income.
    """
    model: Any = {"preset": preset, "ma": ma, "stationary": stationary, "breaks": breaks, "lagged": lagged}
    model["time_aggregation"] = time_aggregation
    if isinstance(panel, MomentTable):
        table, likelihood = panel, method == "likelihood"
        method = method or table.options.get("method")
        shaping = {
            "method": table.model and method,
            "spans": spans,
            "ma": ma if method == "commault" else None,
        }
        table.require("bpp", likelihood=likelihood, first_stage=first_stage, **shaping)
        _require_own_options(method, model | {"spans": spans})
        model |= {name: table.options.get(name) for name in ("preset", "ma") if model[name] is None}
    else:
        _require_own_options(method, model | {"spans": spans})
        table = measure(panel, method=method, preset=preset, first_stage=first_stage, ma=ma, spans=spans)
    if method == "crawley-kuchler":
        return fitted_to(table, crawley_kuchler.problem(table.moments))
    if method == "commault":
        if table.model is None:
            raise InputError("Commault's method takes a panel, or moments that hetinc measured for it.")
        return fitted_to(table, commault.problem(table.moments, table.options["ma"]))

    growth = growth_in(table)
    built = fitted_to(table, from_growth(growth, **model))
    if "v_mu_y" in (fix or {}):
        parameters = [*built.space.parameters, Parameter("v_mu_y", 0.0, 0.0)]
        built = replace(built, space=replace(built.space, parameters=parameters))
    if not isinstance(prepared := table.samples.get("panel"), Panel):
        return built
    built = built.changed(resimulate=partial(resimulate, prepared, growth, built.inputs))
    return as_likelihood(built, prepared, growth) if method == "likelihood" else built


def _require_own_options(method: str | None, options: Mapping[str, Any]) -> None:
    if method == "likelihood" and options["preset"] == "bpp2008-as-published":
        raise InputError("The departures of bpp2008-as-published are no model's covariance. Use bpp2008.")
    own = {"crawley-kuchler": {"spans"}, "commault": {"ma"}}.get(method or "", options.keys() - {"spans"})
    for name, value in options.items():
        if name not in own and np.size(value) and not np.array_equal(value, np.array(_UNSET.get(name))):
            raise InputError(f"The method {method or 'minimum-distance'} does not take the option {name}.")


def from_growth(
    growth: Growth,
    *,
    preset: str | None = None,
    ma: int | None = None,
    stationary: bool = False,
    breaks: Sequence[int] = (),
    lagged: bool = False,
    time_aggregation: Aggregation = "none",
) -> Problem:
    """The problem for covariances that are already measured."""
    if preset is not None:
        require_known("preset", preset, presets.PRESETS)
        presets.require_published_years(growth)
    if len(growth.income) < 2:
        raise InputError("BPP needs income in 3 waves or more, to tell permanent from transitory shocks.")
    if ma is None:
        annual = sum(end - start == 1 for start, end in growth.income)
        ma = int(annual >= 3 and time_aggregation == "none")
    require_size("ma", ma, 0, 6)
    starts, ends = zip(*growth.income, *growth.consumption, strict=True)
    calendar = np.arange(min(starts) - max(ma, 1), max(ends) + 1)
    layout = Layout.of_growth(calendar, growth.income, growth.consumption, time_aggregation)
    if preset == "bpp2008-as-published":
        if (ma, lagged, time_aggregation) != (1, False, "none"):
            raise InputError(
                f"{preset} repeats the printed table. To change the model, use the preset bpp2008."
            )
        layout = presets.as_published_layout()

    years = np.arange(min(starts) + 1, max(ends) + 1)
    if outside := [year for year in breaks if year not in years[1:]]:
        raise InputError(f"A break must be a year from {years[1]} to {years[-1]}, not {outside[0]}.")
    periods = [period.tolist() for period in np.split(years, np.searchsorted(years, sorted(set(breaks))))]
    lags = ["theta", *(f"theta[lag {lag}]" for lag in range(2, ma + 1))][:ma]
    parameters = [
        *yearly(Parameter("phi", 0.5, weak_above=0.3), calendar, periods),
        *yearly(Parameter("psi", 0.1, weak_above=0.3), calendar, periods),
        *(Parameter(name, 0.0, weak_above=0.3) for name in ("phi_lag", "psi_lag") if lagged),
        *(Parameter(name, 0.1, -1.0, 1.0, loading=row) for name, row in zip(lags, np.eye(ma), strict=True)),
        Parameter("v_xi", 0.01, 0.0),
        *_variances(growth, calendar, ma, time_aggregation != "none", stationary, preset),
    ]
    notes = [
        f"Income growth: {_spans(growth.income)}. Consumption growth: {_spans(growth.consumption)}.",
        f"Transitory income is MA({ma}), and all parameters are in annual units.",
    ]
    if pooled := [p.name for p in parameters if p.field.startswith("v_") and "-" in p.name]:
        notes.append(f"Pooled, since the years at hand cannot tell them apart: {', '.join(pooled)}.")
    if single := [p.name for p in parameters if p.name in ("v_perm", "v_tran", "v_u")]:
        notes.append(f"Pooled over all years: {', '.join(single)}.")
    return Problem(
        moments,
        ParameterSpace(parameters, Parameters(theta=np.zeros(ma))),
        growth.moments,
        layout,
        model="bpp",
        inference=InferenceSettings(errors="classical" if preset else None),
        reporting=Reporting(
            plausible=PLAUSIBLE,
            headline=_HEADLINE,
            assumptions={"v_mu_y": _more_error_in_income},
            derived=_long_run if lagged and not breaks else None,
            review=_review,
            chosen={"method": "minimum-distance", "ma": ma},
            notes=notes,
            warnings=[_AS_PUBLISHED] * (preset == "bpp2008-as-published") + [_LAGGED] * lagged,
        ),
    )


def _variances(
    growth: Growth, calendar: np.ndarray, ma: int, aggregated: bool, stationary: bool, preset: str | None
) -> list[Parameter]:
    kinds, values = growth.moments.labels["moment"], growth.moments.values
    dy, dc = (float(np.nanmean(values[kinds == f"var({name}[t])"])) for name in ("dy", "dc"))
    if not (dy > 0 and dc > 0):
        raise InputError("Income and consumption must both change over time, but one of them never does.")
    perm, tran = Parameter("v_perm", dy / 4, 0.0), Parameter("v_tran", dy / 3, 0.0)
    error = Parameter("v_u", dc / 3, 0.0)
    if stationary:
        return [perm, tran, error]
    errors = yearly(error, calendar, error_pools(growth.consumption))
    reach = ma + aggregated  # the lags, beyond the first, at which a shock shows in income growth
    first, *later = shock_pools(growth.income, 0, reach + 1)
    return [
        *yearly(perm, calendar, shock_pools(growth.income, reach + 1, reach + 1)),
        *yearly(tran, calendar, [[growth.income[0][0] - ma, *first], *later]),
        *(presets.published_errors(error) if preset else errors),
    ]


def _spans(growth: list[tuple[int, int]]) -> str:
    spans = sorted({end - start for start, end in growth})
    ends = {span: listed([end for start, end in growth if end - start == span]) for span in spans}
    return " and ".join(f"{years} (over {span} year{'s' * (span > 1)})" for span, years in ends.items())


def _more_error_in_income(v_mu_y: float) -> list[float]:
    return [v_mu_y + 0.01]


def _long_run(parameters: Parameters, _: Layout) -> dict[str, Any]:
    return {"phi_total": jnp.ravel(parameters.phi)[0] + parameters.phi_lag}


def _review(result: Result) -> Result:
    """Test that `phi` and `psi` are the same in every sub-period."""
    tests = {}
    for field in ("phi", "psi"):
        names = [name for name in result.estimates if name.startswith(f"{field}[")]
        if len(names) > 1 and all(np.isfinite(result.std_errors[name]) for name in names):
            tests[f"{field} is constant"] = result.wald(dict.fromkeys(names[1:], names[0]))
    return result.adding(tests=tests)
