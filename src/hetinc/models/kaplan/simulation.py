"""Simulate individual households: `draw` their shocks, and then `simulate` their choices.

Simulated panels and some counterfactuals need individuals. A fit uses them only if it is given `agents`, and
otherwise takes its moments from `distribution`.

A household's *kind* is its disutility of work, its fixed effect in wages and its persistent wage. Its *shock*
is the year's transitory wage and time endowment (the share of the year that is free of unemployment). In an
`Economy`, `shares` are the probabilities of the kinds, `odds` those of the shocks given the year and kind,
and `moves` the transition matrices of the persistent wage z. Its `floors` are the least wealth allowed. The
state of z is `kind % grids.persistent`.

Money is in mean annualised wages: what the average worker would earn by working the most hours possible in a
year.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hetinc.lifecycle import draw_shocks, simulate_agents
from hetinc.lifecycle.simulation import discrete_draw
from hetinc.models.kaplan.budget import unearned_consumption
from hetinc.models.kaplan.economy import Economy, build_economy
from hetinc.models.kaplan.parameters import PAPER_GRIDS, Grids, Parameters
from hetinc.models.kaplan.solver import Solution
from hetinc.numerics import locate

_LEAST_PROBABILITY = 1e-100  # keeps the log of an impossible event finite


class Shocks(NamedTuple):
    """Each agent's history of exogenous states, as indices into the grids for which it was drawn.

    Attributes:
        kind: the index of its disutility of work, fixed effect and persistent wage, in each year.
        shock: the index of its transitory wage and time endowment, in each year.
        luck: the standard normal draw that sets its initial wealth, together with its fixed effect.
        log_probability: the log probability of its history, at the parameters for which it was drawn.
    """

    kind: Int[Array, "agents years"]
    shock: Int[Array, "agents years"]
    luck: Float[Array, " agents"]
    log_probability: Float[Array, " agents"]


class Lives(NamedTuple):
    """Simulated working lives, for experience 3 to 40, with no measurement error.

    Attributes:
        log_consumption, log_wage: in mean annualised wages.
        log_hours: annual hours, as a share of the time endowment.
        log_endowment: the log of the share of the year that was free of unemployment.
        wealth, saving: wealth at the start of the year, and at its end.
        log_phi: the agent's log disutility of work.
        weight: the weight to use in any mean. It is the probability of the agent's history at these
            parameters, over its probability at those for which it was drawn.
    """

    log_consumption: Float[Array, "agents years"]
    log_hours: Float[Array, "agents years"]
    log_wage: Float[Array, "agents years"]
    log_endowment: Float[Array, "agents years"]
    wealth: Float[Array, "agents years"]
    saving: Float[Array, "agents years"]
    log_phi: Float[Array, " agents"]
    weight: Float[Array, " agents"]


class Choice(NamedTuple):
    """What a household chooses in a year. `saving` is its wealth at the end of that year."""

    log_consumption: Array
    log_hours: Array
    saving: Array


def draw(key: PRNGKeyArray, agents: int, parameters: Parameters, *, grids: Grids = PAPER_GRIDS) -> Shocks:
    """Draw each agent's type, wage shocks, unemployment and initial wealth, for `simulate` or `moments`.

    Draw once, and use the same shocks at every value of the parameters (common random numbers). `simulate`
    reweights the agents if the probabilities of their histories have changed.

    Args:
        key: a JAX random key, such as `jax.random.key(0)`.
        agents: the number of households.
        parameters: those whose probabilities the draws follow.
        grids: the grids on which the model will be solved. The shocks are valid only for these.

    Returns:
        `Shocks`, whose `kind` and `shock` are indices of shape `(agents, 38)`.
    """
    return draw_histories(key, agents, build_economy(parameters, grids))


def draw_histories(key: PRNGKeyArray, agents: int, economy: Economy) -> Shocks:
    """Do the work of `draw`, for an economy that is already built. No derivative passes through the draws."""
    economy = jax.lax.stop_gradient(economy)
    years = len(economy.odds)
    persistent_states = economy.grids.persistent
    # Each name seeds its own stream of random numbers, so a new name would give other draws.
    uniform = {"kind": (), "move": (years,), "shock": (years,)}
    draws = draw_shocks(key, agents, normal={"luck": ()}, uniform=uniform)

    def one_year(
        kind: Array, cumulative_probabilities: tuple[Array, Array], uniform_draws: tuple[Array, Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        cumulative_shocks, cumulative_transitions = cumulative_probabilities
        transition_draw, shock_draw = uniform_draws
        z = kind % persistent_states
        next_kind = kind - z + discrete_draw(cumulative_transitions[z], transition_draw)
        shock = discrete_draw(cumulative_shocks[kind], shock_draw)
        return next_kind, (kind, shock)

    first_kind = jax.vmap(discrete_draw, (None, 0))(economy.shares.cumsum(), draws["kind"])
    cumulative_shocks = economy.odds.cumsum(1).swapaxes(1, 2)  # by year, kind and shock
    cumulative_transitions = economy.moves.cumsum(2)
    kind, shock = simulate_agents(
        one_year, first_kind, (cumulative_shocks, cumulative_transitions), (draws["move"], draws["shock"])
    )
    return Shocks(kind, shock, draws["luck"], _log_probability(economy, kind, shock))


def simulate(solution: Solution, shocks: Shocks) -> Lives:
    """Simulate each agent's consumption, hours and wealth through working life.

    Take means with the `weight` of the answer. It is a likelihood ratio, and is 1 at the parameters for which
    the shocks were drawn. It makes means smooth in parameters that move probabilities, such as `lazy` and
    `rho`, and their derivatives right.

    Args:
        solution: the policy functions, from `solve`.
        shocks: the agents' histories, from `draw` with the same grids.

    Returns:
        `Lives`, with `log_consumption`, `log_hours`, `log_wage`, `log_endowment`, `wealth` and `saving` of
        shape `(agents, 38)`, and `log_phi` and `weight` of shape `(agents,)`. There is no measurement error.
        The weights are always float64, and the rest have the solution's precision.

    Example:
        >>> import jax
        >>> from hetinc import kaplan
        >>> p = kaplan.Parameters()
        >>> small = kaplan.Grids(assets=16, phi=2, fixed=3, persistent=5, transitory=3)
        >>> shocks = kaplan.draw(jax.random.key(0), 100, p, grids=small)
        >>> kaplan.simulate(kaplan.solve(p, grids=small), shocks).log_hours.shape
        (100, 38)
    """
    economy = solution.economy
    first_kind = shocks.kind[:, 0]
    drawn_wealth = economy.parameters.initial_wealth(economy.fixed_effect[first_kind], shocks.luck)
    first_wealth = jnp.maximum(drawn_wealth.astype(economy.floors.dtype), economy.floors[0, first_kind])

    def one_year(wealth: Array, period: Array, state: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        kind, shock = state
        choice = optimal_choice(solution, period, kind, shock, wealth)
        log_wage = economy.log_wage[period, shock, kind]
        return choice.saving, (choice.log_consumption, choice.log_hours, log_wage, wealth, choice.saving)

    periods = jnp.arange(len(economy.odds))
    log_consumption, log_hours, log_wage, wealth, saving = simulate_agents(
        one_year, first_wealth, periods, (shocks.kind, shocks.shock)
    )
    likelihood_ratio = jnp.exp(_log_probability(economy, shocks.kind, shocks.shock) - shocks.log_probability)
    return Lives(
        log_consumption=log_consumption,
        log_hours=log_hours,
        log_wage=log_wage,
        log_endowment=economy.log_endowment[shocks.shock],
        wealth=wealth,
        saving=saving,
        log_phi=economy.log_phi[first_kind],
        weight=likelihood_ratio,
    )


def optimal_choice(solution: Solution, period: Array, kind: Array, shock: Array, wealth: Array) -> Choice:
    """Evaluate the policy functions for one household, whose `wealth` need not be on the grid.

    The solution's thresholds are the levels of wealth at which the household saves exactly each point of the
    asset grid, and saving is interpolated linearly between them. Consumption and hours then satisfy the
    budget and the first-order condition for hours exactly.

    Args:
        period: the year of working life, counted from zero.
        kind, shock: the indices of the household's state, as in `Shocks`.
        wealth: at the start of the year, before interest.
    """
    economy = solution.economy
    left, fraction = locate(solution.thresholds[period, :, shock, kind], wealth)
    points = economy.grids.above_limit.points.astype(wealth.dtype)
    saving_at_left = economy.floors[period + 1, kind] + points[left]
    # The fraction is negative below the first threshold, where the borrowing limit binds.
    saving = saving_at_left + jnp.maximum(fraction, 0) * jnp.diff(points)[left]
    job = economy.job(period, shock, kind)
    # Solve the budget, c = unearned consumption + pay, where pay depends on c through the choice of hours.
    log_consumption = job.log_consumption(unearned_consumption(economy.parameters, wealth, saving))
    return Choice(log_consumption, job.log_hours(log_consumption), saving)


def _log_probability(
    economy: Economy, kind: Int[Array, "agents years"], shock: Int[Array, "agents years"]
) -> Float[Array, " agents"]:
    """The log probability of each agent's history, given its first kind.

    The probability of that first kind is left out, because no parameter moves it.
    """
    periods = jnp.arange(kind.shape[1])
    z = kind % economy.grids.persistent
    log_shock_probabilities = jnp.log(jnp.maximum(economy.odds.astype(float), _LEAST_PROBABILITY))
    log_transitions = jnp.log(jnp.maximum(economy.moves.astype(float), _LEAST_PROBABILITY))
    of_shocks = log_shock_probabilities[periods, shock, kind].sum(1)
    of_transitions = log_transitions[periods[:-1], z[:, :-1], z[:, 1:]].sum(1)
    return of_shocks + of_transitions
