"""Consumption imputed from food recovers the truth in simulated data, and BPP's estimates in theirs."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import hetinc
from hetinc import InputError, Panel
from hetinc.cli.main import main
from hetinc.io.specification import Specification

OPTIONS = {
    "interactions": "C(kids)",
    "controls": "C(kids) + C(year)",
    "instruments": ["wage"],
    "cells": ["cell"],
}


def households(seed, elasticity=0.8, years=(1980, 1981)):
    """A cross-section whose demand for food is known. `true` is log consumption without its error."""
    rng = np.random.default_rng(seed)
    n = 8_000
    cell = rng.integers(0, 10, n)
    kids = rng.integers(0, 2, n)
    true = 9 + 0.2 * cell + 0.2 * rng.normal(size=n)
    food = np.exp((elasticity + 0.1 * kids) * true - kids + 0.01 * rng.normal(size=n))
    columns = {"cell": cell, "kids": kids, "wage": 1 + cell, "food": food, "true": true}
    noisy = true + 0.3 * rng.normal(size=n)  # which would bias least squares towards zero
    return pd.DataFrame({"id": range(n), "year": rng.choice(years, n), "log_consumption": noisy, **columns})


@pytest.fixture(scope="module")
def imputed():
    """A panel of 1980 and 1985, imputed from a survey of 1980 and 1981."""
    return hetinc.impute(Panel(households(1, years=(1980, 1985))), Panel(households(0)), **OPTIONS)


@pytest.fixture(scope="module")
def demand():
    return hetinc.food_demand(Panel(households(0)), **OPTIONS)


def test_imputation_recovers_true_consumption(imputed):
    covered = imputed["year"] == 1980
    np.testing.assert_allclose(imputed["log_consumption"][covered], imputed["true"][covered], atol=0.08)


def test_a_year_that_the_survey_lacks_is_left_empty_with_a_warning(imputed):
    uncovered = imputed["year"] == 1985
    assert np.isnan(imputed["log_consumption"][uncovered]).all()
    warning = imputed.warnings[-1]
    assert (warning.code, warning.data) == ("rows-not-imputed", {"rows": uncovered.sum()})


def test_a_resample_repeats_the_imputation(imputed):
    resample = imputed.resample(0)
    assert np.nanstd(resample["log_consumption"] - resample["true"]) < 0.03


def test_a_survey_year_with_no_weight_covers_nothing():
    survey = Panel(households(0).eval("weight = 1 * (year == 1980)"))
    panel = hetinc.impute(Panel(households(1)), survey, **OPTIONS)
    np.testing.assert_array_equal(np.isnan(panel["log_consumption"]), panel["year"] == 1981)


def test_the_demand_recovers_the_elasticity_despite_error_in_consumption(demand):
    estimate, error = demand.coefficients.loc["log consumption"]
    assert abs(estimate - 0.8) < 3 * error < 0.05


def test_strong_instruments_have_large_f_statistics(demand):
    assert demand.first_stage.min() > 100


def test_imputed_consumption_follows_the_actual_in_the_half_that_is_held_out(demand):
    assert demand.validation.loc["imputed", "correlation"] > 0.85


def test_a_demand_with_an_elasticity_near_zero_is_refused():
    with pytest.raises(InputError, match="cannot be inverted"):
        hetinc.impute(Panel(households(1)), Panel(households(0, elasticity=-0.05)), **OPTIONS)


def test_the_command_writes_imputed_consumption(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    households(0).to_csv("survey.csv", index=False)
    households(1).drop(columns="log_consumption").to_csv("panel.csv", index=False)
    Path("spec.toml").write_text("[imputation]\n" + "".join(f"{k} = {v!r}\n" for k, v in OPTIONS.items()))
    outcome = CliRunner().invoke(main, "impute panel.csv --survey survey.csv --spec spec.toml --out x.csv")
    assert outcome.exit_code == 0
    written = pd.read_csv("x.csv")
    np.testing.assert_allclose(written["log_consumption"], written["true"], atol=0.08)


def test_the_cex_gives_bpps_elasticities(real_data):
    specification = Specification.read(Path(__file__).parents[2] / "experiments/bpp_imputation.toml")
    survey = replace(specification, folder=real_data).sample("survey", real_data / "cex_households.dta")
    demand = hetinc.food_demand(survey, where="complete == 1")
    assert demand.observations == 14_430
    found = demand.coefficients.loc[["log consumption", "log(price_food)"], "estimate"]
    np.testing.assert_allclose(found, [0.8503, -0.9784], atol=5e-5)


def test_one_command_goes_from_the_raw_files_to_bpps_estimates(real_data, tmp_path):
    files = [real_data / "psid_heads.csv.gz", "--survey", real_data / "cex_households.dta"]
    spec = Path(__file__).parents[2] / "experiments/bpp_imputation.toml"
    outcome = CliRunner().invoke(
        main, list(map(str, ["fit", "bpp", *files, "--spec", spec, "--out", tmp_path]))
    )
    assert outcome.exit_code == 0, outcome.output
    found = hetinc.load(tmp_path).estimates
    assert [found["phi"], found["psi"]] == pytest.approx([0.53, 0.043], abs=0.01)  # an independent fit's
