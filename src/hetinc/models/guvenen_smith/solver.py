"""Solve the working household's Bellman equation (20), backwards from age 65.

The endogenous grid method (EGM) is the solver that fits use. Value-function iteration is a check on it. Both
take the law of motion from transitions.py and the policy at 65 from retirement.py. Both work in normalised
units: cash, savings and consumption are divided by the household's trend income, called `scale`, and cash and
savings are counted from the debt limit.

Income is a floor plus exp(profile[t] + alpha + beta t + z[t] + eps[t]) in year t of work, where z is an AR(1)
with the shock eta and eps is transitory. The policy's axes `slope` and `persistent` are the household's
beliefs about beta and z. Its trend income is its income at the believed beta, with z and eps at zero.
"""

from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from hetinc.errors import require_known
from hetinc.lifecycle import CRRA, backward_induction, egm_step, vfi_step
from hetinc.models.guvenen_smith.economy import Economy, build_economy
from hetinc.models.guvenen_smith.parameters import RETIRED_YEARS, WORKING_YEARS, Grids, Parameters, as_arrays
from hetinc.models.guvenen_smith.retirement import desired_consumption, retired_consumption
from hetinc.models.guvenen_smith.transitions import (
    OnGrid,
    Transition,
    build_transitions,
    expectation,
    last_working_year,
)
from hetinc.numerics import interpolate_cubic
from hetinc.numerics.interpolation import interpolate_on_grid, interpolate_rows
from hetinc.runtime.programs import brief_program, program

LEAST_CONSUMPTION = 1e-3  # over scale: a guard on extrapolation, far below any choice
_MAXIMISATION_STEPS = 30  # of the search for the best consumption, in value-function iteration


class Solution(NamedTuple):
    """The solved model, which `simulate` takes.

    Attributes:
        economy: the parameters, and the learning, debt limits and pension rule that follow from them.
        grids: the grids on which the policy is held.
        policy: desired consumption over trend income, with axes (age, slope, persistent, alpha, cash).
            "Desired" means that it ignores this year's debt limit. Actual consumption is the lesser of it and
            cash, which is taken after interpolating so that the kink stays sharp.
    """

    economy: Economy
    grids: Grids
    policy: OnGrid


class SolverInputs(NamedTuple):
    """What backward induction starts from: the economy, the policy at 65, and each age's law of motion."""

    economy: Economy
    last_policy: OnGrid
    transitions: Transition


def solve(
    parameters: Parameters, *, grids: Grids | None = None, method: Literal["egm", "vfi"] = "egm"
) -> Solution:
    """Solve for the household's consumption policy at each age from 25 to 65.

    The state is cash on hand w (wealth plus income), the level alpha, and the household's beliefs b and z
    about its growth rate and its persistent income. The Bellman equation is the paper's (20)::

        V[t](w, b, z; alpha) = max over C of  u(C) + delta * E V[t+1](w', b', z'; alpha),
        w' = (w - C) / bond_price + Y',    w - C >= -limit[t].

    Here u is CRRA utility, Y' is next year's income, and beliefs follow the Kalman filter. From 65 on there
    is no risk, and the policy has a closed form. JAX can compile and differentiate this function.

    Args:
        parameters: the model's parameters.
        grids: the sizes of the grids and of the quadrature rules; `Grids()` by default.
        method: `"egm"` for the endogenous grid method, or `"vfi"` for value-function iteration, which is many
            times slower and serves as a check.

    Returns:
        A `Solution` to pass to `simulate`. Its `policy` is consumption over the household's trend income,
        before this year's debt limit is imposed, with axes (age, slope, persistent, alpha, cash). Its
        `economy` holds the `mean_income`, the income `floor` and each age's debt limit, `years.limit`.

    Example:
        >>> gs = hetinc.guvenen_smith
        >>> gs.solve(gs.Parameters()).policy.shape
        (41, 11, 7, 3, 32)
    """
    require_known("solution method", method, ["egm", "vfi"])
    grids = grids or Grids()
    economy, last_policy, transitions = solver_inputs(as_arrays(parameters), grids)
    if method == "vfi":
        policy = _solve_by_value_iteration(economy, grids, transitions)
    else:
        policy = _solve_by_egm(economy.parameters, grids, last_policy, transitions)
    return Solution(economy, grids, policy)


@brief_program
def solver_inputs(parameters: Parameters, grids: Grids) -> SolverInputs:
    """Compute the economy, the closed-form policy at 65 and the laws of motion of all ages."""
    economy = build_economy(parameters)
    last = last_working_year(economy, grids)
    cash_level = _cash_points(grids) * last.scale - last.limit
    last_policy = desired_consumption(economy, cash_level, last.pension) / last.scale
    return SolverInputs(economy, last_policy, build_transitions(economy, grids))


def euler_step(grids: Grids, p: Parameters, next_policy: OnGrid, transition: Transition) -> OnGrid:
    """Compute one age's policy from the next age's, by the endogenous grid method.

    At each level of savings, the Euler equation u'(c) = delta / bond_price * E u'(c') gives consumption, and
    savings plus consumption is the cash at which that is chosen. The result is interpolated back to the grid.

    Returns:
        Desired consumption over scale at each grid point, before this year's debt limit is imposed.
    """
    preferences = CRRA(p.risk_aversion)
    points = _cash_points(grids)  # they serve both as levels of savings and as levels of cash
    # Next year's values have two more leading axes, for the quadrature nodes of its income shocks.
    next_cash = transition.next_cash(points)
    next_desired = interpolate_on_grid(
        next_cash, grids.axes.cash, transition.at_next_beliefs(next_policy)[None]
    )
    next_feasible = jnp.maximum(jnp.minimum(next_desired, next_cash), LEAST_CONSUMPTION)
    next_consumption = transition.scale_growth * next_feasible  # over this year's scale
    expected_marginal_utility = expectation(grids, preferences.marginal(next_consumption))
    endogenous_cash, consumption = egm_step(
        preferences, points, p.delta / p.bond_price * expected_marginal_utility
    )
    return interpolate_rows(points, endogenous_cash, consumption)


def _cash_points(grids: Grids) -> OnGrid:
    """Give the grid of normalised cash, shaped to broadcast against the other states."""
    return grids.axes.cash.points.reshape(1, 1, 1, -1)


@program
def _solve_by_egm(p: Parameters, grids: Grids, last_policy: OnGrid, transitions: Transition) -> OnGrid:
    """Apply `euler_step` at each age from 64 down to 25, and stack the policies of all ages."""
    return backward_induction(jax.checkpoint(partial(euler_step, grids, p)), last_policy, transitions)


class _ValueFunction(NamedTuple):
    """One age of value-function iteration.

    The value V is held as a certainty equivalent: the constant consumption x, over scale, for which
    V = horizon * u(x), where the horizon is the sum of the discount factors of the years left. Unlike V, it
    is nearly linear in cash, and so interpolates well.

    Attributes:
        policy: desired consumption over scale.
        certainty_equivalent: x at each grid point.
        derivative: that of x with respect to cash, for cubic interpolation.
    """

    policy: OnGrid
    certainty_equivalent: OnGrid
    derivative: OnGrid


@program
def _solve_by_value_iteration(economy: Economy, grids: Grids, transitions: Transition) -> OnGrid:
    """Maximise the right side of the Bellman equation at each grid point, and stack all ages' policies."""
    p = economy.parameters
    preferences = CRRA(p.risk_aversion)
    shape = tuple(axis.size for axis in grids.axes)
    cash_grid = grids.axes.cash
    knots = cash_grid.points.at[0].set(cash_grid.points[1] / 10)  # utility has no value at zero
    cash = jnp.broadcast_to(knots, shape)
    discount_factors = p.delta ** jnp.arange(float(WORKING_YEARS + RETIRED_YEARS))
    horizons = jnp.cumsum(discount_factors)[::-1][:WORKING_YEARS]

    @partial(jnp.vectorize, signature="(n),(n),(n)->(n)")
    def interpolate_in_cash(at: Array, values: Array, derivatives: Array) -> Array:
        return interpolate_cubic(at, knots, values, derivatives)

    def value_function(desired: OnGrid, value: OnGrid, horizon: Array) -> _ValueFunction:
        equivalent = preferences.inverse_utility(value / horizon)
        # The envelope condition dV/dcash = u'(c) gives dx/dcash = u'(c / x) / horizon.
        derivative = preferences.marginal(jnp.minimum(desired, cash) / equivalent) / horizon
        return _ValueFunction(desired, equivalent, derivative)

    @jax.checkpoint
    def bellman_step(next_age: _ValueFunction, year: tuple[Transition, Array]) -> _ValueFunction:
        transition, horizon = year
        equivalents = transition.at_next_beliefs(next_age.certainty_equivalent)[None]
        derivatives = transition.at_next_beliefs(next_age.derivative)[None]

        def continuation(savings: OnGrid) -> OnGrid:
            equivalent = interpolate_in_cash(transition.next_cash(savings), equivalents, derivatives)
            equivalent = jnp.maximum(equivalent, LEAST_CONSUMPTION)
            utility = preferences.utility(equivalent * transition.scale_growth)
            return (horizon - 1) * expectation(grids, utility)  # horizon - 1 is delta times next year's

        best = vfi_step(preferences, cash, continuation, steps=_MAXIMISATION_STEPS)
        # Where the limit binds, record the consumption that the Euler equation asks for at zero savings.
        _, marginal_value_at_limit = jax.jvp(continuation, (jnp.zeros(shape),), (jnp.ones(shape),))
        desired = jnp.where(
            best.consumption < cash, best.consumption, preferences.inverse_marginal(marginal_value_at_limit)
        )
        return value_function(desired, best.value, horizon)

    # The value at 65 is that year's utility plus the discounted utility of retirement.
    last = last_working_year(economy, grids)
    desired = desired_consumption(economy, cash * last.scale - last.limit, last.pension) / last.scale
    consumption = jnp.minimum(desired, cash)
    savings_level = (cash - consumption) * last.scale - last.limit
    in_retirement = retired_consumption(economy, savings_level, last.pension) / last.scale[None]
    value = preferences.utility(consumption) + jnp.tensordot(
        discount_factors[1 : RETIRED_YEARS + 1], preferences.utility(in_retirement), 1
    )
    last_age = value_function(desired, value, horizons[-1])
    return backward_induction(bellman_step, last_age, (transitions, horizons[:-1])).policy
