"""Fits to a `MomentTable` in the place of a panel, whose sampling error may be known only in part.

A model builds its problem from the table as usual, and passes it through `adapted_to_table`. The result then
reports no standard error and no test that the table cannot support.

A table holds data moments without their households. Its `errors` say what is known of their sampling error:
the `"covariance"`, a `"rounded covariance"` that cannot be inverted, the `"standard errors"` alone, or
`"none"`. A problem's `review` is its postestimation, a function from the finished result to another.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from hetinc.estimation.moments.external_labels import ExternalMoments
from hetinc.estimation.moments.tables import KnownErrors, MomentTable
from hetinc.estimation.problems.problem import Problem
from hetinc.estimation.result import Result, moment_optimum
from hetinc.messages import Message, as_messages
from hetinc.results.record import ESTIMATED, WEAK

_PLACEHOLDER_VARIANCE = 1e-6  # of each moment, as a share of their mean square, where no error is known

_UNCORRELATED = Message(
    "moments-taken-as-uncorrelated",
    "Only the moments' standard errors are known, so the errors here take the moments as uncorrelated, which "
    "they seldom are. The table 'errors at worst' holds for any correlation.",
)
_NO_ERRORS = Message(
    "moments-without-errors",
    "The moments came with no covariance or standard errors, so there are no errors and no tests, and "
    "weights that need them are equal weights.",
)


def adapted_to_table(table: MomentTable, problem: Problem) -> Problem:
    """Adapt a problem to the table of moments that it was built from.

    The problem takes over the table's samples, notes and warnings. For a table that hetinc did not measure,
    its postestimation also removes whatever rests on more than the table knows of its sampling error. If the
    table knows nothing of that, diagonal and optimal weights become equal weights.
    """
    notes: list[str] = []
    warnings: list[str] = []
    if table.samples:  # a table without any is itself the fit's sample, and its messages are reported as that
        notes += table.notes
        warnings += table.warnings
    if isinstance(problem.moments, ExternalMoments):
        notes += problem.moments.notes
        warnings += problem.moments.warnings
    problem = problem.changed(
        samples=table.samples,
        notes=[*notes, *problem.reporting.notes],
        warnings=[*warnings, *problem.reporting.warnings],
    )
    measured_by_hetinc = table.model is not None
    if measured_by_hetinc:
        return problem

    problem = problem.changed(review=partial(_postestimation, table.errors, problem.reporting.review))
    if table.errors != "none":
        return problem

    if isinstance(problem.weights, str) and problem.weights in ("diagonal", "optimal"):
        problem = replace(problem, weights="identity")
    # The search needs a scale for its tolerance. `_postestimation` removes all else that rests on this guess.
    values = problem.moments.values
    variances = np.full(len(values), _PLACEHOLDER_VARIANCE * np.nanmean(values**2))
    moments = replace(problem.moments, covariance=np.diag(variances))
    return problem.changed(moments=moments, errors="classical")


def _postestimation(
    known: KnownErrors, models_own: Callable[[Result], Result] | None, result: Result
) -> Result:
    """Run the model's own postestimation, and keep only the inference that the `known` errors support."""
    if known == "none":
        result = _without_std_errors(result)
    if models_own is not None:
        result = models_own(result)
    result = replace(result, run={**result.run, "data": {}})  # there is no sample of households to describe
    if known == "covariance":
        return result

    result = replace(result, tests={})
    if known == "rounded covariance":  # the table has its own warning of that
        return result
    if known == "none":
        return result.adding(notes=[_NO_ERRORS])
    table = result.to_frame()[["estimate", "std_error"]]
    table = table.assign(at_worst=_worst_case_std_errors(result)).dropna()
    return result.adding(warnings=[_UNCORRELATED], tables={"errors at worst": table})


def _without_std_errors(result: Result) -> Result:
    """Return the result with NaN for every standard error: of its estimates, its moments and its curves.

    The status `weak` rests on the guessed errors, so it goes too. Without `ranges`, an estimate on a bound
    gets no interval.
    """
    return replace(
        result,
        status={name: ESTIMATED if status == WEAK else status for name, status in result.status.items()},
        warnings=tuple(text for text in as_messages(result.warnings) if text.code != "weakly-determined"),
        ranges={},
        std_errors=dict.fromkeys(result.std_errors, np.nan),
        moments=result.moments.assign(std_error=np.nan),
        curves={title: curve.assign(std_error=np.nan) for title, curve in result.curves.items()},
        _uncertainty=replace(result._uncertainty, covariance=0 * result._uncertainty.covariance),
    )


def _worst_case_std_errors(result: Result) -> Float[np.ndarray, " estimates"]:
    """Return the largest standard error that each estimate can have, for any correlation of the moments.

    To first order, an estimate's error is the sum over moments of `d_j e_j`, where e_j is the error of moment
    j and d_j is the estimate's derivative in it. Its standard deviation is largest when all those terms are
    perfectly correlated, and is then the sum of `abs(d_j) sd(e_j)`. A calibration target from the table,
    which is a value that the model is made to match exactly, adds a term of the same kind.
    """
    optimum = moment_optimum(result)
    variances = np.diag(optimum.covariance)
    # Its `with_gaps` is the covariance of each moment's gap with each target's standardised error.
    target_errors = optimum.first_stage_error
    if target_errors is not None:  # their part of the variances is counted separately, below
        variances = np.maximum(variances - np.sum(target_errors.with_gaps**2, axis=1), 0)
    from_moments = np.abs(optimum.response(result._gradients)) @ np.sqrt(variances)

    # After the free parameters, this covariance has a column for each target's error, scaled to variance one.
    covariance_with_targets = result._uncertainty.covariance[:, len(optimum.point) :]
    from_targets = np.abs(result._gradients @ covariance_with_targets).sum(axis=1)
    return from_moments + from_targets
