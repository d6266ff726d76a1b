"""Simulated stand-ins for the survey files, with the columns that the experiments use.

They let an experiment run where the real file is missing. Their numbers say nothing about any survey.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import hetinc

PHI, PSI = 0.65, 0.05  # the pass-through of permanent and of transitory shocks to consumption
SCHOOL = np.array([4, 8, 10, 12, 12, 14, 16, 17])  # the years in each of the PSID's brackets


def prices() -> pd.DataFrame:
    year = np.arange(1967, 2003)
    rates = {"cpi": 0.04, "pfood": 0.038, "palc": 0.042, "pfutil": 0.03, "ptran": 0.035}
    wobble = np.random.default_rng(0).normal(0, 0.02, (len(rates), len(year)))
    levels = 100 * np.exp(np.outer([*rates.values()], year - 1983) + wobble)
    return pd.DataFrame({"year": year, **dict(zip(rates, levels.round(1), strict=True))})


def lives(seed: int, households: int, years: range, youngest: int, oldest: int) -> pd.DataFrame:
    """Heavy-tailed lives from age 20, in constant prices. Each household is seen for one spell of `years`."""
    rng, ages = np.random.default_rng(seed), np.arange(20, oldest + 1)
    shape, each = (households, len(ages)), (households, 1)

    def shocks(variance: float) -> np.ndarray:
        return np.sqrt(variance * 3 / 5) * rng.standard_t(5, shape)

    born = rng.integers(years[0] - oldest + 6, years[-1] - youngest - 4, each)
    bracket = rng.choice(8, each, p=[0.02, 0.06, 0.14, 0.2, 0.18, 0.18, 0.14, 0.08])
    level = rng.normal(0, 0.25, each) + 0.07 * (SCHOOL[bracket] - 12) + 0.01 * (born - 1940) * (bracket > 4)
    permanent, transitory = shocks(0.012).cumsum(axis=1), shocks(0.02)
    profile, taste = 0.5 * (1 - ((ages - 50) / 30) ** 2), rng.normal(0, 0.12, each)
    unemployed = (rng.random(shape) < 0.08 + 0.22 * np.exp(-(ages - 20) / 9)) * rng.integers(1, 22, shape)
    log_wage = 1.8 + profile + level + permanent + transitory
    hours = 2150 * (1 - unemployed / 52) * np.exp(taste + 0.2 * transitory - 0.05 * permanent + shocks(0.015))
    earnings = np.exp(log_wage + shocks(0.01)) * hours
    spending = 9.1 + 0.7 * profile + PHI * (level + permanent) + PSI * transitory + taste
    spending = spending + shocks(0.005).cumsum(axis=1)
    year, last = born + ages, rng.integers(years[0] + 4, years[-1] + 25, each)
    columns = {
        "id": np.arange(1, households + 1)[:, None],
        "year": year,
        "age": ages,
        "bracket": bracket + 1,
        "children": np.clip(rng.poisson(1.6, each) - np.abs(ages - 37) // 7, 0, None),
        "white": rng.random(each) < 0.85,
        "unemployed": unemployed,
        "hours": hours.round(),
        "earnings": earnings.round(),
        "spouse": (rng.random(each) < 0.5) * np.exp(9 + 0.5 * level + shocks(0.05)).round(),
        "consumption": np.exp(spending + shocks(0.04)).round(),
        "food": np.exp(0.85 * spending + shocks(0.05)).round(),
        "wealth": np.exp(9 + (ages - 35) / 12 + level + permanent + rng.normal(0, 0.8, each)).round() - 3000,
    }
    seen = np.isin(year, years) & (ages >= youngest) & (year <= last)
    return pd.DataFrame({name: np.broadcast_to(column, shape)[seen] for name, column in columns.items()})


def bpp_levels(seed: int = 1, households: int = 1765) -> pd.DataFrame:
    rows = lives(seed, households, range(1978, 1993), 30, 65)
    consumption = np.log(rows["consumption"]).mask(rows["year"].isin([1987, 1988]))
    return rows[["id", "year", "age"]].assign(
        log_income=np.log(rows["earnings"]), log_consumption=consumption
    )


def bpp_growth(seed: int, households: int) -> pd.DataFrame:
    rows = bpp_levels(seed, households)
    growth = rows.groupby("id")[["log_income", "log_consumption"]].diff().add_prefix("d")
    growth -= growth.groupby(rows["year"]).transform("mean")
    return rows[["id", "year"]].join(growth).dropna(subset="dlog_income")


def _nominal(rows: pd.DataFrame) -> pd.DataFrame:
    index = prices().set_index("year").loc[rows["year"]].set_index(rows.index)
    money = rows[["earnings", "spouse", "consumption", "wealth"]].mul(index["cpi"] / 100, axis=0).round()
    return rows.assign(
        **money, food=(rows["food"] * (index["pfood"] / 100) ** 0.2).round(), pf=index["pfood"]
    )


def psid_heads() -> pd.DataFrame:
    rows = _nominal(lives(4, 6000, range(1981, 1993), 20, 65)).query("year != 1991")
    year, income = rows["year"], rows["earnings"] + rows["spouse"]
    food = rows["food"].mask(year.isin([1987, 1988]))
    names = {"id": "person", "earnings": "ly", "spouse": "wly", "children": "kids"}
    constant = {"seo": 0, "sex": 1, "marit": 1, "fchg": 0, "weight": 1, "fstmp": 0, "asset": 0}
    return (
        rows[["year", "age", "hours", *names]]
        .rename(columns=names)
        .assign(
            **constant, y=income, food=0.8 * food, fout=0.2 * food, ftax=(0.15 * income).mask(year == 1992)
        )
        .assign(educ=np.where(year < 1990, rows["bracket"], SCHOOL[rows["bracket"] - 1]))
        .assign(
            fsize=2 + rows["children"], race=2 - rows["white"], wealth=rows["wealth"].where(year % 5 == 3)
        )
        .assign(unemp_hours=40 * rows["unemployed"], empst=np.where(rows["unemployed"] > 15, 3, 1))
    )


def cex_households() -> pd.DataFrame:
    rows = _nominal(lives(5, 15_000, range(1980, 1993), 30, 65)).groupby("id").sample(random_state=0)
    weeks, works = 52 - rows["unemployed"], 1.0 * (rows["spouse"] > 0)
    names = {"earnings": "wageh", "spouse": "wagew", "consumption": "ndur", "children": "kid"}
    return (
        rows[["year", "age", "pf", *names]]
        .rename(columns=names)
        .assign(
            complete=1, yb=rows["year"] - rows["age"], ncomp=2 + rows["children"], region=1 + rows["id"] % 4
        )
        .assign(hourh=(rows["hours"] / weeks).round(), weekh=weeks, hourw=35 * works, weekw=45 * works)
        .assign(food=0.8 * rows["food"], fout=0.2 * rows["food"], race=np.where(rows["white"], "1", "2"))
        .assign(educh=np.array([1, 1, 2, 3, 3, 4, 5, 6])[rows["bracket"] - 1])
    )


def abb_panel() -> pd.DataFrame:
    rows = lives(6, 2400, range(1998, 2009, 2), 25, 60)
    rows = rows[rows["id"].isin(rows["id"].value_counts().loc[lambda waves: waves == 6].index[:792])]
    levels = rows[["earnings", "consumption"]].assign(assets=rows["wealth"] + 3001)
    logs = np.log(levels).set_axis(["log_income", "log_consumption", "log_assets"], axis=1)
    return rows[["id", "year", "age"]].join([logs - logs.mean(), levels.add_suffix("_level")])


def psid_all_ages() -> pd.DataFrame:
    rows = lives(7, 7000, range(1998, 2015, 2), 22, 65)
    same = rows[["id", "year", "age", "children", "consumption", "wealth"]]
    who = {"education": SCHOOL[rows["bracket"] - 1], "race": 2 - rows["white"], "region": 1 + rows["id"] % 4}
    return same.assign(src=1, married=1, **who, income=2.4 * (rows["earnings"] + rows["spouse"]))


def _couples() -> pd.DataFrame:
    """Biennial couples from the two-earner model, since no other would give its fit anything to find."""
    rows = hetinc.bps.simulate_panel(households=3008, seed=8).frame
    rng, couples = np.random.default_rng(8), rows["id"].max() + 1
    traits = {name: rng.integers(1, 4, couples)[rows["id"]] for name in ("educ", "weduc", "race", "wrace")}
    return rows.assign(**traits, kids=rng.poisson(1.2, couples).clip(0, 6)[rows["id"]])


def bps_panel() -> pd.DataFrame:
    rows = _couples()
    logs = {"c": rows["log_consumption"]}
    for earner, prefix in ((1, "log_"), (2, "log_spouse_")):
        earnings, hours = rows[f"{prefix}earnings"], rows[f"{prefix}hours"]
        logs |= {f"y{earner}": earnings, f"h{earner}": hours, f"w{earner}": earnings - hours}
    growth = pd.DataFrame(logs).groupby(rows["id"]).diff().drop(columns=["h1", "h2"])
    share = 1 / (1 + np.exp(logs["y2"] - logs["y1"]).fillna(0))
    same = rows[["id", "year", "age", "spouse_age", "mu", "chi", "pi", "s"]]
    columns = [pd.DataFrame(logs).add_prefix("log_"), (growth - growth.mean()).add_prefix("d")]
    return same.join(columns).assign(q=share.groupby(rows["id"]).shift())


def bps_raw() -> pd.DataFrame:
    rows, rng = _couples(), np.random.default_rng(9)
    works = rows["log_spouse_earnings"].notna()
    amounts = {"ly": "earnings", "wly": "spouse_earnings", "hours": "hours", "hourw": "spouse_hours"}
    return rows[["age", "educ", "weduc", "race", "wrace", "kids"]].assign(
        **{name: np.exp(rows[f"log_{role}"]).fillna(0) for name, role in amounts.items()},
        price=1.0,
        tyoth=0,
        outkid=5,
        empst=1,
        wempst=np.where(works, 1, 6),
        **{name: rng.integers(0, 2, len(rows)) for name in ("mort1_dum", "mort2_dum")},
        person=rows["id"],
        wife_employed=1 * works,
        year=rows["year"] - 1900,
        agew=rows["spouse_age"],
        yb=rows["year"] - 1900 - rows["age"],
        wyb=rows["year"] - 1900 - rows["spouse_age"],
        state=1 + rows["id"] % 5,
        smsa=1 + rows["id"] % 6,
        fsize=2 + rows["kids"],
        log_c=rows["log_consumption"],
        log_y=rows["log_earnings"],
        log_yw=rows["log_spouse_earnings"],
        log_w=rows["log_earnings"] - rows["log_hours"],
        log_ww=rows["log_spouse_earnings"] - rows["log_spouse_hours"],
        tot_assets3=rows["wealth"],
    )


def poverty_lines() -> pd.DataFrame:
    sizes = [(size, kids) for size in range(2, 10) for kids in range(size - 1)]
    rows = [(year, *cell, 5_000 + 3_500 * cell[0]) for year in range(1998, 2009) for cell in sizes]
    return pd.DataFrame(rows, columns=["year", "fsize", "kids", "poverty_line"])


def psid_couples() -> pd.DataFrame:
    rows = _couples().dropna(subset="log_spouse_earnings")
    amounts = {"earnH": "earnings", "earnW": "spouse_earnings", "hoursH": "hours", "hoursW": "spouse_hours"}
    names = {"id": "hh_id", "age": "ageH", "spouse_age": "ageW", "educ": "scH", "weduc": "scW"}
    return (
        rows[["year", "wealth", *names]]
        .rename(columns=names)
        .assign(**{name: np.exp(rows[f"log_{role}"]) for name, role in amounts.items()})
        .assign(consumption=np.exp(rows["log_consumption"]), annual1=1.0)
    )


STAND_INS: dict[str, Callable[[], pd.DataFrame]] = {
    "abb_panel.csv": abb_panel,
    "bpp_growth.csv": partial(bpp_growth, 1, 1765),
    "bpp_growth_college.csv": partial(bpp_growth, 2, 880),
    "bpp_growth_no_college.csv": partial(bpp_growth, 3, 885),
    "bpp_levels.csv": bpp_levels,
    "bps_panel.csv.gz": bps_panel,
    "bps_raw.dta": bps_raw,
    "cex_households.dta": cex_households,
    "poverty_lines.dta": poverty_lines,
    "prices.csv": prices,
    "psid_all_ages_biennial.csv.gz": psid_all_ages,
    "psid_couples_biennial.dta": psid_couples,
    "psid_heads.csv.gz": psid_heads,
}
