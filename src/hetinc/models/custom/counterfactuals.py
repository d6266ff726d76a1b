"""Age profiles and welfare of a fitted `Model`'s household under reforms.

`hetinc.counterfactuals` comes here for a model of the user's own. A reform sets new values for some entries
of the parameters, and the household's problem is then solved again.

A *profile* is one moment at each age, and an *economy* is the baseline's parameters or those of one reform.
`form` is the model's fixed structure: its ages, profiles and household.
"""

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
from hetinc.messages import Message, prefixed
from hetinc.models.custom.names import MomentByAge
from hetinc.models.custom.postestimation import solution_warnings
from hetinc.models.custom.profiles import profile_of
from hetinc.models.custom.statistics import Inputs, ModelStructure, at_ages
from hetinc.models.synthetic import with_values
from hetinc.results.curves import curve

# New values by name, or a function from the estimated parameters to such values.
Reform = Mapping[str, Any] | Callable[[PyTree], Mapping[str, Any]]
_BASELINE = "baseline"
_CALIBRATION_HELD = Message(
    "reforms-keep-calibration", "Reforms leave calibrated parameters at their estimates."
)
_GAINS_UNDETERMINED = Message(
    "welfare-gains-undetermined",
    "Some gains in welfare are left empty: the fit does not determine them, or none exists.",
)


def has_household(result: Result) -> bool:
    """Whether the result is of a `Model` with a household, and was not loaded from a file."""
    inputs = None if result._optimum is None else result.problem.inputs
    return isinstance(inputs, Inputs) and inputs.form.household is not None


def with_reforms(result: Result, reforms: Mapping[str, Reform]) -> Result:
    """Add the welfare gains and age profiles of reforms to a result, with delta-method standard errors.

    The gain is the proportional rise in consumption, at every age and in every state of the baseline, that a
    household at the first age values as much as the reform. It is empty if the reform changes preferences.

    Args:
        result: a fit for which `has_household` is true.
        reforms: each reform under its title.

    Returns:
        A copy of the result with the table `welfare of reforms`, and the curves `profiles under reforms` and
        `changes under reforms`.
    """
    inputs: Inputs = result.problem.inputs
    household = inputs.form.household
    assert household is not None
    if not reforms or _BASELINE in reforms:
        raise InputError(f"Give one or more reforms of the household, none of them called {_BASELINE!r}.")
    ages = result.problem.resampling.recipe.options["model"].ages
    form = _with_reported_profiles(inputs.form, household, ages)
    warnings, comparable = _check_reforms(reforms, result.parameters, household, inputs)

    def effects(p: PyTree) -> tuple[Array, Array, Array]:
        """The welfare gains, the profiles of every economy, and their changes from the baseline."""
        # The baseline comes first. One loop over all compiles the household only once.
        economies = [p, *(_reformed(p, reform) for reform in reforms.values())]
        stacked = jax.tree.map(lambda *values: jnp.stack(values), *economies)
        levels, welfare = jax.lax.map(lambda economy: _profiles_and_welfare(economy, form), stacked)
        gains = equivalent_gain(
            household.preferences(p) if callable(household.preferences) else household.preferences,
            utility=welfare.utility[0],
            years=welfare.years[0],
            welfare_gain=welfare.value[1:] - welfare.value[0],
        )
        return gains, levels, levels[1:] - levels[:1]

    # `delta` evaluates the function at the estimate, with standard errors by the delta method.
    estimates, std_errors = result.delta(effects)
    gains, levels, shifts = estimates
    gain_errors, level_errors, shift_errors = std_errors
    table = pd.DataFrame({"gain": gains, "std_error": gain_errors}, pd.Index(reforms, name="reform"))
    if table["gain"][comparable].isna().any():
        warnings.append(_GAINS_UNDETERMINED)
    table.loc[~np.array(comparable)] = np.nan

    def curves(titles: list[str], values: np.ndarray, errors: np.ndarray) -> pd.DataFrame:
        """One curve for each profile and title, from arrays of titles by profiles by ages."""
        lines = [
            curve(profile.name, title, "age", np.array(ages), values[i, j], errors[i, j])
            for j, profile in enumerate(form.profiles)
            for i, title in enumerate(titles)
        ]
        return pd.concat(lines, ignore_index=True)

    return result.adding(
        warnings=warnings,
        notes=[_CALIBRATION_HELD] if form.calibrated else [],
        tables={"welfare of reforms": table},
        curves={
            "profiles under reforms": curves([_BASELINE, *reforms], levels, level_errors),
            "changes under reforms": curves(list(reforms), shifts, shift_errors),
        },
    )


def _with_reported_profiles(form: ModelStructure, household: Household, ages: range) -> ModelStructure:
    """The structure with the profiles to report, at single ages.

    They are the matched moments that need no lag, mean consumption and mean assets.
    """
    names = [profile.name for profile in form.profiles if not profile.moment.reach]
    names += ["mean(consumption)", f"mean({household.save.name})"]
    single_ages = tuple(range(age, age + 1) for age in ages)
    profiles = tuple(MomentByAge(name, single_ages) for name in dict.fromkeys(names))
    return replace(form, ages=ages, profiles=profiles)


def _check_reforms(
    reforms: Mapping[str, Reform], parameters: PyTree, household: Household, inputs: Inputs
) -> tuple[list[Message], list[bool]]:
    """The reforms' warnings, and whether each keeps preferences, so that its welfare can be compared."""
    warnings = []
    comparable = []
    preference_parameters = _preference_parameters(household, parameters)
    for title, reform in reforms.items():
        changes = _validated_changes(title, reform, parameters)
        for warning in solution_warnings(parameters | changes, inputs):
            warnings.append(prefixed(f"Under {title!r}: ", warning))
        changed_preferences = sorted(preference_parameters & changes.keys())
        comparable.append(not changed_preferences)
        if changed_preferences:
            warning = Message(
                "reform-changes-preferences",
                "The reform {reform!r} changes {parameter}, which is part of lifetime utility. Welfare can "
                "be compared only under the same preferences, so it is left empty.",
                reform=title,
                parameter=changed_preferences[0],
            )
            warnings.append(warning)
    return warnings, comparable


def _profiles_and_welfare(parameters: PyTree, form: ModelStructure) -> tuple[Array, Welfare]:
    """Solve one economy, and give its profiles (profiles by ages) and welfare at the first age."""
    assert form.household is not None
    solution = solve(form.household, parameters, method=form.method)
    population = at_ages(solution.distribution(), form.household, form.ages)
    rows = [profile_of(population, each, form.ages, None, span=1, simulated=False) for each in form.profiles]
    return jnp.stack(rows), solution.welfare()


def _reformed(parameters: PyTree, reform: Reform) -> PyTree:
    """The parameters after a reform. A number given for an array fills the whole array."""
    changes = reform(parameters) if callable(reform) else reform
    shaped = {
        name: jnp.broadcast_to(jnp.asarray(x), jnp.shape(parameters[name])) for name, x in changes.items()
    }
    return parameters | shaped


def _validated_changes(title: str, reform: Reform, parameters: PyTree) -> dict[str, np.ndarray]:
    """The reform's new values, once their names and shapes are known to suit the model."""
    changes = reform(parameters) if callable(reform) else reform
    if not isinstance(changes, Mapping):
        raise InputError(f"The reform {title!r} must give parameters and their values, not {changes!r}.")
    for name in changes:
        require_known("parameter", name, parameters)
    values = with_values(parameters, changes)
    for name in changes:
        shape = np.shape(parameters[name])
        if values[name].shape not in ((), shape):
            raise InputError(f"In the reform {title!r}, {name} must be a number or have the shape {shape}.")
    reformed = _reformed(parameters, changes)
    return {name: np.asarray(reformed[name]) for name in changes}


def _preference_parameters(household: Household, parameters: PyTree) -> set[str]:
    """The names of the parameters that enter lifetime utility, apart from any in a user's own stage.

    They are found by calling each of the user's functions that enter utility once, and recording which
    entries it reads.
    """
    ingredients = [household.discount, household.survival]
    if household.bequest is not None:
        ingredients += [household.bequest.weight, household.bequest.shift]
    if household.save.hours is not None:
        ingredients += [household.save.hours.disutility, household.save.hours.frisch]
    for stage in household.before_saving:
        if isinstance(stage, LogitChoice):
            ingredients += [stage.payoff, stage.scale]

    p = _RecordingParameters(parameters)
    if callable(household.preferences):
        household.preferences(p)
    for ingredient in ingredients:
        value_of(ingredient, p, State(_PlaceholderState(household.ages[0]), household.ages))
    return p.read


class _RecordingParameters(dict):
    """A dict of parameters that records, in `read`, the names that are looked up."""

    def __init__(self, parameters: PyTree) -> None:
        super().__init__(parameters)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Array:
        self.read.add(name)
        return jnp.asarray(super().__getitem__(name))

    def get(self, name: str, default: Any = None) -> Any:
        self.read.add(name)
        return super().get(name, default)


class _PlaceholderState(Mapping[str, Array]):
    """A stand-in for a household's variables, all of which are zero but its age."""

    def __init__(self, age: int) -> None:
        self._age = age

    def __getitem__(self, name: str) -> Array:
        return jnp.asarray(self._age if name == "age" else 0)

    def __iter__(self) -> Iterator[str]:
        return iter(["age"])

    def __len__(self) -> int:
        return 1
