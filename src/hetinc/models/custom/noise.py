"""The sampling noise that a finite number of simulated agents adds to a model's moments.

It is measured as the data's is, from the influence functions in `influence`, clustered by agent.

An agent's *influence* is its first-order effect on a moment. A *profile* is one moment in each of several
groups of ages, and a *cell* is one moment in one group. A *target* is a cell that a calibrated parameter must
match exactly. The *statistics* are the cells, or the user's `auxiliary` function of them. `inputs.form` is
the model's fixed structure: its ages, profiles, targets and any household. `inputs.seen` says which cells the
data have.
"""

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
    """The covariance, across simulations, of the model's statistics followed by the calibration's targets.

    With psi_i the vector of agent i's influences on them, and n agents, it is::

        n / (n - 1) * sum over i of psi_i psi_i'

    The same agents serve at every age, unlike a survey's households, so this is no multiple of the data's.
    """
    form = inputs.form
    cell_values = []
    influences = []
    samples = jax.device_get(_simulated_samples(parameters, inputs))
    for profile, (variables, weights) in zip(form.profiles + form.targets, samples, strict=True):
        agents = weights.shape[1]
        for members in profile.members(form.ages):
            age, agent = np.nonzero(weights[members] > 0)
            weight = weights[members][age, agent]
            unit_weight = weight / weight.sum()
            values = [x[members][age, agent] for x in variables]
            # Each term is the cell's moment plus one observation's influence on it.
            terms = influence.moment_terms(profile.moment, values, weight, age) if len(age) else np.zeros(0)
            cell_value = unit_weight @ terms
            cell_values.append(cell_value)
            influences.append(np.bincount(agent, unit_weight * (terms - cell_value), agents))

    seen = np.r_[inputs.seen, np.ones(len(form.targets), bool)]
    by_agent = np.where(seen, np.transpose(influences), 0.0)
    if form.auxiliary is not None:  # the delta method, from the cells to the auxiliary statistics
        _, jacobian = auxiliary_and_jacobian(np.array(cell_values[: np.size(inputs.seen)]), inputs)
        by_agent = by_agent @ scipy.linalg.block_diag(np.nan_to_num(jacobian), np.eye(len(form.targets))).T
    return by_agent.T @ by_agent * len(by_agent) / (len(by_agent) - 1)


def with_simulation_noise(covariance: np.ndarray, inputs: Inputs, parameters: PyTree) -> np.ndarray:
    """The `covariance` of the data's statistics, plus that of the simulated ones."""
    return covariance + simulation_noise(parameters, inputs)[: len(covariance), : len(covariance)]


@brief_program
def _simulated_samples(parameters: PyTree, inputs: Inputs) -> list[tuple[list[Array], Array]]:
    """For each profile and target, its variables and the agents' weights, all as ages by agents.

    An agent who does not count for the moment has no weight. Each age's weights sum to its weight in pooling.
    """
    form = inputs.form
    population = population_of(parameters, inputs)
    samples = []
    for profile, data_age_weights in zip(form.profiles + form.targets, inputs.age_weights, strict=True):
        variables, counted = variables_of(population, profile.moment, form.span)
        weights = population.weights(variables[0]) * (1 if counted is None else counted)
        total = weights.sum(axis=1)
        factor = weights_of_ages(population, counted, data_age_weights) / jnp.where(total > 0, total, 1)
        samples.append((variables, weights * factor[:, None]))
    return samples


@brief_program
def effective_share(parameters: PyTree, inputs: Inputs) -> Array:
    """The share of a household's agents that still count after reweighting, at the worst age.

    Agents are drawn at `inputs.drawn_at` and reweighted to `parameters`. Kish's effective sample size is
    1 / sum(w^2), for weights w that sum to one. This is its value now over its value when they were drawn.
    """
    now = population_of(parameters, inputs).weights("consumption")
    drawn = population_of(inputs.drawn_at, inputs).weights("consumption")
    return jnp.min(jnp.sum(drawn**2, axis=1) / jnp.sum(now**2, axis=1))
