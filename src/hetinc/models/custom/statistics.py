"""The function that the estimator sees, and the noise that simulation adds to it."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from hetinc.errors import InputError, require_known
from hetinc.estimation.moments import Moments
from hetinc.models.custom.profiles import Lives, terms

Profiles = Mapping[str, Float[Array, " ages"]]
Simulate = Callable[[PyTree, PRNGKeyArray], Lives]
_MIN_AGENTS = 10


class Inputs(eqx.Module):
    """The user's functions, which profiles the data have `seen` at each age, and the simulation's seed."""

    seen: Bool[ArrayLike, "profiles ages"]
    seed: ArrayLike
    match: tuple[str, ...] = eqx.field(static=True)
    span: int = eqx.field(static=True)
    moments: Callable[[PyTree], Profiles] | None = eqx.field(static=True)
    simulate: Simulate | None = eqx.field(static=True)
    auxiliary: Callable[[Profiles], Mapping[str, Array]] | None = eqx.field(static=True)
    kept: Bool[ArrayLike, " statistics"] = True


def statistics(parameters: PyTree, inputs: Inputs) -> Float[Array, " statistics"]:
    if inputs.moments is None:
        return _compared(_terms(parameters, inputs).mean(axis=0), inputs)
    given, ages = inputs.moments(parameters), np.shape(inputs.seen)[1]
    if not isinstance(given, Mapping):
        raise InputError(f"moments must return a dict of profiles, not a {type(given).__name__}.")
    for name in inputs.match:
        require_known("moment of the model", name, given)
        if jnp.shape(given[name]) not in ((), (ages,)):
            raise InputError(f"There are {ages} ages, but {name} has shape {jnp.shape(given[name])}.")
    return _compared(jnp.stack([jnp.broadcast_to(given[name], ages) for name in inputs.match]), inputs)


def lives_of(simulate: Simulate, parameters: PyTree, key: PRNGKeyArray, ages: int) -> Lives:
    """`simulate(parameters, key)`, if that is a panel."""
    lives = simulate(parameters, key)
    if not isinstance(lives, Mapping) or not lives:
        raise InputError(f"simulate must return a dict of columns, not a {type(lives).__name__}.")
    shapes = {name: jnp.shape(column) for name, column in lives.items()}
    shape, *others = set(shapes.values())
    if others or shape[1:] != (ages,) or shape[0] < _MIN_AGENTS:
        raise InputError(
            f"Every simulated column must have one shape, {_MIN_AGENTS} or more agents by {ages} ages, "
            f"but they have {shapes}."
        )
    return lives


def of_data(profiles: Moments, inputs: Inputs, ages: range) -> Moments:
    """The data's auxiliary statistics, with their covariance by the delta method."""
    if inputs.auxiliary is None:
        return profiles
    values = np.nan_to_num(profiles.values).reshape(np.shape(inputs.seen))
    named, jacobian = jax.tree.map(np.asarray, _auxiliary_and_jacobian(values, inputs))
    labels = pd.concat(
        [
            pd.DataFrame({"moment": name, "age": ages if x.shape == (len(ages),) else [np.nan] * x.size})
            for name, x in named.items()
        ],
        ignore_index=True,
    )
    flat = np.concatenate([x.ravel() for x in named.values()])
    jacobian = np.nan_to_num(jacobian.reshape(len(flat), -1))
    covariance = jacobian @ profiles.covariance @ jacobian.T
    # One that no data move, such as a profile less its own first point, says nothing.
    flat = np.where(np.isfinite(flat) & jacobian.any(axis=1), flat, np.nan)
    return replace(profiles, labels=labels, values=flat, covariance=covariance, counts=None)


def with_simulation_noise(covariance: np.ndarray, inputs: Inputs, parameters: PyTree) -> np.ndarray:
    """The same agents serve at every age, so their noise is not a multiple of the data's."""
    return covariance + np.asarray(_noise(parameters, inputs))


@eqx.filter_jit
def _noise(parameters: PyTree, inputs: Inputs) -> Array:
    each = jnp.where(jnp.asarray(inputs.seen)[None], _terms(parameters, inputs), 0.0)
    mean = each.mean(axis=0)
    jacobian = jax.jacfwd(_compared)(mean, inputs).reshape(-1, mean.size)
    return jacobian @ jnp.atleast_2d(jnp.cov(each.reshape(len(each), -1).T)) @ jacobian.T / len(each)


@eqx.filter_jit
def _auxiliary_and_jacobian(profiles: Array, inputs: Inputs) -> tuple[Mapping[str, Array], Array]:
    return _auxiliary(profiles, inputs), jax.jacfwd(_compared)(profiles, inputs)


def _terms(parameters: PyTree, inputs: Inputs) -> Float[Array, "agents profiles ages"]:
    assert inputs.simulate is not None
    lives = lives_of(inputs.simulate, parameters, jax.random.key(inputs.seed), np.shape(inputs.seen)[1])
    return jnp.stack([terms(lives, name, inputs.span) for name in inputs.match], axis=1)


def _auxiliary(profiles: Array, inputs: Inputs) -> dict[str, Array]:
    """The model's profiles are empty where the data's are, so that both get the same treatment."""
    assert inputs.auxiliary is not None
    named = inputs.auxiliary(dict(zip(inputs.match, jnp.where(inputs.seen, profiles, jnp.nan), strict=True)))
    if not isinstance(named, Mapping) or not named:
        raise InputError(f"auxiliary must return a dict of statistics, not a {type(named).__name__}.")
    return {name: jnp.asarray(named[name], float) for name in sorted(named)}


def _compared(profiles: Array, inputs: Inputs) -> Float[Array, " statistics"]:
    parts = [profiles] if inputs.auxiliary is None else _auxiliary(profiles, inputs).values()
    return jnp.where(inputs.kept, jnp.concatenate([x.ravel() for x in parts]), 0.0)
