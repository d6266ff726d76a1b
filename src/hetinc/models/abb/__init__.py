"""Arellano, Blundell and Bonhomme (2017): an income process whose persistence depends on the shock.

Residual log income is a persistent component, eta, plus an independent transitory one, eps, and optionally a
household fixed effect, zeta. Eta is a Markov process that is specified by its conditional quantiles, so a
large shock can weaken the link with past income. `fit` estimates the process by maximum likelihood, and
`Parameters` states it in full.
"""

from hetinc.estimation.estimate import fitter
from hetinc.models.abb.model import moments, simulate, solve
from hetinc.models.abb.parameters import Parameters
from hetinc.models.abb.presets import PRESETS
from hetinc.models.abb.problem import problem
from hetinc.models.abb.synthetic import simulate_panel

fit = fitter(problem)

__all__ = ["PRESETS", "Parameters", "fit", "moments", "problem", "simulate", "simulate_panel", "solve"]
