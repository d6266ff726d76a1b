"""Profiles and welfare of a fitted household under reforms."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from hetinc.errors import InputError, require_known
from hetinc.estimation.result import Result
from hetinc.lifecycle import Household, LogitChoice, equivalent_gain, solve
from hetinc.lifecycle.engine.solution import Welfare
from hetinc.lifecycle.engine.states import State, value_of
from hetinc.models.custom.names import MomentByAge
from hetinc.models.custom.postestimation import about_solution
from hetinc.models.custom.profiles import profile_of
from hetinc.models.custom.statistics import Inputs, ModelStructure, at_ages
from hetinc.models.synthetic import with_values
from hetinc.results.curves import curve

Reform = Mapping[str, Any] | Callable[[PyTree], Mapping[str, Any]]
_BASELINE = "baseline"


def has_household(result: Result) -> bool:
    """Whether this is the live fit of a `Model` that has a household."""
    inputs = None if result._optimum is None else result.problem.inputs
    return isinstance(inputs, Inputs) and inputs.form.household is not None


def with_reforms(result: Result, reforms: Mapping[str, Reform]) -> Result:
    """The result with the table and the curves that `hetinc.counterfactuals` describes for a household."""
    inputs: Inputs = result.problem.inputs
    household = inputs.form.household
    assert household is not None
    if not reforms or _BASELINE in reforms:
        raise InputError(f"Give one or more reforms of the household, none of them called {_BASELINE!r}.")
    ages = result.problem.resampling.recipe.options["model"].ages
    names = [profile.name for profile in inputs.form.profiles if not profile.moment.reach]
    names += ["mean(consumption)", f"mean({household.save.name})"]
    each_age = tuple(range(age, age + 1) for age in ages)
    form = replace(
        inputs.form, ages=ages, profiles=tuple(MomentByAge(n, each_age) for n in dict.fromkeys(names))
    )

    warnings = []
    comparable = []
    tastes = _tastes(household, result.parameters)
    for title, reform in reforms.items():
        changes = _checked(title, reform, result.parameters)
        warnings += [
            f"Under {title!r}: {text}" for text in about_solution(result.parameters | changes, inputs)
        ]
        changed = sorted(tastes & changes.keys())
        comparable.append(not changed)
        if changed:
            warnings.append(
                f"The reform {title!r} changes {changed[0]}, which is part of lifetime utility. Welfare can "
                "be compared only under the same preferences, so it is left empty."
            )

    def figures(p: PyTree) -> tuple[Array, Array, Array]:
        # The baseline comes first. One loop over all compiles the household only once.
        economies = [p, *(_reformed(p, reform) for reform in reforms.values())]
        stacked = jax.tree.map(lambda *values: jnp.stack(values), *economies)
        levels, welfare = jax.lax.map(lambda economy: _outcomes(economy, form), stacked)
        gains = equivalent_gain(
            household.preferences(p) if callable(household.preferences) else household.preferences,
            utility=welfare.utility[0],
            years=welfare.years[0],
            welfare_gain=welfare.value[1:] - welfare.value[0],
        )
        return gains, levels, levels[1:] - levels[:1]

    (gains, levels, shifts), (gain_errors, level_errors, shift_errors) = result.delta(figures)
    table = pd.DataFrame({"gain": gains, "std_error": gain_errors}, pd.Index(reforms, name="reform"))
    if table["gain"][comparable].isna().any():
        warnings.append(
            "Some gains in welfare are left empty: the fit does not determine them, or none exists."
        )
    table.loc[~np.array(comparable)] = np.nan

    def curves(titles: list[str], values: np.ndarray, errors: np.ndarray) -> pd.DataFrame:
        lines = [
            curve(profile.name, title, "age", np.array(ages), values[i, j], errors[i, j])
            for j, profile in enumerate(form.profiles)
            for i, title in enumerate(titles)
        ]
        return pd.concat(lines, ignore_index=True)

    return result.adding(
        warnings=warnings,
        notes=["Reforms leave calibrated parameters at their estimates."] if form.calibrated else [],
        tables={"welfare of reforms": table},
        curves={
            "profiles under reforms": curves([_BASELINE, *reforms], levels, level_errors),
            "changes under reforms": curves(list(reforms), shifts, shift_errors),
        },
    )


def _outcomes(parameters: PyTree, form: ModelStructure) -> tuple[Array, Welfare]:
    """The profiles of the exact distribution, as rows, and an entrant's welfare."""
    assert form.household is not None
    solution = solve(form.household, parameters, method=form.method)
    population = at_ages(solution.distribution(), form.household, form.ages)
    rows = [profile_of(population, each, form.ages, None, span=1, simulated=False) for each in form.profiles]
    return jnp.stack(rows), solution.welfare()


def _reformed(parameters: PyTree, reform: Reform) -> PyTree:
    changes = reform(parameters) if callable(reform) else reform
    shaped = {
        name: jnp.broadcast_to(jnp.asarray(x), jnp.shape(parameters[name])) for name, x in changes.items()
    }
    return parameters | shaped


def _checked(title: str, reform: Reform, parameters: PyTree) -> dict[str, np.ndarray]:
    """The reform's new values, once their names and shapes are known to suit the model."""
    changes = reform(parameters) if callable(reform) else reform
    if not isinstance(changes, Mapping):
        raise InputError(f"The reform {title!r} must give parameters and their values, not {changes!r}.")
    for name in changes:
        require_known("parameter", name, parameters)
    values = with_values(parameters, changes)
    for name in changes:
        if values[name].shape not in ((), shape := np.shape(parameters[name])):
            raise InputError(f"In the reform {title!r}, {name} must be a number or have the shape {shape}.")
    reformed = _reformed(parameters, changes)
    return {name: np.asarray(reformed[name]) for name in changes}


def _tastes(household: Household, parameters: PyTree) -> set[str]:
    """The entries of the parameters that lifetime utility reads, apart from any in a user's own stage."""
    ingredients = [household.discount, household.survival]
    if household.bequest is not None:
        ingredients += [household.bequest.weight, household.bequest.shift]
    if household.save.hours is not None:
        ingredients += [household.save.hours.disutility, household.save.hours.frisch]
    for stage in household.before_saving:
        if isinstance(stage, LogitChoice):
            ingredients += [stage.payoff, stage.scale]

    p = _NotingReads(parameters)
    if callable(household.preferences):
        household.preferences(p)
    for ingredient in ingredients:
        value_of(ingredient, p, State(_AnyState(household.ages[0]), household.ages))
    return p.read


class _NotingReads(dict):
    """Parameters that note which of them are read."""

    def __init__(self, parameters: PyTree) -> None:
        super().__init__(parameters)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Array:
        self.read.add(name)
        return jnp.asarray(super().__getitem__(name))

    def get(self, name: str, default: Any = None) -> Any:
        self.read.add(name)
        return super().get(name, default)


class _AnyState(Mapping[str, Array]):
    """A stand-in for a household's variables, all of which are zero but its age."""

    def __init__(self, age: int) -> None:
        self._age = age

    def __getitem__(self, name: str) -> Array:
        return jnp.asarray(self._age if name == "age" else 0)

    def __iter__(self) -> Iterator[str]:
        return iter(["age"])

    def __len__(self) -> int:
        return 1
