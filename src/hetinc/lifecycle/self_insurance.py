"""What an income chain costs a household that can only save: the engine's model for any `IncomeChain`.

The household starts with no wealth, cannot borrow, works through the chain's ages and then draws a pension.
Nothing is drawn at random: the whole distribution is followed, so derivatives in probabilities are right.
Inside, money is in units of mean income over one period.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from hetinc.lifecycle.chains import IncomeChain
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

SAVINGS = Grid(0.0, 1_000.0, 80, bend=0.05)  # in units of the type's own mean income
_LEAST_VARIANCE = 1e-10


class Parameters(eqx.Module):
    """Rates are yearly.

    Attributes:
        income_floor: the least income, as a share of its mean over working life. It must be positive if the
            chain has years without work.
        replacement_rate: the pension, as a share of the expected income in the last state at work.
    """

    risk_aversion: float | Array = 2.0
    discount: float | Array = 0.96
    gross_interest: float | Array = 1.03
    income_floor: float | Array = 0.1
    replacement_rate: float | Array = 0.6
    retired_years: int = eqx.field(default=20, static=True)


class Price(NamedTuple):
    """Risk is set against a life in which each entrant, knowing their type and first state, gets for certain
    the income that they expect at each age.

    Attributes:
        welfare_cost: the share of that life's consumption which entrants would give up to keep it.
        wealth, riskless_wealth: the mean at the end of each age at work, in years of mean income.
        persistent, transitory: cov(growth of log consumption, shock) / var(shock) from the second age on, so
            that 0 is full insurance. The two shocks add up to the surprise in log income, after the floor.
        off_grid: the share of the last age's wealth that lay beyond the grid of savings.
    """

    welfare_cost: Scalar
    wealth: Float[Array, " ages"]
    riskless_wealth: Float[Array, " ages"]
    persistent: Float[Array, " ages-1"]
    transitory: Float[Array, " ages-1"]
    off_grid: Scalar


class _Life(NamedTuple):
    """One type's prospects, by period, state and draw, and its preferences. Rates are for a period."""

    income: Float[Array, "periods states draws"]
    probabilities: Float[Array, "periods states draws"]
    transitions: Float[Array, "periods-1 states states"]
    initial: Float[Array, " states"]
    risk_aversion: float | Array
    discount: float | Array
    gross_interest: float | Array

    def retiring_on(self, pension: Float[Array, " states"], periods: int) -> "_Life":
        """With so many further periods, in which each state keeps its pension."""

        def extended(rows: Array, row: Array) -> Array:
            return jnp.concatenate([rows, jnp.broadcast_to(row, (periods, *rows.shape[1:]))])

        return self._replace(
            income=extended(self.income, pension[:, None]),
            probabilities=extended(self.probabilities, self.probabilities[-1]),
            transitions=extended(self.transitions, jnp.eye(len(pension))),
        )


class _Outcomes(NamedTuple):
    """An entrant's mean `utility` a period, and means at each age at work. Each adds up over types."""

    utility: Scalar
    wealth: Float[Array, " ages"]
    wealth_off_grid: Float[Array, " ages"]
    covariances: dict[str, Float[Array, " ages"]]  # of each shock with log consumption
    variances: dict[str, Float[Array, " ages"]]


class _Riskless(NamedTuple):
    """The same `utility`, and mean wealth in each period, in the life without risk."""

    utility: Scalar
    wealth: Float[Array, " periods"]


def price(parameters: Parameters, chain: IncomeChain, *, savings: Grid = SAVINGS) -> Price:
    """The welfare cost of the chain's risk, the wealth that it induces, and how much of it is insured."""
    p = parameters
    working = len(chain.states)
    retired = round(p.retired_years / chain.period)
    staying = jnp.eye(len(chain.initial))
    # The probability of each state at each age, given the first state.
    later = jax.lax.scan(lambda so_far, step: (so_far @ step,) * 2, staying, chain.transitions)[1]
    from_first = jnp.concatenate([staying[None], later])

    def one_type(gross: Array) -> tuple[_Outcomes, _Riskless]:
        income = jnp.maximum(gross, p.income_floor)
        expected = jnp.sum(income * chain.draw_chances, axis=-1)
        pension = jnp.maximum(p.replacement_rate * expected[-1], p.income_floor)
        certain = jnp.einsum("tij,tj->ti", from_first, expected)
        risky = _Life(
            income=income,
            probabilities=chain.draw_chances,
            transitions=chain.transitions,
            initial=chain.initial,
            risk_aversion=p.risk_aversion,
            discount=p.discount**chain.period,
            gross_interest=p.gross_interest**chain.period,
        )
        risky = risky.retiring_on(pension, retired)
        certain_pension = jnp.broadcast_to(from_first[-1] @ pension, (retired, len(pension)))
        mean_income = jnp.mean(certain @ chain.initial)
        return (
            _outcomes(risky, mean_income, working, savings),
            _without_risk(risky, jnp.concatenate([certain, certain_pension])),
        )

    by_type = jax.lax.map(one_type, jnp.moveaxis(chain.income, 1, 0) / chain.mean_income.mean())
    risky, riskless = jax.tree.map(lambda values: jnp.tensordot(chain.type_chances, values, 1), by_type)

    def pass_through(shock: str) -> Array:
        variance = risky.variances[shock][1:]
        some = variance > _LEAST_VARIANCE
        return jnp.where(some, risky.covariances[shock][1:] / jnp.where(some, variance, 1), jnp.nan)

    certainty_equivalent = CRRA(p.risk_aversion).inverse_utility
    lost = risky.wealth_off_grid.sum()
    return Price(
        welfare_cost=1 - certainty_equivalent(risky.utility) / certainty_equivalent(riskless.utility),
        wealth=chain.period * risky.wealth,
        riskless_wealth=chain.period * riskless.wealth[:working],
        persistent=pass_through("persistent"),
        transitory=pass_through("transitory"),
        off_grid=lost / (risky.wealth[-1] + lost + 1e-12),
    )


def _outcomes(life: _Life, unit: Scalar, working: int, savings: Grid) -> _Outcomes:
    """Solve with money counted in `unit`s, so that one grid suits every type."""
    periods = len(life.income)
    solution = solve(_household(periods, savings), life._replace(income=life.income / unit))
    preferences = solution.preferences
    level = preferences.inverse_utility(solution.value() / annuity_value(life.discount, periods))

    population = solution.distribution(last_age=working - 1)
    saved = population["savings"]
    # A shock is unrelated to earlier consumption, so its covariance with the level is that with growth.
    log_consumption = jnp.log(population["consumption"])
    shocks = ("persistent", "transitory")
    return _Outcomes(
        utility=preferences.utility(unit * level),
        wealth=unit * population.mean(jnp.minimum(saved, savings.upper)),
        wealth_off_grid=unit * population.mean(jnp.maximum(saved - savings.upper, 0)),
        covariances={shock: population.covariance(shock, log_consumption) for shock in shocks},
        variances={shock: population.covariance(shock, shock) for shock in shocks},
    )


def _without_risk(life: _Life, income: Float[Array, "periods states"]) -> _Riskless:
    """In closed form, for entrants who get for certain the `income` of their first state."""
    periods = jnp.arange(len(income))

    def one_period(wealth: Array, period: Array) -> tuple[Array, tuple[Array, Array]]:
        ahead = periods - period
        choose = functools.partial(
            riskless_consumption,
            pension=jnp.ones(()),
            prices=jnp.where(ahead >= 0, life.gross_interest ** -ahead.astype(float), 0),
            growth=(life.discount * life.gross_interest) ** (ahead / life.risk_aversion),
            debt_limits=jnp.zeros(len(periods)),
            may_bind=ahead >= 0,
        )
        cash = life.gross_interest * wealth
        consumption = jax.vmap(lambda cash, profile: choose(cash, profile=profile))(cash, income.T)
        wealth = cash + income[period] - consumption
        return wealth, (consumption, wealth)

    _, (consumption, wealth) = jax.lax.scan(one_period, jnp.zeros(len(life.initial)), periods)
    utility = CRRA(life.risk_aversion).utility(consumption) @ life.initial
    return _Riskless(jnp.average(utility, weights=life.discount**periods), wealth @ life.initial)


@functools.lru_cache(maxsize=32)  # the same household is traced only once
def _household(periods: int, savings: Grid) -> Household:
    def usual(p: _Life, s: State) -> Float[Array, " states"]:
        """Expected log income in each state."""
        return jnp.sum(s.by_age(p.probabilities) * jnp.log(s.by_age(p.income)), axis=-1)

    def persistent(p: _Life, s: State) -> Array:
        foreseen = p.transitions[jnp.maximum(s.period - 1, 0)] @ usual(p, s)
        return usual(p, s)[s.state] - foreseen[s.last.state]

    return Household(
        ages=range(periods),
        preferences=lambda p: CRRA(p.risk_aversion),
        discount=lambda p, s: p.discount,
        stages=[
            Markov("state", lambda p, s: (jnp.arange(len(p.initial)), p.transitions, p.initial)),
            Shock("income", lambda p, s: (s.by_age(p.income)[s.state], s.by_age(p.probabilities)[s.state])),
            Save("a", savings, cash=lambda p, s: p.gross_interest * s.a + s.income, concave=True),
        ],
        outputs={
            "persistent": persistent,
            "transitory": lambda p, s: jnp.log(s.income) - usual(p, s)[s.state],
        },
    )
