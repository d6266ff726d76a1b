"""Warnings about values that are valid, but probably not what the user meant."""

import re

import numpy as np
import pandas as pd

from hetinc.data import roles
from hetinc.data.faults import shown
from hetinc.messages import with_example

_FEWEST = 30  # values from which to judge a column


def likely_mistakes(name: str, values: np.ndarray) -> list[str]:
    """About a column of amounts, their logs or their growth."""
    prefix, role = roles.split(name)
    values = values[np.isfinite(values)]
    if len(values) < _FEWEST:
        return []
    if heaps := [code for code in (values.max(), values.min()) if _is_code(code, values, bool(prefix))]:
        return [
            _about_code(
                name,
                np.sum(values == code),
                f"{name} is {code:,.0f} in {np.sum(values == code):,} rows, which looks like a code and not "
                f"an amount. If it means missing, say so with --missing {name}={code:.0f}.",
            )
            for code in heaps
        ]
    if not prefix:
        looks = role in roles.LOGGABLE and _looks_like_logs(values)
        return [f"{name} is small and looks like logs already. If so, give it the role log_{role}."] * looks
    top, (low, high) = values.max(), np.quantile(_some(values), [0.1, 0.9])
    largest = f"it reaches {top:,.0f}."
    if prefix == "dlog_" and low < 0 and high - low > 8:
        message = f"{name} varies so widely that it looks like per cent or amounts. Give the change in logs."
        return [with_example(message, largest)]
    if top > 50 or (values.min() > 0 and high - low > 8):
        message = f"{name} is so large that it looks like levels. If so, give it the role {role}."
        return [with_example(message, largest)]
    return [
        _about_code(
            name,
            np.sum(values == code),
            f"{name} is exactly {code:g} in {np.sum(values == code):,} rows. If {code:g} means missing, say "
            f"so with --missing {name}={code:g} or, given a flag column, --missing-if '{name}=FLAG == 1'.",
        )
        for code in _whole_codes(values, prefix == "dlog_")
    ]


def _about_code(name: str, rows: int, message: str) -> str:
    """A `message` that quotes a value. One that few rows have may be a household's own amount."""
    if rows >= _FEWEST:
        return message
    return with_example(f"{name} has a value that looks like a code for missing. Rows: {rows:,}.", message)


def _some(values: np.ndarray) -> np.ndarray:
    return values[:: len(values) // 100_000 + 1]


def _looks_like_logs(values: np.ndarray) -> bool:
    """Small amounts, such as old hourly wages, are skewed to the right. Their logs are not."""
    if values.max() >= 25 or len(values := _some(values[values != 0])) < _FEWEST:
        return False
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9])
    if 0 < low < high < 1.4 * low or np.mean(values < 0) > 0.25:
        return True
    if middle < 1.2 or not 0 < values.std() < 1.5 or values.mean() <= 0:
        return False
    skewness, variation = pd.Series(values).skew(), values.std() / values.mean()
    lognormal, noise = 3 * variation, np.sqrt(6 / len(values))
    return bool(skewness < min(0.6, 0.6 * lognormal, lognormal - 4 * noise))


def _whole_codes(logs: np.ndarray, growth: bool) -> list[float]:
    """Whole numbers, such as 0 or -1, that lie apart from all other logs or are heaped among them."""
    whole = logs == np.round(logs)
    if not whole.any() or np.mean(whole & (logs != 0)) > 0.5 or whole.all():
        return []
    others = logs[~whole]
    lowest, highest = others.min(), others.max()
    # Rounding heaps every value alike, so a heap is measured against those of the nearest other values.
    stride = len(others) / len(_some(others))
    near, heights = np.unique(_some(others), return_counts=True)
    codes = []
    for code, count in pd.Series(logs[whole]).value_counts().head(20).items():
        nearest = np.argsort(np.abs(near - code))[:20]
        heaped = count > 5 * stride * heights[nearest].max()
        apart = not lowest - 1 < code < highest + 1 or (count > 2 and abs(near[nearest[0]] - code) > 0.2)
        natural = growth and code == 0 and count <= 0.02 * len(logs)  # some pay does not change
        if not natural and (heaped or apart):
            codes.append(code + 0.0)
    return codes[:5]


def _is_code(extreme: float, values: np.ndarray, in_logs: bool) -> bool:
    """Nines, as in 9999999, 9999998 and -99, that are repeated or far from all else.

    Single precision rounds eight nines or more up to a power of ten.
    """
    nines = r"-?9+[789]|-9" if in_logs else r"-?9{3,}[789]|-9+|10{8,}"
    if not re.fullmatch(nines, shown(extreme)):
        return False
    others = np.abs(values[values != extreme])
    return len(others) < len(values) - 1 or abs(extreme) > 5 * others.max()
