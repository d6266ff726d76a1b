"""Fits to a table of moments, whose sampling error may be known only in part."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hetinc.errors import InputError
from hetinc.estimation.moment_tables import MomentTable
from hetinc.estimation.moments import Moments
from hetinc.estimation.problem import Problem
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
    notes, warnings = [*table.notes, *problem.notes], [*table.warnings, *problem.warnings]
    problem = replace(problem, samples=table.samples, notes=notes, warnings=warnings)
    if table.model is not None:
        return problem
    problem = replace(problem, review=partial(_review, table.errors, problem.review))
    if table.errors != "none":
        return problem
    if isinstance(problem.weights, str) and problem.weights in ("diagonal", "optimal"):
        problem = replace(problem, weights="identity")
    # The search needs a scale for its tolerance. The review removes all else that rests on this guess.
    variances = np.full(len(problem.moments.values), 1e-6 * np.nanmean(problem.moments.values**2))
    return replace(
        problem, moments=replace(problem.moments, covariance=np.diag(variances)), errors="classical"
    )


def whole_numbers(labels: pd.DataFrame, names: Sequence[str], default: int | None = None) -> np.ndarray:
    """The first of the columns `names` that the labels of a table from elsewhere have."""
    name = next((name for name in names if name in labels), None)
    if name is None and default is not None:
        return np.full(len(labels), default)
    if name is None:
        raise InputError(f"The table of moments needs a column called {' or '.join(map(repr, names))}.")
    numbers = pd.to_numeric(labels[name], errors="coerce").to_numpy(float)
    if (wrong := ~((numbers == np.round(numbers)) & (np.abs(numbers) < 1e4))).any():
        found = labels[name].tolist()[np.argmax(wrong)]
        raise InputError(f"The column {name!r} of the moments must hold whole numbers, not {found!r}.")
    return numbers.astype(int)


def relabelled(moments: Moments, labels: pd.DataFrame) -> Moments:
    """With a model's own labels, which must tell all the moments apart."""
    if (twice := labels.duplicated()).any():
        label = ", ".join(f"{name} {value}" for name, value in labels[twice].iloc[0].items())
        raise InputError(f"The table has this moment twice: {label}. Fit one group at a time.")
    return replace(moments, labels=labels)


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
    if errors == "none":
        return result.adding(notes=[_NO_ERRORS])
    optimum = moment_optimum(result)
    worst = np.abs(result._gradients @ optimum.sensitivity) @ np.sqrt(np.diag(optimum.covariance))
    table = result.to_frame()[["estimate", "std_error"]].assign(at_worst=worst).dropna()
    return result.adding(warnings=[_UNCORRELATED], tables={"errors at worst": table})
