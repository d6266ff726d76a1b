"""The choices of a typical household, as curves."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from hetinc.models.kaplan.parameters import EXPERIENCE
from hetinc.models.kaplan.simulation import decide
from hetinc.models.kaplan.solver import Solution
from hetinc.results.curves import curve
from hetinc.runtime.programs import small_program

_YEARS = np.array([0, 12, 24, 36])
_ABOVE_LIMIT = 4 * np.linspace(0, 1, 41) ** 2


def policy_curves(solution: Solution) -> pd.DataFrame:
    """Consumption, hours and saving against wealth, in the middle of every state and with no unemployment."""
    wealth, choices = jax.device_get(_typical(solution))
    drawn = [
        curve(name, f"experience {EXPERIENCE[year]}", "wealth", wealth[i], choice[i])
        for name, choice in zip(("consumption", "hours", "saving out of income"), choices, strict=True)
        for i, year in enumerate(_YEARS)
    ]
    return pd.concat(drawn, ignore_index=True)


@small_program
def _typical(solution: Solution) -> tuple[Float[Array, "years points"], tuple[Array, Array, Array]]:
    economy, grids = solution.economy, solution.economy.grids
    by_type = (grids.phi, grids.fixed, grids.persistent)
    kind = np.ravel_multi_index(tuple(size // 2 for size in by_type), by_type)
    shock = grids.transitory // 2 * (len(economy.log_endowment) // grids.transitory)
    wealth = economy.floors[_YEARS, kind][:, None] + _ABOVE_LIMIT[None]
    choose = jnp.vectorize(lambda year, held: decide(solution, year, jnp.array(kind), jnp.array(shock), held))
    log_c, log_h, carried = choose(_YEARS[:, None], wealth)
    return wealth, (jnp.exp(log_c), jnp.exp(log_h), carried - wealth)
