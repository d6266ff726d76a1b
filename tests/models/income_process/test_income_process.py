"""The income process: its closed forms, simulation and Markov chains agree, and `fit` recovers it."""

import jax
import numpy as np
import pandas as pd
import pytest

from hetinc.data.panel import Panel
from hetinc.errors import InputError
from hetinc.io.reading import read_panel
from hetinc.models import income_process as ip
from hetinc.models.exchange import read_moments

RICH = ip.Parameters(
    rho=0.85,
    theta=0.3,
    v_beta=3e-4,
    cov_alpha_beta=-2e-3,
    v_z0=0.04,
    eta_age=np.array([0.3, 0.2, 0, 0]),
    eps_age=np.array([-0.4, 0.3, 0.1, 0.1]),
    ages=12,
)
RANDOM_WALK = ip.Parameters(rho=1.0, ages=12)
WITH_AR1_TRANSITORY = ip.Parameters(
    rho=1.0, v_alpha=0.06, v_eta=0.004, v_eps=0.01, v_passing=0.03, rho_passing=0.6, ages=5
)
HIGH_VARIANCE_YEARS = {"v_eta[1981]": 0.06, "v_eps[1982]": 0.15}


def assert_recovers(result, truth):
    """The search converged, and each estimate is within 3.5 standard errors of its true value."""
    assert result.converged
    for name, value in truth.items():
        assert abs(result.estimates[name] - value) < 3.5 * result.std_errors[name], name


def test_default_autocovariances_are_those_of_kaplans_appendix_e():
    p = ip.Parameters()
    t = np.arange(1, 37)
    persistent = (1 - p.rho ** (2 * np.minimum.outer(t, t))) / (1 - p.rho**2) * p.v_eta
    expected = p.v_alpha + p.rho ** np.abs(np.subtract.outer(t, t)) * persistent + p.v_eps * np.eye(36)
    np.testing.assert_allclose(ip.moments(p), expected, rtol=1e-12)


@pytest.mark.slow
def test_simulated_incomes_have_the_autocovariances_of_the_process():
    lives = ip.simulate(RICH, jax.random.key(0), np.zeros(200_000, int))
    np.testing.assert_allclose(np.cov(lives.T), ip.moments(RICH), atol=0.003)


@pytest.mark.parametrize("p", [RICH, RANDOM_WALK])
def test_markov_chains_have_the_autocovariances_of_the_process(p):
    chains = jax.tree.map(np.asarray, ip.solve(p))
    found = (chains.fixed.nodes * chains.fixed.weights) @ chains.fixed.nodes.T
    for chain in (chains.persistent, chains.transitory):
        probabilities = chain.initial
        for t in range(p.ages):
            joint = probabilities * chain.states[t]
            for s in range(t, p.ages):
                found[t, s] += joint @ chain.states[s]
                joint = joint @ chain.transitions[min(s, p.ages - 2)]
            probabilities = probabilities @ chain.transitions[min(t, p.ages - 2)]
    np.testing.assert_allclose(np.triu(found), np.triu(ip.moments(p)), atol=1e-10)


@pytest.mark.parametrize(("p", "states"), [(RICH, 25), (RANDOM_WALK, 5)])
def test_a_moving_average_squares_the_number_of_transitory_states(p, states):
    assert ip.solve(p).transitory.initial.shape == (states,)


@pytest.fixture(scope="module")
def kaplan_fit():
    p = ip.Parameters(eps_age=np.array([-0.3, 0.4, 0, 0]))
    return ip.fit(ip.simulate_panel(p, households=8000, preset="kaplan2012"), preset="kaplan2012")


def test_kaplans_preset_recovers_a_process_with_age_effects(kaplan_fit):
    truth = {"rho": 0.958, "v_alpha": 0.065, "v_eta": 0.017, "v_eps": 0.081, "eps_age[quadratic]": 0.4}
    assert_recovers(kaplan_fit, truth)


def test_the_true_process_passes_the_overidentification_test(kaplan_fit):
    assert kaplan_fit.tests["overidentification"].p_value > 0.001


@pytest.mark.slow
def test_slopes_and_a_moving_average_are_recovered():
    truth = {"rho": 0.8, "theta": 0.25, "v_beta": 3e-4, "cov_alpha_beta": -1e-3, "v_eta": 0.03}
    panel = ip.simulate_panel(households=20_000, values=truth, seed=1)
    assert_recovers(ip.fit(panel, slopes=True, transitory="ma1"), truth)


@pytest.mark.parametrize("spacing", [1, 2])
def test_a_fit_to_growth_gives_annual_variances_at_any_spacing(spacing):
    panel = ip.simulate_panel(households=8000, values={"rho": 1.0}, waves=8, spacing=spacing, seed=2)
    result = ip.fit(panel, growth=True, persistent="random-walk")
    assert_recovers(result, {"v_eta": 0.017, "v_eps": 0.081})


@pytest.fixture(scope="module")
def yearly_fit():
    panel = ip.simulate_panel(households=20_000, values=HIGH_VARIANCE_YEARS, waves=8, seed=3)
    return ip.fit(panel, year_effects=True)


def test_year_effects_recover_the_variances_of_each_year(yearly_fit):
    ordinary = {"v_eta[1980]": 0.017, "v_eps[1983]": 0.081, "rho": 0.958}
    assert_recovers(yearly_fit, HIGH_VARIANCE_YEARS | ordinary)


def test_a_resimulated_panel_has_the_estimated_year_effects(yearly_fit):
    panel, _ = yearly_fit.problem.resimulate(yearly_fit.parameters, 1)
    estimates = {name: yearly_fit.estimates[name] for name in HIGH_VARIANCE_YEARS}
    assert_recovers(ip.fit(panel, year_effects=True), estimates)


def test_residual_growth_without_ages_matches_the_closed_form(real_data):
    panel = read_panel(real_data / "bpp_growth.csv")
    result = ip.fit(panel, persistent="random-walk", max_lag=1)
    growth = panel["dlog_income"]
    v_eps = -np.nanmean(growth * panel.lag("dlog_income"))
    assert result.estimates["v_eps"] == pytest.approx(v_eps, rel=1e-3)
    assert result.estimates["v_eta"] == pytest.approx(np.nanmean(growth**2) - 2 * v_eps, rel=1e-3)


def test_an_age_polynomial_beyond_a_quartic_is_refused():
    with pytest.raises(InputError, match="eps_age"):
        ip.fit(ip.simulate_panel(households=300), eps_age=7)


def test_age_effects_are_refused_without_ages():
    rows = ip.simulate_panel(households=300).frame
    with pytest.raises(InputError, match="need the column age"):
        ip.fit(Panel(rows.drop(columns="age")), eps_age=1)


def test_a_single_wave_is_refused():
    with pytest.raises(InputError, match="several years"):
        ip.fit(ip.simulate_panel(households=3000, waves=1))


@pytest.mark.parametrize(
    ("name", "error"),
    [("cov_alpha_beta", "correlation beyond 1"), ("ages", "form of the model"), ("eta_age", "one number")],
)
def test_simulate_panel_refuses_a_value_that_no_process_has(name, error):
    with pytest.raises(InputError, match=error):
        ip.simulate_panel(households=10, values={name: 0.1})


def closed_form_with_ar1_transitory():
    """The autocovariances of `WITH_AR1_TRANSITORY`: those of income, and those of its transitory part."""
    t, s = 1 + np.indices((5, 5))
    transitory = 0.04 * (0.25 * (t == s) + 0.75 * 0.6 ** abs(t - s))
    return 0.06 + 0.004 * np.minimum(t, s) + transitory, transitory


def test_moments_with_an_ar1_transitory_component_match_the_closed_form():
    expected, _ = closed_form_with_ar1_transitory()
    np.testing.assert_allclose(ip.moments(WITH_AR1_TRANSITORY), expected)


def test_draws_with_an_ar1_transitory_component_match_the_closed_form():
    expected, _ = closed_form_with_ar1_transitory()
    lives = ip.simulate(WITH_AR1_TRANSITORY, jax.random.key(0), np.zeros(100_000, int))
    np.testing.assert_allclose(np.cov(lives.T), expected, atol=0.002)


def test_the_chain_with_an_ar1_transitory_component_matches_the_closed_form():
    _, expected = closed_form_with_ar1_transitory()
    states, transitions, initial = ip.solve(WITH_AR1_TRANSITORY, transitory=3).transitory
    by_lag = [
        initial * states[0] @ np.linalg.matrix_power(transitions[0], lag) @ states[lag] for lag in range(5)
    ]
    np.testing.assert_allclose(by_lag, expected[0])


def test_an_estimate_of_rho_above_one_gets_a_warning():
    table = pd.DataFrame([(t, s) for t in range(1, 9) for s in range(1, t + 1)], columns=["t", "s"])
    table["value"] = 0.05 + 1e-3 * table["t"] * table["s"] + 0.03 * (table["t"] == table["s"])  # only slopes
    result = ip.fit(read_moments(table), growth=False)
    assert result.estimates["rho"] > 1
    assert any(warning.code == "income-process-explosive" for warning in result.warnings)
