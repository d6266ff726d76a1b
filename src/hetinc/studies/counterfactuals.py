"""Welfare, propensities to consume and insurance in a fitted structural model, with standard errors.

Each published structural model has the pure functions `consumption_equivalent`, `mpc` and `insurance` of its
parameters. This module checks the user's reforms, evaluates those functions at the estimate, and applies the
delta method. A user's own household goes to `models.custom.counterfactuals` instead.

`curve(plot, series, axis, at, value, std_error)` gives the points of one line of a figure, as a table.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree, Scalar

from hetinc.errors import InputError, require_known
from hetinc.estimation.problems.parameters import with_fields
from hetinc.estimation.result import Result
from hetinc.lifecycle.counterfactuals import Insurance
from hetinc.messages import Message
from hetinc.models import MODELS, model_named
from hetinc.models.custom.counterfactuals import Reform, has_household, with_reforms
from hetinc.models.synthetic import with_values
from hetinc.numerics.sizes import require_size
from hetinc.results.curves import curve
from hetinc.runtime.plain import fields_of
from hetinc.runtime.programs import program

MAX_REFORMS = 100
_AXIS = "years of work"
_PARTIAL_EQUILIBRIUM = Message(
    "counterfactuals-partial-equilibrium",
    "Counterfactuals hold wages and the interest rate fixed, and no reform balances the public budget.",
)

# From the baseline parameters to the new values of those that a reform changes.
ReformFunction = Callable[[PyTree], Mapping[str, Any]]


@dataclass(frozen=True, eq=False)
class _StructuralModel:
    """A published model, with what its counterfactual functions need.

    Attributes:
        package: such as `hetinc.hsv`.
        defaults: its `Parameters` at their default values.
        options: the keyword `grids`, if the functions are to get one.
    """

    package: ModuleType
    defaults: PyTree
    options: dict[str, Any]

    def as_parameters(self, values: PyTree) -> PyTree:
        """A result's parameters as the model's own class, since a loaded result may hold them as a dict."""
        return with_fields(self.defaults, fields_of(values))

    def welfare_gain(self, baseline: PyTree, changes: Mapping[str, Any]) -> Scalar:
        """The proportional rise in baseline consumption that an entrant values as much as these changes."""
        return self.package.consumption_equivalent(baseline, with_fields(baseline, changes), **self.options)


def counterfactuals(
    result: Result, reforms: Mapping[str, Reform] | None = None, *, groups: int = 5, grids: Any = None
) -> Result:
    """Compute the welfare effects of reforms, and households' responses to shocks, in a structural model.

    The welfare gain of a reform is its consumption equivalent: the number g for which a household that is
    about to enter the labour market is indifferent between the reform and (1 + g) times its baseline
    consumption, in every year and state. Insurance is measured by::

        pass-through = cov(growth of log consumption, shock) / var(shock)

    which is 0 under full insurance. Wages and the interest rate stay fixed, and no reform balances the
    public budget. Standard errors are by the delta method.

    Args:
        result: a converged fit of `hsv`, `kaplan` or `guvenen_smith`, fresh or loaded; or a fresh fit of a
            `hetinc.Model` that has a household.
        reforms: up to 100 reforms, by title. Each is a dict with new values for some fields of the model's
            `Parameters`, or a pure function from the parameters to such a dict, as in
            `lambda p: {"v_eta": p.v_eta / 2}`. A published model's preferences cannot be changed. For a
            `Model`, a reform may name any entry of `p`.
        groups: the number of equal groups by wealth, for the propensity to consume. A `Model` ignores it.
        grids: a published model's `Grids`, to solve it on other grids than those of the fit.

    Returns:
        A copy of the result. For a published model it gains two curves over working life, the
        `"marginal propensity to consume"` by wealth and `"insurance"`. Given reforms, it also gains the
        tables `"welfare of reforms"`, with each one's `gain` and `std_error`, and `"slopes of welfare"`,
        with the derivative of the gain, at the estimate, in each parameter that a reform names.

        For a `Model` it gains `"welfare of reforms"` and the curves `"profiles under reforms"` and
        `"changes under reforms"`.

    Raises:
        InputError: if the model is not structural, the fit did not converge, or a reform is not valid.
    """
    if not result.converged:
        raise InputError("The fit did not converge, so there is no estimate to take counterfactuals from.")
    reforms = reforms or {}
    require_size("The number of reforms", len(reforms), 0, MAX_REFORMS)
    if has_household(result):
        if grids is not None:
            raise InputError("A household has its own grids, so leave the option grids out.")
        return with_reforms(result, reforms).adding(notes=[_PARTIAL_EQUILIBRIUM])

    model = _structural_model(result, grids)
    tables = {}
    if reforms:
        estimate = model.as_parameters(result.parameters)
        functions = {
            title: _checked_reform(title, reform, estimate, model.package)
            for title, reform in reforms.items()
        }
        tables = _welfare_tables(result, model, functions)
    curves = _response_curves(result, model, groups)
    warnings = _empty_figure_warnings(tables, curves)
    return result.adding(notes=[_PARTIAL_EQUILIBRIUM], warnings=warnings, tables=tables, curves=curves)


def _structural_model(result: Result, grids: Any) -> _StructuralModel:
    """The published model of a result, on these `grids` or else on those of the fit."""
    package = model_named(result.model) if result.model.replace("_", "-") in MODELS else None
    if package is None or not hasattr(package, "consumption_equivalent"):
        raise InputError(
            f"Counterfactuals need a structural model, which {result.model} is not. A Model of your own "
            "needs a household, and a result that is fresh from its fit."
        )
    sizes_in_fit = result.run["specification"].get("grids")
    if grids is None and sizes_in_fit:
        grids = package.Grids(**sizes_in_fit)
    options = {} if grids is None else {"grids": grids}
    return _StructuralModel(package, package.Parameters(), options)


def _checked_reform(title: str, reform: Reform, parameters: PyTree, package: ModuleType) -> ReformFunction:
    """The reform as a function, once its names and values at `parameters` are known to suit the model."""
    function = reform if callable(reform) else lambda _: reform
    changes = function(parameters)
    if not isinstance(changes, Mapping):
        raise InputError(f"The reform {title!r} must give parameters and their values, not {changes!r}.")
    for name in changes:
        require_known("parameter", name, fields_of(parameters))
    for name in changes:
        if name in package.counterfactuals.PREFERENCES:
            raise InputError(
                f"The reform {title!r} changes {name}, which is part of lifetime utility. Welfare can be "
                "compared only under the same preferences."
            )
    reformed = with_values(parameters, changes)
    for name in changes:
        shape = np.shape(getattr(parameters, name))
        if np.shape(getattr(reformed, name)) not in ((), shape):
            raise InputError(f"In the reform {title!r}, {name} must be a number or have the shape {shape}.")
    if hasattr(package, "check"):
        package.check(reformed)
    else:  # the model checks values in the constructor of its Parameters, which this calls
        replace(reformed)
    return function


def _welfare_tables(
    result: Result, model: _StructuralModel, reforms: Mapping[str, ReformFunction]
) -> dict[str, pd.DataFrame]:
    """The tables "welfare of reforms" and "slopes of welfare"."""
    estimate = model.as_parameters(result.parameters)
    # Every parameter that some reform changes, in the order in which they first appear.
    names = list(dict.fromkeys(name for reform in reforms.values() for name in reform(estimate)))

    def values_under(reform: ReformFunction, baseline: PyTree) -> dict[str, Array]:
        """All of `names` under one reform, each in its baseline's shape, so that reforms can be stacked."""
        changes = reform(baseline)
        values = {}
        for name in names:
            unreformed = getattr(baseline, name)
            values[name] = jnp.zeros(jnp.shape(unreformed)) + changes.get(name, unreformed)
        return values

    def gains(parameters: PyTree) -> Float[Array, " reforms"]:
        baseline = model.as_parameters(parameters)
        by_reform = [values_under(reform, baseline) for reform in reforms.values()]
        stacked = jax.tree.map(lambda *values: jnp.stack(values), *by_reform)
        # A loop inside the program compiles the model once, however many reforms there are.
        return jax.lax.map(lambda changes: model.welfare_gain(baseline, changes), stacked)

    def gain_from_steps(steps: Float[Array, " names"], baseline: PyTree) -> Scalar:
        changes = {name: getattr(baseline, name) + steps[i] for i, name in enumerate(names)}
        return model.welfare_gain(baseline, changes)

    gain, std_error = result.delta(gains)
    gradient = np.asarray(program(jax.jacfwd(gain_from_steps))(np.zeros(len(names)), estimate))
    return {
        "welfare of reforms": pd.DataFrame(
            {"gain": gain, "std_error": std_error}, pd.Index(reforms, name="reform")
        ),
        "slopes of welfare": pd.DataFrame({"slope": gradient}, pd.Index(names, name="name")),
    }


def _response_curves(result: Result, model: _StructuralModel, groups: int) -> dict[str, pd.DataFrame]:
    """The curves "marginal propensity to consume" and "insurance", with their standard errors."""

    def responses(parameters: PyTree) -> tuple[Float[Array, "years groups"], Insurance]:
        parameters = model.as_parameters(parameters)
        mpc = model.package.mpc(parameters, groups=groups, **model.options)
        return mpc, model.package.insurance(parameters, **model.options)

    (mpc, insurance), (mpc_errors, insurance_errors) = result.delta(responses)
    years = np.arange(len(mpc))
    mpc_lines = [
        curve("share of a windfall spent", f"wealth group {i + 1}", _AXIS, years, mpc[:, i], mpc_errors[:, i])
        for i in range(mpc.shape[1])
    ]
    # Consumption has no growth in the first year, so pass-through starts in the second.
    insurance_lines = [
        curve("pass-through to consumption", f"{shock} shock", _AXIS, years[1:], values, errors)
        for shock, values, errors in zip(insurance._fields, insurance, insurance_errors, strict=True)
    ]
    return {
        "marginal propensity to consume": pd.concat(mpc_lines, ignore_index=True),
        "insurance": pd.concat(insurance_lines, ignore_index=True),
    }


def _empty_figure_warnings(tables: dict[str, pd.DataFrame], curves: dict[str, pd.DataFrame]) -> list[Message]:
    """A warning that names the curves, and the tables (by their first column), in which a value is NaN."""
    titles = [title for title, points in curves.items() if points["value"].isna().any()]
    titles += [title for title, table in tables.items() if table.iloc[:, 0].isna().any()]
    if not titles:
        return []
    return [
        Message(
            "counterfactuals-left-empty",
            "Left empty, since the fit does not determine them or they do not exist: parts of {titles!r}.",
            titles=titles,
        )
    ]
