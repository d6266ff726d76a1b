"""Welfare, propensities to consume, insurance and the best tax schedule. Prices are held fixed throughout.

Each function is pure, so `jax.grad` gives its gradient and `Result.delta` its standard errors.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from hetinc.errors import require_known
from hetinc.estimation.problems.parameters import with_fields
from hetinc.lifecycle import CRRA, equivalent_gain, mean_by_wealth, pass_through
from hetinc.lifecycle.counterfactuals import Insurance
from hetinc.lifecycle.mortality import annuity_prices
from hetinc.models.kaplan.distribution import push_forward
from hetinc.models.kaplan.parameters import PAPER_GRIDS, Grids, Parameters
from hetinc.models.kaplan.simulation import Lives, Shocks, decide, histories, simulate
from hetinc.models.kaplan.solver import Solution, retirement_consumption, solve
from hetinc.numerics import newton

# The fields that define lifetime utility, which no reform may change. Survival discounts it as `beta` does.
PREFERENCES = ("gamma", "sigma", "beta", "survival", "mean_phi", "cv_phi", "chi")
_WEALTH_BANDWIDTH = 0.01
_MAX_STEPS, _LONGEST_STEP, _TOLERANCE = 30, 0.1, 1e-5
_STENCIL = 0.01 * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]])


class TaxReform(NamedTuple):
    """The best schedule (14), and its worth as a share of consumption. All are NaN unless `converged`."""

    tau_1: Scalar
    tau_2: Scalar
    gain: Scalar
    converged: Bool[Array, ""]


class _Lifetime(NamedTuple):
    """A newborn's expected discounted sums. `years` is that of 1, and `utility` is of consumption alone."""

    welfare: Scalar
    revenue: Scalar
    utility: Scalar
    years: Scalar


def welfare(parameters: Parameters, *, grids: Grids = PAPER_GRIDS) -> Scalar:
    """Expected lifetime utility before any type or shock is known, retirement included."""
    return _lifetime(parameters, grids).welfare


def revenue(parameters: Parameters, *, grids: Grids = PAPER_GRIDS) -> Scalar:
    """The present value of all the taxes that a household pays, less its pension."""
    return _lifetime(parameters, grids).revenue


def consumption_equivalent(baseline: Parameters, reform: Parameters, *, grids: Grids = PAPER_GRIDS) -> Scalar:
    """The rise in baseline consumption, in every year and state, that a newborn values as much as the reform.

    The reform may change risk, taxes, pensions or the borrowing limit, but not preferences. Nothing balances
    the government's budget: compare `revenue`.
    """
    both = jax.tree.map(lambda *pair: jnp.stack([jnp.asarray(x, float) for x in pair]), baseline, reform)
    sums = jax.lax.map(lambda p: _lifetime(p, grids), both)
    return _gain(baseline, jax.tree.map(lambda x: x[0], sums), sums.welfare[1])


def mpc(
    parameters: Parameters,
    *,
    groups: int = 5,
    windfall: float = 0.01,
    agents: int = 20_000,
    seed: int = 0,
    grids: Grids = PAPER_GRIDS,
) -> Float[Array, "years groups"]:
    """The share of a `windfall` spent within the year, by experience and group of wealth, poorest first.

    Part of a windfall goes on working less, so even a household at its limit spends less than all of it.
    """
    solution, shocks, lives = _simulated(parameters, agents, seed, grids)
    richer = lives.wealth + windfall / parameters.gross_return
    each_year = jax.vmap(lambda *state: decide(solution, *state)[0])
    log_c = jax.vmap(each_year, (None, 0, 0, 0))(
        jnp.arange(richer.shape[1]), shocks.kind, shocks.shock, richer
    )
    spent = (1 + parameters.tau_c) * (jnp.exp(log_c) - jnp.exp(lives.log_consumption)) / windfall
    return mean_by_wealth(
        spent, lives.wealth, groups=groups, bandwidth=_WEALTH_BANDWIDTH, weights=lives.weight
    )


def insurance(
    parameters: Parameters,
    *,
    shocks_to: Literal["wage", "earnings"] = "wage",
    agents: int = 20_000,
    seed: int = 0,
    grids: Grids = PAPER_GRIDS,
) -> Insurance:
    """The true pass-through of shocks to consumption, for experience 4 to 40: 0 is full insurance.

    A shock to earnings is their move on impact, hours included. Unemployment is a transitory one.
    """
    require_known("kind of shock", shocks_to, ["wage", "earnings"])
    solution, shocks, lives = _simulated(parameters, agents, seed, grids)
    years = jnp.arange(shocks.kind.shape[1])
    z, eps = solution.economy.persistent[years, shocks.kind], solution.economy.transitory[years, shocks.shock]
    eta = z - parameters.rho * jnp.pad(z[:, :-1], ((0, 0), (1, 0)))

    def in_earnings(shock: Array) -> Array:
        response = pass_through(lives.log_wage + lives.log_hours, shock, weights=lives.weight)
        return shock * jnp.pad(jnp.nan_to_num(response), (1, 0))[None]

    if shocks_to == "earnings":
        eta, eps = in_earnings(eta), in_earnings(eps) + in_earnings(lives.log_endowment)
    return Insurance(*(pass_through(lives.log_consumption, x, weights=lives.weight) for x in (eta, eps)))


def optimal_progressivity(parameters: Parameters, *, grids: Grids = PAPER_GRIDS) -> TaxReform:
    """The `tau_1` and `tau_2` that maximise `welfare` and raise the same `revenue`.

    Wages, the interest rate and pensions stay as they are, and there is no transition between cohorts.
    """

    def at(p: Parameters, taxes: Array) -> _Lifetime:
        return _lifetime(with_fields(p, {"tau_1": taxes[0], "tau_2": taxes[1]}), grids)

    def improve(state: tuple) -> tuple:
        """A secant step along the budget on the exact gradient, and a Newton step back onto it."""
        taxes, _, target, last_tau, last_derivative, count = state
        gradients, sums = jax.jacfwd(lambda x: (at(fixed, x),) * 2, has_aux=True)(taxes)
        target = jnp.where(count == 0, sums.revenue, target)
        derivative = gradients.welfare[1] / gradients.welfare[0] - gradients.revenue[1] / gradients.revenue[0]
        curvature = (derivative - last_derivative) / (taxes[1] - last_tau)
        move = jnp.where(
            (count > 0) & (curvature < 0), -derivative / curvature, jnp.sign(derivative) * _LONGEST_STEP / 2
        )
        move = jnp.clip(move, -_LONGEST_STEP, _LONGEST_STEP)
        step = jnp.array([(target - sums.revenue - gradients.revenue[1] * move) / gradients.revenue[0], move])
        return taxes + step, jnp.abs(step).max(), target, taxes[1], derivative, count + 1

    current = jnp.array([parameters.tau_1, parameters.tau_2])
    fixed, start = jax.lax.stop_gradient((parameters, current))
    best, last_step, *_ = jax.lax.while_loop(
        lambda state: (state[1] > _TOLERANCE) & (state[-1] < _MAX_STEPS),
        improve,
        (start, 1.0, 0.0, 0.0, 0.0, 0),
    )

    # The optimum's own derivatives need curvature, which piecewise-linear policies hide from automatic
    # differentiation. They come from quadratics through the points around it.
    sums = jax.lax.map(lambda x: at(parameters, x), jnp.concatenate([current[None], best + _STENCIL]))
    before = jax.tree.map(lambda x: x[0], sums)
    fit = np.linalg.pinv(np.asarray([_quadratic_terms(*point) for point in _STENCIL]))
    quadratics = jnp.stack([fit @ sums.welfare[1:], fit @ (sums.revenue[1:] - before.revenue)])

    def near(step: Array) -> Array:
        return quadratics @ jnp.array(_quadratic_terms(*step))

    def conditions(step: Array) -> Array:
        gradients = jax.jacfwd(near)(step)
        return jnp.array(
            [near(step)[1], gradients[0, 1] / gradients[0, 0] - gradients[1, 1] / gradients[1, 0]]
        )

    shift, converged = newton(conditions, jnp.zeros(2)).value, last_step <= _TOLERANCE
    shift -= jax.lax.stop_gradient(shift)
    reached = near(shift)[0] + jax.lax.stop_gradient(sums.welfare[1] - near(shift)[0])
    found = (*(best + shift), _gain(parameters, before, reached))
    return TaxReform._make((*(jnp.where(converged, x, jnp.nan) for x in found), converged))


def _quadratic_terms(x: Scalar, y: Scalar) -> list:
    return [1.0, x, y, x * x, x * y, y * y]


def _simulated(p: Parameters, agents: int, seed: int, grids: Grids) -> tuple[Solution, Shocks, Lives]:
    solution = solve(p, grids=grids)
    shocks = histories(jax.random.key(seed), agents, solution.economy)
    return solution, shocks, simulate(solution, shocks)


def _gain(p: Parameters, before: _Lifetime, welfare: Scalar) -> Scalar:
    change = welfare - before.welfare
    return equivalent_gain(CRRA(p.gamma), utility=before.utility, years=before.years, welfare_gain=change)


def _lifetime(p: Parameters, grids: Grids) -> _Lifetime:
    solution, utility = solve(p, grids=grids), CRRA(p.gamma).utility

    def outcomes(log_c: Array, log_h: Array) -> tuple[Array, ...]:
        return utility(jnp.exp(log_c)), jnp.exp(log_c), jnp.exp((1 + p.sigma) * log_h), jnp.exp(log_h)

    economy, (masses, sums) = solution.economy, push_forward(solution, outcomes)
    enjoyed, consumed, effort, hours = sums.swapaxes(0, 1)
    taste = jnp.exp(economy.log_phi + (p.chi - 1) * (1 + p.sigma) * economy.log_endowment[:, None])
    disutility = jnp.sum(taste * effort, axis=(1, 2)) / (1 + p.sigma)
    earnings = jnp.sum(jnp.exp(economy.log_wage) * hours, axis=(1, 2))

    prices = annuity_prices(p.survival, p.gross_return)

    def retired_year(cash: Array, year: Array) -> tuple[Array, Array]:
        c = retirement_consumption(p, economy.pension, cash, year)
        growth = prices[year] / prices[jnp.minimum(year + 1, len(prices) - 1)]
        means = jnp.stack([jnp.sum(masses[-1] * utility(c)), jnp.sum(masses[-1] * c)])
        return (cash + economy.pension - (1 + p.tau_c) * c) * growth, means

    retired = jax.lax.scan(retired_year, p.gross_return * economy.wealth(-1), jnp.arange(len(prices)))[1]
    working = len(earnings)
    alive = jnp.concatenate([jnp.ones(working), p.survival / p.survival[0]])
    discount, price = (alive * x ** jnp.arange(len(alive)) for x in (p.beta, 1 / (1 + p.interest_rate)))
    enjoyment = discount @ jnp.concatenate([enjoyed.sum((1, 2)), retired[:, 0]])
    # Whatever a cohort brings or earns and does not consume, the government has.
    brought = (1 + p.interest_rate) * jnp.sum(masses[0] * economy.wealth(0))
    taken = (
        brought + price[:working] @ earnings - price @ jnp.concatenate([consumed.sum((1, 2)), retired[:, 1]])
    )
    return _Lifetime(enjoyment - discount[:working] @ disutility, taken, enjoyment, discount.sum())
