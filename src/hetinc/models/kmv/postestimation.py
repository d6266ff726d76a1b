"""What a fit of `kmv` adds to its result: how well it matches each moment, and what the moments leave open.

A moment's *gap* is model / data - 1. The search moves in the logs of the free parameters, so the Jacobian of
its optimum is in those logs.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hetinc.estimation.result import Result, moment_optimum
from hetinc.messages import Message
from hetinc.models.growth_statistics import Statistic, eight_statistics

_LARGE_GAP = 0.1
_SMALL_CHANGE = 0.02  # in the moments, as the root of the mean square of their relative changes
_WIDE_FACTOR = 2.0  # a parameter that can be multiplied by more than this is left open

_WHAT_IS_ASSUMED = Message(
    "kmv-form-assumed",
    "Annual moments do not show timing within a year, so the quarterly rates rest on the form of the process. "
    "It has no skewness, years without work, age effects or permanent differences, and no moment checks it "
    "beyond the longest span.",
)


def postestimation(statistics: Sequence[Statistic], result: Result) -> Result:
    """Add the table of fit and the table of what is left open, with a warning for each where it is due."""
    optimum = moment_optimum(result)
    shown = optimum.shown_moments
    fit = pd.DataFrame(
        {"data": shown.values, "model": optimum.fitted, "gap in %": 100 * (optimum.fitted / shown.values - 1)},
        index=pd.Index([statistic.in_words for statistic in statistics], name="moment"),
    )[shown.used]
    result = result.adding(tables={"fit of each moment": fit}, notes=[_WHAT_IS_ASSUMED])

    warnings = _too_few_moments(statistics, optimum.problem.moments.used)
    missed = fit.index[fit["gap in %"].abs() > 100 * _LARGE_GAP]
    if len(missed) and result.converged:
        warnings.append(
            Message(
                "kmv-misses-moments",
                "The process misses these moments by over a tenth: {moments}. A chain made from it will too.",
                moments=list(missed),
            )
        )
    if not result.converged:
        return result.adding(warnings=warnings)

    ranges = _open_ranges(result)
    is_open = ranges.index[~(ranges["factor"] <= _WIDE_FACTOR)]
    if len(is_open):
        warnings.append(
            Message(
                "kmv-parameters-left-open",
                "The moments leave these parameters open: {names}. Each could be doubled or halved while the "
                "moments moved by under {change:.0%}, once the others adjust. See the table 'what the moments "
                "leave open'.",
                names=list(is_open),
                change=_SMALL_CHANGE,
            )
        )
    return result.adding(warnings=warnings, tables={"what the moments leave open": ranges})


def _open_ranges(result: Result) -> pd.DataFrame:
    """How far each free parameter can move, with the others adjusting, while the moments hardly change.

    With G for the derivative of the n log moments in the log parameters, a step d changes the moments by
    |G d| / sqrt(n). The longest step in parameter k that keeps that within c is c sqrt(n) / |r_k|, where r_k
    is column k of G less its projection on the other columns. This holds to first order, and needs no standard
    errors. It is no confidence interval.
    """
    optimum = moment_optimum(result)
    used = optimum.problem.moments.used
    elasticities = (optimum.jacobian / optimum.fitted[:, None])[used]
    steps = []
    for k, own in enumerate(elasticities.T):
        others = np.delete(elasticities, k, axis=1)
        unexplained = np.linalg.norm(own - others @ np.linalg.lstsq(others, own)[0])
        steps.append(_SMALL_CHANGE * np.sqrt(used.sum()) / max(float(unexplained), 1e-12))

    space = optimum.problem.space
    lower, upper = space.bounds
    factor = np.exp(np.minimum(steps, np.log(upper / lower)))
    names = pd.Index([parameter.name for parameter in space.free], name="parameter")
    columns = {
        "estimate": [result.estimates[name] for name in names],
        "from": np.maximum(optimum.free / factor, lower),
        "to": np.minimum(optimum.free * factor, upper),
        "factor": factor,
    }
    return pd.DataFrame(columns, index=names)


def _too_few_moments(statistics: Sequence[Statistic], used: np.ndarray) -> list[Message]:
    """A warning if a table lacks some kind among the eight moments. Other spans and widths serve as well."""
    present = [statistic for statistic, is_used in zip(statistics, used, strict=True) if is_used]

    def alike(among: Sequence[Statistic], one: Statistic) -> int:
        return sum(other.kind == one.kind and bool(other.span) == bool(one.span) for other in among)

    eight = eight_statistics()
    lacking = [s.in_words for s in eight if s not in present and alike(present, s) < alike(eight, s)]
    if not lacking:
        return []
    return [
        Message(
            "kmv-moments-lacking",
            "The data lack these of the eight moments, so nothing holds the process to them: {moments}.",
            moments=lacking,
        )
    ]
