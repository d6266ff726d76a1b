"""Warnings about values that are valid numbers, but probably not what the user meant.

Two kinds of mistake are looked for: a code for missing, such as 9999999, left among the amounts; and a column
in another form than its role says, such as logs given as levels. `Panel.mistakes_in` calls this on a column
as the user gave it. `screening` looks later, at the logs that a model is about to use.

A role is the standard name by which models ask for a variable. Its prefix gives the form: `income` is a
level, `log_income` a log, and `dlog_income` growth in logs. `roles.split` separates the prefix from the rest.
`with_example` attaches a detail from the data to a message. The terminal shows it, but it is never saved.
"""

import re

import numpy as np
import pandas as pd

from hetinc.data import roles
from hetinc.data.locations import quoted_value
from hetinc.messages import Count, Message, with_example

_MIN_VALUES = 30  # from which to judge a column
_MIN_ROWS_TO_QUOTE = 30  # a value that fewer rows have may be a household's own amount, so it is not saved
_MAX_VALUES = 100_000  # quantiles and the like are taken from about so many values

_LARGEST_LOG = 50  # no log of an amount is above this
_WIDEST_RANGE_OF_LOGS = 8  # between the 10th and 90th percentiles; it is a factor of 3,000 in levels
_SURELY_A_LEVEL = 25  # a column of levels that reaches this is not taken for logs

_CANDIDATE_CODES = 20  # the most frequent whole numbers that are examined
_NEIGHBOURS = 20  # the nearest other values, with which a candidate's frequency is compared
_MAX_CODES = 5  # that get a warning
_NATURAL_SHARE_UNCHANGED = 0.02  # growth may be exactly zero this often, since some pay does not change


def likely_mistakes(name: str, values: np.ndarray) -> list[Message]:
    """Warn of codes for missing in a column, or that it is in another form than its name says.

    Args:
        name: the column's name, whose prefix says whether it should hold levels, logs or growth in logs.
        values: the column. Empty cells are ignored.

    Returns:
        Warnings of the first kind of mistake that is found, since one mistake can trip several checks.
    """
    prefix, role = roles.split(name)
    values = values[np.isfinite(values)]
    if len(values) < _MIN_VALUES:
        return []
    if warnings := _nines_warnings(name, values, in_logs=bool(prefix)):
        return warnings
    if prefix:
        return _too_large_warnings(name, values) or _whole_number_warnings(name, values)
    if role in roles.LOGGABLE + roles.SPOUSE_AMOUNTS and _looks_like_logs(values):
        warning = Message(
            "levels-look-like-logs",
            "{column} is small and looks like logs already. If so, give it the role log_{column}.",
            column=name,
        )
        return [warning]
    return []


def _nines_warnings(name: str, values: np.ndarray, in_logs: bool) -> list[Message]:
    """Warn if the highest or the lowest value is a code made of nines."""
    warnings = []
    for extreme in (values.max(), values.min()):
        if _is_code_of_nines(extreme, values, in_logs):
            rows = Count(np.sum(values == extreme))
            warning = Message(
                "missing-code-of-nines",
                "{column} is {value:,.0f} in {rows:,} rows, which looks like a code and not "
                "an amount. If it means missing, say so with --missing {column}={value:.0f}.",
                column=name,
                value=extreme,
                rows=rows,
            )
            warnings.append(_without_rare_value(warning, name, rows))
    return warnings


def _too_large_warnings(name: str, logs: np.ndarray) -> list[Message]:
    """Warn if a `log_` or `dlog_` column is too large or too spread out to be in logs."""
    prefix, role = roles.split(name)
    low, high = np.quantile(_subsample(logs), [0.1, 0.9])
    is_too_wide = high - low > _WIDEST_RANGE_OF_LOGS
    if prefix == "dlog_" and low < 0 and is_too_wide:
        warning = Message(
            "growth-not-in-logs",
            "{column} varies so widely that it looks like per cent or amounts. Give the change in logs.",
            column=name,
        )
    elif logs.max() > _LARGEST_LOG or (logs.min() > 0 and is_too_wide):
        warning = Message(
            "logs-look-like-levels",
            "{column} is so large that it looks like levels. If so, give it the role {role}.",
            column=name,
            role=role,
        )
    else:
        return []
    return [with_example(warning, f"it reaches {logs.max():,.0f}.")]


def _whole_number_warnings(name: str, logs: np.ndarray) -> list[Message]:
    """Warn of each whole number in a `log_` or `dlog_` column that seems to be a code for missing."""
    warnings = []
    for code in _whole_number_codes(logs, is_growth=name.startswith("dlog_")):
        rows = Count(np.sum(logs == code))
        warning = Message(
            "missing-code-among-logs",
            "{column} is exactly {value:g} in {rows:,} rows. If {value:g} means missing, say so with "
            "--missing {column}={value:g} or, given a flag column, --missing-if '{column}=FLAG == 1'.",
            column=name,
            value=code,
            rows=rows,
        )
        warnings.append(_without_rare_value(warning, name, rows))
    return warnings


def _without_rare_value(warning: Message, name: str, rows: Count) -> Message:
    """If few `rows` have the value that `warning` quotes, keep that value out of saved files.

    The value may then be a household's own amount. A warning without it is saved, and the full one becomes
    its example, which only the terminal shows.
    """
    if rows >= _MIN_ROWS_TO_QUOTE:
        return warning
    without_value = Message(
        "rare-missing-code",
        "{column} has a value that looks like a code for missing. Rows: {rows:,}.",
        column=name,
        rows=rows,
    )
    return with_example(without_value, str(warning))


def _subsample(values: np.ndarray) -> np.ndarray:
    """Take every n-th value of a long column, so that at most `_MAX_VALUES` remain."""
    return values[:: len(values) // _MAX_VALUES + 1]


def _looks_like_logs(values: np.ndarray) -> bool:
    """Whether a column that should hold levels seems to hold logs.

    Being small is not enough, since old hourly wages are small too. But amounts are positive, spread out and
    skewed to the right, and their logs are not.
    """
    if values.max() >= _SURELY_A_LEVEL:
        return False
    values = _subsample(values[values != 0])
    if len(values) < _MIN_VALUES:
        return False

    low, median, high = np.quantile(values, [0.1, 0.5, 0.9])
    is_too_narrow = 0 < low < high < 1.4 * low  # as log incomes from 9.5 to 11.5 are
    is_often_negative = np.mean(values < 0) > 0.25  # as residuals are
    if is_too_narrow or is_often_negative:
        return True

    # What is left to tell apart are log wages and small levels. Levels relative to their mean have a median
    # near one, and logs seldom have a standard deviation of 1.5.
    if median < 1.2 or not 0 < values.std() < 1.5 or values.mean() <= 0:
        return False
    skewness = pd.Series(values).skew()
    coefficient_of_variation = values.std() / values.mean()
    lognormal_skewness = 3 * coefficient_of_variation  # what levels would have, to first order
    std_error = np.sqrt(6 / len(values))  # of the skewness of a normal sample
    return bool(skewness < min(0.6, 0.6 * lognormal_skewness, lognormal_skewness - 4 * std_error))


def _whole_number_codes(logs: np.ndarray, is_growth: bool) -> list[float]:
    """Find whole numbers, such as 0 or -1, that lie apart from all other logs or are heaped among them.

    The log of a real amount is hardly ever exactly whole. If most logs are, they were rounded, and none
    counts as a code.
    """
    is_whole = logs == np.round(logs)
    if not is_whole.any() or np.mean(is_whole & (logs != 0)) > 0.5 or is_whole.all():
        return []
    others = logs[~is_whole]
    lowest = others.min()
    highest = others.max()
    sampled = _subsample(others)
    rows_per_sampled = len(others) / len(sampled)
    other_values, frequencies = np.unique(sampled, return_counts=True)

    codes = []
    for code, count in pd.Series(logs[is_whole]).value_counts().head(_CANDIDATE_CODES).items():
        nearest = np.argsort(np.abs(other_values - code))[:_NEIGHBOURS]
        # Rounding heaps every value alike, so a heap is measured against those of the nearest other values.
        is_heaped = count > 5 * rows_per_sampled * frequencies[nearest].max()
        is_out_of_range = not lowest - 1 < code < highest + 1
        is_isolated = count > 2 and abs(other_values[nearest[0]] - code) > 0.2
        is_unchanged_pay = is_growth and code == 0 and count <= _NATURAL_SHARE_UNCHANGED * len(logs)
        if not is_unchanged_pay and (is_heaped or is_out_of_range or is_isolated):
            codes.append(code + 0.0)  # adding zero turns -0.0 into 0.0
    return codes[:_MAX_CODES]


def _is_code_of_nines(extreme: float, values: np.ndarray, in_logs: bool) -> bool:
    """Whether the highest or lowest value is like 9999999, 9999998 or -99, and is repeated or far out.

    Among logs, 99 is already too large to be real. Among levels it takes four digits, or a minus sign.
    Single precision rounds eight nines or more up to a power of ten, so those powers count too.
    """
    nines = r"-?9+[789]|-9" if in_logs else r"-?9{3,}[789]|-9+|10{8,}"
    if not re.fullmatch(nines, quoted_value(extreme)):
        return False
    others = np.abs(values[values != extreme])
    is_repeated = len(values) - len(others) > 1
    return is_repeated or abs(extreme) > 5 * others.max()
