"""BPP's own estimator: which parameters the data moments identify, and what the result reports.

`problem` calls `minimum_distance_problem` once the covariances of growth are measured. The rules for pooling
years are in `pooling`, and the paper's own choices are in `presets`.

`phi` and `psi` are the shares of a permanent and of a transitory income shock that pass through to
consumption, and `v_perm` and `v_tran` are the variances of those shocks. `theta` holds the `ma`
moving-average coefficients of transitory income. `v_xi` is the variance of other shocks to consumption. `v_u`
and `v_mu_y` are those of measurement error in consumption and in income. A "pool" is a group of years that
share one variance. `Parameter` takes a name, a starting value, and then any lower and upper bound.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hetinc.data.locations import year_ranges
from hetinc.errors import InputError, require_known
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace, parameters_by_year
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.settings import InferenceSettings, Reporting
from hetinc.estimation.result import Result
from hetinc.messages import Message
from hetinc.models.bpp import presets
from hetinc.models.bpp.data import GrowthMoments, Intervals
from hetinc.models.bpp.model import MAX_MA_ORDER, Aggregation, Layout, Parameters, moments
from hetinc.models.bpp.plausible import PLAUSIBLE, WEAK_STD_ERROR
from hetinc.models.bpp.pooling import measurement_error_pools, shock_pools
from hetinc.numerics.sizes import require_size

_HEADLINE = {
    "phi": "the share of a permanent shock to income that reaches consumption",
    "psi": "the share of a transitory shock that does",
}
_AS_PUBLISHED = Message(
    "bpp-as-published",
    "This preset repeats three departures from the model that the printed Table 6 needs. "
    "Use bpp2008 for the model as written.",
)
_LAGGED = Message(
    "bpp-lagged-responses",
    "With lagged responses, only psi and phi_total = phi + phi_lag are identified in general. The split of "
    "phi_total, psi_lag, v_xi and v_u rest on the moving average and on variances that change over time.",
)


def minimum_distance_problem(
    growth: GrowthMoments,
    *,
    preset: str | None = None,
    ma: int | None = None,
    stationary: bool = False,
    breaks: Sequence[int] = (),
    lagged: bool = False,
    time_aggregation: Aggregation = "none",
) -> Problem:
    """Build the problem of matching the model's covariances of growth to those in `growth`.

    The options are those of `bpp.fit`. The problem's `inputs` are a `Layout` of the observed growth rates.

    Raises:
        InputError: if income has fewer than three waves, or the options do not suit the data's years.
    """
    if preset is not None:
        require_known("preset", preset, presets.PRESETS)
        presets.require_published_years(growth)
    if len(growth.income) < 2:
        raise InputError("BPP needs income in 3 waves or more, to tell permanent from transitory shocks.")
    aggregated = time_aggregation != "none"
    if ma is None:
        # An MA(1) shows in cov(dy[t], dy[t+2]), which takes three annual growth rates.
        annual_growth_rates = sum(end - start == 1 for start, end in growth.income)
        ma = 1 if annual_growth_rates >= 3 and not aggregated else 0
    require_size("ma", ma, 0, MAX_MA_ORDER)

    first_year = min(start for start, _ in growth.income + growth.consumption)
    # The calendar starts early enough to hold the past shocks that still affect the first wave.
    calendar = np.arange(first_year - max(ma, 1), growth.last_year + 1)
    layout = Layout.of_growth(calendar, growth.income, growth.consumption, time_aggregation)
    warnings: list[Message] = []
    if preset == "bpp2008-as-published":
        if ma != 1 or lagged or aggregated:
            raise InputError(
                f"{preset} repeats the printed table. To change the model, use the preset bpp2008."
            )
        layout = presets.as_published_layout()
        warnings.append(_AS_PUBLISHED)
    if lagged:
        warnings.append(_LAGGED)

    periods = _periods(np.arange(first_year + 1, growth.last_year + 1), breaks)
    parameters = [
        *_pass_through_parameters(calendar, periods, lagged),
        *_moving_average_parameters(ma),
        Parameter("v_xi", 0.01, 0.0),
        *_variance_parameters(growth, calendar, ma, aggregated, stationary, preset),
    ]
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
            assumptions={"v_mu_y": _other_income_error_variances},
            derived=_total_pass_through if lagged and not breaks else None,
            review=_test_constant_pass_through,
            chosen={"method": "minimum-distance", "ma": ma},
            notes=_notes(growth, ma, parameters),
            warnings=warnings,
        ),
    )


def _periods(years: np.ndarray, breaks: Sequence[int]) -> list[list[int]]:
    """Split `years` into periods, with a new one starting in each year of `breaks`."""
    for year in breaks:
        if year not in years[1:]:
            raise InputError(f"A break must be a year from {years[1]} to {years[-1]}, not {year}.")
    period_starts = np.searchsorted(years, sorted(set(breaks)))
    return [period.tolist() for period in np.split(years, period_starts)]


def _pass_through_parameters(calendar: np.ndarray, periods: list[list[int]], lagged: bool) -> list[Parameter]:
    """Return a `phi` and a `psi` for each period and, if `lagged`, one `phi_lag` and one `psi_lag`."""
    parameters = [
        *parameters_by_year(Parameter("phi", 0.5, weak_above=WEAK_STD_ERROR), calendar, periods),
        *parameters_by_year(Parameter("psi", 0.1, weak_above=WEAK_STD_ERROR), calendar, periods),
    ]
    if lagged:
        parameters += [Parameter(name, 0.0, weak_above=WEAK_STD_ERROR) for name in ("phi_lag", "psi_lag")]
    return parameters


def _moving_average_parameters(ma: int) -> list[Parameter]:
    """Return `theta`, `theta[lag 2]` and so on, each of which sets one entry of the field `theta`."""
    parameters = []
    for lag, unit_vector in enumerate(np.eye(ma), 1):
        name = "theta" if lag == 1 else f"theta[lag {lag}]"
        parameters.append(Parameter(name, 0.1, -1.0, 1.0, loading=unit_vector))
    return parameters


def _variance_parameters(
    growth: GrowthMoments,
    calendar: np.ndarray,
    ma: int,
    aggregated: bool,
    stationary: bool,
    preset: str | None,
) -> list[Parameter]:
    """Return `v_perm`, `v_tran` and `v_u`: one of each if `stationary`, or else one per pool of years."""
    names = growth.moments.labels["moment"]
    var_dy = float(np.nanmean(growth.moments.values[names == "var(dy[t])"]))
    var_dc = float(np.nanmean(growth.moments.values[names == "var(dc[t])"]))
    if not (var_dy > 0 and var_dc > 0):
        raise InputError("Income and consumption must both change over time, but one of them never does.")
    # The starting values roughly satisfy var(dy) = v_perm + 2 v_tran, and give 2 v_u two thirds of var(dc).
    v_perm = Parameter("v_perm", var_dy / 4, 0.0)
    v_tran = Parameter("v_tran", var_dy / 3, 0.0)
    v_u = Parameter("v_u", var_dc / 3, 0.0)
    if stationary:
        return [v_perm, v_tran, v_u]

    # The longest lag at which income growth is autocorrelated. Time aggregation counts as one more.
    longest_lag = ma + 2 if aggregated else ma + 1
    # A growth rate gets its own variance if `before` others precede it and `after` follow it without a gap.
    # Any other joins the nearest that does.
    permanent_pools = shock_pools(growth.income, before=longest_lag, after=longest_lag)
    transitory_pools = shock_pools(growth.income, before=0, after=longest_lag)
    # The first growth rate also holds transitory shocks from its starting year and `ma` years before.
    first_income_year = growth.income[0][0]
    transitory_pools[0].insert(0, first_income_year - ma)
    if preset:
        error_variances = presets.published_error_variances(v_u)
    else:
        error_variances = parameters_by_year(v_u, calendar, measurement_error_pools(growth.consumption))
    return [
        *parameters_by_year(v_perm, calendar, permanent_pools),
        *parameters_by_year(v_tran, calendar, transitory_pools),
        *error_variances,
    ]


def _notes(growth: GrowthMoments, ma: int, parameters: Sequence[Parameter]) -> list[Message]:
    """Say which growth rates are used, the moving-average order, and which variances are pooled."""
    notes = [
        Message(
            "bpp-growth-years",
            "Income growth: {income}. Consumption growth: {consumption}.",
            income=_describe_intervals(growth.income),
            consumption=_describe_intervals(growth.consumption),
        ),
        Message(
            "bpp-ma-order", "Transitory income is MA({ma}), and all parameters are in annual units.", ma=ma
        ),
    ]
    # A pool of several years has a name like v_perm[1979-1981], and a pool of all years has the bare name.
    pooled = [p.name for p in parameters if p.field.startswith("v_") and "-" in p.name]
    if pooled:
        notes.append(
            Message(
                "bpp-pooled-variances",
                "Pooled, since the years at hand cannot tell them apart: {names}.",
                names=pooled,
            )
        )
    constant = [p.name for p in parameters if p.name in ("v_perm", "v_tran", "v_u")]
    if constant:
        notes.append(Message("bpp-constant-variances", "Pooled over all years: {names}.", names=constant))
    return notes


def _describe_intervals(intervals: Intervals) -> str:
    """List the years in which growth ends, grouped by its span, as in "1979-1992 (over 1 year)"."""
    phrases = []
    for span in sorted({end - start for start, end in intervals}):
        years = year_ranges([end for start, end in intervals if end - start == span])
        unit = "years" if span > 1 else "year"
        phrases.append(f"{years} (over {span} {unit})")
    return " and ".join(phrases)


def _other_income_error_variances(v_mu_y: float) -> list[float]:
    """Return the value of the assumed `v_mu_y` at which the fit is repeated, to show how much it matters."""
    return [v_mu_y + 0.01]


def _total_pass_through(parameters: Parameters, _: Layout) -> dict[str, Array]:
    """Return `phi_total`, the response to a permanent shock after a year. `phi` is the same in all years."""
    return {"phi_total": jnp.ravel(parameters.phi)[0] + parameters.phi_lag}


def _test_constant_pass_through(result: Result) -> Result:
    """Add Wald tests that `phi`, and that `psi`, is the same in every period, if the fit has breaks."""
    tests = {}
    for field in ("phi", "psi"):
        names = [name for name in result.estimates if name.startswith(f"{field}[")]
        if len(names) > 1 and all(np.isfinite(result.std_errors[name]) for name in names):
            tests[f"{field} is constant"] = result.wald(dict.fromkeys(names[1:], names[0]))
    return result.adding(tests=tests)
