"""Read a `Model`'s `calibrate`: which moment each calibrated parameter must match, and at what value.

`statistics` then solves for those parameters at each evaluation.
"""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from hetinc.errors import InputError, require_known
from hetinc.estimation.problems.parameters import Parameter
from hetinc.models.custom.names import parse_moment
from hetinc.models.custom.statistics import TargetArrays

Calibrate = Mapping[str, str | tuple]
_STEPS_ACROSS = 5  # the fewest steps in which the root finder may cross a parameter's range


class Target(NamedTuple):
    """One calibrated parameter and what it must match.

    Attributes:
        parameter: the one that is solved for.
        moment: the name of the moment, such as `"median(a)"`.
        ages: the ages over which the moment is pooled, or None if the user did not state them.
        value: what the moment must equal, or None for its value in the data.
    """

    parameter: Parameter
    moment: str
    ages: range | None
    value: float | None


def read_targets(calibrate: Calibrate, parameters: Sequence[Parameter], ages: range) -> list[Target]:
    """Check a model's `calibrate`, and give a `Target` for each entry.

    Raises:
        InputError: if an entry is malformed or outside `ages`, its parameter is not a single free number, or
            two parameters have the same target.
    """
    if not isinstance(calibrate, Mapping):
        raise InputError(f"calibrate must be a dict, such as {{'beta': 'median(a)'}}, not {calibrate!r:.60}.")
    by_name = {parameter.name: parameter for parameter in parameters}
    targets = []
    for name, given in calibrate.items():
        require_known("parameter", name, by_name)
        parameter = by_name[name]
        # A name with brackets, such as `v[1985]`, or a `loading` marks a parameter as part of an array.
        if not parameter.free or parameter.field != name or parameter.loading is not None:
            raise InputError(f"To be calibrated, {name} must be one number that is neither fixed nor tied.")
        if any(name in (other.tied or ()) for other in parameters):
            raise InputError(f"{name} is calibrated, so no other parameter can be tied to it.")
        targets.append(_read_target(parameter, given, ages))
    if len({(parse_moment(target.moment), target.ages) for target in targets}) < len(targets):
        raise InputError("Each calibrated parameter needs a target of its own.")
    return targets


def target_arrays(targets: Sequence[Target], values: np.ndarray, std_errors: np.ndarray) -> TargetArrays:
    """Collect the root finder's arrays, for targets with these `values` and `std_errors`.

    A gap is measured relative to the target's size, or to its standard error if that is larger, so that a
    target near zero is not held to an impossible precision.
    """
    start = np.array([target.parameter.start for target in targets], float)
    lower = np.array([target.parameter.lower for target in targets], float)
    upper = np.array([target.parameter.upper for target in targets], float)
    scales = np.maximum(np.abs(values), std_errors)
    longest_step = np.minimum((upper - lower) / _STEPS_ACROSS, np.maximum(np.abs(start), 1.0))
    return TargetArrays(values, np.where(scales > 0, scales, 1.0), lower, upper, longest_step)


def _read_target(parameter: Parameter, given: str | tuple, model_ages: range) -> Target:
    """Read one entry: a moment, or a tuple of a moment and then a range of ages, a value or both."""
    rest: list[Any] = list(given) if isinstance(given, tuple | list) and given else [given]
    moment = rest.pop(0)
    ages = rest.pop(0) if rest and isinstance(rest[0], range) else None
    value = rest.pop(0) if rest and isinstance(rest[0], Real) and math.isfinite(rest[0]) else None
    if rest or not isinstance(moment, str):
        raise InputError(
            f"The target of {parameter.name} must be a moment, or a tuple of a moment, a range of ages and a "
            f"number, of which the last two are optional. It is {given!r:.80}."
        )
    parse_moment(moment)
    if ages is not None and not (
        ages and ages.step == 1 and ages[0] in model_ages and ages[-1] in model_ages
    ):
        raise InputError(
            f"The target of {parameter.name} needs consecutive ages from {model_ages[0]} to "
            f"{model_ages[-1]}, not {ages}."
        )
    return Target(parameter, moment, ages, None if value is None else float(value))
