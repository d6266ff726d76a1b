import equinox as eqx
import jax
import numpy as np
import pytest

from hetinc.estimation.problems.parameters import with_fields
from hetinc.models import guvenen_smith as gs

SIZES = {"agents": 5000, "grids": gs.Grids(slope=5, persistent=5, cash=16, nodes=3)}
BENCHMARK = jax.tree.map(np.asarray, gs.Parameters())
NAMES = ["sigma_eta", "pension_scale", "borrowing_scale"]


@eqx.filter_jit
def gain(changes):
    return gs.consumption_equivalent(BENCHMARK, with_fields(BENCHMARK, changes), **SIZES)


def changed(**changes):
    return float(
        gain({name: np.asarray(changes.get(name, getattr(BENCHMARK, name))) for name in [*NAMES, "profile"]})
    )


def test_a_tenth_more_income_is_worth_a_tenth_more_consumption_and_less_risk_is_a_gain():
    assert changed(profile=BENCHMARK.profile + np.log(1.1)) == pytest.approx(0.1, abs=1e-6)
    assert changed(sigma_eta=0.1) > 0 > changed(borrowing_scale=0.0)


@pytest.mark.slow
def test_the_slopes_of_welfare_match_finite_differences():
    slopes = jax.jit(jax.jacfwd(gain))({name: getattr(BENCHMARK, name) for name in NAMES})
    for name in NAMES:
        up, down = (changed(**{name: getattr(BENCHMARK, name) + step}) for step in (1e-4, -1e-4))
        assert float(slopes[name]) == pytest.approx((up - down) / 2e-4, rel=0.01)


def test_insurance_is_the_regression_on_the_true_shocks_and_the_poor_spend_more_of_a_windfall():
    p = gs.Parameters(lam=0.0, sigma_eps=0.15, borrowing_scale=0.0, delta=0.88, transitory="seen")

    @jax.jit
    def everything(shocks):
        lives = gs.simulate(gs.solve(p, grids=SIZES["grids"]), shocks)
        return lives.consumption, gs.insurance(p, **SIZES), gs.mpc(p, **SIZES)

    shocks = jax.device_get(gs.draw(jax.random.key(1), 5000))
    consumption, insurance, mpc = jax.device_get(everything(shocks))
    growth = np.diff(np.log(consumption))
    # With lam = 0 and eps seen, the surprise is eta itself.
    for name, deviation, passed in zip(
        ["surprise", "eps"], [p.sigma_eta, p.sigma_eps], insurance, strict=True
    ):
        assert passed.mean() == pytest.approx(np.mean(growth * shocks[name][:, 1:]) / deviation, abs=0.01)
    assert ((mpc > 0) & (mpc < 1.001)).all()
    assert (mpc[5:30, 0] > mpc[5:30, -1] + 0.2).all()
