"""The parts of `hetinc.lifecycle` from which a solver of one's own is built."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hetinc import lifecycle as lc
from hetinc.errors import InputError
from hetinc.numerics import Grid, gauss_hermite

CASH = Grid(0.05, 20.0, 150, bend=0.3).points
SAVINGS = Grid(0.0, 20.0, 150, bend=0.1).points


def income_risk(sigma):
    nodes, weights = gauss_hermite(5)
    return jnp.exp(sigma * nodes)[:, None], weights


def by_endogenous_grid(gamma, sigma):
    preferences, (income, weights) = lc.CRRA(gamma), income_risk(sigma)

    def step(following, discount):
        marginal = weights @ preferences.marginal(following(SAVINGS + income))
        return lc.egm_step(preferences, SAVINGS, discount * marginal)

    policy = lc.backward_induction(step, lc.Policy(SAVINGS, SAVINGS), jnp.full(5, 0.9))
    return jax.tree.map(lambda rows: rows[0], policy)(CASH)


def by_value_iteration(gamma, sigma):
    preferences, (income, weights) = lc.CRRA(gamma), income_risk(sigma)

    def step(following, discount):
        return lc.vfi_step(preferences, CASH, lambda saved: discount * weights @ following(saved + income))

    last = lc.Value(CASH, CASH, preferences.utility(CASH), preferences.marginal(CASH))
    return lc.backward_induction(step, last, jnp.full(5, 0.9)).consumption[0]


@pytest.mark.slow
def test_egm_and_vfi_give_the_same_differentiable_consumption_function():
    def with_derivatives(solver):
        both = jax.value_and_grad(lambda x: solver(*x)[20:100].mean())
        return jax.jit(jax.vmap(lambda x: (solver(*x), both(x)[1])))(
            jnp.array([[1.0, 0.3], [2.0, 0.2], [3.5, 0.3]])
        )

    (egm, egm_derivatives), (vfi, vfi_derivatives) = (
        with_derivatives(by_endogenous_grid),
        with_derivatives(by_value_iteration),
    )
    np.testing.assert_allclose(vfi, egm, rtol=2e-3)
    np.testing.assert_allclose(vfi_derivatives, egm_derivatives, rtol=0.02)


@pytest.mark.parametrize("gamma", [0.5, 1.0, 1 + 1e-7, 2.0, 3.3])
def test_crra_utility_agrees_with_its_derivatives_and_inverses(gamma):
    preferences, c = lc.CRRA(gamma), 1.7
    assert jax.grad(preferences.utility)(c) == pytest.approx(c**-gamma)
    assert preferences.marginal(c) == pytest.approx(c**-gamma)
    assert preferences.inverse_marginal(c**-gamma) == pytest.approx(c)
    assert preferences.inverse_utility(preferences.utility(c)) == pytest.approx(c)
    assert jax.grad(lambda g: lc.CRRA(g).marginal(c))(gamma) == pytest.approx(-np.log(c) * c**-gamma)
    difference = (lc.CRRA(gamma + 1e-4).utility(c) - lc.CRRA(gamma - 1e-4).utility(c)) / 2e-4
    assert jax.grad(lambda g: lc.CRRA(g).utility(c))(gamma) == pytest.approx(float(difference), rel=1e-5)


def test_a_named_shock_is_unmoved_by_other_shocks_and_more_agents():
    few = lc.draw_shocks(jax.random.key(0), 5, normal={"a": (3,)})
    many = lc.draw_shocks(jax.random.key(0), 9, normal={"b": (3,), "a": (3,)}, uniform={"c": ()})
    np.testing.assert_array_equal(few["a"], many["a"][:5])


def test_shocks_with_different_names_have_different_draws():
    shocks = lc.draw_shocks(jax.random.key(0), 9, normal={"b": (3,), "a": (3,)})
    assert not np.allclose(shocks["a"], shocks["b"])


def test_over_a_billion_draws_are_refused():
    with pytest.raises(InputError, match="agents"):
        lc.draw_shocks(jax.random.key(0), 10**9, normal={"a": (40,)})


@pytest.mark.parametrize("batch_size", [None, 4])
def test_agents_follow_their_own_shocks_in_batches_or_not(batch_size):
    shocks = np.random.default_rng(0).normal(size=(10, 3))
    walks = lc.simulate_agents(
        lambda x, drift, shock: (x + drift + shock,) * 2,
        jnp.ones(10),
        jnp.arange(3.0),
        shocks,
        batch_size=batch_size,
    )
    np.testing.assert_allclose(walks, 1 + np.cumsum(shocks + np.arange(3), axis=1))


def test_the_benefit_applies_each_rate_between_its_bend_points():
    benefit = lc.piecewise_linear_benefit(jnp.array([0.2, 2, 4.1, 9]), [0.3, 2, 4.1], [0.9, 0.32, 0.15, 0])
    np.testing.assert_allclose(benefit, [0.18, 0.814, 1.129, 1.129])


def test_the_annuity_value_is_a_geometric_sum():
    assert lc.annuity_value(0.9, 7) == pytest.approx((1 - 0.9**7) / 0.1)


def test_first_nan_names_the_oldest_age_that_is_not_finite():
    consumption = jnp.ones((6, 4)).at[:3].set(jnp.nan).at[3, 2].set(jnp.nan)
    message = lc.first_nan(lc.Policy(jnp.ones((6, 4)), consumption), first_age=25)
    assert message == "solution.consumption is first not finite at age 28, at grid point (2,)."


def test_first_nan_finds_nothing_in_a_finite_solution():
    assert lc.first_nan(jnp.ones((2, 2))) is None


def test_the_share_off_the_grid_is_given_by_age():
    np.testing.assert_allclose(lc.share_off_grid(jnp.array([[0.5, 2], [0.1, 0.3]]), 0, 1), [0, 0.5])


def test_the_equivalent_gain_recovers_a_proportional_rise_in_consumption():
    preferences = lc.CRRA(3.0)
    c = np.random.default_rng(3).lognormal(size=50)
    before = preferences.utility(c).sum()
    after = preferences.utility(1.07 * c).sum()
    gain = lc.equivalent_gain(preferences, utility=before, years=50, welfare_gain=after - before)
    assert gain == pytest.approx(0.07)


@pytest.fixture(scope="module")
def shock():
    return np.random.default_rng(3).normal(size=(4000, 3))


def test_pass_through_recovers_the_response_of_consumption(shock):
    np.testing.assert_allclose(lc.pass_through(jnp.cumsum(0.6 * shock, axis=1), shock), 0.6)


def test_means_by_wealth_are_those_of_the_sorted_groups(shock):
    means = lc.mean_by_wealth(jnp.asarray(shock), jnp.asarray(shock), groups=4, bandwidth=1e-3)
    np.testing.assert_allclose(means, np.sort(shock.T).reshape(3, 4, -1).mean(2), atol=1e-3)
