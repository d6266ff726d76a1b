import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hetinc import lifecycle as lc
from hetinc.lifecycle import buffer_stock
from hetinc.numerics import gauss_hermite

BASE = buffer_stock.Parameters(growth=np.linspace(1.06, 0.98, 19), ages=20)
solve = jax.jit(buffer_stock.solve)


@jax.jit
def lives(parameters):
    shocks = buffer_stock.draw(jax.random.key(0), 5000, parameters)
    return buffer_stock.simulate(parameters, buffer_stock.solve(parameters), shocks)


def test_with_no_risk_or_limit_consumption_is_the_annuity_of_wealth():
    p = dataclasses.replace(BASE, sigma_permanent=0.0, sigma_transitory=0.0, borrowing_limit=np.inf)
    wealth = np.cumprod(np.r_[1, p.growth / p.gross_interest]).sum()
    path = (p.discount * p.gross_interest) ** (np.arange(20) / 2)
    expected = path * wealth / (path @ p.gross_interest ** -np.arange(20.0))
    np.testing.assert_allclose(lives(p).consumption[0], expected, rtol=1e-6)


@pytest.mark.parametrize("limit", [0.0, np.inf])
def test_euler_errors_are_small_between_the_grid_points(limit):
    p, preferences = dataclasses.replace(BASE, borrowing_limit=limit), lc.CRRA(2.0)
    now, then = (jax.tree.map(lambda rows, age=age: rows[age], solve(p)) for age in (5, 6))
    permanent, transitory = (values[5] for values in buffer_stock.shock_values(p))
    rise, weights = p.growth[5] * permanent[:, None, None], gauss_hermite(7).weights
    cash = jnp.linspace(0.5, 8, 101)
    following = rise * then(p.gross_interest * (cash - now(cash)) / rise + transitory[None, :, None])
    marginal = (
        p.discount
        * p.gross_interest
        * jnp.einsum("i,j,ijk", weights, weights, preferences.marginal(following))
    )
    errors = lc.euler_errors(preferences, now(cash), marginal, cash < now.cash[0])
    assert np.abs(errors).max() < 2e-3


def test_a_loose_limit_is_used_and_repaid_and_insures_better():
    tight, loose = lives(BASE), lives(dataclasses.replace(BASE, borrowing_limit=np.inf))
    assert tight.savings.min() > -1e-12
    assert loose.savings.min() < -0.1
    assert loose.consumption.min() > 0
    np.testing.assert_allclose(loose.savings[:, -1], 0, atol=1e-9)
    assert tight.permanent_shock[:, 1:].std() == pytest.approx(0.1, rel=0.01)
    young = [lc.pass_through(jnp.log(x.consumption), x.transitory_shock)[:4].mean() for x in (tight, loose)]
    assert young[0] > 2 * young[1] > 0


@pytest.mark.slow
def test_gradients_pass_through_solving_and_simulating():
    def wealth(x):
        names = "risk_aversion", "discount", "sigma_permanent", "borrowing_limit"
        return lives(dataclasses.replace(BASE, **dict(zip(names, x, strict=True)))).savings.mean()

    x = np.array([2.0, 0.96, 0.1, 0.2])
    differences = [(wealth(x + step) - wealth(x - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(jax.grad(wealth)(x), differences, rtol=1e-3)
