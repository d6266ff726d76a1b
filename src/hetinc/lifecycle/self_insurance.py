"""The cost of income risk to a household that can insure itself only by saving, for any `IncomeChain`.

The household starts with no wealth and cannot borrow. It works through the chain's ages, and then draws a
pension. With cash on hand m, persistent state z, CRRA utility u, discount factor beta and gross return R, its
Bellman equation is::

    V_t(z, m) = max over c <= m of u(c) + beta * E[V_(t+1)(z', R * (m - c) + y') | z]

where y' is next period's income. `price` compares it with a household that gets its expected income for
certain. `hetinc.price` does the same for a fitted income process.

Nothing is drawn at random. The whole distribution of households is followed, so the results have the right
derivatives in the chain's probabilities.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from hetinc.lifecycle.chains import IncomeChain, distributions_by_age
from hetinc.lifecycle.engine.household import Household
from hetinc.lifecycle.engine.saving import Save
from hetinc.lifecycle.engine.solution import solve
from hetinc.lifecycle.engine.stages import Markov, Shock
from hetinc.lifecycle.engine.states import State
from hetinc.lifecycle.pensions import annuity_value
from hetinc.lifecycle.preferences import CRRA
from hetinc.lifecycle.riskless import riskless_consumption
from hetinc.numerics import Grid

__all__ = ["Parameters", "Price", "price"]

SAVINGS = Grid(0.0, 1_000.0, 80, bend=0.05)  # the default grid, in units of each type's own mean income
_LEAST_VARIANCE = 1e-10  # A shock with no more variance than this has no pass-through.
_LEAST_WEALTH = 1e-12  # avoids 0 / 0 in the share off the grid, when no one saves


class Parameters(eqx.Module):
    """The preferences and the budget of the household that faces the income chain.

    Rates are yearly, and are compounded if the chain's period is longer than a year.

    Attributes:
        risk_aversion: the coefficient of relative risk aversion.
        discount: the yearly discount factor.
        gross_interest: one plus the yearly interest rate.
        income_floor: the least income or pension, as a share of mean income over working life. It must be
            positive if the chain has years without work.
        replacement_rate: the pension, as a share of expected income at the last working age, given the
            household's type and its persistent state at that age.
        retired_years: the length of retirement in years.
    """

    risk_aversion: float | Array = 2.0
    discount: float | Array = 0.96
    gross_interest: float | Array = 1.03
    income_floor: float | Array = 0.1
    replacement_rate: float | Array = 0.6
    retired_years: int = eqx.field(default=20, static=True)


class Price(NamedTuple):
    """The welfare cost of income risk, the wealth that it induces, and its pass-through to consumption.

    The benchmark is a riskless life. In it each entrant, knowing their type and their first persistent state,
    gets for certain the income that they expect at each age. So inequality at entry does not count as risk.

    Pass-through is cov(growth of log consumption, shock) / var(shock), so zero is full insurance. The two
    shocks add up to log income less its expectation a period earlier, after the floor is applied.

    Attributes:
        welfare_cost: the share of consumption in the riskless life that entrants would give up to avoid the
            risk.
        wealth: mean wealth at the end of each working age, in years of mean income, of shape `(ages,)`.
        riskless_wealth: the same in the riskless life.
        persistent: the pass-through of the persistent shock at each working age from the second, of shape
            `(ages - 1,)`. It is NaN at an age with no such shock.
        transitory: the same for the transitory shock.
        off_grid: the share of the last working age's wealth that was lost by cutting savings off at the top
            of the grid, at that age or earlier. It should be near zero.
    """

    welfare_cost: Scalar
    wealth: Float[Array, " ages"]
    riskless_wealth: Float[Array, " ages"]
    persistent: Float[Array, " ages-1"]
    transitory: Float[Array, " ages-1"]
    off_grid: Scalar


class _TypeInputs(NamedTuple):
    """The income process and the preferences of one fixed type. It is the `p` of the engine's household.

    `income` and its `probabilities` are by period, persistent state and transitory draw. The discount factor
    and the interest rate are for one period of the chain.
    """

    income: Float[Array, "periods states draws"]
    probabilities: Float[Array, "periods states draws"]
    transitions: Float[Array, "periods-1 states states"]
    initial: Float[Array, " states"]
    risk_aversion: float | Array
    discount: float | Array
    gross_interest: float | Array

    def with_retirement(self, pension: Float[Array, " states"], periods: int) -> "_TypeInputs":
        """Add `periods` of retirement, in which the persistent state stays fixed and pays its `pension`."""

        def extended(working_rows: Array, retired_row: Array) -> Array:
            retired_rows = jnp.broadcast_to(retired_row, (periods, *working_rows.shape[1:]))
            return jnp.concatenate([working_rows, retired_rows])

        return self._replace(
            income=extended(self.income, pension[:, None]),
            probabilities=extended(self.probabilities, self.probabilities[-1]),
            transitions=extended(self.transitions, jnp.eye(len(pension))),
        )


class _RiskyOutcomes(NamedTuple):
    """The outcomes of one type in the life with risk. Each can be averaged over types.

    Attributes:
        utility: expected lifetime utility at entry, divided by the sum of the discount factors.
        wealth: mean savings at each working age, up to the top of the grid.
        wealth_off_grid: the mean of the savings beyond that.
        covariances: the covariance of each shock with log consumption, at each working age.
        variances: the variance of each shock, at each working age.
    """

    utility: Scalar
    wealth: Float[Array, " ages"]
    wealth_off_grid: Float[Array, " ages"]
    covariances: dict[str, Float[Array, " ages"]]
    variances: dict[str, Float[Array, " ages"]]


class _RisklessOutcomes(NamedTuple):
    """One type's `utility` per discounted period in the riskless life, and its mean savings by period."""

    utility: Scalar
    wealth: Float[Array, " periods"]


def price(parameters: Parameters, chain: IncomeChain, *, savings: Grid = SAVINGS) -> Price:
    """Compute the welfare cost of a chain's risk, the wealth that it induces, and how well it is insured.

    Each fixed type's problem is solved by the endogenous grid method, and its riskless life in closed form.
    Let CE be the certainty equivalent of a life, which is the constant consumption that gives the same
    expected lifetime utility before the type and the first state are drawn. Then::

        welfare_cost = 1 - CE(life with risk) / CE(riskless life)

    Args:
        parameters: the household's preferences, income floor and pension.
        chain: its income over working life. The units of money do not matter.
        savings: the grid of savings, in units of each type's own mean income over one period. It starts at
            zero.

    Returns:
        A `Price`, which is differentiable in the parameters and in the chain.

    Example:
        For three years income is 0.5 or 1.5 with equal probability. A household that is too impatient to save
        has a certainty equivalent of 0.75, at the default risk aversion of 2:

        >>> import jax.numpy as jnp
        >>> from hetinc.lifecycle import IncomeChain, self_insurance
        >>> chain = IncomeChain(
        ...     fixed=jnp.zeros((3, 1)),
        ...     type_chances=jnp.ones(1),
        ...     states=jnp.zeros((3, 1)),
        ...     transitions=jnp.ones((2, 1, 1)),
        ...     initial=jnp.ones(1),
        ...     transitory=jnp.array([[0.5, 1.5]] * 3),
        ...     draw_chances=jnp.full((3, 1, 2), 0.5),
        ... )
        >>> impatient = self_insurance.Parameters(discount=0.1, retired_years=0)
        >>> print(f"{self_insurance.price(impatient, chain).welfare_cost:.2f}")
        0.25
    """
    working_periods = len(chain.states)
    # Entry [t, i, j] is the probability of being in state j at age t, given the state i at the first age.
    given_first_state = distributions_by_age(jnp.eye(len(chain.initial)), chain.transitions)

    # From here on, money is in units of the mean income over one period of working life.
    income_by_type = jnp.moveaxis(chain.income, 1, 0) / chain.mean_income.mean()
    outcomes_by_type = jax.lax.map(
        lambda income: _outcomes_of_type(parameters, chain, given_first_state, income, savings),
        income_by_type,
    )
    risky, riskless = jax.tree.map(
        lambda values: jnp.tensordot(chain.type_chances, values, 1), outcomes_by_type
    )

    def pass_through(shock: str) -> Array:
        variance = risky.variances[shock][1:]
        has_variance = variance > _LEAST_VARIANCE
        slope = risky.covariances[shock][1:] / jnp.where(has_variance, variance, 1)
        return jnp.where(has_variance, slope, jnp.nan)

    certainty_equivalent = CRRA(parameters.risk_aversion).inverse_utility
    wealth_cut_off = risky.wealth_off_grid.sum()
    return Price(
        welfare_cost=1 - certainty_equivalent(risky.utility) / certainty_equivalent(riskless.utility),
        wealth=chain.period * risky.wealth,
        riskless_wealth=chain.period * riskless.wealth[:working_periods],
        persistent=pass_through("persistent"),
        transitory=pass_through("transitory"),
        off_grid=wealth_cut_off / (risky.wealth[-1] + wealth_cut_off + _LEAST_WEALTH),
    )


def _outcomes_of_type(
    parameters: Parameters,
    chain: IncomeChain,
    given_first_state: Float[Array, "ages states states"],
    income_before_floor: Float[Array, "ages states draws"],
    savings: Grid,
) -> tuple[_RiskyOutcomes, _RisklessOutcomes]:
    """Add the floor and the pension to one fixed type's income, and solve its life with risk and without."""
    working_periods = len(chain.states)
    retired_periods = round(parameters.retired_years / chain.period)
    income = jnp.maximum(income_before_floor, parameters.income_floor)
    mean_by_state = jnp.sum(income * chain.draw_chances, axis=-1)
    pension = jnp.maximum(parameters.replacement_rate * mean_by_state[-1], parameters.income_floor)
    expected_at_entry = jnp.einsum("tij,tj->ti", given_first_state, mean_by_state)  # by age and first state

    working_life = _TypeInputs(
        income=income,
        probabilities=chain.draw_chances,
        transitions=chain.transitions,
        initial=chain.initial,
        risk_aversion=parameters.risk_aversion,
        discount=parameters.discount**chain.period,
        gross_interest=parameters.gross_interest**chain.period,
    )
    inputs = working_life.with_retirement(pension, retired_periods)
    expected_pension = jnp.broadcast_to(given_first_state[-1] @ pension, (retired_periods, len(pension)))
    own_mean_income = jnp.mean(expected_at_entry @ chain.initial)
    return (
        _risky_outcomes(inputs, own_mean_income, working_periods, savings),
        _riskless_outcomes(inputs, jnp.concatenate([expected_at_entry, expected_pension])),
    )


def _risky_outcomes(inputs: _TypeInputs, unit: Scalar, working_periods: int, savings: Grid) -> _RiskyOutcomes:
    """Solve one type's problem with the engine, and compute its outcomes from the distribution.

    Income is divided by `unit`, the type's own mean income, so that one grid of savings suits every type. The
    outcomes are converted back.
    """
    periods = len(inputs.income)
    solution = solve(_household(periods, savings), inputs._replace(income=inputs.income / unit))
    preferences = solution.preferences
    certainty_equivalent = preferences.inverse_utility(
        solution.value() / annuity_value(inputs.discount, periods)
    )

    population = solution.distribution(last_age=working_periods - 1)
    saved = population["savings"]
    # A shock is uncorrelated with earlier consumption, so its covariance with the level equals that with
    # growth.
    log_consumption = jnp.log(population["consumption"])
    shocks = ("persistent", "transitory")
    return _RiskyOutcomes(
        utility=preferences.utility(unit * certainty_equivalent),
        wealth=unit * population.mean(jnp.minimum(saved, savings.upper)),
        wealth_off_grid=unit * population.mean(jnp.maximum(saved - savings.upper, 0)),
        covariances={shock: population.covariance(shock, log_consumption) for shock in shocks},
        variances={shock: population.covariance(shock, shock) for shock in shocks},
    )


def _riskless_outcomes(inputs: _TypeInputs, income: Float[Array, "periods states"]) -> _RisklessOutcomes:
    """Solve one type's riskless life in closed form. `income` has a column for each state at entry."""
    periods = jnp.arange(len(income))

    def one_period(wealth: Array, period: Array) -> tuple[Array, tuple[Array, Array]]:
        periods_ahead = periods - period
        # Consumption grows as the Euler equation says until wealth next runs out. Each later period is tried
        # as that date, and the one that allows the least consumption now is the one that binds.
        consumption_given = functools.partial(
            riskless_consumption,
            pension=jnp.ones(()),  # so that income is the `profile` itself
            prices=jnp.where(periods_ahead >= 0, inputs.gross_interest ** -periods_ahead.astype(float), 0),
            growth=(inputs.discount * inputs.gross_interest) ** (periods_ahead / inputs.risk_aversion),
            debt_limits=jnp.zeros(len(periods)),
            may_bind=periods_ahead >= 0,
        )
        with_interest = inputs.gross_interest * wealth
        for_each_first_state = jax.vmap(lambda cash, profile: consumption_given(cash, profile=profile))
        consumption = for_each_first_state(with_interest, income.T)
        savings = with_interest + income[period] - consumption
        return savings, (consumption, savings)

    _, paths = jax.lax.scan(one_period, jnp.zeros(len(inputs.initial)), periods)
    consumption, wealth = paths
    utility_by_period = CRRA(inputs.risk_aversion).utility(consumption) @ inputs.initial
    utility = jnp.average(utility_by_period, weights=inputs.discount**periods)
    return _RisklessOutcomes(utility, wealth @ inputs.initial)


@functools.lru_cache(maxsize=32)  # The same `Household` object is traced only once.
def _household(periods: int, savings: Grid) -> Household:
    """Declare one type's problem for the engine. Its `p` is `_TypeInputs`, and its outputs are the shocks."""

    def mean_log_income(p: _TypeInputs, s: State) -> Float[Array, " states"]:
        """Expected log income at this age, in each persistent state."""
        return jnp.sum(s.by_age(p.probabilities) * jnp.log(s.by_age(p.income)), axis=-1)

    def persistent_shock(p: _TypeInputs, s: State) -> Array:
        """Expected log income given this period's state, less its expectation given last period's."""
        forecast = p.transitions[jnp.maximum(s.period - 1, 0)] @ mean_log_income(p, s)
        return mean_log_income(p, s)[s.state] - forecast[s.last.state]

    def transitory_shock(p: _TypeInputs, s: State) -> Array:
        """Log income, less its expectation given this period's state."""
        return jnp.log(s.income) - mean_log_income(p, s)[s.state]

    return Household(
        ages=range(periods),
        preferences=lambda p: CRRA(p.risk_aversion),
        discount=lambda p, s: p.discount,
        stages=[
            Markov("state", lambda p, s: (jnp.arange(len(p.initial)), p.transitions, p.initial)),
            Shock("income", lambda p, s: (s.by_age(p.income)[s.state], s.by_age(p.probabilities)[s.state])),
            Save("a", savings, cash=lambda p, s: p.gross_interest * s.a + s.income, concave=True),
        ],
        outputs={"persistent": persistent_shock, "transitory": transitory_shock},
    )
