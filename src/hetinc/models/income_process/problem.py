"""An income process as an estimation problem.

This module joins the model's autocovariances (`model.py`) to the data's (`data_moments.py` for a panel,
`external_table.py` for a table). It chooses the parameters to estimate, their bounds and starting values,
the weights on the moments, and what the result reports.

In year t of a working life, the full process for residual log income is::

    y[t] = alpha + beta * t + z[t] + eps[t] + theta * eps[t - 1] + u[t]
    z[t] = rho * z[t - 1] + eta[t]

Each `v_` is a variance: `v_z0` is that of z[0], and `v_passing` that of u, an optional transitory AR(1). A
`LagStructure` describes the data moments. Its `clock` is the column that measures age, or None without ages,
and its `waves` are empty unless variances change by year.
"""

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
from hetinc.estimation.problems.external_moments import adapted_to_table
from hetinc.estimation.problems.parameters import Parameter, ParameterSpace, parameters_by_year
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.quasi_likelihood import GaussianProblem
from hetinc.estimation.problems.recipes import recipe
from hetinc.estimation.problems.settings import PlausibleRange, Reporting
from hetinc.estimation.result import Result
from hetinc.messages import Message
from hetinc.models.income_process import model
from hetinc.models.income_process.data import Autocovariances
from hetinc.models.income_process.data_moments import (
    ASSUMED_YEARS_WORKED,
    LagStructure,
    MomentOptions,
    measure_with_residuals,
    with_defaults,
)
from hetinc.models.income_process.external_table import interpret_table
from hetinc.models.income_process.likelihood import as_likelihood
from hetinc.models.income_process.long_run import with_long_run_risk
from hetinc.models.income_process.model import DEGREES, Layout, Parameters, age_profile
from hetinc.models.income_process.presets import preset_named
from hetinc.models.income_process.reweighted import ReweightedAutocovariances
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
IMPOSSIBLE_CORRELATION = Message(
    "income-process-impossible-correlation",
    "cov_alpha_beta implies a correlation beyond 1, so no process has these estimates. Fix it at 0, or "
    "drop the slopes and free v_z0, which also lets inequality fall at first.",
)
_EXPLOSIVE = Message(
    "income-process-explosive",
    "rho is above 1, so the process is explosive. That usually stands in for growth rates that differ "
    "between households, or for age effects. Try slopes=True, eta_age, or persistent='random-walk'.",
)
_DEFAULTS = {"persistent": "ar1", "transitory": "iid", "eps_age": 0, "min_count": 10}
# The options that only a panel can obey. The other `MomentOptions` also apply to an external table.
_PANEL_OPTIONS = ("variable", "first_stage", "year_effects")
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

    A first-stage regression removes the predictable part of log income. By default, the residual in year
    t = 1, 2, ... of a working life follows the process in Appendix E of Kaplan (2012)::

        y[t] = alpha + z[t] + eps[t]
        z[t] = rho * z[t - 1] + eta[t],    z[0] = 0

    Here alpha is a fixed effect, eta a persistent shock and eps a transitory shock. The estimates are `rho`
    and the variances `v_alpha`, `v_eta` and `v_eps`, in annual units even if the panel is biennial. The
    options add further terms, which `Parameters` defines.

    Minimum distance (GMM) minimises a weighted sum of squared differences between the model's
    autocovariances and the data's, by age and lag. The Gaussian quasi-likelihood uses each household's whole
    history, and its standard errors do not assume normal shocks. Errors are clustered by household.

    Args:
        panel: a panel with `id`, `year`, `age` or `experience`, and the variable as a level, a log or
            residual growth; or a table of autocovariances from `measure_moments` or `read_moments`.
        method: `"minimum-distance"`, or `"likelihood"` for the Gaussian quasi-likelihood of a panel.
        preset: a published specification, which fills in options that you do not give: `"kaplan2012"`,
            `"kaplan2012-yearly"` or `"crawley-holm-tretvoll"`.
        variable: what to fit. The default is a column that you named, or else the first of income, earnings
            and wage that the panel has.
        first_stage: the formula of the regressors to remove from logs, or `"0"` for none. The default is
            year effects and a quartic in age.
        growth: whether to fit the growth of log income. The default is its level, where the panel has that.
        persistent: `"ar1"` (the default) estimates `rho`, and `"random-walk"` fixes it at 1.
        transitory: `"iid"` (the default); `"ma1"`, which adds `theta` times last year's shock; or
            `"passing"`, which adds a stationary AR(1) with parameters `v_passing` and `rho_passing`.
        slopes: whether each household has its own linear trend in age (heterogeneous income profiles).
            This adds `v_beta` and, in levels, `cov_alpha_beta`.
        eta_age: the degree, up to 4, of a polynomial in age in the log variance of persistent shocks.
        eps_age: the same for transitory shocks. The default is 0, which is no age effect.
        year_effects: whether the variances of both shocks change by calendar year. By default they do not.
        first_age: the age or experience at the first shock. The default is the youngest in the panel, and
            younger rows are dropped.
        max_lag: the longest lag among the autocovariances, in years. For a panel the default is 25.
        min_count: the fewest observations that an autocovariance needs to be used. The default is 10.
        weights: each moment's weight: `"count"` (the default) is its number of observations, and
            `"root-count"` the square root of that. `"identity"`, `"diagonal"`, `"optimal"` and an array are
            also accepted. For a table without counts the default is `"diagonal"`.

    Returns:
        From `fit`, a `Result` with the estimates, their standard errors, tests of fit and, for a panel, a
        check of long-run risk. From `problem`, the problem itself, which `hetinc.estimate` solves.

    Raises:
        InputError: if the data lack a column or have too few repeated observations, or if an option does not
            suit them.

    Example:
        >>> panel = hetinc.income_process.simulate_panel(households=3000, seed=0)
        >>> result = hetinc.income_process.fit(panel)
        >>> print(f"{result.estimates['rho']:.2f}")
        0.96
    """
    moment_options = MomentOptions(variable, first_stage, growth, year_effects, first_age, max_lag)
    if isinstance(panel, MomentTable):
        table = panel
        data = None
        preset = preset or table.options.get("preset")
        moments, structure = _moments_of_table(table, method, preset, moment_options)
    else:
        table, data = measure_with_residuals(panel, preset, moment_options)
        moments = table.moments
        structure = LagStructure.from_design(table.design)

    given = {
        "persistent": persistent,
        "transitory": transitory,
        "eps_age": eps_age,
        "min_count": min_count,
        "weights": weights,
    }
    default_weights = "diagonal" if moments.counts is None else "count"
    chosen = with_defaults(given, _DEFAULTS | {"weights": default_weights} | preset_named(preset).options)
    distance = _minimum_distance_problem(moments, structure, slopes=slopes, eta_age=eta_age, **chosen)

    fitted_variable = table.options.get("variable", "income")
    note = Message(
        "income-process-fitted-variable",
        "Fitted to {form} of log {variable}, in annual units.",
        form="growth" if structure.growth else "levels",
        variable=fitted_variable,
    )
    # An external table has no record of growth, first_age or max_lag, so the user's own values stand.
    recorded_options = _PANEL_OPTIONS if table.model is None else MomentOptions._fields
    measured_with = {name: table.options.get(name) for name in recorded_options}
    distance = distance.changed(notes=[note, *distance.reporting.notes], chosen=chosen | measured_with)
    distance = adapted_to_table(table, distance)
    distance = with_long_run_risk(distance, data, fitted_variable)
    if data is None:
        return distance

    distance = distance.changed(resimulate=partial(resimulate, data, fitted_variable))
    if method != "likelihood":
        reweighted = partial(
            ReweightedAutocovariances.of,
            data,
            fitted_variable,
            structure.layout,
            chosen["min_count"],
            _count_power(chosen["weights"]),
        )
        return distance.changed(reweighted=reweighted)
    likelihood = as_likelihood(distance, data, fitted_variable)
    return likelihood if weights is None else likelihood.weighted(weights)


def from_autocovariances(data: Autocovariances, **options: Any) -> Problem:
    """Build the minimum-distance problem for residuals that another model has prepared as its first stage.

    Args:
        data: the residuals and their autocovariances.
        **options: any of `persistent`, `transitory`, `slopes`, `eta_age`, `eps_age`, `min_count` and
            `weights`, as in `fit`.
    """
    distance = _minimum_distance_problem(data.moments, LagStructure.of(data), **options)
    return distance.changed(samples={"panel": data.panel})


def has_impossible_correlation(p: Parameters) -> bool:
    """Whether `cov_alpha_beta` implies a correlation beyond 1 in size, which the search does not rule out."""
    return bool(p.cov_alpha_beta**2 > p.v_alpha * p.v_beta)


def _moments_of_table(
    table: MomentTable, method: str, preset: str | None, options: MomentOptions
) -> tuple[Moments, LagStructure]:
    """The moments and structure of a table given in place of a panel. Options it cannot obey are refused.

    A table that hetinc measured stores its structure. That of an external table is read from its labels.
    """
    wants_likelihood = method == "likelihood"
    if table.model is None:
        panel_options = {name: getattr(options, name) for name in _PANEL_OPTIONS}
        table.require("income-process", likelihood=wants_likelihood, **panel_options)
        moments, structure = interpret_table(table, options.growth, options.first_age)
        max_lag = np.inf if options.max_lag is None else options.max_lag
        return moments.without(moments.labels["lag"].to_numpy() > max_lag), structure

    # A preset other than the one that measured the table must agree with how it was measured.
    preset_options = {} if preset == table.options.get("preset") else preset_named(preset).options
    requested = with_defaults(options._asdict(), preset_options)
    table.require("income-process", likelihood=wants_likelihood, **requested)
    return table.moments, LagStructure.from_design(table.design)


def _minimum_distance_problem(
    moments: Moments,
    structure: LagStructure,
    *,
    persistent: str = "ar1",
    transitory: str = "iid",
    slopes: bool = False,
    eta_age: int = 0,
    eps_age: int = 0,
    min_count: int = 10,
    weights: Weights = "count",
) -> Problem:
    """Build the problem of matching these data moments. The options are those of `fit`."""
    require_size("eta_age", eta_age, 0, len(DEGREES))
    require_size("eps_age", eps_age, 0, len(DEGREES))
    if structure.clock is None and (eta_age or eps_age or (slopes and not structure.growth)):
        raise InputError("Age effects, and slopes in levels, need the column age or experience.")
    counts = moments.counts
    if counts is not None:
        moments = moments.without(counts < min_count)
    lags = moments.labels["lag"][moments.used]
    if lags.nunique() < 2 or lags.min() > 0:
        raise InputError(f"An income process needs {min_count} households or more seen in several years.")
    if (power := _count_power(weights)) is not None:
        if counts is None:
            raise InputError(f"There are no {weights} weights for a table of moments with no column 'count'.")
        weights = counts**power

    data_variance = float(np.mean(moments.values[lags.index[lags == 0]]))
    parameters = [
        *_process_parameters(structure, data_variance, persistent, transitory, slopes),
        *_age_effect_parameters("eta_age", eta_age),
        *_age_effect_parameters("eps_age", eps_age),
    ]
    # The template gives the fields that are not listed above. In growth, the fixed effect is one of them.
    template = Parameters(v_alpha=0.0, ages=structure.ages)
    if structure.clock:
        template = replace(template, first_age=int(structure.first_age))

    free_names = {parameter.name for parameter in parameters if parameter.free}
    # In a random walk z[0] never fades, so v_z0 would only be another name for v_alpha.
    v_z0_matters = persistent != "random-walk" and bool(structure.clock)
    reporting = Reporting(
        plausible=_PLAUSIBLE,
        headline={name: meaning for name, meaning in _HEADLINE.items() if name in free_names},
        derived=_transitory_decomposition if transitory == "passing" else None,
        assumptions={"v_z0": partial(_alternative_v_z0, data_variance)} if v_z0_matters else {},
        review=partial(_postestimation, structure),
        notes=[_note_on_first_shock(structure)],
    )
    return Problem(
        model.moments,
        ParameterSpace(parameters, template),
        moments,
        structure.layout,
        weights=weights,
        model="income-process",
        reporting=reporting,
    )


def _count_power(weights: Weights) -> float | None:
    """The power of a moment's number of observations that these weights stand for, or None for others."""
    return {"count": 1.0, "root-count": 0.5}.get(weights) if isinstance(weights, str) else None


def _process_parameters(
    structure: LagStructure, data_variance: float, persistent: str, transitory: str, slopes: bool
) -> list[Parameter]:
    """The parameters other than age effects, each with its starting value and then its bounds.

    Variances start at rough fractions of `data_variance`, the mean of the variances among the data moments,
    so that the search starts at the scale of the data.
    """
    is_random_walk = persistent == "random-walk"
    in_levels = not structure.growth  # the fixed effect cancels out of growth
    parameters = [
        # rho may pass 1, so that a unit root is inside the bounds and has an ordinary standard error.
        Parameter("rho", 1.0 if is_random_walk else 0.9, -1.0, 1.1, fixed=is_random_walk),
        Parameter("theta", 0.0, -1.0, 1.0, fixed=transitory != "ma1"),
    ]
    if in_levels:
        parameters.append(Parameter("v_alpha", data_variance / 4, 0.0))
    if slopes:
        parameters.append(Parameter("v_beta", 1e-4, 0.0))
    if slopes and in_levels:
        parameters.append(Parameter("cov_alpha_beta", 0.0))
    parameters.append(Parameter("v_z0", 0.0, 0.0, fixed=True))
    parameters += _shock_variance_parameters(structure, data_variance)
    if transitory == "passing":
        parameters.append(Parameter("v_passing", data_variance / 4, 0.0))
        parameters.append(Parameter("rho_passing", 0.4, 0.0, 0.99))
    return parameters


def _shock_variance_parameters(structure: LagStructure, data_variance: float) -> list[Parameter]:
    """`v_eta` and `v_eps` or, with year effects, one of each for every group of years that is identified."""
    v_eta = Parameter("v_eta", data_variance / 15, 0.0)
    v_eps = Parameter("v_eps", data_variance / 4, 0.0)
    waves = structure.waves
    if len(waves) == 0:
        return [v_eta, v_eps]
    # The years after one wave, up to and including the next, share a v_eta. The last two such groups are
    # merged, since no later income tells a persistent shock in the last wave from a transitory one.
    group_starts = np.searchsorted(structure.calendar, waves[:-2]) + 1
    eta_groups = [years.tolist() for years in np.split(structure.calendar, group_starts)]
    # Each wave has its own v_eps, and any other year takes that of the nearest wave.
    eps_groups = waves[:, None].tolist()
    calendar = structure.calendar.tolist()
    return [
        *parameters_by_year(v_eta, calendar, eta_groups),
        *parameters_by_year(v_eps, calendar, eps_groups),
    ]


def _age_effect_parameters(field: str, degree: int) -> list[Parameter]:
    """A parameter, such as `eps_age[linear]`, for each of the first `degree` coefficients in `field`."""
    unit_vectors = np.eye(len(DEGREES))
    return [
        Parameter(f"{field}[{DEGREES[i]}]", 0.0, -10.0, 10.0, loading=unit_vectors[i]) for i in range(degree)
    ]


def _note_on_first_shock(structure: LagStructure) -> Message:
    """The note that says when working life is taken to begin."""
    if structure.clock:
        return Message(
            "income-process-first-shock",
            "The first shock comes at {clock} {first_age}.",
            clock=structure.clock,
            first_age=structure.first_age,
        )
    return Message(
        "income-process-no-ages",
        "With no age or experience, everyone is taken to have worked {years} years already.",
        years=ASSUMED_YEARS_WORKED,
    )


def _alternative_v_z0(data_variance: float, assumed: float) -> list[float]:
    """The other value of `v_z0` at which the fit is repeated, to show how much the assumed one matters.

    Households may start work with persistent differences, which fade, and not only with fixed ones. The
    alternative adds a quarter of the data's variance, rounded to one significant digit.
    """
    return [assumed + float(f"{data_variance / 4:.1g}")]


def _transitory_decomposition(parameters: Parameters, _: Layout) -> dict[str, Array]:
    """Restate the transitory variances in the terms of Crawley, Holm and Tretvoll (2022).

    `v_tran` is v_eps + v_passing, and `bonus_share` is v_eps / v_tran, the share that lasts only one year.
    """
    v_eps = jnp.mean(parameters.v_eps)
    v_tran = jnp.add(v_eps, jnp.asarray(parameters.v_passing))
    return {"v_tran": v_tran, "bonus_share": v_eps / v_tran}


def _postestimation(structure: LagStructure, result: Result) -> Result:
    """Warn of an impossible or explosive process, and add the curve "by age" if there are age effects."""
    p = result.parameters
    if has_impossible_correlation(p):
        result = result.adding(warnings=[IMPOSSIBLE_CORRELATION])
    if p.rho > 1 and result.status["rho"] != NOT_IDENTIFIED:
        result = result.adding(warnings=[_EXPLOSIVE])

    age = structure.first_age + np.arange(p.ages)
    lines = []
    for name, variance, coefficients in (("v_eta", p.v_eta, p.eta_age), ("v_eps", p.v_eps, p.eps_age)):
        if structure.clock and np.any(coefficients):
            variance_by_age = np.mean(variance) * age_profile(coefficients, p.ages)
            lines.append(curve(name, "estimate", structure.clock, age, variance_by_age))
    return result.adding(curves={"by age": pd.concat(lines, ignore_index=True)} if lines else {})
