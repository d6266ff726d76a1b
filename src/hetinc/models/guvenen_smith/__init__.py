"""Guvenen and Smith (2010), "Inferring Labor Income Risk from Economic Choices".

Households differ in how fast their income grows, learn their own growth rate as they work, and save in one
bond. Their consumption reveals how much they knew in advance, and so how much of the rise in income
inequality with age is risk. The model is estimated by indirect inference.
"""

# How the files fit together:
#   the model       parameters -> learning, economy -> transitions, retirement -> solver -> simulation
#   the data        effects, income_profile, wealth -> data -> survey_pattern
#   the estimator   filling -> auxiliary -> model (the binding function) -> derivatives
#   its set-up      presets, space, data_checks -> problem
#   after a fit     postestimation, with auxiliary_table, life_cycle and ridge; counterfactuals

from hetinc.estimation.estimate import fitter
from hetinc.models.guvenen_smith.counterfactuals import consumption_equivalent, insurance, mpc, welfare
from hetinc.models.guvenen_smith.linear_quadratic import linear_quadratic
from hetinc.models.guvenen_smith.model import moments
from hetinc.models.guvenen_smith.parameters import Grids, Parameters
from hetinc.models.guvenen_smith.postestimation import inequality
from hetinc.models.guvenen_smith.presets import PRESETS
from hetinc.models.guvenen_smith.problem import problem
from hetinc.models.guvenen_smith.simulation import draw, simulate
from hetinc.models.guvenen_smith.solver import solve
from hetinc.models.guvenen_smith.synthetic import simulate_panel

fit = fitter(problem)

__all__ = [
    "PRESETS",
    "Grids",
    "Parameters",
    "consumption_equivalent",
    "draw",
    "fit",
    "inequality",
    "insurance",
    "linear_quadratic",
    "moments",
    "mpc",
    "problem",
    "simulate",
    "simulate_panel",
    "solve",
    "welfare",
]
