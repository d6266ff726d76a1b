"""Stationary chains: their moments against brute force, closed forms and simulations, and refusals."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.linalg

import hetinc
from hetinc import InputError, abb, gkos, income_process, kmv
from hetinc.models.growth_statistics import Statistic
from hetinc.numerics import Quadrature
from hetinc.studies.chain_lumping import lumped
from hetinc.studies.chain_sums import annual_statistics

LINEAR = income_process.Parameters(rho=0.958, v_eta=0.0167, v_eps=0.079, v_alpha=0.0)


def checked(process, **options):
    """The chain of a process, once it has shown what every stationary chain must have."""
    found = hetinc.discretise(process, stationary=True, **options)
    chain = found.chain
    assert len(chain.grid) <= options.get("states", 35)
    assert chain.Pi.min() >= 0
    np.testing.assert_allclose(chain.Pi.sum(axis=1), 1, atol=1e-13)
    np.testing.assert_allclose(chain.pi @ chain.Pi, chain.pi, atol=1e-12)
    np.testing.assert_allclose(scipy.linalg.expm(chain.generator), chain.Pi, atol=1e-12)
    assert chain.pi @ chain.grid == pytest.approx(1)
    warned = "chain-misses-by-a-tenth" in codes(found)
    assert warned == (found.report["gap in %"].abs().max() > 10)
    return found


def codes(found):
    return {warning.code for warning in found.warnings}


def variance_of_change(chain, span):
    logs = np.log(chain.grid)
    return chain.pi @ np.sum(
        np.linalg.matrix_power(chain.survivors, span) * (logs - logs[:, None]) ** 2, axis=1
    )


def test_the_moments_of_annual_sums_are_those_of_every_path():
    rng = np.random.default_rng(0)
    logs, transitions = rng.normal(size=3), rng.dirichlet(np.ones(3), 3)
    stationary = np.linalg.matrix_power(transitions, 200)[0]
    statistics = (Statistic("var"), Statistic("skew", 1), Statistic("kurt", 3), Statistic("share", 1, 0.1))
    one_draw = Quadrature(logs[:, None], np.ones((3, 1)))
    found = jax.jit(
        lambda: annual_statistics(
            statistics, one_draw, transitions, stationary, periods=4, size=8192, blur=1e-9
        )
    )()

    paths = np.array(list(itertools.product(range(3), repeat=4)))
    within = transitions[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    y, first = np.log(np.exp(logs)[paths].sum(axis=1)), stationary[paths[:, 0]] * within
    change = y - y[:, None]
    one, three = (
        first[:, None] * np.linalg.matrix_power(transitions, gap)[np.ix_(paths[:, -1], paths[:, 0])] * within
        for gap in (1, 9)
    )
    expected = [
        first @ (y - first @ y) ** 2,
        np.sum(one * change**3) / np.sum(one * change**2) ** 1.5,
        np.sum(three * change**4) / np.sum(three * change**2) ** 2,
        np.sum(one * (np.abs(change) < 0.1)),
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_lumps_leave_less_variance_within_them_than_any_other_cuts(seed):
    rng = np.random.default_rng(seed)
    values, weights = np.cumsum(rng.uniform(0.1, 1, 9)), rng.dirichlet(np.ones(9))

    def within(state):
        return (
            weights
            @ (values - (np.bincount(state, weights * values) / np.bincount(state, weights))[state]) ** 2
        )

    every = [np.searchsorted(cuts, np.arange(9), "right") for cuts in itertools.combinations(range(1, 9), 2)]
    assert within(lumped(values, weights, 3).state) == pytest.approx(min(map(within, every)))


@pytest.mark.parametrize(
    ("process", "options", "message"),
    [
        (replace(LINEAR, rho=1.0), {"stationary": True}, "death and rebirth"),
        (replace(LINEAR, rho=1.05), {"stationary": True, "death": 0.025}, "death above"),
        (gkos.Parameters(rho=1.0), {"stationary": True}, "death and rebirth"),
        (gkos.Parameters(), {"period": "quarter"}, "no quarterly form"),
        (abb.Parameters(), {"stationary": True}, "every 2 years"),
        (abb.Parameters(), {"period": "year"}, "every 2 years"),
        (LINEAR, {"death": 0.025}, "for a stationary chain"),
        (LINEAR, {"stationary": True, "death": 2.5}, "yearly probability"),
        (LINEAR, {"stationary": True, "floor": float("nan")}, "floor"),
        (LINEAR, {"period": "month"}, "quarter"),
        (kmv.Parameters(), {"floor": 0.1}, "no years without work"),
        (kmv.Parameters(), {"states": 3}, "number of states"),
        (kmv.Parameters(sigma_2=-1.0), {}, "sigma_2"),
    ],
)
def test_a_chain_with_no_meaning_is_refused_with_its_cause(process, options, message):
    with pytest.raises(InputError, match=message):
        hetinc.discretise(process, **options)


@pytest.mark.slow
def test_a_yearly_linear_chain_has_the_closed_form_variances():
    found = checked(LINEAR)
    for span in (1, 3, 20):
        expected = 2 * 0.0167 * (1 - 0.958**span) / (1 - 0.958**2) + 2 * 0.079
        assert variance_of_change(found.chain, span) == pytest.approx(expected, rel=1e-3)
    assert not found.warnings
    assert "chain-variance-beyond-life" in codes(checked(replace(LINEAR, rho=0.995), states=4))
    assert "chain-misses-by-a-tenth" in codes(checked(replace(LINEAR, theta=-0.9), states=4))


@pytest.mark.slow
def test_a_quarterly_linear_chain_matches_the_annual_variances_with_its_sums():
    report = checked(replace(LINEAR, v_alpha=0.065, theta=0.2), period="quarter").report
    assert report["process"].iloc[0] == pytest.approx(0.065 + 0.0167 / (1 - 0.958**2) + 0.079 * 1.04)
    assert report["gap in %"].abs().max() < 10


@pytest.mark.slow
def test_a_random_walk_with_death_has_the_variance_of_its_mean_lifetime():
    chain = checked(replace(LINEAR, rho=1.0), death=0.04).chain
    logs = np.log(chain.grid)
    assert chain.pi @ (logs - chain.pi @ logs) ** 2 == pytest.approx(0.0167 / 0.04 + 0.079, rel=0.05)
    assert variance_of_change(chain, 5) == pytest.approx(5 * 0.0167 + 2 * 0.079, rel=0.05)
    np.testing.assert_allclose(0.96 * chain.survivors + 0.04 * chain.newborn, chain.Pi, atol=1e-10)


@pytest.mark.slow
def test_a_yearly_chain_of_kmv_keeps_the_eight_moments():
    report = checked(kmv.Parameters(), period="year").report
    assert report["gap in %"][:8].abs().max() < 10


@pytest.mark.slow
def test_years_without_work_need_a_floor_and_the_targets_are_those_of_long_lives():
    process = gkos.Parameters(rho=0.9, sd_beta=0.0, nu_b=0.0, nu_d=0.0, g1=0.0, g2=0.0, ages=50)
    with pytest.raises(InputError, match="--floor"):
        hetinc.discretise(process, stationary=True)
    found = checked(process, floor=0.1)
    assert found.chain.grid[0] == pytest.approx(0.1)

    lives = jax.jit(lambda key: gkos.simulate(process, key, 20_000).earnings)(jax.random.key(0))
    earnings = floored = np.asarray(lives)[:, 25:]
    for _ in range(10):
        floored = np.maximum(earnings, 0.1 * floored.mean())
    assert found.report["process"].iloc[-1] == pytest.approx(np.mean(earnings == 0), rel=0.04)
    assert variance_of_change(found.chain, 1) == pytest.approx(np.diff(np.log(floored)).var(), rel=0.08)
    assert found.report["gap in %"].abs().max() < 10


@pytest.mark.slow
def test_a_yearly_abb_process_has_a_chain_with_its_risk_in_the_long_run():
    process = abb.Parameters(period=1, rho=0.85)
    found = checked(process)
    lives = jax.jit(lambda key: abb.simulate(process, key, 10_000))(jax.random.key(0))
    y = np.asarray(lives.persistent + lives.transitory)[:, 20:]
    assert found.report["process"].iloc[0] == pytest.approx(y.var(), rel=0.04)
    assert variance_of_change(found.chain, 1) == pytest.approx(np.diff(y).var(), rel=0.06)
