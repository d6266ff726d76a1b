"""Decompose the variance of hours, and describe the distribution of wealth, at each year of experience.

The first three functions take any panel, real or simulated, and use its raw values with its weights.
`labour_wedge` needs what no survey sees, so it takes simulated lives. `curves` draws them for a fit.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from hetinc.data.panel import Panel
from hetinc.models.kaplan.parameters import EXPERIENCE, OBSERVED_YEARS, WEEKS_IN_A_YEAR, Parameters
from hetinc.models.kaplan.profiles import is_observed, period_of, with_experience
from hetinc.models.kaplan.simulation import Lives


def within_between(panel: Panel, groups: Sequence[str], *, variable: str = "log_hours") -> pd.DataFrame:
    """Split the variance of a variable into its parts within and between groups, at each experience.

    With Y for the variable and X for the group, the paper's equation (12) is::

        var(Y) = E[var(Y | X)] + var(E[Y | X])
                 within          between

    The variance within groups can change with experience merely because people move between groups. Its
    equation (13) takes that out, with s_t(X) for a group's share at experience t::

        composition effect in year t = sum over X of var_{t-1}(Y | X) * (s_t(X) - s_{t-1}(X))

    Args:
        panel: it needs `experience` or `age`. Its weights are used, and rows with a missing value are not.
        groups: the columns whose combinations of values make the groups, such as `["education", "race"]`.
        variable: the column whose variance is split.

    Returns:
        A table indexed by experience from 3 to 38, with the columns `total`, `within`, `between` and
        `within_fixed_mix`. The last is `within` less the composition effects up to that year.
    """
    group_columns = {f"group {name}": panel[name] for name in groups}
    rows = _observed_rows(panel, y=panel[variable], **group_columns).dropna()
    keys = [f"group {name}" for name in groups]
    cells = ["experience", *keys]
    total = _covariance(rows, "y", "y", ["experience"])

    # These have a row for each year of experience and a column for each group.
    group_variance = _covariance(rows, "y", "y", cells).unstack(keys)
    group_weight = rows.groupby(cells)["weight"].sum().unstack(keys).fillna(0)
    group_share = group_weight.div(group_weight.sum(axis=1), axis=0)

    within = (group_share * group_variance).sum(axis=1)
    last_years_variance = group_variance.shift().fillna(group_variance)  # this year's, for a new group
    composition_effects = (last_years_variance * group_share.diff()).sum(axis=1)
    return pd.DataFrame(
        {
            "total": total,
            "within": within,
            "between": total - within,
            "within_fixed_mix": within - composition_effects.cumsum(),
        }
    )


def hours_margins(panel: Panel) -> pd.DataFrame:
    """Split the variance of log annual hours into its extensive and intensive margins, at each experience.

    Annual hours are weeks employed times hours per week, which gives the paper's equation (4)::

        var(log hours) = var(log weeks) + var(log hours per week) + 2 cov(log weeks, log hours per week)

    Weeks employed are taken to be 52 less `weeks_unemployed`.

    Args:
        panel: it needs `hours`, `weeks_unemployed`, and `experience` or `age`. Its weights are used. Rows
            that were unemployed all year are left out.

    Returns:
        A table indexed by experience from 3 to 38. Its columns are `total`, `extensive` (weeks), `intensive`
        (hours per week) and `covariance`, so that `total = extensive + intensive + 2 * covariance`.
    """
    panel.require(["log_hours", "weeks_unemployed"], "Splitting hours into margins")
    share_employed = 1 - panel["weeks_unemployed"] / WEEKS_IN_A_YEAR
    log_weeks = np.log(np.where(share_employed > 0, share_employed, np.nan))  # up to a constant
    log_hours = panel["log_hours"]
    rows = _observed_rows(panel, annual=log_hours, weeks=log_weeks, weekly=log_hours - log_weeks).dropna()
    by = ["experience"]
    return pd.DataFrame(
        {
            "total": _covariance(rows, "annual", "annual", by),
            "extensive": _covariance(rows, "weeks", "weeks", by),
            "intensive": _covariance(rows, "weekly", "weekly", by),
            "covariance": _covariance(rows, "weeks", "weekly", by),
        }
    )


def wealth_statistics(panel: Panel) -> pd.DataFrame:
    """Describe the distribution of wealth at each year of experience, as in the paper's Figure 9.

    Wealth and wages are divided by the unweighted mean wage of their calendar year, which takes out growth
    and inflation. The statistics of log wealth are among the households with positive wealth.

    Args:
        panel: it needs `wealth`, `wage`, `hours`, and `experience` or `age`. Its weights are used.

    Returns:
        A table indexed by experience from 3 to 38. Its columns are the share with no wealth (zero or
        negative), the variance of log wealth, its covariances with log wages and with log hours, and the Gini
        coefficient of wealth. With debts the Gini can exceed 1, and it is NaN unless mean wealth is positive.
    """
    panel.require(["wealth", "log_wage", "log_hours"], "A table of wealth")
    wage = pd.Series(panel["wage"])
    mean_wage = wage.groupby(panel["year"]).transform("mean").to_numpy()
    rows = _observed_rows(
        panel,
        wealth=panel["wealth"] / mean_wage,
        log_wage=np.log(wage.to_numpy() / mean_wage),
        log_hours=panel["log_hours"],
    ).dropna()
    holders = rows[rows["wealth"] > 0]
    holders = holders.assign(log_wealth=np.log(holders["wealth"]))

    by = ["experience"]
    weight_of_all = rows.groupby(by)["weight"].sum()
    weight_of_holders = holders.groupby(by)["weight"].sum().reindex(weight_of_all.index).fillna(0)
    gini = pd.Series({experience: _gini(group) for experience, group in rows.groupby("experience")})
    return pd.DataFrame(
        {
            "share with no wealth": 1 - weight_of_holders / weight_of_all,
            "var(log wealth)": _covariance(holders, "log_wealth", "log_wealth", by),
            "cov(log wealth, log wage)": _covariance(holders, "log_wealth", "log_wage", by),
            "cov(log wealth, log hours)": _covariance(holders, "log_wealth", "log_hours", by),
            "Gini of wealth": gini,
        }
    ).rename_axis("experience")


def labour_wedge(parameters: Parameters, lives: Lives) -> pd.DataFrame:
    """Attribute the change in the variance of log hours over life to wages, consumption and unemployment.

    In logs, and up to a constant, the first-order condition for hours H has four terms::

        (sigma - tau_2) log H = (1 + tau_2) log w - gamma log c + (1 - chi)(1 + sigma) log hbar - log phi

    Here w is the wage, c is consumption, hbar is the share of the year free of unemployment, and phi is the
    disutility of work. Of the parameters, gamma is risk aversion, sigma the inverse Frisch elasticity, tau_2
    the progressivity of the earnings tax, and chi sets how unemployment changes the disutility of work. The
    term in hbar is the paper's labour wedge. Taking variances gives the paper's equations (3) and (8), with
    the taxes added.

    Args:
        parameters: those at which the lives were simulated.
        lives: from `simulate`.

    Returns:
        A table indexed by experience from 3 to 38. The column `hours` is the change in the variance of true
        log hours since experience 3, and the other columns add up to it. `wages`, `consumption` and
        `unemployment` are the variances of the terms, and a column "x with y" is twice a covariance. `other`
        holds the covariances that the paper leaves out, and the effect of the cap on hours.
    """
    p = parameters
    wage = (1 + p.tau_2) * lives.log_wage
    consumption = -p.gamma * lives.log_consumption
    unemployment = (1 - p.chi) * (1 + p.sigma) * lives.log_endowment
    phi = -lives.log_phi[:, None]
    hours = (p.sigma - p.tau_2) * lives.log_hours

    def centred(term: ArrayLike) -> np.ndarray:
        return np.asarray(term) - np.average(np.asarray(term), axis=0, weights=lives.weight)

    def covariance_change(x: ArrayLike, y: ArrayLike) -> np.ndarray:
        """The change since experience 3 in the covariance of two terms, in units of var(log hours)."""
        covariance = np.average(centred(x) * centred(y), axis=0, weights=lives.weight)[:OBSERVED_YEARS]
        return (covariance - covariance[0]) / float(p.sigma - p.tau_2) ** 2

    parts = {
        "wages": covariance_change(wage, wage),
        "consumption": covariance_change(consumption, consumption),
        "consumption with wages": 2 * covariance_change(consumption, wage),
        "consumption with phi": 2 * covariance_change(consumption, phi),
        "unemployment": covariance_change(unemployment, unemployment),
        "unemployment with consumption": 2 * covariance_change(unemployment, consumption),
        "unemployment with phi": 2 * covariance_change(unemployment, phi),
    }
    total = covariance_change(hours, hours)
    index = pd.Index(EXPERIENCE[:OBSERVED_YEARS], name="experience")
    return pd.DataFrame({"hours": total, **parts, "other": total - sum(parts.values())}, index)


def _observed_rows(panel: Panel, /, **columns: np.ndarray) -> pd.DataFrame:
    """The `columns`, with experience and weights, for the rows at experience 3 to 38 that have any weight."""
    period = period_of(with_experience(panel))
    frame = pd.DataFrame({"experience": period + EXPERIENCE[0], "weight": panel.weight, **columns})
    return frame[is_observed(period) & (panel.weight > 0)]


def _covariance(rows: pd.DataFrame, x: str, y: str, by: list[str]) -> pd.Series:
    """The weighted covariance E[xy] - E[x] E[y] of two columns, within each group of the columns `by`."""
    terms = pd.DataFrame({"one": 1.0, "x": rows[x], "y": rows[y], "xy": rows[x] * rows[y]})
    sums = terms.mul(rows["weight"], axis=0).groupby([rows[name] for name in by]).sum()
    means = sums.div(sums["one"], axis=0)
    return means["xy"] - means["x"] * means["y"]


def _gini(rows: pd.DataFrame) -> float:
    """The weighted Gini coefficient of `wealth`, E[(2 rank - 1) wealth] / E[wealth], with midpoint ranks.

    With debts it can exceed one. It is NaN unless mean wealth is positive.
    """
    order = np.argsort(rows["wealth"].to_numpy())
    wealth = rows["wealth"].to_numpy()[order]
    share = rows["weight"].to_numpy()[order] / rows["weight"].sum()
    mean = share @ wealth
    if not mean > 0:
        return np.nan
    centred_rank = 2 * share.cumsum() - share - 1
    return (share * centred_rank) @ wealth / mean
