"""Welfare, tax revenue, marginal propensities to consume, and insurance against shocks.

Wages and the interest rate are held fixed throughout. Each function is pure, so `jax.grad` gives its gradient
and `Result.delta` its standard errors. The best tax schedule is in `optimal_tax`.

Money is in mean annualised wages: what the average worker would earn by working the most hours possible in a
year. A household's *type* is its disutility of work and its fixed effect in wages. Its `kind` indexes that
type and its persistent wage z, and its `shock` the year's transitory wage and unemployment.
"""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from hetinc.errors import require_known
from hetinc.lifecycle import mean_by_wealth, pass_through
from hetinc.lifecycle.counterfactuals import Insurance
from hetinc.models.kaplan.lifetime import consumption_equivalent_gain, lifetime_sums
from hetinc.models.kaplan.parameters import PAPER_GRIDS, Grids, Parameters
from hetinc.models.kaplan.simulation import Lives, Shocks, draw_histories, optimal_choice, simulate
from hetinc.models.kaplan.solver import Solution, solve

# The fields that define lifetime utility, which no reform may change. Survival discounts it as `beta` does.
PREFERENCES = ("gamma", "sigma", "beta", "survival", "mean_phi", "cv_phi", "chi")
# The edges between wealth groups are blurred by this much wealth, so that their means have derivatives.
_WEALTH_BANDWIDTH = 0.01


def welfare(parameters: Parameters, *, grids: Grids = PAPER_GRIDS) -> Scalar:
    """Compute a household's expected lifetime utility, before it knows its type or any shock.

    With S_t for the probability of surviving to year t, over both work and retirement::

        welfare = sum_t beta^t S_t E[(c^(1 - gamma) - 1) / (1 - gamma)
                                     - phi * (hbar^(chi - 1) * H)^(1 + sigma) / (1 + sigma)]

    Here c is consumption, H is hours, phi is the disutility of work, and hbar is the share of the year that
    is free of unemployment. The parameter chi sets how unemployment changes the disutility of work. The
    expectation is over the whole distribution, so it has no sampling noise.

    Args:
        parameters: the model's `Parameters`.
        grids: the number of points for each state variable.

    Returns:
        A scalar in units of utility. `consumption_equivalent` puts a change in it in units of consumption.
    """
    return lifetime_sums(parameters, grids).welfare


def revenue(parameters: Parameters, *, grids: Grids = PAPER_GRIDS) -> Scalar:
    """Compute the expected present value of all the taxes that a household pays, less its pension.

    The taxes are on earnings, capital income and consumption. Taxes and pensions are weighted by the
    probability of being alive, and discounted to the first year of work at the interest rate before tax.

    Args:
        parameters: the model's `Parameters`.
        grids: the number of points for each state variable.

    Returns:
        A scalar, in mean annualised wages.
    """
    return lifetime_sums(parameters, grids).revenue


def consumption_equivalent(baseline: Parameters, reform: Parameters, *, grids: Grids = PAPER_GRIDS) -> Scalar:
    """Compute the welfare gain from a reform, as a share of lifetime consumption.

    The gain g makes a household that does not yet know its type indifferent between the reform and the
    baseline with consumption multiplied by 1 + g, in every year and state and at the same hours. Nothing
    balances the government's budget, so compare `revenue` too.

    Args:
        baseline: the `Parameters` before the reform.
        reform: those after it. They may change risk, taxes, pensions or the borrowing limit, but must keep
            the baseline's preferences and survival.
        grids: the number of points for each state variable.

    Returns:
        The scalar g. So 0.01 is a gain of 1% of consumption, and a negative value is a loss.
    """

    def stacked(before: Array, after: Array) -> Array:
        return jnp.stack([jnp.asarray(before, float), jnp.asarray(after, float)])

    # Mapping over the pair compiles the solver once and not twice.
    sums = jax.lax.map(lambda p: lifetime_sums(p, grids), jax.tree.map(stacked, baseline, reform))
    baseline_sums = jax.tree.map(lambda pair: pair[0], sums)
    return consumption_equivalent_gain(baseline, baseline_sums, new_welfare=sums.welfare[1])


def mpc(
    parameters: Parameters,
    *,
    groups: int = 5,
    windfall: float = 0.01,
    agents: int = 20_000,
    seed: int = 0,
    grids: Grids = PAPER_GRIDS,
) -> Float[Array, "years groups"]:
    """Compute the marginal propensity to consume out of an unexpected windfall, by experience and wealth.

    In each year, every simulated household is given the windfall and chooses again. Its propensity is the
    rise in that year's spending, consumption tax included, over the windfall. Part of a windfall goes on
    working less, so even a household at its borrowing limit spends less than all of it.

    Args:
        parameters: the model's `Parameters`.
        groups: the number of equal groups by wealth, within each year of experience.
        windfall: its size, in mean annualised wages.
        agents: the number of simulated households.
        seed: for their shocks.
        grids: the number of points for each state variable.

    Returns:
        The mean propensity, of shape `(38, groups)`. Rows are experience 3 to 40, and the poorest group is
        the first column.
    """
    solution, shocks, lives = _solve_and_simulate(parameters, agents, seed, grids)
    wealth_with_windfall = lives.wealth + windfall / parameters.gross_return  # wealth is before interest

    def log_consumption(period: Array, kind: Array, shock: Array, wealth: Array) -> Array:
        return optimal_choice(solution, period, kind, shock, wealth).log_consumption

    over_agents_and_years = jax.vmap(jax.vmap(log_consumption), (None, 0, 0, 0))
    periods = jnp.arange(lives.wealth.shape[1])
    log_c = over_agents_and_years(periods, shocks.kind, shocks.shock, wealth_with_windfall)
    extra_spending = (1 + parameters.tau_c) * (jnp.exp(log_c) - jnp.exp(lives.log_consumption))
    propensity = extra_spending / windfall
    return mean_by_wealth(
        propensity, lives.wealth, groups=groups, bandwidth=_WEALTH_BANDWIDTH, weights=lives.weight
    )


def insurance(
    parameters: Parameters,
    *,
    shocks_to: Literal["wage", "earnings"] = "wage",
    agents: int = 20_000,
    seed: int = 0,
    grids: Grids = PAPER_GRIDS,
) -> Insurance:
    """Compute how far persistent and transitory shocks pass through to consumption, at each experience.

    Among simulated households, whose true shocks are known::

        pass-through = cov(growth of log consumption, shock) / var(shock)

    So 0 is full insurance, and 1 is none.

    Args:
        parameters: the model's `Parameters`.
        shocks_to: `"wage"` measures each shock by its effect on the log wage. `"earnings"` measures it by its
            effect on log earnings in the same year, which includes the response of hours, and counts
            unemployment as a further transitory shock.
        agents: the number of simulated households.
        seed: for their shocks.
        grids: the number of points for each state variable.

    Returns:
        An `Insurance`, whose `persistent` and `transitory` each have 37 values, for experience 4 to 40.
    """
    require_known("kind of shock", shocks_to, ["wage", "earnings"])
    solution, shocks, lives = _solve_and_simulate(parameters, agents, seed, grids)
    periods = jnp.arange(shocks.kind.shape[1])
    z = solution.economy.persistent[periods, shocks.kind]
    transitory_shock = solution.economy.transitory[periods, shocks.shock]
    last_years_z = jnp.pad(z[:, :-1], ((0, 0), (1, 0)))  # zero before the first year
    persistent_shock = z - parameters.rho * last_years_z

    def effect_on_earnings(shock: Array) -> Array:
        """The shock times the coefficient on it in a regression of the growth of log earnings, by year."""
        coefficient = pass_through(lives.log_wage + lives.log_hours, shock, weights=lives.weight)
        return shock * jnp.pad(jnp.nan_to_num(coefficient), (1, 0))[None]

    if shocks_to == "earnings":
        persistent_shock = effect_on_earnings(persistent_shock)
        transitory_shock = effect_on_earnings(transitory_shock) + effect_on_earnings(lives.log_endowment)
    return Insurance(
        persistent=pass_through(lives.log_consumption, persistent_shock, weights=lives.weight),
        transitory=pass_through(lives.log_consumption, transitory_shock, weights=lives.weight),
    )


def _solve_and_simulate(
    p: Parameters, agents: int, seed: int, grids: Grids
) -> tuple[Solution, Shocks, Lives]:
    """Solve the model, draw histories for some `agents`, and simulate their lives."""
    solution = solve(p, grids=grids)
    shocks = draw_histories(jax.random.key(seed), agents, solution.economy)
    return solution, shocks, simulate(solution, shocks)
