"""What to tell the user about a model's solution: at the estimate, or where it is not finite."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from hetinc.estimation.objectives.weights import weigh
from hetinc.estimation.result import Result, moment_optimum
from hetinc.estimation.search.minimise import local_at
from hetinc.lifecycle import Solution
from hetinc.lifecycle.engine.population import half_window
from hetinc.messages import as_messages
from hetinc.models.custom.names import in_words
from hetinc.models.custom.noise import effective_share
from hetinc.models.custom.profiles import pooled_mean, variables_of, weights_of_ages
from hetinc.models.custom.statistics import Inputs, cells, population_of, solution_of
from hetinc.runtime.programs import brief_program

_FEW_EFFECTIVE = 0.5
_STEP, _LEAST_SIZE = 0.01, 0.1  # a step is this share of a parameter, or of that size if it is larger
_WRONG_SLOPE = 0.1
_cells = brief_program(cells)


def review(result: Result) -> Result:
    """The result with the warnings of the solution at the estimate."""
    inputs: Inputs = result.problem.inputs
    form = inputs.form
    solution = solution_of(result.parameters, form)
    warnings = [] if solution is None else solution.warnings()
    if form.agents is not None and (share := effective_share(result.parameters, inputs)) < _FEW_EFFECTIVE:
        warnings.append(
            f"The agents were drawn far from the estimate, and count for only {share:.0%} of their number, "
            "so estimates and errors are unreliable. Fit again with start at these estimates."
        )
    if form.calibrated and not result.converged:
        warnings.append(
            f"The search cannot pass points at which no {', '.join(form.calibrated)} within the bounds meets "
            "the targets. If a calibrated value is near a bound, that is why it stopped."
        )
    if form.household is not None:
        warnings += _about_derivatives(result)
    warnings += _about_mass_points(result.parameters, inputs, solution)
    if not result.converged:
        return result.adding(warnings=warnings)
    # A fault of the solution is the likely cause of any other warning, so it comes first.
    return replace(result, warnings=as_messages([*warnings, *result.warnings]))


def about_solution(parameters: PyTree, inputs: Inputs) -> list[str]:
    """The warnings of the model's household, if it has one."""
    solution = solution_of(parameters, inputs.form)
    return [] if solution is None else solution.warnings()


def _about_derivatives(result: Result) -> list[str]:
    """Set the Jacobian against differences, since a jump in the policy or a coarse grid can spoil it.

    The search and the standard errors both rest on it. A concave problem has no jumps, so there the check is
    made only for the sake of standard errors.
    """
    optimum = moment_optimum(result)
    problem = optimum.problem
    form = problem.inputs.form
    if form.household.save.concave and np.isnan(list(result.std_errors.values())).all():
        return []

    def size(change: np.ndarray) -> float:
        return float(np.sqrt(change @ weigh(optimum.weights, change)))

    doubtful = []
    for i, parameter in enumerate(problem.space.free):
        step = _STEP * max(abs(optimum.point[i]), _LEAST_SIZE)
        if not parameter.lower + step < optimum.point[i] < parameter.upper - step:
            continue
        shift = step * np.eye(len(optimum.point))[i]
        below, above = (local_at(problem, optimum.point + sign * shift) for sign in (-1, 1))
        moments = slice(len(optimum.fitted))
        difference = (above.outputs - below.outputs)[moments] / (2 * step)
        # Simpson's rule, so that mere curvature is not taken for a fault.
        ends = (below.jacobian + above.jacobian)[moments, i]
        derivative = (4 * optimum.jacobian[:, i] + ends) / 6
        used = problem.moments.used
        if size(used * (difference - derivative)) > _WRONG_SLOPE * size(used * difference):
            doubtful.append(parameter.name)
    if not doubtful:
        return []
    advice = "use more grid points"
    if form.method == "egm" and not form.household.save.concave:
        advice += ", or method='vfi' if consumption can jump, as under a means test"
    return [
        f"The moments' derivatives in {', '.join(doubtful)} are over {_WRONG_SLOPE:.0%} away from finite "
        f"differences, so estimates and standard errors may be off: {advice}."
    ]


def explain(parameters: PyTree, inputs: Inputs) -> list[str]:
    """Sentences on why the statistics are not finite at these parameters."""
    form = inputs.form
    causes = about_solution(parameters, inputs)
    values = np.asarray(_cells(parameters, inputs))
    named = [(profile, group) for profile in form.profiles + form.targets for group in profile.groups]
    if not np.isfinite(values).all():
        profile, group = named[np.argmin(np.isfinite(values))]
        causes.append(f"The first moment that is not finite is {in_words(profile.name, group)}.")
        if profile.moment.given:
            causes.append(
                "In the model, its condition must be 0 or 1, and must hold for someone at each age."
            )
        return causes

    aims = jax.device_get(inputs.aims)
    first = len(values) - len(form.targets)
    for i, (name, target) in enumerate(zip(form.calibrated, form.targets, strict=True)):
        causes.append(
            f"The calibration may have failed: {name}, between {aims.lower[i]:g} and {aims.upper[i]:g}, must "
            f"bring {in_words(target.name, target.groups[0])} to {aims.values[i]:.4g}, and at its start of "
            f"{parameters[name]:g} that is {values[first + i]:.4g}. Check that it moves this moment, and try "
            "another start or wider bounds."
        )
    return causes


def _about_mass_points(parameters: PyTree, inputs: Inputs, solution: Solution | None) -> list[str]:
    """A published quantile is not smoothed as the model's is, which matters beside a mass point."""
    form = inputs.form
    profiles = form.profiles + form.targets
    published = tuple(
        i
        for i, profile in enumerate(profiles)
        if profile.moment.probability is not None and inputs.age_weights[i] is None
    )
    if not published or form.moments is not None:
        return []
    warnings = []
    for i, shares in zip(
        published, jax.device_get(_at_the_least(parameters, inputs, solution, published)), strict=True
    ):
        probability = profiles[i].moment.probability
        assert probability is not None
        if (near := shares > probability - half_window(probability)).any():
            warnings.append(
                f"For {in_words(profiles[i].name, profiles[i].groups[near.argmax()])}, "
                f"{shares[near.argmax()]:.0%} of the model's households share the least value. The model's "
                "quantile is an average of those nearby, so it may differ from a published one."
            )
    return warnings


@brief_program
def _at_the_least(
    parameters: PyTree, inputs: Inputs, solution: Solution | None, positions: tuple[int, ...]
) -> list[Array]:
    """For these profiles, the share of each group that has the least value of its age."""
    form = inputs.form
    population = population_of(parameters, inputs, solution)
    shares = []
    for position in positions:
        profile = (form.profiles + form.targets)[position]
        (values,), counted = variables_of(population, profile.moment, form.span)
        candidates = values if counted is None else jnp.where(counted == 1, values, jnp.inf)
        least = candidates.min(axis=range(1, values.ndim), keepdims=True)
        by_age = population.mean(values <= least, counted)
        shares.append(
            pooled_mean(by_age, profile.members(form.ages), weights_of_ages(population, counted, None))
        )
    return shares
