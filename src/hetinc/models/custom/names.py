"""The names of moments, such as `"cov(dlog_income, dlog_income[-1] | work)"`, and what they mean.

`parse_moment` turns a name into a `Moment`, which `data` measures in a panel and `profiles` in the model.

A *wave* is one round of the survey. A *cell* is one moment in one group of ages.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from hetinc.errors import InputError

_NUMBER_OF_VARIABLES = {"mean": 1, "var": 1, "cov": 2, "median": 1, "quantile": 1}
_GRAMMAR = (
    "Write mean(x), var(x), cov(x, y), median(x) or quantile(x, 0.75), where x is a column, or x[-1] for its "
    "value a wave earlier. A condition may follow, as in mean(x | work) for a column of zeros and ones, or "
    "mean(x | type == 2)."
)


class Variable(NamedTuple):
    """A variable or a condition in the name of a moment.

    Attributes:
        column: its name. `dlog_X` is the change in `log_X` from one wave to the next.
        lag: how many waves earlier it is read, as in `x[-1]`.
        equals: for a condition such as `type == 2`, that value. Other conditions hold where the column is 1.
    """

    column: str
    lag: int
    equals: float | None = None

    @property
    def reach(self) -> int:
        """How many waves back it looks: its lag, and one more if it is a growth rate."""
        return self.lag + self.column.startswith("dlog_")


class Moment(NamedTuple):
    """The mean or a quantile of one variable, or the covariance of two.

    Attributes:
        variables: one, or two for a covariance. A variance has the same one twice.
        probability: that of a quantile, such as 0.5 for the median, and otherwise None.
        given: conditions. The moment is taken among the households that meet them all.
    """

    variables: tuple[Variable, ...]
    probability: float | None
    given: tuple[Variable, ...]

    @property
    def is_mean(self) -> bool:
        """Whether it is a mean, and so neither a quantile nor a covariance."""
        return len(self.variables) == 1 and self.probability is None

    @property
    def reach(self) -> int:
        """The most waves that any of its variables or conditions looks back."""
        return max(variable.reach for variable in self.variables + self.given)


class MomentByAge(NamedTuple):
    """A profile: the moment called `name`, in each of some `groups` of consecutive ages."""

    name: str
    groups: tuple[range, ...]

    @property
    def moment(self) -> Moment:
        """What the name asks for."""
        return parse_moment(self.name)

    @property
    def pooled(self) -> bool:
        """Whether any group has more than one age."""
        return any(len(group) > 1 for group in self.groups)

    def members(self, ages: range) -> Bool[np.ndarray, "groups ages"]:
        """Whether each of the model's `ages` belongs to each group."""
        return np.array([[age in group for age in ages] for group in self.groups])


def parse_moment(name: str) -> Moment:
    """Read the name of a moment, such as `"quantile(wealth, 0.75 | work)"`. Spaces are ignored.

    Raises:
        InputError: if the name does not follow the grammar, which the error then states.
    """
    unreadable = InputError(f"Cannot read the moment {name!r}. {_GRAMMAR}")
    # kind(arguments), or kind(arguments | conditions)
    call = re.fullmatch(r"(\w+)\(([^|]+)(?:\|([^|]+))?\)", str(name).replace(" ", ""))
    if not call:
        raise unreadable
    kind, argument_text, condition_text = call.groups()
    arguments = argument_text.split(",")

    probability = 0.5 if kind == "median" else None
    if kind == "quantile":
        if not re.fullmatch(r"0?\.\d*[1-9]\d*", arguments[-1]):
            raise InputError(f"Cannot read the moment {name!r}. It needs a probability between 0 and 1.")
        probability = float(arguments.pop())
    if _NUMBER_OF_VARIABLES.get(kind) != len(arguments):
        raise unreadable

    def variable(text: str) -> Variable:
        """Read `x` or `x[-1]`."""
        if not (found := re.fullmatch(r"(\w+)(?:\[-(\d+)\])?", text)):
            raise unreadable
        return Variable(found[1], int(found[2] or 0))

    def condition(text: str) -> Variable:
        """Read `work` or `type == 2`."""
        if found := re.fullmatch(r"(.+)==(-?\d*\.?\d+)", text):
            return variable(found[1])._replace(equals=float(found[2]))
        return variable(text)

    variables = tuple(map(variable, arguments))
    given = tuple(map(condition, condition_text.split(","))) if condition_text else ()
    if kind == "var":
        variables = (variables[0], variables[0])
    return Moment(variables, probability, given)


def labels_of(profiles: tuple[MomentByAge, ...]) -> pd.DataFrame:
    """A table with the `moment` and `age` of each cell, one profile after another.

    If any group has several ages, `age` is each group's midpoint, and `first_age` and `last_age` are added.
    """
    names = [profile.name for profile in profiles for _ in profile.groups]
    first, last = np.transpose([(group[0], group[-1]) for profile in profiles for group in profile.groups])
    if np.array_equal(first, last):
        return pd.DataFrame({"moment": names, "age": first})
    return pd.DataFrame({"moment": names, "age": (first + last) / 2, "first_age": first, "last_age": last})


def describe_cell(name: str, group: range) -> str:
    """A cell as messages name it, such as "mean(work) at ages 60-64"."""
    return f"{name} at age {group[0]}" if len(group) == 1 else f"{name} at ages {group[0]}-{group[-1]}"
