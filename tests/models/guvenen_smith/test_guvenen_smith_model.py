import equinox as eqx
import jax
import numpy as np
import pytest

from hetinc.errors import InputError
from hetinc.models import guvenen_smith as gs
from hetinc.models.guvenen_smith.economy import kalman_filter

SHOCKS = gs.draw(jax.random.key(0), 5000)


@eqx.filter_jit
def _lives(parameters, shocks):
    solution = gs.solve(parameters)
    return solution.economy, gs.simulate(solution, shocks)


def lives(**values):
    return jax.device_get(_lives(jax.tree.map(np.asarray, gs.Parameters(**values)), SHOCKS))


def test_table_one_constrained_share_and_limits():
    economy, life = lives()
    assert life.constrained[:, :31].mean(0).max() == pytest.approx(0.127, abs=0.015)
    np.testing.assert_allclose(economy.years.limit[[0, 30]] / economy.mean_income, [0.31, 0.51], atol=0.005)


def test_the_floor_and_the_pension_regression_hold_in_simulation():
    economy, life = lives()
    assert economy.floor / life.income.mean() == pytest.approx(0.05, rel=0.02)
    slope, intercept = np.polyfit(life.income[:, -1], life.income.mean(1), 1)
    np.testing.assert_allclose(
        [economy.pension_slope, economy.pension_intercept], [slope, intercept], rtol=0.1
    )


@pytest.mark.parametrize(
    "values",
    [{}, {"sigma_beta": 0.0}, {"lam": 0.0}, {"psi": 1.0}, {"risk_aversion": 1.0}, {"borrowing_scale": 0.0}],
)
def test_unconstrained_households_keep_the_euler_equation_and_all_keep_the_limit(values):
    economy, life = lives(**values)
    ratio = (life.consumption[:, 1:] / life.consumption[:, :-1]) ** -economy.parameters.risk_aversion
    assert ratio[~life.constrained[:, :-1]].mean() == pytest.approx(1, abs=0.004)  # delta is the bond price
    assert (life.wealth + life.income - life.consumption + economy.years.limit).min() > -1e-9


def test_the_linear_quadratic_forms_hold_in_a_simulation_that_spends_everything():
    p, years, rng = gs.Parameters(lam=0.8, sigma_beta=0.05), 12, np.random.default_rng(0)
    model, t = gs.linear_quadratic(p, years=years), np.arange(1.0, years + 1)
    learning = kalman_filter((p.lam * p.sigma_beta) ** 2, t, p.rho, p.sigma_eta, 0.0)
    alpha, beta = rng.normal(size=4000), p.lam * p.sigma_beta * rng.normal(size=4000)
    z = z_hat = beta_hat = savings = 0.0
    path, surprises = [], []
    for i in range(years):
        z = p.rho * z + p.sigma_eta * rng.normal(size=4000)
        surprises.append((beta - beta_hat) * t[i] + z - p.rho * z_hat)
        beta_hat = beta_hat + learning.slope_gain[i] * surprises[i]
        z_hat = p.rho * z_hat + learning.persistent_gain[i] * surprises[i]
        cash = savings / p.bond_price + alpha + beta * t[i] + z
        path.append(model.consumption(i + 1, cash, alpha, beta_hat, z_hat))
        savings = cash - path[i]
    np.testing.assert_allclose(savings, 0, atol=1e-9)
    np.testing.assert_allclose(
        np.diff(path, axis=0), model.response[1:, None] * np.array(surprises[1:]), atol=1e-9
    )
    np.testing.assert_allclose(np.var(surprises, axis=1), learning.surprise_variance, rtol=0.1)
    assert np.var(beta - beta_hat) == pytest.approx(float(learning.slope_doubt[-1]), rel=0.1)
    # Proposition 1 rests on a response that rises with lam; Proposition 2 holds income and cash fixed.
    assert (model.response > gs.linear_quadratic(gs.Parameters(sigma_beta=0.05), years=years).response)[
        :-1
    ].all()
    assert model.consumption(5, 1.0, 0.0, 0.01, -0.05) > model.consumption(5, 1.0, 0.0, 0.0, 0.0)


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
