"""Find the earnings tax that maximises welfare among those that raise today's revenue.

The tax has a level `tau_1` and a progressivity `tau_2`. With W for welfare, R for revenue and subscripts for
derivatives in those two, the optimum satisfies

    R(tau_1, tau_2) = today's revenue,    W_2 / W_1 - R_2 / R_1 = 0.

Welfare is a new household's expected lifetime utility, and revenue is the present value of its taxes less its
pension. One minus the marginal rate is `tau_1 * earnings**tau_2`, so a negative `tau_2` is progressive.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from hetinc.estimation.problems.parameters import with_fields
from hetinc.models.kaplan.lifetime import LifetimeSums, consumption_equivalent_gain, lifetime_sums
from hetinc.models.kaplan.parameters import PAPER_GRIDS, Grids, Parameters
from hetinc.numerics import newton

Taxes = Float[Array, "2"]  # tau_1 and tau_2

_MAX_STEPS = 30
_LONGEST_STEP = 0.1  # in tau_2
_TOLERANCE = 1e-5  # the search ends once a step changes neither tax by more than this
# Offsets from the optimum, which is itself the first. They are enough to determine a quadratic in two taxes.
_STENCIL = 0.01 * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]])


class TaxReform(NamedTuple):
    """The best earnings tax, and what it gains. The three numbers are NaN unless `converged`.

    Attributes:
        tau_1, tau_2: its level and its progressivity, as in `Parameters`.
        gain: the welfare gain over the tax that was given, as a share of lifetime consumption.
        converged: whether the search ended within its tolerance.
    """

    tau_1: Scalar
    tau_2: Scalar
    gain: Scalar
    converged: Bool[Array, ""]


class _SearchState(NamedTuple):
    """What the search for the best taxes carries from one step to the next."""

    taxes: Taxes
    last_step_size: float | Scalar
    required_revenue: float | Scalar
    last_tau_2: float | Scalar
    last_marginal_gain: float | Scalar
    steps: int | Array


def optimal_progressivity(parameters: Parameters, *, grids: Grids = PAPER_GRIDS) -> TaxReform:
    """Find the `tau_1` and `tau_2` that maximise `welfare` while raising the same `revenue`.

    Earnings y are taxed as in the paper's equation (14)::

        earnings after tax = tau_1 * y^(1 + tau_2) / (1 + tau_2) - tau_0

    Wages, the interest rate, pensions and the other taxes stay as they are, and there is no transition
    between cohorts. The search takes secant steps in `tau_2` along the government's budget. The answer can be
    differentiated in the parameters, so `Result.delta` gives its standard errors.

    Args:
        parameters: the model's `Parameters`. Their taxes set the revenue to raise, and start the search.
        grids: the number of points for each state variable.

    Returns:
        A `TaxReform` with the best `tau_1` and `tau_2`, their `gain` as a share of lifetime consumption, and
        whether the search `converged`. If it did not, the three numbers are NaN.
    """
    current = jnp.array([parameters.tau_1, parameters.tau_2])
    constant_parameters, start = jax.lax.stop_gradient((parameters, current))
    best, converged = _search_along_budget(constant_parameters, start, grids)

    # The search passes on no derivatives. Those of the optimum need second derivatives of welfare and
    # revenue, which piecewise-linear policies hide from automatic differentiation. So both are replaced by
    # quadratics fitted around the optimum, whose coefficients do have derivatives in the parameters.
    points = jnp.concatenate([current[None], best + _STENCIL])
    sums = jax.lax.map(lambda taxes: _sums_under(parameters, taxes, grids), points)
    baseline = jax.tree.map(lambda values: values[0], sums)
    around_best = jax.tree.map(lambda values: values[1:], sums)
    least_squares = np.linalg.pinv(np.asarray([_quadratic_terms(*offset) for offset in _STENCIL]))
    coefficients = jnp.stack(
        [least_squares @ around_best.welfare, least_squares @ (around_best.revenue - baseline.revenue)]
    )

    def welfare_and_surplus(offset: Taxes) -> Float[Array, "2"]:
        return coefficients @ jnp.array(_quadratic_terms(*offset))

    def optimality_conditions(offset: Taxes) -> Float[Array, "2"]:
        welfare_gradient, revenue_gradient = jax.jacfwd(welfare_and_surplus)(offset)
        _, surplus = welfare_and_surplus(offset)
        return jnp.array([surplus, _marginal_gain(welfare_gradient, revenue_gradient)])

    # Only derivatives are taken from the quadratics. The values remain those that the search found.
    offset = newton(optimality_conditions, jnp.zeros(2)).value
    offset -= jax.lax.stop_gradient(offset)
    approximate_welfare, _ = welfare_and_surplus(offset)
    best_welfare = approximate_welfare + jax.lax.stop_gradient(around_best.welfare[0] - approximate_welfare)

    tau_1, tau_2 = best + offset
    gain = consumption_equivalent_gain(parameters, baseline, best_welfare)
    return TaxReform(
        tau_1=jnp.where(converged, tau_1, jnp.nan),
        tau_2=jnp.where(converged, tau_2, jnp.nan),
        gain=jnp.where(converged, gain, jnp.nan),
        converged=converged,
    )


def _search_along_budget(p: Parameters, start: Taxes, grids: Grids) -> tuple[Taxes, Bool[Array, ""]]:
    """Find the best taxes that raise the same revenue as `start`, and say whether the search converged.

    Each step moves `tau_2` by the secant method towards a zero of `_marginal_gain`. It moves `tau_1` by
    Newton's method, so that revenue is right to first order.
    """

    def sums_twice(taxes: Taxes) -> tuple[LifetimeSums, LifetimeSums]:
        sums = _sums_under(p, taxes, grids)
        return sums, sums  # one to differentiate, and one to return as it is

    def improve(state: _SearchState) -> _SearchState:
        gradients, sums = jax.jacfwd(sums_twice, has_aux=True)(state.taxes)
        required_revenue = jnp.where(state.steps == 0, sums.revenue, state.required_revenue)
        tau_2 = state.taxes[1]
        marginal_gain = _marginal_gain(gradients.welfare, gradients.revenue)
        curvature = (marginal_gain - state.last_marginal_gain) / (tau_2 - state.last_tau_2)

        # At the first step, and wherever welfare is not concave, go uphill by a set distance.
        can_use_secant = (state.steps > 0) & (curvature < 0)
        uphill = jnp.sign(marginal_gain) * _LONGEST_STEP / 2
        tau_2_step = jnp.where(can_use_secant, -marginal_gain / curvature, uphill)
        tau_2_step = jnp.clip(tau_2_step, -_LONGEST_STEP, _LONGEST_STEP)
        shortfall = required_revenue - sums.revenue - gradients.revenue[1] * tau_2_step
        tau_1_step = shortfall / gradients.revenue[0]

        step = jnp.array([tau_1_step, tau_2_step])
        return _SearchState(
            taxes=state.taxes + step,
            last_step_size=jnp.abs(step).max(),
            required_revenue=required_revenue,
            last_tau_2=tau_2,
            last_marginal_gain=marginal_gain,
            steps=state.steps + 1,
        )

    def unfinished(state: _SearchState) -> Bool[Array, ""]:
        return jnp.greater(state.last_step_size, _TOLERANCE) & jnp.less(state.steps, _MAX_STEPS)

    first = _SearchState(
        start, last_step_size=1.0, required_revenue=0.0, last_tau_2=0.0, last_marginal_gain=0.0, steps=0
    )
    last = jax.lax.while_loop(unfinished, improve, first)
    return last.taxes, jnp.less_equal(last.last_step_size, _TOLERANCE)


def _sums_under(p: Parameters, taxes: Taxes, grids: Grids) -> LifetimeSums:
    """Lifetime welfare and revenue, with these `taxes` in place of those in `p`."""
    return lifetime_sums(with_fields(p, {"tau_1": taxes[0], "tau_2": taxes[1]}), grids)


def _marginal_gain(welfare_gradient: Taxes, revenue_gradient: Taxes) -> Scalar:
    """The gain from raising `tau_2` while `tau_1` keeps revenue constant, in units of `tau_1`.

    This is W_2 / W_1 - R_2 / R_1, which is zero at the optimum.
    """
    return welfare_gradient[1] / welfare_gradient[0] - revenue_gradient[1] / revenue_gradient[0]


def _quadratic_terms(x: Scalar, y: Scalar) -> list[float | Scalar]:
    """The six terms of a quadratic in two variables."""
    return [1.0, x, y, x * x, x * y, y * y]
