"""From a panel and the user's options to an estimation problem, by any of the four methods.

This module checks the options and chooses the method. `specification` sets up BPP's own estimator, which
`likelihood` adapts; `crawley_kuchler` and `commault` set up the other two.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.estimation.moments.tables import MomentTable
from hetinc.estimation.problems.external_moments import adapted_to_table
from hetinc.estimation.problems.parameters import Parameter
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.problems.quasi_likelihood import GaussianProblem
from hetinc.estimation.problems.recipes import recipe
from hetinc.models.bpp import commault, crawley_kuchler
from hetinc.models.bpp.data_moments import growth_moments_in, measure
from hetinc.models.bpp.likelihood import as_likelihood
from hetinc.models.bpp.model import Aggregation
from hetinc.models.bpp.reweighted import ReweightedCovariances
from hetinc.models.bpp.specification import minimum_distance_problem
from hetinc.models.bpp.synthetic import resimulate

_DEFAULTS_OTHER_THAN_NONE = {"stationary": False, "lagged": False, "time_aggregation": "none"}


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
    """Estimate how much of permanent and transitory income shocks passes through to consumption.

    The model is that of Blundell, Pistaferri and Preston (2008). Residual log income y and residual log
    consumption c follow::

        y[t] = P[t] + eps[t] + theta eps[t-1],    P[t] = P[t-1] + zeta[t]
        c[t] - c[t-1] = phi zeta[t] + psi eps[t] + xi[t] + u[t] - u[t-1]

    Here zeta and eps are the permanent and the transitory shock, xi is a shock to consumption that is
    unrelated to income, and u is measurement error. Their variances are `v_perm`, `v_tran`, `v_xi` and `v_u`.
    A `phi` or `psi` of 0 means full insurance against that shock, and 1 means none.

    The default method is minimum distance (GMM) on all variances and covariances of income and consumption
    growth, with diagonal weights. It needs three waves or more, and its parameters are in annual units
    whatever their spacing. Years whose variances the data cannot tell apart are pooled, as in
    `v_perm[1979-1981]`.

    Args:
        panel: `id`, `year`, and `income` and `consumption` as levels, logs or residual growth; or a table
            of moments from `hetinc.read_moments`.
        method: the estimator. The default is minimum distance, or the method that a file of moments was
            measured for. `"likelihood"` is Gaussian quasi-likelihood, `"crawley-kuchler"` suits yearly sums
            of spending, and `"commault"` estimates `psi` without a random walk in consumption.
        preset: `"bpp2008"` for the specification of the paper's Table 6, or `"bpp2008-as-published"` to add
            the three departures from the model that its printed figures need. Both need the paper's years.
        first_stage: the regressors to remove from the logs, such as `"C(year) + C(age)"`, or `"0"` for
            none. The default is year effects and a quartic in age.
        ma: the moving-average order of transitory income. The default is 1 for annual data without time
            aggregation, and otherwise 0.
        stationary: estimate one variance of each kind for all years, in place of one for each year.
        breaks: the years in which `phi` and `psi` may change. Each starts a new period.
        lagged: add `phi_lag` and `psi_lag`, the responses of consumption a year after the shock.
        time_aggregation: with `"none"`, shocks arrive at the start of the year. Otherwise they arrive through
            it, income is the year's sum, and consumption is its `"sum"` or an end-of-year `"snapshot"`.
        spans: for Crawley and Kuchler's method, the years to take growth over. The default is 3, 4 and 5.
        fix: parameters and the values at which to hold them. `v_mu_y` here sets the variance of measurement
            error in income, which is otherwise zero.

    Returns:
        From `fit`, a `Result` with the estimates, standard errors, tests and warnings. From `problem`, the
        estimation problem, not yet solved, to pass to `hetinc.estimate`.

    Raises:
        InputError: if the data lack a column or have too few waves, or an option does not suit the method.

    Example:
        >>> panel = hetinc.bpp.simulate_panel(households=3_000, seed=1)  # the true phi is 0.64
        >>> result = hetinc.bpp.fit(panel, stationary=True)
        >>> 0.55 < result.estimates["phi"] < 0.75
        True
    """
    options = {
        "preset": preset,
        "ma": ma,
        "stationary": stationary,
        "breaks": breaks,
        "lagged": lagged,
        "time_aggregation": time_aggregation,
        "spans": spans,
    }
    # A table's `model` is None if it was measured outside hetinc. Below, `adapted_to_table` gives the problem
    # the table's samples, notes and warnings, and allows for what such a table omits of its sampling error.
    if isinstance(panel, MomentTable):
        table = panel
        wants_likelihood = method == "likelihood"
        method = method or table.options.get("method")
        # Options that shape the moments must agree with those that the table was measured with.
        table.require(
            "bpp",
            likelihood=wants_likelihood,
            first_stage=first_stage,
            method=None if table.model is None else method,
            spans=spans,
            ma=ma if method == "commault" else None,
        )
        _require_options_suit_method(method, options)
        if preset is None:
            preset = table.options.get("preset")
        if ma is None:
            ma = table.options.get("ma")
    else:
        _require_options_suit_method(method, options)
        table = measure(panel, method=method, preset=preset, first_stage=first_stage, ma=ma, spans=spans)

    if method == "crawley-kuchler":
        return adapted_to_table(table, crawley_kuchler.problem(table.moments))
    if method == "commault":
        if table.model is None:
            raise InputError("Commault's method takes a panel, or moments that hetinc measured for it.")
        return adapted_to_table(table, commault.problem(table.moments, table.options["ma"]))

    growth = growth_moments_in(table)
    built = minimum_distance_problem(
        growth,
        preset=preset,
        ma=ma,
        stationary=stationary,
        breaks=breaks,
        lagged=lagged,
        time_aggregation=time_aggregation,
    )
    built = adapted_to_table(table, built)
    if "v_mu_y" in (fix or {}):
        # The data cannot identify it, so it is a parameter only when the user gives its value.
        parameters = [*built.space.parameters, Parameter("v_mu_y", 0.0, 0.0)]
        built = replace(built, space=replace(built.space, parameters=parameters))

    prepared_panel = table.samples.get("panel")
    if not isinstance(prepared_panel, Panel):  # the likelihood and the parametric bootstrap need households
        return built
    built = built.changed(resimulate=partial(resimulate, prepared_panel, growth, built.inputs))
    if method == "likelihood":
        return as_likelihood(built, prepared_panel, growth)
    return built.changed(reweighted=partial(ReweightedCovariances.of, prepared_panel, growth))


def _require_options_suit_method(method: str | None, options: Mapping[str, Any]) -> None:
    """Refuse any option that differs from its default and that the method would ignore."""
    if method == "likelihood" and options["preset"] == "bpp2008-as-published":
        raise InputError("The departures of bpp2008-as-published are no model's covariance. Use bpp2008.")
    if method == "crawley-kuchler":
        accepted = {"spans"}
    elif method == "commault":
        accepted = {"ma"}
    else:
        accepted = options.keys() - {"spans"}
    for name, value in options.items():
        if name in accepted or np.size(value) == 0:
            continue
        if not np.array_equal(value, np.array(_DEFAULTS_OTHER_THAN_NONE.get(name))):
            raise InputError(f"The method {method or 'minimum-distance'} does not take the option {name}.")
