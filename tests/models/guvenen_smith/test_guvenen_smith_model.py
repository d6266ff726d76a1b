from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.signal

from hetinc.errors import InputError
from hetinc.models import guvenen_smith as gs
from hetinc.models.guvenen_smith.learning import kalman_filter

SHOCKS = gs.draw(jax.random.key(0), 5000)


@eqx.filter_jit
def _lives(parameters, shocks):
    solution = gs.solve(parameters)
    return solution.economy, gs.simulate(solution, shocks)


def lives(**values):
    return jax.device_get(_lives(jax.tree.map(np.asarray, gs.Parameters(**values)), SHOCKS))


def test_the_benchmark_has_the_papers_share_of_constrained_households():
    _, life = lives()
    assert life.constrained[:, :31].mean(0).max() == pytest.approx(0.127, abs=0.015)


def test_the_benchmark_has_the_known_debt_limits_at_25_and_55():
    economy, _ = lives()
    np.testing.assert_allclose(economy.years.limit[[0, 30]] / economy.mean_income, [0.31, 0.51], atol=0.005)


def test_the_floor_is_its_share_of_simulated_mean_income():
    economy, life = lives()
    assert economy.floor / life.income.mean() == pytest.approx(0.05, rel=0.02)


def test_the_closed_form_of_the_pension_regression_holds_in_simulation():
    economy, life = lives()
    slope, intercept = np.polyfit(life.income[:, -1], life.income.mean(1), 1)
    np.testing.assert_allclose(
        [economy.pension_slope, economy.pension_intercept], [slope, intercept], rtol=0.1
    )


@pytest.fixture(
    scope="module",
    params=[
        {},
        {"sigma_beta": 0.0},
        {"lam": 0.0},
        {"psi": 1.0},
        {"risk_aversion": 1.0},
        {"borrowing_scale": 0.0},
    ],
)
def variant(request):
    """The economy and the lives of the benchmark, and of each special case of it."""
    return lives(**request.param)


def test_unconstrained_households_satisfy_the_euler_equation(variant):
    economy, life = variant
    ratio = (life.consumption[:, 1:] / life.consumption[:, :-1]) ** -economy.parameters.risk_aversion
    assert ratio[~life.constrained[:, :-1]].mean() == pytest.approx(1, abs=0.004)  # delta is the bond price


def test_no_household_borrows_beyond_the_limit(variant):
    economy, life = variant
    assert (life.wealth + life.income - life.consumption + economy.years.limit).min() > -1e-9


@pytest.mark.parametrize("transitory", ["unseen", "seen"])
def test_simulated_incomes_have_the_covariance_of_the_true_process(transitory):
    economy, life = lives(sigma_eps=0.2, lam=0.8, transitory=transitory)
    p = economy.parameters
    t = np.arange(1.0, 42)
    rng = np.random.default_rng(0)
    alpha, other = rng.normal(size=(2, 50_000, 1))
    beta = p.sigma_beta * (p.corr_alpha_beta * alpha + np.sqrt(1 - p.corr_alpha_beta**2) * other)
    eta, eps = rng.normal(size=(2, 50_000, 41))
    z = scipy.signal.lfilter([float(p.sigma_eta)], [1, -float(p.rho)], eta)
    true = p.sigma_alpha * alpha + beta * t + z + p.sigma_eps * eps
    ours = np.log(life.income - economy.floor)
    np.testing.assert_allclose(np.cov(ours.T), np.cov(true.T), rtol=0.06, atol=0.015)
    for lag in (0, 1, 2):
        found, expected = (np.diag(np.cov(np.diff(x).T), lag).mean() for x in (ours, true))
        assert found == pytest.approx(expected, abs=0.001)


def linear_lives(p, years=12, agents=20_000):
    """Households of section 2.2 who follow (16), from draws of the true slope and shocks."""
    model = jax.device_get(gs.linear_quadratic(p, years=years))
    t = np.arange(1.0, years + 1)
    rng = np.random.default_rng(0)
    learning = jax.device_get(kalman_filter((p.lam * p.sigma_beta) ** 2, t, p.rho, p.sigma_eta, 0.0))
    alpha, known, unknown = rng.normal(size=(3, agents))
    beta_hat = np.sqrt(1 - p.lam**2) * p.sigma_beta * known
    beta = beta_hat + p.lam * p.sigma_beta * unknown
    z = z_hat = savings = 0.0
    rows = []
    for i in range(years):
        z = p.rho * z + p.sigma_eta * rng.normal(size=agents)
        surprise = (beta - beta_hat) * t[i] + z - p.rho * z_hat
        beta_hat = beta_hat + learning.slope_gain[i] * surprise
        z_hat = p.rho * z_hat + learning.persistent_gain[i] * surprise
        income = alpha + beta * t[i] + z
        cash = savings / p.bond_price + income
        consumption = model.consumption(i + 1, cash, alpha, beta_hat, z_hat)
        savings = cash - consumption
        rows.append((income, cash, consumption, surprise, beta_hat))
    names = ["income", "cash", "consumption", "surprise", "beta_hat"]
    paths = dict(zip(names, np.array(rows).swapaxes(0, 1), strict=True))
    return SimpleNamespace(model=model, learning=learning, beta=beta, **paths)


def slopes(outcome, *regressors):
    """The coefficients of a regression with a constant, which is left out of the result."""
    return np.linalg.lstsq(np.c_[np.transpose(regressors), np.ones(len(outcome))], outcome)[0][:-1]


@pytest.fixture(scope="module")
def linear():
    return linear_lives(gs.Parameters(lam=0.8, sigma_beta=0.05))


def test_the_linear_quadratic_household_spends_everything_by_its_last_year(linear):
    np.testing.assert_allclose(linear.cash[-1], linear.consumption[-1], atol=1e-9)


def test_linear_quadratic_consumption_changes_by_the_response_times_the_surprise(linear):
    growth = np.diff(linear.consumption, axis=0)
    np.testing.assert_allclose(growth, linear.model.response[1:, None] * linear.surprise[1:], atol=1e-9)


def test_the_kalman_filters_variances_are_those_of_simulated_errors(linear):
    np.testing.assert_allclose(linear.surprise.var(1), linear.learning.surprise_variance, rtol=0.05)
    last_error = linear.beta - linear.beta_hat[-1]
    assert np.var(last_error) == pytest.approx(linear.learning.slope_posterior_variance[-1], rel=0.05)


@pytest.fixture(scope="module")
def by_rising_lam():
    """Linear-quadratic lives whose z is a random walk, as in the paper's Propositions 1 and 2."""
    return [linear_lives(gs.Parameters(rho=1.0, lam=lam, sigma_beta=0.05)) for lam in (0.0, 0.5, 0.9)]


def growth_regressions(life, growth_rate):
    """Each year's slopes of the change in consumption on that in income, and on that year's `growth_rate`."""
    income = np.diff(life.income, axis=0)
    consumption = np.diff(life.consumption, axis=0)
    growth_rate = np.broadcast_to(growth_rate, life.income.shape)
    on_income, on_growth_rate = np.transpose(
        [slopes(consumption[t], income[t], growth_rate[t]) for t in range(len(income) - 1)]
    )
    return SimpleNamespace(on_income=on_income, on_growth_rate=on_growth_rate)


def test_given_income_growth_consumption_growth_falls_with_the_growth_rate(by_rising_lam):
    """Proposition 1 (i)."""
    for life in by_rising_lam:
        assert (growth_regressions(life, life.beta).on_growth_rate < 0).all()


def test_consumption_growth_falls_more_with_the_believed_growth_rate_as_lam_rises(by_rising_lam):
    """Proposition 1 (ii)."""
    responses = [growth_regressions(life, life.beta_hat).on_growth_rate for life in by_rising_lam]
    assert (np.diff(responses, axis=0) < 0).all()


def test_consumption_responds_more_to_income_as_lam_rises(by_rising_lam):
    """Proposition 1 (iii)."""
    responses = [growth_regressions(life, life.beta_hat).on_income for life in by_rising_lam]
    assert (np.diff(responses, axis=0) > 0).all()


def test_given_income_and_cash_consumption_rises_with_the_believed_growth_rate(by_rising_lam):
    """Proposition 2."""
    for life in by_rising_lam:
        for t in range(len(life.income) - 2):
            assert slopes(life.consumption[t], life.beta_hat[t], life.income[t], life.cash[t])[0] > 0


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"lam": 0.9, "corr_alpha_beta": 0.6}, "limit"),
        ({"sigma_beta": 1.852}, "fraction"),
        ({"psi": 2}, "psi"),
    ],
)
def test_inadmissible_values_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        gs.simulate_panel(households=10, values=values)
