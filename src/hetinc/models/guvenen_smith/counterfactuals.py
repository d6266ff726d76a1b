"""Welfare, propensities to consume and insurance, from simulated lives. Prices are held fixed throughout.

Each function is pure, so `jax.grad` gives its derivatives and `Result.delta` its standard errors.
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
_LIFE = np.arange(float(WORKING_YEARS + RETIRED_YEARS))
_WEALTH_BANDWIDTH, _SHOCK = 0.01, 0.05


def welfare(
    parameters: Parameters, *, agents: int = 20_000, seed: int = 0, grids: Grids | None = None
) -> Scalar:
    """Expected lifetime utility before any type or shock is known, retirement included."""
    solution, lives = _simulated(parameters, agents, seed, grids)
    economy, last = solution.economy, jax.tree.map(lambda x: x[-1], lives)
    trend = economy.trend(jax.tree.map(lambda x: x[-1], economy.years), *last.beliefs[:2])
    pension = economy.pension(economy.income(trend + last.beliefs.persistent))
    retired = retired_consumption(economy, last.wealth + last.income - last.consumption, pension)
    utility = CRRA(parameters.risk_aversion).utility(jnp.concatenate([lives.consumption, retired]))
    return parameters.delta**_LIFE @ utility.mean(1)


def consumption_equivalent(
    baseline: Parameters,
    reform: Parameters,
    *,
    agents: int = 20_000,
    seed: int = 0,
    grids: Grids | None = None,
) -> Scalar:
    """The rise in baseline consumption, in every year and state, that a newborn values as much as the reform.

    The reform may change risk, pensions, the floor or the borrowing limit, but not preferences. A change of
    risk keeps mean income at each age. Lower the `profile` for a tax. Nothing pays for a pension or floor.
    """
    spread = log_income_variance(reform) - log_income_variance(baseline)
    reform = with_fields(reform, {"profile": reform.profile - spread / 2})
    both = jax.tree.map(lambda *pair: jnp.stack([jnp.asarray(x, float) for x in pair]), baseline, reform)
    before, after = jax.lax.map(lambda p: welfare(p, agents=agents, seed=seed, grids=grids), both)
    years = jnp.sum(baseline.delta**_LIFE)
    return equivalent_gain(
        CRRA(baseline.risk_aversion), utility=before, years=years, welfare_gain=after - before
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
    """The share of a `windfall` spent within the year, by age and group of wealth, poorest first.

    The windfall is a share of mean income, and tells the household nothing about its future.
    """
    solution, lives = _simulated(parameters, agents, seed, grids)
    gift = windfall * solution.economy.mean_income
    spent = consumption_at(solution, lives.beliefs, lives.wealth + lives.income + gift) - lives.consumption
    return mean_by_wealth(spent.T / gift, lives.wealth.T, groups=groups, bandwidth=_WEALTH_BANDWIDTH)


def insurance(
    parameters: Parameters, *, agents: int = 20_000, seed: int = 0, grids: Grids | None = None
) -> Insurance:
    """The true pass-through of eta and eps to log consumption, for ages 26 to 65: 0 is full insurance.

    For a normal shock, cov(growth, shock) / var(shock) is the mean response to it (Stein's lemma). That form
    has little noise, and exists even where the shock's variance is zero.
    """
    solution, lives = _simulated(parameters, agents, seed, grids)
    floor, learning = solution.economy.floor, solution.economy.years.learning

    def log_consumption(shock: Array, surprise: Array) -> Array:
        ability, slope, persistent = lives.beliefs
        slope += learning.slope_gain[:, None] * surprise
        persistent += learning.persistent_gain[:, None] * surprise
        cash = lives.wealth + floor + (lives.income - floor) * jnp.exp(shock)
        return jnp.log(consumption_at(solution, Beliefs(ability, slope, persistent), cash)).mean(1)

    shocks = _SHOCK * np.array([1, -1, 1, -1])
    surprises = shocks * np.repeat([1, parameters.transitory == "unseen"], 2)
    means = jax.lax.map(lambda both: log_consumption(*both), (shocks, surprises))[:, 1:]
    return Insurance(*((means[::2] - means[1::2]) / (2 * _SHOCK)))


def _simulated(parameters: Parameters, agents: int, seed: int, grids: Grids | None) -> tuple[Solution, Lives]:
    solution = solve(parameters, grids=grids)
    return solution, simulate_by_age(solution, draw(jax.random.key(seed), agents))
