"""Mean income by age, on unbalanced and heavy-tailed panels with and without inflation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import hetinc
from hetinc.studies.mean_income import mean_income

AGES = np.arange(25, 61)


def profile(age):
    return 0.045 * (age - 25) - 0.0009 * (age - 25) ** 2


TRUE_RISE = profile(50) - profile(30)


def drawn(seed, cohorts, inflation=0.0, households=2_000, zeros=0.0):
    rng = np.random.default_rng(seed)
    born = 1965 - rng.integers(0, cohorts, households)
    who, wave = np.nonzero(rng.random((households, 31)) < 0.6)
    year = 1990 + wave
    age = year - born[who]
    log = profile(age) + inflation * wave + rng.normal(0, 0.4, households)[who]
    log += 0.2 * rng.standard_t(5, len(who)).clip(-10, 10)
    income = np.exp(log) * (rng.random(len(who)) >= zeros)
    return pd.DataFrame({"id": who, "year": year, "age": age, "income": income}).query("age <= 60")


def found_in(rows):
    return mean_income(hetinc.Panel(rows), "income", "age", AGES)


def rise(log_mean):
    """From age 30 to 50."""
    return log_mean[..., 25] - log_mean[..., 5]


@pytest.mark.parametrize("seed", range(3))
def test_with_many_cohorts_any_price_level_leaves_the_profile_as_it_is(seed):
    real = drawn(seed, cohorts=30, zeros=0.05)
    prices = np.exp(np.random.default_rng(seed).normal(0.05, 0.03, 31).cumsum())
    nominal = found_in(real.assign(income=real["income"] * prices[real["year"] - 1990]))
    np.testing.assert_allclose(nominal.log_mean, found_in(real).log_mean, atol=1e-6)
    assert abs(rise(nominal.log_mean) - TRUE_RISE) < 3 * np.linalg.norm(rise(nominal.error_directions))
    assert not nominal.warnings


def test_the_estimates_are_those_of_statsmodels_gamma_regression():
    rows = drawn(0, cohorts=30, households=1_000)
    powers = ((rows["age"].to_numpy()[:, None] - 30) / 20) ** np.arange(1, 4)
    model = sm.GLM(
        rows["income"].to_numpy(),
        np.c_[powers, pd.get_dummies(rows["year"])],
        sm.families.Gamma(sm.families.links.Log()),
    )
    theirs = model.fit(cov_type="cluster", cov_kwds={"groups": rows["id"], "use_correction": False})
    ours = found_in(rows)
    assert rise(ours.log_mean) == pytest.approx(theirs.params[:3].sum(), abs=1e-5)
    assert np.linalg.norm(rise(ours.error_directions)) == pytest.approx(
        theirs.cov_params()[:3, :3].sum() ** 0.5, 1e-3
    )


@pytest.mark.parametrize("cohorts", [1, 4])
def test_with_few_cohorts_only_inflation_is_warned_of(cohorts):
    real = found_in(drawn(0, cohorts, households=400))
    assert rise(real.log_mean) == pytest.approx(TRUE_RISE, abs=0.1)
    assert not real.warnings
    [warning] = found_in(drawn(0, cohorts, inflation=0.04, households=400)).warnings
    assert warning.code == "mean-income-looks-nominal"


@pytest.mark.slow
def test_real_incomes_seldom_draw_the_warning():
    warned = [found_in(drawn(seed, 1 + seed % 8, households=150)).warnings != () for seed in range(200)]
    assert np.mean(warned) <= 0.07
