"""Kaplan's model away from the fit's start, with a separate survey of consumption.

Only measurement error has heavy tails: households who faced heavy-tailed wages would obey another model.
"""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
from kaplan_psid import samples

from designs.untidy import Design, heavy_tailed, rotating
from hetinc import Panel, kaplan
from hetinc.models.kaplan.parameters import AGE_AT_ENTRY, EXPERIENCE
from hetinc.models.kaplan.synthetic import average_hours, simulate_lives, survey_reports

TRUTH = {"gamma": 2.6, "sigma": 1.9, "borrowing_limit": -0.3, "chi": -0.3, "beta": 0.987}
GRIDS = kaplan.Grids(assets=16, phi=2, fixed=3, persistent=5, transitory=3)  # for the data and the fit alike
YEARS, AGES = range(1981, 1993), range(22, 60)


@functools.cache
def parameters():
    p = kaplan.Parameters(**TRUTH, cv_phi=0.4, mean_phi=80.0)
    return replace(p, average_hours=average_hours(p, GRIDS))


@functools.cache
def real_cells():
    """The rows of the PSID and the CEX, at the model's ages. Wealth is 0 where it was asked, else NaN."""
    cells = []
    for sample in samples():
        entry = pd.Series(sample["year"] - sample["experience"]).groupby(sample.household).transform("min")
        rows = pd.DataFrame({"id": sample.household, "year": sample["year"]})
        rows["age"] = (sample["year"] - entry).astype(int) + AGE_AT_ENTRY
        rows["wealth"] = 0 * sample["wealth"] if "wealth" in sample else np.nan
        cells.append(rows[rows["age"].isin(AGES)])
    return cells


def reported(rng, rows):
    p, people = parameters(), rows["id"].max() + 1
    exact = replace(p, v_mu_y=0.0, v_mu_h=0.0, v_mu_c=0.0)
    reports = survey_reports(exact, simulate_lives(p, int(people), rng.integers(2**31), GRIDS), seed=0)
    errors = heavy_tailed(rng, 3, people, len(AGES), jump=150.0, rare=0.015)
    errors *= np.sqrt([p.v_mu_y, p.v_mu_h, p.v_mu_c])[:, None, None]
    reports["log_wage"] += errors[0] - errors[1] - (p.v_mu_y + p.v_mu_h) / 2
    reports["log_hours"] += errors[1]
    reports["log_consumption"] += errors[2]
    level = rows["age"] - AGES[0]
    columns = {name: x[rows["id"], level] + rows.get(name, 0) for name, x in reports.items()}
    return rows.assign(experience=EXPERIENCE[level], **columns).drop(columns="log_income")


def draw(rng, pattern, wrong):
    if pattern == "psid":
        cells = real_cells()
    else:
        cells = rotating(rng, 8_000, YEARS, AGES, stay=6), rotating(rng, 9_000, YEARS, AGES, stay=1)
    panel, survey = (reported(rng, rows) for rows in cells)
    survey["log_consumption"] += wrong * 0.2 * np.sin(np.pi * (survey["age"] - AGES[0]) / len(AGES))
    return {
        "panel": Panel(panel.drop(columns="log_consumption")),
        "survey": Panel(survey.drop(columns=["id", "wealth"])),
        "grids": GRIDS,
    }


DESIGN = Design(kaplan.fit, draw, TRUTH, "consumption has a hump of 20% in middle age", samples=60)
