"""Guvenen, Karahan, Ozkan and Song (2021): earnings with mixtures of normal shocks, and nonemployment."""

from hetinc.estimation.estimate import fitter
from hetinc.models.gkos.chain import solve
from hetinc.models.gkos.model import Lives, moments, simulate
from hetinc.models.gkos.nonemployment import nonemployment_risk
from hetinc.models.gkos.presets import PRESETS, published
from hetinc.models.gkos.problem import problem
from hetinc.models.gkos.process import Parameters
from hetinc.models.gkos.synthetic import simulate_panel

fit = fitter(problem)

__all__ = [
    "PRESETS",
    "Lives",
    "Parameters",
    "fit",
    "moments",
    "nonemployment_risk",
    "problem",
    "published",
    "simulate",
    "simulate_panel",
    "solve",
]
