"""For each kind of data, a fit recovers the parameters that are identified and flags the rest."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import hetinc
from hetinc import Panel, hsv
from hetinc.io.specification import Specification

TRUTH = hsv.Parameters(
    gamma=2.0,
    sigma=2.5,
    tau=0.15,
    v_omega=np.linspace(0.004, 0.012, 7),
    v_eta=0.008,
    v_theta=np.linspace(0.02, 0.05, 7),
)


def simulated_rows(truth, seed):
    return hsv.simulate_panel(truth, households=40_000, seed=seed, waves=7).frame


@pytest.fixture(scope="module")
def rows():
    return simulated_rows(TRUTH, 1)


def unidentified(rows, truth=TRUTH, fix=None, **options):
    """Fit, check every estimate that has a standard error against the truth, and name the rest."""
    problem = hsv.problem(Panel(rows), fix={"tau": 0.15, **(fix or {})}, **options)
    result = hetinc.estimate(replace(problem, review=None, derived=None))
    assert result.converged
    assert result.std_errors["gamma"] < 0.5
    for name, error in result.std_errors.items():
        field, _, year = name.rstrip("]").partition("[")
        true = np.broadcast_to(getattr(truth, field), 7)[int(year or 1981) - 1981]
        assert not abs(result.estimates[name] - true) > 4 * error + 0.001 * bool(year), name
    return {name for name, status in result.status.items() if status in ("not identified", "interpolated")}


def test_a_full_panel_identifies_every_parameter(rows):
    assert unidentified(rows, weights="paper") == set()


def test_a_consumption_survey_that_starts_late_identifies_every_parameter(rows):
    survey = Panel(
        simulated_rows(TRUTH, 2).query("year >= 1984").drop(columns="id").sample(frac=0.2, random_state=0)
    )
    assert unidentified(rows.drop(columns="log_consumption"), survey=survey) == set()


def test_wages_and_hours_alone_identify_the_model_under_proposition_3():
    truth = replace(TRUTH, v_zeta=0.0, v_phi_alpha=0.0)
    rows = simulated_rows(truth, 3).drop(columns="log_consumption")
    assert unidentified(rows, truth, fix={"v_zeta": 0.0, "v_mu_y": truth.v_mu_y}, free=["v_mu_h"]) == set()


@pytest.mark.parametrize("skipped", [[1982, 1984, 1986], [1984, 1986]])
@pytest.mark.slow
def test_only_the_transitory_variances_of_skipped_years_are_unidentified(rows, skipped):
    assert unidentified(rows[~rows["year"].isin(skipped)]) == {f"v_theta[{year}]" for year in skipped}


def test_one_cohort_leaves_variances_of_the_first_and_last_year_unidentified(rows):
    flagged = unidentified(rows.query("year - age == 1956"), bracket=1)
    assert flagged == {"v_omega[1981]", "v_eta[1981]", "v_eta[1987]", "v_theta[1987]"}


@pytest.mark.slow
def test_cohort_effects_are_recovered():
    truth = replace(
        TRUTH, v_omega=0.008, v_alpha0=np.linspace(0.07, 0.13, 7), v_phi=np.linspace(0.03, 0.06, 7)
    )
    assert unidentified(simulated_rows(truth, 4), truth, cohort_effects=True) == set()


def test_the_uninsurable_family_model_removes_household_composition(rows):
    rows = rows.assign(adults=1 + rows["id"] % 2, children=rows["id"] % 3)
    c, h = hsv.household_shifts(
        TRUTH, rows["adults"].to_numpy(), np.sqrt(rows["adults"] + rows["children"]).to_numpy(), "uninsurable"
    )
    rows = rows.assign(
        log_consumption=rows["log_consumption"] + np.asarray(c), log_hours=rows["log_hours"] + np.asarray(h)
    )
    assert unidentified(rows, family="uninsurable", weights="paper") == set()


def test_complementary_leisure_uses_family_earnings(rows):
    earnings = np.exp(rows["log_wage"] + rows["log_hours"])
    head = np.random.default_rng(0).uniform(0.4, 1, len(rows))
    rows = rows.assign(log_wage=rows["log_wage"] + np.log(head), spouse_earnings=(1 - head) * earnings)
    assert unidentified(rows, family="complementary", weights="paper") == set()


@pytest.mark.parametrize("preset", hsv.PRESETS)
def test_each_preset_fixes_the_parameters_that_its_column_restricts(preset):
    space = hsv.problem(hsv.simulate_panel(households=600, preset=preset), preset=preset, bracket=30).space
    fixed = {p.name for p in space.parameters if p.fixed} - {"tau", "v_mu_h"}
    restricted = {"4": {"v_phi_alpha"}, "5": {"v_phi_alpha"}, "6": {"v_zeta"}, "7": {"v_phi", "v_phi_alpha"}}
    assert fixed == (
        {"v_mu_y", "v_zeta", "v_phi_alpha"} if preset == "table5" else restricted.get(preset[-1], set())
    )


@pytest.fixture(scope="module")
def psid_and_cex(real_data):
    specification = Specification.read(Path(__file__).parents[3] / "experiments/hsv_psid.toml")
    panel = specification.sample("panel", real_data / "psid_heads.csv.gz")
    survey = specification.sample("survey", real_data / "cex_households.dta")
    return panel, survey


@pytest.fixture(scope="module")
def psid_fit(psid_and_cex):
    panel, survey = psid_and_cex
    return hsv.fit(panel, survey=survey)


def test_estimates_on_the_psid_and_cex_match_an_independent_fit(psid_fit):
    independent = {
        "gamma": 3.4,
        "sigma": 7.5,
        "v_phi": 0.04,
        "v_zeta": 0.014,
        "v_mu_c": 0.045,
        "mean_v_omega": 0.0046,
    }
    assert {name: psid_fit.estimates[name] for name in independent} == pytest.approx(independent, rel=0.1)


def test_the_year_without_wages_in_the_psid_is_flagged(psid_fit):
    assert np.isnan(psid_fit.std_errors["v_theta[1991]"])
    [warning] = [warning for warning in psid_fit.warnings if warning.code == "hsv-years-without-wages"]
    assert warning.data["years"][0] == 1991


def test_the_decomposition_by_age_has_standard_errors_on_the_psid(psid_fit):
    assert psid_fit.curves["decomposition by age"]["std_error"].notna().any()


def test_leaving_out_the_last_wave_gives_a_more_precise_mean_of_v_eta(psid_fit):
    earlier = psid_fit.tables["means without the last wave"].loc["mean_v_eta"]
    assert earlier["estimate"] == pytest.approx(psid_fit.parameters.v_eta[:-2].mean())
    assert earlier["std_error"] < psid_fit.std_errors["mean_v_eta"] / 3


def test_sensitivity_to_the_assumed_error_in_hours_is_reported_as_a_refit_finds_it(psid_and_cex, psid_fit):
    panel, survey = psid_and_cex
    assumed = psid_fit.tables["sensitivity to assumed values"]["sigma"]
    again = hsv.fit(panel, survey=survey, fix={"v_mu_h": 0.03})
    assert assumed["v_mu_h = 0.03"] == pytest.approx(again.estimates["sigma"], rel=1e-3)
    assert any(note.startswith("v_mu_h is assumed to be 0.02") for note in psid_fit.notes)


@pytest.mark.parametrize(
    ("file", "columns"),
    [
        ("ziliak_labor_supply.csv", {"log_hours": "lnhr", "log_wage": "lnwg"}),
        ("psid_couples_biennial.dta", {"id": "hh_id", "age": "ageH", "wage": "wageH", "hours": "hoursH"}),
    ],
)
@pytest.mark.slow
def test_a_panel_with_no_new_cohorts_gives_a_fit_with_flagged_parameters(real_data, file, columns):
    result = hsv.fit(hetinc.read_panel(real_data / file, columns))
    assert result.converged
    assert {"on bound", "not identified"} <= set(result.status.values())
    assert np.isfinite(result.estimates["pass_through_wage"])
