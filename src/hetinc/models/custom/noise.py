"""The noise that simulated agents add to a model's moments."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, PyTree

from hetinc.models.custom import influence
from hetinc.models.custom.profiles import variables_of, weights_of_ages
from hetinc.models.custom.statistics import Inputs, auxiliary_and_jacobian, population_of
from hetinc.runtime.programs import brief_program


def simulation_noise(parameters: PyTree, inputs: Inputs) -> Float[np.ndarray, "outputs outputs"]:
    """The covariance of the simulated statistics, followed by the targets.

    The same agents serve at every age, so their noise is not a multiple of the data's.
    """
    form = inputs.form
    values = []
    shares = []
    agents = jax.device_get(_agents(parameters, inputs))
    for profile, (variables, weights) in zip(form.profiles + form.targets, agents, strict=True):
        for members in profile.members(form.ages):
            age, agent = np.nonzero(weights[members] > 0)
            weight = weights[members][age, agent]
            share = weight / weight.sum()
            own = [x[members][age, agent] for x in variables]
            terms = influence.terms(profile.moment, own, weight, age) if len(age) else share
            values.append(share @ terms)
            shares.append(np.bincount(agent, share * (terms - values[-1]), weights.shape[1]))

    seen = np.r_[inputs.seen, np.ones(len(form.targets), bool)]
    errors = np.where(seen, np.transpose(shares), 0.0)
    if form.auxiliary is not None:
        jacobian = auxiliary_and_jacobian(np.array(values[: np.size(inputs.seen)]), inputs)[1]
        errors = errors @ scipy.linalg.block_diag(np.nan_to_num(jacobian), np.eye(len(form.targets))).T
    return errors.T @ errors * len(errors) / (len(errors) - 1)


def with_simulation_noise(covariance: np.ndarray, inputs: Inputs, parameters: PyTree) -> np.ndarray:
    """The `covariance` of the data's statistics, plus that of the simulated ones."""
    return covariance + simulation_noise(parameters, inputs)[: len(covariance), : len(covariance)]


@brief_program
def _agents(parameters: PyTree, inputs: Inputs) -> list[tuple[list[Array], Array]]:
    """For each profile and target, its variables and the weights of those who count, as ages by agents."""
    form = inputs.form
    population = population_of(parameters, inputs)
    found = []
    for profile, given in zip(form.profiles + form.targets, inputs.age_weights, strict=True):
        variables, counted = variables_of(population, profile.moment, form.span)
        weights = population.weights(variables[0]) * (1 if counted is None else counted)
        total = weights.sum(axis=1)
        factor = weights_of_ages(population, counted, given) / jnp.where(total > 0, total, 1)
        found.append((variables, weights * factor[:, None]))
    return found


@brief_program
def effective_share(parameters: PyTree, inputs: Inputs) -> Array:
    """Kish's effective number of a household's agents as a share of that when drawn, at the worst age."""
    now, drawn = (population_of(p, inputs).weights("consumption") for p in (parameters, inputs.drawn_at))
    return jnp.min(jnp.sum(drawn**2, axis=1) / jnp.sum(now**2, axis=1))
