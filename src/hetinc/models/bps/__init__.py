"""Blundell, Pistaferri and Saporta-Eksten (2016), "Consumption Inequality and Family Labor Supply"."""

from hetinc.estimation.estimate import fitter
from hetinc.models.bps.model import Layout, Parameters, State, moments, simulate, solve
from hetinc.models.bps.presets import PRESETS
from hetinc.models.bps.problem import problem
from hetinc.models.bps.synthetic import simulate_panel

fit = fitter(problem)

__all__ = [
    "PRESETS",
    "Layout",
    "Parameters",
    "State",
    "fit",
    "moments",
    "problem",
    "simulate",
    "simulate_panel",
    "solve",
]
