"""How often the warnings on ids, bands, top codes and absent years fire: on clean panels, on panels with
the fault, and on the survey files."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from designs.untidy import bpp_cells, heavy_tailed, rotating
from harness import DATA, Experiment

import hetinc
from hetinc.data.coarsening import band_and_top_code_warnings
from hetinc.data.gaps import edge_warnings, hole_messages
from hetinc.data.identifiers import id_warnings

Change = Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]
HOUSEHOLDS = (200, 500, 1_500)
SURVEYS = {
    "abb_panel.csv": {},
    "bpp_growth.csv": {},
    "bpp_growth_college.csv": {},
    "bpp_growth_no_college.csv": {},
    "bpp_levels.csv": {},
    "bps_panel.csv.gz": {"log_earnings": "log_y1", "log_hours": "log_h1", "log_consumption": "log_c"},
    "bps_raw.dta": {"id": "person", "earnings": "ly", "consumption": "totcons"},
    "cex_households.dta": {"earnings": "wageh", "consumption": "ndur"},
    "psid_all_ages_biennial.csv.gz": {},
    "psid_couples_biennial.dta": {"id": "hh_id", "age": "ageH", "income": "incF", "earnings": "earnH"},
    "psid_heads.csv.gz": {"id": "person", "earnings": "ly", "income": "y"},
    "ziliak_labor_supply.csv": {"log_wage": "lnwg", "log_hours": "lnhr"},
}


def clean(number: int) -> pd.DataFrame:
    """Heavy-tailed incomes on the PSID's cells or a rotating survey's, less a random tenth of rows."""
    rng = np.random.default_rng(number)
    households = HOUSEHOLDS[number % len(HOUSEHOLDS)]
    if number % 2:
        rows = rotating(rng, 2 * households, range(1990, 2002), range(25, 61), stay=6)
    else:
        cells = bpp_cells()[["id", "year", "age"]]
        rows = cells[cells["id"].isin(rng.choice(cells["id"].unique(), households, replace=False))]
    return with_incomes(rows[rng.random(len(rows)) > 0.1], rng)


def with_incomes(rows: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Adds `income`, and the `lasting` part of its log. A tenth of the ages are a year out."""
    household = pd.factorize(rows["id"])[0]
    wave = (rows["year"] - rows["year"].min()).to_numpy()
    permanent, transitory = heavy_tailed(rng, 2, household.max() + 1, wave.max() + 1)
    lasting = rng.normal(0, 0.4, (len(permanent), 1)) + 0.02**0.5 * permanent.cumsum(axis=1)
    logs = 10.5 + lasting + 0.04**0.5 * transitory
    interview_came_early = rng.random(len(rows)) < 0.1
    return rows.assign(
        age=rows["age"] - interview_came_early,
        income=np.exp(logs[household, wave]),
        lasting=lasting[household, wave],
    )


def to_digits(income: pd.Series, digits: np.ndarray | int) -> pd.Series:
    unit = 10 ** (np.floor(np.log10(income)) + 1 - digits)
    return unit * np.round(income / unit)


def as_respondents_round(rows: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """A quarter each: exact, to two digits, to the nearest 5,000, and to one digit."""
    habit = rng.integers(4, size=len(rows))
    income = to_digits(rows["income"], np.array([6, 2, 6, 1])[habit])
    return rows.assign(income=income.mask(habit == 2, 5_000 * np.round(income / 5_000).clip(1)))


def renumbered(rows: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    numbers = pd.Series(rng.random(len(rows)), rows.index).groupby(rows["year"]).rank()
    return rows.assign(person=rows["id"], id=numbers)


def in_bands(bands: int, rows: pd.DataFrame, _: np.random.Generator) -> pd.DataFrame:
    band = np.digitize(rows["income"], np.geomspace(10_000, 120_000, bands - 1))
    return rows.assign(income=rows["income"].groupby(band).transform("median"))


def capped(share: float, by_year: bool, rows: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    groups = rows["year"] if by_year else np.zeros(len(rows))
    cap = to_digits(rows["income"].groupby(groups).transform("quantile", 1 - share), 2)
    return rows.assign(income=as_respondents_round(rows, rng)["income"].clip(upper=cap))


def without_rows_when_idle(slope: float, rows: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """On top of the random holes. `slope` is that of the log odds of no work in persistent log income."""
    return rows[rng.logistic(size=len(rows)) > -2.5 + slope * rows["lasting"]]


def register_without_idle_years(rows: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The same households, followed for twelve years, with no other cause of absence."""
    cells = pd.MultiIndex.from_product([rows["id"].unique(), range(1990, 2002)], names=["id", "year"])
    register = cells.to_frame(index=False).eval("age = 25 + id % 25 + year - 1990")
    return without_rows_when_idle(-3.0, with_incomes(register, rng), rng)


CLEAN: dict[str, Change] = {
    "exact": lambda rows, _: rows,
    "rounded as respondents do": as_respondents_round,
    "rounded to two digits, no ages": lambda rows, _: rows.drop(columns="age").assign(
        income=to_digits(rows["income"], 2)
    ),
}
FAULTY: dict[str, tuple[str, Change]] = {
    "ids drawn anew in each wave": ("id", renumbered),
    "the same, no ages": ("id", lambda rows, rng: renumbered(rows.drop(columns="age"), rng)),
    "9 bands": ("bands or cap", partial(in_bands, 9)),
    "20 bands": ("bands or cap", partial(in_bands, 20)),
    "top 3% capped": ("bands or cap", partial(capped, 0.03, False)),
    "top 10% capped, by year": ("bands or cap", partial(capped, 0.1, True)),
    "idle years absent, slope -3": ("holes", partial(without_rows_when_idle, -3.0)),
    "idle years absent, slope -1": ("holes", partial(without_rows_when_idle, -1.0)),
    "idle years absent from a register": ("edges", register_without_idle_years),
}
CHECKS: dict[str, Callable[[hetinc.Panel, str], list[str]]] = {
    "id": lambda panel, _: id_warnings(panel.frame, panel.frame),
    "bands or cap": lambda panel, name: band_and_top_code_warnings(name, panel[name], panel["year"]),
    "holes": lambda panel, name: hole_messages(panel, name.removeprefix("log_"))[1],
    "edges": edge_warnings,
}


def rates(samples: int) -> pd.DataFrame:
    """The share of samples with each warning, for each number of households and in all."""
    designs = {name: (list(CHECKS), change) for name, change in CLEAN.items()}
    designs |= {name: ([check], change) for name, (check, change) in FAULTY.items()}
    records = []
    for number in range(samples):
        rows = clean(number)
        for design, (checks, change) in designs.items():
            panel = hetinc.Panel(change(rows, np.random.default_rng([number, 1])).drop(columns="lasting"))
            for check in checks:
                fired = bool(CHECKS[check](panel, "income"))
                records.append((design, check, HOUSEHOLDS[number % len(HOUSEHOLDS)], fired))
    table = pd.DataFrame(records, columns=["design", "warning", "households", "fired"])
    by_size = table.pivot_table("fired", ["design", "warning"], "households", sort=False)
    return by_size.assign(all=table.groupby(["design", "warning"])["fired"].mean())


def on_surveys() -> dict[str, list[str]]:
    """The warnings on every amount of each survey file that is at hand, and on two known faults in them."""
    panels = {
        name: hetinc.read_panel(DATA / name, roles)
        for name, roles in SURVEYS.items()
        if (DATA / name).exists()
    }
    if "bps_raw.dta" in panels:
        panels["bps_raw.dta, by its column id"] = hetinc.read_panel(DATA / "bps_raw.dta", {"earnings": "ly"})
    if "psid_heads.csv.gz" in panels:
        workers = panels["psid_heads.csv.gz"].keep("earnings > 0").frame.drop(columns="income")
        panels["psid_heads.csv.gz, without its zeros"] = hetinc.Panel(workers)
    found = {}
    for file, panel in panels.items():
        found[file] = CHECKS["id"](panel, "")
        for name in panel.columns:
            role = name.removeprefix("log_")
            if role in ("earnings", "income", "wage", "consumption"):
                found[file] += CHECKS["bands or cap"](panel, name)
            if role in ("earnings", "income", "wage"):
                found[file] += CHECKS["holes"](panel, name)
                found[file] += CHECKS["edges"](panel, role) if "id" in panel else []
    return found


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    samples = 3 if experiment.quick else 240
    table = rates(samples)
    print(
        f"The share of {samples} samples with the warning, by their households\n{table.round(3).to_string()}"
    )
    surveys = {} if experiment.quick else on_surveys()
    for file, warnings in surveys.items():
        print(f"{file}:", *(warnings or ["no warning"]), sep="\n  ")
    table.to_csv(experiment.folder / "rates.csv")
    experiment.record(samples=samples, surveys=surveys)
