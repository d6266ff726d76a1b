"""The buffer-stock model, against a closed form, its Euler equation and finite differences."""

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
    p = dataclasses.replace(BASE, borrowing_limit=limit)
    preferences = lc.CRRA(2.0)
    now, then = (jax.tree.map(lambda rows, age=age: rows[age], solve(p)) for age in (5, 6))
    permanent, transitory = (values[5] for values in buffer_stock.shock_values(p))
    growth = p.growth[5] * permanent[:, None, None]
    weights = gauss_hermite(7).weights
    cash = jnp.linspace(0.5, 8, 101)
    following = growth * then(p.gross_interest * (cash - now(cash)) / growth + transitory[None, :, None])
    marginal = (
        p.discount
        * p.gross_interest
        * jnp.einsum("i,j,ijk", weights, weights, preferences.marginal(following))
    )
    errors = lc.euler_errors(preferences, now(cash), marginal, cash < now.cash[0])
    assert np.abs(errors).max() < 2e-3


@pytest.fixture(scope="module")
def without_debt():
    return lives(BASE)


@pytest.fixture(scope="module")
def with_natural_limit():
    return lives(dataclasses.replace(BASE, borrowing_limit=np.inf))


def test_no_one_borrows_under_a_limit_of_zero(without_debt):
    assert without_debt.savings.min() > -1e-12


def test_some_borrow_under_the_natural_limit(with_natural_limit):
    assert with_natural_limit.savings.min() < -0.1


def test_the_natural_limit_keeps_consumption_positive(with_natural_limit):
    assert with_natural_limit.consumption.min() > 0


def test_all_debt_is_repaid_by_the_last_age(with_natural_limit):
    np.testing.assert_allclose(with_natural_limit.savings[:, -1], 0, atol=1e-9)


def test_the_simulated_permanent_shock_has_its_standard_deviation(without_debt):
    assert without_debt.permanent_shock[:, 1:].std() == pytest.approx(0.1, rel=0.01)


def test_borrowing_insures_the_young_against_transitory_shocks(without_debt, with_natural_limit):
    def pass_through_when_young(simulated):
        return lc.pass_through(jnp.log(simulated.consumption), simulated.transitory_shock)[:4].mean()

    assert pass_through_when_young(without_debt) > 2 * pass_through_when_young(with_natural_limit) > 0


@pytest.mark.slow
def test_gradients_pass_through_solving_and_simulating():
    def wealth(x):
        names = "risk_aversion", "discount", "sigma_permanent", "borrowing_limit"
        return lives(dataclasses.replace(BASE, **dict(zip(names, x, strict=True)))).savings.mean()

    x = np.array([2.0, 0.96, 0.1, 0.2])
    differences = [(wealth(x + step) - wealth(x - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(jax.grad(wealth)(x), differences, rtol=1e-3)
