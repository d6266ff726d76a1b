"""Each parameter's status, and the warnings that any fit can earn, whatever its model and estimator."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float

from hetinc.estimation.problems.parameters import Parameter
from hetinc.estimation.problems.problem import BaseProblem
from hetinc.estimation.search.optimisers import RUNNING, STALLED, Search
from hetinc.messages import Message, prefixed
from hetinc.results.record import ESTIMATED, FIXED, INTERPOLATED, NOT_IDENTIFIED, ON_BOUND, TIED, WEAK, Record
from hetinc.results.uncertainty import TEST_OF_FIT, WARNING_LEVEL, ChiSquared, Uncertainty

_NEAR_BOUND = 1.96  # standard errors: any nearer, and the 95% interval would pass the bound


def statuses(
    problem: BaseProblem,
    values: Mapping[str, float],
    gradients: Float[np.ndarray, "names free"],
    bound: Bool[np.ndarray, " free"],
    uncertainty: Uncertainty,
) -> dict[str, str]:
    """Give each parameter of the problem its status, by name. Derived figures get none here.

    The first of these that applies is the status: fixed, not identified, interpolated (tied to several
    others), on bound, tied (set equal to another), weak (poorly determined) and estimated.

    Args:
        values: the estimates by name.
        gradients: their derivatives in the free parameters. The problem's parameters have the first rows.
        bound: which free parameters are on a bound.
        uncertainty: the sampling error of the free parameters.
    """
    space = problem.space
    gradients = gradients[: len(space.parameters)]
    identified = uncertainty.determined(gradients)
    errors = uncertainty.std_errors(gradients)
    _, names_in_free = space.expansion  # each parameter's derivative in the free ones

    status = {}
    for row, parameter in enumerate(space.parameters):
        name = parameter.name
        depends_on = names_in_free[row] != 0  # which free parameters move this one
        if not depends_on.any():
            status[name] = FIXED
        elif not identified[row]:
            status[name] = NOT_IDENTIFIED
        elif parameter.tied and len(parameter.tied) > 1:
            status[name] = INTERPOLATED
        elif bound[depends_on].all():
            status[name] = ON_BOUND
        elif parameter.tied:
            status[name] = TIED
        elif _is_weak(parameter, values[name], errors[row], kinked=problem.search.kinked):
            status[name] = WEAK
        else:
            status[name] = ESTIMATED
    return status


def _is_weak(parameter: Parameter, value: float, std_error: float, *, kinked: bool) -> bool:
    """Whether an estimate's standard error is large, or a bound is near where the model is not linear.

    Large is above the parameter's `weak_above`, or by default above a quarter of its range. `kinked` says
    that the model is simulated or solved on a grid, and so is not linear in any parameter.
    """
    width = parameter.upper - parameter.lower
    largest_error = width / 4 if parameter.weak_above is None else parameter.weak_above
    # A parameter with only one bound is taken to be a variance. Closed-form moments are linear in that, so
    # its interval holds right up to the bound.
    nonlinear = kinked or np.isfinite(width)
    near_bound = min(value - parameter.lower, parameter.upper - value) < _NEAR_BOUND * std_error
    return bool(std_error > largest_error or (nonlinear and near_bound))


def status_warnings(status: Mapping[str, str]) -> list[Message]:
    """A warning for each status that limits what an estimate means, naming the parameters that have it.

    Those statuses are not identified, on bound, weak and interpolated. `status` has each name's.
    """

    def names_with(wanted: str) -> list[str]:
        return [name for name in status if status[name] == wanted]

    warnings = []
    if names := names_with(NOT_IDENTIFIED):
        warnings.append(
            Message(
                "not-identified",
                "Not identified: {names}. The moments do not determine these, so they have no estimate.",
                names=names,
            )
        )
    if names := names_with(ON_BOUND):
        warnings.append(
            Message(
                "on-bound",
                "On a bound: {names}. That gives a one-sided interval, and no ordinary standard error.",
                names=names,
            )
        )
    if names := names_with(WEAK):
        warnings.append(
            Message(
                "weakly-determined",
                "Weakly determined: {names}. These data say little about them, or a bound is near, so their "
                "intervals are rough. A profile shows how far they can move.",
                names=names,
            )
        )
    if names := names_with(INTERPOLATED):
        warnings.append(
            Message(
                "interpolated",
                "No data for: {names}. These are interpolated between neighbours and get no standard error.",
                names=names,
            )
        )
    return warnings


def convergence_warnings(search: Search) -> list[Message]:
    """A warning if the search did not converge, with the reason."""
    if search.status == RUNNING:
        cause = f"it reached its limit of {int(search.steps)} steps (raise max_steps)"
    elif search.status == STALLED:
        cause = "no step lowered the objective, although its gradient is not zero (try another start)"
    else:
        return []
    return [
        Message(
            "not-converged",
            "The search did not converge: {cause}. These numbers are not estimates.",
            cause=cause,
        )
    ]


def clear_rejection(result: Record) -> ChiSquared | None:
    """The overidentification test if the fit converged and it rejects the model at 1%, and otherwise None."""
    test = result.tests.get(TEST_OF_FIT)
    return test if test and result.converged and test.p_value < WARNING_LEVEL else None


def rejection_warnings(result: Record) -> list[Message]:
    """A warning if the overidentification test clearly rejects the model."""
    test = clear_rejection(result)
    if test is None:
        return []
    return [
        Message(
            "model-rejected",
            "The data clearly reject the model ({p_value}), so its estimates can be far more than their "
            "standard errors from what they are meant to measure. The figure 'fit' shows where it misses.",
            p_value=test.p_text,
        )
    ]


def sample_warnings(problem: BaseProblem) -> list[Message]:
    """The warnings of the problem's samples, each after its sample's name if there are several."""
    warnings = []
    for name, sample in problem.reporting.samples.items():
        warnings += [prefixed(_sample_prefix(problem, name), warning) for warning in sample.warnings]
    return warnings


def sample_notes(problem: BaseProblem) -> list[Message]:
    """The notes of the problem's samples, each after its sample's name if there are several."""
    notes = []
    for name, sample in problem.reporting.samples.items():
        notes += [prefixed(_sample_prefix(problem, name), note) for note in sample.notes]
    return notes


def _sample_prefix(problem: BaseProblem, name: str) -> str:
    """A label such as "Survey: " if the problem has several samples, and nothing if it has one."""
    return f"{name.capitalize()}: " if len(problem.reporting.samples) > 1 else ""
