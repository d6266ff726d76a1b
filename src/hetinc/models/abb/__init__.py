"""Arellano, Blundell and Bonhomme (2017): an income process whose persistence depends on the shock."""

from hetinc.estimation.estimate import fitter
from hetinc.models.abb.model import moments, simulate, solve
from hetinc.models.abb.parameters import Parameters
from hetinc.models.abb.presets import PRESETS
from hetinc.models.abb.problem import problem
from hetinc.models.abb.synthetic import simulate_panel

fit = fitter(problem)

__all__ = ["PRESETS", "Parameters", "fit", "moments", "problem", "simulate", "simulate_panel", "solve"]
