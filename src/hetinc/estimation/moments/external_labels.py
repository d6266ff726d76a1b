"""The labels of a table of moments from elsewhere: reading them, and naming what a model cannot use."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hetinc.data.faults import shown
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments

MAX_YEARS = 200
_OF_A_FIT = "model"  # the column that `Result.moments` has beside the data's values
# Covariances count as too large when this share of one kind exceed this multiple of their upper bound.
_MOST_OF_A_KIND, _BEYOND_THE_BOUND, _FEWEST_OF_A_KIND = 0.75, 1.2, 4


@dataclass(frozen=True, eq=False)
class ForeignMoments(Moments):
    """Moments under a model's own labels, with what there is to say of the table that they came from."""

    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def first_present(labels: pd.DataFrame, names: Sequence[str]) -> str:
    """The first of the columns `names` that the labels have."""
    for name in names:
        if name in labels:
            return name
    raise InputError(
        f"The table of moments needs a column called {' or '.join(map(repr, names))}. If it has another "
        f"name, say so with --column {names[0]}=NAME."
    )


def whole_numbers(labels: pd.DataFrame, names: Sequence[str], default: int | None = None) -> np.ndarray:
    """The values in the first of the columns `names`; with none of them, any `default`."""
    if default is not None and not any(name in labels for name in names):
        return np.full(len(labels), default)
    name = first_present(labels, names)
    numbers = pd.to_numeric(labels[name], errors="coerce").to_numpy(float)
    if (wrong := ~((numbers == np.round(numbers)) & (np.abs(numbers) < 1e4))).any():
        found = labels[name].tolist()[np.argmax(wrong)]
        raise InputError(f"The column {name!r} of the moments must hold whole numbers, not {found!r}.")
    return numbers.astype(int)


def require_few_years(years: np.ndarray) -> None:
    """A model's arrays have an entry for each year from the first to the last."""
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
) -> ForeignMoments:
    """The moments under a model's own `labels`. Several groups are refused, and unused columns are named.

    Args:
        read: the table's columns that the model has used.
        warnings: the model's own, about the table.
        repeats: whether one group may have several moments with the same labels.
    """
    unused = moments.labels.drop(columns=[*read, _OF_A_FIT], errors="ignore")
    unused = unused.loc[:, (unused.notna() & (unused != "")).any()]
    _require_one_group(labels, unused, repeats)

    harmless = [name for name in unused if _is_harmless(unused[name])]
    doubtful = [name for name in unused if name not in harmless]
    notes = []
    warnings = list(warnings)
    if harmless:
        notes.append(f"Columns of the table that are not used: {', '.join(harmless)}.")
    if doubtful:
        warnings.append(
            f"Columns of the table that are not used: {', '.join(doubtful)}. If one holds standard errors, "
            "counts or a label, give it that role, as in --column std_error=NAME. If it marks groups, "
            f"--select one. To leave it out without this warning, say --column '{doubtful[0]}='."
        )
    return ForeignMoments(
        labels,
        moments.values,
        moments.covariance,
        moments.counts,
        moments.households,
        notes=tuple(notes),
        warnings=tuple(warnings),
    )


def _is_harmless(column: pd.Series) -> bool:
    """Whether it numbers the rows, or names the whole table. One number throughout may still be a span."""
    if not pd.api.types.is_numeric_dtype(column):
        return column.nunique() == 1
    return bool((column % 1 == 0).all() and (np.diff(column) > 0).all())


def _require_one_group(labels: pd.DataFrame, unused: pd.DataFrame, repeats: bool) -> None:
    """Refuse moments with the same labels, and name the column that tells them apart."""
    twice = labels.duplicated().to_numpy()
    if not twice.any():
        return
    cell = labels.groupby(list(labels.columns), dropna=False).ngroup().to_numpy()
    # A group has several moments, and a column of further figures has a new value in each row.
    candidates = [name for name in unused if unused[name].nunique(dropna=False) <= len(labels) / 2]
    parting = [name for name in candidates if unused[name].groupby(cell).nunique(dropna=False).max() > 1]
    if parting:
        name = min(parting, key=lambda name: unused[name].nunique())
        groups = unused[name].dropna().unique()
        quoted = name if name.isidentifier() else f"`{name}`"
        raise InputError(
            f"The table holds several groups, by its column {name!r}: {', '.join(map(shown, groups[:10]))}"
            f"{', ...' if len(groups) > 10 else ''}. Fit one at a time, as with "
            f'--select "{quoted} == {shown(groups[0])}".'
        )
    if not repeats:
        label = ", ".join(f"{name} {value}" for name, value in labels[twice].iloc[0].items())
        raise InputError(f"The table has this moment twice: {label}. Fit one group at a time.")


def require_no_correlations(variances: np.ndarray) -> None:
    """Refuse a table whose variances are all one."""
    variances = variances[np.isfinite(variances)]
    if len(variances) and np.allclose(variances, 1.0, rtol=0, atol=1e-3):
        raise InputError(
            "Every variance in the table is 1, so it holds correlations. The models fit covariances: "
            "multiply each correlation by its two standard deviations."
        )


def about_correlations(
    values: np.ndarray, first: np.ndarray, second: np.ndarray, kinds: np.ndarray
) -> list[str]:
    """Refuse a table of correlations, and warn of one with variances but correlations off the diagonal.

    No covariance can exceed the product of its two standard deviations. A few do in an unbalanced panel,
    where each moment has its own sample, so the warning needs most moments of one kind to do so.

    Args:
        first, second: for each moment, a key of each of its two terms. A variance has the same one twice.
        kinds: each moment's kind, such as its lag.
    """
    is_variance = first == second
    require_no_correlations(values[is_variance])
    variances = pd.Series(values[is_variance]).groupby(first[is_variance]).mean().clip(lower=0)
    bound = np.sqrt(variances.reindex(first).to_numpy() * variances.reindex(second).to_numpy())
    known = ~is_variance & np.isfinite(bound) & np.isfinite(values)
    beyond = pd.Series(np.abs(values[known]) > _BEYOND_THE_BOUND * bound[known]).groupby(kinds[known])
    if not ((beyond.mean() >= _MOST_OF_A_KIND) & (beyond.size() >= _FEWEST_OF_A_KIND)).any():
        return []
    return [
        f"{beyond.sum().sum():,} covariances in the table exceed the product of their two standard "
        "deviations, which is impossible. If they are correlations, multiply each by that product."
    ]
