"""Tools with which a model interprets the labels of a table of moments that another program made.

`models.moment_reading` reads such a table without knowing the model. The model then works out from the labels
which of its moments each row is. The functions here read those labels, name the columns that went unused, and
catch two common mistakes: several groups in one table, and correlations in the place of covariances. A group
is a population with moments of its own, such as men or graduates.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Int

from hetinc.data.locations import quoted_value
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments
from hetinc.messages import Count, Message

MAX_YEARS = 200
_LABEL_LIMIT = 1e4  # years, ages and lags have at most four digits
_GROUPS_LISTED = 10  # in an error's message
_FITTED_COLUMN = "model"  # `Result.moments` has the fitted values here, and may be read back as a table

# A kind of covariance is taken for correlations if the table has enough of that kind, and a large share of
# them exceed a multiple of their upper bound.
_FEWEST_OF_A_KIND = 4
_SHARE_TOO_LARGE = 0.75
_MULTIPLE_OF_BOUND = 1.2


@dataclass(frozen=True, eq=False)
class ExternalMoments(Moments):
    """A user's moments under a model's own labels, with the `notes` and `warnings` about their table."""

    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def first_present(labels: pd.DataFrame, names: Sequence[str]) -> str:
    """Return the first of `names` that is a column of `labels`, or raise an `InputError` if none is."""
    for name in names:
        if name in labels:
            return name
    raise InputError(
        f"The table of moments needs a column called {' or '.join(map(repr, names))}. If it has another "
        f"name, say so with --column {names[0]}=NAME."
    )


def whole_numbers(
    labels: pd.DataFrame, names: Sequence[str], default: int | None = None
) -> Int[np.ndarray, " moments"]:
    """Return a column of labels, such as years or lags, as integers.

    Args:
        labels: a row for each moment.
        names: the names that the column may have. The first that is present is read.
        default: every moment's value if there is no such column. With None, the column is required.

    Raises:
        InputError: if a required column is missing, or a value is no whole number of up to four digits.
    """
    if default is not None and not any(name in labels for name in names):
        return np.full(len(labels), default)
    name = first_present(labels, names)
    numbers = pd.to_numeric(labels[name], errors="coerce").to_numpy(float)
    valid = (numbers == np.round(numbers)) & (np.abs(numbers) < _LABEL_LIMIT)
    if not valid.all():
        first_wrong = labels[name].tolist()[np.argmin(valid)]
        raise InputError(f"The column {name!r} of the moments must hold whole numbers, not {first_wrong!r}.")
    return numbers.astype(int)


def require_few_years(years: np.ndarray) -> None:
    """Refuse years that span over `MAX_YEARS`, since a model's arrays have an entry for each year between."""
    if np.ptp(years) > MAX_YEARS:
        raise InputError(
            f"The table's years run from {years.min()} to {years.max()}, but the limit is {MAX_YEARS} years. "
            "Write every year with four digits."
        )


def relabelled(
    moments: Moments,
    labels: pd.DataFrame,
    *,
    read: Collection[str],
    warnings: Sequence[str] = (),
    repeats: bool = False,
) -> ExternalMoments:
    """Return a user's moments under a model's own labels, with messages that name any unused column.

    Args:
        moments: the moments, labelled by the columns of the user's table.
        labels: the model's labels for the same rows.
        read: the table's columns that the model has used to make its labels.
        warnings: the model's own warnings about the table, which come first in the result's.
        repeats: whether one group may have several moments with the same labels.

    Raises:
        InputError: if the table holds several groups or, unless `repeats` is set, one moment twice.
    """
    unused = moments.labels.drop(columns=[*read, _FITTED_COLUMN], errors="ignore")
    has_content = (unused.notna() & (unused != "")).any()
    unused = unused.loc[:, has_content]
    _require_one_group(labels, unused, repeats)

    harmless = [name for name in unused if _is_harmless(unused[name])]
    may_matter = [name for name in unused if name not in harmless]
    notes = []
    warnings = list(warnings)
    if harmless:
        notes.append(
            Message(
                "moment-columns-ignored",
                "Columns of the table that are not used: {columns}.",
                columns=harmless,
            )
        )
    if may_matter:
        warnings.append(
            Message(
                "moment-columns-without-role",
                "Columns of the table that are not used: {columns}. If one holds standard errors, counts or "
                "a label, give it that role, as in --column std_error=NAME. If it marks groups, --select "
                "one. To leave it out without this warning, say --column '{first}='.",
                columns=may_matter,
                first=may_matter[0],
            )
        )
    return ExternalMoments(
        labels,
        moments.values,
        moments.covariance,
        moments.counts,
        moments.households,
        notes=tuple(notes),
        warnings=tuple(warnings),
    )


def _is_harmless(column: pd.Series) -> bool:
    """Whether an unused column only numbers the rows, or has the same text in all of them.

    The same number in all rows is not harmless. It may be, under an unknown name, the number of years over
    which growth is measured.
    """
    if not pd.api.types.is_numeric_dtype(column):
        return column.nunique() == 1
    is_whole = (column % 1 == 0).all()
    return bool(is_whole and (np.diff(column) > 0).all())


def _require_one_group(labels: pd.DataFrame, unused: pd.DataFrame, repeats: bool) -> None:
    """Refuse moments with the same labels, and name the `unused` column that tells them apart, if any."""
    is_repeat = labels.duplicated().to_numpy()
    if not is_repeat.any():
        return
    name = _grouping_column(labels, unused)
    if name is not None:
        groups = unused[name].dropna().unique()
        listing = ", ".join(map(quoted_value, groups[:_GROUPS_LISTED]))
        if len(groups) > _GROUPS_LISTED:
            listing += ", ..."
        in_condition = name if name.isidentifier() else f"`{name}`"
        raise InputError(
            f"The table holds several groups, by its column {name!r}: {listing}. Fit one at a time, as with "
            f'--select "{in_condition} == {quoted_value(groups[0])}".'
        )
    if not repeats:
        label = ", ".join(f"{name} {value}" for name, value in labels[is_repeat].iloc[0].items())
        raise InputError(f"The table has this moment twice: {label}. Fit one group at a time.")


def _grouping_column(labels: pd.DataFrame, unused: pd.DataFrame) -> str | None:
    """Of the `unused` columns that differ between rows with equal labels, return that with fewest values."""
    same_labels = labels.groupby(list(labels.columns), dropna=False).ngroup().to_numpy()
    candidates = []
    for name in unused:
        # A group has several moments, whereas a column of further figures has a new value in each row.
        has_few_values = unused[name].nunique(dropna=False) <= len(labels) / 2
        if has_few_values and unused[name].groupby(same_labels).nunique(dropna=False).max() > 1:
            candidates.append(name)
    return min(candidates, key=lambda name: unused[name].nunique(), default=None)


def require_no_correlations(variances: np.ndarray) -> None:
    """Raise an `InputError` if a table's variances are all one, which means that it holds correlations."""
    variances = variances[np.isfinite(variances)]
    if len(variances) and np.allclose(variances, 1.0, rtol=0, atol=1e-3):
        raise InputError(
            "Every variance in the table is 1, so it holds correlations. The models fit covariances: "
            "multiply each correlation by its two standard deviations."
        )


def correlation_warnings(
    values: np.ndarray, first: np.ndarray, second: np.ndarray, kinds: np.ndarray
) -> list[str]:
    """Warn of a table that has variances on the diagonal but correlations off it, as papers often print.

    By the Cauchy-Schwarz inequality, abs(cov(x, y)) is at most sd(x) sd(y). A few covariances break that
    bound in an unbalanced panel, where each moment has its own sample. So the warning needs most of the
    covariances of one kind to break it.

    Args:
        values: the table's variances and covariances.
        first, second: for each moment cov(x, y), a key for x and a key for y, such as their ages. The two
            keys of a variance are equal.
        kinds: each moment's kind, such as its lag.

    Returns:
        A list with the warning, or an empty one.

    Raises:
        InputError: if every variance is one, so that the whole table holds correlations.
    """
    is_variance = first == second
    require_no_correlations(values[is_variance])
    variances = pd.Series(values[is_variance]).groupby(first[is_variance]).mean().clip(lower=0)
    bound = np.sqrt(variances.reindex(first).to_numpy() * variances.reindex(second).to_numpy())
    checkable = ~is_variance & np.isfinite(bound) & np.isfinite(values)
    too_large = np.abs(values[checkable]) > _MULTIPLE_OF_BOUND * bound[checkable]
    by_kind = pd.Series(too_large).groupby(kinds[checkable])
    suspect_kinds = (by_kind.mean() >= _SHARE_TOO_LARGE) & (by_kind.size() >= _FEWEST_OF_A_KIND)
    if not suspect_kinds.any():
        return []
    warning = Message(
        "moments-look-like-correlations",
        "{covariances:,} covariances in the table exceed the product of their two standard deviations, "
        "which is impossible. If they are correlations, multiply each by that product.",
        covariances=Count(by_kind.sum().sum()),
    )
    return [warning]
