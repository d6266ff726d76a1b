"""Income processes fitted to autocovariances, and their Markov chains."""

from hetinc.estimation.estimate import fitter
from hetinc.models.income_process.model import Chains, Parameters, moments, simulate, solve
from hetinc.models.income_process.presets import PRESETS
from hetinc.models.income_process.problem import problem
from hetinc.models.income_process.synthetic import simulate_panel

fit = fitter(problem)

__all__ = [
    "PRESETS",
    "Chains",
    "Parameters",
    "fit",
    "moments",
    "problem",
    "simulate",
    "simulate_panel",
    "solve",
]
