from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
import scipy.optimize

from hetinc.models import kaplan
from hetinc.models.kaplan.synthetic import as_arrays, compiled_solve, lives_of

pytestmark = pytest.mark.slow
SMALL = kaplan.Grids(assets=16, phi=2, fixed=3, persistent=5, transitory=3)
P = as_arrays(kaplan.Parameters())
# The grid search calls this hundreds of times, so it is worth the optimising that the suite leaves out.
_both = jax.jit(
    lambda p: (kaplan.welfare(p, grids=SMALL), kaplan.revenue(p, grids=SMALL)),
    compiler_options={"xla_backend_optimization_level": 3},
)
_equivalent = jax.jit(partial(kaplan.consumption_equivalent, grids=SMALL))


def changed(**values):
    return as_arrays(replace(P, **values))


def welfare_and_revenue(**values):
    return np.array(_both(changed(**values)))


def test_welfare_and_revenue_match_simulated_lives():
    """Next to no one outlives the first year of retirement here, so that it needs no solver."""
    p = changed(survival=np.r_[1.0, np.full(34, 1e-12)])
    lives = lives_of(p, 100_000, 0, SMALL)
    pension = np.asarray(compiled_solve(p, grids=SMALL).economy.pension)
    by_type = pension.reshape(2, 3, 5)[0, :, 0] @ np.array([1, 4, 1]) / 6
    c, earnings = np.exp(lives.log_consumption), np.exp(lives.log_wage + lives.log_hours)
    retired = (p.gross_return * lives.saving[:, -1] + by_type) / (1 + p.tau_c)
    c, wealth = np.c_[c, retired], np.c_[lives.wealth, lives.saving[:, -1]]
    taxes = p.tau_c * c + p.tau_a * p.interest_rate * wealth
    taxes += np.c_[earnings - p.tax.after_tax(earnings), np.full(len(c), -by_type)]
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
    assert _equivalent(P, changed(v_eta=0.0)) > _equivalent(P, changed(borrowing_limit=-1.0)) > 0


def test_the_best_progressivity_matches_a_fine_grid_search():
    def on_the_budget(tau_2, **values):
        budget = welfare_and_revenue(**values)[1]
        tau_1 = scipy.optimize.newton(
            lambda x: welfare_and_revenue(tau_1=x, tau_2=tau_2, **values)[1] - budget, 0.5
        )
        return welfare_and_revenue(tau_1=tau_1, tau_2=tau_2, **values)[0]

    def best_of(candidates, **values):
        return candidates[np.argmax([on_the_budget(tau_2, **values) for tau_2 in candidates])]

    def reform(v_eta):
        return (kaplan.optimal_progressivity(replace(P, v_eta=v_eta), grids=SMALL)[:3],) * 2

    slopes, (tau_1, tau_2, gain) = jax.jit(jax.jacfwd(reform, has_aux=True))(P.v_eta)
    coarse = best_of(np.arange(-0.6, 0, 0.05))
    assert tau_2 == pytest.approx(best_of(coarse + np.arange(-0.05, 0.05, 0.002)), abs=0.002)
    assert welfare_and_revenue(tau_1=tau_1, tau_2=tau_2)[1] == pytest.approx(
        welfare_and_revenue()[1], rel=1e-5
    )
    assert gain == pytest.approx(float(_equivalent(P, changed(tau_1=tau_1, tau_2=tau_2))), rel=1e-6)
    near = float(tau_2) + np.linspace(-0.03, 0.03, 7)
    peaks = [np.polyfit(near, [on_the_budget(x, v_eta=v) for x in near], 2) for v in (0.016, 0.018)]
    assert slopes[1] == pytest.approx(np.diff([-b / (2 * a) for a, b, _ in peaks])[0] / 0.002, rel=0.1)


def test_the_poor_and_the_young_spend_more_and_are_less_insured():
    both = jax.jit(lambda p: [f(p, agents=10_000, grids=SMALL) for f in (kaplan.mpc, kaplan.insurance)])
    mpc, insurance = both(P)
    assert mpc.shape == (38, 5)
    assert 1 > mpc[2, 0] > 2 * mpc[2, -1] > 0
    assert (insurance.transitory < insurance.persistent).all()
    assert 0 < insurance.persistent[-1] < insurance.persistent[0] < 1

    # With no risk, no limit and no taxes on saving, a windfall is an annuity shared with leisure.
    safe = {
        "v_eta": 0.0,
        "v_eps": 0.0,
        "unemployment": 0.0,
        "borrowing_limit": -10.0,
        "wage_profile": np.zeros(38),
    }
    p = changed(**safe, beta=1 / P.gross_return, mean_phi=1e-6)
    years = np.r_[np.ones(38), p.survival] @ p.gross_return ** -np.arange(73.0)
    np.testing.assert_allclose(both(p)[0][0], 1 / years, rtol=0.01)
