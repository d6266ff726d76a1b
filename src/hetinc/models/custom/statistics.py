"""The function from a `Model`'s parameters to the statistics that the estimator compares with the data.

`statistics` solves for any calibrated parameters, computes the model's moments (`model_cells`), and passes
them through any auxiliary function (`compared_statistics`). `Inputs` holds all else that it needs.

A *profile* is one moment in each of several groups of ages, and a *cell* is one moment in one group. A
*target* is a cell that a calibrated parameter must match exactly. An *auxiliary function* is a user's
function of the cells, whose results are matched in their place, as in indirect inference.
"""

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
from hetinc.estimation.problems.calibration import Calibration, WithOutputs, broyden, calibrated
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
    """All that determines a fit's compiled programs. Two fits with equal structures share them.

    Attributes:
        ages: the ages at which moments are computed.
        profiles: the moments to match, each with its groups of ages.
        targets: for each calibrated parameter, the moment that it must match, in one group of ages.
        calibrated: the names of those parameters.
        span: the years between two waves.
        moments, simulate, household: the model, as closed forms, a simulator or a life-cycle problem. Exactly
            one is not None.
        method: how the household's problem is solved.
        auxiliary: the auxiliary function, or None.
        agents: how many agents of the household to simulate, or None for its exact distribution.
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
        """Whether the moments come from simulated agents, and so have noise."""
        return self.simulate is not None or self.agents is not None


class TargetArrays(NamedTuple):
    """The numbers that the calibration needs, with an entry for each calibrated parameter.

    Attributes:
        values: the value that the target moment must take.
        scales: the unit in which the gap from that value is measured.
        lower, upper: the parameter's bounds.
        longest_step: the most that one step of the root finder may move it.
    """

    values: Float[ArrayLike, " targets"]
    scales: Float[ArrayLike, " targets"]
    lower: Float[ArrayLike, " targets"]
    upper: Float[ArrayLike, " targets"]
    longest_step: Float[ArrayLike, " targets"]


class Inputs(eqx.Module):
    """All that `statistics` needs besides the parameters. New arrays of the same shapes compile nothing.

    Attributes:
        form: the model's structure, which is static.
        seen: whether the data have each cell of the profiles.
        age_weights: for each profile and each target, the data's weight on each age, or None.
        aims: the calibration's target values and bounds.
        seed: of the simulation's random key.
        drawn_at: the parameters at which a household's agents are drawn.
        kept: whether each statistic enters the objective.
    """

    form: ModelStructure = eqx.field(static=True)
    seen: Bool[ArrayLike, " cells"]
    age_weights: tuple[Float[ArrayLike, " ages"] | None, ...]
    aims: TargetArrays
    seed: ArrayLike
    drawn_at: PyTree = None
    kept: Bool[ArrayLike, " statistics"] = True


def statistics(parameters: PyTree, inputs: Inputs) -> Float[Array, " outputs"]:
    """The model's statistics, followed by the values of any calibrated parameters.

    Those are solved for first, starting from their entries in `parameters`. Their derivatives come from the
    implicit function theorem, so the starting point needs none.
    """
    names = inputs.form.calibrated
    if not names:
        return compared_statistics(model_cells(parameters, inputs), inputs)
    start = jax.lax.stop_gradient(jnp.array([parameters[name] for name in names]))
    others = {name: value for name, value in parameters.items() if name not in names}
    data = jax.lax.stop_gradient(inputs)
    # This finds the calibrated values at which the targets are met, and gives the cells there.
    values, matched = calibrated(_TargetEquations(), start, (others, inputs.aims.values), data)
    return jnp.concatenate([compared_statistics(matched, inputs), values])


def model_cells(parameters: PyTree, inputs: Inputs) -> Float[Array, " cells+targets"]:
    """The model's moments, one profile after another, followed by its values for the targets.

    A cell that the data lack is set to zero. Nothing is calibrated here.
    """
    form = inputs.form
    wanted = list(zip(form.profiles + form.targets, inputs.age_weights, strict=True))
    if form.moments is not None:
        closed_forms = form.moments(parameters)
        parts = [_from_closed_form(closed_forms, profile, form.ages, weights) for profile, weights in wanted]
    else:
        population = population_of(parameters, inputs)
        parts = [
            profile_of(population, profile, form.ages, weights, span=form.span, simulated=form.simulated)
            for profile, weights in wanted
        ]
    needed = jnp.append(inputs.seen, np.ones(len(form.targets), bool))
    return jnp.where(needed, jnp.concatenate(parts), 0.0)


def solution_of(parameters: PyTree, form: ModelStructure) -> Solution | None:
    """Solve the model's household, or give None if the model has none."""
    return None if form.household is None else solve(form.household, parameters, method=form.method)


def population_of(parameters: PyTree, inputs: Inputs, solution: Solution | None = None) -> Population:
    """The model's population at the ages of the fit.

    It is the agents of the user's `simulate`, a household's exact distribution, or its simulated agents. The
    last are drawn at `inputs.drawn_at`, and keep their histories under `parameters`, with new weights.

    Args:
        solution: the household's solution at `parameters`, if it is known already.
    """
    form = inputs.form
    key = jax.random.key(inputs.seed)
    if form.simulate is not None:
        lives = checked_simulation(form.simulate, parameters, key, len(form.ages))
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
    """Cut a household's population, which starts at the household's first age, down to `ages`."""
    first = ages[0] - household.ages[0]
    whole = Population(population.columns, population.factors)
    return jax.tree.map(lambda by_age: by_age[first : first + len(ages)], whole)


def checked_simulation(simulate: Simulate, parameters: PyTree, key: PRNGKeyArray, ages: int) -> Lives:
    """Call the user's `simulate`, and check that it gives columns of one shape, agents by `ages`."""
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


def compared_statistics(values: Array, inputs: Inputs) -> Float[Array, " statistics"]:
    """The statistics that the fit compares, from the `values` of the profiles' cells.

    They are the cells themselves, or the user's auxiliary statistics of them. Those not kept are zero.
    """
    parts = [values] if inputs.form.auxiliary is None else _auxiliary(values, inputs).values()
    return jnp.where(inputs.kept, jnp.concatenate([x.ravel() for x in parts]), 0.0)


def auxiliary_data_moments(
    profiles: Moments, inputs: Inputs
) -> tuple[Moments, Float[np.ndarray, "statistics cells"]]:
    """Apply the user's auxiliary function to the data moments.

    Returns:
        The auxiliary statistics with their delta-method covariance J V J', where V is that of `profiles`, and
        their Jacobian J with respect to the cells.
    """
    named, jacobian = jax.device_get(auxiliary_and_jacobian(np.nan_to_num(profiles.values), inputs))
    by_age = labels_of(inputs.form.profiles[:1]).drop(columns="moment")

    def labelled(name: str, x: np.ndarray) -> pd.DataFrame:
        """The labels of one statistic, which has ages only if it has a value for each group of ages."""
        ages = by_age if x.shape == (len(by_age),) else pd.DataFrame({"age": [np.nan] * x.size})
        return ages.assign(moment=name)[["moment", *ages]]

    labels = pd.concat([labelled(name, x) for name, x in named.items()], ignore_index=True)
    flat = np.concatenate([x.ravel() for x in named.values()])
    jacobian = np.nan_to_num(jacobian)
    covariance = jacobian @ profiles.covariance @ jacobian.T
    # Leave out a statistic that does not depend on the data, such as a profile's first point less itself.
    flat = np.where(np.isfinite(flat) & jacobian.any(axis=1), flat, np.nan)
    return replace(profiles, labels=labels, values=flat, covariance=covariance, counts=None), jacobian


@small_program
def auxiliary_and_jacobian(values: Array, inputs: Inputs) -> tuple[Mapping[str, Array], Array]:
    """The auxiliary statistics by name, and their Jacobian with respect to the cells' `values`."""
    return _auxiliary(values, inputs), jax.jacfwd(compared_statistics)(values, inputs)


@dataclass(frozen=True)
class _TargetEquations(Calibration):
    """The equations that set the calibrated parameters: each target moment equals its value.

    In both methods, `held` is the other parameters and the targets' values.
    """

    def at(self, held: tuple[PyTree, Array], inputs: Inputs, x: Array) -> WithOutputs:
        """The scaled gaps from the targets, and the profiles' cells, at the calibrated values `x`."""
        others, targets = held
        values = model_cells(others | dict(zip(inputs.form.calibrated, x, strict=True)), inputs)
        return (values[-len(x) :] - targets) / inputs.aims.scales, values[: -len(x)]

    def search(
        self, at: Callable[[Any], WithOutputs], start: Array, held: PyTree, inputs: Inputs, tolerance: float
    ) -> WithOutputs:
        """Find where the gaps are zero by Broyden's method, within the parameters' bounds."""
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
    closed_forms: Profiles, profile: MomentByAge, ages: range, age_weights: ArrayLike | None
) -> Array:
    """Check one profile of what the user's `moments` gave, and take its value in each group of ages."""
    name = profile.name
    if not isinstance(closed_forms, Mapping):
        raise InputError(f"moments must return a dict of profiles, not a {type(closed_forms).__name__}.")
    require_known("moment of the model", name, closed_forms)
    if jnp.shape(closed_forms[name]) not in ((), (len(ages),)):
        raise InputError(f"There are {len(ages)} ages, but {name} has shape {jnp.shape(closed_forms[name])}.")
    by_age = jnp.broadcast_to(jnp.asarray(closed_forms[name], float), len(ages))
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
    """Apply the user's auxiliary function to the cells' `values`, and sort its statistics by name.

    Cells that the data lack are NaN for the model too, so that both get the same treatment.
    """
    form = inputs.form
    assert form.auxiliary is not None
    ends = np.cumsum([len(profile.groups) for profile in form.profiles])
    parts = jnp.split(jnp.where(inputs.seen, values, jnp.nan), ends[:-1])
    named = form.auxiliary({profile.name: part for profile, part in zip(form.profiles, parts, strict=True)})
    if not isinstance(named, Mapping) or not named:
        raise InputError(f"auxiliary must return a dict of statistics, not a {type(named).__name__}.")
    return {name: jnp.asarray(named[name], float) for name in sorted(named)}
