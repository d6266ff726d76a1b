"""The policy functions of a typical household, as curves for a result's figures.

A household's *kind* is its disutility of work, its fixed effect in wages and its persistent wage. Its *shock*
is the year's transitory wage and time endowment (the share of the year that is free of unemployment). A
*period* is a year of working life, counted from zero. Money is in mean annualised wages: what the average
worker would earn by working the most hours possible in a year.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from hetinc.models.kaplan.parameters import EXPERIENCE, shape_of_kinds
from hetinc.models.kaplan.simulation import Choice, optimal_choice
from hetinc.models.kaplan.solver import Solution
from hetinc.results.curves import curve
from hetinc.runtime.programs import small_program

_PERIODS_SHOWN = np.array([0, 12, 24, 36])
# Wealth from the borrowing limit to 4 mean annualised wages above it, with more points near the limit.
_WEALTH_ABOVE_LIMIT = 4 * np.linspace(0, 1, 41) ** 2
_CHOICES = ("consumption", "hours", "saving out of income")

ByWealth = Float[Array, "periods points"]


def policy_curves(solution: Solution) -> pd.DataFrame:
    """Tabulate consumption, hours and the change in wealth against wealth, at four levels of experience.

    The household is at the middle point of every other grid, and is not unemployed.
    """
    wealth, choices = jax.device_get(_typical_choices(solution))
    lines = []
    for name, choice in zip(_CHOICES, choices, strict=True):
        for row, period in enumerate(_PERIODS_SHOWN):
            lines.append(curve(name, f"experience {EXPERIENCE[period]}", "wealth", wealth[row], choice[row]))
    return pd.concat(lines, ignore_index=True)


@small_program
def _typical_choices(solution: Solution) -> tuple[ByWealth, tuple[ByWealth, ByWealth, ByWealth]]:
    """The levels of wealth to draw, and the typical household's choices there in the order of `_CHOICES`."""
    economy = solution.economy
    grids = economy.grids
    kinds = shape_of_kinds(grids)
    kind = np.ravel_multi_index(tuple(size // 2 for size in kinds), kinds)
    # Each transitory wage has one shock for each time endowment, of which the first is the whole year.
    endowments = len(economy.log_endowment) // grids.transitory
    shock = grids.transitory // 2 * endowments

    def choice_at(period: Array, wealth: Array) -> Choice:
        return optimal_choice(solution, period, jnp.array(kind), jnp.array(shock), wealth)

    wealth = economy.floors[_PERIODS_SHOWN, kind][:, None] + _WEALTH_ABOVE_LIMIT[None]
    log_consumption, log_hours, saving = jnp.vectorize(choice_at)(_PERIODS_SHOWN[:, None], wealth)
    return wealth, (jnp.exp(log_consumption), jnp.exp(log_hours), saving - wealth)
