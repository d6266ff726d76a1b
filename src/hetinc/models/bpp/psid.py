"""The covariances of BPP's own PSID sample, which ship with the package for `hetinc demo`.

experiments/bpp_demo_moments.py computes them. They hold no household's record.
"""

from importlib.resources import files

import numpy as np
import pandas as pd

from hetinc.estimation.moments.cells import Moments
from hetinc.estimation.problems.problem import Problem
from hetinc.messages import Message
from hetinc.models.bpp.data import GrowthMoments
from hetinc.models.bpp.presets import CONSUMPTION_YEARS, INCOME_YEARS
from hetinc.models.bpp.specification import minimum_distance_problem

CREDIT = Message(
    "bpp-psid-credit",
    "The moments come from the Panel Study of Income Dynamics (University of Michigan), with consumption "
    "imputed from the Consumer Expenditure Survey (BLS), as prepared by Blundell, Pistaferri and "
    "Preston (2008).",
)


def psid_problem() -> Problem:
    """Build the problem of fitting the preset `bpp2008` to the PSID moments that ship with the package."""
    with (files("hetinc.models.bpp") / "psid_moments.npz").open("rb") as file:
        stored = dict(np.load(file, allow_pickle=False))
    labels = pd.DataFrame({name: stored[name] for name in ("moment", "year", "lead")})
    moments = Moments(
        labels, stored["values"], stored["covariance"], stored["counts"], int(stored["households"])
    )
    income = [(year - 1, year) for year in INCOME_YEARS.tolist()]
    consumption = [(year - 1, year) for year in CONSUMPTION_YEARS.tolist()]
    problem = minimum_distance_problem(GrowthMoments(income, consumption, moments), preset="bpp2008")
    return problem.changed(notes=[CREDIT, *problem.reporting.notes])
