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


def assert_recovers(result, truth):
    assert result.converged
    for name, value in truth.items():
        assert abs(result.estimates[name] - value) < 3.5 * result.std_errors[name], name


def test_autocovariances_are_those_of_appendix_e():
    p, t = ip.Parameters(), np.arange(1, 37)
    persistent = (1 - p.rho ** (2 * np.minimum.outer(t, t))) / (1 - p.rho**2) * p.v_eta
    expected = p.v_alpha + p.rho ** np.abs(np.subtract.outer(t, t)) * persistent + p.v_eps * np.eye(36)
    np.testing.assert_allclose(ip.moments(p), expected, rtol=1e-12)


def test_simulation_has_the_autocovariances():
    lives = ip.simulate(RICH, jax.random.key(0), np.zeros(200_000, int))
    np.testing.assert_allclose(np.cov(lives.T), ip.moments(RICH), atol=0.003)


@pytest.mark.parametrize(("p", "states"), [(RICH, 25), (ip.Parameters(rho=1.0, ages=12), 5)])
def test_chains_have_the_autocovariances(p, states):
    chains = jax.tree.map(np.asarray, ip.solve(p))
    found = (chains.fixed.nodes * chains.fixed.weights) @ chains.fixed.nodes.T
    for chain in (chains.persistent, chains.transitory):
        shares = chain.initial
        for t in range(p.ages):
            joint = shares * chain.states[t]
            for s in range(t, p.ages):
                found[t, s] += joint @ chain.states[s]
                joint = joint @ chain.transitions[min(s, p.ages - 2)]
            shares = shares @ chain.transitions[min(t, p.ages - 2)]
    np.testing.assert_allclose(np.triu(found), np.triu(ip.moments(p)), atol=1e-10)
    assert chains.transitory.initial.shape == (states,)


def test_the_preset_recovers_age_effects():
    p = ip.Parameters(eps_age=np.array([-0.3, 0.4, 0, 0]))
    result = ip.fit(ip.simulate_panel(p, households=8000, preset="kaplan2012"), preset="kaplan2012")
    truth = {"rho": 0.958, "v_alpha": 0.065, "v_eta": 0.017, "v_eps": 0.081, "eps_age[quadratic]": 0.4}
    assert_recovers(result, truth)
    assert result.tests["overidentification"].p_value > 0.001


def test_slopes_and_a_moving_average_are_recovered():
    truth = {"rho": 0.8, "theta": 0.25, "v_beta": 3e-4, "cov_alpha_beta": -1e-3, "v_eta": 0.03}
    panel = ip.simulate_panel(households=20_000, values=truth, seed=1)
    assert_recovers(ip.fit(panel, slopes=True, transitory="ma1"), truth)


@pytest.mark.parametrize("spacing", [1, 2])
def test_growth_gives_annual_variances(spacing):
    panel = ip.simulate_panel(households=8000, values={"rho": 1.0}, waves=8, spacing=spacing, seed=2)
    result = ip.fit(panel, growth=True, persistent="random-walk")
    assert_recovers(result, {"v_eta": 0.017, "v_eps": 0.081})


def test_year_effects_find_a_bad_year():
    truth = {"v_eta[1981]": 0.06, "v_eps[1982]": 0.15}
    panel = ip.simulate_panel(households=20_000, values=truth, waves=8, seed=3)
    result = ip.fit(panel, year_effects=True)
    assert_recovers(result, truth | {"v_eta[1980]": 0.017, "v_eps[1983]": 0.081, "rho": 0.958})
    again, _ = result.problem.resimulate(result.parameters, 1)
    assert_recovers(ip.fit(again, year_effects=True), {name: result.estimates[name] for name in truth})


def test_residual_growth_without_ages_matches_the_closed_form(real_data):
    panel = read_panel(real_data / "bpp_growth.csv")
    result = ip.fit(panel, persistent="random-walk", max_lag=1)
    growth = panel["dlog_income"]
    v_eps = -np.nanmean(growth * panel.lag("dlog_income"))
    assert result.estimates["v_eps"] == pytest.approx(v_eps, rel=1e-3)
    assert result.estimates["v_eta"] == pytest.approx(np.nanmean(growth**2) - 2 * v_eps, rel=1e-3)


def test_bad_input_is_refused():
    panel = ip.simulate_panel(households=300)
    with pytest.raises(InputError, match="eps_age"):
        ip.fit(panel, eps_age=7)
    with pytest.raises(InputError, match="need the column age"):
        ip.fit(Panel(panel.frame.drop(columns="age")), eps_age=1)
    with pytest.raises(InputError, match="several years"):
        ip.fit(ip.simulate_panel(households=3000, waves=1))
    mistakes = {
        "cov_alpha_beta": "correlation beyond 1",
        "ages": "form of the model",
        "eta_age": "one number",
    }
    for name, message in mistakes.items():
        with pytest.raises(InputError, match=message):
            ip.simulate_panel(households=10, values={name: 0.1})


def test_a_passing_part_has_its_closed_form_in_moments_chains_and_draws():
    values = {
        "rho": 1.0,
        "v_alpha": 0.06,
        "v_eta": 0.004,
        "v_eps": 0.01,
        "v_passing": 0.03,
        "rho_passing": 0.6,
    }
    p, (t, s) = ip.Parameters(ages=5, **values), 1 + np.indices((5, 5))
    transitory = 0.04 * (0.25 * (t == s) + 0.75 * 0.6 ** abs(t - s))
    expected = 0.06 + 0.004 * np.minimum(t, s) + transitory
    np.testing.assert_allclose(ip.moments(p), expected)
    lives = ip.simulate(p, jax.random.key(0), np.zeros(100_000, int))
    np.testing.assert_allclose(np.cov(lives.T), expected, atol=0.002)
    states, moves, initial = ip.solve(p, transitory=3).transitory
    chain = [initial * states[0] @ np.linalg.matrix_power(moves[0], lag) @ states[lag] for lag in range(5)]
    np.testing.assert_allclose(chain, transitory[0])


def test_an_explosive_estimate_is_told():
    table = pd.DataFrame([(t, s) for t in range(1, 9) for s in range(1, t + 1)], columns=["t", "s"])
    table["value"] = 0.05 + 1e-3 * table["t"] * table["s"] + 0.03 * (table["t"] == table["s"])  # only slopes
    result = ip.fit(read_moments(table), growth=False)
    assert result.estimates["rho"] > 1
    assert any("explosive" in warning for warning in result.warnings)
