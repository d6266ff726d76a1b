"""What a fit of `kmv` adds to its result: how well it matches each moment, and what the moments leave open.

A moment's *gap* is model / data - 1. The search moves in the logs of the free parameters, so the Jacobian of
its optimum is in those logs.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from hetinc.estimation.result import Result, moment_optimum
from hetinc.messages import Message
from hetinc.models.growth_statistics import Statistic, eight_statistics
from hetinc.report.moment_labels import ROW_LABEL
from hetinc.results.curves import curve

_LARGE_GAP = 0.1
_SMALL_CHANGE = 0.02  # in the moments, as the root of the mean square of their relative changes
_WIDE_FACTOR = 2.0  # a parameter that can be multiplied by more than this is left open

_TITLES = {"var": "variances", "kurt": "kurtoses", "share": "shares of small changes"}
_WHAT_IS_ASSUMED = Message(
    "kmv-form-assumed",
    "Annual moments do not show timing within a year, so the quarterly rates rest on the process's form. It "
    "has symmetric jumps, and no years without work, age effects or permanent differences. No moment checks "
    "its skewness, or its changes beyond the longest span.",
)
_SHORT_INTERVALS = Message(
    "kmv-intervals-short",
    "The intervals may be too short, above all that of sigma_2. They rest on kurtoses, whose sampling error "
    "a panel understates if it lacks the rarest jumps.",
)


def postestimation(
    statistics: Sequence[Statistic], quadrature_covariance: Callable[[Any], np.ndarray], result: Result
) -> Result:
    """Add the table of fit and the table of what is left open, with a warning for each where it is due.

    Args:
        quadrature_covariance: from the parameters to the covariance of the error in the model's moments.
    """
    optimum = moment_optimum(result)
    shown = optimum.shown_moments
    numerical_error = np.sqrt(np.diag(quadrature_covariance(result.parameters)))
    columns = {
        "data": shown.values,
        "model": optimum.fitted,
        "gap in %": 100 * (optimum.fitted / shown.values - 1),
        "numerical error in %": 100 * numerical_error / optimum.fitted,
    }
    fit = pd.DataFrame(columns, pd.Index([s.in_words for s in statistics], name="moment"))[shown.used]
    curves = {"fit": _fit_figure(list(compress(statistics, shown.used)), result.moments)} if len(fit) else {}
    result = result.adding(tables={"fit of each moment": fit}, curves=curves, notes=[_WHAT_IS_ASSUMED])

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

    if np.isfinite(result.std_errors.get("sigma_2", np.nan)):
        warnings.append(_SHORT_INTERVALS)
    ranges = _open_ranges(result)
    is_open = ranges.index[~(ranges["factor"] <= _WIDE_FACTOR)]
    if len(is_open):
        warnings.append(
            Message(
                "kmv-parameters-left-open",
                "The moments leave these parameters open: {names}. Each could be doubled or halved while the "
                "moments moved by under {change:.0%}, once the others adjust. See the table 'what the "
                "moments leave open'.",
                names=list(is_open),
                change=_SMALL_CHANGE,
            )
        )
    return result.adding(warnings=warnings, tables={"what the moments leave open": ranges})


def _fit_figure(statistics: Sequence[Statistic], moments: pd.DataFrame) -> pd.DataFrame:
    """A dot plot for each kind of moment. In a plot of one moment, the least gap would fill the axis."""
    pieces = []
    for position, (statistic, row) in enumerate(zip(statistics, moments.itertuples(), strict=True), start=1):
        title = _TITLES[statistic.kind]
        at = sum(other.kind == statistic.kind for other in statistics[:position])
        label = {ROW_LABEL: statistic.in_words.partition(" of ")[2]}
        pieces.append(curve(title, "data", "moment", at, row.data, row.std_error).assign(**label))
        pieces.append(curve(title, "model", "moment", at, row.model).assign(**label))
    return pd.concat(pieces, ignore_index=True)


def _open_ranges(result: Result) -> pd.DataFrame:
    """How far each free parameter can move, with the others adjusting, while the moments hardly change.

    With G for the derivative of the n log moments in the log parameters, a step d changes the moments by
    |G d| / sqrt(n). The longest step in parameter k that keeps that within c is c sqrt(n) / |r_k|, where r_k
    is column k of G less its projection on the other columns. This holds to first order, and needs no
    standard errors. It is no confidence interval.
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
    # A small rate moves the moments in proportion to itself, and not to its log.
    factor = np.minimum(1 + np.array(steps), upper / lower)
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
