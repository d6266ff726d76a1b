"""Whether the id follows households from wave to wave, and which other column would.

Surveys often number their interviews anew in each wave. Such a number links rows of strangers, whose ages
and incomes have nothing to do with each other.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hetinc.data import roles
from hetinc.data.faults import listed

_FEWEST_LINKS = 30  # from which to judge a wave
_FEWEST_UNRELATED = 100  # links from which to conclude that amounts are unrelated
_MOST_ROWS = 50_000  # a register is judged by about so many rows
_AGE_SLACK = 2  # interview dates move, so an age may be out by less than this many years
_NO_CORRELATION = 0.15
_LOWEST_TRUE_CORRELATION = 0.4  # of a household's rank in successive waves; the PSID's incomes have 0.7-0.9
_AMOUNTS = [prefix + role for role in roles.LOGGABLE for prefix in ("", "log_")]


class Evidence(NamedTuple):
    """What the links between an id's successive rows show.

    Attributes:
        broken: the waves whose rows are linked to those of strangers.
        sound: the number of links in the other waves that could be judged.
        reason: in words, what is wrong in the broken waves.
    """

    broken: list[int]
    sound: int
    reason: str


def doubtful_id(frame: pd.DataFrame, sample: pd.DataFrame) -> list[str]:
    """A warning if the id links different households. `sample` is enough of the sorted rows to tell."""
    if "id" not in frame:
        return []
    evidence = _evidence(sample)
    if not evidence.broken:
        return []
    where = f" into {listed(evidence.broken)}" if evidence.sound else " from wave to wave"
    if better := _better_id(frame):
        remedy = f"The column {better!r} does follow them: use --column id={better}."
    else:
        remedy = "No other column does either: find an identifier that stays with the household."
    return [
        f"The id does not follow households{where}: {evidence.reason}. Differences between households would "
        f"be taken for shocks. {remedy}"
    ]


def _evidence(frame: pd.DataFrame) -> Evidence:
    """From ages where they can tell households apart, and otherwise from amounts."""
    evidence = _from_ages(frame) if "age" in frame else None
    if evidence is None:
        return _from_amounts(frame)
    if evidence.broken:
        overall, _ = _rank_correlations(frame, evidence.broken)
        if (overall["correlation"] > _LOWEST_TRUE_CORRELATION).any():  # the ages are at fault, not the id
            return Evidence([], evidence.sound, "")
    return evidence


def _links(frame: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
    """Each known value (`after`) beside the one `before` it under the same id, and the years of both."""
    known = np.isfinite(values)
    ids = frame["id"].to_numpy()[known]
    year = frame["year"].to_numpy()[known]
    values = values[known]
    later = 1 + np.flatnonzero(ids[1:] == ids[:-1])
    return pd.DataFrame(
        {"since": year[later - 1], "year": year[later], "before": values[later - 1], "after": values[later]}
    )


def _from_ages(frame: pd.DataFrame) -> Evidence | None:
    """Between two waves, all households age alike. None if ages are too few or too alike to show that."""
    links = _links(frame, frame["age"].to_numpy())
    waves = links["since"] * 10_000 + links["year"]

    def strays(values: pd.Series) -> pd.Series:
        return (values - values.groupby(waves).transform("median")).abs() >= _AGE_SLACK

    if len(links) < _FEWEST_LINKS or strays(links["before"]).mean() < 0.5:
        return None
    stray = strays(links["after"] - links["before"])
    by_wave = stray.groupby(links["year"]).agg(["mean", "size"])
    is_broken = by_wave["mean"] > 0.4
    if stray.mean() <= 0.4:  # unless most links are wrong, a wave must be large enough to judge alone
        is_broken &= by_wave["size"] >= _FEWEST_LINKS
    broken = by_wave.index[is_broken].tolist()
    share = stray[links["year"].isin(broken)].mean()
    reason = f"in {share:.0%} of the pairs of rows that it links, the two ages cannot be one person's"
    return Evidence(broken, _sound_links(by_wave["size"], broken), reason)


def _from_amounts(frame: pd.DataFrame) -> Evidence:
    """A household keeps much of its rank. One amount that shows this is enough to clear a wave."""
    years = np.unique(frame["year"]).tolist()
    whole, waves = _rank_correlations(frame, years)
    if whole.empty:
        return Evidence([], 0, "")
    if _is_absent(whole).all():
        correlation = whole["correlation"].max()
        broken = years
    else:
        correlation = waves.loc[_is_absent(waves), "correlation"].mean()
        broken = waves.index[_is_absent(waves)].tolist()
    reason = f"amounts in the rows that it links are unrelated, with a rank correlation of {correlation:z.2f}"
    return Evidence(broken, _sound_links(waves["size"], broken), reason)


def _rank_correlations(frame: pd.DataFrame, years: list[int]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Of the links into these years, together and by wave, for the most persistent amount."""
    overall, by_wave = [], []
    for name in frame.columns.intersection(_AMOUNTS):
        links = _links(frame, frame[name].groupby(frame["year"]).rank(pct=True).to_numpy())
        links = links[links["year"].isin(years)]
        overall.append(_correlations(links, np.zeros(len(links))))
        by_wave.append(_correlations(links, links["year"].to_numpy()))
    return _strongest(overall), _strongest(by_wave)


def _correlations(links: pd.DataFrame, group: np.ndarray) -> pd.DataFrame:
    """The `correlation` and `size` of each group of links that is large enough, and varies."""
    # In NumPy, since every panel pays for this, each of a parametric bootstrap's too.
    labels, group, size = np.unique(group, return_inverse=True, return_counts=True)

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, values, len(labels)) / size

    before = links["before"].to_numpy()
    before = before - means(before)[group]
    after = links["after"].to_numpy()
    after = after - means(after)[group]
    var_before = means(before**2)
    var_after = means(after**2)
    kept = (size >= _FEWEST_LINKS) & (np.minimum(var_before, var_after) > 1e-12)
    correlation = means(before * after)[kept] / np.sqrt(var_before * var_after)[kept]
    return pd.DataFrame({"correlation": correlation, "size": size[kept]}, labels[kept])


def _strongest(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """For each group, the row of the amount with the highest correlation."""
    if not tables:
        return pd.DataFrame({"correlation": [], "size": []})
    rows = pd.concat(tables).sort_values("correlation")
    return rows[~rows.index.duplicated(keep="last")].sort_index()


def _is_absent(table: pd.DataFrame) -> pd.Series:
    """Whether a correlation is near zero, and three standard errors below any that real households have."""
    highest_plausible = table["correlation"] + 3 / np.sqrt(table["size"])
    is_low = (table["correlation"] < _NO_CORRELATION) & (highest_plausible < _LOWEST_TRUE_CORRELATION)
    return is_low & (table["size"] >= _FEWEST_UNRELATED)


def _sound_links(sizes: pd.Series, broken: list[int]) -> int:
    return int(sizes[sizes >= _FEWEST_LINKS].drop(broken, errors="ignore").sum())


def _better_id(frame: pd.DataFrame) -> str | None:
    """The column of words or whole numbers that makes the most sound links, and no broken ones."""
    used = list(frame.columns.intersection(["year", "age", *_AMOUNTS]))
    every = len(frame) // _MOST_ROWS + 1
    links = {}
    for name in frame.columns.difference(roles.ROLES, sort=False):
        column = frame[name]
        if column.isna().mean() > 0.5 or (column.dtype.kind == "f" and (column % 1 > 0).any()):
            continue
        rows = frame[used].assign(id=pd.factorize(column)[0])
        rows = rows[(rows["id"] >= 0) & (rows["id"] % every == 0)]
        if rows.duplicated(["id", "year"]).any():
            continue
        evidence = _evidence(rows.sort_values(["id", "year"]))
        if evidence.sound and not evidence.broken:
            links[name] = evidence.sound
    return max(links, key=links.__getitem__, default=None)
