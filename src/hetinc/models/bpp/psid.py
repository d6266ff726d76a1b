"""The covariances of BPP's own PSID sample, which ship with the package for the demo.

experiments/bpp_demo_moments.py computes them. They hold no household's record.
"""

from importlib.resources import files

import numpy as np
import pandas as pd

from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.problems.problem import Problem
from hetinc.models.bpp.data import Growth
from hetinc.models.bpp.presets import CONSUMPTION_YEARS, INCOME_YEARS
from hetinc.models.bpp.problem import from_growth

CREDIT = (
    "The moments come from the Panel Study of Income Dynamics (University of Michigan), with consumption "
    "imputed from the Consumer Expenditure Survey (BLS), as prepared by Blundell, Pistaferri and "
    "Preston (2008)."
)


def psid_problem() -> Problem:
    with (files("hetinc.models.bpp") / "psid_moments.npz").open("rb") as file:
        stored = dict(np.load(file, allow_pickle=False))
    labels = pd.DataFrame({name: stored[name] for name in ("moment", "year", "lead")})
    moments = Moments(
        labels, stored["values"], stored["covariance"], stored["counts"], int(stored["households"])
    )
    income, consumption = (
        [(y - 1, y) for y in years.tolist()] for years in (INCOME_YEARS, CONSUMPTION_YEARS)
    )
    problem = from_growth(Growth(income, consumption, moments), preset="bpp2008")
    return problem.changed(notes=[CREDIT, *problem.reporting.notes])
