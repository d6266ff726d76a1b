"""A fit's decompositions and implied moments agree with the paper's equations and with the data."""

import numpy as np
import pytest

from hetinc import hsv

TRUTH = hsv.Parameters(v_omega=np.linspace(0.004, 0.012, 7), v_theta=np.linspace(0.02, 0.06, 7))


@pytest.fixture(scope="module")
def panel():
    return hsv.simulate_panel(TRUTH, households=40_000, seed=1, waves=7)


@pytest.fixture(scope="module")
def result(panel):
    return hsv.fit(panel)


def line(result, title, panel, series, axis="year"):
    """The points of one line, in the plot `panel` of the figure `title`."""
    return result.curves[title].query("panel == @panel and series == @series and axis == @axis")


def test_pass_through_by_year_follows_equations_41_and_42(result):
    p = result.parameters
    wage = (1 + p.sigma) / (p.sigma + p.gamma) * p.v_omega / (p.v_eta + p.v_omega)
    earnings = p.v_omega / (p.v_omega + (1 + p.gamma / p.sigma) ** 2 * p.v_eta)
    for name, expected in (("wage", wage), ("earnings", earnings)):
        found = line(result, "pass-through by year", f"pass_through_{name}", "estimate")
        np.testing.assert_allclose(found["value"], expected)


@pytest.mark.parametrize("name", ["pass_through_wage", "pass_through_earnings"])
def test_pass_through_has_a_standard_error_in_every_year(result, name):
    assert (line(result, "pass-through by year", name, "estimate")["std_error"] > 0).all()


def test_insurable_risk_is_its_permanent_part_plus_v_theta(result):
    permanent, transitory = (
        line(result, "insurable risk", "insurable part of var(w)", part)["value"].to_numpy()
        for part in ("permanent", "transitory")
    )
    np.testing.assert_allclose(transitory, result.parameters.v_theta, atol=1e-12)
    whole = line(result, "decomposition by year", "var(w)", "insurable risk")["value"]
    np.testing.assert_allclose(permanent + transitory, whole)


def test_permanent_and_transitory_shares_add_up_to_the_insurable_share(result):
    rise = result.tables["rise in inequality, 1981-1987"]["estimate"]
    assert rise.filter(like="wages: insurable share, ").sum() == pytest.approx(rise["wages: insurable share"])


def test_implied_moments_and_their_errors_agree_with_direct_calculation(panel, result):
    rows = panel.residualise("log_wage + log_hours ~ C(year) + poly(age, 4)").frame.groupby("year")
    expected = {
        "var(y)": rows.apply(lambda x: (x["log_wage"] + x["log_hours"]).var(), include_groups=False),
        "corr(w, h)": rows.apply(lambda x: x["log_wage"].corr(x["log_hours"]), include_groups=False),
    }
    for name, values in expected.items():
        data, model = (
            line(result, "earnings and correlations", name, series) for series in ("data", "model")
        )
        np.testing.assert_allclose(data["value"], values, atol=0.002)
        assert (abs(model["value"].to_numpy() - data["value"]) < 4 * data["std_error"]).all()
    normal = (1 - expected["corr(w, h)"] ** 2) / np.sqrt(rows.size())
    np.testing.assert_allclose(data["std_error"], normal, rtol=0.1)


@pytest.mark.slow
def test_no_share_is_given_of_a_rise_that_is_only_rounding(panel):
    result = hsv.fit(panel, stationary=True)
    rise = result.tables["rise in inequality, 1981-1987"]["estimate"]
    assert rise.filter(like="share").isna().all()
    assert (rise.filter(like="rise in") == 0).all()
    unclear = [note.data["variable"] for note in result.notes if note.code == "hsv-no-clear-rise"]
    assert unclear == ["wages", "earnings"]
