"""What to tell the user about a fit, in sentences."""

from collections.abc import Iterable, Mapping

import numpy as np

from hetinc.estimation.problems.problem import BaseProblem
from hetinc.estimation.search.optimisers import RUNNING, STALLED, Search
from hetinc.messages import Message, prefixed
from hetinc.results.record import ESTIMATED, FIXED, INTERPOLATED, NOT_IDENTIFIED, ON_BOUND, TIED, WEAK, Record
from hetinc.results.uncertainty import TEST_OF_FIT, WARNING_LEVEL, ChiSquared, Uncertainty

_NEAR = 1.96  # standard errors from a bound


def statuses(
    problem: BaseProblem,
    values: Mapping[str, float],
    gradients: np.ndarray,
    bound: np.ndarray,
    uncertainty: Uncertainty,
) -> dict[str, str]:
    """Each parameter's standing, given which of the free ones are on a `bound`."""
    space = problem.space
    gradients = gradients[: len(space.parameters)]
    known, errors = uncertainty.determined(gradients), uncertainty.std_errors(gradients)
    rows = zip(space.parameters, space.expansion[1], known, errors, strict=True)
    status = {}
    for p, weights, determined, error in rows:
        if not weights.any():
            status[p.name] = FIXED
        elif not determined:
            status[p.name] = NOT_IDENTIFIED
        elif p.tied and len(p.tied) > 1:
            status[p.name] = INTERPOLATED
        elif bound[weights != 0].all():
            status[p.name] = ON_BOUND
        elif p.tied:
            status[p.name] = TIED
        else:
            limit = (p.upper - p.lower) / 4 if p.weak_above is None else p.weak_above
            # Closed-form moments are linear in a variance, so its interval holds right up to the bound.
            curved = problem.search.kinked or np.isfinite(p.upper - p.lower)
            near = min(values[p.name] - p.lower, p.upper - values[p.name]) < _NEAR * error
            status[p.name] = WEAK if error > limit or (curved and near) else ESTIMATED
    return status


def about_parameters(status: Mapping[str, str]) -> list[Message]:
    """A warning for each status that limits what an estimate means, naming the parameters that have it."""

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


def about_search(search: Search) -> list[Message]:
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
    """The test of fit, if it rejects the model at `WARNING_LEVEL`."""
    test = result.tests.get(TEST_OF_FIT)
    return test if test and result.converged and test.p_value < WARNING_LEVEL else None


def about_fit(result: Record) -> list[Message]:
    """A warning if the overidentification test clearly rejects the model."""
    if (test := clear_rejection(result)) is None:
        return []
    return [
        Message(
            "model-rejected",
            "The data clearly reject the model ({p_value}), so its estimates can be far more than their "
            "standard errors from what they are meant to measure. The figure 'fit' shows where it misses.",
            p_value=test.p_text,
        )
    ]


def from_samples(problem: BaseProblem, kind: str) -> Iterable[Message]:
    """The samples' notes or warnings, each under its sample's name when there are several."""
    for name, sample in problem.reporting.samples.items():
        prefix = f"{name.capitalize()}: " if len(problem.reporting.samples) > 1 else ""
        yield from (prefixed(prefix, sentence) for sentence in getattr(sample, kind))
