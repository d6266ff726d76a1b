"""Life-cycle models of consumption and saving.

The household engine solves a problem that you declare. Describe one year of life as a `Household`, made of
stages such as `Shock`, `Markov`, `LogitChoice` and `Save`. Then `solve` gives a `Solution`, with the policy
functions and the `Population` of households at each age. All of it is differentiable in the parameters.

Three models come ready-made: `buffer_stock`, `retirement` and `self_insurance`.

For a problem that the engine cannot state, the parts of a solver are here too. They include `egm_step` (the
endogenous grid method), `vfi_step` (value-function iteration), `backward_induction`, `draw_shocks`,
`simulate_agents` and `euler_errors`.
"""

from hetinc.lifecycle import buffer_stock, retirement, self_insurance
from hetinc.lifecycle.chains import IncomeChain
from hetinc.lifecycle.counterfactuals import equivalent_gain, mean_by_wealth, pass_through
from hetinc.lifecycle.diagnostics import euler_errors, first_nan, share_off_grid
from hetinc.lifecycle.engine.household import Bequest, Household
from hetinc.lifecycle.engine.population import Population
from hetinc.lifecycle.engine.saving import Hours, Save
from hetinc.lifecycle.engine.solution import Solution, solve
from hetinc.lifecycle.engine.stages import LogitChoice, Markov, PermanentIncome, Shock, Stage
from hetinc.lifecycle.pensions import annuity_value, piecewise_linear_benefit
from hetinc.lifecycle.preferences import CRRA
from hetinc.lifecycle.simulation import draw_shocks, simulate_agents
from hetinc.lifecycle.solvers import Policy, Value, backward_induction, egm_step, vfi_step

__all__ = [
    "CRRA",
    "Bequest",
    "Hours",
    "Household",
    "IncomeChain",
    "LogitChoice",
    "Markov",
    "PermanentIncome",
    "Policy",
    "Population",
    "Save",
    "Shock",
    "Solution",
    "Stage",
    "Value",
    "annuity_value",
    "backward_induction",
    "buffer_stock",
    "draw_shocks",
    "egm_step",
    "equivalent_gain",
    "euler_errors",
    "first_nan",
    "mean_by_wealth",
    "pass_through",
    "piecewise_linear_benefit",
    "retirement",
    "self_insurance",
    "share_off_grid",
    "simulate_agents",
    "solve",
    "vfi_step",
]
