"""Fits to a table of moments, whose sampling error may be known only in part."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from hetinc.estimation.moments.external_labels import ForeignMoments
from hetinc.estimation.moments.tables import MomentTable
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.result import Result, moment_optimum

_UNCORRELATED = (
    "Only the moments' standard errors are known, so the errors here take the moments as uncorrelated, which "
    "they seldom are. The table 'errors at worst' holds for any correlation."
)
_NO_ERRORS = (
    "The moments came with no covariance or standard errors, so there are no errors and no tests, and "
    "weights that need them are equal weights."
)


def fitted_to(table: MomentTable, problem: Problem) -> Problem:
    """A problem that was built from `table`, with its account, and claiming no more than the table knows."""
    notes: list[str] = []
    warnings: list[str] = []
    if table.samples:  # a table without any is itself the fit's sample, and is reported as that
        notes += table.notes
        warnings += table.warnings
    if isinstance(problem.moments, ForeignMoments):
        notes += problem.moments.notes
        warnings += problem.moments.warnings
    problem = problem.changed(
        samples=table.samples,
        notes=[*notes, *problem.reporting.notes],
        warnings=[*warnings, *problem.reporting.warnings],
    )
    if table.model is not None:
        return problem
    problem = problem.changed(review=partial(_review, table.errors, problem.reporting.review))
    if table.errors != "none":
        return problem
    if isinstance(problem.weights, str) and problem.weights in ("diagonal", "optimal"):
        problem = replace(problem, weights="identity")
    # The search needs a scale for its tolerance. The review removes all else that rests on this guess.
    variances = np.full(len(problem.moments.values), 1e-6 * np.nanmean(problem.moments.values**2))
    return problem.changed(
        moments=replace(problem.moments, covariance=np.diag(variances)), errors="classical"
    )


def _review(errors: str, review: Callable[[Result], Result] | None, result: Result) -> Result:
    if errors == "none":
        result = replace(
            result,
            std_errors=dict.fromkeys(result.std_errors, np.nan),
            moments=result.moments.assign(std_error=np.nan),
            curves={title: curve.assign(std_error=np.nan) for title, curve in result.curves.items()},
            _uncertainty=replace(result._uncertainty, covariance=0 * result._uncertainty.covariance),
        )
    result = result if review is None else review(result)
    result = replace(result, run={**result.run, "data": {}})
    if errors == "covariance":
        return result
    result = replace(result, tests={})
    if errors == "rounded covariance":  # the table has its own warning of that
        return result
    if errors == "none":
        return result.adding(notes=[_NO_ERRORS])
    table = result.to_frame()[["estimate", "std_error"]].assign(at_worst=_errors_at_worst(result)).dropna()
    return result.adding(warnings=[_UNCORRELATED], tables={"errors at worst": table})


def _errors_at_worst(result: Result) -> np.ndarray:
    """If all the table's errors pushed one way, they would add up."""
    optimum = moment_optimum(result)
    variances = np.diag(optimum.covariance)
    if (targets := optimum.first_stage_error) is not None:
        variances = np.maximum(variances - np.sum(targets.with_gaps**2, axis=1), 0)
    from_moments = np.abs(optimum.response(result._gradients)) @ np.sqrt(variances)
    from_targets = np.abs(result._gradients @ result._uncertainty.covariance[:, len(optimum.point) :])
    return from_moments + from_targets.sum(axis=1)
