"""The binding function: from parameters to the auxiliary model's estimates on simulated panels."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hetinc.models.guvenen_smith.auxiliary import Design, Sample, auxiliary
from hetinc.models.guvenen_smith.parameters import Grids, Parameters
from hetinc.models.guvenen_smith.simulation import Shocks, measure, simulate
from hetinc.models.guvenen_smith.solver import solve


class Inputs(NamedTuple):
    """`shocks` hold the agents of all panels, one panel after another, up to the design's last age."""

    design: Design
    shocks: Shocks
    grids: Grids


def moments(parameters: Parameters, inputs: Inputs) -> Float[Array, " statistics"]:
    """The mean auxiliary estimates of the simulated panels. Take `inputs` from `problem(panel)`."""
    households, ages = inputs.design.seen.income.shape
    solution = solve(parameters, grids=inputs.grids)

    def one_panel(shocks: Shocks) -> Array:
        lives = simulate(solution, shocks)
        income, consumption = measure(parameters, lives, shocks)
        columns = income, consumption, lives.wealth.astype(float) * jnp.exp(-income)
        sample = Sample(*(column[:, -ages:] for column in columns))
        return auxiliary((sample, inputs.design), jnp.ones(households)).vector()

    panels = {name: x.reshape(-1, households, *x.shape[1:]) for name, x in inputs.shocks.items()}
    return jax.lax.map(one_panel, panels).mean(0)
