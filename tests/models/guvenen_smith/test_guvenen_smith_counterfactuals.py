from types import SimpleNamespace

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


def gain_from(**changes):
    """The gain from a reform. Every call sets the same fields, so that all share one compiled program."""
    fields = {name: np.asarray(changes.get(name, getattr(BENCHMARK, name))) for name in [*NAMES, "profile"]}
    return float(gain(fields))


def test_a_tenth_more_income_is_equivalent_to_a_tenth_more_consumption():
    assert gain_from(profile=BENCHMARK.profile + np.log(1.1)) == pytest.approx(0.1, abs=1e-6)


def test_less_persistent_risk_is_a_gain():
    assert gain_from(sigma_eta=0.1) > 0


def test_a_ban_on_debt_is_a_loss():
    assert gain_from(borrowing_scale=0.0) < 0


@pytest.mark.slow
def test_the_derivatives_of_welfare_match_finite_differences():
    derivatives = jax.jit(jax.jacfwd(gain))({name: getattr(BENCHMARK, name) for name in NAMES})
    for name in NAMES:
        up, down = (gain_from(**{name: getattr(BENCHMARK, name) + step}) for step in (1e-4, -1e-4))
        assert float(derivatives[name]) == pytest.approx((up - down) / 2e-4, rel=0.01)


IMPATIENT = gs.Parameters(lam=0.0, sigma_eps=0.15, borrowing_scale=0.0, delta=0.88, transitory="seen")


@pytest.fixture(scope="module")
def impatient():
    """Lives, pass-through and propensities to consume where households are impatient and cannot borrow."""

    @jax.jit
    def everything(shocks):
        lives = gs.simulate(gs.solve(IMPATIENT, grids=SIZES["grids"]), shocks)
        return lives.consumption, gs.insurance(IMPATIENT, **SIZES), gs.mpc(IMPATIENT, **SIZES)

    shocks = jax.device_get(gs.draw(jax.random.key(1), 5000))
    consumption, insurance, mpc = jax.device_get(everything(shocks))
    return SimpleNamespace(shocks=shocks, consumption=consumption, insurance=insurance, mpc=mpc)


# With lam = 0 and eps seen, the surprise is eta itself.
@pytest.mark.parametrize(
    ("kind", "draw", "sd"),
    [("persistent", "surprise", IMPATIENT.sigma_eta), ("transitory", "eps", IMPATIENT.sigma_eps)],
)
def test_pass_through_is_the_regression_of_consumption_growth_on_the_true_shock(impatient, kind, draw, sd):
    growth = np.diff(np.log(impatient.consumption))
    coefficient = np.mean(growth * impatient.shocks[draw][:, 1:]) / sd
    assert getattr(impatient.insurance, kind).mean() == pytest.approx(coefficient, abs=0.01)


def test_every_propensity_to_consume_lies_between_zero_and_one(impatient):
    assert ((impatient.mpc > 0) & (impatient.mpc < 1.001)).all()


def test_the_poor_spend_more_of_a_windfall_than_the_rich(impatient):
    assert (impatient.mpc[5:30, 0] > impatient.mpc[5:30, -1] + 0.2).all()
