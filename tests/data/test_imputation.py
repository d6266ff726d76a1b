from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import hetinc
from hetinc import InputError, Panel, rules
from hetinc.cli.main import main
from hetinc.io.specification import Specification

OPTIONS = {
    "interactions": "C(kids)",
    "controls": "C(kids) + C(year)",
    "instruments": ["wage"],
    "cells": ["cell"],
}


def households(seed, elasticity=0.8, years=(1980, 1981)):
    rng, n = np.random.default_rng(seed), 8_000
    cell, kids = rng.integers(0, 10, n), rng.integers(0, 2, n)
    true = 9 + 0.2 * cell + 0.2 * rng.normal(size=n)
    food = np.exp((elasticity + 0.1 * kids) * true - kids + 0.01 * rng.normal(size=n))
    columns = {"cell": cell, "kids": kids, "wage": 1 + cell, "food": food, "true": true}
    noisy = true + 0.3 * rng.normal(size=n)  # which would bias least squares towards zero
    return pd.DataFrame({"id": range(n), "year": rng.choice(years, n), "log_consumption": noisy, **columns})


def test_imputation_undoes_the_demand_and_skips_years_the_survey_lacks():
    panel = hetinc.impute(Panel(households(1, years=(1980, 1985))), Panel(households(0)), **OPTIONS)
    early = panel["year"] == 1980
    np.testing.assert_allclose(panel["log_consumption"][early], panel["true"][early], atol=0.08)
    assert np.isnan(panel["log_consumption"][~early]).all()
    assert "not in the survey" in panel.warnings[-1]
    assert np.nanstd(panel.resample(0)["log_consumption"] - panel.resample(0)["true"]) < 0.03


def test_a_survey_year_with_no_weight_covers_nothing():
    survey = Panel(households(0).eval("weight = 1 * (year == 1980)"))
    panel = hetinc.impute(Panel(households(1)), survey, **OPTIONS)
    np.testing.assert_array_equal(np.isnan(panel["log_consumption"]), panel["year"] == 1981)


def test_strength_validation_and_inversion():
    demand = hetinc.food_demand(Panel(households(0)), **OPTIONS)
    estimate, error = demand.coefficients.loc["log consumption"]
    assert abs(estimate - 0.8) < 3 * error < 0.05
    assert demand.first_stage.min() > 100
    assert demand.validation.loc["imputed", "correlation"] > 0.85
    with pytest.raises(InputError, match="cannot be inverted"):
        hetinc.impute(Panel(households(1)), Panel(households(0, elasticity=-0.05)), **OPTIONS)


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    households(0).to_csv("survey.csv", index=False)
    households(1).drop(columns="log_consumption").to_csv("panel.csv", index=False)
    Path("spec.toml").write_text("[imputation]\n" + "".join(f"{k} = {v!r}\n" for k, v in OPTIONS.items()))
    assert (
        CliRunner()
        .invoke(main, "impute panel.csv --survey survey.csv --spec spec.toml --out x.csv")
        .exit_code
        == 0
    )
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


ROWS = pd.DataFrame(
    {
        "id": [1, 1, 1, 2, 2, 2],
        "year": [1988, 1989, 1990] * 2,
        "age": [24, 26, 26, 40, 41, 55],
        "hours": [100, 2000, 2000, 2000, 2000, 6000],
        "wage": [9, 1.7, 1.7, 9, 9, 9],
        "income": [1e4, 1e3, 1e4, 1e4, 2e4, 3e4],
        "other": [np.nan, 0, 0, 9000, 8999, 0],
    }
)


@pytest.mark.parametrize(
    ("rule", "options", "kept"),
    [
        (rules.age_range, {}, [1, 2, 3, 4]),
        (rules.hours_range, {}, [1, 2, 3, 4]),
        (rules.minimum_wage, {}, [0, 1, 3, 4, 5]),
        (rules.income_outliers, {}, [3, 4, 5]),
        (rules.consistent_age, {}, [0, 1, 2]),
        (rules.single_earner, {"spouse": "other"}, [0, 1, 2, 4, 5]),
    ],
)
def test_rules_keep_the_right_rows(rule, options, kept):
    panel = rule(Panel(ROWS.assign(row=range(6))), **options)
    assert panel["row"].tolist() == kept
    assert panel.selection["dropped"].sum() == 6 - len(kept)


def test_ages_are_made_consistent():
    assert rules.consistent_age(Panel(ROWS))["age"].tolist() == [24, 25, 26]


def test_top_codes_get_the_mean_of_the_tail():
    true = 1 + np.random.default_rng(0).pareto(3, 200_000)
    panel = rules.pareto_top_code(
        Panel(pd.DataFrame({"year": 1990, "income": np.minimum(true, 4)})), column="income", code=4
    )
    assert panel["income"].max() == pytest.approx(6, rel=0.02)
