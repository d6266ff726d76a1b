"""Warnings about values that are valid, but probably not what the user meant."""

import numpy as np

from hetinc.data import roles


def likely_mistakes(name: str, values: np.ndarray) -> list[str]:
    """About a column that is to be used in logs."""
    prefix, role = roles.split(name)
    values = values[np.isfinite(values)]
    if len(values) < 30:
        return []
    top = values.max()
    if prefix:
        levels = f"{name} reaches {top:,.0f}, so it looks like levels. If so, give it the role {role}."
        return [levels] * bool(top > 50)
    low, high = np.quantile(values, [0.1, 0.9])
    if top < 25 and (0 < low < high < 1.4 * low or np.mean(values < 0) > 0.25):
        return [f"{name} is small and looks like logs already. If so, give it the role log_{role}."]
    heap = int(np.sum(values == top))
    if top >= 9_999 and heap > 1 and set(f"{top:.0f}") == {"9"}:
        return [f"{name} is {top:,.0f} in {heap:,} rows, which looks like a code and not an amount."]
    return []
