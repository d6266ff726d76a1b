"""The solution of the household's problem, against its optimality conditions and against brute force."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.interpolate import CubicSpline

from hetinc.models import kaplan
from hetinc.models.kaplan.accuracy import optimality_errors
from hetinc.models.kaplan.budget import job_offered
from hetinc.models.kaplan.model import true_profiles
from hetinc.models.kaplan.parameters import as_float_arrays
from hetinc.models.kaplan.presets import published
from hetinc.models.kaplan.solver import compiled_solve, retirement_consumption

draw = jax.jit(kaplan.draw, static_argnums=1)
simulate = jax.jit(kaplan.simulate)
errors_of = jax.jit(optimality_errors)
_profiles = jax.jit(true_profiles)


def parameters_of(preset, **changes):
    return as_float_arrays(kaplan.Parameters(**published(preset).values | changes))


def profiles(solution, shocks):
    return jax.device_get(_profiles(solution, shocks))


def solved(p):
    return compiled_solve(p, grids=kaplan.Grids())


def test_the_choice_within_a_year_is_exact_for_any_preferences():
    generator = np.random.default_rng(0)
    gamma, sigma, phi = np.exp(generator.uniform([-1.5, -1.5, -2], [2.7, 2.7, 9], (5000, 3))).T
    p = kaplan.Parameters(gamma=gamma, sigma=sigma)
    job = job_offered(p, generator.normal(size=5000), np.log(phi), np.log(generator.uniform(0.5, 1, 5000)))
    log_c = generator.uniform(-4, 2, 5000)
    np.testing.assert_allclose(job.log_consumption(np.exp(log_c) - job.pay(log_c)), log_c, atol=1e-9)
    cash, change = jax.jvp(lambda x: jax.numpy.exp(x) - job.pay(x), (log_c,), (np.ones(5000),))
    np.testing.assert_allclose(jax.jvp(job.log_consumption, (cash,), (change,))[1], 1, atol=1e-8)


@pytest.mark.parametrize("preset", ["table1-1", "table1-2", "table2-1", "table2-2", "table5-1", "table6-1"])
def test_simulated_lives_satisfy_every_constraint_and_first_order_condition(preset):
    p = parameters_of(preset)
    solution = solved(p)
    shocks = draw(jax.random.key(0), 300, p)
    lives = simulate(solution, shocks)
    errors = jax.device_get(errors_of(solution, shocks, lives))
    assert np.abs(errors.budget).max() < 1e-8
    assert np.abs(errors.labour[~errors.at_hours_cap]).max() < 1e-8
    assert np.abs(errors.euler[~errors.at_borrowing_limit]).mean() < 1e-3
    assert (errors.labour < 1e-8).all()
    assert (lives.log_hours <= lives.log_endowment).all()
    assert (lives.saving >= p.borrowing_limit).all()


@pytest.mark.parametrize("preset", ["table2-1", "table2-2"])
@pytest.mark.slow
def test_simulated_and_pushed_forward_moments_agree(preset):
    p = parameters_of(preset)
    solution = solved(p)
    exact = profiles(solution, None)
    simulated = profiles(solution, draw(jax.random.key(1), 100_000, p))
    for name in exact._fields[:7]:
        np.testing.assert_allclose(getattr(simulated, name), getattr(exact, name), atol=3.5e-3, err_msg=name)
    assert simulated.retirement_wealth == pytest.approx(exact.retirement_wealth, rel=0.015)


@pytest.mark.slow
def test_likelihood_ratio_weights_follow_a_change_in_probabilities():
    """The same draws, with no new randomness, must follow a change in who becomes unemployed."""
    before = parameters_of("table2-4", lazy=0.0)
    after = parameters_of("table2-4", lazy=0.24)
    shocks = draw(jax.random.key(1), 100_000, before)
    exact, simulated = (
        np.mean(profiles(solved(after), s).var_h - profiles(solved(before), s).var_h) for s in (None, shocks)
    )
    assert exact > 1e-3
    assert simulated == pytest.approx(exact, rel=0.15)


def test_only_unemployment_makes_inequality_in_hours_fall():
    def fall_over_15_years(preset):
        variance = profiles(solved(parameters_of(preset)), None).var_h
        return 1 - variance[15] / variance[0]

    with_unemployment = fall_over_15_years("table2-1")
    assert with_unemployment > 1 / 3
    assert fall_over_15_years("table1-1") < with_unemployment / 2


@pytest.mark.parametrize("changes", [{}, {"lazy": -0.5, "cv_phi": 1.5}])
def test_lazy_types_leave_the_mean_incidence_alone(changes):
    """In the second case the formula would give the laziest a negative probability."""
    p = parameters_of("table2-2", **changes)
    economy = solved(p).economy
    spells = (economy.odds * economy.shares)[:, economy.log_endowment < 0].sum((1, 2))
    np.testing.assert_allclose(spells, p.incidence, rtol=1e-12)


@pytest.mark.parametrize("beta", [0.9, 1.0])
def test_retirement_matches_a_numerical_optimum(beta):
    p = kaplan.Parameters(beta=beta, survival=np.array([1, 0.95, 0.8, 0.6, 0.3]), borrowing_limit=-0.02)
    growth = p.gross_return * p.survival[:-1] / p.survival[1:]

    def consumption(saving):
        return (np.r_[0.01, growth * saving] + 0.2 - np.r_[saving, 0]) / (1 + p.tau_c)

    def loss(saving):
        return p.survival * beta ** np.arange(5) @ np.maximum(consumption(saving), 1e-3) ** (1 - p.gamma)

    best = scipy.optimize.minimize(loss, np.zeros(4), bounds=[(p.borrowing_limit, 1)] * 4, tol=1e-14).x
    found = retirement_consumption(p, jnp.array(0.2), jnp.array(0.01))
    assert found == pytest.approx(consumption(best)[0], rel=1e-5)


@pytest.mark.slow
def test_the_solution_matches_value_function_iteration():
    """Brute force over saving and hours, with no first-order condition, for the last four working years."""
    grids = kaplan.Grids(assets=400, phi=1, fixed=1, persistent=2, transitory=1, asset_range=8)
    p = replace(
        parameters_of("table2-1"), survival=np.ones(1), replacement_rate=np.array(1.0), mean_phi=np.array(3.0)
    )
    economy, _, found = jax.device_get(compiled_solve(p, grids=grids))
    wealth = p.borrowing_limit + np.asarray(grids.above_limit.points)

    def utility(c):
        return np.maximum(c, 1e-9) ** (1 - p.gamma) / (1 - p.gamma)

    def golden_section(objective, low, high):
        for _ in range(32):
            left = 0.618 * low + 0.382 * high
            right = 0.382 * low + 0.618 * high
            rising = objective(left) < objective(right)
            low = np.where(rising, left, low)
            high = np.where(rising, high, right)
        return (low + high) / 2

    def one_state(wage, endowment, future):
        def year(saving, hours):
            pay = p.tau_1 * (wage * hours) ** (1 + p.tau_2) / (1 + p.tau_2)
            c = (p.gross_return * wealth + pay - saving) / (1 + p.tau_c)
            effort = (endowment ** (p.chi - 1) * hours) ** (1 + p.sigma) / (1 + p.sigma)
            return utility(c) - np.exp(economy.log_phi[0]) * effort + p.beta * future(saving), c

        def worked(saving):
            return year(
                saving,
                golden_section(lambda hours: year(saving, hours)[0], 0 * wealth, endowment + 0 * wealth),
            )

        return worked(
            golden_section(lambda saving: worked(saving)[0], wealth[0] + 0 * wealth, wealth + 0.3 * wage)
        )

    value = np.tile(utility((p.gross_return * wealth + economy.pension[0]) / (1 + p.tau_c)), (2, 1))
    for t in range(37, 33, -1):
        futures = [CubicSpline(wealth, row) for row in economy.moves[t] @ value]
        value = np.zeros_like(value)
        for shock, z in np.ndindex(3, 2):
            wage, endowment = np.exp([economy.log_wage[t, shock, z], economy.log_endowment[shock]])
            state_value, c = one_state(wage, endowment, futures[z])
            value[z] += economy.odds[t, shock, z] * state_value
            np.testing.assert_allclose(np.exp(found[t, :340, shock, z]), c[:340], rtol=1e-3)
