"""Handing a chain to sequence-jacobian and to HARK. hetinc needs neither to be installed."""

from typing import Any

import numpy as np

from hetinc.errors import InputError
from hetinc.lifecycle.chains import PERIODS_A_YEAR, IncomeChain, StationaryChain
from hetinc.numerics.sizes import require_size

# The household of `hetinc.price`, by the year.
_DISCOUNT = 0.96
_GROSS_INTEREST = 1.03
_HOUSEHOLD = {"CRRA": 2.0, "BoroCnstArt": 0.0, "aXtraCount": 200}
_MOST_WEALTH = 100  # in years of the highest mean income of any state


def sequence_jacobian_inputs(chain: IncomeChain | StationaryChain) -> dict[str, np.ndarray]:
    """See `Discretised.to_sequence_jacobian`."""
    if not isinstance(chain, StationaryChain):
        raise InputError(
            "sequence-jacobian has no ages, and one age of this chain is not the process in the long run. "
            "Make a chain with stationary=True."
        )
    # Its own search for the stationary distribution gives up on a chain that mixes slowly, unless seeded.
    arrays = {"y": chain.grid, "e_grid": chain.grid, "Pi": chain.Pi, "Pi_seed": chain.pi}
    return {name: np.array(array, order="C") for name, array in arrays.items()}


def hark_agent(chain: IncomeChain | StationaryChain, fixed_type: int | None, options: dict[str, Any]) -> Any:
    """See `Discretised.to_hark`."""
    try:
        from HARK.ConsumptionSaving.ConsMarkovModel import MarkovConsumerType
        from HARK.distributions import DiscreteDistributionLabeled
    except ImportError as error:
        raise InputError("This needs HARK: pip install econ-ark.") from error

    # HARK's entry t describes the move to the next period, and the income that is received in that one.
    if isinstance(chain, StationaryChain):
        if fixed_type is not None:
            raise InputError("A stationary chain has no fixed types.")
        years = 1 / PERIODS_A_YEAR[chain.period]
        transitions, initial = chain.Pi[None], chain.pi
        income = chain.grid[None, :, None]
        probabilities = np.ones_like(income)
    else:
        types = len(chain.type_chances)
        fixed_type = 0 if fixed_type is None and types == 1 else fixed_type
        require_size("fixed_type, which this chain needs,", fixed_type, 0, types - 1)  # type: ignore[arg-type]
        years = chain.period
        transitions, initial = np.asarray(chain.transitions), np.asarray(chain.initial)
        income = np.asarray(chain.income[1:, fixed_type] / chain.mean_income.mean())
        probabilities = np.asarray(chain.draw_chances[1:])

    def shocks(values: np.ndarray, weights: np.ndarray) -> Any:
        """The whole of income is HARK's transitory shock, and its permanent income stays at 1."""
        atoms = np.array([np.ones(len(values)), values])
        return DiscreteDistributionLabeled(np.array(weights), atoms, var_names=["PermShk", "TranShk"])

    periods, states, _ = income.shape
    settings = {
        "DiscFac": _DISCOUNT**years,
        "Rfree": _GROSS_INTEREST**years,
        "LivPrb": 1.0,
        "PermGroFac": 1.0,
    }
    settings["aXtraMax"] = _MOST_WEALTH / years * float(np.sum(probabilities * income, axis=-1).max())
    settings |= _HOUSEHOLD | options
    for name in ("Rfree", "LivPrb", "PermGroFac"):
        if np.ndim(settings[name]) == 0:
            settings[name] = [np.full(states, settings[name]) for _ in range(periods)]
    cycles = 0 if isinstance(chain, StationaryChain) else 1
    agent = MarkovConsumerType(**{"cycles": cycles, "T_cycle": periods, "construct": False, **settings})
    agent.assign_parameters(
        MrkvArray=[np.array(matrix) for matrix in transitions],
        MrkvPrbsInit=np.array(initial),
        IncShkDstn=[list(map(shocks, *of_period)) for of_period in zip(income, probabilities, strict=True)],
    )
    agent.construct("aXtraGrid", "solution_terminal", "kNrmInitDstn", "pLvlInitDstn", "MrkvInitDstn")
    return agent
