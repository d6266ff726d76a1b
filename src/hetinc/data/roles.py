"""The roles that columns can play, and how a missing one follows from the others."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from hetinc.data.names import folded, matching

KEYS = ("id", "year", "age", "experience", "weight")
LOGGABLE = ("wage", "hours", "earnings", "income", "consumption")
PREFIXES = ("", "log_", "dlog_")
ROLES = (
    *KEYS,
    *LOGGABLE,
    "wealth",
    "weeks_unemployed",
    *(f"log_{role}" for role in LOGGABLE),
    *(f"dlog_{role}" for role in LOGGABLE),
)
# log earnings = log wage + log hours: each of the three, with the signs of the other two.
_IDENTITY = {
    "earnings": {"wage": 1, "hours": 1},
    "wage": {"earnings": 1, "hours": -1},
    "hours": {"earnings": 1, "wage": -1},
}


def split(name: str) -> tuple[str, str]:
    """`("log_", "wage")` for `log_wage`; the prefix is empty for a level."""
    prefix = next((prefix for prefix in ("log_", "dlog_") if name.startswith(prefix)), "")
    return prefix, name.removeprefix(prefix)


def sources(name: str, columns: Collection[str]) -> dict[str, int]:
    """The columns that give `name`, each with its power; empty if there are none."""
    prefix, base = split(name)

    def direct(base: str) -> str | None:
        forms = {"": [base, f"log_{base}"], "log_": [f"log_{base}", base], "dlog_": [f"dlog_{base}"]}[prefix]
        return next(filter(None, (matching(form, columns) for form in forms)), None)

    if found := direct(base):
        return {found: 1}
    others = {direct(other): power for other, power in _IDENTITY.get(base, {}).items()}
    return {} if None in others else {str(column): power for column, power in others.items()}


def derive(name: str, frame: pd.DataFrame) -> np.ndarray:
    """The column `name` from its `sources`. It is NaN wherever a log or a ratio does not exist."""
    in_logs = bool(split(name)[0])
    total = np.zeros(len(frame)) if in_logs else np.ones(len(frame))
    with np.errstate(all="ignore"):
        for column, power in sources(name, frame.columns).items():
            values, is_log = frame[column].to_numpy(float), bool(split(folded(column))[0])
            if in_logs:
                total += power * (values if is_log else np.log(values))
            else:
                total *= (np.exp(values) if is_log else values) ** power
    return np.where(np.isfinite(total), total, np.nan)
