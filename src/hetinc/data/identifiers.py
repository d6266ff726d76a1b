"""Check whether the `id` follows households from wave to wave, and find another column that would.

Surveys often number their interviews anew in each wave. Such a number joins the rows of different households,
whose differences in income would be taken for shocks. Every new `Panel` is checked for this.

A link is a pair of successive rows with the same id. A wave is broken if the links that end in it join
different households. That shows in ages that do not advance together or, failing ages, in amounts whose ranks
are unrelated. The amounts are wage, hours, earnings, income and consumption, in levels or in logs.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hetinc.data import roles
from hetinc.data.locations import year_ranges
from hetinc.messages import Message

_MIN_LINKS = 30  # from which to judge a wave
_MIN_LINKS_IF_UNRELATED = 100  # from which to conclude that amounts are unrelated
_MAX_ROWS = 50_000  # in a register, another column is tried as the id on about so many rows
_AGE_TOLERANCE = 2  # interview dates move, so an age may be out by less than this many years
_MAX_SHARE_OF_WRONG_AGES = 0.4  # of a wave's links; more cannot be put down to misreporting
_NO_CORRELATION = 0.15
_LOWEST_TRUE_CORRELATION = 0.4  # of a household's rank in successive waves; the PSID's incomes have 0.7-0.9
_AMOUNTS = [prefix + role for role in roles.LOGGABLE for prefix in ("", "log_")]


class _Evidence(NamedTuple):
    """What the links of an id show.

    Attributes:
        broken_waves: the years whose rows are linked to earlier rows of other households.
        sound_links: the number of links in the other waves that have enough links to be judged.
        reason: a clause for the warning, on what is wrong in the broken waves.
    """

    broken_waves: list[int]
    sound_links: int
    reason: str


class _RankCorrelations(NamedTuple):
    """Two tables with the columns `correlation` and `size`, which is the number of links.

    Attributes:
        pooled: one row for all the links, or none if they are too few.
        by_wave: a row for each year in which enough links end.
    """

    pooled: pd.DataFrame
    by_wave: pd.DataFrame


def id_warnings(frame: pd.DataFrame, sample: pd.DataFrame) -> list[Message]:
    """Warn if the `id` links the rows of different households.

    Args:
        frame: a panel's rows, sorted by id and year. Its other columns are searched for a better id.
        sample: the rows by which to judge the id: `frame` itself or, for a register, some blocks of it.

    Returns:
        One warning or none.
    """
    if "id" not in frame:
        return []
    evidence = _evidence(sample)
    if not evidence.broken_waves:
        return []
    where = f"into {year_ranges(evidence.broken_waves)}" if evidence.sound_links else "from wave to wave"
    if better := _better_id(frame):
        warning = Message(
            "wrong-id-column",
            "The id does not follow households {where}: {evidence}. Differences between households would "
            "be taken for shocks. The column {column!r} does follow them: use --column id={column}.",
            where=where,
            evidence=evidence.reason,
            column=better,
        )
    else:
        warning = Message(
            "id-links-different-households",
            "The id does not follow households {where}: {evidence}. Differences between households would "
            "be taken for shocks. No other column does either: find an identifier that stays with the "
            "household.",
            where=where,
            evidence=evidence.reason,
        )
    return [warning]


def _evidence(frame: pd.DataFrame) -> _Evidence:
    """Judge the column `id` by ages if they can tell households apart, and otherwise by amounts."""
    evidence = _evidence_from_ages(frame) if "age" in frame else None
    if evidence is None:
        return _evidence_from_amounts(frame)
    if evidence.broken_waves:
        pooled = _rank_correlations(frame, evidence.broken_waves).pooled
        if (pooled["correlation"] > _LOWEST_TRUE_CORRELATION).any():  # the ages are at fault, not the id
            return _Evidence([], evidence.sound_links, "")
    return evidence


def _links(frame: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
    """Pair each known value with the last known value under the same id.

    Returns:
        A row for each link, with the earlier value `before` from the year `since`, and the later value
        `after` from the year `year`.
    """
    known = np.isfinite(values)
    ids = frame["id"].to_numpy()[known]
    year = frame["year"].to_numpy()[known]
    values = values[known]
    later = 1 + np.flatnonzero(ids[1:] == ids[:-1])
    return pd.DataFrame(
        {"since": year[later - 1], "year": year[later], "before": values[later - 1], "after": values[later]}
    )


def _evidence_from_ages(frame: pd.DataFrame) -> _Evidence | None:
    """Find the waves in which many links have the wrong change in age.

    Between two given waves all households age alike, so a change is wrong if it is far from the median
    change. That holds even if the column `year` only numbers the waves.

    Returns:
        None if the ages are too few, or too alike (as in one cohort), to tell households apart.
    """
    links = _links(frame, frame["age"].to_numpy())
    pair_of_years = links["since"] * 10_000 + links["year"]

    def is_far_from_median(values: pd.Series) -> pd.Series:
        median = values.groupby(pair_of_years).transform("median")
        return (values - median).abs() >= _AGE_TOLERANCE

    if len(links) < _MIN_LINKS or is_far_from_median(links["before"]).mean() < 0.5:
        return None
    is_wrong = is_far_from_median(links["after"] - links["before"])
    by_wave = is_wrong.groupby(links["year"]).agg(["mean", "size"])
    is_broken = by_wave["mean"] > _MAX_SHARE_OF_WRONG_AGES
    if is_wrong.mean() <= _MAX_SHARE_OF_WRONG_AGES:  # then a wave must be large enough to judge alone
        is_broken &= by_wave["size"] >= _MIN_LINKS
    broken = by_wave.index[is_broken].tolist()
    share = is_wrong[links["year"].isin(broken)].mean()
    reason = f"in {share:.0%} of the pairs of rows that it links, the two ages cannot be one person's"
    return _Evidence(broken, _count_sound_links(by_wave["size"], broken), reason)


def _evidence_from_amounts(frame: pd.DataFrame) -> _Evidence:
    """Find the waves in which no amount's rank is correlated with its rank in the linked row before."""
    years = np.unique(frame["year"]).tolist()
    pooled, by_wave = _rank_correlations(frame, years)
    if pooled.empty:
        return _Evidence([], 0, "")
    if _is_uncorrelated(pooled).all():
        correlation = pooled["correlation"].max()
        broken = years
    else:
        is_broken = _is_uncorrelated(by_wave)
        correlation = by_wave.loc[is_broken, "correlation"].mean()
        broken = by_wave.index[is_broken].tolist()
    reason = f"amounts in the rows that it links are unrelated, with a rank correlation of {correlation:z.2f}"
    return _Evidence(broken, _count_sound_links(by_wave["size"], broken), reason)


def _rank_correlations(frame: pd.DataFrame, years: list[int]) -> _RankCorrelations:
    """Correlate ranks across the links that end in these years, for the most persistent of the amounts."""
    pooled = []
    by_wave = []
    for name in frame.columns.intersection(_AMOUNTS):
        rank_in_year = frame[name].groupby(frame["year"]).rank(pct=True).to_numpy()
        links = _links(frame, rank_in_year)
        links = links[links["year"].isin(years)]
        pooled.append(_correlations_by_group(links, np.zeros(len(links))))
        by_wave.append(_correlations_by_group(links, links["year"].to_numpy()))
    return _RankCorrelations(_highest_correlations(pooled), _highest_correlations(by_wave))


def _correlations_by_group(links: pd.DataFrame, group: np.ndarray) -> pd.DataFrame:
    """Correlate `before` with `after` in each group of links that is large enough and varies.

    Returns:
        The columns `correlation` and `size`, indexed by group.
    """
    # In NumPy and not pandas, since every new panel pays for this, and a parametric bootstrap makes many.
    labels, group, size = np.unique(group, return_inverse=True, return_counts=True)

    def group_means(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, values, len(labels)) / size

    before = links["before"].to_numpy()
    before = before - group_means(before)[group]
    after = links["after"].to_numpy()
    after = after - group_means(after)[group]
    var_before = group_means(before**2)
    var_after = group_means(after**2)
    kept = (size >= _MIN_LINKS) & (np.minimum(var_before, var_after) > 1e-12)
    correlation = group_means(before * after)[kept] / np.sqrt(var_before * var_after)[kept]
    return pd.DataFrame({"correlation": correlation, "size": size[kept]}, labels[kept])


def _highest_correlations(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """From a table of correlations for each amount, take each group's row with the highest correlation."""
    if not tables:
        return pd.DataFrame({"correlation": [], "size": []})
    rows = pd.concat(tables).sort_values("correlation")
    return rows[~rows.index.duplicated(keep="last")].sort_index()


def _is_uncorrelated(table: pd.DataFrame) -> pd.Series:
    """Whether each correlation is near zero, and three standard errors below any that households have."""
    upper_bound = table["correlation"] + 3 / np.sqrt(table["size"])
    is_low = (table["correlation"] < _NO_CORRELATION) & (upper_bound < _LOWEST_TRUE_CORRELATION)
    return is_low & (table["size"] >= _MIN_LINKS_IF_UNRELATED)


def _count_sound_links(links_by_wave: pd.Series, broken_waves: list[int]) -> int:
    """Count the links in the waves that are large enough to judge and are not broken."""
    judged = links_by_wave[links_by_wave >= _MIN_LINKS]
    return int(judged.drop(broken_waves, errors="ignore").sum())


def _better_id(frame: pd.DataFrame) -> str | None:
    """Find the column that, as the id, would make the most sound links and break no wave.

    The candidates are the columns of words or whole numbers that repeat no value in a year and have no role,
    which is a standard meaning such as `age` or `income`.
    """
    needed = list(frame.columns.intersection(["year", "age", *_AMOUNTS]))
    stride = len(frame) // _MAX_ROWS + 1
    sound_links = {}
    for name in frame.columns.difference(roles.ROLES, sort=False):
        column = frame[name]
        if column.isna().mean() > 0.5:
            continue
        if column.dtype.kind == "f" and (column % 1 > 0).any():
            continue
        rows = frame[needed].assign(id=pd.factorize(column)[0])  # -1 for an empty cell
        rows = rows[(rows["id"] >= 0) & (rows["id"] % stride == 0)]
        if rows.duplicated(["id", "year"]).any():
            continue
        evidence = _evidence(rows.sort_values(["id", "year"]))
        if evidence.sound_links and not evidence.broken_waves:
            sound_links[name] = evidence.sound_links
    return max(sound_links, key=lambda name: sound_links[name], default=None)
