"""Chains and their price, against the buffer-stock model and closed forms."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hetinc.lifecycle import CRRA, IncomeChain, buffer_stock, pass_through, self_insurance
from hetinc.lifecycle.chains import normal_nodes, persistent_chain
from hetinc.numerics import Quadrature, gauss_hermite


def random_walk(sigma, ages, states=51, transitory=0.0):
    """Everyone starts at one, and the first age has no shock, as in the buffer-stock model."""
    normal = normal_nodes()
    draws = gauss_hermite(7)
    z = persistent_chain(
        Quadrature(jnp.zeros(1), jnp.ones(1)),
        lambda _, z: Quadrature(z + sigma * normal.nodes, normal.weights),
        ages,
        states,
    )
    factors = jnp.exp(jnp.outer(transitory * (np.arange(ages) > 0), draws.nodes))
    probabilities = jnp.broadcast_to(draws.weights, (ages, states, 7))
    return IncomeChain(jnp.zeros((ages, 1)), jnp.ones(1), *z, factors, probabilities)


@pytest.mark.slow
def test_a_gaussian_chain_has_the_price_that_the_buffer_stock_model_gives():
    engine = buffer_stock.Parameters(sigma_permanent=0.12, sigma_transitory=0.25, growth=1.01, ages=30)
    shocks, preferences = buffer_stock.draw(jax.random.key(0), 100_000, engine), CRRA(2.0)
    live = eqx.filter_jit(lambda p: buffer_stock.simulate(p, buffer_stock.solve(p), shocks))
    risky, safe = (
        jax.tree.map(np.asarray, live(jax.tree.map(np.asarray, p)))
        for p in (engine, replace(engine, sigma_permanent=0.0, sigma_transitory=0.0))
    )
    weights = 0.96 ** np.arange(30)
    certainty_equivalents = [
        1 / np.average(np.mean(1 / x.consumption, axis=0), weights=weights) for x in (risky, safe)
    ]
    household = self_insurance.Parameters(preferences.risk_aversion, income_floor=0.0, retired_years=0)
    mean = 1.01 ** np.arange(30)
    found = jax.jit(
        lambda: self_insurance.price(household, random_walk(0.12, 30, 51, 0.25).with_mean(mean))
    )()

    assert found.welfare_cost == pytest.approx(
        1 - certainty_equivalents[0] / certainty_equivalents[1], rel=0.02
    )
    assert found.wealth.mean() == pytest.approx(risky.savings.mean() / mean.mean(), rel=0.02)
    for ours, shock in (
        (found.persistent, risky.permanent_shock),
        (found.transitory, risky.transitory_shock),
    ):
        assert np.asarray(ours) == pytest.approx(
            np.asarray(pass_through(np.log(risky.consumption), shock)), abs=0.02
        )


@pytest.mark.slow
def test_with_no_saving_the_cost_follows_its_closed_form_in_a_probability():
    household = self_insurance.Parameters(
        discount=1e-3, gross_interest=1.0, income_floor=0.0, retired_years=0
    )

    def cost(probability):
        probabilities = jnp.broadcast_to(jnp.array([probability, 1 - probability]), (3, 1, 2))
        one, factors = jnp.ones(1), jnp.tile(jnp.array([0.5, 1.0]), (3, 1))
        chain = IncomeChain(
            jnp.zeros((3, 1)), one, jnp.zeros((3, 1)), jnp.ones((2, 1, 1)), one, factors, probabilities
        )
        return self_insurance.price(household, chain).welfare_cost

    def exact(probability):
        return 1 - 1 / ((1 + probability) * (1 - probability / 2))

    probabilities = np.array([0.1, 0.3])
    found, expected = (jax.jit(jax.vmap(jax.value_and_grad(f)))(probabilities) for f in (cost, exact))
    assert np.array(found) == pytest.approx(np.array(expected), rel=1e-6)


@pytest.fixture(scope="module")
def yearly_chain():
    return jax.jit(lambda: random_walk(0.1, 30))()


def test_a_discretised_random_walk_has_its_variance_at_every_age(yearly_chain):
    variances = np.sum(yearly_chain.marginals * yearly_chain.states**2, axis=1)
    assert variances == pytest.approx(0.01 * np.arange(30), rel=0.01, abs=1e-9)


def test_a_chain_seen_every_few_ages_keeps_the_distributions_of_those_ages(yearly_chain):
    coarse = yearly_chain.every(4)
    assert coarse.ages.tolist() == list(range(25, 55, 4))
    assert np.asarray(coarse.marginals) == pytest.approx(np.asarray(yearly_chain.marginals[::4]))
