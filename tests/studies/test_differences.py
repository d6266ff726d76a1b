"""Differences between estimators on the same households."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hetinc
from hetinc.messages import with_example
from hetinc.studies.comparison import Comparison
from hetinc.studies.differences import differences, influence_of


def wages(seed, households=1_500, theta=0.0):
    """An AR(1) and a transitory shock, both t(6), for households that leave the survey at random."""
    rng = np.random.default_rng(seed)
    z, eps = rng.standard_t(6, (2, households, 13)) * np.sqrt([[[0.02 / 1.5]], [[0.05 / 1.5]]])
    for age in range(1, 12):
        z[:, age] += 0.9 * z[:, age - 1]
    income = rng.normal(0, 0.3, (households, 1)) + z[:, :12] + eps[:, 1:] + theta * eps[:, :-1]
    who, wave = np.nonzero(np.arange(7) <= rng.geometric(0.1, (households, 1)))
    age = rng.integers(0, 6, households)[who] + wave
    rows = {"id": 3 * who, "year": 1990 + wave, "age": 25 + age, "log_income": income[who, age]}
    return hetinc.Panel(pd.DataFrame(rows))


def test_the_influence_function_gives_the_robust_errors_of_diagonal_weights():
    result = hetinc.income_process.fit(wages(0, theta=0.4), weights="diagonal")
    influence = influence_of(result._optimum, list(result.headline)).households
    errors = np.sqrt((influence**2).sum())
    np.testing.assert_allclose(errors, pd.Series(result.std_errors)[errors.index], rtol=1e-4)


def test_a_households_influence_is_the_effect_of_leaving_it_out():
    panel = wages(0)
    whole = influence_of(hetinc.income_process.fit(panel, first_stage="0")._optimum, ["v_eps"])
    household = whole.households.loc["panel", "v_eps"].abs().idxmax()
    without = hetinc.income_process.fit(panel.keep(f"id != {household}"), first_stage="0")
    effect = whole.estimates["v_eps"] - without.estimates["v_eps"]
    assert whole.households.loc[("panel", household), "v_eps"] == pytest.approx(effect, rel=0.1)


@pytest.mark.slow
def test_the_error_of_a_difference_is_its_spread_over_samples():
    def gaps(seed):
        fits = [hetinc.income_process.fit(wages(seed, 3_000), growth=growth) for growth in (False, True)]
        return differences(*(influence_of(fit._optimum, ["v_eta", "v_eps"]) for fit in fits))

    tables = pd.concat([gaps(seed) for seed in range(40)]).groupby("name")
    np.testing.assert_allclose(tables["std_error"].mean(), tables["difference"].std(), rtol=0.3)


@pytest.mark.slow
def test_compare_says_which_differences_are_significant():
    comparison = hetinc.compare(wages(0, 8_000, theta=0.5), models="income-process")
    gap = comparison.differences["income-process"].loc["likelihood", "rho"]
    fits = comparison.results["income-process"]
    assert gap["difference"] == pytest.approx(
        fits["likelihood"].estimates["rho"] - fits["levels"].estimates["rho"]
    )
    assert gap["p_value"] < 0.01
    assert "likelihood, significant: rho -" in repr(comparison)


def test_a_comparison_shows_a_warnings_code_everywhere_and_its_example_only_on_the_terminal():
    warning = with_example(hetinc.Message("some-fault", "A fault."), "id 7.")
    fit = hetinc.load(Path(__file__).parents[1] / "fixtures/result-1-bpp.json").adding(warnings=[warning])
    comparison = Comparison({"bpp": {"one": fit, "other": fit}}, assumptions={"bpp": {}}, unsuited={})
    assert "- one, other: A fault. Not saved: id 7. [some-fault]" in repr(comparison)
    assert "- one, other: A fault. [some-fault]" in comparison._summary()
