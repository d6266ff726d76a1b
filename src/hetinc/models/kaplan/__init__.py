"""Kaplan (2012), "Inequality and the Life Cycle": labour supply, unemployment and wealth."""

from hetinc.estimation.estimate import fitter
from hetinc.models.kaplan.calibration import Targets, calibrate
from hetinc.models.kaplan.checks import check as check
from hetinc.models.kaplan.counterfactuals import (
    consumption_equivalent,
    insurance,
    mpc,
    revenue,
    welfare,
)
from hetinc.models.kaplan.decompositions import hours_margins, labour_wedge, wealth_statistics, within_between
from hetinc.models.kaplan.facts import data_profiles
from hetinc.models.kaplan.model import Profiles, moments
from hetinc.models.kaplan.optimal_tax import optimal_progressivity
from hetinc.models.kaplan.parameters import Grids, Parameters
from hetinc.models.kaplan.presets import PRESETS
from hetinc.models.kaplan.problem import problem
from hetinc.models.kaplan.simulation import draw, simulate
from hetinc.models.kaplan.solver import solve
from hetinc.models.kaplan.synthetic import simulate_panel

fit = fitter(problem)

__all__ = [
    "PRESETS",
    "Grids",
    "Parameters",
    "Profiles",
    "Targets",
    "calibrate",
    "consumption_equivalent",
    "data_profiles",
    "draw",
    "fit",
    "hours_margins",
    "insurance",
    "labour_wedge",
    "moments",
    "mpc",
    "optimal_progressivity",
    "problem",
    "revenue",
    "simulate",
    "simulate_panel",
    "solve",
    "wealth_statistics",
    "welfare",
    "within_between",
]
