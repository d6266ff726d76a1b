"""Welfare, revenue, the best tax and insurance, against simulations, grid searches and closed forms."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
import scipy.optimize

from hetinc.models import kaplan
from hetinc.models.kaplan.parameters import as_float_arrays
from hetinc.models.kaplan.solver import compiled_solve
from hetinc.models.kaplan.synthetic import simulate_lives

pytestmark = pytest.mark.slow
SMALL = kaplan.Grids(assets=16, phi=2, fixed=3, persistent=5, transitory=3)
P = as_float_arrays(kaplan.Parameters())
# The grid search calls this hundreds of times, so it is worth the optimising that the suite leaves out.
_both = jax.jit(
    lambda p: (kaplan.welfare(p, grids=SMALL), kaplan.revenue(p, grids=SMALL)),
    compiler_options={"xla_backend_optimization_level": 3},
)
_equivalent = jax.jit(partial(kaplan.consumption_equivalent, grids=SMALL))


def changed(**values):
    return as_float_arrays(replace(P, **values))


def welfare_and_revenue(**values):
    return np.array(_both(changed(**values)))


def test_welfare_and_revenue_match_simulated_lives():
    """Next to no one outlives the first year of retirement here, so that it needs no solver."""
    p = changed(survival=np.r_[1.0, np.full(34, 1e-12)])
    lives = simulate_lives(p, 100_000, 0, SMALL)
    pension = np.asarray(compiled_solve(p, grids=SMALL).economy.pension)
    mean_pension = pension.reshape(2, 3, 5)[0, :, 0] @ np.array([1, 4, 1]) / 6
    c = np.exp(lives.log_consumption)
    earnings = np.exp(lives.log_wage + lives.log_hours)
    retired = (p.gross_return * lives.saving[:, -1] + mean_pension) / (1 + p.tau_c)
    c = np.c_[c, retired]
    wealth = np.c_[lives.wealth, lives.saving[:, -1]]
    taxes = p.tau_c * c + p.tau_a * p.interest_rate * wealth
    taxes += np.c_[earnings - p.tax.after_tax(earnings), np.full(len(c), -mean_pension)]
    effort = np.exp(
        lives.log_phi[:, None] + (1 + p.sigma) * (lives.log_hours + (p.chi - 1) * lives.log_endowment)
    )
    utility = (c ** (1 - p.gamma) - 1) / (1 - p.gamma) - np.c_[effort / (1 + p.sigma), 0 * retired]
    welfare, revenue = np.array(_both(p))
    assert utility.mean(0) @ p.beta ** np.arange(39) == pytest.approx(welfare, rel=0.01)
    assert taxes.mean(0) @ (1 + p.interest_rate) ** -np.arange(39.0) == pytest.approx(revenue, rel=0.02)


def test_welfare_gradients_match_differences():
    gradient = jax.jit(jax.grad(partial(kaplan.welfare, grids=SMALL)))(P)
    for name in (
        "v_eta",
        "v_eps",
        "unemployment",
        "tau_1",
        "tau_2",
        "tau_a",
        "replacement_rate",
        "borrowing_limit",
    ):
        up, down = (welfare_and_revenue(**{name: getattr(P, name) + step})[0] for step in (1e-5, -1e-5))
        assert getattr(gradient, name) == pytest.approx((up - down) / 2e-5, rel=0.01), name


def test_a_consumption_tax_costs_its_own_size():
    """By the envelope theorem, a small rise in the price of consumption is worth the same fall in it."""
    assert _equivalent(P, changed(tau_c=1.08 * 1.001 - 1)) == pytest.approx(-0.001, rel=0.02)


def test_removing_persistent_risk_gains_more_than_looser_credit():
    assert _equivalent(P, changed(v_eta=0.0)) > _equivalent(P, changed(borrowing_limit=-1.0)) > 0


def welfare_at_same_revenue(tau_2, **values):
    budget = welfare_and_revenue(**values)[1]
    tau_1 = scipy.optimize.newton(
        lambda x: welfare_and_revenue(tau_1=x, tau_2=tau_2, **values)[1] - budget, 0.5
    )
    return welfare_and_revenue(tau_1=tau_1, tau_2=tau_2, **values)[0]


@pytest.fixture(scope="module")
def best_tax():
    """The best (tau_1, tau_2, gain), and the derivative of each in `v_eta`."""

    def reform(v_eta):
        return (kaplan.optimal_progressivity(replace(P, v_eta=v_eta), grids=SMALL)[:3],) * 2

    derivatives, values = jax.jit(jax.jacfwd(reform, has_aux=True))(P.v_eta)
    return values, derivatives


def test_the_best_progressivity_matches_a_fine_grid_search(best_tax):
    (_, tau_2, _), _ = best_tax

    def best_of(candidates):
        return candidates[np.argmax([welfare_at_same_revenue(candidate) for candidate in candidates])]

    coarse = best_of(np.arange(-0.6, 0, 0.05))
    assert tau_2 == pytest.approx(best_of(coarse + np.arange(-0.05, 0.05, 0.002)), abs=0.002)


def test_the_best_tax_raises_the_same_revenue(best_tax):
    (tau_1, tau_2, _), _ = best_tax
    _, revenue = welfare_and_revenue(tau_1=tau_1, tau_2=tau_2)
    assert revenue == pytest.approx(welfare_and_revenue()[1], rel=1e-5)


def test_the_gain_from_the_best_tax_is_its_consumption_equivalent(best_tax):
    (tau_1, tau_2, gain), _ = best_tax
    assert gain == pytest.approx(float(_equivalent(P, changed(tau_1=tau_1, tau_2=tau_2))), rel=1e-6)


def test_the_derivative_of_the_best_progressivity_matches_differences(best_tax):
    (_, tau_2, _), (_, derivative, _) = best_tax
    near = float(tau_2) + np.linspace(-0.03, 0.03, 7)

    def peak(v_eta):
        a, b, _ = np.polyfit(near, [welfare_at_same_revenue(x, v_eta=v_eta) for x in near], 2)
        return -b / (2 * a)

    assert derivative == pytest.approx((peak(0.018) - peak(0.016)) / 0.002, rel=0.1)


@jax.jit
def mpc_and_insurance(p):
    return kaplan.mpc(p, agents=10_000, grids=SMALL), kaplan.insurance(p, agents=10_000, grids=SMALL)


@pytest.fixture(scope="module")
def baseline():
    return mpc_and_insurance(P)


def test_the_poor_spend_more_of_a_windfall(baseline):
    mpc, _ = baseline
    assert mpc.shape == (38, 5)
    assert 1 > mpc[2, 0] > 2 * mpc[2, -1] > 0


def test_transitory_shocks_are_better_insured_than_persistent_ones(baseline):
    _, insurance = baseline
    assert (insurance.transitory < insurance.persistent).all()


def test_the_young_are_less_insured(baseline):
    _, insurance = baseline
    assert 0 < insurance.persistent[-1] < insurance.persistent[0] < 1


def test_a_windfall_is_spent_as_an_annuity_with_no_risk_no_limit_and_fixed_hours():
    safe = {
        "v_eta": 0.0,
        "v_eps": 0.0,
        "unemployment": 0.0,
        "borrowing_limit": -10.0,
        "wage_profile": np.zeros(38),
    }
    p = changed(**safe, beta=1 / P.gross_return, mean_phi=1e-6)
    annuity_price = np.r_[np.ones(38), p.survival] @ p.gross_return ** -np.arange(73.0)
    mpc, _ = mpc_and_insurance(p)
    np.testing.assert_allclose(mpc[0], 1 / annuity_price, rtol=0.01)
