"""Blundell, Pistaferri and Preston (2008), "Consumption Inequality and Partial Insurance"."""

from hetinc.estimation.estimate import fitter
from hetinc.models.bpp.closed_form import closed_form, self_insurance
from hetinc.models.bpp.model import Layout, Parameters, moments, simulate, solve
from hetinc.models.bpp.presets import PRESETS
from hetinc.models.bpp.problem import problem
from hetinc.models.bpp.synthetic import simulate_panel

fit = fitter(problem)

__all__ = [
    "PRESETS",
    "Layout",
    "Parameters",
    "closed_form",
    "fit",
    "moments",
    "problem",
    "self_insurance",
    "simulate",
    "simulate_panel",
    "solve",
]
