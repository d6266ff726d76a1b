"""Insurable and uninsurable wage risk, after Heathcote, Storesletten and Violante (2007, 2012).

People choose consumption and hours, and can insure some of their wage shocks but not others. The variances
and covariances of log wages, hours and consumption have closed forms. Fitting them gives risk aversion, the
Frisch elasticity of hours, and the variance of each kind of shock in each year.
"""

from hetinc.estimation.estimate import fitter
from hetinc.models.hsv.counterfactuals import (
    consumption_equivalent,
    insurance,
    mpc,
    optimal_progressivity,
    revenue,
    welfare,
)
from hetinc.models.hsv.decompositions import pass_through
from hetinc.models.hsv.equilibrium import (
    State,
    allocate,
    arrow_price,
    bond_price,
    household_shifts,
    risk_free_rate,
    transfer,
    wealth,
)
from hetinc.models.hsv.model import Layout, Parameters, moments, solve
from hetinc.models.hsv.presets import PRESETS
from hetinc.models.hsv.problem import problem
from hetinc.models.hsv.simulation import simulate
from hetinc.models.hsv.synthetic import check as check
from hetinc.models.hsv.synthetic import simulate_panel

fit = fitter(problem)

__all__ = [
    "PRESETS",
    "Layout",
    "Parameters",
    "State",
    "allocate",
    "arrow_price",
    "bond_price",
    "consumption_equivalent",
    "fit",
    "household_shifts",
    "insurance",
    "moments",
    "mpc",
    "optimal_progressivity",
    "pass_through",
    "problem",
    "revenue",
    "risk_free_rate",
    "simulate",
    "simulate_panel",
    "solve",
    "transfer",
    "wealth",
    "welfare",
]
