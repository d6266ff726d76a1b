"""Kaplan, Moll and Violante's (2018) earnings process in quarterly rates, fitted to moments of annual sums.

Log earnings are the sum of two components that decay and now and then jump; `Parameters` gives the equations.
`fit` estimates the process from a panel, a table of moments or an export from the Global Repository of Income
Dynamics, and `problem` builds the same estimation problem without solving it. At given parameters, `moments`
computes the moments, `simulate` and `simulate_panel` draw earnings, and `solve` puts the process on a grid in
continuous time. `hetinc.discretise` makes a small quarterly or yearly chain of it.
"""

from hetinc.estimation.estimate import fitter
from hetinc.models.kmv.model import moments, solve
from hetinc.models.kmv.presets import PRESETS
from hetinc.models.kmv.problem import problem
from hetinc.models.kmv.process import Parameters, simulate
from hetinc.models.kmv.starts import with_best_start
from hetinc.models.kmv.synthetic import simulate_panel

fit = fitter(with_best_start(problem))

__all__ = ["PRESETS", "Parameters", "fit", "moments", "problem", "simulate", "simulate_panel", "solve"]
