"""Welfare, marginal propensities to consume and insurance, from simulated lives. Prices are held fixed.

`hetinc.counterfactuals` calls these on a fit. Each function is pure, so `jax.grad` gives its derivatives and
`Result.delta` its standard errors.

Income is a floor plus exp(profile[t] + alpha + beta t + z[t] + eps[t]) in year t of work, where z is an AR(1)
with the shock eta and eps is transitory. A household's *type* is its alpha and beta. It learns beta and z
from each year's *surprise*, the error in its forecast of log income above the floor: its beliefs `slope` and
`persistent` move by a Kalman gain times the surprise. `delta` is the discount factor.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from hetinc.estimation.problems.parameters import with_fields
from hetinc.lifecycle import CRRA, equivalent_gain, mean_by_wealth
from hetinc.lifecycle.counterfactuals import Insurance
from hetinc.models.guvenen_smith.economy import Beliefs, log_income_variance
from hetinc.models.guvenen_smith.parameters import RETIRED_YEARS, WORKING_YEARS, Grids, Parameters
from hetinc.models.guvenen_smith.retirement import retired_consumption
from hetinc.models.guvenen_smith.simulation import Lives, consumption_at, draw, simulate_by_age
from hetinc.models.guvenen_smith.solver import Solution, solve

# The fields that define lifetime utility, which no reform may change.
PREFERENCES = ("risk_aversion", "delta")
_YEARS_SINCE_ENTRY = np.arange(float(WORKING_YEARS + RETIRED_YEARS))
_WEALTH_BANDWIDTH = 0.01  # smooths the edges of the groups of wealth, so that they can be differentiated
_SHOCK_SIZE = 0.05  # in log income: the step of the central differences in `insurance`


def welfare(
    parameters: Parameters, *, agents: int = 20_000, seed: int = 0, grids: Grids | None = None
) -> Scalar:
    """Compute expected lifetime utility at 25, before the household's type or any shock is known.

    It is the mean over simulated households of::

        sum over ages 25 to 80 of  delta^(age - 25) * u(C[age]),

    where u is CRRA utility. Utils have no natural scale, so compare economies by `consumption_equivalent`.

    Args:
        parameters: the economy to evaluate.
        agents: the number of simulated households.
        seed: the seed of their draws.
        grids: the grids on which to solve; `Grids()` by default.

    Returns:
        A scalar, in utils.
    """
    solution, lives = _solve_and_simulate(parameters, agents, seed, grids)
    economy = solution.economy
    at_65 = jax.tree.map(lambda x: x[-1], lives)
    last_year = jax.tree.map(lambda x: x[-1], economy.years)
    # The pension rests on income at 65 without its transitory part, as the household believes that to be.
    trend = economy.trend(last_year, at_65.beliefs.ability, at_65.beliefs.slope)
    pension = economy.pension(economy.income(trend + at_65.beliefs.persistent))
    savings = at_65.wealth + at_65.income - at_65.consumption
    consumption = jnp.concatenate([lives.consumption, retired_consumption(economy, savings, pension)])
    utility = CRRA(parameters.risk_aversion).utility(consumption)
    return jnp.matmul(parameters.delta**_YEARS_SINCE_ENTRY, utility.mean(1))


def consumption_equivalent(
    baseline: Parameters,
    reform: Parameters,
    *,
    agents: int = 20_000,
    seed: int = 0,
    grids: Grids | None = None,
) -> Scalar:
    """Compute the welfare gain from a reform, as a proportional rise in baseline consumption.

    It is the g at which a household that does not yet know its type is indifferent between the reform and
    having (1 + g) times its baseline consumption in every year and state. Both economies use the same draws.

    The reform may change risk, pensions, the floor or the debt limit, but not `risk_aversion` or `delta`. If
    it changes the variance of log income, its profile is shifted to keep mean income at each age. To impose
    a tax, lower its `profile`. There is no government budget, so nothing pays for a pension or a floor.

    Args:
        baseline: the economy before the reform.
        reform: the economy after it.
        agents: the number of simulated households.
        seed: the seed of their draws.
        grids: the grids on which to solve; `Grids()` by default.

    Returns:
        g as a fraction, so that 0.02 is a gain of 2% of consumption.

    Example:
        >>> gs = hetinc.guvenen_smith
        >>> gain = gs.consumption_equivalent(gs.Parameters(), gs.Parameters(sigma_eta=0.1), agents=2000)
        >>> bool(gain > 0)
        True
    """
    # The mean of a lognormal income is exp(profile + variance / 2).
    variance_change = log_income_variance(reform) - log_income_variance(baseline)
    reform = with_fields(reform, {"profile": reform.profile - variance_change / 2})
    # Stacking the two economies lets one compiled `welfare` serve both.
    both = jax.tree.map(lambda *pair: jnp.stack([jnp.asarray(x, float) for x in pair]), baseline, reform)
    before, after = jax.lax.map(lambda p: welfare(p, agents=agents, seed=seed, grids=grids), both)
    discounted_years = jnp.sum(baseline.delta**_YEARS_SINCE_ENTRY)
    return equivalent_gain(
        CRRA(baseline.risk_aversion), utility=before, years=discounted_years, welfare_gain=after - before
    )


def mpc(
    parameters: Parameters,
    *,
    groups: int = 5,
    windfall: float = 0.01,
    agents: int = 20_000,
    seed: int = 0,
    grids: Grids | None = None,
) -> Float[Array, "ages groups"]:
    """Compute the marginal propensity to consume (MPC) by age and by group of wealth.

    A household's MPC is the share of an unexpected gift that it spends within the year. The gift adds to its
    cash on hand, and tells it nothing about its future income.

    Args:
        parameters: the economy to evaluate.
        groups: the number of equal groups into which households of each age are sorted by wealth.
        windfall: the size of the gift, as a share of mean income.
        agents: the number of simulated households.
        seed: the seed of their draws.
        grids: the grids on which to solve; `Grids()` by default.

    Returns:
        The mean MPC, with a row for each age from 25 to 65 and a column for each group, poorest first.
    """
    solution, lives = _solve_and_simulate(parameters, agents, seed, grids)
    gift = windfall * solution.economy.mean_income
    with_gift = consumption_at(solution, lives.beliefs, lives.wealth + lives.income + gift)
    spent = with_gift - lives.consumption
    return mean_by_wealth(spent.T / gift, lives.wealth.T, groups=groups, bandwidth=_WEALTH_BANDWIDTH)


def insurance(
    parameters: Parameters, *, agents: int = 20_000, seed: int = 0, grids: Grids | None = None
) -> Insurance:
    """Compute the true pass-through of persistent and transitory income shocks to log consumption.

    The pass-through of a shock, eta or eps, at one age is::

        cov(growth of log consumption, shock) / var(shock),

    so 0 is full insurance and 1 is none. For a normal shock this equals the mean derivative of log
    consumption with respect to it (Stein's lemma), which is what is computed, by central differences. That
    form has little simulation noise, and exists even where the shock's variance is zero.

    A household that cannot see eps responds alike to both shocks, so the two figures are then the same.

    Args:
        parameters: the economy to evaluate.
        agents: the number of simulated households.
        seed: the seed of their draws.
        grids: the grids on which to solve; `Grids()` by default.

    Returns:
        The named tuple `(persistent, transitory)`, each with a value for every age from 26 to 65.
    """
    solution, lives = _solve_and_simulate(parameters, agents, seed, grids)
    floor = solution.economy.floor
    learning = solution.economy.years.learning

    def mean_log_consumption(shock: Array, surprise: Array) -> Float[Array, " ages"]:
        """At each age, had that year's log income and that year's surprise been higher by these amounts."""
        beliefs = Beliefs(
            ability=lives.beliefs.ability,
            slope=lives.beliefs.slope + learning.slope_gain[:, None] * surprise,
            persistent=lives.beliefs.persistent + learning.persistent_gain[:, None] * surprise,
        )
        cash_on_hand = lives.wealth + floor + (lives.income - floor) * jnp.exp(shock)
        return jnp.log(consumption_at(solution, beliefs, cash_on_hand)).mean(1)

    # Four experiments: eta up, eta down, eps up and eps down. An eps that is seen moves no belief.
    shocks = _SHOCK_SIZE * np.array([1, -1, 1, -1])
    eps_moves_beliefs = parameters.transitory == "unseen"
    surprises = shocks * np.array([True, True, eps_moves_beliefs, eps_moves_beliefs])
    means = jax.lax.map(lambda experiment: mean_log_consumption(*experiment), (shocks, surprises))
    means = means[:, 1:]  # consumption has no growth at 25
    after_rise = means[::2]
    after_fall = means[1::2]
    persistent, transitory = (after_rise - after_fall) / (2 * _SHOCK_SIZE)
    return Insurance(persistent, transitory)


def _solve_and_simulate(
    parameters: Parameters, agents: int, seed: int, grids: Grids | None
) -> tuple[Solution, Lives]:
    """Solve the model, and simulate lives whose arrays have shape (ages, agents)."""
    solution = solve(parameters, grids=grids)
    return solution, simulate_by_age(solution, draw(jax.random.key(seed), agents))
