"""The estimators of Crawley and Kuchler and of Commault."""

import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc.models.synthetic import long_panel


@pytest.fixture(scope="module")
def register():
    """Yearly sums of monthly income and spending, and a panel that keeps 80% of them."""
    rng = np.random.default_rng(0)
    shape = (8000, 9 * 12)
    permanent = rng.normal(0, np.sqrt(0.01 / 12), shape).cumsum(axis=1)
    transitory = rng.standard_t(6, shape) * np.sqrt(0.02 * 12 / 1.5)
    flows = {"log_income": permanent + transitory, "log_consumption": 0.8 * permanent + 0.4 * transitory}
    sums = {name: flow.reshape(-1, 9, 12).mean(axis=2) for name, flow in flows.items()}
    sums["log_consumption"] += rng.normal(0, 0.1, (8000, 9))
    panel = long_panel(2000 + np.arange(9), sums, rng.random((8000, 9)) < 0.8)
    return sums, panel


@pytest.fixture(scope="module")
def register_fit(register):
    _, panel = register
    return hetinc.bpp.fit(panel, method="crawley-kuchler")


def test_crawley_kuchler_recovers_the_parameters_of_monthly_flows(register_fit):
    for name, value in {"phi": 0.8, "psi": 0.4, "v_perm": 0.01, "v_tran": 0.02}.items():
        assert abs(register_fit.estimates[name] - value) < 3 * register_fit.std_errors[name]


def test_crawley_kuchler_gives_the_same_errors_from_saved_moments(register, register_fit, tmp_path):
    _, panel = register
    path = hetinc.measure_moments("bpp", panel, method="crawley-kuchler").save(tmp_path / "moments.json")
    assert hetinc.bpp.fit(hetinc.read_moments(path)).std_errors == pytest.approx(
        register_fit.std_errors, rel=1e-9
    )


def test_crawley_kuchler_measures_the_same_moments_from_levels_and_from_growth(register):
    sums, _ = register
    whole = long_panel(2000 + np.arange(9), sums)
    growth = long_panel(2001 + np.arange(8), {f"d{name}": np.diff(levels) for name, levels in sums.items()})
    one, other = (hetinc.bpp.problem(p, method="crawley-kuchler", first_stage="0") for p in (whole, growth))
    np.testing.assert_allclose(one.moments.values, other.moments.values)


@pytest.mark.parametrize(("group", "phi", "psi"), [("all", 0.6355, 0.6376), ("liquid_q5", 0.5323, 0.3198)])
def test_the_danish_moments_give_the_independent_figures(real_data, group, phi, psi):
    frame = pd.read_csv(real_data / "moments/denmark_moments.csv").query("group == @group")
    table = hetinc.read_moments(frame, real_data / f"moments/denmark_{group}_omega.csv")
    figures = hetinc.bpp.fit(table, method="crawley-kuchler").to_frame().loc[["phi", "psi"]].round(4)
    assert figures["estimate"].tolist() == [phi, psi]
    assert group != "all" or figures["std_error"].tolist() == [0.0021, 0.0045]


def test_commault_on_bpps_panel_gives_the_known_estimate_and_interval(real_data, tmp_path):
    result = hetinc.bpp.fit(hetinc.read_panel(real_data / "bpp_growth.csv"), method="commault")
    assert (round(result.estimates["psi"], 4), round(result.std_errors["psi"], 4)) == (0.4248, 0.2988)
    assert result.moments["count"].tolist() == [8958, 8958]
    assert repr(hetinc.load(result.save(tmp_path))) == repr(result)
    moments = result.problem.moments
    for psi in result.tables["Anderson-Rubin interval"].loc["psi", ["lower", "upper"]]:
        mix = np.array([1, -psi])
        assert abs(mix @ moments.values) / np.sqrt(mix @ moments.covariance @ mix) == pytest.approx(1.959964)


def commault_fit(theta):
    panel = hetinc.bpp.simulate_panel(households=3000, waves=8, values={"psi": 0.3, "theta": theta})
    return hetinc.bpp.fit(panel, method="commault")


def test_commault_recovers_psi_with_a_strong_instrument():
    result = commault_fit(theta=0.5)
    assert abs(result.estimates["psi"] - 0.3) < 3 * result.std_errors["psi"] < 0.5


def test_commault_warns_of_an_unbounded_interval_when_the_instrument_is_irrelevant():
    assert commault_fit(theta=0.0).warnings[-1].code == "bpp-unbounded-interval"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "commault", "stationary": True}, "does not take the option stationary"),
        ({"method": "crawley-kuchler", "breaks": [1985]}, "does not take the option breaks"),
        ({"spans": [3, 4]}, "does not take the option spans"),
        ({"method": "crawley-kuchler", "spans": [2, 3]}, "A span"),
        ({"method": "crawley-kuchler", "spans": [3]}, "two spans"),
        ({"method": "likelihood", "preset": "bpp2008-as-published"}, "no model's covariance"),
        ({"method": "likelyhood"}, "likelihood"),
    ],
)
def test_options_that_do_not_suit_the_method_are_refused(options, message):
    with pytest.raises(hetinc.InputError, match=message):
        hetinc.bpp.problem(hetinc.bpp.simulate_panel(households=3000, waves=8), **options)


@pytest.mark.parametrize(("method", "unknown"), [("commault", "phi"), ("crawley-kuchler", "v_u")])
def test_a_loaded_fit_has_no_value_for_what_its_method_does_not_estimate(method, unknown, tmp_path):
    result = hetinc.bpp.fit(hetinc.bpp.simulate_panel(households=3000, waves=8), method=method)
    loaded = hetinc.load(hetinc.load(result.save(tmp_path)).save(tmp_path))
    assert np.isnan(getattr(loaded.parameters, unknown))
    assert loaded.delta(lambda p: p.psi) == pytest.approx((result.estimates["psi"], result.std_errors["psi"]))
    with pytest.raises(hetinc.InputError, match=f"did not estimate them: .*{unknown}"):
        hetinc.bpp.simulate_panel(loaded.parameters, households=10)
