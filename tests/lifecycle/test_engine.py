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
def test_the_two_solvers_agree_in_consumption_and_in_its_derivatives():
    def with_slopes(solver):
        both = jax.value_and_grad(lambda x: solver(*x)[20:100].mean())
        return jax.jit(jax.vmap(lambda x: (solver(*x), both(x)[1])))(
            jnp.array([[1.0, 0.3], [2.0, 0.2], [3.5, 0.3]])
        )

    (egm, egm_slopes), (vfi, vfi_slopes) = with_slopes(by_endogenous_grid), with_slopes(by_value_iteration)
    np.testing.assert_allclose(vfi, egm, rtol=2e-3)
    np.testing.assert_allclose(vfi_slopes, egm_slopes, rtol=0.02)


@pytest.mark.parametrize("gamma", [0.5, 1.0, 1 + 1e-7, 2.0, 3.3])
def test_preferences_are_consistent_through_log_utility(gamma):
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
    assert not np.allclose(many["a"], many["b"])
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


def test_the_benefit_formula_and_the_annuity():
    benefit = lc.piecewise_linear_benefit(jnp.array([0.2, 2, 4.1, 9]), [0.3, 2, 4.1], [0.9, 0.32, 0.15, 0])
    np.testing.assert_allclose(benefit, [0.18, 0.814, 1.129, 1.129])
    assert lc.annuity_value(0.9, 7) == pytest.approx((1 - 0.9**7) / 0.1)


def test_diagnostics_point_at_the_trouble():
    consumption = jnp.ones((6, 4)).at[:3].set(jnp.nan).at[3, 2].set(jnp.nan)
    message = lc.first_nan(lc.Policy(jnp.ones((6, 4)), consumption), first_age=25)
    assert message == "solution.consumption is first not finite at age 28, at grid point (2,)."
    assert lc.first_nan(jnp.ones((2, 2))) is None
    np.testing.assert_allclose(lc.share_off_grid(jnp.array([[0.5, 2], [0.1, 0.3]]), 0, 1), [0, 0.5])


def test_counterfactual_summaries_recover_what_was_put_in():
    rng = np.random.default_rng(3)
    preferences, c = lc.CRRA(3.0), rng.lognormal(size=50)
    before, after = preferences.utility(c).sum(), preferences.utility(1.07 * c).sum()
    gain = lc.equivalent_gain(preferences, utility=before, years=50, welfare_gain=after - before)
    assert gain == pytest.approx(0.07)
    shock = rng.normal(size=(4000, 3))
    np.testing.assert_allclose(lc.pass_through(jnp.cumsum(0.6 * shock, axis=1), shock), 0.6)
    means = lc.mean_by_wealth(jnp.asarray(shock), jnp.asarray(shock), groups=4, bandwidth=1e-3)
    np.testing.assert_allclose(means, np.sort(shock.T).reshape(3, 4, -1).mean(2), atol=1e-3)
