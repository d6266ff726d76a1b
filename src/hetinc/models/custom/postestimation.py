"""Warnings on a `Model` at its estimate, and explanations for when its moments are not finite.

`problem` hands `add_postestimation` and `explain_not_finite` to the estimator, which calls them.

A *profile* is one moment in each of several groups of ages, and a *cell* is one moment in one group. A
*target* is a cell that a calibrated parameter must match exactly. `inputs.form` is the model's fixed
structure: its ages, profiles, targets and any household. `inputs.aims` holds the targets' values and the
calibrated parameters' bounds.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from hetinc.estimation.objectives.weights import weigh
from hetinc.estimation.result import Result, moment_optimum
from hetinc.estimation.search.minimise import quadratic_model_at
from hetinc.lifecycle import Solution
from hetinc.lifecycle.engine.population import quantile_bandwidth
from hetinc.messages import Message, as_messages
from hetinc.models.custom.names import describe_cell
from hetinc.models.custom.noise import effective_share
from hetinc.models.custom.profiles import pooled_mean, variables_of, weights_of_ages
from hetinc.models.custom.statistics import Inputs, model_cells, population_of, solution_of
from hetinc.runtime.programs import brief_program

_FEW_EFFECTIVE = 0.5  # an effective share of the agents below this earns a warning
_RELATIVE_STEP = 0.01  # of finite differences, as a share of the parameter
_MIN_SCALE = 0.1  # a parameter nearer to zero takes the step of one of this size
_DERIVATIVE_TOLERANCE = 0.1  # the largest relative gap between derivatives and finite differences
_compiled_cells = brief_program(model_cells)


def add_postestimation(result: Result) -> Result:
    """Add warnings on the household's solution, the agents, the calibration and the derivatives."""
    inputs: Inputs = result.problem.inputs
    form = inputs.form
    solution = solution_of(result.parameters, form)
    warnings = [] if solution is None else solution.warnings()
    if form.agents is not None:
        # The agents are drawn once and then reweighted. This is their effective sample size at the estimate,
        # over that when they were drawn.
        share = effective_share(result.parameters, inputs)
        if share < _FEW_EFFECTIVE:
            warning = Message(
                "agents-drawn-far-from-estimate",
                "The agents were drawn far from the estimate, and count for only {share:.0%} of their "
                "number, so estimates and errors are unreliable. Fit again with start at these estimates.",
                share=share,
            )
            warnings.append(warning)
    if form.calibrated and not result.converged:
        warning = Message(
            "calibration-may-block-search",
            "The search cannot pass points at which no {parameters} within the bounds meets the targets. "
            "If a calibrated value is near a bound, that is why it stopped.",
            parameters=form.calibrated,
        )
        warnings.append(warning)
    if form.household is not None:
        warnings += _derivative_warnings(result)
    warnings += _mass_point_warnings(result.parameters, inputs, solution)
    if not result.converged:
        return result.adding(warnings=warnings)
    # A fault of the solution is the likely cause of any other warning, so it comes first.
    return replace(result, warnings=as_messages([*warnings, *result.warnings]))


def solution_warnings(parameters: PyTree, inputs: Inputs) -> list[Message]:
    """Solve the model's household at these parameters and give its warnings. Other models have none."""
    solution = solution_of(parameters, inputs.form)
    return [] if solution is None else solution.warnings()


def _derivative_warnings(result: Result) -> list[Message]:
    """Warn if the Jacobian at the estimate is far from central finite differences.

    A jump in the policy or a coarse grid can spoil it, and both the search and the errors rest on it.
    A concave problem has no jumps, so it is checked only if the result has standard errors.
    """
    optimum = moment_optimum(result)
    problem = optimum.problem
    form = problem.inputs.form
    if form.household.save.concave and np.isnan(list(result.std_errors.values())).all():
        return []

    def weighted_norm(change: np.ndarray) -> float:
        """The length sqrt(c' W c) of a change c in the moments, under the fit's weighting matrix W."""
        return float(np.sqrt(change @ weigh(optimum.weights, change)))

    disagreeing = []
    for i, parameter in enumerate(problem.space.free):
        step = _RELATIVE_STEP * max(abs(optimum.point[i]), _MIN_SCALE)
        if not parameter.lower + step < optimum.point[i] < parameter.upper - step:
            continue
        shift = step * np.eye(len(optimum.point))[i]
        # Each of these holds the model's `outputs` at a point, and their `jacobian`.
        below = quadratic_model_at(problem, optimum.point - shift)
        above = quadratic_model_at(problem, optimum.point + shift)
        moments = slice(len(optimum.fitted))
        difference = (above.outputs - below.outputs)[moments] / (2 * step)
        # Simpson's rule, so that mere curvature is not taken for a fault.
        ends = (below.jacobian + above.jacobian)[moments, i]
        derivative = (4 * optimum.jacobian[:, i] + ends) / 6
        used = problem.moments.used
        if weighted_norm(used * (difference - derivative)) > _DERIVATIVE_TOLERANCE * weighted_norm(
            used * difference
        ):
            disagreeing.append(parameter.name)
    if not disagreeing:
        return []
    advice = "use more grid points"
    if form.method == "egm" and not form.household.save.concave:
        advice += ", or method='vfi' if consumption can jump, as under a means test"
    warning = Message(
        "derivatives-disagree-with-differences",
        "The moments' derivatives in {parameters} are over {tolerance:.0%} away from finite differences, "
        "so estimates and standard errors may be off: {advice}.",
        parameters=disagreeing,
        tolerance=_DERIVATIVE_TOLERANCE,
        advice=advice,
    )
    return [warning]


def explain_not_finite(parameters: PyTree, inputs: Inputs) -> list[str]:
    """Sentences, for an error, on why the statistics are not finite at these parameters.

    They give the solution's warnings and the first moment that is not finite. If every moment is finite, the
    likely cause is the calibration, so they give each target and the model's value for it.
    """
    form = inputs.form
    causes: list[str] = [*solution_warnings(parameters, inputs)]
    values = np.asarray(_compiled_cells(parameters, inputs))
    cell_labels = [(profile, group) for profile in form.profiles + form.targets for group in profile.groups]
    if not np.isfinite(values).all():
        profile, group = cell_labels[np.argmin(np.isfinite(values))]
        causes.append(f"The first moment that is not finite is {describe_cell(profile.name, group)}.")
        if profile.moment.given:
            causes.append(
                "In the model, its condition must be 0 or 1, and must hold for someone at each age."
            )
        return causes

    targets = jax.device_get(inputs.aims)
    first_target = len(values) - len(form.targets)
    for i, (name, target) in enumerate(zip(form.calibrated, form.targets, strict=True)):
        causes.append(
            f"The calibration may have failed: {name}, between {targets.lower[i]:g} and "
            f"{targets.upper[i]:g}, must bring {describe_cell(target.name, target.groups[0])} to "
            f"{targets.values[i]:.4g}, and at its start of {parameters[name]:g} that is "
            f"{values[first_target + i]:.4g}. Check that it moves this moment, and try another start or "
            "wider bounds."
        )
    return causes


def _mass_point_warnings(parameters: PyTree, inputs: Inputs, solution: Solution | None) -> list[Message]:
    """Warn if the model has a mass point, at its lowest value, near a quantile that is not from a panel.

    The model's quantile is an average of those nearby. A published one is not, so the two can differ there.
    """
    form = inputs.form
    profiles = form.profiles + form.targets
    # A moment has no age weights if it comes from a table, or is a target that the user gave as a number.
    published = tuple(
        i
        for i, profile in enumerate(profiles)
        if profile.moment.probability is not None and inputs.age_weights[i] is None
    )
    if not published or form.moments is not None:
        return []
    warnings = []
    shares_by_profile = jax.device_get(_shares_at_minimum(parameters, inputs, solution, published))
    for i, shares in zip(published, shares_by_profile, strict=True):
        profile = profiles[i]
        probability = profile.moment.probability
        assert probability is not None
        reaches_window = shares > probability - quantile_bandwidth(probability)
        if reaches_window.any():
            first = reaches_window.argmax()
            warning = Message(
                "model-quantile-near-mass-point",
                "For {moment}, {share:.0%} of the model's households share the least value. The model's "
                "quantile is an average of those nearby, so it may differ from a published one.",
                moment=describe_cell(profile.name, profile.groups[first]),
                share=shares[first],
            )
            warnings.append(warning)
    return warnings


@brief_program
def _shares_at_minimum(
    parameters: PyTree, inputs: Inputs, solution: Solution | None, positions: tuple[int, ...]
) -> list[Array]:
    """For the profiles at these `positions`, the share of each group at the lowest value of its age."""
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
