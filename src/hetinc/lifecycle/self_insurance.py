"""What an income chain costs a household that can only save: the engine's model for any `IncomeChain`.

The household starts with no wealth, cannot borrow, works through the chain's ages and then draws a pension.
Nothing is drawn at random: the whole distribution is followed, so derivatives in probabilities are right.
Inside, money is in units of mean income over one period.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from hetinc.lifecycle.chains import IncomeChain
from hetinc.lifecycle.preferences import CRRA
from hetinc.lifecycle.solvers import Policy, backward_induction, egm_step
from hetinc.numerics import Grid, interpolate

__all__ = ["Parameters", "Price", "price"]

SAVINGS = Grid(0.0, 1_000.0, 80, bend=0.05)  # in units of the type's own mean income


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


class _Years(NamedTuple):
    """One type's life. The `transitions` lead into each age, and are the identity at the first."""

    income: Float[Array, "ages states draws"]
    chances: Float[Array, "ages states draws"]
    transitions: Float[Array, "ages states states"]


class _Solution(NamedTuple):
    """For each state, `worth` is the level consumption that is as good as the future after each saving, and
    `horizon` the sum of that future's discount factors. Unlike the value, it is nearly linear in savings."""

    policy: Policy
    worth: Float[Array, "*ages states points"]
    horizon: Float[Array, "*ages"]


def price(parameters: Parameters, chain: IncomeChain, *, savings: Grid = SAVINGS) -> Price:
    """The welfare cost of the chain's risk, the wealth that it induces, and how much of it is insured."""
    p, size, chances = parameters, len(chain.initial), chain.draw_chances
    preferences, working = CRRA(p.risk_aversion), len(chain.states)
    transitions = jnp.concatenate([jnp.eye(size)[None], chain.transitions])
    reach = jax.lax.scan(lambda so_far, moves: (so_far @ moves,) * 2, jnp.eye(size), transitions)[1]
    economy = _Economy(preferences, p.discount**chain.period, p.gross_interest**chain.period, savings)

    def one_type(gross: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        income = jnp.maximum(gross, p.income_floor)
        expected = jnp.sum(income * chances, axis=-1)
        pension = jnp.maximum(p.replacement_rate * expected[-1], p.income_floor)
        certain = jnp.einsum("tij,tj->ti", reach, expected)[..., None]
        scale = jnp.mean(certain[..., 0] @ chain.initial)
        staying = jnp.broadcast_to(jnp.eye(size), transitions.shape)
        lives = [
            (_Years(income, chances, transitions), pension),
            (_Years(certain, jnp.ones_like(certain), staying), reach[-1] @ pension),
        ]
        retired = round(p.retired_years / chain.period)
        risky, riskless = (
            economy.outcomes(_with_retirement(*life, retired), scale, chain.initial, working)
            for life in lives
        )
        return risky, riskless

    by_type = jax.lax.map(one_type, jnp.moveaxis(chain.income, 1, 0) / chain.mean_income.mean())
    (utility, sums), (riskless_utility, riskless) = jax.tree.map(
        lambda values: jnp.tensordot(chain.type_chances, values, 1), by_type
    )
    cost = 1 - preferences.inverse_utility(utility) / preferences.inverse_utility(riskless_utility)
    wealth, lost = sums[:, 0], sums[:, 1]
    shocks = sums[1:, 4:] > 1e-10
    passed = jnp.where(shocks, sums[1:, 2:4] / jnp.where(shocks, sums[1:, 4:], 1.0), jnp.nan)
    off_grid = lost.sum() / (wealth[-1] + lost.sum() + 1e-12)
    return Price(
        cost, chain.period * wealth, chain.period * riskless[:, 0], passed[:, 0], passed[:, 1], off_grid
    )


def _with_retirement(work: _Years, pension: Float[Array, " states"], periods: int) -> _Years:
    year = _Years(pension[:, None], work.chances[-1], jnp.eye(len(pension)))
    return jax.tree.map(
        lambda rows, row: jnp.concatenate([rows, jnp.broadcast_to(row, (periods, *rows.shape[1:]))]),
        work,
        year,
    )


class _Economy(NamedTuple):
    preferences: CRRA
    discount: float | Array
    interest: float | Array
    savings: Grid

    def outcomes(self, years: _Years, scale: Scalar, initial: Array, working: int) -> tuple[Scalar, Array]:
        """An entrant's mean utility a period, and for each age at work the sums that `_forward` lists."""
        points = jnp.tile(scale * self.savings.points, (len(initial), 1))

        def step(following: _Solution, year: _Years) -> _Solution:
            consumption, saved = self._choices(following.policy, year, scale)
            marginal, utility = (
                year.transitions @ jnp.einsum("ie,iea->ia", year.chances, values)
                for values in (
                    self.preferences.marginal(consumption),
                    self._utility(following, consumption, saved),
                )
            )
            policy = egm_step(self.preferences, points, self.discount * self.interest * marginal)
            horizon = self.discount * (1 + following.horizon)
            return _Solution(policy, self.preferences.inverse_utility(utility), horizon)

        # The first row is a year before entry, whose worth at no savings is that of the whole life.
        last = _Solution(Policy(points, points), jnp.ones_like(points), jnp.zeros(()))
        solution = backward_induction(step, last, years)
        at_work = jax.tree.map(lambda rows: rows[1 : working + 1], solution.policy)
        years = jax.tree.map(lambda rows: rows[:working], years)
        entry = jnp.zeros_like(points).at[:, 0].set(initial)
        sums = jax.lax.scan(lambda state, now: self._forward(state, *now, scale), entry, (at_work, years))[1]
        return initial @ self.preferences.utility(solution.worth[0, :, 0]), sums

    def _choices(self, policy: Policy, year: _Years, scale: Scalar) -> tuple[Array, Array]:
        """Consumption, and savings in the grid's units, by state, draw and the savings brought in."""
        cash = self.interest * scale * self.savings.points[None, None] + year.income[..., None]
        consumption = jax.vmap(Policy.__call__)(policy, cash)
        return consumption, (cash - consumption) / scale

    def _utility(self, solution: _Solution, consumption: Array, saved: Array) -> Array:
        worth = jax.vmap(lambda saved, row: interpolate(saved, self.savings, row))(saved, solution.worth)
        total = self.preferences.utility(consumption) + solution.horizon * self.preferences.utility(worth)
        return total / (1 + solution.horizon)

    def _forward(self, mass: Array, policy: Policy, year: _Years, scale: Scalar) -> tuple[Array, Array]:
        """The next distribution over states and savings, and these means: savings on the grid and beyond it,
        each shock times log consumption, and each shock squared. Earlier consumption is unrelated to both."""
        consumption, saved = self._choices(policy, year, scale)
        arriving = year.chances[..., None] * (year.transitions.T @ mass)[:, None]
        left, share = self.savings.locate(saved).clamped()
        state = jnp.arange(len(mass))[:, None, None]
        following = jnp.zeros_like(mass).at[state, left].add(arriving * (1 - share))
        following = following.at[state, left + 1].add(arriving * share)

        log_income, log_consumption = jnp.log(year.income), jnp.log(consumption)
        usual = jnp.sum(year.chances * log_income, axis=-1)
        lasting = usual[None] - (year.transitions @ usual)[:, None]
        passing = (log_income - usual[:, None])[..., None]
        sums = [
            scale * jnp.sum(following @ self.savings.points),
            scale * jnp.sum(arriving * jnp.maximum(saved - self.savings.upper, 0)),
            jnp.sum(
                mass
                * ((year.transitions * lasting) @ jnp.einsum("ie,iea->ia", year.chances, log_consumption))
            ),
            jnp.sum(arriving * passing * log_consumption),
            mass.sum(axis=1) @ jnp.sum(year.transitions * lasting**2, axis=1),
            jnp.sum(arriving * passing**2),
        ]
        return following, jnp.stack(sums)
