"""What is kept of each of many fits: a few plain numbers, which a checkpoint can store as JSON."""

from collections.abc import Sequence
from typing import Literal, Required, TypedDict

import pandas as pd

from hetinc.errors import saved_text
from hetinc.estimation.result import Result, optimum_of
from hetinc.runtime.plain import plain


class FitOutcome(TypedDict, total=False):
    """How one fit ended. Checkpoints store these keys, so they must not change.

    A fit that failed has only `failure`, and `objective` too if its search ran but did not converge. One
    that succeeded has every key, unless it came from the reweighted bootstrap, which stops at `estimates`,
    or from a point of a profile with nothing left to estimate, which stops at `objective`.

    Attributes:
        failure: a sentence that says why the fit failed, or None if it succeeded.
        objective: the objective where the search ended.
        estimates, std_errors: as in a `Result`.
        lower, upper: the ends of each estimate's 95% confidence interval.
        free: the values of the free parameters, in the order of the problem's space.
    """

    failure: Required[str | None]
    objective: float
    estimates: dict[str, float]
    std_errors: dict[str, float]
    lower: dict[str, float]
    upper: dict[str, float]
    free: list[float]


def outcome_of(result: Result) -> FitOutcome:
    """Reduce a fresh result to its outcome. A search that did not converge counts as a failure."""
    if not result.converged:
        return {"failure": "The search did not converge.", "objective": result.objective}
    lower, upper = result._intervals(0.95)
    return plain(
        {
            "failure": None,
            "objective": result.objective,
            "estimates": result.estimates,
            "std_errors": result.std_errors,
            "lower": dict(zip(result.estimates, lower, strict=True)),
            "upper": dict(zip(result.estimates, upper, strict=True)),
            "free": optimum_of(result).free,
        }
    )


def failure_from(error: Exception) -> FitOutcome:
    """The outcome of a fit that raised `error`. It leaves out any example from the data, as it is saved."""
    return {"failure": f"{type(error).__name__}: {saved_text(error)}"}


def table_of(
    outcomes: Sequence[FitOutcome], key: Literal["estimates", "std_errors", "lower", "upper"]
) -> pd.DataFrame:
    """Tabulate one entry of the outcomes, with a row for each fit and a column for each parameter.

    An outcome that lacks the entry, as a failure does, gets a row of NaN.
    """
    rows = [outcome.get(key, {}) for outcome in outcomes]
    return pd.DataFrame(rows, index=range(len(rows)), dtype=float).rename_axis("replication")


def objectives(outcomes: Sequence[FitOutcome]) -> pd.Series:
    """The minimised objective of each fit, with NaN for each failure."""
    values = [None if outcome["failure"] else outcome["objective"] for outcome in outcomes]
    return pd.Series(values, dtype=float)
