"""Fits to panels as users have them."""

import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc.models import gkos
from hetinc.models.gkos.data import earnings_sample
from hetinc.models.gkos.presets import printed_estimates

pytestmark = pytest.mark.slow

TRUTH = pd.Series(printed_estimates("model6"))
OPTIONS = {"lags": [1, 3, 10], "points": 96}


@pytest.fixture(scope="module")
def rows():
    return gkos.simulate_panel(households=4_000, waves=12, seed=2).frame


@pytest.fixture(scope="module")
def result():
    """A fit to an unbalanced panel of the benchmark, from a start that is 30% off."""
    start = TRUTH * np.resize([0.7, 1.3], len(TRUTH))
    lives = gkos.simulate_panel(households=4_000, seed=2).frame
    kept = lives[np.random.default_rng(0).random(len(lives)) < 0.8]
    return gkos.fit(hetinc.Panel(kept), start=start.to_dict(), **OPTIONS)


@pytest.fixture(scope="module")
def small_nominal_fit(rows):
    small = rows.query("id <= 1500").eval("earnings = earnings * 1.1 ** (year - 1978)")
    return gkos.fit(hetinc.Panel(small), max_steps=8, **OPTIONS)


def warning_codes(result):
    return {warning.code for warning in result.warnings}


def test_a_fit_from_a_distant_start_recovers_the_truth(result):
    table = result.to_frame().query("status == 'estimated'")
    assert result.converged
    assert len(table) >= 17
    assert ((table["estimate"] - TRUTH[table.index]).abs() < 3 * table["std_error"]).all()


def test_the_true_model_gets_no_warning_of_misfit(result):
    assert not warning_codes(result) & {"gkos-growth-variance-missed", "gkos-year-effects"}
    assert not [text for text in result.warnings if "misses" in text]  # nor one about long-run risk


def test_the_true_model_matches_the_variance_of_growth(result):
    growth = result.tables["variance of log growth"]
    assert growth["model"].to_numpy() == pytest.approx(growth["data"], rel=0.05)


def test_the_true_model_matches_long_run_risk(result):
    assert (result.tables["long-run risk"]["z"].abs() < 3).all()


@pytest.mark.parametrize("title", ["growth by recent earnings", "impulse responses"])
def test_the_true_model_matches_the_figures_by_recent_earnings(result, title):
    data, model = (points for _, points in result.curves[title].groupby("series"))
    assert data["panel"].nunique() == 6
    assert np.mean(((model["value"].to_numpy() - data["value"]) / data["std_error"]) ** 2) < 2


def test_a_saved_fit_loads_with_the_same_estimates(result, tmp_path):
    assert hetinc.load(result.save(tmp_path)).estimates == result.estimates


def test_a_small_panel_says_what_it_does_not_determine(small_nominal_fit):
    assert "gkos-feature-not-determined" in warning_codes(small_nominal_fit)


def test_nominal_earnings_get_a_warning_of_year_effects(small_nominal_fit):
    assert "gkos-year-effects" in warning_codes(small_nominal_fit)


def test_a_first_stage_removes_inflation_and_nothing_else(rows):
    real = earnings_sample(hetinc.Panel(rows), "earnings", "C(year)", 60)
    inflated = hetinc.Panel(rows.eval("earnings = earnings * 1.1 ** (year - 1978)"))
    nominal = earnings_sample(inflated, "earnings", "C(year)", 60)
    assert np.nanstd(nominal.logs - real.logs) < 1e-9
    assert nominal.zero.sum() == (rows["earnings"] == 0).sum()
    assert np.nanstd(real.logs - earnings_sample(hetinc.Panel(rows), "earnings", None, 60).logs) < 0.03


def test_the_sample_is_selected_on_ages_from_the_year_of_birth(rows):
    wobbling = rows.assign(age=rows["age"] + np.random.default_rng(0).integers(-1, 2, len(rows)))
    data = earnings_sample(hetinc.Panel(wobbling), "earnings", None, 55)
    assert data.ages == 31
    assert data.observed.sum() == len(data.panel) < len(rows)


def test_a_preset_without_nonemployment_warns_that_it_ignores_zeros(rows):
    warning = gkos.problem(hetinc.Panel(rows), preset="model3").warnings[0]
    assert warning.code == "gkos-zeros-not-in-preset"
    assert warning.data == {"variable": "earnings", "preset": "model3", "rows": (rows["earnings"] == 0).sum()}


@pytest.fixture(scope="module")
def biennial_without_zeros(rows):
    return gkos.problem(hetinc.Panel(rows.query("earnings > 0 and year % 2 == 0")))


def test_a_panel_without_zeros_is_fitted_without_nonemployment(biennial_without_zeros):
    assert biennial_without_zeros.notes[-1].code == "gkos-no-zeros"
    assert "nu_a" not in biennial_without_zeros.space.names


def test_a_biennial_panel_gets_even_lags(biennial_without_zeros):
    assert biennial_without_zeros.inputs.lags == (2, 4, 6, 10)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda rows: rows.drop(columns="age"), {}, "needs 'age'"),
        (lambda rows: rows.query("year < 1980"), {}, "three waves or more"),
        (lambda rows: rows.query("id < 100"), {}, "The sample is too small"),
        (lambda rows: rows.assign(earnings=0.0), {}, "No row has a positive value"),
        (lambda rows: rows.assign(earnings=500.0), {}, "does not vary"),
        (lambda rows: rows.assign(age=rows["age"] + 50), {}, "drops all"),
        (lambda rows: rows, {"preset": "model4"}, "simulated but not fitted"),
        (lambda rows: rows, {"lags": [1, 40]}, "A lag must be"),
        (lambda rows: rows, {"lags": [20, 30]}, "No household has two years"),
        (lambda rows: rows, {"typical": 0.0}, "positive number"),
    ],
)
def test_bad_input_raises_an_error_that_names_the_fault(rows, change, options, message):
    with pytest.raises(hetinc.InputError, match=message):
        gkos.fit(hetinc.Panel(change(rows)), **options)
