"""A check for estimates far outside any sensible range, which point to faults in the data.

Such a fault might be a column in the wrong units, or a code for missing values read as an amount. Each model
lists its own ranges in the setting `plausible`; the two that most of them share are here.
"""

import math
from collections.abc import Iterable, Mapping

from hetinc.estimation.problems.settings import PlausibleRange
from hetinc.messages import Message
from hetinc.results.record import DERIVED, ESTIMATED, ON_BOUND, WEAK

_MOST_NAMED = 6  # estimates in one warning
_CHECKED = (ESTIMATED, ON_BOUND, WEAK, DERIVED)  # the statuses whose values are checked


def shock_variances(*fields: str, columns: str, highest: float = 1.0) -> PlausibleRange:
    """The plausible range of the variance of a yearly shock to a log, or of its measurement error.

    Args:
        fields: the names of such parameters, without any year.
        columns: the data on which they rest, which the warning asks the user to check.
        highest: the largest variance that earns no warning.
    """
    return PlausibleRange(fields, -math.inf, highest, "such a variance of logs is seldom above 0.3", columns)


def level_variances(*fields: str, columns: str) -> PlausibleRange:
    """The plausible range, up to 4, of the variance of a log across households, such as a fixed effect's.

    Args:
        fields: the names of such parameters, without any year.
        columns: the data on which they rest, which the warning asks the user to check.
    """
    return PlausibleRange(fields, -math.inf, 4.0, "such a variance of logs is seldom above 1", columns)


def implausible(
    ranges: Iterable[PlausibleRange],
    estimates: Mapping[str, float],
    errors: Mapping[str, float],
    status: Mapping[str, str],
) -> list[Message]:
    """A warning for each of the `ranges` that some estimates lie outside.

    A weakly determined estimate must be outside by more than its standard error. Parameters that are fixed,
    tied, interpolated or not identified are not checked.

    Args:
        estimates, errors, status: each name's value, standard error and status.
    """
    warnings = []
    for plausible in ranges:
        outside = []
        for name, value in estimates.items():
            field = name.partition("[")[0]
            if field not in plausible.fields or status[name] not in _CHECKED:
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
