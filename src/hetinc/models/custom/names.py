"""The names of moments, such as `"cov(dlog_income, dlog_income[-1] | work)"`, and what they mean."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from hetinc.errors import InputError

_VARIABLES = {"mean": 1, "var": 1, "cov": 2, "median": 1, "quantile": 1}
_GRAMMAR = (
    "Write mean(x), var(x), cov(x, y), median(x) or quantile(x, 0.75), where x is a column, or x[-1] for its "
    "value a wave earlier. A condition may follow, as in mean(x | work) for a column of zeros and ones, or "
    "mean(x | type == 2)."
)


class Variable(NamedTuple):
    """A column, `lag` waves earlier. `dlog_X` is the growth of `log_X` from one wave to the next.

    As a condition, it holds where the column is 1, or else where it `equals` a stated value.
    """

    column: str
    lag: int
    equals: float | None = None

    @property
    def reach(self) -> int:
        """How many earlier waves it needs."""
        return self.lag + self.column.startswith("dlog_")


class Moment(NamedTuple):
    """The mean of one variable, its quantile at a `probability`, or the covariance of two.

    It is taken among the households for whom every condition in `given` holds.
    """

    variables: tuple[Variable, ...]
    probability: float | None
    given: tuple[Variable, ...]

    @property
    def is_mean(self) -> bool:
        return len(self.variables) == 1 and self.probability is None

    @property
    def reach(self) -> int:
        return max(variable.reach for variable in self.variables + self.given)


class MomentByAge(NamedTuple):
    """One moment in each of some `groups` of consecutive ages."""

    name: str
    groups: tuple[range, ...]

    @property
    def moment(self) -> Moment:
        return parsed(self.name)

    @property
    def pooled(self) -> bool:
        return any(len(group) > 1 for group in self.groups)

    def members(self, ages: range) -> Bool[np.ndarray, "groups ages"]:
        """Whether each of the model's `ages` belongs to each group."""
        return np.array([[age in group for age in ages] for group in self.groups])


def parsed(name: str) -> Moment:
    """What a moment's name asks for. A variance is the covariance of a variable with itself."""
    unreadable = InputError(f"Cannot read the moment {name!r}. {_GRAMMAR}")
    call = re.fullmatch(r"(\w+)\(([^|]+)(?:\|([^|]+))?\)", str(name).replace(" ", ""))
    if not call:
        raise unreadable
    kind = call[1]
    arguments = call[2].split(",")

    probability = 0.5 if kind == "median" else None
    if kind == "quantile":
        if not re.fullmatch(r"0?\.\d*[1-9]\d*", arguments[-1]):
            raise InputError(f"Cannot read the moment {name!r}. It needs a probability between 0 and 1.")
        probability = float(arguments.pop())
    if _VARIABLES.get(kind) != len(arguments):
        raise unreadable

    def variable(text: str) -> Variable:
        if not (found := re.fullmatch(r"(\w+)(?:\[-(\d+)\])?", text)):
            raise unreadable
        return Variable(found[1], int(found[2] or 0))

    def condition(text: str) -> Variable:
        if found := re.fullmatch(r"(.+)==(-?\d*\.?\d+)", text):
            return variable(found[1])._replace(equals=float(found[2]))
        return variable(text)

    variables = tuple(map(variable, arguments))
    given = tuple(map(condition, call[3].split(","))) if call[3] else ()
    return Moment(variables * 2 if kind == "var" else variables, probability, given)


def labels_of(profiles: tuple[MomentByAge, ...]) -> pd.DataFrame:
    """A row for each group of each profile. A group of several ages is drawn at its middle."""
    names = [profile.name for profile in profiles for _ in profile.groups]
    first, last = np.transpose([(group[0], group[-1]) for profile in profiles for group in profile.groups])
    if np.array_equal(first, last):
        return pd.DataFrame({"moment": names, "age": first})
    return pd.DataFrame({"moment": names, "age": (first + last) / 2, "first_age": first, "last_age": last})


def in_words(name: str, group: range) -> str:
    return f"{name} at age {group[0]}" if len(group) == 1 else f"{name} at ages {group[0]}-{group[-1]}"
