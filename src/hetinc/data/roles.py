"""The roles that columns can play, and how a role that has no column follows from the others.

A role is the name by which models ask for a variable, such as `income`. An amount comes in three forms: its
level `income`, its log `log_income`, and its growth in logs `dlog_income`. A level and a log give each other,
and any two of wage, hours and earnings give the third. `Panel.__getitem__` applies these rules. A second
earner has the same roles with `spouse_` in front, as in `spouse_age` and `log_spouse_wage`.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd

from hetinc.data.names import folded, matching

KEYS = ("id", "year", "age", "experience", "weight")  # the roles that describe a row, and are not amounts
LOGGABLE = ("wage", "hours", "earnings", "income", "consumption")  # the amounts that models take in logs
PREFIXES = ("", "log_", "dlog_")
ROLES = (
    *KEYS,
    *LOGGABLE,
    "wealth",
    "weeks_unemployed",
    *(f"log_{role}" for role in LOGGABLE),
    *(f"dlog_{role}" for role in LOGGABLE),
)
# Many files have columns of these names that no fit uses, with text or codes in them. So they are not among
# the `ROLES`, which are checked on reading: the model that uses them checks them.
SPOUSE_AMOUNTS = ("spouse_wage", "spouse_hours", "spouse_earnings")
SPOUSE_ROLES = ("spouse_age", *(prefix + role for prefix in PREFIXES for role in SPOUSE_AMOUNTS))
CLOCKS = ("age", "experience", "spouse_age")  # the roles that rise by one each year
# Earnings are the wage times hours. So each of the three is a product of powers of the other two.
_EARNINGS_IDENTITY = {
    "earnings": {"wage": 1, "hours": 1},
    "wage": {"earnings": 1, "hours": -1},
    "hours": {"earnings": 1, "wage": -1},
    "spouse_earnings": {"spouse_wage": 1, "spouse_hours": 1},
    "spouse_wage": {"spouse_earnings": 1, "spouse_hours": -1},
    "spouse_hours": {"spouse_earnings": 1, "spouse_wage": -1},
}
# For the prefix that is wanted, the prefixes of the columns that can supply it, the preferred one first.
_SUPPLIED_BY = {"": ("", "log_"), "log_": ("log_", ""), "dlog_": ("dlog_",)}


def available(columns: Collection[str]) -> tuple[str, ...]:
    """The roles that columns may claim by name: a spouse's too, if one is among the user's `columns`."""
    return ROLES if set(SPOUSE_ROLES).isdisjoint(columns) else ROLES + SPOUSE_ROLES


def split(name: str) -> tuple[str, str]:
    """Split a name into its prefix and its variable: `log_wage` into `("log_", "wage")`.

    The prefix is `"log_"`, `"dlog_"`, or empty for a level.
    """
    for prefix in ("log_", "dlog_"):
        if name.startswith(prefix):
            return prefix, name.removeprefix(prefix)
    return "", name


def sources(name: str, columns: Collection[str]) -> dict[str, int]:
    """Find the columns from which the variable `name` can be computed.

    Returns:
        Each column with the power, 1 or -1, to which its level enters the variable's level. It is empty if
        the variable cannot be had. `log_wage` may give `{"wage": 1}`, or `{"earnings": 1, "log_hours": -1}`.
    """
    prefix, variable = split(name)
    if own := _column_of(variable, prefix, columns):
        return {own: 1}
    others = {
        _column_of(other, prefix, columns): power
        for other, power in _EARNINGS_IDENTITY.get(variable, {}).items()
    }
    if None in others:
        return {}
    return {str(column): power for column, power in others.items()}


def derive(name: str, frame: pd.DataFrame) -> np.ndarray:
    """Compute the variable `name` from its `sources`. It is NaN wherever a log or a ratio does not exist."""
    wanted_in_logs = bool(split(name)[0])
    result = np.zeros(len(frame)) if wanted_in_logs else np.ones(len(frame))
    with np.errstate(all="ignore"):
        for column, power in sources(name, frame.columns).items():
            values = frame[column].to_numpy(float)
            given_in_logs = bool(split(folded(column))[0])
            if wanted_in_logs:
                result += power * (values if given_in_logs else np.log(values))
            else:
                result *= (np.exp(values) if given_in_logs else values) ** power
    return np.where(np.isfinite(result), result, np.nan)


def _column_of(variable: str, prefix: str, columns: Collection[str]) -> str | None:
    """Find the column that holds a variable in the form `prefix`, or in a form that converts to it."""
    for form in _SUPPLIED_BY[prefix]:
        if column := matching(form + variable, columns):
            return column
    return None
