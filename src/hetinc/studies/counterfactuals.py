"""Welfare, propensities to consume and insurance from a fitted model, with standard errors."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from hetinc.errors import InputError, require_known
from hetinc.estimation.problems.parameters import with_fields
from hetinc.estimation.result import Result
from hetinc.models import MODELS, model_named
from hetinc.models.custom.counterfactuals import Reform, has_household, with_reforms
from hetinc.models.synthetic import with_values
from hetinc.numerics.sizes import require_size
from hetinc.results.curves import curve
from hetinc.runtime.plain import fields_of

MAX_REFORMS = 100
_AXIS = "years of work"
_NOTE = "Counterfactuals hold wages and the interest rate fixed, and no reform balances the public budget."


def counterfactuals(
    result: Result, reforms: Mapping[str, Reform] | None = None, *, groups: int = 5, grids: Any = None
) -> Result:
    """The result of a structural model, with its counterfactuals and their delta-method errors.

    It gains the curves "marginal propensity to consume" and "insurance". Given reforms, it gains the tables
    "welfare of reforms", in shares of lifetime consumption, and "slopes of welfare", the gain for each unit
    of a parameter that a reform names, at the estimate.

    The fit of a `Model` with a household gains "welfare of reforms" and the curves "profiles under reforms"
    and "changes under reforms". Its reforms may name any entry of `p`, and it takes no `groups` or `grids`.

    Args:
        reforms: by title, the new values of some fields of the model's `Parameters`, or a pure function
            from the parameters to such values, as in `lambda p: {"v_eta": p.v_eta / 2}`.
        groups: the number of equal groups by wealth.
        grids: the model's `Grids`, if not those of the fit.
    """
    if not result.converged:
        raise InputError("The fit did not converge, so there is no estimate to take counterfactuals from.")
    require_size("The number of reforms", len(reforms or {}), 0, MAX_REFORMS)
    if has_household(result):
        if grids is not None:
            raise InputError("A household has its own grids, so leave the option grids out.")
        return with_reforms(result, reforms or {}).adding(notes=[_NOTE])
    model = model_named(result.model) if result.model.replace("_", "-") in MODELS else None
    if model is None or not hasattr(model, "consumption_equivalent"):
        raise InputError(
            f"Counterfactuals need a structural model, which {result.model} is not. A Model of your own "
            "needs a household, and a result that is fresh from its fit."
        )
    if grids is None and (sizes := result.run["specification"].get("grids")):
        grids = model.Grids(**sizes)
    options = {} if grids is None else {"grids": grids}
    typed = partial(_typed, model.Parameters())
    tables = {}
    if reforms:
        changes = {
            title: _changes(title, reform, typed(result.parameters), model)
            for title, reform in reforms.items()
        }
        tables = _welfare(result, typed, partial(model.consumption_equivalent, **options), changes)
    values, errors = result.delta(
        lambda p: (model.mpc(typed(p), groups=groups, **options), model.insurance(typed(p), **options))
    )
    years = np.arange(len(values[0]))
    spending = [
        curve("share of a windfall spent", f"wealth group {i + 1}", _AXIS, years, value, error)
        for i, (value, error) in enumerate(zip(values[0].T, errors[0].T, strict=True))
    ]
    passed = [
        curve("pass-through to consumption", f"{kind} shock", _AXIS, years[1:], value, error)
        for kind, value, error in zip(values[1]._fields, values[1], errors[1], strict=True)
    ]
    curves = {
        "marginal propensity to consume": pd.concat(spending, ignore_index=True),
        "insurance": pd.concat(passed, ignore_index=True),
    }
    empty = [title for title, found in curves.items() if found["value"].isna().any()]
    empty += [title for title, found in tables.items() if found.iloc[:, 0].isna().any()]
    warning = f"Left empty, since the fit does not determine them or they do not exist: parts of {empty}."
    return result.adding(notes=[_NOTE], warnings=[warning] * bool(empty), tables=tables, curves=curves)


def _typed(template: PyTree, parameters: PyTree) -> PyTree:
    """A saved result holds its parameters as a dict."""
    return with_fields(template, fields_of(parameters))


def _changes(
    title: str, reform: Reform, parameters: PyTree, model: Any
) -> Callable[[PyTree], Mapping[str, Any]]:
    """The reform as a function, once its names and values are known to suit the model."""
    changes = reform if callable(reform) else lambda _: reform
    if not isinstance(values := changes(parameters), Mapping):
        raise InputError(f"The reform {title!r} must give parameters and their values, not {values!r}.")
    for name in values:
        require_known("parameter", name, fields_of(parameters))
    if tastes := [name for name in values if name in model.counterfactuals.PREFERENCES]:
        raise InputError(
            f"The reform {title!r} changes {tastes[0]}, which is part of lifetime utility. Welfare can be "
            "compared only under the same preferences."
        )
    reformed = with_values(parameters, values)
    for name in values:
        shape = np.shape(getattr(parameters, name))
        if np.shape(getattr(reformed, name)) not in ((), shape):
            raise InputError(f"In the reform {title!r}, {name} must be a number or have the shape {shape}.")
    # A model with no check of its own has one in the constructor of its Parameters.
    getattr(model, "check", replace)(reformed)
    return changes


def _welfare(
    result: Result, typed: Callable, equivalent: Callable, reforms: Mapping[str, Callable]
) -> dict[str, pd.DataFrame]:
    at = typed(result.parameters)
    names = list(dict.fromkeys(name for changes in reforms.values() for name in changes(at)))

    def named(p: PyTree, changes: Mapping[str, Any]) -> dict[str, Array]:
        return {n: jnp.zeros(jnp.shape(getattr(p, n))) + changes.get(n, getattr(p, n)) for n in names}

    def gains(parameters: PyTree) -> Array:
        p = typed(parameters)
        each = jax.tree.map(lambda *x: jnp.stack(x), *(named(p, changes(p)) for changes in reforms.values()))
        return jax.lax.map(lambda values: equivalent(p, with_fields(p, values)), each)

    def gain_from(steps: Array, p: PyTree) -> Array:
        return equivalent(p, with_fields(p, {n: getattr(p, n) + steps[i] for i, n in enumerate(names)}))

    gain, error = result.delta(gains)
    gradient = np.asarray(eqx.filter_jit(jax.jacfwd(gain_from))(np.zeros(len(names)), at))
    return {
        "welfare of reforms": pd.DataFrame(
            {"gain": gain, "std_error": error}, pd.Index(reforms, name="reform")
        ),
        "slopes of welfare": pd.DataFrame({"slope": gradient}, pd.Index(names, name="name")),
    }
