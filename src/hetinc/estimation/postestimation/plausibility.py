"""Estimates far outside what their parameters can mean, which point at the data and not at households."""

import math
from collections.abc import Iterable, Mapping

from hetinc.estimation.problems.settings import PlausibleRange
from hetinc.messages import Message
from hetinc.results.record import DERIVED, ESTIMATED, ON_BOUND, WEAK

_MOST_NAMED = 6


def shock_variances(*fields: str, columns: str, highest: float = 1.0) -> PlausibleRange:
    """The range for variances of yearly shocks to a log, or of its measurement error."""
    return PlausibleRange(fields, -math.inf, highest, "such a variance of logs is seldom above 0.3", columns)


def level_variances(*fields: str, columns: str) -> PlausibleRange:
    """The range for variances of a log across households, such as that of a fixed effect."""
    return PlausibleRange(fields, -math.inf, 4.0, "such a variance of logs is seldom above 1", columns)


def implausible(
    ranges: Iterable[PlausibleRange],
    estimates: Mapping[str, float],
    errors: Mapping[str, float],
    status: Mapping[str, str],
) -> list[Message]:
    """A warning for each of the `ranges` that some estimates lie outside.

    A weakly determined estimate must be outside by more than its standard error.
    """
    warnings = []
    for plausible in ranges:
        outside = []
        for name, value in estimates.items():
            field = name.partition("[")[0]
            if field not in plausible.fields or status[name] not in (ESTIMATED, ON_BOUND, WEAK, DERIVED):
                continue
            excess = max(plausible.lowest - value, value - plausible.highest)
            allowance = errors[name] if status[name] == WEAK else 0
            if excess > allowance:
                outside.append(f"{name} = {value:.3g}")
        if len(outside) > _MOST_NAMED:
            outside = [*outside[:_MOST_NAMED], "..."]
        if outside:
            warnings.append(
                Message(
                    "implausible",
                    "Implausible: {estimates}, though {usual}. Check the units, codes for missing and first "
                    "stage of {columns}, in any year named here.",
                    estimates=outside,
                    usual=plausible.usual,
                    columns=plausible.columns,
                )
            )
    return warnings
