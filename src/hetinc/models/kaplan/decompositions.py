"""Where inequality in hours comes from, and the statistics of wealth: for data and for simulated panels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from hetinc.data.panel import Panel
from hetinc.models.kaplan.parameters import EXPERIENCE, OBSERVED_YEARS, WEEKS, Parameters
from hetinc.models.kaplan.profiles import is_observed, level_of, with_experience
from hetinc.models.kaplan.simulation import Lives


def within_between(panel: Panel, groups: Sequence[str], *, variable: str = "log_hours") -> pd.DataFrame:
    """The variance by experience, within and between the cells of the columns `groups`: (12) and (13).

    `within_fixed_mix` is the path of the within-group variance had the mix of groups never changed.
    """
    frame = _rows(panel, y=panel[variable], **{f"group {name}": panel[name] for name in groups}).dropna()
    cells = ["experience", *(f"group {name}" for name in groups)]
    total = _covariance(frame, "y", "y", ["experience"])
    variance = _covariance(frame, "y", "y", cells).unstack(cells[1:])
    share = frame.groupby(cells)["weight"].sum().unstack(cells[1:]).fillna(0)
    share = share.div(share.sum(axis=1), axis=0)
    within = (share * variance).sum(axis=1)
    composition = (variance.shift().fillna(variance) * share.diff()).sum(axis=1).cumsum()
    parts = {
        "total": total,
        "within": within,
        "between": total - within,
        "within_fixed_mix": within - composition,
    }
    return pd.DataFrame(parts)


def hours_margins(panel: Panel) -> pd.DataFrame:
    """Equation (4) by experience: the variance of log hours is extensive + intensive + 2 covariance."""
    panel.require(["log_hours", "weeks_unemployed"], "Splitting hours into margins")
    employed = 1 - panel["weeks_unemployed"] / WEEKS
    weeks = np.log(np.where(employed > 0, employed, np.nan))
    frame = _rows(panel, all=panel["log_hours"], weeks=weeks, weekly=panel["log_hours"] - weeks).dropna()
    pairs = {
        "total": ("all", "all"),
        "extensive": ("weeks", "weeks"),
        "intensive": ("weekly", "weekly"),
        "covariance": ("weeks", "weekly"),
    }
    return pd.DataFrame({name: _covariance(frame, x, y, ["experience"]) for name, (x, y) in pairs.items()})


def wealth_statistics(panel: Panel) -> pd.DataFrame:
    """Figure 9 by experience. Logs are for positive wealth, and money is relative to the year's mean wage."""
    panel.require(["wealth", "log_wage", "log_hours"], "A table of wealth")
    wage = pd.Series(panel["wage"])
    unit = wage.groupby(panel["year"]).transform("mean").to_numpy()
    columns = {
        "wealth": panel["wealth"] / unit,
        "wage": np.log(wage.to_numpy() / unit),
        "hours": panel["log_hours"],
    }
    frame, by = _rows(panel, **columns).dropna(), ["experience"]
    holders = frame[frame["wealth"] > 0].assign(wealth=lambda rows: np.log(rows["wealth"]))
    totals = frame.groupby(by)["weight"].sum()
    return pd.DataFrame(
        {
            "share with no wealth": 1
            - holders.groupby(by)["weight"].sum().reindex(totals.index).fillna(0) / totals,
            "var(log wealth)": _covariance(holders, "wealth", "wealth", by),
            "cov(log wealth, log wage)": _covariance(holders, "wealth", "wage", by),
            "cov(log wealth, log hours)": _covariance(holders, "wealth", "hours", by),
            "Gini of wealth": pd.Series({level: _gini(rows) for level, rows in frame.groupby("experience")}),
        }
    ).rename_axis("experience")


def labour_wedge(parameters: Parameters, lives: Lives) -> pd.DataFrame:
    """Equations (3) and (8), with taxes: the change in the variance of true log hours since experience 3.

    The columns after `hours` are the terms that add up to it. `other` holds those that the paper leaves
    out, and the effect of the cap on hours.
    """
    p = parameters
    wage, consumption = (1 + p.tau_2) * lives.log_wage, -p.gamma * lives.log_consumption
    spell, taste = (1 - p.chi) * (1 + p.sigma) * lives.log_endowment, -lives.log_phi[:, None]

    def change(x: ArrayLike, y: ArrayLike) -> np.ndarray:
        x, y = (np.asarray(z) - np.average(np.asarray(z), axis=0, weights=lives.weight) for z in (x, y))
        covariance = np.average(x * y, axis=0, weights=lives.weight)[:OBSERVED_YEARS]
        return (covariance - covariance[0]) / float(p.sigma - p.tau_2) ** 2

    terms = {
        "wages": change(wage, wage),
        "consumption": change(consumption, consumption),
        "consumption with wages": 2 * change(consumption, wage),
        "consumption with phi": 2 * change(consumption, taste),
        "unemployment": change(spell, spell),
        "unemployment with consumption": 2 * change(spell, consumption),
        "unemployment with phi": 2 * change(spell, taste),
    }
    hours = change(*[(p.sigma - p.tau_2) * lives.log_hours] * 2)
    index = pd.Index(EXPERIENCE[:OBSERVED_YEARS], name="experience")
    return pd.DataFrame({"hours": hours, **terms, "other": hours - sum(terms.values())}, index)


def _rows(panel: Panel, /, **columns: np.ndarray) -> pd.DataFrame:
    level = level_of(with_experience(panel))
    frame = pd.DataFrame({"experience": level + EXPERIENCE[0], "weight": panel.weight, **columns})
    return frame[is_observed(level) & (panel.weight > 0)]


def _covariance(frame: pd.DataFrame, x: str, y: str, by: list[str]) -> pd.Series:
    weight, keys = frame["weight"], [frame[name] for name in by]
    mean_x, mean_y, product = (
        (weight * z).groupby(keys).sum() / weight.groupby(keys).sum()
        for z in (frame[x], frame[y], frame[x] * frame[y])
    )
    return product - mean_x * mean_y


def _gini(rows: pd.DataFrame) -> float:
    """With debts it can exceed one, and it does not exist unless mean wealth is positive."""
    rows = rows.sort_values("wealth")
    share, wealth = rows["weight"] / rows["weight"].sum(), rows["wealth"]
    mean = share @ wealth
    return (share * (2 * share.cumsum() - share - 1)) @ wealth / mean if mean > 0 else np.nan
