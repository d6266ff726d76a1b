"""The life-cycle engine: solve a household's problem backwards, then simulate it forwards."""

from hetinc.lifecycle.diagnostics import euler_errors, first_nan, share_off_grid
from hetinc.lifecycle.pensions import annuity_value, piecewise_linear_benefit
from hetinc.lifecycle.preferences import CRRA
from hetinc.lifecycle.simulation import draw_shocks, simulate_agents
from hetinc.lifecycle.solvers import Policy, Value, backward_induction, egm_step, vfi_step

__all__ = [
    "CRRA",
    "Policy",
    "Value",
    "annuity_value",
    "backward_induction",
    "draw_shocks",
    "egm_step",
    "euler_errors",
    "first_nan",
    "piecewise_linear_benefit",
    "share_off_grid",
    "simulate_agents",
    "vfi_step",
]
