"""BPP's own estimator, its model moments and its closed forms."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc import InputError, Panel, bpp
from hetinc.estimation.moments.cells import Moments
from hetinc.models.bpp.closed_form import iv_estimates
from hetinc.models.bpp.data import GrowthMoments
from hetinc.models.bpp.psid import psid_problem


@pytest.mark.parametrize("mode", ["correct", "as_published"])
@pytest.mark.parametrize("file", ["bpp_growth.csv", "bpp_growth_college.csv", "bpp_growth_no_college.csv"])
def test_presets_match_the_independent_fit(real_data, file, mode):
    expected = pd.read_csv(real_data / "bpp_expected.csv").query("file == @file and mode == @mode")
    preset = "bpp2008" if mode == "correct" else "bpp2008-as-published"
    result = bpp.fit(hetinc.read_panel(real_data / file), preset=preset)
    ours = result.to_frame().loc[["theta", "v_xi", "phi", "psi", *list(result.estimates)[4:]]]
    assert (len(ours), len(result.moments), result.converged) == (35, 325, True)
    np.testing.assert_allclose(ours["estimate"], expected["est"], atol=5e-4)
    np.testing.assert_allclose(ours["std_error"], expected["se"], rtol=0.02)


def test_the_shipped_moments_are_those_of_the_survey_file(real_data):
    fresh = bpp.problem(hetinc.read_panel(real_data / "bpp_growth.csv"), preset="bpp2008").moments
    np.testing.assert_allclose(psid_problem().moments.values, fresh.values, atol=1e-12)
    np.testing.assert_allclose(psid_problem().moments.covariance, fresh.covariance, atol=1e-14)


def simulate_within_years(p, years, households, steps, summed):
    """Brute force: yearly income and consumption when shocks arrive `steps` times a year."""
    rng = np.random.default_rng(0)

    def shocks(variance):
        scale = np.sqrt(np.broadcast_to(variance, years) / steps)[:, None]
        return rng.standard_normal((households, years, steps), dtype=np.float32) * scale.astype(np.float32)

    def walk(flow):
        return flow.reshape(households, -1).cumsum(axis=1).reshape(flow.shape)

    def year_mean(flow):  # a shock comes in the middle of its step; with one step, at the start of the year
        return (walk(flow) - flow / 2 * (steps > 1)).mean(axis=2)

    def lagged(x, lag=1):
        return np.concatenate([0 * x[:, :lag], x[:, :-lag]], axis=1)

    zeta, eps, xi = shocks(p.v_perm), shocks(p.v_tran), shocks(p.v_xi)
    paid = eps.sum(axis=2)
    income = (
        year_mean(zeta) + paid + sum(t * lagged(paid, k) for k, t in enumerate(np.atleast_1d(p.theta), 1))
    )
    innovation = p.phi * zeta + p.psi * eps + xi + p.phi_lag * lagged(zeta) + p.psi_lag * lagged(eps)
    consumption = year_mean(innovation) if summed else walk(innovation)[:, :, -1]
    noise = rng.standard_normal((2, households, years))
    return income + np.sqrt(p.v_mu_y) * noise[0], consumption + np.sqrt(p.v_u) * noise[1]


@pytest.mark.parametrize(("aggregation", "steps"), [("none", 1), ("snapshot", 52), ("sum", 52)])
@pytest.mark.slow
def test_moments_and_simulate_agree_with_shocks_drawn_week_by_week(aggregation, steps):
    p = bpp.Parameters(
        phi=0.7, psi=0.4, theta=np.array([0.3, -0.2]), v_perm=np.linspace(0.02, 0.08, 7), v_u=0.005,
        v_tran=np.linspace(0.05, 0.02, 7), v_mu_y=0.004, phi_lag=0.2, psi_lag=-0.1,
    )  # fmt: skip
    pairs = [(2, 3), (3, 4), (4, 6)]
    levels = simulate_within_years(p, 7, 40_000, steps, aggregation == "sum")
    growth = np.stack([level[:, end] - level[:, start] for level in levels for start, end in pairs], axis=1)
    layout = bpp.Layout.of_growth(np.arange(7), pairs, pairs, aggregation)
    model = np.asarray(jax.jit(bpp.moments)(p, layout))
    for sample in (growth, np.asarray(bpp.simulate(p, jax.random.key(0), 40_000, layout))):
        products = sample[:, layout.first] * sample[:, layout.second]
        assert np.abs((products.mean(axis=0) - model) / (products.std(axis=0) / 200)).max() < 4


@pytest.fixture(scope="module")
def rows():
    """A large annual panel with no moving average, as a DataFrame."""
    return bpp.simulate_panel(bpp.Parameters(theta=0.0), households=20_000, seed=3, waves=9).frame


@pytest.mark.parametrize(
    "years",
    [range(1978, 1987), range(1978, 1987, 2), [1978, 1979, 1980, 1982, 1984, 1986], range(1978, 1981)],
    ids=["annual", "biennial", "mixed", "three waves"],
)
def test_any_spacing_returns_annual_parameters(rows, years):
    kept = rows[rows["year"].isin(years)].sample(frac=0.9, random_state=0)
    result = bpp.fit(Panel(kept))
    truth = dataclasses.asdict(bpp.Parameters(theta=0.0))
    assert result.converged
    assert set(result.status.values()) == {"estimated"}
    assert {"bpp-pooled-variances", "bpp-constant-variances"} & {note.code for note in result.notes}
    for name, value in result.estimates.items():
        assert abs(value - truth[name.partition("[")[0]]) < 4 * result.std_errors[name], name


def test_a_break_in_phi_is_attributed_to_phi_and_not_to_psi():
    phi = np.where(np.arange(1977, 1987) < 1983, 0.8, 0.4)
    result = bpp.fit(bpp.simulate_panel(bpp.Parameters(phi=phi), households=20_000, waves=9), breaks=[1983])
    assert result.estimates["phi[1983-1986]"] == pytest.approx(0.4, abs=0.06)
    assert result.tests["phi is constant"].p_value < 1e-6
    assert result.tests["psi is constant"].p_value > 0.01


def test_lagged_responses_identify_only_psi_and_phi_total(rows):
    result = bpp.fit(Panel(rows), lagged=True, ma=0, stationary=True)
    assert {result.status[name] for name in ("phi", "phi_lag", "psi_lag")} == {"not identified"}
    for name, truth in (("phi_total", 0.6423), ("psi", 0.0533)):
        assert abs(result.estimates[name] - truth) < 4 * result.std_errors[name]


def test_the_equality_test_of_two_groups_is_the_wald_test_of_their_difference(rows):
    other = bpp.simulate_panel(bpp.Parameters(theta=0.0, phi=0.3), households=20_000, seed=4, waves=9).frame
    both = pd.concat([rows.assign(college=0), other.assign(college=1, id=-other["id"])])
    groups = hetinc.fit_groups(bpp.fit, Panel(both), "college")
    a, b = groups.values()
    by_hand = (a.estimates["phi"] - b.estimates["phi"]) ** 2 / (
        a.std_errors["phi"] ** 2 + b.std_errors["phi"] ** 2
    )
    assert hetinc.equality_test(groups, ["phi"]).statistic == pytest.approx(by_hand)
    assert by_hand > 50


def test_groups_that_households_move_between_are_refused(rows):
    with pytest.raises(InputError, match="change their year"):
        hetinc.fit_groups(bpp.fit, Panel(rows), "year")


def exact_moments(p, span):
    """The model's own covariances of eight growth rates of `span` years, as if they were data."""
    pairs = [(year, year + span) for year in range(1, 8 * span, span)]
    values = np.asarray(bpp.moments(p, bpp.Layout.of_growth(np.arange(8 * span + 2), pairs, pairs)))
    return GrowthMoments(
        pairs, pairs, Moments(pd.DataFrame({"moment": 0 * values}), values, np.eye(len(values)))
    )


@pytest.mark.parametrize(
    ("span", "theta", "error"), [(1, 0.0, 0.0), (2, 0.0, 0.0), (1, 0.3, 0.0), (1, 0.0, 0.02)]
)
@pytest.mark.parametrize("by_year", [False, True])
def test_closed_forms_are_exact_on_exact_moments(span, theta, error, by_year):
    p = bpp.Parameters(theta=theta, psi=0.3, v_mu_y=error)
    table = iv_estimates(exact_moments(p, span), int(theta > 0), by_year, error / (error + p.v_tran))
    truth = [getattr(p, name.partition("[")[0]) for name in table.index]
    assert len(table) >= 4
    np.testing.assert_allclose(table["estimate"], truth, atol=1e-8)


def test_ignoring_income_error_bounds_psi_and_v_xi():
    p = bpp.Parameters(theta=0.0, psi=0.3, v_mu_y=0.02)
    found = iv_estimates(exact_moments(p, 1), 0, False, 0.0)["estimate"]
    assert found["psi"] < p.psi
    assert found["v_xi"] > p.v_xi


def test_the_closed_form_recovers_phi_from_a_panel(rows):
    phi, error = bpp.closed_form(Panel(rows)).loc["phi"]
    assert abs(phi - 0.6423) < 3 * error < 0.1


def test_self_insurance_is_the_permanent_income_response():
    discount = 1.03 ** -np.arange(20.0)
    total = discount.sum() + 5
    phi, psi = bpp.self_insurance(5.0, 20, 0.03, theta=0.2)
    assert (phi, psi) == pytest.approx((discount.sum() / total, (1 + 0.2 / 1.03) / total))


def test_time_aggregation_lifts_psi_in_the_psid(real_data):
    panel = hetinc.read_panel(real_data / "bpp_growth.csv")
    assert bpp.fit(panel, preset="bpp2008", time_aggregation="snapshot").estimates["psi"] == pytest.approx(
        0.24, abs=0.03
    )


def test_the_biennial_psid_needs_no_option(real_data):
    columns = {"id": "hh_id", "age": "ageH", "income": "incF"}
    result = bpp.fit(hetinc.read_panel(real_data / "psid_couples_biennial.dta", columns))
    assert result.converged
    assert 0 < result.estimates["phi"] < 1
    (note,) = (note for note in result.notes if note.code == "bpp-growth-years")
    assert "over 2 years" in note.data["income"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "bpp2008"}, "needs annual growth"),
        ({"preset": "bpp2009"}, "Did you mean 'bpp2008'"),
        ({"stationery": True}, "Did you mean 'stationary'"),
        ({"ma": "one"}, "whole number"),
        ({"fix": {"v_xi": -1}}, "outside its range"),
        ({"breaks": [1900]}, "A break must be"),
    ],
)
def test_a_bad_option_is_refused_with_its_reason(rows, options, message):
    with pytest.raises(InputError, match=message):
        bpp.fit(Panel(rows.head(900)), **options)
