"""Linear processes for residual log income, estimated from autocovariances, and their Markov chains.

Income is the sum of a fixed effect, a persistent AR(1) component and a transitory component; `Parameters`
gives the equations. `fit` estimates the process from a panel or from a table of autocovariances, and
`problem` builds the same estimation problem without solving it. At given parameters, `moments` computes the
autocovariances, `simulate` and `simulate_panel` draw incomes, and `solve` discretises the process for a
life-cycle model. `PRESETS` names the published specifications.
"""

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
