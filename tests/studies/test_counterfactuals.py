"""Welfare, propensities to consume and insurance, against closed forms and brute force."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.optimize

import hetinc
from hetinc import hsv

REFORMS = {"no uninsurable shocks": {"v_omega": 0.0}, "half of them": lambda p: {"v_omega": p.v_omega / 2}}
_equivalent = jax.jit(hsv.consumption_equivalent)


@pytest.fixture(scope="module")
def result():
    return hsv.fit(hsv.simulate_panel(households=60_000, waves=4, values={"gamma": 2.0}), stationary=True)


@pytest.mark.slow
def test_on_hsv_data_bpp_returns_equation_42():
    p = hsv.Parameters(v_theta=0.002, v_zeta=0.0, v_mu_y=0.0, v_mu_c=0.002)
    equation_42 = 1 / (1 + (1 + p.gamma / p.sigma) ** 2 * p.v_eta / p.v_omega)
    truth = hsv.insurance(p, shocks_to="earnings")
    np.testing.assert_allclose(truth.persistent, equation_42)
    found = hetinc.bpp.fit(hsv.simulate_panel(p, households=40_000, waves=8), stationary=True, ma=0)
    assert abs(found.estimates["phi"] - equation_42) < 3 * found.std_errors["phi"] < 0.15 * equation_42
    assert abs(found.estimates["psi"] - truth.transitory[0]) < 3 * found.std_errors["psi"]


@pytest.fixture(scope="module")
def reformed(result, tmp_path_factory):
    """The counterfactuals of a result that was saved and loaded."""
    loaded = hetinc.load(result.save(tmp_path_factory.mktemp("result")))
    return hetinc.counterfactuals(loaded, REFORMS, groups=3)


def gain(p, share):
    """The consumption equivalent of scaling the variance of uninsurable shocks by `share`."""
    return float(_equivalent(p, replace(p, v_omega=share * p.v_omega)))


@pytest.mark.slow
def test_gains_are_the_models_consumption_equivalents(result, reformed):
    expected = [gain(result.parameters, 0.0), gain(result.parameters, 0.5)]
    assert reformed.tables["welfare of reforms"]["gain"].tolist() == pytest.approx(expected)


@pytest.mark.slow
def test_the_derivative_of_welfare_matches_a_finite_difference(result, reformed):
    p = result.parameters
    expected = (gain(p, 1.001) - gain(p, 0.999)) / (0.002 * p.v_omega)
    assert reformed.tables["slopes of welfare"]["slope"]["v_omega"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_a_gains_standard_error_is_its_spread_over_draws_of_the_parameters(result, reformed):
    p = result.parameters
    names = [name for name in result.covariance if hasattr(p, name)]
    draws = np.random.default_rng(0).multivariate_normal(
        [result.estimates[name] for name in names], result.covariance.loc[names, names], 400
    )
    gains = [gain(replace(p, **dict(zip(names, draw, strict=True))), 0.0) for draw in draws]
    assert reformed.tables["welfare of reforms"]["std_error"].iloc[0] == pytest.approx(np.std(gains), rel=0.1)


@pytest.mark.slow
def test_insurance_is_the_pass_through_that_the_fit_reports(result, reformed):
    point = reformed.curves["insurance"].query("series == 'persistent shock'").iloc[0]
    assert point["value"] == pytest.approx(result.estimates["pass_through_wage"])
    assert point["std_error"] == pytest.approx(result.std_errors["pass_through_wage"])


@pytest.mark.slow
def test_every_propensity_to_consume_has_a_standard_error(reformed):
    assert (reformed.curves["marginal propensity to consume"]["std_error"] > 0).all()


@pytest.mark.slow
def test_in_hsv_the_propensity_to_consume_rises_with_wealth(reformed):
    mpc = reformed.curves["marginal propensity to consume"]
    assert mpc.groupby("series")["value"].mean().is_monotonic_increasing


@pytest.mark.slow
def test_a_note_says_that_prices_are_held_fixed(reformed):
    assert reformed.notes[-1].code == "counterfactuals-partial-equilibrium"


def test_the_propensity_to_consume_matches_a_riskless_life_solved_by_brute_force():
    safe = dict.fromkeys(["v_phi", "v_phi_alpha", "v_zeta", "v_alpha0", "v_kappa0", "v_omega", "v_eta"], 0.0)
    p = hsv.Parameters(**safe, v_theta=0.0, tau=0.2, tax_level=0.9)
    prices = (p.beta * p.delta) ** np.arange(500)

    def consumption(windfall):
        def afforded(hours):
            return p.tax_level * hours ** (1 - p.tau) + windfall / prices.sum()

        def loss(hours):
            return hours ** (1 + p.sigma) / (1 + p.sigma) - afforded(hours) ** (1 - p.gamma) / (1 - p.gamma)

        return afforded(scipy.optimize.minimize_scalar(loss, (0.8, 1.0), tol=1e-12).x)

    expected = (consumption(0.05) - consumption(-0.05)) / 0.1
    np.testing.assert_allclose(jax.jit(lambda p: hsv.mpc(p, agents=100))(p), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("reform", "message"),
    [
        ({"v_omeg": 0.0}, "Did you mean 'v_omega'"),
        ({"v_omega": -0.1}, "variance"),
        ({"gamma": 1.0}, "same preferences"),
        ({"tau": "high"}, "must be a number"),
        ({"tau": [0.1, 0.2]}, "have the shape"),
        (0.5, "must give parameters"),
    ],
)
def test_mistaken_reforms_are_refused(result, reform, message):
    with pytest.raises(hetinc.InputError, match=message):
        hetinc.counterfactuals(result, {"reform": reform})


def test_only_a_converged_structural_fit_has_counterfactuals(result):
    for changes, message in (({"model": "bpp"}, "structural"), ({"converged": False}, "did not converge")):
        with pytest.raises(hetinc.InputError, match=message):
            hetinc.counterfactuals(replace(result, **changes))


@pytest.mark.parametrize(
    ("model", "tastes"),
    [
        ("hsv", ["v_zeta", "v_phi", "v_phi_alpha", "sigma", "beta", "delta"]),
        ("kaplan", ["gamma", "sigma", "beta", "mean_phi", "cv_phi", "chi", "survival"]),
        ("guvenen_smith", ["risk_aversion", "delta"]),
    ],
)
def test_no_model_values_a_reform_of_tastes(model, tastes):
    stored = hetinc.load(Path(__file__).parents[1] / f"fixtures/result-1-{model}.json")
    for name in tastes:
        with pytest.raises(hetinc.InputError, match=f"changes {name}, .* same preferences"):
            hetinc.counterfactuals(stored, {"reform": {name: 0.9 * getattr(stored.parameters, name)}})
