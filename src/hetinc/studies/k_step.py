"""Judging whether a k-step bootstrap can stand in for the full one.

A k-step replication takes only k Newton steps from the original estimate. That is nearly as good as a whole
search if the objective is nearly quadratic over the distance that a resample moves it. It is not so on a
bound, or where a parameter is weakly determined. So those cases get a warning, and the first few replications
are also searched to the end, to measure what the shortcut loses.
"""

import numpy as np
import pandas as pd

from hetinc.estimation.problems.problem import BaseProblem
from hetinc.estimation.result import Result
from hetinc.messages import Message
from hetinc.results.record import ON_BOUND, WEAK

_MOST_CHECKED = 20  # replications that are also searched to the end
_FEWEST_CHECKED = 4  # fewer say nothing about a spread
_SLOW_SHARE_CHECKED = 0.04  # of a slow model's replications, for which the check then adds about a fifth
_TOLERATED_GAP = 0.15  # between the two bootstraps' standard errors, as a share
_TOLERATED_SHARE_ON_BOUND = 0.05  # of the replications


def number_to_check(problem: BaseProblem, replications: int) -> int:
    """How many of the replications to search to the end as well. It is 0 if there are too few for that."""
    affordable = int(_SLOW_SHARE_CHECKED * replications) if problem.search.slow else replications
    return min(affordable, _MOST_CHECKED) if affordable >= _FEWEST_CHECKED else 0


def with_k_step_check(result: Result, in_full: pd.DataFrame) -> Result:
    """Add the table "k-step check" to a result of the k-step bootstrap, with any warnings.

    Args:
        result: has the k-step estimates as its table "replications".
        in_full: the estimates of the first few of those replications after a whole search, in the same
            columns, with NaN for a failure. It may have no rows.
    """
    k_step = result.tables["replications"]
    result = result.adding(warnings=_irregular_parameter_warnings(result, k_step))
    in_both = in_full.notna() & k_step[: len(in_full)].notna()
    if in_both.any(axis=1).sum() < _FEWEST_CHECKED:
        note = Message(
            "k-step-not-checked",
            "The k-step bootstrap was not compared with the full one: too few replications were searched to "
            "the end. A slow model needs {slow} or more for that, and any other {other}.",
            slow=round(_FEWEST_CHECKED / _SLOW_SHARE_CHECKED),
            other=_FEWEST_CHECKED,
        )
        return result.adding(notes=[note])

    check = pd.DataFrame(
        {"k_step_error": k_step[: len(in_full)][in_both].std(), "full_error": in_full[in_both].std()}
    )
    check["ratio"] = check["k_step_error"] / check["full_error"]
    check["replications"] = in_both.sum()
    check = check.rename_axis("name")
    return result.adding(tables={"k-step check": check}, warnings=_disagreement_warnings(check))


def _irregular_parameter_warnings(result: Result, k_step: pd.DataFrame) -> list[Message]:
    """A warning that names each parameter that is weak, or on a bound in the fit or in many replications."""
    irregular = []
    for name, estimates in k_step.items():
        bounds = result.ranges.get(str(name), (-np.inf, np.inf))
        on_bound = np.isclose(estimates.to_numpy()[:, None], bounds, rtol=1e-9, atol=1e-12).any(axis=1)
        if result.status[str(name)] in (ON_BOUND, WEAK) or on_bound.mean() > _TOLERATED_SHARE_ON_BOUND:
            irregular.append(name)
    if not irregular:
        return []
    return [
        Message(
            "k-step-irregular",
            "The k-step bootstrap cannot be trusted for {names}: on or near a bound, or weakly determined. "
            "A few steps may end far from such an optimum, which also moves the estimates that trade off "
            "against these. The full bootstrap finds it.",
            names=irregular,
        )
    ]


def _disagreement_warnings(check: pd.DataFrame) -> list[Message]:
    """A warning if, in the table "k-step check", the two bootstraps' errors are clearly apart."""
    apart = check[(check["ratio"] - 1).abs() > _TOLERATED_GAP]
    if apart.empty:
        return []
    return [
        Message(
            "k-step-differs",
            "In {checked} replications that were also searched to the end, the k-step errors of {names} were "
            "{ratios:.2f} times the full ones. Take more steps, or use the full bootstrap.",
            checked=int(check["replications"].max()),
            names=apart.index.tolist(),
            ratios=apart["ratio"].tolist(),
        )
    ]
