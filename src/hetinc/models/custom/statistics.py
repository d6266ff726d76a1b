"""The function that the estimator sees."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from hetinc.errors import InputError, require_known
from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.problems.calibration import Calibration, Found, broyden, calibrated
from hetinc.lifecycle import Household, Population, Solution, solve
from hetinc.lifecycle.engine.backward import Method
from hetinc.models.custom.names import MomentByAge, labels_of
from hetinc.models.custom.profiles import pooled_mean, profile_of
from hetinc.runtime.programs import small_program

Profiles = Mapping[str, Float[Array, " ages"]]
Lives = Mapping[str, Float[Array, "agents ages"]]
Simulate = Callable[[PyTree, PRNGKeyArray], Lives]
MIN_AGENTS = 10


@dataclass(frozen=True)
class ModelStructure:
    """All that shapes a fit's programs. Two fits with equal forms share them.

    Attributes:
        profiles, targets: what is matched, and what the `calibrated` parameters must meet.
        span: the years between two waves.
        agents: how many of the `household` to simulate, or None for its exact distribution.
    """

    ages: range
    profiles: tuple[MomentByAge, ...]
    targets: tuple[MomentByAge, ...]
    calibrated: tuple[str, ...]
    span: int
    moments: Callable[[PyTree], Profiles] | None
    simulate: Simulate | None
    household: Household | None
    method: Method
    agents: int | None
    auxiliary: Callable[[Profiles], Mapping[str, Array]] | None

    @property
    def simulated(self) -> bool:
        return self.simulate is not None or self.agents is not None


class Aims(NamedTuple):
    """For each calibrated parameter: its target's value, the unit of the gap, and limits on the search."""

    values: Float[ArrayLike, " targets"]
    scales: Float[ArrayLike, " targets"]
    lower: Float[ArrayLike, " targets"]
    upper: Float[ArrayLike, " targets"]
    longest_step: Float[ArrayLike, " targets"]


class Inputs(eqx.Module):
    """The model's form, and the arrays that may change from one sample to the next.

    Attributes:
        seen: which groups of the profiles the data have. kept: which of the statistics are compared.
        age_weights: for each profile and each target, the data's weight on each age, if they have any.
        drawn_at: the parameters at which a household's agents are drawn.
    """

    form: ModelStructure = eqx.field(static=True)
    seen: Bool[ArrayLike, " cells"]
    age_weights: tuple[Float[ArrayLike, " ages"] | None, ...]
    aims: Aims
    seed: ArrayLike
    drawn_at: PyTree = None
    kept: Bool[ArrayLike, " statistics"] = True


def statistics(parameters: PyTree, inputs: Inputs) -> Float[Array, " outputs"]:
    """What is compared with the data once the model is calibrated, and then the calibrated values."""
    names = inputs.form.calibrated
    if not names:
        return compared(cells(parameters, inputs), inputs)
    start = jax.lax.stop_gradient(jnp.array([parameters[name] for name in names]))
    others = {name: value for name, value in parameters.items() if name not in names}
    data = jax.lax.stop_gradient(inputs)
    values, matched = calibrated(_ToTargets(), start, (others, inputs.aims.values), data)
    return jnp.concatenate([compared(matched, inputs), values])


def cells(parameters: PyTree, inputs: Inputs) -> Float[Array, " cells+targets"]:
    """The model's profiles end to end, with zeros for the groups that the data lack; then its targets."""
    form = inputs.form
    wanted = list(zip(form.profiles + form.targets, inputs.age_weights, strict=True))
    if form.moments is not None:
        given = form.moments(parameters)
        parts = [_from_closed_form(given, profile, form.ages, weights) for profile, weights in wanted]
    else:
        population = population_of(parameters, inputs)
        parts = [
            profile_of(population, profile, form.ages, weights, span=form.span, simulated=form.simulated)
            for profile, weights in wanted
        ]
    return jnp.where(jnp.append(inputs.seen, np.ones(len(form.targets), bool)), jnp.concatenate(parts), 0.0)


def solution_of(parameters: PyTree, form: ModelStructure) -> Solution | None:
    """That of the model's household, if it has one."""
    return None if form.household is None else solve(form.household, parameters, method=form.method)


def population_of(parameters: PyTree, inputs: Inputs, solution: Solution | None = None) -> Population:
    """The model's households at the ages of the fit. Give the `solution`, if it is known already."""
    form = inputs.form
    key = jax.random.key(inputs.seed)
    if form.simulate is not None:
        lives = lives_of(form.simulate, parameters, key, len(form.ages))
        columns = {name: jnp.asarray(column, float).T for name, column in lives.items()}
        shape = next(iter(columns.values())).shape
        return Population(columns, (jnp.full(shape, 1 / shape[1]),))

    assert form.household is not None
    if solution is None:
        solution = solve(form.household, parameters, method=form.method)
    if form.agents is None:
        population = solution.distribution(last_age=form.ages[-1])
    else:
        # Agents drawn afresh would switch branches as probabilities move, and make the objective jump.
        drawn = solve(form.household, inputs.drawn_at, method=form.method).simulate(key, form.agents)
        population = solution.replay(drawn)
    return at_ages(population, form.household, form.ages)


def at_ages(population: Population, household: Household, ages: range) -> Population:
    """Only these `ages` of a household's population."""
    first = ages[0] - household.ages[0]
    whole = Population(population.columns, population.factors)
    return jax.tree.map(lambda by_age: by_age[first : first + len(ages)], whole)


def lives_of(simulate: Simulate, parameters: PyTree, key: PRNGKeyArray, ages: int) -> Lives:
    """`simulate(parameters, key)`, if that is a panel."""
    lives = simulate(parameters, key)
    if not isinstance(lives, Mapping) or not lives:
        raise InputError(f"simulate must return a dict of columns, not a {type(lives).__name__}.")
    shapes = {name: jnp.shape(column) for name, column in lives.items()}
    shape, *others = set(shapes.values())
    if others or shape[1:] != (ages,) or shape[0] < MIN_AGENTS:
        raise InputError(
            f"Every simulated column must have one shape, {MIN_AGENTS} or more agents by {ages} ages, "
            f"but they have {shapes}."
        )
    return lives


def compared(values: Array, inputs: Inputs) -> Float[Array, " statistics"]:
    """From the profiles end to end, to the statistics that the fit compares."""
    parts = [values] if inputs.form.auxiliary is None else _auxiliary(values, inputs).values()
    return jnp.where(inputs.kept, jnp.concatenate([x.ravel() for x in parts]), 0.0)


def of_data(profiles: Moments, inputs: Inputs) -> tuple[Moments, Float[np.ndarray, "statistics cells"]]:
    """The data's auxiliary statistics, with their covariance by the delta method, and their Jacobian."""
    named, jacobian = jax.device_get(auxiliary_and_jacobian(np.nan_to_num(profiles.values), inputs))
    by_age = labels_of(inputs.form.profiles[:1]).drop(columns="moment")

    def labelled(name: str, x: np.ndarray) -> pd.DataFrame:
        ages = by_age if x.shape == (len(by_age),) else pd.DataFrame({"age": [np.nan] * x.size})
        return ages.assign(moment=name)[["moment", *ages]]

    labels = pd.concat([labelled(name, x) for name, x in named.items()], ignore_index=True)
    flat = np.concatenate([x.ravel() for x in named.values()])
    jacobian = np.nan_to_num(jacobian)
    covariance = jacobian @ profiles.covariance @ jacobian.T
    # One that no data move, such as a profile less its own first point, says nothing.
    flat = np.where(np.isfinite(flat) & jacobian.any(axis=1), flat, np.nan)
    return replace(profiles, labels=labels, values=flat, covariance=covariance, counts=None), jacobian


@small_program
def auxiliary_and_jacobian(values: Array, inputs: Inputs) -> tuple[Mapping[str, Array], Array]:
    return _auxiliary(values, inputs), jax.jacfwd(compared)(values, inputs)


@dataclass(frozen=True)
class _ToTargets(Calibration):
    """It holds the other parameters and the targets' values. Its outputs are the profiles end to end."""

    def at(self, held: tuple[PyTree, Array], inputs: Inputs, x: Array) -> Found:
        others, targets = held
        values = cells(others | dict(zip(inputs.form.calibrated, x, strict=True)), inputs)
        return (values[-len(x) :] - targets) / inputs.aims.scales, values[: -len(x)]

    def search(
        self, at: Callable[[Any], Found], start: Array, held: PyTree, inputs: Inputs, tolerance: float
    ) -> Found:
        aims = inputs.aims
        return broyden(
            at,
            jnp.clip(start, aims.lower, aims.upper),
            blank=jnp.zeros(jnp.shape(inputs.seen)),
            longest=aims.longest_step,
            tolerance=tolerance,
            bounds=(aims.lower, aims.upper),
        )


def _from_closed_form(
    given: Profiles, profile: MomentByAge, ages: range, age_weights: ArrayLike | None
) -> Array:
    name = profile.name
    if not isinstance(given, Mapping):
        raise InputError(f"moments must return a dict of profiles, not a {type(given).__name__}.")
    require_known("moment of the model", name, given)
    if jnp.shape(given[name]) not in ((), (len(ages),)):
        raise InputError(f"There are {len(ages)} ages, but {name} has shape {jnp.shape(given[name])}.")
    by_age = jnp.broadcast_to(jnp.asarray(given[name], float), len(ages))
    if not profile.pooled:
        return by_age[profile.members(ages).argmax(axis=1)]
    if not profile.moment.is_mean:
        raise InputError(
            f"{name} in a group of ages does not follow from its value at each age. Take one age at a time, "
            "or give the Model simulate or household."
        )
    return pooled_mean(
        by_age, profile.members(ages), np.ones(len(ages)) if age_weights is None else age_weights
    )


def _auxiliary(values: Array, inputs: Inputs) -> dict[str, Array]:
    """The model's profiles are empty where the data's are, so that both get the same treatment."""
    form = inputs.form
    assert form.auxiliary is not None
    ends = np.cumsum([len(profile.groups) for profile in form.profiles])
    parts = jnp.split(jnp.where(inputs.seen, values, jnp.nan), ends[:-1])
    named = form.auxiliary({profile.name: part for profile, part in zip(form.profiles, parts, strict=True)})
    if not isinstance(named, Mapping) or not named:
        raise InputError(f"auxiliary must return a dict of statistics, not a {type(named).__name__}.")
    return {name: jnp.asarray(named[name], float) for name in sorted(named)}
