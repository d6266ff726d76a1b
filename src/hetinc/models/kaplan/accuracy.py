"""How well simulated lives meet the conditions that they should, worked out afresh from the equations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hetinc.lifecycle import CRRA, euler_errors
from hetinc.models.kaplan.simulation import Lives, Shocks, decide
from hetinc.models.kaplan.solver import Solution


class Errors(NamedTuple):
    """The budget's error is absolute and the others' are relative. `euler` has no last year."""

    budget: Float[Array, "agents years"]
    labour: Float[Array, "agents years"]
    euler: Float[Array, "agents years-1"]
    at_the_cap: Bool[Array, "agents years"]
    at_the_limit: Bool[Array, "agents years-1"]


def optimality_errors(solution: Solution, shocks: Shocks, lives: Lives) -> Errors:
    economy, p = solution.economy, solution.economy.parameters
    c, hours, wage = jnp.exp(lives.log_consumption), jnp.exp(lives.log_hours), jnp.exp(lives.log_wage)
    budget = (1 + p.tau_c) * c + lives.saving - p.gross_return * lives.wealth - p.tax.after_tax(wage * hours)
    taste = jnp.exp(lives.log_phi[:, None] + (p.chi - 1) * (1 + p.sigma) * lives.log_endowment)
    reward = wage * (1 - p.tax.marginal_rate(wage * hours)) * c**-p.gamma / (1 + p.tau_c)
    states, every_shock = economy.grids.persistent, jnp.arange(len(economy.log_endowment))

    def marginal_value(year: Array, kind: Array, saving: Array) -> Array:
        kinds = kind - kind % states + jnp.arange(states)
        log_c = jnp.vectorize(lambda k, s: decide(solution, year + 1, k, s, saving)[0])(
            kinds, every_shock[:, None]
        )
        odds = economy.odds[year + 1][:, kinds] * economy.moves[year, kind % states]
        return p.beta * p.gross_return * jnp.sum(odds * jnp.exp(-p.gamma * log_c))

    years, kind, saving = jnp.arange(c.shape[1] - 1), shocks.kind[:, :-1], lives.saving[:, :-1]
    worth = jax.lax.map(lambda x: jax.vmap(marginal_value, (None, 0, 0))(*x), (years, kind.T, saving.T)).T
    at_the_limit = saving <= economy.floors[years + 1, kind]
    euler = euler_errors(CRRA(p.gamma), c[:, :-1], worth, at_the_limit)
    return Errors(
        budget,
        taste * hours**p.sigma / reward - 1,
        euler,
        lives.log_hours >= lives.log_endowment,
        at_the_limit,
    )
