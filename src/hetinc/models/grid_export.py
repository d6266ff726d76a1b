"""Moments from an export of the Global Repository of Income Dynamics (GRID), which `kmv` fits.

An export has a row for each year and *group*, which is a country, a gender and a range of ages. Its other
columns are named `<statistic>_<variable>`, such as `std_log_inc` or `p2_5_res_1yr_log_chg`, the 2.5th
percentile of residual one-year changes in log earnings. Changes look forward, so the last years have none.
There are no standard errors.

A *share* is the probability that a change lies within some width of its median. GRID does not report shares,
so they are interpolated between its percentiles.
"""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from hetinc.data.locations import quoted_value, year_ranges
from hetinc.data.names import folded
from hetinc.errors import InputError
from hetinc.estimation.moments.cells import Moments
from hetinc.messages import Message
from hetinc.models.growth_statistics import WIDTHS, Statistic, labels_of

HEADERS = {"country", "gender", "std_log_inc", "std_res_1yr_log_chg"}  # by which a file's header is found
_OF_CHANGES = re.compile(r"(?P<statistic>\w+?)_res_(?P<span>[1-9]\d?)yr_log_chg")
_PERCENTILE = re.compile(r"p(\d\d?)(?:_(\d+))?")  # p2_5, but not the gap p9010
_GROUPING = ("country", "gender", "age")
_FEWEST_PERCENTILES = 7
_VALUES_LISTED = 15


def is_export(names: Iterable[object]) -> bool:
    """Whether these are the names of an export's columns."""
    return any(is_statistic(str(name)) for name in names)


def is_statistic(name: str) -> bool:
    """Whether a column holds one of GRID's statistics of log earnings or of their residual changes."""
    return folded(name) == "std_log_inc" or bool(_OF_CHANGES.fullmatch(folded(name)))


def contents(rows: pd.DataFrame) -> str:
    """A sentence that lists the groups and the years in an export."""
    rows = rows.rename(columns=folded)
    parts = [f"{name} {_listing(rows[name])}" for name in _GROUPING if name in rows]
    if "year" in rows and rows["year"].notna().any():
        parts.append(f"year {_years(rows)}")
    return f"The export has: {'; '.join(parts)}."


def moments_of(rows: pd.DataFrame) -> tuple[Moments, list[Message]]:
    """Turn the selected rows of an export into moments, each averaged over the years that have it.

    Returns:
        The moments, with a covariance of zero, and notes on how they were made.

    Raises:
        InputError: if the rows hold several groups, no changes, or impossible statistics.
    """
    rows = rows.rename(columns=folded)
    if "year" not in rows or rows["year"].isna().any():
        raise InputError("An export from GRID needs a year in every row.")
    _require_one_group(rows)
    by_year = _statistics_by_year(rows)
    has_changes = np.any([~np.isnan(values) for s, values in by_year.items() if s.span], axis=0)
    if not has_changes.any():
        raise InputError(
            f"The rows for {_years(rows)} have no standard deviation or kurtosis of changes in earnings. "
            "An export's last years are blank, since changes look forward: select earlier ones."
        )

    used = {s: values[has_changes] for s, values in by_year.items() if np.isfinite(values[has_changes]).any()}
    years = rows["year"].to_numpy(int)[has_changes]
    spans_years = {s.span: year_ranges(np.sort(years[np.isfinite(values)])) for s, values in used.items()}
    notes = [
        Message(
            "grid-export-read",
            "Read as an export from GRID, for {group}. Each moment is a mean over years: {years}. Shares of "
            "small changes are interpolated between percentiles, around the median. The variance of log "
            "earnings is GRID's, which includes differences by age.",
            group=[str(rows[name].iloc[0]) for name in _GROUPING if name in rows] or ["one group"],
            years=[
                f"{f'{span}-year changes' if span else 'levels'} in {listed}"
                for span, listed in spans_years.items()
            ],
        )
    ]
    if not has_changes.all():
        blank = _years(rows[~has_changes])
        notes.append(
            Message("grid-years-blank", "Years left out for having no changes: {years}.", years=blank)
        )
    values = np.array([np.nanmean(values) for values in used.values()])
    return Moments(labels_of(list(used)), values, np.zeros((len(used), len(used)))), notes


def shares_from_percentiles(
    ranks: Float[np.ndarray, " percentiles"], values: Float[np.ndarray, " percentiles"]
) -> Float[np.ndarray, " widths"]:
    """Interpolate the share of changes within each of `WIDTHS` of the median. It is NaN beyond the data.

    The density has a sharp peak, so straight lines between percentiles would understate the shares. The
    distribution function is nearly straight once its normal score is set against the inverse hyperbolic sine
    of the change. A monotone cubic is fitted there.

    Args:
        ranks: the percentiles' ranks, between 0 and 1 and in order.
        values: the percentiles, which must rise.
    """
    from scipy.interpolate import PchipInterpolator

    lower_quartile, median, upper_quartile = np.interp([0.25, 0.5, 0.75], ranks, values)
    scale = (upper_quartile - lower_quartile) / 4
    score = PchipInterpolator(np.arcsinh((values - median) / scale), ndtri(ranks), extrapolate=False)
    edges = np.arcsinh(np.array(WIDTHS) / scale)
    return ndtr(score(edges)) - ndtr(score(-edges))


def _statistics_by_year(rows: pd.DataFrame) -> dict[Statistic, Float[np.ndarray, " rows"]]:
    """Each row's variances and kurtoses, and its shares at the shortest span that has percentiles."""
    found: dict[Statistic, np.ndarray] = {}
    percentiles: dict[int, dict[float, str]] = {}
    for name in filter(is_statistic, rows.columns):
        of_changes = _OF_CHANGES.fullmatch(name)
        kind, span = (of_changes["statistic"], int(of_changes["span"])) if of_changes else ("std", 0)
        if kind == "std":
            found[Statistic("var", span)] = _above(rows, name, 0) ** 2
        elif kind == "kurt":
            found[Statistic("kurt", span)] = _above(rows, name, 1)
        elif digits := _PERCENTILE.fullmatch(kind):
            percentiles.setdefault(span, {})[float(f"{digits[1]}.{digits[2] or 0}") / 100] = name
    found = {s: found[s] for s in sorted(found, key=lambda s: (s.kind != "var", s.span))}
    if not percentiles:
        return found

    span = min(percentiles)
    ranks = np.array(sorted(percentiles[span]))
    shares = np.full((len(rows), len(WIDTHS)), np.nan)
    for row, values in enumerate(rows[[percentiles[span][rank] for rank in ranks]].to_numpy(float)):
        known = np.isfinite(values)
        if (np.diff(values[known]) <= 0).any():
            raise InputError(f"The percentiles for {rows['year'].iloc[row]:.0f} do not rise with their rank.")
        if known.sum() >= _FEWEST_PERCENTILES:
            shares[row] = shares_from_percentiles(ranks[known], values[known])
    return found | {Statistic("share", span, width): shares[:, i] for i, width in enumerate(WIDTHS)}


def _above(rows: pd.DataFrame, name: str, least: float) -> Float[np.ndarray, " rows"]:
    """A column of statistics, once it is checked that each is blank, or finite and above `least`."""
    values = rows[name].to_numpy(float)
    impossible = (values <= least) | np.isinf(values)
    if impossible.any():
        raise InputError(
            f"{name} must be above {least}, but is {values[impossible][0]:g} in {_years(rows[impossible])}."
        )
    return values


def _require_one_group(rows: pd.DataFrame) -> None:
    """Refuse rows of several groups, or of one year twice, and show a rule that selects one group."""
    varying = [name for name in _GROUPING if name in rows and rows[name].nunique(dropna=False) > 1]
    if not varying and rows["year"].duplicated().any():
        others = [name for name in rows if name != "year" and not pd.api.types.is_numeric_dtype(rows[name])]
        varying = [name for name in others if rows[name].nunique(dropna=False) > 1]
        if not varying:
            raise InputError(f"The export has several rows for {_years(rows[rows['year'].duplicated()])}.")
    if varying:
        groups = "; ".join(f"{name} {_listing(rows[name])}" for name in varying)
        rule = " and ".join(f"{name} == {quoted_value(rows[name].dropna().iloc[0])}" for name in varying)
        raise InputError(
            f'The rows hold several groups: {groups}. Fit one at a time, by adding to --select "{rule}".'
        )


def _listing(column: pd.Series) -> str:
    """A column's first few distinct values, as a user would write them in a rule."""
    values = column.dropna().unique()
    return ", ".join(map(quoted_value, values[:_VALUES_LISTED])) + ", ..." * (len(values) > _VALUES_LISTED)


def _years(rows: pd.DataFrame) -> str:
    return year_ranges(np.unique(rows["year"].dropna().to_numpy(int)))
