"""What a model's calibrated parameters must meet."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from hetinc.errors import InputError, require_known
from hetinc.estimation.problems.parameters import Parameter
from hetinc.models.custom.names import parsed
from hetinc.models.custom.statistics import Aims

Calibrate = Mapping[str, str | tuple]
_STEPS_ACROSS = 5  # the fewest in which the search may cross a parameter's range


class Target(NamedTuple):
    """A `moment` at some `ages`, if they are stated. Its `value` comes from the data unless it is given."""

    parameter: Parameter
    moment: str
    ages: range | None
    value: float | None


def read_targets(calibrate: Calibrate, parameters: Sequence[Parameter], ages: range) -> list[Target]:
    """A `Target` for each entry of a model's `calibrate`."""
    if not isinstance(calibrate, Mapping):
        raise InputError(f"calibrate must be a dict, such as {{'beta': 'median(a)'}}, not {calibrate!r:.60}.")
    by_name = {parameter.name: parameter for parameter in parameters}
    targets = []
    for name, given in calibrate.items():
        require_known("parameter", name, by_name)
        parameter = by_name[name]
        if not parameter.free or parameter.field != name or parameter.loading is not None:
            raise InputError(f"To be calibrated, {name} must be one number that is neither fixed nor tied.")
        if any(name in (other.tied or ()) for other in parameters):
            raise InputError(f"{name} is calibrated, so no other parameter can be tied to it.")
        targets.append(_target(parameter, given, ages))
    if len({(parsed(target.moment), target.ages) for target in targets}) < len(targets):
        raise InputError("Each calibrated parameter needs a target of its own.")
    return targets


def aims_of(targets: Sequence[Target], values: np.ndarray, std_errors: np.ndarray) -> Aims:
    """The arrays for the search, where the targets have these `values` and `std_errors`."""
    start, lower, upper = (
        np.array([getattr(target.parameter, field) for target in targets], float)
        for field in ("start", "lower", "upper")
    )
    scales = np.maximum(np.abs(values), std_errors)
    longest_step = np.minimum((upper - lower) / _STEPS_ACROSS, np.maximum(np.abs(start), 1.0))
    return Aims(values, np.where(scales > 0, scales, 1.0), lower, upper, longest_step)


def _target(parameter: Parameter, given: str | tuple, model_ages: range) -> Target:
    rest: list[Any] = list(given) if isinstance(given, tuple | list) and given else [given]
    moment = rest.pop(0)
    ages = rest.pop(0) if rest and isinstance(rest[0], range) else None
    value = rest.pop(0) if rest and isinstance(rest[0], Real) and math.isfinite(rest[0]) else None
    if rest or not isinstance(moment, str):
        raise InputError(
            f"The target of {parameter.name} must be a moment, or a tuple of a moment, a range of ages and a "
            f"number, of which the last two are optional. It is {given!r:.80}."
        )
    parsed(moment)
    if ages is not None and not (
        ages and ages.step == 1 and ages[0] in model_ages and ages[-1] in model_ages
    ):
        raise InputError(
            f"The target of {parameter.name} needs consecutive ages from {model_ages[0]} to "
            f"{model_ages[-1]}, not {ages}."
        )
    return Target(parameter, moment, ages, None if value is None else float(value))
